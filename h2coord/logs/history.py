"""When one program ran, and what happened to it. This is all that stays in memory of a device's log."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.logs.files import printable
from h2coord.logs.lines import Damage, LogLine

MAX_REMARKS = 100  # For one program.
DISCARD_REASONS = ("bad", "foreign", "stale", "retained")
# A program logs its first tick at once. If its oldest line is this long after its start, older files are gone.
SLOWEST_START_S = 5


class Remark(NamedTuple):
    """A line with an `event`."""

    tick: int
    text: str


def last_of_each(values: Indices) -> Indices:
    """Return where each distinct value last occurs, in the order of the values."""
    _, from_end = np.unique(values[::-1], return_index=True)
    return len(values) - 1 - from_end


@dataclass
class ProgramHistory:
    program: int
    spans: Indices = field(default_factory=lambda: np.empty((0, 3), np.intp))
    """A row for each unbroken stretch of ticks: its first tick, the tick after its last, and its start's number."""
    is_rotated: bool = False
    """Whether the program ran before its oldest line."""
    repeated_ticks: int = 0
    damage: Damage = field(default_factory=Damage)
    remarks: list[Remark] = field(default_factory=list)
    stops: set[int] = field(default_factory=set)
    """The ticks on which it was stopped in good order."""
    resets: set[int] = field(default_factory=set)
    """The ticks on which its law began afresh, as after a jump of the clock."""
    discarded: dict[int, dict[str, int]] = field(default_factory=dict)
    """For each start, the program's latest counts of the messages that it did not use."""

    def note(self, line: LogLine, start: int) -> None:
        """Keep what a line says beside its tick's numbers."""
        if line.dropped:
            self.discarded[start] = {reason: line.dropped.get(reason, 0) for reason in DISCARD_REASONS}
        if line.stopped:
            self.stops.add(line.tick)
        if line.event is None:
            return
        if line.event.endswith("afresh."):
            self.resets.add(line.tick)
        if len(self.remarks) < MAX_REMARKS:
            self.remarks.append(Remark(line.tick, printable(line.event, 300)))

    def settle(self, ticks: Indices, starts: Indices, started_s: float, tick_s: float) -> Indices:
        """Take the ticks in the order of writing. Returns the rows to keep, in the order of their ticks.

        A tick that was logged twice keeps its later line, since a clock that steps back is being corrected.
        """
        rows = last_of_each(ticks)
        self.repeated_ticks = len(ticks) - len(rows)
        if not len(rows):
            return rows
        self.is_rotated = bool(ticks[0] * tick_s > started_s + SLOWEST_START_S + 3 * tick_s)

        ticks = ticks[rows]
        starts = starts[rows]
        breaks = np.flatnonzero((np.diff(ticks) > 1) | (np.diff(starts) != 0))
        first_rows = np.append(0, breaks + 1)
        last_rows = np.append(breaks, len(ticks) - 1)
        self.spans = np.column_stack([ticks[first_rows], ticks[last_rows] + 1, starts[first_rows]])
        return rows

    def span_end(self, ticks: Indices) -> Indices:
        """Return the tick after the span that each of these ticks lies in, or -1 for a tick that was not logged."""
        spans = self.spans[np.maximum(self.spans[:, 0].searchsorted(ticks, "right") - 1, 0)]
        return np.where((spans[:, 0] <= ticks) & (ticks < spans[:, 1]), spans[:, 1], -1)

    def has_lost_lines_after(self, span: int) -> bool:
        """Whether the program ran straight on from this span to the next, so that the gap is only in its log."""
        if span + 1 == len(self.spans):
            return False
        _, stop, start = self.spans[span]
        return bool(start == self.spans[span + 1, 2] and stop not in self.resets)
