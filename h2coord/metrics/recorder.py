"""Combine the workers' measurements, in memory that does not grow with the run's duration.

Each worker measures its own slot's agents, and sends a `Measurement` for each stretch of ticks. The workers do not
keep pace with one another, so the recorder works in two stages:

1. `add` takes one slot's measurement. What concerns single agents is final at once: their costs and their traces.
   The slot's part of the sums over all agents has a row for each tick, and is queued.
2. `combine` adds up the queued rows, as far as every slot that is not lost has got. The fleet's cost, its average
   state, ū and the total all come from these sums, and are known up to `tick`.

`columns` names the columns of the traces and of the sums.

No measurement crosses an edge, and the end of the warm-up and of every batch is an edge. So a measurement lies in one
batch. Batch 0 is the warm-up, which is traced but is left out of the costs and the ages.

The traces are thinned to one point for every `trace_stride` ticks. A point has the states and inputs of its first tick,
and the mean cost and the peaks of all its ticks.

Three things always hold:

- A slot's measurements are taken in order and with no gap, except where the slot was lost. A repeat is ignored.
- An unsound measurement raises ProtocolError and changes nothing.
- The slots are added up in the same order and the same pieces, whenever their measurements came. So a rerun gives the
  same bits.
"""

from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from h2coord.common.arrays import Floats, Indices, ceil_div
from h2coord.metrics.close_up import CloseUp
from h2coord.metrics.columns import SumColumns, TraceColumns
from h2coord.metrics.meter import next_edge
from h2coord.metrics.news import AgeStats
from h2coord.metrics.prices import PriceLog
from h2coord.metrics.receptions import from_wire
from h2coord.metrics.staleness import Ledger
from h2coord.metrics.statistics import BatchMeans, Extent
from h2coord.metrics.unpacking import AgentTotals, MeasurementUnpacker, UnpackedMeasurement
from h2coord.wire.codec import unpack
from h2coord.wire.messages import History, Measurement, Setup

# The states' peaks are given for so many equal stretches of the run.
STRETCHES = 24


class Slot(Protocol):
    """The agents that one worker measures."""

    agents: range
    lost: bool


class _QueuedSums(NamedTuple):
    """One slot's sums, with a row of `SumColumns` for each tick from `start`."""

    start: int
    rows: Floats


class _QueuedAges(NamedTuple):
    """The ages in a measurement that reaches past the recorder's `tick`."""

    slot: Slot
    ticks: range
    present: bytes
    """As in the measurement."""
    ages: AgeStats


class Recorder:
    def __init__(
        self, setup: Setup, slots: Sequence[Slot], batch_edges: list[int], weight_norm: float, ledger: Ledger | None
    ) -> None:
        """`weight_norm` takes the normalised weights back to the scenario's own."""
        self.ledger = ledger
        self._setup = setup
        self._slots = slots
        self._batch_edges = batch_edges
        """The tick at which each batch ends, so the first is the end of the warm-up."""
        self._weight_norm = weight_norm
        self._stride = setup.metering.trace_stride
        self._set_point_ticks, self._set_points = _set_point_steps(setup)

        # With several kinds, n is the most states that any has, and the average has all the kinds' side by side.
        n, m = np.shape(setup.dynamics.Bu)
        all_states = setup.kind_place.all_states
        self._trace_columns = TraceColumns(n, m)
        self._sum_columns = SumColumns(m, all_states)
        self._unpacker = MeasurementUnpacker(setup, self._trace_columns, self._sum_columns)

        self.recorded = dict.fromkeys(slots, 0)
        """The tick up to which each slot's measurements have been added."""
        self.tick = 0
        """All sums over agents are complete up to here."""
        self._queued_sums: dict[Slot, deque[_QueuedSums]] = {slot: deque() for slot in slots}
        self._queued_ages: list[_QueuedAges] = []
        self._history_at_warmup: dict[Slot, History] = {}
        self._latest_history: dict[Slot, History] = {}

        # Since the start.
        self.reached_a_limit = False
        self.on_time = True
        """Whether every agent has received every broadcast, and just after its delay."""

        # Over the measured window.
        self.agents = BatchMeans(setup.count)
        """Each agent's cost. `cost` is the fleet's, with the penalty."""
        self.cost = BatchMeans(1)
        # For each agent, the cost that news saved it, and the number of ticks on which its input was clipped.
        self.saved = np.zeros(setup.count)
        self.limited = np.zeros(setup.count)
        self.penalty = 0.0
        self._ages = AgeStats()

        # For each batch.
        batches = len(batch_edges)
        self._batch_costs = np.zeros(batches)
        self._batch_ticks = np.zeros(batches)
        self._u_bar_roots = np.zeros(batches)
        """The root of Σ ū'ū from the run's start to the batch's end."""
        self._slot_peaks = {slot: np.zeros(batches) for slot in slots}
        self._kind_costs = np.zeros((max(len(setup.kinds), 1), batches))  # A fleet of one kind may list none.

        # For each traced point.
        points = ceil_div(setup.schedule.ticks, self._stride)
        self._agent_trace = np.full((points, len(setup.metering.traced), self._trace_columns.width), np.nan)
        self._u_bar_trace = np.zeros((points, m))
        self._average_trace = np.zeros((points, all_states))
        self._total_trace = np.zeros((points, m))
        self._cost_trace = np.zeros(points)
        self._state_peaks = np.zeros(points)
        # The largest, RMS and latest norms of ū and of the total less its set-point, and their peak in each point.
        self.u_bar = Extent(points)
        self.total = Extent(points)
        # With limits: how far the set-point lies outside the range of totals that they allow, and that range.
        self.unavoidable = Extent(points)
        self._range_trace = np.zeros((points, 2, m)) if setup.limits else None
        self.prices = PriceLog(setup.schedule.ticks, self._stride, m) if setup.plan else None

        # A short stretch of the traces at every tick, with no thinning.
        self.close_up = CloseUp(setup, all_states)
        self.latest = np.full(self._agent_trace.shape[1:], np.nan)
        """A row of `TraceColumns` for each traced agent, at the end of its last measurement."""

    # One slot's measurements

    def add(self, slot: Slot, measured: Measurement) -> None:
        """Take a measurement if it is the slot's next. Raises ProtocolError, with nothing changed, if it is unsound."""
        if measured.start != self.recorded[slot]:
            return
        unpacked = self._unpacker.unpack(measured, slot.agents)
        if measured.history:
            self.add_history(slot, measured.history)

        self._queued_sums[slot].append(_QueuedSums(measured.start, unpacked.sums))
        self._add_agent_traces(unpacked)
        self.reached_a_limit |= bool(unpacked.totals.limited.any())
        self.on_time &= self._is_on_time(measured, len(slot.agents))
        self.recorded[slot] = measured.stop
        # The ledger matches the receptions with the rounds that lacked reports, for the exact cost of stale ones.
        if self.ledger:
            self.ledger.add(slot.agents, unpacked.receptions, self._recorded_by_all())
        batch = bisect_right(self._batch_edges, measured.start)
        if batch > 0:
            self._add_to_batch(batch, slot, measured, unpacked.totals)

    def _add_agent_traces(self, unpacked: UnpackedMeasurement) -> None:
        traces = unpacked.traces
        self._agent_trace[traces.points, traces.agents, traces.columns] = traces.thinned
        self.latest[traces.agents, traces.columns] = traces.latest
        # NaN marks an absent agent, and `fmax` passes over it.
        state_peaks = np.fmax.reduce(np.abs(traces.states), axis=(1, 2), initial=0)
        self._state_peaks[traces.points] = np.maximum(self._state_peaks[traces.points], state_peaks)

        if unpacked.close_up is not None:
            self.close_up.add_agents(unpacked.close_up_ticks, traces.agents, traces.columns, unpacked.close_up)
        elif unpacked.close_up_ticks:
            self.close_up.is_complete = False

    def _is_on_time(self, measured: Measurement, agents: int) -> bool:
        delay = self._setup.schedule.delay
        period = self._setup.schedule.period
        # Count the broadcasts that are due before each end. Round k's is due on the tick k × period + delay.
        due_before_start = max(ceil_div(measured.start - delay, period), 0)
        due_before_stop = max(ceil_div(measured.stop - delay, period), 0)
        # A "use" is one agent receiving one broadcast.
        all_were_used = measured.uses == (due_before_stop - due_before_start) * agents
        return all_were_used and measured.use_age_max <= delay

    def _add_to_batch(self, batch: int, slot: Slot, measured: Measurement, totals: AgentTotals) -> None:
        agents = slice(slot.agents.start, slot.agents.stop)
        ticks = range(measured.start, measured.stop)
        kind_number = self._setup.kind_of(agents.start).kind_place.kind
        self.agents.add(agents, batch, totals.cost, totals.present * len(ticks))
        # The highest mean cost of a tick that any of these agents has in this batch so far.
        self._slot_peaks[slot][batch] = self.agents.open_peak(agents)
        self.saved[agents] += totals.saved
        self.limited[agents] += totals.limited
        self._kind_costs[kind_number, batch] += totals.cost.sum()

        ages = _ages_in(measured, agent_ticks=float(totals.present.sum()) * len(ticks))
        self._queued_ages.append(_QueuedAges(slot, ticks, measured.present, ages))

    def add_history(self, slot: Slot, history: History) -> None:
        """Keep a slot's latest receptions. Raises ProtocolError if they are unsound."""
        from_wire(history, len(slot.agents))  # For its checks.
        self._latest_history[slot] = history
        if history.stop == self._batch_edges[0]:
            self._history_at_warmup[slot] = history

    def resume(self, slot: Slot, tick: int) -> None:
        """Expect the measurements of a slot that was lost to go on from this tick."""
        self.recorded[slot] = tick

    # Sums over all slots

    def _recorded_by_all(self) -> int:
        return min(self.recorded[slot] for slot in self._slots if not slot.lost)

    def combine(self, *, to_the_tick: bool) -> None:
        """Add up the slots, from edge to edge, as far as all have got. Only `to_the_tick` goes past the last edge."""
        recorded = self._recorded_by_all()
        while self.tick < recorded:
            edge = next_edge(self._setup.metering, self.tick)
            if edge > recorded and not to_the_tick:
                return
            self._combine_to(min(edge, recorded))

    def _combine_to(self, stop: int) -> None:
        start = self.tick
        ticks = np.arange(start, stop)
        columns = self._sum_columns
        sums = self._pop_sums(start, stop)

        set_point = self._set_point_at(ticks)
        input_error = sums[:, columns.u] - set_point
        # The total is of the whole inputs, with the local feedback, and is in the scenario's own weights.
        total_error = self._weight_norm * (input_error + sums[:, columns.feedback])
        # Among the agents that are present, the weights are normalised again.
        squared_weights = sums[:, columns.squared_weights, None]
        present_norm = np.sqrt(np.where(squared_weights > 0, squared_weights, 1))
        u_bar = input_error / present_norm
        kind_squares = sums[:, columns.kind_squares]
        average = sums[:, columns.x] / np.sqrt(np.where(kind_squares > 0, kind_squares, 1))

        penalty = self._penalty_on(u_bar)
        cost = sums[:, columns.cost] + penalty
        batch = bisect_right(self._batch_edges, start)
        if batch > 0:
            self.cost.add(slice(1), batch, cost.sum(keepdims=True), np.array([stop - start], float))
            self._batch_costs[batch] += cost.sum()
            self._batch_ticks[batch] += stop - start
            self.penalty += float(penalty.sum())

        points = ticks // self._stride
        np.add.at(self._cost_trace, points, cost)
        # Under a law with a plan, no agent acts before the first one is due. That is no fault of the constraint's.
        is_idle = ticks[:, None] < self._setup.schedule.delay
        self.u_bar.add(np.where(is_idle, 0.0, u_bar) if self._setup.plan else u_bar, points)
        self._u_bar_roots[batch] = self.u_bar.root_sum_of_squares
        self.total.add(total_error, points)
        # The rows whose ticks are multiples of the stride: the first of each point.
        traced = slice(-start % self._stride, None, self._stride)
        self._u_bar_trace[points[traced]] = u_bar[traced]
        self._average_trace[points[traced]] = average[traced]
        self._total_trace[points[traced]] = total_error[traced] + self._weight_norm * set_point[traced]
        self.close_up.add_average(start, average)
        if self._range_trace is not None:
            lowest = sums[:, columns.lowest]
            highest = sums[:, columns.highest]
            self.unavoidable.add(self._weight_norm * (set_point - np.clip(set_point, lowest, highest)), points)
            self._range_trace[points[traced]] = self._weight_norm * np.stack([lowest, highest], axis=1)[traced]
        if self.prices:
            self.prices.settle(stop)

        self.tick = stop
        for queued in self._queued_ages:
            if queued.ticks.stop <= stop:
                self._ages += queued.ages
        self._queued_ages = [queued for queued in self._queued_ages if queued.ticks.stop > stop]

    def _pop_sums(self, start: int, stop: int) -> Floats:
        """Take the rows for these ticks off every slot's queue, and return their sums."""
        sums = np.zeros((stop - start, self._sum_columns.width))
        for queue in self._queued_sums.values():
            while queue and queue[0].start < stop:
                first_tick, rows = queue.popleft()
                length = min(len(rows), stop - first_tick)
                offset = first_tick - start
                sums[offset : offset + length] += rows[:length]
                if length < len(rows):
                    queue.appendleft(_QueuedSums(stop, rows[length:]))
        return sums

    def _set_point_at(self, ticks: np.ndarray) -> Floats:
        """Return what Σ μᵢuᵢ should be, with a row for each tick."""
        # The row is the number of changes so far, and row 0 is the zero before the first.
        return self._set_points[self._set_point_ticks.searchsorted(ticks, side="right")]

    def _penalty_on(self, u_bar: Floats) -> Floats:
        """Return what the imbalance adds to the cost of each tick."""
        weight = self._setup.metering.penalty  # On ū'ū, for each second.
        if not weight:
            return np.zeros(len(u_bar))
        return np.asarray(weight * self._setup.schedule.tick_s * np.sum(u_bar**2, axis=1))

    # What has been recorded

    def histories(self) -> list[tuple[range, History | None, History | None]]:
        """Return each slot's agents, and its histories at the end of the warm-up and of its last measurement."""
        at_end = {slot: last for slot, last in self._latest_history.items() if last.stop == self.recorded[slot]}
        return [(slot.agents, self._history_at_warmup.get(slot), at_end.get(slot)) for slot in self._slots]

    def ages(self) -> AgeStats:
        """Return the ages in the measured window, up to `tick`."""
        ages = self._ages
        # A worker may have gone past `tick`, as when another's agent diverged. Its history gives the part before.
        for slot, ticks, packed_present, _ in self._queued_ages:
            history = self._latest_history.get(slot)
            if history and history.start <= ticks.start < self.tick <= history.stop:
                size = len(slot.agents)
                log, _ = from_wire(history, size)
                present = unpack(packed_present, size) if packed_present else np.ones(size)  # Empty is all agents.
                ages += log.since(ticks.start).until(self.tick).ages(present)
        return ages

    def batches(self) -> tuple[Floats, Floats]:
        """Return, for each batch so far, the mean total cost of a tick and the number of ticks."""
        begun = self._batch_ticks > 0
        return self._batch_costs[begun] / self._batch_ticks[begun], self._batch_ticks[begun]

    def kind_batches(self) -> Floats:
        """Return the mean cost of a tick, with a row for each kind and a column for each batch so far."""
        begun = self._batch_ticks > 0
        return np.asarray(self._kind_costs[:, begun] / self._batch_ticks[begun])

    def u_bar_batches(self) -> Floats:
        """Return the RMS of ū in each batch so far."""
        begun = self._batch_ticks > 0
        before = np.roll(self._u_bar_roots, 1)[begun]  # Batch 0, the warm-up, never counts as begun.
        after = self._u_bar_roots[begun]
        # This is the root of after² − before², with no square to overflow. A run that diverged may still give NaN.
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(np.sqrt(after - before) * np.sqrt((after + before) / self._batch_ticks[begun]))

    def batch_peaks(self) -> Floats:
        """Return, for each batch so far, the highest mean cost of a tick for any one agent."""
        peaks = np.max(list(self._slot_peaks.values()), axis=0)
        return np.asarray(peaks[self._batch_ticks > 0])

    def state_peaks(self) -> tuple[list[int], Floats]:
        """Return the edges of equal stretches of the run so far, and the largest size of any traced state in each."""
        points = ceil_div(self.tick, self._stride)
        if not points:
            return [], np.empty(0)
        first_points = np.unique(np.arange(STRETCHES) * points // STRETCHES)
        edges = [*(first_points * self._stride).tolist(), self.tick]
        return edges, np.maximum.reduceat(self._state_peaks[:points], first_points)

    def traces(self, first: int, *, final: bool) -> dict[str, Floats]:
        """Return the traces from the point `first` on. A point with ticks still to come is left out unless `final`."""
        tick_s = self._setup.schedule.tick_s
        stop = ceil_div(self.tick, self._stride) if final else self.tick // self._stride
        points = slice(first, stop)
        ticks = np.arange(first, stop) * self._stride
        ticks_in_point = np.minimum(self._stride, self.tick - ticks)
        agents = self._agent_trace[points]
        columns = self._trace_columns
        optional = {"set_point": self._weight_norm * self._set_point_at(ticks)} if self._setup.total else {}
        if self._range_trace is not None:
            optional["total_low"], optional["total_high"] = self._range_trace[points].swapaxes(0, 1).copy()
        if self.prices:
            optional |= self.prices.traces(points)
        return optional | {
            "t": ticks * tick_s,
            "x": agents[..., columns.x].copy(),
            "u": agents[..., columns.u].copy(),
            "received": agents[..., columns.received].copy(),
            "age": agents[..., columns.age] * tick_s,
            "u_bar": self._u_bar_trace[points].copy(),
            "average": self._average_trace[points].copy(),
            "u_bar_peak": self.u_bar.peaks[points].copy(),
            "total": self._total_trace[points].copy(),
            "total_peak": self.total.peaks[points].copy(),
            "cost": self._cost_trace[points] / (ticks_in_point * tick_s),
        }


def _set_point_steps(setup: Setup) -> tuple[Indices, Floats]:
    """Return the ticks on which the set-point changes, and its values: zero, and then a row for each change."""
    m = len(setup.gain)  # The number of inputs.
    if not setup.total:  # The run has no set-point.
        return np.empty(0, np.intp), np.zeros((1, m))
    ticks = np.array(setup.total.ticks, np.intp)
    return ticks, np.vstack([np.zeros(m), unpack(setup.total.totals, len(ticks), m)])


def _ages_in(measured: Measurement, agent_ticks: float) -> AgeStats:
    # A measurement with no `age_count` has an age for every present agent on every tick.
    return AgeStats(
        held_count=agent_ticks if measured.age_count is None else measured.age_count,
        held_sum=measured.age_sum,
        held_max=measured.age_max,
        use_count=measured.uses,
        use_sum=measured.use_age_sum,
        use_min=measured.use_age_min,
        use_max=measured.use_age_max,
    )
