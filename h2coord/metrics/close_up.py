"""A short stretch of the traces at every tick. Thinned traces cannot show what happens within a period."""

import numpy as np

from h2coord.common.arrays import Floats, Indices
from h2coord.metrics.columns import TraceColumns
from h2coord.wire.messages import Setup

CLOSE_UP_PREFIX = "close_up_"


class CloseUp:
    def __init__(self, setup: Setup, all_states: int) -> None:
        self._metering = setup.metering
        self._tick_s = setup.schedule.tick_s
        states, inputs = np.shape(setup.dynamics.Bu)
        self._columns = TraceColumns(states, inputs)
        self._ticks = range(*setup.metering.close_up)
        self._agent_traces = np.full((len(self._ticks), len(setup.metering.traced), self._columns.width), np.nan)
        """Indexed by tick, traced agent and column. NaN until a slot fills its part."""
        self._average = np.zeros((len(self._ticks), all_states))
        self.is_complete = True
        """False once a worker of an earlier release has left out its part."""

    def _rows(self, ticks: range) -> slice:
        return slice(ticks.start - self._ticks.start, ticks.stop - self._ticks.start)

    def add_agents(self, ticks: range, traced: slice, columns: Indices, values: Floats) -> None:
        """Take one slot's traces, which are indexed by tick, traced agent and column."""
        self._agent_traces[self._rows(ticks), traced, columns] = values

    def add_average(self, start: int, average: Floats) -> None:
        """Keep the part of the fleet's average that lies in the close-up. It has a row for each tick from `start`."""
        ticks = self._metering.close_up_in(start, start + len(average))
        if ticks:
            self._average[self._rows(ticks)] = average[ticks.start - start : ticks.stop - start]

    def traces(self, reached: int) -> dict[str, Floats]:
        """Return the traces up to the tick `reached`, or none if they are incomplete or too short to draw."""
        ticks = self._metering.close_up_in(0, reached)
        if len(ticks) < 2 or not self.is_complete:
            return {}
        agents = self._agent_traces[self._rows(ticks)]
        arrays = {
            "t": np.array(ticks) * self._tick_s,
            "x": agents[..., self._columns.x],
            "u": agents[..., self._columns.u],
            "received": agents[..., self._columns.received],
            "average": self._average[self._rows(ticks)],
        }
        return {CLOSE_UP_PREFIX + name: array.copy() for name, array in arrays.items()}
