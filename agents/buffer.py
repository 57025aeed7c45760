"""The signals of the next few ticks, in one array that is made once.

Noise is drawn and costs are measured a buffer at a time, so that a small group pays for few calls a tick.
"""

from dataclasses import dataclass

import numpy as np

from h2coord.agents.noise import SENSOR, START, Noise, Source, disturbance_source
from h2coord.common.arrays import Floats, consecutive_slices
from h2coord.common.stacks import for_columns
from h2coord.wire.codec import stack_or_shared, unpack
from h2coord.wire.messages import Setup

# A buffer holds as many ticks as both of these allow, and at least one.
MAX_TICKS = 256
MAX_VALUES = 2**17


class SignalRows:
    """Where each signal sits in one tick's array, which has a column for each agent.

    `inputs` of one tick, times the tick's matrix, gives `outputs` of the next. So a tick's array holds the input u
    and the cost factor z of the tick before it. w is the disturbance, and v the noise in the sensor's next reading.
    A signal that a scenario does not have takes no rows.
    """

    def __init__(self, setup: Setup, law_rows: int) -> None:
        states, controls = np.shape(setup.dynamics.Bu)
        cost_rows = len(setup.dynamics.cost)
        disturbances = len(setup.dynamics.noise[0])
        readings = len(setup.sensor.Cy) if setup.sensor else 0
        estimates = states if setup.sensor else 0
        # The plant's signals lie side by side, which keeps the bands of `products` narrow.
        rows = consecutive_slices([readings, disturbances, controls, states, readings, estimates, law_rows, cost_rows])
        self.v, self.w, self.u, self.x, self.y, estimate, self.law, self.z = rows
        self.count = self.z.stop

        self.estimate = estimate if setup.sensor else self.x
        self.state = slice(self.estimate.start, self.law.stop)
        """All that a law is shown: what the agent takes x to be, and the law's own rows."""
        self.carried = slice(self.u.start, self.law.stop)
        """What a tick hands on to the next."""
        self.inputs = slice(0, self.law.stop)
        self.outputs = slice(self.u.start, self.count)


@dataclass(slots=True)
class TickView:
    """One tick's array, and views of it that are made only once."""

    whole: Floats
    inputs: Floats
    outputs: Floats
    state: Floats
    u: Floats


class SignalBuffer:
    """`array[0]` and `views[0]` are the tick `start`, and the last ones are the tick `end`."""

    def __init__(self, setup: Setup, rows: SignalRows, tick: int) -> None:
        self._rows = rows
        length = max(1, min(MAX_TICKS, MAX_VALUES // (rows.count * setup.size)))
        self.start = tick
        self.end = tick + length
        self.array = np.zeros((length + 1, rows.count, setup.size))
        self.views = [
            TickView(now, now[rows.inputs], now[rows.outputs], now[rows.state], now[rows.u]) for now in self.array
        ]

        self._noise_scales = unpack(setup.noise, setup.size) if setup.noise else None
        disturbance = disturbance_source(setup, (length, rows.w.stop - rows.w.start), tick)
        self._sources: list[tuple[slice, Source]] = [(rows.w, disturbance)]
        if setup.sensor:
            self._sources.append((rows.v, Noise(setup, SENSOR, (length, len(setup.sensor.Cy)))))
        self._set_initial_states(setup)
        self._draw()

    def rewind(self) -> None:
        """Make the last tick the first."""
        if len(self.views) == 2:  # A large group has room for one tick only. Swapping saves it a copy.
            self.array = self.array[::-1]
            self.views = self.views[::-1]
        else:
            self.array[0, self._rows.carried] = self.array[-1, self._rows.carried]
        length = self.end - self.start
        self.start += length
        self.end += length
        self._draw()

    def _set_initial_states(self, setup: Setup) -> None:
        rows = self._rows
        first = self.array[0]
        states = len(setup.dynamics.A)
        if setup.x0:
            first[rows.x] = unpack(setup.x0, setup.size, states).T
            first[rows.estimate] = first[rows.x]
        if setup.sensor:
            # The filter is stationary from the first tick: x0 is its estimate, and the state is off by its usual error.
            first[rows.y] = for_columns(stack_or_shared(setup.stacks, "sensor_Cy", setup.sensor.Cy)) @ first[rows.x]
            draws = np.empty((1, states, setup.size))
            Noise(setup, START, (1, states)).fill(draws, self.start)
            scales = 1 if self._noise_scales is None else self._noise_scales
            # A square root of the error's covariance.
            error_factor = for_columns(stack_or_shared(setup.stacks, "sensor_error", setup.sensor.error))
            first[rows.x] += error_factor @ draws[0] * scales

    def _draw(self) -> None:
        for rows, source in self._sources:
            source.fill(self.array[:-1, rows], self.start)
            if self._noise_scales is not None:
                self.array[:-1, rows] *= self._noise_scales
