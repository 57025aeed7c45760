"""Running statistics of a run: means with their standard errors, and the size of a signal."""

import math

import numpy as np

from h2coord.common.arrays import Floats, Indices


class BatchMeans:
    """The mean of each of several series that are correlated in time, and its standard error by batch means.

    Batches may differ in length. Only the latest batch of a series is open, and the earlier ones are kept as one sum.
    """

    def __init__(self, series: int) -> None:
        self.sum = np.zeros(series)
        self.length = np.zeros(series)
        self._closed_batches = np.zeros(series)
        self._closed_squares = np.zeros(series)
        """Σ length × mean² over the closed batches."""
        self._open_batch = np.zeros(series, np.int32)
        """The number of each series' open batch."""
        self._open_sum = np.zeros(series)
        self._open_length = np.zeros(series)

    def add(self, series: slice, batch: int, sums: Floats, lengths: Floats) -> None:
        """Add to a batch of some series. The series of one slice must always be added together."""
        if self._open_batch[series][0] != batch:
            self._closed_squares[series] += self._open_square(series)
            self._closed_batches[series] += self._open_length[series] > 0
            self._open_batch[series] = batch
            self._open_sum[series] = 0
            self._open_length[series] = 0
        self._open_sum[series] += sums
        self._open_length[series] += lengths
        self.sum[series] += sums
        self.length[series] += lengths

    def _open_square(self, series: slice) -> Floats:
        """Return length × mean² for the open batch, or 0 where it is empty."""
        return self._open_sum[series] ** 2 / np.maximum(self._open_length[series], 1)

    def open_peak(self, series: slice) -> float:
        """Return the highest mean of these series in their latest batch."""
        return float(np.max(self._open_sum[series] / np.maximum(self._open_length[series], 1)))

    @property
    def batches(self) -> Floats:
        return self._closed_batches + (self._open_length > 0)

    def mean(self) -> Floats:
        """Return the mean of each series, or NaN where nothing was added."""
        return self.sum / np.where(self.length > 0, self.length, np.nan)

    def stderr(self) -> Floats:
        """Return the standard error of each mean, or NaN with fewer than two batches."""
        # Σ length × (batch's mean − mean)² = Σ length × batch's mean² − sum × mean. Rounding could make it negative.
        spread = np.maximum(self._closed_squares + self._open_square(slice(None)) - self.sum * self.mean(), 0)
        return np.sqrt(spread / np.where(self.batches > 1, (self.batches - 1) * self.length, np.nan))


class Extent:
    """The largest, the RMS and the latest size of a vector signal, and its peak between traced points."""

    def __init__(self, points: int) -> None:
        self.max = 0.0
        self.latest = 0.0
        self.root_sum_of_squares = 0.0
        self.peaks = np.zeros(points)

    def add(self, values: Floats, points: Indices) -> None:
        """Take the next ticks. Each has a row of `values`, and falls under one of the traced `points`."""
        sizes = np.hypot.reduce(np.abs(values), axis=1)  # Each row's Euclidean norm, with no square to overflow.
        self.max = float(sizes.max(initial=self.max))
        self.latest = float(sizes[-1])
        if self.max:
            # The user's weights may be of any size, so the values are scaled before they are squared.
            norm = self.max * float(np.linalg.norm(sizes / self.max))
            self.root_sum_of_squares = math.hypot(self.root_sum_of_squares, norm)
        with np.errstate(invalid="ignore"):  # NaN stands for unknown, and is meant to spread.
            np.maximum.at(self.peaks, points, sizes)

    def max_and_rms(self, ticks: int) -> tuple[float, float]:
        """Return the largest size, and the RMS over so many ticks."""
        if not ticks:
            return math.nan, math.nan
        return self.max, self.root_sum_of_squares / math.sqrt(ticks)
