"""A file whose columns are asked for by name: a table's by their headings, or the variables of a .mat, .npz or .json.

A column becomes numbers only when it is asked for, so the others may hold text or have gaps.
"""

from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path

import numpy as np

from h2coord.scenario.files.columns import places_of
from h2coord.scenario.files.models import read_variables
from h2coord.scenario.files.numbers import VARIABLE_SUFFIXES, read_file
from h2coord.scenario.files.table_file import TableFile
from h2coord.scenario.files.text_table import check_size, read_table
from h2coord.scenario.files.variables import shape_of
from h2coord.scenario.matrices import array
from h2coord.scenario.table import BadValue, Table
from h2coord.theory.plant import Matrix


class NamedColumns(ABC):
    origin: str
    names: list[str]
    rows: int
    remarks = ""
    """On lines that were left out. Each remark starts with a space."""

    def has(self, name: str) -> bool:
        return bool(places_of(name, self.names))

    def column(self, name: str) -> Matrix:
        places = places_of(name, self.names)
        if len(places) > 1:
            matches = " and ".join(repr(self.names[place][:30]) for place in places[:2])
            raise BadValue(f"in {self.origin}, both {matches} could be {name}. Rename one of the two.")
        try:
            return self._numbers(places[0])
        except BadValue as problem:
            raise BadValue(f"the column {name} of {self.origin} cannot be read: {problem}") from None

    def place_of_row(self, row: int) -> str:
        return self.origin

    @abstractmethod
    def _numbers(self, place: int) -> Matrix: ...


class _Headings(NamedColumns):
    def __init__(self, file: TableFile) -> None:
        self._table = read_table(file, ())
        self.origin = file.path.name
        self.names = self._table.names
        self.rows = len(self._table.cells)
        self.remarks = self._table.remarks + self._table.remark_on_left_out_lines()
        if not any(self.names):
            raise BadValue("it has no headings. Name the columns in its first line.")
        check_size(self.rows * len(self.names))
        self._column = cache(self._table.column)

    def place_of_row(self, row: int) -> str:
        return f"line {self._table.line_numbers[row]:,} of {self.origin}"

    def _numbers(self, place: int) -> Matrix:
        return self._column(place)


class _Variables(NamedColumns):
    def __init__(self, path: Path) -> None:
        variables = read_variables(path)
        sizes = {name: int(np.prod(shape_of(value))) for name, value in variables.items()}
        self.origin = path.name
        self.names = list(variables)
        self.rows = max(sizes.values(), default=0)
        self._values = list(variables.values())
        if not self.rows:
            raise BadValue("it holds no variable. Give it one for each parameter.")
        check_size(self.rows)

    def _numbers(self, place: int) -> Matrix:
        numbers = array(self._values[place], any_size=True).squeeze()
        if numbers.shape not in ((), (self.rows,)):
            raise BadValue(f"it must be one number, or have {self.rows:,} as the largest variable does.")
        return numbers


def read_named_columns(options: Table, folder: Path) -> NamedColumns:
    return read_file(options, folder, _open)


def _open(file: TableFile) -> NamedColumns:
    return _Variables(file.path) if file.path.suffix.lower() in VARIABLE_SUFFIXES else _Headings(file)
