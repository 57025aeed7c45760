"""The real clock. Every deadline is reckoned from one origin, so lateness never adds up to drift."""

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


class RealClock:
    def __init__(self, hub: Hub) -> None:
        self._hub, self._exchange = hub, hub.exchange
        self._ticks = hub.schedule.ticks
        self._tick_s = hub.schedule.tick_s / hub.schedule.speed
        self.origin_s = system.now() + NOTICE_S

    def run(self) -> None:
        hub = self._hub
        for slot in hub.slots:
            slot.progress_s = self.origin_s
            self._start(slot)
        while any(hub.observer.recorded(slot) < self._ticks for slot in hub.active):
            following = self._exchange.tick + 1
            wait_s = self._time_of(following) - system.now() if following < self._ticks else POLL_S
            self._listen(min(wait_s, POLL_S))
            tick = min(math.floor(self._now()), self._ticks - 1)
            if tick > self._exchange.tick:
                self._release(tick)
                # Reports that were waiting while the hub slept are on time.
                for _ in range(4 * len(hub.slots)):
                    if not self._listen(0):
                        break
                self._exchange.no_reports_before(min(slot.next_stamp for slot in hub.active))
            if tick >= 0:
                hub.tick = tick
                self._exchange.advance(tick)
                self._release(tick)
            if tick >= following or wait_s >= POLL_S:
                for slot in hub.active:
                    if hub.observer.recorded(slot) < self._ticks:
                        hub.lose_if_stalled(slot, self._tick_s + NOTICE_S)
        hub.tick = self._ticks
        self._exchange.advance(self._ticks - 1)

    def _now(self) -> float:
        return (system.now() - self.origin_s) / self._tick_s

    def _time_of(self, tick: int) -> float:
        return self.origin_s + tick * self._tick_s

    def _start(self, slot: WorkerSlot) -> None:
        self._hub.send(slot, encode(Start(self.origin_s, slot.first_tick)))

    def _listen(self, timeout_s: float) -> bool:
        taken = self._hub.listen(timeout_s)
        if taken is None:
            return False
        slot, message = taken
        if isinstance(message, Ready):
            if slot.lost:
                tick = min(math.ceil(self._now() + NOTICE_S / self._tick_s), self._ticks)
                self._hub.take_back(slot, tick)
            self._start(slot)
        elif message.values and not slot.lost:
            self._submit(slot, message)
        return True

    def _submit(self, slot: WorkerSlot, reports: ReportBatch) -> None:
        if reports.tick > self._now() + 1 + NOTICE_S / self._tick_s:
            self._hub.reject(ProtocolError("malformed", f"{slot} reported ahead of the clock"))
            return
        period = self._hub.schedule.period
        agents, size = slice(slot.agents.start, slot.agents.stop), len(slot.agents)
        values = np.frombuffer(reports.values, DOUBLE).reshape(-1, self._exchange.width, size)
        silent = unpack_bits(reports.silent, len(values), size) if reports.silent else None
        for index, columns in enumerate(values):
            stamp = reports.stamp + index * period
            if stamp >= slot.next_stamp:
                self._exchange.submit(stamp, agents, columns, None if silent is None else silent[index])
                slot.next_stamp, slot.progress_s = stamp + period, system.now()

    def _release(self, tick: int) -> None:
        parcels = self._hub.release(tick)
        if not parcels:
            return
        hub = self._hub
        frames = grant_frames(parcels, hub.active, self._exchange, tick + 1, flush=False)
        now_s = system.now()
        for slot, frame in zip(hub.active, frames, strict=True):
            hub.send(slot, frame)
        for parcel in parcels:
            hub.release_lateness.add(now_s - self._time_of(parcel.due))
