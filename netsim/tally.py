"""The count of what became of one direction's messages.

Counting a few fates costs almost as much as counting many, so fates are noted as they come, and counted in bulk.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, Indices, ceil_div, count_by_row, infinite_unless
from h2coord.common.rounds import ArrivalTimes
from h2coord.netsim.impairments import ARRIVES, DROP_CAUSES

# Stands in `Fate.cause` for a link that carries no message.
NOT_SENT = -1
# The drops over time are kept in at most this many bins, however long the run is.
DROP_BINS = 2000
# Once more messages than this are noted, they are counted, which bounds the memory.
MAX_UNCOUNTED = 2**14


class Tally:
    """Counts the messages that are sent and dropped, from their fates. The shim itself adds to the other counts."""

    def __init__(self, ticks: int) -> None:
        self.sent = 0
        self.duplicated = 0
        self.delivered = 0
        self.totals: dict[str, float] = defaultdict(float)
        """The sums of the fates' `counts`, by name."""
        self.bin_width = ceil_div(ticks, DROP_BINS)
        self._drops_by_cause = np.zeros(len(DROP_CAUSES), np.int64)
        self._drops_by_bin = np.zeros(ceil_div(ticks, self.bin_width), np.int64)
        self._noted_times: list[Floats] = []
        self._noted_messages = 0
        self._noted_causes: list[NDArray[np.int8]] = []

    def add(self, times: Floats, causes: NDArray[np.int8]) -> None:
        """Note the rounds that were sent at these times.

        `causes` has a row for each round and a column for each link. An entry is NOT_SENT, ARRIVES, or 1 + the place
        of a cause in DROP_CAUSES.
        """
        self._noted_times.append(times)
        self._noted_messages += causes.size
        self._noted_causes.append(causes)
        if self._noted_messages > MAX_UNCOUNTED:
            self._count_noted()

    def add_counts(self, counts: Mapping[str, NDArray[Any]], causes: NDArray[np.int8]) -> None:
        """Add up a fate's `counts`, over the messages that were sent."""
        for name, numbers in counts.items():
            self.totals[name] += float(numbers.sum(where=causes != NOT_SENT, dtype=float))

    def _count_noted(self) -> None:
        if not self._noted_causes:
            return
        causes = np.concatenate(self._noted_causes)
        self.sent += int(np.count_nonzero(causes != NOT_SENT))

        # NOT_SENT is below ARRIVES, and a drop is above it, at 1 + its place in DROP_CAUSES.
        drops = count_by_row(causes > ARRIVES)
        bins = np.concatenate(self._noted_times).astype(np.intp) // self.bin_width
        np.add.at(self._drops_by_bin, bins, drops)  # Unlike `+=`, this adds for each of several rounds in one bin.
        unexplained = sum(drops)
        cause = int(causes.max())
        while unexplained:  # Most runs have one cause, so this ends at once.
            count = int(np.count_nonzero(causes == cause))
            self._drops_by_cause[cause - 1] += count
            unexplained -= count
            cause -= 1

        self._noted_messages = 0
        self._noted_times = []
        self._noted_causes = []

    def drops(self) -> NDArray[np.int64]:
        """Return how many messages were dropped in each `bin_width` ticks."""
        self._count_noted()
        return self._drops_by_bin

    def counts(self, in_flight: int) -> dict[str, Any]:
        self._count_noted()
        return {
            "sent": self.sent,
            "duplicated": self.duplicated,
            "delivered": self.delivered,
            "dropped": dict(zip(DROP_CAUSES, self._drops_by_cause.tolist(), strict=True)),
            "in_flight": in_flight,
        }


class ReportTally(Tally):
    """Counts the deliveries too. A report's due tick is known when it is sent, and it counts once that has come."""

    def __init__(self, ticks: int, deadline: int) -> None:
        super().__init__(ticks)
        self.late = 0
        """How many of the delivered reports missed their round's deadline."""
        self._deadline = deadline
        self._noted_stamps: list[Indices] = []
        self._noted_due: list[Floats] = []
        # An entry for each report that was in flight at the last count.
        self._in_flight_due: Floats = np.empty(0)
        self._in_flight_is_late = np.empty(0, bool)

    def expect(self, stamps: Indices, arrivals: ArrivalTimes, now: int) -> None:
        """Note when these rounds' reports are due."""
        arrives, _, due = arrivals
        # Usually, on links that only lose reports, all that arrive have done so by now and were in time.
        if due.shape[1] == 1 and due.max() <= now and (due[:, 0] - stamps).max() <= self._deadline:
            self.delivered += int(np.count_nonzero(arrives))
            return

        due = due + infinite_unless(arrives)
        # A count goes through all that is in flight, so it waits until at least as much is noted. The product
        # estimates how much that is, by taking each noted array to be of this one's size.
        if len(self._noted_due) * due.size > max(MAX_UNCOUNTED, len(self._in_flight_due)):
            self.count_arrivals(now)
        self._noted_stamps.append(stamps)
        self._noted_due.append(due)

    def count_arrivals(self, now: int) -> int:
        """Count the reports that have arrived by now. Returns how many are still in flight."""
        batches = [(self._in_flight_due, self._in_flight_is_late)]
        if self._noted_due:
            due = np.concatenate(self._noted_due)
            deadlines = np.concatenate(self._noted_stamps)[:, None] + self._deadline
            batches.append((due, due > deadlines))
            self._noted_due = []
            self._noted_stamps = []

        remaining_due = []
        remaining_is_late = []
        for due, is_late in batches:
            has_arrived = due <= now
            self.delivered += int(np.count_nonzero(has_arrived))
            self.late += int(np.count_nonzero(is_late & has_arrived))
            in_flight = np.flatnonzero(~has_arrived & (due < np.inf))
            remaining_due.append(due.take(in_flight))
            remaining_is_late.append(is_late.take(in_flight))

        self._in_flight_due = np.concatenate(remaining_due)
        self._in_flight_is_late = np.concatenate(remaining_is_late)
        return len(self._in_flight_due)
