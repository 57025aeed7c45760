"""A round's broadcast, as the shim hands it on."""

from collections.abc import Callable

from msgspec import Struct

from h2coord.common.arrays import Floats, Recipients
from h2coord.common.rounds import Round

# What a link does to values. The array has a column for each message.
Alteration = Callable[[Floats], Floats]


class Parcel(Struct, order=True, gc=False):
    """One round's broadcast, for the agents to whom it falls due on the same tick.

    Parcels sort by their fields, so the order of the fields matters. `agents` is sorted, and None is all agents.
    """

    due: int
    sent: float
    """When the round closed, in ticks."""
    stamp: int
    order: int
    """Breaks ties among one round's parcels, so that a sort never compares the fields below."""
    round: Round
    agents: Recipients | None = None
    alterations: tuple[Alteration, ...] = ()

    @property
    def values(self) -> Floats:
        """The broadcast as its recipients get it, after the link's alterations."""
        values = self.round.broadcast
        assert values is not None
        for alter in self.alterations:
            values = alter(values[:, None])[:, 0]  # As a single column, and back.
        return values
