"""The launcher's hold on a run: it starts the hub, hears from it, and always leaves nothing behind."""

import queue
import shutil
import threading
import traceback
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from h2coord.common import system
from h2coord.common.arrays import Floats
from h2coord.launch.job import Job
from h2coord.launch.logs import emit
from h2coord.launch.pipes import Child, describe_exit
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
        self._job, self._disposable = job, disposable
        self.commands: queue.SimpleQueue[Command] = queue.SimpleQueue()
        self._changed = threading.Condition()
        self._asking = threading.Lock()
        self._reply: Reply | None = None
        self._silent_s = 0.0
        self._last = Record()
        self._traces: list[dict[str, Floats]] = []
        self._verdict: tuple[str, str] | None = None
        self.record: Record | None = None
        """Set once the run is over and its processes are gone."""
        self._hub = None if job.transport == "inprocess" else Child("h2coord.launch.hub_process", job.import_path)
        self.hub_pid = self._hub.pid if self._hub else None
        self._job_sent = threading.Event()
        self._thread = threading.Thread(target=self._follow if self._hub else self._run_hub, daemon=True)
        self._thread.start()

    def _run_hub(self) -> None:
        try:
            self.finish(run_hub(self._job, self, WorkerProcesses(quiet=True)))
        except BaseException:
            self.finish(self._partial("failed", f"The hub failed:\n{traceback.format_exc()}"))

    def _follow(self) -> None:
        assert self._hub
        news = None
        try:
            self._hub.send(self._job)
            self._job_sent.set()
            while (news := self._hub.receive()) and not (isinstance(news, Record) and news.status != "running"):
                self.tell(news)
        finally:
            self._job_sent.set()
            code = self._hub.kill()
            self._hub.close()
            if self._job.socket_folder:
                shutil.rmtree(self._job.socket_folder, ignore_errors=True)
            verdict = self._verdict or ("failed", f"The hub {describe_exit(code)}.")
            self.finish(news if isinstance(news, Record) else self._partial(*verdict))

    def tell(self, news: News) -> None:
        if isinstance(news, Log):
            self._silent_s = 0.0
            emit(news)
            return
        with self._changed:
            self._silent_s = 0.0
            if isinstance(news, Record):
                self._last = news
                self._traces += [news.traces] if len(news.traces["t"]) else []
            elif isinstance(news, Reply):
                self._reply, self.state = news, news.state
            else:
                self.state = news
            self._changed.notify_all()

    def is_busy(self) -> bool:
        return False

    def note_progress(self) -> None:
        self._silent_s = 0.0

    def _partial(self, status: str, reason: str) -> Record:
        """A final record from the last running one, for a hub that has died or hangs."""
        pieces = self._traces or [self._last.traces]
        traces = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        return replace(self._last, status=status, reason=reason, traces=traces)

    def finish(self, record: Record) -> None:
        with self._changed:
            self.record = self.record or record
            self._last, self._traces = Record(), []
            self._changed.notify_all()

    def send(self, command: Command) -> None:
        if self._hub:
            self._job_sent.wait(ENDING_S)
            self._hub.send(command)
        else:
            self.commands.put(command)

    def ask(self, command: Command | None = None) -> Reply | None:
        """Returns once the hub has done it, or None if the run has ended."""
        with self._asking:
            self._reply = None
            if self.record is None:
                self.send(Ask(command))
            self.wait_until(lambda: self._reply is not None)
            return self._reply

    def wait_until(self, condition: Callable[[], bool], timeout_s: float = float("inf")) -> bool:
        """True once the condition holds or the run has ended, and False if the time runs out."""
        deadline_s = system.now() + timeout_s
        while True:
            with self._changed:
                if self.record is not None or condition():
                    return True
                if (left_s := deadline_s - system.now()) <= 0:
                    return False
                # Counted by waits, not by the clock, so that a suspended launcher does not blame the hub.
                if not self._changed.wait(min(POLL_S, left_s)):
                    self._silent_s += min(POLL_S, left_s)
            self._check_silence()

    def _check_silence(self) -> None:
        limit_s, key = self._job.setup.schedule.timeout_s, "run.timeout"
        if self.state is None:
            limit_s, key = self._job.policy.start_timeout_s, "run.start_timeout"
        if self._hub and self._silent_s > limit_s + ENDING_S:
            self._abandon("failed", f"The hub has been silent for over {limit_s:g} s. If it is only slow, raise {key}.")
        elif self._disposable and not self._hub and self._silent_s > limit_s:
            stalled = f"The run has made no progress for {limit_s:g} s."
            self._abandon("failed", f"{stalled} If one step really takes that long, raise {key}.")

    def _abandon(self, status: str, reason: str) -> None:
        self._verdict = status, reason
        if self._hub:
            self._hub.kill()
            self._thread.join()
        else:  # A thread cannot be killed. It will see the command to stop when the user's code returns.
            self.finish(self._partial(status, reason))

    def stop(self, status: str, reason: str) -> Record:
        """End the run if it is still going, by force if the hub does not answer."""
        try:
            if self.record is None:
                self.send(EndRun(status, reason))
                self.wait_until(lambda: False, ENDING_S)
        finally:
            if self.record is None:
                self._abandon(status, reason)
        assert self.record is not None
        return self.record
