"""The aggregator's half of a law, which turns a closed round into a broadcast. Times are in ticks.

The hub decides when each round closes and which reports are in it, from the arrival times alone. It hands the half a
`RoundBatch`, which is one round or many in the order of their stamps, together with the reports' values. A law needs
only `combine`, which is called for one round at a time, and is shown only the reports that had arrived.

A law may also ask for *stand-ins*. A missing report is then replaced by that agent's newest earlier one that has
arrived by the round's deadline, carried forward by a matrix. A later report is never taken, as that would beat the
delay.
"""

import heapq
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import LONG_ROW, Floats, Indices, Mask, Ticks, places_where, running_max, set_columns
from h2coord.common.matrix_powers import Powers
from h2coord.common.rounds import TICK_TOLERANCE, RoundBatch
from h2coord.laws.design import LawDesign
from h2coord.user_code.loader import OVERFLOWING, PluginError


class ClosedRound(NamedTuple):
    """The reports that the aggregator has for one stamp."""

    stamp: int
    agents: Indices
    """The agents whose reports arrived in time. With stand-ins, all the agents that are present."""
    reports: Floats
    """A column for each of those agents."""
    report_stamps: Ticks
    """The stamp of each report. A stand-in's is older than the round, and is -1 if the agent has sent nothing yet."""
    present: Mask | None
    """The agents that take part in the round, whether they were heard or not. None is all."""
    tick: int
    """The first tick on which the broadcast can have been sent."""
    altered: Mask | None = None
    """For each agent of the fleet, whether a link has changed its report's values. None is no agent."""


class PlannedTicks(NamedTuple):
    """What a plan holds for the ticks from `start` on, until a newer plan starts. Each array has a row for a tick."""

    start: int
    prices: Floats
    lowest: Floats
    highest: Floats
    """The range of totals that the aggregator takes the fleet to be able to give."""
    totals: Floats
    """The set-point that it planned for."""


class AggregatorHalf(ABC):
    has_memory = True
    """Whether `combine` keeps anything from one round to the next. If so, no round closes before an earlier one."""

    def __init__(self, design: LawDesign, carry: Floats | None = None) -> None:
        """To have stand-ins, give `carry`: the matrix that takes a report on by one period."""
        self.design = design
        self.carry = carry
        self.acknowledges = design.acknowledge
        """Whether the agents are sent the result of `acknowledge` for a round that was not as they sent it."""
        # An agent whose report is lost must hear of that, even if all the others were silent.
        self.broadcasts_empty_rounds = design.has_trigger
        self.also_acknowledged: Mask | None = None
        """`combine` may set this to have some agents acknowledged even if the round was just as they sent it."""
        self.on_plan: Callable[[PlannedTicks], None] | None = None
        """A law that `has_plan` tells this of each plan, for the result."""
        self.set_point = design.set_point
        """A device's aggregator replaces this when it is given a new set-point."""
        self._stand_ins = None if carry is None else StandIns(carry, design)

    @abstractmethod
    def combine(self, closed: ClosedRound) -> Floats:
        """The round's broadcast, in the law's `broadcast_format`."""

    def acknowledge(self, stamp: int, reports: Floats) -> Floats:
        """What each agent alone is told, as a column in the `told_format`. By default, what was used for it."""
        return reports

    def set_points(self, ticks: Indices) -> Floats:
        """Return the total that is asked for on each of these ticks, in the scenario's own weights."""
        return self.set_point.at(ticks) if self.set_point else np.zeros((len(ticks), self.design.inputs))

    def keep_late(self, stamps: Indices, agents: Indices, reports: Floats, due: Floats) -> None:
        """Take reports that missed their rounds, with a column and a tick of arrival each."""
        if self._stand_ins:
            self._stand_ins.keep_late(stamps, agents, reports, due)

    def close(self, batch: RoundBatch, reports: Floats, *, altered: Mask | None = None) -> None:
        """Give each round its broadcast. `reports` is indexed by round, row and agent, and has lost reports too.

        Stand-ins may overwrite the lost reports. `altered` marks, by round and agent, the reports whose values a link
        has changed.
        """
        report_stamps = batch.on_time_stamps  # By round and agent, with -1 where there is no report.
        if self._stand_ins:
            reports, report_stamps = self._stand_ins.fill(batch, reports)
        all_at_once = self.combine_all(batch, reports)
        for row, round_ in enumerate(batch.rounds):
            if round_.is_sent and all_at_once is not None:
                round_.broadcast = all_at_once[row]
            elif round_.is_sent:
                closed = self._closed_round(batch, row, reports[row], report_stamps[row], altered)
                round_.broadcast = self._checked(closed)
            is_stale = round_.kind != "complete"
            if is_stale:
                round_.report_stamps = report_stamps[row]
            if self.acknowledges and (altered is not None or is_stale or self.also_acknowledged is not None):
                # With no stand-ins, a missing report is acknowledged as zeros.
                arrived = reports[row] if self._stand_ins else np.where(report_stamps[row] >= 0, reports[row], 0)
                round_.acknowledged = self.acknowledge(round_.stamp, arrived)

    def combine_all(self, batch: RoundBatch, reports: Floats) -> Floats | None:
        """A fast path for a half with stand-ins: a row for each round's broadcast. None leaves it to `combine`."""
        return None

    def _checked(self, closed: ClosedRound) -> Floats:
        """The result of `combine`. A wrong size would stall the workers, and a NaN would pass for a divergence."""
        broadcast = self.combine(closed)
        method = f"{type(self).__name__}.combine()"
        shape = (self.design.broadcast_width,)
        if not isinstance(broadcast, np.ndarray) or broadcast.shape != shape:
            raise PluginError(
                f"{method} must return an array of the shape {shape}, as the law's broadcast_format says, and not "
                f"{broadcast!r:.200}."
            )
        # If the reports are themselves overflowing, the run has diverged, and a NaN is no fault of `combine`.
        if np.isnan(broadcast).any() and np.abs(closed.reports).max(initial=0) < OVERFLOWING:
            raise PluginError(f"{method} returned NaN for the round stamped {closed.stamp}.")
        return broadcast.astype(float)  # A copy, since the broadcast may wait while `combine` reuses its array.

    def _closed_round(
        self, batch: RoundBatch, row: int, reports: Floats, report_stamps: Ticks, altered: Mask | None
    ) -> ClosedRound:
        present = None if batch.present is None else batch.present[row]
        if not self._stand_ins:
            agents = np.flatnonzero(report_stamps >= 0)
        else:
            agents = np.arange(len(report_stamps)) if present is None else np.flatnonzero(present)
        tick = math.ceil(batch.rounds[row].time - TICK_TOLERANCE)
        altered = None if altered is None else altered[row]
        return ClosedRound(batch.stamps[row], agents, reports[:, agents], report_stamps[agents], present, tick, altered)


class WeightedSum(AggregatorHalf):
    """Broadcasts Σ ρᵢ × report, with stand-ins. In a fleet of one kind, ρ is μ."""

    has_memory = False

    def __init__(self, design: LawDesign, carry: Floats) -> None:
        super().__init__(design, carry)
        self._weights = design.weights_in_kinds

    def combine(self, closed: ClosedRound) -> Floats:
        return closed.reports @ self._weights_of(closed.present)[closed.agents]

    def combine_all(self, batch: RoundBatch, reports: Floats) -> Floats:
        if batch.present is None:
            return reports @ self._weights
        # The axes are round, value and agent: each round has weights of its own.
        return np.asarray(np.einsum("rva,ra->rv", reports, self._weights_of(batch.present)))

    def _weights_of(self, present: Mask | None) -> Floats:
        """Normalise the weights again within each kind, as each has an average of its own."""
        if present is None:
            return self._weights
        kinds = [slice(kind.first, kind.first + kind.size) for kind in self.design.kinds]
        by_kind = [renormalised_weights(self._weights[agents], present[..., agents]) for agents in kinds]
        return np.concatenate(by_kind, axis=-1)


def renormalised_weights(weights: Floats, present: Mask | None) -> Floats:
    """The weights for a sum over the agents that are present. `present` may have a row for each of several rounds.

    With fewer agents, both μᵢ and x̄ must be divided by the norm of their weights. An agent uses only the product
    μᵢ x̄, so dividing x̄ twice lets it keep its μᵢ.
    """
    if present is None:
        return weights
    remaining = weights * present
    squares = np.sum(remaining**2, axis=-1, keepdims=True)
    # With all agents present the norm is 1 already, and with none there is nothing to divide.
    is_unchanged = present.all(axis=-1, keepdims=True) | (squares == 0)
    return np.asarray(remaining / np.where(is_unchanged, 1, squares))


class _LateReports(NamedTuple):
    """Each report has an entry or a column in these arrays."""

    first_served: Indices
    """The stamp of the first round whose deadline it meets."""
    stamps: Indices
    agents: Indices
    values: Floats

    def where(self, chosen: Mask) -> "_LateReports":
        places = np.flatnonzero(chosen)
        values = self.values.take(places, axis=1)
        return _LateReports(self.first_served[places], self.stamps[places], self.agents[places], values)


class StandIns:
    """Keeps what the last round used for each agent, and the late reports that may still stand in for later ones."""

    def __init__(self, carry: Floats, design: LawDesign) -> None:
        self._carry = carry
        self._carry_powers = Powers(carry)
        self._period = design.period
        self._deadline = design.deadline
        self._last_used = np.zeros((len(carry), design.count))
        self._last_stamps = np.full(design.count, -1, np.int32)
        """For each agent, the stamp of the report behind its column of `_last_used`, or -1 if it has sent none."""
        self._late: list[tuple[int, int, _LateReports]] = []
        """A heap, by the first round that any report of an entry can serve. The second number only breaks ties."""
        self._entries_made = 0

    def fill(self, batch: RoundBatch, reports: Floats) -> tuple[Floats, Ticks]:
        """Returns the reports with stand-ins for the missing ones, and the stamp of the report behind each column."""
        if batch.late is not None:
            # By round and agent, `batch.late` has a late report's tick of arrival, and infinity for any other report.
            places, rows, agents = places_where(batch.late < np.inf)
            stamps = batch.stamps.start + batch.stamps.step * rows
            self.keep_late(stamps, agents, reports[rows, :, agents].T, batch.late.take(places))
        report_stamps = batch.on_time_stamps
        if any(batch.has_gaps):
            reports, report_stamps = self._fill_gaps(batch, reports)
        self._last_used = reports[-1]
        self._last_stamps = report_stamps[-1]
        return reports, report_stamps

    def keep_late(self, stamps: Indices, agents: Indices, reports: Floats, due: Floats) -> None:
        # The least stamp s with due ≤ s + deadline.
        first_served = np.ceil((due - self._deadline) / self._period) * self._period
        self._keep(_LateReports(first_served.astype(np.intp), stamps.astype(np.intp), agents, reports))

    def _keep(self, late: _LateReports) -> None:
        if late.first_served.size:
            self._entries_made += 1
            heapq.heappush(self._late, (int(late.first_served.min()), self._entries_made, late))

    def _fill_gaps(self, batch: RoundBatch, reports: Floats) -> tuple[Floats, Ticks]:
        used = reports if reports.flags.writeable else reports.copy()
        newest = batch.newest_on_time
        is_carried = batch.is_missing  # Such a column is that of the round before, carried forward.
        if self._entries_made:  # Some report has come late, and may be newer than any that was on time.
            arrived_stamps = batch.on_time_stamps.copy()
            if self._late and self._late[0][0] < batch.stamps.stop:  # Some late report can serve one of these rounds.
                self._put_in_late(batch.stamps, used, arrived_stamps)
            # Row k has each agent's newest stamp before round k, and row k + 1 has it after that round.
            so_far = running_max(self._last_stamps, arrived_stamps)
            newest = so_far[1:]
            is_carried = newest == so_far[:-1]

        carry = self._carry.dot
        is_long = is_carried.shape[1] >= LONG_ROW
        if not is_long:
            is_carried = is_carried.repeat(len(self._carry), axis=0).reshape(used.shape)
        previous = self._last_used
        for has_gap, current, carried in zip(batch.has_gaps, used, is_carried):  # noqa: B905 (it runs once a round)
            if has_gap and is_long:  # Most reports arrive, so only the missing ones are worked on.
                agents = np.flatnonzero(carried)
                set_columns(current, agents, carry(previous.take(agents, axis=1)))
            elif has_gap:
                np.putmask(current, carried, carry(previous))
            previous = current
        return used, newest

    def _put_in_late(self, stamps: range, used: Floats, arrived_stamps: Ticks) -> None:
        """Write each late report into the first of these rounds that it can serve, unless that has a newer one."""
        entries = []
        while self._late and self._late[0][0] < stamps.stop:
            entries.append(heapq.heappop(self._late)[2])
        late = _LateReports(*(np.concatenate(arrays, axis=-1) for arrays in zip(*entries, strict=True)))
        self._keep(late.where(late.first_served >= stamps.stop))  # These wait for a later batch.
        late = late.where(late.first_served < stamps.stop)

        # Several reports of one agent may fall on the same round. The highest stamp wins, and only its values are kept.
        rows = np.maximum(late.first_served - stamps.start, 0) // self._period
        np.maximum.at(arrived_stamps, (rows, late.agents), late.stamps.astype(arrived_stamps.dtype))
        is_newest = arrived_stamps[rows, late.agents] == late.stamps
        late = late.where(is_newest)
        rows = rows[is_newest]
        periods_old = rows + (stamps.start - late.stamps) // self._period
        used[rows, :, late.agents] = self._carry_powers.apply(periods_old, late.values).T
