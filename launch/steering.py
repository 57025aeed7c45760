"""What the launcher can ask of a run while it goes, and how the hub's process does it."""

from dataclasses import dataclass, replace

from msgspec import structs

from h2coord.coordinator.hub import Hub, RunEnded
from h2coord.coordinator.membership import WorkerSlot
from h2coord.launch.job import Job
from h2coord.launch.processes import WorkerProcesses
from h2coord.metrics.record import State
from h2coord.netsim.links import Rule


@dataclass(frozen=True)
class PauseAt:
    """Pause the virtual clock at this tick. The run's last tick lets it go to its end."""

    tick: int


@dataclass(frozen=True)
class EndRun:
    status: str
    reason: str


@dataclass(frozen=True)
class ChangeLinks:
    """Add rules to the links from now on. The other fields describe the change for the run's events."""

    rules: dict[str, Rule]
    """By direction."""
    agents: list[int] | None
    kind: str
    text: str


@dataclass(frozen=True)
class LoseWorker:
    """Tell the hub that a worker has ended where the hub cannot see it, as on a Dask worker."""

    worker: int
    what_happened: str


@dataclass(frozen=True)
class Kill:
    """Kill the worker that runs this agent."""

    agent: int


@dataclass(frozen=True)
class Revive:
    """Start this agent's lost worker again."""

    agent: int


@dataclass(frozen=True)
class Ask:
    """Do this command, if there is one, and send a `Reply`."""

    command: "Command | None" = None


Command = PauseAt | EndRun | ChangeLinks | LoseWorker | Kill | Revive | Ask


@dataclass(frozen=True)
class Reply:
    state: State
    error: str = ""


class CommandError(Exception):
    """The command makes no sense for this run."""


def obey(command: Command | None, job: Job, hub: Hub, processes: WorkerProcesses) -> None:
    """Carry out a command. Raises CommandError to refuse it, or RunEnded if it ends the run."""
    match command:
        case Ask(inner):
            obey(inner, job, hub, processes)
        case PauseAt(tick):
            hub.pause_at = max(tick, hub.tick)
            # A later tick ends the pause now, so that the reply to this command does not show the old pause.
            hub.paused = hub.paused and tick <= hub.tick
        case EndRun(status, reason):
            raise RunEnded(status, reason)
        case ChangeLinks(rules, agents, kind, text):
            for direction, rule in rules.items():
                hub.exchange.shim.links[direction].add_rule(replace(rule, start=hub.tick))
            hub.add_event(kind, agents, text, list(rules))
        case LoseWorker(worker, what_happened):
            hub.lose(hub.slots[worker], what_happened)
        case Kill(agent):
            slot = _slot_of(agent, hub)
            if slot.number in processes.pids:
                processes.kill(slot.number)
            hub.lose(slot, "was killed through the run's handle")
        case Revive(agent):
            _revive(agent, job, hub, processes)


def _revive(agent: int, job: Job, hub: Hub, processes: WorkerProcesses) -> None:
    slot = _slot_of(agent, hub)
    is_coming_back = slot.peer is not None or slot.number in processes.pids  # A worker has the slot, or is starting.
    if not slot.lost or is_coming_back:
        raise CommandError(f"Agent {agent} is not lost, so it cannot be revived.")
    if job.setup.schedule.clock != "real":
        raise CommandError('An agent can come back only with run.clock = "real". Or use agents.departures.')
    user_starts_workers = not job.workers
    if slot.external or job.on_cluster or job.transport == "inprocess" or user_starts_workers:
        raise CommandError(f"Agent {agent} was not a process that this run started. Start it again yourself.")

    worker = job.workers[slot.number]
    hello = structs.replace(worker.hello, rejoin=True)
    # By now this process has threads and sockets, so it must not fork.
    processes.start({slot.number: replace(worker, hello=hello)}, "spawn")
    processes.connect(hub.end.address)


def _slot_of(agent: int, hub: Hub) -> WorkerSlot:
    return next(slot for slot in hub.slots if agent in slot.agents)
