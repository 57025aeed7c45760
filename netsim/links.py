"""One direction of every agent's link: the rules in force, and the fate of each message.

A `Rule` gives settings to some links for a span of time. Between one start or stop of a rule and the next, the links
fall into a few groups with equal settings. Each group's messages pass through its impairments together.
On a medium, the groups meet half-way, to share its channel.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from h2coord.common.arrays import LONG_ROW, Indices, Mask, span_around
from h2coord.common.rounds import TICK_TOLERANCE
from h2coord.netsim.impairments import IMPAIRMENTS, Fate, Impairment, Medium, Passage, Settings, switched_on
from h2coord.netsim.streams import RandomStreams

if TYPE_CHECKING:
    from h2coord.netsim.media import Channel

# Some rounds, some agents, and the fate of just those messages.
_FatePart = tuple[slice, Indices | slice, Fate]
# A span that holds no time, so that the next `_regroup` makes the groups afresh.
_NO_SPAN = (0, 0)


@dataclass(frozen=True)
class Rule:
    """Settings for some agents' links, or all, for messages sent from the tick `start` up to `stop`."""

    settings: Settings
    agents: list[int] | None = None
    start: float = 0.0
    stop: float = math.inf

    @property
    def is_random(self) -> bool:
        return any(kind.is_random(self.settings) for kind in switched_on(self.settings))


class _LinkGroup(NamedTuple):
    """Links that have the same settings."""

    agents: Indices | slice
    """A slice if the group has every link, so that indexing by it copies nothing."""
    settings: Settings
    impairments: list[Impairment]
    after_channel: list[Impairment]
    """On a medium, the impairments that must wait for the channel's outcome. They are not in `impairments`."""


class Links:
    """One direction of `count` links. Of two rules that set one key, the later in the list wins."""

    def __init__(self, rules: list[Rule], count: int, period: int, streams: RandomStreams) -> None:
        self._rules = list(rules)
        self._count = count
        self._streams = streams
        self._impairments = {kind: kind(count, period) for kind in IMPAIRMENTS}
        self._groups: list[_LinkGroup] = []
        self._groups_span: tuple[float, float] = _NO_SPAN
        """The groups are valid from the first of these times up to the second."""
        self.channel = _channel_of(rules, count, period, streams)

    def add_rule(self, rule: Rule) -> None:
        """Add a rule that wins over those that have begun by its start, and yields to those still to come."""
        self._rules.append(rule)
        # The sort is stable and False comes first, so the rules still to come move behind the new one, in their order.
        self._rules.sort(key=lambda other: other.start > rule.start + TICK_TOLERANCE)
        self._groups_span = _NO_SPAN

    @property
    def is_perfect(self) -> bool:
        return not self._rules

    @property
    def has_memory(self) -> bool:
        return any(kind.has_memory for rule in self._rules for kind in switched_on(rule.settings))

    def fate(self, rounds: list[int], times: list[float], in_use: Mask | None = None) -> Fate:
        """Decide the fate of each link's message in the rounds with these numbers, which are sent at these times.

        The times must not fall. `in_use` marks the links that carry a message, if not all do.
        """
        parts: list[_FatePart] = []
        start = 0
        while start < len(rounds):
            # Take together all the rounds that are sent before the rules next change.
            self._regroup(times[start] + TICK_TOLERANCE)
            _, next_change = self._groups_span
            stop = bisect_left(times, next_change, start, key=lambda time: time + TICK_TOLERANCE)
            rows = slice(start, stop)
            sent_at = np.array(times[rows], float)[:, None]

            passages = []
            for agents, settings, impairments, _ in self._groups:
                link_count = self._count if isinstance(agents, slice) else len(agents)
                if link_count < LONG_ROW or any(impairment.delays for impairment in impairments):
                    arrival = sent_at.repeat(link_count, axis=1)
                else:
                    arrival = np.broadcast_to(sent_at, (len(sent_at), link_count))
                fate = Fate(np.zeros(arrival.shape, np.int8), arrival)  # A cause of zero is ARRIVES.
                used = None if in_use is None else in_use[rows, agents]
                # `sent_at` serves as both `times` and `departure`, until a queue holds a message up.
                passage = Passage(fate, agents, settings, rounds[rows], sent_at, used, self._streams, sent_at)
                _apply_impairments(passage, impairments)
                passages.append(passage)
                parts.append((rows, agents, fate))
            if self.channel:
                self.channel.carry(passages)
                for passage, group in zip(passages, self._groups, strict=True):
                    _apply_impairments(passage, group.after_channel)
            start = stop

        if len(parts) == 1:
            _, _, fate = parts[0]
            return fate
        return _join_fates(parts, (len(rounds), self._count))

    def _regroup(self, time: float) -> None:
        """Group the links by the settings that they have at this time, unless the present groups are still valid."""
        if self._groups_span[0] <= time < self._groups_span[1]:
            return

        groups: list[tuple[Indices, Settings]] = [(np.arange(self._count), {})]
        for rule in self._rules:
            if rule.start <= time < rule.stop:
                groups = self._split_by_rule(groups, rule)

        self._groups = []
        for agents, settings in groups:
            impairments = [self._impairments[kind] for kind in switched_on(settings)]
            split = sum(not self.channel or impairment.stage <= Medium.stage for impairment in impairments)
            links = agents if len(groups) > 1 else slice(self._count)
            self._groups.append(_LinkGroup(links, settings, impairments[:split], impairments[split:]))

        changes = [edge for rule in self._rules for edge in (rule.start, rule.stop)]
        self._groups_span = span_around(time, changes)

    def _split_by_rule(self, groups: list[tuple[Indices, Settings]], rule: Rule) -> list[tuple[Indices, Settings]]:
        """Split each group into the agents that the rule covers, which take on its settings, and the others."""
        # A rule whose `agents` is None covers all.
        is_covered = np.full(self._count, rule.agents is None)
        is_covered[rule.agents or []] = True

        split: list[tuple[Indices, Settings]] = []
        for agents, settings in groups:
            covered = agents[is_covered[agents]]
            others = agents[~is_covered[agents]]
            if covered.size:
                split.append((covered, {**settings, **rule.settings}))
            if others.size:
                split.append((others, settings))
        return split


def _channel_of(rules: list[Rule], count: int, period: int, streams: RandomStreams) -> "Channel | None":
    """Return the channel of the rules' medium, if they have one. A medium covers all links for the whole run."""
    model = next((rule.settings[Medium.key] for rule in rules if rule.settings.get(Medium.key)), None)
    if model is None:
        return None
    from h2coord.netsim.media import CHANNELS  # A run with no medium starts sooner without this module.

    return CHANNELS[model.access](model, count, period, streams)


def _apply_impairments(passage: Passage, impairments: list[Impairment]) -> None:
    """Let each impairment change the passage's fate, and mark the messages that void the prediction."""
    fate = passage.fate
    for impairment in impairments:
        impairment.apply(passage, passage.settings[impairment.key])
        if impairment.voids_prediction:
            fate.unpredictable.append((np.ones(fate.cause.shape, bool), impairment.voids_prediction))
    # Altered values void the prediction, whatever their impairment has declared.
    fate.unpredictable += [(hit, "values were altered") for hit, _ in fate.altered]


def _join_fates(parts: list[_FatePart], shape: tuple[int, int]) -> Fate:
    """Put together one fate of this shape, from parts that cover each round and link once."""
    joined = Fate(np.empty(shape, np.int8), np.empty(shape))

    def widened(hit: Mask, rows: slice, agents: Indices | slice) -> Mask:
        mask = np.zeros(shape, bool)
        mask[rows, agents] = hit
        return mask

    for rows, agents, part in parts:
        joined.cause[rows, agents] = part.cause
        joined.arrival[rows, agents] = part.arrival
        if part.copy_arrival is not None:
            if joined.copy_arrival is None:
                joined.copy_arrival = np.full(shape, np.nan)
            joined.copy_arrival[rows, agents] = part.copy_arrival
        joined.altered += [(widened(hit, rows, agents), alter) for hit, alter in part.altered]
        joined.unpredictable += [(widened(hit, rows, agents), reason) for hit, reason in part.unpredictable]
        for name, numbers in part.counts.items():
            if name not in joined.counts:
                joined.counts[name] = np.zeros(shape, numbers.dtype)
            joined.counts[name][rows, agents] = numbers
    return joined
