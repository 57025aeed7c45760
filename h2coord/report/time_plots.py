"""The figures of a run's signals over time.

`states`, `inputs`, `whole_inputs` and `average` all show the view's short stretch, so that a reader can compare them.
`response` shows a longer one. The others show the whole run, or the user's window, and gather a long trace into bins.

A trace's axes are time, agent and component, where each applies. A column is a place along the agent axis, and
`traces.agents` has each column's agent number. NaN marks an absent agent, and the time before its first broadcast.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, ceil_div
from h2coord.laws import law_named
from h2coord.report.charts import BLUE, COLOURS, GREEN, GREY, SKY, VERMILION, labelled, legend, legend_above, panels
from h2coord.report.key_names import unit_in
from h2coord.report.limit_lines import (
    draw_limits,
    feedback_gains,
    has_limits_with_feedback,
    input_limits,
    is_within_reach,
    state_limits,
)
from h2coord.report.numbers import ROUNDING
from h2coord.report.view import MAX_SHADED, View
from h2coord.results.stored import StoredRun, scenario_weights, signal_names
from h2coord.results.summary import Traces

MAX_PANELS = 6
# Of the states, and as many again of the inputs.
MAX_RESPONSE_PANELS = 4
# Kinds share a scale only if that shrinks no kind's inputs by more than this factor.
MAX_SQUEEZE = 8
SCALE_MARGIN = 0.05
# About the most bins that a long trace is gathered into. The dropped messages get a third as many.
BINS = 500
MAX_FORMATION_POINTS = 1500
# With more periods than this in a plot, a bin holds whole periods.
MAX_RESOLVED_PERIODS = 30
# An imbalance below this share of a typical input would lie flat on a linear axis.
LOG_SCALE_BELOW = 1e-3
# Each round of the palette gets the next line style.
DASHES = ["-", "--", ":"]


class _PlottedSignals(NamedTuple):
    """The states or the inputs of the traced agents."""

    names: list[str]
    values: Floats
    limits: Floats | None
    drawstyle: str = "default"


def _states(view: View, stretch: Traces) -> _PlottedSignals:
    return _PlottedSignals(view.states, stretch.x, state_limits(view))


def _inputs(view: View, stretch: Traces) -> _PlottedSignals:
    exchange = view.result.scenario["exchange"]
    is_held = exchange["hold"] == "zoh" and law_named(exchange["law"]).follows_hold
    limits = None if has_limits_with_feedback(view) else input_limits(view)  # `whole_inputs` then has them.
    return _PlottedSignals(view.inputs, stretch.u, limits, "steps-post" if is_held else "default")


def states(view: View, figure: Figure) -> None:
    stretch = view.stretch(every_tick=True)
    _draw_per_agent(view, figure, stretch.t, [_states(view, stretch)], MAX_PANELS)


def inputs(view: View, figure: Figure, scale: tuple[float, float] | None = None) -> None:
    """`scale` is the y range that this kind shares with the others."""
    stretch = view.stretch(every_tick=True)
    _draw_per_agent(view, figure, stretch.t, [_inputs(view, stretch)], MAX_PANELS)
    if scale:
        for panel in figure.axes:
            panel.set_ylim(scale)


def common_input_scale(views: list[View]) -> tuple[float, float] | None:
    """Return one y range for several kinds' inputs, which the constraint adds up, or None if that would not help."""
    views = [view for view in views if view.columns]
    if len(views) < 2 or len(views[0].inputs) > 1 or len({unit_in(view.inputs[0]) for view in views}) > 1:
        return None
    ranges = []
    for view in views:
        signals = _inputs(view, view.stretch(every_tick=True))
        values = signals.values[:, view.columns]
        values = values[np.isfinite(values)]
        if not values.size:
            return None
        limits = np.empty(0) if signals.limits is None else signals.limits[view.columns]
        heights = np.concatenate([values, limits[is_within_reach(limits, (values.min(), values.max()))]])
        ranges.append((heights.min(), heights.max()))

    low = float(np.min(ranges))
    high = float(np.max(ranges))
    if not 0 < high - low <= MAX_SQUEEZE * np.ptp(ranges, axis=1).min():
        return None
    margin = SCALE_MARGIN * (high - low)
    return low - margin, high + margin


def whole_inputs(view: View, figure: Figure) -> None:
    """Draw u + F_bar x, which is what the limits clip."""
    stretch = view.stretch(every_tick=True)
    gains = feedback_gains(view)
    assert gains is not None
    whole = stretch.u + np.einsum("aij,taj->tai", gains, stretch.x)
    _draw_per_agent(view, figure, stretch.t, [_PlottedSignals(view.inputs, whole, input_limits(view))], MAX_PANELS)


def response(view: View, figure: Figure) -> None:
    """Draw the states above the inputs, over a stretch that is longer than the close-up."""
    stretch = view.stretch(every_tick=False)
    _draw_per_agent(view, figure, stretch.t, [_states(view, stretch), _inputs(view, stretch)], MAX_RESPONSE_PANELS)


def _draw_per_agent(view: View, figure: Figure, t: Floats, groups: list[_PlottedSignals], most: int) -> None:
    """Draw a panel for each of the first `most` components of each group, with a line for each agent."""
    components = [(signals, index) for signals in groups for index in range(min(len(signals.names), most))]
    axes = panels(figure, [signals.names[index] for signals, index in components])
    unit_s = view.set_time_axis(axes, t)
    columns = sorted(view.columns)
    limit_entries: dict[str, Any] = {}
    for panel, (signals, index) in zip(axes, components, strict=True):
        colours = []
        for line_number, column in enumerate(columns):
            style: Any = {"drawstyle": signals.drawstyle, "linestyle": DASHES[line_number // len(COLOURS)]}
            label = f"agent {view.traces.agents[column]}"
            (line,) = panel.plot(t / unit_s, signals.values[:, column, index], label=label, **style)
            colours.append(line.get_color())
        if signals.limits is not None:
            limit_entries |= draw_limits(panel, signals.limits[columns, :, index], colours)
    legend(figure, labelled(axes) | limit_entries)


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
            units.add(unit_in(names["inputs"][index]) or "units of u")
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
    unit_s = view.set_time_axis(axes, traces.t[window])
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
