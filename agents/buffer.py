"""The signals of the next few ticks, in one array that is made once.

Noise is drawn and costs are measured a buffer at a time, so that a small group pays for few calls a tick.
"""

from typing import NamedTuple

import numpy as np

from h2coord.agents.noise import DISTURBANCE, SENSOR, START, Noise, Playback
from h2coord.common.arrays import Floats
from h2coord.wire.codec import unpack
from h2coord.wire.messages import Setup

MAX_TICKS = 256
MAX_VALUES = 2**17
# A product over this many agents stays in the cache, and is too small for BLAS to spread over threads.
TILE = 4096


class SignalRows:
    """Where each signal sits in one tick's array, which has a column for each agent.

    `inputs` of one tick, times the law's matrix, gives `outputs` of the next. So a tick's array holds the input u
    and the cost factor z of the tick before it. w is the disturbance, v the noise in the sensor's next reading, and
    `side` an input that is not the law's own. A signal that a scenario does not have takes no rows.
    """

    def __init__(self, setup: Setup, law_states: dict[str, int]) -> None:
        self.n, self.m = n, m = np.shape(setup.dynamics.Bu)
        readings = len(setup.sensor.Cy) if setup.sensor else 0
        has_side = setup.total is not None or bool(setup.centre and setup.centre.private)
        sizes = [len(setup.dynamics.cost), n, readings, n * bool(readings), *law_states.values(), m]
        ends = np.cumsum([0, *sizes, len(setup.dynamics.noise[0]), readings, m * has_side]).tolist()
        self.z, self.x, self.y, estimate, *states, self.u, self.w, self.v, self.side = map(slice, ends, ends[1:])
        self.estimate: slice = estimate if readings else self.x
        """What the agent takes its state to be. The law's states come next."""
        self.law = dict(zip(law_states, states, strict=True))
        self.total = self.side.stop
        self.carried = slice(self.x.start, self.u.stop)
        self.inputs = slice(self.x.start, self.total)
        self.outputs = slice(0, self.u.stop)


class TickView(NamedTuple):
    """One tick's array, and views of it that are made only once."""

    whole: Floats
    inputs: Floats
    outputs: Floats
    learnt: Floats


class SignalBuffer:
    """`array[0]` and `views[0]` are the tick `start`, and the last ones are the tick `end`."""

    def __init__(self, setup: Setup, rows: SignalRows, learnt: slice, tick: int) -> None:
        self._rows = rows
        length = max(1, min(MAX_TICKS, MAX_VALUES // (rows.total * setup.size)))
        self.array = np.zeros((length + 1, rows.total, setup.size))
        self.views = [TickView(now, now[rows.inputs], now[rows.outputs], now[learnt]) for now in self.array]
        self.multiply = np.ndarray.dot if setup.size <= TILE else _multiply_in_tiles
        self.start, self.end = tick, tick + length
        self._scales = unpack(setup.noise, setup.size) if setup.noise else None
        disturbance = Playback(setup) if setup.disturbance else Noise(setup, DISTURBANCE, (length, rows.n))
        self._sources: list[tuple[slice, Noise | Playback]] = [(rows.w, disturbance)]
        first = self.array[0]
        if setup.x0:
            first[rows.x] = first[rows.estimate] = unpack(setup.x0, setup.size, rows.n).T
        if sensor := setup.sensor:
            self._sources.append((rows.v, Noise(setup, SENSOR, (length, len(sensor.Cy)))))
            # The filter is stationary from the first tick: x0 is its estimate, and the state is off by its usual error.
            Noise(setup, START, (1, rows.n)).fill(error := np.empty((1, rows.n, setup.size)), tick)
            first[rows.y] = sensor.Cy @ first[rows.x]
            first[rows.x] += sensor.error @ error[0] * (1 if self._scales is None else self._scales)
        self._draw()

    def _draw(self) -> None:
        for rows, source in self._sources:
            source.fill(self.array[:-1, rows], self.start)
            if self._scales is not None:
                self.array[:-1, rows] *= self._scales

    def rewind(self) -> None:
        """Make the last tick the first."""
        if len(self.views) == 2:
            self.array, self.views = self.array[::-1], self.views[::-1]
        else:
            self.array[0, self._rows.carried] = self.array[-1, self._rows.carried]
        self.start, self.end = self.end, 2 * self.end - self.start
        self._draw()


def _multiply_in_tiles(matrix: Floats, inputs: Floats, outputs: Floats) -> None:
    for first in range(0, inputs.shape[1], TILE):
        np.matmul(matrix, inputs[:, first : first + TILE], outputs[:, first : first + TILE])
