"""The hub's own process. The launcher starts it, sends it a job, and hears from it over a pipe."""

import pickle
import queue
import signal
import threading
import time
from dataclasses import replace

from h2coord.common.system import prefer_throughput, raise_open_file_limit
from h2coord.launch.job import Job
from h2coord.launch.pipes import Pipes, parent_pipes
from h2coord.launch.processes import WorkerProcesses
from h2coord.launch.session import run_hub
from h2coord.launch.steering import Command, EndRun
from h2coord.launch.supervisor import News
from h2coord.launch.termination import TERMINATED
from h2coord.metrics.record import Record
from h2coord.wire.messages import Log

LAUNCHER_DIED = "The launcher died, so the hub stopped the run."
MAX_WAITING_LOGS = 100_000


class PipedLauncher:
    """Threads do the reading and writing, so a launcher that is suspended cannot hold up the run."""

    def __init__(self, pipes: Pipes) -> None:
        self._pipes = pipes
        self.commands: queue.SimpleQueue[Command] = queue.SimpleQueue()
        self._news: queue.Queue[News] = queue.Queue()
        self.gone = threading.Event()
        for task in (self._read, self._write):
            threading.Thread(target=task, daemon=True).start()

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
        # Logs must not pile up behind a launcher that is suspended or slow.
        if not isinstance(news, Log) or self._news.qsize() < MAX_WAITING_LOGS:
            self._news.put(news)

    def is_busy(self) -> bool:
        return self._news.unfinished_tasks > 0

    def note_progress(self) -> None:
        """The launcher hears of progress through the states that it is sent."""


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The launcher decides what Ctrl-C means.
    pipes = parent_pipes()
    job: Job | None = pipes.receive()
    if job is None:
        return
    raise_open_file_limit()
    if job.setup.schedule.clock == "virtual":
        prefer_throughput()
    processes = WorkerProcesses(quiet=True)
    record = None
    try:
        processes.start({} if job.on_cluster else dict(enumerate(job.workers)), job.start_method)
    except OSError as error:
        processes.dismiss(0)
        record = Record("failed", f"Cannot start {len(job.workers)} workers: {error.strerror}. Lower run.workers.")
    launcher = PipedLauncher(pipes)
    terminated: list[int] = []

    def terminate(number: int, frame: object) -> None:
        terminated.append(number)
        launcher.commands.put(EndRun("interrupted", TERMINATED))

    signal.signal(signal.SIGTERM, terminate)
    record = record or run_hub(job, launcher, processes)
    # A scheduler signals all the processes of a job, and the hub's turn may come just after another's.
    if record.status == "failed" and ("SIGTERM" in record.reason or record.reason == LAUNCHER_DIED) and not terminated:
        time.sleep(0.3)
    if record.status == "failed" and terminated:
        record = replace(record, status="interrupted", reason=TERMINATED)
    launcher.tell(record)
    # A launcher that has got the record kills this process. If its pipe closes instead, it has died.
    launcher.gone.wait()
    if job.rescue:
        pickle.loads(job.rescue)(record)


if __name__ == "__main__":
    main()
