"""Many runs at once: on a process for each core, or on a Dask cluster.

A pool is a function that submits a job and returns a future of its record, together with the pool's width: how many
jobs it takes at once.

`local_pool` makes one from child processes, each of which runs this module and takes one job at a time.
`cluster.cluster_pool` makes one from Dask tasks, each of which calls `perform`. `run_jobs` keeps either kind busy.
"""

import faulthandler
import gc
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

from h2coord.common.pipes import Child, Pipes, describe_exit, parent_pipes
from h2coord.launch.job import Job
from h2coord.launch.launcher import Launch
from h2coord.metrics.record import Record

Key = TypeVar("Key")
Submit = Callable[[Job], "Future[Record]"]

HEARTBEAT_S = 1
# A child kills itself if Python is blocked for this much longer than run.timeout.
WATCHDOG_MARGIN_S = 5
LONGEST_WATCHDOG_S = 10**8  # faulthandler refuses a time that is too long.
WATCHDOG_EXIT_CODE = 1  # what faulthandler exits with when its time is up


def perform(job: Job) -> Record:
    """Run a job in a process that is not ours to end. The user's code may hang, so it gets a process of its own."""
    has_user_code = job.aggregator or any(worker.plugins for worker in job.workers)
    if not has_user_code:
        return _run_for_totals(job, heartbeat=lambda: None)
    with local_pool(1) as (submit, _):
        return submit(job).result()


def _run_for_totals(job: Job, heartbeat: Callable[[], None]) -> Record:
    """Run a job, and return its record without traces or drops. `heartbeat` is called regularly meanwhile."""
    sys.path += [folder for folder in job.import_path if folder not in sys.path]
    # The first beat comes before the run's thread starts, since the user's code may never let this thread go on.
    heartbeat()
    launch = Launch(job, disposable=True)
    # With a condition that never holds, the wait returns True only once the run has ended.
    while not launch.wait_until(lambda: False, HEARTBEAT_S):
        heartbeat()
    assert launch.record
    return replace(launch.record, traces={}, drops={})


class _ChildPool:
    """Child processes that each run one job at a time. A child is started whenever a job finds none idle."""

    def __init__(self) -> None:
        self.children: list[Child] = []
        self._idle: queue.SimpleQueue[Child] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._accepts_jobs = True

    def start_child(self) -> None:
        child = Child("h2coord.launch.batch")
        self.children.append(child)
        self._idle.put(child)

    def run(self, job: Job) -> Record:
        """Run a job in a child, and wait for its record. Several threads call this at once."""
        with self._lock:
            if not self._accepts_jobs:
                return Record("interrupted")
            if self._idle.empty():
                self.start_child()
            child = self._idle.get()

        child.send(job)
        record: Record | None = child.receive()
        if record is None:  # The child has died.
            exit_code = child.kill()
            reason = f"The run's process {describe_exit(exit_code)}."
            if exit_code == WATCHDOG_EXIT_CODE:
                reason += " It does that if the user's code blocks Python for longer than run.timeout."
            return Record("failed", reason)

        if record.status == "failed":  # One of the child's threads may still be stuck.
            child.kill()
            child.close()
        else:
            self._idle.put(child)
        return record

    def refuse_jobs(self) -> None:
        """Take no more jobs. Once this returns, no further child is started."""
        with self._lock:
            self._accepts_jobs = False


@contextmanager
def local_pool(width: int, ready: int = 0) -> Iterator[tuple[Submit, int]]:
    """Open a pool of up to `width` processes, of which `ready` start before any job comes.

    A run that takes its process down with it costs only itself.
    """
    pool = _ChildPool()
    with ExitStack() as cleanup, ThreadPoolExecutor(width) as threads:
        try:
            for _ in range(min(ready, width)):
                pool.start_child()
            yield (lambda job: threads.submit(pool.run, job)), width
        finally:
            pool.refuse_jobs()
            for child in pool.children:
                child.kill()
                # The pipes are closed only after the threads that read them have ended.
                cleanup.callback(child.close)


def run_jobs(jobs: Iterable[tuple[Key, Job]], submit: Submit, width: int) -> Iterator[tuple[Key, Record]]:
    """Yield each job's key and record, in the order in which they end. Jobs are drawn only as they are needed."""
    running: dict[Future[Record], Key] = {}

    def collect_finished() -> Iterator[tuple[Key, Record]]:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            try:
                record = future.result()
            except Exception as error:  # Dask gives up on a task in many ways.
                record = Record("failed", f"{type(error).__name__}: {error}")
            yield running.pop(future), record

    for key, job in jobs:
        running[submit(job)] = key
        # One job more than the width is submitted, so a place that comes free is filled at once.
        while len(running) > width:
            yield from collect_finished()
    while running:
        yield from collect_finished()


def _serve(parent: Pipes) -> None:
    """Run the parent's jobs one after another, in a child of `local_pool`."""
    jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()

    def listen() -> None:
        while job := parent.receive():
            jobs.put(job)
        # The sweep is gone, so nobody wants the run that is under way.
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    gc.freeze()  # Or the collections between short runs would go through all that was imported.
    while True:
        job = jobs.get()
        # Code that never lets go of the interpreter also stops our own time-out, but not faulthandler's.
        limit_s = min(job.setup.schedule.timeout_s + WATCHDOG_MARGIN_S, LONGEST_WATCHDOG_S)
        restart_watchdog = partial(faulthandler.dump_traceback_later, limit_s, exit=True)
        record = _run_for_totals(job, restart_watchdog)
        faulthandler.cancel_dump_traceback_later()
        parent.send(record)


if __name__ == "__main__":
    _serve(parent_pipes())
