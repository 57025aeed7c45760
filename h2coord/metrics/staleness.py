"""What stale reports cost each agent, from the rounds that had them and the broadcasts that the agents received.

A broadcast stamped s holds a report of each agent j with a stamp sⱼ ≤ s. Its error has the covariance
Σ μⱼ² σⱼ² W(0, s − sⱼ): one small matrix a round, which is zero for a complete one. Here σⱼ scales agent j's noise, and
W(0, k) is the covariance that k ticks of unit noise leave. Times are ticks, and a stamp of -1 stands for none.

Only the hub knows which reports a round had, and only a worker knows which broadcasts its agents received. The `Ledger`
in the hub puts the two together as the measurements come, and sums up in a `Staleness` what the prediction needs.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask, Ticks, places_where, stacked
from h2coord.common.matrix_powers import Counts, NoiseOver, Powers, covering, distinct
from h2coord.metrics.held import SavingTable
from h2coord.metrics.news import TICK, Receptions
from h2coord.metrics.receptions import CHUNK, ReceptionLog, joined
from h2coord.wire.codec import unpack
from h2coord.wire.messages import Setup
from h2coord.wire.parcels import Parcel

# If the incomplete rounds would take more memory than this, the run gets no prediction.
MAX_BYTES = 2**29
# Each accounting has a fixed cost, so a small fleet's logs wait until they have this many entries × agents.
MAX_UNSETTLED = 2**15
# Matrices are multiplied in stacks of about so many values.
STACK_VALUES = 2**20


@dataclass
class StaleRounds:
    """Incomplete rounds by stamp. Any other stamp is taken for that of a complete round."""

    report_stamps: dict[int, Ticks] = field(default_factory=dict)
    """The stamp of each agent's report in the round, or -1 for none."""
    errors: dict[int, Floats] = field(default_factory=dict)
    """The covariance of the error in the round's broadcast."""

    def own_report_stamps(self, stamps: Ticks, agents: range) -> Ticks:
        """Return the stamp of an agent's own report in each of these broadcasts, which have a column for each agent."""
        distinct_stamps, rows = distinct(stamps)
        table = np.repeat(distinct_stamps.astype(np.int32)[:, None], len(agents), axis=1)
        for row, stamp in enumerate(distinct_stamps.tolist()):
            if stamp in self.report_stamps:
                table[row] = self.report_stamps[stamp][agents.start : agents.stop]
        return table.take(rows * len(agents) + np.arange(len(agents)))  # table[row, agent], by its flat index.

    def _errors_of(self, stamps: Counts, shape: tuple[int, ...]) -> Floats:
        no_error = np.zeros(shape)
        return stacked([self.errors.get(stamp, no_error) for stamp in stamps.tolist()])

    def weigh(self, weights: Floats, powers: Powers, ticks: Ticks, stamps: Ticks) -> Floats:
        """Return tr(weight × the error of the broadcast, carried on to the tick) for each of `stamps`.

        A tick and a weight go with each row of `stamps`.
        """
        # Many agents hold the same broadcast, so each pair of a row and a stamp is worked out once. A pair is coded
        # as one number, which `divmod` takes apart.
        distinct_stamps, stamp_indices = distinct(stamps)
        pairs, pair_indices = distinct(stamp_indices + len(distinct_stamps) * np.arange(len(stamps))[:, None])
        pair_rows, pair_stamps = np.divmod(pairs, len(distinct_stamps))
        covariances = self._errors_of(distinct_stamps, weights.shape[-2:])
        stale_pairs = np.flatnonzero(np.take(covariances.any(axis=(1, 2)), pair_stamps))

        traces = np.zeros(len(pairs))
        for stack in np.array_split(stale_pairs, 1 + len(stale_pairs) * weights[0].size // STACK_VALUES):
            rows = pair_rows[stack]
            broadcasts = pair_stamps[stack]
            # With the flow Φ = Aᵏ over the age k, tr(weight Φ E Φ') sums the entrywise product of weight Φ and Φ E.
            flows = powers.stack(ticks[rows, 0] - distinct_stamps[broadcasts])
            traces[stack] = np.einsum("pij,pij->p", weights[rows] @ flows, flows @ covariances[broadcasts])
        return traces.take(pair_indices)

    def added_error(self, weight: Floats, powers: Powers, receptions: Receptions) -> Floats:
        """Return, for each agent, by how much its receptions raise tr(weight × the error of the broadcast it holds)."""
        held = np.stack([receptions.before, receptions.after])
        stamps, rows = covering(held)
        # Where a broadcast is no news, any age will do, as the terms before and after it cancel.
        is_news = receptions.after > receptions.before
        ages, columns = covering((receptions.ticks - held) * is_news)

        # tr(E Φ' weight Φ), with a row for each stamp's covariance E and a column for each age's flow Φ.
        table = np.empty((len(stamps), len(ages)))
        flat_covariances = self._errors_of(stamps, weight.shape[-2:]).reshape(len(stamps), -1)
        for stack in np.array_split(np.arange(len(ages)), 1 + len(ages) * weight.size // STACK_VALUES):
            flows = powers.stack(ages[stack])
            table[:, stack] = flat_covariances @ (flows.swapaxes(1, 2) @ weight @ flows).reshape(len(stack), -1).T

        rows *= len(ages)  # `take` indexes the flat table.
        error_before, error_after = table.take(rows + columns)
        return receptions.sum_by_agent(error_after - error_before)


class PartlyKnownStart(NamedTuple):
    """On this tick, these agents learn more of x0: the part of x̄(0) that has been reported, and maybe their own."""

    tick: int
    agents: Indices
    average: Floats
    knows_own: Mask


@dataclass
class Staleness:
    """What a prediction needs. The sums are over the measured window."""

    own_loss: Floats
    """How much less each agent's own news has saved it, for unit noise, where it waits for acknowledgement."""
    fleet_loss: Floats
    """How much less everyone's news in the average would have saved, with the weights μⱼ² σⱼ²."""
    starts: list[PartlyKnownStart] = field(default_factory=list)
    at_warmup: StaleRounds = field(default_factory=StaleRounds)
    """The incomplete rounds that were kept at the end of the warm-up. `at_end` has those at the end of the run."""
    at_end: StaleRounds = field(default_factory=StaleRounds)
    why_unknown: str | None = None
    """Why the ledger gave up, so that the run gets no prediction. None if it did not."""


class _StampsInUse(NamedTuple):
    """The stamps that a slot's agents held in the measurement that ends at `stop`."""

    stop: int
    stamps: set[int]


class Ledger:
    """Keeps the incomplete rounds for as long as an agent may use them, or the closed loop remembers that it did."""

    def __init__(self, setup: Setup, intensities: Floats, memory: int) -> None:
        """`intensities` has each agent's μ² σ², and `memory` is how many ticks the closed loop remembers."""
        self._setup = setup
        self._intensities = intensities
        self._memory = memory
        self._saving_table = SavingTable(setup)
        self._saving_weight = np.array(setup.metering.saving)
        """X̄ − X̂: the cost to go with no control, less that with it."""
        self._powers = Powers(np.array(setup.dynamics.A))
        self._noise_covariances = NoiseOver(self._powers, np.array(setup.metering.covariance))
        self._weights = unpack(setup.weights, setup.count)
        self._x0 = unpack(setup.x0, setup.count, len(self._saving_weight)) if setup.x0 else None

        schedule = setup.schedule
        self._max_lateness: float = schedule.control_step
        """How many ticks after it is due a broadcast may still be received."""
        if schedule.clock == "real":
            self._max_lateness += schedule.timeout_s * schedule.speed / schedule.tick_s

        self._rounds = StaleRounds()
        self._last_due: dict[int, int] = {}
        """For each of `_rounds`, the last tick on which its broadcast fell due for any agent."""
        self._in_use: deque[_StampsInUse] = deque()
        self._staleness = Staleness(np.zeros(setup.count), np.zeros(setup.count), at_end=self._rounds)
        self._unsettled: dict[range, list[ReceptionLog]] = {}
        """By a slot's agents, the logs that wait to be accounted for together."""
        self._unsettled_values = 0
        self._recorded = 0

    @property
    def staleness(self) -> Staleness:
        self._settle()
        return self._staleness

    def add_broadcasts(self, parcels: Iterable[Parcel]) -> None:
        """Keep the incomplete rounds among these broadcasts, which are being sent to the workers."""
        if self._staleness.why_unknown:
            return
        for parcel in parcels:
            report_stamps = parcel.round.report_stamps
            if report_stamps is not None:  # A complete round has none.
                self._rounds.report_stamps[parcel.stamp] = report_stamps
                self._last_due[parcel.stamp] = parcel.due
        # A round is kept as a stamp for each agent, and a covariance as large as the weight.
        round_bytes = TICK.itemsize * self._setup.count + self._saving_weight.nbytes
        if len(self._last_due) * round_bytes > MAX_BYTES:
            self._settle()  # This forgets the rounds that only the waiting logs need.
        if len(self._last_due) * round_bytes > MAX_BYTES:
            self._give_up("the loop remembers more incomplete rounds than the hub keeps")

    def _give_up(self, reason: str) -> None:
        self._rounds = StaleRounds()
        self._last_due = {}
        self._unsettled = {}
        self._staleness.why_unknown = reason
        self._staleness.at_warmup = self._rounds
        self._staleness.at_end = self._rounds

    def add(self, agents: range, log: ReceptionLog | None, recorded: int) -> None:
        """Take the receptions in one measurement. `recorded` is the tick up to which all workers' have been taken."""
        if not self._last_due:  # No incomplete round is kept, so no reception can have been stale.
            return
        if log is None:
            self._give_up("a worker did not list the broadcasts that it took up")
            return

        stamps_at_start, _ = distinct(log.held)
        self._in_use.append(_StampsInUse(log.stop, {*stamps_at_start.tolist(), *log.stamps.tolist()}))
        self._unsettled.setdefault(agents, []).append(log)
        self._unsettled_values += len(log.ticks) * len(agents)
        self._recorded = recorded
        # Logs are not joined across the end of the warm-up, nor on the real clock, where a worker may start afresh.
        must_settle = self._setup.metering.warmup in (log.stop, recorded) or self._setup.schedule.clock == "real"
        if must_settle or self._unsettled_values > MAX_UNSETTLED:
            self._settle()

    def _settle(self) -> None:
        if not self._unsettled:
            return
        self._compute_new_errors()
        for agents, logs in self._unsettled.items():
            log = joined(logs)
            if log.start >= self._setup.metering.warmup:
                self._add_losses(log, agents)
            if self._x0 is not None:
                for ticks, before, after in log.widened(len(agents)).steps():
                    self._note_starts(ticks[:, 0], before, after, agents, self._x0)
        self._unsettled = {}
        self._unsettled_values = 0
        self._forget(self._recorded)

    def _compute_new_errors(self) -> None:
        """Give its error to each round that has none yet."""
        rounds = self._rounds
        # Both keep the order in which the rounds came, so the new ones are the last.
        new_stamps = list(rounds.report_stamps)[len(rounds.errors) :]
        chunk_rounds = 1 + CHUNK // self._setup.count
        for first in range(0, len(new_stamps), chunk_rounds):
            stamps = new_stamps[first : first + chunk_rounds]
            rounds.errors |= zip(stamps, self._covariances_of_errors(stamps), strict=True)

    def _covariances_of_errors(self, stamps: list[int]) -> Floats:
        """Return Σ μⱼ² σⱼ² W(0, s − sⱼ) for each of these rounds."""
        report_stamps = stacked([self._rounds.report_stamps[stamp] for stamp in stamps])
        round_stamps = np.array(stamps, np.int32)
        stale, rows, agents = places_where(report_stamps < round_stamps[:, None])

        # No noise precedes the start, so no report is like one stamped 0.
        lags = round_stamps.take(rows) - np.maximum(report_stamps.take(stale), 0)

        # Agents with the same lag share one W, so their intensities are summed by round and lag.
        distinct_lags, columns = covering(lags)
        width = len(distinct_lags)
        # `bincount` adds each stale report's intensity to its cell of the flat table of rounds by lags.
        intensities = np.bincount(columns + width * rows, self._intensities.take(agents), len(stamps) * width)
        return np.tensordot(intensities.reshape(len(stamps), width), self._noise_covariances.stack(distinct_lags), 1)

    def _add_losses(self, log: ReceptionLog, slot_agents: range) -> None:
        if not len(log.ticks):
            return
        if self._setup.acknowledge:
            # Agents that hold the same broadcasts still differ in their own reports.
            log = log.widened(len(slot_agents))
        for receptions in log.by_agents() if self._setup.acknowledge else log.by_cases():
            # A log with one column stands for all the slot's agents.
            agents = slot_agents[receptions.agents] if len(log.held) > 1 else slot_agents
            entries = slice(agents.start, agents.stop)
            self._staleness.fleet_loss[entries] += self._rounds.added_error(
                self._saving_weight, self._powers, receptions
            )
            if self._setup.acknowledge:
                loss_before = self._own_loss(receptions.ticks, receptions.before, agents)
                loss_after = self._own_loss(receptions.ticks, receptions.after, agents)
                self._staleness.own_loss[entries] += (loss_after - loss_before).sum(axis=0)

    def _own_loss(self, ticks: Ticks, stamps: Ticks, agents: range) -> Floats:
        """Return the saving that each agent forgoes because its own report is older than the broadcast."""
        report_stamps = np.maximum(self._rounds.own_report_stamps(stamps, agents), 0)
        return self._saving_table.at(ticks - report_stamps) - self._saving_table.at(ticks - np.maximum(stamps, 0))

    def _note_starts(self, ticks: Ticks, before: Ticks, after: Ticks, slot_agents: range, x0: Floats) -> None:
        """Note the receptions that tell agents more of x0. The arrays are from `ReceptionLog.steps`."""
        count = self._setup.count
        stamps, stamp_indices = distinct(np.concatenate([before[:1], after]))
        # For each stamp, the stamps of its round's reports, or None if the round was complete.
        rounds = [self._rounds.report_stamps.get(stamp) for stamp in stamps.tolist()]
        reporters = np.array([count if reports is None else np.count_nonzero(reports >= 0) for reports in rounds])
        # Once a broadcast has had a report of everyone's, later ones say nothing new of x0.
        if reporters.min() == count:
            return

        # How many agents have a report in the broadcast that is held, or -1 with no broadcast.
        coverage = np.where(stamps < 0, -1, reporters).take(stamp_indices)
        coverage_before = coverage[:-1]
        coverage_after = coverage[1:]
        # A first broadcast that covers everyone is the ordinary start, and needs no note.
        learns = (coverage_after > coverage_before) & ((coverage_before >= 0) | (coverage_after < count))
        for row in np.flatnonzero(learns.any(axis=1)).tolist():
            columns = np.flatnonzero(learns[row])
            agents = columns + slot_agents.start
            # One entry has one broadcast, so the first agent that learns gives the round. Row 0 is before any entry.
            report_stamps = rounds[stamp_indices[row + 1, columns[0]]]
            has_reported = np.ones(count, bool) if report_stamps is None else report_stamps >= 0
            average = (self._weights * has_reported) @ x0
            knows_own = has_reported[agents] if self._setup.acknowledge else np.ones(len(agents), bool)
            self._staleness.starts.append(PartlyKnownStart(int(ticks[row]), agents, average, knows_own))

    def _forget(self, recorded: int) -> None:
        """Drop the rounds that no agent can still receive, and that none has held within the loop's memory."""
        rounds = self._rounds
        if recorded == self._setup.metering.warmup:
            self._staleness.at_warmup = StaleRounds(dict(rounds.report_stamps), dict(rounds.errors))

        while self._in_use and self._in_use[0].stop < recorded - self._memory:
            self._in_use.popleft()
        remembered = set().union(*(in_use.stamps for in_use in self._in_use))
        oldest_due = recorded - self._max_lateness
        expired = [stamp for stamp, due in self._last_due.items() if due < oldest_due and stamp not in remembered]
        for stamp in expired:
            del self._last_due[stamp]
            del rounds.report_stamps[stamp]
            del rounds.errors[stamp]
