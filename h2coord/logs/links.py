"""Each message's fate, found by matching the sender's log with the receiver's. Only measured stamps count.

A message that did not arrive is lost only if its receiver was running, and went on long enough for it to arrive.
"""

import math

import numpy as np

from h2coord.common.arrays import Floats, Indices, ceil_div
from h2coord.logs.history import ProgramHistory
from h2coord.logs.sums import Spread
from h2coord.logs.timeline import Timeline
from h2coord.metrics.counts import LinkCounts
from h2coord.results.summary import MeasuredLink

# A trace keeps about so many messages. Of more, it takes blocks at random, so that bursts of loss stay whole.
TRACE_SAMPLES = 100_000
BLOCK = 50
# A trace cannot hold a negative latency, and its reader suspects a zero of marking a loss.
SHORTEST_S = 1e-6
# A latency beyond this is the fault of a clock. It is cut in the trace, and is not waited for.
LONGEST_S = 3600


class LoggedLink:
    """One direction, for all devices."""

    def __init__(self, timeline: Timeline, points: Indices, most_messages: int) -> None:
        self._timeline = timeline
        self._points = points
        self._share_kept = TRACE_SAMPLES / max(most_messages, 1)
        self._rng = np.random.default_rng(0)
        self._kept: list[Floats] = [np.empty(0)]
        self._latencies = Spread()
        self._negative = 0
        self._duplicated = 0
        self._lost = 0
        self._in_flight = 0
        self._no_receiver = 0
        self._knows_losses = False
        self.drops = np.zeros(len(points), np.int64)
        """The losses from each traced point until the next."""

    def add(self, stamps: Indices, sent_on: Indices, arrivals: Floats, receiver: ProgramHistory) -> None:
        """Take one device's messages in order. `arrivals` has a row for each that arrived: its stamp and latency."""
        self._knows_losses = True
        is_measured = self._timeline.measures(stamps)
        stamps = stamps[is_measured]
        sent_on = sent_on[is_measured]
        arrivals = arrivals[np.isin(arrivals[:, 0], stamps)]
        arrived_stamps, first_copies = np.unique(arrivals[:, 0], return_index=True)
        self._duplicated += len(arrivals) - len(arrived_stamps)
        latencies = np.full(len(stamps), np.nan)
        latencies[stamps.searchsorted(arrived_stamps)] = arrivals[first_copies, 1]
        has_arrived = ~np.isnan(latencies)

        # A program reads on each tick what has come since the tick before. So it must have been running by then.
        listens_until = receiver.span_end(sent_on - 1)
        slowest_s = min(arrivals[:, 1].max(initial=0), LONGEST_S)
        wait = math.ceil(slowest_s / self._timeline.tick_s) + 1
        has_receiver = listens_until > sent_on
        is_lost = ~has_arrived & (listens_until > sent_on + wait)
        self._lost += int(is_lost.sum())
        self._in_flight += int((~has_arrived & has_receiver & ~is_lost).sum())
        self._no_receiver += int((~has_arrived & ~has_receiver).sum())

        places, _ = self._timeline.places(stamps[is_lost])
        np.add.at(self.drops, self._points.searchsorted(places, "right") - 1, 1)
        self._add_samples(latencies[has_arrived | is_lost])

    def add_arrivals(self, arrivals: Floats) -> None:
        """Take one device's arrivals where the sender's log is missing, so that no loss can be seen."""
        arrivals = arrivals[self._timeline.measures(arrivals[:, 0])]
        _, first_copies = np.unique(arrivals[:, 0], return_index=True)
        self._add_samples(arrivals[first_copies, 1])

    def _add_samples(self, samples: Floats) -> None:
        self._latencies.add(samples[~np.isnan(samples)])
        self._negative += int((samples < 0).sum())
        is_block_kept = self._rng.random(ceil_div(len(samples), BLOCK)) < self._share_kept
        self._kept.append(samples[is_block_kept.repeat(BLOCK)[: len(samples)]])

    def counts(self) -> LinkCounts | None:
        if not self._knows_losses:
            return None
        arrived = self._latencies.count
        return LinkCounts.of(
            {
                "sent": arrived + self._lost + self._in_flight,
                "duplicated": self._duplicated,
                "delivered": arrived + self._duplicated,
                "dropped": {"loss": self._lost},
                "in_flight": self._in_flight,
            }
        )

    def figures(self) -> MeasuredLink:
        settled = self._latencies.count + self._lost
        kept = np.concatenate(self._kept)
        kept_latencies = kept[~np.isnan(kept)]
        lowest, mean, highest = self._latencies.figures()
        return MeasuredLink(
            loss=self._lost / settled if settled and self._knows_losses else None,
            latency_min=lowest,
            latency_mean=mean,
            latency_max=highest,
            latency_median=float(np.median(kept_latencies)) if len(kept_latencies) else None,
            negative=self._negative,
            no_receiver=self._no_receiver if self._knows_losses else None,
            is_sampled=len(kept) < settled,
        )

    def trace(self) -> Floats | None:
        """Return seconds, with NaN for each loss. None if a replay could not be true, or would be refused."""
        kept = np.concatenate(self._kept)
        if not self._knows_losses or np.isnan(kept).all():
            return None
        return kept.clip(SHORTEST_S, LONGEST_S)
