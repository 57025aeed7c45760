"""A round, as the aggregator hands it to the shim, and its broadcast as the shim hands it on."""

from collections.abc import Callable

from msgspec import Struct

from h2coord.arrays import Floats, Recipients, Ticks

# What a link does to values. The array has a column for each message.
Alteration = Callable[[Floats], Floats]


class Round(Struct, eq=False, gc=False):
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


class Parcel(Struct, order=True, gc=False):
    """One round's broadcast, for those to whom it falls due on the same tick. `agents` is sorted, and None is all."""

    due: int
    sent: float
    stamp: int
    order: int
    round: Round
    agents: Recipients | None = None
    alterations: tuple[Alteration, ...] = ()

    @property
    def values(self) -> Floats:
        values = self.round.average
        assert values is not None
        for alter in self.alterations:
            values = alter(values[:, None])[:, 0]
        return values
