"""A sweep's runs as Dask tasks. Every run gets a record, even if the cluster goes away."""

import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from h2coord.common import system
from h2coord.launch.batch import perform
from h2coord.launch.dask_client import Cluster, no_workers
from h2coord.launch.job import Job
from h2coord.metrics.record import Record

POLL_S = 0.25


class ClusterRuns:
    def __init__(self, cluster: Cluster, *, checked: bool) -> None:
        """Unless its workers are `checked`, the first run waits for one, as only a run says how long to wait."""
        self._cluster, self._checked = cluster, checked
        self._patience_s = float("inf")
        self._pending: dict[Any, Future[Record]] = {}
        self._failure = ""
        self._lock = threading.Lock()
        self._over = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)

    def submit(self, job: Job) -> Future[Record]:
        if not self._checked:
            self._checked = bool(self._cluster.muster(job.policy.start_timeout_s))
        self._patience_s = job.policy.start_timeout_s
        if self._watcher.ident is None:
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
            self._give_up(self._cluster.loss(error))
        outcome.set_result(Record("failed", self._failure))
        return outcome

    def _collect(self, task: Any) -> None:
        if self._over.is_set():
            return
        try:
            record = task.result()
        except BaseException as error:  # Dask gives up on a task in many ways, and a cancellation is no Exception.
            lost = not self._cluster.connected
            record = Record("failed", self._cluster.loss() if lost else f"{type(error).__name__}: {error}")
        with self._lock:
            if outcome := self._pending.pop(task, None):
                outcome.set_result(record)

    def _watch(self) -> None:
        """Dask would wait for ever on a scheduler that hangs, or for workers that never come back."""
        staffed_s = system.now()
        try:
            while not self._over.wait(POLL_S):
                if self._cluster.threads() or not self._pending:
                    staffed_s = system.now()
                elif system.now() - staffed_s > self._patience_s:
                    return self._give_up(f"--cluster {self._cluster.address}: {no_workers(self._patience_s)}")
        except Exception as error:  # A scheduler that is lost fails in many ways.
            self._give_up(self._cluster.loss(error))

    def _give_up(self, reason: str) -> None:
        with self._lock:
            self._failure = self._failure or reason
            while self._pending:
                self._pending.popitem()[1].set_result(Record("failed", self._failure))

    def close(self) -> None:
        self._over.set()
        with suppress(RuntimeError):  # It never started.
            self._watcher.join(4 * POLL_S)
