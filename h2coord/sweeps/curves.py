"""The theory between a grid's values, which is stored with the sweep so that its report needs no design."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from h2coord.errors import ScenarioError
from h2coord.scenario.scenario import Scenario, parse_scenario
from h2coord.sweeps.closed_form import QUANTITIES, closed_form, long_run_cost, long_run_imbalance, with_quantity
from h2coord.sweeps.grid import Grid, combinations
from h2coord.theory.plant import AssumptionError

CURVE_POINTS, SMOOTH_VALUES = 60, 20
TRADE_OFF_POINTS = 37
MAX_CURVES, MAX_TRADE_OFFS = 32, 8
LARGEST_SMOOTH_PLANT = 30
LARGEST_SMOOTH_FLEET = 1000
PENALTY = "exchange.penalty"


def curves(grid: Grid) -> list[dict[str, Any]]:
    """The cost along the first key, for each setting of the others."""
    key, *others = grid.axes
    span: list[Any] = grid.labels[key]
    if key not in QUANTITIES or any(isinstance(x, str) for x in span) or grid.first.plant.n > LARGEST_SMOOTH_PLANT:
        return []
    # Overrides keep their own loss.
    if key == "network.uplink.loss" and any(rule.agents for rule in grid.first.network["uplink"]):
        return []
    # Between many values, straight lines are smooth enough.
    if len(span) >= SMOOTH_VALUES or grid.study.compares:
        return []
    series = min(MAX_CURVES, math.prod(len(grid.axes[other]) for other in others))
    low, high, points, found = min(span), max(span), CURVE_POINTS if series <= 8 else SMOOTH_VALUES, []
    xs = {*span, *np.linspace(low, high, points).tolist()}
    if (least := min((x for x in span if x > 0), default=high)) * points < high:  # The axis may be logarithmic.
        xs |= set(np.geomspace(least, high, points).tolist())
    for number, settings, cells in itertools.islice(grid.points(), series):
        with suppress(ScenarioError):
            scenario = grid.scenario(number, settings)
            is_smooth = not (scenario.fleet.is_mixed or scenario.discrete.filter)  # Those need whole ticks.
            if is_smooth and (exchange := closed_form(scenario)) and long_run_cost(scenario):
                along = [with_quantity(exchange, QUANTITIES[key], x) for x in sorted(xs)]
                curve = {"series": [cells[other] for other in others], "x": sorted(xs)}
                curve["theory"] = [long_run_cost(scenario, each) for each in along]
                if QUANTITIES[key] == "loss":
                    curve["imbalance"] = [long_run_imbalance(scenario, each) for each in along]
                found.append(curve)
    return found


def trade_offs(grid: Grid) -> list[dict[str, Any]]:
    """The design's imbalance and the agents' cost, from no constraint to the hard one, for the other keys' settings."""
    if PENALTY not in grid.axes or grid.study.compares:
        return []
    axes, labels = ({key: of[key] for key in of if key != PENALTY} for of in (grid.axes, grid.labels))
    found = []
    for settings, cells in itertools.islice(zip(combinations(axes), combinations(labels), strict=True), MAX_TRADE_OFFS):
        with suppress(ScenarioError, AssumptionError):
            free = parse_scenario(grid.source.overridden(settings | {PENALTY: 0}))
            if free.control_law.is_optimal and not (free.agents.total or free.agents.disturbance or free.agents.plants):
                imbalance, cost = zip(*_trade_off(free, grid.labels[PENALTY]), strict=True)
                found.append({"series": list(cells.values()), "imbalance": imbalance, "cost": cost})
    return found


def _trade_off(free: Scenario, given: list[Any]) -> Iterator[tuple[float, float]]:
    penalties = {penalty for penalty in given[:TRADE_OFF_POINTS] if not isinstance(penalty, str)}
    if free.agents.count <= LARGEST_SMOOTH_FLEET and free.plant.n <= LARGEST_SMOOTH_PLANT:
        usual = max(float(np.linalg.norm(kind.plant.Dzu, 2)) ** 2 for kind in free.kinds)
        penalties |= set((usual * np.logspace(-2, 4, TRADE_OFF_POINTS)).tolist())
    for penalty in (*sorted(penalties | {0}), None):
        design = replace(free.fleet, penalty=penalty).design()
        yield math.sqrt(max(design.u_bar_mean_square, 0)), float(design.agents.cost_at_tick.sum())
