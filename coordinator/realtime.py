"""The real clock: ticks pass with the wall clock, and the hub waits for no worker.

Reports are submitted as they come, and each broadcast is sent on the tick on which it falls due. Every deadline is
reckoned from one origin, so lateness never adds up to drift.
"""

import math

import numpy as np

from h2coord.common import system
from h2coord.coordinator.grants import grant_frames
from h2coord.coordinator.hub import POLL_S, Hub
from h2coord.coordinator.membership import WorkerSlot
from h2coord.wire.codec import DOUBLE, ProtocolError, encode, unpack_bits
from h2coord.wire.messages import Ready, ReportBatch, Start

# Time for the start message to reach a worker before its first tick.
NOTICE_S = 0.2
# Before a new tick, the hub reads at most so many waiting frames for each slot, so that a flood cannot stop the clock.
MAX_BACKLOG_PER_SLOT = 4


class RealClock:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._exchange = hub.exchange
        self._ticks = hub.schedule.ticks
        self._wall_tick_s = hub.schedule.tick_s / hub.schedule.speed
        """How long a tick lasts on the wall clock."""
        self.origin_s = system.now() + NOTICE_S
        """The time of tick 0."""

    def run(self) -> None:
        """Run until every worker's measurements have reached the last tick. Raises RunEnded if the run ends early."""
        hub = self._hub
        exchange = self._exchange
        for slot in hub.slots:
            slot.progress_s = self.origin_s
            self._send_start(slot)

        while any(hub.observer.recorded(slot) < self._ticks for slot in hub.active):
            next_tick = exchange.tick + 1
            wait_s = self._time_of(next_tick) - system.now() if next_tick < self._ticks else POLL_S
            self._listen(min(wait_s, POLL_S))

            # This is negative until the origin, and `exchange.tick` is -1 until tick 0 is done.
            tick = min(math.floor(self._now_in_ticks()), self._ticks - 1)
            if tick > exchange.tick:
                self._send_due_broadcasts(tick)
                # Reports that were waiting while the hub slept are on time, so read them before any round closes.
                for _ in range(MAX_BACKLOG_PER_SLOT * len(hub.slots)):
                    if not self._listen(0):
                        break
                exchange.no_reports_before(min(slot.next_stamp for slot in hub.active))
            if tick >= 0:
                hub.tick = tick
                exchange.advance(tick)
                self._send_due_broadcasts(tick)

            # Look for stalls on each new tick, and on each poll while no tick is near.
            if tick >= next_tick or wait_s >= POLL_S:
                for slot in hub.active:
                    if hub.observer.recorded(slot) < self._ticks:
                        hub.lose_if_stalled(slot, self._wall_tick_s + NOTICE_S)

        hub.tick = self._ticks
        exchange.advance(self._ticks - 1)

    def _now_in_ticks(self) -> float:
        return (system.now() - self.origin_s) / self._wall_tick_s

    def _time_of(self, tick: int) -> float:
        return self.origin_s + tick * self._wall_tick_s

    def _send_start(self, slot: WorkerSlot) -> None:
        self._hub.send(slot, encode(Start(self.origin_s, slot.first_tick)))

    def _listen(self, timeout_s: float) -> bool:
        """Handle one frame, and return whether it was for the clock."""
        received = self._hub.listen(timeout_s)
        if received is None:
            return False
        slot, message = received
        if isinstance(message, Ready):
            # Either the worker has missed its start message, or it is a lost slot's new worker.
            if slot.lost:
                first_tick = math.ceil(self._now_in_ticks() + NOTICE_S / self._wall_tick_s)
                self._hub.readmit(slot, min(first_tick, self._ticks))
            self._send_start(slot)
        elif message.values and not slot.lost:
            self._submit(slot, message)
        return True

    def _submit(self, slot: WorkerSlot, reports: ReportBatch) -> None:
        """Hand the exchange those rounds of the batch that this slot has not reported before."""
        # A worker may be ahead of the hub by one tick and the notice, and no more.
        if reports.tick > self._now_in_ticks() + 1 + NOTICE_S / self._wall_tick_s:
            self._hub.faults.reject(ProtocolError("malformed", f"{slot} reported ahead of the clock"))
            return
        period = self._hub.schedule.period
        agents = slice(slot.agents.start, slot.agents.stop)
        size = len(slot.agents)
        values = np.frombuffer(reports.values, DOUBLE).reshape(-1, self._exchange.width, size)
        silent = unpack_bits(reports.silent, len(values), size) if reports.silent else None
        for index, round_values in enumerate(values):
            stamp = reports.stamp + index * period
            if stamp >= slot.next_stamp:
                self._exchange.submit(stamp, agents, round_values, None if silent is None else silent[index])
                slot.next_stamp = stamp + period
                slot.progress_s = system.now()

    def _send_due_broadcasts(self, tick: int) -> None:
        hub = self._hub
        parcels = hub.release(tick)
        if not parcels:
            return
        # The grant's `until` is the next tick, but on this clock no worker waits for it.
        frames = grant_frames(parcels, hub.active, self._exchange, tick + 1, flush=False)
        now_s = system.now()
        for slot, frame in zip(hub.active, frames, strict=True):
            hub.send(slot, frame)
        for parcel in parcels:
            hub.release_lateness.add(now_s - self._time_of(parcel.due))
