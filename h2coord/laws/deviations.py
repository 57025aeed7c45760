"""For laws that compare an agent's own report with a broadcast of the same stamp. Times are in ticks.

When the broadcast stamped s arrives, an agent needs the report that it sent at s. `SentReports` keeps those for as
long as a broadcast may still come. `Deviations` builds on it: an agent's deviation is its own report less μ times the
broadcast, carried forward to the present. `Triggers` decides which reports are worth sending.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from h2coord.common.arrays import LONG_ROW, Floats, Indices, Mask, Ticks, set_columns
from h2coord.common.matrix_powers import Powers
from h2coord.laws.base import Broadcast, Group

# A small ring is given room for about so many values, so that it seldom has to ask what it may drop.
SPARE_VALUES = 2048
# The matrices of this many ages are kept, or of fewer if they would hold more than MAX_KEPT_VALUES.
MAX_KEPT_AGES = 1024
MAX_KEPT_VALUES = 2**22


class SentReports:
    """A ring of rounds. A round has a column for each agent: `rows` numbers of its report, and then its weight ρ."""

    def __init__(self, group: Group, rows: int) -> None:
        self._period = group.design.period
        self._rows = rows
        self._weights = group.design.weights_in_kind
        self._oldest_needed = group.oldest_needed
        # The ring holds the rounds with the numbers from `_first` up to `_stop`.
        self._first = group.first_stamp // self._period
        self._stop = self._first
        self._make_ring(1)

    def add(self, reports: Floats) -> None:
        """Keep the next rounds' reports, which are indexed by round, row and agent."""
        stop = self._stop + len(reports)
        if stop - self._first > self.length:
            # The ring is full. Drop the rounds that no broadcast can need, and grow if too little room is left.
            self._first = min(max(self._first, self._oldest_needed() // self._period), self._stop)
            needed = stop - self._first + SPARE_VALUES // reports[0].size
            if needed > self.length:
                kept = self._reports[self._places(self._first, self._stop)]
                self._make_ring(needed + needed // 2)
                self._reports[self._places(self._first, self._stop)] = kept
        self._reports[self._places(self._stop, stop)] = reports
        self._stop = stop

    def newest(self) -> Floats:
        """The last round that was added, without the weights."""
        return np.asarray(self._reports[(self._stop - 1) % self.length])

    def of_rounds(self, first_stamp: int, count: int) -> Floats:
        """So many consecutive rounds, indexed by round, row and agent, without the weights."""
        first = first_stamp // self._period
        return self._reports[self._places(first, first + count)]

    def columns(self, stamps: Ticks, agents: Indices) -> Floats:
        """The report of each of these agents, each with its own stamp."""
        return self._reports[stamps // self._period % self.length, :, agents].T

    def _make_ring(self, length: int) -> None:
        ring = np.empty((length, self._rows + 1, len(self._weights)))
        ring[:, -1] = self._weights
        self.rounds = list(ring)
        """The round with the number k is at the place k modulo the length."""
        self._reports = ring[:, :-1]
        """A view of the same ring, without the row of weights."""
        self.length = length

    def _places(self, first: int, stop: int) -> slice | Indices:
        """Where the rounds from `first` up to `stop` are in the ring. That is a slice unless they wrap around."""
        start = first % self.length
        if start + stop - first <= self.length:
            return slice(start, start + stop - first)
        return np.arange(first, stop) % self.length


class Deviations:
    """Sets some rows of a law's state whenever a broadcast arrives.

    `compared` picks the part of a report that matters, and has one number for each state. On the stamp itself the rows
    would be `at_stamp @ [compared(own report); ρ × broadcast]`, and each tick since multiplies them by `drift`.
    A report that is already for a time `lead` ticks after its stamp needs so many ticks less.
    """

    def __init__(
        self, group: Group, compared: Callable[[Floats], Floats], at_stamp: Floats, drift: Floats, lead: int = 0
    ) -> None:
        self._compared = compared
        self._at_stamp = at_stamp
        self._drift = drift
        self._lead = lead
        self._period = group.design.period
        self._design = group.design
        self._states = group.design.states
        self._sent = SentReports(group, self._states)
        self._triggers = None if group.design.trigger is None else Triggers(group)
        kept_ages = min(MAX_KEPT_AGES, 1 + MAX_KEPT_VALUES // at_stamp.size)
        self._at_age = lru_cache(kept_ages)(self._matrices_for_age)

    def remember(self, reports: Floats) -> None:
        """Keep the next rounds' reports, which are indexed by round, row and agent."""
        if self._triggers:  # First, as the new reports may take the room of the acknowledged ones.
            self._triggers.apply_acknowledgements(self._sent)
        self._sent.add(self._compared(reports))

    def choose_senders(self, decide: Callable[[Floats], Mask] | None = None) -> Mask:
        """Which agents send the newest report. `decide` overrules the trigger, given what each report is worth."""
        assert self._triggers
        return self._triggers.choose_senders(self._sent.newest(), decide)

    def receive(self, broadcast: Broadcast, rows: Floats) -> None:
        """Overwrite `rows`, a view of the law's state, for the agents that the broadcast is news to."""
        tick, stamp, values, agents, acknowledged, reached = broadcast
        ring = self._sent.rounds
        sent = ring[stamp // self._period % len(ring)]  # The reports of that stamp, and last a row of weights.
        if acknowledged is not None:  # An agent goes by what the aggregator used for it, in place of its own report.
            sent[:-1, slice(None) if agents is None else agents] = self._compared(acknowledged)
        if self._triggers is not None:
            self._triggers.note_broadcast(stamp, agents)

        matrix, weight_column, from_broadcast = self._at_age(tick - stamp)
        # The second argument of `dot` takes the result. So this writes the broadcast into the last column of `matrix`,
        # where each agent's weight multiplies it.
        from_broadcast.dot(values, weight_column)
        if agents is None or reached is None:
            matrix.dot(sent, rows)
        elif len(reached) < LONG_ROW:
            np.copyto(rows, matrix.dot(sent), where=reached)
        elif 2 * len(agents) < len(reached):
            set_columns(rows, agents, matrix.dot(sent.take(agents, axis=1)))
        else:  # It is quicker to write all columns, and put back the few that were missed.
            missed = np.flatnonzero(~reached)
            kept = rows.take(missed, axis=1)
            matrix.dot(sent, rows)
            set_columns(rows, missed, kept)

    def of_rounds(self, first_stamp: int, broadcasts: Floats) -> Floats:
        """The rows that `receive` would write, for each of some consecutive rounds that reach all agents on time."""
        matrix, _, from_broadcast = self._at_age(self._design.delay)
        from_own_reports = matrix[:, :-1] @ self._sent.of_rounds(first_stamp, len(broadcasts))
        for_unit_weight = broadcasts.dot(from_broadcast.T)
        return np.asarray(from_own_reports + for_unit_weight[:, :, None] * self._design.weights_in_kind)

    def _matrices_for_age(self, age: int) -> tuple[Floats, Floats, Floats]:
        """The rows are linear in an agent's own report and in its weight, so one matrix serves all agents.

        Returns that matrix, a view of its column for the weight, and the matrix that makes that column of a broadcast.
        """
        carried = np.linalg.matrix_power(self._drift, age - self._lead) @ self._at_stamp
        # The last column is only room for `receive` to fill. Fortran order makes it contiguous, which `dot` requires.
        matrix = np.array(carried[:, : self._states + 1], order="F")
        return matrix, matrix[:, -1], carried[:, self._states :].copy()


class Triggers:
    """Each agent follows what the aggregator knows of it. It counts on a report until a broadcast says otherwise."""

    def __init__(self, group: Group) -> None:
        design = group.design
        assert design.worth is not None and design.trigger is not None
        self._worth = design.worth
        self._threshold = design.trigger
        self._powers = Powers(design.A)
        self._period = design.period
        self._stamp = group.first_stamp - design.period
        self._known = np.zeros((design.states, design.size))
        """What the aggregator is taken to know of each agent, as of the round `_stamp`."""
        self._held = np.full(design.size, -1, np.int32)
        """The stamp of each agent's newest broadcast, or -1 before its first."""
        self._settled_from = np.full(design.size, group.first_stamp)
        """A broadcast with this stamp or a later one has the last word on what the aggregator knows."""

    def note_broadcast(self, stamp: int, agents: Indices | None) -> None:
        self._held[slice(None) if agents is None else agents] = stamp

    def apply_acknowledgements(self, used: SentReports) -> None:
        """Correct `_known` for each agent whose newest broadcast is no older than its last report, and not yet applied.

        `used` has what the aggregator used for each agent in each round.
        """
        agents = np.flatnonzero(self._held >= self._settled_from)
        if agents.size:
            held = self._held[agents]
            self._known[:, agents] = self._powers.apply(self._stamp - held, used.columns(held, agents))
            self._settled_from[agents] = held + 1

    def choose_senders(self, reports: Floats, decide: Callable[[Floats], Mask] | None) -> Mask:
        """Go on to the next round, for which the agents have these reports."""
        self._stamp += self._period
        self._known = self._powers.at(self._period) @ self._known
        news = reports - self._known
        worth = np.sum(news * (self._worth @ news), axis=0)  # The quadratic form, for each agent's column.
        senders: Mask = decide(worth) if decide else worth > self._threshold
        np.copyto(self._known, reports, where=senders)
        self._settled_from[senders] = self._stamp
        return senders
