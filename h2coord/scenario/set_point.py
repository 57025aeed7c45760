"""A scenario's set-point, tick by tick."""

from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.laws.design import SetPointSteps
from h2coord.scenario.scenario import Scenario
from h2coord.theory.plant import Matrix


class SetPoint(NamedTuple):
    """From each of `ticks` on, Σ μᵢuᵢ is to be its row of `totals`, and an agent adds μ times its row of `levels`."""

    ticks: Indices
    totals: Matrix
    levels: Matrix

    def totals_at(self, ticks: Indices) -> Matrix:
        """Returns a row for each of these ticks."""
        return SetPointSteps(self.ticks, self.totals).at(ticks)


def set_point(scenario: Scenario) -> SetPoint | None:
    """Returns the set-point, if there is one. While agents are away on schedule, the others take over their shares."""
    agents = scenario.agents
    timing = scenario.timing
    if agents.total is None:
        return None

    # A row starts wherever the total changes, and wherever an agent leaves or comes back.
    total_starts = agents.total.ticks(timing.tick_s)
    fleet_changes = [0]
    for departure in agents.departures:
        fleet_changes.extend(departure.ticks(timing))
    fleet_starts = np.unique(fleet_changes)
    ticks = np.union1d(total_starts, fleet_starts)
    ticks = ticks[ticks < timing.ticks]

    # The total is zero until its first row starts.
    zero = 0 * agents.total.values[0]
    total_rows = total_starts.searchsorted(ticks, "right")  # The rows started so far, so 0 picks `zero`.
    totals = np.vstack([zero, agents.total.values])[total_rows] / agents.weight_norm

    # If each agent present adds μᵢ × level, then Σ μᵢuᵢ gains level × Σ μᵢ², which is to equal the total.
    weight_present = np.array([_weight_present(scenario, tick) for tick in fleet_starts])
    fleet_rows = fleet_starts.searchsorted(ticks, "right") - 1  # The last change at or before each tick.
    levels = totals / weight_present[fleet_rows, None]
    return SetPoint(ticks, totals, levels)


def _weight_present(scenario: Scenario, tick: int) -> float:
    """Returns Σ μᵢ² over the agents that are not away on this tick."""
    away: set[int] = set()
    for departure in scenario.agents.departures:
        start, stop = departure.ticks(scenario.timing)
        if start <= tick < stop:
            away.update(departure.agents)
    return float(1 - np.sum(scenario.agents.weights[list(away)] ** 2))
