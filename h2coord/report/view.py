"""Which times and agents of a run its plots show.

A run has two sets of traces: thinned ones over its whole length, and perhaps a close-up, which has every tick of a
short stretch. A plot of all of either would be hard to read, so `View` picks a stretch and a few agents, unless the
user has chosen them. It also words that choice for the captions.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from h2coord.common.arrays import Floats
from h2coord.errors import ScenarioError
from h2coord.metrics.close_up import CLOSE_UP_PREFIX as CLOSE_UP
from h2coord.report.charts import VERMILION
from h2coord.report.choices import FigureOptions
from h2coord.report.numbers import format_time, time_unit
from h2coord.results.stored import StoredRun, scenario_weights, signal_names
from h2coord.results.summary import Traces
from h2coord.scenario import values
from h2coord.scenario.network import DIRECTIONS
from h2coord.scenario.table import parse_argument

# How many agents are drawn by default, and how many the user may choose.
MAX_LINES = 6
MAX_CHOSEN = 24
READABLE_POINTS = 300
POINTS_BEFORE_EVENT = READABLE_POINTS // 5
MAX_SHADED = 100
# A window's ends are widened by this share, so that rounding does not drop a point that lies on one.
WINDOW_SLACK = 1e-12
# With fewer points than this in a period, a plot cannot show what happens within it.
POINTS_PER_PERIOD = 4

# The names of the close-up's traces begin with `CLOSE_UP`, and those of the thinned traces have no prefix.
_THINNED = ""
_OUTAGE_STYLE: Any = {"color": "#DDDDDD"}
# Hatched, since the plot of the total has a grey band of its own.
_NOT_MEASURED_STYLE: Any = {"facecolor": "none", "edgecolor": "#BBBBBB", "hatch": "////"}


class ShadedOutage(NamedTuple):
    start: float
    end: float
    label: str


class _LinkCut(NamedTuple):
    """An outage before any healing is taken into account."""

    start: float
    end: float
    agents: list[int] | None
    """None is all agents."""
    links: list[str]
    first_event: int
    """The index of the first of the run's events that can heal it."""


@dataclass(frozen=True)
class View:
    """A stretch of the run that is short enough to read, and the agents to draw: of one kind, or of all."""

    result: StoredRun
    traces: Traces
    window: tuple[float, float] | None
    """The start and end that the user chose, in seconds."""
    columns: list[int]
    """Indices along the traces' agent axis. The first is the agent whose news was oldest."""
    count: int
    """How many agents the kind or the fleet has, traced or not."""
    states: list[str]
    inputs: list[str]
    """The names of the states and of the inputs."""
    outages: list[ShadedOutage]
    kind: int
    """The kind's number. It is 0 for the whole fleet."""

    @classmethod
    def of(cls, result: StoredRun, choices: FigureOptions, kind: int | None = None) -> "View":
        traces = result.traces if kind is None else result.traces_of(kind)
        names = signal_names(result)[kind or 0]
        count = len(result.design.weights) if kind is None or not result.kinds else result.kinds[kind].count
        columns = _columns_to_draw(result, traces, choices)
        outages = sorted(set(_outages(result)))[:MAX_SHADED]
        view = cls(result, traces, choices.window, columns, count, names["states"], names["inputs"], outages, kind or 0)
        view._check_window()
        return view

    def _check_window(self) -> None:
        if not self.window:
            return
        reached = self.result.time.reached
        if self.window[0] >= reached:
            raise ScenarioError(f"window: the run ended at {format_time(reached)}. Choose earlier times.")
        if len(self.stretch(every_tick=True).t) < 2:
            t = self.traces.t
            fix = "Widen it." if self.result.logs else "Widen it, or run again with run.close_up there."
            raise ScenarioError(
                f"window: the traces have no two points in it. They have one every {format_time(t[1], 3)}, "
                f"up to {format_time(t[-1])}. {fix}"
            )

    def in_window(self, times: Floats) -> slice:
        """Select those of these times that are in the user's window, or all if there is no window."""
        start, end = self.window or (0, np.inf)
        first = times.searchsorted(start * (1 - WINDOW_SLACK))
        stop = times.searchsorted(end * (1 + WINDOW_SLACK), "right")
        return slice(first, stop)

    def stretch(self, *, every_tick: bool) -> Traces:
        """Return the times, states, inputs and averages to draw. `every_tick` prefers the short close-up."""
        traces = self.traces
        if self._is_window_in_close_up:
            return self._select(CLOSE_UP, self.in_window(traces.close_up_t))
        if self.window or self.result.status == "diverged":
            return self._select(_THINNED, self.in_window(traces.t))
        if every_tick and "close_up_t" in traces:
            return self._select(CLOSE_UP, slice(None))
        return self._select(_THINNED, self._readable_points())

    def _select(self, prefix: str, points: slice) -> Traces:
        return Traces.of({name: self.traces[prefix + name][points] for name in ("t", "x", "u", "received", "average")})

    @property
    def _is_window_in_close_up(self) -> bool:
        if not self.window or "close_up_t" not in self.traces:
            return False
        start, end = self.window
        time = self.result.time
        t = self.traces.close_up_t
        starts_inside = t[0] - time.tick < start
        # The last point stands for the tick that follows it, and half a tick more allows for rounding.
        ends_inside = min(end, time.reached) < t[-1] + 1.5 * time.tick
        return bool(starts_inside and ends_inside)

    def _readable_points(self) -> slice:
        """Select a stretch from shortly before the first outage or step, or else from where the cost is measured."""
        t = self.traces.t
        event_times = [] if self.result.logs else [outage.start for outage in self.outages]
        if "set_point" in self.traces:
            is_step = np.diff(self.traces.set_point, axis=0).any(axis=1)
            step_times = t[1:][is_step]
            if self.result.logs:  # Before this, some devices' logs may be gone.
                step_times = step_times[step_times >= self.result.time.warmup]
            event_times += step_times[:1].tolist()

        if event_times:
            first = int(t.searchsorted(min(event_times))) - POINTS_BEFORE_EVENT
        else:
            start_s = 0 if self._has_initial_state and not self.result.logs else self.result.time.warmup
            first = int(t.searchsorted(start_s))
        first = max(min(first, len(t) - READABLE_POINTS), 0)
        return slice(first, first + READABLE_POINTS)

    @property
    def _has_initial_state(self) -> bool:
        scenario = self.result.scenario
        return any("x0" in owner for owner in scenario.get("kinds", [scenario["agents"]]))

    @property
    def has_long_response(self) -> bool:
        """Whether something happens to the states that the short close-up may not hold to its end."""
        agents = self.result.scenario["agents"]
        is_eventful = self.outages or self._has_initial_state or agents.keys() & {"total", "departures", "disturbance"}
        is_longer = not np.array_equal(self.stretch(every_tick=False).t, self.stretch(every_tick=True).t)
        return bool(is_eventful) and is_longer

    @property
    def agents_caption(self) -> str:
        """A sentence on how many of the agents are drawn."""
        if len(self.columns) != self.count:
            return f"{len(self.columns)} of the {self.count:,} agents."
        if self.count == 1:
            return "The only agent."
        if self.count == 2:
            return "Both agents."
        return f"All {self.count} agents."

    def times_caption(self, *, every_tick: bool) -> str:
        """Say how much of the run `stretch` shows, and how finely."""
        time = self.result.time
        t = self.stretch(every_tick=every_tick).t
        step = t[1] - t[0]
        if t[0] == 0 and t[-1] + 1.5 * step > time.reached:
            extent = "The whole run"
        else:
            length = t[-1] - t[0]
            # The last point stands for one more step. A user's window has a point on each end, so it needs none.
            if not self.window:
                length += step
            extent = f"{format_time(length, 3)} out of {format_time(time.reached)}"
        if step < 1.5 * time.tick:
            return f"{extent}, at every tick."

        caption = f"{extent}, with a point every {format_time(step, 3)}."
        period = self.result.scenario["exchange"].get("period", 0)
        if every_tick and POINTS_PER_PERIOD * step > period > 0 and not self.result.logs:
            caption += (
                " That is too few to show what happens within a period; run.close_up keeps every tick of a stretch."
            )
        return caption

    @property
    def imbalance(self) -> Floats:
        """The peaks of the total's size. A result of an earlier release has only those of ū."""
        return np.asarray(self.traces.get("total_peak", self.traces.u_bar_peak))

    @property
    def typical_input(self) -> float:
        """The RMS of what one traced agent adds to the total."""
        traces = self.traces
        # A result of an earlier release has no trace of the total, and shows ū in its place.
        weights = scenario_weights(self.result.scenario)[traces.agents, None] if "total" in traces else 1
        parts = traces.u * weights
        finite_parts = parts[np.isfinite(parts)]
        # Unlike a sum of squares, hypot does not overflow on a run that diverged.
        return float(np.hypot.reduce(finite_parts, initial=0) / np.sqrt(max(finite_parts.size, 1)))

    def set_time_axis(self, axes: list[Axes], t: Floats) -> float:
        """Label the axis for these times and shade the outages. Returns how many seconds its unit is."""
        unit, symbol = time_unit(t[-1] - t[0])
        outages = [outage for outage in self.outages if outage.start < t[-1] and outage.end > t[0]]
        # All have the same grey, so they share one entry in the legend.
        labels = {outage.label for outage in outages}
        label = labels.pop() if len(labels) == 1 else "outages"
        style = _NOT_MEASURED_STYLE if self.result.logs else _OUTAGE_STYLE
        endings = [event.time for event in self.result.events if self.result.logs and event.kind in ("died", "stopped")]
        for panel in axes:
            for start, end, _ in outages:
                panel.axvspan(start / unit, end / unit, linewidth=0, zorder=0, label=label, **style)
            for time in endings[:MAX_SHADED]:
                panel.axvline(time / unit, color=VERMILION, linestyle="--", linewidth=1, label="a program ended")
            panel.set_xlim(t[0] / unit, t[-1] / unit)
        axes[-1].set_xlabel(f"time ({symbol})")
        return unit


def _columns_to_draw(result: StoredRun, traces: Traces, choices: FigureOptions) -> list[int]:
    if choices.agents is None:
        columns = list(range(len(traces.agents)))
    else:
        columns = np.flatnonzero(np.isin(traces.agents, _chosen_agents(result, choices.agents))).tolist()
    if not columns:
        return []

    greatest_ages = np.nan_to_num(traces.age[:, columns]).max(axis=0)
    oldest = columns.pop(int(greatest_ages.argmax()))
    columns.insert(0, oldest)
    return columns[:MAX_LINES] if choices.agents is None else columns


def _chosen_agents(result: StoredRun, choice: Any) -> list[int]:
    chosen = parse_argument("agents", choice, values.agent_numbers(len(result.design.weights)))
    if not 0 < len(chosen) <= MAX_CHOSEN:
        raise ScenarioError(f"agents: choose from 1 to {MAX_CHOSEN}, or the lines could not be told apart.")
    untraced = set(chosen) - set(result.traces.agents.tolist())
    if untraced and result.logs:
        raise ScenarioError(f"agents: there is no log of device {min(untraced)}. Choose another.")
    if untraced:
        raise ScenarioError(
            f"agents: agent {min(untraced)} was not traced. Choose another, or run again with it in run.trace_agents."
        )
    return chosen


def _outages(result: StoredRun) -> Iterator[ShadedOutage]:
    """Yield each time that some link was down, until the outage's end or until all its links were healed."""
    if result.logs:  # What is not measured is marked as an outage is.
        edges = [0, *np.ravel(result.logs.stretches).tolist(), result.time.reached]
        for start, end in zip(edges[::2], edges[1::2], strict=True):
            if start < end:
                yield ShadedOutage(start, end, "not measured")
    for cut in _cuts(result):
        end = min(cut.end, _time_healed(result, cut), result.time.reached)
        if cut.start < end:
            yield ShadedOutage(cut.start, end, _outage_label(cut.agents))


def _cuts(result: StoredRun) -> Iterator[_LinkCut]:
    """Yield the scenario's partitions and outages, and then the cuts that were made during the run."""
    network = result.scenario.get("network", {})
    run_end = result.time.reached
    scheduled = [(partition, list(DIRECTIONS)) for partition in network.get("partitions", [])]
    for link in DIRECTIONS:
        scheduled += [(outage, [link]) for outage in network.get(link, {}).get("outages", [])]
    for outage, links in scheduled:
        yield _LinkCut(outage["start"], outage.get("end", run_end), outage.get("agents"), links, first_event=0)

    for index, event in enumerate(result.events):
        if event.kind == "cut":
            yield _LinkCut(event.time, run_end, event.agents, event.links or list(DIRECTIONS), first_event=index)


def _time_healed(result: StoredRun, cut: _LinkCut) -> float:
    """Return when the last of the cut's links was healed, or infinity if some link never was."""
    everyone = range(result.scenario["agents"]["count"])
    agents_down = {link: set(everyone if cut.agents is None else cut.agents) for link in cut.links}
    for event in result.events[cut.first_event :]:
        if event.kind == "healed" and event.time >= cut.start and any(agents_down.values()):
            for link in agents_down.keys() & (event.links or list(DIRECTIONS)):
                agents_down[link].difference_update(everyone if event.agents is None else event.agents)
            if not any(agents_down.values()):
                return event.time
    return np.inf


def _outage_label(agents: list[int] | None) -> str:
    if agents is None:
        return "outage"
    if len(agents) == 1:
        return f"outage of agent {agents[0]}"
    return f"outage of {len(agents)} agents"
