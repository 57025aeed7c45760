"""Record a fleet of `Controller`s on a bad network, and make the same calls on the exported C."""

import subprocess
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from support import program

import h2coord
from h2coord.devices.exported import ExportedLaw

DRIVER = Path(__file__).with_name("c_driver.c")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Wvla", "-Werror"]
SANITISED = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
INIT, OBSERVE, RECEIVE, ACT, HOLD = range(5)
OK, SEND, IGNORED = 0, 1, 2
BAD_ARGUMENT, NOT_FINITE, BAD_ORDER, BAD_MESSAGE, TOO_EARLY, OVERFLOW, BAD_BUILD = range(-1, -8, -1)
SPARE_ROUNDS = 16  # The C's default.
# What each number of the output is.
EXACT, TAKEN, REPORTED, INPUT = range(4)


def build(*arguments):
    subprocess.run([program("gcc"), *STRICT, "-I.", *arguments, "-o", "program"], check=True)


def call(calls, shift=0):
    given = np.array(calls, float).tobytes()
    done = subprocess.run(["./program", str(shift)], input=given, stdout=subprocess.PIPE, check=True)
    return np.frombuffer(done.stdout)


def array(values):
    return [0] if values is None else [len(values), *values]


def receive(message, agent):
    missed = message.get("missed", {}).get(str(agent))
    calls = [RECEIVE, message["stamp"], *array(message.get("total")), agent in message.get("gone", [])]
    calls.append(missed is not None)
    for part in (message, missed or {}):
        calls += [number for key in ("prices", "x", "f") if key in part for number in array(part[key])]
    return calls + [missed[key][0] for key in ("tick", "standing") if key in (missed or {})]


class Recorded:
    """A `Controller`, with each call and its results written down as the driver has them."""

    def __init__(self, law, agent, tick=0, x0=None):
        self.controller = h2coord.Controller(law, agent, tick=tick, x0=x0)
        self.plant = law.design.kind_of(agent).of_agent(agent)
        Cy = law.kinds[self.plant.kind].Cy
        self.Cy = Cy if Cy is None or Cy.ndim == 2 else Cy[agent - law.design.kind_of(agent).first]
        self.calls = [INIT, *array(x0), agent, tick]
        self.results = [OK]
        self.roles = [EXACT]

    def expect(self, role, *results):
        self.results += results
        self.roles += [role] * len(results)

    def observe(self, reading):
        self.calls += [OBSERVE, *array(reading)]
        report = self.controller.observe(reading)
        if report is None:
            self.expect(EXACT, OK)
        else:
            self.expect(EXACT, SEND, report["agent"], report["stamp"])
            self.expect(REPORTED, *report["x"], *report.get("f", []))
        return report

    def receive(self, message):
        self.calls += receive(message, self.controller.agent)
        self.controller.receive(message)
        self.expect(TAKEN, OK)

    def act(self, total=None):
        self.calls += [ACT, *array(total)]
        u = self.controller.act(total)
        self.expect(EXACT, OK)
        self.expect(INPUT, *u.tolist())
        return u

    def hold(self, u):
        self.calls += [HOLD, *array(u)]
        self.expect(EXACT, OK)
        return self.controller.hold(u)

    def error(self, shift=0):
        """The C's largest error, as a share of the largest input or reported number, or of 1 if that is more."""
        results = call(self.calls, shift)
        expected = np.array(self.results, float)
        roles = np.array(self.roles)
        assert len(results) == len(expected), "another report was sent"
        np.testing.assert_array_equal(results[roles == EXACT], expected[roles == EXACT])
        assert np.isin(results[roles == TAKEN], (OK, IGNORED)).all()
        errors = np.abs(results - expected)
        return np.max(
            [
                errors[roles == role].max(initial=0) / np.abs(expected[roles == role]).max(initial=1)
                for role in (REPORTED, INPUT)
            ]
        )


def record_fleet(scenario, ticks, seed, start=0):
    """Returns each agent's record, and a count of the events that the run had."""
    rng = np.random.default_rng(seed)
    law = ExportedLaw.of(h2coord.load(scenario))
    design = law.design
    sizes = [design.kind_of(agent).states for agent in range(design.count)]
    states = [0.3 * rng.normal(size=size) for size in sizes]
    agents = [Recorded(law, agent, start, x0 if agent % 2 else None) for agent, x0 in enumerate(states)]
    aggregator = h2coord.Aggregator(law, tick=start)
    takes_total = design.set_point is not None and not law.law.has_plan
    longest_transit = design.kinds[0].delay + (SPARE_ROUNDS - 1) * design.period
    arrivals = defaultdict(list)
    events = Counter()

    def send(tick, receiver, message):
        for _ in range(rng.choice([0, 1, 2], p=[0.2, 0.7, 0.1])):
            transit = rng.integers(longest_transit + 1) if rng.random() < 0.15 else rng.integers(2)
            arrivals[tick + transit, receiver].append(message)

    for tick in range(start, start + ticks):
        for agent, x in zip(agents, states, strict=True):
            reading = x if agent.Cy is None else agent.Cy @ x
            report = agent.observe(reading.tolist() if rng.random() < 0.9 else None)
            events["silence"] += report is None and tick % design.period == 0
            if report is not None:
                send(tick, "aggregator", report)
        for report in arrivals.pop((tick, "aggregator"), []):
            aggregator.receive(report)
        if law.can_drop_agents and rng.random() < 0.02:
            aggregator.drop(int(rng.integers(design.count)))
        is_live = tick > start + ticks // 2 and rng.random() < 0.1
        for broadcast in aggregator.step(rng.normal(size=design.inputs) if is_live else None):
            events.update(broadcast.keys() & {"total", "gone"})
            events.update(f"missed {entry.get('standing', '')}" for entry in broadcast.get("missed", {}).values())
            for number in range(design.count):
                send(tick, number, broadcast)
        total = rng.normal(size=design.inputs).tolist() if takes_total and rng.random() < 0.2 else None
        noise = 2 if rng.random() < 0.05 else 0.1  # The shocks set off any trigger.
        for number, agent in enumerate(agents):
            for broadcast in arrivals.pop((tick, number), []):
                agent.receive(broadcast)
            u = agent.act(total) if rng.random() < 0.97 else agent.hold(rng.normal(size=design.inputs).tolist())
            x = agent.plant.A @ states[number] + agent.plant.Bu @ u
            # Some drawn plants grow once their inputs are at a limit.
            states[number] = np.clip(x + noise * rng.normal(size=len(x)), -5, 5)
    return agents, events
