"""Which agents an aggregator of devices takes to be there. Times are in ticks."""

import numpy as np

from h2coord.common.arrays import Mask


class Roster:
    """An agent is present from its first report, until it has been silent for `forget` or says that it leaves.

    With no `forget`, silence tells nothing, so every agent is present from the start.
    """

    def __init__(self, count: int, forget: int | None) -> None:
        self._forget = np.inf if forget is None else forget
        self._last_heard = np.full(count, 0.0 if forget is None else -np.inf)
        """The tick of each agent's last sign of life. Minus infinity is none since it left."""

    def hear(self, agent: int, tick: int) -> None:
        self._last_heard[agent] = tick

    def drop(self, agent: int) -> None:
        self._last_heard[agent] = -np.inf

    def present(self, stamp: int) -> Mask:
        return np.asarray(self._last_heard > stamp - self._forget)
