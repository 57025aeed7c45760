"""The exact expected cost of a run's measured window, for linear true plants that differ from the design's."""

from typing import TYPE_CHECKING

import numpy as np

from h2coord.metrics.record import Record
from h2coord.results.window import Prediction, UnknownCost, agent_stops, steady_if_alike
from h2coord.theory.plant import Matrix
from h2coord.theory.true_loop import LinearFleet, NoiseCosts, TrueLoop

if TYPE_CHECKING:
    from h2coord.results.expectation import Expectation

# The response to x0 and to a set-point is stepped tick by tick. A tick's work is the agents' states and this overhead.
TICK_OVERHEAD = 2000
MAX_WORK = 5 * 10**8
# With no set-point, the response has died away once each of its rows is below this share of that row's peak.
FADED = 1e-12
TICKS_BETWEEN_CHECKS = 64


def why_not_linear(expected: "Expectation", record: Record) -> str | None:
    """Say how the run departed from the loop that the formula takes, if it did."""
    if record.reached_a_limit:
        return "an input reached its limit"
    if not expected.law.uses_broadcasts:
        return None
    if expected.is_triggered:
        return "when an agent reports depends on its state"
    if expected.has_own_aggregator:
        return "the aggregator is your own"
    rounds = record.messages.rounds
    if rounds.incomplete or rounds.empty or not record.on_time:
        return "some messages were lost or later than the delay, and a true plant differs from the design's"
    return record.why_unpredictable


def predict_with_true_plants(expected: "Expectation", record: Record) -> Prediction:
    error = expected.model_error
    assert error
    timing = expected.timing
    reason = error.why_no_loop or why_not_linear(expected, record)
    # A mode that neither decays nor grows leaves the response exact, but makes the noise's cost a matter of chance.
    if not reason and (expected.is_noisy or error.stable is False):
        reason = error.why_no_cost
    if reason:
        raise UnknownCost(reason)
    if (agent_stops(record, timing.warmup) != record.ticks).any():
        raise UnknownCost("the workers stopped on different ticks")

    loop = error.loop
    assert loop
    penalty_weight = expected.fleet.penalty or 0
    window = range(timing.warmup, record.ticks)
    of_noise = loop.over(window) if expected.is_noisy else NoiseCosts(np.zeros(len(loop.weights)), 0.0)
    exact = Prediction(of_noise.agents, penalty=penalty_weight * of_noise.u_bar_mean_square)
    if expected.set_point or expected.x0[0] is not None:
        return _with_response(exact, loop, expected, record)
    if not expected.is_noisy:
        return exact
    steady = Prediction(loop.long_run.agents, penalty=penalty_weight * loop.long_run.u_bar_mean_square)
    return steady_if_alike(exact, steady, record, timing)


def _with_response(of_noise: Prediction, loop: TrueLoop, expected: "Expectation", record: Record) -> Prediction:
    """Add the cost of the response to x0 and to the set-point."""
    timing = expected.timing
    x0 = expected.x0[0]  # True plants need a fleet of one kind.
    if x0 is None:  # Each agent then follows ρ times its group's average.
        at_rest = np.zeros(loop.averages.matrices.A.shape[:2])
        group_sums, tick_costs, imbalances = _response(loop.averages, at_rest, expected, record.ticks)
        agent_sums = loop.weights_in_groups**2 * group_sums[loop.group_of_agent]
    else:
        agent_sums, tick_costs, imbalances = _response(loop.every_agent(), x0, expected, record.ticks)

    penalties = (expected.fleet.penalty or 0) * imbalances
    batch_starts = timing.warmup + np.cumsum([0, *record.batch_ticks[:-1]]).astype(int)
    return Prediction(
        agents=of_noise.agents + agent_sums / ((record.ticks - timing.warmup) * timing.tick_s),
        transient=np.add.reduceat(tick_costs + timing.tick_s * penalties, batch_starts) / record.batch_ticks,
        penalty=of_noise.penalty + float(penalties[timing.warmup :].mean()),
    )


def _response(fleet: LinearFleet, x0: Matrix, expected: "Expectation", ticks: int) -> tuple[Matrix, Matrix, Matrix]:
    """Step the loop with no noise. Returns each agent's cost in the window, and each tick's cost and ū'ū."""
    most_ticks = MAX_WORK // (TICK_OVERHEAD + len(x0) * fleet.rows)
    too_long = UnknownCost(
        f"with these true plants the response to x0 or a set-point is followed for up to {most_ticks:,} ticks"
    )
    if expected.set_point and ticks > most_ticks:
        raise too_long
    matrices = fleet.matrices
    totals = _totals(expected, ticks)

    state = fleet.start(x0)
    peaks = np.abs(state).max(axis=0)
    share_response = np.zeros((*x0.shape, 1))
    agent_sums = np.zeros(len(x0))
    tick_costs = np.zeros(ticks)
    imbalances = np.zeros(ticks)
    for tick in range(ticks):
        if tick > most_ticks:
            raise too_long
        total = 0.0 if totals is None else totals[tick]
        side_input = fleet.shares * total
        if totals is not None and not fleet.exchanges:  # Local control does not fight the response to its share.
            share = side_input
            side_input = share - matrices.gain @ share_response
            share_response = matrices.design_A @ share_response + matrices.design_Bu @ share
        state, u, z = fleet.step(tick, state, side_input)

        if tick >= expected.timing.warmup:
            costs = np.square(z).sum(axis=(1, 2))
            agent_sums += costs
            tick_costs[tick] = costs.sum()
            if expected.fleet.penalty:
                imbalances[tick] = np.square(fleet.total_of(u) - total).sum()
        if totals is None and tick % TICKS_BETWEEN_CHECKS == 0:
            sizes = np.abs(state).max(axis=0)
            peaks = np.maximum(peaks, sizes)
            if np.all(sizes <= FADED * peaks):
                break
    return agent_sums, tick_costs, imbalances


def _totals(expected: "Expectation", ticks: int) -> Matrix | None:
    """Return the total that the law aims at on each tick, as a column. None with no set-point."""
    if not expected.set_point:
        return None
    timing = expected.timing
    each_tick = np.arange(ticks)
    if not expected.law.has_plan:
        return expected.set_point.totals_at(each_tick)[:, :, None]
    stamps = (each_tick - timing.delay) // timing.period * timing.period
    totals = expected.set_point.totals_at(each_tick if expected.planning.preview else stamps)
    totals[: timing.delay] = 0  # No plan has come yet.
    return totals[:, :, None]
