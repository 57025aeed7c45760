"""Uniform numbers that are a function of the seed, the purpose, the round and the agent, and nothing else.

So switching one impairment on, or changing one agent's link, leaves every other draw as it was.
"""

import zlib

import numpy as np

from h2coord.common.arrays import Floats

# For a few links, the numbers of many rounds are drawn at once.
BLOCK = 4096


class RandomStreams:
    def __init__(self, seed: int, stream: int, count: int) -> None:
        self._key = [seed, stream]
        self._width = count + 1
        self._streams: dict[str, tuple[np.random.PCG64, np.random.Generator]] = {}
        self._drawn: dict[str, tuple[int, Floats]] = {}

    def uniform(self, purpose: str, rounds: list[int]) -> Floats:
        """A row for each round: one number in [0, 1) for each agent, and a last one for links that suffer together."""
        if purpose not in self._streams:
            bits = np.random.PCG64([*self._key, zlib.crc32(purpose.encode())])
            self._streams[purpose], self._drawn[purpose] = (bits, np.random.Generator(bits)), (0, np.empty(0))
        (start, numbers), first, stop = self._drawn[purpose], min(rounds), max(rounds) + 1
        if first < start or stop > start + len(numbers):
            bits, generator = self._streams[purpose]
            # Each double takes one step, and the stream is a cycle, so it can be wound either way.
            bits.advance((first - start - len(numbers)) * self._width % 2**128)
            # Rounds far apart, as after a long outage, would need all the numbers between them.
            if stop - first > 4 * len(rounds) + BLOCK // self._width:
                self._drawn[purpose] = first, np.empty(0)
                return np.vstack([self.uniform(purpose, [number]) for number in rounds])
            start, numbers = first, generator.random((max(stop - first, BLOCK // self._width), self._width))
            self._drawn[purpose] = start, numbers
        if rounds == list(range(first, stop)):
            return numbers[first - start : stop - start]
        return numbers.take([number - start for number in rounds], axis=0)
