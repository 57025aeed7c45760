"""The theory between a grid's values, which is stored with the sweep so that its report needs no design."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from h2coord.errors import ScenarioError
from h2coord.scenario.network import has_medium_or_retries
from h2coord.scenario.scenario import Scenario, parse_scenario
from h2coord.sweeps.closed_form import QUANTITIES, closed_form, long_run_cost, long_run_imbalance, with_quantity
from h2coord.sweeps.grid import Grid, combinations
from h2coord.theory.plant import AssumptionError

# Up to FEW_CURVES curves get CURVE_POINTS points each. More curves get SMOOTH_VALUES, which is enough to look smooth.
CURVE_POINTS = 60
FEW_CURVES = 8
SMOOTH_VALUES = 20
# Six points a decade, for penalties from 0.01 to 10,000 times the weight on an input.
TRADE_OFF_POINTS = 37
TRADE_OFF_DECADES = (-2, 4)
# These bound the time that the curves add to a sweep.
MAX_CURVES = 32
MAX_TRADE_OFFS = 8
LARGEST_SMOOTH_PLANT = 30  # In states.
LARGEST_SMOOTH_FLEET = 1000  # In agents.
PENALTY = "exchange.penalty"


def curves(grid: Grid) -> list[dict[str, Any]]:
    """Return the exact cost along the first key, for each setting of the other keys."""
    key, *other_keys = grid.axes
    if not _needs_curves(grid, key):
        return []
    curve_count = min(MAX_CURVES, math.prod(len(grid.axes[other]) for other in other_keys))
    xs = _curve_values(grid.labels[key], CURVE_POINTS if curve_count <= FEW_CURVES else SMOOTH_VALUES)

    # The first key changes slowest, so the first points have each setting of the other keys once.
    all_curves = []
    for number, settings, cells in itertools.islice(grid.points(), curve_count):
        with suppress(ScenarioError):
            curve = _curve(grid.scenario(number, settings), QUANTITIES[key], xs)
            if curve:
                all_curves.append({"series": [cells[other] for other in other_keys], **curve})
    return all_curves


def _needs_curves(grid: Grid, key: str) -> bool:
    """Whether the theory along this key can be drawn, and would add something to the grid's points."""
    labels = grid.labels[key]
    if key not in QUANTITIES or any(isinstance(label, str) for label in labels):
        return False
    if grid.first.plant.n > LARGEST_SMOOTH_PLANT:
        return False
    # At the grid's points, agents with an override keep their own loss. A curve would give every agent the same.
    if key == "network.uplink.loss" and any(rule.agents for rule in grid.first.network["uplink"]):
        return False
    # Between many values, straight lines are smooth enough.
    return len(labels) < SMOOTH_VALUES and not grid.study.compares


def _curve_values(grid_values: list[Any], points: int) -> list[float]:
    """Return the grid's values and others between them, in order."""
    low = min(grid_values)
    high = max(grid_values)
    xs = {*grid_values, *np.linspace(low, high, points).tolist()}
    least_positive = min((x for x in grid_values if x > 0), default=high)
    if least_positive * points < high:  # The axis may be logarithmic.
        xs |= set(np.geomspace(least_positive, high, points).tolist())
    return sorted(xs)


def _curve(scenario: Scenario, quantity: str, xs: list[float]) -> dict[str, Any] | None:
    """Return the exact cost at these values of the quantity, or None if it is not known."""
    # The formulas for several kinds, a penalty, a sensor, a plan or true plants need whole ticks.
    if scenario.fleet.is_mixed or scenario.discrete.filter or scenario.control_law.has_plan or scenario.agents.plants:
        return None
    if has_medium_or_retries(scenario.network):  # Their losses and waits would change along the curve.
        return None
    exchange = closed_form(scenario)
    if exchange is None or not long_run_cost(scenario):  # A cost of zero gets no curve either.
        return None
    exchanges = [with_quantity(exchange, quantity, x) for x in xs]
    curve: dict[str, Any] = {"x": list(xs), "theory": [long_run_cost(scenario, varied) for varied in exchanges]}
    if quantity == "loss":
        curve["imbalance"] = [long_run_imbalance(scenario, varied) for varied in exchanges]
    return curve


def trade_offs(grid: Grid) -> list[dict[str, Any]]:
    """Return the agents' cost against the imbalance as the penalty rises, for each setting of the other keys."""
    if PENALTY not in grid.axes or grid.study.compares:
        return []
    other_axes = {key: values for key, values in grid.axes.items() if key != PENALTY}
    other_labels = {key: labels for key, labels in grid.labels.items() if key != PENALTY}
    series = zip(combinations(other_axes), combinations(other_labels), strict=True)

    all_trade_offs = []
    for settings, cells in itertools.islice(series, MAX_TRADE_OFFS):
        with suppress(ScenarioError, AssumptionError):
            unconstrained = parse_scenario(grid.source.overridden(settings | {PENALTY: 0}))
            agents = unconstrained.agents
            differs_from_design = agents.total or agents.disturbance or agents.plants or agents.correlation
            if unconstrained.control_law.is_optimal and not differs_from_design:
                imbalance, cost = zip(*_trade_off(unconstrained, grid.labels[PENALTY]), strict=True)
                all_trade_offs.append({"series": list(cells.values()), "imbalance": imbalance, "cost": cost})
    return all_trade_offs


def _trade_off(scenario: Scenario, grid_penalties: list[Any]) -> Iterator[tuple[float, float]]:
    """Yield the design's imbalance and the agents' cost, from no constraint to the hard one."""
    penalties = {penalty for penalty in grid_penalties[:TRADE_OFF_POINTS] if not isinstance(penalty, str)}
    if scenario.agents.count <= LARGEST_SMOOTH_FLEET and scenario.plant.n <= LARGEST_SMOOTH_PLANT:
        input_weight = max(float(np.linalg.norm(kind.plant.Dzu, 2)) ** 2 for kind in scenario.kinds)
        penalties |= set((input_weight * np.logspace(*TRADE_OFF_DECADES, TRADE_OFF_POINTS)).tolist())
    for penalty in (*sorted(penalties | {0}), None):  # 0 is no constraint, and None is the hard one.
        design = replace(scenario.fleet, penalty=penalty).design()
        assert design.agents.cost_at_tick is not None and design.u_bar_mean_square is not None
        yield math.sqrt(max(design.u_bar_mean_square, 0)), float(design.agents.cost_at_tick.sum())
