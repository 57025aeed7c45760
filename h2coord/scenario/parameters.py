"""The key `parameters`: a table with a row for each agent, and the values that are arithmetic on its columns.

The columns are lists in the scenario, or come from a file. A single number stands for a column that is the same for
all agents. A value that uses only such numbers is itself the same for all, and is read as if it had been typed.
"""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from h2coord.scenario import expressions, limits, values
from h2coord.scenario.files import PART_KEYS
from h2coord.scenario.files.missing_codes import describe_code, row_of_code
from h2coord.scenario.matrices import array, ends_in_sum
from h2coord.scenario.table import BadValue, Table, shown, suggestion
from h2coord.theory.plant import Matrix

if TYPE_CHECKING:
    from h2coord.scenario.files.named_columns import NamedColumns

_NAMES_SHOWN = 12
_FILE_KEYS = f"file decimal {PART_KEYS}"


class Evaluated(NamedTuple):
    numbers: Matrix
    varies: bool
    """Whether the first axis of `numbers` is the agent. The other axes are those of the value as it was written."""


class Parameters:
    def __init__(self, owner: Table, folder: Path, notes: list[str]) -> None:
        """`owner` is [agents] or one of [[kinds]], and has the key."""
        self._key = owner.name("parameters")
        content = owner.raw("parameters")
        if hasattr(content, "columns"):  # A pandas data frame.
            content = {name: content[name].to_numpy() for name in content.select_dtypes("number").columns}
        if not isinstance(content, Mapping):
            raise owner.error("parameters", 'give { file = "fleet.csv" }, or columns as in { tau = [2, 1, 4] }.')
        content = {str(name): column for name, column in content.items() if column is not None}

        self._file: NamedColumns | None = None
        self.rows: int | None = None
        """None if every parameter is a single number."""
        if isinstance(content.get("file"), str | os.PathLike):
            file_keys = {key: content.pop(key) for key in _FILE_KEYS.split() if key in content}
            from h2coord.scenario.files.named_columns import read_named_columns

            self._file = read_named_columns(Table(self._key, file_keys, _FILE_KEYS), folder)
            self.rows = self._file.rows
            notes.append(f"Read {self._key} from {self._file.origin}: {self.rows:,} rows.{self._file.remarks}")

        # The stored scenario holds these numbers themselves. A file's column is added when it is first used.
        self._columns: dict[str, Matrix] = {}
        self._used: set[str] = set()
        owner.resolved["parameters"] = self._columns
        for name, column in content.items():
            self._add_typed(name, column)

    def _add_typed(self, name: str, column: Any) -> None:
        table = Table(self._key, {name: column}, name)
        if expressions.names_in(name) != [name]:
            raise table.error(name, "a parameter's name must be one word, such as tau or max_kW.")
        numbers = table.require(name, array)
        if numbers.ndim:
            if numbers.size != max(numbers.shape):
                raise table.error(name, "give one number for each agent, or one for all.")
            numbers = numbers.ravel()
            if self.rows not in (None, len(numbers)):
                raise table.error(name, f"it has {len(numbers):,} rows, and the other columns have {self.rows:,}.")
            self.rows = len(numbers)
        self._columns[name] = numbers
        if sum(column.size for column in self._columns.values()) > limits.RECORDED_VALUES:
            raise table.error(name, f"the limit is {limits.RECORDED_VALUES:,} values in all. Keep only what you need.")

    def _has(self, name: str) -> bool:
        return name in self._columns or bool(self._file and self._file.has(name))

    def _look_up(self, name: str) -> Matrix:
        if name in expressions.CONSTANTS and not self._has(name):
            return np.asarray(expressions.CONSTANTS[name])
        if not self._has(name):
            known = [*self._columns, *(self._file.names if self._file else ())]
            fix = suggestion(name, known) or f"The names there are: {', '.join(known[:_NAMES_SHOWN])}."
            raise BadValue(f"{self._key} has no column {name[:40]!r}. {fix}")
        if name not in self._columns:
            assert self._file
            self._columns[name] = self._file.column(name)
        self._used.add(name)
        return self._columns[name]

    def warnings(self) -> Iterator[str]:
        """Yield what the table's writer may not have meant. Ask once the whole scenario is read."""
        for name, column in self._columns.items():
            if not column.ndim and name not in self._used:
                yield f"{self._key}.{name} has no effect, as no expression uses it. Check its name."
            row = row_of_code(column) if column.ndim and self._file and self._file.has(name) else None
            if row is not None:
                yield describe_code(f"The column {name} {self.describe_row(row, [])}", column[row])
        used = [column for name, column in self._columns.items() if column.ndim and name in self._used]
        if used and ends_in_sum(np.column_stack(used)):
            place = self.describe_row(len(used[0]) - 1, [])
            yield f"The values {place} are the sums of those above. Remove that row if it is a total."

    def are_used_in(self, value: Any) -> bool:
        """Whether the value names a parameter."""
        return any(self._has(name) for text in _texts_in(value) for name in expressions.names_in(text))

    def evaluate(self, value: Any, *, may_be_infinite: bool = False) -> Evaluated:
        """Evaluate a number or an expression, or a list of those, or a list of such lists."""
        if isinstance(value, str) and value.lstrip().startswith("["):
            value = _split_matlab_text(value)
        cells = np.array(value, object)
        if cells.ndim > 2 or not cells.size or any(isinstance(cell, list | tuple) for cell in cells.flat):
            raise BadValue("give one entry, a list of entries, or rows that all have the same length.")
        if cells.size * (self.rows or 1) > limits.STACKED_VALUES:
            raise BadValue(f"agents × entries is over the limit of {limits.STACKED_VALUES:,}. Use fewer.")

        entries = [self._entry(cell, may_be_infinite=may_be_infinite) for cell in cells.flat]
        numbers = np.stack(np.broadcast_arrays(*entries), axis=-1)
        return Evaluated(numbers.reshape((*numbers.shape[:-1], *cells.shape)), varies=numbers.ndim > 1)

    def _entry(self, cell: Any, *, may_be_infinite: bool) -> Matrix:
        if not isinstance(cell, str):
            return np.asarray(cell if may_be_infinite and cell in (np.inf, -np.inf) else values.number(cell), float)
        numbers = expressions.evaluate(cell, self._look_up)
        is_usable = np.abs(numbers) <= values.LARGEST  # False for NaN too.
        if may_be_infinite and "inf" in expressions.names_in(cell):  # A division by zero is still a mistake.
            is_usable |= np.isinf(numbers)
        if not is_usable.all():
            row = int(np.argmin(is_usable))
            place = f"{self.describe_row(row, cell)}, " if numbers.ndim else ""
            raise BadValue(f"{place}{shown(cell)} comes to {numbers.flat[row]:g}. Every entry must be a finite number.")
        return numbers

    def describe_row(self, row: int, value: Any) -> str:
        """Return words that find a row, with what it holds in the columns that this value uses."""
        names = dict.fromkeys(name for text in _texts_in(value) for name in expressions.names_in(text))
        columns = {name: self._columns[name] for name in names if name in self._columns}
        cells = ", ".join(f"{name} = {column[row] if column.ndim else column:g}" for name, column in columns.items())
        line = f" ({self._file.place_of_row(row)})" if self._file else ""
        return f"in row {row + 1:,} of {self._key}{line}" + (f", where {cells}" if cells else "")


def read_parameters(owner: Table, folder: Path, notes: list[str]) -> Parameters | None:
    return Parameters(owner, folder, notes) if "parameters" in owner else None


def is_arithmetic(value: Any) -> bool:
    """Whether a value holds text that is not plain numbers."""
    for text in _texts_in(value):
        try:
            array(text)
        except BadValue:
            return True
    return False


def _texts_in(value: Any, depth: int = 2) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | tuple) and depth:
        for item in value:
            yield from _texts_in(item, depth - 1)


def _split_matlab_text(text: str) -> list[Any]:
    """Split "[0 1; -k/m -c/m]" into rows of expressions. A row that has commas is split only at those."""
    rows = []
    for line in re.split(r"[;\n]", text.strip().removeprefix("[").removesuffix("]")):
        # A separator is inside a call if the next bracket after it closes.
        cells = re.split(r",(?![^()]*\))", line)
        if len(cells) == 1:
            cells = re.split(r"\s+(?![^()]*\))", line.strip())
        if any(cells):
            rows.append(cells)
    return rows[0] if len(rows) == 1 else rows
