"""The hub's own process. The launcher starts it, sends it a job, and hears from it over a pipe.

The workers are forked first, while this process still has no thread and no socket.
"""

import pickle
import queue
import signal
import threading
import time
import zlib
from dataclasses import replace

from h2coord.common.pipes import Pipes, parent_pipes
from h2coord.common.system import prefer_throughput, raise_open_file_limit
from h2coord.launch.job import HubStart, Job
from h2coord.launch.processes import WorkerProcesses
from h2coord.launch.session import run_hub
from h2coord.launch.steering import Command, EndRun
from h2coord.launch.supervisor import News
from h2coord.launch.termination import TERMINATED
from h2coord.laws import law_named
from h2coord.metrics.record import Record
from h2coord.wire.messages import Log

LAUNCHER_DIED = "The launcher died, so the hub stopped the run."
# Logs must not pile up behind a launcher that is suspended or slow.
MAX_WAITING_LOGS = 100_000
# A batch scheduler signals all the processes of a job, and the hub's turn may come this long after another's.
SIGTERM_LAG_S = 0.3


class PipedLauncher:
    """The launcher as the hub sees it. Threads read and write, so a suspended launcher cannot hold up the run."""

    def __init__(self, pipes: Pipes) -> None:
        self._pipes = pipes
        self.commands: queue.SimpleQueue[Command] = queue.SimpleQueue()
        self._news: queue.Queue[News] = queue.Queue()
        self.gone = threading.Event()
        threading.Thread(target=self._read, daemon=True).start()
        threading.Thread(target=self._write, daemon=True).start()

    def _read(self) -> None:
        while command := self._pipes.receive():
            self.commands.put(command)
        self.commands.put(EndRun("failed", LAUNCHER_DIED))
        self.gone.set()

    def _write(self) -> None:
        while True:
            self._pipes.send(self._news.get())
            self._news.task_done()

    def tell(self, news: News) -> None:
        if not isinstance(news, Log) or self._news.qsize() < MAX_WAITING_LOGS:
            self._news.put(news)

    def is_busy(self) -> bool:
        return self._news.unfinished_tasks > 0

    def note_progress(self) -> None:
        """The launcher hears of progress through the states that it is sent."""


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The launcher decides what Ctrl-C means.
    pipes = parent_pipes()
    start: HubStart | None = pipes.receive()
    if start is None:  # The launcher is already gone.
        return
    raise_open_file_limit()
    if start.is_virtual:
        prefer_throughput()

    processes = WorkerProcesses(quiet=True)
    failed_start_record = _start_workers(start, processes)
    job: Job | None = pipes.receive()
    if job is None:
        processes.dismiss(grace_s=0)
        return
    launcher = PipedLauncher(pipes)
    terminated = False

    def on_sigterm(number: int, frame: object) -> None:
        nonlocal terminated
        terminated = True
        launcher.commands.put(EndRun("interrupted", TERMINATED))

    signal.signal(signal.SIGTERM, on_sigterm)
    record = failed_start_record or run_hub(job, launcher, processes)

    if record.status == "failed":
        # A worker or the launcher may have died of a SIGTERM that has yet to reach the hub. That is an interruption.
        may_be_sigterm = "SIGTERM" in record.reason or record.reason == LAUNCHER_DIED
        if may_be_sigterm and not terminated:
            time.sleep(SIGTERM_LAG_S)
        if terminated:
            record = replace(record, status="interrupted", reason=TERMINATED)
    launcher.tell(record)

    # A launcher that has got the record kills this process. If its pipe closes instead, it has died.
    launcher.gone.wait()
    if job.rescue:
        save_record = pickle.loads(zlib.decompress(job.rescue))
        save_record(record)


def _start_workers(start: HubStart, processes: WorkerProcesses) -> Record | None:
    """Start the workers, unless Dask does. Returns the run's final record if they cannot be started."""
    law_named(start.law)  # Import the law before the fork, so that the workers need not each do so.
    try:
        processes.start(start.workers, start.start_method)
    except OSError as error:
        processes.dismiss(grace_s=0)
        return Record("failed", f"Cannot start {len(start.workers)} workers: {error.strerror}. Lower run.workers.")
    return None


if __name__ == "__main__":
    main()
