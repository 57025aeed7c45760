"""The part of a run's cost that no noise causes: the response to x0, to a set-point and to a recorded disturbance."""

from collections.abc import Iterable, Iterator

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.common.stacks import AgentMatrices, side_by_side
from h2coord.metrics.record import Record
from h2coord.scenario.series import Disturbance
from h2coord.scenario.set_point import SetPoint
from h2coord.theory.discrete import PlantStep
from h2coord.theory.plant import Matrix
from h2coord.theory.response import Change, Response, merged


def window_costs(
    response: Response, state: Matrix, changes: Iterable[Change], record: Record, warmup: int, stops: Indices | int
) -> tuple[Matrix, Matrix]:
    """Return the cost of each column from the warm-up to its stop, and the cost of all columns in each batch.

    `state` is at tick 0. `stops` has the tick on which each of its columns stops, or one tick for all.
    """
    batch_edges = warmup + np.cumsum([0, *record.batch_ticks]).astype(int)
    edges = np.union1d(batch_edges, stops).tolist()

    column_costs = np.zeros(state.shape[1])
    cumulative_costs = [0.0]  # Of all columns, from the first edge to each edge so far.
    for edge, cost in zip(edges[1:], response.costs(state, changes, edges), strict=True):
        column_costs += cost * (edge <= stops)
        cumulative_costs.append(cumulative_costs[-1] + cost.sum())

    at_batch_edges = np.take(cumulative_costs, np.searchsorted(edges, batch_edges))
    return column_costs, np.diff(at_batch_edges)


def shares(total: SetPoint | None, mu: Matrix, rows: slice) -> Iterator[Change]:
    """Yield each agent's part of the set-point, as changes to these rows of its state."""
    if not total:
        return
    for tick, level in zip(total.ticks.tolist(), total.levels, strict=True):
        yield Change(tick, rows, level[:, None] * mu)


def played(
    disturbance: Disturbance, agents: Indices, fleet_size: int, scales: Matrix, interval: int, ticks: int
) -> Iterator[Change]:
    """Yield a recorded disturbance, as changes to the last rows of these agents' states.

    `scales` has each agent's σ. A sample lasts `interval` ticks, and the record is played in a loop up to `ticks`.
    """
    series_count, sample_count, width = disturbance.values.shape
    # Either each agent has a series to itself, or all play the same series from evenly spread starts.
    has_series_per_agent = series_count == fleet_size
    series = agents if has_series_per_agent else 0
    starts = 0 if has_series_per_agent else agents * sample_count // fleet_size
    for number, tick in enumerate(range(0, ticks, interval)):
        w = disturbance.values[series, (starts + number) % sample_count].T  # A column for each agent.
        yield Change(tick, slice(-width, None), w * scales)


def without_control(step: PlantStep, x0: Matrix, changes: list[Iterable[Change]], edges: list[int]) -> Matrix:
    """Return the mean cost of a tick for a group of agents, from each edge to the next.

    The rows of their state are x, their share of the set-point, and any recorded w.
    """
    n = len(step.A)
    size = step.cost.shape[1]  # The cost's factor acts on [x; u], or on [x; u; w] if w is recorded.
    # The rows after x stay constant between changes. The cut to `size` drops the columns of a w that is white noise.
    transition = np.eye(size)
    transition[:n] = np.hstack([step.A, step.Bu, step.noise])[:, :size]
    state = np.vstack([x0.T, np.zeros((size - n, len(x0)))])
    costs = Response(transition, step.cost).costs(state, merged(*changes), edges)
    return np.asarray([cost.sum() for cost in costs] / np.diff(edges))


def unlike_without_control(step: PlantStep, x0: Matrix, changes: list[Iterable[Change]], edges: list[int]) -> Matrix:
    """Return the whole cost of a stack of plants from each edge to the next. The rows are as in `without_control`."""
    n = step.A.shape[-1]
    size = step.cost.shape[-1]
    transition = AgentMatrices(side_by_side(step.A, step.Bu, step.noise)[..., :size])
    cost_factor = AgentMatrices(step.cost)
    state = np.vstack([x0.T, np.zeros((size - n, len(x0)))])
    pending = merged(*changes)
    change = next(pending, None)
    tick_costs = np.zeros(edges[-1])
    for tick in range(edges[-1]):
        while change and change.tick <= tick:
            state[change.rows] = change.values
            change = next(pending, None)
        tick_costs[tick] = np.square(cost_factor @ state).sum()
        state[:n] = transition @ state
    return np.add.reduceat(tick_costs, edges[:-1])
