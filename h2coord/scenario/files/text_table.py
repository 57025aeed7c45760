"""A table's headings and rows of data, as text, from a text file or a spreadsheet."""

import re
from contextlib import suppress
from itertools import takewhile

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.scenario import limits, values
from h2coord.scenario.files.columns import (
    REPORTS_A_LOSS,
    Cells,
    ColumnChoice,
    TableLayout,
    first_lines,
    marks_a_loss,
    no_such_column,
    places_of,
    read_rows,
)
from h2coord.scenario.files.decimals import as_number, decimal_mark
from h2coord.scenario.files.delimiters import NUMERIC, SAMPLE_LINES, split_rows
from h2coord.scenario.files.stamps import DATE, TIME_OF_DAY
from h2coord.scenario.files.table_file import TableFile
from h2coord.scenario.table import BadValue
from h2coord.theory.plant import Matrix

# "t", "Time (s)", "timestamp", "hour", "t_ms"
TIME_HEADING = re.compile(
    r"(t|k|n|epoch\w*|unix\w*|time\w*|date\w*|hours?|min(utes?)?|sec(onds?)?|index|step|sample|t_\w+)(\W.*)?",
    re.IGNORECASE,
)
TIME_PARTS = {
    "year": re.compile(r"(?i)year|yr|yy|yyyy"),
    "month": re.compile(r"(?i:month|mon|mo)|MM"),
    "day": re.compile(r"(?i)day|dy|dd"),
    "hour": re.compile(r"(?i)hour|hr|hh|hour.?(ending|beginning)|he"),
    "minute": re.compile(r"(?i:minute|min|mn)|mm"),
    "second": re.compile(r"(?i)second|sec|ss"),
}
# What heads a column of names.
_NAMES_HEADING = re.compile(r"(?i)(unit|name|id|agent|device|site|station|plant|zone|area|region|country|state)s?")
_YEAR = re.compile(r"(19|20|21)\d\d")
_MAX_ROWS_OF_UNITS = 3
_CHOICES_SHOWN = 12
# A cell in a row of units: "[kg]", "kW", "°C", "p.u.", "-", or nothing.
_UNIT = re.compile(r"[(\[][^\d]*[)\]]|[kMm]?(W|Wh|VA|N|Pa|V|Hz)|[°º]?C|degC|K|m/s|p\.?u\.?|s|min|h|[-%]?|units?|UTC")
_PER_CENT_SIGN = re.compile(r"(?<=\d) ?%(?=[\s,;\"|]|$)")  # The " %" of "80 %;".
_NUMBER_AFTER_DELIMITER = re.compile(r"[,;\t|]\W*\d")  # The ", -4" of "Max, -4".
_NUMBER_AT_START = re.compile(r"^\W*\d")  # "#1"


def check_size(size: int) -> None:
    if size > limits.RECORDED_VALUES:
        raise BadValue(
            f"that is {size:,} values, and the limit is {limits.RECORDED_VALUES:,}. Keep only what you need."
        )


def read_table(file: TableFile, chosen: ColumnChoice) -> "TextTable":
    if file.path.suffix.lower() == ".npy":
        raise BadValue("give a CSV, .npz or .mat file. Save it as one of those.")
    # A cell such as 80% is a share, as it is to a spreadsheet.
    lines = [_PER_CENT_SIGN.sub("e-2", line) if "%" in line else line for line in file.lines()]
    return TextTable(file, lines, chosen)


class TextTable:
    def __init__(self, file: TableFile, lines: list[str], chosen: ColumnChoice, lost: str | None = None) -> None:
        """`chosen` helps to find the heading. `lost` is a trace's mark of a lost message, and None for other tables."""
        self.lines = lines
        layout = _find_table(lines, chosen[0] if chosen else 1, file.decimal, lost)
        self.headings = layout.headings or [[""] * layout.cells.shape[1]]
        self.names = self.headings[0]
        self.line_numbers = layout.line_numbers
        self.cells = layout.cells
        self.remarks = layout.remark
        """On which rows were taken for data. Each remark starts with a space."""
        self._data_lines = layout.line_numbers
        choosing = set()
        for column, wanted in file.where:
            place = self.place_of(column, "where")
            self._keep_rows(self.cells[:, place], column, wanted)
            choosing.add(place)
        top = self.cells[:SAMPLE_LINES]
        numeric = [at for at, column in enumerate(top.T) if 2 * sum(map(_is_number, column)) >= len(top)]
        self.numeric_places = [place for place in numeric if place not in choosing]
        """The columns that hold a number in at least half of the first rows, but for those that choose the rows."""
        self._decimal = file.decimal

    def _keep_rows(self, cells: Cells, column: str, wanted: str) -> None:
        """Keep the rows that have `wanted` among these cells, which are those of the column."""
        is_kept = cells == wanted
        if not is_kept.any():
            choices = ", ".join(cell[:30] for cell in list(dict.fromkeys(cells))[:_CHOICES_SHOWN])
            raise BadValue(
                f"no row has {wanted[:30]!r} in column {column}. Correct `where`. The column holds: {choices}."
            )
        self.cells = self.cells[is_kept]
        self.line_numbers = self.line_numbers[is_kept]
        self.remarks += (
            f" Of {len(cells):,} rows, the {len(self.cells):,} with {wanted[:30]!r} in column {column} are read."
        )
        near_misses = [cell for cell in set(cells) - {wanted} if cell.casefold().strip(" .") == wanted.casefold()]
        if near_misses:
            self.remarks += f" Rows with {min(near_misses)[:30]!r} are left out, as that is spelt otherwise."

    def example_of_where(self, place: int) -> str:
        """Return the key that would choose the rows that are like the first in this column."""
        name = self.names[place]
        column = name if name.isascii() and name.isidentifier() and self.names.count(name) == 1 else place + 1
        return f'where = {{ {column} = "{self.cells[0, place][:60]}" }}'

    def settle_decimal_mark(self, places: list[int]) -> None:
        """Let these columns show the decimal mark together, and use that mark for the whole table."""
        self._decimal = self._mark_of(first_lines(self.cells[:, places], self.line_numbers))

    def _mark_of(self, line_by_cell: dict[str, int]) -> str:
        # Where cells are separated by semicolons, a point may well group thousands.
        has_semicolons = ";" in self.lines[self.line_numbers[0] - 1]
        return self._decimal or decimal_mark(line_by_cell, may_group_by_point=has_semicolons)

    def place_of(self, column: int | str, key: str = "column") -> int:
        """Return the index, from 0, of a column that the user chose with this key."""
        if isinstance(column, str) and column.isdecimal() and column not in self.names:
            column = int(column)
        if isinstance(column, int):
            if not 1 <= column <= len(self.names):
                raise BadValue(f"it has only {len(self.names)} column(s). Correct `{key}`, which counts from 1.")
            return column - 1
        places = next(filter(None, (places_of(column, row) for row in self.headings)), [])
        if len(places) > 1:
            raise BadValue(f"it has several columns {column!r}. In `{key}`, give its number, counting from 1.")
        if not places:
            raise no_such_column(column, self.names)
        return places[0]

    def column(
        self,
        place: int,
        rows: Indices | slice = slice(None),
        missing: tuple[str, ...] | None = None,
        advice: str | None = "Fill it in, or choose another column.",
    ) -> Matrix:
        """Read these rows, or all. A missing value is refused with the advice, and with no advice it is NaN.

        `missing` is the user's own marks of a missing value, or None if the user can give none.
        """
        mark = self._decimal or self._mark_of(first_lines(self.cells[:, place], self.line_numbers))
        codes = {as_number(code, ".") for code in missing or ()} - {None}
        cells = self.cells[rows, place]
        value_by_cell = {}
        for cell, number in first_lines(cells, self.line_numbers[rows]).items():
            value = as_number(cell, mark)
            if value is not None and abs(value) <= values.LARGEST and value not in codes:  # NaN fails the comparison.
                value_by_cell[cell] = value
                continue
            is_missing = value in codes or cell in (missing or ()) or marks_a_loss(cell, None)
            if is_missing and advice is None:
                continue
            fault = f"{cell[:30]!r} is {'missing' if value in codes else 'not a finite number'}"
            if not is_missing and re.search(r"^[^#]*\d", cell):  # Such as "(2.5)", which must not be filled over.
                advice = "Write it as a plain number, such as -2.5."
            elif not is_missing and number > self.line_numbers[0] and self._is_words(number):
                advice = f"If that line heads another table, add last_line = {number - 1}. Else put a # before it."
            elif not is_missing and missing is not None:
                advice = f'Mend it, or add missing = "{cell[:30]}" and a `fill`.'
            raise BadValue(
                f"on line {number}, in column {place + 1}, {fault if cell else 'the cell is empty'}. {advice}"
            )
        return np.array([value_by_cell.get(cell, np.nan) for cell in cells])

    def _is_words(self, line_number: int) -> bool:
        """Whether a row has several different words where the others have numbers."""
        row = self.cells[self.line_numbers.searchsorted(line_number), self.numeric_places]
        return len({cell for cell in row if not (_is_number(cell) or marks_a_loss(cell, None))}) > 1

    def remark_on_left_out_lines(self) -> str:
        """Name the first line that looks like data and was left out.

        The row of an agent named "#1" or "Max" is taken for a comment or a summary, which the user should hear of.
        """
        sign_of_data = _NUMBER_AFTER_DELIMITER if len(self.names) > 1 else _NUMBER_AT_START
        left_out = []
        for number in np.delete(np.arange(1, len(self.lines) + 1), self._data_lines - 1):
            line = self.lines[number - 1]
            is_title = number < self._data_lines[0] and not line.lstrip().startswith("#")
            if not is_title and sign_of_data.search(line):
                left_out.append(f"line {number} ({line.strip()[:30]!r})")
        more = f", and {len(left_out) - 1} more" if len(left_out) > 1 else ""
        return f" Left out as a comment or a summary: {left_out[0]}{more}." if left_out else ""


def _find_table(lines: list[str], column: int | str, decimal: str | None, lost: str | None) -> TableLayout:
    """Return the layout that `read_rows` finds, with the headings and the units that it took for data."""
    try:
        layout = read_rows(lines, int(column) if str(column).isdecimal() else column, decimal, lost)
    except BadValue:
        # Take the row that has this name for the heading, whatever is above it and whatever its other cells are.
        if isinstance(column, int):
            raise
        with suppress(BadValue, StopIteration):
            _, rows = split_rows([line.removeprefix("#") for line in lines[:SAMPLE_LINES]], decimal, 1)
            number, names = next(row for row in rows if len(places_of(column, row.cells)) == 1)
            layout = read_rows([""] * number + lines[number:], 1, decimal, lost)  # The lines keep their numbers.
            if len(names) == layout.cells.shape[1] > 1 and (column in names or not NUMERIC.fullmatch(column)):
                return _lift_headings(layout, [names, *layout.headings], _rows_of_units(layout.cells))
        raise

    top = layout.cells[:2].tolist()
    # In a trace, "timeout 1" and "0 1 2" are samples with their sequence numbers.
    label = top[0][0]
    is_sample = lost is not None and (_is_number(label) or marks_a_loss(label, lost) or REPORTS_A_LOSS.search(label))
    if (
        len(top) > 1
        and not is_sample
        and _is_heading_with_numbers(top[0], top[1], column, has_other=bool(layout.headings))
    ):
        if all(map(_is_number, top[0][1:])):
            remark = f" Line {layout.line_numbers[0]} is taken for the heading. If it is data, put a heading above it."
            layout = layout._replace(remark=remark)
        return _lift_headings(layout, [], 1 + _rows_of_units(layout.cells[1:]))
    return _lift_headings(layout, layout.headings, _rows_of_units(layout.cells)) if layout.headings else layout


def _lift_headings(layout: TableLayout, headings: list[list[str]], count: int) -> TableLayout:
    """Move the first `count` rows out of the data, to stand below these headings."""
    lifted = layout.cells[:count].tolist()
    return TableLayout(headings + lifted, layout.line_numbers[count:], layout.cells[count:], layout.remark)


def _is_heading_with_numbers(cells: list[str], below: list[str], chosen: int | str, *, has_other: bool) -> bool:
    """Whether a row that was taken for data is a heading: it has stamps or years above numbers, or it names times."""
    above_numbers = [cell for cell, lower in zip(cells, below, strict=True) if _is_number(lower)]
    stamps = [cell for cell in above_numbers if DATE.match(cell) or TIME_OF_DAY.match(cell)]
    has_most_stamps = len(stamps) >= max(len(above_numbers) / 2, min(len(above_numbers), 2), 1)
    if has_most_stamps and not any(map(NUMERIC.fullmatch, above_numbers)):
        return True
    if sum(any(part.fullmatch(cell) for part in TIME_PARTS.values()) for cell in above_numbers) > 1:
        return True
    if has_other or len(cells) < 2:
        return False
    has_label = not cells[0] or _NAMES_HEADING.fullmatch(cells[0]) or TIME_HEADING.fullmatch(cells[0])
    if has_label and all(map(_YEAR.fullmatch, cells[1:])):
        return True

    # "time, 1, 2, 3", "meter, day, 1, 2, 3, Total", or what pandas writes for columns with no names.
    numbers = cells if _is_number(cells[0]) else cells[1:]
    if has_label or any(map(TIME_HEADING.fullmatch, cells)):
        numbers = list(filter(_is_number, cells)) if sum(map(_is_number, cells)) > 2 else numbers
    if not any(numbers == [str(start + step) for step in range(len(numbers))] for start in (0, 1)):
        return False
    # One or two such numbers may well be data: "a, 1" above "b, 5" is an agent, and above "00:00, 5" a heading.
    is_unlike_below = has_label or below[0][:1].isdigit() or chosen in numbers
    return len(numbers) > 2 or bool(is_unlike_below and not cells[0][:1].isdigit())


def _rows_of_units(body: Cells) -> int:
    """Count the rows of units and the like between the heading and the data."""
    numbered = [place for place, cell in enumerate(body[-1]) if re.match(r"[-+.]?\d", cell)]
    has_time = any(not _is_number(body[-1, place]) for place in numbered if place < 2)

    def is_no_data(row: Cells) -> bool:
        # One word alone may be a damaged value. Words in place of both the time and the value are not.
        has_no_number = len(numbered) > 1 and not any(re.match(r"[-+.]?\d", cell) for cell in row[numbered])
        has_words = not all(marks_a_loss(cell, None) or cell.startswith("#") for cell in row[numbered])
        is_row_of_units = any(row[1:]) and all(map(_UNIT.fullmatch, row))
        return is_row_of_units or (has_time and has_no_number and has_words)

    return len(list(takewhile(is_no_data, body[:-1][:_MAX_ROWS_OF_UNITS])))


def _is_number(cell: str) -> bool:
    return bool(NUMERIC.fullmatch(cell.replace(" ", "").replace("'", "")))
