"""When each round closes, and which reports are in it. There is no socket, no clock and no law's arithmetic here.

A round closes when every report is in, or at its deadline. That depends only on when the reports arrive, and never on
their values. So `plan` can settle many rounds before their values exist. The law's aggregator is handed the
values later, and gives each round its broadcast. Times are in ticks.
"""

from typing import Any

import numpy as np

from h2coord.common.arrays import Mask, count_by_row, infinite_unless, running_max
from h2coord.common.rounds import ArrivalTimes, Round, RoundBatch
from h2coord.laws.aggregating import AggregatorHalf


class RoundKeeper:
    def __init__(self, aggregator: AggregatorHalf) -> None:
        design = aggregator.design
        self.aggregator = aggregator
        self._count = design.count
        self._deadline = design.deadline
        self._last_closing = 0.0
        self._newest_on_time = np.full(design.count, -1, np.int32)
        self.longest_wait = 0
        """For any report that met its deadline. A deadline of this length would have missed no further report."""

    def plan(self, stamps: range, arrivals: ArrivalTimes, present: Mask | None) -> RoundBatch:
        """Settle the next rounds. `present` marks, by round and agent, the agents that take part, unless all do."""
        arrives, times, due = arrivals
        # A run's ticks fit in 32 bits, which is quicker. Those of devices count from 1970, and may not.
        stamp_type: type[np.signedinteger[Any]] = np.int32 if stamps.stop + self._deadline < 2**31 else np.int64
        stamp_column = np.arange(stamps.start, stamps.stop, stamps.step, dtype=stamp_type)[:, None]
        is_in_time = due <= stamp_column + self._deadline
        is_heard = arrives if is_in_time.all() else arrives & is_in_time
        # Where one column has the times, a round's last report is any that is heard.
        is_counted = is_heard.any(axis=1, keepdims=True) if times.shape[1] == 1 else is_heard
        # A report that is heard has waited no longer than the deadline, so at that length there is no more to find.
        if self.longest_wait < self._deadline:
            self.longest_wait = max(self.longest_wait, int(((due - stamp_column) * is_counted).max()))

        last_arrivals = (times * is_counted).max(axis=1).tolist()
        heard_counts = count_by_row(is_heard)
        awaited_counts = [self._count] * len(stamps) if present is None else present.sum(axis=1).tolist()
        rounds = list(map(self._round, stamps, last_arrivals, heard_counts, awaited_counts))

        late_due = None  # Finite only for a report that arrives after its deadline.
        if np.count_nonzero(arrives) > sum(heard_counts):
            late_due = due + infinite_unless(arrives & ~is_heard)
        on_time_stamps = is_heard * (stamp_column + 1) - 1  # -1 is no report on time.
        newest_on_time = running_max(self._newest_on_time, on_time_stamps)[1:]
        self._newest_on_time = newest_on_time[-1]
        return RoundBatch(
            stamps=stamps,
            rounds=rounds,
            present=present,
            has_gaps=[heard < self._count for heard in heard_counts],
            on_time_stamps=on_time_stamps,
            newest_on_time=newest_on_time,
            is_missing=~is_heard,
            late=late_due,
        )

    def _round(self, stamp: int, last_arrival: float, heard: int, awaited: int) -> Round:
        # The fields are the closing time, the stamp, the kind, and whether a broadcast is sent, as it is by default.
        if heard == awaited > 0:
            round_ = Round(last_arrival, stamp, "complete")
        elif heard:
            round_ = Round(stamp + self._deadline, stamp, "incomplete")
        else:
            round_ = Round(stamp + self._deadline, stamp, "empty", self.aggregator.broadcasts_empty_rounds)
        if self.aggregator.has_memory:
            # This aggregator's broadcast may depend on the earlier rounds, so it must wait until those have closed.
            self._last_closing = max(self._last_closing, round_.time)
            round_.time = self._last_closing
        return round_
