"""What a linear plant does over any number of ticks, for one such number or for an array of them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, Indices

Counts = NDArray[np.integer[Any]]
# Matrices are stacked or kept only up to this many values.
STACK = 2**20


def distinct(values: Counts) -> tuple[Counts, Indices]:
    """As `np.unique` with its inverse, for whole numbers. It needs no sort if they lie close together."""
    low, high = (int(values.min()), int(values.max())) if values.size else (0, 0)
    if high - low > 8 * values.size:
        return np.unique(values, return_inverse=True)
    shifted, occurs = np.subtract(values, low, dtype=np.intp), np.zeros(high - low + 1, bool)
    occurs[shifted] = True
    return np.flatnonzero(occurs) + low, (np.cumsum(occurs) - 1).take(shifted)


class _MatrixTable(ABC):
    """A matrix for each number of ticks, computed when it is first wanted."""

    def __init__(self, size: int) -> None:
        self._known: dict[int, Floats] = {}
        self._first, self._most_first = np.empty((0, size, size)), min(4096, STACK // size**2)

    @abstractmethod
    def _compute(self, ticks: int) -> Floats: ...

    @abstractmethod
    def _after(self, ticks: int, matrices: Floats) -> Floats:
        """From those for some numbers of ticks, the ones for so many more."""

    def at(self, ticks: int) -> Floats:
        if (found := self._known.get(ticks)) is None:
            if len(self._known) > 64 + min(4 * self._most_first, 1024):
                self._known.clear()
            found = self._known[ticks] = self._compute(ticks)
        return found

    def stack(self, ticks: Counts) -> Floats:
        """With the matrices in two further axes."""
        if (needed := int(ticks.max(initial=-1)) + 1) > self._most_first:
            counts, where = distinct(ticks)
            return np.array([self.at(count) for count in counts.tolist()])[where]
        while (known := len(self._first)) < needed:
            more = self._after(known, self._first[: self._most_first - known]) if known else self.at(0)[None]
            self._first = np.concatenate([self._first, more])
        return self._first.take(ticks, axis=0)


class Powers(_MatrixTable):
    """Aᵏ."""

    def __init__(self, A: Floats) -> None:
        super().__init__(len(A))
        self._A = A

    def _compute(self, ticks: int) -> Floats:
        return np.linalg.matrix_power(self._A, ticks)

    def _after(self, ticks: int, matrices: Floats) -> Floats:
        return matrices @ self.at(ticks)

    def apply(self, ticks: Counts, columns: Floats) -> Floats:
        """Take each column on by its own number of ticks. Both arrays may have the same leading axes."""
        if columns.size * columns.shape[-2] <= STACK and columns.shape[-2] <= 8:
            return np.asarray(np.einsum("...aij,...ja->...ia", self.stack(ticks), columns))
        moved = np.empty_like(columns)
        for count in distinct(ticks)[0].tolist():
            chosen = ticks == count
            moved.swapaxes(-1, -2)[chosen] = columns.swapaxes(-1, -2)[chosen] @ self.at(count).T
        return moved


class NoiseOver(_MatrixTable):
    """W(0, k): the covariance that k ticks of noise leave, given that of one."""

    def __init__(self, flow: Powers, covariance: Floats) -> None:
        super().__init__(len(covariance))
        self._flow, self._covariance = flow, covariance

    def _compute(self, ticks: int) -> Floats:
        if ticks <= 1:
            return ticks * self._covariance
        return self._after(ticks // 2, self.at(ticks - ticks // 2))

    def _after(self, ticks: int, matrices: Floats) -> Floats:
        flow = self._flow.at(ticks)
        return np.asarray(self.at(ticks) + flow @ matrices @ flow.T)
