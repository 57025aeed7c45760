"""What can happen to a message on a link, as one class for each impairment. Times are in ticks.

A class declares its key in a scenario, the unit of that key, and whether a run's exact prediction survives it. The
scenario's reader, the links and the summary all go by that, so to add an impairment, add its class here.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, Indices, Mask
from h2coord.netsim.latency import LatencyModel
from h2coord.netsim.streams import RandomStreams
from h2coord.wire.parcels import Alteration

# Times are sums of rounded seconds. This much past a tick is still on it.
SLACK = 1e-9

Settings = Mapping[str, Any]


class Unit(Enum):
    """How a scenario gives a key. The impairment gets it in ticks and messages."""

    PROBABILITY = "probability"
    TIME = "time"
    COUNT = "count"
    RATE = "messages or bits a second"
    STEPS = "a step for each state"
    LATENCY = "a time, a distribution or a trace"
    BURST = "a table of probabilities"


class BitRate(float):
    """A rate in bits a tick, for messages that differ in size. A plain number is in messages a tick."""


@dataclass
class Fate:
    """What becomes of some rounds' messages. Each array has a row for each round, and a column for each link."""

    cause: NDArray[np.int8]
    """0 if it arrives, and otherwise 1 + its place in CAUSES."""
    arrival: Floats
    copy_arrival: Floats | None = None
    """NaN where it is not duplicated."""
    altered: list[tuple[Mask, Alteration]] = field(default_factory=list)
    """Messages whose values change, and how."""
    unpredictable: list[tuple[Mask, str]] = field(default_factory=list)
    """Messages that void the prediction if they arrive, each with the reason."""

    def of_rounds(self, some: slice | list[int]) -> "Fate":
        return Fate(
            self.cause[some],
            self.arrival[some],
            None if self.copy_arrival is None else self.copy_arrival[some],
            [(hit[some], alter) for hit, alter in self.altered],
            [(hit[some], reason) for hit, reason in self.unpredictable],
        )


@dataclass
class Passage:
    """Some rounds' messages, on their way through links that have the same settings. `fate` covers just those."""

    fate: Fate
    agents: Indices | slice
    settings: Settings
    rounds: list[int]
    times: Floats
    """When each round is sent, as a column."""
    in_use: Mask | None
    """Which of these links carry a message, unless all do."""
    streams: RandomStreams
    leaves: Floats
    """When each message has left its sender. A copy's latency counts from here. To delay one, add to `fate.arrival`."""
    bits: int = 0
    """The size of a relay's message."""

    def uniform(self, purpose: str) -> Floats:
        """A number in [0, 1) for each message. Links that are `shared` get one column for all."""
        numbers = self.streams.uniform(purpose, self.rounds)
        return numbers[:, -1:] if self.settings.get("shared") else numbers[:, self.agents]

    def drop(self, cause: str, hit: Mask | bool) -> None:
        """A message is counted under the first cause that it meets."""
        np.copyto(self.fate.cause, CAUSES.index(cause) + 1, where=hit & (self.fate.cause == 0))


_DECLARED: list[type["Impairment"]] = []


class Impairment(ABC):
    """An instance serves one direction of all the links, and holds whatever they remember."""

    key: ClassVar[str]
    unit: ClassVar[Unit | None]
    """None if a scenario does not set the key itself."""
    options: ClassVar[dict[str, Unit]] = {}
    """Further keys, which do nothing alone."""
    stage: ClassVar[float]
    """A message meets the impairments in this order."""
    causes: ClassVar[tuple[str, ...]] = ()
    """The headings under which its drops are counted."""
    voids_prediction: ClassVar[str | None]
    """Why a run with it has no exact prediction. None if it only delays, drops or repeats messages."""
    has_memory: ClassVar[bool] = False
    """Whether one message's fate depends on earlier ones. It is then shown the rounds in order of time."""

    def __init_subclass__(cls) -> None:
        if "IMPAIRMENTS" in globals():
            raise TypeError(f"Define {cls.__name__} in {__name__} above IMPAIRMENTS, or no scenario can use it.")
        _DECLARED.append(cls)

    def __init__(self, links: int, period: int) -> None:
        self.links, self.period = links, period

    @abstractmethod
    def apply(self, passage: Passage, value: Any) -> None:
        """Set the fates, for the links on which the key is switched on."""

    @staticmethod
    def is_random(settings: Settings) -> bool:
        """Whether the fates that it sets depend on the seed."""
        return True


class Outage(Impairment):
    """Nothing passes, and nothing reaches the other impairments. The value is the cause."""

    key, unit, stage, causes, voids_prediction = "down", None, 0, ("outage", "partition"), None

    def apply(self, passage: Passage, value: str) -> None:
        passage.drop(value, True)

    @staticmethod
    def is_random(settings: Settings) -> bool:
        return False


class Latency(Impairment):
    """A trace may also mark a message as lost."""

    key, unit, stage, causes, voids_prediction = "latency", Unit.LATENCY, 4, ("trace",), None

    def apply(self, passage: Passage, value: LatencyModel) -> None:
        passage.fate.arrival += self.draw(passage, "latency")
        if value.samples is not None:
            passage.drop("trace", np.isnan(passage.fate.arrival))

    @staticmethod
    def is_random(settings: Settings) -> bool:
        model: LatencyModel = settings["latency"]
        return model.distribution != "constant" if model.samples is None else not settings.get("shared")

    @staticmethod
    def draw(passage: Passage, purpose: str) -> Floats | float:
        model: LatencyModel | None = passage.settings.get("latency")
        if model is None:
            return 0.0
        if model.samples is None:
            return model.draw(lambda detail: passage.uniform(purpose + detail))
        starts = passage.streams.uniform("trace", [0])[:, passage.agents] * (not passage.settings.get("shared"))
        return model.replay(starts, passage.rounds, passage.times)


class Loss(Impairment):
    key, unit, stage, causes, voids_prediction = "loss", Unit.PROBABILITY, 2, ("loss",), None

    def apply(self, passage: Passage, value: float) -> None:
        passage.drop("loss", passage.uniform("loss") < value)

    @staticmethod
    def is_random(settings: Settings) -> bool:
        return bool(settings["loss"] < 1)


class Burst(Impairment):
    """Gilbert-Elliott: with each message a link may `enter` or `leave` a bad state, which has its own loss."""

    key, unit, stage, causes, voids_prediction = "burst", Unit.BURST, 3, ("burst",), None
    has_memory = True

    def __init__(self, links: int, period: int) -> None:
        super().__init__(links, period)
        self._bad = np.full(links, -1, np.int8)  # -1 before a link's first message

    def apply(self, passage: Passage, value: Mapping[str, float]) -> None:
        enter, leave = value["enter"], value["leave"]
        # Indexed by the state before: good, bad, and the long-run share for a link with no past.
        chance_of_bad = np.array([enter, 1 - leave, enter / (enter + leave)])
        bad, before = np.empty(passage.fate.cause.shape, bool), self._bad[passage.agents]
        for now, numbers in zip(bad, passage.uniform("burst state"), strict=True):
            before = np.less(numbers, chance_of_bad.take(before), out=now).view(np.int8)
        self._bad[passage.agents] = before
        passage.drop("burst", passage.uniform("burst") < np.where(bad, value["loss_bad"], value["loss_good"]))


class Duplicate(Impairment):
    """The copy has a latency of its own."""

    key, unit, stage, voids_prediction = "duplicate", Unit.PROBABILITY, 6, None

    def apply(self, passage: Passage, value: float) -> None:
        copied, arrival = passage.uniform("duplicate") < value, passage.leaves + Latency.draw(passage, "copy latency")
        passage.fate.copy_arrival = np.broadcast_to(np.where(copied, arrival, math.nan), passage.fate.cause.shape)


class Reorder(Impairment):
    """Holds a message back. By default that is for two periods, so that the next one is sure to overtake."""

    key, unit, stage, voids_prediction = "reorder", Unit.PROBABILITY, 5, None
    options: ClassVar = {"reorder_delay": Unit.TIME}

    def apply(self, passage: Passage, value: float) -> None:
        held = passage.settings.get("reorder_delay", 2 * self.period)
        passage.fate.arrival += held * (passage.uniform("reorder") < value)


class Rate(Impairment):
    """A link sends one message at a time. Up to `queue` more may wait, and further ones are dropped."""

    key, unit, stage, causes, voids_prediction = "rate", Unit.RATE, 1, ("queue",), None
    options: ClassVar = {"queue": Unit.COUNT}
    has_memory = True

    def __init__(self, links: int, period: int) -> None:
        super().__init__(links, period)
        self._busy_until = np.zeros(links)

    def apply(self, passage: Passage, value: float) -> None:
        service = (passage.bits if isinstance(value, BitRate) else 1) / value
        longest_wait = passage.settings.get("queue", 16) * service + SLACK
        arrival, busy_until = passage.fate.arrival, self._busy_until[passage.agents]
        full = np.empty(arrival.shape, bool)
        for row, time in enumerate(passage.times[:, 0].tolist()):
            begins = np.maximum(busy_until, time)
            full[row], arrival[row] = begins - time > longest_wait, begins + service
            idle = full[row] if passage.in_use is None else full[row] | ~passage.in_use[row]
            busy_until = np.where(idle, begins, arrival[row])
        self._busy_until[passage.agents], passage.leaves = busy_until, arrival.copy()
        passage.drop("queue", full)

    @staticmethod
    def is_random(settings: Settings) -> bool:
        return False


class Quantize(Impairment):
    """Rounds each number in a message to its step."""

    key, unit, stage, voids_prediction = "quantize", Unit.STEPS, 7, "values were quantised"

    def apply(self, passage: Passage, value: Floats) -> None:
        passage.fate.altered.append((np.ones(passage.fate.cause.shape, bool), partial(_rounded, value[:, None])))

    @staticmethod
    def is_random(settings: Settings) -> bool:
        return False


def _rounded(steps: Floats, values: Floats) -> Floats:
    return np.asarray(np.round(values / steps) * steps)


IMPAIRMENTS = sorted(_DECLARED, key=lambda kind: kind.stage)
CAUSES = tuple(cause for kind in IMPAIRMENTS for cause in kind.causes)
# In the order of the classes above, which is the order in which a stored scenario lists them.
UNITS = {key: unit for kind in _DECLARED if kind.unit for key, unit in {kind.key: kind.unit, **kind.options}.items()}


def switched_on(settings: Settings) -> list[type[Impairment]]:
    """The impairments that these settings call for, in the order in which a message meets them."""
    if settings.get(Outage.key):
        return [Outage]
    return [kind for kind in IMPAIRMENTS if np.any(settings.get(kind.key, False))]
