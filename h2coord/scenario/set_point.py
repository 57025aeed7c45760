"""A scenario's set-point, tick by tick."""

from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.scenario.scenario import Scenario
from h2coord.theory.plant import Matrix


class SetPoint(NamedTuple):
    """From each of `ticks` on, Σ μᵢuᵢ is to be its row of `totals`, and an agent adds μ times its row of `levels`."""

    ticks: Indices
    totals: Matrix
    levels: Matrix


def set_point(scenario: Scenario) -> SetPoint | None:
    """While agents are away on schedule, the others take over their shares."""
    agents, timing = scenario.agents, scenario.timing
    if agents.total is None:
        return None
    starts = agents.total.ticks(timing.tick_s)
    away = [(left.agents, *left.ticks(timing)) for left in agents.departures]
    edges = np.unique([0, *(edge for _, *both in away for edge in both)])
    present = [
        1 - np.sum(agents.weights[list({a for some, start, stop in away if start <= edge < stop for a in some})] ** 2)
        for edge in edges
    ]
    ticks = np.union1d(starts, edges)
    ticks = ticks[ticks < timing.ticks]
    totals = (
        np.vstack([0 * agents.total.values[0], agents.total.values])[starts.searchsorted(ticks, "right")]
        / agents.weight_norm
    )
    return SetPoint(ticks, totals, totals / np.take(present, edges.searchsorted(ticks, "right") - 1)[:, None])
