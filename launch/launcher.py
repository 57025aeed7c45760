"""The launcher's side of a run: start the hub, follow it, and leave no process behind.

A run has three kinds of process:

    launcher  --- a Job, then commands --->  hub  <--- ZeroMQ or MQTT --->  workers
              <--------- news ------------

The launcher is the user's own process. `Launch` starts the hub (`hub_process`), sends it the job over a pipe, and reads
its news on a thread. There are four kinds of news:

    State   Where the run stands, several times a second.
    Record  What has been measured. A "running" record has only the new trace points. The final record has them all.
    Reply   The answer to an `Ask` command.
    Log     A line for the user's log handlers.

With the in-process transport there is no other process. The hub then runs on the thread, and calls `Launch` directly
through the `Launcher` protocol.

Invariants:

- Every run ends with a record. If the hub dies or hangs, the record is put together from the running ones.
- `record` is set once, and only after the hub's process group has been killed.
- `_changed` guards the state, the reply and the record, and is notified whenever one of them arrives.
- There is no watchdog thread. The hub's silence is timed only while somebody is in `wait_until`.
"""

import queue
import shutil
import threading
import traceback
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from h2coord.common import system
from h2coord.common.arrays import Floats
from h2coord.common.pipes import Child, describe_exit
from h2coord.launch.job import HubStart, Job
from h2coord.launch.logs import emit
from h2coord.launch.processes import WorkerProcesses
from h2coord.launch.session import run_hub
from h2coord.launch.steering import Ask, Command, EndRun, Reply
from h2coord.launch.supervisor import News
from h2coord.metrics.record import Record, State
from h2coord.wire.messages import Log

POLL_S = 0.1
# The hub says nothing while it ends a run, which takes at most this long.
ENDING_S = 6.0


class Launch:
    state: State | None = None
    """The newest that the hub has sent."""

    def __init__(self, job: Job, *, disposable: bool = False) -> None:
        """A thread cannot be killed, so a run in this process is timed out only if the process is `disposable`."""
        self._job = job
        self._disposable = disposable
        self.commands: queue.SimpleQueue[Command] = queue.SimpleQueue()
        """Read by a hub that runs in this process."""
        self.record: Record | None = None
        """Set once the run is over and its processes are gone."""

        self._changed = threading.Condition()
        self._asking = threading.Lock()
        self._reply: Reply | None = None
        self._silent_s = 0.0
        """How long `wait_until` has waited since the hub's last sign of life."""
        self._running_record = Record()
        self._trace_pieces: list[dict[str, Floats]] = []
        """The traces of the running records so far, in order."""
        self._forced_end: EndRun | None = None
        """Why the launcher gave up on the hub, if it did."""

        self._hub = None if job.transport == "inprocess" else Child("h2coord.launch.hub_process", job.import_path)
        self.hub_pid = self._hub.pid if self._hub else None
        self._job_sent = threading.Event()
        self._thread = threading.Thread(target=self._follow_hub if self._hub else self._run_hub_here, daemon=True)
        self._thread.start()

    def _run_hub_here(self) -> None:
        try:
            self.finish(run_hub(self._job, self, WorkerProcesses(quiet=True)))
        except BaseException:
            self.finish(self._partial_record("failed", f"The hub failed:\n{traceback.format_exc()}"))

    def _follow_hub(self) -> None:
        """Send the job to the hub's process, take in its news until the run ends, and then kill it."""
        assert self._hub
        news = None
        try:
            self._hub.send(HubStart.of(self._job))
            self._hub.send(self._job)
            self._job.rescue = None  # Only the hub needs this, and it is large for a large fleet.
            self._job_sent.set()
            while news := self._hub.receive():
                if isinstance(news, Record) and news.status != "running":
                    break
                self.tell(news)
        finally:
            self._job_sent.set()
            exit_code = self._hub.kill()
            self._hub.close()
            if self._job.socket_folder:
                shutil.rmtree(self._job.socket_folder, ignore_errors=True)

            # `news` is the final record, or None if the pipe closed before that came.
            if isinstance(news, Record):
                self.finish(news)
            else:
                ending = self._forced_end or EndRun("failed", f"The hub {describe_exit(exit_code)}.")
                self.finish(self._partial_record(ending.status, ending.reason))

    def tell(self, news: News) -> None:
        """Take in one piece of news from the hub."""
        if isinstance(news, Log):
            self._silent_s = 0.0
            emit(news)
            return
        with self._changed:
            self._silent_s = 0.0
            if isinstance(news, Record):
                self._running_record = news
                if len(news.traces["t"]):
                    self._trace_pieces.append(news.traces)
            elif isinstance(news, Reply):
                self._reply = news
                self.state = news.state
            else:
                self.state = news
            self._changed.notify_all()

    def is_busy(self) -> bool:
        """A hub in this process calls `tell` itself, so no news is ever on its way."""
        return False

    def note_progress(self) -> None:
        self._silent_s = 0.0

    def _partial_record(self, status: str, reason: str) -> Record:
        """Make a final record from the running ones, for a hub that has died or hangs."""
        pieces = self._trace_pieces or [self._running_record.traces]
        traces = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        return replace(self._running_record, status=status, reason=reason, traces=traces)

    def finish(self, record: Record) -> None:
        """End the run with this record, unless it has already ended."""
        with self._changed:
            if self.record is None:
                self.record = record
            self._running_record = Record()
            self._trace_pieces = []
            self._changed.notify_all()

    def send(self, command: Command) -> None:
        if self._hub:
            self._job_sent.wait(ENDING_S)  # The hub takes its first two messages for the job.
            self._hub.send(command)
        else:
            self.commands.put(command)

    def ask(self, command: Command | None = None) -> Reply | None:
        """Send a command, and wait for the hub's reply. Returns None if the run has ended."""
        with self._asking:
            self._reply = None
            if self.record is None:
                self.send(Ask(command))
            self.wait_until(lambda: self._reply is not None)
            return self._reply

    def wait_until(self, condition: Callable[[], bool], timeout_s: float = float("inf")) -> bool:
        """Return True once the condition holds or the run has ended, and False if the time runs out."""
        deadline_s = system.now() + timeout_s
        while True:
            with self._changed:
                if self.record is not None or condition():
                    return True
                left_s = deadline_s - system.now()
                if left_s <= 0:
                    return False
                # Silence is counted by waits, not by the clock, so that a suspended launcher does not blame the hub.
                wait_s = min(POLL_S, left_s)
                if not self._changed.wait(wait_s):
                    self._silent_s += wait_s
            self._check_silence()

    def _check_silence(self) -> None:
        """Abandon the run if the hub has been silent for longer than the scenario allows."""
        if self.state is None:  # The hub has sent no state yet, so it is still starting.
            key = "run.start_timeout"
            limit_s = self._job.policy.start_timeout_s
        else:
            key = "run.timeout"
            limit_s = self._job.setup.schedule.timeout_s

        if self._hub and self._silent_s > limit_s + ENDING_S:
            self._abandon("failed", f"The hub has been silent for over {limit_s:g} s. If it is only slow, raise {key}.")
        elif self._disposable and not self._hub and self._silent_s > limit_s:
            stalled = f"The run has made no progress for {limit_s:g} s."
            self._abandon("failed", f"{stalled} If one step really takes that long, raise {key}.")

    def _abandon(self, status: str, reason: str) -> None:
        """End the run without the hub's help."""
        self._forced_end = EndRun(status, reason)
        if self._hub:
            self._hub.kill()
            self._thread.join()
        else:  # A thread cannot be killed. It will see the command to stop when the user's code returns.
            self.finish(self._partial_record(status, reason))

    def stop(self, status: str, reason: str) -> Record:
        """End the run if it is still going, by force if the hub does not answer."""
        try:
            if self.record is None:
                self.send(EndRun(status, reason))
                self.wait_until(lambda: False, ENDING_S)  # Only the end of the run cuts this wait short.
        finally:
            if self.record is None:
                self._abandon(status, reason)
        assert self.record is not None
        return self.record
