"""The news that each agent had in a stretch of a `ReceptionLog`, and the ages of its broadcasts that follow.

Times are in ticks, and a stamp of -1 stands for no broadcast yet.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, Ticks, running_max

TICK = np.dtype("<i4")


@dataclass(frozen=True)
class AgeStats:
    """The count, the sum and the extremes of two kinds of age, over agents.

    The `held` figures are of the broadcast that an agent holds, on every tick. The `use` figures are of a broadcast
    when an agent first uses it.
    """

    held_count: float = 0
    held_sum: float = 0
    held_max: int = 0
    use_count: int = 0
    use_sum: int = 0
    use_min: int = 0
    use_max: int = 0

    def __add__(self, other: "AgeStats") -> "AgeStats":
        return AgeStats(
            self.held_count + other.held_count,
            self.held_sum + other.held_sum,
            max(self.held_max, other.held_max),
            self.use_count + other.use_count,
            self.use_sum + other.use_sum,
            min((stats.use_min for stats in (self, other) if stats.use_count), default=0),
            max(self.use_max, other.use_max),
        )


class Receptions(NamedTuple):
    """When some agents received each broadcast.

    `ticks`, `before` and `after` have a row for each stamp, in order, and a column for each agent. Where a broadcast
    did not reach an agent, or was no news to it, `before` and `after` are the same.

    With `cases`, the columns are not agents but cases, which many agents share. So add up with `sum_by_agent`.
    """

    agents: slice
    """Of the log's columns."""
    held_at_start: Ticks
    held_at_stop: Ticks
    ticks: Ticks
    """When the broadcast first reached the agent. If it never did, any tick up to the log's `stop`."""
    before: Ticks
    """The stamp that the agent held until then."""
    after: Ticks
    """The stamp that the agent held from then on."""
    cases: NDArray[np.unsignedinteger[Any]] | None = None
    """For each row and agent, the column that applies."""

    def sum_by_agent(self, values: NDArray[Any]) -> NDArray[Any]:
        """Given a value for each row and column, return each agent's sum over the rows."""
        if self.cases is None:
            return np.asarray(values.sum(axis=0))
        sums = np.zeros(len(self.held_at_start), values.dtype)
        for row_values, row_cases in zip(values, self.cases, strict=True):
            sums += row_values.take(row_cases, mode="clip")  # Clipping is quicker than the check that it replaces.
        return sums

    def first_uses(self, otherwise: int) -> Ticks:
        """Return the tick of each agent's first broadcast, or `otherwise` if that is not in this log."""
        if self.held_at_start.min() >= 0:  # Every agent had its first broadcast before this log.
            return np.full(len(self.held_at_start), otherwise, TICK)
        is_first = (self.before < 0) & (self.after >= 0)
        has_first = (self.held_at_start < 0) & (self.held_at_stop >= 0)
        return np.where(has_first, self.sum_by_agent(self.ticks * is_first), otherwise).astype(TICK)

    def ages(self, start: int, stop: int, agents_per_column: Floats) -> AgeStats:
        """Return the ages over the log's ticks, which are from `start` up to `stop`."""
        ticks = self.ticks
        agent_counts = self._agent_counts(agents_per_column)
        is_news = (self.after > self.before) & (agent_counts > 0)
        ticks_left = stop - ticks

        def sum_over_agents(values: NDArray[Any]) -> float:
            return float(np.vdot(agent_counts, values.sum(axis=0) if self.cases is None else values))

        # An agent has an age only from its first broadcast on.
        holds_from = np.where(self.held_at_start < 0, self.first_uses(stop), start)
        ticks_held = (stop - holds_from).astype(float)
        # The age is the tick less the stamp. With no news, an agent would hold its first stamp, or 0, to the end.
        # Each piece of news then lowers the age on all the ticks left, by as much as it raises the stamp.
        mean_tick = (holds_from + (stop - 1.0)) / 2
        sum_without_news = ticks_held * (mean_tick - np.maximum(self.held_at_start, 0))
        stamp_rises = (self.after - np.maximum(self.before, 0)) * is_news
        sum_saved_by_news = sum_over_agents(np.multiply(ticks_left, stamp_rises, dtype=np.int64))

        # An age peaks on the tick before news comes, or on the last tick. Among cases, each row has its own tick.
        had_age = ticks > holds_from if self.cases is None else (ticks > start) & (self.before >= 0)
        max_before_news = ((ticks - 1 - self.before) * (is_news & had_age)).max(initial=0)
        max_at_end = np.max(stop - 1 - self.held_at_stop, where=agents_per_column * ticks_held > 0, initial=0)

        # A broadcast that a newer one replaces on the same tick never reaches the input.
        # So news is used only if it has more ticks left than all news with a higher stamp.
        is_used = is_news & (ticks_left > max_of_later_rows(ticks_left * is_news))
        use_ages = (ticks - self.after) * is_used
        # No age is as high as `stop`, so that keeps the unused broadcasts out of the minimum.
        use_min = int((use_ages + ~is_used * TICK.type(stop)).min()) if is_news.any() else 0

        return AgeStats(
            held_count=float(agents_per_column @ ticks_held),
            held_sum=float(agents_per_column @ sum_without_news - sum_saved_by_news),
            held_max=int(max(max_at_end, max_before_news)),
            use_count=int(sum_over_agents(is_used)),
            use_sum=int(sum_over_agents(use_ages)),
            use_min=use_min,
            use_max=int(use_ages.max(initial=0)),
        )

    def _agent_counts(self, agents_per_column: Floats) -> NDArray[Any]:
        """Return for how many agents each column stands. With cases, that differs from row to row."""
        if self.cases is None:
            return agents_per_column
        weights = None if (agents_per_column == 1).all() else agents_per_column
        return np.array([np.bincount(row, weights, self.ticks.shape[1]) for row in self.cases])


def max_of_later_rows(rows: NDArray[Any]) -> NDArray[Any]:
    """Return, for each row, the maximum of the rows below it. The last row gets zeros."""
    # Row k of the running maximum covers the last k rows. The slice drops the one that covers all, and turns it over.
    return running_max(0, rows[::-1])[-2::-1]
