"""The [network] table for a relay, whose messages are opaque and whose times stay in seconds."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from h2coord.netsim.impairments import BitRate
from h2coord.scenario.network import DIRECTIONS, LinkReader, is_bit_rate
from h2coord.scenario.table import Table

# A relay cannot know how many clients will come, so its rules may name any number below this.
MAX_CLIENTS = 100_000
_REFUSED_KEYS = {
    "quantize": "a relay does not look into a message, so it cannot round its numbers. Remove this key.",
    "shared": "a relay's clients share no rounds. Remove this key. To cut all links at once, use `outages`.",
}


@dataclass(frozen=True)
class RelayLinkReader(LinkReader):
    @classmethod
    def at(cls, folder: Path) -> Self:
        """Returns a reader for which a tick is a second, and a trace's path is relative to this folder."""
        # Messages are opaque, so the reader is given a nominal one that holds a single double.
        payloads = dict.fromkeys(DIRECTIONS, np.zeros(1, np.intp))
        return cls(count=MAX_CLIENTS, states=1, payloads=payloads, tick_s=1.0, folder=folder)

    def settings(self, table: Table, direction: str = "uplink") -> dict[str, Any]:
        for key, fix in _REFUSED_KEYS.items():
            if table.raw(key) not in (None, False):
                raise table.error(key, fix)
        settings = super().settings(table, direction)
        if is_bit_rate(table.raw("rate")):
            # `LinkReader` gave nominal messages a second. A relay's messages differ in size, so go back to bits.
            settings["rate"] = BitRate(settings["rate"] * self.message_bits(direction))
        return settings
