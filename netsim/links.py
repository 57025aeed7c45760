"""One direction of every agent's link: the rules in force, and the fate of each message."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

import numpy as np

from h2coord.common.arrays import Indices, Mask, span_around
from h2coord.netsim.impairments import IMPAIRMENTS, SLACK, Fate, Impairment, Passage, Settings, switched_on
from h2coord.netsim.streams import RandomStreams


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


class Links:
    def __init__(self, rules: list[Rule], count: int, period: int, streams: RandomStreams) -> None:
        """Of two rules that set one key, the later in the list wins."""
        self._rules = list(rules)
        self._count, self._period, self._streams = count, period, streams
        self._impairments = {kind: kind(count, period) for kind in IMPAIRMENTS}
        self._groups: list[tuple[Indices | slice, Settings, list[Impairment]]] = []
        self._groups_hold: tuple[float, float] = (0, 0)
        self._clear = True

    def add_rule(self, rule: Rule) -> None:
        """It wins over the rules that have begun by its start, and yields to those that are still to come."""
        self._rules.append(rule)
        self._rules.sort(key=lambda other: other.start > rule.start + SLACK)
        self._groups_hold = (0, 0)

    @property
    def perfect(self) -> bool:
        return not self._rules

    @property
    def has_memory(self) -> bool:
        return any(kind.has_memory for rule in self._rules for kind in switched_on(rule.settings))

    def is_clear(self, time: float) -> bool:
        """Whether nothing can happen to a message that is sent at this time."""
        self._group_for(time + SLACK)
        return self._clear

    def fate(self, rounds: list[int], times: list[float], in_use: Mask | None = None, bits: int = 0) -> Fate:
        """For the rounds with these numbers, sent at these times, which must not fall.

        `in_use` marks the links that carry a message, if not all do.
        """
        parts, start = [], 0
        while start < len(rounds):
            self._group_for(times[start] + SLACK)
            some = slice(start, bisect_left(times, self._groups_hold[1], start, key=lambda time: time + SLACK))
            sent_at = np.array(times[some], float)[:, None]
            for agents, settings, impairments in self._groups:
                arrival = sent_at.repeat(self._count if isinstance(agents, slice) else len(agents), axis=1)
                fate, used = Fate(np.zeros(arrival.shape, np.int8), arrival), _part(in_use, some, agents)
                passage = Passage(fate, agents, settings, rounds[some], sent_at, used, self._streams, sent_at, bits)
                parts.append((some, agents, _passed(passage, impairments)))
            start = some.stop
        return parts[0][2] if len(parts) == 1 else _joined(parts, (len(rounds), self._count))

    def _group_for(self, time: float) -> None:
        """Group the links by the settings that they have at this time."""
        if self._groups_hold[0] <= time < self._groups_hold[1]:
            return
        groups: list[tuple[Indices, dict[str, Any]]] = [(np.arange(self._count), {})]
        for rule in self._rules:
            if rule.start <= time < rule.stop:
                chosen = np.full(self._count, rule.agents is None)
                chosen[rule.agents or []] = True
                groups = [
                    (some, {**settings, **change})
                    for agents, settings in groups
                    for some, change in ((agents[chosen[agents]], rule.settings), (agents[~chosen[agents]], {}))
                    if some.size
                ]
        self._groups = [
            (
                agents if len(groups) > 1 else slice(self._count),
                settings,
                [self._impairments[kind] for kind in switched_on(settings)],
            )
            for agents, settings in groups
        ]
        self._clear = not any(impairments for _, _, impairments in self._groups)
        self._groups_hold = span_around(time, [edge for rule in self._rules for edge in (rule.start, rule.stop)])


def _part(in_use: Mask | None, rounds: slice, agents: Indices | slice) -> Mask | None:
    return None if in_use is None else in_use[rounds, agents]


def _passed(passage: Passage, impairments: list[Impairment]) -> Fate:
    fate = passage.fate
    for impairment in impairments:
        impairment.apply(passage, passage.settings[impairment.key])
        if impairment.voids_prediction:
            fate.unpredictable.append((np.ones(fate.cause.shape, bool), impairment.voids_prediction))
    # Altered values void the prediction, whatever their impairment has declared.
    fate.unpredictable += [(hit, "values were altered") for hit, _ in fate.altered]
    return fate


def _joined(parts: list[tuple[slice, Indices | slice, Fate]], shape: tuple[int, int]) -> Fate:
    """One fate, from those of some rounds and some links each."""
    whole = Fate(np.empty(shape, np.int8), np.empty(shape))

    def placed(hit: Mask, rounds: slice, agents: Indices | slice) -> Mask:
        everywhere = np.zeros(shape, bool)
        everywhere[rounds, agents] = hit
        return everywhere

    for rounds, agents, part in parts:
        whole.cause[rounds, agents], whole.arrival[rounds, agents] = part.cause, part.arrival
        if part.copy_arrival is not None:
            whole.copy_arrival = np.full(shape, np.nan) if whole.copy_arrival is None else whole.copy_arrival
            whole.copy_arrival[rounds, agents] = part.copy_arrival
        whole.altered += [(placed(hit, rounds, agents), alter) for hit, alter in part.altered]
        whole.unpredictable += [(placed(hit, rounds, agents), reason) for hit, reason in part.unpredictable]
    return whole
