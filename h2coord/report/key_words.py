"""A scenario's keys and their values in words, with units.

Keys are dotted, as in "exchange.delay". Values are as a sweep's table stores them: a number, a bool, or a label. The
label "default" means that the key was left out, and the label of a table is its Python text. `key_names` has
the words for the keys themselves.
"""

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from h2coord.laws import DEFAULT_LAW, LAWS, law_named
from h2coord.netsim.impairments import IMPAIRMENTS
from h2coord.report.numbers import format_time

if TYPE_CHECKING:
    from h2coord.report.key_names import KeyName

# A resolved scenario. Without one, a kind is named as the key names it, and a state or an input has no unit.
Context = Mapping[str, Any] | None

_PHRASES = {
    ("exchange.hold", "zoh"): "zero-order hold",
    ("exchange.penalty", "default"): "hard constraint",
    ("agents.limits", "default"): "no limits",
    ("agents.total", "default"): "no set-point",
    ("agents.departures", "default"): "no departures",
    ("agents.disturbance", "default"): "white noise",
    ("agents.correlation", "default"): "independent disturbances",
    ("agents.plants", "default"): "the design's plant",
    ("exchange.trigger", "default"): "no trigger",
    ("exchange.period", "default"): "a report each tick",
}
_ACCESS_NAMES = {"tdma": "TDMA", "aloha": "slotted ALOHA", "csma": "CSMA"}


def _name_of(key: str, scenario: Context = None) -> "KeyName":
    from h2coord.report.key_names import KeyName, find_name  # `describe` does not need this long table.

    # A sweep that a later release stored may have a key that this release lacks.
    return find_name(key, scenario) or KeyName(re.sub("[._]", " ", key))


def key_name(key: str, scenario: Context = None) -> str:
    """Return a key in words, such as "broadcast loss" for "network.downlink.loss"."""
    return _name_of(key, scenario).words


def key_unit(key: str) -> str:
    """Return the unit of a key's values. It is empty if there is none, or if only the user knows it."""
    return _name_of(key).unit


def is_number(value: Any) -> bool:
    return not isinstance(value, str | bool)


def axis_label(key: str, scenario: Context = None, values: Iterable[Any] = (0,), time_unit: str | None = None) -> str:
    """Return a key's name, with the unit of these values in brackets. `time_unit` replaces seconds."""
    name = _name_of(key, scenario)
    unit = time_unit or name.unit or name.signal_unit
    # Text such as "9.6 kbit/s" brings its own unit.
    needs_unit = any(is_number(value) or str(value).startswith(("[", "{")) for value in values)
    return f"{name.words} ({unit})" if unit and needs_unit else name.words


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
    if key.endswith(".medium.access"):
        return _ACCESS_NAMES.get(value.lower(), str(value))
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


def phrase(key: str, value: Any, scenario: Context = None) -> str:
    """Return a key with its value, such as "delay 0.5 s", "8 agents" or "naive law"."""
    name = key_name(key, scenario)
    if isinstance(value, bool):
        return f"{name} {cell(key, value)}"
    if is_number(value):
        return _number_phrase(key, value, scenario)
    if _is_absent_fault(key, value):
        return f"no {name}"
    if key == "exchange.law" and value in LAWS:
        return law_named(value).title
    if (key, value) in _PHRASES:
        return _PHRASES[key, value]
    if key.endswith(".medium.access"):
        return cell(key, value)
    # One plain word goes before the name, as in "optimal hold".
    is_adjective = key in ("exchange.law", "exchange.hold") and value.isalpha() and value.islower()
    return f"{value} {name}" if is_adjective else f"{name} {_without_brackets(value)}"


def _number_phrase(key: str, value: float, scenario: Context) -> str:
    name, unit, signal_unit = _name_of(key, scenario)
    if name.startswith("number of "):
        things = name.removeprefix("number of ")
        if value == 1:
            things = re.sub(r"\b(agent|worker|point)s$", r"\1", things.replace(" retries", " retry"))
        return f"{value:,} {things}"

    if name[-1:].isdigit() or name.endswith("]"):  # An index would run into the value.
        name += " ="
    if unit == "s":
        return f"{name} {format_time(value)}"
    if not signal_unit.startswith(("units of ", "weight × ")):  # These read well only on an axis.
        unit = unit or signal_unit
    space = "" if unit in ("", "%") else " "
    return f"{name} {cell(key, value)}{space}{unit}"


def in_words(keys: Iterable[str], settings: Iterable[Any], scenario: Context = None) -> str:
    """Return the phrases of several keys, separated by commas."""
    return ", ".join(phrase(key, value, scenario) for key, value in zip(keys, settings, strict=True))


def in_sentence(key: str, value: Any, scenario: Context = None) -> str:
    """Return the `phrase`, with the article that a law, a hold or a constraint needs."""
    words = phrase(key, value, scenario)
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
