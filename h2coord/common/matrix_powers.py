"""What a linear plant does over any number of ticks, for one such number or for an array of them.

`Powers` gives the flow Aᵏ, and `NoiseOver` the covariance W(0, k) = Σ Aʲ W Aʲ' over j < k, where W is that of one tick.
Both compute a matrix when it is first wanted, and keep a bounded number of them. The matrix for a single k is shared
between callers, so it must not be changed in place.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, Indices

Counts = NDArray[np.integer[Any]]
# Matrices are stacked or kept only up to this many values.
MAX_STACK_VALUES = 2**20
# A table's stack has the matrices for at most this many ticks, however small they are.
MAX_STACKED_TICKS = 4096
# Marking the values in an array beats a sort while their range is at most this many times their number.
MAX_SPARSENESS = 8
# `covering` takes a whole range if there are this many values for each number in it.
MIN_REPEATS = 512
# Up to this many states, a stack with a matrix for each column beats a product for each distinct number of ticks.
FEW_STATES = 8


def distinct(values: Counts) -> tuple[Counts, Indices]:
    """Do as `np.unique` with its inverse, for whole numbers. No sort is needed if they lie close together."""
    low = int(values.min()) if values.size else 0
    high = int(values.max()) if values.size else 0
    if high - low > MAX_SPARSENESS * values.size:
        return np.unique(values, return_inverse=True)

    shifted = np.subtract(values, low, dtype=np.intp)
    occurs = np.zeros(high - low + 1, bool)
    occurs[shifted] = True
    # A value's place among the distinct values is the count of those up to it, less one.
    return np.flatnonzero(occurs) + low, (np.cumsum(occurs) - 1).take(shifted)


def covering(values: Counts) -> tuple[Counts, Counts]:
    """As `distinct`, but the first array may also have numbers that do not occur. For many values that is quicker."""
    low = int(values.min()) if values.size else 0
    high = int(values.max()) if values.size else 0
    if (high - low + 1) * MIN_REPEATS > values.size:
        return distinct(values)
    return np.arange(low, high + 1), values - low


class _MatrixTable(ABC):
    """A matrix for each number of ticks, computed when it is first wanted.

    Single matrices are cached by their number of ticks. Arrays of ticks are looked up in a stack of the matrices for
    0, 1, 2, … ticks, which grows by doubling.
    """

    def __init__(self, size: int) -> None:
        self._stacked = np.empty((0, size, size))
        self._max_stacked = min(MAX_STACKED_TICKS, MAX_STACK_VALUES // size**2)
        self._cached: dict[int, Floats] = {}
        # Large matrices get a smaller cache, but always one with room for a recursion by halves.
        self._max_cached = 64 + min(4 * self._max_stacked, 1024)

    @abstractmethod
    def _compute(self, ticks: int) -> Floats: ...

    @abstractmethod
    def _after(self, ticks: int, matrices: Floats) -> Floats:
        """Given the matrices for some numbers of ticks, return those for `ticks` more."""

    def at(self, ticks: int) -> Floats:
        matrix = self._cached.get(ticks)
        if matrix is None:
            if len(self._cached) > self._max_cached:
                self._cached.clear()
            matrix = self._compute(ticks)
            self._cached[ticks] = matrix
        return matrix

    def stack(self, ticks: Counts) -> Floats:
        """Return the matrix for each entry of `ticks`, in two further axes."""
        needed = int(ticks.max(initial=-1)) + 1  # The stack's length, which is 0 for no entries.
        if needed > self._max_stacked:
            counts, index = distinct(ticks)
            return np.array([self.at(count) for count in counts.tolist()])[index]

        # The stack holds the matrices for 0 to length - 1 ticks. The first pass puts in that for 0, and each later
        # pass appends those for `length` ticks more, as far as there is room.
        while len(self._stacked) < needed:
            length = len(self._stacked)
            more = self._after(length, self._stacked[: self._max_stacked - length]) if length else self.at(0)[None]
            self._stacked = np.concatenate([self._stacked, more])
        return self._stacked.take(ticks, axis=0)


class Powers(_MatrixTable):
    """Aᵏ: the flow over k ticks."""

    def __init__(self, A: Floats) -> None:
        super().__init__(len(A))
        self._A = A

    def _compute(self, ticks: int) -> Floats:
        return np.linalg.matrix_power(self._A, ticks)

    def _after(self, ticks: int, matrices: Floats) -> Floats:
        return matrices @ self.at(ticks)

    def apply(self, ticks: Counts, columns: Floats) -> Floats:
        """Take each column on by its own number of ticks. Both arrays may have the same leading axes."""
        states = columns.shape[-2]
        if columns.size * states <= MAX_STACK_VALUES and states <= FEW_STATES:
            # Column a is multiplied by its own matrix, whose row and column are i and j.
            return np.asarray(np.einsum("...aij,...ja->...ia", self.stack(ticks), columns))

        moved = np.empty_like(columns)
        counts, _ = distinct(ticks)
        for count in counts.tolist():
            chosen = ticks == count
            # With the axes swapped, each column is a row that the mask can choose. The view writes into `moved`.
            moved.swapaxes(-1, -2)[chosen] = columns.swapaxes(-1, -2)[chosen] @ self.at(count).T
        return moved


class NoiseOver(_MatrixTable):
    """W(0, k): the covariance that k ticks of noise leave, given that of one."""

    def __init__(self, flow: Powers, covariance: Floats) -> None:
        super().__init__(len(covariance))
        self._flow = flow
        self._covariance = covariance

    def _compute(self, ticks: int) -> Floats:
        if ticks <= 1:
            return ticks * self._covariance
        half = ticks // 2
        return self._after(half, self.at(ticks - half))

    def _after(self, ticks: int, matrices: Floats) -> Floats:
        flow = self._flow.at(ticks)
        # W(0, t + k) = W(0, t) + Aᵗ W(0, k) Aᵗ': the last t ticks' noise, and the earlier noise carried through them.
        return np.asarray(self.at(ticks) + flow @ matrices @ flow.T)
