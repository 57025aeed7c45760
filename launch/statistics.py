"""Running statistics of a run: means with their standard errors, and the age of information."""

from dataclasses import dataclass

import numpy as np

from h2coord.wire.codec import Floats
from h2coord.wire.messages import Measurement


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


@dataclass
class Ages:
    """In ticks: the age of what agents hold, over time, and its age when they first use it."""

    agent_ticks: float = 0
    held_sum: float = 0
    held_max: int = 0
    uses: int = 0
    use_sum: int = 0
    use_min: int = 0
    use_max: int = 0

    def add(self, measured: Measurement, agent_ticks: float) -> None:
        self.agent_ticks += agent_ticks
        self.held_sum += measured.age_sum
        self.held_max = max(self.held_max, measured.age_max)
        if measured.uses:
            self.use_min = min(self.use_min, measured.use_age_min) if self.uses else measured.use_age_min
            self.use_max = max(self.use_max, measured.use_age_max)
            self.uses += measured.uses
            self.use_sum += measured.use_age_sum
