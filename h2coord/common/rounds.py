"""A round, as the aggregator hands it to the shim."""

from dataclasses import dataclass

from h2coord.common.arrays import Floats, Ticks


@dataclass(slots=True, eq=False)
class Round:
    """When and how it closes does not depend on the reports' values. The last three fields are set once those come."""

    time: float
    """In ticks."""
    stamp: int
    kind: str
    """One of "complete", "incomplete" or "empty"."""
    is_sent: bool = True
    average: Floats | None = None
    used: Floats | None = None
    """To acknowledge, a column for each agent: its report, or what stood in for it. None if all are as sent."""
    newest: Ticks | None = None
    """For each agent, the stamp of the report behind its column, or -1 for none. None in a complete round."""
