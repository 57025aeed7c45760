"""Add up the devices one at a time: the total, the cost, the ages and the traces.

A run's recorder wants all agents for one stretch of ticks after another. Logs come as all ticks for one device after
another, so the sums here have a row for each tick of the timeline.
"""

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask, ceil_div
from h2coord.common.stacks import of_agents
from h2coord.logs.law import FleetLaw
from h2coord.logs.programs import DeviceLog
from h2coord.logs.timeline import Timeline

# Every device is traced, so that any can be plotted. A larger fleet therefore gets fewer points.
MAX_POINTS = 20_000
TRACE_VALUES = 6 * 10**6


class Spread:
    """The count, the sum and the range of numbers that come in pieces."""

    def __init__(self) -> None:
        self.count = 0
        self._sum = 0.0
        self._lowest = np.inf
        self._highest = -np.inf

    def add(self, values: Floats) -> None:
        self.count += len(values)
        self._sum += float(values.sum())
        self._lowest = float(values.min(initial=self._lowest))
        self._highest = float(values.max(initial=self._highest))

    def figures(self) -> tuple[float | None, float | None, float | None]:
        """Return the least, the mean and the greatest."""
        return (self._lowest, self._sum / self.count, self._highest) if self.count else (None, None, None)


class FleetSums:
    def __init__(self, law: FleetLaw, timeline: Timeline, agents: list[int]) -> None:
        """`agents` are the devices that have logs, in order."""
        design = law.exported.design
        self._law = law
        self._timeline = timeline
        self._column_of = {agent: column for column, agent in enumerate(agents)}
        m = design.inputs
        n = max(kind.states for kind in design.kinds)

        # For each tick. The totals are in the scenario's own weights, and are over the devices that logged the tick.
        ticks = len(timeline.ticks)
        self.total = np.zeros((ticks, m))
        self.feedback = np.zeros((ticks, m))
        """The part of the total that is F_bar x."""
        self.lowest = np.zeros((ticks, m))
        self.highest = np.zeros((ticks, m))
        self.squared_weights = np.zeros(ticks)
        """Σ μ²."""
        self.cost = np.zeros(ticks)
        self._has_safe_device = np.zeros(ticks, bool)
        self._has_device_on_law = np.zeros(ticks, bool)

        # For each agent, over the measured ticks.
        self.present = np.zeros(design.count)
        self.agent_cost = np.zeros(design.count)
        self.limited = np.zeros(design.count)
        self.safe = np.zeros(design.count)
        self.unread = np.zeros(design.count, np.intp)
        self.first_unread: dict[int, int] = {}
        """The first tick with no good reading, of each agent that has such a tick."""
        self.skipped = 0
        self.ages = Spread()
        self.delays = Spread()

        # For each traced point.
        self.points = _points(timeline, len(agents) * (n + m + 1) + design.all_states)
        """Their places in the timeline."""
        points = len(self.points)
        self.x = np.full((points, len(agents), n), np.nan)
        self.u = np.full((points, len(agents), m), np.nan)
        self.age = np.full((points, len(agents)), np.nan)
        self._weighted_states = np.zeros((points, design.all_states))
        self._kind_squares = np.zeros((points, design.all_states))

    def add(self, log: DeviceLog) -> None:
        places, is_inside = self._timeline.places(log.ticks)
        is_measured = is_inside & self._timeline.is_measured[places]
        costs = self._costs(log)
        self._add_to_totals(log, places[is_inside], is_inside)
        self.cost[places[is_inside]] += costs[is_inside]
        self._has_safe_device[places[is_measured & log.safe]] = True
        self._has_device_on_law[places[is_measured & ~log.safe]] = True

        agent = log.agent
        self.present[agent] = is_measured.sum()
        self.agent_cost[agent] = costs[is_measured].sum()
        self.limited[agent] = log.limited[is_measured].sum()
        self.safe[agent] = log.safe[is_measured].sum()
        unread_ticks = log.ticks[is_measured & ~log.read]
        self.unread[agent] = len(unread_ticks)
        if len(unread_ticks):
            self.first_unread[agent] = int(unread_ticks[0])
        self.skipped += int(log.skipped[is_measured].sum())

        ages = np.where(log.stamps >= 0, (log.ticks - log.stamps) * self._law.tick_s, np.nan)
        self.ages.add(ages[is_measured & (log.stamps >= 0)])
        # A first use shows only against the line of the tick before.
        is_first_use = np.append(False, (np.diff(log.stamps) > 0) & (np.diff(log.ticks) == 1))
        self.delays.add(ages[is_measured & is_first_use & ~log.safe])
        self._add_traces(log, ages)

    def _costs(self, log: DeviceLog) -> Floats:
        """Return each tick's cost for a second."""
        if self._law.cost_factors is None:
            return np.full(len(log.ticks), np.nan)
        kind = self._law.exported.design.kind_of(log.agent)
        factor = of_agents(self._law.cost_factors[kind.kind], log.agent - kind.first)
        z = np.hstack([log.x, log.u]) @ factor.T
        return np.asarray((z**2).sum(axis=1) / self._law.tick_s)

    def _add_to_totals(self, log: DeviceLog, places: Indices, rows: Mask) -> None:
        exported = self._law.exported
        kind = exported.design.kind_of(log.agent)
        place = log.agent - kind.first
        mu = kind.weights[place]
        weight = self._law.weight_norm * mu
        feedback = log.x[rows] @ of_agents(exported.kinds[kind.kind].F_bar, place).T
        self.total[places] += weight * (log.u[rows] + feedback)
        self.feedback[places] += weight * feedback
        self.squared_weights[places] += mu**2
        if kind.limits and weight:
            lowest, highest = np.sort(weight * kind.limits.inputs[place], axis=0)  # A weight may be negative.
            self.lowest[places] += lowest
            self.highest[places] += highest

    def _add_traces(self, log: DeviceLog, ages: Floats) -> None:
        kind = self._law.exported.design.kind_of(log.agent)
        mu = kind.weights[log.agent - kind.first]
        column = self._column_of[log.agent]
        traced_ticks = self._timeline.ticks[self.points]
        rows = np.minimum(log.ticks.searchsorted(traced_ticks), len(log.ticks) - 1)
        is_logged = log.ticks[rows] == traced_ticks
        rows = rows[is_logged]
        self.x[is_logged, column, : kind.states] = log.x[rows]
        self.u[is_logged, column] = log.u[rows]
        self.age[is_logged, column] = ages[rows]
        self._weighted_states[is_logged, kind.kind_states] += mu * log.x[rows]
        self._kind_squares[is_logged, kind.kind_states] += mu**2

    def is_fleet_safe(self) -> Mask:
        """Return whether each tick is measured, and has every device that logged it on the safe input."""
        return self._has_safe_device & ~self._has_device_on_law

    def average(self) -> Floats:
        """Return x̄ at each point, with the weights normalised among each kind's present agents."""
        return self._weighted_states / np.sqrt(np.where(self._kind_squares > 0, self._kind_squares, np.nan))


def _points(timeline: Timeline, values_per_point: int) -> Indices:
    """Thin each session from its own start. The empty tick after it is a point too, which breaks the plots' lines."""
    most = max(min(MAX_POINTS, TRACE_VALUES // values_per_point), 2)
    stride = ceil_div(len(timeline.ticks), most)
    ticks = []
    for session, _ in timeline.sessions:
        ticks += [*session[::stride], session.stop]
    return timeline.ticks.searchsorted(ticks[:-1])
