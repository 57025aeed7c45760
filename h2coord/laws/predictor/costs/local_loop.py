"""The exact expected cost of a stretch of a run, given when each agent received which broadcast.

Each piece of noise is independent of the others, so its cost can be followed alone. Agent i acts on news of its own
noise, and on −μᵢ times the news of everyone's in the average. Over the ticks from a up to b it costs

    σᵢ² ((b − a) h γ₀² − what its own news saved) + μᵢ² × what the news in the average would have saved + V(a) − V(b)

Here σᵢ scales agent i's noise, h is the tick in seconds, and γ₀² is the cost a second with no control, for unit noise.
W(0, k) is the covariance that k ticks of unit noise leave.

where V(t) is the cost that the noise before t has still to cause, if no more news comes. In the long run the two V
cancel. They matter after a start from rest, or where an outage spans one end of the stretch.

This file computes V. Each reception moves some news from the part of the state that drifts to the part that the closed
loop steers. So V is the cost of the noise that is still unknown, plus a term for each reception that the loop
remembers. `window` puts the formula together.

Times are ticks, and a stamp of -1 is no broadcast.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Indices, Mask, Ticks
from h2coord.common.matrix_powers import MAX_STACK_VALUES, Counts, NoiseOver, Powers, distinct
from h2coord.metrics.receptions import ReceptionLog
from h2coord.metrics.staleness import StaleRounds
from h2coord.theory.discrete import DiscreteDesign
from h2coord.theory.plant import Matrix
from h2coord.theory.response import Response
from h2coord.theory.sampling import sample

# The log is worked through this many entries at a time, or fewer if the plant has many states.
MAX_ENTRIES = 256


class CostToCome(NamedTuple):
    """The terms of V. For each agent, V = σᵢ² own_noise + 2 μᵢ (Cμ)ᵢ cross + μᵢ² (μ'Cμ × average + stale)."""

    own_noise: Matrix
    """From the agent's own noise, at unit intensity."""
    cross: Matrix
    """From the correlation of the agent's own noise with the average, which holds that noise too."""
    average: Matrix
    """From the news in the average, at unit intensity, if every round had been complete."""
    stale: Matrix
    """The correction for what stale reports left out of the average."""


class _NewsWeights(NamedTuple):
    """Three stacks L', S and R, each with a matrix for every tick on which some news η was received.

    At the log's end, the cost to go of η alone is η' L' S η. Together with news −ν that was taken from the average, on
    the same tick or another, η costs 2 η' L' R ν more, where R is that of ν's tick.
    """

    closed_transposed: Matrix
    on_itself: Matrix
    on_average: Matrix


class _KeyedReceptions(NamedTuple):
    """Receptions of all agents in one list. A key is agent × span + stamp, so the keys sort by agent and then stamp."""

    keys: Counts
    ticks: Counts


class LocalLoop:
    """One agent under the optimal law. Its state is g + e: g follows the closed loop, and e is left to drift."""

    def __init__(self, design: DiscreteDesign) -> None:
        self._design = design
        self.memory = design.memory
        """For how many ticks a reception affects the cost."""
        self._open = Powers(design.step.A)
        self._closed = Powers(design.closed_loop)
        self._noise = NoiseOver(self._open, design.covariance)

    def cost_to_come(
        self, log: ReceptionLog, agents: range, rounds: StaleRounds | None = None, *, acknowledged: bool = False
    ) -> CostToCome:
        """Return the terms of V at the end of the log. `rounds` is None if all were complete."""
        log = log.since(log.stop - self.memory)
        if rounds:  # Agents that had the same broadcasts may still differ in which of their reports were used.
            log = log.widened(len(agents))

        def own_stamps(stamps: Ticks) -> Ticks:
            """Return the stamp up to which an agent acts on its own noise, while it holds each of these broadcasts."""
            return rounds.own_report_stamps(stamps, agents) if rounds and acknowledged else stamps

        # Start with what drifts, and so has the cost to go X̄: the agent's own noise that it has not yet used, and
        # the opposite of the news that it has taken from the average.
        # The weighing takes stacks, so these are stacks of one: a weight, a tick and a row of stamps.
        X_bar = self._design.X_bar[None]
        end = np.array([[log.stop]], np.int32)
        held = log.held_at_stop()[None]
        own_noise = self._weigh_noise(X_bar, end, own_stamps(held))[0]
        average = np.vdot(X_bar, self._noise.at(log.stop)) - self._weigh_noise(X_bar, end, held)[0]
        cross = 0 * average
        # `weigh` gives tr(weight × the covariance of the error that stale reports left in the broadcast).
        stale = -rounds.weigh(X_bar, self._open, end, held)[0] if rounds else 0 * average

        # Then add a term for the news of each reception. `ticks` is a column with a row for each entry of the log,
        # and `before` and `after` have the stamp that each agent held before and after that entry.
        for ticks, before, after in _in_stacks(log, self._design.plant.n):
            weights = self._news_weights(log.stop, ticks[:, 0])
            own_weight = weights.closed_transposed @ weights.on_itself
            cross_weight = weights.closed_transposed @ weights.on_average
            # News ν from the average puts −ν into g and ν into e. Beyond e's own cost, which is counted above,
            # ν costs −ν' L' (S + 2 R) ν.
            average_weight = -own_weight - 2 * cross_weight

            own_before = own_stamps(before)
            own_after = own_stamps(after)
            own_noise += self._weigh_news(own_weight, ticks, own_before, own_after)
            cross += self._weigh_news(cross_weight, ticks, own_before, own_after)
            average += self._weigh_news(average_weight, ticks, before, after)
            if rounds:
                error_before = rounds.weigh(average_weight, self._open, ticks, before)
                error_after = rounds.weigh(average_weight, self._open, ticks, after)
                stale += (error_before - error_after).sum(axis=0)

        if rounds and not acknowledged:
            cross = self._cross_without_acknowledgement(log, agents, rounds)
        return CostToCome(own_noise, cross, average, stale)

    def response(self) -> Response:
        """Return the loop with no noise. Its rows are x, g, the held input F̂ g, and the share of the set-point."""
        design = self._design
        A = design.step.A
        Bu = design.step.Bu
        n, m = Bu.shape
        # Each of these picks its rows out of the loop's state.
        x, g, u, extra_input = np.split(np.eye(2 * n + 2 * m), [n, 2 * n, 2 * n + m])
        return Response(
            flow=np.vstack([A @ x + Bu @ (u + extra_input), A @ g + Bu @ u, u, extra_input]),
            cost=design.step.cost @ np.vstack([x, u + extra_input]),
            control=np.vstack([x, g, design.gain @ g, extra_input]),
            control_step=design.control_step,
            delay=design.delay,
        )

    def _weigh_noise(self, weights: Matrix, ticks: Ticks, stamps: Ticks) -> Matrix:
        """Return tr(weight W(0, age)), for a stack of weights that has a tick and a row of stamps each."""
        # No noise precedes the start, so holding no broadcast is like holding one stamped 0.
        # `distinct` is `np.unique` with its inverse. Each weight meets each distinct age once.
        ages, age_index = distinct(ticks - np.maximum(stamps, 0))
        flat_weights = weights.reshape(len(weights), -1)
        chunk_count = min(1 + len(ages) * weights[0].size // MAX_STACK_VALUES, len(ages))
        by_weight_and_age = np.hstack(
            [
                flat_weights @ self._noise.stack(chunk).reshape(len(chunk), -1).T
                for chunk in np.array_split(ages, chunk_count)
            ]
        )
        return np.take_along_axis(by_weight_and_age, age_index, axis=1)

    def _weigh_news(self, weights: Matrix, ticks: Ticks, before: Ticks, after: Ticks) -> Matrix:
        """Return each agent's sum of tr(weight × the covariance of the noise between two stamps)."""
        return np.asarray(
            (self._weigh_noise(weights, ticks, before) - self._weigh_noise(weights, ticks, after)).sum(axis=0)
        )

    def _news_weights(self, stop: int, ticks: Counts) -> _NewsWeights:
        """Return what gives the cost to go, at `stop`, of news that was received on each of these ticks."""
        design = self._design
        n = design.plant.n

        # The cost to go is known at a control instant. What the held input has cost since then is taken off.
        held_for = (stop - design.delay) % design.control_step
        spent = sample(design.plant, held_for * design.tick_s).weight if held_for else 0 * design.plant.weight
        x_and_u = np.vstack([np.eye(n), design.gain])
        # With g and e as of that instant, the terms of the cost to go that hold g are g' on_g g + 2 g' on_e e.
        on_g = design.X_hat - x_and_u.T @ spent @ x_and_u
        on_e = design.X_hat - x_and_u.T @ spent[:, :n]

        # From each reception to that instant, g follows the closed loop, which gives L, and e follows the open loop.
        elapsed = stop - held_for - ticks
        closed = self._closed.stack(elapsed // design.control_step)
        on_itself = on_g @ closed
        return _NewsWeights(closed.swapaxes(1, 2), on_itself, on_e @ self._open.stack(elapsed) - on_itself)

    def _cross_without_acknowledgement(self, log: ReceptionLog, agents: range, rounds: StaleRounds) -> Matrix:
        """Return V's cross term where reports may go missing, and agents are not told.

        An agent then acts on its own noise before that noise is in the average. So each piece of noise has two ticks:
        the one on which the agent used it, and the one on which it came back in the average.
        """
        span = log.stop + 1  # Above every stamp, so key // span is the agent and key % span the stamp.
        used, averaged = _keyed_receptions(log, agents, rounds, span)

        # Between two neighbouring keys of an agent lies a piece of noise that has the same two ticks throughout.
        # Both lists are sorted, so a stable sort only merges them. `np.union1d` would take many times as long.
        keys = np.sort(np.concatenate([used.keys, averaged.keys]), kind="stable")
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        piece_agents = keys[1:] // span
        # In each list, the reception that brought a piece is the first whose key reaches the piece's end.
        used_index = used.keys.searchsorted(keys[1:])
        averaged_index = averaged.keys.searchsorted(keys[1:])
        # A search that lands on another agent's key means that the piece has not yet been used, or not yet come back.
        # A tick of -1 means that it was used before the log began.
        matters = (
            (used.keys[used_index] // span == piece_agents)
            & (averaged.keys[averaged_index] // span == piece_agents)
            & (used.ticks[used_index] >= 0)
        )
        # Many agents have the same pieces, so each distinct piece is weighed once.
        pieces, piece_index = _distinct_columns(
            [used.ticks[used_index], averaged.ticks[averaged_index], keys[:-1] % span, keys[1:] % span], matters
        )

        traces = []
        chunk_count = 1 + pieces[0].size * self._design.X_bar.size // MAX_STACK_VALUES
        for used_at, averaged_at, from_stamp, to_stamp in np.array_split(pieces, chunk_count, axis=1):
            # That of the noise between the two stamps, as of the tick on which the agent used it.
            covariance = self._noise.stack(used_at - from_stamp) - self._noise.stack(used_at - to_stamp)
            weights = (
                self._news_weights(log.stop, used_at).closed_transposed
                @ self._news_weights(log.stop, averaged_at).on_average
            )
            # The trace of a product for each piece. The noise drifts between its two ticks.
            traces.append(np.einsum("pij,pji->p", weights @ self._open.stack(averaged_at - used_at), covariance))
        return np.bincount(piece_agents[matters], np.concatenate(traces)[piece_index], len(agents)).astype(float)


def _in_stacks(log: ReceptionLog, states: int) -> Iterator[tuple[Ticks, Ticks, Ticks]]:
    """Yield the log's steps, cut so short that a matrix for each entry fits in one stack."""
    rows = max(1, min(MAX_ENTRIES, MAX_STACK_VALUES // states**2))
    for ticks, before, after in log.steps():
        for first in range(0, len(ticks), rows):
            chunk = slice(first, first + rows)
            yield ticks[chunk], before[chunk], after[chunk]


def _keyed_receptions(
    log: ReceptionLog, agents: range, rounds: StaleRounds, span: int
) -> tuple[_KeyedReceptions, _KeyedReceptions]:
    """List when each agent used its own noise up to each stamp, and when that noise came back in the average."""

    def advances(ticks: Ticks, before: Ticks, after: Ticks) -> _KeyedReceptions:
        """Return the receptions that raise an agent's stamp. Stamp 0 raises none, as no noise precedes it."""
        rows, columns = np.nonzero(after > np.maximum(before, 0))
        return _KeyedReceptions(columns * span + after[rows, columns], ticks[rows, 0])

    # A tick of -1 is too long ago to matter. Each list ends with a key past every agent's, so no search runs off it.
    count = len(agents)
    held_at_start = _KeyedReceptions(np.arange(count) * span + np.maximum(log.held, 0), np.full(count, -1))
    sentinel = _KeyedReceptions(np.array([count * span]), np.array([-1]))

    used = [held_at_start, sentinel]
    averaged = [sentinel]
    for ticks, before, after in log.steps():
        used.append(advances(ticks, before, after))
        averaged.append(
            advances(ticks, rounds.own_report_stamps(before, agents), rounds.own_report_stamps(after, agents))
        )
    return _sorted_by_key(used), _sorted_by_key(averaged)


def _sorted_by_key(parts: list[_KeyedReceptions]) -> _KeyedReceptions:
    keys = np.concatenate([part.keys for part in parts])
    ticks = np.concatenate([part.ticks for part in parts])
    order = np.argsort(keys, kind="stable")
    return _KeyedReceptions(keys[order], ticks[order])


def _distinct_columns(rows: list[Counts], chosen: Mask) -> tuple[Counts, Indices]:
    """Return the distinct columns among the chosen ones, and each chosen column's index among the distinct."""
    table = np.array([row[chosen] for row in rows])

    # Number the columns by their rows so far. Renumbering after each row keeps the numbers small.
    column_index = np.zeros(np.count_nonzero(chosen), np.intp)
    for row in table:
        values, value_index = distinct(row)
        _, column_index = distinct(column_index * len(values) + value_index)

    columns = np.empty((len(rows), column_index.max(initial=-1) + 1), np.intp)
    columns[:, column_index] = table
    return columns, column_index
