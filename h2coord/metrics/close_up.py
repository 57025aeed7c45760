"""A short stretch of the traces at every tick. Thinned traces cannot show what happens within a period."""

import numpy as np

from h2coord.common.arrays import Floats, Indices
from h2coord.wire.messages import Setup

PREFIX = "close_up_"


class CloseUp:
    def __init__(self, setup: Setup, all_states: int) -> None:
        self._metering, self._tick_s = setup.metering, setup.schedule.tick_s
        self._n, self._m = n, m = np.shape(setup.dynamics.Bu)
        self._ticks = range(*setup.metering.close_up)
        self._agents = np.full((len(self._ticks), len(setup.metering.traced), 2 * n + m + 1), np.nan)
        self._average = np.zeros((len(self._ticks), all_states))
        self.is_whole = True
        """False once a worker of an earlier release has left out its part."""

    def _rows(self, ticks: range) -> slice:
        return slice(ticks.start - self._ticks.start, ticks.stop - self._ticks.start)

    def add_agents(self, ticks: range, traced: slice, columns: Indices, rows: Floats) -> None:
        self._agents[self._rows(ticks), traced, columns] = rows

    def add_average(self, start: int, average: Floats) -> None:
        """A row for each tick from `start`."""
        if ticks := self._metering.close_up_in(start, start + len(average)):
            self._average[self._rows(ticks)] = average[ticks.start - start : ticks.stop - start]

    def traces(self, reached: int) -> dict[str, Floats]:
        ticks, n, m = self._metering.close_up_in(0, reached), self._n, self._m
        if len(ticks) < 2 or not self.is_whole:
            return {}
        agents = self._agents[self._rows(ticks)]
        arrays = {
            "t": np.array(ticks) * self._tick_s,
            "x": agents[..., :n],
            "u": agents[..., n : n + m],
            "received": agents[..., n + m : -1],
            "average": self._average[self._rows(ticks)],
        }
        return {PREFIX + name: array.copy() for name, array in arrays.items()}
