"""What disturbs the agents: standard normal numbers, or a recording. Neither depends on the workers."""

import math

import numpy as np
from msgspec.structs import replace

from h2coord.common.arrays import Floats, ceil_div
from h2coord.wire.codec import DOUBLE, unpack
from h2coord.wire.messages import Setup

# The whole fleet is cut into at most this many blocks of agents, each with a generator.
MAX_GENERATORS = 64
# The numbers of the random streams. START is for the sensor's initial error. The shim and the user's code have 1 to 5.
DISTURBANCE, SENSOR, START, COMMON = 0, 6, 7, 8


class Noise:
    """One generator serves each fixed block of agents, so the split into workers cannot change a number."""

    def __init__(self, setup: Setup, stream: int, shape: tuple[int, int]) -> None:
        """`shape` is the ticks and the dimensions of each draw."""
        block_size = ceil_div(setup.count, MAX_GENERATORS)
        stop = setup.first + setup.size
        self._draws = np.empty((*shape, block_size))
        """Room for one block's numbers. A block is always drawn whole, even if this worker has only part of it."""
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
            generator.standard_normal(out=self._draws)
            out[:, :, in_worker] = self._draws[:, :, in_block]

    def skip(self, numbers: int) -> None:
        """Throw away so many numbers of each agent."""
        for generator, _, _ in self._blocks:
            generator.standard_normal((numbers, self._draws.shape[-1]))


class CommonNoise:
    """One correlation for any two agents: each has its own noise, and a share of a noise that every worker draws."""

    def __init__(self, setup: Setup, shape: tuple[int, int], tick: int) -> None:
        self._own = Noise(setup, DISTURBANCE, shape)
        self._correlation = setup.correlation
        self._generator = np.random.Generator(np.random.SFC64([setup.seed, COMMON]))
        ticks, dimensions = shape
        for start in range(0, tick, ticks):  # A worker that joins late must catch up with the others.
            self._generator.standard_normal((min(ticks, tick - start), dimensions))

    def fill(self, out: Floats, tick: int) -> None:
        self._own.fill(out, tick)
        out *= math.sqrt(1 - self._correlation)
        out += math.sqrt(self._correlation) * self._generator.standard_normal((*out.shape[:2], 1))


class MixedNoise:
    """A matrix of correlations: every worker draws the whole fleet's noise, and mixes its own agents' from that."""

    def __init__(self, setup: Setup, shape: tuple[int, int], tick: int) -> None:
        whole_fleet = replace(setup, first=0, size=setup.count)
        ticks, dimensions = shape
        self._mixing = unpack(setup.mixing, setup.size, setup.count)
        self._independent = np.empty((*shape, setup.count))
        self._fleet = Noise(whole_fleet, DISTURBANCE, shape)
        for start in range(0, tick, ticks):  # A worker that joins late must catch up with the others.
            self._fleet.skip(min(ticks, tick - start) * dimensions)

    def fill(self, out: Floats, tick: int) -> None:
        self._fleet.fill(self._independent, tick)
        out[:] = self._independent @ self._mixing.T


class Playback:
    """A recorded disturbance, which plays in a loop."""

    def __init__(self, setup: Setup) -> None:
        recording = setup.disturbance
        assert recording
        self._series_length = recording.samples
        self._ticks_per_sample = recording.interval
        components = len(setup.dynamics.noise[0])  # The columns of Bw.
        self._values = np.frombuffer(recording.values, DOUBLE).reshape(-1, components)
        """A row for each sample, with one series after another."""
        agents = np.arange(setup.size)
        # Where each agent's series begins in the values, and the sample of it at which the agent starts.
        if recording.staggered:  # One series for all, with the fleet's starts spread evenly over it.
            self._series = np.zeros_like(agents)
            self._starts = (setup.first + agents) * recording.samples // setup.count
        else:
            self._series = agents * recording.samples
            self._starts = np.zeros_like(agents)

    def fill(self, out: Floats, tick: int) -> None:
        """As `Noise.fill`, from this tick on."""
        samples = np.arange(tick, tick + len(out))[:, None] // self._ticks_per_sample + self._starts
        # The look-up is indexed by tick, agent and component, and `out` has the agent last.
        out[:] = self._values[self._series + samples % self._series_length].swapaxes(1, 2)


Source = Noise | CommonNoise | MixedNoise | Playback


def disturbance_source(setup: Setup, shape: tuple[int, int], tick: int) -> Source:
    """`shape` is the ticks and the dimensions of each draw, and `tick` is the worker's first."""
    if setup.disturbance:
        return Playback(setup)
    if setup.mixing:
        return MixedNoise(setup, shape, tick)
    return CommonNoise(setup, shape, tick) if setup.correlation else Noise(setup, DISTURBANCE, shape)
