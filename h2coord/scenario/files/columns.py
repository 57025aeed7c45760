"""Find the headings and the data of a text table.

A table may begin with titles, then a heading and a row of units, and may end with summaries such as "Total". Any of
these may be missing. They are told apart in this order:

1. The table's width is the commonest among its rows of numbers. Other rows above the data are titles.
2. A column is numeric if it has at least half as many numbers as the column with the most.
3. The first clean row is the first with a number, or a mark of a loss, in every numeric column.
4. Above the first clean row, a row of words is a heading, unless it reports a loss.

Dropping a row of data in silence would bias the result. So a row that could be either a heading or damaged data is kept
as data, and whoever reads its cells will refuse it by its line number.
"""

import re
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.scenario.files.delimiters import NUMERIC, SAMPLE_LINES, TableRow, split_rows, usual_width
from h2coord.scenario.table import BadValue, suggestion
from h2coord.scenario.values import plain_name, whole

# An array of strings.
Cells = np.ndarray[tuple[int, ...], np.dtype[np.object_]]
# Each column by its heading or by its number from 1. Empty for all columns.
ColumnChoice = tuple[int | str, ...]

# The unit of time that ends a heading, or is all of it: "rtt_ms", "delay (us)", "[s]".
UNIT_OF_HEADING = re.compile(r"(?:^|[(\[_/ ])([mμun]?s)[)\]]?$", re.IGNORECASE)

_MAX_COLUMN_NUMBER = 10**4
_HEADINGS_SHOWN = 12
_LOSS_MARKS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "infinity", "lost", "timeout"}
# "Total", "Grand total", "avg:"
SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|avg|median|min|max)s?:?", re.IGNORECASE)
# "Latency", "rtt", "time" or "wait[ms]", but not "timed out".
_NAMES_A_LATENCY = re.compile(r"laten|delay|rtt|^ping|^time(?!d? ?_?out)|[(\[_/][mμun]?s[)\]]?$", re.IGNORECASE)
# "FAILED", "Request timed out", "no reply"
REPORTS_A_LOSS = re.compile(r"fail|error|timed? ?_?out|unreachable|dropped|no (reply|answer|response)", re.IGNORECASE)
_NUMBER_OR_TIME_STAMP = re.compile(r"\d[\d\WTZ]*")  # "12.5", "2024-03-01T12:00:00Z"
_ERROR_CODE_OR_NUMBER = re.compile(r"^#|\b\d")  # "#VALUE!", "about 12"
_START_OF_UNIT = re.compile(r"[(\[]|[_ /][mμun]?s$")  # The "(" of "P (kW)", or the "_ms" of "rtt_ms".


class TableLayout(NamedTuple):
    headings: list[list[str]]
    """The row of headings and any row of units below it. Empty if the table has neither."""
    line_numbers: Indices
    """For each row of data, counted from 1."""
    cells: Cells
    """A row for each row of data. Short rows are padded with empty cells."""
    remark: str = ""
    """On a heading that may be data. It starts with a space."""


def read_rows(lines: list[str], column: int | str, decimal: str | None, lost: str | None) -> TableLayout:
    """Find a table's headings and rows of data. Each row must have `column`. `lost` is the user's mark of a loss."""
    delimiter, rows = split_rows(lines, decimal, column)
    headings, index, body = _find_layout(rows, column, lost)
    body = _without_footer(body, lines)
    # Drop the summaries at the foot, whose label may be in the first or the second column.
    while len(body) > 1 and any(SUMMARY.fullmatch(cell) for cell in body[-1].cells[:2]):
        body.pop()

    # A space or a comma may also stand inside a cell, so a row of another width may have its columns shifted.
    may_be_shifted = delimiter in " ,"
    width = len(body[0].cells)
    for number, cells in body:
        if len(cells) != width and (may_be_shifted or index >= len(cells)):
            raise BadValue(
                f"line {number} has {len(cells)} column(s), where the first row has {width}. Mend or remove it. "
                f"If another table begins there, add last_line = {number - 1} or first_line = {number}."
            )
        if SUMMARY.fullmatch(cells[0]):
            raise BadValue(f"line {number} is a summary ({cells[0]}), not a measurement. Remove it.")

    # Logs that were joined repeat their headings.
    body = [row for row in body if row.cells not in headings]
    padded = [cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in body]
    return TableLayout(headings, np.array([row.number for row in body]), np.array(padded, object))


def first_lines(cells: Cells, line_numbers: Indices) -> dict[str, int]:
    """Return each distinct cell with the first line that holds it, in the file's order.

    A long column has few distinct cells, so each is read only once.
    """
    lines = np.repeat(line_numbers, cells.size // max(len(line_numbers), 1))
    # Going backwards, the first line is the last to be set.
    line_by_cell = dict(zip(cells.ravel()[::-1].tolist(), lines[::-1].tolist(), strict=True))
    return {cell: line_by_cell[cell] for cell in dict.fromkeys(cells.ravel().tolist())}


def _without_footer(body: list[TableRow], lines: list[str]) -> list[TableRow]:
    """Leave out the notes below a table of several columns: rows of text after an empty line."""
    width = len(body[0].cells)
    end = len(body)
    while (
        end > 1 and sum(map(bool, body[end - 1].cells)) < width and not any(map(NUMERIC.fullmatch, body[end - 1].cells))
    ):
        # A row that begins with a time is data, though its values are missing.
        if body[end - 1].cells[0][:1].isdigit():
            break
        end -= 1
    is_set_apart = end < len(body) and not lines[body[end].number - 2].strip(" \t,;|")
    return body[:end] if is_set_apart else body


def marks_a_loss(cell: str, lost: str | None) -> bool:
    return cell.lower() in _LOSS_MARKS or cell == lost


def _find_layout(
    rows: list[TableRow], column: int | str, lost: str | None
) -> tuple[list[list[str]], int, list[TableRow]]:
    """Return the headings, the wanted column's index and the data. `at` is an index into `rows` and `top`."""
    top = [row.cells for row in rows[:SAMPLE_LINES]]
    width = usual_width(top) if top else 0
    full_rows = [at for at, cells in enumerate(top) if len(cells) == width]
    numeric_columns = _numeric_columns([top[at] for at in full_rows], width)
    first_clean = next((at for at in full_rows if _is_clean(top[at], numeric_columns, lost)), None)
    if first_clean is None:
        raise BadValue("it holds no rows of numbers. Add some. A line that begins with # or % is taken for a comment.")

    above = [at for at in full_rows if at < first_clean]
    data = top[first_clean:]
    heading_rows = _heading_rows(top, above, data, numeric_columns, width)
    index = _choose_column(column, [top[at] for at in heading_rows], top[:first_clean], rows[first_clean:])
    if isinstance(column, str):
        # Below the heading that the user named, only units can come before the data.
        named_row = max(at for at in heading_rows if places_of(column, top[at]))
        heading_rows = [at for at in heading_rows if at <= named_row or _is_unit_or_dash(top[at][index])]

    if not heading_rows:
        damaged = (at for at in above if _may_be_damaged_data(top[at], data))
        start = next(damaged, first_clean)
        return [], index, rows[start:]

    # The heading is the last of these rows, or the last but one if units follow. The rest are titles.
    headings = [top[at] for at in heading_rows[-2:]]
    if not _is_units(headings[-1]):
        headings = headings[-1:]
    start = next(at for at in full_rows if at > heading_rows[-1])
    return headings, index, rows[start:]


def _numeric_columns(rows: list[list[str]], width: int) -> list[int]:
    """Return the columns that have at least half as many numbers as the column with the most."""
    counts = [sum(bool(NUMERIC.fullmatch(row[place])) for row in rows) for place in range(width)]
    return [place for place, count in enumerate(counts) if count and 2 * count >= max(counts)]


def _is_clean(row: list[str], numeric_columns: list[int], lost: str | None) -> bool:
    """Whether every numeric column holds a number or a loss. A title such as "Run 3" has a number in only some."""
    cells = [row[place] for place in numeric_columns]
    return any(cells) and all(NUMERIC.fullmatch(cell) or marks_a_loss(cell, lost) for cell in cells)


def _heading_rows(
    top: list[list[str]], above: list[int], data: list[list[str]], numeric_columns: list[int], width: int
) -> list[int]:
    """Return those of the rows `above` the clean data that are titles, headings or units, and so are no data."""

    def reports_a_loss(row: list[str]) -> bool:
        return any(REPORTS_A_LOSS.search(row[place]) for place in numeric_columns) and not _is_surely_heading(row)

    # A row of data with one bad cell must not pass for a heading, or it would be dropped without a word.
    candidates = [at for at in above if not any(map(_NUMBER_OR_TIME_STAMP.fullmatch, top[at]))]
    if width == 1:
        # Only the first candidate may hold a number, as "Run 3" does, or look like an error code.
        candidates = candidates[:1] + [at for at in candidates[1:] if not _ERROR_CODE_OR_NUMBER.search(top[at][0])]

    # Nor must a row that marks a loss in words. Any row but units that follows a sure heading is such a row.
    candidates = [at for at in candidates if not reports_a_loss(top[at])]
    sure_headings = [at for at in candidates if _is_surely_heading(top[at])]
    if sure_headings:
        return [at for at in candidates if at <= sure_headings[-1] or _is_units(top[at])]
    if width == 1:
        # A word that also occurs among the data is no heading.
        return [at for at in candidates if top[at] not in data]
    return candidates


def _is_surely_heading(row: list[str]) -> bool:
    """Whether the row names a latency. Many headings are not recognised."""
    return not _is_units(row) and any(_NAMES_A_LATENCY.search(cell) for cell in row)


def _is_units(row: list[str]) -> bool:
    """Whether the row has a bare unit of time, or only the dashes that stand for no unit."""
    # In capitals, "US" and "NS" may name places.
    has_unit = any(UNIT_OF_HEADING.match(cell) and cell not in ("US", "NS") for cell in row)
    filled_cells = set(row) - {""}
    return has_unit or filled_cells == {"-"}


def _is_unit_or_dash(cell: str) -> bool:
    return bool(UNIT_OF_HEADING.match(cell)) or cell == "-"


def _may_be_damaged_data(row: list[str], data: list[list[str]]) -> bool:
    """Whether a row above the clean data, in a table with no heading, may be data rather than a title."""
    if len(row) > 1:
        return True  # The row has as many cells as the data. Only in one column is that true of every title.
    return row[0][:1].isdigit() or bool(REPORTS_A_LOSS.search(row[0])) or row in data


def _choose_column(column: int | str, headings: list[list[str]], above: list[list[str]], data: list[TableRow]) -> int:
    """Return the index of the wanted column. `above` is all the rows above the data, of whatever width."""
    if isinstance(column, int):
        return column - 1
    for heading in reversed(headings):
        places = places_of(column, heading)
        if len(places) == 1:
            return places[0]
        if places:
            break  # Several columns have this heading, which is refused below.
    if any(places_of(column, row) for row in above):
        raise BadValue(f"the heading {column!r} does not mark one column. Give `column` as a number, counting from 1.")
    for number, cells in data:
        if column in cells:
            fix = f"If another table begins there, add first_line = {number}."
            raise BadValue(f"its first table has no column {column!r}, but line {number} has that name. {fix}")
    # List the heading with the most filled cells, and among equals the nearest to the data.
    raise no_such_column(column, max(reversed(headings), key=lambda row: sum(map(bool, row)), default=[]))


def places_of(name: str, row: list[str]) -> list[int]:
    """Return the places of the headings that match a name.

    These are the headings that are this very name, or else differ only in spelling, or else differ in a unit too.
    """
    exact = [place for place, cell in enumerate(row) if cell == name]
    if exact:
        return exact
    wanted = plain_name(name)
    respelt = [place for place, cell in enumerate(row) if plain_name(cell) == wanted]
    if respelt:
        return respelt
    without_units = [_START_OF_UNIT.split(cell)[0] for cell in row]
    return [place for place, stem in enumerate(without_units) if plain_name(stem) == wanted]


def list_headings(headings: list[str]) -> str:
    return f"Its headings are: {', '.join(headings[:_HEADINGS_SHOWN])}." if any(headings) else "Give its number."


def no_such_column(name: str, headings: list[str]) -> BadValue:
    """Return the refusal of a name that matches no heading."""
    is_negated_heading = plain_name(name).startswith("-") and places_of(name.strip()[1:], headings)
    if is_negated_heading:
        # To suggest the heading alone would lose the sign.
        fix = (
            "A minus sign does not negate a column. Add a column of the negated values to the file, and name that one."
        )
    else:
        fix = suggestion(name, headings) or list_headings(headings)
    return BadValue(f"it has no column {name!r}. {fix}")


def column_choice(value: object) -> ColumnChoice:
    """Parse one column or several, each a heading or a number from 1. Digits in quotes may be either."""
    columns = value if isinstance(value, list | tuple) else [value]
    try:
        return tuple(map(_heading_or_number, columns))
    except BadValue:
        raise BadValue("give the column's heading, or its number counted from 1.") from None


def _heading_or_number(column: object) -> int | str:
    if isinstance(column, str) and not column.strip().isdigit():
        return column
    number = whole(1, _MAX_COLUMN_NUMBER)(column)
    return str(number) if isinstance(column, str) else number
