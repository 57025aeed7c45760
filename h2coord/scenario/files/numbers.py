"""Columns of numbers from a table, or from a variable of a .npz, .mat or .json file.

The columns are either series in time, such as a recorded disturbance, or values with a row for each agent. Unlike a
latency trace, they may have no missing value.
"""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.errors import ScenarioError
from h2coord.scenario import limits, values
from h2coord.scenario.files.columns import (
    ambiguous_mark,
    as_number,
    column_name,
    decimal_mark,
    list_headings,
    no_such_column,
    places_of,
    read_rows,
)
from h2coord.scenario.files.delimiters import NUMERIC, SAMPLE_LINES, TableRow
from h2coord.scenario.files.models import read_variables
from h2coord.scenario.files.spacing import check_no_gap, clock_step, counted_step
from h2coord.scenario.files.text import read_text
from h2coord.scenario.files.variables import listing, look_up, shape_of
from h2coord.scenario.matrices import array
from h2coord.scenario.table import BadValue, Table
from h2coord.theory.plant import Matrix

# The keys of a scenario's table that names a file of numbers, separated by spaces.
FILE_KEYS = "file column variable decimal"
# A cell in a row of units: "[kg]", "kW", "°C", "p.u.", "-", or nothing.
_UNIT = re.compile(r"[(\[][^\d]*[)\]]|[kMm]?(W|Wh|VA|N|Pa|V|Hz)|[°º]?C|degC|K|m/s|p\.?u\.?|s|min|h|[-%]?|units?|UTC")
_GROUPED_BY_ONE_POINT = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")  # "1.234"
_PER_CENT_SIGN = re.compile(r"(?<=\d) ?%(?=[\s,;\"|]|$)")  # The " %" of "80 %;".
_NUMBER_AFTER_DELIMITER = re.compile(r"[,;\t|]\W*\d")  # The ", -4" of "Max, -4".
_NUMBER_AT_START = re.compile(r"^\W*\d")  # "#1"

# In a table of up to this many rows, the last may be the sum of the others by chance.
_ROWS_FOR_CHANCE_SUM = 3

# Each column by its heading or by its number from 1. Empty for all columns.
ColumnChoice = tuple[int | str, ...]


@dataclass(frozen=True)
class Numbers:
    values: Matrix
    """A column for each series."""
    origin: str
    """Which file and columns, in words."""
    time_step: float | None = None
    """By how much a column of times rises from row to row, if there is one. In seconds, if the file has a unit."""
    remarks: str = ""
    """On lines that were left out, or perhaps should have been. Each remark starts with a space."""


def read_numbers(options: Table, folder: Path, key: str = "column", *, in_time: bool = False) -> Numbers:
    """Read the columns that `key` names, or else all columns.

    `in_time` says that the rows are samples, perhaps with their times.
    """
    path = folder / Path(options.require("file", values.text)).expanduser()
    chosen = options.get(key, _column_choice) or ()
    variable = options.get("variable", values.text)
    decimal = options.get("decimal", values.choice(".", ","))
    try:
        status = path.stat()
        version = (status.st_mtime_ns, status.st_size)
        return _read_cached(path, version, chosen, variable, decimal, in_time)
    except OSError as error:
        raise ScenarioError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except BadValue as problem:
        raise options.error("file", str(problem)) from None


def _column_choice(value: Any) -> ColumnChoice:
    columns = value if isinstance(value, list | tuple) else [value]
    return tuple(map(column_name, columns))


@lru_cache(maxsize=4)  # A sweep reads its scenario again for each point.
def _read_cached(
    path: Path, version: object, chosen: ColumnChoice, variable: str | None, decimal: str | None, in_time: bool
) -> Numbers:
    """Read the file. `version` is only a part of the cache's key, so that a changed file is read again."""
    suffix = path.suffix.lower()
    if suffix in (".mat", ".npz", ".json"):
        numbers = _from_variable(path, chosen, variable)
    else:
        numbers = _from_table(path, chosen, decimal, in_time)
    numbers.values.flags.writeable = False  # Every caller gets the same array.
    return numbers


def _from_variable(path: Path, chosen: ColumnChoice, name: str | None) -> Numbers:
    variables = read_variables(path)
    if name is None and len(chosen) == 1 and isinstance(chosen[0], str):
        # Such a file has no headings, so a column's name can only be a variable's.
        name = chosen[0]
        chosen = ()
    if name is None:
        array_names = [key for key, value in variables.items() if np.prod(shape_of(value)) > 1]
        if len(array_names) != 1:
            raise BadValue(f"choose what to read with `variable`. {listing(variables)}")
        name = array_names[0]

    value = look_up(variables, name)
    shape = shape_of(value)
    check_size(int(np.prod(shape)))
    if len(shape) > 2:
        raise BadValue(f"{name} has more than two axes. Give it a row for each sample, and a column for each series.")
    matrix = array(value, any_size=True)
    if matrix.ndim < 2 or len(matrix) == 1:
        matrix = matrix.reshape(-1, 1)  # A vector is one series, even if it was saved as a row.

    width = matrix.shape[1]
    if any(isinstance(column, str) or column > width for column in chosen):
        raise BadValue(f"{name} has {width} column(s) and no headings. Give `column` as a number, from 1.")
    if chosen:
        matrix = matrix[:, [int(column) - 1 for column in chosen]]
    return Numbers(matrix, f"{name} in {path.name}")


def check_size(size: int) -> None:
    if size > limits.RECORDED_VALUES:
        raise BadValue(
            f"that is {size:,} values, and the limit is {limits.RECORDED_VALUES:,}. Keep only what you need."
        )


class TextTable:
    """A table's headings and rows of data, as text."""

    def __init__(self, path: Path, chosen: ColumnChoice, decimal: str | None) -> None:
        if path.suffix.lower() in (".xlsx", ".xls", ".npy"):
            raise BadValue("give a CSV, .npz or .mat file. Save it as one of those.")
        lines = read_text(path).split("\n")
        # A cell such as 80% is a share, as it is to a spreadsheet.
        self.lines = [_PER_CENT_SIGN.sub("e-2", line) if "%" in line else line for line in lines]
        self.names, self.body = _names_and_body(self.lines, chosen, decimal)
        self._decimal = decimal

    def decimal_mark(self, places: set[int]) -> str:
        return self._decimal or _decimal_mark_of(self.lines, self.body, places)

    def column(self, place: int, mark: str) -> Matrix:
        column = np.empty(len(self.body))
        for index, (number, cells) in enumerate(self.body):
            cell = cells[place] if place < len(cells) else ""
            value = as_number(cell, mark)
            if value is None or not abs(value) <= values.LARGEST:  # NaN fails the comparison too.
                fault = f"{cell[:30]!r} is not a finite number" if cell else "the cell is empty"
                fix = "Fill it in, or choose another column."
                raise BadValue(f"on line {number}, in column {place + 1}, {fault}. {fix}")
            column[index] = value
        return column


def _from_table(path: Path, chosen: ColumnChoice, decimal: str | None, in_time: bool) -> Numbers:
    table = TextTable(path, chosen, decimal)
    names = table.names
    body = table.body

    numeric_places = _mostly_numeric_places(body, len(names))
    chosen_places = [_place_of(column, names) for column in chosen]
    places = chosen_places or numeric_places
    check_size(len(places) * len(body))
    # The first column of numbers may be read as times, even if it was not chosen.
    mark = table.decimal_mark({*places, *numeric_places[:1]})

    time_step = None
    if in_time:
        first_may_hold_times = 0 in numeric_places and len(names) > 1 and 0 not in chosen_places
        if first_may_hold_times:
            time_step = counted_step(table.column(0, mark), names[0], body)
        if time_step is None:
            time_step = clock_step(body)
        else:  # The first column holds the times, and so is no series.
            places = [place for place in places if place != 0]
        if len(names) == 1:
            check_no_gap(table.lines, body)
    if not places:
        raise BadValue("it has no column of numbers besides its times. Check the file.")

    matrix = np.column_stack([table.column(place, mark) for place in places])
    origin = f"{path.name}, {_describe_columns(names, places)}"
    remarks = remark_on_left_out_lines(table.lines, body) + _remark_on_sum(matrix, body)
    return Numbers(matrix, origin, time_step, remarks)


def _names_and_body(lines: list[str], chosen: ColumnChoice, decimal: str | None) -> tuple[list[str], list[TableRow]]:
    """Return each column's heading, which may be empty, and the rows of data."""
    # `read_rows` refuses a table of several columns unless one is chosen, so the first stands for all.
    headings, _, body = read_rows(lines, chosen[0] if chosen else 1, decimal, lost=None)
    if headings:
        if len(body) > 1 and _is_row_of_units(body[0].cells):
            return headings[0], body[1:]
        return headings[0], body

    first_row = body[0].cells
    if _numbers_the_columns(first_row) and len(body) > 1:
        return first_row, body[1:]
    return [""] * len(first_row), body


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


def _place_of(column: int | str, names: list[str]) -> int:
    """Return the index, from 0, of a column that the user chose."""
    if isinstance(column, int):
        if column > len(names):
            raise BadValue(f"it has only {len(names)} column(s). Columns are counted from 1.")
        return column - 1
    places = places_of(column, names)
    if len(places) > 1:
        raise BadValue(f"it has several columns {column!r}. Give `column` as a number, counting from 1.")
    if not places:
        raise no_such_column(column, names, list_headings(names))
    return places[0]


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


def _describe_columns(names: list[str], places: list[int]) -> str:
    labels = [names[place][:30] or str(place + 1) for place in places]
    if len(labels) == 1:
        return f"column {labels[0]}"
    return f"{len(labels)} columns from {labels[0]} to {labels[-1]}"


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


def ends_in_sum(matrix: Matrix) -> bool:
    """Whether the last row is the sum of the others. In a short table, or with zeros, that may be chance."""
    may_be_chance = len(matrix) <= _ROWS_FOR_CHANCE_SUM or not matrix[-1].all()
    return not may_be_chance and np.allclose(matrix[-1], matrix[:-1].sum(axis=0), rtol=1e-6, atol=0)


def _remark_on_sum(matrix: Matrix, body: list[TableRow]) -> str:
    if ends_in_sum(matrix):
        return f" Line {body[-1].number} is the sum of those above. Remove it if it is a total."
    return ""
