"""Turn what a group of agents did into measurements: costs, the sum of inputs, and thinned traces.

The group hands over its signals with `add`, and calls `close` to end a measurement. A measurement may end early, but
never crosses an edge. All workers share the same edges, so the recorder can add up their measurements piece by piece.
"""

from bisect import bisect_right

import numpy as np

from h2coord.common.arrays import Floats, Indices
from h2coord.common.stacks import is_stack
from h2coord.metrics.columns import SERIES_COST, SERIES_U, TraceColumns
from h2coord.metrics.held import MAX_UNSEEN, HeldAverage
from h2coord.wire.codec import pack, pack_stack, stack_or_shared, unpack, unpack_stack
from h2coord.wire.messages import History, Measurement, Metering, Setup, Stack, Variant

# The log of a large group is settled before its measurement ends, to bound its memory.
MAX_UNSETTLED_BYTES = 2**22


class Meter:
    """The open measurement has the ticks from `start` up to `tick`, and must be closed when it reaches `edge`."""

    def __init__(self, setup: Setup, tick: int) -> None:
        self._setup = setup
        n, self._m = np.shape(setup.dynamics.Bu)
        self._columns = TraceColumns(n, self._m)
        self.weights = unpack(setup.weights, setup.size)
        self._noise_cost = _noise_costs(setup)
        """What the noise within a tick adds to each agent's cost in that tick."""
        self._F_bar = local_feedback(setup)
        self.held = HeldAverage(setup, tick)
        self._traced = local_indices(setup, setup.metering.traced)
        self._stride = setup.metering.trace_stride
        self._watch = self.held.watch(self._traced) if self._traced.size else None
        self.diverged = False
        self._open(tick)

    def _open(self, tick: int) -> None:
        """Begin a measurement. Who is present cannot change before it ends."""
        setup = self._setup
        self.start = tick
        self.tick = tick
        self.edge = next_edge(setup.metering, tick)

        self._present = np.ones(setup.size)
        """1 or 0 for each agent."""
        for absence in setup.absences:
            if absence.start <= tick < absence.stop:
                self._present[local_indices(setup, absence.agents)] = 0
        self._present_weights = self.weights * self._present
        self._present_noise_cost = float(self._noise_cost @ self._present)

        self._agent_costs = np.zeros(setup.size)
        self.limited = np.zeros(setup.size if setup.limits else 0)
        """For how many ticks each agent's input was clipped."""
        # The pieces of the fields of `Measurement` with these names.
        self._series: list[Floats] = []
        self._feedback: list[Floats] = []
        self._trace: list[Floats] = []
        self._average: list[Floats] = []
        self._close_up: list[Floats] = []
        self._close_up_average: list[Floats] = []

    def add(self, x: Floats, u: Floats, z: Floats) -> None:
        """Take the next ticks. Each array is indexed by tick, row and agent, and z'z is the cost.

        If the loop has diverged, only the ticks before that are taken.
        """
        metering = self._setup.metering
        cost = np.einsum("tra,tra->ta", z, z)
        if not cost.max() < metering.cost_limit:  # Written so that NaN fails too.
            self.diverged = True
            # `argmin` finds the first False.
            sound_ticks = int(np.argmin(cost.max(axis=1) < metering.cost_limit))
            x = x[:sound_ticks]
            u = u[:sound_ticks]
            cost = cost[:sound_ticks]
        start = self.tick
        stop = start + len(cost)

        self._agent_costs += cost[0] if len(cost) == 1 else cost.sum(axis=0)
        series = np.empty((len(cost), 1 + self._m))
        series[:, SERIES_COST] = cost @ self._present + self._present_noise_cost
        series[:, SERIES_U] = u @ self._present_weights
        self._series.append(series)
        if self._F_bar is not None and is_stack(self._F_bar):
            self._feedback.append(np.einsum("aij,tja->ti", self._F_bar, x * self._present_weights))
        elif self._F_bar is not None:
            self._feedback.append(x @ self._present_weights @ self._F_bar.T)

        # The watch cannot go back. So in a close-up it is asked once, for every tick, and both traces take from that.
        close_up_ticks = metering.close_up_in(start, stop)
        if close_up_ticks:
            every_tick = self._trace_rows(range(start, stop), x, u)
            close_up = slice(close_up_ticks.start - start, close_up_ticks.stop - start)
            self._close_up_average.append(x[close_up] @ self._present_weights)
            self._close_up.append(every_tick[close_up])

        # The rows whose ticks are multiples of the stride.
        kept = slice(-start % self._stride, None, self._stride)
        kept_ticks = range(start, stop)[kept]
        if kept_ticks:
            self._average.append(x[kept] @ self._present_weights)
            self._trace.append(every_tick[kept] if close_up_ticks else self._trace_rows(kept_ticks, x[kept], u[kept]))
        elif self._watch and self._watch.unseen > MAX_UNSEEN:
            self._watch.at([])  # This empties the watch's log.

        self.tick = stop
        if self.held.unsettled_bytes > MAX_UNSETTLED_BYTES:
            self.held.settle(stop, self._present)

    def _trace_rows(self, ticks: range, x: Floats, u: Floats) -> Floats:
        """Return the traces, indexed by tick, traced agent and column. An absent agent has NaN."""
        columns = self._columns
        rows = np.empty((len(ticks), len(self._traced), columns.width))
        if not self._watch:  # No agent of this worker is traced, so `rows` has no values.
            return rows
        stamps, averages = self._watch.at(ticks)
        rows[..., columns.x] = x[:, :, self._traced].transpose(0, 2, 1)
        rows[..., columns.u] = u[:, :, self._traced].transpose(0, 2, 1)
        rows[..., columns.received] = averages
        # A stamp of -1 is no broadcast yet, which has no age.
        rows[..., columns.age] = np.where(stamps < 0, np.nan, np.array(ticks)[:, None] - stamps)
        rows[:, self._present[self._traced] == 0] = np.nan
        return rows

    def close(self, x: Floats, u: Floats) -> Measurement:
        """End the measurement, given the states now and the last inputs, and begin the next."""
        self.held.settle(self.tick, self._present)
        saved, ages = self.held.take_totals()
        latest = self._trace_rows(range(self.tick, self.tick + 1), x[None], u[None])
        is_edge_of_window = self.tick in (self._setup.metering.warmup, self._setup.schedule.ticks)
        measurement = Measurement(
            start=self.start,
            stop=self.tick,
            # An empty field means that all agents are present.
            present=b"" if self._present.all() else pack(self._present),
            cost=pack((self._agent_costs + self._noise_cost * (self.tick - self.start)) * self._present),
            series=b"".join(map(pack, self._series)),
            trace=b"".join(map(pack, self._trace)),
            average=b"".join(map(pack, self._average)),
            latest=pack(latest),
            saved=pack(saved),
            age_count=ages.held_count,
            age_sum=ages.held_sum,
            age_max=ages.held_max,
            uses=ages.use_count,
            use_age_sum=ages.use_sum,
            use_age_min=ages.use_min,
            use_age_max=ages.use_max,
            feedback=b"".join(map(pack, self._feedback)),
            history=self.history() if is_edge_of_window else None,
            uptakes=self.held.take_recent(),
            limited=pack(self.limited * self._present) if self._setup.limits else b"",
            close_up=b"".join(map(pack, self._close_up)),
            close_up_average=b"".join(map(pack, self._close_up_average)),
        )
        self._open(self.tick)
        return measurement

    def history(self) -> History | None:
        """Return the receptions up to the end of the last measurement, if the hub wants them."""
        return self.held.history() if self._setup.metering.memory else None


def _noise_costs(setup: Setup) -> Floats:
    """Return, for each agent, the constant that the noise within a tick adds to that tick's cost."""
    costs = np.full(setup.size, stack_or_shared(setup.stacks, "noise_cost", setup.dynamics.noise_cost))
    for variant in setup.variants:
        if variant.dynamics:  # These agents' true plant has other matrices than the design's.
            true_costs = stack_or_shared(local_stacks(setup, variant), "noise_cost", variant.dynamics.noise_cost)
            costs[local_indices(setup, variant.agents)] = true_costs
    if setup.noise:  # Each agent's scale for the noise. Empty unless they differ.
        costs *= unpack(setup.noise, setup.size) ** 2
    return costs


def next_edge(metering: Metering, tick: int) -> int:
    """Return the tick by which a measurement that starts on this tick must end."""
    next_multiple = tick - tick % metering.longest + metering.longest
    index = bisect_right(metering.edges, tick)
    if index == len(metering.edges):
        return next_multiple
    return min(next_multiple, metering.edges[index])


def local_feedback(setup: Setup) -> Floats | None:
    """Return the gain F_bar of the worker's agents, if they have one."""
    F_bar = setup.metering.F_bar
    return None if F_bar is None else stack_or_shared(setup.stacks, "F_bar", F_bar)


def local_stacks(setup: Setup, variant: Variant) -> dict[str, Stack]:
    """Return a true plant's stacks, for those of its agents that the worker runs."""
    own = slice(*np.searchsorted(variant.agents, [setup.first, setup.first + setup.size]))
    return {name: pack_stack(unpack_stack(stack)[own]) for name, stack in variant.stacks.items()}


def local_indices(setup: Setup, agents: list[int]) -> Indices:
    """Return those of these agents that the worker runs, counted from its first."""
    local = np.array(agents, np.intp) - setup.first
    return local[(local >= 0) & (local < setup.size)]
