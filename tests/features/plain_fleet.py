"""What a drawn scenario means: its times in ticks, and each agent's own values. It shares no code with h2coord."""

import math
from types import SimpleNamespace

import numpy as np
from plain_design import Centre, LocalDesign, continuous, private_gains, sampled

# The message log has twelve digits, so a time that is this close to a tick is on it.
TICK_TOLERANCE = 1e-8


def next_tick(time):
    """The first tick that is not before this time, which is in ticks."""
    return math.ceil(time - TICK_TOLERANCE)


def kinds_of(scenario):
    return scenario.get("kinds") or [scenario["agents"] | {"plant": scenario["plant"]}]


class Fleet:
    def __init__(self, scenario):
        self.scenario = scenario
        self.seed = scenario["run"]["seed"]
        self._read_exchange(scenario["exchange"], scenario["run"])
        self.kinds = []
        self.members = []
        tables = kinds_of(scenario)
        self.weights = np.concatenate([table.get("weights", np.ones(table["count"])) for table in tables])
        self.mu = self.weights / np.linalg.norm(self.weights)
        self.count = len(self.mu)
        self.inputs = len(tables[0]["plant"]["Bu"][0])
        self.states = 0
        for table in tables:
            self._add_kind(table)
        sizes = [np.linalg.norm(self.mu[kind.agents]) for kind in self.kinds]
        self.centre = Centre([kind.design for kind in self.kinds], sizes, self.penalty, self.h)
        for kind in self.kinds:
            self._add_members(kind)

    def _read_exchange(self, exchange, run):
        self.h = run["tick"]
        self.ticks = self.tick_of(run["duration"])
        self.warmup = self.tick_of(run["warmup"])
        self.law = exchange.get("law", "optimal")
        self.penalty = exchange.get("penalty")
        self.trigger = exchange.get("trigger")
        self.acknowledge = exchange.get("acknowledge", self.trigger is not None)
        self.period = self.tick_of(exchange.get("period", self.h))
        self.delay = self.tick_of(exchange.get("delay", 0))
        self.deadline = max(self.delay, self.period) if self.trigger is None else self.delay
        if "deadline" in exchange:
            self.deadline = self.tick_of(exchange["deadline"])
        self.control_step = self.period if exchange.get("hold") == "zoh" and self.law != "uncoordinated" else 1

    def tick_of(self, time_s):
        return next_tick(time_s / self.h)

    def _add_kind(self, table):
        design = LocalDesign(table["plant"], self.h, self.control_step)
        first = self.kinds[-1].agents.stop if self.kinds else 0
        kind = SimpleNamespace(table=table, design=design, agents=range(first, first + table["count"]))
        # Where it is in a broadcast, and in the centre's input.
        kind.states = slice(self.states, self.states + design.n)
        kind.inputs = slice(len(self.kinds) * design.m, (len(self.kinds) + 1) * design.m)
        self.kinds.append(kind)
        self.states += design.n

    def _add_members(self, kind):
        design = kind.design
        noise = self._per_agent(kind, "noise", lambda given, count: np.broadcast_to(given, count), 1.0)
        low = self._per_agent(kind, "limits", lambda given, count: self._bound(given.get("low", -np.inf), count), {})
        high = self._per_agent(kind, "limits", lambda given, count: self._bound(given.get("high", np.inf), count), {})
        x0 = np.broadcast_to(kind.table.get("x0", 0.0), (len(kind.agents), design.n))
        kind.worth = design.worth(self.period, self.delay, np.mean(noise**2), is_ahead=self.penalty is not None)
        for place, number in enumerate(kind.agents):
            member = SimpleNamespace(number=number, kind=kind, x0=x0[place], noise=noise[place])
            member.low = low[place]
            member.high = high[place]
            member.rho = self.mu[number] / np.linalg.norm(self.mu[kind.agents])
            member.true_step = self._true_step(kind, number)
            if self.penalty is not None:
                X_centre = self.centre.X[kind.states, kind.states]
                price = self.h * self.penalty * self.mu[number] ** 2
                member.K = private_gains(design, X_centre, member.rho, price, self.delay + self.period)
            self.members.append(member)

    def _per_agent(self, kind, key, spread, default):
        """The kind's rows of a key that is either its own or the whole fleet's."""
        if key in self.scenario["agents"]:
            return spread(self.scenario["agents"][key], self.count)[kind.agents]
        return spread(kind.table.get(key, default), len(kind.agents))

    def _bound(self, given, count):
        given = np.array(given)
        return np.broadcast_to(given[:, None] if given.shape == (count,) else given, (count, self.inputs))

    def _true_step(self, kind, number):
        for true in self.scenario["agents"].get("plants", []):
            if number in true.get("agents", [number]):
                return sampled(continuous(kind.table["plant"] | true), self.h)
        return kind.design.step

    def present(self, tick):
        present = np.ones(self.count, bool)
        for left in self.scenario["agents"].get("departures", []):
            if self.tick_of(left["at"]) <= tick and ("back" not in left or tick < self.tick_of(left["back"])):
                present[left["agents"]] = False
        return present

    def set_point(self, tick):
        total = self.scenario["agents"].get("total", [])
        if isinstance(total, dict):
            steps = [{"at": row * total["interval"], "value": value} for row, value in enumerate(total["samples"])]
        elif total and not isinstance(total[0], dict):
            steps = [{"at": 0, "value": total}]
        else:
            steps = total
        begun = [step["value"] for step in steps if self.tick_of(step["at"]) <= tick]
        return np.array(begun[-1]) if begun else np.zeros(self.inputs)

    def recorded(self, number, tick):
        """This agent's recorded disturbance, or None if the noise is white."""
        record = self.scenario["agents"].get("disturbance")
        if record is None:
            return None
        samples = record["samples"]
        width = self.kinds[0].design.plant.Bw.shape[1]
        row = tick // self.tick_of(record["interval"])
        if len(samples[0]) == width:  # One series, in which the agents start evenly spread.
            return np.array(samples[(row + number * len(samples) // self.count) % len(samples)])
        return np.array(samples[row % len(samples)][number * width : (number + 1) * width])

    def rounded(self, direction, number, time, values, states=slice(None)):
        """What this agent's link makes of values for these states, if they are sent at this time in ticks."""
        link = self.scenario["network"].get(direction, {})
        changes = sorted(link.get("changes", []), key=lambda change: change["at"])
        step = False
        for rule in (link, *link.get("overrides", []), *changes):
            if number in rule.get("agents", [number]) and rule.get("at", 0) / self.h <= time + TICK_TOLERANCE:
                step = rule.get("quantize", step)
        if step is False:
            return values
        step = np.broadcast_to(step, self.states)[states]
        return np.round(values / step) * step
