"""Who holds which agents, who may take a slot, and whether what a slot's holder sent is sound."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from msgspec.structs import replace

from h2coord.wire.codec import ProtocolError, decode_to_hub, is_finite, unpack_bits
from h2coord.wire.messages import FEATURES, VERSION, Absence, Hello, ReportBatch, Setup, ToHub


@dataclass(eq=False)
class WorkerSlot:
    """A run of consecutive agents that one worker steps. An external agent has a slot to itself."""

    number: int
    agents: range
    external: bool = False
    peer: bytes | None = None
    ready: bool = False
    finished: bool = False
    lost: bool = False
    absence: Absence | None = None
    features: tuple[str, ...] = ()
    """The optional parts of the protocol that its holder knows."""
    disconnected_s: float | None = None
    """Since when its connection has been closed."""
    heard_s: float = 0.0
    """When it last sent anything."""
    in_sync_s: float = 0.0
    """Whatever was sent to it before this time has been answered by now, or has been lost."""
    setup_again_s: tuple[float, float] = (0.0, 0.25)
    """When it may next be sent its set-up, and the wait after that."""
    calls: int = 0
    progress_s: float = 0.0
    """When it last showed that it had done more work. Other messages do not count, or they could hide a stall."""
    first_tick: int = 0
    next_stamp: int = 0

    def __str__(self) -> str:
        first, last = self.agents[0], self.agents[-1]
        if self.external:
            return f"external agent {first}"
        return f"worker {self.number} (agent{f' {first}' if first == last else f's {first} to {last}'})"


class RefusedError(Exception):
    """Why a peer may not join."""


def divide(count: int, workers: int, external: list[int], kinds: Sequence[int] = ()) -> list[WorkerSlot]:
    """Share the agents out evenly. `kinds` has each kind's first agent.

    A worker's agents are consecutive and of one kind, so external slots and kinds may add workers.
    """
    cuts = sorted({0, count, *kinds, *external, *(agent + 1 for agent in external)})
    taken = set(external)
    spans = [range(start, stop) for start, stop in pairwise(cuts) if start not in taken]
    shares = [1] * len(spans)
    for _ in range(min(workers, count - len(external)) - len(spans)):
        shares[max(range(len(spans)), key=lambda i: len(spans[i]) / shares[i])] += 1
    own = [
        span[len(span) * part // share : len(span) * (part + 1) // share]
        for span, share in zip(spans, shares, strict=True)
        for part in range(share)
    ]
    slots = [range(agent, agent + 1) for agent in external]
    return [WorkerSlot(number, agents, number >= len(own)) for number, agents in enumerate(own + slots)]


def choose_slot(slots: list[WorkerSlot], hello: Hello, setup: Setup) -> WorkerSlot | None:
    """None if the slot's holder may have died, which the newcomer must wait to see."""
    if hello.version != VERSION:
        raise RefusedError(f"The hub speaks protocol version {VERSION}, not {hello.version}. Match the releases.")
    if hello.run not in ("", setup.run):
        raise RefusedError(f"This hub serves another run than {hello.run[:64]!r}. Check the address.")
    if hello.agent is not None:
        wanted = [slot for slot in slots if slot.external and hello.agent in slot.agents]
        missing = f"Agent {hello.agent} is no external slot. List it in agents.external."
    else:
        wanted = [slot for slot in slots if not slot.external and hello.worker in (None, slot.number)]
        missing = "The run has no such worker's slot. Check run.workers, or name an external agent's slot."
    if not wanted:
        raise RefusedError(missing)
    # An external agent runs its own law, whatever the parameters of the others'.
    if lacks := [name for name in setup.needs if name not in (*hello.features, "parameters" * wanted[0].external)]:
        raise RefusedError(
            f"This run has {' and '.join(setup.needs[name] for name in lacks)}, so `features` in the hello must list "
            f"{' and '.join(lacks)}. Upgrade h2coord or add that to the agent (see docs/protocol.md), or run without."
        )
    for slot in wanted:
        if slot.peer is None and (not slot.lost or (setup.schedule.clock == "real" and hello.rejoin)):
            return slot
    if any(slot.disconnected_s for slot in wanted):
        return None
    if any(slot.lost for slot in wanted):
        raise RefusedError(
            "That slot was lost. It can be taken again only by a worker that is started on purpose, "
            'with agents.on_lost = "continue" and the real clock.'
        )
    raise RefusedError(f"The slot of {wanted[0]} is taken." if len(wanted) == 1 else "Every slot is taken.")


def share_of(setup: Setup, agents: range) -> Setup:
    """One worker's part of the set-up for all agents."""
    kind = setup.kind_of(agents.start)

    def own(by_agent: bytes) -> bytes:
        each = len(by_agent) // kind.size
        return by_agent[each * (agents.start - kind.first) : each * (agents.stop - kind.first)]

    recording, centre = kind.disturbance, kind.centre
    if recording and not recording.staggered:
        recording = replace(recording, values=own(recording.values))
    gain_bytes = 8 * (kind.schedule.delay + kind.schedule.period) * len(kind.gain) * len(kind.dynamics.A)
    if centre and len(centre.private) > gain_bytes:
        centre = replace(centre, private=own(centre.private))
    return replace(
        kind,
        first=agents.start,
        size=len(agents),
        features=FEATURES,
        weights=own(kind.weights),
        x0=own(kind.x0),
        limits=own(kind.limits),
        noise=own(kind.noise),
        disturbance=recording,
        centre=centre,
    )


def read_frame(frame: bytes, most_bytes: int) -> ToHub:
    if len(frame) > most_bytes:
        raise ProtocolError("oversized", f"{len(frame)} bytes")
    return decode_to_hub(frame)


def check_reports(reports: ReportBatch, slot: WorkerSlot, setup: Setup, width: int) -> None:
    if reports.agent != slot.agents.start:
        raise ProtocolError("wrong_agent", f"{slot} reported for agent {reports.agent}")
    if values := reports.values:
        # Every round from the stamp up to the tick reached, and none on or after the last tick.
        period, ticks = setup.schedule.period, setup.schedule.ticks
        last = reports.tick - (reports.tick == ticks)
        rounds = (last - reports.stamp) // period + 1
        size = rounds * 8 * width
        if len(values) != (size if setup.summed else size * len(slot.agents)):
            raise ProtocolError("malformed", "the values do not fit the rounds")
        if reports.stamp % period or last >= ticks:
            raise ProtocolError("malformed", "there is no such round")
        if not is_finite(values):
            raise ProtocolError("non_finite", "a report")
        if reports.silent and not setup.trigger:
            raise ProtocolError("malformed", "no report may be held back in a run with no trigger")
        if reports.silent:
            unpack_bits(reports.silent, rounds, len(slot.agents))
