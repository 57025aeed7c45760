"""The figures of a run's signals over time.

`states`, `inputs` and `average` show the view's short stretch. The others show the whole run, or the user's window,
and gather a long trace into bins.

A trace's axes are time, agent and component, where each applies. A column is a place along the agent axis, and
`traces.agents` has each column's agent number. NaN marks an absent agent, and the time before its first broadcast.
"""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, ceil_div
from h2coord.laws import law_named
from h2coord.report.charts import BLUE, COLOURS, GREEN, GREY, SKY, VERMILION, legend_above, panels
from h2coord.report.numbers import ROUNDING
from h2coord.report.view import MAX_SHADED, View
from h2coord.results.stored import StoredRun, scenario_weights, signal_names

MAX_PANELS = 6
# About the most bins that a long trace is gathered into. The dropped messages get a third as many.
BINS = 500
MAX_FORMATION_POINTS = 1500
# With more periods than this in a plot, a bin holds whole periods.
MAX_RESOLVED_PERIODS = 30
# An imbalance below this share of a typical input would lie flat on a linear axis.
LOG_SCALE_BELOW = 1e-3
# Each round of the palette gets the next line style.
DASHES = ["-", "--", ":"]


def states(view: View, figure: Figure) -> None:
    # Only the short close-up has every tick, so it is used only if the states have no long response to show.
    stretch = view.stretch(every_tick=view.is_uneventful)
    _draw_per_agent(view, figure, stretch.t, stretch.x, view.states, "default")


def inputs(view: View, figure: Figure) -> None:
    stretch = view.stretch(every_tick=True)
    exchange = view.result.scenario["exchange"]
    is_held = exchange["hold"] == "zoh" and law_named(exchange["law"]).follows_hold
    _draw_per_agent(view, figure, stretch.t, stretch.u, view.inputs, "steps-post" if is_held else "default")


def _draw_per_agent(view: View, figure: Figure, t: Floats, signal: Floats, names: list[str], drawstyle: str) -> None:
    """Draw a panel for each component of the signal, with a line for each agent."""
    axes = panels(figure, names[:MAX_PANELS])
    unit_s = view.set_time_axis(axes, t)
    for component, panel in enumerate(axes):
        for line_number, column in enumerate(sorted(view.columns)):
            label = f"agent {view.traces.agents[column]}"
            dashes = DASHES[line_number // len(COLOURS)]
            panel.plot(t / unit_s, signal[:, column, component], drawstyle=drawstyle, linestyle=dashes, label=label)
    legend_above(figure, *axes)


def average(view: View, figure: Figure) -> None:
    """Draw up to two states of the true average, and the broadcasts of the agent whose news was oldest."""
    traces = view.traces
    # The average of a state that only the input moves is zero, and its rounding noise would mislead.
    largest_states = np.abs(np.nan_to_num(traces.x)).max(axis=(0, 1))
    is_nonzero = np.abs(traces.average).max(axis=0) > ROUNDING * largest_states
    indices = np.flatnonzero(is_nonzero)[:2].tolist() or [0]

    stretch = view.stretch(every_tick=True)
    column = view.columns[0]  # The view puts the agent with the oldest news first.
    label = f"as received by agent {traces.agents[column]}"
    axes = panels(figure, [f"x̄: {view.states[index]}" for index in indices], [1.7] * len(indices))
    unit_s = view.set_time_axis(axes, stretch.t)
    t = stretch.t / unit_s
    for index, panel in zip(indices, axes, strict=True):
        panel.plot(t, stretch.average[:, index], color="black", label="true")
        panel.step(t, stretch.received[:, column, index], where="post", color=VERMILION, label=label)
    legend_above(figure, *axes)


def _binned(values: NDArray[Any], ufunc: Any, width: int) -> Floats:
    """Reduce each `width` values to one. The last bin takes the remainder, rather than stand for only a few."""
    starts = np.arange(0, max(len(values) - width + 1, 1), width)
    return np.asarray(ufunc.reduceat(values, starts))


def _period_in_ticks(result: StoredRun) -> int:
    period_s = float(result.scenario["exchange"].get("period", result.time.tick))
    return round(period_s / result.time.tick)


def unit_of_total(view: View, inputs: Iterable[int]) -> str:
    """Return the unit of these inputs' total, if the inputs' names give the same unit in every kind."""
    units = set()
    for names in signal_names(view.result):
        for index in inputs:
            in_brackets = re.search(r" \((.*)\)$", names["inputs"][index])
            units.add(in_brackets[1] if in_brackets else "units of u")
    unit = units.pop() if len(units) == 1 else "units of u"
    # A result of an earlier release has no trace of the total, and shows ū in its place.
    is_unweighted = "total" not in view.traces or (np.abs(scenario_weights(view.result.scenario)) == 1).all()
    return unit if is_unweighted else f"weight × {unit}"


def constraint(view: View, figure: Figure) -> None:
    """Draw the peaks of the imbalance, with one agent's typical input for scale."""
    traces = view.traces
    if "set_point" in traces:
        name = "total less set-point"
    elif "total" in traces:
        name = "total"
    else:
        name = "ū"  # A result of an earlier release has no trace of the total.
    (panel,) = panels(figure, [f"|{name}| ({unit_of_total(view, range(len(view.inputs)))})"])

    points = view.in_window(traces.t)
    t = traces.t[points]
    width = ceil_div(len(t), BINS)
    peaks = _binned(view.imbalance[points], np.fmax, width)
    typical_input = view.typical_input
    if 0 < np.fmax.reduce(peaks) < LOG_SCALE_BELOW * typical_input:
        panel.set_yscale("log", nonpositive="mask")

    unit_s = view.set_time_axis([panel], t)
    panel.plot(_binned(t, np.fmin, width) / unit_s, peaks, color=BLUE)
    if typical_input:
        panel.axhline(typical_input, color=GREY, linestyle="--", label="one agent's typical part, for scale")
    legend_above(figure, panel)


def age(view: View, figure: Figure) -> None:
    """Draw the age of information, and below it the rate of any dropped messages."""
    traces = view.traces
    has_drops = traces.drops.any()
    axes = panels(figure, ["age (s)", "dropped (1/s)"], [2, 1.1]) if has_drops else panels(figure, ["age (s)"])
    unit_s = view.set_time_axis(axes, traces.t[view.in_window(traces.t)])

    _draw_ages(view, axes[0], unit_s)
    if has_drops:
        _draw_drops(view, axes[1], unit_s)
    for event in view.result.events[:MAX_SHADED]:
        if event.kind == "lost":
            axes[0].axvline(event.time / unit_s, color=VERMILION, linestyle="--", label="worker lost")
    legend_above(figure, *axes)


def _draw_ages(view: View, panel: Axes, unit_s: float) -> None:
    points = view.in_window(view.traces.t)
    ages = view.traces.age[points]
    width = ceil_div(len(ages), BINS)
    period_ticks = _period_in_ticks(view.result)
    if len(ages) > MAX_RESOLVED_PERIODS * period_ticks:
        # Otherwise the rise and fall within each period would show as a false pattern.
        width = ceil_div(width, period_ticks) * period_ticks

    t = _binned(view.traces.t[points], np.fmin, width) / unit_s
    youngest = _binned(np.fmin.reduce(ages, axis=1), np.fmin, width)
    oldest = _binned(np.fmax.reduce(ages, axis=1), np.fmax, width)
    counts = _binned(np.isfinite(ages).sum(axis=1), np.add, width)
    sums = _binned(np.nan_to_num(ages).sum(axis=1), np.add, width)
    mean = sums / np.where(counts, counts, np.nan)

    panel.fill_between(t, youngest, oldest, color=SKY, alpha=0.5, linewidth=0, label="youngest to oldest")
    panel.plot(t, mean, color=BLUE, label="mean")
    panel.axhline(view.result.delay.requested, color="black", linestyle=":", label="delay")
    panel.set_ylim(0, 1.08 * panel.get_ylim()[1])


def _draw_drops(view: View, panel: Axes, unit_s: float) -> None:
    """Draw the rates of dropped reports and broadcasts, one stacked on the other."""
    result = view.result
    traces = view.traces
    # The appended 0 only serves a trace of one point, which has no spacing of its own.
    ticks_per_point = round(np.diff([*traces.drops_t, 0])[0] / result.time.tick)
    period_ticks = _period_in_ticks(result)
    # A bin holds whole periods, or bins with no broadcast in them would show as gaps. Widths are in points, and
    # `min_width` is the fewest points that span a whole number of periods.
    min_width = period_ticks // math.gcd(period_ticks, ticks_per_point)
    points_shown = len(traces.drops_t[view.in_window(traces.drops_t)])
    width = min_width * ceil_div(points_shown or 1, min_width * BINS // 3)

    edges = np.array([*_binned(traces.drops_t, np.fmin, width), result.time.duration])
    bottom = np.zeros(len(edges) - 1)
    for link, (messages, colour) in enumerate((("reports", GREEN), ("broadcasts", VERMILION))):
        drops = traces.drops[:, link]
        if drops.any():
            top = bottom + _binned(drops, np.add, width) / np.diff(edges)
            panel.stairs(top, edges / unit_s, baseline=bottom, color=colour, fill=True, label=f"{messages} dropped")
            bottom = top


def formation(view: View, figure: Figure) -> None:
    """Draw a platoon's positions, speeds and thrusts against the reference trajectory."""
    traces = view.traces
    offsets = view.result.scenario["platoon"]["offsets"]
    window = view.in_window(traces.t)
    points = slice(window.start, window.stop, ceil_div(window.stop - window.start, MAX_FORMATION_POINTS))
    reference = traces.reference[points]  # Its columns are position, speed and acceleration, as the panels' are.

    axes = panels(figure, ["position less reference (m)", "speed (m/s)", "thrust (m/s²)"], [2.4, 1.5, 1.5])
    position_panel, speed_panel, thrust_panel = axes
    unit_s = view.set_time_axis(axes, traces.t[points])
    t = traces.t[points] / unit_s
    for column in sorted(view.columns):
        vehicle = traces.agents[column]
        position_panel.axhline(offsets[vehicle], color=GREY, linestyle=":", linewidth=0.8)
        position_panel.plot(t, traces.position[points, column] - reference[:, 0], label=f"vehicle {vehicle}")
        speed_panel.plot(t, traces.speed[points, column], linewidth=0.8)
        thrust_panel.plot(t, traces.thrust[points, column], linewidth=0.6)
    for index in (1, 2):  # The positions are already relative to the reference.
        axes[index].plot(t, reference[:, index], color="black", linestyle="--", linewidth=1.6, label="reference")
    legend_above(figure, *axes)
