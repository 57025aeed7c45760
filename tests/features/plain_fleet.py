"""What a drawn scenario means: its times in ticks, and each agent's own values. It shares no code with h2coord."""

import math
from types import SimpleNamespace

import numpy as np
from plain_design import Centre, LocalDesign, continuous, gust_factors, private_gains, sampled, square_root

# The message log has twelve digits, so a time that is this close to a tick is on it.
TICK_TOLERANCE = 1e-8


def next_tick(time):
    """The first tick that is not before this time, which is in ticks."""
    return math.ceil(time - TICK_TOLERANCE)


def kinds_of(scenario):
    return scenario.get("kinds") or [scenario["agents"] | {"plant": scenario["plant"]}]


def is_arithmetic(value):
    if isinstance(value, dict):
        return is_arithmetic(list(value.values()))
    return any(map(is_arithmetic, value)) if isinstance(value, list) else isinstance(value, str)


def evaluated(value, table, row):
    """The value, with its arithmetic done on one row of the table's parameters."""
    if isinstance(value, dict):
        return {key: evaluated(entry, table, row) for key, entry in value.items()}
    if isinstance(value, list):
        return [evaluated(entry, table, row) for entry in value]
    if not isinstance(value, str):
        return value
    names = {name: column[row] if np.ndim(column) else column for name, column in table["parameters"].items()}
    return eval(value, names)


def has_unlike_plants(scenario):
    return any(is_arithmetic(table["plant"]) for table in kinds_of(scenario))


def has_unstable_plant(scenario):
    """Among those that do not come from parameters. A store counts."""
    plants = [table["plant"] for table in kinds_of(scenario) if not is_arithmetic(table["plant"])]
    return any(np.linalg.eigvals(continuous(plant).A).real.max() >= 0 for plant in plants)


def is_beyond_paper(scenario):
    return has_unlike_plants(scenario) or has_unstable_plant(scenario)


def law_of(scenario):
    return scenario["exchange"].get("law", "price" if has_unlike_plants(scenario) else "optimal")


class Fleet:
    def __init__(self, scenario):
        self.scenario = scenario
        self.seed = scenario["run"]["seed"]
        self.law = law_of(scenario)
        self.is_beyond_paper = is_beyond_paper(scenario)
        self._read_exchange(scenario["exchange"], scenario["run"])
        self.kinds = []
        self.members = []
        tables = kinds_of(scenario)
        self.weights = np.concatenate([_rows(table.get("weights", 1.0), table, ()) for table in tables])
        self.mu = self.weights / np.linalg.norm(self.weights)
        self.count = len(self.mu)
        self.inputs = len(tables[0]["plant"]["Bu"][0])
        self.states = 0
        for table in tables:
            self._add_kind(table)
        sizes = [np.linalg.norm(self.mu[kind.agents]) for kind in self.kinds]
        self.centre = None
        if self.law != "price" and not self.is_beyond_paper:
            self.centre = Centre([kind.designs[0] for kind in self.kinds], sizes, self.penalty, self.h)
        for kind in self.kinds:
            self._add_members(kind)
        self.correlation = scenario["agents"].get("correlation")
        self._add_noise_factors()

    def _add_noise_factors(self):
        """Unlike plants that share their disturbances need factors on w itself."""
        designs = [member.design.plant for member in self.members]
        is_alike = len(self.kinds) == 1 and not (
            has_unlike_plants(self.scenario) or "plants" in self.scenario["agents"]
        )
        if self.correlation is None or is_alike:
            factors = [square_root(member.true_step.W) for member in self.members]
        else:
            factors = gust_factors([*(member.true_plant for member in self.members), *designs], self.h)
        for member, factor in zip(self.members, factors, strict=False):
            member.noise_factor = factor

    def _read_exchange(self, exchange, run):
        self.h = run["tick"]
        self.ticks = self.tick_of(run["duration"])
        self.warmup = self.tick_of(run["warmup"])
        self.penalty = exchange.get("penalty")
        self.trigger = exchange.get("trigger")
        self.acknowledge = self.law == "price" or exchange.get("acknowledge", self.trigger is not None)
        self.period = self.tick_of(exchange.get("period", self.h))
        self.delay = self.tick_of(exchange.get("delay", 0))
        self.deadline = max(self.delay, self.period) if self.trigger is None else self.delay
        if "deadline" in exchange:
            self.deadline = self.tick_of(exchange["deadline"])
        self.control_step = self.period if exchange.get("hold") == "zoh" and self.law != "uncoordinated" else 1
        self.plan = self.tick_of(exchange["plan"]) if "plan" in exchange else 4 * self.period
        self.preview = exchange.get("preview", True)
        self.forget = self.tick_of(exchange["forget"]) if "forget" in exchange else math.inf

    def tick_of(self, time_s):
        return next_tick(time_s / self.h)

    def _add_kind(self, table):
        if is_arithmetic(table["plant"]):
            plants = [evaluated(table["plant"], table, row) for row in range(table["count"])]
            designs = [LocalDesign(plant, self.h, self.control_step) for plant in plants]
        else:
            designs = [LocalDesign(table["plant"], self.h, self.control_step)] * table["count"]
        design = designs[0]
        first = self.kinds[-1].agents.stop if self.kinds else 0
        kind = SimpleNamespace(table=table, designs=designs, n=design.n, agents=range(first, first + table["count"]))
        # Where it is in a broadcast, and in the centre's input.
        kind.states = slice(self.states, self.states + design.n)
        kind.inputs = slice(len(self.kinds) * design.m, (len(self.kinds) + 1) * design.m)
        self.kinds.append(kind)
        self.states += design.n

    def _add_members(self, kind):
        table = kind.table
        noise = self._per_agent(kind, "noise", lambda given, owner: _rows(given, owner, ()), 1.0)
        low = self._per_agent(kind, "limits", lambda given, owner: self._bound(given.get("low", -np.inf), owner), {})
        high = self._per_agent(kind, "limits", lambda given, owner: self._bound(given.get("high", np.inf), owner), {})
        x0 = _rows(table.get("x0", 0.0), table, (kind.n,))
        state_limits = self.scenario["agents"].get("state_limits", table.get("state_limits", {}))
        state_low = _rows(state_limits.get("low", -np.inf), table, (kind.n,))
        state_high = _rows(state_limits.get("high", np.inf), table, (kind.n,))
        if self.trigger is not None:
            is_ahead = self.penalty is not None
            kind.worth = kind.designs[0].worth(self.period, self.delay, np.mean(noise**2), is_ahead)
        for place, number in enumerate(kind.agents):
            design = kind.designs[place]
            member = SimpleNamespace(number=number, kind=kind, design=design, x0=x0[place], noise=noise[place])
            member.slope = self.weights[number] / np.diag(design.H)
            ranges = enumerate(zip(state_low[place], state_high[place], strict=True))
            member.state_limits = {state: np.array(ends) for state, ends in ranges if np.isfinite(ends).any()}
            member.low = low[place]
            member.high = high[place]
            member.rho = self.mu[number] / np.linalg.norm(self.mu[kind.agents])
            member.true_plant = self._true_plant(kind, place)
            is_as_designed = member.true_plant is design.plant
            member.true_step = design.step if is_as_designed else sampled(member.true_plant, self.h)
            if self.penalty is not None:
                X_centre = self.centre.X[kind.states, kind.states]
                price = self.h * self.penalty * self.mu[number] ** 2
                member.K = private_gains(design, X_centre, member.rho, price, self.delay + self.period)
            self.members.append(member)

    def _per_agent(self, kind, key, spread, default):
        """The kind's rows of a key that is either its own or the whole fleet's."""
        agents = self.scenario["agents"]
        if key in agents:
            return spread(agents[key], agents | {"count": self.count})[kind.agents]
        return spread(kind.table.get(key, default), kind.table)

    def _bound(self, given, table):
        if not is_arithmetic(given) and np.shape(given) == (table["count"],):
            given = np.array(given)[:, None]
        return _rows(given, table, (self.inputs,))

    def _true_plant(self, kind, place):
        number = kind.agents[place]
        for true in self.scenario["agents"].get("plants", []):
            if number in true.get("agents", [number]):
                return continuous(evaluated(kind.table["plant"] | true, kind.table, place))
        return kind.designs[place].plant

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
        width = self.members[0].design.plant.Bw.shape[1]
        row = tick // self.tick_of(record["interval"])
        if len(samples[0]) == width:  # One series, in which the agents start evenly spread.
            return np.array(samples[(row + number * len(samples) // self.count) % len(samples)])
        return np.array(samples[row % len(samples)][number * width : (number + 1) * width])

    def rounded(self, direction, number, time, values, states=slice(None)):
        """What this agent's link makes of values for these states, if they are sent at this time in ticks."""
        step = self.rounding_step(direction, number, time)
        if step is False:
            return values
        if np.ndim(step):
            step = np.array(step)[states]
        return np.round(values / step) * step

    def rounding_step(self, direction, number, time):
        """False if the link does not round."""
        link = self.scenario["network"].get(direction, {})
        changes = sorted(link.get("changes", []), key=lambda change: change["at"])
        step = False
        for rule in (link, *link.get("overrides", []), *changes):
            if number in rule.get("agents", [number]) and rule.get("at", 0) / self.h <= time + TICK_TOLERANCE:
                step = rule.get("quantize", step)
        return step


def _rows(given, table, shape):
    """An entry of this shape for each of the table's agents."""
    if is_arithmetic(given):
        return np.array([np.broadcast_to(evaluated(given, table, row), shape) for row in range(table["count"])])
    return np.broadcast_to(given, (table["count"], *shape))
