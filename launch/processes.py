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
from h2coord.wire.direct import DirectWorker
from h2coord.wire.transport import TransportError


class WorkerProcesses:
    """Start workers before opening any socket or thread, as neither survives a fork. Then call `connect`."""

    def __init__(self, *, quiet: bool) -> None:
        """`quiet` workers leave it to the hub to say what went wrong."""
        self._quiet = quiet
        self._processes: dict[int, BaseProcess] = {}
        self._unconnected: list[Connection] = []
        """A pipe to each worker that still waits for the hub's address."""

    def start(self, jobs: dict[int, WorkerJob], method: str) -> None:
        """Start a process for each job, by worker number. The processes wait for `connect`."""
        context: Any = multiprocessing.get_context(method)
        # The collector would otherwise write to every object, and so unshare their pages.
        gc.freeze()
        for number, job in jobs.items():
            receiver, sender = context.Pipe(duplex=False)
            process = context.Process(target=_work, args=(job, receiver, os.getpid(), self._quiet))
            process.start()
            receiver.close()
            self._processes[number] = process
            self._unconnected.append(sender)

    def connect(self, address: str) -> None:
        """Tell the hub's address to the workers that do not have it yet."""
        for pipe in self._unconnected:
            with pipe, suppress(OSError):
                pipe.send(address)
        self._unconnected.clear()

    def wait_for_exits(self, address: str) -> Iterator[tuple[int, int]]:
        """Connect the workers, and yield each worker's number and exit code as it ends."""
        try:
            self.connect(address)
            while self._processes:
                yield from self.ended(POLL_S).items()
        finally:
            self.dismiss(grace_s=0)

    @property
    def pids(self) -> dict[int, int]:
        return {number: process.pid for number, process in self._processes.items() if process.pid}

    def ended(self, timeout_s: float = 0) -> dict[int, int]:
        """Return the exit codes of the workers that have ended since the last call, by number."""
        # A process's sentinel is a handle that becomes ready when the process ends.
        ready = system.wait_for_any([process.sentinel for process in self._processes.values()], timeout_s)
        exit_codes = {}
        for number, process in list(self._processes.items()):
            if process.sentinel in ready:
                exit_codes[number] = self.kill(number)
        return exit_codes

    def kill(self, number: int) -> int:
        """End a worker if it still runs, forget it, and return its exit code."""
        process = self._processes.pop(number)
        process.kill()
        process.join()
        code = process.exitcode or 0
        process.close()
        return code

    def dismiss(self, grace_s: float) -> None:
        """Give the workers this long to end by themselves, and then kill the rest."""
        deadline_s = system.now() + grace_s
        while self._processes:
            left_s = deadline_s - system.now()
            if left_s <= 0:
                break
            self.ended(left_s)

        # Signal them all before waiting for any.
        for process in self._processes.values():
            process.kill()
        for number in list(self._processes):
            self.kill(number)


def _work(job: WorkerJob, address_pipe: Connection, parent_pid: int, quiet: bool) -> None:
    """The whole life of a worker process: wait for the hub's address, connect, and serve."""
    # The parent decides what Ctrl-C means.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def abandoned() -> bool:
        return system.is_orphan(parent_pid)

    try:
        while not address_pipe.poll(POLL_S):
            if abandoned():
                return
        address = address_pipe.recv()
        is_direct = job.is_virtual_child and address.startswith("ipc://") and not job.keys
        end = DirectWorker(address, job.patience_s) if is_direct else connect_worker(address, job.keys)
        # `take_logs()` returns the records to send. Without forwarding that is `tuple()`, which is empty.
        take_logs = tuple if job.log_levels is None else Forwarder(job.hello.run or "", job.log_levels).take
        serve(end, job.hello, Worker(job.plugins), job.patience_s, abandoned, take_logs)
    except (HubLostError, TransportError, EOFError) as error:
        if not quiet:
            print(f"h2coord worker: {error}", file=sys.stderr)
        sys.exit(1)
