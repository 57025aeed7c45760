"""The shim says when each report arrives, and holds each broadcast until its tick. No socket and no clock.

It takes many rounds at a time, in arrays that have a row for each round and a column for each agent. Arrival times keep
their fraction of a tick, so two latencies are added before anything is rounded up.

Routing needs no values, so it can be done far ahead. A round's messages are counted only once its reports are sent.
"""

import itertools
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from heapq import heappop, heappush
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Mask, Recipients
from h2coord.common.rounds import Round
from h2coord.netsim.impairments import SLACK, Fate
from h2coord.netsim.links import Links, Rule
from h2coord.netsim.message_log import MessageLog
from h2coord.netsim.streams import RandomStreams
from h2coord.netsim.tally import NOT_SENT, ReportTally, Tally
from h2coord.wire.codec import INDEX
from h2coord.wire.messages import Schedule
from h2coord.wire.parcels import Alteration, Parcel

_DUE, _STAMP = attrgetter("due"), attrgetter("stamp")


class Arrivals(NamedTuple):
    """How some rounds' reports reach the aggregator. One that never does has the time infinity."""

    times: Floats
    due: Floats
    """The times, rounded up to their ticks."""
    altered: list[tuple[Mask, Alteration]]

    def values(self, sent: Floats, rounds: slice = slice(None)) -> Floats:
        """What arrives of the values of these rounds. They are indexed by round, row and agent."""
        for hit, alter in self.altered:
            sent = np.where(hit[rounds, None], alter(sent), sent)
        return sent


class _Routed(NamedTuple):
    """Some rounds' messages in one direction, until they are counted."""

    tally: Tally
    stamps: Sequence[int]
    times: Sequence[float]
    fate: Fate
    """With the cause NOT_SENT for a link that carries none."""
    due: list[Floats]
    """For reports: the ticks of the originals, and then of any copies."""

    def rows(self, some: list[int]) -> "_Routed":
        stamps, times = [self.stamps[row] for row in some], [self.times[row] for row in some]
        return _Routed(self.tally, stamps, times, self.fate.of_rounds(some), [due[some] for due in self.due])


class Shim:
    def __init__(
        self, schedule: Schedule, deadline: int, count: int, seed: int, uplink: list[Rule], downlink: list[Rule]
    ) -> None:
        self._schedule, self._count = schedule, count
        self.uplink = Links(uplink, count, schedule.period, RandomStreams(seed, 1, count))
        self.downlink = Links(downlink, count, schedule.period, RandomStreams(seed, 2, count))
        self.links = {"uplink": self.uplink, "downlink": self.downlink}
        self.reports, self.broadcasts = ReportTally(schedule.ticks, deadline), Tally(schedule.ticks)
        self.tick = -1
        self.next_stamp = 0
        """Of the first round whose reports are not yet sent."""
        self._uncounted: list[_Routed] = []
        self._uncounted_perfect: list[int] = []
        """The stamps of broadcasts that had no fate to draw."""
        self._going_down: list[Parcel] = []
        """Sorted."""
        self._spans: list[tuple[int, int]] = []
        """A heap. For broadcasts that were routed together: their oldest stamp, and their last due tick in the run."""
        self._order = itertools.count()
        self.message_log: MessageLog | None = None
        self._why_unpredictable: str | None = None

    def uplink_fate(self, stamps: range, in_use: Mask | None) -> Fate:
        """Call it once for each round, in order. It covers all agents, so it cannot depend on who reports first."""
        return self.uplink.fate([stamp // stamps.step for stamp in stamps], list(stamps), in_use)

    def route_reports(self, stamps: range, fate: Fate, sent: Mask | None, not_before: int = 0) -> Arrivals:
        """`sent` marks the agents that send one, unless all do. `not_before` is for reports that were sent late."""
        if self.message_log:
            self.message_log.reports_sent(stamps, fate, sent, not_before)
        fate = _only(fate, sent)
        arrival, *copies = carried = self._carried(fate)
        due, *_ = dues = [self._due(times, not_before) for times in carried]
        for copy, copy_due in zip(copies, dues[1:], strict=True):
            arrival = np.minimum(arrival, copy)
            due = np.minimum(due, copy_due)
        self._uncounted.append(_Routed(self.reports, stamps, stamps, fate, dues))
        return Arrivals(arrival, due, fate.altered)

    def _carried(self, fate: Fate) -> list[Floats]:
        """When the messages arrive, and then any copies. All that outlives the run stays at its end."""
        carried = [np.where(fate.cause, np.inf, np.minimum(fate.arrival, self._schedule.ticks))]
        if fate.copy_arrival is not None:
            carried.append(np.where(_copied(fate), np.minimum(fate.copy_arrival, self._schedule.ticks), np.inf))
        return carried

    @staticmethod
    def _due(arrival: Floats, earliest: Floats | int) -> Floats:
        return np.asarray(np.maximum(np.ceil(arrival - SLACK), earliest))

    def route_averages(self, rounds: list[Round], recipients: Mask | None) -> None:
        """In order of time. They need their values only when they fall due."""
        if recipients is None and self.downlink.perfect and not self.message_log:
            delay = self._schedule.delay
            parcels = [
                Parcel(max(each.stamp + delay, math.ceil(each.time - SLACK)), each.time, each.stamp, 0, each)
                for each in rounds
            ]
            self._uncounted_perfect += map(_STAMP, rounds)
        else:
            parcels = self._parcels(rounds, recipients)
        parcels.sort()
        if in_the_run := parcels[: bisect_right(parcels, self._schedule.ticks - 1, key=_DUE)]:
            heappush(self._spans, (min(map(_STAMP, in_the_run)), in_the_run[-1].due))
        self._going_down += parcels
        self._going_down.sort()

    def _parcels(self, rounds: list[Round], recipients: Mask | None) -> list[Parcel]:
        stamps, times = [each.stamp for each in rounds], [each.time for each in rounds]
        fate = self.downlink.fate([stamp // self._schedule.period for stamp in stamps], times, recipients)
        if self.message_log:
            self.message_log.averages_sent(rounds, fate, recipients)
        fate, order, count = _only(fate, recipients), self._order, self._count
        self._uncounted.append(_Routed(self.broadcasts, stamps, times, fate, []))
        # Latency is spent inside the delay: nothing is due before its stamp + delay.
        earliest = self._due(np.array(times), np.array(stamps) + self._schedule.delay)[:, None]
        return [
            Parcel(due, times[row], stamps[row], next(order), rounds[row], None if len(to) == count else to, changes)
            for arrival in self._carried(fate)
            for row, due, agents in _by_round_and_tick(self._due(arrival, earliest), earliest)
            for to, changes in (_as_altered(fate, row, agents) if fate.altered else ((agents, ()),))
        ]

    def release(self, tick: int) -> list[Parcel]:
        """The broadcasts that may be used by this tick, in the order in which they fall due."""
        taken = self._going_down[: bisect_right(self._going_down, tick, key=_DUE)]
        del self._going_down[: len(taken)]
        while self._spans and self._spans[0][1] <= tick:
            heappop(self._spans)
        self.broadcasts.delivered += self._messages(taken)
        if self.message_log:
            for parcel in taken:
                self.message_log.released(parcel.stamp, parcel.due, parcel.agents)
        return taken

    def _messages(self, parcels: list[Parcel]) -> int:
        messages = 0
        for parcel in parcels:
            messages += self._count if parcel.agents is None else len(parcel.agents)
        return messages

    def oldest_pending_stamp(self) -> int:
        """No routed broadcast that will still be released has a stamp below this, and nor has any later round."""
        return min(self._spans[0][0], self.next_stamp) if self._spans else self.next_stamp

    def count_sent(self) -> None:
        """Hand the tallies the fates of the rounds that have been sent."""
        ahead = [stamp for stamp in self._uncounted_perfect if stamp >= self.next_stamp]
        self.broadcasts.sent += self._count * (len(self._uncounted_perfect) - len(ahead))
        routed, self._uncounted, self._uncounted_perfect = self._uncounted, [], ahead
        for some in routed:
            if max(some.stamps) >= self.next_stamp:
                is_sent = np.array(some.stamps) < self.next_stamp
                self._uncounted.append(some.rows(np.flatnonzero(~is_sent).tolist()))
                some = some.rows(np.flatnonzero(is_sent).tolist())
            tally, stamps, times, fate, dues = some
            tally.add(times, fate.cause)
            for due in dues:
                self.reports.expect(stamps, due, self.tick)
            if fate.copy_arrival is not None:
                tally.duplicated += int(np.count_nonzero(_copied(fate)))
            for hit, reason in fate.unpredictable:
                if not self._why_unpredictable and (hit & (fate.cause == 0)).any():
                    self._why_unpredictable = reason

    def why_unpredictable(self) -> str | None:
        """What the network has done that voids the prediction."""
        self.count_sent()
        return self._why_unpredictable

    def counts(self) -> dict[str, Any]:
        self.count_sent()
        held = self._messages([parcel for parcel in self._going_down if parcel.stamp < self.next_stamp])
        return {
            "uplink": self.reports.counts(self.reports.in_flight(self.tick)),
            "downlink": self.broadcasts.counts(held),
        }

    def drops(self) -> dict[str, Any]:
        """Dropped messages over time, in a fixed number of bins: a column for uplink and one for downlink."""
        self.count_sent()
        drops = np.column_stack([self.reports.drops(), self.broadcasts.drops()])
        return {"drops_t": np.arange(len(drops)) * self.reports.bin_width * self._schedule.tick_s, "drops": drops}


def _only(fate: Fate, sent: Mask | None) -> Fate:
    return fate if sent is None else replace(fate, cause=np.where(sent, fate.cause, np.int8(NOT_SENT)))


def _copied(fate: Fate) -> Mask:
    assert fate.copy_arrival is not None
    return np.asarray((fate.cause == 0) & ~np.isnan(fate.copy_arrival))


def _by_round_and_tick(due: Floats, earliest: Floats) -> Iterator[tuple[int, int, Recipients]]:
    """Each row and each finite tick in it, with the columns that have that tick."""
    waits, width = due - earliest, due.shape[1]
    # Short integers are sorted in linear time.
    never = int(waits.max(where=waits < np.inf, initial=0)) + 1
    waits = np.minimum(waits, never).astype(np.min_scalar_type(never))
    agents = waits.argsort(axis=1, kind="stable")
    waits, begins = waits.take(agents + width * np.arange(len(due))[:, None]), np.ones(due.shape, bool)
    np.not_equal(waits[:, 1:], waits[:, :-1], out=begins[:, 1:])
    starts, listed = np.flatnonzero(begins), agents.astype(INDEX).ravel()
    rows, stops = starts // width, np.append(starts[1:], due.size)
    ticks = due[rows, listed[starts]]
    found = (array[ticks < np.inf].astype(int).tolist() for array in (rows, ticks, starts, stops))
    return ((row, tick, listed[start:stop]) for row, tick, start, stop in zip(*found, strict=True))


def _as_altered(fate: Fate, row: int, agents: Recipients) -> list[tuple[Recipients, tuple[Alteration, ...]]]:
    """The agents, grouped by what is done to the values that reach them."""
    groups: list[tuple[Recipients, tuple[Alteration, ...]]] = [(agents, ())]
    for hit, alter in fate.altered:
        groups = [
            (some, (*earlier, alter) if altered else earlier)
            for to, earlier in groups
            for altered in (True, False)
            if (some := to[hit[row, to] == altered]).size
        ]
    return groups
