"""Running statistics of a run: means with their standard errors, and the size of a signal."""

import math

import numpy as np

from h2coord.common.arrays import Floats, Indices


class BatchMeans:
    """The mean of each of several series that are correlated in time. Batches may differ in length."""

    def __init__(self, series: int) -> None:
        self.sum, self.length = np.zeros(series), np.zeros(series)
        self._squares, self._closed = np.zeros(series), np.zeros(series)
        self._open_sum, self._open_length = np.zeros(series), np.zeros(series)
        self._open_batch = np.zeros(series, np.int32)

    def add(self, which: slice, batch: int, sums: Floats, lengths: Floats) -> None:
        """`which` series always move together."""
        if self._open_batch[which][0] != batch:
            self._squares[which] += self._open_square(which)
            self._closed[which] += self._open_length[which] > 0
            self._open_sum[which] = self._open_length[which] = 0
            self._open_batch[which] = batch
        self._open_sum[which] += sums
        self._open_length[which] += lengths
        self.sum[which] += sums
        self.length[which] += lengths

    def _open_square(self, which: slice) -> Floats:
        return self._open_sum[which] ** 2 / np.maximum(self._open_length[which], 1)

    def open_peak(self, which: slice) -> float:
        """The highest mean of these series in their latest batch."""
        return float(np.max(self._open_sum[which] / np.maximum(self._open_length[which], 1)))

    @property
    def batches(self) -> Floats:
        return self._closed + (self._open_length > 0)

    def mean(self) -> Floats:
        """NaN where nothing was added."""
        return self.sum / np.where(self.length > 0, self.length, np.nan)

    def stderr(self) -> Floats:
        """NaN with fewer than two batches."""
        spread = np.maximum(self._squares + self._open_square(slice(None)) - self.sum * self.mean(), 0)
        return np.sqrt(spread / np.where(self.batches > 1, (self.batches - 1) * self.length, np.nan))


class Extent:
    """The largest, the RMS and the latest size of a vector signal, and its peak between traced points."""

    def __init__(self, points: int) -> None:
        self.max = self.latest = self._root_sum = 0.0
        self.peaks = np.zeros(points)

    def add(self, values: Floats, points: Indices) -> None:
        """A row for each tick, and the traced point that the tick falls under."""
        size = np.hypot.reduce(np.abs(values), axis=1)
        self.max, self.latest = float(size.max(initial=self.max)), float(size[-1])
        if self.max:  # Scaled, since the user's weights may be of any size.
            self._root_sum = math.hypot(self._root_sum, self.max * float(np.linalg.norm(size / self.max)))
        with np.errstate(invalid="ignore"):  # NaN stands for unknown, and is meant to spread.
            np.maximum.at(self.peaks, points, size)

    def figures(self, ticks: int) -> tuple[float, float]:
        """The largest size and the RMS."""
        return (self.max, self._root_sum / math.sqrt(ticks)) if ticks else (math.nan, math.nan)
