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

The right half would be too large for a large fleet, so it is worked out in chunks, in either of two ways:

    steps       Some entries at a time, for all agents. For sums that need the order in time.
    by_agents   Some agents at a time, with a row for each stamp. Under jitter that is far fewer rows.

The arithmetic multiplies by masks, as in `mask * (stamps + 1) - 1`, which gives the stamp where the mask is set and -1
elsewhere. A running maximum down each column then gives the stamps that are held.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, Indices, Ticks, running_max
from h2coord.wire.codec import ProtocolError
from h2coord.wire.messages import History

TICK = np.dtype("<i4")
# The log is expanded to a stamp for each agent only this many values at a time.
CHUNK = 2**18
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


@dataclass(frozen=True)
class AgeStats:
    """The count, the sum and the extremes of two kinds of age, over agents.

    The `held` figures are of the broadcast that an agent holds, on every tick. The `use` figures are of a broadcast
    when an agent first uses it.
    """

    held_count: float = 0
    held_sum: float = 0
    held_max: int = 0
    use_count: int = 0
    use_sum: int = 0
    use_min: int = 0
    use_max: int = 0

    def __add__(self, other: "AgeStats") -> "AgeStats":
        return AgeStats(
            self.held_count + other.held_count,
            self.held_sum + other.held_sum,
            max(self.held_max, other.held_max),
            self.use_count + other.use_count,
            self.use_sum + other.use_sum,
            min((stats.use_min for stats in (self, other) if stats.use_count), default=0),
            max(self.use_max, other.use_max),
        )


class Receptions(NamedTuple):
    """When some agents received each broadcast.

    `ticks`, `before` and `after` have a row for each stamp, in order, and a column for each agent. Where a broadcast
    did not reach an agent, or was no news to it, `before` and `after` are the same.
    """

    agents: slice
    """Of the log's columns."""
    held_at_start: Ticks
    held_at_stop: Ticks
    ticks: Ticks
    """When the broadcast first reached the agent, or the log's `stop` if it never did."""
    before: Ticks
    """The stamp that the agent held until then."""
    after: Ticks
    """The stamp that the agent held from then on."""

    def first_uses(self, otherwise: int) -> Ticks:
        """Return the tick of each agent's first broadcast, or `otherwise` if that is not in this log."""
        if self.held_at_start.min() >= 0:  # Every agent had its first broadcast before this log.
            return np.full(len(self.held_at_start), otherwise, TICK)
        is_first = (self.before < 0) & (self.after >= 0)
        return np.asarray(self.ticks.min(axis=0, where=is_first, initial=otherwise))

    def ages(self, start: int, stop: int, agents_per_column: Floats) -> AgeStats:
        """Return the ages over the log's ticks, which are from `start` up to `stop`."""
        ticks = self.ticks
        is_news = (self.after > self.before) & (agents_per_column > 0)
        ticks_left = stop - ticks

        # An agent has an age only from its first broadcast on.
        holds_from = np.where(self.held_at_start < 0, self.first_uses(stop), start)
        ticks_held = (stop - holds_from).astype(float)
        # The age is the tick less the stamp. With no news, an agent would hold its first stamp, or 0, to the end.
        # Each piece of news then lowers the age on all the ticks left, by as much as it raises the stamp.
        mean_tick = (holds_from + (stop - 1.0)) / 2
        sum_without_news = ticks_held * (mean_tick - np.maximum(self.held_at_start, 0))
        stamp_rises = (self.after - np.maximum(self.before, 0)) * is_news
        sum_saved_by_news = np.einsum("ra,ra->a", ticks_left, stamp_rises, dtype=np.int64)

        # An age peaks on the tick before news comes, or on the last tick.
        max_before_news = ((ticks - 1 - self.before) * (is_news & (ticks > holds_from))).max(initial=0)
        max_at_end = np.max(stop - 1 - self.held_at_stop, where=agents_per_column * ticks_held > 0, initial=0)

        # A broadcast that a newer one replaces on the same tick never reaches the input.
        # So news is used only if it has more ticks left than all news with a higher stamp.
        is_used = is_news & (ticks_left > _max_of_later_rows(ticks_left * is_news))
        use_ages = (ticks - self.after) * is_used
        # No age is as high as `stop`, so that keeps the unused broadcasts out of the minimum.
        use_min = int((use_ages + ~is_used * TICK.type(stop)).min()) if is_news.any() else 0

        return AgeStats(
            held_count=float(agents_per_column @ ticks_held),
            held_sum=float(agents_per_column @ (sum_without_news - sum_saved_by_news)),
            held_max=int(max(max_at_end, max_before_news)),
            use_count=int(agents_per_column @ is_used.sum(axis=0, dtype=TICK)),
            use_sum=int(agents_per_column @ use_ages.sum(axis=0, dtype=np.int64)),
            use_min=use_min,
            use_max=int(use_ages.max(initial=0)),
        )


def _max_of_later_rows(rows: NDArray[Any]) -> NDArray[Any]:
    """Return, for each row, the maximum of the rows below it. The last row gets zeros."""
    # Row k of the running maximum covers the last k rows. The slice drops the one that covers all, and turns it over.
    return running_max(0, rows[::-1])[-2::-1]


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
            is_in_order = earliness > _max_of_later_rows(earliness)
            stamps = running_max(held, is_in_order * (grouped.stamps[:, None] + 1) - 1)
            yield Receptions(agents, held, stamps[-1], ticks_from_end.take(earliness), stamps[:-1], stamps[1:])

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
        for receptions in self.by_agents():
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
    gaps = np.diff(log.ticks, prepend=log.start, append=log.stop - 1)
    return bool((gaps >= 0).all() and ((log.stamps >= 0) & (log.stamps <= log.ticks)).all())
