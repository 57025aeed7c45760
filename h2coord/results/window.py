"""The exact expected cost of a run's measured window: what every law's prediction has in common.

The loop is linear and the noise has a mean of zero, so the cost is a sum of two parts: what the noise causes, and the
response to x0 and the set-point, which is known in advance. Each law's folder has the formulas that are special to it.
"""

from dataclasses import dataclass

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.metrics.record import Record
from h2coord.results.responses import shares, window_costs
from h2coord.scenario.set_point import SetPoint
from h2coord.scenario.timing import Timing
from h2coord.theory.fleet import Fleet
from h2coord.theory.mixed import MixedLaw
from h2coord.theory.mixed_costs import announce_slow_prediction, noise_costs, noiseless_loops
from h2coord.theory.plant import Matrix
from h2coord.theory.response import merged

# The ends of the measured window are left out of a prediction if they come to less than this many standard errors.
# A steady run then predicts the very figure that the design gives.
NEGLIGIBLE = 0.01


class UnknownCost(Exception):
    """The message completes "There is no exact figure, because"."""


@dataclass(frozen=True)
class Prediction:
    """The expected cost of a run's measured window."""

    agents: Matrix
    """Each agent's expected cost."""
    transient: Matrix | None = None
    """For each batch, the part of a tick's mean total cost that is known in advance, and so is no scatter."""
    penalty: float = 0.0
    """The expected cost of the penalty on ū, which belongs to no agent."""

    @property
    def total(self) -> float:
        return float(self.agents.sum()) + self.penalty


def predict_mixed(
    law: MixedLaw, fleet: Fleet, timing: Timing, x0: list[Matrix | None], total: SetPoint | None, record: Record
) -> Prediction:
    """Predict the cost of a law in which nothing depends on the network, or of a run with every broadcast on time."""
    if (agent_stops(record, timing.warmup) != record.ticks).any():
        raise UnknownCost("the workers stopped on different ticks")
    penalty_weight = fleet.penalty or 0  # On ū'ū. The fleet has None for the hard constraint.
    window = range(timing.warmup, record.ticks)
    has_x0 = any(start is not None for start in x0)
    announce_slow_prediction(law, record.ticks, has_x0=has_x0)

    # First, the part that the noise causes.
    agent_costs, u_bar_mean_square = noise_costs(law, fleet.intensity, window)
    if total is None and not has_x0:
        long_run = noise_costs(law, fleet.intensity)
        exact = Prediction(agent_costs, penalty=penalty_weight * u_bar_mean_square)
        steady = Prediction(long_run.agents, penalty=penalty_weight * long_run.imbalance)
        return steady_if_alike(exact, steady, record, timing)

    # Then the part that is known in advance: a noiseless loop for each kind's cost, and one whose cost is ū'ū.
    starts = [
        np.zeros((len(kind.gain_index), kind.local.plant.n)) if start is None else start
        for kind, start in zip(law.kinds, x0, strict=True)
    ]
    *kind_parts, imbalance_part = noiseless_loops(law, starts, record.ticks)

    imbalance_sums, batch_imbalances = window_costs(*imbalance_part, record, timing.warmup, record.ticks)
    u_bar_mean_square = u_bar_mean_square + imbalance_sums[0] / len(window)
    batch_costs = penalty_weight * timing.tick_s * batch_imbalances

    for kind, (response, state, changes) in zip(law.kinds, kind_parts, strict=True):
        set_point_rows = slice(-kind.local.plant.m, None)  # The loop keeps its last rows for this further input.
        set_point_changes = shares(total, law.weights[kind.agents], set_point_rows)
        all_changes = merged(changes, set_point_changes)
        cost_sums, kind_batch_costs = window_costs(response, state, all_changes, record, timing.warmup, record.ticks)
        agent_costs[kind.agents] += cost_sums / (len(window) * timing.tick_s)
        batch_costs += kind_batch_costs
    return Prediction(agent_costs, batch_costs / record.batch_ticks, penalty_weight * u_bar_mean_square)


def agent_stops(record: Record, warmup: int) -> Indices:
    """Return the tick on which each agent stopped. They may differ if a run on the real clock was interrupted."""
    assert record.agent_ticks is not None
    return warmup + record.agent_ticks.astype(np.intp)


def steady_if_alike(exact: Prediction, steady: Prediction, record: Record, timing: Timing) -> Prediction:
    """Return the long-run prediction if it is negligibly far from the exact one, in total and for every agent."""
    if record.agent_stderr is None:
        return exact
    # The record's errors are of a cost per tick, so each test is |gap| × tick_s < NEGLIGIBLE × error. A NaN fails it.
    scale = timing.tick_s / NEGLIGIBLE
    if not abs(exact.total - steady.total) * scale < record.stderr:
        return exact
    are_agents_alike = (np.abs(exact.agents - steady.agents) * scale < record.agent_stderr).all()
    return steady if are_agents_alike else exact
