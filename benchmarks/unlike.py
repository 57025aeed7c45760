"""Fleets of agents that all differ, under the price law."""

import time
import tracemalloc
from functools import partial

import numpy as np
import scipy.linalg as la
from measure import compare
from studies import seconds

import h2coord

TICK_S = 0.1
# SciPy's solver is timed on so many of the agents, and its time is scaled up.
SOLVED_BY_SCIPY = 2000


def vehicles(count, ticks=40):
    """The demo's vehicles, each with its own spring, damping, motor and limits."""
    rng = np.random.default_rng(1)
    ranges = {"spring": (0.5, 2), "damping": (0.5, 2), "motor": (0.5, 2), "most": (0.5, 3)}
    parameters = {name: rng.uniform(*ends, count) for name, ends in ranges.items()}
    plant = {"A": [[0, 1], ["-spring", "-damping"]], "Bw": [0, 1], "Bu": [0, "motor"], "Q": [[9, 0], [0, 1]], "R": 1}
    steps = [{"at": 1, "value": 0.7 * count}, {"at": 2.5, "value": -count}]
    return {
        "plant": plant,
        "agents": {"parameters": parameters, "limits": {"low": "-most", "high": "most"}, "total": steps},
        "exchange": {"period": 4 * TICK_S, "delay": 3 * TICK_S},
        "run": {"tick": TICK_S, "duration": ticks * TICK_S, "warmup": 0, "transport": "inprocess"},
    }


def scipy_loop(count):
    """The seconds that the Riccati equations alone would take, having checked their gains against the design's."""
    local = h2coord.load(vehicles(count)).discrete
    step = local.sampled

    def timed():
        began = time.perf_counter()
        gains = []
        for A, B, weight in zip(step.A[:SOLVED_BY_SCIPY], step.Bu, step.weight, strict=False):
            X = la.solve_discrete_are(A, B, weight[:2, :2], weight[2:, 2:], s=weight[:2, 2:])
            gains.append(-np.linalg.solve(weight[2:, 2:] + B.T @ X @ B, B.T @ X @ A + weight[2:, :2]))
        took = time.perf_counter() - began
        np.testing.assert_allclose(local.gain[:SOLVED_BY_SCIPY], gains, rtol=1e-8)
        return took * count / SOLVED_BY_SCIPY

    return timed


def milliseconds_a_tick(keys, overrides=None):
    result = h2coord.run(keys, overrides)
    return 1e3 * result.timing.run_s / round(result.time.duration / TICK_S)


def peak_mebibytes(keys):
    tracemalloc.start()
    try:
        h2coord.run(keys)
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def price():
    large, small = vehicles(10**5, 120), vehicles(10**4, 120)
    designs = {"a loop over SciPy": scipy_loop(10**5), "h2coord.design": partial(seconds, h2coord.design, large)}
    compare("Designing 100,000 distinct agents", "s", designs, 3)

    alike = {"plant.A": [[0, 1], [-1, -1]], "plant.Bu": [0, 1]}
    ticks = {
        "the price law": partial(milliseconds_a_tick, large),
        "the paper's law, on alike plants": partial(milliseconds_a_tick, large, alike),
        "the price law, 10,000 agents": partial(milliseconds_a_tick, small),
    }
    compare("100,000 agents with limits, a period of 4 ticks and the default plan", "ms a tick", ticks, 3)

    sizes = {"100,000 agents": large, "10,000 agents": small}
    whole_runs = {name: partial(seconds, h2coord.run, keys) for name, keys in sizes.items()}
    compare("A whole run, with its design and its summary", "s", whole_runs, 3)
    compare("Its peak memory", "MiB", {name: partial(peak_mebibytes, keys) for name, keys in sizes.items()}, 1)

    print("\nBytes from the hub in a round")
    for count in (100, 10**4):
        short, long = (h2coord.run(vehicles(count, ticks)).messages.wire.bytes_out for ticks in (40, 440))
        print(f"  {count:,} agents: {(long - short) / 100:.0f}", flush=True)
