"""Columns of numbers from a table, or from a variable of a .npz, .mat or .json file.

The columns are either series in time, such as a recorded disturbance, or values with a row for each agent.
"""

import gc
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TypeVar, cast

import numpy as np

from h2coord.errors import ScenarioError
from h2coord.scenario import values
from h2coord.scenario.files import PART_KEYS, SERIES_FILE_KEYS
from h2coord.scenario.files.columns import ColumnChoice, column_choice
from h2coord.scenario.files.missing_codes import describe_code, row_of_code
from h2coord.scenario.files.models import read_variables
from h2coord.scenario.files.series_table import SeriesChoice, read_series
from h2coord.scenario.files.table_file import TableFile
from h2coord.scenario.files.text_table import TextTable, check_size, read_table
from h2coord.scenario.files.times import RowTimes
from h2coord.scenario.files.variables import listing, look_up, shape_of
from h2coord.scenario.matrices import array, ends_in_sum
from h2coord.scenario.table import BadValue, Table
from h2coord.theory.plant import Matrix

VARIABLE_SUFFIXES = (".mat", ".npz", ".json")
_CODES_SHOWN = 5

Contents = TypeVar("Contents")


@dataclass(frozen=True)
class Numbers:
    values: Matrix
    """A column for each series."""
    origin: str
    """Which file and columns, in words."""
    times: RowTimes | None = None
    """Of a series whose table has a column of times."""
    remarks: str = ""
    """On lines that were left out, or perhaps should have been. Each remark starts with a space."""


def read_numbers(options: Table, folder: Path, key: str = "column", *, in_time: bool = False) -> Numbers:
    """Read the columns that `key` names, or else all columns.

    `in_time` says that the rows are samples, perhaps with their times.
    """
    chosen = options.get(key, column_choice) or ()
    variable = options.get("variable", values.text)
    series = SeriesChoice.read(options) if in_time else None
    return read_file(options, folder, _read_numbers, chosen, variable, series)


def read_file(options: Table, folder: Path, reader: Callable[..., Contents], *choices: Hashable) -> Contents:
    """Return `reader(file, *choices)` for the table's `file`, which is read again only if it has changed."""
    path = folder / Path(options.require("file", values.text)).expanduser()
    file = TableFile.from_keys(path, options)
    for table_key in f"{SERIES_FILE_KEYS} {PART_KEYS}".split():
        if table_key in options and path.suffix.lower() in VARIABLE_SUFFIXES:
            raise options.error(table_key, "this is for a table. Remove it, or save the numbers as CSV.")
    try:
        status = path.stat()
        version = (status.st_mtime_ns, status.st_size)
        return cast(Contents, _read_cached(reader, version, file, *choices))
    except OSError as error:
        raise ScenarioError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except BadValue as problem:
        raise options.error("file", str(problem)) from None


@lru_cache(maxsize=6)  # A sweep reads its scenario again for each point.
def _read_cached(reader: Callable[..., object], version: Hashable, *arguments: Hashable) -> object:
    """`version` is only a part of the cache's key."""
    # A long table makes millions of small lists with no cycles, and the collector would triple the time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return reader(*arguments)
    finally:
        if was_collecting:
            gc.enable()


def _read_numbers(file: TableFile, chosen: ColumnChoice, variable: str | None, series: SeriesChoice | None) -> Numbers:
    if file.path.suffix.lower() in VARIABLE_SUFFIXES:
        numbered = tuple(int(column) if str(column).isdecimal() else column for column in chosen)
        numbers = _from_variable(file.path, numbered, variable)
    else:
        numbers = _from_table(read_table(file, chosen), file.path.name, chosen, series)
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
    return Numbers(matrix, f"{name} in {path.name}", remarks=_remark_on_codes(matrix, lambda row: f"row {row + 1}"))


def _from_table(table: TextTable, name: str, chosen: ColumnChoice, series: SeriesChoice | None) -> Numbers:
    chosen_places = [table.place_of(column) for column in chosen]
    places = chosen_places or table.numeric_places
    check_size(len(places) * len(table.cells))
    # The first column of numbers may be read as times, even if it was not chosen.
    table.settle_decimal_mark(sorted({*places, *table.numeric_places[:1]}))

    times = None
    if series:
        matrix, places, times, remarks = read_series(table, chosen_places, series)
    elif places:
        matrix = np.column_stack([table.column(place) for place in places])
        remarks = _remark_on_codes(matrix, lambda row: f"line {table.line_numbers[row]}")
    else:
        raise BadValue("it has no column of numbers. Check the file.")

    remarks += table.remarks + table.remark_on_left_out_lines()
    if not times and len(matrix) == len(table.cells) and ends_in_sum(matrix):
        remarks += f" Line {table.line_numbers[-1]} is the sum of those above. Remove it if it is a total."
    return Numbers(matrix, f"{name}, {_describe_columns(table.names, places)}", times, remarks)


def _remark_on_codes(matrix: Matrix, place_of_row: Callable[[int], str]) -> str:
    """Name a value that looks like a code for "missing", in each of the first few columns that have one."""
    remarks = []
    for column in matrix.T:
        row = row_of_code(column)
        if row is not None:
            remarks.append(f" Its {describe_code(place_of_row(row), column[row])}")
    shown = "".join(dict.fromkeys(remarks[:_CODES_SHOWN]))  # Two columns may have the same code on the same line.
    more = len(remarks) - _CODES_SHOWN
    return f"{shown} Such a code is in {more} more column(s)." if more > 0 else shown


def _describe_columns(names: list[str], places: list[int]) -> str:
    labels = [names[place][:30] or str(place + 1) for place in places]
    if len(labels) == 1:
        return f"column {labels[0]}"
    return f"{len(labels)} columns from {labels[0]} to {labels[-1]}"
