"""Slots: which worker runs which agents, who may take a slot, and whether what its worker sends is sound.

The agents are divided into slots before the run, and the division never changes. Only a slot's worker may change.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from msgspec.structs import replace

from h2coord.wire.codec import DOUBLE, ProtocolError, decode_to_hub, is_finite, unpack_bits
from h2coord.wire.inprocess import SplitFrame
from h2coord.wire.messages import FEATURES, VERSION, Absence, Hello, ReportBatch, Setup, Stack, ToHub

# A set-up is sent again after this long at the earliest, and the wait then doubles each time.
FIRST_SETUP_WAIT_S = 0.5
DOUBLE_BYTES = DOUBLE.itemsize


@dataclass(eq=False)
class WorkerSlot:
    """Consecutive agents that one worker steps. An external agent has a slot to itself."""

    number: int
    agents: range
    external: bool = False
    peer: bytes | None = None
    """The transport's name for the worker. None while the slot is vacant."""
    ready: bool = False
    finished: bool = False
    """Whether the hub expects no further goodbye from the worker."""
    lost: bool = False
    """Whether the run goes on without these agents. It stays true until a new worker has taken the slot and starts."""
    absence: Absence | None = None
    """The ticks for which the agents are left out, since the slot was last lost."""
    features: tuple[str, ...] = ()
    """The optional parts of the protocol that the worker knows."""
    disconnected_s: float | None = None
    """Since when the connection has been closed. None unless it is known to be."""
    heard_s: float = 0.0
    """When the worker last sent anything."""
    in_sync_s: float = 0.0
    """Whatever was sent to the worker before this time has been answered by now, or has been lost.

    It is when the hub sent the last probe that was answered. An older grant with no answer must be sent again.
    """
    next_setup_s: float = 0.0
    """When the set-up may be sent again. Zero until it is first sent."""
    setup_wait_s: float = FIRST_SETUP_WAIT_S
    calls: int = 0
    """How often the user's code in the worker has returned, by its last sign of life. A rise counts as progress."""
    progress_s: float = 0.0
    """When the worker last showed that it had done more work. Other messages could hide a stall, and do not count."""
    first_tick: int = 0
    """The tick on which the worker starts. It is later than 0 only for a lost slot's new worker."""
    next_stamp: int = 0
    """The first round for which the worker has not reported."""

    def __str__(self) -> str:
        first = self.agents[0]
        last = self.agents[-1]
        if self.external:
            return f"external agent {first}"
        if first == last:
            return f"worker {self.number} (agent {first})"
        return f"worker {self.number} (agents {first} to {last})"

    def give_to(self, peer: bytes, features: tuple[str, ...]) -> None:
        self.peer = peer
        self.features = features
        self.calls = 0
        self.next_setup_s = 0.0
        self.setup_wait_s = FIRST_SETUP_WAIT_S

    def vacate(self) -> None:
        self.peer = None
        self.disconnected_s = None
        self.ready = False
        self.finished = False

    def extend_timeouts(self, extra_s: float) -> None:
        """Give the worker this much longer to make progress, and to reconnect."""
        self.progress_s += extra_s
        if self.disconnected_s:
            self.disconnected_s += extra_s


class RefusedError(Exception):
    """Why a peer may not join."""


def divide(count: int, workers: int, external: list[int], kinds: Sequence[int] = ()) -> list[WorkerSlot]:
    """Share the agents out evenly. `kinds` has each kind's first agent. The external agents' slots come last.

    A worker's agents are consecutive and of one kind, so external slots and kinds may add workers.
    """
    cuts = sorted({0, count, *kinds, *external, *(agent + 1 for agent in external)})
    external_agents = set(external)
    spans = [range(start, stop) for start, stop in pairwise(cuts) if start not in external_agents]

    # Every span needs a worker. Each spare one goes to the span that has the most agents for each of its workers.
    span_workers = [1] * len(spans)
    spare_workers = min(workers, count - len(external)) - len(spans)
    for _ in range(spare_workers):
        busiest = max(range(len(spans)), key=lambda index: len(spans[index]) / span_workers[index])
        span_workers[busiest] += 1

    slots: list[WorkerSlot] = []
    for span, parts in zip(spans, span_workers, strict=True):
        for part in range(parts):
            agents = span[len(span) * part // parts : len(span) * (part + 1) // parts]
            slots.append(WorkerSlot(len(slots), agents))
    for agent in external:
        slots.append(WorkerSlot(len(slots), range(agent, agent + 1), external=True))
    return slots


def choose_slot(slots: list[WorkerSlot], hello: Hello, setup: Setup) -> WorkerSlot | None:
    """Return the slot for a new peer, or raise RefusedError.

    Returns None if the slot's worker is disconnected. That worker may have died, which the newcomer must wait to see.
    """
    if hello.version != VERSION:
        raise RefusedError(f"The hub speaks protocol version {VERSION}, not {hello.version}. Match the releases.")
    # A hello that names no run will join any.
    if hello.run not in ("", setup.run):
        raise RefusedError(f"This hub serves another run than {hello.run[:64]!r}. Check the address.")
    wanted = _slots_asked_for(slots, hello)
    _check_features(hello, setup, external=wanted[0].external)

    may_rejoin = setup.schedule.clock == "real" and hello.rejoin
    for slot in wanted:
        if slot.peer is None and (may_rejoin or not slot.lost):
            return slot
    if any(slot.disconnected_s for slot in wanted):
        return None
    if any(slot.lost for slot in wanted):
        raise RefusedError(
            "That slot was lost. It can be taken again only by a worker that is started on purpose, "
            'with agents.on_lost = "continue" and the real clock.'
        )
    raise RefusedError(f"The slot of {wanted[0]} is taken." if len(wanted) == 1 else "Every slot is taken.")


def _slots_asked_for(slots: list[WorkerSlot], hello: Hello) -> list[WorkerSlot]:
    if hello.agent is not None:
        wanted = [slot for slot in slots if slot.external and hello.agent in slot.agents]
        refusal = f"Agent {hello.agent} is no external slot. List it in agents.external."
    else:
        # A hello that names no worker will take any worker's slot.
        wanted = [slot for slot in slots if not slot.external and hello.worker in (None, slot.number)]
        refusal = "The run has no such worker's slot. Check run.workers, or name an external agent's slot."
    if not wanted:
        raise RefusedError(refusal)
    return wanted


def _check_features(hello: Hello, setup: Setup, *, external: bool) -> None:
    """Refuse a peer that lacks a feature that the run needs."""
    offered = set(hello.features)
    if external:
        # An external agent runs its own law, whatever the parameters of the others'.
        offered.add("parameters")
    # `setup.needs` maps each feature that the run needs to the scenario's key that asks for it.
    missing = [feature for feature in setup.needs if feature not in offered]
    if missing:
        scenario_keys = " and ".join(setup.needs[feature] for feature in missing)
        raise RefusedError(
            f"This run has {scenario_keys}, so `features` in the hello must list {' and '.join(missing)}. "
            "Upgrade h2coord or add that to the agent (see docs/reference/protocol.md), or run without."
        )


def share_of(setup: Setup, agents: range) -> Setup:
    """Cut one worker's set-up out of the set-up for all agents."""
    kind_setup = setup.kind_of(agents.start)  # With one kind, this is the whole set-up.

    def cut(by_agent: bytes) -> bytes:
        """Return the worker's part of an array that is packed by the kind's agents. An empty array stays empty."""
        agent_bytes = len(by_agent) // kind_setup.size
        return by_agent[
            agent_bytes * (agents.start - kind_setup.first) : agent_bytes * (agents.stop - kind_setup.first)
        ]

    def cut_stacks(stacks: dict[str, Stack]) -> dict[str, Stack]:
        return {name: Stack(stack.shape, cut(stack.values)) for name, stack in stacks.items()}

    disturbance = kind_setup.disturbance
    # A staggered recording is one series for all agents, so each worker needs the whole of it.
    if disturbance and not disturbance.staggered:
        disturbance = replace(disturbance, values=cut(disturbance.values))

    # With a penalty, an agent has gains for the news that the others do not have yet, with a gain for each tick until
    # they do. There is either one set of those gains for all agents, or a set for each.
    centre = kind_setup.centre
    longest_private_ticks = kind_setup.schedule.delay + kind_setup.schedule.period
    inputs = len(kind_setup.gain)
    states = len(kind_setup.dynamics.A)
    gain_set_size = longest_private_ticks * inputs * states
    if centre and len(centre.private) > DOUBLE_BYTES * gain_set_size:
        centre = replace(centre, private=cut(centre.private))

    return replace(
        kind_setup,
        first=agents.start,
        size=len(agents),
        features=FEATURES,  # All that the hub knows, whether this run needs them or not.
        weights=cut(kind_setup.weights),
        x0=cut(kind_setup.x0),
        limits=cut(kind_setup.limits),
        noise=cut(kind_setup.noise),
        mixing=cut(kind_setup.mixing),
        disturbance=disturbance,
        centre=centre,
        state_limits=cut(kind_setup.state_limits),
        stacks=cut_stacks(kind_setup.stacks),
        by_agent=cut_stacks(kind_setup.by_agent),
    )


def read_frame(frame: bytes, max_bytes: int) -> ToHub:
    if len(frame) > max_bytes:
        raise ProtocolError("oversized", f"{len(frame)} bytes")
    message = decode_to_hub(frame)
    if isinstance(frame, SplitFrame) and isinstance(message, ReportBatch):
        message.values = frame.values
    return message


def check_reports(reports: ReportBatch, slot: WorkerSlot, setup: Setup, numbers_per_report: int) -> None:
    """Raise ProtocolError unless the reports are this slot's, finite, and of the right size."""
    if reports.agent != slot.agents.start:
        raise ProtocolError("wrong_agent", f"{slot} reported for agent {reports.agent}")
    values = reports.values
    if not values:  # A batch may have no round, and only measurements or the tick reached.
        return

    # The batch has every round from its stamp up to the tick reached, but the run's end has no round.
    period = setup.schedule.period
    ticks = setup.schedule.ticks
    last_tick = ticks - 1 if reports.tick == ticks else reports.tick
    rounds = (last_tick - reports.stamp) // period + 1
    columns = 1 if setup.summed else len(slot.agents)  # If `summed`, the worker sends its agents' weighted sum.
    if len(values) != DOUBLE_BYTES * rounds * numbers_per_report * columns:
        raise ProtocolError("malformed", "the values do not fit the rounds")
    if reports.stamp % period or last_tick >= ticks:
        raise ProtocolError("malformed", "there is no such round")
    if not is_finite(values):
        raise ProtocolError("non_finite", "a report")
    if reports.silent:  # A bit for each round and agent, set where the trigger held the report back.
        if not setup.trigger:
            raise ProtocolError("malformed", "no report may be held back in a run with no trigger")
        unpack_bits(reports.silent, rounds, len(slot.agents))  # For its check of the size.
