"""What a group keeps of its own reports, until the broadcasts that answer them have come."""

from collections.abc import Callable

import numpy as np

from h2coord.common.arrays import Floats, Indices, Ticks

# A small ring is given room for about so many values, so that it seldom has to ask what it may drop.
SPARE_VALUES = 2048


class SentReports:
    """A ring of rounds. Each has a column for each agent: its report, and below that its weight."""

    def __init__(self, period: int, stamp: int, rows: int, weights: Floats, oldest_needed: Callable[[], int]) -> None:
        """`stamp` is that of the first round, and `rows` the length of a report."""
        self._period, self._rows, self._weights, self._oldest_needed = period, rows, weights, oldest_needed
        self._first = self._stop = stamp // period
        self._make_ring(1)

    def _make_ring(self, length: int) -> None:
        ring = np.empty((length, self._rows + 1, len(self._weights)))
        ring[:, -1] = self._weights
        self._rounds, self._reports, self.length = list(ring), ring[:, :-1], length

    def _places(self, first: int, stop: int) -> slice | Indices:
        start = first % self.length
        if start + stop - first <= self.length:
            return slice(start, start + stop - first)
        return np.arange(first, stop) % self.length

    def add(self, block: Floats) -> None:
        """The next rounds' reports, indexed by round, row and agent."""
        stop = self._stop + len(block)
        if stop - self._first > self.length:
            self._first = min(max(self._first, self._oldest_needed() // self._period), self._stop)
            if (needed := stop - self._first + SPARE_VALUES // block[0].size) > self.length:
                kept = self._reports[self._places(self._first, self._stop)]
                self._make_ring(needed + needed // 2)
                self._reports[self._places(self._first, self._stop)] = kept
        self._reports[self._places(self._stop, stop)], self._stop = block, stop

    def replace(self, stamp: int, agents: slice | Indices, columns: Floats) -> None:
        if self._first <= stamp // self._period < self._stop:
            self.at(stamp)[:-1, agents] = columns

    def at(self, stamp: int) -> Floats:
        """One round, with the weights."""
        return self._rounds[stamp // self._period % self.length]

    def columns(self, stamps: Ticks, agents: Indices) -> Floats:
        """The report of each of these agents, each with its own stamp."""
        return self._reports[stamps // self._period % self.length, :, agents].T
