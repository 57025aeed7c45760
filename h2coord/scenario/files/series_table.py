"""A series from a table: the stretch that was asked for, in order, with a value for every interval.

Each sample lasts one interval, so a row that is lost or out of place would shift all that follow it. What is missing is
therefore refused, unless the user says how to fill it.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.scenario import values
from h2coord.scenario.files import stamps
from h2coord.scenario.files.columns import ColumnChoice, column_choice
from h2coord.scenario.files.joined_rows import sample_columns, with_daily_step
from h2coord.scenario.files.missing_codes import describe_code, row_of_code
from h2coord.scenario.files.text_table import TextTable, check_size
from h2coord.scenario.files.times import RowTimes, find_times
from h2coord.scenario.table import BadValue, Table
from h2coord.theory.plant import Matrix

MAX_MISSING_MARKS = 100
_FILL = 'add fill = "linear" or fill = "previous"'
_LEAST_SURE_CODE = -999


@dataclass(frozen=True)
class SeriesChoice:
    time: ColumnChoice | None
    """Empty to look for the times, and None to ignore them."""
    missing: tuple[str, ...] | None
    fill: str | None
    start: str | None
    end: str | None
    join_rows: bool
    """Whether the columns are the samples of one series, which goes on in the next row."""

    @classmethod
    def read(cls, options: Table) -> "SeriesChoice":
        time = None if options.raw("time") is False else options.get("time", column_choice) or ()
        fill = options.get("fill", values.choice("linear", "previous"))
        missing = options.get("missing", _marks)
        join_rows = bool(options.get("join_rows", values.flag))
        return cls(time, missing, fill, options.get("start", str), options.get("end", str), join_rows)


def _marks(value: Any) -> tuple[str, ...]:
    marks = value if isinstance(value, list | tuple) else [value]
    if len(marks) > MAX_MISSING_MARKS or not all(isinstance(mark, str | int | float) for mark in marks):
        raise BadValue(f'give up to {MAX_MISSING_MARKS} numbers or words, as in [-999, "M"].')
    return tuple(map(str, marks))


class TableSeries(NamedTuple):
    samples: Matrix
    places: list[int]
    times: RowTimes | None
    """Of the rows that were read, if those give a step."""
    remarks: str


def read_series(table: TextTable, chosen: list[int], choice: SeriesChoice) -> TableSeries:
    """`chosen` is the columns of values. If it is empty, they are all columns of numbers but the times."""
    times = None if choice.time is None else find_times(table, choice.time, chosen)
    places = chosen or [place for place in table.numeric_places if not times or place not in times.places]
    if choice.join_rows and places and not chosen:
        places = sample_columns(table.names, places)
    if not places:
        raise BadValue("it has no column of numbers besides its times. Check the file, or choose with `column`.")
    remarks = times.remark if times else ""
    if choice.join_rows and times:
        times = with_daily_step(times, [table.names[place] for place in places])

    rows = _stretch(len(table.cells), times, choice)
    if times and times.of_rows(rows).step < 0:
        rows = rows[::-1]
        remarks += " Its newest row is first, so it is read from the bottom up."
    times = times.of_rows(rows) if times else None
    line_numbers = table.line_numbers[rows]
    if times and times.step:
        slots = times.slots(line_numbers)
        _check_no_gap(slots, line_numbers, times, choice.fill)
        if times.is_dated:
            span = f"{stamps.as_text(times.local[0])} to {stamps.as_text(times.local[-1])}"
            remarks = f" {'Its rows' if choice.join_rows else 'They'} are stamped {span}.{remarks}"
    else:
        if times and len(rows) > 1:
            remarks += (
                " Its times repeat or cannot be read, so the rows are taken as they come, and a gap would not show."
            )
            remarks += _remark_on_several_series(table, times, rows, places)
        times = None
        slots = _slots_by_lines(table, line_numbers, choice)
    check_size(len(places) * (int(slots[-1]) + 1))

    samples = np.full((slots[-1] + 1, len(places)), np.nan)
    advice = None if choice.fill else f"Mend it, or {_FILL}."
    for index, place in enumerate(places):
        samples[slots, index] = table.column(place, rows, choice.missing or (), advice)
        if choice.missing is None:
            remarks += _remark_on_code(samples[slots, index], line_numbers)
    if not any(table.names) and rows[0] == 0 and _starts_far_off(samples):
        first = line_numbers[0]
        remarks += f" Line {first} lies far from all the others. If it is a heading, add first_line = {first + 1}."
    if choice.join_rows:
        samples = samples.reshape(-1, 1)
        times = replace(times, known_step=times.step / len(places)) if times else None
        remarks += f" Its rows of {len(places):,} samples are joined into one series."
    return TableSeries(samples, places, times, remarks + _fill(samples, choice.fill))


def _starts_far_off(samples: Matrix) -> bool:
    """As when a heading is made of numbers, such as a station's code and a year."""
    others = samples[1:]
    return len(others) > 2 and bool((np.abs(others - samples[0]).min(axis=0) > 3 * np.ptp(others, axis=0)).any())


def _stretch(count: int, times: RowTimes | None, choice: SeriesChoice) -> Indices:
    """Return the rows from `start` up to, but not including, `end`."""
    if choice.start is None and choice.end is None:
        return np.arange(count)
    if times is None:
        raise BadValue("`start` and `end` need a column of times, and none was found. Name one with `time`.")
    start = -np.inf if choice.start is None else _moment(choice.start, times)
    end = np.inf if choice.end is None else _moment(choice.end, times)
    if times.known_step and any(np.isfinite(edge) and edge % times.known_step for edge in (start, end)):
        raise BadValue("each row is a day, and only whole rows are read. Give `start` and `end` as dates with no time.")
    rows = np.flatnonzero((start <= times.local) & (times.local < end))
    if not rows.size:
        shown = stamps.as_text if times.is_dated else "{:g}".format
        span = f"{shown(times.local.min())} to {shown(times.local.max())}"
        raise BadValue(f"no row lies between `start` and `end`. Its times run from {span}.")
    return rows


def _moment(text: str, times: RowTimes) -> float:
    readings = stamps.read_stamps([text])
    if times.is_dated:
        if len(readings) != 1 or not readings[0].date_format or readings[0].zone_s.any() or text.endswith("+00:00"):
            raise BadValue(
                'give `start` and `end` as in "2031-05-09 06:00", on the file\'s own clock and with no zone.'
            )
        return float(readings[0].local_s[0])
    if readings and not readings[0].date_format and times.is_in_seconds:
        return float(readings[0].local_s[0])
    try:
        return values.seconds(text)
    except BadValue:
        raise BadValue('its times have no dates, so give `start` and `end` as in "06:00", "2 h" or 120.') from None


def _check_no_gap(slots: Indices, line_numbers: Indices, times: RowTimes, fill: str | None) -> None:
    absent = np.diff(slots) - 1
    if fill or not absent.any():
        return
    first = int(np.flatnonzero(absent)[0])
    line = line_numbers[first + 1]
    fact = f"its times are not evenly spaced at line {line}, before which {absent[first]:,} row(s) are missing"
    is_an_hour = times.is_in_seconds and np.isclose(absent[first] * times.step, 3600)
    clocks = " If only the clocks go forward there, add time = false and an `interval`." if is_an_hour else ""
    raise BadValue(f"{fact}. To bridge each gap, {_FILL}.{clocks}")


def _remark_on_several_series(table: TextTable, times: RowTimes, rows: Indices, places: list[int]) -> str:
    """Refuse a table with a row for each of several names at each time. Numbers may instead count the samples."""
    group = int(np.argmax(times.times != times.times[0]))
    for place in sorted(set(range(len(table.names))) - {*places, *times.places}, key=table.numeric_places.count):
        if len(set(table.cells[rows[: 2 * group], place])) == group > 1:
            fact = f"each time has {group} rows, one for each name in column {place + 1}"
            if place not in table.numeric_places:
                raise BadValue(f"{fact}. Choose one name, as in {table.example_of_where(place)}.")
            return f" If {fact}, choose one, as in {table.example_of_where(place)}."
    return ""


def _slots_by_lines(table: TextTable, line_numbers: Indices, choice: SeriesChoice) -> Indices:
    """With no times, an empty row among the data may be a missing sample.

    Some programs put an empty line after every line, so rows that are evenly spaced in the file have no gap. And beside
    several columns, a line with no separator is no row.
    """
    slots = np.arange(len(line_numbers))
    if choice.time is None or len(slots) < 2 or not np.ptp(np.diff(line_numbers)):
        return slots
    empty_row = re.compile(r'[\s"]*' if len(table.names) == 1 else r'[ "]*[,;\t|][\s",;|]*')
    lines = range(line_numbers[0], line_numbers[-1])
    empty = [number for number in lines if empty_row.fullmatch(table.lines[number - 1])]
    if empty and not choice.fill:
        fix = f"If it is, {_FILL}. If it is not, add time = false."
        raise BadValue(f"line {empty[0]} is empty, which may be a missing sample. {fix}")
    return slots + np.searchsorted(empty, line_numbers)


def _remark_on_code(column: Matrix, line_numbers: Indices) -> str:
    """Name a value that looks like a code for "missing". One that can hardly be a measurement is refused."""
    row = row_of_code(column)
    if row is None:
        return ""
    fact = describe_code(f"line {line_numbers[row]}", column[row])
    fix = f"If it is, add missing = {column[row]:g} and a `fill`. If it is not, add missing = []."
    if column[row] <= _LEAST_SURE_CODE:
        raise BadValue(f"{fact} {fix}")
    return f" Its {fact} {fix}"


def _fill(samples: Matrix, method: str | None) -> str:
    """Replace each NaN, and return a remark on that. Before the first value and after the last, that value stands."""
    is_missing = np.isnan(samples)
    if not is_missing.any():
        return ""
    if is_missing.all(axis=0).any():
        raise BadValue("a column has no value at all. Choose another with `column`, or another stretch.")
    import pandas

    frame = pandas.DataFrame(samples)
    samples[:] = (frame.interpolate() if method == "linear" else frame.ffill()).bfill()
    longest = max(np.diff(np.flatnonzero(~lacks), prepend=-1, append=len(lacks)).max() - 1 for lacks in is_missing.T)
    how = "along straight lines" if method == "linear" else "with the previous value"
    ends = " At the start or the end, the nearest value stands." if is_missing[[0, -1]].any() else ""
    return f" Filled {is_missing.sum():,} missing value(s) {how}, with at most {longest:,} in a row.{ends}"
