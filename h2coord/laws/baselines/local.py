"""Local control, or none, for plants that the paper's law cannot take: those that differ, or are not stable."""

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.common.stacks import for_columns, side_by_side
from h2coord.laws.base import AgentsHalf, Broadcast, Group


class LocalAgents(AgentsHalf):
    """u = gain (x − g) + share, where g is the response to the share of the set-point, which is not to be fought.

    Its reports have zeros for f, since nobody uses them.
    """

    def __init__(self, group: Group, gain: Floats) -> None:
        super().__init__(group)
        self._gain = for_columns(gain)
        self._step = for_columns(side_by_side(self.design.A, self.design.Bu))
        self._response = np.zeros((self.design.states, self.design.size))

    def report(self, stamp: int, state: Floats) -> Floats:
        return np.vstack([state, np.zeros_like(state)])

    def receive(self, broadcast: Broadcast, state: Floats) -> None:
        pass

    def act(self, tick: int, state: Floats) -> Floats:
        share = self.group.share_at(tick)
        u = self._gain @ (state - self._response) + share
        self._response = self._step @ np.concatenate([self._response, share])
        return u
