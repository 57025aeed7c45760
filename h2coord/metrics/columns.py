"""Names for the columns of the packed arrays. An agent has n states and m inputs."""

import numpy as np

from h2coord.common.arrays import Indices

# The columns of `Measurement.series`, which has a row for each tick: the cost of a slot's agents, and their Σ μᵢ uᵢ.
SERIES_COST = 0
SERIES_U = slice(1, None)


class TraceColumns:
    """One traced agent on one tick, as in `Measurement.trace`."""

    def __init__(self, n: int, m: int) -> None:
        self.x = slice(0, n)
        self.u = slice(n, n + m)
        self.received = slice(n + m, 2 * n + m)
        """The average in the broadcast that the agent holds."""
        self.age = 2 * n + m
        """Of that broadcast, in ticks."""
        self.width = 2 * n + m + 1

    def places_of_kind(self, states: int) -> Indices:
        """Return where each column goes of a kind with so many states, which may be fewer than n."""
        received = self.received.start
        # `np.r_` lists the indices in these slices. The kind's states are the first of `x` and of `received`.
        return np.asarray(np.r_[:states, self.u, received : received + states, self.age])


class SumColumns:
    """Sums over the agents that are present on one tick. The fleet's sums are those of its slots, added up."""

    def __init__(self, m: int, all_states: int) -> None:
        self.squared_weights = 0
        """Σ μᵢ², which is 1 for the fleet unless agents are absent."""
        self.cost = 1
        self.u = slice(2, 2 + m)
        """Σ μᵢ uᵢ."""
        self.x = slice(self.u.stop, self.u.stop + all_states)
        """Σ μᵢ xᵢ, with the kinds side by side. A slot fills it only on the ticks that are traced."""
        self.feedback = slice(self.x.stop, self.x.stop + m)
        """Σ μᵢ F̄ xᵢ: the local feedback, which is part of an agent's whole input but not of u."""
        self.lowest = slice(self.feedback.stop, self.feedback.stop + m)
        self.highest = slice(self.lowest.stop, self.lowest.stop + m)
        """The range of Σ μᵢ × the whole input that the limits allow. A slot fills these only in a run with limits."""
        self.kind_squares = slice(self.highest.stop, self.highest.stop + all_states)
        """For each column of `x`, the kind's Σ ρᵢ², which is 1 unless some of its agents are absent."""
        self.width = self.kind_squares.stop
