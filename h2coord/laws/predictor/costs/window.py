"""The exact expected cost of a run's measured window, from the broadcasts that its agents really took up."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from h2coord.common.arrays import Ticks
from h2coord.common.matrix_powers import Powers
from h2coord.laws.predictor.costs.local_loop import LocalLoop
from h2coord.metrics.receptions import ReceptionLog, from_wire
from h2coord.metrics.record import Record
from h2coord.metrics.staleness import Staleness, StaleRounds
from h2coord.results.responses import over_window, shares
from h2coord.results.window import Prediction, UnknownCost, agent_stops, steady_if_alike
from h2coord.scenario.set_point import SetPoint
from h2coord.scenario.timing import Timing
from h2coord.theory.fleet import Fleet
from h2coord.theory.plant import Matrix
from h2coord.theory.response import Change, merged
from h2coord.wire.messages import History

_MISSING = "a worker's last measurements are missing"


@dataclass(frozen=True)
class Window:
    """For a fleet of one kind, under the optimal law and the hard constraint."""

    fleet: Fleet
    gamma0_sq: float
    timing: Timing
    x0: Matrix | None
    total: SetPoint | None
    acknowledged: bool
    record: Record

    def predict(self) -> Prediction:
        record, timing = self.record, self.timing
        assert record.agent_ticks is not None
        if not record.histories:
            raise UnknownCost(_MISSING)
        if record.staleness and record.staleness.why_unknown:
            raise UnknownCost(record.staleness.why_unknown)
        loop, window_s = LocalLoop(self.fleet.kinds[0][0]), record.agent_ticks * timing.tick_s
        ends, first_uses = self._ends(loop)
        exact = Prediction(self._cost(window_s) + ends / window_s)
        if self.x0 is not None or self.total:
            known, by_batch = self._response(loop, first_uses)
            exact = Prediction(exact.agents + known / window_s, by_batch / record.batch_ticks)

        def due_before(tick: Matrix | int) -> Matrix:
            return np.maximum(np.ceil((tick - timing.delay) / timing.period), 0)

        periods = due_before(timing.warmup + record.agent_ticks) - due_before(timing.warmup)
        if not (periods.all() and np.any(self.fleet.noise)):
            return exact
        return steady_if_alike(exact, Prediction(self._cost(periods * timing.period * timing.tick_s)), record, timing)

    @property
    def _in_average(self) -> float:
        """Σ μⱼ² σⱼ²."""
        return float(self.fleet.weights**2 @ self.fleet.intensity)

    @property
    def _staleness(self) -> Staleness:
        return self.record.staleness or Staleness(np.zeros(1), np.zeros(1))

    def _cost(self, over_s: Matrix) -> Matrix:
        """In the long run, if the news that was taken up had been spread over this time."""
        saved, stale = self.record.agent_saved, self._staleness
        assert saved is not None
        own = self.fleet.intensity * (self.gamma0_sq - (saved - stale.own_loss) / over_s)
        return own + self.fleet.weights**2 * (self._in_average * saved - stale.fleet_loss) / over_s

    def _ends(self, loop: LocalLoop) -> tuple[Matrix, Ticks]:
        """V at the window's start less V at its end, and the tick of each agent's first broadcast or -1."""
        squares, count = self.fleet.weights**2, len(self.fleet.weights)
        intensity = self.fleet.intensity

        @lru_cache(2)  # On a perfect network, every worker has the same two histories.
        def read(history: History | None, agents: int) -> tuple[ReceptionLog, Ticks, Matrix]:
            if history is None:
                raise UnknownCost(_MISSING)
            log, first_uses = from_wire(history, agents)
            if log.start > max(log.stop - loop.memory, 0):
                raise UnknownCost("the loop remembers more broadcasts than a worker keeps")
            return log, np.where(first_uses < log.stop, first_uses, -1), np.array(loop.to_come(log, range(agents)))

        def to_come(history: History | None, agents: range, rounds: StaleRounds) -> Matrix:
            (log, _, parts), some = read(history, len(agents)), slice(agents.start, agents.stop)
            if rounds.errors:
                parts = np.array(loop.to_come(log, agents, rounds, acknowledged=self.acknowledged))
            own, cross, shared, stale = parts
            from_average = self._in_average * shared + stale
            return np.asarray(intensity[some] * (own + 2 * squares[some] * cross) + squares[some] * from_average)

        ends, first_uses = np.zeros(count), np.zeros(count, np.int32)
        for agents, at_start, at_stop in self.record.histories:
            some = slice(agents.start, agents.stop)
            first_uses[some] = read(at_stop, len(agents))[1]
            ends[some] -= to_come(at_stop, agents, self._staleness.at_end)
            if self.timing.warmup:
                ends[some] += to_come(at_start, agents, self._staleness.at_warmup)
        return ends, first_uses

    def _response(self, loop: LocalLoop, first_uses: Ticks) -> tuple[Matrix, Matrix]:
        """The cost of the same run with no noise: for each agent, and in all for each batch."""
        (n, m), mu, warmup = self.fleet.kinds[0][0].step.Bu.shape, self.fleet.weights, self.timing.warmup
        stops = agent_stops(self.record, warmup)
        if self.x0 is None and not np.ptp(stops):  # Every agent's response is then its μ times the same.
            changes = shares(self.total, np.ones(1), slice(-m, None))
            one, by_batch = over_window(
                loop.response(), np.zeros((2 * (n + m), 1)), changes, self.record, warmup, stops[:1]
            )
            return mu**2 * one, by_batch
        x0 = np.zeros((len(mu), n)) if self.x0 is None else self.x0
        state = np.vstack([x0.T, np.zeros((n + 2 * m, len(x0)))])
        changes = merged(self._news_of_x0(x0, first_uses), shares(self.total, mu, slice(-m, None)))
        return over_window(loop.response(), state, changes, self.record, warmup, stops)

    def _news_of_x0(self, x0: Matrix, first_uses: Ticks) -> Iterator[Change]:
        """One complete broadcast tells an agent all about x0. Incomplete ones may tell it piece by piece."""
        mu, n, flow = self.fleet.weights, x0.shape[1], Powers(self.fleet.kinds[0][0].step.A)
        news = [(*start,) for start in self._staleness.starts]
        first_uses = first_uses.copy()
        for _, agents, _, _ in news:
            first_uses[agents] = -1
        for tick in np.unique(first_uses[first_uses >= 0]).tolist():
            news.append((tick, np.flatnonzero(first_uses == tick), mu @ x0, np.ones(1, bool)))
        known = np.zeros_like(x0)
        for tick, agents, average, knows_own in sorted(news, key=lambda piece: piece[0]):
            now = x0[agents] * knows_own[:, None] - np.outer(mu[agents], average)
            yield Change(tick, slice(n, 2 * n), flow.at(tick) @ (now - known[agents]).T, agents, adds=True)
            known[agents] = now
