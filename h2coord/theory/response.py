"""The exact cost of a linear loop with no noise, such as the response to x0. Times are ticks.

Between two changes the loop only repeats one step, so a whole stretch is one product, however long it is.
"""

import heapq
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Indices, ceil_div
from h2coord.theory.plant import Matrix, Plant
from h2coord.theory.sampling import sample

# A cost is summed by doubling, until the flow has shrunk to this or the steps run out.
NEGLIGIBLE_FLOW = 1e-20
# A cost to go has this many steps.
ENDLESS = 2**64

# From a number of ticks, a loop's flow over them.
FlowOver = Callable[[int], Matrix]


class Change(NamedTuple):
    """At the start of this tick, some rows of some columns of the state are set to these values, or gain them."""

    tick: int
    rows: slice
    values: Matrix
    columns: Indices | slice = slice(None)
    adds: bool = False


class _FlowAndWeight(NamedTuple):
    """Some steps of a loop, taken as one: z ← flow z at the cost z' weight z."""

    flow: Matrix
    weight: Matrix


def powers_of(flow: Matrix) -> FlowOver:
    """Return a function that gives the flow over any number of ticks. All its answers share the repeated squares."""
    squares = [flow]  # Entry k is the flow over 2ᵏ ticks.

    @lru_cache(maxsize=2)  # A product asks for the same flow on its left and on its right.
    def over(ticks: int) -> Matrix:
        digits = int(ticks).bit_length()
        while len(squares) < digits:
            squares.append(squares[-1] @ squares[-1])
        factors = [squares[digit] for digit in range(digits) if ticks >> digit & 1]
        return reduce(np.matmul, factors) if factors else np.eye(len(flow))

    return over


class Repeated:
    """z ← flow z at the cost z' weight z, many times over. `over(count)` gives so many steps as one."""

    def __init__(self, flow: Matrix, weight: Matrix) -> None:
        self._once = _FlowAndWeight(flow, weight)
        self.over = lru_cache(maxsize=64)(self._by_halves)

    def _by_halves(self, count: int) -> _FlowAndWeight:
        if count == 0:
            return _FlowAndWeight(np.eye(len(self._once.flow)), 0 * self._once.weight)
        if count <= 1:
            return self._once
        first = self.over(count // 2)
        second = self.over(count - count // 2)
        return _FlowAndWeight(second.flow @ first.flow, first.weight + first.flow.T @ second.weight @ first.flow)

    def cost_to_go(self) -> Matrix:
        """Return the weight of all the steps to come. The flow must be stable."""
        flow_over = powers_of(self._once.flow)
        return _sum_over_steps(flow_over, self._once.weight, flow_over, ENDLESS)

    def advance(self, z: Matrix, count: int, cost: Matrix) -> Matrix:
        """Return z after so many steps, and add each column's cost to `cost`."""
        if not count:
            return z
        flow, weight = self.over(count)
        cost += np.einsum("ia,ia->a", weight @ z, z)
        return flow @ z


def public_rounds(tick: int, period: int, delay: int) -> int:
    """Count the rounds that have become public before this tick. The first, stamped 0, holds no noise."""
    return max(ceil_div(tick - delay, period) - 1, 0)


def mean_over_rounds(each_tick: Repeated, period: int, delay: int, window: range | None) -> Matrix:
    """Return the weight on the covariance of a round's news that gives a tick's mean cost in a stable loop.

    Each round adds its news to the loop's state as it becomes public. With no window, this is for the long run.
    """
    flow, weight = each_tick.over(1)
    flow_over = powers_of(flow)
    return product_over_rounds(flow_over, weight, flow_over, period, delay, window)


def product_over_rounds(
    left: FlowOver, weight: Matrix, right: FlowOver, period: int, delay: int, window: range | None
) -> Matrix:
    """Do as `mean_over_rounds` for the cost a' weight b, in which a has the flow `left` and b has the flow `right`."""
    cost_to_go = _sum_over_steps(left, weight, right, ENDLESS)
    if not window:
        return cost_to_go / period

    left_by_rounds = powers_of(left(period))
    right_by_rounds = left_by_rounds if right is left else powers_of(right(period))

    def spent_by(tick: int) -> Matrix:
        """Return the whole cost of the rounds so far, less what they have still to cause."""
        rounds = public_rounds(tick, period, delay)
        if not rounds:
            return 0 * cost_to_go
        newest_age = tick - delay - rounds * period  # The ticks since the newest round became public.
        # These are the costs to go of news that is 0, 1, … rounds − 1 periods old.
        as_newest_came = _sum_over_steps(left_by_rounds, cost_to_go, right_by_rounds, rounds)
        still_to_come = left(newest_age).T @ as_newest_came @ right(newest_age)
        return rounds * cost_to_go - still_to_come

    return (spent_by(window.stop) - spent_by(window.start)) / len(window)


def _sum_over_steps(left: FlowOver, weight: Matrix, right: FlowOver, count: int) -> Matrix:
    """Return the sum of left(k)' weight right(k) over 0 ≤ k < count. Both flows must be stable."""
    # On each pass, `block` has the first `steps` terms, and `total` has the first count % steps.
    block = weight
    total = np.zeros_like(weight)
    for digit in range(int(count).bit_length()):
        steps = 2**digit
        left_flow = left(steps)
        right_flow = right(steps)
        if not np.abs(left_flow).max() * np.abs(right_flow).max() > NEGLIGIBLE_FLOW**2:  # A NaN ends the sum too.
            return block
        if count >> digit & 1:
            total = block + left_flow.T @ total @ right_flow
        if 2 * steps <= count:
            block = block + left_flow.T @ block @ right_flow
    return total


class Response:
    """A loop in which, each tick, z ← flow z at the cost |cost z|².

    On a control instant, z ← control z comes first. There is one every `control_step` ticks, in step with `delay`.
    """

    def __init__(
        self, flow: Matrix, cost: Matrix, control: Matrix | None = None, control_step: int = 1, delay: int = 0
    ) -> None:
        self._control = np.eye(len(flow)) if control is None else control
        self._control_step = control_step
        self._delay = delay
        self._held_ticks = Repeated(flow, cost.T @ cost)
        held = self._held_ticks.over(control_step)
        self._control_steps = Repeated(held.flow @ self._control, self._control.T @ held.weight @ self._control)

    def costs(self, z: Matrix, changes: Iterable[Change], edges: Iterable[int]) -> Iterator[Matrix]:
        """Yield each column's cost from one edge to the next.

        The edges are ticks. They and the changes are in time order, and `z` is at tick 0.
        """
        z = z.copy()
        tick = 0
        pending = iter(changes)
        change = next(pending, None)
        for number, edge in enumerate(edges):
            cost = np.zeros(z.shape[1])
            while change and change.tick < edge:
                z = self._advance(z, tick, change.tick, cost)
                tick = change.tick
                if change.adds:
                    z[change.rows, change.columns] += change.values
                else:
                    z[change.rows, change.columns] = change.values
                change = next(pending, None)

            z = self._advance(z, tick, edge, cost)
            tick = edge
            if number > 0:  # The cost before the first edge is not wanted.
                yield cost

    def _advance(self, z: Matrix, start: int, stop: int, cost: Matrix) -> Matrix:
        """Take z from one tick to another, and add each column's cost to `cost`."""
        # There are three stretches: up to the first control instant, whole control steps, and the start of one more.
        until_instant = min((self._delay - start) % self._control_step, stop - start)
        full_steps, last_ticks = divmod(stop - start - until_instant, self._control_step)
        z = self._held_ticks.advance(z, until_instant, cost)
        z = self._control_steps.advance(z, full_steps, cost)
        if last_ticks:
            z = self._held_ticks.advance(self._control @ z, last_ticks, cost)
        return z


def merged(*changes: Iterable[Change]) -> Iterator[Change]:
    """Merge series of changes, each of which is in time order."""
    return heapq.merge(*changes, key=lambda change: change.tick)


def cost_without_control(
    plant: Plant, intensity: float, x0: Matrix, spread: Matrix | float, start_s: float, stop_s: float
) -> float:
    """Return the expected mean cost of some agents between two times, with u = 0. The plant need not be stable.

    `intensity` is their Σ σ², `x0` has a row for each, and `spread` is the sum of their covariances about that.
    """

    def up_to(time_s: float) -> float:
        if not time_s:
            return 0.0
        step = sample(plant, time_s)
        transient = 0.0
        # An unstable plant's weight can be infinite, and zero times that is NaN.
        if x0.any() or np.any(spread):
            weight = step.weight[: plant.n, : plant.n]
            transient = float(np.vdot(x0 @ weight, x0) + np.sum(weight * spread))
        return float(intensity * step.noise_cost + transient)

    with np.errstate(over="ignore", invalid="ignore"):
        return (up_to(stop_s) - up_to(start_s)) / (stop_s - start_s)
