"""Which times and agents of a run its plots show."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from h2coord.common.arrays import Floats
from h2coord.errors import ScenarioError
from h2coord.metrics.close_up import PREFIX
from h2coord.report.choices import Choices
from h2coord.report.numbers import format_time, time_unit
from h2coord.results.stored import StoredRun, own_weights, signal_names
from h2coord.results.summary import Traces
from h2coord.scenario import values
from h2coord.scenario.table import parse_argument

MAX_LINES, MAX_CHOSEN = 6, 24
READABLE_POINTS = 300
MAX_SHADED = 100


@dataclass(frozen=True)
class View:
    """A stretch of the run that is short enough to read, and the agents to draw: of one kind, or of all."""

    result: StoredRun
    traces: Traces
    window: tuple[float, float] | None
    """The user's, in seconds."""
    columns: list[int]
    """Of the traces' agent axis. The first is the agent whose news was oldest."""
    count: int
    states: list[str]
    inputs: list[str]
    outages: list[tuple[float, float, str]]
    """Each one's start, end and label."""

    @classmethod
    def of(cls, result: StoredRun, choices: Choices, kind: int | None = None) -> "View":
        traces = result.traces if kind is None else result.traces_of(kind)
        names = signal_names(result)[kind or 0]
        count = len(result.design.weights) if kind is None or not result.kinds else result.kinds[kind].count
        columns = list(range(len(traces.agents)))
        if choices.agents is not None:
            columns = np.flatnonzero(np.isin(traces.agents, _chosen_agents(result, choices.agents))).tolist()
        if columns:
            oldest = columns[int(np.nan_to_num(traces.age[:, columns]).max(axis=0).argmax())]
            columns = list(dict.fromkeys([oldest, *columns]))[: MAX_LINES if choices.agents is None else None]
        outages = sorted(set(_outages(result)))[:MAX_SHADED]
        view = cls(result, traces, choices.window, columns, count, names["states"], names["inputs"], outages)
        if choices.window and choices.window[0] >= result.time.reached:
            raise ScenarioError(f"window: the run ended at {format_time(result.time.reached)}. Choose earlier times.")
        if choices.window and len(view.stretch(every_tick=True).t) < 2:
            raise ScenarioError(
                f"window: the traces have no two points in it. They have one every {format_time(traces.t[1], 3)}, "
                f"up to {format_time(traces.t[-1])}. Widen it, or run again with run.close_up there."
            )
        return view

    def whole(self, times: Floats) -> slice:
        """Those of these times that are in the user's window. By default all."""
        start, end = self.window or (0, np.inf)
        return slice(times.searchsorted(start * (1 - 1e-12)), times.searchsorted(end * (1 + 1e-12), "right"))

    def stretch(self, *, every_tick: bool) -> Traces:
        """The times, states, inputs and averages to draw. `every_tick` prefers the close-up, though it is short."""
        traces, prefix, points = self.traces, "", self.whole(self.traces.t)
        if "close_up_t" in traces and self.window:
            tick, (start, end) = self.result.time.tick, self.window
            if (
                traces.close_up_t[0] - tick < start
                and min(end, self.result.time.reached) < traces.close_up_t[-1] + 1.5 * tick
            ):
                prefix, points = PREFIX, self.whole(traces.close_up_t)
        elif not self.window and self.result.status != "diverged":
            prefix, points = (PREFIX, slice(None)) if every_tick and "close_up_t" in traces else ("", self._readable())
        return Traces.of({name: traces[prefix + name][points] for name in ("t", "x", "u", "received", "average")})

    def _readable(self) -> slice:
        """From shortly before the first outage or step, or else from where the cost is measured."""
        t, events = self.traces.t, [start for start, *_ in self.outages]
        if "set_point" in self.traces:
            events += t[1:][np.diff(self.traces.set_point, axis=0).any(axis=1)][:1].tolist()
        start_s = min(events, default=0 if self._starts_off else self.result.time.warmup)
        first = int(t.searchsorted(start_s)) - bool(events) * READABLE_POINTS // 5
        first = max(min(first, len(t) - READABLE_POINTS), 0)
        return slice(first, first + READABLE_POINTS)

    @property
    def _starts_off(self) -> bool:
        scenario = self.result.scenario
        return any("x0" in owner for owner in scenario.get("kinds", [scenario["agents"]]))

    @property
    def is_uneventful(self) -> bool:
        """Whether the states have no long response to show, so that a short stretch is as good as any."""
        agents = self.result.scenario["agents"]
        return not (self.outages or self._starts_off or agents.keys() & {"total", "departures", "disturbance"})

    @property
    def who(self) -> str:
        if len(self.columns) == self.count:
            return {1: "The only agent.", 2: "Both agents."}.get(self.count, f"All {self.count} agents.")
        return f"{len(self.columns)} of the {self.count:,} agents."

    def when(self, *, every_tick: bool) -> str:
        t, time = self.stretch(every_tick=every_tick).t, self.result.time
        step, period = t[1] - t[0], self.result.scenario["exchange"].get("period", 0)
        part = f"{format_time(t[-1] - t[0] + step * (not self.window), 3)} out of {format_time(time.reached)}"
        if t[0] == 0 and t[-1] + 1.5 * step > time.reached:
            part = "The whole run"
        if step < 1.5 * time.tick:
            return f"{part}, at every tick."
        coarse = " That is too few to show what happens within a period; run.close_up keeps every tick of a stretch."
        return f"{part}, with a point every {format_time(step, 3)}." + coarse * (every_tick and 4 * step > period > 0)

    @property
    def imbalance(self) -> Floats:
        """The peaks of the total's size. A result of an earlier release has only those of ū."""
        return np.asarray(self.traces.get("total_peak", self.traces.u_bar_peak))

    @property
    def typical_input(self) -> float:
        """The RMS of what one traced agent adds to the total."""
        traces = self.traces
        parts = traces.u * (own_weights(self.result.scenario)[traces.agents, None] if "total" in traces else 1)
        known = parts[np.isfinite(parts)]
        return float(np.hypot.reduce(known, initial=0) / np.sqrt(max(known.size, 1)))

    def time_axis(self, axes: list[Axes], t: Floats) -> float:
        """Label the axis for these times and shade the outages. Returns how many seconds its unit is."""
        unit, symbol = time_unit(t[-1] - t[0])
        shown = [outage for outage in self.outages if outage[0] < t[-1] and outage[1] > t[0]]
        # All have the same grey, so they share one entry in the legend.
        label = next(iter(labels)) if len(labels := {label for *_, label in shown}) == 1 else "outages"
        for panel in axes:
            for start, end, _ in shown:
                panel.axvspan(start / unit, end / unit, color="#DDDDDD", linewidth=0, zorder=0, label=label)
            panel.set_xlim(t[0] / unit, t[-1] / unit)
        axes[-1].set_xlabel(f"time ({symbol})")
        return unit


def _chosen_agents(result: StoredRun, given: Any) -> list[int]:
    chosen, traced = parse_argument("agents", given, values.agent_numbers(len(result.design.weights))), result.traces
    if not 0 < len(chosen) <= MAX_CHOSEN:
        raise ScenarioError(f"agents: choose from 1 to {MAX_CHOSEN}, or the lines could not be told apart.")
    if missing := set(chosen) - set(traced.agents.tolist()):
        raise ScenarioError(
            f"agents: agent {min(missing)} was not traced. Choose another, or run again with it in run.trace_agents."
        )
    return chosen


def _outages(result: StoredRun) -> Iterator[tuple[float, float, str]]:
    """When some link was down: from a scheduled start or a cut, until its end or until all its links were healed."""
    network, end = result.scenario.get("network", {}), result.time.reached
    both, everyone = ["uplink", "downlink"], range(result.scenario["agents"]["count"])
    scheduled = [(cut, both) for cut in network.get("partitions", [])]
    scheduled += [(cut, [link]) for link in both for cut in network.get(link, {}).get("outages", [])]
    cuts = [(cut["start"], cut.get("end", end), cut.get("agents"), links, 0) for cut, links in scheduled]
    cuts += [
        (event.time, end, event.agents, (event.links or both), index)
        for index, event in enumerate(result.events)
        if event.kind == "cut"
    ]
    for start, stop, agents, links, first_event in cuts:
        down = {link: set(everyone if agents is None else agents) for link in links}
        for event in result.events[first_event:]:
            if event.kind == "healed" and event.time >= start and any(down.values()):
                for link in down.keys() & (event.links or both):
                    down[link].difference_update(everyone if event.agents is None else event.agents)
                stop = stop if any(down.values()) else min(stop, event.time)
        if start < min(stop, end):
            whose = (
                "" if agents is None else f" of agent {agents[0]}" if len(agents) == 1 else f" of {len(agents)} agents"
            )
            yield start, min(stop, end), f"outage{whose}"
