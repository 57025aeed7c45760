"""Pack the released broadcasts into one `Grant` for each worker. Both clocks use this, as often as once a round."""

import numpy as np

from h2coord.common.arrays import Recipients
from h2coord.coordinator.exchange import Exchange
from h2coord.coordinator.membership import WorkerSlot
from h2coord.wire.codec import INDEX, encode, pack
from h2coord.wire.messages import Grant
from h2coord.wire.parcels import Parcel

# One worker's parcels, and the recipients of each, counted from the worker's first agent. None is all of its agents.
WorkerParcels = tuple[list[Parcel], list[Recipients | None]]


def grant_frames(
    parcels: list[Parcel], slots: list[WorkerSlot], exchange: Exchange, until: int, *, flush: bool
) -> list[bytes]:
    """Return a frame for each slot, with only the broadcasts that reach one of its agents."""
    recipients = [parcel.agents for parcel in parcels]
    acknowledges = exchange.acknowledges
    oldest_pending_stamp = exchange.oldest_pending_stamp()

    has_one_worker = len(slots[0].agents) == exchange.count
    # One frame also serves several workers if all agents get every broadcast, and none gets an acknowledgement.
    if has_one_worker or (not acknowledges and all(agents is None for agents in recipients)):
        common_frame = _frame(parcels, recipients, slots[0].agents, until, oldest_pending_stamp, flush, acknowledges)
        return [common_frame] * len(slots)
    return [
        _frame(*share, slot.agents, until, oldest_pending_stamp, flush, acknowledges)
        for slot, share in zip(slots, _split_by_worker(parcels, slots), strict=True)
    ]


def _frame(
    parcels: list[Parcel],
    recipients: list[Recipients | None],
    slot_agents: range,
    until: int,
    oldest_pending_stamp: int,
    flush: bool,
    acknowledges: bool,
) -> bytes:
    # These lists have an entry for each parcel, and are named as the fields of `Grant`. `to` has the recipients, and
    # `used` the acknowledgements. Either is left out of the grant if all its entries are None.
    stamps = []
    due = []
    averages = []
    to = []
    used = []
    for parcel, agents in zip(parcels, recipients):
        stamps.append(parcel.stamp)
        due.append(parcel.due)
        # Where the link altered nothing, `parcel.values` is the round's broadcast, and reading that saves a call.
        values = parcel.values if parcel.alterations else parcel.round.broadcast
        assert values is not None
        averages.append(values.tobytes())
        to.append(None if agents is None else agents.tobytes())
        if acknowledges:
            used.append(_acknowledgement(parcel, slot_agents, agents))
    grant = Grant(
        until,
        oldest_pending_stamp,
        stamps,
        due,
        b"".join(averages),
        to if any(to) else None,
        flush,
        used if any(used) else None,
    )
    return encode(grant)


def _split_by_worker(parcels: list[Parcel], slots: list[WorkerSlot]) -> list[WorkerParcels]:
    bounds = np.array([(slot.agents.start, slot.agents.stop) for slot in slots], INDEX)
    shares: list[WorkerParcels] = [([], []) for _ in slots]
    for parcel in parcels:
        # A parcel's recipients are sorted, so each slot's lie between two positions.
        positions = bounds if parcel.agents is None else parcel.agents.searchsorted(bounds)
        for (slot_parcels, recipients), slot, (start, stop) in zip(shares, slots, positions.tolist(), strict=True):
            if start == stop:  # The parcel reaches none of this slot's agents.
                continue
            slot_parcels.append(parcel)
            if parcel.agents is None or stop - start == len(slot.agents):
                recipients.append(None)
            else:
                recipients.append(parcel.agents[start:stop] - slot.agents.start)
    return shares


def _acknowledgement(parcel: Parcel, slot_agents: range, recipients: Recipients | None) -> bytes | None:
    """Pack what the aggregator used for each recipient. None means that it used every report as it was sent."""
    acknowledged = parcel.round.acknowledged
    if acknowledged is None:
        return None
    columns = acknowledged[:, slot_agents.start : slot_agents.stop]
    return pack(columns if recipients is None else columns[:, recipients])
