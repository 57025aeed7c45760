"""The figures of a fleet that follows a set-point at its limits: the error, the price, and the states' envelope."""

import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from h2coord.common.arrays import Floats
from h2coord.report.charts import BLUE, GREY, SKY, VERMILION, legend_above, panels
from h2coord.report.limit_lines import draw_outer_limits, state_limits
from h2coord.report.time_plots import MAX_PANELS, unit_of_total
from h2coord.report.view import View

# A range of totals is drawn only as far as this many times the span of the set-point, or it would flatten the rest.
WIDEST_RANGE = 3


def set_point(view: View, figure: Figure) -> None:
    """Draw the total of the inputs against its set-point, within the range that the fleet could give."""
    traces = view.traces
    points = view.in_window(traces.t)
    axes = panels(figure, [f"total ({unit_of_total(view, [index])})" for index in _drawn_inputs(view)])
    t = traces.t[points] / view.set_time_axis(axes, traces.t[points])
    for index, panel in enumerate(axes):
        panel.step(t, traces.total[points, index], where="post", color=SKY, linewidth=2, label="total of the inputs")
        panel.step(t, traces.set_point[points, index], "k--", where="post", linewidth=1, label="set-point")
        if "total_low" in traces:
            _draw_ranges(view, panel, t, (points, index))
    legend_above(figure, *axes)


def _draw_ranges(view: View, panel: Axes, t: Floats, cells: tuple[slice, int]) -> None:
    traces = view.traces
    bottom, top = panel.get_ylim()
    margin = (WIDEST_RANGE - 1) / 2 * (top - bottom)

    def within_view(values: Floats) -> Floats:
        return np.where((bottom - margin <= values) & (values <= top + margin), values, np.nan)

    for edge in (traces.total_low[cells], traces.total_high[cells]):
        if np.isfinite(within_view(edge)).any():
            panel.step(t, within_view(edge), ":", where="post", color=GREY, label="sum of the limits")
    if "available_low" in traces:
        low, high = np.clip([traces.available_low[cells], traces.available_high[cells]], bottom - margin, top + margin)
        bottom, top = panel.get_ylim()
        panel.fill_between(t, low, high, step="post", color=GREY, alpha=0.15, linewidth=0, label="within reach")
        panel.set_ylim(bottom, top)


def error(view: View, figure: Figure) -> None:
    """Draw the total less its set-point, and the part of that which the limits force."""
    traces = view.traces
    points = view.in_window(traces.t)
    axes = panels(figure, [f"error ({unit_of_total(view, [index])})" for index in _drawn_inputs(view)])
    t = traces.t[points] / view.set_time_axis(axes, traces.t[points])
    for index, panel in enumerate(axes):
        wanted = traces.set_point[points, index]
        panel.step(t, traces.total[points, index] - wanted, where="post", color=BLUE, label="total less set-point")
        if "total_low" in traces:
            forced = np.clip(wanted, traces.total_low[points, index], traces.total_high[points, index]) - wanted
            if np.nan_to_num(forced).any():
                panel.step(t, forced, "--", where="post", color=VERMILION, label="beyond the sum of the limits")
    legend_above(figure, *axes)


def price(view: View, figure: Figure) -> None:
    traces = view.traces
    points = view.in_window(traces.t)
    names = view.inputs[:MAX_PANELS]
    axes = panels(figure, ["price"] if len(names) == 1 else [f"price for {name.partition(' (')[0]}" for name in names])
    t = traces.t[points] / view.set_time_axis(axes, traces.t[points])
    for index, panel in enumerate(axes):
        panel.step(t, traces.price[points, index], where="post", color=BLUE)


def envelope(view: View, figure: Figure) -> None:
    """Draw the range and the median of each state over the traced agents, within the widest of their limits."""
    traces = view.traces
    points = view.in_window(traces.t)
    axes = panels(figure, view.states[:MAX_PANELS])
    t = traces.t[points] / view.set_time_axis(axes, traces.t[points])
    limits = state_limits(view)
    for state, panel in enumerate(axes):
        # An absent agent has NaN, and all the traced ones may be absent at once.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            lowest, median, highest = np.nanquantile(traces.x[points, :, state], [0, 0.5, 1], axis=1)
        panel.fill_between(t, lowest, highest, color=SKY, alpha=0.5, linewidth=0, label="lowest to highest")
        panel.plot(t, median, color=BLUE, label="median")
        draw_outer_limits(panel, limits[:, :, state])
    legend_above(figure, *axes)


def _drawn_inputs(view: View) -> range:
    return range(min(len(view.inputs), MAX_PANELS))
