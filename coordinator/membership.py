"""Who holds which agents, and who may take a place."""

from dataclasses import dataclass

from msgspec.structs import replace

from h2coord.wire.messages import VERSION, Absence, Hello, Setup


@dataclass(eq=False)
class Place:
    """A run of consecutive agents that one worker steps. An external agent has a place to itself."""

    number: int
    agents: range
    external: bool = False
    peer: bytes | None = None
    ready: bool = False
    finished: bool = False
    lost: bool = False
    absence: Absence | None = None
    gone: bool = False
    """Its connection has closed."""
    progress_s: float = 0.0
    """When it last moved on. Mere chatter does not count, or it could hold a run up for ever."""
    first_tick: int = 0
    next_stamp: int = 0

    def __str__(self) -> str:
        first, last = self.agents[0], self.agents[-1]
        if self.external:
            return f"external agent {first}"
        return f"worker {self.number} (agent{f' {first}' if first == last else f's {first} to {last}'})"


class RefusedError(Exception):
    """Why a peer may not join."""


def divide(count: int, workers: int, external: list[int]) -> list[Place]:
    """Share the agents out evenly. A worker's agents are consecutive, so external slots may add workers."""
    gaps = zip([-1, *external], [*external, count], strict=True)
    spans = [range(before + 1, after) for before, after in gaps if after > before + 1]
    shares = [1] * len(spans)
    for _ in range(min(workers, count - len(external)) - len(spans)):
        shares[max(range(len(spans)), key=lambda i: len(spans[i]) / shares[i])] += 1
    own = [
        span[len(span) * part // share : len(span) * (part + 1) // share]
        for span, share in zip(spans, shares, strict=True)
        for part in range(share)
    ]
    slots = [range(agent, agent + 1) for agent in external]
    return [Place(number, agents, number >= len(own)) for number, agents in enumerate(own + slots)]


def choose_place(places: list[Place], hello: Hello, run: str, *, may_return: bool) -> Place:
    if hello.version != VERSION:
        raise RefusedError(f"The hub speaks protocol version {VERSION}, not {hello.version}. Match the releases.")
    if hello.run not in ("", run):
        raise RefusedError(f"This hub serves another run than {hello.run[:64]!r}. Check the address.")
    if hello.agent is not None:
        wanted = [place for place in places if place.external and hello.agent in place.agents]
        missing = f"Agent {hello.agent} is no external slot. List it in agents.external."
    else:
        wanted = [place for place in places if not place.external and hello.worker in (None, place.number)]
        missing = "The run has no such worker's place. Check run.workers, or name an external agent's slot."
    if not wanted:
        raise RefusedError(missing)
    for place in wanted:
        if place.peer is None and (not place.lost or (may_return and hello.rejoin)):
            return place
    if any(place.lost for place in wanted):
        raise RefusedError(
            "That place was lost. It can be taken again only by a worker that is started on purpose, "
            'with agents.on_lost = "continue" and the real clock.'
        )
    raise RefusedError(f"The place of {wanted[0]} is taken." if len(wanted) == 1 else "Every place is taken.")


def share_of(setup: Setup, agents: range) -> Setup:
    """One worker's part of the set-up for all agents."""
    state_bytes = 8 * len(setup.dynamics.A)
    return replace(
        setup,
        first=agents.start,
        size=len(agents),
        weights=setup.weights[8 * agents.start : 8 * agents.stop],
        x0=setup.x0[state_bytes * agents.start : state_bytes * agents.stop],
    )
