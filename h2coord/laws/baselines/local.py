"""Local control, or none, for plants that the paper's law cannot take: those that differ, or are not stable."""

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.common.stacks import for_columns
from h2coord.laws.base import AgentsHalf, Broadcast, Group


class LocalAgents(AgentsHalf):
    """u = gain × x, and the share of the set-point. Its reports have zeros for f, since nobody uses them."""

    def __init__(self, group: Group, gain: Floats) -> None:
        super().__init__(group)
        self._gain = for_columns(gain)

    def report(self, stamp: int, state: Floats) -> Floats:
        return np.vstack([state, np.zeros_like(state)])

    def receive(self, broadcast: Broadcast, state: Floats) -> None:
        pass

    def act(self, tick: int, state: Floats) -> Floats:
        return self._gain @ state + self.group.share_at(tick)
