"""Measure on behalf of an agent that sends only its raw states and inputs."""

import numpy as np

from h2coord.metrics.meter import Meter
from h2coord.wire.codec import ProtocolError, unpack_finite
from h2coord.wire.messages import Measurement, Samples, Setup


class SampleMeter:
    def __init__(self, setup: Setup, tick: int) -> None:
        """`setup` is the agent's own share."""
        self._meter = Meter(setup, tick)
        self._ticks, self._stamp = setup.schedule.ticks, tick - 1
        self._n, self._m = np.shape(setup.dynamics.Bu)
        self._cost = np.array(setup.dynamics.cost)[:, : self._n + self._m]

    @property
    def diverged(self) -> bool:
        return self._meter.diverged

    def measure(self, samples: Samples) -> list[Measurement]:
        meter, n, width = self._meter, self._n, self._n + self._m + 1
        rows = unpack_finite(samples.values, len(samples.values) // (8 * width), width)
        if samples.start > meter.tick:
            return []
        rows = rows[meter.tick - samples.start :]
        if meter.tick + len(rows) > self._ticks or (rows[:, -1] > meter.tick + np.arange(len(rows))).any():
            raise ProtocolError("malformed", "a sample or its stamp lies in the future")
        measurements = []
        for index, row in enumerate(rows):
            if row[-1] > self._stamp:
                self._stamp = int(row[-1])
                meter.held.add([meter.tick], [self._stamp], np.full((1, n), np.nan), [None])
            x, u = row[:n, None], row[n:-1, None]
            meter.add(x[None], u[None], (self._cost @ row[:-1, None])[None])
            if meter.tick > meter.start and (meter.tick == meter.edge or index == len(rows) - 1 or meter.diverged):
                measurements.append(meter.close(x, u))
            if meter.diverged:
                break
        return measurements
