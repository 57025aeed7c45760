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
Recipients = NDArray[np.uint32]
Whole = TypeVar("Whole", bound=np.integer[Any])


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def next_multiple(tick: int, period: int) -> int:
    """The first multiple of the period that is not before this tick."""
    return tick + -tick % period


def consecutive_slices(sizes: Sequence[int]) -> list[slice]:
    """Slices of these sizes, each of which starts where the one before stops."""
    return [slice(start, stop) for start, stop in pairwise([0, *accumulate(sizes)])]


def span_around(time: float, edges: Sequence[float]) -> tuple[float, float]:
    """The last edge that is not after this time, and the first that is."""
    return (
        max((edge for edge in edges if edge <= time), default=-np.inf),
        min((edge for edge in edges if edge > time), default=np.inf),
    )


def running_max(first: NDArray[Whole] | int, rows: NDArray[Whole]) -> NDArray[Whole]:
    """The row `first`, and below it the largest so far in each column."""
    table = np.empty((len(rows) + 1, rows.shape[1]), rows.dtype)
    table[0], table[1:] = first, rows
    if table.shape[1] < 128:
        return np.maximum.accumulate(table, out=table)
    for row in range(1, len(table)):  # `accumulate` is slow across long rows.
        np.maximum(table[row - 1], table[row], out=table[row])
    return table
