"""The exact cost of a linear loop with no noise, such as the response to x0. Times are ticks.

Between two changes the loop only repeats one step, so a whole stretch is one product, however long it is.
"""

import heapq
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.theory.plant import Matrix, Plant
from h2coord.theory.sampling import sample


class Change(NamedTuple):
    """At the start of this tick, some rows of some columns of the state are set to these values, or gain them."""

    tick: int
    rows: slice
    values: Matrix
    columns: Indices | slice = slice(None)
    adds: bool = False


class Repeated:
    """z ← flow z at the cost z' weight z, many times over."""

    def __init__(self, flow: Matrix, weight: Matrix) -> None:
        self._once = flow, weight
        self.over = lru_cache(maxsize=64)(self._by_halves)

    def _by_halves(self, count: int) -> tuple[Matrix, Matrix]:
        if count <= 1:
            return self._once if count else (np.eye(len(self._once[0])), 0 * self._once[1])
        (first, first_weight), (second, second_weight) = self.over(count // 2), self.over(count - count // 2)
        return second @ first, first_weight + first.T @ second_weight @ first

    def for_ever(self) -> Matrix:
        """The cost to go, if the flow is stable."""
        flow, weight = self._once
        for _ in range(64):
            if not np.abs(flow).max() > 1e-20:
                break
            flow, weight = flow @ flow, weight + flow.T @ weight @ flow
        return weight


class Response:
    def __init__(
        self, flow: Matrix, cost: Matrix, control: Matrix | None = None, control_step: int = 1, delay: int = 0
    ) -> None:
        """Each tick z ← flow z at the cost |cost z|². On each control instant z ← control z comes first."""
        self._control = np.eye(len(flow)) if control is None else control
        self._control_step, self._delay = control_step, delay
        self._holding = Repeated(flow, cost.T @ cost)
        flow, weight = self._holding.over(control_step)
        self._controlling = Repeated(flow @ self._control, self._control.T @ weight @ self._control)

    def costs(self, z: Matrix, changes: Iterable[Change], edges: Iterable[int]) -> Iterator[Matrix]:
        """Each column's cost from one edge to the next. `z` is at tick 0, and the changes are in order of time."""
        z, tick, coming = z.copy(), 0, iter(changes)
        change = next(coming, None)
        for number, edge in enumerate(edges):
            cost = np.zeros(z.shape[1])
            while change and change.tick < edge:
                z, tick = self._advance(z, tick, change.tick, cost), change.tick
                z[change.rows, change.columns] = change.values + (z[change.rows, change.columns] if change.adds else 0)
                change = next(coming, None)
            z, tick = self._advance(z, tick, edge, cost), edge
            if number:
                yield cost

    def _advance(self, z: Matrix, start: int, stop: int, cost: Matrix) -> Matrix:
        held = min((self._delay - start) % self._control_step, stop - start)
        steps, rest = divmod(stop - start - held, self._control_step)
        z = _run(self._controlling, steps, _run(self._holding, held, z, cost), cost)
        return _run(self._holding, rest, self._control @ z, cost) if rest else z


def _run(loop: Repeated, count: int, z: Matrix, cost: Matrix) -> Matrix:
    if not count:
        return z
    flow, weight = loop.over(count)
    cost += np.einsum("ia,ia->a", weight @ z, z)
    return flow @ z


def merged(*changes: Iterable[Change]) -> Iterator[Change]:
    return heapq.merge(*changes, key=lambda change: change.tick)


def cost_without_control(
    plant: Plant, intensity: float, x0: Matrix, spread: Matrix | float, start_s: float, stop_s: float
) -> float:
    """The expected mean cost of some agents between two times, with u = 0. The plant need not be stable.

    `intensity` is their Σ σ², `x0` has a row for each, and `spread` is the sum of their covariances about that.
    """

    def up_to(time_s: float) -> float:
        if not time_s:
            return 0.0
        step = sample(plant, time_s)
        weight = step.weight[: plant.n, : plant.n]
        transient = np.vdot(x0 @ weight, x0) + np.sum(weight * spread) if x0.any() or np.any(spread) else 0.0
        return float(intensity * step.noise_cost + transient)

    with np.errstate(over="ignore", invalid="ignore"):
        return (up_to(stop_s) - up_to(start_s)) / (stop_s - start_s)
