"""The parts of an agent other than its law: the plant, the sensor and the actuator.

Each part works on arrays with a column for each agent. The plant and the sensor are linear, and so are the rows that
a `LinearHalf` keeps. `tick_matrix` takes those parts through one tick with the identity matrix for its signals, which
gives one matrix that does the whole tick. Where the agents' plants differ, no one matrix serves all of them, and
`step_parts` is called on each tick.
"""

from bisect import bisect_right

import numpy as np

from h2coord.agents.buffer import SignalRows
from h2coord.common.arrays import Floats
from h2coord.common.stacks import for_columns, side_by_side
from h2coord.laws.base import AgentsHalf, LinearHalf
from h2coord.laws.limits import Limits
from h2coord.wire.codec import stack_or_shared, unpack
from h2coord.wire.messages import Dynamics, SensorSetup, Setup, Stack


class LinearPlant:
    def __init__(self, dynamics: Dynamics, stacks: dict[str, Stack]) -> None:
        self.A = stack_or_shared(stacks, "A", dynamics.A)
        self.Bu = stack_or_shared(stacks, "Bu", dynamics.Bu)
        self.Bw = stack_or_shared(stacks, "noise", dynamics.noise)
        self._A_Bu_Bw = for_columns(side_by_side(self.A, self.Bu, self.Bw))
        self._cost_factor = for_columns(stack_or_shared(stacks, "cost", dynamics.cost))
        self._costed_signals = len(dynamics.cost[0])

    def step(self, x: Floats, u: Floats, w: Floats) -> tuple[Floats, Floats]:
        """The next state, and z, such that z'z is the tick's cost."""
        signals = np.concatenate([x, u, w])
        # The cost has columns for w only if w is recorded. White noise's cost is a constant, which the meter adds.
        return self._A_Bu_Bw @ signals, self._cost_factor @ signals[: self._costed_signals]


class FilteredSensor:
    """Reads y = Cy x + noise, and keeps the Kalman filter's estimate of x. The noise is a factor times the unit v."""

    def __init__(self, sensor: SensorSetup, stacks: dict[str, Stack], plant: LinearPlant) -> None:
        self._A = for_columns(plant.A)
        self._Bu = for_columns(plant.Bu)
        self._Cy = for_columns(stack_or_shared(stacks, "sensor_Cy", sensor.Cy))
        self._noise_factor = for_columns(stack_or_shared(stacks, "sensor_noise", sensor.noise))
        self._kalman_gain = for_columns(stack_or_shared(stacks, "sensor_gain", sensor.gain))

    def step(self, next_x: Floats, v: Floats, estimate: Floats, u: Floats) -> tuple[Floats, Floats]:
        """The next reading and the next estimate."""
        reading = self._Cy @ next_x + self._noise_factor @ v
        predicted = self._A @ estimate + self._Bu @ u
        return reading, predicted + self._kalman_gain @ (reading - self._Cy @ predicted)

    def correct(self, surprise: Floats, reading: Floats, estimate: Floats) -> None:
        """Mend the results of `step` in place, where `surprise` is the true next state less its `next_x`."""
        seen = self._Cy @ surprise
        reading += seen
        estimate += self._kalman_gain @ seen


class Actuator:
    """Knows each agent's share of the set-point, and the limits that its input must keep."""

    def __init__(self, setup: Setup, limits: Limits | None) -> None:
        inputs = len(setup.gain)
        self._weights = unpack(setup.weights, setup.size)
        self._step_ticks = setup.total.ticks if setup.total else []
        self._levels = unpack(setup.total.levels if setup.total else b"", len(self._step_ticks), inputs, 1)
        """From each of `_step_ticks` on, an agent's share is its weight times that step's level, which is a column."""
        self._steps_passed = 0
        self._share = np.zeros((inputs, setup.size))
        self.limits = limits
        self.is_linear = not (limits or setup.total)

    def share_at(self, tick: int) -> Floats:
        """Each agent's share of the set-point, which is zero before its first step. The ticks must not go back."""
        steps_passed = bisect_right(self._step_ticks, tick)
        if steps_passed > self._steps_passed:
            self._steps_passed = steps_passed
            self._share = self._levels[steps_passed - 1] * self._weights
        return self._share


def step_parts(
    rows: SignalRows, plant: LinearPlant, sensor: FilteredSensor | None, now: Floats, u: Floats, following: Floats
) -> None:
    """Write the next tick's signals of the plant and the sensor into `following`."""
    following[rows.u] = u
    following[rows.x], following[rows.z] = plant.step(now[rows.x], u, now[rows.w])
    if sensor:
        following[rows.y], following[rows.estimate] = sensor.step(following[rows.x], now[rows.v], now[rows.estimate], u)


def tick_matrix(
    rows: SignalRows, plant: LinearPlant, sensor: FilteredSensor | None, law: AgentsHalf, *, with_feedback: bool
) -> Floats:
    """This matrix times one tick's `rows.inputs` gives the next tick's `rows.outputs`.

    The input is the law's feedback if `with_feedback`, and otherwise whatever stands in the rows of u.
    """
    # Each row picks one signal, so each equation below yields its own rows of the matrix.
    now = np.eye(rows.count)[:, rows.inputs]
    following = np.zeros_like(now)

    u = now[rows.u]
    if with_feedback:
        assert isinstance(law, LinearHalf)
        u = law.feedback_matrix @ now[rows.state]
    step_parts(rows, plant, sensor, now, u, following)
    if isinstance(law, LinearHalf):
        following[rows.law] = law.propagation_matrix @ np.vstack([now[rows.state], u])
    return following[rows.outputs]
