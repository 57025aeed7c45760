"""A log of which broadcast each agent took up, and when. The ages and the prediction are both read from it.

Times are ticks. A stamp of -1 stands for no broadcast yet.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, Ticks, running_max
from h2coord.wire.codec import ProtocolError
from h2coord.wire.messages import History

TICK = np.dtype("<i4")
# The log is expanded to a stamp for each agent only this many values at a time.
CHUNK = 2**18


def max_entries(agents: int) -> int:
    """How long a log a worker keeps: 32 MiB, and 256 bytes more for each of its agents."""
    return (2**25 + 256 * agents) // entry_bytes(agents)


def entry_bytes(agents: int) -> int:
    return 2 * TICK.itemsize + (agents + 7) // 8


@dataclass(frozen=True)
class AgeStats:
    """Sums over agents: the age of the broadcast that each holds on each tick, and its age when first used."""

    held: float = 0
    held_sum: float = 0
    held_max: int = 0
    uses: int = 0
    use_sum: int = 0
    use_min: int = 0
    use_max: int = 0

    def __add__(self, other: "AgeStats") -> "AgeStats":
        return AgeStats(
            self.held + other.held,
            self.held_sum + other.held_sum,
            max(self.held_max, other.held_max),
            self.uses + other.uses,
            self.use_sum + other.use_sum,
            min((stats.use_min for stats in (self, other) if stats.uses), default=0),
            max(self.use_max, other.use_max),
        )


class Receptions(NamedTuple):
    """When some agents got each broadcast. The arrays have a row for each stamp, in order, and a column for each agent.

    Where a broadcast did not reach an agent, or was no news to it, `before` and `after` are the same.
    """

    agents: slice
    """Of the log's columns."""
    held: Ticks
    """What each held at the start. `held_after` is the same for the end."""
    held_after: Ticks
    ticks: Ticks
    before: Ticks
    after: Ticks

    def first_uses(self, otherwise: int) -> Ticks:
        """For the agents that held no broadcast at the start, the tick of their first."""
        if self.held.min() >= 0:
            return np.full(len(self.held), otherwise, TICK)
        return np.asarray(self.ticks.min(axis=0, where=(self.before < 0) & (self.after >= 0), initial=otherwise))

    def ages(self, start: int, stop: int, counted: Floats) -> AgeStats:
        """`counted` says for how many agents each column stands."""
        ticks, before, after = self.ticks, self.before, self.after
        since, is_use = np.where(self.held < 0, self.first_uses(stop), start), (after > before) & (counted > 0)
        spans = (stop - since).astype(float)
        # One that a newer broadcast replaces on the same tick never reaches the input.
        to_next_use = running_max(np.zeros(len(since), TICK), ((stop - ticks) * is_use)[::-1])[-2::-1]
        is_applied = is_use & (stop - ticks > to_next_use)
        uses = (ticks - after) * is_applied
        # Had no news come, each would have held its first stamp, or 0, to the end. Every uptake makes the rest younger.
        unrelieved = spans * ((since + (stop - 1.0)) / 2 - np.maximum(self.held, 0))
        relief = np.einsum("ra,ra->a", stop - ticks, (after - np.maximum(before, 0)) * is_use, dtype=np.int64)
        at_end = np.max(stop - 1 - self.held_after, where=counted * spans > 0, initial=0)
        return AgeStats(
            held=float(counted @ spans),
            held_sum=float(counted @ (unrelieved - relief)),
            held_max=int(max(at_end, ((ticks - 1 - before) * (is_use & (ticks > since))).max(initial=0))),
            uses=int(counted @ is_applied.sum(axis=0, dtype=TICK)),
            use_sum=int(counted @ uses.sum(axis=0, dtype=np.int64)),
            use_min=int((uses + ~is_applied * TICK.type(stop)).min()) if is_use.any() else 0,
            use_max=int(uses.max(initial=0)),
        )


@dataclass(frozen=True)
class ReceptionLog:
    """The ticks from `start` up to `stop`. While all agents have had the same broadcasts, one column stands for all."""

    start: int
    stop: int
    held: Ticks
    """The stamp that each agent held at `start`."""
    ticks: Ticks
    stamps: Ticks
    takers: NDArray[np.uint8]
    """For each entry, a row of packed bits that marks the agents that it reached. It may not be news to them."""

    @classmethod
    def empty(cls, tick: int, held: Ticks) -> "ReceptionLog":
        none = np.empty(0, TICK)
        return cls(tick, tick, held, none, none, np.empty((0, (len(held) + 7) // 8), np.uint8))

    def steps(self) -> Iterator[tuple[Ticks, Ticks, Ticks]]:
        """Some entries at a time: their ticks as a column, and the stamp that each agent held before and after each."""
        held, rows = self.held, max(1, CHUNK // len(self.held))
        for first in range(0, len(self.ticks), rows):
            some = slice(first, first + rows)
            taken = np.unpackbits(self.takers[some], axis=1, count=len(held))
            stamps = running_max(held, taken * (self.stamps[some, None] + 1) - 1)
            held = stamps[-1]
            yield self.ticks[some, None], stamps[:-1], stamps[1:]

    def taken(self) -> Iterator[Receptions]:
        """Some agents at a time. Jitter gives a stamp many entries, and the work here is mostly for each stamp."""
        count, order = len(self.ticks), self.stamps.argsort(kind="stable")
        listed = np.concatenate([[-1], self.stamps[order], [-2]], dtype=TICK)
        edges = (listed[1:] != listed[:-1]).nonzero()[0]
        stamps, starts, repeats = listed[edges[:-1] + 1], edges[:-1], edges[1:] - edges[:-1]
        # The k-th entries of the stamps that have so many. Those with the most come first, so each layer is a slice.
        ranked = (-repeats).argsort(kind="stable")
        widths = (-repeats[ranked]).searchsorted(-np.arange(repeats.max(initial=0)))
        layers = [order[starts[ranked[:width]] + depth] for depth, width in enumerate(widths.tolist())]
        # An entry is known by how far it is from the end, so that the earliest is the greatest, and 0 is none.
        kind, ticks = np.min_scalar_type(count), np.concatenate([[self.stop], self.ticks[::-1]], dtype=TICK)
        step = 8 * max(1, CHUNK // (16 * len(stamps) or 1))
        for first in range(0, len(self.held), step):
            held = self.held[first : first + step]
            packed, first_seen = (
                self.takers[:, first // 8 : (first + step) // 8],
                np.zeros((len(stamps), len(held)), kind),
            )
            for entries in layers:
                reached, some = np.unpackbits(packed[entries], axis=1, count=len(held)), first_seen[: len(entries)]
                np.maximum(some, reached * (count - entries).astype(kind)[:, None], out=some)
            first_seen = first_seen[ranked.argsort()]
            # It is news if it came before every later stamp.
            later = running_max(np.zeros(len(held), kind), first_seen[::-1])[-2::-1]
            holds = running_max(held, (first_seen > later) * (stamps[:, None] + 1) - 1)
            yield Receptions(slice(first, first + step), held, holds[-1], ticks.take(first_seen), holds[:-1], holds[1:])

    def held_at_stop(self) -> Ticks:
        held = np.empty_like(self.held)
        for some in self.taken():
            held[some.agents] = some.held_after
        return held

    def until(self, stop: int) -> "ReceptionLog":
        some = slice(self.ticks.searchsorted(stop))
        return ReceptionLog(self.start, stop, self.held, self.ticks[some], self.stamps[some], self.takers[some])

    def since(self, start: int) -> "ReceptionLog":
        if start <= self.start:
            return self
        some, held = slice(self.ticks.searchsorted(start), None), self.until(start).held_at_stop()
        return ReceptionLog(start, self.stop, held, self.ticks[some], self.stamps[some], self.takers[some])

    def widened(self, agents: int) -> "ReceptionLog":
        """With a column for each agent."""
        if len(self.held) == agents:
            return self
        everyone = np.full((len(self.ticks), (agents + 7) // 8), 255, np.uint8)
        return replace(self, held=np.repeat(self.held, agents), takers=everyone)

    def counted(self, present: Floats) -> Floats:
        """For how many of the agents that `present` marks with a 1 each column stands."""
        return present if len(self.held) > 1 else present.sum(keepdims=True)

    def ages(self, present: Floats) -> AgeStats:
        counted = self.counted(present)
        return sum((some.ages(self.start, self.stop, counted[some.agents]) for some in self.taken()), AgeStats())

    def to_wire(self, first_uses: Ticks) -> History:
        arrays = (self.held, self.ticks, self.stamps, first_uses)
        held, ticks, stamps, first = (array.astype(TICK).tobytes() for array in arrays)
        return History(self.start, self.stop, held, ticks, stamps, self.takers.tobytes(), first)


def joined(logs: Sequence[ReceptionLog]) -> ReceptionLog:
    """Each must start where the one before stops."""
    if len(logs) == 1:
        return logs[0]
    wide = [log.widened(len(logs[-1].held)) for log in logs]
    arrays = (np.concatenate([getattr(log, name) for log in wide]) for name in ("ticks", "stamps", "takers"))
    return ReceptionLog(logs[0].start, logs[-1].stop, wide[0].held, *arrays)


def from_wire(history: History, agents: int) -> tuple[ReceptionLog, Ticks]:
    """The log, and the tick of each agent's first broadcast. Raises ProtocolError if they are unsound."""
    try:
        held, ticks, stamps, first_uses = (
            np.frombuffer(data, TICK) for data in (history.held, history.ticks, history.stamps, history.first_uses)
        )
        takers = np.frombuffer(history.takers, np.uint8).reshape(len(ticks), (len(held) + 7) // 8)
    except ValueError:
        raise ProtocolError("malformed", "a history's sizes do not fit") from None
    if not (
        len(held) == len(first_uses) in (1, agents)
        and len(stamps) == len(ticks)
        and (np.diff(ticks, prepend=history.start, append=history.stop - 1) >= 0).all() | (not len(ticks))
        and ((stamps >= 0) & (stamps <= ticks)).all()
        and held.max() <= history.start <= history.stop
    ):
        raise ProtocolError("malformed", "a history's ticks do not fit")
    return ReceptionLog(history.start, history.stop, held, ticks, stamps, takers), first_uses
