"""The signals of the next few ticks, in one array that is made once.

Noise is drawn and costs are measured a tape at a time, so that a small group pays for few calls a tick.
"""

from typing import NamedTuple

import numpy as np

from h2coord.agents.laws import Rows
from h2coord.agents.noise import Noise
from h2coord.wire.codec import Floats, unpack
from h2coord.wire.messages import Setup

MOST_TICKS = 256
MOST_VALUES = 2**17
# A product over this many agents stays in the cache, and is too small for BLAS to spread over threads.
TILE = 4096


class Slab(NamedTuple):
    """One tick's array, and views of it."""

    whole: Floats
    inputs: Floats
    outputs: Floats
    report: Floats
    g: Floats
    x: Floats  # These two have a leading axis of length one, like a block of rounds.
    f: Floats


class Tape:
    """`array[0]` and `slabs[0]` are the tick `start`, and the last ones are the tick `end`."""

    def __init__(self, setup: Setup, rows: Rows, tick: int) -> None:
        self._rows = rows
        length = max(1, min(MOST_TICKS, MOST_VALUES // (rows.total * setup.size)))
        self.array = np.zeros((length + 1, rows.total, setup.size))
        self.slabs = [
            Slab(
                now,
                now[rows.inputs],
                now[rows.outputs],
                now[rows.report],
                now[rows.g],
                now[None, rows.x],
                now[None, rows.f],
            )
            for now in self.array
        ]
        self.multiply = np.ndarray.dot if setup.size <= TILE else _multiply_in_tiles
        self.start, self.end = tick, tick + length
        self._noise = Noise(setup.seed, setup.count, setup.first, setup.size, (length, rows.n))
        self._noise.fill(self.array[:-1, rows.w])
        if setup.x0:
            self.slabs[0].x[:] = unpack(setup.x0, setup.size, rows.n).T

    def rewind(self) -> None:
        """Make the last tick the first."""
        if len(self.slabs) == 2:
            self.array, self.slabs = self.array[::-1], self.slabs[::-1]
        else:
            self.array[0, self._rows.carried] = self.array[-1, self._rows.carried]
        self._noise.fill(self.array[:-1, self._rows.w])
        self.start, self.end = self.end, 2 * self.end - self.start


def _multiply_in_tiles(matrix: Floats, inputs: Floats, outputs: Floats) -> None:
    for first in range(0, inputs.shape[1], TILE):
        np.matmul(matrix, inputs[:, first : first + TILE], outputs[:, first : first + TILE])
