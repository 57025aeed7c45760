"""The limits that some agents' inputs must keep. The actuators, the devices and a law's own models all go by these."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Indices
from h2coord.common.stacks import AgentMatrices, of_agents, stacked


class _LimitedState(NamedTuple):
    """One state that has a limit, for the agents in which one and the same input moves it."""

    state: int
    input: int
    agents: slice | Indices
    effect: Floats
    """Of a unit of that input on the next state."""
    bounds: Floats
    """Indexed by low or high, and agent."""


@dataclass(frozen=True, eq=False)
class Limits:
    """For agents of one kind. A bound may be infinite."""

    inputs: Floats
    """On the whole input u + F_bar x. Indexed by agent, low or high, and input."""
    states: Floats | None
    """Indexed by agent, low or high, and state. Each state that has a limit is moved by only one input."""
    F_bar: Floats | None
    A: Floats
    Bu: Floats
    """One tick of the plant. Like `F_bar`, each is shared or is a stack."""

    def of_agents(self, agents: slice) -> "Limits":
        states = None if self.states is None else self.states[agents]
        F_bar = None if self.F_bar is None else of_agents(self.F_bar, agents)
        return Limits(self.inputs[agents], states, F_bar, of_agents(self.A, agents), of_agents(self.Bu, agents))

    def bounds(self, x: Floats) -> Floats:
        """Return the lowest and the highest u at these states, indexed by low or high, input and agent."""
        bounds = self._input_bounds
        if self._feedback:
            bounds = bounds - self._feedback @ x
        if self.states is None:
            return bounds

        bounds = bounds.copy()
        unforced = self._flow @ x
        for state, input_, agents, effect, state_bounds in self._limited_states:
            # The inputs that would put the next state just on its limits.
            edges = (state_bounds - unforced[state, agents]) / effect
            # Clipping these to the bounds so far lets the limits on the input win.
            low, high = bounds[:, input_, agents]
            edges = np.minimum(np.maximum(edges, low), high)
            bounds[0, input_, agents] = edges.min(axis=0)
            bounds[1, input_, agents] = edges.max(axis=0)
        return bounds

    def clip(self, u: Floats, x: Floats) -> Floats:
        low, high = self.bounds(x)
        return np.asarray(np.minimum(np.maximum(u, low), high))

    @cached_property
    def _input_bounds(self) -> Floats:
        return self.inputs.transpose(1, 2, 0).copy()

    @cached_property
    def _feedback(self) -> AgentMatrices | None:
        return None if self.F_bar is None else AgentMatrices(self.F_bar)

    @cached_property
    def _flow(self) -> AgentMatrices:
        return AgentMatrices(self.A)

    @cached_property
    def _limited_states(self) -> list[_LimitedState]:
        assert self.states is not None
        Bu = stacked(self.Bu, len(self.states))
        has_limit = np.isfinite(self.states).sum(axis=1) > 0  # By agent and state, as is the next.
        moving_input = np.abs(Bu).argmax(axis=2)
        limited = []
        for state, input_ in np.ndindex(Bu.shape[1:]):
            applies = has_limit[:, state] & (moving_input[:, state] == input_)
            if applies.any():
                agents = slice(None) if applies.all() else np.flatnonzero(applies)
                effect = Bu[agents, state, input_].copy()
                limited.append(_LimitedState(state, input_, agents, effect, self.states[agents, :, state].T.copy()))
        return limited
