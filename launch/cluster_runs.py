"""A sweep's runs as Dask tasks. Every run gets a record, even if the cluster goes away."""

import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from h2coord.common import system
from h2coord.launch.batch import perform
from h2coord.launch.dask_client import Cluster, describe_no_workers
from h2coord.launch.job import Job
from h2coord.metrics.record import Record

POLL_S = 0.25


class ClusterRuns:
    """Gives a future of our own for each task, which can be failed even when Dask would wait for ever."""

    def __init__(self, cluster: Cluster, *, checked: bool) -> None:
        """`checked` says that the cluster has workers, and that their software has been checked.

        Otherwise the first run waits for a worker, since only a run's job says how long to wait.
        """
        self._cluster = cluster
        self._checked = checked
        self._patience_s = float("inf")
        """How long runs may wait on a cluster with no workers. Each job sets it."""
        self._pending: dict[Any, Future[Record]] = {}
        """By Dask task. Whoever removes an entry, under the lock, sets its result."""
        self._failure = ""
        """Why the cluster was given up. From then on every run fails at once."""
        self._lock = threading.Lock()
        self._over = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    def submit(self, job: Job) -> Future[Record]:
        if not self._checked:
            self._checked = bool(self._cluster.checked_threads(job.policy.start_timeout_s))
        self._patience_s = job.policy.start_timeout_s
        if self._watcher.ident is None:  # The thread has not been started.
            self._watcher.start()

        outcome: Future[Record] = Future()
        try:
            with self._lock:
                if not self._failure:
                    task = self._cluster.client.submit(perform, job, pure=False)
                    self._pending[task] = outcome
                    task.add_done_callback(self._collect)
                    return outcome
        except Exception as error:
            if self._cluster.connected:
                raise
            self._give_up(self._cluster.describe_loss(error))
        outcome.set_result(Record("failed", self._failure))
        return outcome

    def _collect(self, task: Any) -> None:
        if self._over.is_set():
            return
        try:
            record = task.result()
        except BaseException as error:  # Dask gives up on a task in many ways, and a cancellation is no Exception.
            if self._cluster.connected:
                record = Record("failed", f"{type(error).__name__}: {error}")
            else:
                record = Record("failed", self._cluster.describe_loss())
        with self._lock:
            outcome = self._pending.pop(task, None)
            if outcome is not None:  # Otherwise `_give_up` has already failed the run.
                outcome.set_result(record)

    def _watch(self) -> None:
        """Give up on a scheduler that hangs, or on workers that never come back."""
        last_healthy_s = system.now()
        try:
            while not self._over.wait(POLL_S):
                if self._cluster.threads() or not self._pending:
                    last_healthy_s = system.now()
                elif system.now() - last_healthy_s > self._patience_s:
                    self._give_up(f"--cluster {self._cluster.address}: {describe_no_workers(self._patience_s)}")
                    return
        except Exception as error:  # A scheduler that is lost fails in many ways.
            self._give_up(self._cluster.describe_loss(error))

    def _give_up(self, reason: str) -> None:
        """Fail every pending run, with the first reason that was given."""
        with self._lock:
            self._failure = self._failure or reason
            while self._pending:
                _, outcome = self._pending.popitem()
                outcome.set_result(Record("failed", self._failure))

    def close(self) -> None:
        self._over.set()
        with suppress(RuntimeError):  # The watcher starts only with the first run.
            self._watcher.join(4 * POLL_S)
