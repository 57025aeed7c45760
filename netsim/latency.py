"""The distributions and traces of latency.

Each latency is computed from uniform numbers, so that a change of parameters moves each message's latency smoothly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from h2coord.common.arrays import Floats

# Gives a number in [0, 1) for each message. The argument labels the draw, and different labels are independent.
Uniform = Callable[[str], Floats]
# A time that is this share of an interval short of a trace's next sample, by rounding, reads that sample.
SAMPLE_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class LatencyModel:
    """A latency of `offset` plus a draw, in ticks. Each distribution reads only its own parameters."""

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
    """The time between the trace's samples. If it is None, each round takes the next sample."""

    def draw(self, uniform: Uniform) -> Floats | float:
        """Return a latency for each message, or one number for all if the latency is constant."""
        match self.distribution:
            case "constant":
                drawn: Floats | float = self.value
            case "uniform":
                drawn = self.low + (self.high - self.low) * uniform("")
            case "normal":
                drawn = np.maximum(self.mean + self.std * _normal(uniform), 0)
            case "exponential":
                # The inverse distribution function, as for Pareto below. With u in [0, 1), 1 − u is never zero.
                drawn = -self.mean * np.log1p(-uniform(""))
            case "lognormal":
                drawn = self.median * np.exp(self.sigma * _normal(uniform))
            case "pareto":
                drawn = self.scale * (1 - uniform("")) ** (-1 / self.shape)
            case other:
                raise ValueError(f"unknown latency distribution {other!r}")
        return self.offset + drawn

    def replay(self, starts: Floats, rounds: list[int], times: Floats) -> Floats:
        """Return each message's latency from the trace. Each link reads it in a loop, from its start in [0, 1)."""
        assert self.samples is not None
        if self.interval is None:
            samples_passed = np.array(rounds)[:, None]
        else:
            samples_passed = (times / self.interval + SAMPLE_SLACK).astype(np.intp)
        length = len(self.samples)
        first_samples = (starts * length).astype(np.intp)
        latencies: Floats = self.samples[(first_samples + samples_passed) % length]
        return self.offset + latencies


def _normal(uniform: Uniform) -> Floats:
    """Draw standard normals by Box-Muller. The hub starts faster without SciPy's inverse distribution function."""
    return np.asarray(np.sqrt(-2 * np.log1p(-uniform(""))) * np.cos(2 * np.pi * uniform("angle")))
