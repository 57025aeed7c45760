"""What a user's law is shown: one agent at a time, or all of a worker's agents as arrays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from h2coord.common.arrays import Floats, Indices
from h2coord.laws.base import Broadcast
from h2coord.laws.design import LocalDesign


@dataclass(frozen=True)
class Observation:
    """All that one agent knows at a control instant. A law's `control` method gets one.

    Attributes:
        agent: The agent's number, counted from 0.
        time: In seconds.
        weight: Its normalised weight μ.
        x: Its own state now. With a sensor, this is the filter's estimate.
        average: The newest x̄ that has arrived, or None before the first.
        age: The age of `average`, in seconds.
        gain: F̂.
        optimal: What the optimal law would apply now, given the inputs that were really applied.
        rng: This agent's own NumPy generator, which depends only on the seed and the agent.
        worth: In `should_report`, what a report would be worth now, in the units of `exchange.trigger`.
        y: The sensor's reading, or None with no sensor.
        share: The agent's part of `agents.total`. `optimal` includes this share, and so should the input that a law
            returns.
    """

    agent: int
    time: float
    weight: float
    x: Floats
    average: Floats | None
    age: float | None
    gain: Floats
    optimal: Floats
    rng: "np.random.Generator" = field(default_factory=lambda: np.random.default_rng(), repr=False, compare=False)
    worth: float | None = None
    y: Floats | None = None
    share: Floats | None = None


class Knowledge:
    """What a group of agents carries from tick to tick, beyond its state. Each array has a column for each agent."""

    def __init__(self, design: LocalDesign, generators: Callable[[], list["np.random.Generator"]]) -> None:
        self.design = design
        self.generators = generators
        """Gives each agent's random generator. They are made only when first wanted."""
        self.gain = design.gain.copy()
        self.gain.flags.writeable = False
        self.reading: Floats | None = None
        """The sensor's reading on this tick, or None with no sensor."""
        self._averages = np.full((design.states, design.size), np.nan)
        self._stamps = np.full(design.size, np.nan)
        self._unwritten: Broadcast | None = None
        """The newest broadcast, if it is not yet in those arrays. A law that never looks then pays nothing."""

    def receive(self, broadcast: Broadcast) -> None:
        if broadcast.agents is not None:  # The other agents keep the one before, so `held` must write that first.
            self.held()
        self._unwritten = broadcast

    def held(self) -> tuple[Floats, Floats]:
        """Each agent's newest x̄ and its stamp, or NaN."""
        broadcast = self._unwritten
        if broadcast:
            agents = slice(None) if broadcast.agents is None else broadcast.agents
            # A broadcast starts with every kind's x̄, and the agents are shown their own kind's.
            self._averages[:, agents] = broadcast.values[self.design.kind_states, None]
            self._stamps[agents] = broadcast.stamp
            self._unwritten = None
        return self._averages, self._stamps


class Observations:
    """What all of a worker's agents know at a control instant. A law's `control_all` method gets one.

    It has the facts of an `Observation`, with a row for each agent. Read them during the call: each is a new array,
    which is made only when it is read.

    Attributes:
        time: In seconds.
        gain: F̂.
        worth: In `should_report`, what each agent's report would be worth now. Otherwise None.
    """

    def __init__(
        self, known: Knowledge, tick: int, state: Floats, optimal: Floats, share: Floats, worth: Floats | None = None
    ) -> None:
        self._known = known
        self._tick = tick
        self._state = state
        self._optimal = optimal
        self._share = share
        self.time = tick * known.design.tick_s
        self.gain = known.gain
        self.worth = worth

    @property
    def agents(self) -> Indices:
        """The agents' numbers, which count from 0 over the whole fleet."""
        return self._known.design.first + np.arange(self._known.design.size)

    @property
    def weights(self) -> Floats:
        """Each agent's normalised weight μ."""
        return self._known.design.weights.copy()

    @property
    def x(self) -> Floats:
        """Each agent's state now. With a sensor, this is the filter's estimate."""
        return self._state[: self._known.design.states].copy().T

    @property
    def y(self) -> Floats | None:
        """Each agent's reading, or None if the agents have no sensor."""
        return None if self._known.reading is None else self._known.reading.copy().T

    @property
    def average(self) -> Floats:
        """The newest x̄ that each agent has, or NaN before its first."""
        averages, _ = self._known.held()
        return averages.copy().T

    @property
    def age(self) -> Floats:
        """How old each agent's x̄ is in seconds, or NaN before its first."""
        _, stamps = self._known.held()
        return np.asarray((self._tick - stamps) * self._known.design.tick_s)

    @property
    def optimal(self) -> Floats:
        """What the optimal law would apply now, with each agent's share of the set-point."""
        return self._optimal.copy().T

    @property
    def share(self) -> Floats:
        """Each agent's part of `agents.total`, or zero."""
        return self._share.copy().T

    @property
    def rngs(self) -> list["np.random.Generator"]:
        """Each agent's own generator, as in `Observation.rng`."""
        return list(self._known.generators())


def one_by_one(seen: Observations) -> Iterator[Observation]:
    readings = seen.y
    columns = zip(
        seen.agents.tolist(), seen.weights.tolist(), seen.x, seen.average, seen.age.tolist(), seen.optimal, strict=True
    )
    shares = seen.share
    generators = seen.rngs
    for index, (agent, weight, x, average, age, optimal) in enumerate(columns):
        has_broadcast = age >= 0  # False for NaN.
        yield Observation(
            agent=agent,
            time=seen.time,
            weight=weight,
            x=x.copy(),
            average=average.copy() if has_broadcast else None,
            age=age if has_broadcast else None,
            gain=seen.gain,
            optimal=optimal.copy(),
            rng=generators[index],
            worth=None if seen.worth is None else float(seen.worth[index]),
            y=None if readings is None else readings[index].copy(),
            share=shares[index].copy(),
        )
