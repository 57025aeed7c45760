"""Which broadcast each agent holds, how old it is, and what the news has saved it."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask, Ticks, running_max
from h2coord.metrics.receptions import TICK, AgeStats, ReceptionLog, joined, max_entries
from h2coord.wire.messages import History, Setup

NEVER = np.iinfo(TICK).max
# Uptakes are looked at in bulk, once this many values have gathered.
MAX_UNSEEN = 2**20
# Each piece of the history begins with a stamp for every agent, which takes the room of 32 entries.
MIN_PIECE_ENTRIES = 128


class SavingTable:
    """tr((X̄ − X̂) W(0, age)) for each age in ticks, extended as greater ages occur."""

    def __init__(self, setup: Setup) -> None:
        self._A = np.array(setup.dynamics.A)
        self._saving = np.array(setup.metering.saving)
        self._covariance = np.array(setup.metering.covariance)
        self._values = [0.0]
        self._array = np.zeros(1)
        self._settled = False

    def at(self, ages: Ticks) -> Floats:
        values, oldest = self._values, int(ages.max(initial=0))
        while oldest >= len(values) and not self._settled:
            values.append(values[-1] + float(np.vdot(self._saving, self._covariance)))
            self._covariance = self._A @ self._covariance @ self._A.T
            # Older news saves nothing, so a long outage needs no longer table.
            self._settled = len(values) % 256 == 0 and values[-1] == values[len(values) // 2]
        if len(self._array) < len(values):
            self._array = np.array(values)
        return self._array.take(ages, mode="clip")


class Watch:
    """Follows which broadcast each of some agents holds."""

    def __init__(self, agents: Indices, states: int) -> None:
        self._agents = agents
        self._stamps, self._averages = np.full(len(agents), -1, TICK), np.full((len(agents), states), np.nan)
        self._ticks: list[int] = []
        self._pending: list[tuple[Ticks, Floats, Mask]] = []

    def add(self, ticks: Sequence[int], stamps: Ticks, averages: Floats, taken: Mask | None) -> None:
        self._ticks += ticks
        own = np.ones((len(ticks), len(self._agents)), bool) if taken is None else taken.take(self._agents, axis=1)
        self._pending.append((stamps, averages, own))

    @property
    def unseen(self) -> int:
        return len(self._ticks) * (len(self._agents) + 256)

    def at(self, ticks: range | list[int]) -> tuple[Ticks, Floats]:
        """The stamps and the x̄, indexed by tick and agent. A later call cannot go back before the last uptake."""
        size = len(self._agents)
        # Rows of these two: first what each agent held, and then the uptakes.
        stamps, averages, taken = self._stamps, self._averages, np.empty((0, size), bool)
        if self._pending:
            stamps, averages, taken = map(np.concatenate, zip((stamps, averages, taken), *self._pending, strict=True))
        rows = np.arange(len(stamps), dtype=TICK)
        sources = running_max(rows[:size], rows[size:, None] * taken)
        shown = sources.take(np.array(self._ticks, TICK).searchsorted(np.asarray(ticks), "right"), axis=0)
        self._stamps, self._averages = stamps.take(sources[-1]), averages.take(sources[-1], axis=0)
        self._ticks, self._pending = [], []
        return stamps.take(shown), averages.take(shown, axis=0)


class HeldAverage:
    """While every agent has had the same broadcasts, one column stands for all."""

    def __init__(self, setup: Setup, tick: int) -> None:
        self._size, self._memory, self._n = setup.size, setup.metering.memory, len(setup.dynamics.A)
        self._table = SavingTable(setup)
        self._watches: list[Watch] = []
        self._unsettled: list[ReceptionLog] = []
        """`settle` does the accounting, for many ticks at once."""
        self._held = np.full(1, -1, TICK)
        self._history, self._entries = deque([ReceptionLog.empty(tick, self._held)]), 0
        """The settled ticks in pieces, as far back as the hub may ask, and how many entries they have."""
        self._recent = [*self._history] if setup.metering.uptakes else None
        self._first_uses = np.full(1, NEVER, TICK)
        self._saved, self._ages = np.zeros(1), AgeStats()
        self.unsettled_bytes = 0

    def watch(self, agents: Indices) -> Watch:
        self._watches.append(Watch(agents, self._n))
        return self._watches[-1]

    def add(
        self, ticks: Sequence[int], stamps: Sequence[int], averages: Floats, takers: Sequence[Indices | None]
    ) -> None:
        """On each of these ticks, some agents took up a newer broadcast than they held. None is all agents."""
        stamped, taken = np.array(stamps, TICK), _marked(takers, self._size)
        if taken is None:
            bits = np.full((len(ticks), (len(self._held) + 7) // 8), 255, np.uint8)
        else:
            bits = np.packbits(taken, axis=1)
            if len(self._held) < self._size:
                self._held, self._first_uses = self._held.repeat(self._size), self._first_uses.repeat(self._size)
        start = self._history[-1].stop
        self._unsettled.append(ReceptionLog(start, start, self._held, np.array(ticks, TICK), stamped, bits))
        self.unsettled_bytes += bits.size
        for watch in self._watches:
            watch.add(ticks, stamped, averages, taken)

    def settle(self, tick: int, present: Floats) -> None:
        """Account for the ticks up to this one. Any later ones are dropped: the loop diverged before them."""
        log = joined(self._unsettled or [ReceptionLog.empty(self._history[-1].stop, self._held)]).until(tick)
        self._unsettled, self._held, self.unsettled_bytes = [], self._held.copy(), 0
        if len(self._held) > len(self._saved):
            self._saved = self._saved.repeat(self._size)
        counted = log.counted(present)
        for taken in log.taken():
            some, table = taken.agents, self._table
            # No noise precedes the start, so holding no broadcast is like holding one stamped 0.
            old, new = (table.at(taken.ticks - np.maximum(stamps, 0)) for stamps in (taken.before, taken.after))
            self._saved[some] += np.subtract(old, new, out=old).sum(axis=0)
            self._first_uses[some] = np.minimum(self._first_uses[some], taken.first_uses(NEVER))
            self._held[some] = taken.held_after
            self._ages += taken.ages(log.start, tick, counted[some])
        self._remember(log)

    def _remember(self, log: ReceptionLog) -> None:
        history = self._history
        history.append(joined([history.pop(), log]) if len(history[-1].ticks) < MIN_PIECE_ENTRIES else log)
        self._entries += len(log.ticks)
        while len(history) > 1 and (
            history[0].stop <= log.stop - self._memory
            or self._entries - len(history[0].ticks) > max_entries(self._size)
        ):
            self._entries -= len(history.popleft().ticks)
        if self._recent is not None:
            self._recent.append(log)

    def take_totals(self) -> tuple[Floats, AgeStats]:
        """What news has saved each agent, and the ages, over the ticks settled since the last call."""
        totals = self._saved, self._ages
        self._saved, self._ages = np.zeros(1), AgeStats()
        return totals

    def take_recent(self) -> History | None:
        """The uptakes that were settled since the last call, if the hub wants them and they fit in a frame."""
        if self._recent is None:
            return None
        recent = joined(self._recent)
        self._recent = [ReceptionLog.empty(recent.stop, self._held)]
        return recent.to_wire(self._first_uses) if len(recent.ticks) <= max_entries(self._size) else None

    def history(self) -> History:
        log, most = joined(self._history), max_entries(self._size)
        fits_from = int(log.ticks[-most - 1]) + 1 if len(log.ticks) > most else 0
        return log.since(max(log.stop - self._memory, fits_from)).to_wire(self._first_uses)


def _marked(takers: Sequence[Indices | None], size: int) -> Mask | None:
    """A row for each list of agents. None if every one is for all."""
    lists = {row: agents for row, agents in enumerate(takers) if agents is not None}
    if not lists:
        return None
    rows, marks = np.fromiter(lists, np.intp), np.ones((len(takers), size), bool)
    marks[rows] = False
    marks.ravel()[(rows * size).repeat([*map(len, lists.values())]) + np.concatenate([*lists.values()])] = True
    return marks
