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
        block_size = ceil_div(setup.count, MAX_GENERATORS)
        stop = setup.first + setup.size
        self._block = np.empty((*shape, block_size))
        self._blocks = []
        """For each block that has some of this worker's agents: its generator, and their columns here and in it."""
        for block in range(setup.first // block_size, (stop - 1) // block_size + 1):
            block_start = block * block_size
            low = max(setup.first, block_start)
            high = min(stop, block_start + block_size)
            generator = np.random.Generator(np.random.SFC64([setup.seed, stream, block]))
            in_worker = slice(low - setup.first, high - setup.first)
            in_block = slice(low - block_start, high - block_start)
            self._blocks.append((generator, in_worker, in_block))

    def fill(self, out: Floats, tick: int) -> None:
        """Write the next ticks' numbers into an array indexed by tick, dimension and agent."""
        for generator, in_worker, in_block in self._blocks:
            generator.standard_normal(out=self._block)
            out[:, :, in_worker] = self._block[:, :, in_block]


class Playback:
    """A recorded disturbance, which plays in a loop."""

    def __init__(self, setup: Setup) -> None:
        recording = setup.disturbance
        assert recording
        self._samples = recording.samples
        self._interval = recording.interval
        self._values = np.frombuffer(recording.values, DOUBLE).reshape(-1, len(setup.dynamics.noise[0]))
        agents = np.arange(setup.size)
        # Where each agent's series begins in the values, and the sample of it at which the agent starts.
        if recording.staggered:
            self._series = np.zeros_like(agents)
            self._starts = (setup.first + agents) * recording.samples // setup.count
        else:
            self._series = agents * recording.samples
            self._starts = np.zeros_like(agents)

    def fill(self, out: Floats, tick: int) -> None:
        """As `Noise.fill`, from this tick on."""
        samples = np.arange(tick, tick + len(out))[:, None] // self._interval + self._starts
        out[:] = self._values[self._series + samples % self._samples].swapaxes(1, 2)
