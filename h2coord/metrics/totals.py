"""The weighted sum of the inputs against its set-point, and the penalty on the difference."""

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.wire.codec import unpack
from h2coord.wire.messages import Setup


class Target:
    def __init__(self, setup: Setup) -> None:
        total, m = setup.total, len(setup.gain)
        self._ticks = np.array(total.ticks if total else [], np.intp)
        self._totals = np.vstack([np.zeros(m), unpack(total.totals if total else b"", len(self._ticks), m)])
        self._penalty = setup.metering.penalty
        self._tick_s = setup.schedule.tick_s

    def at(self, ticks: np.ndarray) -> Floats:
        """What Σ μᵢuᵢ should be, with a row for each tick."""
        return self._totals[self._ticks.searchsorted(ticks, side="right")]

    def penalty(self, u_bar: Floats) -> Floats:
        """For each tick."""
        return np.asarray(
            self._penalty * self._tick_s * np.sum(u_bar**2, axis=1) if self._penalty else np.zeros(len(u_bar))
        )
