"""The [network] table for a relay, whose messages are opaque and whose times stay in seconds."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from h2coord.netsim.impairments import BitRate
from h2coord.netsim.relaying.rules import CONNECTION, KEEP, RESET, SILENT, RelayRule
from h2coord.scenario import values
from h2coord.scenario.network import DIRECTIONS, LinkReader, is_bit_rate
from h2coord.scenario.table import SECTIONS, BadValue, Table

# A relay cannot know how many clients will come, so its rules may name any number below this.
MAX_CLIENTS = 100_000
MAX_NAMES = 10_000
MAX_PATTERN_LENGTH = 1000
# An MQTT topic filter: levels between slashes, each of them + or text with no wildcard. The last may also be #.
_TOPIC_FILTER = r"((\+|[^/+#]*)/)*(\+|#|[^/+#]*)"
_REFUSED_KEYS = {
    "quantize": "a relay does not look into a message, so it cannot round its numbers. Remove this key.",
    "shared": "a relay's clients share no rounds. Remove this key. To cut all links at once, use `outages`.",
    "medium": "a relay's clients share no rounds in which to contend. Remove this key, and give `loss` and `latency`.",
}


@dataclass(frozen=True)
class RelayLinkReader(LinkReader):
    is_mqtt: bool = False
    rule_keys: ClassVar[str] = "agents topic"
    cut_keys: ClassVar[str] = f"start end {CONNECTION}"

    @classmethod
    def at(cls, folder: Path, *, is_mqtt: bool) -> Self:
        """Returns a reader for which a tick is a second, and a trace's path is relative to this folder."""
        # Messages are opaque, so the reader is given a nominal one that holds a single double.
        payloads = dict.fromkeys(DIRECTIONS, np.zeros(1, np.intp))
        return cls(count=MAX_CLIENTS, states=1, payloads=payloads, tick_s=1.0, folder=folder, is_mqtt=is_mqtt)

    def read_rules(self, network: object) -> dict[str, list[RelayRule]]:
        """Returns the rules of a [network] table for each direction."""
        rules = self.read_network(Table("network", network, SECTIONS["network"]))
        # A link with no fault yet may get one later, so its other settings count.
        return {
            direction: [RelayRule(**vars(rule)) for rule in [*self.dormant.get(direction, []), *rules[direction]]]
            for direction in DIRECTIONS
        }

    def rule(self, table: Table, settings: dict[str, Any], start: float = 0.0, stop: float = math.inf) -> RelayRule:
        numbers, names = table.get("agents", _parse_clients) or (None, ())
        topic = table.get("topic", self.parse_topic)
        connection = table.get(CONNECTION, values.choice(KEEP, RESET, SILENT))
        if connection in (RESET, SILENT):  # A cut that keeps connections does not bring back one that is lost.
            if topic is not None:
                raise table.error(CONNECTION, "a lost connection takes every topic with it. Leave out the topic.")
            settings = settings | {CONNECTION: connection}
        return RelayRule(settings, numbers, start, stop, names, topic)

    def parse_topic(self, value: Any) -> str:
        topic = _parse_pattern(value)
        if not self.is_mqtt:
            return topic
        if not re.fullmatch(_TOPIC_FILTER, topic):
            raise BadValue('+ must fill a level, and # the last one, as in "fleet/+/report" or "fleet/#".')
        # The messages of a shared subscription bear their own topics, without the subscription's prefix.
        return re.sub(r"^\$share/[^/]+/", "", topic)

    def settings(self, table: Table, direction: str = "uplink") -> dict[str, Any]:
        for key, fix in _REFUSED_KEYS.items():
            if table.raw(key) not in (None, False):
                raise table.error(key, fix)
        settings = super().settings(table, direction)
        if is_bit_rate(table.raw("rate")):
            # `LinkReader` gave nominal messages a second. A relay's messages differ in size, so go back to bits.
            settings["rate"] = BitRate(settings["rate"] * self.message_bits(direction))
        return settings


def _parse_pattern(value: Any) -> str:
    pattern = values.text(value)
    if len(pattern) > MAX_PATTERN_LENGTH:
        raise BadValue(f"give at most {MAX_PATTERN_LENGTH} characters.")
    return pattern


def _parse_clients(value: Any) -> tuple[list[int], tuple[str, ...]]:
    """Returns the numbers and the patterns of names. Text is a name unless it reads as numbers, such as "0-3, 7"."""
    numbers: set[int] = set()
    names = []
    for item in value if isinstance(value, list | tuple) else [value]:
        if isinstance(item, str) and not re.fullmatch(r"[\d\s,-]*", item):
            names.append(_parse_pattern(item))
        else:
            numbers.update(values.agent_numbers(MAX_CLIENTS)(item))
    if len(names) > MAX_NAMES:
        raise BadValue(f'give at most {MAX_NAMES:,} names. A pattern such as "pump-*" stands for many.')
    return sorted(numbers), tuple(names)
