"""Uniform numbers that are a function of the seed, the purpose, the round and the agent, and nothing else.

So switching one impairment on, or changing one agent's link, leaves every other draw as it was. Each purpose, such as
"loss", has a generator of its own. Its output is read as a table with a row for each round, and the generator is wound
to whichever row is asked for.
"""

import zlib

import numpy as np

from h2coord.common.arrays import Floats

# About this many numbers are drawn at once, at the least. For a few links, they last for many rounds.
BLOCK = 4096
# A request may span this many rounds for each that it asks for, plus a block. Sparser rounds are drawn one by one.
MAX_SPREAD = 4
# The generator repeats after so many steps, so winding it back by n is winding it on by this less n.
PCG64_PERIOD = 2**128


class RandomStreams:
    """The random numbers of one direction of `count` links. `stream` tells apart the directions that share a seed."""

    def __init__(self, seed: int, stream: int, count: int) -> None:
        self._key = [seed, stream]
        self._width = count + 1
        """The numbers in a row: one for each link, and one for the `shared` links."""
        self._generators: dict[str, tuple[np.random.PCG64, np.random.Generator]] = {}
        self._drawn: dict[str, tuple[int, Floats]] = {}
        """For each purpose, the first round of the rows last drawn, and those rows. Its generator is at their end."""

    def uniform(self, purpose: str, rounds: list[int]) -> Floats:
        """Return a row for each round: a number in [0, 1) for each agent, and a last one for the `shared` links."""
        if purpose not in self._generators:
            bit_generator = np.random.PCG64([*self._key, zlib.crc32(purpose.encode())])
            self._generators[purpose] = (bit_generator, np.random.Generator(bit_generator))
            self._drawn[purpose] = (0, np.empty(0))

        start, numbers = self._drawn[purpose]
        first = min(rounds)
        stop = max(rounds) + 1
        if first < start or stop > start + len(numbers):
            bit_generator, generator = self._generators[purpose]
            # Each double takes one step, and the stream is a cycle, so it can be wound either way.
            # The generator stands at the end of the rows last drawn, which is the row start + len(numbers).
            rows_to_skip = first - start - len(numbers)
            bit_generator.advance(rows_to_skip * self._width % PCG64_PERIOD)

            # Rounds far apart, as after a long outage, would need all the numbers between them.
            block_rows = BLOCK // self._width
            if stop - first > MAX_SPREAD * len(rounds) + block_rows:
                self._drawn[purpose] = (first, np.empty(0))
                return np.vstack([self.uniform(purpose, [number]) for number in rounds])

            start = first
            numbers = generator.random((max(stop - first, block_rows), self._width))
            self._drawn[purpose] = (start, numbers)

        # Consecutive rounds are a slice, which copies nothing.
        if rounds == list(range(first, stop)):
            return numbers[first - start : stop - start]
        return numbers.take([number - start for number in rounds], axis=0)
