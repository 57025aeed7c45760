"""Which broadcast each of a worker's agents holds, how old it is, and what the news has saved the agent.

Receptions come as often as once a round, so `HeldAverage.add` only logs them. `settle` then does the accounting for
many ticks at once. While every agent has had the same broadcasts, the arrays have one column, which stands for all.
A stamp of -1 stands for no broadcast yet.

X̄ and X̂ are the costs to go with no control and with it, and W(0, k) is the covariance that k ticks of noise leave.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask, Ticks, running_max, stacked
from h2coord.metrics.news import TICK, AgeStats
from h2coord.metrics.receptions import ALL_BITS, ReceptionLog, joined, max_entries
from h2coord.wire.messages import History, Setup

# The tick of first use of an agent that has had no broadcast.
NEVER = np.iinfo(TICK).max
# A watch looks at its receptions in bulk, once this many values have gathered.
MAX_UNSEEN = 2**20
# What a watch allows for each reception besides its agents, as a number of values.
RECEPTION_OVERHEAD = 256
# Each piece of the history begins with a stamp for every agent, which takes the room of 32 entries.
MIN_PIECE_ENTRIES = 128
# The saving table checks whether it has converged each time that it has grown by so many ages.
CONVERGENCE_INTERVAL = 256


class SavingTable:
    """tr((X̄ − X̂) W(0, age)) for each age in ticks, extended as greater ages occur."""

    def __init__(self, setup: Setup) -> None:
        self._A = np.array(setup.dynamics.A)
        self._saving_weight = np.array(setup.metering.saving)
        """X̄ − X̂."""
        self._covariance = np.array(setup.metering.covariance)
        """Of one tick's noise, carried on for as many ticks as the table's last age."""
        self._values = [0.0]
        """The saving at each age. `_array` is a copy for lookups, which `at` brings up to date."""
        self._array = np.zeros(1)
        self._has_converged = False

    def at(self, ages: Ticks) -> Floats:
        values = self._values
        oldest = int(ages.max(initial=0))
        while oldest >= len(values) and not self._has_converged:
            values.append(values[-1] + float(np.vdot(self._saving_weight, self._covariance)))
            self._covariance = self._A @ self._covariance @ self._A.T
            # Once older news saves nothing, a long outage needs no longer table.
            self._has_converged = len(values) % CONVERGENCE_INTERVAL == 0 and values[-1] == values[len(values) // 2]
        if len(self._array) < len(values):
            self._array = np.array(values)
        return self._array.take(ages, mode="clip")  # An age beyond a converged table gets the last value.


class Watch:
    """Follows the stamp and the values of the broadcast that each of a few agents holds, for their traces."""

    def __init__(self, agents: Indices, states: int) -> None:
        self._agents = agents
        # What each agent held at the last call of `at`.
        self._stamps = np.full(len(agents), -1, TICK)
        self._averages = np.full((len(agents), states), np.nan)
        # The receptions since then: their ticks, and in groups their stamps, averages and watched recipients.
        self._ticks: list[int] = []
        self._unseen: list[tuple[Ticks, Floats, Mask]] = []

    def add(self, ticks: Sequence[int], stamps: Ticks, averages: Floats, reached: Mask | None) -> None:
        """Log receptions. `reached` has a row for each, and a column for each agent of the worker. None is all."""
        self._ticks += ticks
        if reached is None:
            reached_watched = np.ones((len(ticks), len(self._agents)), bool)
        else:
            reached_watched = reached.take(self._agents, axis=1)
        self._unseen.append((stamps, averages, reached_watched))

    @property
    def unseen(self) -> int:
        """About how many values wait for the next call of `at`."""
        return len(self._ticks) * (len(self._agents) + RECEPTION_OVERHEAD)

    def at(self, ticks: range | list[int]) -> tuple[Ticks, Floats]:
        """Return the stamps and the x̄ that are held, indexed by tick and agent.

        This empties the log, so a later call cannot go back before the last reception.
        """
        size = len(self._agents)
        # These two have a row for what each agent held, and then a row for each reception.
        stamps = self._stamps
        averages = self._averages
        reached = np.empty((0, size), bool)
        if self._unseen:
            new_stamps, new_averages, new_reached = zip(*self._unseen, strict=True)
            stamps = np.concatenate((stamps, *new_stamps))
            averages = np.concatenate((averages, *new_averages))
            reached = np.concatenate(new_reached)

        # The row that each agent holds at first, and after each reception. Later receptions have higher rows, and the
        # mask makes a row 0 for the agents that it missed, so the running maximum is the last that reached each.
        rows = np.arange(len(stamps), dtype=TICK)
        held_rows = running_max(rows[:size], rows[size:, None] * reached)
        receptions_by_tick = np.array(self._ticks, TICK).searchsorted(np.asarray(ticks), "right")
        rows_by_tick = held_rows.take(receptions_by_tick, axis=0)

        self._stamps = stamps.take(held_rows[-1])
        self._averages = averages.take(held_rows[-1], axis=0)
        self._ticks = []
        self._unseen = []
        return stamps.take(rows_by_tick), averages.take(rows_by_tick, axis=0)


class HeldAverage:
    """The accounts of the broadcasts that one worker's agents receive."""

    def __init__(self, setup: Setup, tick: int) -> None:
        self._size = setup.size
        self._everyone = np.ones(setup.size, bool)
        self._memory = setup.metering.memory
        """How many ticks the history should reach back."""
        self._n = len(setup.dynamics.A)
        self._saving_table = SavingTable(setup)
        self._watches: list[Watch] = []
        self._unsettled: list[ReceptionLog] = []
        self.unsettled_bytes = 0

        # For each agent, as of the last `settle`.
        self._held = np.full(1, -1, TICK)
        self._first_uses = np.full(1, NEVER, TICK)

        self._history = deque([ReceptionLog.empty(tick, self._held)])
        """The settled ticks in pieces, as far back as the hub may ask."""
        self._history_entries = 0  # In all the pieces.
        self._recent = [*self._history] if setup.metering.uptakes else None
        """The ticks that were settled since the last `take_recent`. None if the hub does not want them."""

        # Since the last `take_totals`.
        self._saved = np.zeros(1)
        self._ages = AgeStats()

    def watch(self, agents: Indices) -> Watch:
        watch = Watch(agents, self._n)
        self._watches.append(watch)
        return watch

    def add(
        self, ticks: Sequence[int], stamps: Sequence[int], averages: Floats, recipients: Sequence[Mask | None]
    ) -> None:
        """Log that on each of these ticks, some agents received a newer broadcast than they held. None is all."""
        stamp_array = np.array(stamps, TICK)
        reached = None
        if all(mask is None for mask in recipients):
            # A set bit for each column of `_held`, in whole bytes.
            bits = np.full((len(ticks), (len(self._held) + 7) // 8), ALL_BITS, np.uint8)
        else:
            reached = stacked([self._everyone if mask is None else mask for mask in recipients])
            bits = np.packbits(reached, axis=1)
            if len(self._held) < self._size:  # The agents differ for the first time, so each needs its own column.
                self._held = self._held.repeat(self._size)
                self._first_uses = self._first_uses.repeat(self._size)

        # `settle` joins these logs, and gives the joined log its stop.
        start = self._history[-1].stop
        self._unsettled.append(ReceptionLog(start, start, self._held, np.array(ticks, TICK), stamp_array, bits))
        self.unsettled_bytes += bits.size
        for watch in self._watches:
            watch.add(ticks, stamp_array, averages, reached)

    def settle(self, tick: int, present: Floats) -> None:
        """Account for the ticks up to this one. Any later receptions are dropped: the loop diverged before them."""
        log = joined(self._unsettled or [ReceptionLog.empty(self._history[-1].stop, self._held)]).until(tick)
        self._unsettled = []
        self.unsettled_bytes = 0
        self._held = self._held.copy()  # The log keeps the old array.
        if len(self._held) > len(self._saved):
            self._saved = self._saved.repeat(self._size)

        agents_per_column = log.agents_per_column(present)
        for receptions in log.by_cases():
            agents = receptions.agents
            # News saves the table's value at the age of the broadcast held before, less that at the new one's age.
            # No noise precedes the start, so holding no broadcast is like holding one stamped 0.
            saved = self._saving_table.at(receptions.ticks - np.maximum(receptions.before, 0))
            saved -= self._saving_table.at(receptions.ticks - np.maximum(receptions.after, 0))
            self._saved[agents] += receptions.sum_by_agent(saved)
            self._first_uses[agents] = np.minimum(self._first_uses[agents], receptions.first_uses(NEVER))
            self._held[agents] = receptions.held_at_stop
            self._ages += receptions.ages(log.start, tick, agents_per_column[agents])

        self._extend_history(log)
        if self._recent is not None:
            self._recent.append(log)

    def _extend_history(self, log: ReceptionLog) -> None:
        """Add the log to the history, and drop the pieces that are too old or have no room."""
        history = self._history
        if len(history[-1].ticks) < MIN_PIECE_ENTRIES:
            history[-1] = joined([history[-1], log])
        else:
            history.append(log)
        self._history_entries += len(log.ticks)

        while len(history) > 1:
            entries_without_oldest = self._history_entries - len(history[0].ticks)
            is_too_old = history[0].stop <= log.stop - self._memory
            if not (is_too_old or entries_without_oldest > max_entries(self._size)):
                break
            history.popleft()
            self._history_entries = entries_without_oldest

    def take_totals(self) -> tuple[Floats, AgeStats]:
        """Return what news has saved each agent, and the ages, over the ticks settled since the last call."""
        saved = self._saved
        ages = self._ages
        self._saved = np.zeros(1)
        self._ages = AgeStats()
        return saved, ages

    def take_recent(self) -> History | None:
        """Return the receptions settled since the last call, if the hub wants them and they fit in a frame."""
        if self._recent is None:
            return None
        recent = joined(self._recent)
        self._recent = [ReceptionLog.empty(recent.stop, self._held)]
        return recent.to_wire(self._first_uses) if len(recent.ticks) <= max_entries(self._size) else None

    def history(self) -> History:
        """Return the settled receptions, as far back as the hub wants them and they fit in a frame."""
        log = joined(self._history)
        room = max_entries(self._size)
        # Start just after the tick of the latest entry that has no room.
        fits_from = int(log.ticks[-room - 1]) + 1 if len(log.ticks) > room else 0
        return log.since(max(log.stop - self._memory, fits_from)).to_wire(self._first_uses)
