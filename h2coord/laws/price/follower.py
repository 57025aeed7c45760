"""How agents of one kind follow a plan of prices. Arrays have a column for each agent, and times are in ticks.

The total is met only while an agent and its twin in the aggregator compute the same input. So both run this class, and
its products give the same bits whichever other agents are in the array.
"""

from enum import IntEnum

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.common.stacks import AgentMatrices, side_by_side
from h2coord.laws.design import LocalDesign

# The key in `LocalDesign.by_agent` of w D, which has a row for each agent and a column for each input.
SLOPE = "price_slope"


class Standing(IntEnum):
    """What the aggregator tells one agent about a round, in the last row of its acknowledgement."""

    HEARD = 0
    """The twin started from the agent's own report."""
    TOLD = 1
    """The agent is to go on from its twin's state, which the acknowledgement holds."""
    GONE = 2
    """The agent is not in the sum, and is to stay idle."""


class Follower:
    """Keeps the predicted states c, and the recent inputs, by which a state is moved on from a stamp."""

    def __init__(self, design: LocalDesign, tick: int) -> None:
        self.tick = tick
        self.predicted = np.zeros((design.states, design.size))
        """c, on `tick`."""
        self.slopes = design.by_agent[SLOPE].T.copy()
        self.gain = AgentMatrices(design.gain)
        self._step = AgentMatrices(side_by_side(design.A, design.Bu))
        self._delay = design.delay
        self._inputs: dict[int, Floats] = {}
        """By tick, in order."""

        # The state after the delay is [Aᵈ, Aᵈ⁻¹ Bu, … Bu] times the state and the inputs in between.
        flow = np.eye(design.states)
        input_effects: list[Floats] = []
        for _ in range(design.delay):
            input_effects.append(flow @ design.Bu)
            flow = flow @ design.A
        self._over_delay = AgentMatrices(side_by_side(flow, *reversed(input_effects)))

    def wanted(self, prices: Floats) -> Floats:
        """Return this tick's inputs before any limits. A price of NaN is no price, and the agent is then idle."""
        return np.where(np.isnan(prices), 0.0, self.gain @ self.predicted + self.slopes * prices)

    def next_state(self, state: Floats, u: Floats) -> Floats:
        return self._step @ np.concatenate([state, u])

    def apply(self, u: Floats) -> None:
        """End the tick. The array is kept, and must not be changed."""
        self._inputs[self.tick] = u
        self.predicted = self.next_state(self.predicted, u)
        self.tick += 1

    def after_delay(self, stamp: int, x: Floats) -> Floats:
        """Return the states of a stamp, moved on through the delay by the inputs that were applied."""
        inputs = [self._inputs[tick] for tick in range(stamp, stamp + self._delay)]
        return self._over_delay @ np.concatenate([x, *inputs])

    def moved_on(self, state: Floats, start: int, stop: int) -> Floats:
        """Return the states of the tick `start`, moved on to `stop` by the inputs that were applied."""
        for tick in range(start, stop):
            state = self.next_state(state, self._inputs[tick])
        return state

    def forget_before(self, tick: int) -> None:
        while self._inputs and next(iter(self._inputs)) < tick:
            del self._inputs[next(iter(self._inputs))]
