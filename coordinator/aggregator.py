"""The aggregator forms the weighted sum of each round's reports. No socket and no clock.

A round closes when every report is in, or at its deadline. In place of a missing report it takes that agent's newest
earlier one that has arrived by then, carried forward. A later one is never taken, as that would beat the delay. So all
of a round is known once the arrival times of its own and the earlier reports are. `outline` takes those times, for many
rounds at once, and `fill` the values when they come.
"""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask, Ticks, running_max
from h2coord.common.matrix_powers import Powers
from h2coord.common.rounds import Round

# From a round's stamp, its columns, the weights, and the stamp of the report behind each column, to the broadcast.
Combine = Callable[[int, Floats, Floats, Ticks], Floats]


class _LateReports(NamedTuple):
    """Each has an entry or a column in these arrays."""

    serves: Indices
    """The stamp of the first round whose deadline it meets."""
    stamps: Indices
    agents: Indices
    values: Floats

    def chosen(self, some: Mask) -> "_LateReports":
        places = np.flatnonzero(some)
        return _LateReports(self.serves[places], self.stamps[places], self.agents[places], self.values.take(places, 1))


class Outline(NamedTuple):
    """Some rounds, as far as the arrival times decide them. The arrays are indexed by round and agent."""

    stamps: range
    rounds: list[Round]
    weights: Floats
    """One row for all, unless agents are away."""
    has_gaps: list[bool]
    """Whether a round lacks some agent's report."""
    heard: Ticks
    """The round's stamp where a report is on time, and -1 elsewhere."""
    late: Floats | None
    """The tick on which a report arrives if it is late, and infinity elsewhere. None if none is."""

    def part(self, some: slice) -> "Outline":
        weights, late = self.weights, None if self.late is None else self.late[some]
        weights = weights if weights.ndim == 1 else weights[some]
        return Outline(self.stamps[some], self.rounds[some], weights, self.has_gaps[some], self.heard[some], late)


class Aggregator:
    def __init__(
        self,
        weights: Floats,
        carry: Floats,
        period: int,
        deadline: int,
        *,
        acknowledges: bool = False,
        sends_empty: bool = False,
        combine: Combine | None = None,
    ) -> None:
        """`carry` takes a report on to the next round. `sends_empty` broadcasts a round with no report of its own."""
        self._weights, self._period, self._deadline = weights, period, deadline
        self._carry, self._carries = carry, Powers(carry)
        self._acknowledges, self._sends_empty, self._combine = acknowledges, sends_empty, combine
        # What the last round used for each agent, and the stamp of the report behind that.
        self._used = np.zeros((len(carry), len(weights)))
        self._newest = np.full(len(weights), -1, np.int32)
        self._late: list[tuple[int, int, _LateReports]] = []
        self._batches = 0
        self.longest_wait = 0
        """In ticks, for any report that met its deadline. A deadline of this length would have missed no more."""

    def outline(self, stamps: range, times: Floats, due: Floats, members: Mask | None) -> Outline:
        """Given when each report arrives, and on which tick, by round and agent. Infinity is never.

        `members` marks the agents that take part, unless all do.
        """
        own, count = np.arange(stamps.start, stamps.stop, stamps.step, dtype=np.int32)[:, None], len(self._weights)
        heard = due <= own + self._deadline
        late = np.where(heard, np.inf, due)
        if self.longest_wait < self._deadline:
            last_heard = np.where(heard, due, 0).max(axis=1, keepdims=True)
            self.longest_wait = max(self.longest_wait, int((last_heard - own).max()))
        closing = (times if members is None else np.where(members, times, 0)).max(axis=1).tolist()
        reports = np.count_nonzero(heard, axis=1).tolist()
        awaited = [count] * len(stamps) if members is None else members.sum(axis=1).tolist()
        rounds = [
            Round(time, stamp, "complete")
            if got == wanted > 0
            else Round(stamp + self._deadline, stamp, "incomplete" if got else "empty", got > 0 or self._sends_empty)
            for time, stamp, got, wanted in zip(closing, stamps, reports, awaited, strict=True)
        ]
        weights = self._weights if members is None else _among(self._weights, members)
        gaps, stamped = [got < count for got in reports], np.where(heard, own, np.int32(-1))
        return Outline(stamps, rounds, weights, gaps, stamped, late if late.min() < np.inf else None)

    def fill(self, outline: Outline, values: Floats, *, altered: bool = False) -> None:
        """Give the next rounds their broadcasts. `values` is indexed by round, row and agent.

        `altered` says that a link may have changed them.
        """
        stamps, weights, late = outline.stamps, outline.weights, outline.late
        if late is not None:
            rows, agents = np.divmod(np.flatnonzero(late < np.inf), late.shape[1])
            self.keep_late(stamps.start + stamps.step * rows, agents, values[rows, :, agents].T, late[rows, agents])
        used, newest = self._with_stand_ins(outline, values) if any(outline.has_gaps) else (values, outline.heard)
        self._used, self._newest = used[-1], newest[-1]
        averages = used @ weights if weights.ndim == 1 else np.einsum("rva,ra->rv", used, weights)
        for row, round_ in enumerate(outline.rounds):
            is_stale = round_.kind != "complete"
            if round_.is_sent:
                round_.average = averages[row]
                if self._combine:
                    among = weights if weights.ndim == 1 else weights[row]
                    round_.average = self._combine(round_.stamp, used[row], among, newest[row])
            if is_stale:
                round_.newest = newest[row]
            if self._acknowledges and (altered or is_stale):
                round_.used = used[row]

    def keep_late(self, stamps: Indices | Ticks, agents: Indices, values: Floats, due: Floats) -> None:
        """Reports that miss their own round, with a column of `values` each. They may stand in for later ones."""
        serves = (np.ceil((due - self._deadline) / self._period) * self._period).astype(np.intp)
        self._keep(_LateReports(serves, stamps.astype(np.intp), agents, values))

    def _keep(self, late: _LateReports) -> None:
        if late.serves.size:
            self._batches += 1
            heapq.heappush(self._late, (int(late.serves.min()), self._batches, late))

    def _with_stand_ins(self, outline: Outline, values: Floats) -> tuple[Floats, Ticks]:
        used, behind = values.copy(), outline.heard
        if self._late and self._late[0][0] < outline.stamps.stop:
            self._fill_with_late(outline.stamps, used, behind := behind.copy())
        newest = running_max(self._newest, behind)
        before, carry = self._used, self._carry.dot
        is_stale = (newest[1:] == newest[:-1])[:, None].repeat(len(before), axis=1)
        for has_gap, now, stale in zip(outline.has_gaps, used, is_stale):
            if has_gap:
                np.putmask(now, stale, carry(before))
            before = now
        return used, newest[1:]

    def _fill_with_late(self, stamps: range, used: Floats, behind: Ticks) -> None:
        batches = []
        while self._late and self._late[0][0] < stamps.stop:
            batches.append(heapq.heappop(self._late)[2])
        late = _LateReports(*(np.concatenate(arrays, axis=-1) for arrays in zip(*batches, strict=True)))
        self._keep(late.chosen(late.serves >= stamps.stop))
        late = late.chosen(late.serves < stamps.stop)
        rows = np.maximum(late.serves - stamps.start, 0) // self._period
        np.maximum.at(behind, (rows, late.agents), late.stamps.astype(np.int32))
        is_newest = behind[rows, late.agents] == late.stamps
        late, rows = late.chosen(is_newest), rows[is_newest]
        used[rows, :, late.agents] = self._carries.apply(
            rows + (stamps.start - late.stamps) // self._period, late.values
        ).T


def _among(weights: Floats, members: Mask) -> Floats:
    """With fewer members, both μᵢ and x̄ must be divided by the norm of their weights.

    An agent uses only the product μᵢ x̄, so dividing x̄ twice lets it keep its μᵢ.
    """
    present = weights * members
    squares = np.sum(present**2, axis=1, keepdims=True)
    return np.asarray(present / np.where(members.all(axis=1, keepdims=True) | (squares == 0), 1, squares))
