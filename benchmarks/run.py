"""The benchmarks. Give names to run only some. They need Linux, and a machine that is otherwise idle."""

import sys
import tempfile
import time
from functools import partial

import numpy as np
import psutil
from field import field
from many_kinds import many_kinds
from measure import compare, peer, script, ticks_a_second, vehicles, whole_command
from real_clock import real_clock
from relayed import relay
from studies import design, impaired, own_law, sweep
from unlike import price

import h2coord


def lock_step():
    for count, rounds, repeats in ((4, 8000, 3), (16, 6000, 5)):
        contenders = {
            "h2coord": partial(ticks_a_second, vehicles(count, rounds)),
            "bare pyzmq and NumPy": peer("zmq", count, rounds),
            "HELICS, ipc core": peer("helics", count, rounds // 20, core="ipc"),
            "HELICS, zmq core": peer("helics", count, rounds // 20, core="zmq"),
            "mosaik": peer("mosaik", count, rounds // 20),
        }
        compare(f"Lock-step, {count} agent processes", "rounds/s", contenders, repeats)


def lookahead():
    contenders = {
        "h2coord": partial(ticks_a_second, vehicles(16, 26_000, delay=25)),
        "h2coord in lock-step": partial(ticks_a_second, vehicles(16, 2000)),
        "bare pyzmq, same lookahead": peer("zmq", 16, 300, delay=25),
        "HELICS, ipc core, same lookahead": peer("helics", 16, 150, delay=25, core="ipc"),
    }
    compare("A delay of 25 ticks, 16 agent processes", "ticks/s", contenders)


def noise_alone(bits, count, ticks):
    generator, numbers = np.random.Generator(bits(1)), np.empty((2, count))
    began = time.perf_counter()
    for _ in range(ticks):
        generator.standard_normal(out=numbers)
    return count * ticks / (time.perf_counter() - began)


def arithmetic():
    def agent_steps(count, ticks, **run):
        return lambda: count * ticks_a_second(vehicles(count, ticks, **run))

    contenders = {
        "h2coord": agent_steps(10**5, 500, transport="inprocess"),
        "the noise alone, NumPy's default": partial(noise_alone, np.random.PCG64, 10**5, 500),
        "the noise alone, SFC64": partial(noise_alone, np.random.SFC64, 10**5, 500),
    }
    compare("100,000 agents in one process, a report each tick", "agent-steps/s", contenders)
    workers = {f"{count} worker(s)": agent_steps(4 * 10**5, 200, workers=count) for count in (2, 1)}
    compare("400,000 agents over ZeroMQ, a report each tick", "agent-steps/s", workers)


def start_up():
    contenders = {
        "h2coord": lambda: h2coord.run(vehicles(64, 10)).timing.startup_s,
        "bare fork server": partial(script, "bare_start", "64"),
    }
    compare("Starting 64 agent processes", "s", contenders)
    with h2coord.start(vehicles(64, 10**4, delay=25), paused=True) as running:
        sizes = [psutil.Process(pid).memory_full_info().pss / 2**20 for pid in running.run_until(50).pids.values()]
    print(f"  in mid-run, each has {np.mean(sizes):.1f} MiB (PSS), and at most {max(sizes):.1f}")
    timing = h2coord.run(vehicles(500, 2600, delay=25, workers=500)).timing
    print(f"  500 agent processes started in {timing.startup_s:.1f} s, and ran 2600 ticks in {timing.run_s:.1f} s")


LOSSY = ["demo", "--set=network.downlink.loss=0.2", "--set=run.tick=0.1"]
FLEETS = {
    "acknowledged loss": lambda count: [
        *LOSSY,
        *(f"--set={key}" for key in (f"agents.count={count}", "network.uplink.loss=0.2", "exchange.acknowledge=true")),
    ],
    "sensors": lambda count: [*LOSSY, f"--set=agents.count={count}", "--set=plant.Cy=[[1,0]]", "--set=plant.V=0.01"],
    "two kinds and a penalty": lambda count: [
        "power-plant",
        *(f"--set=kinds.{kind}.count={count // 2}" for kind in (0, 1)),
    ],
}


def measured(arguments, duration):
    """The seconds that the run took, the command's peak memory in MiB, and what it printed."""
    with tempfile.TemporaryDirectory() as folder:
        shown, peak = whole_command("run", *arguments, f"--set=run.duration={duration}", "--out", folder)
        return h2coord.load_result(folder).timing.run_s, peak, shown


def scale():
    took, peak, shown = measured([*LOSSY, "--set=agents.count=1000000"], 120)
    print(
        f"\nA million agents, sampled, delayed and lossy: {took:.0f} s, {peak:.0f} MiB, {len(shown.splitlines())} lines"
    )


def growth():
    print("\nTime and peak memory, against 10,000 agents for 40 s: medians of three turns")
    for name, fleet in FLEETS.items():
        sizes = ((10**4, 40), (10**5, 40), (10**4, 400))
        turns = np.array([[measured(fleet(count), duration)[:2] for count, duration in sizes] for _ in range(3)])
        agents, duration = np.median(turns[:, 1:] / turns[:, :1], axis=0)
        figures = f"10 × agents: {agents[0]:.1f}, {agents[1]:.2f}; 10 × duration: {duration[0]:.1f}, {duration[1]:.2f}"
        print(f"  {name:26}{figures}", flush=True)


def traffic():
    print("\nWhat a round costs the hub, with 1024 agents: frames in, bytes in, frames out, bytes out")
    for uplink in ({}, {"loss": 0.01}):
        for workers in (1, 4, 16, 64):
            scenarios = [vehicles(1024, ticks, workers=workers, trace_agents=[]) for ticks in (200, 1200)]
            short, long = (h2coord.run(scenario, {"network.uplink": uplink}).messages.wire for scenario in scenarios)
            figures = "".join(f"{(long[key] - short[key]) / 1000:10.0f}" for key in long)
            print(f"  {'impaired' if uplink else 'perfect':9} uplink, {workers:2} workers{figures}", flush=True)


BENCHMARKS = {
    bench.__name__: bench
    for bench in (
        lock_step,
        lookahead,
        arithmetic,
        impaired,
        own_law,
        price,
        many_kinds,
        design,
        sweep,
        start_up,
        scale,
        growth,
        traffic,
        real_clock,
        field,
        relay,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
        sys.exit(f"There is no benchmark {unknown.pop()}. Choose from: {', '.join(BENCHMARKS)}")
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
