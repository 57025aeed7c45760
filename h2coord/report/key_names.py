"""The words and the unit for every key of a scenario. A test fails for a key that has no entry here.

An entry is a key with its list indices left out, as "network.partitions.end" for "network.partitions[0].end". Its value
is the key's name, with any unit in brackets. The units [x], [u] and [total] stand for those of a state, an input and
the inputs' weighted sum, which only the scenario's own names for its signals can tell.

`{link}` becomes "report" or "broadcast". The first # becomes the first index of the key, or vanishes if there is none.
Further indices pick an entry of a vector or a matrix, and follow the name as in "state weight Q[0][1]".
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple


class KeyName(NamedTuple):
    words: str
    unit: str = ""
    """One of h2coord's own units, such as "s". A "%" means that the key's values are fractions."""
    signal_unit: str = ""
    """A unit from the user's name for a state or an input. It is only text, and never scales a value."""


def _under(table: str, entries: Mapping[str, str]) -> dict[str, str]:
    return {f"{table}.{key}".rstrip("."): name for key, name in entries.items()}


def _from_file(owner: str) -> dict[str, str]:
    """Name the keys that read the values of `owner` from a file."""
    return {
        "file": f"file of the {owner}",
        "column": f"column of the {owner}",
        "variable": f"variable of the {owner}",
        "sheet": f"sheet of the {owner}",
        "first_line": f"first line of the {owner}",
        "last_line": f"last line of the {owner}",
        "where": f"rows of the {owner}",
        "decimal": f"decimal mark of the {owner}",
    }


def _series(owner: str, unit: str) -> dict[str, str]:
    return _from_file(owner) | {
        "": f"{owner}{unit}",
        "samples": f"samples of the {owner}{unit}",
        "interval": f"sampling interval of the {owner} (s)",
        "scale": f"scale of the {owner}",
        "offset": f"offset of the {owner}{unit}",
        "time": f"time column of the {owner}",
        "missing": f"mark of a gap in the {owner}",
        "join_rows": f"joining of rows in the {owner}",
        "fill": f"filling of gaps in the {owner}",
        "start": f"start of the {owner}'s record (s)",
        "end": f"end of the {owner}'s record (s)",
    }


_OF_AGENTS = "agents' "
_MATRICES = {
    "A": "state matrix A",
    "Bw": "disturbance matrix Bw",
    "Bu": "input matrix Bu",
    "Cz": "cost matrix Cz",
    "Dzu": "cost matrix Dzu",
}
_PLANT = _MATRICES | {
    "": "plant",
    "Q": "state weight Q",
    "R": "input weight R",
    "N": "cross weight N",
    "F_bar": "local feedback gain",
    "E": "descriptor matrix E",
    "Ts": "model's sample time (s)",
    "Cy": "sensor matrix Cy",
    "V": "sensor noise V",
    "file": "plant's file",
    "system": "plant's model",
    "state_names": "names of the states",
    "input_names": "names of the inputs",
}
_PLATOON = {
    "": "platoon",
    "kappa0": "position gain κ₀ (1/s²)",
    "kappa1": "speed gain κ₁ (1/s)",
    "q1": "weight on the position error",
    "q2": "weight on the speed error",
    "offsets": "place of vehicle # (m)",
    "speed": "reference speed (m/s)",
    "manoeuvres": "manoeuvre #",
    "manoeuvres.start": "start of manoeuvre # (s)",
    "manoeuvres.duration": "length of manoeuvre # (s)",
    "manoeuvres.acceleration": "acceleration in manoeuvre # (m/s²)",
}
_TRUE_PLANT = {matrix: f"{name} of true plant #" for matrix, name in _MATRICES.items()} | {
    "": "true plant #",
    "agents": "agents with true plant #",
    "model": "model of true plant #",
    "parameters": "parameters of true plant #",
    "inputs": "input variables of true plant #",
    "outputs": "output variables of true plant #",
    "starts": "start variables of true plant #",
    "substeps": "substeps of true plant #",
    "disturbed": "disturbance of true plant #",
    "disturbances": "disturbance variables of true plant #",
}
_AGENTS = {
    "": "agents",
    "name": "name",
    "count": "number of agents",
    "parameters": f"{_OF_AGENTS}parameters",
    **_under("parameters", _from_file("parameters")),
    "weights": "weight of agent #",
    **_under("weights", _from_file("weights")),
    "x0": "initial state [x]",
    "noise": "noise scale",
    **_under("noise", _from_file("noise scales")),
    "correlation": "correlation of the disturbances",
    **_under("correlation", _from_file("correlations")),
    "limits": "input limits",
    **_under("limits", _from_file("input limits")),
    "limits.low": "lower input limit [u]",
    **_under("limits.low", _from_file("lower input limits")),
    "limits.high": "upper input limit [u]",
    **_under("limits.high", _from_file("upper input limits")),
    "state_limits": "state limits",
    "state_limits.low": "lower state limit [x]",
    "state_limits.high": "upper state limit [x]",
    **_under("total", _series("set-point", " [total]")),
    "total.at": "time of set-point step # (s)",
    "total.value": "set-point after step # [total]",
    **_under("disturbance", _series("disturbance", "")),
    **_under("plants", _TRUE_PLANT),
    "external": "external agents",
    "on_lost": "action on a lost worker",
    "departures": "departure #",
    "departures.agents": "agents in departure #",
    "departures.at": "time of departure # (s)",
    "departures.back": "time of return from departure # (s)",
}
_EXCHANGE = {
    "": "exchange",
    "period": "period (s)",
    "delay": "delay (s)",
    "hold": "hold",
    "deadline": "deadline (s)",
    "penalty": "penalty",
    "law": "law",
    "parameters": "law's parameters",
    "acknowledge": "acknowledgement",
    "trigger": "trigger threshold",
    "aggregator": "aggregator",
    "aggregator_parameters": "aggregator's parameters",
    "plan": "plan (s)",
    "preview": "preview",
    "forget": "time to forget (s)",
}
_LATENCY = _from_file("{link} latency") | {
    "": "{link} latency (s)",
    "distribution": "distribution of the {link} latency",
    "value": "constant {link} latency (s)",
    "offset": "added {link} latency (s)",
    "low": "least {link} latency (s)",
    "high": "greatest {link} latency (s)",
    "mean": "mean {link} latency (s)",
    "median": "median {link} latency (s)",
    "std": "deviation of the {link} latency (s)",
    "sigma": "deviation of the log of the {link} latency",
    "scale": "scale of the {link} latency (s)",
    "shape": "shape of the {link} latency",
    "samples": "samples of the {link} latency (s)",
    "interval": "sampling interval of the {link} latency (s)",
    "unit": "unit of the {link} latency's trace",
    "round_trip": "round trips in the {link} latency's trace",
    "lost": "mark of a lost {link} in the trace",
    "first_line": "first line of the {link} latency's trace",
    "last_line": "last line of the {link} latency's trace",
    "where": "rows of the {link} latency's trace",
    "skip_empty": "skipping of gaps in the {link} latency's trace",
    "host": "host in the {link} latency's trace",
}
# What a link, an override and a change can each set.
_FAULTS = _under("latency", _LATENCY) | {
    "loss": "{link} loss (%)",
    "burst": "{link} burst",
    "burst.enter": "chance that a burst of {link} losses begins (%)",
    "burst.leave": "chance that a burst of {link} losses ends (%)",
    "burst.loss_bad": "{link} loss within a burst (%)",
    "burst.loss_good": "{link} loss between bursts (%)",
    "duplicate": "{link} duplication (%)",
    "reorder": "{link} reordering (%)",
    "reorder_delay": "delay of a reordered {link} (s)",
    "rate": "capacity for {link}s (messages/s)",
    "queue": "queue for {link}s (messages)",
    "quantize": "{link} quantisation step",
    "ordered": "ordered delivery of {link}s",
    "shared": "shared {link} faults",
    "medium": "shared medium for {link}s",
    "medium.access": "access to the {link} channel",
    "medium.slot": "slot of the {link} channel (s)",
    "medium.window": "window of the {link} channel (s)",
    "medium.backoff": "back-off step of the {link} channel (s)",
    "medium.rate": "capacity of the {link} channel (messages/s)",
    "retries": "{link} retries",
    "retries.count": "number of {link} retries",
    "retries.timeout": "time-out before a {link} retry (s)",
}


def _within(rule: str) -> dict[str, str]:
    """Name the faults of one override or change. The unit stays at the end."""
    return {key: re.sub(r"( \(.*\))?$", rf" in {rule} #\1", name, count=1) for key, name in _FAULTS.items()}


def _cut(name: str) -> dict[str, str]:
    return {
        "": f"{name} #",
        "agents": f"agents in {name} #",
        "start": f"start of {name} # (s)",
        "end": f"end of {name} # (s)",
    }


_LINK = _FAULTS | {
    "": "link for {link}s",
    **_under("overrides", _within("override") | {"": "{link} override #", "agents": "agents in {link} override #"}),
    **_under("changes", _within("change") | {"": "{link} change #", "agents": "agents in {link} change #"}),
    "changes.at": "time of {link} change # (s)",
    **_under("outages", _cut("{link} outage")),
}
_RUN = {
    "": "run's settings",
    "duration": "duration (s)",
    "warmup": "warm-up (s)",
    "tick": "tick (s)",
    "seed": "seed",
    "clock": "clock",
    "speed": "speed (× real time)",
    "transport": "transport",
    "workers": "number of workers",
    "listen": "hub's address",
    "keys": "folder of keys",
    "broker": "broker",
    "timeout": "time-out for a stalled worker (s)",
    "start_timeout": "time-out for a worker to join (s)",
    "start_method": "start method",
    "trace_points": "number of traced points",
    "trace_agents": "traced agents",
    "close_up": "close-up",
    "close_up.start": "start of the close-up (s)",
    "close_up.end": "end of the close-up (s)",
    "log_messages": "message log",
    "allow_unstable": "permission for an unstable law",
}
_NAMES = {
    **_under("plant", _PLANT),
    **_under("platoon", _PLATOON),
    **_under("agents", _AGENTS),
    **_under("exchange", _EXCHANGE),
    **_under("network.link", _LINK),
    **_under("network.partitions", _cut("partition")),
    **_under("run", _RUN),
    "network": "network",
    "kinds": "kinds",
}
# The tables whose keys the user names. Each has the words for such a key, which stands in place of {}.
_OPEN_TABLES = {
    "agents.parameters": "parameter {}",
    "agents.plants.parameters": "parameter {} of true plant #",
    "exchange.parameters": "{}",
    "exchange.aggregator_parameters": "aggregator's {}",
}
# The name of a whole list, where that is not its entry's name less the index.
_WHOLE_LISTS = {
    "agents.weights": "weights",
    "platoon.offsets": "vehicles' places (m)",
    "agents.departures": "departures",
    "platoon.manoeuvres": "manoeuvres",
    "network.partitions": "partitions",
    **{f"network.link.{rules}": f"{{link}} {rules}" for rules in ("overrides", "changes", "outages")},
}
_MESSAGES_BY_LINK = {"downlink": "broadcast", "uplink": "report"}
_UNIT = re.compile(r"(?P<words>.*?)(?: \((?P<unit>[^()]*)\)| \[(?P<signal>x|u|total)\])?")


def find_name(key: str, scenario: Mapping[str, Any] | None = None) -> KeyName | None:
    """Return a key's words and unit, or None if it has no entry. `scenario` is a resolved one."""
    parts = re.sub(r"\[(\d+)]", r".\1", key.strip()).split(".")
    if parts[0] == "kinds" and len(parts) > 1:
        return _name_in_kind(parts[1], parts[2:], scenario)
    return _look_up(parts, _owners(scenario))


def _owners(scenario: Mapping[str, Any] | None) -> list[Mapping[str, Any]]:
    """Return the tables that have a plant: the kinds, or else the scenario itself."""
    return scenario.get("kinds", [scenario]) if scenario else []


def _name_in_kind(choice: str, parts: list[str], scenario: Mapping[str, Any] | None) -> KeyName | None:
    """Name a key of the kind with this name or number. A kind has the keys of [agents], and a plant."""
    kinds = (scenario or {}).get("kinds", [])
    chosen = [kind for number, kind in enumerate(kinds) if choice in (str(number), kind["name"])][:1]
    kind_name = f"kind {choice}" if choice.isdigit() else choice
    if chosen:
        kind_name = chosen[0]["name"]
    if not parts:
        return KeyName(kind_name)
    if parts == ["count"]:
        return KeyName(f"number of {kind_name} agents")
    name = _look_up(parts if parts[0] == "plant" else ["agents", *parts], chosen)
    return name and name._replace(words=f"{kind_name}'s {name.words.removeprefix(_OF_AGENTS)}")


def _look_up(parts: list[str], owners: list[Mapping[str, Any]]) -> KeyName | None:
    """`owners` are the kinds that the key applies to, or else the scenario itself. Each may have a plant."""
    indices = [part for part in parts if part.isdigit()]
    path = [part for part in parts if not part.isdigit()]
    link = ""
    if path[:1] == ["network"] and len(path) > 1 and path[1] in _MESSAGES_BY_LINK:
        link = _MESSAGES_BY_LINK[path[1]]
        path[1] = "link"
    entry = ".".join(path)

    template = _NAMES.get(entry)
    if not indices:
        template = _WHOLE_LISTS.get(entry, template)
    users_words = ""
    for table, words in _OPEN_TABLES.items():
        if template is None and entry.startswith(f"{table}."):
            template = words
            users_words = re.sub("[._]", " ", entry.removeprefix(f"{table}."))
    if template is None:
        return None

    fields = _UNIT.fullmatch(template.replace("{link}", link))
    assert fields
    words = fields["words"]
    # A place is an index within the value: those that are left once # has taken the list's own.
    places = indices[1:] if "#" in words else indices
    words = words.replace(" #", f" {indices[0]}" if indices else "")
    subscripts = "".join(f"[{place}]" for place in places)
    # A matrix's subscripts follow its letter, and not the words after it.
    subject, of_plant, which = words.partition(" of true plant")
    words = (subject + subscripts + of_plant + which).replace("{}", users_words)

    signal_unit = _signal_unit(fields["signal"], owners, places) if fields["signal"] and owners else ""
    return KeyName(words, fields["unit"] or "", signal_unit)


def _signal_unit(signal: str, owners: list[Mapping[str, Any]], places: list[str]) -> str:
    """Return the unit that the signals' names give in brackets, if all the signals that may be meant have the same."""
    letter = "x" if signal == "x" else "u"
    units = set()
    for owner in owners:
        names = owner.get("plant", {}).get("state_names" if signal == "x" else "input_names", [""])
        if "platoon" in owner:
            names = [" (m)", " (m/s)"] if signal == "x" else [" (m/s²)"]
        # The last index picks the state. For an input, a lone index may pick an agent instead.
        picks_signal = len(places) == 2 or (len(places) == 1 and signal != "u")
        if picks_signal and int(places[-1]) < len(names):
            names = [names[int(places[-1])]]
        units |= {unit_in(name) or f"units of {letter}" for name in names}
    unit = units.pop() if len(units) == 1 else f"units of {letter}"

    weights = (weight for owner in owners for weight in owner.get("agents", owner).get("weights", []))
    is_weighted = signal == "total" and any(abs(weight) != 1 for weight in weights)
    return f"weight × {unit}" if is_weighted else unit


def input_unit(scenario: Mapping[str, Any], *, of_total: bool) -> str:
    """Return the unit of an input or of the inputs' weighted sum, or "" if the inputs' names give no one unit."""
    unit = _signal_unit("total" if of_total else "u", _owners(scenario), [])
    return "" if "units of" in unit else unit


def unit_in(signal_name: str) -> str:
    """Return the unit in a name such as "speed (m/s)", or "" if the name has none."""
    in_brackets = re.search(r" \((.*)\)$", signal_name)
    return in_brackets[1] if in_brackets else ""
