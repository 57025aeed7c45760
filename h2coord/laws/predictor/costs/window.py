"""The exact expected cost of a run's measured window, from the broadcasts that its agents really received.

docs/explanation/theory.md gives the formula, under "A run's prediction". An agent's cost is the sum of three parts:

- what the noise would cost in the long run, given the savings that the workers counted as the news came;
- V at the window's start less V at its end, where V is the cost that past noise has still to cause (see `local_loop`);
- the cost of the same run with no noise, which is the response to x0 and to a set-point.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Ticks
from h2coord.common.matrix_powers import Powers
from h2coord.laws.predictor.costs.local_loop import CostToCome, LocalLoop
from h2coord.metrics.receptions import ReceptionLog, from_wire
from h2coord.metrics.record import Record
from h2coord.metrics.staleness import PartlyKnownStart, Staleness, StaleRounds
from h2coord.results.responses import shares, window_costs
from h2coord.results.window import Prediction, UnknownCost, agent_stops, steady_if_alike
from h2coord.scenario.set_point import SetPoint
from h2coord.scenario.timing import Timing
from h2coord.theory.discrete import DiscreteDesign
from h2coord.theory.fleet import Fleet
from h2coord.theory.plant import Matrix
from h2coord.theory.response import Change, merged
from h2coord.wire.messages import History

# V is worked out for so many agents at a time, which bounds the memory. It must be a multiple of 8.
BLOCK_AGENTS = 2**12
_MISSING = "a worker's last measurements are missing"


class _ReadHistory(NamedTuple):
    """What follows from a worker's history alone. A history lists the broadcasts that its agents received."""

    log: ReceptionLog
    first_uses: Ticks
    """The tick of each agent's first broadcast, or -1."""
    common_terms: CostToCome | None
    """The terms of V if every round was complete, where all the agents had the same broadcasts."""


@dataclass(frozen=True)
class Window:
    """A run's measured window, for a fleet of one kind, under the optimal law and the hard constraint."""

    fleet: Fleet
    gamma0_sq: float
    """One agent's long-run cost with no exchange, for unit noise."""
    timing: Timing
    x0: Matrix | None
    """A row for each agent. None is a start from rest."""
    total: SetPoint | None
    """The set-point for the weighted sum of the inputs, if there is one."""
    acknowledged: bool
    record: Record

    def predict(self) -> Prediction:
        """Return each agent's expected cost. Raises UnknownCost if the record is not enough to give it."""
        record = self.record
        timing = self.timing
        assert record.agent_ticks is not None
        if not record.histories:
            raise UnknownCost(_MISSING)
        if record.staleness and record.staleness.why_unknown:
            raise UnknownCost(record.staleness.why_unknown)

        loop = LocalLoop(self._design)
        window_s = record.agent_ticks * timing.tick_s  # Each agent has a length of its own.
        end_effects, first_uses = self._end_effects(loop)
        exact = Prediction(self._long_run_costs(window_s) + end_effects / window_s)
        if self.x0 is not None or self.total:
            by_agent, by_batch = self._noiseless_costs(loop, first_uses)
            exact = Prediction(exact.agents + by_agent / window_s, transient=by_batch / record.batch_ticks)

        # A steady run should predict just the design's cost, which spreads the savings over whole periods.
        periods = self._due_before(timing.warmup + record.agent_ticks) - self._due_before(timing.warmup)
        has_steady_figure = periods.all() and np.any(self.fleet.noise)  # It needs noise, and a period for each agent.
        if not has_steady_figure:
            return exact
        steady = Prediction(self._long_run_costs(periods * timing.period * timing.tick_s))
        return steady_if_alike(exact, steady, record, timing)

    @property
    def _design(self) -> DiscreteDesign:
        design, _ = self.fleet.kinds[0]
        return design

    @property
    def _staleness(self) -> Staleness:
        """The account of the stale reports, which is all zeros if there were none."""
        return self.record.staleness or Staleness(np.zeros(1), np.zeros(1))

    def _due_before(self, tick: Matrix | int) -> Matrix:
        """Count the broadcasts that are due before this tick."""
        return np.maximum(np.ceil((tick - self.timing.delay) / self.timing.period), 0)

    def _long_run_costs(self, duration_s: Matrix) -> Matrix:
        """Return each agent's long-run cost, if the news that it received had been spread over this time."""
        saved = self.record.agent_saved
        assert saved is not None
        # `saved` is for unit noise, as if every round had been complete. Stale reports take `own_loss` from the
        # saving of an agent's own news, and `fleet_loss` from that of the news in the average.
        stale = self._staleness
        from_own_noise = self.fleet.intensity * (self.gamma0_sq - (saved - stale.own_loss) / duration_s)
        from_average = self.fleet.weights**2 * (self.fleet.average_intensity * saved - stale.fleet_loss) / duration_s
        return from_own_noise + from_average

    def _end_effects(self, loop: LocalLoop) -> tuple[Matrix, Ticks]:
        """Return V at the window's start less V at its end, and the tick of each agent's first broadcast or -1."""
        mu_sq = self.fleet.weights**2
        intensity = self.fleet.intensity
        average_intensity = self.fleet.average_intensity
        in_average = self.fleet.weights * self.fleet.covariance_with_average

        @lru_cache(2)  # On a perfect network, every worker has the same two histories.
        def read(history: History | None, count: int) -> _ReadHistory:
            return _read_history(history, count, loop)

        def cost_to_come(history: History | None, agents: range, rounds: StaleRounds) -> Matrix:
            log, _, common_terms = read(history, len(agents))
            costs = []
            for first in range(0, len(agents), BLOCK_AGENTS):
                block = agents[first : first + BLOCK_AGENTS]
                terms = common_terms
                if terms is None or rounds.errors:
                    block_log = log.of_agents(range(first, first + len(block)))
                    stale_rounds = rounds if rounds.errors else None
                    terms = loop.cost_to_come(block_log, block, stale_rounds, acknowledged=self.acknowledged)
                columns = slice(block.start, block.stop)
                # This is the formula of `CostToCome`. The cross term arises as the average holds the agent's own noise.
                from_own_noise = intensity[columns] * terms.own_noise + 2 * in_average[columns] * terms.cross
                from_average = average_intensity * terms.average + terms.stale
                costs.append(from_own_noise + mu_sq[columns] * from_average)
            return np.concatenate(costs)

        end_effects = np.zeros(len(mu_sq))
        first_uses = np.zeros(len(mu_sq), np.int32)
        for agents, at_start, at_stop in self.record.histories:
            columns = slice(agents.start, agents.stop)
            first_uses[columns] = read(at_stop, len(agents)).first_uses
            end_effects[columns] -= cost_to_come(at_stop, agents, self._staleness.at_end)
            if self.timing.warmup:  # Otherwise no noise precedes the window.
                end_effects[columns] += cost_to_come(at_start, agents, self._staleness.at_warmup)
        return end_effects, first_uses

    def _noiseless_costs(self, loop: LocalLoop, first_uses: Ticks) -> tuple[Matrix, Matrix]:
        """Return the cost of the same run with no noise: for each agent, and in all for each batch."""
        n, m = self._design.step.Bu.shape
        mu = self.fleet.weights
        warmup = self.timing.warmup
        stops = agent_stops(self.record, warmup)
        # The loop has n rows for x, n for its steered part g, m for the held input and m for the set-point's share.
        set_point_rows = slice(-m, None)

        all_stop_together = not np.ptp(stops)
        if self.x0 is None and all_stop_together:
            # Every agent's response is then its μ times that of an agent of weight 1, so one column is enough.
            changes = shares(self.total, np.ones(1), set_point_rows)
            at_rest = np.zeros((2 * (n + m), 1))
            unit_cost, by_batch = window_costs(loop.response(), at_rest, changes, self.record, warmup, stops[:1])
            return mu**2 * unit_cost, by_batch

        x0 = np.zeros((len(mu), n)) if self.x0 is None else self.x0
        state = np.vstack([x0.T, np.zeros((n + 2 * m, len(x0)))])
        changes = merged(self._news_of_x0(x0, first_uses), shares(self.total, mu, set_point_rows))
        return window_costs(loop.response(), state, changes, self.record, warmup, stops)

    def _news_of_x0(self, x0: Matrix, first_uses: Ticks) -> Iterator[Change]:
        """Yield what each broadcast adds to g, the part of the state that the closed loop steers, by telling of x0."""
        mu = self.fleet.weights
        n = x0.shape[1]
        flow = Powers(self._design.step.A)
        deviations_so_far = np.zeros_like(x0)
        # `average` is the part of x̄(0) that has been reported so far, and `knows_own` marks the agents that act on
        # their own x0. The news is the change in a deviation, carried on from tick 0.
        for tick, agents, average, knows_own in self._receptions_of_x0(x0, first_uses):
            deviations = x0[agents] * knows_own[:, None] - np.outer(mu[agents], average)
            news = flow.at(tick) @ (deviations - deviations_so_far[agents]).T
            yield Change(tick, slice(n, 2 * n), news, agents, adds=True)
            deviations_so_far[agents] = deviations

    def _receptions_of_x0(self, x0: Matrix, first_uses: Ticks) -> list[PartlyKnownStart]:
        """List, in time order, when the agents learn of x0.

        One complete broadcast tells an agent all about x0. Incomplete broadcasts may tell it piece by piece, and the
        account of the stale reports lists those agents.
        """
        receptions = list(self._staleness.starts)
        told_at_once = first_uses.copy()  # The tick for each agent, or -1 if it is told piece by piece, or never.
        for _, agents, _, _ in receptions:
            told_at_once[agents] = -1

        for tick in np.unique(told_at_once[told_at_once >= 0]).tolist():
            agents = np.flatnonzero(told_at_once == tick)
            receptions.append(PartlyKnownStart(tick, agents, self.fleet.weights @ x0, knows_own=np.ones(1, bool)))
        return sorted(receptions, key=lambda reception: reception.tick)


def _read_history(history: History | None, count: int, loop: LocalLoop) -> _ReadHistory:
    """Decode the history of a worker that has so many agents."""
    if history is None:
        raise UnknownCost(_MISSING)
    log, first_uses = from_wire(history, count)
    oldest_remembered = max(log.stop - loop.memory, 0)
    if log.start > oldest_remembered:
        raise UnknownCost("the loop remembers more broadcasts than a worker keeps")
    # On the wire, a tick past the log's end says that the agent has had no broadcast yet.
    first_uses = np.where(first_uses < log.stop, first_uses, -1)
    common_terms = loop.cost_to_come(log, range(count)) if len(log.held) == 1 else None
    return _ReadHistory(log, first_uses, common_terms)
