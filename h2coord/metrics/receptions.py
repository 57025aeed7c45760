"""A log of which broadcast each agent received, and when. The ages and the prediction are both read from it.

An agent holds the broadcast with the highest stamp that has reached it. A broadcast is news to an agent if it raises
that stamp. Times are in ticks, and a stamp of -1 stands for no broadcast yet.

A `ReceptionLog` has the stamp that each agent held at its start, and then entries in the order of their ticks. An entry
says that on this tick, the broadcast with this stamp reached these agents. With jitter, one stamp has several entries.
For three agents:

                          reached     held afterwards
    at the start                      -1  -1  -1
    tick 3, stamp 0       1  1  0      0   0  -1
    tick 5, stamp 2       1  0  1      2   0   2
    tick 6, stamp 0       0  0  1      2   0   2      Stamp 0 is no news to the last agent.

Only the left half is stored, with one bit for each agent and entry. While all agents have had the same broadcasts, one
column stands for them all, so a perfect downlink costs nothing per agent.

The right half would be too large for a large fleet, so it is worked out in chunks, in one of three ways:

    steps       Some entries at a time, for all agents. For sums that need the order in time.
    by_agents   Some agents at a time, with a row for each stamp. Under jitter that is far fewer rows.
    by_cases    As `by_agents`, but where the broadcasts come in order, the agents that held the same stamp share a
                column. What a reception is worth is then worked out once for all of them.

The arithmetic multiplies by masks, as in `mask * (stamps + 1) - 1`, which gives the stamp where the mask is set and -1
elsewhere. A running maximum down each column then gives the stamps that are held.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, Indices, Ticks, running_max
from h2coord.common.matrix_powers import distinct
from h2coord.metrics.news import TICK, AgeStats, Receptions, max_of_later_rows
from h2coord.wire.codec import ProtocolError
from h2coord.wire.messages import History

# The log is expanded to a stamp for each agent only this many values at a time.
CHUNK = 2**18
# `by_cases` pays once there are this many agents for each case. It takes so many agents at a time.
MIN_AGENTS_PER_CASE = 8
CASE_AGENTS = 2**14
# The most that a worker keeps of its log: a fixed part, and a part for each of its agents.
LOG_BYTES = 2**25
LOG_BYTES_PER_AGENT = 256

PackedBits = NDArray[np.uint8]
ALL_BITS = 0xFF


def max_entries(agents: int) -> int:
    """Return how many entries a worker with so many agents keeps."""
    return (LOG_BYTES + LOG_BYTES_PER_AGENT * agents) // entry_bytes(agents)


def entry_bytes(agents: int) -> int:
    """Return the size of a tick, a stamp and a bit for each agent."""
    return 2 * TICK.itemsize + _bytes_for_bits(agents)


def _bytes_for_bits(bits: int) -> int:
    return (bits + 7) // 8


class _EntriesByStamp:
    """A log's entries, grouped so that one array operation handles an entry of every stamp.

    Layer k has the k-th entry of each stamp that has so many. Within a layer the stamps with the most entries come
    first, so a layer's stamps are always the first few of the layer before, and a slice selects them.
    """

    def __init__(self, entry_stamps: Ticks) -> None:
        self._entries = len(entry_stamps)
        order = entry_stamps.argsort(kind="stable")
        # The two ends differ from every stamp and from each other, so each run of equal stamps lies between two edges.
        padded = np.concatenate([[-1], entry_stamps[order], [-2]], dtype=TICK)
        edges = (padded[1:] != padded[:-1]).nonzero()[0]
        run_starts = edges[:-1]
        run_lengths = edges[1:] - run_starts
        self.stamps: Ticks = padded[run_starts + 1]
        """Each stamp once, in order."""

        longest_first = (-run_lengths).argsort(kind="stable")
        # Layer k has as many entries as there are runs longer than k. Negating gives `searchsorted` an ascending array.
        layer_sizes = (-run_lengths[longest_first]).searchsorted(-np.arange(run_lengths.max(initial=0)))
        self._layers: list[Indices] = [
            order[run_starts[longest_first[:size]] + depth] for depth, size in enumerate(layer_sizes.tolist())
        ]
        self._to_stamp_order: Indices = longest_first.argsort()
        """Takes rows in the layers' order back to the order of `stamps`."""

    def first_to_reach(self, recipients: PackedBits, agents: int) -> NDArray[Any]:
        """Return, for each stamp and agent, the first entry that reached the agent.

        Entries are counted from the end of the log, with 1 for the last. The earliest is the greatest, and 0 is none.
        """
        dtype = np.min_scalar_type(self._entries)
        earliest: NDArray[Any] = np.zeros((len(self.stamps), agents), dtype)
        for entries in self._layers:
            reached = np.unpackbits(recipients[entries], axis=1, count=agents)
            from_end = (self._entries - entries).astype(dtype)
            rows = earliest[: len(entries)]
            np.maximum(rows, reached * from_end[:, None], out=rows)
        return earliest[self._to_stamp_order]


@dataclass(frozen=True)
class ReceptionLog:
    """The broadcasts that reached some agents in the ticks from `start` up to `stop`."""

    start: int
    stop: int
    held: Ticks
    """The stamp that each agent held at `start`. A single column stands for all agents."""
    ticks: Ticks
    stamps: Ticks
    recipients: PackedBits
    """For each entry, a row of bits that marks the agents that it reached. It may not be news to them."""

    @classmethod
    def empty(cls, tick: int, held: Ticks) -> "ReceptionLog":
        no_entries = np.empty(0, TICK)
        return cls(tick, tick, held, no_entries, no_entries, np.empty((0, _bytes_for_bits(len(held))), np.uint8))

    def steps(self) -> Iterator[tuple[Ticks, Ticks, Ticks]]:
        """Yield some entries at a time: their ticks as a column, and each agent's stamp before and after each entry."""
        held = self.held
        chunk_entries = max(1, CHUNK // len(held))
        for first in range(0, len(self.ticks), chunk_entries):
            entries = slice(first, first + chunk_entries)
            reached = np.unpackbits(self.recipients[entries], axis=1, count=len(held))
            stamps = running_max(held, reached * (self.stamps[entries, None] + 1) - 1)
            held = stamps[-1]
            yield self.ticks[entries, None], stamps[:-1], stamps[1:]

    def by_agents(self) -> Iterator[Receptions]:
        """Yield the receptions of some agents at a time."""
        grouped = _EntriesByStamp(self.stamps)
        # Indexed as `first_to_reach` counts: 1 is the last entry, and 0 is none, which gets the tick `stop`.
        ticks_from_end = np.concatenate([[self.stop], self.ticks[::-1]], dtype=TICK)
        # A chunk takes whole bytes of `recipients`, and each of its arrays has about half of CHUNK values.
        # A byte is 8 agents, so that makes 16 for each stamp. `or 1` is for a log with no entries.
        chunk_bytes = max(1, CHUNK // (16 * len(grouped.stamps) or 1))
        for first_byte in range(0, _bytes_for_bits(len(self.held)), chunk_bytes):
            agents = slice(8 * first_byte, 8 * (first_byte + chunk_bytes))
            held = self.held[agents]
            earliness = grouped.first_to_reach(self.recipients[:, first_byte : first_byte + chunk_bytes], len(held))
            # A broadcast can be news only if it came before every later stamp.
            is_in_order = earliness > max_of_later_rows(earliness)
            stamps = running_max(held, is_in_order * (grouped.stamps[:, None] + 1) - 1)
            yield Receptions(agents, held, stamps[-1], ticks_from_end.take(earliness), stamps[:-1], stamps[1:])

    def by_cases(self) -> Iterator[Receptions]:
        """Yield the receptions of some agents at a time, with a column for each case if that is quicker."""
        if len(self.held) < MIN_AGENTS_PER_CASE * len(self.stamps) or not self._is_in_order():
            yield from self.by_agents()
            return
        for first in range(0, len(self.held), CASE_AGENTS):
            agents = range(first, min(first + CASE_AGENTS, len(self.held)))
            yield self.of_agents(agents)._as_cases(slice(agents.start, agents.stop))

    def _is_in_order(self) -> bool:
        """Whether there are entries, each of which has a tick of its own and is news to all that it reaches."""
        if not len(self.stamps) or self.stamps[0] <= self.held.max():
            return False
        return bool((np.diff(self.stamps) > 0).all() and (np.diff(self.ticks) > 0).all())

    def _as_cases(self, agents: slice) -> Receptions:
        """A case is a stamp that an agent may hold when an entry reaches it. Case 0 is not to be reached."""
        first_stamps, places = distinct(self.held)
        stamps_of_cases = np.concatenate([self.stamps[-1:], first_stamps, self.stamps], dtype=TICK)
        entry_cases = np.arange(
            1 + len(first_stamps), len(stamps_of_cases), dtype=np.min_scalar_type(len(stamps_of_cases))
        )
        reached = np.unpackbits(self.recipients, axis=1, count=len(self.held))
        # Later stamps have higher cases. Case 0 has the newest stamp, so that no entry is news in that case.
        held_cases = running_max(places + 1, reached * entry_cases[:, None])

        after = np.maximum(stamps_of_cases, self.stamps[:, None])
        before = np.broadcast_to(stamps_of_cases, after.shape)
        ticks = np.broadcast_to(self.ticks[:, None], after.shape)
        held_at_stop = stamps_of_cases.take(held_cases[-1])
        return Receptions(agents, self.held, held_at_stop, ticks, before, after, held_cases[:-1] * reached)

    def held_at_stop(self) -> Ticks:
        held = np.empty_like(self.held)
        for receptions in self.by_agents():
            held[receptions.agents] = receptions.held_at_stop
        return held

    def until(self, stop: int) -> "ReceptionLog":
        kept = slice(self.ticks.searchsorted(stop))
        return ReceptionLog(self.start, stop, self.held, self.ticks[kept], self.stamps[kept], self.recipients[kept])

    def since(self, start: int) -> "ReceptionLog":
        if start <= self.start:
            return self
        held = self.until(start).held_at_stop()
        kept = slice(self.ticks.searchsorted(start), None)
        return ReceptionLog(start, self.stop, held, self.ticks[kept], self.stamps[kept], self.recipients[kept])

    def of_agents(self, agents: range) -> "ReceptionLog":
        """Return the log of these columns. They must begin at a multiple of 8, which is a byte of `recipients`."""
        if len(self.held) == 1:
            return self
        in_bytes = slice(agents.start // 8, _bytes_for_bits(agents.stop))
        return replace(self, held=self.held[agents.start : agents.stop], recipients=self.recipients[:, in_bytes])

    def widened(self, agents: int) -> "ReceptionLog":
        """Return the log with a column for each of so many agents."""
        if len(self.held) == agents:
            return self
        everyone = np.full((len(self.ticks), _bytes_for_bits(agents)), ALL_BITS, np.uint8)
        return replace(self, held=np.repeat(self.held, agents), recipients=everyone)

    def agents_per_column(self, present: Floats) -> Floats:
        """Return for how many of the agents that `present` marks with a 1 each column stands."""
        return present if len(self.held) > 1 else present.sum(keepdims=True)

    def ages(self, present: Floats) -> AgeStats:
        """Return the ages of the agents that `present` marks with a 1."""
        agents_per_column = self.agents_per_column(present)
        ages = AgeStats()
        for receptions in self.by_cases():
            ages += receptions.ages(self.start, self.stop, agents_per_column[receptions.agents])
        return ages

    def to_wire(self, first_uses: Ticks) -> History:
        return History(
            start=self.start,
            stop=self.stop,
            held=self.held.astype(TICK).tobytes(),
            ticks=self.ticks.astype(TICK).tobytes(),
            stamps=self.stamps.astype(TICK).tobytes(),
            takers=self.recipients.tobytes(),
            first_uses=first_uses.astype(TICK).tobytes(),
        )


def joined(logs: Sequence[ReceptionLog]) -> ReceptionLog:
    """Join logs of which each starts where the one before stops. None may be wider than the last."""
    if len(logs) == 1:
        return logs[0]
    columns = len(logs[-1].held)
    wide_logs = [log.widened(columns) for log in logs]
    return ReceptionLog(
        start=logs[0].start,
        stop=logs[-1].stop,
        held=wide_logs[0].held,
        ticks=np.concatenate([log.ticks for log in wide_logs]),
        stamps=np.concatenate([log.stamps for log in wide_logs]),
        recipients=np.concatenate([log.recipients for log in wide_logs]),
    )


def from_wire(history: History, agents: int) -> tuple[ReceptionLog, Ticks]:
    """Return the log, and the tick of each agent's first broadcast. Raises ProtocolError if they are unsound."""
    try:
        held = np.frombuffer(history.held, TICK)
        ticks = np.frombuffer(history.ticks, TICK)
        stamps = np.frombuffer(history.stamps, TICK)
        first_uses = np.frombuffer(history.first_uses, TICK)
        recipients = np.frombuffer(history.takers, np.uint8).reshape(len(ticks), _bytes_for_bits(len(held)))
    except ValueError:
        raise ProtocolError("malformed", "a history's sizes do not fit") from None

    log = ReceptionLog(history.start, history.stop, held, ticks, stamps, recipients)
    lengths_fit = len(held) in (1, agents) and len(first_uses) == len(held) and len(stamps) == len(ticks)
    if not (lengths_fit and _times_are_possible(log)):
        raise ProtocolError("malformed", "a history's ticks do not fit")
    return log, first_uses


def _times_are_possible(log: ReceptionLog) -> bool:
    """Return whether the entries are in order and inside the log's ticks, and no stamp lies in the future."""
    if not log.held.max() <= log.start <= log.stop:
        return False
    if not len(log.ticks):
        return True
    ticks = log.ticks
    is_in_order = log.start <= ticks[0] and ticks[-1] < log.stop and (ticks[:-1] <= ticks[1:]).all()
    return bool(is_in_order and log.stamps.min() >= 0 and (log.stamps <= ticks).all())
