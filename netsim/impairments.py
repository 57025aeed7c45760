"""What can happen to a message on a link, as one class for each impairment. Times are in ticks.

A message starts with the `Fate` of arriving at the moment when it is sent. It then meets each impairment that is
switched on for its link, in the order of their `stage`, and each may drop, delay, copy or alter it. An impairment works
on many rounds and links at once, which it is shown as a `Passage`.

A class declares its key in a scenario, the unit of that key, and whether a run's exact prediction survives it. The
scenario's reader, the links and the summary all go by those declarations, so to add an impairment, add its class here.
`Loss` is the simplest.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, Indices, Mask
from h2coord.common.rounds import TICK_TOLERANCE
from h2coord.netsim.latency import LatencyModel
from h2coord.netsim.streams import RandomStreams
from h2coord.wire.parcels import Alteration

# What `Fate.cause` holds for a message that is not dropped.
ARRIVES = 0

Settings = Mapping[str, Any]


class Unit(Enum):
    """How a scenario gives a key. The impairment gets the value in ticks and messages."""

    PROBABILITY = "probability"
    TIME = "time"
    COUNT = "count"
    RATE = "messages or bits a second"
    STEPS = "a step for each state"
    LATENCY = "a time, a distribution or a trace"
    BURST = "a table of probabilities"
    FLAG = "true or false"
    RETRIES = "a table with a count and a time-out"
    MEDIUM = "a table that describes a channel"


class BitRate(float):
    """A rate in bits a tick, for messages that differ in size. A plain number is in messages a tick."""


@dataclass(frozen=True)
class RetryModel:
    """A lost message is sent again up to `count` times, each `timeout` after the attempt before."""

    count: int
    timeout: float


@dataclass
class Fate:
    """What becomes of some rounds' messages. Each array has a row for each round, and a column for each link."""

    cause: NDArray[np.int8]
    """ARRIVES, or for a dropped message 1 + the place of its cause in DROP_CAUSES."""
    arrival: Floats
    copy_arrival: Floats | None = None
    """NaN where a message is not duplicated."""
    altered: list[tuple[Mask, Alteration]] = field(default_factory=list)
    """Messages whose values change, and how."""
    unpredictable: list[tuple[Mask, str]] = field(default_factory=list)
    """Messages that void the prediction if they arrive, each with the reason."""
    counts: dict[str, NDArray[Any]] = field(default_factory=dict)
    """What else the tally adds up for each message, by name, such as its "retries"."""

    def of_rounds(self, rows: slice | Indices) -> "Fate":
        return Fate(
            self.cause[rows],
            self.arrival[rows],
            None if self.copy_arrival is None else self.copy_arrival[rows],
            [(hit[rows], alter) for hit, alter in self.altered],
            [(hit[rows], reason) for hit, reason in self.unpredictable],
            {name: numbers[rows] for name, numbers in self.counts.items()},
        )


class _Risk(NamedTuple):
    """A way to lose a message, which each attempt to send the message meets anew."""

    cause: str
    chance: Floats | float


@dataclass
class Passage:
    """Some rounds' messages, on their way through links that have the same settings. `fate` covers just those links."""

    fate: Fate
    agents: Indices | slice
    settings: Settings
    rounds: list[int]
    """The rounds' numbers, which key their random draws."""
    times: Floats
    """When each round is sent, as a column."""
    in_use: Mask | None
    """Which of these links carry a message, unless all do."""
    streams: RandomStreams
    departure: Floats
    """When each message has left its sender, from which a copy's latency counts. A delay goes in `fate.arrival`."""
    sizes: Sequence[int] = ()
    """In a relay, each round's message in bytes."""
    risks: list[_Risk] = field(default_factory=list)
    attempts: list[Fate] = field(default_factory=list)
    """On a medium, what these links alone do to each attempt. An arrival here counts from the end of the attempt."""

    def uniform(self, purpose: str) -> Floats:
        """Draw a number in [0, 1) for each message. Links that are `shared` get one column for all."""
        numbers = self.streams.uniform(purpose, self.rounds)
        # The streams give a column for each agent, and a last one for the shared links.
        return numbers[:, -1:] if self.settings.get("shared") else numbers[:, self.agents]

    def drop(self, cause: str, hit: Mask | bool) -> None:
        """Drop the messages that are hit. A message is counted under the first cause that it meets."""
        is_first_cause = hit & (self.fate.cause == ARRIVES)
        self.fate.cause += is_first_cause.view(np.int8) * np.int8(DROP_CAUSES.index(cause) + 1)  # ARRIVES is zero.

    def lose(self, cause: str, chance: Floats | float) -> None:
        """Drop each message with this chance, which any retry of the message has too."""
        self.risks.append(_Risk(cause, chance))
        self.drop(cause, self.uniform(cause) < chance)

    def attempt(self, number: int, timeout: float) -> Fate:
        """Draw what the risks and the latency do to one attempt, counted from 0. The arrival is the latency alone."""
        shape = self.fate.cause.shape
        alone = replace(self, fate=Fate(np.zeros(shape, np.int8), np.zeros(shape)))
        # The first attempt has the draws that the message would have without retries.
        suffix = f" retry {number}" if number else ""
        for cause, chance in self.risks:
            alone.drop(cause, self.uniform(cause + suffix) < chance)

        model: LatencyModel | None = self.settings.get(Latency.key)
        if model and model.samples is not None:  # A retry reads on in the trace.
            alone.rounds = [first + number for first in self.rounds]
            alone.times = self.times + number * timeout
        alone.fate.arrival += Latency.draw(alone, "latency" + suffix)
        alone.drop("trace", np.isnan(alone.fate.arrival))
        return alone.fate


_DECLARED: list[type["Impairment"]] = []


class Impairment(ABC):
    """One thing that can go wrong. An instance serves one direction of all the links, and holds what they remember."""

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
    """Why a run with this impairment has no exact prediction. None if it only delays, drops or repeats messages."""
    has_memory: ClassVar[bool] = False
    """Whether a message's fate depends on earlier messages. The impairment is then shown the rounds in time order."""
    delays: ClassVar[bool] = True
    """Whether it may change `fate.arrival`. If no impairment of a link does, that array is a view of one column."""

    def __init_subclass__(cls) -> None:
        # IMPAIRMENTS is made once, at the foot of this file, from the classes that are declared by then.
        if "IMPAIRMENTS" in globals():
            raise TypeError(f"Define {cls.__name__} in {__name__} above IMPAIRMENTS, or no scenario can use it.")
        _DECLARED.append(cls)

    def __init__(self, links: int, period: int) -> None:
        self.links = links
        self.period = period

    @abstractmethod
    def apply(self, passage: Passage, value: Any, /) -> None:
        """Change `passage.fate`. It is called only for links on which the key is switched on, with the key's value."""

    @staticmethod
    def is_random(settings: Settings) -> bool:
        """Whether the fates that it sets depend on the seed."""
        return True


class Outage(Impairment):
    """Drops every message, before any other impairment sees it. The key's value is the cause, or "" once healed."""

    key = "down"
    unit = None
    stage = 0
    causes = ("outage", "partition")
    delays = False
    voids_prediction = None

    def apply(self, passage: Passage, cause: str) -> None:
        passage.drop(cause, True)

    @staticmethod
    def is_random(settings: Settings) -> bool:
        return False


class Latency(Impairment):
    """Delays each message by a constant, a draw or a sample of a trace. A trace may also mark a message as lost."""

    key = "latency"
    unit = Unit.LATENCY
    stage = 4
    causes = ("trace",)
    voids_prediction = None

    def apply(self, passage: Passage, model: LatencyModel) -> None:
        passage.fate.arrival += self.draw(passage, "latency")
        if model.samples is not None:  # A trace has NaN for a lost message.
            passage.drop("trace", np.isnan(passage.fate.arrival))

    @staticmethod
    def is_random(settings: Settings) -> bool:
        model: LatencyModel = settings["latency"]
        if model.samples is None:
            return model.distribution != "constant"
        return not settings.get("shared")

    @staticmethod
    def draw(passage: Passage, purpose: str) -> Floats | float:
        """Return a latency for each message, which is zero on links that have none."""
        model: LatencyModel | None = passage.settings.get("latency")
        if model is None:
            return 0.0
        if model.samples is None:
            return model.draw(lambda suffix: passage.uniform(purpose + suffix))

        # Each link enters the trace at a random place, which is always round 0's draw. Shared links enter at the start.
        starts = passage.streams.uniform("trace", [0])[:, passage.agents]
        if passage.settings.get("shared"):
            starts = np.zeros(starts.shape)
        return model.replay(starts, passage.rounds, passage.times)


class Loss(Impairment):
    """Drops each message with the same probability."""

    key = "loss"
    unit = Unit.PROBABILITY
    stage = 2
    causes = ("loss",)
    delays = False
    voids_prediction = None

    def apply(self, passage: Passage, probability: float) -> None:
        passage.lose("loss", probability)

    @staticmethod
    def is_random(settings: Settings) -> bool:
        return bool(settings["loss"] < 1)


class Burst(Impairment):
    """Gilbert-Elliott: with each message a link may `enter` or `leave` a bad state, which has its own loss."""

    key = "burst"
    unit = Unit.BURST
    stage = 3
    causes = ("burst",)
    delays = False
    voids_prediction = None
    has_memory = True

    def __init__(self, links: int, period: int) -> None:
        super().__init__(links, period)
        self._states = np.full(links, -1, np.int8)
        """For each link, 0 if it is good, 1 if it is bad, and -1 before its first message."""

    def apply(self, passage: Passage, chances: Mapping[str, float]) -> None:
        enter = chances["enter"]
        leave = chances["leave"]
        # Indexed by the state before: good, then bad. The state -1 takes the last entry, the long-run share of bad.
        chance_of_bad = np.array([enter, 1 - leave, enter / (enter + leave)])

        is_bad = np.empty(passage.fate.cause.shape, bool)
        states = self._states[passage.agents]
        # Each pass fills one round's row of `is_bad`. That row, read as 0 or 1, is the next round's `states`.
        for is_bad_now, numbers in zip(is_bad, passage.uniform("burst state"), strict=True):
            np.less(numbers, chance_of_bad.take(states), out=is_bad_now)
            states = is_bad_now.view(np.int8)
        self._states[passage.agents] = states

        passage.lose("burst", np.where(is_bad, chances["loss_bad"], chances["loss_good"]))


class Duplicate(Impairment):
    """Delivers a message twice. The copy has a latency of its own."""

    key = "duplicate"
    unit = Unit.PROBABILITY
    stage = 6
    voids_prediction = None

    def apply(self, passage: Passage, probability: float) -> None:
        is_copied = passage.uniform("duplicate") < probability
        arrival = passage.departure + Latency.draw(passage, "copy latency")
        passage.fate.copy_arrival = np.broadcast_to(np.where(is_copied, arrival, math.nan), passage.fate.cause.shape)


class Reorder(Impairment):
    """Holds a message back. By default that is for two periods, so that the next message is sure to overtake it."""

    key = "reorder"
    unit = Unit.PROBABILITY
    options: ClassVar = {"reorder_delay": Unit.TIME}
    stage = 5
    voids_prediction = None

    def apply(self, passage: Passage, probability: float) -> None:
        delay = passage.settings.get("reorder_delay", 2 * self.period)
        is_held = passage.uniform("reorder") < probability
        passage.fate.arrival += np.where(is_held, delay, 0.0)


class Rate(Impairment):
    """A link sends one message at a time. Up to `queue` more may wait, and further messages are dropped."""

    key = "rate"
    unit = Unit.RATE
    options: ClassVar = {"queue": Unit.COUNT}
    stage = 1
    causes = ("queue",)
    voids_prediction = None
    has_memory = True

    DEFAULT_QUEUE = 16

    def __init__(self, links: int, period: int) -> None:
        super().__init__(links, period)
        self._busy_until = np.zeros(links)

    def apply(self, passage: Passage, rate: float) -> None:
        queue = passage.settings.get("queue", self.DEFAULT_QUEUE)
        arrival = passage.fate.arrival
        busy_until = self._busy_until[passage.agents]
        is_full = np.empty(arrival.shape, bool)
        for row, time in enumerate(passage.times[:, 0].tolist()):
            service_time = (8 * passage.sizes[row] if isinstance(rate, BitRate) else 1) / rate
            service_start = np.maximum(busy_until, time)
            is_full[row] = service_start - time > queue * service_time + TICK_TOLERANCE
            arrival[row] = service_start + service_time
            # A message that is dropped, or never sent, takes none of the link's time.
            is_unserved = is_full[row] if passage.in_use is None else is_full[row] | ~passage.in_use[row]
            busy_until = np.where(is_unserved, service_start, arrival[row])
        self._busy_until[passage.agents] = busy_until

        passage.departure = arrival.copy()
        passage.drop("queue", is_full)

    @staticmethod
    def is_random(settings: Settings) -> bool:
        return False


class Quantize(Impairment):
    """Rounds each number in a message to its step."""

    key = "quantize"
    unit = Unit.STEPS
    stage = 7
    voids_prediction = "values were quantised"

    def apply(self, passage: Passage, steps: Floats) -> None:
        every_message = np.ones(passage.fate.cause.shape, bool)
        passage.fate.altered.append((every_message, partial(_rounded, steps[:, None])))

    @staticmethod
    def is_random(settings: Settings) -> bool:
        return False


class Ordered(Impairment):
    """Lets nothing overtake, as on TCP. A message or a copy waits for all that its link has sent before."""

    key = "ordered"
    unit = Unit.FLAG
    stage = 6.5
    voids_prediction = None
    has_memory = True

    def __init__(self, links: int, period: int) -> None:
        super().__init__(links, period)
        self._last_arrival = np.zeros(links)

    def apply(self, passage: Passage, is_on: bool) -> None:
        fate = passage.fate
        arrives = fate.cause == ARRIVES
        if passage.in_use is not None:
            arrives &= passage.in_use
        latest = fate.arrival if fate.copy_arrival is None else np.fmax(fate.arrival, fate.copy_arrival)
        # Row i is when the link is through with all before round i. A lost message holds up nothing.
        through = np.maximum.accumulate(np.vstack([self._last_arrival[passage.agents], np.where(arrives, latest, 0)]))
        self._last_arrival[passage.agents] = through[-1]

        np.maximum(fate.arrival, through[:-1], out=fate.arrival)
        if fate.copy_arrival is not None:
            fate.copy_arrival = np.maximum(fate.copy_arrival, fate.arrival)  # NaN stays NaN.

    @staticmethod
    def is_random(settings: Settings) -> bool:
        return False


class Retries(Impairment):
    """Sends a lost message again after a time-out. What an outage or a full queue has dropped is not sent again."""

    key = "retries"
    unit = Unit.RETRIES
    stage = 4.4
    voids_prediction = None

    def apply(self, passage: Passage, model: RetryModel) -> None:
        if passage.settings.get(Medium.key):  # A retry then needs the channel, which decides when it is sent.
            return
        fate = passage.fate
        curable = [DROP_CAUSES.index(cause) + 1 for cause in (*Latency.causes, *(risk.cause for risk in passage.risks))]
        is_lost = np.isin(fate.cause, curable)
        retries = np.zeros(fate.cause.shape, np.int8)
        for number in range(1, model.count + 1):
            if not is_lost.any():
                break
            attempt = passage.attempt(number, model.timeout)
            retries += is_lost
            passage.departure = passage.departure + is_lost * model.timeout
            np.copyto(fate.cause, attempt.cause, where=is_lost)
            np.copyto(fate.arrival, passage.departure + attempt.arrival, where=is_lost)
            is_lost &= attempt.cause != ARRIVES
        fate.counts["retries"] = retries

    @staticmethod
    def is_random(settings: Settings) -> bool:
        return False


class Medium(Impairment):
    """All the links share one channel. Each group of links draws its attempts here, and `media` then plays them out."""

    key = "medium"
    unit = Unit.MEDIUM
    stage = 4.5
    causes = ("collision", "replaced")
    voids_prediction = None
    has_memory = True

    def apply(self, passage: Passage, model: object) -> None:
        retries: RetryModel = passage.settings.get(Retries.key) or RetryModel(0, 0.0)
        passage.attempts = [passage.attempt(number, retries.timeout) for number in range(retries.count + 1)]

    @staticmethod
    def is_random(settings: Settings) -> bool:
        return bool(settings["medium"].access != "tdma")


def _rounded(steps: Floats, values: Floats) -> Floats:
    return np.asarray(np.round(values / steps) * steps)


def _units_by_key() -> dict[str, Unit]:
    """List the keys that a scenario may set, in the order of the classes above. A stored scenario keeps that order."""
    units = {}
    for kind in _DECLARED:
        if kind.unit:
            units[kind.key] = kind.unit
            units.update(kind.options)
    return units


IMPAIRMENTS = sorted(_DECLARED, key=lambda kind: kind.stage)
DROP_CAUSES = tuple(cause for kind in IMPAIRMENTS for cause in kind.causes)
IMPAIRMENT_UNITS = _units_by_key()


def switched_on(settings: Settings) -> list[type[Impairment]]:
    """Return the impairments that these settings call for, in the order in which a message meets them."""
    if settings.get(Outage.key):
        return [Outage]
    # A key that is missing or zero is off. `np.any` is for a value that is an array, such as the steps of `quantize`.
    return [kind for kind in IMPAIRMENTS if np.any(settings.get(kind.key, False))]
