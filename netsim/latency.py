"""Latencies from uniform numbers, so that a change of parameters moves each message's latency smoothly."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from h2coord.common.arrays import Floats

# Gives a fresh set of uniform numbers for each word.
Uniform = Callable[[str], Floats]


@dataclass(frozen=True, eq=False)
class LatencyModel:
    """`offset` plus a draw, in ticks. Each distribution reads only its own parameters."""

    distribution: str
    offset: float = 0.0
    value: float = 0.0
    low: float = 0.0
    high: float = 0.0
    mean: float = 0.0
    std: float = 0.0
    median: float = 0.0
    sigma: float = 0.0
    scale: float = 0.0
    shape: float = 0.0
    samples: Floats | None = None
    """A measured trace, with NaN for a lost message."""
    interval: float | None = None

    def draw(self, uniform: Uniform) -> Floats | float:
        match self.distribution:
            case "constant":
                drawn: Floats | float = self.value
            case "uniform":
                drawn = self.low + (self.high - self.low) * uniform("")
            case "normal":
                drawn = np.maximum(self.mean + self.std * _normal(uniform), 0)
            case "exponential":
                drawn = -self.mean * np.log1p(-uniform(""))
            case "lognormal":
                drawn = self.median * np.exp(self.sigma * _normal(uniform))
            case "pareto":
                drawn = self.scale * (1 - uniform("")) ** (-1 / self.shape)
            case other:
                raise ValueError(f"unknown latency distribution {other!r}")
        return self.offset + drawn

    def replay(self, starts: Floats, rounds: list[int], times: Floats) -> Floats:
        """Each link reads the trace in a loop, from its own start in [0, 1)."""
        assert self.samples is not None
        steps = np.array(rounds)[:, None] if self.interval is None else (times / self.interval + 1e-9).astype(np.intp)
        return self.offset + self.samples[((starts * len(self.samples)).astype(np.intp) + steps) % len(self.samples)]


def _normal(uniform: Uniform) -> Floats:
    # Box-Muller, because the hub starts faster without SciPy's inverse distribution function.
    return np.asarray(np.sqrt(-2 * np.log1p(-uniform(""))) * np.cos(2 * np.pi * uniform("angle")))
