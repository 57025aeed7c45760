"""Rounds, as they pass from the hub to a law's aggregator and on to the shim. Times are in ticks."""

from dataclasses import dataclass
from typing import NamedTuple

from h2coord.common.arrays import Floats, Mask, Ticks

# Times are sums of rounded seconds. A time that is this much past a tick is still on that tick.
TICK_TOLERANCE = 1e-9


@dataclass(slots=True, eq=False)
class Round:
    """All the reports of one stamp.

    When and how a round closes does not depend on the reports' values. The last three fields are set once those
    values come.
    """

    time: float
    """When the round closes, which may be between two ticks."""
    stamp: int
    kind: str
    """One of "complete", "incomplete" or "empty"."""
    is_sent: bool = True
    """False for an empty round, unless the law's aggregator broadcasts those too."""
    broadcast: Floats | None = None
    acknowledged: Floats | None = None
    """What each agent alone is told, as a column. None if the aggregator used every report as it was sent."""
    report_stamps: Ticks | None = None
    """For each agent, the stamp of the report that the round used, or -1 for none. None in a complete round."""


class ArrivalTimes(NamedTuple):
    """When some rounds' messages arrive, by round and agent. `times` and `due` may have one column for all agents."""

    arrives: Mask
    times: Floats
    """Finite, even for a message that does not arrive."""
    due: Floats
    """The times, rounded up to their ticks."""


class RoundBatch(NamedTuple):
    """Consecutive rounds, as far as the arrival times decide them. The arrays are indexed by round and agent."""

    stamps: range
    rounds: list[Round]
    present: Mask | None
    """The agents that take part. None is all."""
    has_gaps: list[bool]
    """Whether a round lacks the report of some agent, whether that agent is present or not."""
    on_time_stamps: Ticks
    """The round's stamp where a report is on time, and -1 elsewhere."""
    newest_on_time: Ticks
    """The stamp of the agent's newest report so far that was on time, or -1 if it has had none."""
    is_missing: Mask
    """Whether the round lacks the agent's report."""
    late: Floats | None
    """The tick on which a report arrives if it is late, and infinity elsewhere. None if no report is late."""

    def part(self, rounds: slice) -> "RoundBatch":
        """Return a batch of just these rounds."""
        present = None if self.present is None else self.present[rounds]
        late = None if self.late is None else self.late[rounds]
        return RoundBatch(
            self.stamps[rounds],
            self.rounds[rounds],
            present,
            self.has_gaps[rounds],
            self.on_time_stamps[rounds],
            self.newest_on_time[rounds],
            self.is_missing[rounds],
            late,
        )
