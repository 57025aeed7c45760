"""The worker processes of one machine.

They are forked from a small process that has NumPy and ZeroMQ loaded, so they start fast and share memory.
"""

import gc
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

import numpy.random  # noqa: F401  NumPy loads this on first use, which would be after the fork.

from h2coord.agents.connection import POLL_S
from h2coord.agents.loop import serve
from h2coord.agents.worker import Worker
from h2coord.common import system
from h2coord.errors import HubLostError
from h2coord.launch.job import WorkerJob
from h2coord.launch.logs import Forwarder
from h2coord.wire.connect import connect_worker
from h2coord.wire.transport import TransportError


class WorkerProcesses:
    """Start workers before opening any socket or thread, as neither survives a fork. Then call `connect`."""

    def __init__(self, *, quiet: bool) -> None:
        """`quiet` workers leave it to the hub to say what went wrong."""
        self._quiet = quiet
        self._processes: dict[int, BaseProcess] = {}
        self._unconnected: list[Connection] = []

    def start(self, jobs: dict[int, WorkerJob], method: str) -> None:
        context: Any = multiprocessing.get_context(method)
        # The collector would otherwise write to every object, and so unshare their pages.
        gc.freeze()
        for number, job in jobs.items():
            theirs, ours = context.Pipe(duplex=False)
            process = context.Process(target=_work, args=(job, theirs, os.getpid(), self._quiet))
            process.start()
            theirs.close()
            self._processes[number] = process
            self._unconnected.append(ours)

    def connect(self, address: str) -> None:
        for pipe in self._unconnected:
            with pipe, suppress(OSError):
                pipe.send(address)
        self._unconnected.clear()

    def wait_for_exits(self, address: str) -> Iterator[tuple[int, int]]:
        """Connect the workers, and give each one's number and exit code as it ends."""
        try:
            self.connect(address)
            while self._processes:
                yield from self.ended(POLL_S).items()
        finally:
            self.dismiss(0)

    @property
    def pids(self) -> dict[int, int]:
        return {number: process.pid for number, process in self._processes.items() if process.pid}

    def ended(self, timeout_s: float = 0) -> dict[int, int]:
        """The exit codes of the workers that have ended since the last call."""
        over = system.wait_for_any([process.sentinel for process in self._processes.values()], timeout_s)
        return {
            number: self.kill(number) for number, process in list(self._processes.items()) if process.sentinel in over
        }

    def kill(self, number: int) -> int:
        process = self._processes.pop(number)
        process.kill()
        process.join()
        code = process.exitcode or 0
        process.close()
        return code

    def dismiss(self, grace_s: float) -> None:
        deadline_s = system.now() + grace_s
        while self._processes and (left_s := deadline_s - system.now()) > 0:
            self.ended(left_s)
        for process in self._processes.values():
            process.kill()
        for number in list(self._processes):
            self.kill(number)


def _work(job: WorkerJob, told: Connection, parent: int, quiet: bool) -> None:
    # The parent decides what Ctrl-C means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def abandoned() -> bool:
        return system.is_orphan(parent)

    try:
        while not told.poll(POLL_S):
            if abandoned():
                return
        end = connect_worker(told.recv(), job.keys)
        records = tuple if job.log_levels is None else Forwarder(job.hello.run or "", job.log_levels).take
        serve(end, job.hello, Worker(job.plugins), job.patience_s, abandoned, records)
    except (HubLostError, TransportError, EOFError) as error:
        if not quiet:
            print(f"h2coord worker: {error}", file=sys.stderr)
        sys.exit(1)
