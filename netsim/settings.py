"""What a link does to messages, and the rules that say which links do it when. Times are in ticks."""

import math
from typing import Any

import msgspec
import numpy as np

from h2coord.wire.codec import Indices


class Latency(msgspec.Struct, frozen=True):
    """`offset` plus a draw. Each distribution reads only the parameters that it is named with."""

    distribution: str
    offset: float = 0.0
    value: float = 0.0
    low: float = 0.0
    high: float = 0.0
    mean: float = 0.0
    std: float = 0.0
    median: float = 0.0
    sigma: float = 0.0
    scale: float = 0.0
    shape: float = 0.0
    samples: Any = None  # An array, with NaN for a lost reply.
    interval: float | None = None


class Burst(msgspec.Struct, frozen=True):
    """Gilbert-Elliott: the chances, for each message, of entering and leaving the bad state."""

    enter: float
    leave: float
    loss_bad: float = 1.0
    loss_good: float = 0.0


class LinkSettings(msgspec.Struct, frozen=True):
    shared: bool = False
    down: str = ""  # Why nothing passes: "outage" or "partition".
    latency: Latency | None = None
    loss: float = 0.0
    burst: Burst | None = None
    duplicate: float = 0.0
    reorder: float = 0.0
    reorder_delay: float | None = None
    rate: float | None = None
    queue: int = 16
    quantize: Any = None  # A step for each state.


class Rule(msgspec.Struct, frozen=True):
    """Settings for some agents' links, or all, for messages sent from `start` up to `stop`. Later rules win."""

    settings: dict[str, Any]
    agents: list[int] | None = None
    start: float = 0.0
    stop: float = math.inf


def settings_at(rules: list[Rule], time: float, count: int) -> tuple[list[tuple[Indices, LinkSettings]], float]:
    """The links grouped by their settings, and the time until which that holds."""
    groups: list[tuple[Indices, dict[str, Any]]] = [(np.arange(count), {})]
    for rule in rules:
        if rule.start <= time < rule.stop:
            chosen = np.full(count, rule.agents is None)
            chosen[rule.agents or []] = True
            groups = [
                (some, settings | change)
                for agents, settings in groups
                for some, change in ((agents[chosen[agents]], rule.settings), (agents[~chosen[agents]], {}))
                if some.size
            ]
    until = min((edge for rule in rules for edge in (rule.start, rule.stop) if edge > time), default=math.inf)
    return [(agents, msgspec.convert(settings, LinkSettings)) for agents, settings in groups], until
