"""The price law's exact costs and its design's figures. This loads SciPy.

`loop` has the cost of the noise, and `stability` says whether the loop is stable. This file adds the response to x0
and to the set-point, and says why a figure is not known.
"""

from functools import lru_cache

import numpy as np

from h2coord.common.stacks import AgentMatrices, side_by_side
from h2coord.laws.base import ExactCosts
from h2coord.laws.price.costs.loop import MAX_STATES, FleetLoop
from h2coord.laws.price.costs.stability import Verdict, drifting_agent, stability
from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.window import Prediction, UnknownCost, agent_stops, steady_if_alike
from h2coord.scenario.scenario import Scenario
from h2coord.theory.design import Design
from h2coord.theory.discrete import TIME_ROUNDING, ExchangeSettings
from h2coord.theory.fleet import Fleet
from h2coord.theory.plant import Matrix, imprecise
from h2coord.theory.precision import AGREEMENT

_WHY_NO_COST = {
    Verdict.UNSTABLE: "the loop is unstable",
    Verdict.MARGINAL: "the loop has a mode that does not decay, as the total charge of a fleet of stores does not",
    Verdict.UNKNOWN: "rounding leaves it open whether the loop is stable",
}
_UNSTABLE = (
    "The price law is unstable for this fleet: through the price, some agents undo the feedback of others. Weight the "
    "inputs more, with R or Dzu, above all those of the agents with the highest gains, and give any plant that is "
    "unstable by itself an F_bar. The optimal law is stable for any [[kinds]] whose plants are."
)


class PriceCosts(ExactCosts):
    def design(self, scenario: Scenario) -> Design:
        fleet = scenario.fleet
        timing = scenario.timing
        loop = _loop_of(fleet)
        verdict = stability(loop)
        is_small = loop.states <= MAX_STATES
        why_no_cost = _WHY_NO_COST.get(verdict) or fleet.why_no_cost(covers_mixed=True)
        if not (why_no_cost or is_small):
            why_no_cost = f"the fleet has {loop.states:,} states in all, and the formula takes up to {MAX_STATES:,}"

        agent_costs = None
        sensor_cost = None
        if not why_no_cost:
            agent_costs = loop.agent_costs(timing.period, timing.delay) / timing.tick_s
            total = loop.total_cost(timing.period, timing.delay) / timing.tick_s
            if not np.isclose(agent_costs.sum(), total, rtol=AGREEMENT, atol=0):
                raise imprecise("the fleet's cost")
            if fleet.has_sensor:
                with_true_states = FleetLoop(fleet.without_sensors()).total_cost(timing.period, timing.delay)
                sensor_cost = max(total - with_true_states / timing.tick_s, 0)

        return fleet.design_with(
            agent_costs,
            why_no_cost=why_no_cost,
            stable={Verdict.STABLE: True, Verdict.UNSTABLE: False}.get(verdict),
            spectral_radius=loop.spectral_radius if is_small else None,
            sensor_cost=sensor_cost,
            warnings=[_UNSTABLE] if verdict is Verdict.UNSTABLE else _drift_warnings(loop, timing.period, timing.delay),
        )

    def of_run(self, expected: Expectation, record: Record) -> Prediction:
        timing = expected.timing
        rounds = record.messages.rounds
        if record.why_unpredictable:
            raise UnknownCost(record.why_unpredictable)
        if rounds.incomplete or rounds.empty or not record.on_time:
            raise UnknownCost("some messages were lost or later than the delay")
        if (agent_stops(record, timing.warmup) != record.ticks).any():
            raise UnknownCost("the workers stopped on different ticks")
        has_noise = bool(np.any(expected.fleet.noise))
        if has_noise and expected.design.why_no_cost:
            raise UnknownCost(expected.design.why_no_cost)

        loop = _loop_of(expected.fleet)
        window = range(timing.warmup, record.ticks)
        agent_costs = np.zeros(len(expected.fleet.weights))
        if has_noise:
            agent_costs = loop.agent_costs(timing.period, timing.delay, window) / timing.tick_s
        if expected.set_point or any(x0 is not None for x0 in expected.x0):
            cost_sums, batch_sums = _noiseless_costs(loop, expected, record)
            return Prediction(agent_costs + cost_sums / (len(window) * timing.tick_s), batch_sums / record.batch_ticks)
        long_run = expected.design.agents.cost_at_tick
        exact = Prediction(agent_costs)
        return exact if long_run is None else steady_if_alike(exact, Prediction(long_run), record, timing)

    def long_run(self, scenario: Scenario, exchange: ExchangeSettings | None) -> float | None:
        if exchange is None or not exchange.is_on_time or scenario.nominal_design.why_no_cost:
            return None
        tick_s = scenario.timing.tick_s
        period = (exchange.period or tick_s) / tick_s
        delay = exchange.delay / tick_s
        if not np.allclose([period, delay], np.round([period, delay]), rtol=TIME_ROUNDING, atol=0):
            return None  # The formula is for whole ticks.
        return _loop_of(scenario.fleet).total_cost(round(period), round(delay)) / tick_s

    def long_run_imbalance(self, scenario: Scenario, exchange: ExchangeSettings | None) -> float:
        return 0.0


@lru_cache(maxsize=1)  # The design, a run's prediction and each step of a search for a limit all ask for the same.
def _loop_of(fleet: Fleet) -> FleetLoop:
    return FleetLoop(fleet)


def _drift_warnings(loop: FleetLoop, period: int, delay: int) -> list[str]:
    drift = drifting_agent(loop, period, delay)
    if drift is None:
        return []
    agent, factor = drift
    return [
        f"The delay is too long for agent {agent} to recover from a missed broadcast. Its gap to its twin in the "
        f"aggregator then grows by the factor {factor:.4g} each period, and so does the total's error. Shorten "
        "exchange.delay, or weight that agent's input more."
    ]


def _noiseless_costs(loop: FleetLoop, expected: Expectation, record: Record) -> tuple[Matrix, Matrix]:
    """Step the response to x0 and the set-point. Returns its cost for each agent, and in each batch of the window."""
    timing = expected.timing
    kinds = loop.kinds
    ticks = np.arange(record.ticks)
    totals = np.zeros((record.ticks, len(loop.response)))
    if expected.set_point:
        stamps = (ticks - timing.delay) // timing.period * timing.period
        totals = expected.set_point.totals_at(ticks if expected.planning.preview else stamps)

    gains = [AgentMatrices(kind.gain) for kind in kinds]
    steps = [AgentMatrices(side_by_side(kind.A, kind.Bu)) for kind in kinds]
    cost_factors = [AgentMatrices(kind.cost) for kind in kinds]
    states = [
        np.zeros((kind.n, len(kind.weights))) if x0 is None else x0.T
        for kind, x0 in zip(kinds, expected.x0, strict=True)
    ]
    agent_sums = np.zeros(len(expected.fleet.weights))
    tick_sums = np.zeros(record.ticks)
    for tick, total in enumerate(totals):
        wanted = [gain @ state for gain, state in zip(gains, states, strict=True)]
        price = (total - sum(u @ kind.weights for kind, u in zip(kinds, wanted, strict=True))) / loop.response
        for number, kind in enumerate(kinds):
            u = wanted[number] + kind.slopes.T * price[:, None]
            if tick < timing.delay:  # No plan has come yet.
                u = np.zeros_like(u)
            signals = np.concatenate([states[number], u])
            states[number] = steps[number] @ signals
            if tick >= timing.warmup:
                costs = np.square(cost_factors[number] @ signals).sum(axis=0)
                agent_sums[kind.agents] += costs
                tick_sums[tick] += costs.sum()
    batch_starts = timing.warmup + np.cumsum([0, *record.batch_ticks[:-1]]).astype(int)
    return agent_sums, np.add.reduceat(tick_sums, batch_starts)
