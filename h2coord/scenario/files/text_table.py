"""A table's headings and rows of data, as text, from a text file or a spreadsheet."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np

from h2coord.scenario import limits, values
from h2coord.scenario.files import spreadsheets
from h2coord.scenario.files.columns import (
    ColumnChoice,
    ambiguous_mark,
    as_number,
    decimal_mark,
    list_headings,
    marks_a_loss,
    no_such_column,
    places_of,
    read_rows,
)
from h2coord.scenario.files.delimiters import NUMERIC, SAMPLE_LINES, TableRow, split_rows
from h2coord.scenario.files.stamps import DATE
from h2coord.scenario.files.text import read_text
from h2coord.scenario.table import BadValue
from h2coord.theory.plant import Matrix

# "t", "Time (s)", "timestamp", "hour", "t_ms"
TIME_HEADING = re.compile(
    r"(t|k|n|time\w*|date\w*|hours?|min(utes?)?|sec(onds?)?|index|step|sample|t_\w+)(\W.*)?", re.IGNORECASE
)
TIME_PARTS = {
    "year": re.compile(r"(?i)year|yr|yy|yyyy"),
    "month": re.compile(r"(?i:month|mon|mo)|MM"),
    "day": re.compile(r"(?i)day|dy|dd"),
    "hour": re.compile(r"(?i)hour|hr|hh|hour.?ending"),
    "minute": re.compile(r"(?i:minute|min|mn)|mm"),
    "second": re.compile(r"(?i)second|sec|ss"),
}
# What heads a column of names.
_NAMES_HEADING = re.compile(r"(?i)(unit|name|id|agent|device|site|station|plant|zone|area|region|country|state)s?")
_YEAR = re.compile(r"(19|20|21)\d\d")
_MAX_ROWS_OF_UNITS = 3
# A cell in a row of units: "[kg]", "kW", "°C", "p.u.", "-", or nothing.
_UNIT = re.compile(r"[(\[][^\d]*[)\]]|[kMm]?(W|Wh|VA|N|Pa|V|Hz)|[°º]?C|degC|K|m/s|p\.?u\.?|s|min|h|[-%]?|units?|UTC")
_GROUPED_BY_ONE_POINT = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")  # "1.234"
_PER_CENT_SIGN = re.compile(r"(?<=\d) ?%(?=[\s,;\"|]|$)")  # The " %" of "80 %;".
_NUMBER_AFTER_DELIMITER = re.compile(r"[,;\t|]\W*\d")  # The ", -4" of "Max, -4".
_NUMBER_AT_START = re.compile(r"^\W*\d")  # "#1"


def check_size(size: int) -> None:
    if size > limits.RECORDED_VALUES:
        raise BadValue(
            f"that is {size:,} values, and the limit is {limits.RECORDED_VALUES:,}. Keep only what you need."
        )


class TextTable:
    def __init__(self, path: Path, chosen: ColumnChoice, decimal: str | None, sheet: str | None = None) -> None:
        if path.suffix.lower() == ".npy":
            raise BadValue("give a CSV, .npz or .mat file. Save it as one of those.")
        if path.suffix.lower() in spreadsheets.SUFFIXES:
            lines = spreadsheets.read_sheet(path, sheet)
        elif sheet is None:
            lines = read_text(path).split("\n")
        else:
            raise BadValue("only a spreadsheet has sheets. Remove `sheet`.")
        # A cell such as 80% is a share, as it is to a spreadsheet.
        self.lines = [_PER_CENT_SIGN.sub("e-2", line) if "%" in line else line for line in lines]
        self.names, self.body = _names_and_body(self.lines, chosen, decimal)
        self._decimal = decimal
        self.read_together: set[int] = set()
        """These columns show the decimal mark of any that is read, beside that column itself."""

    @cached_property
    def numeric_places(self) -> list[int]:
        return _mostly_numeric_places(self.body, len(self.names))

    def place_of(self, column: int | str) -> int:
        """Return the index, from 0, of a column that the user chose."""
        if isinstance(column, str) and column.isdecimal() and column not in self.names:
            column = int(column)
        if isinstance(column, int):
            if not 1 <= column <= len(self.names):
                raise BadValue(f"it has only {len(self.names)} column(s). Columns are counted from 1.")
            return column - 1
        places = places_of(column, self.names)
        if len(places) > 1:
            raise BadValue(f"it has several columns {column!r}. Give `column` as a number, counting from 1.")
        if not places:
            raise no_such_column(column, self.names, list_headings(self.names))
        return places[0]

    @cached_property
    def _common_mark(self) -> str:
        return _decimal_mark_of(self.lines, self.body, self.read_together)

    def column(
        self,
        place: int,
        rows: Iterable[int] | None = None,
        missing: tuple[str, ...] | None = None,
        advice: str | None = "Fill it in, or choose another column.",
    ) -> Matrix:
        """Read these rows, or all. A missing value is refused with the advice, and with no advice it is NaN.

        `missing` is the user's own marks of a missing value, or None if the user can give none.
        """
        mark = self._decimal or (
            self._common_mark if place in self.read_together else _decimal_mark_of(self.lines, self.body, {place})
        )
        codes = {as_number(code, ".") for code in missing or ()} - {None}
        column = []
        for number, cells in self.body if rows is None else (self.body[row] for row in rows):
            cell = cells[place] if place < len(cells) else ""
            value = as_number(cell, mark)
            if value is not None and abs(value) <= values.LARGEST and value not in codes:  # NaN fails the comparison.
                column.append(value)
                continue
            is_missing = value in codes or cell in (missing or ()) or marks_a_loss(cell, None)
            if is_missing and advice is None:
                column.append(np.nan)
                continue
            fault = f"{cell[:30]!r} is {'missing' if value in codes else 'not a finite number'}"
            if not is_missing and re.search(r"^[^#]*\d", cell):  # Such as "(2.5)", which must not be filled over.
                advice = "Write it as a plain number, such as -2.5."
            elif not is_missing and missing is not None:
                advice = f'Mend it, or add missing = "{cell[:30]}" and a `fill`.'
            raise BadValue(
                f"on line {number}, in column {place + 1}, {fault if cell else 'the cell is empty'}. {advice}"
            )
        return np.array(column)


def _names_and_body(lines: list[str], chosen: ColumnChoice, decimal: str | None) -> tuple[list[str], list[TableRow]]:
    """Return each column's heading, which may be empty, and the rows of data."""
    # `read_rows` refuses a table of several columns unless one is chosen, so the first stands for all.
    first = chosen[0] if chosen else 1
    try:
        headings, _, body = read_rows(lines, int(first) if str(first).isdecimal() else first, decimal, lost=None)
    except BadValue:
        below_name = _below_named_heading(lines, first, decimal)
        if below_name is None:
            raise
        return below_name

    if len(body) > 1 and _is_heading_with_numbers(body[0].cells, body[1].cells, has_other=bool(headings)):
        return body[0].cells, _without_units(body[1:])
    return headings[0] if headings else [""] * len(body[0].cells), _without_units(body) if headings else body


def _below_named_heading(
    lines: list[str], name: int | str, decimal: str | None
) -> tuple[list[str], list[TableRow]] | None:
    """Take the row that has this name for the heading, whatever is above it and whatever its other cells look like."""
    if isinstance(name, int):
        return None
    with suppress(BadValue, StopIteration):
        _, rows = split_rows([line.removeprefix("#") for line in lines[:SAMPLE_LINES]], decimal, 1)
        heading = next(row for row in rows if len(places_of(name, row.cells)) == 1)
        below = [""] * heading.number + lines[heading.number :]  # The lines keep their numbers.
        _, _, body = read_rows(below, 1, decimal, lost=None)
        if len(heading.cells) == len(body[0].cells) > 1 and (name in heading.cells or not NUMERIC.fullmatch(name)):
            return heading.cells, _without_units(body)
    return None


def _is_heading_with_numbers(cells: list[str], below: list[str], *, has_other: bool) -> bool:
    """Whether a row that was taken for data is a heading: it has dates or years above numbers, or it names times."""
    above_numbers = [cell for place, cell in enumerate(cells) if _is_number(below, place)]
    if above_numbers and all(DATE.match(cell) and not NUMERIC.fullmatch(cell) for cell in above_numbers):
        return True
    if sum(any(part.fullmatch(cell) for part in TIME_PARTS.values()) for cell in above_numbers) > 1:
        return True
    is_by_year = len(cells) > 1 and all(map(_YEAR.fullmatch, cells[1:]))
    has_label = not cells[0] or _NAMES_HEADING.fullmatch(cells[0]) or TIME_HEADING.fullmatch(cells[0])
    return not has_other and (bool(is_by_year and has_label) or _numbers_the_columns(cells))


def _without_units(body: list[TableRow]) -> list[TableRow]:
    """Leave out the rows of units and the like between the heading and the data."""
    numbered = [place for place, cell in enumerate(body[-1].cells) if re.match(r"[-+.]?\d", cell)]
    for skipped, row in enumerate(body[: min(_MAX_ROWS_OF_UNITS, len(body) - 1)]):
        cells = [row.cells[place] for place in numbered if place < len(row.cells)]
        # One word alone may be a damaged value. Words in place of both the time and the value are not.
        has_no_number = len(cells) > 1 and not any(re.match(r"[-+.]?\d", cell) for cell in cells)
        has_words = not all(marks_a_loss(cell, None) or cell.startswith("#") for cell in cells)
        has_time = not NUMERIC.fullmatch(body[-1].cells[0]) and 0 in numbered
        if not (_is_row_of_units(row.cells) or (has_time and has_no_number and has_words)):
            return body[skipped:]
    return body[min(_MAX_ROWS_OF_UNITS, len(body) - 1) :]


def _is_row_of_units(cells: list[str]) -> bool:
    """Whether every cell is a unit or empty, and some cell after the first is filled."""
    return any(cells[1:]) and all(map(_UNIT.fullmatch, cells))


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether a row is a heading such as "time, 1, 2, 3", or what pandas writes for columns with no names."""
    has_label = not _is_number(cells, 0)
    numbers = cells[1:] if has_label else cells
    from_zero = [str(number) for number in range(len(numbers))]
    from_one = [str(number + 1) for number in range(len(numbers))]
    if numbers not in (from_zero, from_one):
        return False
    # One or two such numbers may well be data, unless they follow a label that is no time stamp.
    return len(numbers) > 2 or (has_label and not cells[0][:1].isdigit() and len(cells) > 1)


def _mostly_numeric_places(body: list[TableRow], width: int) -> list[int]:
    """Return the columns that hold a number in at least half of the first rows."""
    top = [row.cells for row in body[:SAMPLE_LINES]]
    return [place for place in range(width) if 2 * sum(_is_number(cells, place) for cells in top) >= len(top)]


def _is_number(cells: list[str], place: int) -> bool:
    if place >= len(cells):
        return False
    ungrouped = cells[place].replace(" ", "").replace("'", "")
    return bool(NUMERIC.fullmatch(ungrouped))


def _decimal_mark_of(lines: list[str], body: list[TableRow], places: set[int]) -> str:
    """Return the decimal mark of these columns, or refuse them if the mark may group thousands."""
    cells = []
    for row in body:
        cells += [(row.number, row.cells[place]) for place in places if place < len(row.cells)]
    has_semicolons = ";" in lines[body[0].number - 1]
    mark = decimal_mark(cells)

    # Where cells are separated by semicolons, a point may well group thousands.
    if has_semicolons and mark == ".":
        with_point = [(number, cell) for number, cell in cells if "." in cell]
        if with_point and all(_GROUPED_BY_ONE_POINT.fullmatch(cell) for _, cell in with_point):
            raise ambiguous_mark(*with_point[0])
    return mark


def remark_on_left_out_lines(lines: list[str], body: list[TableRow]) -> str:
    """Name the first line that looks like data and was left out.

    The row of an agent named "#1" or "Max" is taken for a comment or a summary, which the user should hear of.
    """
    line_numbers_read = {row.number for row in body}
    sign_of_data = _NUMBER_AFTER_DELIMITER if len(body[0].cells) > 1 else _NUMBER_AT_START
    left_out = []
    for number, line in enumerate(lines, start=1):
        if number in line_numbers_read:
            continue
        is_title = number < body[0].number and not line.lstrip().startswith("#")
        if not is_title and sign_of_data.search(line):
            left_out.append((number, line.strip()))
    if not left_out:
        return ""

    number, line = left_out[0]
    more = f", and {len(left_out) - 1} more" if len(left_out) > 1 else ""
    return f" Left out as a comment or a summary: line {number} ({line[:30]!r}){more}."
