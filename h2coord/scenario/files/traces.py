"""A measured latency trace, as one-way seconds with NaN for each lost message.

The file is either ping's output or a table with a column of latencies. The trace comes with a note of what was read,
and with a warning if the numbers look as though they were misread.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.scenario import values
from h2coord.scenario.files.columns import UNIT_OF_HEADING, column_choice, first_lines, list_headings, marks_a_loss
from h2coord.scenario.files.decimals import as_number, decimal_mark
from h2coord.scenario.files.missing_codes import describe_code, row_of_code
from h2coord.scenario.files.ping import read_ping
from h2coord.scenario.files.table_file import TableFile
from h2coord.scenario.files.text_table import TextTable
from h2coord.scenario.table import BadValue, Table
from h2coord.theory.plant import Matrix

_UNIT_OF_CELL = re.compile(r"(?<=\d) ?([mμun]?s)$")  # The " ms" of "12.5 ms".
# "seq", "icmp_seq", "Sequence No"
_SEQUENCE_HEADING = re.compile(r"(icmp.)?seq(uence)?.?(no|nr|num|number|id)?", re.IGNORECASE)
_HOST_HEADING = re.compile(r"(host|target|dest(ination)?|dst|server|peer|node|link|ip).?(name|id)?", re.IGNORECASE)
_SEQUENCE_NUMBER = re.compile(r"[0-9]{1,18}")
# A column that never falls, and rises this often, is suspected of holding time stamps. Five latencies would rise
# in a row by chance less than once in a hundred.
_RISES_OF_TIME_STAMPS = 4


@dataclass(frozen=True)
class Trace:
    seconds: Matrix
    """One way, with NaN for each lost message."""
    notes: list[str]
    """What was read, so that a misreading shows."""


@dataclass(frozen=True)
class _RawTrace:
    samples: Matrix
    """In the file's unit, with NaN for each lost message."""
    unit: str | None
    """None if the file states no unit."""
    origin: str
    """Where in the file the samples are, in words."""
    warning: str
    """Why the samples may have been misread. Empty if nothing suggests so."""


def read_trace(path: Path, options: Table) -> Trace:
    file = TableFile.from_keys(path, options)
    lines = file.lines(max_rows=None)
    lost = options.get("lost", str)  # The user's own mark of a lost message.
    host = options.get("host", values.text)
    ping = read_ping(lines, lost, host, has_column="column" in options)
    if ping and file.where:
        raise options.error("where", "this is for a table, and the file is ping's output. Choose with `host` instead.")
    if ping:
        origin = f"as ping's output for {host}" if host else "as ping's output"
        raw = _RawTrace(np.array(ping.milliseconds), "ms", origin, ping.warning.strip())
    elif host:
        raise options.error("host", "the file is read as a table, and this key is for ping's output. Use `where`.")
    else:
        raw = _read_column(file, lines, options, lost)

    unit = options.get("unit", values.choice(*values.TIME_UNITS)) or raw.unit
    if unit is None:
        raise BadValue('the file does not say its unit. Add unit = "ms", "us" or "s".')
    if raw.unit and values.TIME_UNITS[raw.unit] != values.TIME_UNITS[unit]:
        raise options.error("unit", f"the file says that its times are in {raw.unit}. Remove this key.")

    samples = raw.samples
    latencies = samples[~np.isnan(samples)]
    if not latencies.size:
        raise BadValue("it holds no latency at all. Check the file and the column.")

    seconds_per_unit = float(values.TIME_UNITS[unit])
    is_ping = ping is not None
    if options.get("round_trip", values.flag, is_ping):  # By default, only ping's times are round trips.
        seconds_per_unit /= 2
        direction = "These are round trips, and each is halved."
    else:
        direction = "Each is taken as one way."

    losses = len(samples) - len(latencies)
    note = (
        f"Read {path.name}, {raw.origin}: {len(samples):,} samples, {losses:,} lost ({losses / len(samples):.1%}), "
        f"median {np.median(latencies):.6g} {unit}, maximum {latencies.max():.6g} {unit}. {direction} {raw.warning}"
    )
    return Trace(samples * seconds_per_unit, [note.strip()])


def _read_column(file: TableFile, lines: list[str], options: Table, lost: str | None) -> _RawTrace:
    """Read one column of latencies from a table."""
    chosen = options.get("column", column_choice) or ()
    skip_empty = options.get("skip_empty", values.flag)  # None if the user has not said.
    table = TextTable(file, lines, chosen, lost or "")
    places = [table.place_of(column) for column in chosen] or np.flatnonzero((table.cells != "").any(axis=0)).tolist()
    if len(places) != 1:
        problem = f"it has {len(table.names)} columns. Choose one with `column`, by heading or counting from 1."
        raise BadValue(f"{problem} {list_headings(table.names)}" if any(table.names) else problem)
    place = places[0]

    is_kept = (table.cells[:, place] != "") | (not skip_empty)
    cells = table.cells[is_kept, place]
    line_numbers = table.line_numbers[is_kept]
    line_by_cell = first_lines(cells, line_numbers)
    unit = _single_unit(line_by_cell, table.headings, place)
    bare = {cell: _UNIT_OF_CELL.sub("", cell) for cell in line_by_cell}
    mark = file.decimal or decimal_mark({bare[cell]: number for cell, number in line_by_cell.items()})
    latency_by_cell = {cell: _latency(number, bare[cell], mark, lost) for cell, number in line_by_cell.items()}
    samples = np.array([latency_by_cell[cell] for cell in cells])

    heading = table.names[place][:40]
    origin = f"column {place + 1} ({heading})" if heading else f"column {place + 1}"
    warning = _warning(samples, line_numbers, _skipped_sequence_numbers(table)) + table.remarks
    for other, name in enumerate(table.names):
        if other != place and _HOST_HEADING.fullmatch(name) and len(set(table.cells[:, other])) > 1:
            warning += f" Its rows are for several hosts. To read one, add {table.example_of_where(other)}."
    # A packet capture has a row for every packet, and a latency in only some.
    if skip_empty is None and "" in line_by_cell:
        warning += " Empty cells count as lost. If those rows measured nothing, add skip_empty = true."
    return _RawTrace(samples, unit, origin, warning.strip())


def _single_unit(cells: Iterable[str], headings: list[list[str]], index: int) -> str | None:
    """Return the unit that a column's cells and headings state, if any. Several units are refused."""
    stated = _units_in_headings(headings, index)
    for cell in cells:
        match = _UNIT_OF_CELL.search(cell)
        if match:
            stated.add(match[1])
    units = {unit.replace("μ", "u") for unit in stated}
    if len(units) > 1:
        raise BadValue(f"it mixes the units {' and '.join(sorted(units))}. Convert it to one.")
    return next(iter(units), None)


def _units_in_headings(headings: list[list[str]], index: int) -> set[str]:
    """Return the units that a column's headings state.

    A heading "US" or "NS" may be a place, so such letters count only where they can be nothing but a unit.
    """
    units = set()
    for level, row in enumerate(headings):
        cell = row[index]
        match = UNIT_OF_HEADING.search(cell)
        if not match:
            continue
        letters = match[1]
        stem = cell[: match.start(1)]

        # Beside "rtt_eu", the end of "rtt_us" is one of several labels, and no unit.
        is_one_of_several = any(other != cell and other.startswith(stem) and len(other) == len(cell) for other in row)
        is_suffix = bool(stem) and letters.islower() and not is_one_of_several
        is_bracketed = cell.endswith((")", "]"))
        is_in_row_of_units = level > 0 and not stem
        if letters.lower() in ("ms", "μs") or is_bracketed or is_in_row_of_units or is_suffix:
            units.add(letters.lower())
    return units


def _latency(line_number: int, cell: str, mark: str, lost: str | None) -> float:
    """Return a cell's latency, or NaN if the cell marks a loss."""
    if marks_a_loss(cell, lost):
        return math.nan
    value = as_number(cell, mark)
    if value is None:
        shown = cell[:30]
        raise BadValue(
            f'{shown!r} on line {line_number} is not a number. Mend it, or add lost = "{shown}" if it marks a loss.'
        )
    # A numeric mark also matches by value, so that lost = -1 covers "-1.0".
    if lost and re.fullmatch(values.NUMBER_PATTERN, lost) and value == float(lost):
        return math.nan
    if not 0 <= value <= values.LARGEST:
        raise BadValue(f"line {line_number} has the latency {cell}. Mend it, or add lost = {cell} if it marks a loss.")
    return value


def _skipped_sequence_numbers(table: TextTable) -> int:
    """Return how many numbers are missing from a column of sequence numbers, if the table has such a column."""
    place = next((place for place, name in enumerate(table.names) if _SEQUENCE_HEADING.fullmatch(name)), None)
    if place is None:
        return 0
    numbers = {int(cell) for cell in table.cells[:, place] if _SEQUENCE_NUMBER.fullmatch(cell)}
    return max(numbers) - min(numbers) + 1 - len(numbers) if numbers else 0


def _warning(samples: Matrix, line_numbers: Indices, skipped_count: int) -> str:
    """Return the gravest sign that a column does not hold what the user thinks, if there is any."""
    steps = np.diff(samples[~np.isnan(samples)])
    if (steps >= 0).all() and np.count_nonzero(steps) >= _RISES_OF_TIME_STAMPS:
        return "That column only grows, so it probably holds time stamps, not latencies."
    zero_count = np.count_nonzero(samples == 0)
    if zero_count > 0 and np.nanmedian(samples) > 0:
        return f"It is exactly 0 in {zero_count:,} of them. If that marks a loss, add lost = 0."
    row = row_of_code(samples)
    if row is not None:
        fact = describe_code(f"Line {line_numbers[row]}", samples[row])
        return f"{fact} If that marks a loss, add lost = {samples[row]:g}."
    if skipped_count:
        return f"Its sequence numbers skip {skipped_count:,}. If those were lost, give each a row with nan."
    return ""
