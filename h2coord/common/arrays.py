"""Names for the kinds of array, and the little arithmetic that every layer needs."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Ticks = NDArray[np.int32]
Recipients = NDArray[np.uint32]  # The numbers of the agents that a broadcast goes to.
Integer = TypeVar("Integer", bound=np.integer[Any])

# From this many columns on, a loop over the rows is faster than one call of NumPy for the whole array.
LONG_ROW = 128


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)  # Rounding the negative down rounds the quotient up.


def next_multiple(tick: int, period: int) -> int:
    """Return the first multiple of the period that is not before this tick."""
    return tick + -tick % period  # The remainder of -tick is the distance up to that multiple.


def consecutive_slices(sizes: Sequence[int]) -> list[slice]:
    """Return slices of these sizes, each of which starts where the one before stops."""
    return [slice(start, stop) for start, stop in pairwise([0, *accumulate(sizes)])]


def span_around(time: float, edges: Sequence[float]) -> tuple[float, float]:
    """Return the last edge that is not after this time, and the first that is. A missing edge is infinite."""
    start = max((edge for edge in edges if edge <= time), default=-np.inf)
    stop = min((edge for edge in edges if edge > time), default=np.inf)
    return start, stop


def running_max(first: NDArray[Integer] | int, rows: NDArray[Integer]) -> NDArray[Integer]:
    """Return the row `first`, and below it the largest so far in each column."""
    table = np.empty((len(rows) + 1, rows.shape[1]), rows.dtype)
    table[0] = first
    table[1:] = rows
    if table.shape[1] < LONG_ROW:
        return np.maximum.accumulate(table, out=table)
    for row in range(1, len(table)):
        np.maximum(table[row - 1], table[row], out=table[row])
    return table


def count_by_row(mask: Mask) -> list[int]:
    """Count the entries that are set. NumPy counts a whole array many times faster than it sums along an axis."""
    if mask.shape[1] < LONG_ROW:
        return list(mask.sum(axis=1).tolist())
    return [int(np.count_nonzero(row)) for row in mask]


def places_where(mask: Mask) -> tuple[Indices, Indices, Indices]:
    """Return the flat indices of the entries that are set, and their rows and columns. `nonzero` is much slower."""
    places = np.flatnonzero(mask)
    rows = places // mask.shape[1]
    return places, rows, places - rows * mask.shape[1]


def infinite_unless(mask: Mask) -> Floats:
    """Return 0 where the mask is set, and infinity elsewhere. On a random mask, `np.where` is several times slower."""
    with np.errstate(divide="ignore"):
        return np.asarray(1 / mask.astype(np.float32) - 1)


def stacked(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Do as `np.stack`, for contiguous arrays of one shape and type. Joining their bytes is four times as fast."""
    first = arrays[0]
    return np.frombuffer(b"".join(arrays), first.dtype).reshape(len(arrays), *first.shape)  # type: ignore[arg-type]


def multiply_into(matrix: Floats, columns: Floats, out: Floats) -> None:
    """Do as `np.matmul`, which is several times slower where the matrix has one column, as for a plant of one state."""
    product = np.multiply if matrix.shape[-1] == 1 else np.matmul
    product(matrix, columns, out)


def set_columns(array: Floats, columns: Indices, values: Floats) -> None:
    """Do as `array[:, columns] = values`, a row at a time, which for many columns is several times faster."""
    for row, row_values in zip(array, values, strict=True):
        row[columns] = row_values
