"""Combine the workers' measurements, in memory that does not grow with the run's duration."""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from h2coord.common.arrays import Floats, ceil_div
from h2coord.metrics.close_up import CloseUp
from h2coord.metrics.meter import next_edge
from h2coord.metrics.receptions import AgeStats, from_wire
from h2coord.metrics.staleness import Ledger
from h2coord.metrics.statistics import BatchMeans, Extent
from h2coord.metrics.totals import Target
from h2coord.wire.codec import ProtocolError, unpack, unpack_finite
from h2coord.wire.messages import History, Measurement, Setup

# The states' peaks are kept for so many equal stretches of the run.
STRETCHES = 24


class Slot(Protocol):
    """The agents that one worker measures."""

    agents: range
    lost: bool


class Recorder:
    def __init__(
        self, setup: Setup, slots: Sequence[Slot], batch_edges: list[int], weight_norm: float, ledger: Ledger | None
    ) -> None:
        """`weight_norm` takes the normalised weights back to the scenario's own."""
        self.ledger = ledger
        self._setup, self._slots, self._edges, self._weight_norm = setup, slots, batch_edges, weight_norm
        self._n, self._m = n, m = np.shape(setup.dynamics.Bu)
        # With several kinds, n is the most states that any has, and the average has all the kinds' side by side.
        self._all_states = setup.kind_place.all_states
        self._target = Target(setup)
        self._weights = unpack(setup.weights, setup.count)
        self._stride = setup.metering.trace_stride
        self.recorded = dict.fromkeys(slots, 0)
        # For each slot, series that wait for the other slots': start tick, and a row for each tick.
        self._waiting: dict[Slot, deque[tuple[int, Floats]]] = {slot: deque() for slot in slots}
        self.tick = 0
        """All sums over agents are complete up to here."""

        self.agents, self.cost = BatchMeans(setup.count), BatchMeans(1)
        self._batch_costs = np.zeros((2, len(batch_edges)))
        self._slot_peaks = {slot: np.zeros(len(batch_edges)) for slot in slots}
        self._kind_costs = np.zeros((max(len(setup.kinds), 1), len(batch_edges)))
        self.saved, self.limited = np.zeros((2, setup.count))
        self.penalty = 0.0
        """Its sum over the measured window."""
        self.reached_a_limit, self.on_time = False, True
        """Since the start. On time is every agent taking up every broadcast, and just after its delay."""
        self._ages = AgeStats()
        # Ages that reach past `tick`: the slot, its measurement's ticks, who was present, and the ages.
        self._later_ages: list[tuple[Slot, range, bytes, AgeStats]] = []
        self._at_warmup: dict[Slot, History] = {}
        self._latest_history: dict[Slot, History] = {}

        points = ceil_div(setup.schedule.ticks, self._stride)
        self._traced = np.array(setup.metering.traced, np.intp)
        self._agent_trace = np.full((points, len(self._traced), 2 * n + m + 1), np.nan)
        self._sum_trace = np.zeros((points, 2 * m + self._all_states))
        self._cost_trace = np.zeros(points)
        self._state_peaks = np.zeros(points)
        self.close_up = CloseUp(setup, self._all_states)
        self.u_bar, self.total = Extent(points), Extent(points)
        self.latest = np.full(self._agent_trace.shape[1:], np.nan)

    def add(self, slot: Slot, measured: Measurement) -> None:
        """Nothing changes unless the whole measurement is sound and is the slot's next."""
        start, stop = measured.start, measured.stop
        if start != self.recorded[slot]:
            return
        if not start < stop <= min(next_edge(self._setup.metering, start), self._setup.schedule.ticks):
            raise ProtocolError("malformed", "a measurement crosses an edge")
        kind, m, size = self._setup.kind_of(slot.agents.start), self._m, len(slot.agents)
        n, place = len(kind.dynamics.A), kind.kind_place
        own = slice(slot.agents.start, slot.agents.stop)
        traced = slice(*np.searchsorted(self._traced, (own.start, own.stop)))
        points = slice(ceil_div(start, self._stride), ceil_div(stop, self._stride))
        present = unpack_finite(measured.present, size) if measured.present else np.ones(size)
        cost = unpack_finite(measured.cost, size)
        saved = unpack_finite(measured.saved, 1 if len(measured.saved) == 8 else size)
        limited = unpack_finite(measured.limited, size) if measured.limited else np.zeros(size)
        columns = np.r_[:n, self._n : self._n + m + n, -1]
        trace = unpack(measured.trace, *self._agent_trace[points, traced].shape[:2], len(columns))
        latest = unpack(measured.latest, len(self.latest[traced]), len(columns))
        # Columns: the sum of squared weights, the cost, and the weighted sums of u, of x and of F_bar x.
        series = np.zeros((stop - start, 2 + m + self._all_states + m))
        series[:, 0] = self._weights[own] ** 2 @ present
        series[:, 1 : 2 + m] = unpack_finite(measured.series, stop - start, 1 + m)
        first, scale = 2 + m + place.first_state, place.scale
        average = series[:, first : first + n]
        average[-start % self._stride :: self._stride] = scale * unpack(measured.average, points.stop - points.start, n)
        close = self._setup.metering.close_up_in(start, stop)
        if measured.close_up_average:
            close_rows = unpack(measured.close_up, len(close), *latest.shape)
            average[close.start - start : close.stop - start] = scale * unpack(measured.close_up_average, len(close), n)
        if kind.metering.F_bar is not None:
            # A worker of an earlier release does not send it, and the total is then unknown.
            series[:, -m:] = unpack_finite(measured.feedback, stop - start, m) if measured.feedback else np.nan
        uptakes = from_wire(measured.uptakes, size)[0] if measured.uptakes else None
        if uptakes and (uptakes.start, uptakes.stop) != (start, stop):
            raise ProtocolError("malformed", "a measurement's uptakes are of other ticks")
        if measured.history:
            self.add_history(slot, measured.history)

        self._waiting[slot].append((start, series))
        self._agent_trace[points, traced, columns], self.latest[traced, columns] = trace, latest
        # NaN marks an absent agent, and `fmax` passes over it.
        state_peaks = np.fmax.reduce(np.abs(trace[..., :n]), axis=(1, 2), initial=0)
        self._state_peaks[points] = np.maximum(self._state_peaks[points], state_peaks)
        if measured.close_up_average:
            self.close_up.add_agents(close, traced, columns, close_rows)
        elif close:
            self.close_up.is_whole = False
        self.reached_a_limit |= bool(limited.any())
        self.on_time &= self._is_on_time(measured, size)
        self.recorded[slot] = stop
        if self.ledger:
            self.ledger.add(slot.agents, uptakes, self._reached())
        if batch := bisect_right(self._edges, start):
            self.agents.add(own, batch, cost, present * (stop - start))
            self._slot_peaks[slot][batch] = self.agents.open_peak(own)
            self.saved[own] += saved
            self.limited[own] += limited
            self._kind_costs[place.kind, batch] += cost.sum()
            ages = _ages_in(measured, float(present.sum()) * (stop - start))
            self._later_ages.append((slot, range(start, stop), measured.present, ages))

    def _is_on_time(self, measured: Measurement, agents: int) -> bool:
        delay, period = self._setup.schedule.delay, self._setup.schedule.period
        before, by_end = (max(ceil_div(tick - delay, period), 0) for tick in (measured.start, measured.stop))
        return measured.uses == (by_end - before) * agents and measured.use_age_max <= delay

    def add_history(self, slot: Slot, history: History) -> None:
        from_wire(history, len(slot.agents))
        self._latest_history[slot] = history
        if history.stop == self._edges[0]:
            self._at_warmup[slot] = history

    def histories(self) -> list[tuple[range, History | None, History | None]]:
        """Each slot's agents, and its histories at the end of the warm-up and of its last measurement."""
        latest = {slot: last for slot, last in self._latest_history.items() if last.stop == self.recorded[slot]}
        return [(slot.agents, self._at_warmup.get(slot), latest.get(slot)) for slot in self._slots]

    def ages(self) -> AgeStats:
        """Up to `tick`. Some workers may have gone further, as when another's agent diverged."""
        ages = self._ages
        for slot, ticks, present, _ in self._later_ages:
            history, size = self._latest_history.get(slot), len(slot.agents)
            if history and history.start <= ticks.start < self.tick <= history.stop:
                log = from_wire(history, size)[0].since(ticks.start).until(self.tick)
                ages += log.ages(unpack(present, size) if present else np.ones(size))
        return ages

    def batches(self) -> tuple[Floats, Floats]:
        """For each batch so far: the mean total cost of a tick, and how many ticks it has."""
        sums, lengths = self._batch_costs
        return sums[lengths > 0] / lengths[lengths > 0], lengths[lengths > 0]

    def batch_peaks(self) -> Floats:
        """For each of `batches`, the highest mean cost of a tick for any one agent."""
        peaks = np.max(list(self._slot_peaks.values()), axis=0)
        return np.asarray(peaks[self._batch_costs[1] > 0])

    def state_peaks(self) -> tuple[list[int], Floats]:
        """The edges of equal stretches of the run so far, and the largest size of any traced state in each."""
        points = ceil_div(self.tick, self._stride)
        if not points:
            return [], np.empty(0)
        starts = np.unique(np.arange(STRETCHES) * points // STRETCHES)
        edges = [*(starts * self._stride).tolist(), self.tick]
        return edges, np.maximum.reduceat(self._state_peaks[:points], starts)

    def kind_batches(self) -> Floats:
        """As the first of `batches`, with a row for each kind."""
        lengths = self._batch_costs[1]
        return np.asarray(self._kind_costs[:, lengths > 0] / lengths[lengths > 0])

    def _reached(self) -> int:
        return min(self.recorded[slot] for slot in self._slots if not slot.lost)

    def combine(self, *, to_the_tick: bool) -> None:
        """Sum over the slots, always in the same order and pieces, so that a rerun gives the same bits."""
        reached = self._reached()
        while self.tick < reached:
            stop = next_edge(self._setup.metering, self.tick)
            if stop > reached and not to_the_tick:
                return
            self._combine_to(min(stop, reached))

    def _combine_to(self, stop: int) -> None:
        start, m = self.tick, self._m
        sums = np.zeros((stop - start, 2 + m + self._all_states + m))
        for waiting in self._waiting.values():
            while waiting and waiting[0][0] < stop:
                first, series = waiting.popleft()
                taken = series[: stop - first]
                sums[first - start : first - start + len(taken)] += taken
                if len(taken) < len(series):
                    waiting.appendleft((stop, series[len(taken) :]))
        target = self._target.at(np.arange(start, stop))
        sums[:, 2 : 2 + m] -= target
        # Among the agents that are present, the weights are normalised again.
        weighted = sums[:, 2:-m] / np.sqrt(np.where(sums[:, :1] > 0, sums[:, :1], 1))
        penalty = self._target.penalty(weighted[:, :m])
        cost, total = sums[:, 1] + penalty, self._weight_norm * (sums[:, 2 : 2 + m] + sums[:, -m:])
        if batch := bisect_right(self._edges, start):
            self.cost.add(slice(1), batch, cost.sum(keepdims=True), np.array([stop - start], float))
            self._batch_costs[:, batch] += cost.sum(), stop - start
            self.penalty += float(penalty.sum())

        point = np.arange(start, stop) // self._stride
        np.add.at(self._cost_trace, point, cost)
        self.u_bar.add(weighted[:, :m], point)
        self.total.add(total, point)
        kept = slice(-start % self._stride, None, self._stride)
        self._sum_trace[point[kept]] = np.hstack([weighted[kept], total[kept] + self._weight_norm * target[kept]])
        self.close_up.add_average(start, weighted[:, m:])
        self.tick = stop
        self._ages = sum((ages for _, ticks, _, ages in self._later_ages if ticks.stop <= stop), self._ages)
        self._later_ages = [later for later in self._later_ages if later[1].stop > stop]

    def resume(self, slot: Slot, tick: int) -> None:
        self.recorded[slot] = tick

    def traces(self, first: int, *, final: bool) -> dict[str, Floats]:
        """From the point `first` on. A point that stands for ticks still to come is left out unless `final`."""
        n, m, tick_s = self._n, self._m, self._setup.schedule.tick_s
        points = slice(first, ceil_div(self.tick, self._stride) if final else self.tick // self._stride)
        ticks = np.arange(points.start, points.stop) * self._stride
        agents = self._agent_trace[points]
        set_point = {"set_point": self._weight_norm * self._target.at(ticks)} if self._setup.total else {}
        return set_point | {
            "t": ticks * tick_s,
            "x": agents[..., :n].copy(),
            "u": agents[..., n : n + m].copy(),
            "received": agents[..., n + m : -1].copy(),
            "age": agents[..., -1] * tick_s,
            "u_bar": self._sum_trace[points, :m].copy(),
            "average": self._sum_trace[points, m:-m].copy(),
            "u_bar_peak": self.u_bar.peaks[points].copy(),
            "total": self._sum_trace[points, -m:].copy(),
            "total_peak": self.total.peaks[points].copy(),
            "cost": self._cost_trace[points] / (np.minimum(self._stride, self.tick - ticks) * tick_s),
        }


def _ages_in(measured: Measurement, agent_ticks: float) -> AgeStats:
    return AgeStats(
        held=agent_ticks if measured.age_count is None else measured.age_count,
        held_sum=measured.age_sum,
        held_max=measured.age_max,
        uses=measured.uses,
        use_sum=measured.use_age_sum,
        use_min=measured.use_age_min,
        use_max=measured.use_age_max,
    )
