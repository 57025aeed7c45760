"""u = F̂ (x(s) − μ x̄(s)): the delay-free law [5] on the data of the newest stamp s, with no predictor."""

import numpy as np

from h2coord.common.arrays import Floats, Mask, consecutive_slices
from h2coord.laws.base import Broadcast, Group, LinearHalf
from h2coord.laws.deviations import Deviations


class NaiveAgents(LinearHalf):
    """Its rows are the forced response f, which it only reports, and the deviation d, which it holds unchanged."""

    def __init__(self, group: Group) -> None:
        super().__init__(group)
        n = self.design.states
        self.rows = 2 * n
        self._x, self._f, self._d = consecutive_slices([n, n, n])
        # Each of these picks its rows out of [own x; μ x̄; μ f̄].
        own_x, average_x, _average_f = np.split(np.eye(3 * n), 3)
        self._deviations = Deviations(group, self._x_of, at_stamp=own_x - average_x, drift=np.eye(n))

    def report_rounds(self, states: Floats) -> Floats:
        reports = states[:, : self._f.stop]  # The rows x and f of each round.
        self._deviations.remember(reports)
        return reports

    def choose_senders(self, stamp: int, state: Floats) -> Mask:
        return self._deviations.choose_senders()

    def receive(self, broadcast: Broadcast, state: Floats) -> None:
        self._deviations.receive(broadcast, state[self._d])

    def feedback(self, state: Floats) -> Floats:
        return self.design.gain @ state[self._d]

    def propagate(self, state: Floats, u: Floats) -> Floats:
        f = self.design.A @ state[self._f] + self.design.Bu @ u
        return np.vstack([f, state[self._d]])

    def _x_of(self, reports: Floats) -> Floats:
        return reports[..., self._x, :]
