"""A fleet of the field programs on a clock and a broker that the test turns by hand."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from paho.mqtt.client import topic_matches_sub

import h2coord
from h2coord.devices.programs.aggregator import AggregatorProgram
from h2coord.devices.programs.base import LawFile, Topics
from h2coord.devices.programs.broker import Incoming
from h2coord.devices.programs.device import DeviceProgram
from h2coord.devices.programs.plants import SimulatedPlant
from h2coord.devices.programs.running import TickLoop

TICK = 0.1
POWERS = np.array([3.0, 5, 4, 3, 2])
BATTERIES = {
    "plant": {"A": 0, "Bu": "-1 / kWh", "Q": 0.01, "R": "1 / kW"},
    "agents": {
        "parameters": {"kWh": [5, 10, 13, 8, 6], "kW": POWERS.tolist(), "charge": [20, -10, 5, 0, 9]},
        "x0": "charge",
        "noise": 0.3,
        "limits": {"low": "-kW", "high": "kW"},
    },
    "exchange": {"period": 0.4, "delay": 0.5, "forget": 2},
    "run": {"tick": TICK},
}
VEHICLES = {"agents.count": 5, "run.tick": TICK, "exchange": {"period": 0.4, "delay": 0.5, "forget": 2}}


class Link:
    def __init__(self, fleet, program):
        self.fleet = fleet
        self.program = program
        self.offset_s = 0.0
        self.waiting = []
        self.events = []
        self.speaks = True
        self.hears = True

    def take(self):
        waiting, self.waiting = self.waiting, []
        return waiting

    def publish(self, messages):
        for message in messages if self.speaks else ():
            self.fleet.publish(*message)

    def subscribe_again(self, topic):
        if topic in self.fleet.retained:
            self.deliver(topic, self.fleet.retained[topic], True)

    def deliver(self, topic, payload, is_retained):
        if self.hears and any(topic_matches_sub(pattern, topic) for pattern in self.program.subscriptions):
            self.waiting.append(Incoming(topic, payload, is_retained, self.clock()))

    def clock(self):
        return self.fleet.now + self.offset_s


class RecordedPlant(SimulatedPlant):
    def __init__(self, fleet, agent):
        super().__init__(fleet.law, agent)
        self.fleet = fleet
        self.agent = agent

    def apply(self, tick, u):
        self.fleet.inputs[self.agent] = u[0]
        super().apply(tick, u)


class Fleet:
    """It starts in the year 2026, when the count of ticks is past 2³¹."""

    def __init__(self, scenario=BATTERIES, overrides=None, count=5):
        self.law = LawFile.read(h2coord.export(scenario, "law.json", overrides, overwrite=True))
        self.topics = Topics("h2coord")
        self._half_ticks = 2 * 17_980_000_000
        self.links = {}
        self.loops = {}
        self.retained = {}
        self.inputs = np.zeros(count)
        """The first input of each device."""
        self.start_aggregator()
        for agent in range(count):
            self.start_device(agent)

    @property
    def now(self):
        return (self._half_ticks + 0.02) * self.law.tick_s / 2

    def start(self, name, program, log=None):
        link = self.links[name] = Link(self, program)
        self.loops[name] = TickLoop(program, link, log, self.now)
        for topic, payload in self.retained.items():
            link.deliver(topic, payload, True)
        return program

    def start_aggregator(self, log=None):
        return self.start("aggregator", AggregatorProgram(self.law, self.topics, None), log)

    def start_device(self, agent, plant=None, safe_input=0.0, log=None):
        plant = plant or RecordedPlant(self, agent)
        return self.start(agent, DeviceProgram(self.law, self.topics, agent, plant, np.array([safe_input]), None), log)

    def kill(self, name, will=False):
        program = self.links.pop(name).program
        del self.loops[name]
        if name != "aggregator":
            self.inputs[name] = 0
        if will:
            self.publish(*program.goodbye)

    def publish(self, topic, payload, is_retained=False):
        payload = payload if isinstance(payload, bytes) else str(payload).encode()
        if is_retained:
            self.retained[topic] = payload
        for link in self.links.values():
            link.deliver(topic, payload, False)

    def half_tick(self):
        self._half_ticks += 1
        for name, loop in self.loops.items():
            loop.catch_up(self.links[name].clock)

    def run(self, ticks):
        """Returns the total on each of so many ticks."""
        totals = []
        for _ in range(ticks):
            self.half_tick()
            self.half_tick()
            totals.append(self.inputs.sum())
        return np.array(totals)


def logged_inputs(folder):
    """By tick and agent. A line that is still being written is left out."""
    inputs = defaultdict(dict)
    for path in Path(folder).glob("device-*.jsonl"):
        header, *entries = map(json.loads, path.read_text().split("\n")[:-1] or ["{}"])
        for entry in entries:
            if "u" in entry:
                inputs[entry["tick"]][header["agent"]] = entry["u"][0]
    return inputs
