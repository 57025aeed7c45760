"""Whether a figure survives rounding.

The figure is computed again for copies of the plant that differ only in the last bits. The digits on which the copies
agree are taken to be right. That is an estimate of the error, and not a bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np

from h2coord.theory.plant import EPS, Matrix, Plant, imprecise

# The six digits that every figure is promised to have.
AGREEMENT = 1e-6
# Two wrong figures can agree by chance. So one copy settles it only if it agrees this closely, and otherwise all must.
CLOSE_AGREEMENT = 1e-9
COPIES = 8

Figure = TypeVar("Figure", float, Matrix)


@dataclass(frozen=True, eq=False)
class Nudged(Plant):
    """A plant with its last bits changed. Solvers may start from the solution for `original`."""

    original: Plant


@lru_cache(maxsize=COPIES)
def nudged(plant: Plant, copy: int) -> Nudged:
    """Return one of the plant's nudged copies. The same number always gives the same copy."""
    rng = np.random.default_rng(copy)

    def nudge(M: Matrix) -> Matrix:
        # Doubles are twice as dense just below 1, so these give three of the nearest neighbours of 1.
        return np.asarray(M * (1 + EPS * rng.choice([-1, -0.5, 1], M.shape)))

    return Nudged(nudge(plant.A), nudge(plant.Bw), nudge(plant.Bu), nudge(plant.Cz), nudge(plant.Dzu), plant)


def confirmed(
    what: str, plant: Plant, figure: Callable[[Plant], Figure], *, zero: float = 0, least_scale: float = 0
) -> Figure:
    """Return the figure if every entry has six good digits, and otherwise refuse the plant.

    An entry below `zero` is nothing but rounding, and has no digits to check. An entry below `least_scale` need only
    be as accurate as one of that size.
    """
    with np.errstate(all="ignore"):  # Rounding can make a stable flow overflow, which ends in a refusal.
        value = figure(plant)
        for copy in range(COPIES):
            nudged_value = figure(nudged(plant, copy))
            size = np.maximum(np.abs(value), np.abs(nudged_value))
            gap = np.where(size <= zero, 0, np.abs(value - nudged_value))
            scale = np.maximum(size, least_scale)
            if not np.all((gap <= AGREEMENT * scale) & np.isfinite(size)):
                raise imprecise(what)
            if copy == 0 and np.all(gap <= CLOSE_AGREEMENT * scale):
                break
    return value
