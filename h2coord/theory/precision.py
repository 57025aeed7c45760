"""Whether a figure survives rounding: it is computed again for plants that differ only in the last bits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np

from h2coord.theory.plant import EPS, Matrix, Plant, imprecise

AGREEMENT = 1e-6
# Two wrong figures can agree by chance. So one copy settles it only if it agrees this closely, and otherwise all must.
CLOSE_AGREEMENT = 1e-9
COPIES = 8

F = TypeVar("F", float, Matrix)


@dataclass(frozen=True, eq=False)
class Nudged(Plant):
    """Solvers may start from the solution for `original`."""

    original: Plant


@lru_cache(maxsize=COPIES)
def nudged(plant: Plant, copy: int) -> Nudged:
    rng = np.random.default_rng(copy)
    A, Bw, Bu, Cz, Dzu = (
        M * (1 + EPS * rng.choice([-1, -0.5, 1], M.shape)) for M in (plant.A, plant.Bw, plant.Bu, plant.Cz, plant.Dzu)
    )
    return Nudged(A, Bw, Bu, Cz, Dzu, plant)


def confirmed(what: str, plant: Plant, figure: Callable[[Plant], F], *, zero: float = 0, floor: float = 0) -> F:
    """The figure, entry by entry, or a refusal.

    A figure below `zero` is nothing but rounding, and has no digits. One below `floor` is held to the digits of that.
    """
    with np.errstate(all="ignore"):  # Rounding can make a stable flow overflow, which ends in a refusal.
        first = figure(plant)
        for copy in range(COPIES):
            other = figure(nudged(plant, copy))
            size = np.maximum(np.abs(first), np.abs(other))
            gap, scale = np.where(size <= zero, 0, np.abs(first - other)), np.maximum(size, floor)
            if not np.all((gap <= AGREEMENT * scale) & np.isfinite(size)):
                raise imprecise(what)
            if copy == 0 and np.all(gap <= CLOSE_AGREEMENT * scale):
                break
    return first
