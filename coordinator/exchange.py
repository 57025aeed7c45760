"""The shim and the aggregator joined, and taken through time. No socket and no clock.

Once every agent has handed in a round's report, the shim says when each arrives, and the aggregator closes the round at
once, with the time at which that will happen. The round's broadcast is sent when that time comes, or straight away if
nothing in between could change its fate.

Fates do not depend on the states. So where nothing else can change them, a small fleet's are worked out for many rounds
ahead, and only the sums are left to do when the reports come. No broadcast falls due before its sum is done, as the
`horizon` does not pass it.
"""

import heapq
import math
from dataclasses import dataclass
from itertools import filterfalse, repeat
from operator import attrgetter
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats, Mask, span_around
from h2coord.common.rounds import Round, RoundBatch
from h2coord.coordinator.rounds import RoundKeeper
from h2coord.laws import law_named
from h2coord.laws.aggregating import AggregatorHalf
from h2coord.laws.design import LawDesign
from h2coord.netsim.impairments import SLACK, Fate
from h2coord.netsim.links import Rule
from h2coord.netsim.shim import Arrivals, Shim
from h2coord.wire.messages import Absence, Setup

# More rounds ahead would cost more in garbage collection than they save.
FORESEEN_ROUNDS, FORESEEN_MESSAGES = 160, 2**13
_BY_TIME = attrgetter("time", "stamp")


@dataclass(frozen=True)
class Network:
    """What lies between the agents' reports and the broadcasts that they get back."""

    design: LawDesign
    uplink: list[Rule]
    downlink: list[Rule]
    is_fixed: bool
    """Whether the links will do as these rules say, with nobody to steer them and no real clock."""
    is_foreseeable: bool
    """Whether it is also known in advance who will send, and no message is logged as its fate is drawn."""


@dataclass
class _Gathering:
    """A round that workers on the real clock hand in one by one."""

    values: Floats
    handed_in: Mask
    silent: Mask


class Exchange:
    def __init__(self, setup: Setup, network: Network, aggregator: AggregatorHalf | None = None) -> None:
        """`setup` covers all the agents. An `aggregator` takes the place of the law's own."""
        design = network.design
        law = law_named(design.law)
        self._schedule = setup.schedule
        self._deadline = design.deadline
        self.count = setup.count
        self.shim = Shim(setup.schedule, design.deadline, setup.count, setup.seed, network.uplink, network.downlink)
        self._keeper = RoundKeeper(law, aggregator or law.aggregator(design))
        self.acknowledges = self._keeper.aggregator.acknowledges
        self.width = law.report_format.width(design.all_states, design.inputs)
        """How many numbers a report has."""
        self._sends_ahead = network.is_fixed and not self.shim.downlink.has_memory
        self._absences = list(setup.absences)
        self._members, self._members_hold = np.ones(setup.count, bool), (0.0, 0.0)
        self._foresight = min(FORESEEN_ROUNDS, FORESEEN_MESSAGES // setup.count) * network.is_foreseeable
        self._foreseen: tuple[Arrivals, RoundBatch] | None = None
        self._unsummed: list[Round] = []
        """With a perfect uplink, the rounds that are routed and wait for their sums."""
        self._closing: list[tuple[float, int, Round]] = []
        self._gathering: dict[int, _Gathering] = {}
        self._missed: dict[int, Fate] = {}
        """The fates of rounds that went on without some worker's reports."""
        self._rounds = {"complete": 0, "incomplete": 0, "empty": 0}
        self._silent = 0

    @property
    def tick(self) -> int:
        """All that happens up to and including this one is done."""
        return self.shim.tick

    @property
    def longest_wait(self) -> int:
        return self._keeper.longest_wait

    def members(self, tick: int) -> Mask:
        if not self._members_hold[0] <= tick < self._members_hold[1]:
            self._members = np.ones(self.count, bool)
            for absence in self._absences:
                self._members[absence.agents] &= not absence.start <= tick < absence.stop
            edges = [edge for absence in self._absences for edge in (absence.start, absence.stop)]
            self._members_hold = span_around(tick, edges)
        return self._members

    def remove(self, agents: range, start: int) -> Absence:
        """Leave these agents out of every round from `start` on, until `readmit`."""
        absence = Absence(list(agents), start, self._schedule.ticks)
        self._absences.append(absence)
        self._members_hold = (0, 0)
        return absence

    def readmit(self, absence: Absence, tick: int) -> None:
        absence.stop = tick
        self._members_hold = (0, 0)

    # Reports

    def submit_rounds(self, values: Floats, silent: Mask | None = None) -> None:
        """Take everyone's reports for the next rounds, indexed by round, row and agent."""
        if not self._foreseen or self.shim.next_stamp >= self._foreseen[1].stamps.stop:
            self._foreseen = self._foresee(self._stamps_ahead(self.shim.next_stamp, len(values)), silent, None)
        arrivals, batch = self._foreseen
        first = batch.stamps.index(self.shim.next_stamp)
        some, room = slice(first, first + len(values)), len(batch.stamps) - first
        self._close(batch.part(some), arrivals.values(values[:room], some), arrivals)
        if len(values) > room:
            self.submit_rounds(values[room:])

    def submit_sums(self, sums: Floats) -> None:
        """Take the next rounds as the workers have summed them. Only for a perfect uplink, where all close at once."""
        shim, period, count, rounds = self.shim, self._schedule.period, len(sums), self._unsummed
        if len(rounds) < count:
            shim.count_sent()
            stamps = self._stamps_ahead(shim.next_stamp + len(rounds) * period, count - len(rounds))
            shim.route_averages(ahead := list(map(Round, stamps, stamps, repeat("complete"))), None)
            rounds += ahead
        for row in range(count):
            rounds[row].broadcast = sums[row]
        del rounds[:count]
        shim.next_stamp += count * period
        self._rounds["complete"] += count
        shim.reports.sent += count * self.count
        shim.reports.delivered += count * self.count

    def _stamps_ahead(self, first: int, needed: int) -> range:
        return range(first, self._schedule.ticks, self._schedule.period)[: max(needed, self._foresight)]

    def submit(self, stamp: int, agents: slice, values: Floats, silent: Mask | None = None) -> None:
        """Take a column of `values` from each of some agents, as it comes on the real clock."""
        if stamp not in self._gathering:
            self._gathering[stamp] = self._new_gathering()
        round_ = self._gathering[stamp]
        round_.values[:, agents], round_.handed_in[agents] = values, True
        round_.silent[agents] = False if silent is None else silent
        if stamp < self.shim.next_stamp:
            self._submit_late(stamp, self._gathering.pop(stamp))
        self._close_gathered(0)

    def no_reports_before(self, stamp: int) -> None:
        """Those that have not been handed in never will be."""
        self._close_gathered(stamp)
        while self._missed and (oldest := next(iter(self._missed))) < stamp:
            del self._missed[oldest]

    def _close_gathered(self, overdue_below: int) -> None:
        while (stamp := self.shim.next_stamp) < self._schedule.ticks:
            round_, members = self._gathering.get(stamp), self.members(stamp)
            if stamp >= overdue_below and not (round_ and (round_.handed_in >= members).all()):
                return
            round_ = self._gathering.pop(stamp, None) or self._new_gathering()
            arrivals, batch = self._foresee(self._stamps_ahead(stamp, 1), round_.silent[None], round_.handed_in[None])
            self._close(batch, arrivals.values(round_.values[None]), arrivals)

    def _new_gathering(self) -> _Gathering:
        return _Gathering(np.zeros((self.width, self.count)), np.zeros(self.count, bool), np.zeros(self.count, bool))

    def _foresee(self, stamps: range, silent: Mask | None, handed_in: Mask | None) -> tuple[Arrivals, RoundBatch]:
        self.shim.count_sent()
        members = np.array([self.members(stamp) for stamp in stamps]) if self._absences else None
        in_use = self._without_silent(members, silent)
        fate, sent = self.shim.uplink_fate(stamps, in_use), in_use
        if handed_in is not None:
            sent = handed_in if in_use is None else handed_in & in_use
            if not handed_in.all():
                self._missed[stamps.start] = fate
        arrivals = self.shim.route_reports(stamps, fate, sent)
        # A round that real reports completed late is not taken back to their simulated arrival.
        times = arrivals.times if handed_in is None else np.maximum(arrivals.times, self.tick - 1 + 1e-6)
        batch = self._keeper.plan(stamps, times, arrivals.due, members)
        if self._sends_ahead:
            self._route(sorted(filter(self._is_sent_ahead, batch.rounds), key=_BY_TIME))
        return arrivals, batch

    def _is_sent_ahead(self, round_: Round) -> bool:
        return self._sends_ahead and round_.time - SLACK <= self._schedule.ticks - 1

    def _close(self, batch: RoundBatch, values: Floats, arrivals: Arrivals) -> None:
        self.shim.next_stamp = stop = batch.stamps[-1] + self._schedule.period
        self._keeper.close(batch, values, altered=bool(arrivals.altered))
        sent = batch.rounds
        if not (self._sends_ahead and stop + self._deadline < self._schedule.ticks):
            sent = list(filter(self._is_sent_ahead, sent))
            for round_ in filterfalse(self._is_sent_ahead, batch.rounds):
                heapq.heappush(self._closing, (*_BY_TIME(round_), round_))
        self._count_rounds(sent)

    def _without_silent(self, senders: Mask | None, silent: Mask | None) -> Mask | None:
        if silent is None:
            return senders
        self._silent += int(np.count_nonzero(silent if senders is None else silent & senders))
        return ~silent if senders is None else senders & ~silent

    def _submit_late(self, stamp: int, round_: _Gathering) -> None:
        if (fate := self._missed.get(stamp)) is None:
            return
        sent = self._without_silent((round_.handed_in & self.members(stamp))[None], round_.silent[None])
        not_before = max(self.tick, stamp + self._deadline + 1)
        arrivals = self.shim.route_reports(range(stamp, stamp + 1), fate, sent, not_before)
        values, due = arrivals.values(round_.values[None]), arrivals.due
        agents = np.flatnonzero(due[0] < np.inf)
        self._keeper.aggregator.keep_late(np.full(len(agents), stamp), agents, values[0][:, agents], due[0, agents])

    # Broadcasts

    def advance(self, tick: int) -> None:
        """Do all that happens up to and including this tick. Calling it again takes in what has come since."""
        self.shim.tick = tick
        if self._schedule.clock == "real":
            # Reports leave on their tick, so even a round with no time to wait needs one to gather them.
            self._close_gathered(tick + 1 - max(self._deadline, 1))
        closed = []
        while self._closing and self._closing[0][0] - SLACK <= tick:
            closed.append(heapq.heappop(self._closing)[2])
        if closed:
            self._route(closed)
            self._count_rounds(closed)
        if self.shim.message_log:
            self.shim.message_log.advance(tick)

    def _route(self, closed: list[Round]) -> None:
        if rounds := [round_ for round_ in closed if round_.is_sent]:
            recipients = [self._recipients(round_) for round_ in rounds if self._absences]
            self.shim.route_averages(rounds, np.array(recipients) if recipients else None)

    def _recipients(self, round_: Round) -> Mask:
        """An agent that has returned since the stamp has no report in the round, and so none to be acknowledged."""
        present = self.members(math.ceil(round_.time - SLACK))
        return present & self.members(round_.stamp) if self.acknowledges else present

    def _count_rounds(self, closed: list[Round]) -> None:
        for round_ in closed:
            self._rounds[round_.kind] += 1

    def horizon(self) -> int:
        """The first tick on which a broadcast could fall due that is not yet summed, or not yet routed."""
        first = self.shim.next_stamp + (delay := self._schedule.delay)
        for time, stamp, _ in self._closing:
            first = min(first, max(stamp + delay, math.ceil(time - SLACK)))
        return max(first, self.shim.tick + 1)

    def oldest_pending_stamp(self) -> int:
        """No broadcast that is still to be released has a stamp below this."""
        routed = self.shim.oldest_pending_stamp()
        return min(routed, *(stamp for _, stamp, _ in self._closing)) if self._closing else routed

    def counts(self) -> dict[str, Any]:
        links, period_s = self.shim.counts(), self._schedule.period * self._schedule.tick_s
        sent = links["uplink"]["sent"]
        return {
            **links,
            "rounds": {**self._rounds, "late_reports": self.shim.reports.late},
            "silent": self._silent,
            "report_rate": sent / (sent + self._silent) / period_s if sent + self._silent else None,
        }
