"""Writes messages.csv, which has a row for each message to or from a traced agent.

A row is written once nothing more can happen to its message, so the rows are not in order of time. Its fate is "used",
"unused", "dropped" or "in_flight", and its cause says why the message was not used. The shim tells the log when each
message is sent and released. The log works out the rest from the deadline and the agents' control instants.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from h2coord.common.arrays import Mask, Recipients, next_multiple
from h2coord.common.rounds import TICK_TOLERANCE, Round
from h2coord.netsim.impairments import DROP_CAUSES, Fate
from h2coord.wire.messages import Schedule

COLUMNS = "direction,agent,stamp,sent,arrived,used,fate,cause"


@dataclass
class _Message:
    """A message whose row is still to be written. Times are in ticks."""

    direction: str
    agent: int
    stamp: int
    sent: float
    arrived: float | None = None
    used: float | None = None
    """The tick on which its round closed, or on which its agent is to use it."""
    is_repeat: bool = False
    """Whether this is the later to arrive of an original and its copy."""


class MessageLog:
    def __init__(self, schedule: Schedule, deadline: int, traced: list[int], write: Callable[[str], object]) -> None:
        self._schedule = schedule
        self._deadline = deadline
        self._write = write
        self._traced = np.array(sorted(traced), np.intp)

        self._open_rounds: dict[int, list[tuple[int, _Message]]] = {}
        """By stamp, the reports that will be on time, each with its due tick."""
        self._unusable_reports: list[tuple[int, int, _Message]] = []
        """A heap of the late and repeated reports, by their due tick and then by a number that breaks ties."""
        self._tie_breakers = itertools.count()
        self._going_down: dict[tuple[int, int], list[_Message]] = {}
        """By agent and stamp, a broadcast and any repeat of it, until they are released."""
        self._newest: dict[int, _Message] = {}
        """For each agent, the newest broadcast that has reached it. That broadcast has no row until a newer comes."""
        write(f"{COLUMNS}\n")

    def reports_sent(self, stamps: range, fate: Fate, sent: Mask | None, not_before: int) -> None:
        """Follow these rounds' reports. The arguments are those of `Shim.route_reports`."""
        for row, stamp in enumerate(stamps):
            arriving = self._sift_dropped("uplink", stamp, time=stamp, fate=fate, row=row, sent=sent)
            for message in itertools.chain(*arriving):
                # The due tick, as in `Shim._due_ticks`. An arrival after the end counts as on the tick after the last.
                # `arrived` is always set here, and `or 0` is only for the type checker.
                arrival = min(message.arrived or 0, self._schedule.ticks)
                due = max(math.ceil(arrival - TICK_TOLERANCE), not_before)
                if message.is_repeat or due > stamp + self._deadline:
                    heapq.heappush(self._unusable_reports, (due, next(self._tie_breakers), message))
                else:
                    self._open_rounds.setdefault(stamp, []).append((due, message))

    def broadcasts_sent(self, rounds: list[Round], fate: Fate, recipients: Mask | None) -> None:
        """Write the rows of the reports that these rounds have used, and follow the rounds' broadcasts."""
        for row, round_ in enumerate(rounds):
            for _, report in self._open_rounds.pop(round_.stamp, []):
                report.used = round_.time
                self._write_row(report, "used")
            for copies in self._sift_dropped("downlink", round_.stamp, round_.time, fate, row, recipients):
                self._going_down[copies[0].agent, round_.stamp] = copies

    def _sift_dropped(
        self, direction: str, stamp: int, time: float, fate: Fate, row: int, sent: Mask | None
    ) -> Iterator[list[_Message]]:
        """Write the rows of a round's dropped messages. For each other message, yield it and any repeat of it."""
        # `row` is this round's row in `fate` and in `sent`, whose columns are the agents. A `sent` of None is all.
        agents = self._traced if sent is None else self._traced[sent[row, self._traced]]
        for agent in agents.tolist():
            cause = fate.cause[row, agent]
            if cause:  # Zero is a message that arrives, and a drop is 1 + its place in DROP_CAUSES.
                self._write_row(_Message(direction, agent, stamp, time), "dropped", DROP_CAUSES[cause - 1])
                continue

            arrivals = [fate.arrival[row, agent]]
            if fate.copy_arrival is not None and not np.isnan(fate.copy_arrival[row, agent]):
                arrivals.append(fate.copy_arrival[row, agent])
            yield [
                _Message(direction, agent, stamp, time, arrival, is_repeat=place > 0)
                for place, arrival in enumerate(sorted(arrivals))
            ]

    def released(self, stamp: int, due: int, agents: Recipients | None) -> None:
        """Note that the shim has handed a broadcast to these agents. None is all."""
        traced = self._traced if agents is None else np.intersect1d(self._traced, agents)
        for agent in traced.tolist():
            copies = self._going_down[agent, stamp]
            message = copies.pop(0)  # They are in order of arrival, and the shim releases each on its own.
            if not copies:
                del self._going_down[agent, stamp]
            if message.is_repeat:
                self._write_row(message, "unused", "duplicate")
            else:
                self._receive(message, due)

    def _receive(self, message: _Message, due: int) -> None:
        """Do as the agent does: on each control instant, it uses the newest broadcast that it has."""
        previous = self._newest.get(message.agent)
        if previous and previous.stamp > message.stamp:
            self._write_row(message, "unused", "superseded")
            return

        delay = self._schedule.delay
        # The first control instant from `due` on. The instants are at the delay plus a multiple of the control step.
        message.used = delay + next_multiple(due - delay, self._schedule.control_step)
        self._newest[message.agent] = message

        if previous is None:
            return
        # If both wait for the same control instant, the agent uses only the newer.
        if previous.used == message.used:
            self._write_row(previous, "unused", "superseded")
        else:
            self._write_row(previous, "used")

    def advance(self, tick: int) -> None:
        """Write the rows of the late and repeated reports that have arrived by this tick."""
        while self._unusable_reports and self._unusable_reports[0][0] <= tick:
            _, _, message = heapq.heappop(self._unusable_reports)
            self._write_row(message, "unused", "duplicate" if message.is_repeat else "late")

    def finish(self, ticks: int) -> None:
        """Write all the remaining rows, for a run that has ended after this many ticks."""
        self.advance(ticks - 1)
        for message in self._newest.values():
            assert message.used is not None
            if message.used < ticks:
                self._write_row(message, "used")
            else:
                self._write_row(message, "unused", "ended")

        in_flight = [message for _, _, message in self._unusable_reports]
        for copies in self._going_down.values():
            in_flight += copies
        for due, message in itertools.chain(*self._open_rounds.values()):
            if due < ticks:  # The report arrived, but its round had not closed when the run ended.
                self._write_row(message, "unused", "ended")
            else:
                in_flight.append(message)

        for message in in_flight:
            message.arrived = None  # The time was drawn when it was sent, and the run never got that far.
            self._write_row(message, "in_flight", "ended")

    def _write_row(self, message: _Message, fate: str, cause: str = "") -> None:
        used = message.used if fate == "used" else None
        ticks = (message.stamp, message.sent, message.arrived, used)
        seconds = ("" if tick is None else f"{tick * self._schedule.tick_s:.12g}" for tick in ticks)
        self._write(",".join([message.direction, str(message.agent), *seconds, fate, cause]) + "\n")
