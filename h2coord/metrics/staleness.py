"""What stale reports cost each agent, from the rounds that had them and the broadcasts that the agents took up.

A broadcast stamped s holds a report of each agent j with a stamp sⱼ ≤ s. Its error has the covariance
Σ μⱼ² σⱼ² W(0, s − sⱼ): one small matrix a round, which is zero for a complete one. Times are ticks.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask, Ticks
from h2coord.common.matrix_powers import Counts, NoiseOver, Powers, distinct
from h2coord.metrics.held import SavingTable
from h2coord.metrics.receptions import CHUNK, ReceptionLog, Receptions
from h2coord.wire.codec import unpack
from h2coord.wire.messages import Setup
from h2coord.wire.parcels import Parcel

MAX_BYTES = 2**29


@dataclass
class StaleRounds:
    """Incomplete rounds by stamp. Any other stamp is taken for that of a complete one."""

    newest: dict[int, Ticks] = field(default_factory=dict)
    """The stamp of each agent's report in it, or -1."""
    errors: dict[int, Floats] = field(default_factory=dict)

    def heard(self, stamps: Ticks, agents: range) -> Ticks:
        """The stamp of an agent's own report in each of these broadcasts. They have a column for each agent."""
        found, where = distinct(stamps)
        table = np.repeat(found.astype(np.int32)[:, None], len(agents), axis=1)
        for row, stamp in enumerate(found.tolist()):
            if stamp in self.newest:
                table[row] = self.newest[stamp][agents.start : agents.stop]
        return table.take(where * len(agents) + np.arange(len(agents)))

    def _errors_of(self, stamps: Counts, like: Floats) -> Floats:
        none = np.zeros(like.shape[-2:])
        return np.array([self.errors.get(stamp, none) for stamp in stamps.tolist()])

    def weigh(self, weights: Floats, flow: Powers, ticks: Ticks, stamps: Ticks) -> Floats:
        """tr(weight × the error of the broadcast, carried on to the tick). A tick and a weight go with each row."""
        found, where = distinct(stamps)
        pairs, where = distinct(where + len(found) * np.arange(len(stamps))[:, None])
        rows, columns = np.divmod(pairs, len(found))
        errors, traces = self._errors_of(found, weights), np.zeros(len(pairs))
        stale = np.flatnonzero(np.take(errors.any(axis=(1, 2)), columns))
        for some in np.array_split(stale, 1 + len(stale) * weights[0].size // 2**20):
            flows = flow.stack(ticks[rows[some], 0] - found[columns[some]])
            traces[some] = np.einsum("pij,pij->p", weights[rows[some]] @ flows, flows @ errors[columns[some]])
        return traces.take(where)

    def gain(self, weight: Floats, flow: Powers, taken: Receptions) -> Floats:
        """For each agent, by how much its uptakes raise tr(weight × the error), from a table by stamp and age."""
        stamps, rows = distinct(holds := np.concatenate([taken.held[None], taken.after]))
        # Where a broadcast is no news, any age will do, as the two terms cancel.
        is_news = taken.after > taken.before
        ages, columns = distinct(np.stack([taken.ticks - holds[:-1], taken.ticks - holds[1:]]) * is_news)
        errors, table = self._errors_of(stamps, weight).reshape(len(stamps), -1), np.empty((len(stamps), len(ages)))
        for some in np.array_split(np.arange(len(ages)), 1 + len(ages) * weight.size // 2**20):
            flows = flow.stack(ages[some])
            table[:, some] = errors @ (flows.swapaxes(1, 2) @ weight @ flows).reshape(len(some), -1).T
        rows *= len(ages)
        return np.asarray((table.take(rows[1:] + columns[1]) - table.take(rows[:-1] + columns[0])).sum(axis=0))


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
    at_end: StaleRounds = field(default_factory=StaleRounds)
    why_unknown: str | None = None


class Ledger:
    """Keeps the incomplete rounds for as long as an agent may use them, or the closed loop remembers that it did."""

    def __init__(self, setup: Setup, intensities: Floats, memory: int) -> None:
        """`intensities` has each agent's μ² σ²."""
        self._setup, self._memory, schedule = setup, memory, setup.schedule
        self._table, self._saving = SavingTable(setup), np.array(setup.metering.saving)
        self._flow = Powers(np.array(setup.dynamics.A))
        self._noise = NoiseOver(self._flow, np.array(setup.metering.covariance))
        self._weights = unpack(setup.weights, setup.count)
        self._intensities = intensities
        # How long after its due tick a broadcast may still be taken up.
        self._slack = (
            schedule.control_step + (schedule.clock == "real") * schedule.timeout_s * schedule.speed / schedule.tick_s
        )
        self._rounds, self._due = StaleRounds(), dict[int, int]()
        self._in_use: deque[tuple[int, set[int]]] = deque()
        """For the recent measurements: where each stops, and the stamps that were held in it."""
        self._x0 = unpack(setup.x0, setup.count, len(self._saving)) if setup.x0 else None
        self.found = Staleness(np.zeros(setup.count), np.zeros(setup.count), at_end=self._rounds)

    def note(self, parcels: Iterable[Parcel]) -> None:
        """These broadcasts are being sent to the workers."""
        for parcel in () if self.found.why_unknown else parcels:
            if (newest := parcel.round.report_stamps) is not None:
                self._rounds.newest[parcel.stamp], self._due[parcel.stamp] = newest, parcel.due
        if len(self._due) * (4 * self._setup.count + self._saving.nbytes) > MAX_BYTES:
            self._give_up("the loop remembers more incomplete rounds than the hub keeps")

    def _give_up(self, reason: str) -> None:
        self.found.why_unknown, self._rounds, self._due = reason, StaleRounds(), {}
        self.found.at_end = self.found.at_warmup = self._rounds

    def add(self, agents: range, log: ReceptionLog | None, recorded: int) -> None:
        """Take one measurement's uptakes. `recorded` is the tick up to which all workers' have been taken."""
        if not self._due:
            return
        if log is None:
            self._give_up("a worker did not list the broadcasts that it took up")
            return
        self._find_errors()
        if log.start >= self._setup.metering.warmup:
            self._add_losses(log, agents)
        for ticks, before, after in log.widened(len(agents)).steps() if self._x0 is not None else ():
            self._note_starts(ticks[:, 0], before, after, agents)
        self._in_use.append((log.stop, {*distinct(log.held)[0].tolist(), *log.stamps.tolist()}))
        self._forget(recorded)

    def _add_losses(self, log: ReceptionLog, agents: range) -> None:
        # With acknowledgement, agents that hold the same broadcasts still differ in their own reports.
        log = log.widened(len(agents)) if self._setup.acknowledge else log
        for taken in log.taken() if len(log.ticks) else ():
            some = agents[taken.agents] if len(log.held) > 1 else agents
            own = slice(some.start, some.stop)
            self.found.fleet_loss[own] += self._rounds.gain(self._saving, self._flow, taken)
            if self._setup.acknowledge:
                old, new = (self._own_error(taken.ticks, stamps, some) for stamps in (taken.before, taken.after))
                self.found.own_loss[own] += (new - old).sum(axis=0)

    def _find_errors(self) -> None:
        rounds = self._rounds
        unknown, most = [*rounds.newest.keys() - rounds.errors.keys()], 1 + CHUNK // self._setup.count
        for stamps in (unknown[first : first + most] for first in range(0, len(unknown), most)):
            # No noise precedes the start, so no report is like one stamped 0.
            lags = np.array(stamps, np.int32)[:, None] - np.maximum([rounds.newest[stamp] for stamp in stamps], 0)
            rows, agents = np.divmod(places := np.flatnonzero(lags > 0), self._setup.count)
            found, where = distinct(lags.take(places))
            shares = np.bincount(where + len(found) * rows, self._intensities.take(agents), len(stamps) * len(found))
            errors = np.tensordot(shares.reshape(len(stamps), len(found)), self._noise.stack(found), 1)
            rounds.errors |= zip(stamps, errors, strict=True)

    def _own_error(self, ticks: Ticks, stamps: Ticks, agents: range) -> Floats:
        heard = np.maximum(self._rounds.heard(stamps, agents), 0)
        return self._table.at(ticks - heard) - self._table.at(ticks - np.maximum(stamps, 0))

    def _note_starts(self, ticks: Ticks, before: Ticks, after: Ticks, agents: range) -> None:
        """Once a broadcast has had a report of everyone's, later ones say nothing new of x0."""
        x0 = self._x0
        assert x0 is not None
        stamps, where = distinct(np.concatenate([before[:1], after]))
        newest = [self._rounds.newest.get(stamp) for stamp in stamps.tolist()]
        count = self._setup.count
        reported = np.array([count if some is None else np.count_nonzero(some >= 0) for some in newest])
        if reported.min() == count:
            return
        levels = np.where(stamps < 0, -1, reported).take(where)
        learns = (levels[1:] > levels[:-1]) & ((levels[:-1] >= 0) | (levels[1:] < count))
        for row in np.flatnonzero(learns.any(axis=1)).tolist():
            some = np.flatnonzero(learns[row])
            behind = newest[where[row + 1, some[0]]]
            known, some = np.ones(count, bool) if behind is None else behind >= 0, some + agents.start
            knows_own = known[some] | (not self._setup.acknowledge)
            self.found.starts.append(PartlyKnownStart(int(ticks[row]), some, (self._weights * known) @ x0, knows_own))

    def _forget(self, recorded: int) -> None:
        rounds = self._rounds
        if recorded == self._setup.metering.warmup:
            self.found.at_warmup = StaleRounds(dict(rounds.newest), dict(rounds.errors))
        while self._in_use and self._in_use[0][0] < recorded - self._memory:
            self._in_use.popleft()
        needed = set().union(*(stamps for _, stamps in self._in_use))
        for stamp in [
            stamp for stamp, due in self._due.items() if due < recorded - self._slack and stamp not in needed
        ]:
            del self._due[stamp], rounds.newest[stamp], rounds.errors[stamp]
