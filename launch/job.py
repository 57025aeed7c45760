"""All that the hub's process needs for a run, as plain data. `plan` makes it from a scenario.

A job is pickled to reach the hub, so it holds no scenario and nothing else that would import SciPy there.
"""

import os
import socket
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import cloudpickle

from h2coord.common.arrays import Floats
from h2coord.coordinator.exchange import Network
from h2coord.coordinator.hub import Policy
from h2coord.coordinator.membership import WorkerSlot
from h2coord.launch.local_modules import LocalModules
from h2coord.wire.keys import ClientKeys, HubKeys
from h2coord.wire.messages import Hello, Setup

if TYPE_CHECKING:
    from h2coord.laws.user.aggregator import AggregatorJob


class PickledPlugins(Mapping[str, object]):
    """The user's laws and plants. Each is unpickled only in the worker that asks for it."""

    def __init__(self, pickles: dict[str, tuple[bytes, LocalModules]]) -> None:
        """`pickles` has, by name, each plug-in's pickle and the user's modules that unpickling it may import."""
        self._pickles = pickles
        self._home_process = socket.gethostname(), os.getpid()

    @property
    def in_another_process(self) -> bool:
        """Whether this is another process than the user's own. A Dask worker may be a thread of the user's."""
        return self._home_process != (socket.gethostname(), os.getpid())

    def __getitem__(self, name: str) -> object:
        data, modules = self._pickles[name]
        with modules.visible():
            return cloudpickle.loads(data)

    def __contains__(self, name: object) -> bool:
        # The inherited method would unpickle the plug-in.
        return name in self._pickles

    def __iter__(self) -> Iterator[str]:
        return iter(self._pickles)

    def __len__(self) -> int:
        return len(self._pickles)


@dataclass(frozen=True)
class WorkerJob:
    """What a worker needs before it has met the hub, which then sends the set-up."""

    hello: Hello
    plugins: Mapping[str, object]
    patience_s: float
    """How long to wait for the hub at the start."""
    keys: ClientKeys | None = None
    log_levels: dict[str, int] | None = None
    """The launcher's levels, if what the user's code logs is to be sent there."""
    is_virtual_child: bool = False
    """Whether the hub starts this worker itself, on the virtual clock, which needs no exact time-outs."""


@dataclass(frozen=True)
class HubStart:
    """The hub's first message. The hub forks its workers before it gets the job, so none inherits the job's arrays."""

    workers: dict[int, WorkerJob]
    """By number. Empty if Dask or the user starts them."""
    start_method: str
    law: str
    is_virtual: bool

    @classmethod
    def of(cls, job: "Job") -> "HubStart":
        is_virtual = job.setup.schedule.clock == "virtual"
        children = [] if job.on_cluster else [replace(worker, is_virtual_child=is_virtual) for worker in job.workers]
        return cls(dict(enumerate(children)), job.start_method, job.setup.law, is_virtual)


@dataclass
class Job:
    setup: Setup
    network: Network
    slots: list[WorkerSlot]
    policy: Policy
    batch_edges: list[int]
    """The measured window, cut into batches for the standard error. The first edge ends the warm-up."""
    weight_norm: float
    """The Euclidean norm of the scenario's own weights, which turns ū into the total."""
    memory: int
    """For how many ticks a piece of news affects the cost."""
    intensities: Floats
    """Each agent's μ² σ²: its squared weight times the intensity of its noise."""
    transport: str
    address: str | None
    """Where ZeroMQ listens, or the user's broker. None asks for an embedded broker."""
    start_method: str
    """How `multiprocessing` starts the workers, such as "fork" or "spawn"."""
    workers: list[WorkerJob] = field(default_factory=list)
    """For the slots that are not external, in order. Empty if the user starts the workers."""
    aggregator: "AggregatorJob | None" = None
    on_cluster: bool = False
    keys: HubKeys | None = None
    socket_folder: Path | None = None
    """The private folder that the hub makes for its Unix socket."""
    import_path: list[str] = field(default_factory=list)
    """The folders where the user's modules may be."""
    start_paused: bool = False
    message_log: Path | None = None
    """The file to which the hub appends the messages' fates, if they are logged."""
    rescue: bytes | None = None
    """A pickled and compressed function that saves a record, for the hub to call if the launcher dies."""
