"""With a penalty, an agent acts on its news before the others have it. This is that part of `arrays`."""

import numpy as np

from h2coord.common.arrays import Floats, multiply_into
from h2coord.common.stacks import AgentMatrices
from h2coord.laws.design import LocalDesign


class PrivateNews:
    """The news of each stamp is one piece. The last axis of every array is the agents."""

    def __init__(self, design: LocalDesign) -> None:
        self._A = design.A
        self._Bu = design.Bu
        self._period = design.period
        self._delay = design.delay
        self._over_period = np.linalg.matrix_power(design.A, design.period)

        gains = design.private_gains_by_agent()  # By agent, ticks to go, input and state.
        assert gains is not None
        # What each agent's gains make of a piece, from its stamp until it is public.
        over_delay = np.eye(design.states)[None]
        for ticks_to_go in range(design.delay, 0, -1):
            over_delay = (design.A + design.Bu @ gains[:, ticks_to_go]) @ over_delay
        # The agents become the last axis, which has one entry if they all have the same gains.
        self._gains = np.ascontiguousarray(np.moveaxis(gains, 0, -1))
        self._over_delay = AgentMatrices(over_delay)

        # A piece has at most delay + period − 1 ticks to go, and the pieces are a period apart.
        pieces = (design.delay + design.period - 1) // design.period + 1
        self._pieces = np.zeros((pieces + 1, design.states, design.size))
        """The first is for the next stamp, and each of the others for a period earlier. The last is always public."""
        self._next_pieces = np.zeros_like(self._pieces)
        """Room for the next tick's pieces, which spares a large group a copy of them."""
        self._expected = np.zeros((design.states, design.size))
        """What x − f would be on this tick with no news."""
        self.when_public = np.zeros((design.states, design.size))
        """r, as of the last stamp."""

    def observe(self, tick: int, free_response: Floats) -> None:
        news = np.subtract(free_response, self._expected, out=self._expected)
        self._pieces[0] += news
        multiply_into(self._A, free_response, self._expected)
        if tick % self._period == 0:
            newest = self._over_delay @ self._pieces[0]
            self.when_public = self._over_period @ self.when_public + newest

    def act(self, tick: int) -> Floats:
        """The sum of the pieces' inputs on this tick. A piece with no ticks to go has no gain."""
        newest_to_go = -tick % self._period + self._delay  # The ticks to the next stamp, and then the delay.
        # Each older piece has a period less to go. The pieces past the last of these gains are public already.
        gains = self._gains[newest_to_go :: -self._period]
        pieces = self._pieces[: len(gains)]
        following = self._next_pieces[: len(gains)]
        if tick % self._period == 0:  # The first piece has been reported, so a new one begins before it.
            self._next_pieces[0] = 0
            following = self._next_pieces[1 : len(gains) + 1]
        self._pieces, self._next_pieces = self._next_pieces, self._pieces

        if gains.shape[-1] == 1:  # All agents have the same gains, so one matrix takes each piece on.
            shared_gains = gains[..., 0]
            multiply_into(self._A + self._Bu @ shared_gains, pieces, following)
            side_by_side = shared_gains.swapaxes(0, 1).reshape(self._Bu.shape[1], -1)
            return np.asarray(side_by_side @ pieces.reshape(-1, pieces.shape[-1]))
        inputs = np.sum(gains * pieces[:, None], axis=2)  # The product's axes are piece, input, state and agent.
        following[:] = self._A @ pieces + self._Bu @ inputs
        return np.asarray(inputs.sum(axis=0))
