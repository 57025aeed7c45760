"""The [network] table, as rules for the shim with their times in ticks."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.netsim.impairments import UNITS, Outage, Unit, switched_on
from h2coord.netsim.links import Rule
from h2coord.scenario import values
from h2coord.scenario.latency import read_latency
from h2coord.scenario.matrices import array, vector
from h2coord.scenario.table import LINK_KEYS, BadValue, Table, parse_argument
from h2coord.theory.plant import Matrix

DIRECTIONS = ("uplink", "downlink")
_BIT_RATES = {
    unit: factor
    for prefix, factor in (("", "1"), ("k", "1e3"), ("m", "1e6"))
    for unit in (f"{prefix}bit/s", f"{prefix}bps")
}
_WITHOUT_ZERO = (Unit.LATENCY, Unit.BURST, Unit.RATE, Unit.STEPS)


@dataclass(frozen=True)
class LinkReader:
    count: int
    states: int
    payloads: dict[str, Indices]
    """By direction: for each double in a message, the state whose units it has, or -1 for none."""
    tick_s: float
    folder: Path
    notes: list[str] = field(default_factory=list)
    """How the scenario's files were read. A trace adds to them."""
    dormant: dict[str, list[Rule]] = field(default_factory=dict)
    """By direction, settings such as `shared` on a link with no fault. They matter once a run is steered."""

    def message_bits(self, direction: str) -> int:
        return 64 * len(self.payloads[direction])

    def read_network(self, network: Table) -> dict[str, list[Rule]]:
        rules = {
            name: self._direction(name, network.table(name, f"{LINK_KEYS} overrides changes outages"))
            for name in DIRECTIONS
        }
        for table in network.tables("partitions", "agents start end"):
            table.require("agents", values.agent_numbers(self.count))
            partition = self._cut(table, "partition")
            for name in DIRECTIONS:
                rules[name].append(partition)
        return rules

    def _direction(self, name: str, link: Table) -> list[Rule]:
        everyone, some = self.settings(link, name), values.agent_numbers(self.count)
        rules = [
            Rule(agents=table.require("agents", some), settings=self.settings(table, name))
            for table in link.tables("overrides", f"agents {LINK_KEYS}")
        ]
        changes = [
            Rule(
                start=table.require("at", values.seconds) / self.tick_s,
                agents=table.get("agents", some),
                settings=self.settings(table, name),
            )
            for table in link.tables("changes", f"at agents {LINK_KEYS}")
        ]
        rules += sorted(changes, key=lambda rule: rule.start)
        rules += [self._cut(table, "outage") for table in link.tables("outages", "agents start end")]
        # A link with nothing wrong has no rule at all, which lets the hub take its fast path.
        if not everyone:
            return rules
        if not (switched_on(everyone) or rules):
            self.dormant[name] = [Rule(everyone)]
            return []
        return [Rule(everyone), *rules]

    def _cut(self, table: Table, cause: str) -> Rule:
        start_s, end_s = table.require("start", values.seconds), table.get("end", values.seconds)
        if end_s is not None and end_s <= start_s:
            raise table.error("end", f"this must be after the start, {start_s:g} s. Leave it out for no end.")
        agents, stop = table.get("agents", values.agent_numbers(self.count)), math.inf if end_s is None else end_s
        return Rule({Outage.key: cause}, agents, start_s / self.tick_s, stop / self.tick_s)

    def settings(self, table: Table, direction: str) -> dict[str, Any]:
        """The settings that this table gives. `false` switches off a setting that has no natural zero."""
        switched_off = [key for key, unit in UNITS.items() if unit in _WITHOUT_ZERO and table.raw(key) is False]
        table.resolved |= dict.fromkeys(switched_off, False)
        settings = {
            key: None if key in switched_off else self._read(table, key, direction) for key in UNITS if key in table
        }
        return settings | {"shared": table.require("shared", values.flag)} if "shared" in table else settings

    def _read(self, table: Table, key: str, direction: str) -> object:
        match UNITS[key]:
            case Unit.PROBABILITY:
                return table.require(key, values.probability)
            case Unit.TIME:
                return table.require(key, values.positive_seconds) / self.tick_s
            case Unit.COUNT:
                return table.require(key, values.whole(0, 10**6))
            case Unit.RATE:
                return table.require(key, partial(self._rate, direction)) * self.tick_s
            case Unit.STEPS:
                return table.require(key, partial(self._steps, direction))
            case Unit.LATENCY:
                return read_latency(table, self.tick_s, self.folder, self.notes)
            case Unit.BURST:
                return _read_burst(table.table(key, "enter leave loss_bad loss_good"))

    def _rate(self, direction: str, value: Any) -> float:
        """In messages a second."""
        example = 'messages a second, such as 10, or a bit rate, such as "9.6 kbit/s"'
        rate = values.positive(
            value, lambda given: values.quantity(given, _BIT_RATES | {"hz": "1", "/s": "1"}, example)
        )
        return rate / self.message_bits(direction) if is_bit_rate(value) else rate

    def _steps(self, direction: str, value: Any) -> Matrix:
        """A step for each double in a message."""
        payload = self.payloads[direction]
        if array(value).size > 1 and (payload < 0).any():
            raise BadValue("this law's messages hold more than states, so give one step for all.")
        steps = (
            np.full(self.states, array(value).item())
            if array(value).size == 1
            else vector(value, self.states, "one step, or one for each state")
        )
        if not (steps >= 1 / values.LARGEST).all():
            raise BadValue("a step must be above zero. Write false for no quantisation.")
        return steps[payload]


def is_bit_rate(rate: object) -> bool:
    return bool(re.search("bit|bps", str(rate).lower()))


def read_links(direction: str, agents: object, count: int) -> tuple[tuple[str, ...], list[int] | None]:
    """The directions and the agents that a call to `impair`, `cut` or `heal` names. None is all agents."""
    chosen = parse_argument("direction", direction, values.choice("both", *DIRECTIONS))
    listed = list(agents) if isinstance(agents, Iterable) and not isinstance(agents, str) else agents
    some = None if agents is None else parse_argument("agents", listed, values.agent_numbers(count))
    return DIRECTIONS if chosen == "both" else (chosen,), some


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
