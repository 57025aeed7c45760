"""With a penalty, an agent acts on its news before the others have it. This is that part of `plain_mixed`, for many."""

import numpy as np

from h2coord.agents.buffer import SignalRows
from h2coord.common.arrays import Floats
from h2coord.wire.codec import DOUBLE
from h2coord.wire.messages import Setup


class PrivateNews:
    def __init__(self, setup: Setup, rows: SignalRows, *, acts: bool) -> None:
        assert setup.centre
        self._A, self._Bu, self._rows = np.array(setup.dynamics.A), np.array(setup.dynamics.Bu), rows
        self._period, self._delay = period, delay = setup.schedule.period, setup.schedule.delay
        gains = np.frombuffer(setup.centre.private, DOUBLE).reshape(-1, delay + period, rows.m, rows.n) * acts
        ahead = np.eye(rows.n)[None]
        for to_go in range(delay, 0, -1):
            ahead = (self._A + self._Bu @ gains[:, to_go]) @ ahead
        # The agents are the last axis, which has one entry if they all have the same gains.
        self._gains, self._ahead = (np.ascontiguousarray(np.moveaxis(M, 0, -1)) for M in (gains, ahead))
        self._carry = np.linalg.matrix_power(self._A, period)
        self._pieces = np.zeros(((delay + period - 1) // period + 1, rows.n, setup.size))
        """The first is for the next stamp, and each of the others for a period earlier."""
        self._expected, self._r = np.zeros((2, rows.n, setup.size))

    def observe(self, tick: int, signals: Floats) -> None:
        """Take what is new in this tick's state. On a stamp, write the report's r into the signals."""
        free = signals[self._rows.estimate] - signals[self._rows.law["f"]]
        self._pieces[0] += free - self._expected
        self._expected = self._A @ free
        if tick % self._period == 0:
            self._r = self._carry @ self._r + np.sum(self._ahead * self._pieces[0], axis=1)
            signals[self._rows.law["r"]] = self._r

    def act(self, tick: int) -> Floats:
        """The pieces' inputs on this tick. A piece with no ticks to go has no gain."""
        gains = self._gains[-tick % self._period + self._delay :: -self._period]
        pieces = self._pieces[: len(gains)]
        inputs = np.sum(gains * pieces[:, None], axis=2)
        pieces[:] = self._A @ pieces + self._Bu @ inputs
        if tick % self._period == 0:
            self._pieces[1:], self._pieces[0] = self._pieces[:-1], 0
        return np.asarray(inputs.sum(axis=0))
