"""Measure on behalf of an external agent, which sends only its raw states and inputs.

The hub runs a `Meter` for the agent, so the recorder gets the same measurements as from a worker.
"""

import numpy as np

from h2coord.common.arrays import Floats, Mask
from h2coord.common.stacks import of_agents
from h2coord.metrics.meter import Meter, local_feedback, local_stacks
from h2coord.wire.codec import DOUBLE, ProtocolError, stack_or_shared, unpack, unpack_bits, unpack_finite
from h2coord.wire.messages import Measurement, Samples, Setup

# A sample has x, then u, and last the stamp of the broadcast that the agent holds.
STAMP = -1
# An input is at a limit if it is this near, as a share of its own size or of 1, whichever is more.
LIMIT_TOLERANCE = 1e-12


class SampleMeter:
    def __init__(self, setup: Setup, tick: int) -> None:
        """`setup` is the agent's own share."""
        self._setup = setup
        self._meter = Meter(setup, tick)
        self._ticks = setup.schedule.ticks
        self._held_stamp = tick - 1
        """Only a higher stamp is news. From tick 0 this is -1, which stands for no broadcast yet."""
        self._n, self._m = np.shape(setup.dynamics.Bu)
        self._cost_factor = _cost_factor(setup)
        """A tick costs |factor [x; u; w]|², where w is the recorded disturbance and is empty for white noise."""
        self._recorded = _recorded_disturbance(setup)
        self._ticks_per_recorded_row = setup.disturbance.interval if setup.disturbance else 1

    @property
    def diverged(self) -> bool:
        return self._meter.diverged

    def measure(self, samples: Samples) -> list[Measurement]:
        """Return the measurements of the samples that are new. Samples that come after a gap are ignored."""
        meter = self._meter
        n = self._n
        width = n + self._m + 1
        rows = unpack_finite(samples.values, len(samples.values) // (DOUBLE.itemsize * width), width)
        is_limited = self._limited_ticks(samples, rows)
        if samples.start > meter.tick:
            return []
        repeats = meter.tick - samples.start
        rows = rows[repeats:]
        is_limited = is_limited[repeats:]
        outlasts_run = meter.tick + len(rows) > self._ticks
        if outlasts_run or (rows[:, STAMP] > meter.tick + np.arange(len(rows))).any():
            raise ProtocolError("malformed", "a sample or its stamp lies in the future")

        measurements = []
        for index, row in enumerate(rows):
            if row[STAMP] > self._held_stamp:
                self._held_stamp = int(row[STAMP])
                # A sample does not have the values that the agent received, so they are NaN. The recipients None
                # are all the meter's agents, which is just this one.
                meter.held.add([meter.tick], [self._held_stamp], np.full((1, n), np.nan), [None])
            # The meter wants axes for the tick, the row and the agent. Each None adds one of length 1.
            x = row[:n, None]
            u = row[n:STAMP, None]
            w = self._recorded[meter.tick // self._ticks_per_recorded_row % len(self._recorded), :, None]
            z = self._cost_factor @ np.concatenate([x, u, w])
            meter.limited += is_limited[index]
            meter.add(x[None], u[None], z[None])

            must_close = meter.tick == meter.edge or index == len(rows) - 1 or meter.diverged
            if must_close and meter.tick > meter.start:
                measurements.append(meter.close(x, u))
            if meter.diverged:
                break
        return measurements

    def _limited_ticks(self, samples: Samples, rows: Floats) -> Mask:
        """Mark the samples in which a limit changed the input. Only the agent knows which input its law wanted."""
        setup = self._setup
        if not setup.limits or not len(rows):
            return np.zeros(len(rows), bool)
        if samples.limited:
            return unpack_bits(samples.limited, len(rows))
        if setup.state_limits or setup.plan:
            raise ProtocolError("malformed", "with limits on a state or under the price law, samples need `limited`")

        # An agent that was written before `limited` existed is taken to be limited while its input is at a limit.
        whole_input = rows[:, self._n : STAMP]
        F_bar = local_feedback(setup)
        if F_bar is not None:
            whole_input = whole_input + rows[:, : self._n] @ of_agents(F_bar, 0).T
        low, high = unpack(setup.limits, 2, self._m)
        margin = LIMIT_TOLERANCE * np.maximum(np.abs(whole_input), 1)
        is_at_limit = (whole_input <= low + margin) | (whole_input >= high - margin)
        return np.asarray(is_at_limit.any(axis=1))


def _cost_factor(setup: Setup) -> Floats:
    """Return the factor of the agent's own plant, which is its true plant if the scenario gives one as matrices."""
    factor = stack_or_shared(setup.stacks, "cost", setup.dynamics.cost)
    for variant in setup.variants:
        if variant.dynamics and setup.first in variant.agents:
            factor = stack_or_shared(local_stacks(setup, variant), "cost", variant.dynamics.cost)
    return of_agents(factor, 0)


def _recorded_disturbance(setup: Setup) -> Floats:
    """Return the agent's scaled recording, from the sample at which it starts. For white noise it is one empty row."""
    recording = setup.disturbance
    if not recording:
        return np.zeros((1, 0))
    series = np.frombuffer(recording.values, DOUBLE).reshape(recording.samples, -1)
    start = setup.first * recording.samples // setup.count if recording.staggered else 0
    scale = unpack(setup.noise, 1) if setup.noise else 1.0
    return np.asarray(scale * np.roll(series, -start, axis=0))
