"""The key `agents.correlation`: one number for any two agents, or a matrix, which may come from a file."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from h2coord.scenario import limits
from h2coord.scenario.files import FILE_KEYS
from h2coord.scenario.matrices import array
from h2coord.scenario.members import MemberReader
from h2coord.scenario.table import BadValue, Table
from h2coord.theory.correlation import Correlation
from h2coord.theory.plant import Matrix

if TYPE_CHECKING:
    from h2coord.scenario.files.table_file import TableFile

_KEY = "correlation"
# What a matrix that was computed may be off by.
_ROUNDING = 1e-9


def read_correlation(members: MemberReader, count: int) -> Correlation | None:
    """Returns None if the agents are independent."""
    table = members.table
    if _KEY not in table:
        return None
    if isinstance(table.raw(_KEY), Mapping):
        given = _read_file(table.table(_KEY, FILE_KEYS), members, count)
    else:
        given = table.require(_KEY, array)

    try:
        correlation = _from_number(given.item(), count) if given.size == 1 else _from_matrix(given, count)
    except BadValue as problem:
        raise table.error(_KEY, str(problem)) from None
    table.resolved[_KEY] = given.item() if given.size == 1 else given
    return correlation


def _read_file(options: Table, members: MemberReader, count: int) -> Matrix:
    from h2coord.scenario.files.numbers import read_file, read_numbers

    labelled = None if "column" in options else read_file(options, members.folder, _read_labelled, count)
    if labelled is not None:
        members.notes.append(f"Read {options.path} from {options.raw('file')}, with its rows in the agents' order.")
        return labelled
    from_file = read_numbers(options, members.folder)
    members.notes.append(f"Read {options.path} from {from_file.origin}.{from_file.remarks}")
    return from_file.values


def _read_labelled(file: "TableFile", count: int) -> Matrix | None:
    """Returns the matrix of a table whose first column labels the rows. Labels that are numbers look like data."""
    from h2coord.scenario.files.numbers import VARIABLE_SUFFIXES
    from h2coord.scenario.files.text_table import read_table

    if file.path.suffix.lower() in VARIABLE_SUFFIXES:
        return None
    table = read_table(file, ())
    rows = slice(0 if table.cells[0, 0] else 1, None)  # A heading has an empty corner.
    if table.cells[rows].shape != (count, count + 1):
        return None
    return np.column_stack([table.column(place, rows) for place in range(1, count + 1)])


def _from_number(rho: float, count: int) -> Correlation | None:
    lowest = -1 / max(count - 1, 1)
    if not lowest - _ROUNDING <= rho <= 1:
        raise BadValue(f"for {count:,} agents, give a number from {lowest:.6g} to 1.")
    if rho == 0 or count == 1:
        return None
    if rho > 0:
        return Correlation(rho)
    _check_count(count)
    return Correlation(Correlation(rho).matrix(count))


def _from_matrix(matrix: Matrix, count: int) -> Correlation | None:
    _check_count(count)
    if matrix.shape != (count, count):
        shape = " × ".join(map(str, matrix.shape))
        raise BadValue(f"its size is {shape}. Give one number, or {count} × {count} with a row for each agent.")
    if np.abs(matrix.diagonal() - 1).max() > _ROUNDING:
        raise BadValue("its diagonal must be 1. Divide a covariance by the deviations, and give those as agents.noise.")
    row, column = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
    if abs(matrix[row, column] - matrix[column, row]) > _ROUNDING:
        raise BadValue(f"agents {row} and {column} have two different entries. Make the matrix symmetric.")

    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest < -_ROUNDING:
        share = np.floor(1e4 / (1 - lowest)) / 1e4
        raise BadValue(
            f"no disturbances have these correlations, as the matrix has the eigenvalue {lowest:.3g}. "
            f"Give more digits, or multiply the entries off the diagonal by {share:g}."
        )
    return None if np.array_equal(matrix, np.eye(count)) else Correlation((matrix + matrix.T) / 2)


def _check_count(count: int) -> None:
    if count > limits.CORRELATED_AGENTS:
        limit = f"{limits.CORRELATED_AGENTS:,}"
        raise BadValue(f"a matrix or a negative number serves up to {limit} agents. Give one positive number.")
