"""Cut the released broadcasts into one frame for each worker."""

import numpy as np

from h2coord.common.arrays import Recipients
from h2coord.coordinator.exchange import Exchange
from h2coord.coordinator.membership import WorkerSlot
from h2coord.wire.codec import INDEX, encode, pack
from h2coord.wire.messages import Grant
from h2coord.wire.parcels import Parcel


def grant_frames(
    parcels: list[Parcel], slots: list[WorkerSlot], exchange: Exchange, until: int, *, flush: bool
) -> list[bytes]:
    """A worker is sent only the broadcasts that reach one of its agents."""
    to = [parcel.agents for parcel in parcels]
    acknowledges = exchange.acknowledges
    floor = exchange.oldest_pending_stamp()
    if len(slots[0].agents) == exchange.count or not (acknowledges or any(each is not None for each in to)):
        return [_frame(parcels, to, slots[0].agents, until, floor, flush, acknowledges)] * len(slots)
    shares = zip(slots, _shares(parcels, slots), strict=True)
    return [_frame(*share, slot.agents, until, floor, flush, acknowledges) for slot, share in shares]


def _frame(
    parcels: list[Parcel],
    to: list[Recipients | None],
    agents: range,
    until: int,
    floor: int,
    flush: bool,
    acknowledges: bool,
) -> bytes:
    stamps, due, averages, listed = [], [], [], []
    for parcel, some in zip(parcels, to):
        stamps.append(parcel.stamp)
        due.append(parcel.due)
        averages.append(parcel.values.tobytes())
        listed.append(None if some is None else some.tobytes())
    used = [_used(parcel, agents, some) for parcel, some in zip(parcels, to, strict=True)] if acknowledges else []
    return encode(
        Grant(
            until,
            floor,
            stamps,
            due,
            b"".join(averages),
            listed if any(listed) else None,
            flush,
            used if any(used) else None,
        )
    )


def _shares(parcels: list[Parcel], slots: list[WorkerSlot]) -> list[tuple[list[Parcel], list[Recipients | None]]]:
    """For each worker, its parcels and their recipients, counted from its first agent. None is all of its agents."""
    bounds = np.array([(slot.agents.start, slot.agents.stop) for slot in slots], INDEX)
    shares: list[tuple[list[Parcel], list[Recipients | None]]] = [([], []) for _ in slots]
    for parcel in parcels:
        cuts = bounds if parcel.agents is None else parcel.agents.searchsorted(bounds)
        for (some, to), slot, (low, high) in zip(shares, slots, cuts.tolist(), strict=True):
            if high > low:
                is_for_all = high - low == len(slot.agents)
                some.append(parcel)
                to.append(None if is_for_all or parcel.agents is None else parcel.agents[low:high] - slot.agents.start)
    return shares


def _used(parcel: Parcel, agents: range, to: Recipients | None) -> bytes | None:
    """The acknowledgement: what the aggregator used for each of these recipients."""
    if (used := parcel.round.acknowledged) is None:
        return None
    own = used[:, agents.start : agents.stop]
    return pack(own if to is None else own[:, to])
