"""Every client's links, and the count of what became of their messages. A tick is one second here."""

import asyncio
import itertools
import math
from collections import Counter
from dataclasses import dataclass, field, replace

from h2coord.common import system
from h2coord.metrics.counts import LinkCounts
from h2coord.netsim.impairments import CAUSES
from h2coord.netsim.links import Links, Rule
from h2coord.netsim.streams import RandomStreams

UP, DOWN = "uplink", "downlink"
MAX_HELD_MESSAGES, MAX_HELD_BYTES = 100_000, 64 * 2**20
MAX_REMEMBERED_CLIENTS = 4096
# A run's default is two periods, and a relay has no period.
REORDER_DELAY_S = 0.1


@dataclass
class Client:
    number: int
    links: dict[str, Links]
    connections: int = 0
    messages: Counter[str] = field(default_factory=Counter)
    leaving: "asyncio.Future[None] | None" = None
    """Done once the connection that it last closed has also ended at the target."""


class RelayedLinks:
    def __init__(self, rules: dict[str, list[Rule]], seed: int) -> None:
        self._rules, self._seed = rules, seed
        self._added: list[tuple[str, Rule]] = []
        self._began_s = system.now()
        self._numbers = itertools.count()
        self._held_bytes = 0
        self._tally: dict[str, Counter[str]] = {UP: Counter(), DOWN: Counter()}
        self.clients: dict[str, Client] = {}

    def now(self) -> float:
        return system.now() - self._began_s

    def join(self, name: str) -> Client:
        """A client that comes back under its name has the same links."""
        client = self.clients[name] = self.clients.pop(name) if name in self.clients else self._new_client()
        client.connections += 1
        if len(self.clients) > MAX_REMEMBERED_CLIENTS:
            del self.clients[next(other for other, known in self.clients.items() if not known.connections)]
        return client

    def _new_client(self) -> Client:
        client = Client(next(self._numbers), {})
        for stream, direction in enumerate((UP, DOWN), start=2 * client.number):
            own = [replace(rule, agents=None) for rule in self._rules[direction] if _covers(rule, client)]
            rules = [Rule({"reorder_delay": REORDER_DELAY_S}), *own]
            client.links[direction] = Links(rules, 1, 1, RandomStreams(self._seed, stream, 1))
        for direction, rule in self._added:
            _add(client, direction, rule)
        return client

    def add_rule(self, direction: str, rule: Rule) -> None:
        """From now on, and also for clients that are still to come."""
        self._added.append((direction, rule := replace(rule, start=self.now())))
        for client in self.clients.values():
            _add(client, direction, rule)

    def send(self, client: Client, direction: str, size: int) -> list[float] | None:
        """When a message arrives, and then any copy. Empty if it is lost, and None if it passes at once."""
        links, tally, now_s = client.links[direction], self._tally[direction], self.now()
        number = client.messages[direction]
        if links.is_clear(now_s):
            self.count_passed(client, direction, 1)
            return None
        client.messages[direction] += 1
        tally["sent"] += 1
        fate = links.fate([number], [now_s], bits=8 * size)
        if cause := int(fate.cause[0, 0]):
            tally[CAUSES[cause - 1]] += 1
            return []
        arrivals = [float(fate.arrival[0, 0])]
        if fate.copy_arrival is not None and not math.isnan(fate.copy_arrival[0, 0]):
            arrivals.append(float(fate.copy_arrival[0, 0]))
        if arrivals == [now_s]:
            tally["delivered"] += 1
            return None
        held = sum(counts["in_flight"] for counts in self._tally.values()) + len(arrivals)
        if held > MAX_HELD_MESSAGES or self._held_bytes + size * len(arrivals) > MAX_HELD_BYTES:
            tally["overflow"] += 1
            return []
        self._held_bytes += size * len(arrivals)
        tally["in_flight"] += len(arrivals)
        tally["duplicated"] += len(arrivals) - 1
        return arrivals

    def count_passed(self, client: Client, direction: str, count: int) -> None:
        client.messages[direction] += count
        self._tally[direction]["sent"] += count
        self._tally[direction]["delivered"] += count

    def land(self, direction: str, size: int, outcome: str) -> None:
        """A held message was "delivered", or was dropped by a "disconnect"."""
        self._held_bytes -= size
        self._tally[direction]["in_flight"] -= 1
        self._tally[direction][outcome] += 1

    def counts(self, direction: str) -> LinkCounts:
        tally = self._tally[direction]
        dropped = {cause: tally[cause] for cause in (*CAUSES, "overflow", "disconnect")}
        return LinkCounts.of({key: dropped if key == "dropped" else tally[key] for key in LinkCounts.__annotations__})


def _covers(rule: Rule, client: Client) -> bool:
    return rule.agents is None or client.number in rule.agents


def _add(client: Client, direction: str, rule: Rule) -> None:
    if _covers(rule, client):
        client.links[direction].add_rule(replace(rule, agents=None))
