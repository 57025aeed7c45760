"""The exact expected cost of a stretch of a run, given when each agent took up which broadcast.

Each piece of noise is independent of the others, so its cost can be followed alone. Agent i acts on news of its own
noise, and on −μᵢ times the news of everyone's in the average. Over the ticks from a up to b it costs

    σᵢ² ((b − a) h γ₀² − what its own news saved) + μᵢ² × what the news in the average would have saved + V(a) − V(b)

where V(t) is the cost that the noise before t has still to cause, if no more news comes. In the long run the two V
cancel. They matter after a start from rest, or where an outage spans one end of the stretch.

Times are ticks.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np

from h2coord.common.arrays import Indices, Ticks
from h2coord.common.matrix_powers import STACK, Counts, NoiseOver, Powers, distinct
from h2coord.theory.discrete import DiscreteDesign
from h2coord.theory.plant import Matrix
from h2coord.theory.response import Response
from h2coord.theory.sampling import sample


class UptakeLog(Protocol):
    """Which broadcast some agents took up when. A stamp of -1 is no broadcast."""

    @property
    def stop(self) -> int: ...

    @property
    def held(self) -> Ticks: ...

    def since(self, start: int) -> Self: ...

    def widened(self, agents: int) -> Self: ...

    def steps(self) -> Iterator[tuple[Ticks, Ticks, Ticks]]:
        """A column of ticks, and the stamp that each agent held before and after each."""

    def held_at_stop(self) -> Ticks: ...


class IncompleteRounds(Protocol):
    def heard(self, stamps: Ticks, agents: range) -> Ticks:
        """The stamp of each agent's own report in the broadcasts with these stamps."""

    def weigh(self, weights: Matrix, flow: Powers, ticks: Ticks, stamps: Ticks) -> Matrix:
        """tr(weight × the covariance of what stale reports left out of a broadcast, carried on to the tick)."""


class ToCome(NamedTuple):
    """For each agent, V = σᵢ² (own + 2 μᵢ² cross) + μᵢ² (Σ μⱼ² σⱼ² × shared + stale)."""

    own: Matrix
    cross: Matrix
    shared: Matrix
    stale: Matrix


class LocalLoop:
    """One agent under the optimal law. Its state is g + e: g follows the closed loop, and e is left to drift."""

    def __init__(self, design: DiscreteDesign) -> None:
        self._design, self.memory = design, design.memory
        self._open, self._closed = Powers(design.step.A), Powers(design.closed_loop)
        self._noise = NoiseOver(self._open, design.covariance)

    def _weigh_noise(self, weights: Matrix, ticks: Ticks, stamps: Ticks) -> Matrix:
        """tr(weight W(0, age)), for a stack of weights that has a tick and a row of stamps each."""
        # No noise precedes the start, so holding no broadcast is like holding one stamped 0.
        ages, where = distinct(ticks - np.maximum(stamps, 0))
        flat, pieces = weights.reshape(len(weights), -1), 1 + len(ages) * weights[0].size // STACK
        table = np.hstack(
            [
                flat @ self._noise.stack(some).reshape(len(some), -1).T
                for some in np.array_split(ages, min(pieces, len(ages)))
            ]
        )
        return np.take_along_axis(table, where, axis=1)

    def to_come(
        self, log: UptakeLog, agents: range, rounds: IncompleteRounds | None = None, *, acknowledged: bool = False
    ) -> ToCome:
        """V at the end of the log. `rounds` is None if all were complete."""
        log = log.since(log.stop - self.memory)
        log = log.widened(len(agents)) if rounds else log

        def own(stamps: Ticks) -> Ticks:
            return rounds.heard(stamps, agents) if rounds and acknowledged else stamps

        X_bar, end, held = self._design.X_bar[None], np.array([[log.stop]], np.int32), log.held_at_stop()[None]
        unknown = self._weigh_noise(X_bar, end, own(held))[0]
        shared = np.vdot(X_bar, self._noise.at(log.stop)) - self._weigh_noise(X_bar, end, held)[0]
        cross, stale = 0 * shared, -rounds.weigh(X_bar, self._open, end, held)[0] if rounds else 0 * shared
        cost = ToCome(unknown, cross, shared, stale)
        for ticks, before, after in _in_stacks(log, self._design.plant.n):
            closed, on_itself, on_average = self._weights(log.stop, ticks[:, 0])
            on_itself, on_average = closed @ on_itself, closed @ on_average
            in_average = -on_itself - 2 * on_average
            for total, weights, old, new in (
                (cost.own, on_itself, own(before), own(after)),
                (cost.cross, on_average, own(before), own(after)),
                (cost.shared, in_average, before, after),
            ):
                total += (self._weigh_noise(weights, ticks, old) - self._weigh_noise(weights, ticks, new)).sum(axis=0)
            if rounds:
                old_error, error = (rounds.weigh(in_average, self._open, ticks, stamps) for stamps in (before, after))
                cost.stale[:] += (old_error - error).sum(axis=0)
        if rounds and not acknowledged:
            return cost._replace(cross=self._cross_of_unacknowledged(log, agents, rounds))
        return cost

    def _weights(self, stop: int, ticks: Counts) -> tuple[Matrix, Matrix, Matrix]:
        """For news η that was taken up on each of these ticks, three matrices L', S and R.

        At `stop`, its own cost to go is η' L' S η. Together with news −ν that was taken from the average, on this
        tick or another, it costs 2 η' L' R ν more, where R is that of ν's tick.
        """
        design, n = self._design, self._design.plant.n
        held_for = (stop - design.delay) % design.control_step
        # The cost to go is known at a control instant. What the held input has cost since then is taken off.
        spent = sample(design.plant, held_for * design.tick_s).weight if held_for else 0 * design.plant.weight
        feedback = np.vstack([np.eye(n), design.gain])
        on_g, on_e = design.X_hat - feedback.T @ spent @ feedback, design.X_hat - feedback.T @ spent[:, :n]
        since = stop - held_for - ticks
        closed = self._closed.stack(since // design.control_step)
        return closed.swapaxes(1, 2), on_g @ closed, on_e @ self._open.stack(since) - on_g @ closed

    def _cross_of_unacknowledged(self, log: UptakeLog, agents: range, rounds: IncompleteRounds) -> Matrix:
        """An agent then acts on its own noise before that is in the average, so each piece has two ticks."""
        span, size = log.stop + 1, len(agents)
        # Each uptake as a key, agent × span + stamp, and its tick. A tick of -1 is too long ago to matter.
        own = [(np.arange(size) * span + np.maximum(log.held, 0), np.full(size, -1))]
        heard = [(np.array([size * span]), np.array([-1]))]
        for ticks, before, after in log.steps():
            in_average = rounds.heard(before, agents), rounds.heard(after, agents)
            for found, (old, new) in ((own, (before, after)), (heard, in_average)):
                rows, columns = np.nonzero(new > np.maximum(old, 0))
                found.append((columns * span + new[rows, columns], ticks[rows, 0]))
        (own_keys, own_ticks), (heard_keys, heard_ticks) = _by_key([*own, heard[0]]), _by_key(heard)
        # Between two neighbouring keys of an agent lies noise that has the same two ticks.
        keys = np.union1d(own_keys, heard_keys)
        agent, low, high = keys[1:] // span, keys[:-1] % span, keys[1:] % span
        first, second = own_keys.searchsorted(keys[1:]), heard_keys.searchsorted(keys[1:])
        counts = (own_keys[first] // span == agent) & (heard_keys[second] // span == agent) & (own_ticks[first] >= 0)
        pieces, where = _distinct_columns([own_ticks[first], heard_ticks[second], low, high], counts)
        traces = []
        for used, averaged, low, high in np.array_split(
            pieces, 1 + pieces[0].size * self._design.X_bar.size // STACK, 1
        ):
            covariance = self._noise.stack(used - low) - self._noise.stack(used - high)
            weights = self._weights(log.stop, used)[0] @ self._weights(log.stop, averaged)[2]
            traces.append(np.einsum("pij,pji->p", weights @ self._open.stack(averaged - used), covariance))
        return np.bincount(agent[counts], np.concatenate(traces)[where], size).astype(float)

    def response(self) -> Response:
        """With no noise. The state's rows are x, g, the input F̂ g as it is held, and any input on top of that."""
        design, n, m = self._design, self._design.plant.n, self._design.plant.m
        x, g, u, on_top = np.split(np.eye(2 * n + 2 * m), [n, 2 * n, 2 * n + m])
        A, Bu = design.step.A, design.step.Bu
        return Response(
            flow=np.vstack([A @ x + Bu @ (u + on_top), A @ g + Bu @ u, u, on_top]),
            cost=design.step.cost @ np.vstack([x, u + on_top]),
            control=np.vstack([x, g, design.gain @ g, on_top]),
            control_step=design.control_step,
            delay=design.delay,
        )


def _in_stacks(log: UptakeLog, states: int) -> Iterator[tuple[Ticks, Ticks, Ticks]]:
    rows = max(1, min(256, STACK // states**2))
    for ticks, before, after in log.steps():
        for first in range(0, len(ticks), rows):
            yield ticks[first : first + rows], before[first : first + rows], after[first : first + rows]


def _by_key(parts: list[tuple[Counts, Counts]]) -> tuple[Counts, Counts]:
    keys, values = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(keys, kind="stable")
    return keys[order], values[order]


def _distinct_columns(rows: list[Counts], chosen: np.ndarray) -> tuple[Counts, Indices]:
    """Among the chosen columns, the distinct ones, and where each is among those."""
    table, where = np.array([row[chosen] for row in rows]), np.zeros(np.count_nonzero(chosen), np.intp)
    for row in table:
        values, places = distinct(row)
        where = distinct(where * len(values) + places)[1]
    found = np.empty((len(rows), where.max(initial=-1) + 1), np.intp)
    found[:, where] = table
    return found, where
