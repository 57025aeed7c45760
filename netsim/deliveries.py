"""Group the agents to which a broadcast falls due on the same tick and with the same values, so they share a parcel.

The arrays have a row for each round, and a column for each agent.
"""

from itertools import pairwise

import numpy as np

from h2coord.common.arrays import LONG_ROW, Floats, Mask, Recipients
from h2coord.common.rounds import ArrivalTimes
from h2coord.wire.codec import INDEX
from h2coord.wire.parcels import Alteration

# The row of a round, a tick, the sorted agents for whom that round falls due on that tick, and what is done to the
# values that reach those agents.
Delivery = tuple[int, int, Recipients, tuple[Alteration, ...]]


def as_column_if_alike(times: Floats) -> Floats:
    """Return only the first column, if all the columns are the same."""
    first = times[:, :1]
    is_view_of_column = times.strides[1] == 0
    # The last column is looked at first, which spares a pass over times that differ.
    return first if is_view_of_column or (times[0, 0] == times[0, -1] and (times == first).all()) else times


def group_by_due_tick(when: ArrivalTimes, earliest: Floats) -> list[Delivery]:
    """Return a delivery for each row, and each tick on which a message of that row is due.

    `earliest` is a column with a lower bound on each row.
    """
    arrives = when.arrives
    round_count, agent_count = arrives.shape
    due = as_column_if_alike(when.due)  # Latency that is spent inside the delay leaves the ticks alike too.
    if due.shape[1] == 1:
        return _one_group_a_row(arrives, due)

    # Sort each row by the wait beyond its earliest tick. That is a short integer, and those are sorted in linear time.
    waits = due - earliest
    # `never` is the wait of a message that does not arrive, and lies above all others.
    never = int(waits.max()) + 1
    short = np.min_scalar_type(never)
    waits = np.maximum(waits.astype(short), ~arrives * short.type(never))
    order = waits.argsort(axis=1, kind="stable")
    # This puts each row in its `order`. `take` indexes the flat array, so each row's offset is added.
    waits = waits.take(order + agent_count * np.arange(round_count)[:, None])

    # A group starts at the head of each row, and wherever the sorted wait changes. Its bounds index the flat array.
    starts_group = np.ones(due.shape, bool)
    np.not_equal(waits[:, 1:], waits[:, :-1], out=starts_group[:, 1:])
    starts = np.flatnonzero(starts_group)
    stops = np.append(starts[1:], due.size)
    agents = order.astype(INDEX).ravel()
    rows = starts // agent_count
    ticks = due[rows, agents[starts]]

    arrives = waits.take(starts) < never
    groups = zip(
        rows[arrives].tolist(),
        ticks[arrives].astype(int).tolist(),
        starts[arrives].tolist(),
        stops[arrives].tolist(),
        strict=True,
    )
    return [(row, tick, agents[start:stop], ()) for row, tick, start, stop in groups]


def _one_group_a_row(arrives: Mask, ticks: Floats) -> list[Delivery]:
    if arrives.shape[1] >= LONG_ROW:
        recipients = [np.flatnonzero(row).astype(INDEX) for row in arrives]
    else:
        agents = arrives.nonzero()[1].astype(INDEX)
        stops = arrives.sum(axis=1).cumsum().tolist()
        recipients = [agents[start:stop] for start, stop in pairwise([0, *stops])]
    due = ticks[:, 0].astype(int).tolist()
    return [(row, due[row], agents, ()) for row, agents in enumerate(recipients) if len(agents)]


def split_by_alteration(deliveries: list[Delivery], hit: Mask, alter: Alteration) -> list[Delivery]:
    """Split each delivery into the agents whose values this alteration hits, and the others."""
    split: list[Delivery] = []
    for row, due, agents, alterations in deliveries:
        is_hit = hit[row, agents]
        split += [(row, due, agents[is_hit], (*alterations, alter)), (row, due, agents[~is_hit], alterations)]
    return [delivery for delivery in split if len(delivery[2])]
