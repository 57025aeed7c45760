"""The hub's observer: it keeps the measurements, watches the workers, and keeps the launcher informed.

The hub calls it from its own thread, so nothing here needs a lock. `observe` is the regular call, in which the
launcher's commands are carried out and its news is sent. The other calls pass on what the hub has just received.
"""

import math
import queue
import time
from typing import Protocol

import numpy as np

from h2coord.common import system
from h2coord.common.pipes import describe_exit
from h2coord.coordinator.exchange import Exchange
from h2coord.coordinator.hub import Hub, RunEnded
from h2coord.coordinator.membership import WorkerSlot, share_of
from h2coord.launch.job import Job
from h2coord.launch.logs import RUN_LOGGER, RowFile, RunLog
from h2coord.launch.processes import WorkerProcesses
from h2coord.launch.steering import Ask, Command, CommandError, Reply, obey
from h2coord.laws import law_named
from h2coord.metrics.counts import MessageCounts
from h2coord.metrics.record import Record, State
from h2coord.metrics.recorder import Recorder
from h2coord.metrics.samples import SampleMeter
from h2coord.metrics.staleness import Ledger
from h2coord.netsim.message_log import MessageLog
from h2coord.wire.codec import ProtocolError
from h2coord.wire.messages import History, Log, Measurement, Samples
from h2coord.wire.parcels import Parcel
from h2coord.wire.transport import HubEnd

STATE_EVERY_S = 0.1
RECORD_EVERY_S = 0.5
# A record of a million agents is slow to make, so records may take only this share of the time.
RECORD_SHARE = 0.02


News = State | Record | Reply | Log


class Launcher(Protocol):
    """What the hub needs of the launcher, whether that is behind a pipe or in the same process."""

    commands: "queue.SimpleQueue[Command]"

    def tell(self, news: News) -> None: ...

    def is_busy(self) -> bool:
        """Whether earlier news is still on its way."""
        ...

    def note_progress(self) -> None:
        """Note that a call into the user's code, on the hub's thread, has just returned."""


class Supervisor:
    def __init__(self, job: Job, end: HubEnd, processes: WorkerProcesses, launcher: Launcher) -> None:
        self._job = job
        self._processes = processes
        self._launcher = launcher

        # The ledger keeps the incomplete rounds for the exact cost. `uptakes` has workers list their receptions for it.
        ledger = Ledger(job.setup, job.intensities, job.memory) if job.setup.metering.uptakes else None
        self._recorder = Recorder(job.setup, job.slots, job.batch_edges, job.weight_norm, ledger)
        self._sample_meters: dict[WorkerSlot, SampleMeter] = {}
        """For the agents that send raw samples, and leave the measuring to the hub."""

        design = job.network.design
        aggregator = law_named(design.law).aggregator(design)
        if job.aggregator:
            from h2coord.laws.user.aggregator import UserAggregator  # Only such a run pays for loading it.

            aggregator = UserAggregator(aggregator, job.aggregator, launcher.note_progress)
        if self._recorder.prices:
            aggregator.on_plan = self._recorder.prices.add
        exchange = Exchange(job.setup, job.network, aggregator)
        self.hub = Hub(end, job.setup, exchange, job.slots, job.policy, self)
        if job.start_paused:
            self.hub.pause_at = 0

        self.started_at: float | None = None
        """When the run's clock starts, by `system.now`. None until all the workers are ready."""
        self._next_state_s = 0.0
        self._next_record_s = 0.0
        self._told_paused = False
        """Whether the last state sent by `observe` showed a pause."""
        self._trace_points_told = 0
        """How many trace points the launcher has had. A running record carries only the later ones."""

        self._log = RunLog()
        self._message_file = RowFile(job.message_log) if job.message_log else None
        if self._message_file:
            traced = job.setup.metering.traced
            exchange.shim.message_log = MessageLog(self.hub.schedule, design.deadline, traced, self._message_file.add)

    def log(self, level: int, text: str) -> None:
        """Add a line to the result's log, and send it to the launcher's handlers."""
        # A peer's own words may be quoted, and must not forge a line or steer a terminal.
        text = "".join(letter if letter.isprintable() else " " for letter in text)
        text = f"t = {self.hub.tick * self.hub.schedule.tick_s:g} s: {text}"
        self._log.add(level, text)
        self._launcher.tell(Log(self._job.setup.run, RUN_LOGGER, level, text))

    def forward(self, slot: WorkerSlot, record: Log) -> None:
        """Pass on to the launcher what the user's code has logged in a worker."""
        if slot.external or not self._job.workers:  # A job has no workers if the user starts them.
            raise ProtocolError("malformed", "only the run's own workers may send logs")
        self._launcher.tell(record)

    def finish_messages(self) -> None:
        """Complete the file of messages, if there is one. Raises RunEnded if it cannot be written."""
        message_log = self.hub.exchange.shim.message_log
        if self._message_file and message_log:
            message_log.finish(self.hub.tick)
            self._message_file.flush()

    @property
    def elapsed_s(self) -> float:
        return max(system.now() - self.started_at, 0) if self.started_at else 0.0

    def record(self, slot: WorkerSlot, measured: Measurement | Samples | History) -> None:
        """Keep what a worker has measured. Raw samples are first turned into measurements."""
        if isinstance(measured, History):
            self._recorder.add_history(slot, measured)
            return
        if isinstance(measured, Measurement):
            self._recorder.add(slot, measured)
            return

        if len(slot.agents) != 1:
            raise ProtocolError("malformed", "only a single agent may send samples")
        if slot not in self._sample_meters:
            self._sample_meters[slot] = SampleMeter(share_of(self._job.setup, slot.agents), self.recorded(slot))
        for measurement in self._sample_meters[slot].measure(measured):
            self._recorder.add(slot, measurement)

    def recorded(self, slot: WorkerSlot) -> int:
        """Return the tick up to which this slot has been measured."""
        return self._recorder.recorded[slot]

    def released(self, parcels: list[Parcel]) -> None:
        """Enter in the ledger the broadcasts that are about to go to the workers."""
        assert self._recorder.ledger
        self._recorder.ledger.add_broadcasts(parcels)

    def membership_changed(self, slot: WorkerSlot) -> None:
        """Resume measuring a slot that has come back, or kill what is left of a lost slot's process."""
        self._sample_meters.pop(slot, None)
        if not slot.lost:
            self._recorder.resume(slot, slot.first_tick)
        elif slot.number in self._processes.pids:
            self._processes.kill(slot.number)

    def observe(self, hub: Hub) -> None:
        """Check on the workers, obey the launcher, and send it whatever news is due."""
        # The workers' sums are combined in whole stretches, but a paused run must show everything up to its tick.
        self._recorder.combine(to_the_tick=hub.paused)
        for number, code in self._processes.ended().items():
            hub.lose(hub.slots[number], describe_exit(code))
        if any(meter.diverged for meter in self._sample_meters.values()):
            raise RunEnded("diverged", "The loop diverged.")

        while not self._launcher.commands.empty():
            self._obey(self._launcher.commands.get())
        if self._message_file:
            self._message_file.flush()

        now_s = system.now()
        if self._launcher.is_busy():
            return
        if now_s >= self._next_state_s or hub.paused != self._told_paused:
            self._launcher.tell(self._state())
            self._next_state_s = now_s + STATE_EVERY_S
            self._told_paused = hub.paused
        if now_s >= self._next_record_s and hub.started:
            cpu_before_s = time.thread_time()
            record = self.take_record("running", "", self._trace_points_told)
            self._trace_points_told += len(record.traces["t"])
            self._launcher.tell(record)
            cpu_spent_s = time.thread_time() - cpu_before_s
            self._next_record_s = now_s + max(RECORD_EVERY_S, cpu_spent_s / RECORD_SHARE)

    def _obey(self, command: Command) -> None:
        error = ""
        try:
            obey(command, self._job, self.hub, self._processes)
        except CommandError as refusal:
            error = str(refusal)
        if isinstance(command, Ask):
            self._launcher.tell(Reply(self._state(), error))

    def _message_counts(self) -> MessageCounts:
        hub = self.hub
        return MessageCounts.of({**hub.exchange.counts(), "rejected": hub.rejected, "wire": hub.traffic})

    def _state(self) -> State:
        hub = self.hub
        recorder = self._recorder
        setup = self._job.setup
        n, m = np.shape(setup.dynamics.Bu)
        tick_s = setup.schedule.tick_s
        # `recorder.cost` has one entry, the fleet's cost in a tick. Its mean is NaN until some has been measured.
        cost_per_s = float(recorder.cost.mean()[0]) / tick_s

        absent: set[int] = set()
        for slot in hub.slots:
            if slot.lost:
                absent.update(slot.agents)
        for absence in setup.absences:
            if absence.start <= hub.tick < absence.stop:
                absent.update(absence.agents)

        return State(
            address=hub.end.address,
            started=hub.started,
            paused=hub.paused,
            time=hub.tick * tick_s,
            measured_time=recorder.tick * tick_s,
            cost=None if math.isnan(cost_per_s) else cost_per_s,
            u_bar=recorder.u_bar.latest,
            u_bar_max=recorder.u_bar.max,
            total=recorder.total.latest,
            total_max=recorder.total.max,
            traced=setup.metering.traced,
            # `latest` has a row for each traced agent: x, u, the received average, and the age in ticks.
            x=recorder.latest[:, :n].copy(),
            u=recorder.latest[:, n : n + m].copy(),
            age=recorder.latest[:, -1] * tick_s,
            absent=sorted(absent),
            messages=self._message_counts(),
            pids=self._processes.pids,
        )

    def take_record(self, status: str, reason: str, first_point: int) -> Record:
        """Make a record of all that has been measured so far. Its traces begin at the point `first_point`."""
        hub = self.hub
        recorder = self._recorder
        final = status != "running"
        recorder.combine(to_the_tick=final)

        lateness = {
            "overruns": hub.overruns,
            "step_lateness": hub.step_lateness.summary(),
            "release_lateness": hub.release_lateness.summary(),
        }
        batch_costs, batch_ticks = recorder.batches()
        stretch_edges, state_peaks = recorder.state_peaks()
        u_bar_max, u_bar_rms = recorder.u_bar.max_and_rms(recorder.tick)
        total_max, total_rms = recorder.total.max_and_rms(recorder.tick)
        _, unavoidable_rms = recorder.unavoidable.max_and_rms(recorder.tick)
        return Record(
            status=status,
            reason=reason,
            ticks=recorder.tick,
            cost=float(recorder.cost.mean()[0]),
            stderr=float(recorder.cost.stderr()[0]),
            batch_costs=batch_costs,
            batch_ticks=batch_ticks,
            batch_peaks=recorder.batch_peaks(),
            stretch_edges=stretch_edges,
            state_peaks=state_peaks,
            agent_cost=recorder.agents.mean(),
            agent_stderr=recorder.agents.stderr(),
            agent_saved=recorder.saved if final else None,
            agent_ticks=recorder.agents.length.copy(),
            agent_limited=recorder.limited.copy() if self._job.setup.limits else None,
            reached_a_limit=recorder.reached_a_limit,
            on_time=recorder.on_time,
            penalty=recorder.penalty / batch_ticks.sum() if batch_ticks.size else math.nan,
            kind_batches=recorder.kind_batches(),
            u_bar_max=u_bar_max,
            u_bar_rms=u_bar_rms,
            u_bar_batches=recorder.u_bar_batches(),
            total_max=total_max,
            total_rms=total_rms,
            unavoidable_rms=unavoidable_rms,
            prices=recorder.prices.figures() if recorder.prices else None,
            ages=recorder.ages(),
            histories=recorder.histories() if final else [],
            staleness=recorder.ledger.staleness if final and recorder.ledger else None,
            messages=self._message_counts(),
            events=list(hub.events),
            log=list(self._log),
            longest_wait=hub.exchange.longest_wait,
            why_unpredictable=hub.exchange.shim.why_unpredictable(),
            started_at=self.started_at,
            run_s=self.elapsed_s,
            lateness=lateness if hub.schedule.clock == "real" else {},
            traces=recorder.traces(first_point, final=final),
            close_up=recorder.close_up.traces(recorder.tick) if final else {},
            drops=hub.exchange.shim.drops(),
        )
