"""One table of a scenario: its keys are checked, its values parsed, and the result kept for the record."""

import difflib
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, overload

import numpy as np

from h2coord.errors import ScenarioError
from h2coord.netsim.impairments import UNITS

Value = TypeVar("Value")

SECTIONS = {
    "plant": "A Bw Bu Cz Dzu Q R N F_bar E Ts Cy V file system state_names input_names",
    "platoon": "kappa0 kappa1 q1 q2 offsets speed manoeuvres",
    "agents": "count weights x0 noise limits total disturbance plants external on_lost departures",
    "exchange": "period delay hold deadline penalty law parameters acknowledge trigger aggregator "
    "aggregator_parameters",
    "network": "uplink downlink partitions",
    "run": "duration warmup tick seed clock speed transport workers listen keys broker timeout start_timeout "
    "start_method trace_points trace_agents close_up log_messages",
}
KIND_KEYS = "name count weights x0 noise limits plant"
LINK_KEYS = " ".join([*UNITS, "shared"])
_OTHER_NAMES = {"B": "Bu", "B2": "Bu", "B1": "Bw", "C": "Cz", "C1": "Cz", "D": "Dzu", "D12": "Dzu", "delay": "latency"}

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 70
_SHORT.maxlist, _SHORT.maxlevel = 4, 2


class BadValue(Exception):
    """Raised by a parser, which knows the fix but not the key."""


def shown(value: object) -> str:
    """A value as it could be typed in a scenario, cut short."""
    if isinstance(value, np.ndarray):
        value = value[(slice(5),) * value.ndim].tolist() if value.ndim else value.item()
    if isinstance(value, bool):
        return str(value).lower()
    return re.sub(r"\n\s*", " ", _SHORT.repr(value)).replace("'", '"')


def suggestion(word: str, known: Iterable[str]) -> str:
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, 1)
    return f"Did you mean {by_lower[close[0]]}?" if close else ""


class Table:
    def __init__(self, path: str, content: object, keys: str) -> None:
        if not isinstance(content, Mapping):
            raise ScenarioError(f"{path} = {shown(content)}: this must be a table with keys from: {keys}.")
        self.path = path
        self._content = {key: value for key, value in content.items() if value is not None}
        self.resolved: dict[str, Any] = {}
        for key in self._content:
            if key not in keys.split():
                raise ScenarioError(self._unknown(str(key), keys.split()))

    def _unknown(self, key: str, keys: list[str]) -> str:
        homes = SECTIONS | {"network.downlink] or [network.uplink": LINK_KEYS}
        home = next((section for section, names in homes.items() if key in names.split()), None)
        if (renamed := _OTHER_NAMES.get(key)) in keys:
            fix = f"Did you mean {renamed}?"
        elif key == "jitter" and "latency" in keys:
            fix = 'Give the latency a distribution, as in latency = { distribution = "uniform", low = 0, high = 0.02 }.'
        elif home == "plant" and "plant" in keys and self.path:
            fix = f"It belongs in that kind's plant, as {self.name('plant')}.{key}.".replace("[", ".").replace("]", "")
        elif home and self.path.partition("[")[0] in ("", "kinds", "network.uplink", "network.downlink", *SECTIONS):
            fix = f"It belongs under [{home}]."
        else:
            fix = suggestion(key, keys) or f"The keys here are: {', '.join(keys)}."
        return f"{self.name(key[:70])} = {shown(self._content.get(key))}: unknown key. {fix}"

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def name(self, key: str) -> str:
        return f"{self.path}.{key}" if self.path else key

    def raw(self, key: str) -> Any:
        return self._content.get(key)

    def error(self, key: str, fix: str) -> ScenarioError:
        value = f" = {shown(self._content[key])}" if key in self else ""
        return ScenarioError(f"{self.name(key)}{value}: {fix}")

    @overload
    def get(self, key: str, parse: Callable[[Any], Value]) -> Value | None: ...
    @overload
    def get(self, key: str, parse: Callable[[Any], Value], default: Value) -> Value: ...
    def get(self, key: str, parse: Callable[[Any], Value], default: Value | None = None) -> Value | None:
        try:
            value = parse(self._content[key]) if key in self else default
        except BadValue as problem:
            raise self.error(key, str(problem)) from None
        if value is not None:
            self.resolved[key] = value
        return value

    def require(self, key: str, parse: Callable[[Any], Value]) -> Value:
        value = self.get(key, parse)
        if value is None:
            raise self.error(key, "this key is missing. Add it.")
        return value

    def table(self, key: str, keys: str) -> "Table":
        child = Table(self.name(key), self._content.get(key, {}), keys)
        self.resolved[key] = child.resolved
        return child

    def tables(self, key: str, keys: str) -> list["Table"]:
        """A list of tables. One table alone counts as a list of one."""
        entries = self._content.get(key, [])
        entries = entries if isinstance(entries, list | tuple) else [entries]
        children = [Table(f"{self.name(key)}[{index}]", entry, keys) for index, entry in enumerate(entries)]
        if children:
            self.resolved[key] = [child.resolved for child in children]
        return children


def parse_argument(name: str, value: Any, parse: Callable[[Any], Value]) -> Value:
    """A function's argument or a flag, checked and reported like a key."""
    return Table("", {name: value}, name).require(name, parse)
