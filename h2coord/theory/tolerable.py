"""The inverse question: how poor may the exchange be, and still keep a share of the benefit of cooperation?

The caller makes a *margin*: a function of one setting, such as the delay, that is positive while the exchange is good
enough. The searches here find where the margin first reaches zero.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from h2coord.theory.discrete import ExchangeSettings
from h2coord.theory.local import cost_with_no_constraint, cost_with_no_exchange
from h2coord.theory.plant import Plant
from h2coord.theory.precision import confirmed
from h2coord.theory.steady import steady_cost

# A margin that may rise again is tried on a geometric grid, from the bound over this ratio up to the bound.
GRID_RATIO = 1000
GRID_POINTS = 40
# Each oscillating mode adds an even grid, which ends once the mode has died away or has swung too often.
POINTS_A_HALF_CYCLE = 8
MAX_TIME_CONSTANTS = 10
MAX_HALF_CYCLES = 200


def benefit_share(plant: Plant, exchange: ExchangeSettings) -> float:
    """Return the fleet's benefit of cooperation, as a share of that of an instant and perfect exchange."""

    def share(plant: Plant) -> float:
        gamma0_sq = cost_with_no_exchange(plant)
        full_benefit = gamma0_sq - cost_with_no_constraint(plant)
        return (gamma0_sq - steady_cost(plant, exchange)) / full_benefit if full_benefit > 0 else math.nan

    return confirmed("the share of the benefit", plant, share, least_scale=1)


def crossing_of_decreasing(margin: Callable[[float], float], scale: float) -> float:
    """Find where a margin that is positive near zero, and never rises, reaches zero. `scale` is a first guess."""
    # Bracket the crossing between `low` and `high`, by doubling and then by halving.
    low = scale
    high = scale
    while margin(high) > 0:
        low = high
        high = 2 * high

    smallest = 1e-15 * scale  # Anything less is zero, to within the rounding of the guess.
    while margin(low) < 0 and low > smallest:
        high = low
        low = low / 2

    return _root(margin, low, high) if margin(low) > 0 else low


def first_crossing(margin: Callable[[float], float], plant: Plant | None, bound: float) -> float:
    """Find the least value at which the margin reaches zero, given that it has by `bound`.

    Give the plant if the value is a period. A zero-order hold loses its grip on a mode at multiples of half that
    mode's cycle. The dips there can be narrow, so those periods are tried. Every dip that the grid shows is searched
    to its bottom.
    """
    points = set(np.geomspace(bound / GRID_RATIO, bound, GRID_POINTS))
    if plant:
        points.update(_around_resonances(plant, bound))
    grid = sorted(points)
    if margin(grid[0]) <= 0:
        return crossing_of_decreasing(margin, grid[0])

    margins = [margin(grid[0])]
    for index, value in enumerate(grid[1:], start=1):
        margins.append(margin(value))
        # The point before this one is a local minimum of the grid, so the margin may be negative close to it.
        has_dipped = index >= 2 and margins[-3] > margins[-2] <= margins[-1]
        if has_dipped:
            before = grid[index - 2]
            dip = minimize_scalar(margin, bounds=(before, value), method="bounded", options={"xatol": 1e-7 * value})
            if dip.fun < 0:
                return _root(margin, before, dip.x)
        if margins[-1] <= 0:
            return _root(margin, grid[index - 1], value)
    return bound


def _around_resonances(plant: Plant, bound: float) -> Iterator[float]:
    """Yield periods at and between the multiples of each oscillating mode's half cycle."""
    for pole in plant.poles[plant.poles.imag > 0]:
        half_cycle = math.pi / pole.imag
        # The pole is stable, so its time constant is −1 / pole.real.
        reach = min(bound, -MAX_TIME_CONSTANTS / pole.real, MAX_HALF_CYCLES * half_cycle)
        yield from np.arange(half_cycle / 2, reach, half_cycle / POINTS_A_HALF_CYCLE)


def _root(margin: Callable[[float], float], low: float, high: float) -> float:
    return float(brentq(margin, low, high, xtol=1e-12 * high))
