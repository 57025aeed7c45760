"""Combine the workers' measurements, in memory that does not grow with the run's duration."""

from bisect import bisect_right
from collections import deque

import numpy as np

from h2coord.agents.meter import next_edge
from h2coord.coordinator.membership import Place
from h2coord.launch.statistics import Ages, BatchMeans
from h2coord.wire.codec import Floats, ProtocolError, unpack, unpack_finite
from h2coord.wire.messages import Measurement, Setup


class Recorder:
    def __init__(self, setup: Setup, places: list[Place], batch_edges: list[int]) -> None:
        self._setup, self._places, self._edges = setup, places, batch_edges
        self._n, self._m = n, m = np.shape(setup.dynamics.Bu)
        self._weights = unpack(setup.weights, setup.count)
        self._stride = setup.metering.trace_stride
        self.recorded = dict.fromkeys(places, 0)
        # For each place, series that wait for the other places': start tick, and a row for each tick.
        self._waiting: dict[Place, deque[tuple[int, Floats]]] = {place: deque() for place in places}
        self.tick = 0
        """All sums over agents are complete up to here."""

        self.agents, self.total = BatchMeans(setup.count), BatchMeans(1)
        self.saved = np.zeros(setup.count)
        self.ages = Ages()
        self.u_bar_max = self.u_bar_squares = self.u_bar_latest = 0.0

        points = -(-setup.schedule.ticks // self._stride)
        self._traced = np.array(setup.metering.traced, np.intp)
        self._agent_trace = np.full((points, len(self._traced), 2 * n + m + 1), np.nan)
        self._sum_trace = np.zeros((points, m + n))
        self._cost_trace, self._peak_trace = np.zeros(points), np.zeros(points)
        self.latest = np.full(self._agent_trace.shape[1:], np.nan)

    def add(self, place: Place, measured: Measurement) -> None:
        """Nothing changes unless the whole measurement is sound and is the place's next."""
        start, stop = measured.start, measured.stop
        if start != self.recorded[place]:
            return
        if not start < stop <= min(next_edge(self._setup.metering, start), self._setup.schedule.ticks):
            raise ProtocolError("malformed", "a measurement crosses an edge")
        n, m, size = self._n, self._m, len(place.agents)
        own = slice(place.agents.start, place.agents.stop)
        traced = slice(*np.searchsorted(self._traced, (own.start, own.stop)))
        points = slice(-(-start // self._stride), -(-stop // self._stride))
        present = unpack_finite(measured.present, size) if measured.present else np.ones(size)
        cost = unpack_finite(measured.cost, size)
        saved = unpack_finite(measured.saved, 1 if len(measured.saved) == 8 else size)
        trace = unpack(measured.trace, *self._agent_trace[points, traced].shape)
        latest = unpack(measured.latest, *self.latest[traced].shape)
        # Columns: the sum of squared weights, the cost, the sum of inputs, and the sum of states.
        series = np.zeros((stop - start, 2 + m + n))
        series[:, 0] = self._weights[own] ** 2 @ present
        series[:, 1 : 2 + m] = unpack_finite(measured.series, stop - start, 1 + m)
        series[-start % self._stride :: self._stride, 2 + m :] = unpack(measured.average, points.stop - points.start, n)

        self._waiting[place].append((start, series))
        self._agent_trace[points, traced], self.latest[traced] = trace, latest
        self.recorded[place] = stop
        if batch := bisect_right(self._edges, start):
            self.agents.add(own, batch, cost, present * (stop - start))
            self.saved[own] += saved
            self.ages.add(measured, float(present.sum()) * (stop - start))

    def combine(self, *, to_the_tick: bool) -> None:
        """Sum over the places, always in the same order and pieces, so that a rerun gives the same bits."""
        reached = min(self.recorded[place] for place in self._places if not place.lost)
        while self.tick < reached:
            stop = next_edge(self._setup.metering, self.tick)
            if stop > reached and not to_the_tick:
                return
            self._combine_to(min(stop, reached))

    def _combine_to(self, stop: int) -> None:
        start, m = self.tick, self._m
        sums = np.zeros((stop - start, 2 + m + self._n))
        for waiting in self._waiting.values():
            while waiting and waiting[0][0] < stop:
                first, series = waiting.popleft()
                taken = series[: stop - first]
                sums[first - start : first - start + len(taken)] += taken
                if len(taken) < len(series):
                    waiting.appendleft((stop, series[len(taken) :]))
        # Among the agents that are present, the weights are normalised again.
        weighted = sums[:, 2:] / np.sqrt(np.where(sums[:, :1] > 0, sums[:, :1], 1))
        cost, size = sums[:, 1], np.linalg.norm(weighted[:, :m], axis=1)
        self.u_bar_max, self.u_bar_latest = max(self.u_bar_max, float(size.max())), float(size[-1])
        self.u_bar_squares += float(size @ size)
        if batch := bisect_right(self._edges, start):
            self.total.add(slice(1), batch, cost.sum(keepdims=True), np.array([stop - start], float))

        point = np.arange(start, stop) // self._stride
        np.add.at(self._cost_trace, point, cost)
        np.maximum.at(self._peak_trace, point, size)
        kept = slice(-start % self._stride, None, self._stride)
        self._sum_trace[point[kept]] = weighted[kept]
        self.tick = stop

    def resume(self, place: Place, tick: int) -> None:
        self.recorded[place] = tick

    def traces(self, first: int, *, final: bool) -> dict[str, Floats]:
        """From the point `first` on. A point that stands for ticks still to come is left out unless `final`."""
        n, m, tick_s = self._n, self._m, self._setup.schedule.tick_s
        points = slice(first, -(-self.tick // self._stride) if final else self.tick // self._stride)
        ticks = np.arange(points.start, points.stop) * self._stride
        agents = self._agent_trace[points]
        return {
            "t": ticks * tick_s,
            "x": agents[..., :n].copy(),
            "u": agents[..., n : n + m].copy(),
            "received": agents[..., n + m : -1].copy(),
            "age": agents[..., -1] * tick_s,
            "u_bar": self._sum_trace[points, :m].copy(),
            "average": self._sum_trace[points, m:].copy(),
            "u_bar_peak": self._peak_trace[points].copy(),
            "cost": self._cost_trace[points] / (np.minimum(self._stride, self.tick - ticks) * tick_s),
        }
