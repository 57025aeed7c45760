"""A scenario's keys and their values in words, with units.

Keys are dotted, as in "exchange.delay". Values are as a sweep's table stores them: a number, a bool, or a label. The
label "default" means that the key was left out, and the label of a table is its Python text.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from h2coord.laws import DEFAULT_LAW, LAWS, law_named
from h2coord.netsim.impairments import IMPAIRMENT_UNITS, IMPAIRMENTS, Unit
from h2coord.report.numbers import format_time

# Each key is given by its last part. "enter" and "leave" are the chances that a burst of losses begins and ends.
_KEYS_BY_UNIT = {
    "s": [
        *("delay", "period", "deadline", "duration", "warmup", "tick", "interval", "plan", "forget"),
        *(key for key, unit in IMPAIRMENT_UNITS.items() if unit in (Unit.TIME, Unit.LATENCY)),
    ],
    "%": ["enter", "leave", *(key for key, unit in IMPAIRMENT_UNITS.items() if unit is Unit.PROBABILITY)],
    "messages/s": [key for key, unit in IMPAIRMENT_UNITS.items() if unit is Unit.RATE],
}
_LATENCY_PARAMETERS = {
    "offset": "added",
    "low": "least",
    "high": "greatest",
    "std": "deviation of the",
    "scale": "scale of the",
}
_NAMES = {
    "agents.count": "number of agents",
    "agents.noise": "noise scale",
    "agents.total": "set-point",
    "agents.limits.low": "lower input limit",
    "agents.limits.high": "upper input limit",
    "agents.state_limits.low": "lower state limit",
    "agents.state_limits.high": "upper state limit",
    "exchange.forget": "time to forget",
    "exchange.acknowledge": "acknowledgement",
    "exchange.trigger": "trigger threshold",
    "plant.Q": "state weight Q",
    "plant.R": "input weight R",
    "plant.V": "sensor noise V",
    "run.warmup": "warm-up",
}
_PHRASES = {
    ("exchange.hold", "zoh"): "zero-order hold",
    ("exchange.penalty", "default"): "hard constraint",
    ("agents.limits", "default"): "no limits",
    ("agents.total", "default"): "no set-point",
    ("agents.departures", "default"): "no departures",
    ("agents.disturbance", "default"): "white noise",
    ("agents.plants", "default"): "the design's plant",
    ("exchange.trigger", "default"): "no trigger",
    ("exchange.period", "default"): "a report each tick",
}
_MESSAGES_BY_LINK = {"downlink": "broadcast", "uplink": "report"}


def key_name(key: str) -> str:
    """Return a key in words, such as "broadcast loss" for "network.downlink.loss"."""
    if key in _NAMES:
        return _NAMES[key]

    kind_count = re.fullmatch(r"kinds\.(.*)\.count", key)
    if kind_count:
        return f"number of {kind_count[1]} agents"

    latency = re.fullmatch(r"network\.(\w+)\.latency\.(offset|low|high|std|scale|mean|median)", key)
    if latency:
        link, parameter = latency.groups()
        return f"{_LATENCY_PARAMETERS.get(parameter, parameter)} {_MESSAGES_BY_LINK.get(link, link)} latency"

    # Any other key is named by its parts, less the table that it begins with.
    table = r"^((exchange|agents)\.parameters|exchange|network|run|kinds|platoon)\."
    words = re.sub(table, "", key).split(".")
    return " ".join(_MESSAGES_BY_LINK.get(word, word) for word in words).replace("_", " ")


def key_unit(key: str) -> str:
    """Return the unit of a key's values. It is empty if there is none, or if the key is a plug-in's parameter."""
    if "parameters" in key:
        return ""
    if re.search(r"\.latency\.(offset|low|high|std|scale|mean|median|value)$", key):
        return "s"
    last_part = key.rpartition(".")[2]
    for unit, keys in _KEYS_BY_UNIT.items():
        if last_part in keys:
            return unit
    return ""


def is_number(value: Any) -> bool:
    return not isinstance(value, str | bool)


def axis_label(key: str, unit: str | None = None) -> str:
    """Return a key's name with its unit in brackets. `unit` replaces the key's own, if the key has one."""
    if not key_unit(key):
        return key_name(key)
    return f"{key_name(key)} ({unit or key_unit(key)})"


def cell(key: str, value: Any) -> str:
    """Return a value alone, for a table or a tick. The key's name and unit are left to `axis_label`."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if is_number(value):
        if key_unit(key) == "%":
            return f"{100 * value:.6g}"
        return str(value) if isinstance(value, int) else f"{value:.6g}"
    if _is_absent_fault(key, value):
        return "none"
    if key == "exchange.law" and value in LAWS:
        return law_named(value).title.removesuffix(" law")
    return _PHRASES.get((key, value), _without_brackets(value)).removesuffix(" hold")


def _is_absent_fault(key: str, value: str) -> bool:
    """Whether the key is one of the network's faults, such as "network.uplink.loss", and was left out."""
    faults = "|".join(["outages", "overrides", "changes", *(kind.key for kind in IMPAIRMENTS)])
    return value == "default" and bool(re.fullmatch(rf"network\.(partitions|\w+link\.({faults}))", key))


def _without_brackets(label: str) -> str:
    """Return the label of a table, or of a list of tables, in plain words such as "uniform, low 0, high 0.2"."""
    if label.startswith("[{'") and label.endswith("}]"):
        tables = label.removeprefix("[{").removesuffix("}]").split("}, {")
        return "; ".join(_without_brackets("{" + table + "}") for table in tables)
    if not label.startswith("{'"):
        return label
    # Drop the key 'distribution', whose value speaks for itself, all braces and quotes, and the colon after each key.
    return re.sub(r"'distribution': |[{}']|(?<='):", "", label)


def phrase(key: str, value: Any) -> str:
    """Return a key with its value, such as "delay 0.5 s", "8 agents" or "naive law"."""
    name = key_name(key)
    if isinstance(value, bool):
        return f"{name} {cell(key, value)}"
    if is_number(value):
        return _number_phrase(key, value)
    if _is_absent_fault(key, value):
        return f"no {name}"
    if key == "exchange.law" and value in LAWS:
        return law_named(value).title
    if (key, value) in _PHRASES:
        return _PHRASES[key, value]
    # One plain word goes before the name, as in "optimal hold".
    is_adjective = key in ("exchange.law", "exchange.hold") and value.isalpha() and value.islower()
    return f"{value} {name}" if is_adjective else f"{name} {_without_brackets(value)}"


def _number_phrase(key: str, value: float) -> str:
    name = key_name(key)
    if name.startswith("number of "):
        things = name.removeprefix("number of ")
        if value == 1:
            things = things.removesuffix("s")
        return f"{value:,} {things}"

    unit = key_unit(key)
    if unit == "s":
        return f"{name} {format_time(value)}"
    space = "" if unit in ("", "%") else " "
    return f"{name} {cell(key, value)}{space}{unit}"


def in_words(keys: Iterable[str], settings: Iterable[Any]) -> str:
    """Return the phrases of several keys, separated by commas."""
    return ", ".join(phrase(key, value) for key, value in zip(keys, settings, strict=True))


def in_sentence(key: str, value: Any) -> str:
    """Return the `phrase`, with the article that a law, a hold or a constraint needs."""
    words = phrase(key, value)
    return f"the {words}" if words.endswith((" law", " hold", " constraint")) else words


def describe(scenario: Mapping[str, Any]) -> str:
    """Sum up a resolved scenario, as in "8 agents, period 0.5 s, no delay, optimal hold"."""
    count = scenario["agents"]["count"]
    agents = "1 agent" if count == 1 else f"{count:,} agents"
    kinds = scenario.get("kinds", [])
    if len(kinds) > 1:
        agents += f" of {len(kinds)} kinds"

    exchange = scenario["exchange"]
    if "period" in exchange:
        period = f"period {format_time(exchange['period'])}"
    elif "trigger" in exchange:
        period = "a round each tick"
    else:
        period = "a report each tick"
    delay = f"delay {format_time(exchange['delay'])}" if exchange["delay"] else "no delay"

    words = [agents, period, delay]
    law = law_named(exchange["law"])
    if "plan" in exchange:
        words.append(f"plan {format_time(exchange['plan'])}")
    if law.uses_broadcasts and not law.has_plan:
        words.append("zero-order hold" if exchange["hold"] == "zoh" else "optimal hold")
    if "penalty" in exchange:
        words.append(f"penalty {exchange['penalty']:g}")
    if "trigger" in exchange:
        words.append(f"trigger {exchange['trigger']:g}")
    if exchange.get("acknowledge"):
        words.append("acknowledged")
    if "aggregator" in exchange:
        words.append(f"aggregator {exchange['aggregator']}")
    if exchange["law"] != DEFAULT_LAW:
        words.append(f"law {exchange['law']}")
    return ", ".join(words)
