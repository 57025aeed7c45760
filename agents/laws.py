"""The built-in laws, and one matrix that takes an agent through a whole tick under each.

An agent holds its state x, its model f of its own forced response, and g: what the newest broadcast
says of its deviation from its share of the average.
"""

from dataclasses import dataclass

import numpy as np

from h2coord.wire.codec import Floats
from h2coord.wire.messages import Dynamics


@dataclass(frozen=True)
class LinearLaw:
    """u = gain (on_x x + on_f f + on_g g). A law that predicts takes g from x − f and lets it evolve."""

    on_x: int
    on_f: int
    on_g: int
    predicts: bool = True


LAWS = {
    "optimal": LinearLaw(0, 1, 1),
    "naive": LinearLaw(0, 0, 1, predicts=False),
    "none": LinearLaw(0, 0, 0),
    "uncoordinated": LinearLaw(1, 0, 0),
}


class Rows:
    """Where each signal sits in one tick's array, which has a column for each agent.

    `inputs` of one tick, times the tick matrix, gives `outputs` of the next. So a tick's array holds
    the input u and the cost factor z of the tick before it.
    """

    def __init__(self, n: int, m: int) -> None:
        self.n, self.m = n, m
        ends = np.cumsum([0, n + m, n, n, n, m, n]).tolist()
        self.z, self.x, self.f, self.g, self.u, self.w = map(slice, ends, ends[1:])
        self.total = self.w.stop
        self.report = slice(self.x.start, self.f.stop)
        self.carried = slice(self.x.start, self.u.stop)
        self.inputs = slice(self.x.start, self.total)
        self.outputs = slice(0, self.u.stop)


def tick_matrix(rows: Rows, dynamics: Dynamics, law: LinearLaw, gain: Floats | None) -> Floats:
    """The whole tick as one product. With no gain, the last input is held."""
    A, Bu = np.array(dynamics.A), np.array(dynamics.Bu)
    pick = np.eye(rows.total)[:, rows.inputs]
    x, f, g, u, w = (pick[signal] for signal in (rows.x, rows.f, rows.g, rows.u, rows.w))
    if gain is not None:
        u = gain @ (law.on_x * x + law.on_f * f + law.on_g * g)
    return np.vstack(
        [
            np.array(dynamics.cost) @ np.vstack([x, u]),
            A @ x + Bu @ u + np.array(dynamics.noise) @ w,
            A @ f + Bu @ u,
            A @ g if law.predicts else g,
            u,
        ]
    )
