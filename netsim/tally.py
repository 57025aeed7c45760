"""The count of what became of one direction's messages. Fates are noted as they are drawn, and counted in bulk."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, ceil_div
from h2coord.netsim.impairments import CAUSES

NOT_SENT = -1
DROP_BINS = 2000
MAX_UNCOUNTED = 2**14


class Tally:
    def __init__(self, ticks: int) -> None:
        self.sent = self.duplicated = self.delivered = 0
        self._dropped = np.zeros(len(CAUSES), np.int64)
        self.bin_width = ceil_div(ticks, DROP_BINS)
        self._drops = np.zeros(ceil_div(ticks, self.bin_width), np.int64)
        self._times: list[float] = []
        self._causes: list[NDArray[np.int8]] = []

    def add(self, times: Iterable[float], causes: NDArray[np.int8]) -> None:
        """A row for each round that was sent at these times: a fate's causes, with NOT_SENT for an idle link."""
        self._times += times
        self._causes.append(causes)
        if len(self._times) * causes.shape[1] > MAX_UNCOUNTED:
            self._count()

    def _count(self) -> None:
        if not self._causes:
            return
        causes = np.concatenate(self._causes)
        self.sent += int(np.count_nonzero(causes != NOT_SENT))
        if (dropped := causes > 0).any():
            self._dropped += np.bincount(causes[dropped] - 1, minlength=len(CAUSES))
            np.add.at(self._drops, np.array(self._times, np.intp) // self.bin_width, dropped.sum(axis=1))
        self._times, self._causes = [], []

    def drops(self) -> NDArray[np.int64]:
        """How many were dropped in each `bin_width` ticks."""
        self._count()
        return self._drops

    def counts(self, in_flight: int) -> dict[str, Any]:
        self._count()
        return {
            "sent": self.sent,
            "duplicated": self.duplicated,
            "delivered": self.delivered,
            "dropped": dict(zip(CAUSES, self._dropped.tolist(), strict=True)),
            "in_flight": in_flight,
        }


class ReportTally(Tally):
    """A report's arrival is known when it is sent, and is counted once that tick has come."""

    def __init__(self, ticks: int, deadline: int) -> None:
        super().__init__(ticks)
        self.late, self._deadline = 0, deadline
        self._stamps: list[int] = []
        self._noted: list[Floats] = []
        self._due, self._is_late = np.empty(0), np.empty(0, bool)

    def expect(self, stamps: Sequence[int], due: Floats, now: int) -> None:
        """A row of ticks for each round, with infinity for no report."""
        if len(self._noted) * due.size > max(MAX_UNCOUNTED, len(self._due)):
            self.in_flight(now)
        self._stamps += stamps
        self._noted.append(due)

    def in_flight(self, now: int) -> int:
        """Count what has arrived by now. Returns how many have not."""
        batches = [(self._due, self._is_late)]
        if self._noted:
            due = np.concatenate(self._noted)
            batches.append((due, due > np.array(self._stamps)[:, None] + self._deadline))
            self._noted, self._stamps = [], []
        coming = []
        for due, is_late in batches:
            arrived = due <= now
            self.delivered += int(np.count_nonzero(arrived))
            self.late += int(np.count_nonzero(is_late & arrived))
            places = np.flatnonzero(~arrived & (due < np.inf))
            coming.append((due.take(places), is_late.take(places)))
        self._due, self._is_late = map(np.concatenate, zip(*coming, strict=True))
        return len(self._due)
