"""What the device's program and the aggregator's share: the law's file, the topics, and the checks on a message."""

import json
import logging
import re
from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.devices.exported import ExportedLaw
from h2coord.devices.law_file import id_of_keys, law_of_keys, read_keys
from h2coord.devices.messages import Message, finite_vector
from h2coord.devices.programs.broker import Incoming, Outgoing
from h2coord.errors import MessageError, ScenarioError

# A warning of one kind is given at most once in this time.
WARNING_INTERVAL_S = 60
# A number beyond this size is a fault. It would overflow in the law's arithmetic.
LARGEST = 1e30
# Unless the law or a flag says otherwise, a peer that is silent for so many periods is taken to be gone.
SILENT_PERIODS = 10

_LOG = logging.getLogger("h2coord.devices")


@dataclass(frozen=True)
class LawFile:
    exported: ExportedLaw
    keys: dict[str, Any]
    id: str
    """It is in every message, so that programs with different laws do not take each other's."""

    @classmethod
    def read(cls, path: Path) -> "LawFile":
        keys = read_keys(path)
        return cls(law_of_keys(keys, path), keys, id_of_keys(keys))

    @property
    def tick_s(self) -> float:
        return self.exported.design.kinds[0].tick_s

    @property
    def delay(self) -> int:
        """The ticks from a broadcast's stamp to its first use. In the field that is never less than one."""
        return max(self.exported.design.kinds[0].delay, 1)


class Topics:
    def __init__(self, base: str) -> None:
        base = base.rstrip("/")
        if not base or len(base) > 200 or re.search(r"[+#]|^\$", base) or not base.isprintable():
            raise ScenarioError(f"--topic {base[:80]!r}: give a topic such as site/fleet, with no + or #.")
        self.base = base
        self.broadcast = f"{base}/broadcast"
        self.total = f"{base}/total"
        self.memo = f"{base}/memo"

    def report(self, agent: int | str) -> str:
        return f"{self.base}/report/{agent}"

    def broadcast_to(self, agent: int) -> str:
        return f"{self.broadcast}/{agent}"


class Program(ABC):
    """One program's part in the fleet. `running` calls `step` on each tick, and carries the messages."""

    name: str
    """For its log and its connection."""
    subscriptions: list[str]
    goodbye: Outgoing | None = None
    """Sent when it stops, and by the broker if it dies."""
    lead = 0.0
    """How long before its tick each step is due, in ticks."""

    def __init__(self, law: LawFile, topics: Topics) -> None:
        self.law = law
        self.topics = topics
        self.header: dict[str, Any] = {"law": law.id, "tick_s": law.tick_s}
        self.dropped: Counter[str] = Counter()
        """The messages that were not used, by the reason."""
        self.ticks = 0
        self.has_ended = False
        self.to_read_again: set[str] = set()
        """Topics whose retained message the program wants to be sent once more."""
        self._warned_at: dict[str, float] = {}
        self._now = 0.0

    @abstractmethod
    def start_at(self, tick: int) -> None:
        """Begin afresh: at the start, and when the clock has jumped."""

    @abstractmethod
    def step(self, tick: int, messages: list[Incoming], now: float) -> tuple[list[Outgoing], Message]:
        """Do a tick. Returns what to publish, and the line for the log."""

    @abstractmethod
    def skip(self, tick: int, now: float) -> tuple[list[Outgoing], Message]:
        """As `step`, for a tick that had passed before the program got to it."""

    def stop(self) -> None:  # noqa: B027
        """Leave things safe."""

    def close(self) -> None:  # noqa: B027
        """Let go of what the program drives."""

    def warn(self, kind: str, text: str, interval_s: float = WARNING_INTERVAL_S) -> None:
        if abs(self._now - self._warned_at.get(kind, -np.inf)) >= interval_s:
            self._warned_at[kind] = self._now
            # The text may quote a peer, who must not forge a line or steer a terminal.
            _LOG.warning("%s", "".join(letter if letter.isprintable() else " " for letter in text))

    def drop(self, reason: str, incoming: Incoming, detail: str) -> None:
        self.dropped[reason] += 1
        count = self.dropped[reason]
        self.warn(reason, f"Dropped a {reason} message on {incoming.topic[:80]} ({count:,} so far). {detail}")

    def signed(self, message: Message, now: float) -> str:
        return json.dumps(message | {"law": self.law.id, "sent": round(now, 6)}, allow_nan=False, separators=(",", ":"))

    def opened(self, incoming: Incoming) -> Message | None:
        """Return the message if it is a current one of this law. Otherwise count it as dropped."""
        if incoming.is_retained:
            self.drop("retained", incoming, "The broker kept it from an earlier time.")
            return None
        try:
            message = json.loads(incoming.payload, parse_float=_bounded, parse_int=_bounded_int)
        except (ValueError, RecursionError):
            message = None
        if not isinstance(message, dict):
            self.drop("bad", incoming, f"It is no JSON object, or holds a number beyond {LARGEST:g}.")
        elif message.get("law") != self.law.id:
            self.drop("foreign", incoming, "It is not of this law. Give every program a copy of the same file.")
        else:
            return message
        return None

    def latency_of(self, message: Message, incoming: Incoming, sender: str) -> float:
        """Return how long the message took by the two clocks, and warn if those clocks disagree."""
        sent = message.get("sent")
        if not isinstance(sent, int | float):
            raise MessageError('It needs "sent", in seconds since 1970.')
        latency_s = incoming.arrived - sent
        tick_s = self.law.tick_s
        if latency_s < -tick_s / 2:
            fact = f"The clock of {sender} is at least {-latency_s:.3g} s ahead of this program's."
            self.warn("clock ahead", f"{fact} Set both by NTP, to well within a tick of {tick_s:g} s.")
        elif latency_s > self.law.delay * tick_s:
            fact = f"A message from {sender} took {latency_s:.3g} s by the two clocks, which is more than the delay."
            self.warn("clock behind", f"{fact} The link or the sender is slow, or the sender's clock is behind.")
        return round(latency_s, 6)


def _bounded(text: str) -> float:
    number = float(text)
    if not abs(number) <= LARGEST:
        raise ValueError(text)
    return number


def _bounded_int(text: str) -> int:
    _bounded(text)
    return int(text)


def numbers_in(text: str | bytes, size: int) -> Floats | None:
    """Read so many numbers, as in `120`, `[1.5, 2]` or `1.5 2`. Returns None for anything else."""
    try:
        cells = re.split(r"[\s,]+", (text if isinstance(text, str) else text.decode()).strip().strip("[]").strip())
        return finite_vector([_bounded(cell) for cell in cells], size)
    except ValueError:
        return None
