"""Turn the bytes of a worker's measurement into arrays for the recorder.

A measurement comes from another process, and is not trusted. Unpacking checks it and changes no state, so that the
recorder can take all of a measurement or none of it.
"""

from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Indices, ceil_div
from h2coord.metrics.columns import SERIES_COST, SERIES_U, SumColumns, TraceColumns
from h2coord.metrics.meter import next_edge
from h2coord.metrics.receptions import ReceptionLog, from_wire
from h2coord.wire.codec import DOUBLE, ProtocolError, unpack, unpack_finite
from h2coord.wire.messages import Measurement, Setup


class AgentTotals(NamedTuple):
    """An entry for each of a slot's agents, over the ticks of one measurement."""

    present: Floats
    """1 or 0."""
    cost: Floats
    saved: Floats
    """What news saved the agent. A single entry stands for all agents."""
    limited: Floats
    """For how many ticks the agent's input was clipped."""


class SlotTraces(NamedTuple):
    """The traces in one measurement, and where they go among those of the run."""

    points: slice
    """Of the run's traced points."""
    agents: slice
    """Of the run's traced agents."""
    columns: Indices
    """Of the run's `TraceColumns`."""
    thinned: Floats
    """Indexed by point, agent and column."""
    states: Floats
    """The columns of x in `thinned`."""
    latest: Floats
    """As one point of `thinned`, at the measurement's end."""


class UnpackedMeasurement(NamedTuple):
    totals: AgentTotals
    traces: SlotTraces
    sums: Floats
    """A row of `SumColumns` for each tick."""
    close_up_ticks: range
    close_up: Floats | None
    """As `traces.thinned`, for each of `close_up_ticks`. None if the worker sent no close-up."""
    receptions: ReceptionLog | None


class MeasurementUnpacker:
    def __init__(self, setup: Setup, trace_columns: TraceColumns, sum_columns: SumColumns) -> None:
        """`setup` covers all the agents."""
        self._setup = setup
        self._inputs = np.shape(setup.dynamics.Bu)[1]
        self._trace_columns = trace_columns
        self._sum_columns = sum_columns
        self._weights = unpack(setup.weights, setup.count)
        self._traced = np.array(setup.metering.traced, np.intp)
        self._stride = setup.metering.trace_stride

    def unpack(self, measured: Measurement, agents: range) -> UnpackedMeasurement:
        """Unpack the measurement of a slot with these agents. Raises ProtocolError if it is unsound."""
        start = measured.start
        stop = measured.stop
        if not start < stop <= min(next_edge(self._setup.metering, start), self._setup.schedule.ticks):
            raise ProtocolError("malformed", "a measurement crosses an edge")
        kind = self._setup.kind_of(agents.start)
        # Where the kind's states lie among all the kinds', and the `scale` from μ to the weights within the kind.
        place = kind.kind_place
        n = len(kind.dynamics.A)
        m = self._inputs
        totals = _agent_totals(measured, len(agents))
        traces = self._traces(measured, agents, n)

        columns = self._sum_columns
        sums = np.zeros((stop - start, columns.width))
        squared_weights = self._weights[agents.start : agents.stop] ** 2 @ totals.present
        sums[:, columns.squared_weights] = squared_weights
        first_square = columns.kind_squares.start + place.first_state
        sums[:, first_square : first_square + n] = place.scale**2 * squared_weights
        series = unpack_finite(measured.series, stop - start, 1 + m)
        sums[:, columns.cost] = series[:, SERIES_COST]
        sums[:, columns.u] = series[:, SERIES_U]

        # This is a view of the columns of `sums` that have this kind's states.
        first_state = columns.x.start + place.first_state
        average = sums[:, first_state : first_state + n]
        # The rows whose ticks are multiples of the stride.
        traced_rows = slice(-start % self._stride, None, self._stride)
        average[traced_rows] = place.scale * unpack(measured.average, len(traces.thinned), n)

        close_up_ticks = self._setup.metering.close_up_in(start, stop)
        close_up = None
        if measured.close_up_average:  # Unlike `close_up`, this has values even where the slot traces no agent.
            close_up = unpack(measured.close_up, len(close_up_ticks), *traces.latest.shape)
            close_up_rows = slice(close_up_ticks.start - start, close_up_ticks.stop - start)
            average[close_up_rows] = place.scale * unpack(measured.close_up_average, len(close_up_ticks), n)

        if kind.metering.F_bar is not None:  # The agents have local feedback.
            # A worker of an earlier release does not send the feedback, and the total is then unknown.
            feedback = unpack_finite(measured.feedback, stop - start, m) if measured.feedback else np.nan
            sums[:, columns.feedback] = feedback

        if kind.limits:
            sums[:, columns.lowest], sums[:, columns.highest] = self._range_of_total(kind, agents, totals.present)

        receptions = _receptions(measured, len(agents))
        return UnpackedMeasurement(totals, traces, sums, close_up_ticks, close_up, receptions)

    def _range_of_total(self, kind: Setup, agents: range, present: Floats) -> Floats:
        """Return the lowest and the highest weighted sum that the limits of the present agents allow."""
        chosen = agents.start + np.flatnonzero(present)
        limits = unpack(kind.limits, kind.size, 2, self._inputs)[chosen - kind.first]
        weighted = self._weights[chosen, None, None] * limits
        # A negative weight swaps an agent's low and high.
        lowest = np.minimum(weighted[:, 0], weighted[:, 1]).sum(axis=0)
        highest = np.maximum(weighted[:, 0], weighted[:, 1]).sum(axis=0)
        return np.array([lowest, highest])

    def _traces(self, measured: Measurement, agents: range, n: int) -> SlotTraces:
        points = slice(ceil_div(measured.start, self._stride), ceil_div(measured.stop, self._stride))
        # `_traced` is sorted, so this slot's traced agents lie between two positions.
        first, stop = self._traced.searchsorted((agents.start, agents.stop)).tolist()
        columns = self._trace_columns.places_of_kind(n)
        thinned = unpack(measured.trace, points.stop - points.start, stop - first, len(columns))
        latest = unpack(measured.latest, stop - first, len(columns))
        return SlotTraces(points, slice(first, stop), columns, thinned, thinned[..., :n], latest)


def _agent_totals(measured: Measurement, size: int) -> AgentTotals:
    all_saved_the_same = len(measured.saved) == DOUBLE.itemsize
    # An empty `present` means that all agents are present, and an empty `limited` that their inputs have no limits.
    return AgentTotals(
        present=unpack_finite(measured.present, size) if measured.present else np.ones(size),
        cost=unpack_finite(measured.cost, size),
        saved=unpack_finite(measured.saved, 1 if all_saved_the_same else size),
        limited=unpack_finite(measured.limited, size) if measured.limited else np.zeros(size),
    )


def _receptions(measured: Measurement, size: int) -> ReceptionLog | None:
    if not measured.uptakes:  # The wire's name for the receptions in this measurement's ticks.
        return None
    log, _ = from_wire(measured.uptakes, size)
    if (log.start, log.stop) != (measured.start, measured.stop):
        raise ProtocolError("malformed", "a measurement's uptakes are of other ticks")
    return log
