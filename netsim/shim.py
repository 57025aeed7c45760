"""The shim, which stands between the agents and the aggregator and decides when each message may be used.

The shim touches no socket and reads no clock. The hub's `Exchange` gives it the time, so one shim serves every
transport and both clocks. Times are in ticks. Many rounds are handled at once, in arrays that have a row for each
round and a column for each agent.

A round passes through it in four steps:

1. `uplink_fate` draws the fate of each agent's report: when it arrives, or why it does not.
2. `route_reports` turns those fates into `Arrivals`, from which the hub decides when the round closes.
3. `route_broadcasts` draws the fates of the round's broadcast. The agents for whom it falls due on the same tick, with
   the same values, share one `Parcel`, which the shim then holds.
4. `release` hands over the parcels whose tick has come.

**Routing needs no values.** A fate depends only on the seed, the round, the agent and the link's rules and past. So
the hub can take the first three steps far ahead of the agents, and in bulk. A parcel refers to its `Round`, whose
values need be there only when the parcel is released.

**Counting waits for the agents.** A run may stop before the rounds that were routed ahead take place. So a round's
messages are counted only once its reports are sent, which is when the hub moves `next_stamp` past its stamp. Until
then their fates wait in `_uncounted`. In each direction, sent + duplicated = delivered + dropped + in flight.

The rules on time are these:

- An arrival time keeps its fraction of a tick, so the two latencies of a round are added before anything is rounded.
  A message is due on the first tick that is not before its arrival.
- No broadcast is due before its stamp + the delay. Latency is spent inside the delay, and only the excess makes a
  broadcast late.
- A mask says which messages arrive, and the time of any other message means nothing. A message that outlives the run
  arrives on the tick after the last, and so stays in flight.
- Where each round's messages all take the same time, as on links that only lose some, one column holds the times.
"""

import math
from bisect import bisect_right
from dataclasses import replace
from heapq import heappop, heappush
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask
from h2coord.common.rounds import TICK_TOLERANCE, ArrivalTimes, Round
from h2coord.netsim.deliveries import Delivery, as_column_if_alike, group_by_due_tick, split_by_alteration
from h2coord.netsim.impairments import ARRIVES, Fate
from h2coord.netsim.links import Links, Rule
from h2coord.netsim.message_log import MessageLog
from h2coord.netsim.streams import RandomStreams
from h2coord.netsim.tally import NOT_SENT, ReportTally, Tally
from h2coord.wire.messages import Schedule
from h2coord.wire.parcels import Alteration, Parcel

# Each direction has random numbers of its own.
UPLINK_STREAM = 1
DOWNLINK_STREAM = 2

_DUE = attrgetter("due")
_STAMP = attrgetter("stamp")


class Arrivals(NamedTuple):
    """How some rounds' reports reach the aggregator."""

    when: ArrivalTimes
    # Each pair marks the reports whose values change on the way, and gives the function that changes them.
    altered: list[tuple[Mask, Alteration]]

    def is_altered(self, rounds: slice = slice(None)) -> Mask | None:
        """Mark, by round and agent, the reports whose values a link changes. None is no report."""
        return np.any([hit[rounds] for hit, _ in self.altered], axis=0) if self.altered else None

    def values(self, sent: Floats, rounds: slice = slice(None)) -> Floats:
        """Return the values that arrive, given those sent in these rounds. Both are indexed by round, row and agent."""
        for hit, alter in self.altered:
            sent = np.where(hit[rounds, None], alter(sent), sent)
        return sent


class _Routed(NamedTuple):
    """Some rounds' messages in one direction, until they are counted."""

    tally: Tally
    stamps: Indices
    times: Floats
    """When each round's messages are sent."""
    fate: Fate
    """With the cause NOT_SENT for a link that carries no message."""
    arrivals: list[ArrivalTimes]
    """For reports, those of the originals and then of any copies. Empty for broadcasts."""

    def of_rounds(self, rows: Indices) -> "_Routed":
        arrivals = [ArrivalTimes(arrives[rows], times[rows], due[rows]) for arrives, times, due in self.arrivals]
        return _Routed(self.tally, self.stamps[rows], self.times[rows], self.fate.of_rounds(rows), arrivals)


class Shim:
    """The links of `count` agents, in both directions, and the messages that are on them."""

    def __init__(
        self, schedule: Schedule, deadline: int, count: int, seed: int, uplink: list[Rule], downlink: list[Rule]
    ) -> None:
        self._schedule = schedule
        self._count = count
        self.uplink = Links(uplink, count, schedule.period, RandomStreams(seed, UPLINK_STREAM, count))
        self.downlink = Links(downlink, count, schedule.period, RandomStreams(seed, DOWNLINK_STREAM, count))
        self.links = {"uplink": self.uplink, "downlink": self.downlink}

        # The hub moves these two on.
        self.tick = -1
        """The present tick, or -1 before the first."""
        self.next_stamp = 0
        """The stamp of the first round whose reports are not yet sent."""

        self._going_down: list[Parcel] = []
        """The parcels that are held, in the order in which they fall due."""
        self._pending_batches: list[tuple[int, int]] = []
        """A heap. For broadcasts that were routed together: their oldest stamp, and their last due tick in the run."""

        self.reports = ReportTally(schedule.ticks, deadline)
        self.broadcasts = Tally(schedule.ticks)
        self.message_log: MessageLog | None = None
        self._uncounted: list[_Routed] = []
        self._uncounted_perfect: list[int] = []
        """The stamps of the uncounted broadcasts that had no fate to draw."""
        self._why_unpredictable: str | None = None

    # Reports

    def uplink_fate(self, stamps: range, in_use: Mask | None) -> Fate:
        """Draw the fates of these rounds' reports. Ask for each round once, and in order.

        The draw covers all agents, so that it cannot depend on which agent reports first.
        """
        first = stamps.start // stamps.step
        round_numbers = list(range(first, first + len(stamps)))
        # `in_use` marks the links that carry a message, unless all do.
        return self.uplink.fate(round_numbers, list(stamps), in_use)

    def route_reports(self, stamps: range, fate: Fate, sent: Mask | None, not_before: int = 0) -> Arrivals:
        """Send these rounds' reports, and return when each first reaches the aggregator.

        `sent` marks the agents that send a report, unless all do. No report is due before the tick `not_before`, which
        is for reports that were sent late.
        """
        if self.message_log:
            self.message_log.reports_sent(stamps, fate, sent, not_before)
        fate = _mark_unsent(fate, sent)
        arrivals = self._arrival_times(fate, not_before)
        stamp_array = np.arange(stamps.start, stamps.stop, stamps.step)
        self._uncounted.append(_Routed(self.reports, stamp_array, stamp_array.astype(float), fate, arrivals))
        if len(arrivals) == 1:
            return Arrivals(arrivals[0], fate.altered)

        # Of a report and its copy, the aggregator uses whichever comes first.
        originals, copies = arrivals
        times = np.minimum(originals.times, copies.times)
        return Arrivals(ArrivalTimes(originals.arrives, times, np.minimum(originals.due, copies.due)), fate.altered)

    def _arrival_times(self, fate: Fate, earliest: Floats | int) -> list[ArrivalTimes]:
        """Return when the originals arrive and, if any message is duplicated, when the copies do."""
        messages = [(fate.cause == ARRIVES, fate.arrival)]
        if fate.copy_arrival is not None:
            messages.append((_has_copy(fate), fate.copy_arrival))
        arrivals = []
        for arrives, unbounded in messages:
            # `fmin` also replaces the NaN of a message that a trace lost, or that has no copy.
            times = np.fmin(as_column_if_alike(unbounded), self._schedule.ticks)
            arrivals.append(ArrivalTimes(arrives, times, self._due_ticks(times, earliest)))
        return arrivals

    @staticmethod
    def _due_ticks(arrival: Floats, earliest: Floats | int) -> Floats:
        due = arrival - TICK_TOLERANCE
        np.ceil(due, out=due)
        return np.maximum(due, earliest, out=due)

    # Broadcasts

    def route_broadcasts(self, rounds: list[Round], recipients: Mask | None) -> None:
        """Send these rounds' broadcasts, and hold them until they are due.

        The rounds must come in the order in which they close. `recipients` marks the agents to send to, unless all.
        """
        # With no fate to draw or to log, a round needs one parcel for all. Its stamp breaks any tie, so its order is 0.
        if recipients is None and self.downlink.is_perfect and not self.message_log:
            delay = self._schedule.delay
            parcels = []
            for round_ in rounds:
                # A round's `time` is when it closes. TICK_TOLERANCE keeps a time rounded just past a tick on that tick.
                due = max(round_.stamp + delay, math.ceil(round_.time - TICK_TOLERANCE))
                parcels.append(Parcel(due, round_.time, round_.stamp, 0, round_))
            self._uncounted_perfect += map(_STAMP, rounds)
        else:
            parcels = self._draw_parcels(rounds, recipients)
        parcels.sort()

        last_tick = self._schedule.ticks - 1
        due_in_run = parcels[: bisect_right(parcels, last_tick, key=_DUE)]
        if due_in_run:
            oldest_stamp = min(map(_STAMP, due_in_run))
            heappush(self._pending_batches, (oldest_stamp, due_in_run[-1].due))

        self._going_down += parcels
        self._going_down.sort()

    def _draw_parcels(self, rounds: list[Round], recipients: Mask | None) -> list[Parcel]:
        """Draw the broadcasts' fates, and make a parcel for each set of agents that get the same on the same tick."""
        stamps = [round_.stamp for round_ in rounds]
        times = [round_.time for round_ in rounds]
        stamp_array = np.array(stamps)
        time_array = np.array(times, float)
        fate = self.downlink.fate((stamp_array // self._schedule.period).tolist(), times, recipients)
        if self.message_log:
            self.message_log.broadcasts_sent(rounds, fate, recipients)
        fate = _mark_unsent(fate, recipients)
        self._uncounted.append(_Routed(self.broadcasts, stamp_array, time_array, fate, []))

        # Latency is spent inside the delay: nothing is due before its stamp + delay.
        earliest = self._due_ticks(time_array, stamp_array + self._schedule.delay)[:, None]
        deliveries: list[Delivery] = []
        for when in self._arrival_times(fate, earliest):
            deliveries += group_by_due_tick(when, earliest)
        for hit, alter in fate.altered:
            deliveries = split_by_alteration(deliveries, hit, alter)
        count = self._count
        return [
            Parcel(due, times[row], stamps[row], order, rounds[row], agents if len(agents) < count else None, changes)
            for order, (row, due, agents, changes) in enumerate(deliveries)
        ]

    def release(self, tick: int) -> list[Parcel]:
        """Hand over the broadcasts that may be used by this tick, in the order in which they fall due."""
        released = self._going_down[: bisect_right(self._going_down, tick, key=_DUE)]
        del self._going_down[: len(released)]
        # Forget the oldest batch once its last due tick has come. A finished batch behind it waits its turn.
        while self._pending_batches and self._pending_batches[0][1] <= tick:
            heappop(self._pending_batches)

        self.broadcasts.delivered += self._message_count(released)
        if self.message_log:
            for parcel in released:
                self.message_log.released(parcel.stamp, parcel.due, parcel.agents)
        return released

    def _message_count(self, parcels: list[Parcel]) -> int:
        messages = 0
        for parcel in parcels:
            messages += self._count if parcel.agents is None else len(parcel.agents)
        return messages

    def oldest_pending_stamp(self) -> int:
        """Return a lower bound on the stamps of the routed broadcasts still to be released, and of all later rounds."""
        if not self._pending_batches:
            return self.next_stamp
        oldest_routed, _ = self._pending_batches[0]
        return min(oldest_routed, self.next_stamp)

    # Counts

    def count_sent(self) -> None:
        """Hand the tallies the fates of the rounds that have been sent, and keep those that were routed ahead."""
        ahead = [stamp for stamp in self._uncounted_perfect if stamp >= self.next_stamp]
        self.broadcasts.sent += self._count * (len(self._uncounted_perfect) - len(ahead))
        self._uncounted_perfect = ahead

        batches = self._uncounted
        self._uncounted = []
        for batch in batches:
            # A batch that reaches past `next_stamp` is split, and the rounds still ahead go back to wait.
            is_ahead = batch.stamps >= self.next_stamp
            if np.count_nonzero(is_ahead):
                self._uncounted.append(batch.of_rounds(np.flatnonzero(is_ahead)))
                batch = batch.of_rounds(np.flatnonzero(~is_ahead))
                if not len(batch.stamps):
                    continue

            fate = batch.fate
            batch.tally.add(batch.times, fate.cause)
            if fate.counts:
                batch.tally.add_counts(fate.counts, fate.cause)
            for when in batch.arrivals:
                # The tally counts these reports as delivered only once their due ticks have come.
                self.reports.expect(batch.stamps, when, self.tick)
            if fate.copy_arrival is not None:
                batch.tally.duplicated += int(np.count_nonzero(_has_copy(fate)))
            # `hit` marks the messages that void the exact prediction if they arrive.
            for hit, reason in fate.unpredictable:
                if not self._why_unpredictable and (hit & (fate.cause == ARRIVES)).any():
                    self._why_unpredictable = reason

    def why_unpredictable(self) -> str | None:
        """Return what the network has done that voids the exact prediction, or None if it has done no such thing."""
        self.count_sent()
        return self._why_unpredictable

    def counts(self) -> dict[str, Any]:
        """Return what has become of the messages so far, for the uplink and for the downlink."""
        self.count_sent()
        reports_in_flight = self.reports.count_arrivals(self.tick)
        sent_parcels = [parcel for parcel in self._going_down if parcel.stamp < self.next_stamp]
        counts = {
            "uplink": self.reports.counts(reports_in_flight),
            "downlink": self.broadcasts.counts(self._message_count(sent_parcels)),
        }
        tallies = {"uplink": self.reports, "downlink": self.broadcasts}
        if any("retries" in tally.totals for tally in tallies.values()):
            counts["retries"] = {name: round(tally.totals.get("retries", 0)) for name, tally in tallies.items()}
        if self.uplink.channel:
            counts["channel"] = self._channel_counts(self.uplink.channel.model.slot)
        return counts

    def _channel_counts(self, slot: float) -> dict[str, Any]:
        """Return the fields of `ChannelCounts`. The loads are shares of the periods of the rounds sent so far."""
        totals = self.reports.totals
        share_per_slot = slot / max(self.next_stamp, 1)
        return {
            "transmissions": round(totals["transmissions"]),
            "collisions": round(totals["collisions"]),
            "offered_load": totals["contenders"] * share_per_slot,
            # The last transmission may outlast those periods.
            "load": min(round(totals["busy_slots"]) * share_per_slot, 1.0),
        }

    def drops(self) -> dict[str, Any]:
        """Return the drops over time, in a fixed number of bins, with a column for uplink and one for downlink."""
        self.count_sent()
        drops = np.column_stack([self.reports.drops(), self.broadcasts.drops()])
        bin_starts_s = np.arange(len(drops)) * self.reports.bin_width * self._schedule.tick_s
        return {"drops_t": bin_starts_s, "drops": drops}


def _mark_unsent(fate: Fate, sent: Mask | None) -> Fate:
    """Return the fate with the cause NOT_SENT wherever `sent` is false."""
    if sent is None:
        return fate
    return replace(fate, cause=np.where(sent, fate.cause, np.int8(NOT_SENT)))


def _has_copy(fate: Fate) -> Mask:
    """Mark the messages that arrive twice. The copy of a dropped message is dropped too."""
    assert fate.copy_arrival is not None
    return np.asarray((fate.cause == ARRIVES) & ~np.isnan(fate.copy_arrival))
