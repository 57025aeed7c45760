"""Which broadcast each agent holds, how old it is, and what the news has saved it."""

from functools import lru_cache
from typing import Any

import numpy as np

from h2coord.wire.codec import Floats, Indices, pack
from h2coord.wire.messages import Setup


class SavingTable:
    """tr((X̄ − X̂) W(0, age)) for each age in ticks, extended as greater ages occur."""

    def __init__(self, setup: Setup) -> None:
        self._A = np.array(setup.dynamics.A)
        self._saving = np.array(setup.metering.saving)
        self._covariance = np.array(setup.metering.covariance)
        self._values = [0.0]
        self._array = np.zeros(1)
        self._settled = False

    def at(self, age: int) -> float:
        values = self._values
        while age >= len(values) and not self._settled:
            values.append(values[-1] + float(np.vdot(self._saving, self._covariance)))
            self._covariance = self._A @ self._covariance @ self._A.T
            # Older news saves nothing, so a long outage needs no longer table.
            self._settled = len(values) % 256 == 0 and values[-1] == values[len(values) // 2]
        return values[age] if age < len(values) else values[-1]

    def between(self, age: int, old_age: int) -> float:
        return self.at(old_age) - self.at(age)

    def at_each(self, ages: Indices) -> Floats:
        self.at(int(ages.max()))
        if len(self._array) < len(self._values):
            self._array = np.array(self._values)
        return self._array.take(ages, mode="clip")


class News:
    """While every agent has had the same broadcasts, each field is one number. After that it is an array."""

    def __init__(self, setup: Setup, tick: int) -> None:
        self._size = setup.size
        self._table = SavingTable(setup)
        self._saving = lru_cache(maxsize=256)(self._table.between)
        self.uniform = True
        # As if the exchange had always run, so that the first broadcast saves what later ones do.
        self.stamp: Any = -setup.schedule.period
        self._n = len(setup.dynamics.A)
        self.average = np.full((2 * self._n, 1), np.nan)
        """A column of x̄ over f̄. Once agents differ, one for each, of x̄ alone."""
        self._open(tick)

    def _open(self, tick: int) -> None:
        self._since = tick
        self._saved: Any = self.stamp * 0.0
        self._peak: Any = self.stamp * 0
        # The sum of the stamp over time is its ends less each step weighted by its tick.
        self._steps: Any = self.stamp * float(tick)
        self._uses: dict[int, int] = {}

    def give_all(self, tick: int, stamp: int, average: Floats) -> None:
        """Every agent takes up a newer broadcast. Only while `uniform`."""
        age, old_age = tick - stamp, tick - self.stamp
        self._saved += self._saving(age, old_age)
        self._steps += (old_age - age) * tick
        if old_age > self._peak and tick > self._since:
            self._peak = old_age
        self._uses[age] = self._uses.get(age, 0) + self._size
        self.stamp, self.average = stamp, average

    def give_each_tick(self, tick: int, age: int, averages: Floats) -> None:
        """As `give_all` on this tick and the following ones, for broadcasts of one age."""
        self.give_all(tick, tick - age, averages[-1])
        if more := len(averages) - 1:
            self._saved += more * self._saving(age, age + 1)
            self._steps += more * tick + more * (more + 1) // 2
            self._peak = max(self._peak, age + 1)
            self._uses[age] += more * self._size
            self.stamp += more

    def give(self, tick: int, stamp: int, average: Floats, agents: Indices | None) -> Indices:
        """Offer a broadcast to some agents. Returns those to whom it is news."""
        if self.uniform:
            self.uniform = False
            self.stamp, self._saved, self._peak, self._steps = (
                np.full(self._size, value) for value in (self.stamp, self._saved, self._peak, self._steps)
            )
            self.average = np.tile(self.average[: self._n], self._size)
        fresh = np.flatnonzero(self.stamp < stamp) if agents is None else agents[self.stamp[agents] < stamp]
        if fresh.size:
            age, old_ages = tick - stamp, tick - self.stamp[fresh]
            self._saved[fresh] += self._table.at_each(old_ages) - self._table.at(age)
            self._steps[fresh] += (old_ages - age) * tick
            if tick > self._since:
                self._peak[fresh] = np.maximum(self._peak[fresh], old_ages)
            self._uses[age] = self._uses.get(age, 0) + fresh.size
            self.stamp[fresh], self.average[:, fresh] = stamp, average[: self._n]
        return fresh

    def oldest(self) -> int:
        return int(self.stamp if self.uniform else self.stamp.min())

    def of(self, agents: Indices) -> tuple[Any, Floats]:
        """The stamps and averages that these agents hold now."""
        return (self.stamp, self.average) if self.uniform else (self.stamp[agents], self.average[:, agents])

    def close(self, tick: int, present: Floats) -> dict[str, Any]:
        """A measurement's fields for the ticks since the last call."""
        ticks = (tick - self._since) * (tick + self._since - 1) / 2
        fields = {
            "saved": pack(self._saved),
            "age_sum": float(np.sum(present * (ticks - (self.stamp * float(tick) - self._steps)))),
            "age_max": max(int(np.max(present * (np.maximum(self._peak, tick - self.stamp) - 1))), 0),
            "uses": sum(self._uses.values()),
            "use_age_sum": sum(age * times for age, times in self._uses.items()),
            "use_age_min": min(self._uses, default=0),
            "use_age_max": max(self._uses, default=0),
        }
        self._open(tick)
        return fields
