"""Measure on behalf of an external agent, which sends only its raw states and inputs.

The hub runs a `Meter` for the agent, so the recorder gets the same measurements as from a worker.
"""

import numpy as np

from h2coord.metrics.meter import Meter
from h2coord.wire.codec import DOUBLE, ProtocolError, unpack_finite
from h2coord.wire.messages import Measurement, Samples, Setup

# A sample has x, then u, and last the stamp of the broadcast that the agent holds.
STAMP = -1


class SampleMeter:
    def __init__(self, setup: Setup, tick: int) -> None:
        """`setup` is the agent's own share."""
        self._meter = Meter(setup, tick)
        self._ticks = setup.schedule.ticks
        self._held_stamp = tick - 1
        """Only a higher stamp is news. From tick 0 this is -1, which stands for no broadcast yet."""
        self._n, self._m = np.shape(setup.dynamics.Bu)
        self._cost_factor = np.array(setup.dynamics.cost)[:, : self._n + self._m]
        """A tick costs |factor [x; u]|². The columns that are cut off are those of a recorded disturbance."""

    @property
    def diverged(self) -> bool:
        return self._meter.diverged

    def measure(self, samples: Samples) -> list[Measurement]:
        """Return the measurements of the samples that are new. Samples that come after a gap are ignored."""
        meter = self._meter
        n = self._n
        width = n + self._m + 1
        rows = unpack_finite(samples.values, len(samples.values) // (DOUBLE.itemsize * width), width)
        if samples.start > meter.tick:
            return []
        rows = rows[meter.tick - samples.start :]  # The earlier ones are repeats.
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
            z = self._cost_factor @ row[:STAMP, None]
            meter.add(x[None], u[None], z[None])

            must_close = meter.tick == meter.edge or index == len(rows) - 1 or meter.diverged
            if must_close and meter.tick > meter.start:
                measurements.append(meter.close(x, u))
            if meter.diverged:
                break
        return measurements
