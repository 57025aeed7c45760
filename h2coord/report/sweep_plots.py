"""A sweep's other figures: a heat map of two keys, and cost against imbalance."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from h2coord.common.arrays import Floats
from h2coord.report.charts import GREY, legend, literal, unit_on_next_line, wrapped
from h2coord.report.key_words import axis_label, cell, in_words
from h2coord.report.numbers import format_number
from h2coord.report.quantities import QUANTITIES, Quantity
from h2coord.report.sweep_axis import MARKER_SIZE, MAX_LEGEND_ENTRIES, MAX_TICKS, series_styles, spaced_ticks
from h2coord.report.sweep_constraint import cost_without_penalty, is_broken
from h2coord.sweeps.curves import PENALTY
from h2coord.sweeps.pooling import Point
from h2coord.sweeps.table import SweepTable

MAX_LABELLED_CELLS = 120
MAX_LABELLED_COLUMNS_PER_INCH = 1.5
# A larger map is stored as an image, with no text in its cells, to keep the file small.
MAX_VECTOR_CELLS = 2500
# The ratio of the largest value to the smallest above which the colours are on a log scale.
LOG_COLOUR_RATIO = 20
# Below this place on the colour scale, a cell is too dark for black text.
DARK_BELOW = 0.6
# Two penalties' labels must be this far apart in x or in y, as shares of the data's range.
LABEL_SPACING = [0.1, 0.05]


def heat_map(sweep: SweepTable, points: list[Point], quantity: Quantity, figure: Figure) -> None:
    """Draw a cell for each point of a sweep over two keys, coloured by the quantity."""
    x_key, y_key = sweep.axes
    xs = list(dict.fromkeys(sweep.axes[x_key]))
    ys = list(dict.fromkeys(sweep.axes[y_key]))
    # Each point by its row and column.
    cells = {(ys.index(point.settings[1]), xs.index(point.settings[0])): point for point in points}
    values = np.full((len(ys), len(xs)), np.nan)
    for place, point in cells.items():
        if not point.grows:
            values[place] = quantity.of(point)

    figure.set_figheight(float(np.clip(1.2 + 0.45 * len(ys), 2.6, 6)))
    panel = figure.subplots()
    scale = _colour_scale(values)
    is_image = values.size > MAX_VECTOR_CELLS
    mesh = panel.pcolormesh(
        range(len(xs)), range(len(ys)), values, cmap="viridis", norm=scale, shading="nearest", rasterized=is_image
    )
    figure.colorbar(mesh, label=unit_on_next_line(literal(quantity.label_in(sweep.scenario), 80)))

    if not is_image:
        most_columns = MAX_LABELLED_COLUMNS_PER_INCH * figure.get_figwidth()
        has_room = values.size <= MAX_LABELLED_CELLS and len(xs) <= most_columns
        for (row, column), point in cells.items():
            value = values[row, column]
            text = _cell_text(sweep, point, value, has_room=has_room)
            if text:
                colour = "white" if np.isfinite(value) and scale(value) < DARK_BELOW else "black"
                panel.text(column, row, text, ha="center", va="center", color=colour, fontsize="small")

    for axis, key, settings, letters in ((panel.xaxis, x_key, xs, 14), (panel.yaxis, y_key, ys, 30)):
        ticks = spaced_ticks(len(settings))
        axis.set_ticks(ticks, [wrapped(cell(key, settings[tick]), letters) for tick in ticks])
    if not is_image and any(is_broken(sweep, point) for point in points):
        panel.set_title("* constraint broken", loc="right", fontsize="small")
    panel.set_xlabel(wrapped(axis_label(x_key, sweep.scenario, xs), 60))
    panel.set_ylabel(wrapped(axis_label(y_key, sweep.scenario, ys), 28))
    panel.grid(visible=False)


def _colour_scale(values: Floats) -> Normalize:
    finite = values[np.isfinite(values)]
    if not finite.size:
        finite = np.ones(1)  # No cell has a colour, so any scale will do.
    is_positive_and_wide = 0 < LOG_COLOUR_RATIO * finite.min() < finite.max()
    if is_positive_and_wide:
        return LogNorm(finite.min(), finite.max())
    return Normalize(finite.min(), finite.max() or 1)


def _cell_text(sweep: SweepTable, point: Point, value: float, *, has_room: bool) -> str:
    """Return a cell's value, or why it has none. A star for a broken constraint fits even where those do not."""
    star = "*" if is_broken(sweep, point) else ""
    if not has_room:
        return star
    if np.isfinite(value):
        return format_number(value, 3) + star
    if point.grows:
        return "grows"
    if point.status in ("theory", "completed"):
        return "unknown"
    return point.status


def trade_off(sweep: SweepTable, points: list[Point], quantity: Quantity, figure: Figure) -> None:
    """Draw the agents' own cost against the imbalance, with a series over the penalty for each other setting."""
    penalty_index = list(sweep.axes).index(PENALTY)
    other_keys = [key for key in sweep.axes if key != PENALTY]
    series: dict[tuple[Any, ...], list[Point]] = {}
    for point in points:
        if point.is_steady and np.isfinite(point.imbalance):
            other_settings = point.settings[:penalty_index] + point.settings[penalty_index + 1 :]
            series.setdefault(other_settings, []).append(point)
    exact_curves = {tuple(curve["series"]): curve for curve in sweep.header.get("trade_offs", [])}

    figure.set_figheight(4.4)
    panel = figure.subplots()
    entries: dict[str, Any] = {}
    styles = series_styles(len(series))
    for number, (other_settings, line) in enumerate(series.items()):
        style = styles[number]
        scale = quantity.scale(line[0])
        curve = exact_curves.get(other_settings)
        if curve:
            x = np.array(curve["imbalance"])
            y = np.array(curve["cost"]) * scale
            (exact_handle,) = panel.plot(x, y, color=style["color"], label="exact")
            if not other_keys:
                entries["exact"] = exact_handle
            entries |= _mark_ends(panel, x, y)

        places = np.array([(point.imbalance, cost_without_penalty(point) * scale) for point in line])
        bars = scale * np.array([point.error_bars for point in line]).T
        y_bars = bars if np.isfinite(bars).any() else None
        imbalance_bars = np.array([point.imbalance_bars for point in line]).T
        x_bars = imbalance_bars if np.isfinite(imbalance_bars).any() else None
        marks: Any = {"linestyle": "", "capsize": 2, "markersize": MARKER_SIZE, **style}
        panel.errorbar(places[:, 0], places[:, 1], y_bars, x_bars, **marks)

        # A series is named by its other settings. A lone series has none, and is named by where its points come from.
        if len(series) <= MAX_LEGEND_ENTRIES:
            source = "exact" if line[0].status == "theory" else "measured"
            label = literal(in_words(other_keys, other_settings, sweep.scenario), 60) or source
            linestyle: Any = "-" if curve and label != "measured" else ""
            entries[label] = Line2D([], [], linestyle=linestyle, markersize=MARKER_SIZE, **style)
        if number == 0 and len(line) <= MAX_TICKS:
            _label_penalties(panel, [point.settings[penalty_index] for point in line], places)

    panel.margins(0.08)
    x_label = literal(QUANTITIES["constraint_rms"].label_in(sweep.scenario), 80)
    panel.set(xlabel=x_label, ylabel=quantity.label.replace(" (", ", without the penalty\n("))
    curve_ends_last = sorted(entries.items(), key=lambda entry: entry[0].endswith("constraint"))
    legend(figure, dict(curve_ends_last))


def _mark_ends(panel: Axes, x: Floats, y: Floats) -> dict[str, Any]:
    """Mark the ends of an exact curve, which runs from no constraint to the hard one. Returns their legend entries."""
    entries: dict[str, Any] = {}
    for end, marker, label in ((-1, "s", "hard constraint"), (0, "D", "no constraint")):
        ring: Any = {"markersize": 10, "markerfacecolor": "none", "linestyle": "", "marker": marker}
        (entries[label],) = panel.plot(x[end], y[end], color=GREY, label=label, **ring)
    return entries


def _label_penalties(panel: Axes, penalties: list[Any], places: Floats) -> None:
    """Write each point's penalty beside it, unless the label would run into an earlier one."""
    spacing = LABEL_SPACING * np.ptp(panel.dataLim.get_points(), axis=0)
    labelled: list[Floats] = []
    for penalty, place in zip(penalties, places, strict=True):
        is_clear = all(np.any(abs(place - other) > spacing) for other in labelled)
        is_hard_constraint = penalty == "default"
        if is_clear and not is_hard_constraint:
            labelled.append(place)
            text = f"λ = {cell(PENALTY, penalty)}"
            panel.annotate(text, tuple(place), (7, 6), textcoords="offset points", fontsize="small")
