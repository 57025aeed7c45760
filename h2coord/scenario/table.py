"""One table of a scenario: its keys are checked, its values are parsed, and what was read is recorded.

A `Table` wraps a mapping that the user wrote, and refuses at once any key that does not belong there. A key whose
value is None counts as absent. The allowed keys are given as one string, with spaces between them.

A reader then asks for each key with `get` or `require`, and names a parser. A parser is a function of the raw value,
such as `values.seconds`. It knows what is wrong with a value but not which key holds it, so it raises `BadValue`.
The table turns that into a `ScenarioError` of the form `key = value: fix`.

Each parsed value, and each default that is not None, is recorded in `resolved`. A child table's record is part of
its parent's, so the root ends up with the whole scenario as it was understood. That is what a result stores as
scenario.toml. Two rules follow:

- The record must give the same run with no other file. So a reader that opens a file replaces the file's keys in
  `resolved` with the numbers themselves.
- The order in which keys are read is the order of the stored text, and stored sweeps are identified by that text.
  So a change to the order of the reads makes h2coord treat existing sweeps as different ones.
"""

import difflib
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, overload

import numpy as np

from h2coord.errors import ScenarioError
from h2coord.netsim.impairments import IMPAIRMENT_UNITS

Value = TypeVar("Value")

SECTIONS = {
    "plant": "A Bw Bu Cz Dzu Q R N F_bar E Ts Cy V file system state_names input_names",
    "platoon": "kappa0 kappa1 q1 q2 offsets speed manoeuvres",
    "agents": "count parameters weights x0 noise limits state_limits total disturbance plants external "
    "on_lost departures correlation",
    "exchange": "period delay hold deadline penalty law parameters acknowledge trigger aggregator "
    "aggregator_parameters plan preview forget",
    "network": "uplink downlink partitions",
    "run": "duration warmup tick seed clock speed transport workers listen keys broker timeout start_timeout "
    "start_method trace_points trace_agents close_up log_messages allow_unstable",
}
KIND_KEYS = "name count parameters weights x0 noise limits state_limits plant"
LINK_KEYS = " ".join([*IMPAIRMENT_UNITS, "shared"])

# What other tools and textbooks call some of these keys.
_SYNONYMS = {"B": "Bu", "B2": "Bu", "B1": "Bw", "C": "Cz", "C1": "Cz", "D": "Dzu", "D12": "Dzu", "delay": "latency"}
# The keys under each heading. A refusal puts brackets around the heading, which completes the last one's two pairs.
_KEYS_BY_HEADING = SECTIONS | {"network.downlink] or [network.uplink": LINK_KEYS}
# In these tables, an unknown key that exists elsewhere is probably just under the wrong heading. "" is the root.
_MAIN_TABLES = ("", "kinds", "network.uplink", "network.downlink", *SECTIONS)

# A refusal is one short line, however large the value.
_MOST_CHARACTERS = 70
_MOST_ENTRIES = 4
_SHORT = reprlib.Repr()
_SHORT.maxstring = _MOST_CHARACTERS
_SHORT.maxother = _MOST_CHARACTERS
_SHORT.maxlist = _MOST_ENTRIES
_SHORT.maxlevel = 2


class BadValue(Exception):
    """Raised by a parser, which knows the fix but not the key."""


def shown(value: object) -> str:
    """Returns a value as it could be typed in a scenario, cut short."""
    if isinstance(value, np.ndarray):
        corner = (slice(_MOST_ENTRIES + 1),) * value.ndim  # The extra entry makes the "..." appear.
        value = value[corner].tolist() if value.ndim else value.item()
    if isinstance(value, bool):
        return str(value).lower()
    one_line = re.sub(r"\n\s*", " ", _SHORT.repr(value))
    return one_line.replace("'", '"')


def suggestion(word: str, candidates: Iterable[str]) -> str:
    """Returns "Did you mean …?" with the candidate that is closest to the word, or "" if none is close."""
    by_lower_case = {name.lower(): name for name in candidates}
    matches = difflib.get_close_matches(word.lower(), by_lower_case, 1)
    return f"Did you mean {by_lower_case[matches[0]]}?" if matches else ""


class Table:
    def __init__(self, path: str, content: object, keys: str) -> None:
        """`path` is the table's dotted name, which is empty for the root. `keys` are the allowed ones."""
        if not isinstance(content, Mapping):
            raise ScenarioError(f"{path} = {shown(content)}: this must be a table with keys from: {keys}.")
        self.path = path
        self._content = {key: value for key, value in content.items() if value is not None}
        self.resolved: dict[str, Any] = {}

        allowed = keys.split()
        for key in self._content:
            if key not in allowed:
                raise self._unknown_key(str(key), allowed)

    def _unknown_key(self, key: str, allowed: list[str]) -> ScenarioError:
        # The heading under which this key is allowed, or None if there is none.
        heading = next((heading for heading, keys in _KEYS_BY_HEADING.items() if key in keys.split()), None)
        if _SYNONYMS.get(key) in allowed:
            fix = f"Did you mean {_SYNONYMS[key]}?"
        elif key == "jitter" and "latency" in allowed:
            fix = 'Give the latency a distribution, as in latency = { distribution = "uniform", low = 0, high = 0.02 }.'
        elif heading == "plant" and "plant" in allowed and self.path:  # This table is an entry of [[kinds]].
            dotted = self.name("plant").replace("[", ".").replace("]", "")  # kinds[0].plant gives kinds.0.plant.
            fix = f"It belongs in that kind's plant, as {dotted}.{key}."
        elif heading and self.path.partition("[")[0] in _MAIN_TABLES:
            fix = f"It belongs under [{heading}]."
        else:
            fix = suggestion(key, allowed) or f"The keys here are: {', '.join(allowed)}."
        name = self.name(key[:_MOST_CHARACTERS])
        return ScenarioError(f"{name} = {shown(self.raw(key))}: unknown key. {fix}")

    def __contains__(self, key: str) -> bool:
        return key in self._content

    def name(self, key: str) -> str:
        """Returns the key's full dotted name."""
        return f"{self.path}.{key}" if self.path else key

    def raw(self, key: str) -> Any:
        """Returns the value as the user wrote it, or None. Nothing is recorded."""
        return self._content.get(key)

    def replace(self, key: str, value: Any) -> None:
        """Take this value as if the user had written it."""
        self._content[key] = value

    def error(self, key: str, fix: str) -> ScenarioError:
        """Returns a refusal of this key, for the caller to raise."""
        value = f" = {shown(self._content[key])}" if key in self else ""
        return ScenarioError(f"{self.name(key)}{value}: {fix}")

    @overload
    def get(self, key: str, parse: Callable[[Any], Value]) -> Value | None: ...
    @overload
    def get(self, key: str, parse: Callable[[Any], Value], default: Value) -> Value: ...
    def get(self, key: str, parse: Callable[[Any], Value], default: Value | None = None) -> Value | None:
        """Returns the parsed value, or the default if the key is absent. Either is recorded, unless it is None."""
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
        """Returns the table under this key, which is empty if the key is absent."""
        child = Table(self.name(key), self._content.get(key, {}), keys)
        self.resolved[key] = child.resolved
        return child

    def tables(self, key: str, keys: str) -> list["Table"]:
        """Returns the list of tables under this key. One table alone counts as a list of one."""
        entries = self._content.get(key, [])
        if not isinstance(entries, list | tuple):
            entries = [entries]
        children = [Table(f"{self.name(key)}[{index}]", entry, keys) for index, entry in enumerate(entries)]
        if children:
            self.resolved[key] = [child.resolved for child in children]
        return children


def parse_argument(name: str, value: Any, parse: Callable[[Any], Value]) -> Value:
    """Parse a function's argument or a flag, and refuse it in the same words as a key."""
    return Table("", {name: value}, name).require(name, parse)
