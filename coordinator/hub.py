"""The hub's dealings with its workers, from the handshake to the goodbye.

The clocks in `virtual` and `realtime` decide when it listens and what it sends.
"""

import logging
from dataclasses import dataclass
from typing import Protocol

from h2coord.common import system
from h2coord.common.arrays import next_multiple
from h2coord.coordinator.exchange import Exchange
from h2coord.coordinator.membership import (
    RefusedError,
    WorkerSlot,
    check_reports,
    choose_slot,
    read_frame,
    share_of,
)
from h2coord.metrics.counts import Event, Rejections, Traffic
from h2coord.metrics.lateness import BINS, Lateness
from h2coord.wire.codec import ProtocolError, encode, unpack_finite
from h2coord.wire.messages import (
    Alive,
    Bye,
    Hello,
    History,
    Log,
    Measurement,
    Message,
    Ping,
    Pong,
    Ready,
    ReportBatch,
    Samples,
    Setup,
    Stop,
    Wait,
)
from h2coord.wire.parcels import Parcel
from h2coord.wire.transport import HubEnd

POLL_S = 0.05
HEARTBEAT_S = 0.25
GOODBYE_S = 2.0
# An agent's law and its plant are each called once a tick at most.
MAX_CALLS = 2


class RunEnded(Exception):
    """The run is over before its last tick."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(reason)
        self.status, self.reason = status, reason


class HubObserver(Protocol):
    """Whoever runs the hub: it keeps the measurements, and may steer the run."""

    def record(self, slot: WorkerSlot, measured: Measurement | Samples | History) -> None:
        """Raises ProtocolError if it is unsound. Ignores what it already has."""

    def recorded(self, slot: WorkerSlot) -> int:
        """The tick up to which it has this slot's measurements."""

    def released(self, parcels: list[Parcel]) -> None:
        """These broadcasts are about to go to the workers."""

    def membership_changed(self, slot: WorkerSlot) -> None: ...

    def log(self, level: int, text: str) -> None: ...

    def forward(self, slot: WorkerSlot, record: Log) -> None: ...

    def observe(self, hub: "Hub") -> None:
        """Called many times a second. May raise RunEnded."""


@dataclass(frozen=True)
class Policy:
    start_timeout_s: float
    continue_without_lost: bool
    max_frame: int


class Hub:
    def __init__(
        self,
        end: HubEnd,
        setup: Setup,
        exchange: Exchange,
        slots: list[WorkerSlot],
        policy: Policy,
        observer: HubObserver,
    ) -> None:
        self.end, self.setup, self.slots, self.observer = end, setup, slots, observer
        self._policy = policy
        self.schedule = setup.schedule
        self.exchange = exchange
        self._by_peer: dict[bytes, WorkerSlot] = {}
        self._next_check_s = self._next_heartbeat_s = self._checked_s = system.now()
        self._ending = False
        self.active = list(slots)
        self.started = False
        self.tick = 0
        self.pause_at = setup.schedule.ticks
        self.paused = False
        self.events: list[Event] = []
        self.rejected = dict.fromkeys(Rejections.__annotations__, 0)
        self.traffic = dict.fromkeys(Traffic.__annotations__, 0)
        self.step_lateness, self.release_lateness = Lateness(), Lateness()
        self.overruns = 0
        self._last_rejection = self._trouble = ""

    def assemble(self) -> None:
        """Wait until every slot is ready, so that nobody misses the first broadcast."""
        deadline_s = system.now() + self._policy.start_timeout_s
        waiting = list(self.slots)
        while waiting:
            self.listen(POLL_S)
            while waiting and waiting[-1].ready:
                waiting.pop()
            if waiting and system.now() > deadline_s:
                names = [str(slot) for slot in waiting if not slot.ready]
                raise RunEnded(
                    "failed",
                    f"{', '.join(names[:3])}{' and others' * (len(names) > 3)} did not join within "
                    f"{self._policy.start_timeout_s:g} s (run.start_timeout). {self._suspect(waiting)}".rstrip(),
                )
        self.started = True
        self.observer.log(logging.INFO, "Everyone is ready, and the run starts.")

    def send(self, slot: WorkerSlot, frame: bytes) -> None:
        if slot.peer is None:
            return
        self.traffic["frames_out"] += 1
        self.traffic["bytes_out"] += len(frame)
        if not self.end.send(slot.peer, frame):
            if not (slot.disconnected_s or slot.finished or self._ending):
                self.observer.log(logging.WARNING, f"{slot} is disconnected.")
            slot.disconnected_s = slot.disconnected_s or system.now()
        elif slot.disconnected_s:
            self.observer.log(logging.INFO, f"{slot} reconnected.")
            slot.disconnected_s, slot.in_sync_s = None, slot.in_sync_s if "alive" in slot.features else system.now()

    def release(self, tick: int) -> list[Parcel]:
        """The broadcasts that may be used by this tick."""
        parcels = self.exchange.shim.release(tick)
        if self.setup.metering.uptakes:
            self.observer.released(parcels)
        return parcels

    def listen(self, timeout_s: float) -> tuple[WorkerSlot, ReportBatch | Ready] | None:
        """Handle one frame. Returns it if it is sound and the clock has to act on it."""
        received = self.end.receive(timeout_s)
        now_s = system.now()
        taken = None
        if received:
            peer, frame = received
            self.traffic["frames_in"] += 1
            self.traffic["bytes_in"] += len(frame)
            try:
                taken = self._screen(peer, frame, now_s)
            except ProtocolError as error:
                self.reject(error)
        if now_s >= self._next_check_s and not self._ending:
            self._check(now_s)
        return taken

    def reject(self, error: ProtocolError) -> None:
        count = self.rejected[error.kind] = self.rejected[error.kind] + 1
        what = f"({error.kind}): {str(error)[:200].rstrip('.')}."
        self._last_rejection = f"The last message that the hub rejected {what}"
        # A flood is logged only as its count doubles.
        if count <= 8 or count.bit_count() == 1:
            self.observer.log(logging.WARNING, f"Rejected message {count} of its kind {what}")

    def _screen(self, peer: bytes, frame: bytes, now_s: float) -> tuple[WorkerSlot, ReportBatch | Ready] | None:
        message = read_frame(frame, self._policy.max_frame)
        if isinstance(message, Hello):
            self._admit(peer, message)
            return None
        if message.run != self.setup.run:
            raise ProtocolError("wrong_run", "it names another run")
        slot = self._by_peer.get(peer)
        if slot is None:
            raise ProtocolError("wrong_agent", "the sender holds no slot")
        slot.heard_s = now_s
        if isinstance(message, ReportBatch):
            self._take_reports(slot, message, now_s)
            return slot, message
        if isinstance(message, Ready):
            slot.ready = True
            return slot, message
        if isinstance(message, Ping):
            self.send(slot, encode(Pong(message.sent_s, system.now(), self.observer.recorded(slot))))
        elif isinstance(message, Alive):
            slot.in_sync_s = max(slot.in_sync_s, min(message.probe_s, now_s))
            if slot.calls < message.calls <= MAX_CALLS * (self.schedule.ticks + 1) * len(slot.agents):
                slot.calls, slot.progress_s = message.calls, now_s
        elif isinstance(message, Log):
            self.observer.forward(slot, message)
        else:
            self._take_goodbye(slot, message)
        return None

    def _admit(self, peer: bytes, hello: Hello) -> None:
        slot = self._by_peer.get(peer)
        if slot is None:
            try:
                slot = choose_slot(self.slots, hello, self.setup)
            except RefusedError as refusal:
                self._tell(peer, Stop("refused", str(refusal)))
                raise ProtocolError("refused", str(refusal)) from None
            if slot is None:
                return
            slot.peer, slot.features, slot.calls = peer, hello.features, 0
            slot.setup_again_s = WorkerSlot.setup_again_s
            self._by_peer[peer] = slot
            self.observer.log(logging.INFO, f"{slot} joined.")
            if "parts" in hello.features:
                self.end.allow_parts(peer)
        slot.heard_s, (again_s, wait_s) = system.now(), slot.setup_again_s
        # A worker says hello until its set-up has come, and answering each one would swamp a slow link.
        if not slot.ready and slot.heard_s >= again_s and (self.end.grace_s or not again_s):
            slot.setup_again_s = slot.heard_s + 2 * wait_s, 2 * wait_s
            self.send(slot, encode(share_of(self.setup, slot.agents)))

    def _tell(self, peer: bytes, message: Message) -> None:
        self.end.send(peer, encode(message))

    def _take_reports(self, slot: WorkerSlot, reports: ReportBatch, now_s: float) -> None:
        check_reports(reports, slot, self.setup, self.exchange.width)
        if reports.measurements or reports.samples:
            recorded = self.observer.recorded(slot)
            for measured in reports.measurements + reports.samples:
                self.observer.record(slot, measured)
            if self.observer.recorded(slot) > recorded:
                slot.progress_s = now_s

    def _take_goodbye(self, slot: WorkerSlot, bye: Bye) -> None:
        if slot.finished:
            return
        for measurement in bye.measurements:
            self.observer.record(slot, measurement)
        if bye.history:
            self.observer.record(slot, bye.history)
        if bye.lateness:
            self.step_lateness.counts += unpack_finite(bye.lateness, BINS)
        self.overruns += bye.overruns
        slot.finished = True
        if self._ending:
            return
        if bye.reason == "diverged":
            raise RunEnded("diverged", "The loop diverged.")
        if bye.reason == "error":
            raise RunEnded("failed", f"{slot} failed. {bye.detail}")
        self.lose(slot, "left the run")

    def _check(self, now_s: float) -> None:
        self._next_check_s = now_s + POLL_S
        # Time in which the hub itself did not run is not held against the workers.
        held_up_s, self._checked_s = now_s - self._checked_s, now_s
        if held_up_s > 2 * HEARTBEAT_S:
            for slot in self.active:
                slot.progress_s += held_up_s
                slot.disconnected_s = slot.disconnected_s and slot.disconnected_s + held_up_s
        self.observer.observe(self)
        if now_s < self._next_heartbeat_s:
            return
        self._next_heartbeat_s = now_s + HEARTBEAT_S
        floor = self.exchange.oldest_pending_stamp()
        self.end.advice()  # This also clears the transport's queue of events.
        if bool(trouble := self.end.trouble()) != bool(self._trouble):
            self.observer.log(logging.WARNING if trouble else logging.INFO, trouble or "The hub has reconnected.")
        self._trouble = trouble
        for slot in self.slots:
            is_overdue = "alive" in slot.features and now_s - slot.progress_s > HEARTBEAT_S
            was_disconnected_s = slot.disconnected_s
            self.send(slot, encode(Wait(self.observer.recorded(slot), floor, now_s if is_overdue else 0)))
            if was_disconnected_s and slot.disconnected_s and now_s - was_disconnected_s > self.end.grace_s:
                self.lose(slot, "closed its connection")

    def _suspect(self, slots: list[WorkerSlot]) -> str:
        """What may be why these slots have not done what they should."""
        # Over a broker, a peer that is heard and gets nowhere is losing its large packets.
        still_heard = any(system.now() - slot.heard_s < 3 and not (slot.ready and not self.started) for slot in slots)
        advice = self.end.advice() if (still_heard if self.end.drops_silently else not self.started) else ""
        return " ".join(filter(None, [self.end.trouble(), self._last_rejection, advice]))

    def lose_if_stalled(self, slot: WorkerSlot, allowance_s: float = 0.0) -> None:
        timeout_s = self.schedule.timeout_s
        if self._checked_s - slot.progress_s > timeout_s + allowance_s:
            if trouble := self.end.trouble():
                raise RunEnded("failed", f"{trouble} It did not return within {timeout_s:g} s (run.timeout).")
            stalled = f"has made no progress for {timeout_s:g} s. {self._suspect([slot])}".rstrip()
            self.lose(slot, f"{stalled} If one step really takes that long, raise run.timeout")

    def lose(self, slot: WorkerSlot, what_happened: str) -> None:
        """Carry on without a worker if the policy allows, and otherwise end the run."""
        if slot.lost and slot.peer is None:
            return
        reason = f"{slot} {what_happened}."
        if not (self.started and self._policy.continue_without_lost) or self.active == [slot]:
            slot.finished = True
            raise RunEnded("failed", reason)
        if slot.peer is not None:
            self._tell(slot.peer, Stop("failed", f"The hub has dropped this worker: {reason}"))
            del self._by_peer[slot.peer]
        slot.peer = slot.disconnected_s = None
        slot.ready = slot.finished = False
        if not slot.lost:
            slot.lost = True
            self.active = [other for other in self.active if other is not slot]
            slot.absence = self.exchange.remove(slot.agents, slot.next_stamp)
            self.note("lost", slot.agents, reason)
            self.observer.membership_changed(slot)

    def take_back(self, slot: WorkerSlot, tick: int) -> None:
        """Let a lost slot's new holder start at this tick."""
        assert slot.absence is not None
        slot.lost, slot.first_tick, slot.progress_s = False, tick, system.now()
        slot.next_stamp = next_multiple(tick, self.schedule.period)
        self.active = [other for other in self.slots if not other.lost]
        self.exchange.readmit(slot.absence, tick)
        self.note("returned", slot.agents, f"{slot} came back.")
        self.observer.membership_changed(slot)

    def note(self, kind: str, agents: range | list[int] | None, text: str, links: list[str] | None = None) -> None:
        listed, time_s = None if agents is None else list(agents), self.tick * self.schedule.tick_s
        self.observer.log(logging.WARNING if kind == "lost" else logging.INFO, text)
        self.events.append(Event(time=time_s, kind=kind, agents=listed, text=text, **{"links": links} if links else {}))

    def finish(self, stop: Stop) -> None:
        """Tell everyone to stop, and collect the last measurements of those who answer promptly."""
        self._ending = True
        frame = encode(stop)
        deadline_s = system.now() + GOODBYE_S
        listeners = [slot for slot in self.slots if slot.peer is not None]
        resend_s, give_up = 0.0, stop.reason == "failed" or not self.end.grace_s
        while listeners and (now_s := system.now()) < deadline_s:
            if now_s > resend_s:
                resend_s = now_s + HEARTBEAT_S
                for slot in listeners:
                    self.send(slot, frame)
            listeners = [slot for slot in listeners if not slot.finished]
            frames_in = self.traffic["frames_in"]
            self.listen(POLL_S * any(not (slot.disconnected_s and give_up) for slot in listeners))
            # A worker that has gone may have its goodbye still queued, so it is given up only once nothing is left.
            if give_up and self.traffic["frames_in"] == frames_in:
                listeners = [slot for slot in listeners if not slot.disconnected_s]
