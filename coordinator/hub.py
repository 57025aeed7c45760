"""The hub's dealings with its workers, from the handshake to the goodbye.

docs/reference/protocol.md describes the messages.

A run has three stages:

1. `assemble` waits until every slot is ready. A peer says hello, is given a slot and its set-up, and answers `Ready`.
2. A clock, in `virtual` or `realtime`, runs the ticks. The clock decides when the hub listens and what it sends.
3. `finish` tells every worker to stop, and collects their last measurements.

The hub has no thread or timer of its own, so every wait in these stages is a loop around `listen`. That method handles
one frame, and returns only what the clock has to act on: reports and `Ready`. It also does the periodic work, which is
to call the observer and to send heartbeats. So any call of `listen` may lose a worker, or raise `RunEnded`.

No frame is trusted. A bad one raises `ProtocolError` on its way in, is counted as rejected, and the run goes on. Any
frame may also be lost, so each side repeats what goes unanswered, and a repeat must do no harm.

A worker is lost if it leaves, stays disconnected, or makes no progress for the run's timeout. Only work counts as
progress, because a stalled worker may still answer heartbeats. A loss ends the run unless the policy says to continue.
The slot's agents are then absent from later rounds, and on the real clock a new worker may take the slot.

A name that ends in `_s` is in seconds of the wall clock. Other times are in ticks.
"""

import logging
from dataclasses import dataclass

from h2coord.common import system
from h2coord.common.arrays import next_multiple
from h2coord.coordinator.exchange import Exchange
from h2coord.coordinator.faults import FaultLog
from h2coord.coordinator.membership import RefusedError, WorkerSlot, check_reports, choose_slot, read_frame, share_of
from h2coord.coordinator.observer import HubObserver
from h2coord.metrics.counts import Event, Traffic
from h2coord.metrics.lateness import BINS, Lateness
from h2coord.wire.codec import ProtocolError, encode, unpack_finite
from h2coord.wire.messages import Alive, Bye, Hello, Log, Ping, Pong, Ready, ReportBatch, Setup, Stop, Wait
from h2coord.wire.parcels import Parcel
from h2coord.wire.transport import HubEnd

# The longest that one `listen` waits, and the time between two turns of the periodic work.
POLL_S = 0.05
HEARTBEAT_S = 0.25
# The longest that `finish` waits for the workers' goodbyes.
GOODBYE_S = 2.0
# An agent's law and its plant are each called once a tick at most. A higher count is not believed as progress.
MAX_CALLS_PER_TICK = 2
# The error for slots that did not join names only so many.
MAX_NAMED_SLOTS = 3

# A message that the clock has to act on, and its sender.
ClockMessage = tuple[WorkerSlot, ReportBatch | Ready]


class RunEnded(Exception):
    """The run is over before its last tick."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(reason)
        self.status = status
        self.reason = reason


@dataclass(frozen=True)
class Policy:
    """What the hub tolerates of its workers."""

    start_timeout_s: float
    continue_without_lost: bool
    max_frame: int
    """In bytes."""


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
        self.end = end
        self.setup = setup
        self.schedule = setup.schedule
        self.exchange = exchange
        self.observer = observer
        self._policy = policy

        self.slots = slots
        self.active = list(slots)
        """The slots that are not lost. The list is replaced and never changed, so `is` detects a change."""
        self._slot_of_peer: dict[bytes, WorkerSlot] = {}

        self.started = False
        self.tick = 0
        self.pause_at = setup.schedule.ticks
        """The tick at which the virtual clock waits until the observer moves this on. The run's end is no pause."""
        self.paused = False
        self._ending = False
        self._checked_s = system.now()
        """When the periodic work was last done. Stalls are judged as of then."""
        self._next_check_s = self._checked_s
        self._next_heartbeat_s = self._checked_s

        self.events: list[Event] = []
        self.faults = FaultLog(end, observer)
        self.rejected = self.faults.rejected
        self.traffic = dict.fromkeys(Traffic.__annotations__, 0)
        self.step_lateness = Lateness()
        """On the real clock, how late the workers stepped. `release_lateness` is how late the hub sent broadcasts."""
        self.release_lateness = Lateness()
        self.overruns = 0
        """On the real clock, how often a worker fell more than a tick behind."""

    # The start and the end

    def assemble(self) -> None:
        """Wait until every slot is ready, so that nobody misses the first broadcast."""
        deadline_s = system.now() + self._policy.start_timeout_s
        waiting = list(self.slots)
        while waiting:
            self.listen(POLL_S)
            # Only the end of the list is looked at, so `waiting` may still have ready slots further up.
            while waiting and waiting[-1].ready:
                waiting.pop()
            if waiting and system.now() > deadline_s:
                raise RunEnded("failed", self._why_not_assembled(waiting))
        self.started = True
        self.observer.log(logging.INFO, "Everyone is ready, and the run starts.")

    def _why_not_assembled(self, waiting: list[WorkerSlot]) -> str:
        names = [str(slot) for slot in waiting if not slot.ready]
        missing = ", ".join(names[:MAX_NAMED_SLOTS])
        if len(names) > MAX_NAMED_SLOTS:
            missing += " and others"
        causes = self.faults.likely_causes(waiting, started=self.started)
        return (
            f"{missing} did not join within {self._policy.start_timeout_s:g} s (run.start_timeout). {causes}".rstrip()
        )

    def finish(self, stop: Stop) -> None:
        """Tell everyone to stop, and collect the last measurements of those who answer promptly."""
        self._ending = True
        frame = encode(stop)
        deadline_s = system.now() + GOODBYE_S
        resend_s = 0.0
        # `grace_s` is how long the transport waits for a disconnected peer, and is 0 if none can reconnect.
        awaits_reconnection = stop.reason != "failed" and bool(self.end.grace_s)
        awaited = [slot for slot in self.slots if slot.peer is not None]
        while awaited:
            now_s = system.now()
            if now_s >= deadline_s:
                return
            if now_s > resend_s:
                resend_s = now_s + HEARTBEAT_S
                for slot in awaited:
                    self.send(slot, frame)

            awaited = [slot for slot in awaited if not slot.finished]
            may_still_answer = any(awaits_reconnection or not slot.disconnected_s for slot in awaited)
            frames_before = self.traffic["frames_in"]
            self.listen(POLL_S if may_still_answer else 0.0)
            # A worker that has gone may have its goodbye still queued, so it is given up only once nothing is left.
            if not awaits_reconnection and self.traffic["frames_in"] == frames_before:
                awaited = [slot for slot in awaited if not slot.disconnected_s]

    # Sending

    def send(self, slot: WorkerSlot, frame: bytes) -> None:
        """Send a frame to the slot's worker, if it has one, and note whether the worker is connected."""
        if slot.peer is None:
            return
        self.traffic["frames_out"] += 1
        self.traffic["bytes_out"] += len(frame)
        is_connected = self.end.send(slot.peer, frame)
        if not is_connected and not slot.disconnected_s:
            if not (slot.finished or self._ending):
                self.observer.log(logging.WARNING, f"{slot} is disconnected.")
            slot.disconnected_s = system.now()
        elif is_connected and slot.disconnected_s:
            self.observer.log(logging.INFO, f"{slot} reconnected.")
            slot.disconnected_s = None
            if "alive" not in slot.features:
                # This peer answers no probe, so assume that whatever was under way is lost.
                slot.in_sync_s = system.now()

    def release(self, tick: int) -> list[Parcel]:
        """Take from the shim the broadcasts that may be used by this tick."""
        parcels = self.exchange.shim.release(tick)
        if self.setup.metering.uptakes:  # The run accounts for what stale reports cost, which needs the rounds.
            self.observer.released(parcels)
        return parcels

    # Receiving

    def listen(self, timeout_s: float) -> ClockMessage | None:
        """Handle one frame, and any periodic work. Returns the message if it is sound and is for the clock."""
        received = self.end.receive(timeout_s)
        now_s = system.now()
        for_clock = None
        if received:
            peer, frame = received
            self.traffic["frames_in"] += 1
            self.traffic["bytes_in"] += len(frame)
            try:
                for_clock = self._handle_frame(peer, frame, now_s)
            except ProtocolError as error:
                self.faults.reject(error)
        if now_s >= self._next_check_s and not self._ending:
            self._do_periodic_work(now_s)
        return for_clock

    def _handle_frame(self, peer: bytes, frame: bytes, now_s: float) -> ClockMessage | None:
        message = read_frame(frame, self._policy.max_frame)
        if isinstance(message, Hello):
            self._handle_hello(peer, message)
            return None
        if message.run != self.setup.run:
            raise ProtocolError("wrong_run", "it names another run")
        slot = self._slot_of_peer.get(peer)
        if slot is None:
            raise ProtocolError("wrong_agent", "the sender holds no slot")

        slot.heard_s = now_s
        if isinstance(message, ReportBatch):
            self._handle_reports(slot, message, now_s)
            return slot, message
        if isinstance(message, Ready):
            slot.ready = True
            return slot, message
        if isinstance(message, Ping):
            self.send(slot, encode(Pong(message.sent_s, system.now(), self.observer.recorded(slot))))
        elif isinstance(message, Alive):
            # `probe_s` echoes when the hub sent its probe, or is 0. Frames keep their order, so all that the hub
            # sent before the probe has been answered or lost.
            slot.in_sync_s = max(slot.in_sync_s, min(message.probe_s, now_s))
            if slot.calls < message.calls <= MAX_CALLS_PER_TICK * (self.schedule.ticks + 1) * len(slot.agents):
                slot.calls = message.calls
                slot.progress_s = now_s
        elif isinstance(message, Log):
            self.observer.forward(slot, message)
        else:
            self._handle_goodbye(slot, message)
        return None

    def _handle_hello(self, peer: bytes, hello: Hello) -> None:
        slot = self._slot_of_peer.get(peer) or self._admit(peer, hello)
        if slot is None:
            return
        slot.heard_s = system.now()
        # A worker says hello until its set-up has come, and answering each hello would swamp a slow link.
        # Where no peer can reconnect, the set-up is sent only once.
        peers_can_reconnect = self.end.grace_s > 0
        is_first_setup = not slot.next_setup_s
        may_send = peers_can_reconnect or is_first_setup
        if may_send and not slot.ready and slot.heard_s >= slot.next_setup_s:
            slot.next_setup_s = slot.heard_s + slot.setup_wait_s
            slot.setup_wait_s *= 2
            self.send(slot, encode(share_of(self.setup, slot.agents)))

    def _admit(self, peer: bytes, hello: Hello) -> WorkerSlot | None:
        """Give a new peer its slot. Returns None if the peer has to ask again."""
        try:
            slot = choose_slot(self.slots, hello, self.setup)
        except RefusedError as refusal:
            self.end.send(peer, encode(Stop("refused", str(refusal))))
            raise ProtocolError("refused", str(refusal)) from None
        if slot is None:
            return None
        slot.give_to(peer, hello.features)
        self._slot_of_peer[peer] = slot
        self.observer.log(logging.INFO, f"{slot} joined.")
        if "parts" in hello.features:  # The peer can put together a frame that comes in several packets.
            self.end.allow_parts(peer)
        return slot

    def _handle_reports(self, slot: WorkerSlot, reports: ReportBatch, now_s: float) -> None:
        """Check the reports, which are left to the clock, and record the measurements that came with them."""
        check_reports(reports, slot, self.setup, self.exchange.width)
        if reports.measurements or reports.samples:
            recorded_before = self.observer.recorded(slot)
            for measured in reports.measurements + reports.samples:
                self.observer.record(slot, measured)
            if self.observer.recorded(slot) > recorded_before:
                slot.progress_s = now_s

    def _handle_goodbye(self, slot: WorkerSlot, bye: Bye) -> None:
        if slot.finished:  # A repeat must not be counted again.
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

    # Watching the workers

    def _do_periodic_work(self, now_s: float) -> None:
        since_last_s = now_s - self._checked_s
        self._checked_s = now_s
        self._next_check_s = now_s + POLL_S
        # Time in which the hub itself did not run is not held against the workers.
        if since_last_s > 2 * HEARTBEAT_S:
            for slot in self.active:
                slot.extend_timeouts(since_last_s)

        self.observer.observe(self)
        if now_s >= self._next_heartbeat_s:
            self._next_heartbeat_s = now_s + HEARTBEAT_S
            self.faults.check_transport()
            self._send_heartbeats(now_s)

    def _send_heartbeats(self, now_s: float) -> None:
        """Send each worker a `Wait`, and lose those that have been disconnected for too long."""
        oldest_pending_stamp = self.exchange.oldest_pending_stamp()
        for slot in self.slots:
            # A peer with the feature "alive" answers a heartbeat that has a time. A time of 0 asks for no answer.
            needs_probe = "alive" in slot.features and now_s - slot.progress_s > HEARTBEAT_S
            heartbeat = Wait(self.observer.recorded(slot), oldest_pending_stamp, now_s if needs_probe else 0)
            disconnected_since_s = slot.disconnected_s
            self.send(slot, encode(heartbeat))
            # `send` has just found out whether the worker is connected now.
            is_still_disconnected = slot.disconnected_s is not None
            if is_still_disconnected and disconnected_since_s and now_s - disconnected_since_s > self.end.grace_s:
                self.lose(slot, "closed its connection")

    def lose_if_stalled(self, slot: WorkerSlot, allowance_s: float = 0.0) -> None:
        """Lose a worker that has made no progress for the run's timeout and the allowance."""
        timeout_s = self.schedule.timeout_s
        if self._checked_s - slot.progress_s <= timeout_s + allowance_s:
            return
        trouble = self.end.trouble()
        if trouble:  # The hub's own connection is down, so the worker is not to blame.
            raise RunEnded("failed", f"{trouble} It did not return within {timeout_s:g} s (run.timeout).")
        causes = self.faults.likely_causes([slot], started=self.started)
        stalled = f"has made no progress for {timeout_s:g} s. {causes}".rstrip()
        self.lose(slot, f"{stalled} If one step really takes that long, raise run.timeout")

    def lose(self, slot: WorkerSlot, what_happened: str) -> None:
        """Carry on without a worker if the policy allows, and otherwise end the run."""
        # A lost slot that has a peer has a new worker, which is not yet readmitted and can be lost in its turn.
        if slot.lost and slot.peer is None:
            return
        reason = f"{slot} {what_happened}."
        is_last_worker = self.active == [slot]
        may_continue = self.started and self._policy.continue_without_lost and not is_last_worker
        if not may_continue:
            slot.finished = True
            raise RunEnded("failed", reason)

        if slot.peer is not None:
            self.end.send(slot.peer, encode(Stop("failed", f"The hub has dropped this worker: {reason}")))
            del self._slot_of_peer[slot.peer]
        slot.vacate()
        if not slot.lost:
            slot.lost = True
            self.active = [other for other in self.active if other is not slot]
            slot.absence = self.exchange.remove(slot.agents, slot.next_stamp)
            self.add_event("lost", slot.agents, reason)
            self.observer.membership_changed(slot)

    def readmit(self, slot: WorkerSlot, tick: int) -> None:
        """Let a lost slot's new worker start at this tick."""
        assert slot.absence is not None
        slot.lost = False
        slot.first_tick = tick
        slot.progress_s = system.now()
        slot.next_stamp = next_multiple(tick, self.schedule.period)
        self.active = [other for other in self.slots if not other.lost]
        self.exchange.readmit(slot.absence, tick)
        self.add_event("returned", slot.agents, f"{slot} came back.")
        self.observer.membership_changed(slot)

    def add_event(self, kind: str, agents: range | list[int] | None, text: str, links: list[str] | None = None) -> None:
        """Log an event, and add it to those that the result lists."""
        self.observer.log(logging.WARNING if kind == "lost" else logging.INFO, text)
        time = self.tick * self.schedule.tick_s
        agent_list = None if agents is None else list(agents)
        optional_fields = {"links": links} if links else {}
        self.events.append(Event(time=time, kind=kind, agents=agent_list, text=text, **optional_fields))
