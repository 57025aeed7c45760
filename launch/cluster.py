"""Workers placed by Dask. Dask only starts and watches them; the data flows over ZeroMQ or MQTT.

The hub stays on this machine. The run's workers are dealt out among the Dask workers, here called hosts, and a thread
of `ClusterLaunch` takes each host through three steps:

    1. A `hold_worker` task keeps the host from being retired while the hub starts.
    2. Once the hub has an address, a `host_workers` task starts the host's share of the workers.
    3. When the run ends, a Dask event named for the run recalls both tasks.

In between, the thread tells the hub of each worker that is lost, since the hub cannot see those processes.

Dask runs a dead worker's task again without a word. So each task is pinned to its host, and the hub refuses a second
claim to a slot.
"""

import ipaddress
import socket
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

from h2coord.common.pipes import Child, describe_exit
from h2coord.errors import ScenarioError
from h2coord.launch.batch import Submit
from h2coord.launch.cluster_runs import ClusterRuns
from h2coord.launch.dask_client import Cluster, dask
from h2coord.launch.job import Job, WorkerJob
from h2coord.launch.launcher import Launch
from h2coord.launch.steering import EndRun, LoseWorker
from h2coord.metrics.record import Record

POLL_S = 0.25
# Until the hub has an address, every wait delays the start of the run.
STARTING_POLL_S = POLL_S / 10
# How long a recalled task gets to end.
RECALL_S = 3
# The least width of a sweep's pool. An adaptive cluster grows only as far as the runs that it can see waiting.
SWEEP_BACKLOG = 64


def hold_worker(recall: str, patience_s: float) -> None:
    """A Dask task that keeps its worker while the hub starts. `recall` names the Dask event that ends the task.

    To secede is to give the task's thread back to Dask. Adaptive clusters spare a task that has seceded.
    """
    dask().secede()
    dask().Event(recall).wait(patience_s)


def host_workers(jobs: dict[int, WorkerJob], address: str, start_method: str, recall: str) -> dict[int, int]:
    """A Dask task that runs these workers until they end or are recalled. Returns their exit codes, by number."""
    dask().secede()
    _begun_event(recall, jobs).set()
    recalled = dask().Event(recall)
    child = Child("h2coord.launch.host")
    with closing(child), ThreadPoolExecutor(1) as reader:
        try:
            child.send((jobs, address, start_method))
            pending_exit_codes = reader.submit(child.receive)
            while not wait([pending_exit_codes], POLL_S).done:
                if recalled.is_set():
                    break
        finally:
            child_exit_code = child.kill()
    # The result is None if the child ended without reporting. Its own exit code then stands for each worker's.
    return pending_exit_codes.result() or dict.fromkeys(jobs, child_exit_code)


def _begun_event(recall: str, jobs: dict[int, WorkerJob], client: Any = None) -> Any:
    """Return the event that the task of these jobs sets as it begins.

    Dask itself calls a task pending whether it runs or only waits for a thread.
    """
    return dask().Event(f"{recall}-{min(jobs)}", client)


class ClusterLaunch(Launch):
    """A launch whose workers run on a Dask cluster."""

    def __init__(self, job: Job, scheduler: str) -> None:
        self._cluster = Cluster(scheduler)
        self._client = self._cluster.client
        self._recall_name = f"h2coord-{job.setup.run}"
        try:
            threads_by_host = self._cluster.checked_threads(job.policy.start_timeout_s)
            hosts = sorted(threads_by_host)[: len(job.workers)]
            _check_reachable(job, hosts)
            numbered = list(enumerate(job.workers))

            # These four are by host. A share is the host's jobs by worker number, and is dropped once its task has
            # ended. `_holds` has the futures of `hold_worker`, and `_tasks` those of `host_workers`.
            self._shares = {host: dict(numbered[index :: len(hosts)]) for index, host in enumerate(hosts)}
            self._not_begun = dict(self._shares)
            self._holds: dict[str, Any] = {}
            self._tasks: dict[str, Any] = {}

            self._scheduler_loss = ""  # Once the scheduler is lost, the sentence that says so.
            self._over = threading.Event()
            self._watcher = threading.Thread(target=self._place_and_watch, daemon=True)
            super().__init__(job)
        except BaseException:
            self._cluster.close()
            raise
        self._watcher.start()

    def _submit_to(self, host: str, task: Any, *arguments: object) -> Any:
        # Without `pure=False`, Dask would take two calls with the same arguments for one task.
        return self._client.submit(task, *arguments, workers=[host], pure=False)

    def _place_and_watch(self) -> None:
        try:
            patience_s = 2 * self._job.policy.start_timeout_s
            for host in self._shares:
                self._holds[host] = self._submit_to(host, hold_worker, self._recall_name, patience_s)
            while not self._over.wait(POLL_S if self._tasks else STARTING_POLL_S):
                if self._tasks:
                    self._report_losses()
                elif self.state:  # The hub's first state brings its address.
                    self._place_workers(self.state.address)
        except Exception as error:  # A scheduler that is lost fails in many ways.
            self._scheduler_loss = self._cluster.describe_loss(error)
            self.send(EndRun("failed", self._scheduler_loss))
        finally:
            with suppress(Exception):  # With no scheduler, the workers end when they miss the hub.
                if not self._scheduler_loss and self._cluster.connected:
                    self._recall_all()
            self._cluster.close()

    def _place_workers(self, address: str) -> None:
        for host, jobs in self._shares.items():
            self._tasks[host] = self._submit_to(
                host, host_workers, jobs, address, self._job.start_method, self._recall_name
            )

    def _begun(self, jobs: dict[int, WorkerJob]) -> Any:
        return _begun_event(self._recall_name, jobs, self._client)

    def _report_losses(self) -> None:
        """Tell the hub of the workers that were lost on each host whose task has ended."""
        living_hosts = self._cluster.threads()
        self._not_begun = {host: jobs for host, jobs in self._not_begun.items() if not self._begun(jobs).is_set()}
        for host, jobs in list(self._shares.items()):
            task = self._tasks[host]
            if host not in living_hosts:
                losses = dict.fromkeys(jobs, f"was lost with the Dask worker {host}")
            elif task.status == "error":
                losses = dict.fromkeys(jobs, f"could not start on the Dask worker {host} ({task.exception()!r})")
            elif task.status == "finished":
                losses = {
                    number: f"{describe_exit(exit_code)} on the Dask worker {host}"
                    for number, exit_code in task.result().items()
                    if exit_code
                }
            elif task.status == "cancelled":
                raise ConnectionError("it cancelled the run's tasks")
            else:
                continue

            del self._shares[host]
            self._client.cancel([task, self._holds[host]])
            self._begun(jobs).clear()
            for number, what_happened in losses.items():
                self.send(LoseWorker(number, what_happened))

    def _recall_all(self) -> None:
        """End the run's tasks, and clear its events from the scheduler."""
        recalled = dask().Event(self._recall_name, self._client)
        recalled.set()
        for host, jobs in self._shares.items():
            begun = self._begun(jobs)
            if begun.is_set():
                self._tasks[host].exception(timeout=RECALL_S)  # This waits for the task, however it ends.
                begun.clear()
        self._client.cancel([*self._tasks.values(), *self._holds.values()])
        recalled.clear()

    def _explain(self, reason: str) -> str:
        """Add to the reason for a failure what is known here. The hub sees only that workers are missing."""
        loss = self._scheduler_loss
        if not loss and not self._cluster.connected:
            loss = self._cluster.describe_loss()
        if loss:
            return reason if loss in reason else f"{loss} {reason}"

        workers_came_too_late = "(run.start_timeout)" in reason  # as the hub words that failure
        if not workers_came_too_late or not self.state:
            return reason
        if self._not_begun:
            hosts = ", ".join(self._not_begun)
            return (
                f"{reason} The task never started on the Dask worker {hosts}, which had no thread "
                "free or was paused for lack of memory. Free a thread there, or raise run.start_timeout."
            )
        # The missing one may be an external program, which Dask does not start.
        if any(slot.external for slot in self._job.slots):
            return reason
        return f"{reason} Every Dask task started. Check that the Dask workers can reach {self.state.address}."

    def finish(self, record: Record) -> None:
        if record.status == "failed":
            record = replace(record, reason=self._explain(record.reason))
        self._over.set()
        with suppress(RuntimeError):  # The hub can fail before the watcher starts.
            self._watcher.join(2 * RECALL_S)
        super().finish(record)


def _check_reachable(job: Job, hosts: list[str]) -> None:
    """Raise ScenarioError if the workers on these hosts could not connect to the job's address."""
    # A job with no address uses the embedded broker, which is on loopback.
    url = urlsplit(job.address or "mqtt://127.0.0.1")
    try:
        ip = ipaddress.ip_address(url.hostname or "")
        is_wildcard = ip.is_unspecified
        is_loopback = ip.is_loopback
    except ValueError:  # The address has a name or a path, and no IP address.
        is_wildcard = url.hostname == "*"
        is_loopback = url.scheme == "ipc" or url.hostname == "localhost"

    if is_wildcard and url.scheme == "tcp":
        raise ScenarioError(
            f'run.listen = "{job.address}": workers must be told where to connect. Give one IP address.'
        )
    if not is_loopback:
        return
    for host in hosts:
        if _is_here(host):
            continue
        if job.transport == "mqtt":
            advice = "broker is on loopback. Set run.broker to one that both machines can reach."
        else:
            advice = "hub is on loopback. Give --listen with this machine's address, and --keys."
        raise ScenarioError(f"The Dask worker {host} is on another machine, and the {advice}")


def _is_here(host: str) -> bool:
    """Whether this Dask worker is on this machine. Only an address of this machine can be bound."""
    url = urlsplit(host)
    if url.scheme == "inproc":
        return True
    with suppress(OSError):
        for family, kind, _, _, address in socket.getaddrinfo(url.hostname, 0, type=socket.SOCK_STREAM):
            with suppress(OSError), socket.socket(family, kind) as probe:
                probe.bind(address)
                return True
    return False


@contextmanager
def cluster_pool(address: str) -> Iterator[tuple[Submit, int]]:
    """Open a pool like `batch.local_pool`, in which each run is one Dask task."""
    with closing(Cluster(address)) as cluster:
        threads = sum(cluster.checked_threads(patience_s=None).values())
        with closing(ClusterRuns(cluster, checked=threads > 0)) as runs:
            yield runs.submit, max(threads, SWEEP_BACKLOG)
