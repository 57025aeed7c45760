"""One column of latencies from a text or CSV file."""

import math
import re
from dataclasses import dataclass

from h2coord.scenario.files.delimiters import NUMERIC, SAMPLE_LINES, Row, split_rows, usual_width
from h2coord.scenario.table import BadValue, suggestion
from h2coord.scenario.values import LARGEST, NUMBER, plain_name, whole

Cell = tuple[int, str]

_LOST = {"", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "infinity", "lost", "timeout"}
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|avg|median|min|max)s?:?", re.IGNORECASE)
_UNIT_OF_HEADING = re.compile(r"(?:^|[(\[_/ ])([mμun]?s)[)\]]?$", re.IGNORECASE)
_NAMES_A_LATENCY = re.compile(r"laten|delay|rtt|^ping|^time(?!d? ?_?out)|[(\[_/][mμun]?s[)\]]?$", re.IGNORECASE)
_MARKS_A_LOSS = re.compile(r"fail|error|timed? ?_?out|unreachable|dropped|no (reply|answer|response)", re.IGNORECASE)
_SEQUENCE = re.compile(r"(icmp.)?seq(uence)?.?(no|nr|num|number|id)?", re.IGNORECASE)
_UNIT_OF_CELL = re.compile(r"(?<=\d) ?([mμun]?s)$")


@dataclass(frozen=True)
class Column:
    number: int
    """Counted from 1."""
    heading: str
    values: list[float]
    """NaN for a cell that marks a loss."""
    unit: str | None
    """If the file states one."""
    skipped: int
    """How many numbers are missing from a column of sequence numbers."""


def read_rows(
    lines: list[str], column: int | str | None, decimal: str | None, lost: str | None
) -> tuple[list[list[str]], int, list[Row]]:
    """The row of headings and any row of units below it, the column's index, and the rows of data."""
    delimiter, rows = split_rows(lines, decimal, column)
    headings, index, body = _locate(rows, column, lost)
    while len(body) > 1 and any(_SUMMARY.fullmatch(cell) for cell in body[-1][1][:2]):
        body.pop()
    for number, row in body:
        if len(row) != len(body[0][1]) and (delimiter in " ," or index >= len(row)):
            raise BadValue(
                f"line {number} has {len(row)} column(s), where the first row has {len(body[0][1])}. Mend or remove it."
            )
        if _SUMMARY.fullmatch(row[0]):
            raise BadValue(f"line {number} is a summary ({row[0]}), not a measurement. Remove it.")
    return headings, index, [row for row in body if row[1] not in headings]  # Logs that were joined repeat theirs.


def read_column(lines: list[str], column: int | str | None, decimal: str | None, lost: str | None) -> Column:
    headings, index, body = read_rows(lines, column, decimal, lost)
    cells = [(number, row[index]) for number, row in body]
    in_cells = {found[1] for _, cell in cells if (found := _UNIT_OF_CELL.search(cell))}
    if len(units := {unit.replace("μ", "u") for unit in in_cells | _stated_units(headings, index)}) > 1:
        raise BadValue(f"it mixes the units {' and '.join(sorted(units))}. Convert it to one.")
    cells = [(number, _UNIT_OF_CELL.sub("", cell)) for number, cell in cells] if units else cells
    mark = decimal or decimal_mark(cells)
    numbers = [_value(number, cell, mark, lost) for number, cell in cells]
    heading = headings[0][index] if headings else ""
    return Column(index + 1, heading, numbers, next(iter(units), None), _skipped(headings, body))


def _skipped(headings: list[list[str]], body: list[Row]) -> int:
    place = next((at for at, cell in enumerate(headings[0] if headings else ()) if _SEQUENCE.fullmatch(cell)), None)
    cells = [] if place is None else [row[place] for _, row in body if place < len(row)]
    numbers = {int(cell) for cell in cells if re.fullmatch(r"[0-9]{1,18}", cell)}
    return max(numbers) - min(numbers) + 1 - len(numbers) if numbers else 0


def _stated_units(headings: list[list[str]], index: int) -> set[str]:
    """A heading "US" or "NS" may be a place, so those count only where they can be nothing but a unit."""
    units = set()
    for level, row in enumerate(headings):
        if found := _UNIT_OF_HEADING.search(cell := row[index]):
            stem = cell[: found.start(1)]
            is_one_of_several = any(
                other != cell and other.startswith(stem) and len(other) == len(cell) for other in row
            )
            is_suffix = bool(stem) and found[1].islower() and not is_one_of_several
            if found[1].lower() in ("ms", "μs") or cell.endswith((")", "]")) or (level and not stem) or is_suffix:
                units.add(found[1].lower())
    return units


def _locate(rows: list[Row], column: int | str | None, lost: str | None) -> tuple[list[list[str]], int, list[Row]]:
    top = [row for _, row in rows[:SAMPLE_LINES]]
    width = usual_width(top) if top else 0
    full = [at for at, row in enumerate(top) if len(row) == width]
    numbers = [sum(bool(NUMERIC.fullmatch(top[at][place])) for at in full) for place in range(width)]
    numeric = [place for place, count in enumerate(numbers) if count and 2 * count >= max(numbers)]
    clean = next((at for at in full if _is_data([top[at][place] for place in numeric], lost)), None)
    if clean is None:
        raise BadValue("it holds no rows of numbers. Give a file with one number on each line.")
    # A row of data with one bad cell must not pass for a heading, or it would be dropped without a word.
    wordy = [at for at in full if at < clean and not any(re.fullmatch(r"\d[\d\WTZ]*", cell) for cell in top[at])]
    if width == 1:
        wordy = wordy[:1] + [at for at in wordy[1:] if not re.search(r"^#|\b\d", top[at][0])]
    # Nor must a row that marks a loss in words, which is one that follows the heading and is no row of units.
    wordy = [
        at for at in wordy if not any(_MARKS_A_LOSS.search(top[at][place]) for place in numeric) or _is_heading(top[at])
    ]
    if heading := [at for at in wordy if _is_heading(top[at])]:
        wordy = [at for at in wordy if at <= heading[-1] or _is_units(top[at])]
    elif width == 1:
        wordy = [at for at in wordy if top[at] not in top[clean:]]
    index = _choose(column, [top[at] for at in wordy], top[:clean], top[clean:], width)
    if isinstance(column, str):
        named = max(at for at in wordy if places_of(column, top[at]))
        wordy = [at for at in wordy if at <= named or _UNIT_OF_HEADING.match(top[at][index]) or top[at][index] == "-"]
    if not wordy:
        dirty = (
            at for at in full if at < clean and (top[at][0][:1].isdigit() or width > 1 or _is_loss(top, at, clean))
        )
        return [], index, rows[next(dirty, clean) :]
    last = [top[at] for at in wordy[-2:]]
    start = next(at for at in full if at > wordy[-1])
    return last if _is_units(last[-1]) else last[-1:], index, rows[start:]


def _is_heading(row: list[str]) -> bool:
    """Whether it surely is one. Many are not recognised."""
    return not _is_units(row) and any(_NAMES_A_LATENCY.search(cell) for cell in row)


def _is_units(row: list[str]) -> bool:
    return any(_UNIT_OF_HEADING.match(cell) and cell not in ("US", "NS") for cell in row) or {*row, ""} == {"-", ""}


def _is_loss(top: list[list[str]], at: int, clean: int) -> bool:
    return bool(_MARKS_A_LOSS.search(top[at][0])) or top[at] in top[clean:]


def _is_data(cells: list[str], lost: str | None) -> bool:
    """Of the columns that hold numbers. A title such as "Run 3" has a number too, but not in all of them."""
    return any(cells) and all(NUMERIC.fullmatch(cell) or cell.lower() in _LOST or cell == lost for cell in cells)


def places_of(name: str, row: list[str]) -> list[int]:
    """The headings that are this very name, or else those that differ only in spelling, or else in a unit too."""
    wanted = plain_name(name)
    stems = [re.split(r"[(\[]|[_ /][mμun]?s$", cell)[0] for cell in row]
    return (
        [at for at, cell in enumerate(row) if cell == name]
        or [at for at, cell in enumerate(row) if plain_name(cell) == wanted]
        or [at for at, stem in enumerate(stems) if plain_name(stem) == wanted]
    )


def on_negation(name: str, row: list[str]) -> str:
    """The fix for a heading with a minus before it. To suggest the heading alone would lose the sign."""
    is_negated = plain_name(name).startswith("-") and places_of(name.strip()[1:], row)
    if not is_negated:
        return ""
    return "A minus sign does not negate a column. Add a column of the negated values to the file, and name that one."


def _choose(
    column: int | str | None, headers: list[list[str]], above: list[list[str]], data: list[list[str]], width: int
) -> int:
    header = max(headers[::-1], key=lambda row: sum(map(bool, row)), default=[])
    listed = f" Its headings are: {', '.join(header[:12])}." * bool(header)
    if isinstance(column, int):
        if column > width:
            raise BadValue(f"it has only {width} column(s). Correct `column`, which counts from 1.")
        return column - 1
    if column is None:
        filled = [at for at in range(width) if any(len(row) > at and row[at] for row in data)]
        if len(filled) != 1:
            raise BadValue(f"it has {width} columns. Choose one with `column`, by heading or counting from 1.{listed}")
        return filled[0]
    found = next((places for row in headers[::-1] if (places := places_of(column, row))), [])
    if len(found) == 1:
        return found[0]
    if any(places_of(column, row) for row in above):
        raise BadValue(f"the heading {column!r} does not mark one column. Give `column` as a number, counting from 1.")
    fix = on_negation(column, header) or suggestion(column, header) or listed.strip() or "Give its number."
    raise BadValue(f"it has no column {column!r}. {fix}")


def decimal_mark(cells: list[Cell]) -> str:
    if both := next((cell for _, cell in cells if "," in cell and "." in cell), None):
        return max(",.", key=both.rfind)
    with_comma = [(number, cell) for number, cell in cells if "," in cell]
    if not with_comma:
        return "."
    if all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for _, cell in with_comma) or any(
        "." in cell for _, cell in cells
    ):
        raise ambiguous(*with_comma[0])
    return ","


def ambiguous(number: int, cell: str) -> BadValue:
    return BadValue(f'{cell!r} on line {number} can be read in two ways. Add decimal = "," or decimal = ".".')


def as_number(cell: str, mark: str) -> float | None:
    """With this decimal mark, and any grouping of thousands."""
    grouping = "," if mark == "." else "."
    grouped = re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{grouping} ']\d{{3}})+([{mark}]\d*)?", cell)
    plain = re.sub(f"[{grouping} ']", "", cell) if grouped else cell
    return None if grouping in plain or not re.fullmatch(NUMBER, plain := plain.replace(mark, ".")) else float(plain)


def _value(number: int, cell: str, mark: str, lost: str | None) -> float:
    if cell.lower() in _LOST or cell == lost:
        return math.nan
    if (value := as_number(cell, mark)) is None:
        raise BadValue(
            f'{cell[:30]!r} on line {number} is not a number. Mend it, or add lost = "{cell[:30]}" if it marks a loss.'
        )
    if lost and re.fullmatch(NUMBER, lost) and value == float(lost):
        return math.nan
    if not 0 <= value <= LARGEST:
        raise BadValue(f"line {number} has the latency {cell}. Mend it, or add lost = {cell} if it marks a loss.")
    return value


def column_name(value: object) -> int | str:
    if isinstance(value, str) and not value.strip().isdigit():
        return value
    try:
        return whole(1, 10**4)(value)
    except BadValue:
        raise BadValue("give the column's heading, or its number counted from 1.") from None
