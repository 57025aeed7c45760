"""A quantity along a sweep's first key, with a series for each value of the second and a panel for the rest.

A line is the points of one series in one panel. Markers are the points' values. A solid curve is drawn only where it
is exact between the points too. Otherwise each point's exact value is a dash, and dots only join the points. A point
with no value that fits is marked at the panel's top edge.

A point's `settings` has a value for each key. So `[0]` is its place on the axis, `[1:2]` names its series, `[2:]` its
panel, and `[1:]` its line. A name is the empty tuple if the sweep has too few keys.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from h2coord.common.arrays import Floats, Mask, ceil_div
from h2coord.report.charts import GREY, NARROW, legend, literal, unit_on_next_line, wrapped
from h2coord.report.key_words import axis_label, cell, in_words, phrase
from h2coord.report.numbers import ROUNDING
from h2coord.report.quantities import Quantity
from h2coord.report.sweep_axis import MARKER_SIZE, MAX_LEGEND_ENTRIES, Axis, series_styles, spaced_ticks
from h2coord.report.sweep_constraint import is_broken
from h2coord.sweeps.curves import SMOOTH_VALUES
from h2coord.sweeps.pooling import Point, has_transients
from h2coord.sweeps.table import SweepTable

# A loop that is about to diverge would squash everything else, so the axis stops at this multiple of no exchange.
HEADROOM = 1.6
# To dodge is to shift sideways, which series do only on an axis of categories: among numbers a shift reads as another
# value. In typographic points: how far apart the series stand, and how far all of them may spread.
DODGE = 18
MAX_DODGE = 88
POINTS_PER_INCH = 72
# The room above and below the values, as a share of their range, where several figures share one scale.
COMMON_SCALE_MARGIN = 0.1
# How many letters of the panels' titles fit across the figure.
TITLE_LETTERS = 84
# How many letters fit beside a single row of panels.
Y_LABEL_LETTERS = 44

# The values of some of the keys, which name a series or a panel.
Settings = tuple[Any, ...]
# Legend entries: a Matplotlib handle for each label.
Handles = dict[str, Any]


@dataclass(frozen=True)
class _PlottedLine:
    """The points of one series in one panel, in their order along the axis."""

    points: list[Point]
    x: Floats
    y: Floats
    exact: Floats
    grows: Mask
    style: dict[str, Any]
    shift: ScaledTranslation
    """Moves its markers sideways, clear of those of the other series."""

    @property
    def is_measured(self) -> bool:
        return any(point.status != "theory" for point in self.points)


class Curves:
    def __init__(self, sweep: SweepTable, points: list[Point], quantity: Quantity) -> None:
        self._sweep = sweep
        self._points = points
        self._quantity = quantity
        self._keys = list(sweep.axes)
        self._axis = Axis(self._keys[0], list(dict.fromkeys(sweep.axes[self._keys[0]])), sweep.scenario)
        self._series = list(dict.fromkeys(point.settings[1:2] for point in points))
        self._styles = series_styles(len(self._series))
        self._exact_curves = _stored_curves(sweep, quantity)
        self._ceiling = _ceiling(points, quantity)
        self._largest_value = np.nanmax([0, *map(quantity.of, points)])

        self.panels: dict[Settings, dict[Settings, list[Point]]] = {}
        """The points of each series in each panel."""
        for point in points:
            lines = self.panels.setdefault(point.settings[2:], {})
            lines.setdefault(point.settings[1:2], []).append(point)

        self._is_dodged = len(self._series) > 1 and not self._axis.is_numeric

    def _is_smooth(self, points: list[Point]) -> bool:
        """Whether a line's exact values are known between its points too, or as good as known."""
        if points[0].settings[1:] in self._exact_curves:
            return True
        exact = [self._quantity.exact(point) for point in points]
        if not (self._axis.is_numeric and len(points) > 1 and np.isfinite(exact).all()):
            return False
        is_dense = len(points) >= SMOOTH_VALUES
        return bool(is_dense or np.ptp(exact) == 0)

    @property
    def has_dotted_lines(self) -> bool:
        if not self._axis.is_numeric:
            return False
        return any(not all(map(self._is_smooth, lines.values())) for lines in self.panels.values())

    def paint(self, panel_names: list[Settings], figure: Figure) -> None:
        """Draw these of the panels, in a grid with one y scale and one legend."""
        count = len(panel_names)
        columns = _column_count(count, figure)
        rows = ceil_div(count, columns)
        figure.set_figheight(4.2 if count == 1 else 0.9 + 2.5 * rows)
        grid = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
        for spare in grid[count:]:
            spare.remove()
        axes = grid[:count]

        series_handles: dict[Settings, Handles] = {}
        shared_handles: Handles = {}
        y_label = literal(self._quantity.label_in(self._sweep.scenario), 80)
        if rows > 1 or len(y_label) > Y_LABEL_LETTERS:
            y_label = unit_on_next_line(y_label)
        for number, (name, panel) in enumerate(zip(panel_names, axes, strict=True)):
            lines = self.panels[name]
            for index, series in enumerate(self._series):
                if series in lines:
                    line = self._plotted_line(panel, lines[series], index)
                    series_handles.setdefault(series, {}).update(self._draw_line(panel, line, shared_handles))
            if self._quantity.is_cost:
                self._draw_bounds(panel, list(lines.values()), shared_handles)
            self._finish_panel(panel, name, figure.get_figwidth(), columns)
            if number >= count - columns:  # No panel lies below this one.
                panel.set_xlabel(self._axis.label(figure.get_figwidth() / columns))
            if number % columns == 0:
                panel.set_ylabel(y_label)

        if count < len(self.panels):  # The other panels are in other figures, which must have this scale too.
            self._set_common_scale(axes[0])
        bottom, top = axes[0].get_ylim()
        if not self._quantity.is_cost and bottom < 0:  # None of the other quantities can be negative.
            top = top if self._largest_value > 0 else 1
            axes[0].set_ylim(-0.03 * top, top)
        self._add_legend(figure, axes, series_handles, shared_handles)

    def _set_common_scale(self, panel: Axes) -> None:
        """Set a y scale that holds every panel of the sweep."""
        quantity = self._quantity
        heights = []
        for point in self._points:
            if quantity.is_cost:
                heights += [point.no_exchange * quantity.scale(point), point.no_constraint * quantity.scale(point)]
            value = quantity.of(point)
            if value <= self._ceiling and not point.grows:
                below, above = quantity.error_bars(point)
                heights += [value, value - below, value + above, quantity.exact(point)]
        finite = np.array(heights)[np.isfinite(heights)]
        if finite.size and np.ptp(finite) > ROUNDING * np.abs(finite).max():
            margin = COMMON_SCALE_MARGIN * np.ptp(finite)
            panel.set_ylim(finite.min() - margin, finite.max() + margin)

    def _finish_panel(self, panel: Axes, name: Settings, figure_width: float, columns: int) -> None:
        """Set the x axis and the title, and say so if the panel is empty."""
        # Every value counts, with or without a point here, so that all panels and figures span the same values.
        x = self._axis.place(self._axis.values)
        panel.update_datalim(np.column_stack([x, x]), updatey=False)  # The second column is ignored.
        margin = 0.04
        if self._is_dodged:
            margin += 0.025 * columns
        panel.margins(x=margin)
        self._axis.set_scale_and_ticks(panel, figure_width / columns)

        values = [self._quantity.of(point) for points in self.panels[name].values() for point in points]
        if not np.isfinite(values).any():
            panel.text(0.5, 0.5, "no values", ha="center", color=GREY, transform=panel.transAxes)
        title = in_words(self._keys[2:], name, self._sweep.scenario)
        panel.set_title(wrapped(title, TITLE_LETTERS // columns), fontsize="medium", pad=9)

    def _add_legend(
        self, figure: Figure, axes: list[Axes], series_handles: dict[Settings, Handles], shared_handles: Handles
    ) -> None:
        if len(self._keys) == 1:
            entries = series_handles[()]
        elif len(self._series) > MAX_LEGEND_ENTRIES:
            self._add_colour_bar(figure, axes)
            entries = {}
        else:
            entries = self._series_entries(series_handles)
        legend(figure, entries | shared_handles)

    def _add_colour_bar(self, figure: Figure, axes: list[Axes]) -> None:
        key = self._keys[1]
        values = [value for (value,) in self._series]
        shades = ListedColormap([style["color"] for style in self._styles])
        # Series i gets the band of colour from i - 0.5 to i + 0.5.
        scale = ScalarMappable(Normalize(-0.5, len(values) - 0.5), shades)
        bar = figure.colorbar(scale, ax=axes, label=literal(axis_label(key, self._sweep.scenario, values), 60))
        ticks = spaced_ticks(len(values))
        bar.set_ticks(ticks, labels=[literal(cell(key, values[tick]), 20) for tick in ticks])

    def _series_entries(self, series_handles: dict[Settings, Handles]) -> Handles:
        """Return one legend entry for each series, with its marker and the style of its exact curve."""
        entries: Handles = {}
        for series, style in zip(self._series, self._styles, strict=True):
            label = literal(phrase(self._keys[1], series[0], self._sweep.scenario), 60)
            while label in entries:  # Long names that were cut may be alike.
                label += " "
            handles = series_handles.get(series, {})
            linestyle: Any = handles["exact"].get_linestyle() if "exact" in handles else ""
            points = [point for point in self._points if point.settings[1:2] == series]
            entries[label] = self._legend_marker(points, style, linestyle)
        return entries

    def _is_hollow(self, point: Point) -> bool:
        return not self._quantity.is_imbalance and is_broken(self._sweep, point)

    def _legend_marker(self, points: list[Point], style: dict[str, Any], linestyle: Any = "") -> Line2D:
        """Return a legend's handle for these points. It is hollow if all that are drawn are hollow."""
        drawn = [point for point in points if self._quantity.of(point) <= self._ceiling and not point.grows]
        face = "white" if drawn and all(map(self._is_hollow, drawn)) else style["color"]
        return Line2D([], [], linestyle=linestyle, markersize=MARKER_SIZE, markerfacecolor=face, **style)

    def _plotted_line(self, panel: Axes, points: list[Point], series_index: int) -> _PlottedLine:
        x = self._axis.place([point.settings[0] for point in points])
        points = [points[index] for index in x.argsort()]

        spacing = min(DODGE, MAX_DODGE / len(self._series)) if self._is_dodged else 0
        places_from_middle = series_index - (len(self._series) - 1) / 2
        shift_inches = places_from_middle * spacing / POINTS_PER_INCH

        return _PlottedLine(
            points,
            x=np.sort(x),
            y=np.array([self._quantity.of(point) for point in points]),
            exact=np.array([self._quantity.exact(point) for point in points]),
            grows=np.array([point.grows for point in points]),
            style=self._styles[series_index],
            shift=ScaledTranslation(shift_inches, 0, panel.figure.dpi_scale_trans),
        )

    def _draw_line(self, panel: Axes, line: _PlottedLine, shared_handles: Handles) -> Handles:
        """Draw a line and return its own legend entries. Entries that all series share go into `shared_handles`."""
        handles = self._draw_exact(panel, line)
        in_range = (line.y <= self._ceiling) & ~line.grows
        self._draw_markers(panel, line, in_range, shared_handles)
        if in_range.any() and line.is_measured:
            handles["measured"] = self._legend_marker(line.points, line.style)
        elif in_range.any():  # With no runs, the markers are exact too.
            handles["exact"] = self._legend_marker(line.points, line.style, "-" if "exact" in handles else "")
        self._mark_out_of_range(panel, line, shared_handles)
        return handles

    def _draw_exact(self, panel: Axes, line: _PlottedLine) -> Handles:
        """Draw the exact values as a solid curve, or else as dashes with a dotted line between the points."""
        handles: Handles = {}
        colour = line.style["color"]
        stored_curve = self._exact_curves.get(line.points[0].settings[1:])
        if stored_curve:
            key_values, totals = stored_curve
            exact = totals * self._quantity.scale(line.points[0])
            (handles["exact"],) = panel.plot(self._axis.place(key_values), exact, color=colour, label="exact")
        elif self._is_smooth(line.points):
            (handles["exact"],) = panel.plot(line.x, line.exact, color=colour, label="exact")
        else:
            if line.is_measured and np.isfinite(line.exact).any():
                length = 9 if self._axis.is_numeric else 16
                dash: Any = {"markersize": length, "transform": panel.transData + line.shift, "label": "exact"}
                (handles["exact"],) = panel.plot(line.x, line.exact, "_", color=colour, **dash)
            if self._axis.is_numeric:
                y_in_range = np.where(line.y <= self._ceiling, line.y, np.nan)
                y = np.where(np.isfinite(line.exact), line.exact, y_in_range)
                panel.plot(line.x, y, ":", color=colour, linewidth=0.9)
        return handles

    def _draw_markers(self, panel: Axes, line: _PlottedLine, in_range: Mask, shared_handles: Handles) -> None:
        """Draw the points with their error bars. A point that breaks the constraint is hollow."""
        quantity = self._quantity
        # A row of reaches below the points, and a row above. NaN draws no bar.
        bars = np.array([quantity.error_bars(point) for point in line.points]).T
        broken = np.array([self._is_hollow(point) for point in line.points])
        filled = in_range & ~broken
        hollow = in_range & broken

        marks: Any = {"linestyle": "", "capsize": 2, "markersize": MARKER_SIZE, **line.style}
        shifted = panel.transData + line.shift
        for selected, face in ((filled, line.style["color"]), (hollow, "white")):
            if selected.any():
                y_bars = bars[:, selected] if np.isfinite(bars[:, selected]).any() else None
                panel.errorbar(
                    line.x[selected], line.y[selected], y_bars, transform=shifted, markerfacecolor=face, **marks
                )
        if hollow.any():
            handle = Line2D([], [], linestyle="", marker="o", color=GREY, markerfacecolor="white")
            shared_handles["constraint broken"] = handle

        # What is drawn with a shift does not count towards the limits of the axes by itself.
        heights = [line.y, line.exact, line.y - bars[0], line.y + bars[1]]
        y = np.concatenate([height[in_range] for height in heights])
        x = np.tile(line.x[in_range], len(heights))
        panel.update_datalim(np.column_stack([x, y])[np.isfinite(y)])
        panel.autoscale()

    def _mark_out_of_range(self, panel: Axes, line: _PlottedLine, shared_handles: Handles) -> None:
        """Mark on the panel's top edge each point that has no value to draw, with a marker that says why."""
        too_high = (line.y > self._ceiling) & ~line.grows
        diverged = np.array([point.status == "diverged" for point in line.points])
        for selected, marker, label in (
            (too_high, "^", "off the scale"),
            (line.grows, "*", "cost grows"),
            (diverged, "x", "diverged"),
        ):
            if selected.any():
                on_edge: Any = {"transform": panel.get_xaxis_transform() + line.shift, "clip_on": False}
                # In this transform x is in data units, and y = 1 is the panel's top edge.
                top = np.ones(selected.sum())
                panel.plot(line.x[selected], top, marker, color=line.style["color"], markersize=7, **on_edge)
                panel.margins(y=0.1)
                shared_handles[label] = Line2D([], [], linestyle="", marker=marker, color=GREY)

    def _draw_bounds(self, panel: Axes, lines: list[list[Point]], shared_handles: Handles) -> None:
        """Draw the costs with no exchange and with no constraint, once for all the lines that share them."""
        for bound, dashes in (("no_exchange", "--"), ("no_constraint", ":")):
            distinct_curves = {}
            for points in lines:
                x = self._axis.place([point.settings[0] for point in points])
                y = np.array([getattr(point, bound) * self._quantity.scale(point) for point in points])
                # As text, curves that differ only by rounding get the same key, and so do their NaNs.
                rounded = tuple(f"{value:.9g}" for value in y)
                distinct_curves[rounded] = (np.sort(x), y[x.argsort()])

            label = bound.replace("_", " ")
            style: Any = {"color": GREY, "linestyle": dashes, "label": label, "zorder": 1}
            for x, y in distinct_curves.values():
                finite = y[np.isfinite(y)]
                if not finite.size:
                    continue
                is_flat = np.ptp(finite) <= ROUNDING * finite[0]
                if is_flat:
                    shared_handles[label] = panel.axhline(finite[0], **style)
                else:
                    (shared_handles[label],) = panel.plot(x, y, **style)


def _stored_curves(sweep: SweepTable, quantity: Quantity) -> dict[Settings, tuple[list[Any], Floats]]:
    """Return the sweep's exact curves of this quantity, as the first key's values and the quantity's.

    The curves are long-run figures, so they do not fit runs that show a transient.
    """
    if not (quantity.is_cost or quantity.is_imbalance) or has_transients(sweep):
        return {}
    field = "theory" if quantity.is_cost else "imbalance"
    return {
        tuple(curve["series"]): (curve["x"], np.array(curve[field], float))
        for curve in sweep.header["curves"]
        if field in curve
    }


def _ceiling(points: list[Point], quantity: Quantity) -> float:
    """Return the highest value that is drawn to scale. Only a cost has a limit, and only if some point is below it."""
    if not quantity.is_cost:
        return np.inf
    # This is 0 if no point has a cost with no exchange.
    ceiling = float(HEADROOM * np.nanmax([0, *(point.no_exchange * quantity.scale(point) for point in points)]))
    if ceiling > 0 and any(quantity.of(point) <= ceiling for point in points):
        return ceiling
    return np.inf


def _column_count(panels: int, figure: Figure) -> int:
    if figure.get_figwidth() < NARROW:
        return 1
    if panels == 4:  # Two by two, rather than three and one.
        return 2
    return min(panels, 3)
