"""The way from the agents' reports to their broadcasts: uplink, aggregator and downlink. No socket and no clock.

A round goes through four steps:

1. Plan. The shim says when each report arrives, and the round keeper says when the round closes, and with which.
2. Close. The law's aggregator makes the broadcast from the reports' values. This happens as soon as every agent has
   handed in its report, even if the round's closing time is still to come.
3. Route. The shim draws the broadcast's fate on each downlink. This waits for the closing time, in `advance`, unless
   nothing in between could change the fate. In that case the round is routed ahead, as part of its plan.
4. Release. The hub takes the broadcast from the shim when it falls due.

Only step 2 needs the values, because fates do not depend on the states. So where nothing else can change the fates, a
small fleet's rounds are planned and routed many at a time, before their reports exist. A routed round may thus have no
broadcast yet. That is safe because the virtual clock does not pass `horizon`, and no such round falls due before it.

Reports come in by one of three methods, and a run uses only one:

    submit_sums    Virtual clock, perfect uplink. The workers have summed the reports, so nothing is done per agent.
    submit_rounds  Virtual clock. All agents' reports for some rounds at once.
    submit         Real clock. One worker's reports for one round. The round is gathered until it is complete or
                   overdue, and a report that comes after that is late.

Rounds are planned and closed in the order of their stamps, and `shim.next_stamp` is the first that is not closed.
Times are in ticks. Closing times keep their fraction, and `TICK_TOLERANCE` keeps a rounding error from adding a tick
to them.
"""

import heapq
import math
from dataclasses import dataclass
from itertools import filterfalse, repeat
from operator import attrgetter
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats, Mask, span_around
from h2coord.common.rounds import TICK_TOLERANCE, Round, RoundBatch
from h2coord.coordinator.rounds import RoundKeeper
from h2coord.laws import law_named
from h2coord.laws.aggregating import AggregatorHalf
from h2coord.laws.design import LawDesign
from h2coord.netsim.impairments import Fate
from h2coord.netsim.links import Rule
from h2coord.netsim.shim import Arrivals, Shim
from h2coord.wire.messages import Absence, Setup

# Planning further ahead costs more in garbage collection than it saves.
MAX_ROUNDS_AHEAD = 320
MAX_MESSAGES_AHEAD = 2**13
# A time this far past one tick is rounded up to the next, in spite of `TICK_TOLERANCE`.
_JUST_AFTER = 1e-6
# No tick lies in this span, so `members` works out its mask afresh.
_EMPTY_SPAN = (0.0, 0.0)
_BY_TIME = attrgetter("time")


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
class _PartialRound:
    """A round that workers on the real clock hand in one by one. The last axis of each array is the agents."""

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
        self._keeper = RoundKeeper(aggregator or law.aggregator(design))
        self.acknowledges = self._keeper.aggregator.acknowledges
        """Whether a broadcast also tells each agent what the aggregator used for that agent's report."""
        self.width = law.report_format.width(design.all_states, design.inputs)
        """How many numbers a report has."""

        self._absences = list(setup.absences)
        self._members = np.ones(setup.count, bool)
        self._members_span = _EMPTY_SPAN
        """The ticks for which `_members` is right."""

        # A downlink with memory, such as a queue, must see the rounds in the order in which they close.
        self._routes_ahead = network.is_fixed and not self.shim.downlink.has_memory
        # The fewest rounds to plan at a time. With 0, only those whose reports have come are planned.
        self._rounds_ahead = min(MAX_ROUNDS_AHEAD, MAX_MESSAGES_AHEAD // setup.count) if network.is_foreseeable else 0
        self._planned: tuple[Arrivals, RoundBatch] | None = None
        """The latest plan of `submit_rounds`. Its rounds from `shim.next_stamp` on still wait for their values."""
        self._unsummed: list[Round] = []
        """With a perfect uplink, the rounds that are routed and wait for their sums."""
        self._unrouted: list[tuple[float, int, Round]] = []
        """A heap of the rounds that have their broadcast and wait for their closing time: time, stamp and round."""
        self._partial_rounds: dict[int, _PartialRound] = {}
        self._fates_for_late_reports: dict[int, Fate] = {}
        """By stamp, the uplink's fates in the rounds that went on without some worker's reports."""

        self._round_counts = {"complete": 0, "incomplete": 0, "empty": 0}
        self._silent_count = 0

    @property
    def tick(self) -> int:
        """All that happens up to and including this tick is done."""
        return self.shim.tick

    @property
    def longest_wait(self) -> int:
        return self._keeper.longest_wait

    # Who takes part

    def members(self, tick: int) -> Mask:
        """Mark the agents that are present on this tick."""
        start, stop = self._members_span
        if not start <= tick < stop:
            self._members = np.ones(self.count, bool)
            edges: list[int] = []
            for absence in self._absences:
                edges += (absence.start, absence.stop)
                if absence.start <= tick < absence.stop:
                    self._members[absence.agents] = False
            self._members_span = span_around(tick, edges)
        return self._members

    def remove(self, agents: range, start: int) -> Absence:
        """Leave these agents out of every round from `start` on, until `readmit`."""
        absence = Absence(list(agents), start, self._schedule.ticks)
        self._absences.append(absence)
        self._members_span = _EMPTY_SPAN
        return absence

    def readmit(self, absence: Absence, tick: int) -> None:
        absence.stop = tick
        self._members_span = _EMPTY_SPAN

    # Reports on the virtual clock

    def submit_rounds(self, values: Floats, silent: Mask | None = None) -> None:
        """Take everyone's reports for the next rounds, indexed by round, row and agent.

        `silent` marks, by round and agent, the reports that a trigger held back.
        """
        next_stamp = self.shim.next_stamp
        # Plan anew once every planned round is closed.
        if not self._planned or next_stamp >= self._planned[1].stamps.stop:
            self._planned = self._plan(self._stamps_to_plan(next_stamp, len(values)), silent, None)
        arrivals, batch = self._planned

        first = batch.stamps.index(next_stamp)
        rounds = slice(first, first + len(values))
        left_in_plan = len(batch.stamps) - first
        self._close(batch.part(rounds), arrivals.values(values[:left_in_plan], rounds), arrivals.is_altered(rounds))
        if len(values) > left_in_plan:
            self.submit_rounds(values[left_in_plan:])

    def submit_sums(self, sums: Floats) -> None:
        """Take the next rounds as the workers have summed them. Only for a perfect uplink, where all close at once."""
        shim = self.shim
        period = self._schedule.period
        unsummed = self._unsummed
        rounds = len(sums)
        if len(unsummed) < rounds:
            shim.count_sent()
            stamps = self._stamps_to_plan(shim.next_stamp + len(unsummed) * period, rounds - len(unsummed))
            # Each round closes at the time of its stamp.
            planned = list(map(Round, stamps, stamps, repeat("complete")))
            shim.route_broadcasts(planned, None)
            unsummed += planned

        for row in range(rounds):
            unsummed[row].broadcast = sums[row]
        del unsummed[:rounds]
        shim.next_stamp += rounds * period
        self._round_counts["complete"] += rounds
        shim.reports.sent += rounds * self.count
        shim.reports.delivered += rounds * self.count

    # Reports on the real clock

    def submit(self, stamp: int, agents: slice, values: Floats, silent: Mask | None = None) -> None:
        """Take some agents' reports for one round, with a column of `values` for each agent."""
        if stamp not in self._partial_rounds:
            self._partial_rounds[stamp] = self._new_partial_round()
        partial = self._partial_rounds[stamp]
        partial.values[:, agents] = values
        partial.handed_in[agents] = True
        partial.silent[agents] = False if silent is None else silent
        if stamp < self.shim.next_stamp:
            self._submit_late(stamp, self._partial_rounds.pop(stamp))
        self._close_partial_rounds(overdue_below=0)  # No stamp is below 0, so only complete rounds close.

    def no_reports_before(self, stamp: int) -> None:
        """Close the rounds before this stamp, and forget them. No more of their reports will be handed in."""
        self._close_partial_rounds(overdue_below=stamp)
        fates = self._fates_for_late_reports
        while fates:
            oldest = next(iter(fates))  # The stamps were inserted in order.
            if oldest >= stamp:
                break
            del fates[oldest]

    def _close_partial_rounds(self, overdue_below: int) -> None:
        """Plan and close the next rounds, for as long as each is overdue or has every member's report."""
        while self.shim.next_stamp < self._schedule.ticks:
            stamp = self.shim.next_stamp
            partial = self._partial_rounds.get(stamp)
            members = self.members(stamp)
            # On masks, `a >= b` says that a is set wherever b is.
            may_close = stamp < overdue_below or (partial is not None and (partial.handed_in >= members).all())
            if not may_close:
                return
            # An overdue round may have no report at all. `[None]` adds the axis of rounds, for a batch of one.
            partial = self._partial_rounds.pop(stamp, None) or self._new_partial_round()
            arrivals, batch = self._plan(self._stamps_to_plan(stamp, 1), partial.silent[None], partial.handed_in[None])
            self._close(batch, arrivals.values(partial.values[None]), arrivals.is_altered())

    def _new_partial_round(self) -> _PartialRound:
        return _PartialRound(np.zeros((self.width, self.count)), np.zeros(self.count, bool), np.zeros(self.count, bool))

    def _submit_late(self, stamp: int, partial: _PartialRound) -> None:
        """Send reports whose round has closed, with the fates drawn for them then. They may serve a later round."""
        fate = self._fates_for_late_reports.get(stamp)
        if fate is None:  # The round missed no report, or `no_reports_before` has forgotten the round.
            return
        reporting = partial.handed_in & self.members(stamp)
        senders = self._count_and_drop_silent(reporting[None], partial.silent[None])
        not_before = max(self.tick, stamp + self._deadline + 1)
        arrivals = self.shim.route_reports(range(stamp, stamp + 1), fate, senders, not_before)

        values = arrivals.values(partial.values[None])[0]
        due = np.broadcast_to(arrivals.when.due[0], self.count)
        agents = np.flatnonzero(arrivals.when.arrives)
        self._keeper.aggregator.keep_late(np.full(len(agents), stamp), agents, values[:, agents], due[agents])

    # Planning and closing rounds

    def _stamps_to_plan(self, first: int, rounds_needed: int) -> range:
        """Return the stamps of the rounds needed from `first` on, and of any more that may be planned ahead."""
        return range(first, self._schedule.ticks, self._schedule.period)[: max(rounds_needed, self._rounds_ahead)]

    def _plan(self, stamps: range, silent: Mask | None, handed_in: Mask | None) -> tuple[Arrivals, RoundBatch]:
        """Draw the fates of these rounds' reports, settle when each round closes, and route ahead where possible.

        The masks are indexed by round and agent. `handed_in` is None on the virtual clock, where every member reports.
        """
        self.shim.count_sent()
        # For `members` and `senders`, None is all agents.
        members = np.array([self.members(stamp) for stamp in stamps]) if self._absences else None
        senders = self._count_and_drop_silent(members, silent)
        fate = self.shim.uplink_fate(stamps, senders)
        if handed_in is not None:
            senders = handed_in if senders is None else handed_in & senders
            if not handed_in.all():
                self._fates_for_late_reports[stamps.start] = fate

        arrivals = self.shim.route_reports(stamps, fate, senders)
        when = arrivals.when
        if handed_in is not None:
            # A round that real reports completed late is not taken back to their simulated arrival.
            when = when._replace(times=np.maximum(when.times, self.tick - 1 + _JUST_AFTER))
        batch = self._keeper.plan(stamps, when, members)
        if self._routes_ahead:
            rounds = sorted(batch.rounds, key=_BY_TIME)  # The sort is stable, so the stamps break ties.
            while rounds and not self._is_routed_ahead(rounds[-1]):
                rounds.pop()
            self._route(rounds)
        return arrivals, batch

    def _count_and_drop_silent(self, reporting: Mask | None, silent: Mask | None) -> Mask | None:
        """Count the reporting agents that a trigger holds back, and return the others. None is all agents."""
        if silent is None:
            return reporting
        self._silent_count += int(np.count_nonzero(silent if reporting is None else silent & reporting))
        return ~silent if reporting is None else reporting & ~silent

    def _is_routed_ahead(self, round_: Round) -> bool:
        """A round that would close after the last tick is never routed."""
        return self._routes_ahead and round_.time - TICK_TOLERANCE <= self._schedule.ticks - 1

    def _close(self, batch: RoundBatch, values: Floats, altered: Mask | None) -> None:
        """Give planned rounds their broadcasts. Count those that are routed, and queue the others for `advance`."""
        next_stamp = batch.stamps[-1] + self._schedule.period
        self.shim.next_stamp = next_stamp
        self._keeper.aggregator.close(batch, values, altered=altered)

        # Every round closes by its deadline, so none of these can close after the last tick.
        all_are_routed = self._routes_ahead and next_stamp + self._deadline < self._schedule.ticks
        if all_are_routed:
            self._count_rounds(batch.rounds)
            return
        for round_ in filterfalse(self._is_routed_ahead, batch.rounds):
            heapq.heappush(self._unrouted, (round_.time, round_.stamp, round_))
        self._count_rounds(list(filter(self._is_routed_ahead, batch.rounds)))

    # Broadcasts

    def advance(self, tick: int) -> None:
        """Do all that happens up to and including this tick. Calling it again takes in what has come since."""
        self.shim.tick = tick
        if self._schedule.clock == "real":
            # Reports leave on their tick, so even a round with no time to wait needs one tick to gather them.
            self._close_partial_rounds(overdue_below=tick + 1 - max(self._deadline, 1))

        closed = []
        while self._unrouted and self._unrouted[0][0] - TICK_TOLERANCE <= tick:  # [0][0] is the earliest closing time.
            _, _, round_ = heapq.heappop(self._unrouted)
            closed.append(round_)
        if closed:
            self._route(closed)
            self._count_rounds(closed)
        if self.shim.message_log:
            self.shim.message_log.advance(tick)

    def _route(self, rounds: list[Round]) -> None:
        """Hand the downlink the broadcasts of these rounds, which are in the order of their closing times."""
        # An empty round has no broadcast, unless the aggregator `broadcasts_empty_rounds`.
        sent = [round_ for round_ in rounds if round_.is_sent]
        if sent:
            recipients = np.array([self._recipients(round_) for round_ in sent]) if self._absences else None
            self.shim.route_broadcasts(sent, recipients)

    def _recipients(self, round_: Round) -> Mask:
        """Mark the agents to which the round's broadcast is sent."""
        present = self.members(math.ceil(round_.time - TICK_TOLERANCE))
        # An agent that has returned since the stamp has no report in the round, and so none to be acknowledged.
        return present & self.members(round_.stamp) if self.acknowledges else present

    def _count_rounds(self, rounds: list[Round]) -> None:
        for round_ in rounds:
            self._round_counts[round_.kind] += 1

    def horizon(self) -> int:
        """Return the first tick on which a broadcast could fall due that is not yet summed, or not yet routed."""
        delay = self._schedule.delay
        first_due = self.shim.next_stamp + delay
        for time, stamp, _ in self._unrouted:
            first_due = min(first_due, max(stamp + delay, math.ceil(time - TICK_TOLERANCE)))
        return max(first_due, self.shim.tick + 1)

    def oldest_pending_stamp(self) -> int:
        """Return a stamp below which no broadcast is still to be released."""
        oldest_routed = self.shim.oldest_pending_stamp()
        if not self._unrouted:
            return oldest_routed
        return min(oldest_routed, *(stamp for _, stamp, _ in self._unrouted))

    def counts(self) -> dict[str, Any]:
        """Return what has become of the messages and the rounds, as fields of `MessageCounts`."""
        link_counts = self.shim.counts()
        sent = link_counts["uplink"]["sent"]
        sent_or_silent = sent + self._silent_count
        period_s = self._schedule.period * self._schedule.tick_s
        return {
            **link_counts,
            "rounds": {**self._round_counts, "late_reports": self.shim.reports.late},
            "silent": self._silent_count,
            # A report is due once a period, so the rate is the share that was sent, over the period.
            "report_rate": sent / sent_or_silent / period_s if sent_or_silent else None,
        }
