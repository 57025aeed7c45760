"""A worker on the real clock. It reports on the tick and steps half a tick later, whatever has arrived.

The half tick lets a broadcast that the shim releases on the tick reach the worker in time to be used.
"""

import time

from msgspec.structs import replace

from h2coord.agents.connection import POLL_S, Connection
from h2coord.agents.worker import Worker
from h2coord.common import system
from h2coord.metrics.lateness import Lateness
from h2coord.wire.codec import pack
from h2coord.wire.messages import Bye, Grant, Measurement, Pong, Ready, ReportBatch, Start, Stop, Wait

# The workers' steps are spread over this share of a tick.
STAGGER = 0.2
# A worker is ready once it has had so many echoes from which to estimate the hub's clock.
FIRST_ECHOES = 8
PING_EVERY_S = 1.0
# Waiting on the socket is precise to a millisecond or two, and sleeping is precise.
SLEEP_LAST_S = 0.002
# A wait this short is slept through. What arrives is not needed until it ends, and listening costs two wake-ups.
SLEEP_THROUGH_S = 0.02


class PacedWorker:
    def __init__(self, connection: Connection, worker: Worker) -> None:
        self._connection = connection
        self._worker = worker
        self._setup = worker.setup
        self._wall_tick_s = self._setup.schedule.tick_s / self._setup.schedule.speed
        self._lateness = Lateness()
        self._overruns = 0
        """How many steps began only after the next tick's time had come."""
        self._unconfirmed: list[tuple[float, Measurement]] = []
        """The measurements that the hub is not known to have, each with the time at which it was sent."""
        self._answered_ping_s = 0.0
        """When the last answered ping was sent. Frames keep their order, so all before it has arrived or is lost."""
        self._pinged_s = 0.0
        self._awaits_echo = False
        self._oldest_to_come = 0
        """The hub's latest `floor`, the oldest pending stamp. The inbox is told of it after the next step."""

    def run(self) -> Bye | None:
        """Returns a goodbye that the hub has yet to answer, if the worker ends before the run does."""
        start = self._await_start()
        if start is None:
            return None
        if start.tick > 0:  # The run is already under way.
            self._worker.begin_at(start.tick)
        ticks = self._setup.schedule.ticks
        # Staggered a little, so that workers that share a core do not all wake at once.
        pause_s = self._wall_tick_s * (0.5 + STAGGER * self._setup.first / self._setup.count)
        # Each pass steps to `tick`, sends its reports on the tick, and then takes in broadcasts for `pause_s` more.
        for tick in range(start.tick, ticks + 1):
            answer = self._worker.step(tick)
            if isinstance(answer, Bye):
                return self._with_timing(answer)
            self._worker.group.inbox.oldest_to_come = self._oldest_to_come
            on_the_tick = start.origin_s + tick * self._wall_tick_s
            if answer.values or answer.measurements or tick == ticks:
                self._wait_until(on_the_tick)
                self._send(answer)
            late_s = self._wait_until(on_the_tick + pause_s)
            if self._worker.stop or tick == ticks:
                break
            self._lateness.add(late_s)
            if pause_s + late_s > self._wall_tick_s:
                self._overruns += 1
        # All ticks are done. Until the hub says stop, empty batches let `_send` repeat any lost measurement.
        while not self._worker.stop:
            self._wait_until(self._connection.hub_time() + POLL_S)
            self._send(ReportBatch(self._setup.run, self._setup.first, ticks, ticks, bytearray()))
        self._connection.send(self._with_timing(self._worker.bye()))
        return None

    def _await_start(self) -> Start | None:
        connection = self._connection
        repeat_at = 0.0
        while True:
            if connection.echoes < FIRST_ECHOES:
                connection.ping(self._setup.run)
            elif system.now() > repeat_at:
                connection.send(Ready(self._setup.run))
                repeat_at = system.now() + POLL_S
            message = connection.receive()
            if isinstance(message, Start):
                return message
            if isinstance(message, Stop):
                connection.send(self._worker.handle(message) or self._worker.bye())
                return None

    def _send(self, reports: ReportBatch) -> None:
        """Measurements are not part of the experiment, so any that the transport lost are sent again."""
        now_s = system.now()
        # The oldest unconfirmed measurement is lost if it was sent before a ping that has been answered.
        if self._unconfirmed and self._unconfirmed[0][0] < self._answered_ping_s:
            # The hub takes them only in order, so all after a lost one are needed too.
            self._unconfirmed = [(now_s, measurement) for _, measurement in self._unconfirmed]
            for _, measurement in self._unconfirmed:
                self._connection.send(replace(reports, values=b"", silent=b"", measurements=(measurement,)))
        self._unconfirmed += [(now_s, measurement) for measurement in reports.measurements]
        self._connection.send(reports)

    def _confirm(self, recorded: int) -> None:
        """Forget the measurements that the hub has, which are those up to the tick `recorded`."""
        self._unconfirmed = [(sent_s, measured) for sent_s, measured in self._unconfirmed if measured.stop > recorded]

    def _wait_until(self, deadline_s: float) -> float:
        """Take in what arrives until the deadline or a stop. Returns how late the worker woke."""
        connection = self._connection
        while not self._worker.stop:
            left_s = deadline_s - connection.hub_time()
            if system.now() - self._pinged_s > PING_EVERY_S:
                self._pinged_s = system.now()
                self._awaits_echo = True
                connection.ping(self._setup.run)
            elif left_s > (SLEEP_LAST_S if self._awaits_echo else SLEEP_THROUGH_S):
                # An echo is timed when it is read, so even a short wait listens while one is on its way.
                self._listen(min(left_s - SLEEP_LAST_S / 2, POLL_S))
            elif left_s > 0:
                time.sleep(left_s)
            else:
                while self._listen(0):
                    pass
                return -left_s
        return 0.0

    def _listen(self, timeout_s: float) -> bool:
        """Take in one message. Returns whether any came in time."""
        message = self._connection.receive(timeout_s)
        if isinstance(message, Grant):
            self._worker.group.inbox.add(message)
            self._oldest_to_come = message.floor
        elif isinstance(message, Wait):
            self._confirm(message.recorded)
            self._oldest_to_come = message.floor
        elif isinstance(message, Pong):
            self._awaits_echo = False
            self._answered_ping_s = message.sent_s
            self._confirm(message.recorded or 0)  # A pong may leave `recorded` out, and 0 confirms nothing.
        elif isinstance(message, Stop):
            self._worker.stop = message
        return message is not None

    def _with_timing(self, bye: Bye) -> Bye:
        return replace(bye, overruns=self._overruns, lateness=pack(self._lateness.counts))
