"""The [network] table, as rules for the shim with their times in ticks."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.scenario import values
from h2coord.scenario.latency import read_latency
from h2coord.scenario.matrices import array, vector
from h2coord.scenario.table import LINK_KEYS, BadValue, Table
from h2coord.theory.plant import Matrix

Rule = dict[str, Any]
DIRECTIONS = ("uplink", "downlink")
_BIT_RATES = {
    unit: factor
    for prefix, factor in (("", "1"), ("k", "1e3"), ("m", "1e6"))
    for unit in (f"{prefix}bit/s", f"{prefix}bps")
}
_BITS_PER_STATE = 128  # x and f, as doubles


@dataclass(frozen=True)
class LinkReader:
    count: int
    states: int
    tick_s: float
    folder: Path

    def read_network(self, network: Table) -> dict[str, list[Rule]]:
        rules = {
            name: self._direction(network.table(name, f"{LINK_KEYS} overrides changes outages")) for name in DIRECTIONS
        }
        for table in network.tables("partitions", "agents start end"):
            table.require("agents", values.agent_numbers(self.count))
            partition = self._cut(table, "partition")
            for name in DIRECTIONS:
                rules[name].append(partition)
        return rules

    def _direction(self, link: Table) -> list[Rule]:
        everyone = self.settings(link)
        # A link with nothing wrong has no rule at all, which lets the hub take its fast path.
        impaired = bool(impairments(everyone))
        rules: list[Rule] = [
            {
                "agents": table.require("agents", values.agent_numbers(self.count)),
                "settings": self.settings(table),
            }
            for table in link.tables("overrides", f"agents {LINK_KEYS}")
        ]
        changes: list[Rule] = [
            {
                "start": table.require("at", values.seconds) / self.tick_s,
                "agents": table.get("agents", values.agent_numbers(self.count)),
                "settings": self.settings(table),
            }
            for table in link.tables("changes", f"at agents {LINK_KEYS}")
        ]
        rules += sorted(changes, key=lambda rule: rule["start"])
        rules += [self._cut(table, "outage") for table in link.tables("outages", "agents start end")]
        return [{"settings": everyone}, *rules] if everyone and (impaired or rules) else rules

    def _cut(self, table: Table, cause: str) -> Rule:
        start_s, end_s = table.require("start", values.seconds), table.get("end", values.seconds)
        if end_s is not None and end_s <= start_s:
            raise table.error("end", f"this must be after the start, {start_s:g} s. Leave it out for no end.")
        return {
            "start": start_s / self.tick_s,
            "stop": math.inf if end_s is None else end_s / self.tick_s,
            "agents": table.get("agents", values.agent_numbers(self.count)),
            "settings": {"down": cause},
        }

    def settings(self, table: Table) -> dict[str, Any]:
        """The settings that this table gives. `false` switches off a setting that has no natural zero."""
        switched_off = [key for key in ("latency", "burst", "rate", "quantize") if table.raw(key) is False]
        table.resolved |= dict.fromkeys(switched_off, False)
        readers: dict[str, Callable[[], Any]] = {
            "latency": lambda: read_latency(table, self.tick_s, self.folder),
            "burst": lambda: _read_burst(table.table("burst", "enter leave loss_bad loss_good")),
            "rate": lambda: table.require("rate", self._rate) * self.tick_s,
            "quantize": lambda: table.require("quantize", self._steps),
            "reorder_delay": lambda: table.require("reorder_delay", values.positive_seconds) / self.tick_s,
            "queue": lambda: table.require("queue", values.whole(0, 10**6)),
            "shared": lambda: table.require("shared", values.flag),
        }
        readers |= {key: partial(table.require, key, values.probability) for key in ("loss", "duplicate", "reorder")}
        return {key: None if key in switched_off else readers[key]() for key in LINK_KEYS.split() if key in table}

    def _rate(self, value: Any) -> float:
        """In messages a second."""
        example = 'messages a second, such as 10, or a bit rate, such as "9.6 kbit/s"'
        rate = values.positive(
            value, lambda given: values.quantity(given, _BIT_RATES | {"hz": "1", "/s": "1"}, example)
        )
        return rate / (_BITS_PER_STATE * self.states) if re.search("bit|bps", str(value).lower()) else rate

    def _steps(self, value: Any) -> Matrix:
        steps = (
            np.full(self.states, array(value).item())
            if array(value).size == 1
            else vector(value, self.states, "one step, or one for each state")
        )
        if not (steps >= 1 / values.LARGEST).all():
            raise BadValue("a step must be above zero. Write false for no quantisation.")
        return steps


def impairments(settings: dict[str, Any]) -> set[str]:
    """The keys of these link settings that do something to messages, rather than only qualify another key."""
    return {key for key, value in settings.items() if np.any(value)} - {"shared", "queue", "reorder_delay"}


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
