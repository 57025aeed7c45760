"""A law's design: the one value that the workers, the hub and the devices are all given. Times are in ticks.

`Scenario.law_design` makes it. `launch/setup.py` puts it on the wire, and `devices/law_file.py` in an exported file.
It holds only arrays and numbers, so reading it needs no SciPy.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Indices
from h2coord.common.stacks import of_agents
from h2coord.laws.limits import Limits


class CentreDesign(NamedTuple):
    """All the kinds' averages as one plant, y ← A y + Bu v, under the input v = gain y.

    See docs/explanation/mixed.md.
    """

    A: Floats
    Bu: Floats
    gain: Floats


class SetPointSteps(NamedTuple):
    """From each of `ticks` on, the total in the scenario's own weights is to be its row of `values`."""

    ticks: Indices
    values: Floats

    def at(self, ticks: Indices) -> Floats:
        """Return a row for each of these ticks. The set-point is zero before its first step."""
        steps_passed = self.ticks.searchsorted(ticks, side="right")
        return np.where(steps_passed[:, None] > 0, self.values[steps_passed - 1], 0.0)


@dataclass(frozen=True, eq=False)
class LocalDesign:
    """What an agents' half is given: the design for some consecutive agents of one kind.

    Where their plants come from parameters, `A`, `Bu` and `gain` are stacks, whose first axis is the agent.
    """

    first: int
    """The number of the first of these agents."""
    weights: Floats
    """Their μ. Over the whole fleet, the squares sum to 1."""
    A: Floats
    Bu: Floats
    """One tick of their plant is x ← A x + Bu u, with any F_bar folded in."""
    gain: Floats
    """F̂: with u = F̂ x on each control instant, an agent that is alone has the least cost."""
    tick_s: float
    period: int
    delay: int
    control_step: int
    """The input changes once in so many ticks: the period under a zero-order hold, and otherwise 1."""
    has_set_point: bool

    # Their kind's place in the fleet.
    kind: int
    """The kind's number, from 0."""
    kind_states: slice
    """Where their states are among all the kinds'."""
    all_states: int
    """How many states all the kinds have together."""
    kind_scale: float
    """From μ to an agent's weight within its kind. It is 1 if there is one kind."""

    limits: Limits | None = None
    """The actuators apply these. A law needs them only to foresee what will be applied."""
    plan: int = 0
    """For a law that `has_plan`, how many ticks a broadcast plans for."""
    trigger: float | None = None
    """A report is sent only if its news is worth more than this. None sends every report."""
    worth: Floats | None = None
    """With a trigger, news e in an agent's state is worth e' worth e, which is 1 for a usual period's news."""
    matrices: dict[str, Floats] = field(default_factory=dict)
    """Whatever further arrays the law's `design` method adds. They reach workers and exported files as they are."""
    by_agent: dict[str, Floats] = field(default_factory=dict)
    """The same for arrays whose first axis is the agent. Each worker and device gets only its own agents' part."""

    # For the paper's law in a mixed fleet. The wire protocol and the exported file have keys of their own for these.
    centre: CentreDesign | None = None
    """None for one kind under the hard constraint."""
    private_gains: Floats | None = None
    """With a penalty, the gains for news that only one agent has: by entry, ticks to go, input and state."""
    private_index: Indices | None = None
    """Each agent's entry in `private_gains`."""

    @property
    def size(self) -> int:
        """The number of agents."""
        return len(self.weights)

    @property
    def states(self) -> int:
        return int(self.A.shape[-1])

    @property
    def inputs(self) -> int:
        return int(self.Bu.shape[-1])

    @property
    def weights_in_kind(self) -> Floats:
        """ρ, whose squares sum to 1 over the kind."""
        return self.weights if self.kind_scale == 1 else self.weights * self.kind_scale

    def is_control_instant(self, tick: int) -> bool:
        """Whether the input may change on this tick. The instants are in step with the arrival of broadcasts."""
        return (tick - self.delay) % self.control_step == 0

    def private_gains_by_agent(self) -> Floats | None:
        """With an entry for each agent, or a single entry if all agents have the same."""
        if self.private_gains is None or len(self.private_gains) == 1:
            return self.private_gains
        return self.private_gains[self.private_index]

    def of_agent(self, agent: int) -> "LocalDesign":
        own = slice(agent - self.first, agent - self.first + 1)
        private_index = None if self.private_index is None else self.private_index[own]
        return replace(
            self,
            first=agent,
            weights=self.weights[own],
            A=of_agents(self.A, own.start),
            Bu=of_agents(self.Bu, own.start),
            gain=of_agents(self.gain, own.start),
            limits=self.limits.of_agents(own) if self.limits else None,
            by_agent={name: array[own] for name, array in self.by_agent.items()},
            private_index=private_index,
        )


@dataclass(frozen=True, eq=False)
class LawDesign:
    """The design for the whole fleet, which the aggregator's half is given."""

    law: str
    kinds: list[LocalDesign]
    """Each with all of its agents."""
    deadline: int
    """How long after its stamp a round stays open."""
    acknowledge: bool
    """Whether each agent is told what the aggregator used for its report."""
    broadcast_width: int
    """How many numbers a broadcast has."""
    weight_norm: float = 1.0
    """The scenario's own weights are this times μ."""
    set_point: SetPointSteps | None = None

    # For a law that `has_plan`.
    preview: bool = True
    """Whether a plan may use the set-point of the ticks to come, and not only that of its stamp."""
    forget: int | None = None
    """An agent whose newest report is this old is gone. None is never."""

    @property
    def weights(self) -> Floats:
        """Every agent's μ."""
        return np.concatenate([kind.weights for kind in self.kinds])

    @property
    def weights_in_kinds(self) -> Floats:
        """Every agent's ρ. With these weights, one sum over the fleet gives each kind's average."""
        return np.concatenate([kind.weights_in_kind for kind in self.kinds])

    @property
    def count(self) -> int:
        return sum(kind.size for kind in self.kinds)

    @property
    def period(self) -> int:
        return self.kinds[0].period

    @property
    def all_states(self) -> int:
        return self.kinds[0].all_states

    @property
    def inputs(self) -> int:
        return self.kinds[0].inputs

    @property
    def has_trigger(self) -> bool:
        return self.kinds[0].trigger is not None

    def kind_of(self, agent: int) -> LocalDesign:
        return next(kind for kind in reversed(self.kinds) if kind.first <= agent)

    def side_by_side(self) -> tuple[Floats, Floats]:
        """A and Bu of a plant that has one agent of each kind."""
        A = np.zeros((self.all_states, self.all_states))
        Bu = np.zeros((self.all_states, len(self.kinds) * self.inputs))
        for number, kind in enumerate(self.kinds):
            A[kind.kind_states, kind.kind_states] = kind.A
            Bu[kind.kind_states, number * self.inputs : (number + 1) * self.inputs] = kind.Bu
        return A, Bu
