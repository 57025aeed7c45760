"""What disturbs the agents: standard normal numbers, or a recording. Neither depends on the workers."""

import numpy as np

from h2coord.common.arrays import Floats, ceil_div
from h2coord.wire.codec import DOUBLE
from h2coord.wire.messages import Setup

MAX_GENERATORS = 64
DISTURBANCE, SENSOR, START = 0, 6, 7  # The shim and the user's code have the streams between.


class Noise:
    """One generator serves each fixed block of agents, so the split into workers cannot change a number."""

    def __init__(self, setup: Setup, stream: int, shape: tuple[int, int]) -> None:
        """`shape` is the ticks and the dimensions of each draw."""
        first, size, width = setup.first, setup.size, ceil_div(setup.count, MAX_GENERATORS)
        self._block = np.empty((*shape, width))
        self._parts = []
        for block in range(first // width, (first + size - 1) // width + 1):
            start = block * width
            low, high = max(first, start), min(first + size, start + width)
            generator = np.random.Generator(np.random.SFC64([setup.seed, stream, block]))
            self._parts.append((generator, slice(low - first, high - first), slice(low - start, high - start)))

    def fill(self, out: Floats, tick: int) -> None:
        """Write the next ticks' numbers into an array indexed by tick, dimension and agent."""
        for generator, ours, in_block in self._parts:
            generator.standard_normal(out=self._block)
            out[:, :, ours] = self._block[:, :, in_block]


class Playback:
    def __init__(self, setup: Setup) -> None:
        recording = setup.disturbance
        assert recording
        self._samples, self._interval = recording.samples, recording.interval
        self._values = np.frombuffer(recording.values, DOUBLE).reshape(-1, len(setup.dynamics.noise[0]))
        agents = np.arange(setup.size)
        self._series = 0 if recording.staggered else agents * recording.samples
        self._starts = (setup.first + agents) * recording.samples // setup.count * recording.staggered

    def fill(self, out: Floats, tick: int) -> None:
        """As `Noise.fill`, from this tick on."""
        samples = np.arange(tick, tick + len(out))[:, None] // self._interval + self._starts
        out[:] = self._values[self._series + samples % self._samples].swapaxes(1, 2)
