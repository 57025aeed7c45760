"""The story of each traced agent's messages. A row is written once nothing more can happen to its message."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from h2coord.common.arrays import Mask, Recipients, next_multiple
from h2coord.common.rounds import Round
from h2coord.netsim.impairments import CAUSES, SLACK, Fate
from h2coord.wire.messages import Schedule

COLUMNS = "direction,agent,stamp,sent,arrived,used,fate,cause"


@dataclass
class _Message:
    """Times are in ticks."""

    direction: str
    agent: int
    stamp: int
    sent: float
    arrived: float | None = None
    used: float | None = None
    is_repeat: bool = False


class MessageLog:
    def __init__(self, schedule: Schedule, deadline: int, traced: list[int], write: Callable[[str], object]) -> None:
        self._schedule, self._deadline, self._write = schedule, deadline, write
        self._traced = np.array(sorted(traced), np.intp)
        self._going_up: list[tuple[int, int, _Message]] = []
        """A heap of the reports that no round will take, by the tick on which they arrive."""
        self._order = itertools.count()
        self._open_rounds: dict[int, list[tuple[int, _Message]]] = {}
        self._going_down: dict[tuple[int, int], list[_Message]] = {}
        self._newest: dict[int, _Message] = {}
        """For each agent, the newest broadcast that has reached it. It has no row until another does."""
        write(f"{COLUMNS}\n")

    def _sent(
        self, direction: str, stamp: int, time: float, fate: Fate, row: int, sent: Mask | None
    ) -> Iterator[list[_Message]]:
        """For each message that is not dropped: the first to arrive, and any copy."""
        for agent in (self._traced if sent is None else self._traced[sent[row, self._traced]]).tolist():
            if cause := fate.cause[row, agent]:
                self._row(_Message(direction, agent, stamp, time), "dropped", CAUSES[cause - 1])
                continue
            arrivals = [fate.arrival[row, agent]]
            if fate.copy_arrival is not None and not np.isnan(fate.copy_arrival[row, agent]):
                arrivals.append(fate.copy_arrival[row, agent])
            yield [
                _Message(direction, agent, stamp, time, arrival, is_repeat=bool(place))
                for place, arrival in enumerate(sorted(arrivals))
            ]

    def reports_sent(self, stamps: range, fate: Fate, sent: Mask | None, not_before: int) -> None:
        for row, stamp in enumerate(stamps):
            for message in itertools.chain(*self._sent("uplink", stamp, stamp, fate, row, sent)):
                due = max(math.ceil(min(message.arrived or 0, self._schedule.ticks) - SLACK), not_before)
                if message.is_repeat or due > stamp + self._deadline:
                    heapq.heappush(self._going_up, (due, next(self._order), message))
                else:
                    self._open_rounds.setdefault(stamp, []).append((due, message))

    def averages_sent(self, rounds: list[Round], fate: Fate, recipients: Mask | None) -> None:
        for row, round_ in enumerate(rounds):
            time, stamp = round_.time, round_.stamp
            for _, report in self._open_rounds.pop(stamp, []):
                report.used = time
                self._row(report, "used", "")
            for copies in self._sent("downlink", stamp, time, fate, row, recipients):
                self._going_down[copies[0].agent, stamp] = copies

    def released(self, stamp: int, due: int, agents: Recipients | None) -> None:
        for agent in (self._traced if agents is None else np.intersect1d(self._traced, agents)).tolist():
            copies = self._going_down[agent, stamp]
            message = copies.pop(0)
            if not copies:
                del self._going_down[agent, stamp]
            if message.is_repeat:
                self._row(message, "unused", "duplicate")
            else:
                self._offer(message, due)

    def _offer(self, message: _Message, due: int) -> None:
        """An agent takes up the newest broadcast that it has, on each tick on which its input may change."""
        delay, earlier = self._schedule.delay, self._newest.get(message.agent)
        if earlier and earlier.stamp > message.stamp:
            self._row(message, "unused", "superseded")
            return
        message.used = delay + next_multiple(due - delay, self._schedule.control_step)
        self._newest[message.agent] = message
        if earlier:
            self._row(earlier, *(("unused", "superseded") if earlier.used == message.used else ("used", "")))

    def advance(self, tick: int) -> None:
        while self._going_up and self._going_up[0][0] <= tick:
            message = heapq.heappop(self._going_up)[2]
            self._row(message, "unused", "duplicate" if message.is_repeat else "late")

    def finish(self, ticks: int) -> None:
        """The run has ended after this many ticks."""
        self.advance(ticks - 1)
        for message in self._newest.values():
            assert message.used is not None
            self._row(message, *(("used", "") if message.used < ticks else ("unused", "ended")))
        in_flight = [message for *_, message in self._going_up] + [*itertools.chain(*self._going_down.values())]
        for due, message in itertools.chain(*self._open_rounds.values()):
            if due < ticks:
                self._row(message, "unused", "ended")
            else:
                in_flight.append(message)
        for message in in_flight:
            message.arrived = None
            self._row(message, "in_flight", "ended")

    def _row(self, message: _Message, fate: str, cause: str) -> None:
        ticks = (message.stamp, message.sent, message.arrived, message.used if fate == "used" else None)
        times = ("" if tick is None else f"{tick * self._schedule.tick_s:.12g}" for tick in ticks)
        self._write(",".join([message.direction, str(message.agent), *times, fate, cause]) + "\n")
