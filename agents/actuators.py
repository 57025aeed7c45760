"""The input that is really applied, where that is more than the law's matrix can say."""

from bisect import bisect_right

import numpy as np

from h2coord.agents.laws import OptimalLaw
from h2coord.agents.private import PrivateNews
from h2coord.common.arrays import Floats
from h2coord.metrics.meter import Meter
from h2coord.wire.codec import unpack
from h2coord.wire.messages import Setup


class Actuators:
    """Each tick, `propose` and then `clip`. In between, a user's law may `overrule`."""

    def __init__(self, setup: Setup, law: OptimalLaw, meter: Meter) -> None:
        self._law, self._meter, self._rows, m = law, meter, law.rows, law.rows.m
        self._command = np.zeros((m, setup.size))
        """What the law asks for. It is held between control instants."""
        self._steps = setup.total.ticks if setup.total else []
        self._levels = unpack(setup.total.levels if setup.total else b"", len(self._steps), m, 1)
        self._limits = unpack(setup.limits, setup.size, 2, m).transpose(1, 2, 0).copy() if setup.limits else None
        self._F_bar = None if setup.metering.F_bar is None else np.array(setup.metering.F_bar)
        has_private = setup.centre and setup.centre.private
        self.private = PrivateNews(setup, law.rows, acts=law.coordinates) if has_private else None
        self._side: Floats | float = 0.0

    @staticmethod
    def are_needed(setup: Setup) -> bool:
        return bool(setup.total or setup.limits or (setup.centre and setup.centre.private))

    def share(self, tick: int) -> Floats:
        """Each agent's part of the set-point."""
        step = bisect_right(self._steps, tick)
        return self._levels[step - 1] * self._meter.weights if step else np.zeros_like(self._command)

    def propose(self, tick: int, now: Floats, controls: bool) -> Floats:
        if controls:
            self._command = self._law.input(now)
        if self._steps or self.private:
            self._side = now[self._rows.side] = self.share(tick) + (self.private.act(tick) if self.private else 0)
        return self._command + self._side

    def overrule(self, u: Floats) -> None:
        self._command = u - self._side

    def clip(self, u: Floats, now: Floats) -> Floats:
        """The limits are on the whole input, with the local feedback."""
        if self._limits is None:
            return u
        low, high = self._limits if self._F_bar is None else self._limits - self._F_bar @ now[self._rows.estimate]
        clipped = np.minimum(np.maximum(u, low), high)
        self._meter.limited += (clipped != u).any(axis=0)
        return np.asarray(clipped)
