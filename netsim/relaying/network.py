"""The relay's clients, their links, and the count of what became of their messages.

A run's impairments work in ticks and rounds. Here a tick is one second since the relay began, and a link's nth message
is its nth round. Clients come and go, so each has impairments of its own, with one column.
"""

import asyncio
import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from h2coord.common import system
from h2coord.metrics.counts import LinkCounts
from h2coord.netsim.impairments import DROP_CAUSES, Fate, Impairment, Latency, Ordered, Passage, Settings, switched_on
from h2coord.netsim.relaying.notices import Notices
from h2coord.netsim.relaying.rules import CONNECTION, KEEP, RESET, SILENT, RelayRule, RuleBook, TopicMatcher, merged
from h2coord.netsim.streams import RandomStreams

UP = "uplink"
DOWN = "downlink"
OPPOSITE = {UP: DOWN, DOWN: UP}

MAX_REMEMBERED_CLIENTS = 16_384
# A link remembers the settings of so many topics, each of at most so many bytes.
MAX_LANES = 256
MAX_REMEMBERED_TOPIC = 256

# A run's `reorder_delay` is two periods, and a relay has no period. A run's `queue` is smaller than a client's window.
DEFAULTS = RelayRule({"reorder_delay": 0.1, "queue": 1000})


class Lane(NamedTuple):
    """The settings that some of a link's messages have now, and the impairments that those call for."""

    settings: Settings
    impairments: list[Impairment]

    @property
    def is_clear(self) -> bool:
        """Whether nothing can happen to a message."""
        return not self.impairments


def _impairments_of(settings: Settings) -> list[type[Impairment]]:
    """Keeping the order is left to the `DelayLine`, since it holds for all that a connection carries."""
    return [kind for kind in switched_on(settings) if kind is not Ordered]


class Link:
    """One direction of one client's link."""

    def __init__(self, network: "RelayedLinks", direction: str, number: int, name: str) -> None:
        self._network = network
        self._book = network.books[direction]
        self._client = (number, name)
        # Client n has the random streams 2n and 2n + 1.
        self._streams = RandomStreams(network.seed, 2 * number + (direction == DOWN), count=1)
        self._impairments: dict[type[Impairment], Impairment] = {}
        self.messages = 0
        """How many it has had, which is also the number of the next."""
        self._acknowledgements = 0

        # What follows is worked out from the rules `_read`, and holds for the times in `_span`.
        self._read: list[RelayRule] | None = None
        self._span = (0.0, 0.0)
        self._in_force: list[RelayRule] = []
        self._patterns: set[str] = set()
        self._common = Lane({}, [])
        """For a message that no rule on topics covers."""
        self._lanes: dict[bytes, Lane] = {}
        self._is_clear = True

    def _refresh(self) -> None:
        now_s = self._network.now()
        if self._read is self._book.rules and now_s < self._span[1]:
            return
        self._read = self._book.rules
        self._span = self._book.span_around(now_s)
        self._in_force = [DEFAULTS, *self._book.in_force(now_s, *self._client)]
        self._patterns = {rule.topic for rule in self._in_force if rule.topic is not None}
        self._common = self._lane_of(set())
        self._lanes = {}
        topic_rules = [rule for rule in self._in_force if rule.topic is not None]
        self._is_clear = self._common.is_clear and not any(_impairments_of(rule.settings) for rule in topic_rules)

    @property
    def depends_on_topic(self) -> bool:
        self._refresh()
        return bool(self._patterns) or self._network.topic is not None

    def lane(self, topic: bytes) -> Lane | None:
        """Return what a message meets now, or None if the relay leaves its topic alone."""
        network = self._network
        if network.topic is not None and not network.matches(network.topic, topic):
            return None
        self._refresh()
        if not self._patterns:
            return self._common
        if topic in self._lanes:
            return self._lanes[topic]
        matched = {pattern for pattern in self._patterns if network.matches(pattern, topic)}
        lane = self._lane_of(matched) if matched else self._common
        if len(self._lanes) < MAX_LANES and len(topic) <= MAX_REMEMBERED_TOPIC:
            self._lanes[topic] = lane
        return lane

    def _lane_of(self, patterns: set[str]) -> Lane:
        settings = merged([rule for rule in self._in_force if rule.topic is None or rule.topic in patterns])
        kinds = _impairments_of(settings)
        self._impairments |= {kind: kind(links=1, period=1) for kind in kinds if kind not in self._impairments}
        return Lane(settings, [self._impairments[kind] for kind in kinds])

    @property
    def is_clear(self) -> bool:
        """Whether nothing can happen to a message of any topic."""
        self._refresh()
        return self._is_clear

    @property
    def connection(self) -> str:
        self._refresh()
        return str(self._common.settings.get(CONNECTION, KEEP))

    def fate(self, lane: Lane, now_s: float, sizes: list[int]) -> Fate:
        """Draw the fates of the next messages, which have these sizes in bytes."""
        passage = self._passage(lane, now_s, self.messages, sizes)
        self.messages += len(sizes)
        for impairment in lane.impairments:
            impairment.apply(passage, lane.settings[impairment.key])
        return passage.fate

    def ack_latency(self, topic: bytes) -> float:
        """Draw the latency of an acknowledgement. Its draws are apart from the messages', which so stay the same."""
        lane = self.lane(topic)
        if lane is None or not lane.settings.get(Latency.key):
            return 0.0
        passage = self._passage(lane, self._network.now(), self._acknowledgements, [0])
        self._acknowledgements += 1
        # A trace has NaN for a lost message, and an acknowledgement is never lost.
        return float(np.nan_to_num(Latency.draw(passage, "ack latency")).item())

    def _passage(self, lane: Lane, now_s: float, first: int, sizes: list[int]) -> Passage:
        times = np.full((len(sizes), 1), now_s)
        fate = Fate(np.zeros(times.shape, np.int8), times.copy())
        numbers = list(range(first, first + len(sizes)))
        return Passage(fate, slice(1), lane.settings, numbers, times, None, self._streams, times, sizes)


@dataclass(eq=False)
class Client:
    """What the relay remembers of a client from one connection to the next."""

    number: int
    name: str
    links: dict[str, Link]
    likeness: Hashable = None
    """For a client that gave no name: its host and its handshake, by which it is known when it returns."""
    connections: int = 0
    """How many are open at the client's end."""
    leaving: "asyncio.Future[None] | None" = None
    """Done once the connection that the client last closed has also ended at the target."""

    @property
    def connection(self) -> str:
        """What the cuts in force do to its connections. A connection is lost in both directions at once."""
        modes = {link.connection for link in self.links.values()}
        return next((mode for mode in (RESET, SILENT) if mode in modes), KEEP)


class RelayedLinks:
    """With a `topic`, only the messages that match it are impaired and counted."""

    def __init__(self, rules: dict[str, list[RelayRule]], seed: int, topic: str | None, matches: TopicMatcher) -> None:
        self.books = {direction: RuleBook(rules[direction]) for direction in (UP, DOWN)}
        self.seed = seed
        self.topic = topic
        self.matches = matches
        self.notices = Notices()
        self._began_s = system.now()
        self._client_numbers = itertools.count()
        self.tally: dict[str, Counter[str]] = {UP: Counter(), DOWN: Counter()}
        self.held_messages = 0
        self.held_bytes = 0
        self.clients: dict[str, Client] = {}
        """By name, in the order in which they last connected."""
        self._absent: dict[Hashable, list[Client]] = defaultdict(list)
        """The nameless clients that have left, by their likeness."""

    def now(self) -> float:
        return system.now() - self._began_s

    def join(self, name: str, likeness: Hashable = None) -> Client:
        """Return the client of a new connection. A client that comes back has the same number and links.

        A client with no name of its own gives its address and its `likeness`. It is taken for the client of that
        likeness that left last, if there is one.
        """
        if likeness in self._absent:
            client = self._absent[likeness][-1]
        else:
            client = self.clients.get(name) or self._new_client(name, likeness)
        self._forget(client)
        self.clients[client.name] = client
        client.connections += 1

        if len(self.clients) > MAX_REMEMBERED_CLIENTS:
            self._forget(next(other for other in self.clients.values() if not other.connections))
        return client

    def leave(self, client: Client) -> None:
        client.connections -= 1
        if client.likeness is not None and not client.connections:
            self._absent[client.likeness].append(client)

    def _forget(self, client: Client) -> None:
        self.clients.pop(client.name, None)
        if client in self._absent.get(client.likeness, ()):
            self._absent[client.likeness].remove(client)
            if not self._absent[client.likeness]:
                del self._absent[client.likeness]

    def _new_client(self, name: str, likeness: Hashable) -> Client:
        number = next(self._client_numbers)
        return Client(
            number, name, {direction: Link(self, direction, number, name) for direction in (UP, DOWN)}, likeness
        )

    def add_rule(self, direction: str, rule: RelayRule) -> None:
        """Apply a rule from now on, also to the clients that are still to come."""
        self.books[direction].add(replace(rule, start=self.now()))

    def next_change_s(self) -> float:
        """Return when a scheduled rule next starts or stops, or infinity."""
        now_s = self.now()
        return min(book.span_around(now_s)[1] for book in self.books.values())

    def counts(self, direction: str) -> LinkCounts:
        tally = self.tally[direction]
        dropped = {cause: tally[cause] for cause in (*DROP_CAUSES, "overflow", "disconnect")}
        # Each field of LinkCounts but `dropped` is the tally's count of the same name.
        return LinkCounts.of({key: dropped if key == "dropped" else tally[key] for key in LinkCounts.__annotations__})
