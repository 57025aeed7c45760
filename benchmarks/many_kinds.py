"""The time to design the optimal law for many kinds, and for a penalty with a long delay."""

import time
from functools import partial

import numpy as np
from measure import compare

import h2coord

TICK_S = 0.01


def random_kind(rng):
    states = rng.integers(2, 5)
    A = rng.normal(size=(states, states)) / np.sqrt(states)
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.2, 1)) * np.eye(states)
    plant = {"A": A, "Bw": rng.normal(size=states), "Bu": rng.normal(size=states), "Q": np.eye(states), "R": 1}
    return {"plant": plant, "count": 2}


def seconds_to_design(kinds, **exchange):
    rng = np.random.default_rng(0)
    document = {
        "kinds": [random_kind(rng) for _ in range(kinds)],
        "exchange": {"period": 10 * TICK_S, **exchange},
        "run": {"tick": TICK_S},
    }
    scenario = h2coord.load(document)
    began = time.perf_counter()
    h2coord.design(scenario)
    return time.perf_counter() - began


def many_kinds():
    by_kinds = {f"{kinds} kinds": partial(seconds_to_design, kinds, delay=10 * TICK_S) for kinds in (100, 10)}
    compare("Designing for kinds of 2 to 4 states", "s", by_kinds)
    by_delay = {
        f"a delay of {ticks:,} ticks": partial(seconds_to_design, 2, delay=ticks * TICK_S, penalty=10)
        for ticks in (100_000, 100)
    }
    compare("Designing for two kinds with a penalty", "s", by_delay)
