"""What a study spends its time on: impaired networks, designs and sweeps."""

import subprocess
import sys
import time
from functools import partial

import numpy as np
from measure import compare

import h2coord
from h2coord.common.system import cores

JITTER = {"latency": {"distribution": "exponential", "mean": 0.1}}
NETWORKS = {
    "jitter": {"uplink": JITTER, "downlink": JITTER},
    "loss": {"uplink": {"loss": 0.2}, "downlink": {"loss": 0.2}},
}


def seconds(work, *arguments, **options):
    began = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - began


def microseconds_a_tick(count, ticks, network, law=None):
    run = {"tick": 0.05, "duration": ticks * 0.05, "transport": "inprocess"}
    keys = {"agents.count": count, "exchange.period": None, "exchange.law": law, "network": network, "run": run}
    return 1e6 * h2coord.run("demo", keys).timing.run_s / ticks


def impaired():
    for count, ticks in ((8, 20_000), (10_000, 600)):
        for name, network in NETWORKS.items():
            turns = {f"{name} both ways": network, "a perfect network": {}}
            contenders = {label: partial(microseconds_a_tick, count, ticks, each) for label, each in turns.items()}
            compare(f"{count:,} agents in one process, a report each tick", "µs a tick", contenders, 15)


class ArrayLaw:
    def control_all(self, seen):
        return seen.optimal


class AgentLaw:
    def control(self, seen):
        return seen.optimal


def own_law():
    for count, ticks in ((8, 10_000), (1000, 2000), (10_000, 600)):
        array_law = partial(microseconds_a_tick, count, ticks, {}, ArrayLaw)
        contenders = {
            "control_all": array_law,
            "the built-in law": partial(microseconds_a_tick, count, ticks, {}),
            "control": partial(microseconds_a_tick, count, max(20, ticks * 8 // count), {}, AgentLaw),
        }
        compare(f"A law of your own for {count:,} agents in one process", "µs a tick", contenders, 7)


def three_kinds(count, penalty, distinct):
    plants = [h2coord.load(name).resolved["plant"] for name in ("demo", "wind-farm", "power-grid")]
    kinds = [{"plant": plant, "count": count // 3} for plant in plants]
    kinds = [kind | {"weights": np.linspace(1, 2, count // 3)} for kind in kinds] if distinct else kinds
    return {"kinds": kinds, "exchange": {"period": 0.2, "delay": 0.3, "penalty": penalty}, "run": {"tick": 0.1}}


def design():
    def command(*arguments):
        return partial(seconds, subprocess.run, [sys.executable, *arguments], stdout=subprocess.DEVNULL, check=True)

    contenders = {
        "h2coord design demo": command("-P", "-m", "h2coord", "design", "demo"),
        "importing NumPy and scipy.linalg": command("-c", "import numpy, scipy.linalg"),
    }
    compare("A whole command", "s", contenders, 15)
    for penalty, distinct in ((None, True), (10, False), (10, True)):
        sizes = {
            f"{count:,} agents": partial(seconds, h2coord.design, three_kinds(count, penalty, distinct))
            for count in (10**5, 100)
        }
        compare(
            f"Designing three kinds with {'distinct' if distinct else 'equal'} weights, penalty {penalty}",
            "s",
            sizes,
            7,
        )


def sweep():
    vary = {"exchange.delay": np.arange(1, 21) / 20, "exchange.period": np.arange(1, 11) / 10}
    keys = {"run": {"duration": 50, "warmup": 5, "tick": 0.05, "transport": "inprocess"}}

    def bare_loop():
        for delay in vary["exchange.delay"]:
            for period in vary["exchange.period"]:
                h2coord.run("demo", keys | {"exchange.delay": delay, "exchange.period": period})

    contenders = {
        "a sweep": lambda: 200 / seconds(h2coord.sweep, "demo", vary, keys),
        f"{cores()} × a bare loop": lambda: cores() * 200 / seconds(bare_loop),
    }
    compare("200 runs of 1000 ticks", "runs/s", contenders)
