"""The parts of an agent other than its law: the plant, the sensor and the actuator.

Each part works on arrays with a column for each agent. The plant and the sensor are linear, and so are the rows that
a `LinearHalf` keeps. `tick_matrix` takes those parts through one tick with the identity matrix for its signals, which
gives one matrix that does the whole tick.
"""

from bisect import bisect_right

import numpy as np

from h2coord.agents.buffer import SignalRows
from h2coord.common.arrays import Floats
from h2coord.laws.base import AgentsHalf, LinearHalf
from h2coord.wire.codec import unpack
from h2coord.wire.messages import Dynamics, SensorSetup, Setup


class LinearPlant:
    def __init__(self, dynamics: Dynamics) -> None:
        self.A = np.array(dynamics.A)
        self.Bu = np.array(dynamics.Bu)
        self.Bw = np.array(dynamics.noise)
        self._A_Bu_Bw = np.hstack([self.A, self.Bu, self.Bw])
        self._cost_factor = np.array(dynamics.cost)

    def step(self, x: Floats, u: Floats, w: Floats) -> tuple[Floats, Floats]:
        """The next state, and z, such that z'z is the tick's cost."""
        signals = np.vstack([x, u, w])
        # The cost has columns for w only if w is recorded. White noise's cost is a constant, which the meter adds.
        return self._A_Bu_Bw @ signals, self._cost_factor @ signals[: self._cost_factor.shape[1]]


class FilteredSensor:
    """Reads y = Cy x + noise, and keeps the Kalman filter's estimate of x. The noise is a factor times the unit v."""

    def __init__(self, sensor: SensorSetup, plant: LinearPlant) -> None:
        self._plant = plant
        self._Cy = np.array(sensor.Cy)
        self._noise_factor = np.array(sensor.noise)
        self._kalman_gain = np.array(sensor.gain)

    def step(self, next_x: Floats, v: Floats, estimate: Floats, u: Floats) -> tuple[Floats, Floats]:
        """The next reading and the next estimate."""
        reading = self._Cy @ next_x + self._noise_factor @ v
        predicted = self._plant.A @ estimate + self._plant.Bu @ u
        return reading, predicted + self._kalman_gain @ (reading - self._Cy @ predicted)

    def correct(self, surprise: Floats, reading: Floats, estimate: Floats) -> None:
        """Mend the results of `step` in place, where `surprise` is the true next state less its `next_x`."""
        seen = self._Cy @ surprise
        reading += seen
        estimate += self._kalman_gain @ seen


class Actuator:
    """Knows each agent's share of the set-point, and keeps its input within its limits."""

    def __init__(self, setup: Setup) -> None:
        inputs = len(setup.gain)
        self._weights = unpack(setup.weights, setup.size)
        self._step_ticks = setup.total.ticks if setup.total else []
        self._levels = unpack(setup.total.levels if setup.total else b"", len(self._step_ticks), inputs, 1)
        """From each of `_step_ticks` on, an agent's share is its weight times that step's level, which is a column."""
        self._steps_passed = 0
        self._share = np.zeros((inputs, setup.size))
        self._limits = None
        """Indexed by low or high, input and agent."""
        if setup.limits:
            self._limits = unpack(setup.limits, setup.size, 2, inputs).transpose(1, 2, 0).copy()
        self._F_bar = None if setup.metering.F_bar is None else np.array(setup.metering.F_bar)
        """The gain of the local feedback, if there is any. The whole input is u + F_bar x."""
        self.has_limits = self._limits is not None
        self.is_linear = not (self.has_limits or setup.total)

    def share_at(self, tick: int) -> Floats:
        """Each agent's share of the set-point, which is zero before its first step. The ticks must not go back."""
        steps_passed = bisect_right(self._step_ticks, tick)
        if steps_passed > self._steps_passed:
            self._steps_passed = steps_passed
            self._share = self._levels[steps_passed - 1] * self._weights
        return self._share

    def clip(self, u: Floats, estimate: Floats) -> Floats:
        """The limits are on the whole input, which includes the local feedback."""
        assert self._limits is not None
        low, high = self._limits if self._F_bar is None else self._limits - self._F_bar @ estimate
        return np.asarray(np.minimum(np.maximum(u, low), high))


def tick_matrix(
    rows: SignalRows, plant: LinearPlant, sensor: FilteredSensor | None, law: AgentsHalf, *, with_feedback: bool
) -> Floats:
    """This matrix times one tick's `rows.inputs` gives the next tick's `rows.outputs`.

    The input is the law's feedback if `with_feedback`, and otherwise whatever stands in the rows of u.
    """
    # Each row picks one signal, so each equation below yields its own rows of the matrix.
    now = np.eye(rows.count)[:, rows.inputs]
    following = np.zeros((rows.outputs.stop, now.shape[1]))

    u = now[rows.u]
    if with_feedback:
        assert isinstance(law, LinearHalf)
        u = law.feedback_matrix @ now[rows.state]
    following[rows.u] = u
    following[rows.x], following[rows.z] = plant.step(now[rows.x], u, now[rows.w])
    if sensor:
        following[rows.y], following[rows.estimate] = sensor.step(following[rows.x], now[rows.v], now[rows.estimate], u)
    if isinstance(law, LinearHalf):
        following[rows.law] = law.propagation_matrix @ np.vstack([now[rows.state], u])
    return following
