"""The part of a run's cost that no noise causes: the response to x0, to a set-point and to a recorded disturbance."""

from collections.abc import Iterable, Iterator

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.metrics.record import Record
from h2coord.scenario.series import Disturbance
from h2coord.scenario.set_point import SetPoint
from h2coord.theory.discrete import PlantStep
from h2coord.theory.plant import Matrix
from h2coord.theory.response import Change, Response, merged


def over_window(
    response: Response, state: Matrix, changes: Iterable[Change], record: Record, warmup: int, stops: Indices | int
) -> tuple[Matrix, Matrix]:
    """The cost of each column from the warm-up to its stop, and that of all in each batch."""
    batch_edges = warmup + np.cumsum([0, *record.batch_ticks]).astype(int)
    edges = np.union1d(batch_edges, stops).tolist()
    columns, so_far = np.zeros(state.shape[1]), [0.0]
    for edge, cost in zip(edges[1:], response.costs(state, changes, edges), strict=True):
        columns += cost * (edge <= stops)
        so_far.append(so_far[-1] + cost.sum())
    return columns, np.diff(np.take(so_far, np.searchsorted(edges, batch_edges)))


def shares(total: SetPoint | None, mu: Matrix, rows: slice) -> Iterator[Change]:
    """Each agent's part of the set-point, in these rows of its state."""
    for tick, level in zip(total.ticks.tolist(), total.levels, strict=True) if total else ():
        yield Change(tick, rows, level[:, None] * mu)


def played(
    record: Disturbance, agents: Indices, count: int, scales: Matrix, interval: int, ticks: int
) -> Iterator[Change]:
    """A recorded disturbance, in the last rows of these agents' states."""
    series, samples, width = record.values.shape
    own, starts = (agents, 0) if series == count else (0, agents * samples // count)
    for number, tick in enumerate(range(0, ticks, interval)):
        yield Change(tick, slice(-width, None), record.values[own, (starts + number) % samples].T * scales)


def without_control(step: PlantStep, x0: Matrix, changes: list[Iterable[Change]], edges: list[int]) -> Matrix:
    """The mean cost of a tick for some agents, from each edge to the next.

    The rows of their state are x, their share of the set-point, and any recorded w.
    """
    n = len(step.A)
    size = step.cost.shape[1]
    flow = np.eye(size)
    flow[:n] = np.hstack([step.A, step.Bu, step.noise])[:, :size]
    state = np.vstack([x0.T, np.zeros((size - n, len(x0)))])
    costs = Response(flow, step.cost).costs(state, merged(*changes), edges)
    return np.asarray([cost.sum() for cost in costs] / np.diff(edges))
