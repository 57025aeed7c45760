"""16 agent processes at 100 Hz for 60 s, beside a bare sleep loop that runs at the same time."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import h2coord

TICK_S, DURATION_S = 0.01, 60


def sleep_loop():
    origin, late = time.monotonic(), []
    for tick in range(1, round(DURATION_S / TICK_S)):
        deadline = origin + tick * TICK_S
        time.sleep(max(deadline - time.monotonic(), 0))
        late.append(time.monotonic() - deadline)
    return late


def real_clock():
    settings = {
        "agents.count": 16,
        "exchange": {"delay": 0.05},
        "run": {"clock": "real", "tick": TICK_S, "duration": DURATION_S},
    }
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        bare = pool.submit(sleep_loop)
        result = h2coord.run("demo", settings)
        bare_ms = np.percentile(bare.result(), [50, 99]) * 1e3
    timing, delay = result.timing, result.delay
    print("\nThe real clock, 16 agent processes at 100 Hz")
    print(f"bare sleep loop: median {bare_ms[0]:.2f} ms late, 99th percentile {bare_ms[1]:.2f} ms")
    for name, late in (("shim's releases", timing.release_lateness), ("agents' steps", timing.step_lateness)):
        print(
            f"{name}: median {late.median_s * 1e3:.2f} ms late, 99th percentile {late.p99_s * 1e3:.2f} ms "
            f"({late.p99_s * 1e3 - bare_ms[1]:+.2f} ms), {late.early} of {late.count} early"
        )
    print(f"overruns: {timing.overruns}; incomplete rounds: {result.messages.rounds.incomplete}")
    print(
        f"delay: asked {delay.requested} s, achieved {delay.achieved_min:g} to {delay.achieved_max:g} s, "
        f"mean {delay.achieved_mean:.5f} s"
    )
    print(f"drift: the run ended {(timing.run_s - DURATION_S) * 1e3:.1f} ms after its {DURATION_S} s")
