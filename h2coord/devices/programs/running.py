"""The loop of a field program. It follows the wall clock, and ends only on a signal or at the end of its duration."""

import hashlib
import json
import logging
import math
import signal
import time
from collections.abc import Callable
from pathlib import Path

from h2coord.devices.messages import Message
from h2coord.devices.programs.base import Program
from h2coord.devices.programs.broker import BrokerLink, Outgoing
from h2coord.devices.programs.log import FieldLog
from h2coord.user_code.loader import current_traceback

# A program that falls behind does the ticks that it missed by its model. Past so many, it begins afresh.
MAX_SKIPPED_TICKS = 100
# The longest sleep, which is how soon a signal or a step of the clock is noticed.
POLL_S = 0.1

_LOG = logging.getLogger("h2coord.devices")


def run_program(program: Program, url: str, folder: Path | None, log_bytes: int, duration_s: float | None) -> None:
    # Signals are only noted, so that a tick is never cut short.
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, frame: signals.append(received))
    end = time.monotonic() + (math.inf if duration_s is None else duration_s)

    log = FieldLog(folder, program.name, program.header, log_bytes) if folder else None
    if log:
        log.keep_copy(f"law-{program.law.id}.json", json.dumps(program.law.keys).encode())
    # One name for all its connections, so that the broker ends an old one before it admits the next.
    fleet = hashlib.sha256(f"{program.topics.base} {program.law.id}".encode()).hexdigest()[:6]
    link = BrokerLink(url, f"h2c{fleet}-{program.name}", program.subscriptions, program.goodbye)
    loop = TickLoop(program, link, log, time.time())
    try:
        while not (signals or program.has_ended) and time.monotonic() < end:
            wait_s = loop.catch_up(time.time)
            time.sleep(min(max(wait_s, 0), POLL_S))
    finally:
        program.stop()
        program.close()
        link.close(program.goodbye)
        if log:
            log.write({"tick": loop.tick, "stopped": True, "dropped": program.dropped})
            log.close()


class TickLoop:
    """Calls the program once for each tick of the wall clock, whatever the clock or the program does."""

    def __init__(self, program: Program, link: BrokerLink, log: FieldLog | None, now: float) -> None:
        self._program = program
        self._link = link
        self._log = log
        self._dropped_logged = 0
        self.tick = self._tick_at(now) + 1
        """The next one to do."""
        program.start_at(self.tick)

    def _tick_at(self, now: float) -> int:
        return math.floor(now / self._program.law.tick_s + self._program.lead)

    def catch_up(self, clock: Callable[[], float]) -> float:
        """Do the ticks that are due. Returns the time until the next."""
        program = self._program
        now = clock()
        current = self._tick_at(now)
        if not self.tick - 2 <= current <= self.tick + MAX_SKIPPED_TICKS:
            jump_s = (current - self.tick) * program.law.tick_s
            self._restart(current, f"The clock has jumped by {jump_s:+.3g} s, or the program stood still.")
        if current > self.tick:
            program.warn("overrun", f"The program missed {current - self.tick} tick(s), as it was held up.")
        while self.tick <= current:
            self._do_tick(now, is_missed=self.tick < current)
        return (self.tick - program.lead) * program.law.tick_s - clock()

    def _do_tick(self, now: float, *, is_missed: bool) -> None:
        program = self._program
        outgoing: list[Outgoing]
        try:
            outgoing, entry = (
                program.skip(self.tick, now) if is_missed else program.step(self.tick, self._link.take(), now)
            )
        except Exception:  # Such as numbers that overflow. A fleet must not stop for that.
            program.stop()
            self._restart(self.tick + 1, f"A tick failed: {current_traceback().splitlines()[-1]}.")
            return
        self._link.publish(outgoing)
        while program.to_read_again:
            self._link.subscribe_again(program.to_read_again.pop())
        self._write(entry)
        program.ticks += 1
        self.tick += 1

    def _restart(self, tick: int, cause: str) -> None:
        self._program.warn("restart", f"{cause} The law begins afresh.")
        self._write({"tick": self.tick, "event": f"{cause} The law begins afresh."})
        self.tick = tick
        self._program.start_at(tick)

    def _write(self, entry: Message) -> None:
        if not self._log:
            return
        dropped = self._program.dropped
        if dropped.total() > self._dropped_logged:
            self._dropped_logged = dropped.total()
            entry["dropped"] = dropped
        self._log.write(entry)
        while self._link.events:
            self._log.write({"tick": self.tick, "event": self._link.events.popleft()})
