"""The [network] table, as rules for the shim with their times in ticks.

Each direction gets a list of rules, in this order: the settings for all its links, the overrides for some agents,
the changes sorted by time, the outages, and the partitions. The scenario keeps its `LinkReader`, so that the
settings of a later call to `impair` are read in just the same way.
"""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.errors import ScenarioError
from h2coord.netsim.impairments import (
    IMPAIRMENT_UNITS,
    Medium,
    Outage,
    Rate,
    Retries,
    RetryModel,
    Settings,
    Unit,
    switched_on,
)
from h2coord.netsim.links import Rule
from h2coord.scenario import values
from h2coord.scenario.latency import read_latency
from h2coord.scenario.matrices import array, vector
from h2coord.scenario.table import LINK_KEYS, BadValue, Table, parse_argument
from h2coord.scenario.timing import Timing
from h2coord.theory.plant import Matrix

if TYPE_CHECKING:
    from h2coord.netsim.media import MediumModel

DIRECTIONS = ("uplink", "downlink")
_BITS_PER_DOUBLE = 64
_LARGEST_COUNT = 10**6
MAX_RETRIES = 15
# Each unit's factor, to bits a second or to messages a second. `is_bit_rate` tells which.
_RATE_UNITS = {
    **dict.fromkeys(["bit/s", "bps", "hz", "/s"], "1"),
    **dict.fromkeys(["kbit/s", "kbps"], "1e3"),
    **dict.fromkeys(["mbit/s", "mbps"], "1e6"),
}
# These settings have no natural zero, so `false` switches them off.
_SWITCHED_OFF_BY_FALSE = (Unit.LATENCY, Unit.BURST, Unit.RATE, Unit.STEPS, Unit.RETRIES, Unit.MEDIUM)
_MEDIUM_TABLE = "network.uplink"
_ONE_MEDIUM = (
    f"all the agents share one medium for the whole run. Give it directly under [{_MEDIUM_TABLE}], and only there."
)


@dataclass(frozen=True)
class LinkReader:
    count: int  # Of agents.
    states: int
    payloads: dict[str, Indices]
    """By direction: for each double in a message, the state whose units it has, or -1 for none."""
    tick_s: float
    folder: Path
    notes: list[str] = field(default_factory=list)
    """How the scenario's files were read. A trace adds to them."""
    dormant: dict[str, list[Rule]] = field(default_factory=dict)
    """By direction, settings such as `shared` on a link with no fault. They matter once a run is steered."""
    timing: Timing | None = None
    """A medium's defaults follow the period and the deadline. A relay has neither."""
    is_triggered: bool = False
    media: dict[str, "MediumModel"] = field(default_factory=dict)
    """By direction, the medium that has been read. Only the uplink can have one."""
    warnings: list[str] = field(default_factory=list)
    """Where a medium does not suit the exchange."""

    rule_keys: ClassVar[str] = "agents"
    """The keys by which an override, a change or a cut says what it covers."""
    cut_keys: ClassVar[str] = "start end"

    def message_bits(self, direction: str) -> int:
        return _BITS_PER_DOUBLE * len(self.payloads[direction])

    def read_network(self, network: Table) -> dict[str, list[Rule]]:
        """Returns the rules for each direction."""
        rules = {}
        for direction in DIRECTIONS:
            link = network.table(direction, f"{LINK_KEYS} overrides changes outages")
            rules[direction] = self._read_direction(link, direction)

        for table in network.tables("partitions", f"{self.rule_keys} {self.cut_keys}"):
            self._require_agents(table)
            partition = self._read_cut(table, "partition")
            for direction in DIRECTIONS:
                rules[direction].append(partition)

        if self.media and self.timing:
            from h2coord.scenario.medium import medium_warnings

            window_s = network.resolved["uplink"][Medium.key].get("window")
            self.warnings.extend(
                medium_warnings(self.media["uplink"], rules["uplink"], self.count, self.timing, window_s)
            )
        return rules

    def _read_direction(self, link: Table, direction: str) -> list[Rule]:
        common_settings = self.settings(link, direction)
        rules = self._read_overrides(link, direction)
        rules += self._read_changes(link, direction)
        outages = link.tables("outages", f"{self.rule_keys} {self.cut_keys}")
        rules += [self._read_cut(table, "outage") for table in outages]

        # A link with nothing wrong has no rule at all, which lets the hub take its fast path.
        if not common_settings:
            return rules
        if not switched_on(common_settings) and not rules:
            self.dormant[direction] = [Rule(common_settings)]
            return []
        return [Rule(common_settings), *rules]

    def _read_overrides(self, link: Table, direction: str) -> list[Rule]:
        overrides = []
        for table in link.tables("overrides", f"{self.rule_keys} {LINK_KEYS}"):
            self._require_agents(table)
            overrides.append(self.rule(table, self.settings(table, direction)))
        return overrides

    def _read_changes(self, link: Table, direction: str) -> list[Rule]:
        changes = []
        for table in link.tables("changes", f"at {self.rule_keys} {LINK_KEYS}"):
            start = table.require("at", values.seconds) / self.tick_s
            changes.append(self.rule(table, self.settings(table, direction), start))
        return sorted(changes, key=lambda rule: rule.start)

    def _read_cut(self, table: Table, cause: str) -> Rule:
        """Read an outage or a partition. `cause` says which."""
        start_s = table.require("start", values.seconds)
        end_s = table.get("end", values.seconds)
        if end_s is None:
            end_s = math.inf
        if end_s <= start_s:
            raise table.error("end", f"this must be after the start, {start_s:g} s. Leave it out for no end.")
        return self.rule(table, {Outage.key: cause}, start_s / self.tick_s, end_s / self.tick_s)

    def _require_agents(self, table: Table) -> None:
        """An override or a partition must say what it covers."""
        if not any(key in table for key in self.rule_keys.split()):
            raise table.error("agents", "this key is missing. Add it.")

    def rule(self, table: Table, settings: dict[str, Any], start: float = 0.0, stop: float = math.inf) -> Rule:
        """Returns the rule that gives these settings to the links that the table names."""
        return Rule(settings, table.get("agents", values.agent_numbers(self.count)), start, stop)

    def settings(self, table: Table, direction: str) -> dict[str, Any]:
        """Returns the link settings that this table gives, with None for one that `false` switches off."""
        switched_off = [
            key for key, unit in IMPAIRMENT_UNITS.items() if unit in _SWITCHED_OFF_BY_FALSE and table.raw(key) is False
        ]
        # The scenario is saved from `resolved`, and `raw` records nothing there.
        table.resolved |= dict.fromkeys(switched_off, False)

        settings: dict[str, Any] = {}
        for key in IMPAIRMENT_UNITS:  # Each impairment's key, such as "loss".
            if key in switched_off:
                settings[key] = None
            elif key in table:
                settings[key] = self._read_setting(table, key, direction, settings)
        self._check_against_medium(table, settings, direction)
        if "shared" in table:  # The links then use the same random draws. That is no impairment in itself.
            settings["shared"] = table.require("shared", values.flag)
        return settings

    def _check_against_medium(self, table: Table, settings: dict[str, Any], direction: str) -> None:
        if direction not in self.media:
            return
        if Medium.key in settings and table.path != _MEDIUM_TABLE:
            raise table.error(Medium.key, _ONE_MEDIUM)
        if settings.get(Rate.key):
            raise table.error(Rate.key, "on a medium the links have no rate of their own. Give `rate` in the medium.")

    def _read_medium(self, table: Table, direction: str, link: Settings) -> "MediumModel":
        # A scenario with no medium starts sooner without this module.
        from h2coord.scenario.medium import MEDIUM_KEYS, read_medium

        if table.path == "network.downlink":
            fix = "Move this to [network.uplink]. For the time that a broadcast takes, give the downlink a `rate`."
            raise table.error(Medium.key, f"the aggregator alone sends on the downlink, so nothing contends. {fix}")
        if table.path != _MEDIUM_TABLE:
            raise table.error(Medium.key, _ONE_MEDIUM)
        assert self.timing
        medium = table.table(Medium.key, MEDIUM_KEYS)
        parse_rate = partial(self._parse_rate, direction)
        self.media[direction] = read_medium(
            medium, parse_rate, link, self.count, self.timing, is_triggered=self.is_triggered
        )
        return self.media[direction]

    def _read_retries(self, table: Table) -> RetryModel | None:
        count = table.require("count", values.whole(0, MAX_RETRIES))
        timeout = table.require("timeout", values.seconds) / self.tick_s
        return RetryModel(count, timeout) if count else None

    def _read_setting(self, table: Table, key: str, direction: str, earlier: Settings) -> object:
        """`earlier` has the settings that the table has given so far."""
        match IMPAIRMENT_UNITS[key]:
            case Unit.PROBABILITY:
                return table.require(key, values.probability)
            case Unit.TIME:
                return table.require(key, values.positive_seconds) / self.tick_s
            case Unit.COUNT:
                return table.require(key, values.whole(0, _LARGEST_COUNT))
            case Unit.FLAG:
                return table.require(key, values.flag)
            case Unit.RATE:
                return table.require(key, partial(self._parse_rate, direction)) * self.tick_s
            case Unit.STEPS:
                return table.require(key, partial(self._parse_steps, direction))
            case Unit.LATENCY:
                return read_latency(table, self.tick_s, self.folder, self.notes)
            case Unit.BURST:
                return _read_burst(table.table(key, "enter leave loss_bad loss_good"))
            case Unit.RETRIES:
                return self._read_retries(table.table(key, "count timeout"))
            case Unit.MEDIUM:
                return self._read_medium(table, direction, earlier)

    def _parse_rate(self, direction: str, value: Any) -> float:
        """Returns the rate in messages a second."""
        example = 'messages a second, such as 10, or a bit rate, such as "9.6 kbit/s"'
        rate = values.positive(value, partial(values.quantity, units=_RATE_UNITS, example=example))
        return rate / self.message_bits(direction) if is_bit_rate(value) else rate

    def _parse_steps(self, direction: str, value: Any) -> Matrix:
        """Returns a quantisation step for each double in a message."""
        state_of_double = self.payloads[direction]
        numbers = array(value)
        if numbers.size == 1:
            steps = np.full(self.states, numbers.item())
        elif (state_of_double < 0).any():
            raise BadValue("this law's messages hold more than states, so give one step for all.")
        else:
            steps = vector(numbers, self.states, "one step, or one for each state")
        smallest_positive = 1 / values.LARGEST
        if not (steps >= smallest_positive).all():
            raise BadValue("a step must be above zero. Write false for no quantisation.")
        # A -1 picks the last step. It gets this far only when all the steps are the same.
        return steps[state_of_double]


def has_medium_or_retries(network: Mapping[str, list[Rule]]) -> bool:
    """Whether a link's loss or latency follows from other settings, and so cannot be varied alone."""
    keys = (Medium.key, Retries.key)
    return any(rule.settings.get(key) for rules in network.values() for rule in rules for key in keys)


def is_bit_rate(rate: object) -> bool:
    return bool(re.search("bit|bps", str(rate).lower()))


def sort_arguments(direction: object, agents: object) -> tuple[tuple[str, ...], object]:
    """Returns the directions and the agents of a call to `impair`, `cut` or `heal`, which may come in either order."""
    names = ("both", *DIRECTIONS)
    has_direction = isinstance(direction, str) and direction in names
    if isinstance(agents, str) and agents in names and (not has_direction or direction == "both"):
        direction, agents = agents, None if has_direction else direction
    elif _is_misspelt(agents, names):
        raise ScenarioError(f"{agents!r} is no direction. Give one of {', '.join(names)}, or put a name in a list.")
    elif agents is None and not has_direction and not _is_misspelt(direction, names):
        direction, agents = "both", direction
    direction = parse_argument("direction", direction, values.choice(*names))
    if isinstance(agents, Iterable) and not isinstance(agents, str | Mapping):
        agents = list(agents)
    return DIRECTIONS if direction == "both" else (direction,), agents


def _is_misspelt(word: object, names: tuple[str, ...]) -> bool:
    if not isinstance(word, str):
        return False
    return word.lower() in ("up", "down") or bool(difflib.get_close_matches(word.lower(), names, cutoff=0.8))


def read_links(direction: object, agents: object, count: int) -> tuple[tuple[str, ...], list[int] | None]:
    """As `sort_arguments`, with the agents as numbers. None is all agents."""
    if isinstance(direction, str) and direction.isalpha():  # A run's agents have no names, so this is a direction.
        parse_argument("direction", direction, values.choice("both", *DIRECTIONS))
    directions, agents = sort_arguments(direction, agents)
    return directions, None if agents is None else parse_argument("agents", agents, values.agent_numbers(count))


def _read_burst(table: Table) -> dict[str, float]:
    burst = {
        "enter": table.require("enter", values.probability),
        "leave": table.require("leave", values.probability),
        "loss_bad": table.get("loss_bad", values.probability, 1.0),
        "loss_good": table.get("loss_good", values.probability, 0.0),
    }
    if not burst["leave"]:
        raise table.error("leave", "a burst must be able to end. Give 1 / (its mean length in messages).")
    return burst
