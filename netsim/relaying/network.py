"""Every client's links, and the count of what became of their messages.

A run's impairments work in ticks and rounds. Here a tick is one second since the relay began, and a link's nth message
is its nth round. Clients come and go, so each has `Links` of its own, with one column.
"""

import asyncio
import itertools
import math
from collections import Counter
from dataclasses import dataclass, field, replace

from h2coord.common import system
from h2coord.metrics.counts import LinkCounts
from h2coord.netsim.impairments import DROP_CAUSES
from h2coord.netsim.links import Links, Rule
from h2coord.netsim.streams import RandomStreams

UP = "uplink"
DOWN = "downlink"

# These bound the relay's memory. A message that would pass either of the first two is dropped, as an "overflow".
MAX_HELD_MESSAGES = 100_000
MAX_HELD_BYTES = 64 * 2**20
MAX_REMEMBERED_CLIENTS = 4096

# A run's default is two periods, and a relay has no period.
REORDER_DELAY_S = 0.1


@dataclass
class Client:
    """What the relay remembers of a client from one connection to the next."""

    number: int
    links: dict[str, Links]
    connections: int = 0
    """How many are open."""
    messages: Counter[str] = field(default_factory=Counter)
    """How many messages each direction has had, which is also the number of the next."""
    leaving: "asyncio.Future[None] | None" = None
    """Done once the connection that the client last closed has also ended at the target."""


class RelayedLinks:
    """Decides when each message arrives. A `Session` holds the message until then."""

    def __init__(self, rules: dict[str, list[Rule]], seed: int) -> None:
        self._rules = rules
        self._added_rules: list[tuple[str, Rule]] = []
        """Each with its direction."""
        self._seed = seed
        self._began_s = system.now()
        self._client_numbers = itertools.count()
        self._held_bytes = 0
        self._tally: dict[str, Counter[str]] = {UP: Counter(), DOWN: Counter()}
        self.clients: dict[str, Client] = {}
        """By name, in the order in which they last connected."""

    def now(self) -> float:
        return system.now() - self._began_s

    def join(self, name: str) -> Client:
        """Return the client of a new connection. A client that comes back under its name has the same links."""
        client = self.clients.pop(name) if name in self.clients else self._new_client()
        self.clients[name] = client
        client.connections += 1

        if len(self.clients) > MAX_REMEMBERED_CLIENTS:
            oldest_absent = next(other_name for other_name, other in self.clients.items() if not other.connections)
            del self.clients[oldest_absent]
        return client

    def _new_client(self) -> Client:
        client = Client(next(self._client_numbers), {})
        # Client n has the random streams 2n and 2n + 1. Its links have one column, so its rules name no agents.
        for stream, direction in enumerate((UP, DOWN), start=2 * client.number):
            rules = [Rule({"reorder_delay": REORDER_DELAY_S})]
            rules += [replace(rule, agents=None) for rule in self._rules[direction] if _covers(rule, client)]
            streams = RandomStreams(self._seed, stream, count=1)
            client.links[direction] = Links(rules, count=1, period=1, streams=streams)
        for direction, rule in self._added_rules:
            _add_if_covered(client, direction, rule)
        return client

    def add_rule(self, direction: str, rule: Rule) -> None:
        """Apply a rule from now on, also to the clients that are still to come."""
        rule = replace(rule, start=self.now())
        self._added_rules.append((direction, rule))
        for client in self.clients.values():
            _add_if_covered(client, direction, rule)

    def send(self, client: Client, direction: str, size: int) -> list[float] | None:
        """Draw and count the fate of a message of `size` bytes.

        Returns when the message arrives, and then when any copy does. The list is empty if the message is lost, and
        None means that it passes at once. Call `stop_holding` once for each time in the list.
        """
        links = client.links[direction]
        now_s = self.now()
        if links.is_clear(now_s):
            self.count_passed(client, direction, 1)
            return None

        tally = self._tally[direction]
        tally["sent"] += 1
        number = client.messages[direction]
        client.messages[direction] += 1
        fate = links.fate([number], [now_s], bits=8 * size)
        cause = int(fate.cause[0, 0])
        if cause:  # Zero is a message that arrives, and a drop is 1 + its place in DROP_CAUSES.
            tally[DROP_CAUSES[cause - 1]] += 1
            return []

        arrivals = [float(fate.arrival[0, 0])]
        if fate.copy_arrival is not None and not math.isnan(fate.copy_arrival[0, 0]):
            arrivals.append(float(fate.copy_arrival[0, 0]))
        if arrivals == [now_s]:  # Neither delayed nor copied.
            tally["delivered"] += 1
            return None

        held_messages = sum(counts["in_flight"] for counts in self._tally.values()) + len(arrivals)
        held_bytes = self._held_bytes + size * len(arrivals)
        if held_messages > MAX_HELD_MESSAGES or held_bytes > MAX_HELD_BYTES:
            tally["overflow"] += 1
            return []
        self._held_bytes = held_bytes
        tally["in_flight"] += len(arrivals)
        tally["duplicated"] += len(arrivals) - 1
        return arrivals

    def count_passed(self, client: Client, direction: str, count: int) -> None:
        """Count messages that passed at once over a clear link."""
        client.messages[direction] += count
        self._tally[direction]["sent"] += count
        self._tally[direction]["delivered"] += count

    def stop_holding(self, direction: str, size: int, outcome: str) -> None:
        """Count a held message as "delivered", or as dropped by a "disconnect"."""
        self._held_bytes -= size
        self._tally[direction]["in_flight"] -= 1
        self._tally[direction][outcome] += 1

    def counts(self, direction: str) -> LinkCounts:
        tally = self._tally[direction]
        dropped = {cause: tally[cause] for cause in (*DROP_CAUSES, "overflow", "disconnect")}
        # Each field of LinkCounts but `dropped` is the tally's count of the same name.
        return LinkCounts.of({key: dropped if key == "dropped" else tally[key] for key in LinkCounts.__annotations__})


def _covers(rule: Rule, client: Client) -> bool:
    return rule.agents is None or client.number in rule.agents


def _add_if_covered(client: Client, direction: str, rule: Rule) -> None:
    if _covers(rule, client):
        client.links[direction].add_rule(replace(rule, agents=None))
