"""Latencies from uniform numbers, so that a change of parameters moves each message's latency smoothly."""

from collections.abc import Callable

import numpy as np

from h2coord.netsim.settings import Latency
from h2coord.wire.codec import Floats


def draw_latency(latency: Latency, uniform: Callable[[str], Floats]) -> Floats | float:
    match latency.distribution:
        case "constant":
            drawn: Floats | float = latency.value
        case "uniform":
            drawn = latency.low + (latency.high - latency.low) * uniform("")
        case "normal":
            drawn = np.maximum(latency.mean + latency.std * _normal(uniform), 0)
        case "exponential":
            drawn = -latency.mean * np.log1p(-uniform(""))
        case "lognormal":
            drawn = latency.median * np.exp(latency.sigma * _normal(uniform))
        case "pareto":
            drawn = latency.scale * (1 - uniform("")) ** (-1 / latency.shape)
        case other:
            raise ValueError(f"unknown latency distribution {other!r}")
    return latency.offset + drawn


def replay_latency(latency: Latency, start: Floats, round_number: int, time: float) -> Floats:
    """Each link reads the trace in a loop, from its own `start` in [0, 1). NaN is a lost message."""
    samples: Floats = latency.samples
    position = round_number if latency.interval is None else int(time / latency.interval + 1e-9)
    return latency.offset + samples[((start * len(samples)).astype(np.intp) + position) % len(samples)]


def _normal(uniform: Callable[[str], Floats]) -> Floats:
    # Box-Muller, because the hub starts faster without SciPy's inverse distribution function.
    return np.asarray(np.sqrt(-2 * np.log1p(-uniform(""))) * np.cos(2 * np.pi * uniform("angle")))
