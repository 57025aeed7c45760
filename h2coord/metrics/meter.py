"""Turn what a group of agents did into measurements: costs, the sum of inputs, and thinned traces."""

from bisect import bisect_right

import numpy as np

from h2coord.common.arrays import Floats, Indices
from h2coord.metrics.held import MAX_UNSEEN, HeldAverage
from h2coord.wire.codec import pack, unpack
from h2coord.wire.messages import History, Measurement, Metering, Setup

# The log of a large group is settled before its measurement ends, to bound its memory.
MAX_UNSETTLED_BYTES = 2**22


class Meter:
    """Each measurement covers the ticks from `start` up to `edge` at most. All workers share the same edges."""

    def __init__(self, setup: Setup, tick: int) -> None:
        self._setup = setup
        self._n, self._m = np.shape(setup.dynamics.Bu)
        self.weights = unpack(setup.weights, setup.size)
        self.held = HeldAverage(setup, tick)
        self._traced = own_agents(setup, setup.metering.traced)
        self._stride = setup.metering.trace_stride
        self._watch = self.held.watch(self._traced) if self._traced.size else None
        self._noise_cost = np.full(setup.size, setup.dynamics.noise_cost)
        for variant in setup.variants:
            if variant.dynamics:
                self._noise_cost[own_agents(setup, variant.agents)] = variant.dynamics.noise_cost
        if setup.noise:
            self._noise_cost *= unpack(setup.noise, setup.size) ** 2
        self._F_bar = None if setup.metering.F_bar is None else np.array(setup.metering.F_bar)
        self.diverged = False
        self._open(tick)

    def _open(self, tick: int) -> None:
        self.start = self.tick = tick
        self.edge = next_edge(self._setup.metering, tick)
        self._present = np.ones(self._setup.size)
        for absence in self._setup.absences:
            if absence.start <= tick < absence.stop:
                self._present[own_agents(self._setup, absence.agents)] = 0
        self._counted_weights = self.weights * self._present
        self._floor_cost = float(self._noise_cost @ self._present)
        self._cost = np.zeros(self._setup.size)
        self.limited = np.zeros(self._setup.size * bool(self._setup.limits))
        """For how many ticks each agent's input was clipped."""
        self._series: list[Floats] = []
        self._feedback: list[Floats] = []
        self._trace: list[Floats] = []
        self._average: list[Floats] = []
        self._close_up: list[Floats] = []
        self._close_up_average: list[Floats] = []

    def add(self, x: Floats, u: Floats, z: Floats) -> None:
        """Take the next ticks. Each array is indexed by tick, row and agent, and z'z is the cost."""
        cost = np.einsum("tra,tra->ta", z, z)
        if not cost.max() < self._setup.metering.cost_limit:
            self.diverged = True
            good = int(np.argmin(cost.max(axis=1) < self._setup.metering.cost_limit))
            x, u, cost = x[:good], u[:good], cost[:good]
        self._cost += cost[0] if len(cost) == 1 else cost.sum(axis=0)
        series = np.empty((len(cost), 1 + self._m))
        series[:, 0] = cost @ self._present + self._floor_cost
        series[:, 1:] = u @ self._counted_weights
        self._series.append(series)
        if self._F_bar is not None:
            self._feedback.append(x @ self._counted_weights @ self._F_bar.T)
        kept = slice(-self.tick % self._stride, None, self._stride)
        ticks = range(self.tick, self.tick + len(cost))[kept]
        if close_up := self._setup.metering.close_up_in(self.tick, self.tick + len(cost)):
            rows, close = (
                self._trace_rows(range(self.tick, self.tick + len(cost)), x, u),
                slice(close_up.start - self.tick, close_up.stop - self.tick),
            )
            self._close_up_average.append(x[close] @ self._counted_weights)
            self._close_up.append(rows[close])
        if ticks:
            self._average.append(x[kept] @ self._counted_weights)
            self._trace.append(rows[kept] if close_up else self._trace_rows(ticks, x[kept], u[kept]))
        elif self._watch and self._watch.unseen > MAX_UNSEEN:
            self._watch.at([])
        self.tick += len(cost)
        if self.held.unsettled_bytes > MAX_UNSETTLED_BYTES:
            self.held.settle(self.tick, self._present)

    def _trace_rows(self, ticks: range, x: Floats, u: Floats) -> Floats:
        n, m = self._n, self._m
        rows = np.empty((len(ticks), len(self._traced), 2 * n + m + 1))
        if not self._watch:
            return rows
        rows[..., :n] = x[:, :, self._traced].transpose(0, 2, 1)
        rows[..., n : n + m] = u[:, :, self._traced].transpose(0, 2, 1)
        rows[..., -1], rows[..., n + m : -1] = self._watch.at(ticks)
        rows[..., -1] = np.where(rows[..., -1] < 0, np.nan, np.array(ticks)[:, None] - rows[..., -1])
        rows[:, self._present[self._traced] == 0] = np.nan
        return rows

    def close(self, x: Floats, u: Floats) -> Measurement:
        """End the measurement, given the states now and the last inputs."""
        now = range(self.tick, self.tick + 1)
        self.held.settle(self.tick, self._present)
        saved, ages = self.held.take_totals()
        ends_window = self.tick in (self._setup.metering.warmup, self._setup.schedule.ticks)
        measurement = Measurement(
            start=self.start,
            stop=self.tick,
            present=b"" if self._present.all() else pack(self._present),
            cost=pack((self._cost + self._noise_cost * (self.tick - self.start)) * self._present),
            series=b"".join(map(pack, self._series)),
            trace=b"".join(map(pack, self._trace)),
            average=b"".join(map(pack, self._average)),
            latest=pack(self._trace_rows(now, x[None], u[None])),
            saved=pack(saved),
            age_count=ages.held,
            age_sum=ages.held_sum,
            age_max=ages.held_max,
            uses=ages.uses,
            use_age_sum=ages.use_sum,
            use_age_min=ages.use_min,
            use_age_max=ages.use_max,
            feedback=b"".join(map(pack, self._feedback)),
            history=self.history() if ends_window else None,
            uptakes=self.held.take_recent(),
            limited=pack(self.limited * self._present) if self._setup.limits else b"",
            close_up=b"".join(map(pack, self._close_up)),
            close_up_average=b"".join(map(pack, self._close_up_average)),
        )
        self._open(self.tick)
        return measurement

    def history(self) -> History | None:
        """Up to the end of the last measurement, if the hub wants it."""
        return self.held.history() if self._setup.metering.memory else None


def next_edge(metering: Metering, tick: int) -> int:
    later = bisect_right(metering.edges, tick)
    return min([tick - tick % metering.longest + metering.longest, *metering.edges[later : later + 1]])


def own_agents(setup: Setup, agents: list[int]) -> Indices:
    """Those of these agents that the worker runs, counted from its first."""
    local = np.array(agents, np.intp) - setup.first
    return local[(local >= 0) & (local < setup.size)]
