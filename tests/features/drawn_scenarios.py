"""Short scenarios in which the features meet at random. `draw(seed)` gives one, as a plain dictionary.

To add a feature, write one function under `@feature(chance)`, and teach it to the plain loop. Each feature has random
numbers of its own, so a seed that does not get the new one keeps its scenario.
"""

import zlib
from itertools import product

import numpy as np

FEATURES = {}
"""By name, and in the order in which they are applied."""
CHANCES = {}
OTHER_LAWS = ("naive_law", "no_law", "uncoordinated_law")
# Each of these takes a fleet out of the paper's theory, and so rules out each of `PAPER_ONLY`.
BEYOND_PAPER = ("price_law", "plant_parameters", "stores")
PAPER_ONLY = ("zoh", "penalty", "trigger", "naive_law")
# Only the price law gets these, since another law ignores their keys.
PLANNING = ("plan", "no_preview", "forget")
LEAVING = ("departure", "departure_and_return", "going_on")
# Pairs that cannot be written into one scenario.
EXCLUSIVE = [
    ("naive_law", "no_law"),
    ("naive_law", "uncoordinated_law"),
    ("no_law", "uncoordinated_law"),
    ("no_noise", "noise_by_agent"),
    ("record_for_all", "record_by_agent"),
    *product(["price_law"], OTHER_LAWS),
]
# Pairs that h2coord refuses. Most draws give up one of the two, as they would otherwise test little.
CLASHING = [
    *product(("several_kinds", "penalty"), ("zoh", "naive_law", *LEAVING)),
    ("several_kinds", "true_plants"),
    *product(["correlation"], ("record_for_all", "record_by_agent")),
]
# These clash only within the paper's theory.
LIFTED_BEYOND_PAPER = list(product(["several_kinds"], LEAVING))
CARELESS_SHARE = 0.1


def draw(seed):
    draft = Draft(_generator(seed, "draft"))
    for name in features(seed):
        FEATURES[name](draft, _generator(seed, name))
    return draft.scenario(_generator(seed, "layout"))


def features(seed):
    """The names of those that `draw` gives this seed."""
    names = [name for name in FEATURES if _generator(seed, f"has {name}").random() < CHANCES[name]]
    _give_up_one_of_each(EXCLUSIVE, names, seed)
    is_beyond_paper = any(name in names for name in BEYOND_PAPER)
    if is_beyond_paper and not _is_careless(seed):
        names = [name for name in names if name not in PAPER_ONLY]
    if is_beyond_paper and not any(name in names for name in OTHER_LAWS):  # The optimal law would be refused.
        names = [name for name in FEATURES if name in names or name == "price_law"]
    if "price_law" not in names:
        names = [name for name in names if name not in PLANNING]
    if not _is_careless(seed):
        lifted = LIFTED_BEYOND_PAPER if is_beyond_paper else []
        _give_up_one_of_each([pair for pair in CLASHING if pair not in lifted], names, seed)
    if {"perfect_uplink", "perfect_downlink"} <= set(names):
        names = [name for name in names if name not in FAULTS]
    return names


def _give_up_one_of_each(pairs, names, seed):
    for pair in pairs:
        if set(pair) <= set(names):
            names.remove(pair[_generator(seed, " or ".join(pair)).integers(2)])


def _generator(seed, purpose):
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def _is_careless(seed):
    return _generator(seed, "careless").random() < CARELESS_SHARE


def feature(chance):
    def register(function):
        FEATURES[function.__name__] = function
        CHANCES[function.__name__] = chance
        return function

    return register


class Draft:
    """A scenario in the making. It starts as one kind of equal agents, on a perfect network."""

    def __init__(self, rng):
        self.tick = float(rng.choice([0.05, 0.1, 0.125, 0.2]))
        self.ticks = int(rng.integers(40, 81))
        self.inputs = int(rng.integers(1, 3))
        self.disturbances = int(rng.integers(1, 3))
        self.kinds = [self.new_kind(rng, "first", int(rng.integers(2, 6)))]
        self.stores = []
        """The names of the kinds that are stores."""
        self.has_unlike_plants = False
        self.may_list_kinds = True
        """False once [agents] uses the only kind's parameters, which it cannot do beside [[kinds]]."""
        self.agents = {}
        self.exchange = {}
        self.links = {"uplink": {}, "downlink": {}}
        self.partitions = []
        self.run = {"transport": "inprocess", "seed": int(rng.integers(10**6)), "tick": self.tick, "warmup": 0}

    @property
    def count(self):
        return sum(kind["count"] for kind in self.kinds)

    def seconds(self, ticks):
        return round(float(ticks) * self.tick, 9)

    def moment(self, rng, low=0.1, high=0.7):
        """A time in this part of the run. Half of them fall between two ticks."""
        return self.seconds(rng.integers(low * self.ticks, high * self.ticks) + rng.choice([0, 0.4]))

    def some_agents(self, rng):
        """At least one, and never all."""
        return sorted(rng.choice(self.count, rng.integers(1, self.count), replace=False).tolist())

    def new_kind(self, rng, name, count, most_states=3):
        states = int(rng.integers(1, most_states + 1))
        A = rng.normal(size=(states, states))
        A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.2, 1)) * np.eye(states)
        plant = {"A": A, "Bu": rng.normal(size=(states, self.inputs))}
        plant["Bw"] = rng.normal(size=(states, self.disturbances))
        output = rng.normal(size=(states + self.inputs, states + self.inputs)) / 2
        output += np.diag([2.0] * states + [1.5] * self.inputs)
        if rng.random() < 0.5:
            plant |= {"Cz": output[:, :states], "Dzu": output[:, states:]}
        else:
            weight = output.T @ output
            plant |= {"Q": weight[:states, :states], "N": weight[:states, states:], "R": weight[states:, states:]}
        return {"name": name, "count": count, "plant": plant}

    def scenario(self, rng):
        network = {direction: link for direction, link in self.links.items() if link}
        if self.partitions:
            network["partitions"] = self.partitions
        run = self.run | {"duration": self.seconds(self.ticks)}
        tables = {"agents": self.agents, "exchange": self.exchange, "network": network, "run": run}
        if len(self.kinds) > 1 or (self.may_list_kinds and rng.random() < 0.2):
            return _plain({"kinds": self.kinds} | tables)
        own = {key: value for key, value in self.kinds[0].items() if key not in ("name", "plant")}
        return _plain({"plant": self.kinds[0]["plant"]} | tables | {"agents": own | self.agents})


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _some(rng, things):
    """Most of them, and at least one."""
    things = list(things)
    sure = rng.integers(len(things))
    return [thing for place, thing in enumerate(things) if rng.random() < 0.6 or place == sure]


def _states(kind):
    return len(kind["plant"]["A"])


def _owners(draft, rng):
    """The tables that get a key, with their counts: [agents] for the whole fleet, or some of the kinds."""
    if rng.random() < 0.25:
        return [(draft.agents, draft.count)]
    return [(kind, kind["count"]) for kind in _some(rng, draft.kinds)]


# The agents


@feature(0.5)
def several_kinds(draft, rng):
    draft.kinds[0]["count"] = int(rng.integers(1, 4))
    for name in ("second", "third")[: rng.integers(1, 3)]:
        draft.kinds.append(draft.new_kind(rng, name, int(rng.integers(1, 3))))


@feature(0.12)
def stores(draft, rng):
    """A = 0. A design exists only if the inputs, the noise and any sensor reach every state."""
    for kind in _some(rng, draft.kinds):
        kind |= draft.new_kind(rng, kind["name"], kind["count"], min(draft.inputs, draft.disturbances))
        kind["plant"]["A"] = np.zeros_like(kind["plant"]["A"])
        draft.stores.append(kind["name"])


@feature(0.7)
def weights(draft, rng):
    for kind in _some(rng, draft.kinds):
        # From a few sizes, since agents of equal weight share their private gains.
        kind["weights"] = rng.choice(rng.uniform(0.4, 3, 4), kind["count"]) * rng.choice([-1, 1], kind["count"])


@feature(0.6)
def x0(draft, rng):
    for kind in _some(rng, draft.kinds):
        rows = (kind["count"],) if rng.random() < 0.8 else ()
        kind["x0"] = rng.normal(size=(*rows, _states(kind)))


@feature(0.4)
def noise_scale(draft, rng):
    for table, _ in _owners(draft, rng):
        table["noise"] = rng.uniform(0.3, 2)


@feature(0.45)
def noise_by_agent(draft, rng):
    for table in (draft.agents, *draft.kinds):
        if "noise" in table or not rng.integers(3):
            count = table.get("count", draft.count)
            table["noise"] = rng.uniform(0.3, 2, count) * (rng.random(count) < 0.85)
    if not any("noise" in table for table in (draft.agents, *draft.kinds)):
        draft.kinds[-1]["noise"] = rng.uniform(0.3, 2, draft.kinds[-1]["count"])
    if "noise" in draft.agents:
        for kind in draft.kinds:
            kind.pop("noise", None)


@feature(0.25)
def no_noise(draft, rng):
    """For some kinds, which then need a start that is not at rest."""
    draft.agents.pop("noise", None)
    for kind in _some(rng, draft.kinds):
        kind["noise"] = 0
        kind["x0"] = rng.normal(size=(kind["count"], _states(kind)))


@feature(0.3)
def correlation(draft, rng):
    directions = rng.normal(size=(draft.count, draft.count + 1))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    draft.agents["correlation"] = rng.uniform(0.1, 0.9) if rng.random() < 0.5 else directions @ directions.T


@feature(0.45)
def limits(draft, rng):
    for table, count in _owners(draft, rng):
        shapes = [(), (count, draft.inputs)]
        if count != draft.inputs:  # A flat list could otherwise be read in two ways.
            shapes += [(count,), (draft.inputs,)]
        table["limits"] = {}
        for key, sign in _some(rng, [("low", -1), ("high", 1)]):
            table["limits"][key] = sign * rng.uniform(0.02, 0.3, shapes[rng.integers(len(shapes))])


@feature(0.45)
def sensor(draft, rng):
    for kind in _some(rng, draft.kinds):
        readings = rng.integers(1, _states(kind) + 1)
        if kind["name"] in draft.stores:
            readings = _states(kind)
        root = rng.normal(size=(readings, readings))
        kind["plant"]["Cy"] = rng.normal(size=(readings, _states(kind)))
        kind["plant"]["V"] = 0.01 * (root @ root.T + np.eye(readings))


@feature(0.35)
def local_feedback(draft, rng):
    for kind in _some(rng, draft.kinds):
        plant = kind["plant"]
        seen = plant.get("Cy", np.eye(_states(kind)))
        plant["F_bar"] = 0.4 * rng.normal(size=(draft.inputs, len(seen))) @ seen
        if kind["name"] in draft.stores:
            # A store grows slowly under its feedback, so that it stays beyond the paper's theory.
            plant["F_bar"] *= 0.2 * np.sign(np.trace(plant["Bu"] @ plant["F_bar"]))
        else:
            # The plant is the stable one again under that feedback, and may be unstable without.
            plant["A"] = plant["A"] - plant["Bu"] @ plant["F_bar"]


@feature(0.25)
def state_limits(draft, rng):
    """On the first state, or the first two. Each gets an input of its own."""
    is_for_all = len({_states(kind) for kind in draft.kinds}) == 1 and rng.random() < 0.4
    for kind in draft.kinds if is_for_all else _some(rng, draft.kinds):
        states = _states(kind)
        most = min(states, draft.inputs)
        limited = most if is_for_all else rng.integers(1, most + 1)
        _drive_directly(draft, rng, kind, limited)
        shapes = [(states,)] if is_for_all else [(states,), (kind["count"], states)]
        if limited == states:
            shapes.append(())
        bounds = {}
        for key, sign in _some(rng, [("low", -1), ("high", 1)]):
            sizes = rng.uniform(0.05, 0.6, shapes[rng.integers(len(shapes))])
            if limited < states:
                sizes[..., limited:] = np.inf
            bounds[key] = sign * sizes
        (draft.agents if is_for_all else kind)["state_limits"] = bounds


def _drive_directly(draft, rng, kind, limited):
    """Change the plant so that each of its first states is moved by one input alone."""
    plant = kind["plant"]
    F_bar = plant.get("F_bar", np.zeros(plant["Bu"].T.shape))
    A = plant["A"] + plant["Bu"] @ F_bar
    for state, driver in enumerate(rng.permutation(draft.inputs)[:limited]):
        plant["Bu"][state] = 0
        plant["Bu"][state, driver] = rng.uniform(0.7, 1.5) * rng.choice([-1, 1])
        # Other inputs must not reach the state at all. With one input, a weak coupling keeps the rest from growing.
        A[state, np.arange(len(A)) != state] *= 0.2 if draft.inputs == 1 else 0
        if draft.inputs > 1:
            F_bar[driver] = 0
    if kind["name"] in draft.stores:
        F_bar *= np.sign(np.trace(plant["Bu"] @ F_bar))
    else:
        A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.2, 1)) * np.eye(len(A))
        plant["A"] = A - plant["Bu"] @ F_bar


@feature(0.4)
def set_point(draft, rng):
    form = rng.integers(4)
    if form == 0:
        draft.agents["total"] = rng.normal(size=draft.inputs)
    elif form == 1:
        samples = rng.normal(size=(5, draft.inputs))
        draft.agents["total"] = {"samples": samples, "interval": draft.seconds(rng.choice([4, 6.5]))}
    else:
        times = [draft.moment(rng, 0.05, 0.4), draft.moment(rng, 0.5, 0.9)]
        draft.agents["total"] = [{"at": at, "value": rng.normal(size=draft.inputs)} for at in times]


def _record(draft, rng, series):
    # 11, 13 or 17 rows are never a number of columns, so the table is not taken to be turned.
    samples = 2 * rng.normal(size=(rng.choice([11, 13, 17]), series * draft.disturbances))
    draft.agents["disturbance"] = {"samples": samples, "interval": draft.seconds(rng.integers(1, 5))}


@feature(0.25)
def record_for_all(draft, rng):
    _record(draft, rng, 1)


@feature(0.25)
def record_by_agent(draft, rng):
    _record(draft, rng, draft.count)


@feature(0.45)
def true_plants(draft, rng):
    design = draft.kinds[0]["plant"]
    roles = [role for role in ("A", "Bu", "Bw", "Cz", "Dzu") if role in design]
    chosen = draft.some_agents(rng)
    groups = [{"agents": chosen[:1]}, {"agents": chosen[1:]}][: len(chosen)] if rng.random() < 0.8 else [{}]
    for group in groups:
        for role in _some(rng, roles):
            group[role] = design[role] + 0.15 * rng.normal(size=design[role].shape)
    draft.agents["plants"] = groups


def _column(kind, rng, low=0.7, high=1.4):
    """Add a parameter with a value for each of the kind's agents, and return its name."""
    parameters = kind.setdefault("parameters", {})
    name = f"p{len(parameters)}"
    parameters[name] = rng.uniform(low, high, kind["count"])
    return name


def _times(value, name):
    """Each entry times a parameter. Zeros and infinities stay numbers."""
    if np.ndim(value):
        return [_times(entry, name) for entry in value]
    return f"{float(value)!r} * {name}" if 0 < abs(value) < np.inf else float(value)


@feature(0.18)
def plant_parameters(draft, rng):
    draft.has_unlike_plants = True
    for kind in _some(rng, draft.kinds):
        plant = kind["plant"]
        roles = [role for role in plant if role not in ("A", "N") and plant[role].any()]
        for role in _some(rng, roles):
            # A smaller Q or R could make the weight indefinite.
            plant[role] = _times(plant[role], _column(kind, rng, low=1 if role in ("Q", "R") else 0.7))
        if kind["name"] not in draft.stores and rng.random() < 0.6:
            leak = _column(kind, rng)
            plant["A"] = plant["A"].tolist()
            for state, row in enumerate(plant["A"]):
                row[state] = f"{row[state]!r} - {leak} ** 2 / 2"
    if rng.random() < 0.6:
        _vary_true_plants(draft, rng)


def _vary_true_plants(draft, rng):
    if len(draft.kinds) > 1:
        return
    for group in draft.agents.get("plants", []):
        # One that is no array is a list of agents, or is arithmetic already.
        for role in [role for role in group if isinstance(group[role], np.ndarray)]:
            group[role] = _times(group[role], _column(draft.kinds[0], rng, 0.9, 1.1))
            draft.may_list_kinds = False


@feature(0.2)
def member_parameters(draft, rng):
    """In x0, and in whichever of the weights, the noise and the limits a kind has. The design's plant stays shared."""
    if len(draft.kinds) == 1:
        for key in ("noise", "limits", "state_limits"):
            if key in draft.agents:
                draft.kinds[0][key] = draft.agents.pop(key)
    for kind in _some(rng, draft.kinds):
        kind["x0"] = _times(rng.normal(size=_states(kind)), _column(kind, rng, -1, 1))
        # A parameter may also be one number for all.
        kind["parameters"]["two"] = 2
        for key in ("weights", "noise"):
            if key in kind:
                kind["parameters"][f"half_{key}"] = np.broadcast_to(kind[key], kind["count"]) / 2
                kind[key] = f"two * half_{key}"
        for key in kind.get("limits", {}):
            sizes = rng.uniform(0.02, 0.3, draft.inputs if rng.random() < 0.5 else ())
            kind["limits"][key] = _times(sizes if key == "high" else -sizes, _column(kind, rng))
        for key, bound in kind.get("state_limits", {}).items():
            kind["state_limits"][key] = _times(bound[0] if np.ndim(bound) == 2 else bound, _column(kind, rng))
    if rng.random() < 0.6:
        _vary_true_plants(draft, rng)


def _leave(draft, rng):
    # Agent 0 or the last one stays, so that the fleet is never empty.
    candidates = np.arange(draft.count - 1) + draft.run["seed"] % 2
    leaving = {"agents": _some(rng, candidates), "at": draft.moment(rng, 0, 0.6)}
    draft.agents.setdefault("departures", []).append(leaving)
    return leaving


@feature(0.4)
def departure(draft, rng):
    _leave(draft, rng)


@feature(0.5)
def departure_and_return(draft, rng):
    leaving = _leave(draft, rng)
    leaving["back"] = round(leaving["at"] + draft.seconds(rng.integers(1, 16)), 9)


@feature(0.4)
def going_on(draft, rng):
    """No worker is lost here, but the hub must be ready for it, and so takes other paths."""
    draft.agents["on_lost"] = "continue"


# The exchange


@feature(0.7)
def period(draft, rng):
    draft.exchange["period"] = draft.seconds(rng.integers(2, 6))


@feature(0.7)
def delay(draft, rng):
    draft.exchange["delay"] = draft.seconds(rng.integers(1, 7))


@feature(0.4)
def deadline(draft, rng):
    draft.exchange["deadline"] = draft.seconds(rng.integers(1, 8))


@feature(0.5)
def zoh(draft, rng):
    draft.exchange["hold"] = "zoh"


@feature(0.55)
def penalty(draft, rng):
    draft.exchange["penalty"] = 10 ** rng.uniform(-1, 2) if rng.random() < 0.9 else 0


@feature(0.4)
def acknowledge(draft, rng):
    draft.exchange["acknowledge"] = True


@feature(0.35)
def trigger(draft, rng):
    draft.exchange["trigger"] = rng.uniform(0.2, 3)


@feature(0.24)
def naive_law(draft, rng):
    draft.exchange["law"] = "naive"


@feature(0.16)
def no_law(draft, rng):
    draft.exchange["law"] = "none"


@feature(0.18)
def uncoordinated_law(draft, rng):
    draft.exchange["law"] = "uncoordinated"


@feature(0.5)
def plan(draft, rng):
    """From one period up, and not always in whole ticks."""
    period_s = draft.exchange.get("period", draft.tick)
    draft.exchange["plan"] = round(period_s + draft.seconds(rng.choice([0, 0, 1, 2.4, 5, 8])), 9)


@feature(0.5)
def no_preview(draft, rng):
    draft.exchange["preview"] = False


@feature(0.5)
def forget(draft, rng):
    period_s = draft.exchange.get("period", draft.tick)
    draft.exchange["forget"] = round(period_s * rng.choice([1, 1, 1.5, 2, 3]), 9)


# The network. A perfect direction has fast paths of its own, so it is a feature too.


@feature(0.3)
def perfect_uplink(draft, rng):
    del draft.links["uplink"]


@feature(0.3)
def perfect_downlink(draft, rng):
    del draft.links["downlink"]


FAULTS = []


def fault(chance):
    """The function gives a link's keys, for one or both of the directions that are not perfect."""

    def register(keys):
        def apply(draft, rng):
            for link in _some(rng, draft.links.values()):
                link |= keys(draft, rng)

        apply.__name__ = keys.__name__
        FAULTS.append(keys.__name__)
        feature(chance)(apply)
        return keys

    return register


@fault(0.45)
def loss(draft, rng):
    return {"loss": rng.uniform(0.05, 0.4)}


@fault(0.3)
def burst(draft, rng):
    return {"burst": {"enter": rng.uniform(0.05, 0.2), "leave": rng.uniform(0.2, 0.6)}}


@fault(0.35)
def latency(draft, rng):
    """Whole ticks among them, so that messages arrive just on a deadline."""
    return {"latency": draft.seconds(rng.choice([0.5, 1, 1, 1.5, 2, 3]))}


@fault(0.4)
def jitter(draft, rng):
    if rng.random() < 0.5:
        return {"latency": {"distribution": "uniform", "low": 0, "high": draft.seconds(rng.integers(2, 8))}}
    return {"latency": {"distribution": "exponential", "mean": draft.seconds(rng.uniform(0.5, 3))}}


@fault(0.3)
def reorder(draft, rng):
    held = {"reorder_delay": draft.seconds(rng.integers(2, 9))} if rng.random() < 0.5 else {}
    return {"reorder": rng.uniform(0.1, 0.3)} | held


@fault(0.3)
def duplicate(draft, rng):
    return {"duplicate": rng.uniform(0.1, 0.5)}


@fault(0.25)
def ordered(draft, rng):
    return {"ordered": True, "latency": {"distribution": "uniform", "low": 0, "high": draft.seconds(6)}}


@fault(0.3)
def rate(draft, rng):
    period_s = draft.exchange.get("period", draft.tick)
    return {"rate": rng.uniform(0.7, 2.5) / period_s, "queue": rng.integers(0, 3)}


@fault(0.25)
def retries(draft, rng):
    timeout = draft.seconds(rng.choice([0.3, 1, 2]))
    return {"retries": {"count": rng.integers(1, 4), "timeout": timeout}, "loss": rng.uniform(0.1, 0.5)}


@fault(0.35)
def quantize(draft, rng):
    """The steps are not round, or a value could fall just between two and be rounded either way."""
    states = sum(_states(kind) for kind in draft.kinds)
    return {"quantize": rng.uniform(0.02, 0.3, states if rng.random() < 0.5 else ())}


@fault(0.3)
def shared(draft, rng):
    return {"shared": True, "loss": rng.uniform(0.05, 0.3)}


def _other_keys(draft, rng):
    keys = {}
    for other in rng.choice([loss, latency, jitter, quantize, duplicate], 2, replace=False):
        keys |= other(draft, rng)
    return keys if rng.random() < 0.75 else {"loss": 0, "latency": False, "quantize": False}


@fault(0.3)
def overrides(draft, rng):
    return {"overrides": [{"agents": draft.some_agents(rng)} | _other_keys(draft, rng)]}


@fault(0.3)
def changes(draft, rng):
    for_all = {"at": draft.moment(rng)} | _other_keys(draft, rng)
    for_some = {"at": draft.moment(rng), "agents": draft.some_agents(rng)} | _other_keys(draft, rng)
    return {"changes": _some(rng, [for_all, for_some])}


def _cut(draft, rng):
    start = draft.moment(rng)
    end = {"end": round(start + draft.seconds(rng.integers(3, 16)), 9)} if rng.random() < 0.8 else {}
    return {"start": start} | end


@fault(0.3)
def outages(draft, rng):
    agents = {"agents": draft.some_agents(rng)} if rng.random() < 0.6 else {}
    return {"outages": [_cut(draft, rng) | agents]}


@feature(0.25)
def partition(draft, rng):
    draft.partitions.append(_cut(draft, rng) | {"agents": draft.some_agents(rng)})


@feature(0.25)
def medium(draft, rng):
    """From a channel with room for every report to one that is overloaded. It takes the place of a rate."""
    if "uplink" not in draft.links:
        return
    period_s = draft.exchange.get("period", draft.tick)
    slot = period_s / rng.choice([2, draft.count, 3 * draft.count])
    uplink = draft.links["uplink"]
    uplink.pop("rate", None)
    uplink["medium"] = {"access": str(rng.choice(["tdma", "aloha", "csma"])), "slot": slot}


# The price law comes after the agents and the network, since it changes some of their keys.


@feature(0.2)
def price_law(draft, rng):
    if not draft.has_unlike_plants or rng.random() < 0.5:  # For those plants it is the default.
        draft.exchange["law"] = "price"
    draft.run["allow_unstable"] = True
    # Two agents of opposite weights at one limit would give a total of 0 over a whole range of prices.
    for kind in draft.kinds:
        table, key = (kind["parameters"], "half_weights") if isinstance(kind.get("weights"), str) else (kind, "weights")
        if key in table:
            table[key] = table[key] * rng.uniform(0.9, 1.1, kind["count"])
    # A price is no state, so it takes one step for all.
    link = draft.links.get("downlink", {})
    for rule in (link, *link.get("overrides", []), *link.get("changes", [])):
        if np.ndim(rule.get("quantize")):
            rule["quantize"] = rule["quantize"][0]


# The run


@feature(0.5)
def workers(draft, rng):
    draft.run["workers"] = int(rng.integers(2, draft.count + 1))


@feature(0.6)
def warm_up(draft, rng):
    draft.run["warmup"] = draft.seconds(rng.integers(1, draft.ticks // 2))
