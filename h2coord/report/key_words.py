"""A scenario's keys and their values in words, with units."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from h2coord.laws import DEFAULT_LAW, LAWS, law_named
from h2coord.netsim.impairments import IMPAIRMENTS, UNITS, Unit
from h2coord.report.numbers import format_time

_KEYS_IN = {
    "s": [
        *("delay", "period", "deadline", "duration", "warmup", "tick", "interval"),
        *(key for key, unit in UNITS.items() if unit in (Unit.TIME, Unit.LATENCY)),
    ],
    "%": ["enter", "leave", *(key for key, unit in UNITS.items() if unit is Unit.PROBABILITY)],
    "messages/s": [key for key, unit in UNITS.items() if unit is Unit.RATE],
}
_OF_LATENCY = {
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
_LINKS = {"downlink": "broadcast", "uplink": "report"}


def key_name(key: str) -> str:
    if counted := re.fullmatch(r"kinds\.(.*)\.count", key):
        return f"number of {counted[1]} agents"
    if spread := re.fullmatch(r"network\.(\w+)\.latency\.(offset|low|high|std|scale|mean|median)", key):
        return f"{_OF_LATENCY.get(spread[2], spread[2])} {_LINKS.get(spread[1], spread[1])} latency"
    words = re.sub(r"^(exchange\.(parameters\.)?|network\.|run\.|kinds\.|platoon\.)", "", key).split(".")
    return _NAMES.get(key) or " ".join(_LINKS.get(word, word) for word in words).replace("_", " ")


def key_unit(key: str) -> str:
    if "parameters" in key:
        return ""
    if re.search(r"\.latency\.(offset|low|high|std|scale|mean|median|value)$", key):
        return "s"
    return next((unit for unit, keys in _KEYS_IN.items() if key.rpartition(".")[2] in keys), "")


def is_number(value: Any) -> bool:
    return not isinstance(value, str | bool)


def axis_label(key: str, unit: str | None = None) -> str:
    return f"{key_name(key)} ({unit or key_unit(key)})" if key_unit(key) else key_name(key)


def cell(key: str, value: Any) -> str:
    """Under `axis_label`, which has the unit."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if is_number(value):
        return (
            f"{100 * value:.6g}" if key_unit(key) == "%" else str(value) if isinstance(value, int) else f"{value:.6g}"
        )
    if _is_absent_fault(key, value):
        return "none"
    if key == "exchange.law" and value in LAWS:
        return law_named(value).title.removesuffix(" law")
    return _PHRASES.get((key, value), _without_brackets(value)).removesuffix(" hold")


def _is_absent_fault(key: str, value: str) -> bool:
    faults = "|".join(["outages", "overrides", "changes", *(kind.key for kind in IMPAIRMENTS)])
    return value == "default" and bool(re.fullmatch(rf"network\.(partitions|\w+link\.({faults}))", key))


def _without_brackets(label: str) -> str:
    """A table such as a latency's, as "uniform, low 0, high 0.2"."""
    if label.startswith("[{'") and label.endswith("}]"):
        return "; ".join(_without_brackets(f"{{{table}}}") for table in label[2:-2].split("}, {"))
    if not label.startswith("{'"):
        return label
    return re.sub(r"'distribution': |[{}']|(?<='):", "", label)


def phrase(key: str, value: Any) -> str:
    """Such as "delay 0.5 s", "8 agents" or "naive law"."""
    name, unit = key_name(key), key_unit(key)
    if isinstance(value, bool):
        return f"{name} {cell(key, value)}"
    if _is_absent_fault(key, value):
        return f"no {name}"
    if key == "exchange.law" and value in LAWS:
        return law_named(value).title
    if not is_number(value):
        is_adjective = key in ("exchange.law", "exchange.hold") and value.isalpha() and value.islower()
        return _PHRASES.get((key, value)) or (
            f"{value} {name}" if is_adjective else f"{name} {_without_brackets(value)}"
        )
    if name.startswith("number of "):
        return f"{value:,} {name.removeprefix('number of ')}".removesuffix("s" * (value == 1))
    if unit == "s":
        return f"{name} {format_time(value)}"
    return f"{name} {cell(key, value)}{' ' * (unit not in ('', '%'))}{unit}"


def in_words(keys: Iterable[str], settings: Iterable[Any]) -> str:
    return ", ".join(phrase(key, value) for key, value in zip(keys, settings, strict=True))


def in_sentence(key: str, value: Any) -> str:
    """As `phrase`, with the article that a law or a hold needs."""
    words = phrase(key, value)
    return f"the {words}" if words.endswith((" law", " hold", " constraint")) else words


def describe(scenario: Mapping[str, Any]) -> str:
    """From a resolved scenario."""
    exchange, count = scenario["exchange"], scenario["agents"]["count"]
    kinds = scenario.get("kinds", [])
    sent = "round" if "trigger" in exchange else "report"
    words = [
        f"{count:,} agent{'s' * (count != 1)}" + f" of {len(kinds)} kinds" * (len(kinds) > 1),
        f"period {format_time(exchange['period'])}" if "period" in exchange else f"a {sent} each tick",
        f"delay {format_time(exchange['delay'])}" if exchange["delay"] else "no delay",
    ]
    if law_named(exchange["law"]).uses_broadcasts:
        words.append("zero-order hold" if exchange["hold"] == "zoh" else "optimal hold")
    if "penalty" in exchange:
        words.append(f"penalty {exchange['penalty']:g}")
    if "trigger" in exchange:
        words.append(f"trigger {exchange['trigger']:g}")
    words += ["acknowledged"] * exchange.get("acknowledge", False)
    words += [f"aggregator {exchange.get('aggregator')}"] * ("aggregator" in exchange)
    return ", ".join(words + [f"law {exchange['law']}"] * (exchange["law"] != DEFAULT_LAW))
