"""A sweep's other figures: a heat map of two keys, and cost against imbalance."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from h2coord.common.arrays import ceil_div
from h2coord.report.charts import GREY, legend, literal, wrapped
from h2coord.report.key_words import axis_label, cell, in_words
from h2coord.report.numbers import format_number
from h2coord.report.quantities import IMBALANCE, Quantity
from h2coord.report.sweep_answer import is_broken, own_cost
from h2coord.report.sweep_curves import MAX_ENTRIES, MAX_TICKS, series_looks
from h2coord.sweeps.curves import PENALTY
from h2coord.sweeps.pooling import Point
from h2coord.sweeps.table import SweepTable

MAX_LABELLED_CELLS = 120


def heat_map(sweep: SweepTable, points: list[Point], quantity: Quantity, figure: Figure) -> None:
    (x_key, xs), (y_key, ys) = ((key, list(dict.fromkeys(values))) for key, values in sweep.axes.items())
    figure.set_figheight(float(np.clip(1.2 + 0.45 * len(ys), 2.6, 6)))
    panel, sizes = figure.subplots(), np.full((len(ys), len(xs)), np.nan)
    cells = {(ys.index(point.settings[1]), xs.index(point.settings[0])): point for point in points}
    for place, point in cells.items():
        sizes[place] = np.nan if point.grows else quantity.of(point)
    known = sizes[np.isfinite(sizes)] if np.isfinite(sizes).any() else np.ones(1)
    scale = (LogNorm if 0 < 20 * known.min() < known.max() else Normalize)(known.min(), known.max() or 1)
    mesh = panel.pcolormesh(
        range(len(xs)),
        range(len(ys)),
        sizes,
        cmap="viridis",
        norm=scale,
        shading="nearest",
        rasterized=sizes.size > 2500,
    )
    figure.colorbar(mesh, label=quantity.label.replace(" (", "\n("))
    is_labelled = sizes.size <= MAX_LABELLED_CELLS and len(xs) <= 1.5 * figure.get_figwidth()
    for (row, column), point in cells.items() if sizes.size <= 2500 else ():
        size, words = sizes[row, column], "*" * is_broken(sweep, point)
        if is_labelled:
            why_not = "grows" if point.grows else "unknown" if point.status in ("theory", "completed") else point.status
            words = format_number(size, 3) + words if np.isfinite(size) else why_not
        if words:
            colour = "white" if np.isfinite(size) and scale(size) < 0.6 else "black"
            panel.text(column, row, words, ha="center", va="center", color=colour, fontsize="small")
    for axis, key, values, longest in ((panel.xaxis, x_key, xs, 14), (panel.yaxis, y_key, ys, 30)):
        ticks = range(0, len(values), ceil_div(len(values), MAX_TICKS))
        axis.set_ticks(ticks, [wrapped(cell(key, values[tick]), longest) for tick in ticks])
    panel.set(xlabel=literal(axis_label(x_key)), ylabel=literal(axis_label(y_key)))
    panel.grid(visible=False)


def trade_off(sweep: SweepTable, points: list[Point], quantity: Quantity, figure: Figure) -> None:
    figure.set_figheight(4.4)
    panel, at = figure.subplots(), list(sweep.axes).index(PENALTY)
    keys, series = [key for key in sweep.axes if key != PENALTY], dict[tuple[Any, ...], list[Point]]()
    for point in points:
        if point.is_steady and np.isfinite(point.imbalance):
            series.setdefault(point.settings[:at] + point.settings[at + 1 :], []).append(point)
    designs = {tuple(curve["series"]): curve for curve in sweep.header.get("trade_offs", [])}
    entries: dict[str, Any] = {}
    for (name, line), look in zip(series.items(), series_looks(len(series)), strict=True):
        share = quantity.share(line[0])
        if curve := designs.get(name):
            x, y = np.array(curve["imbalance"]), np.array(curve["cost"]) * share
            (exact,) = panel.plot(x, y, color=look["color"], label="exact")
            entries |= {"exact": exact} if not keys else {}
            for end, marker, words in ((-1, "s", "hard constraint"), (0, "D", "no constraint")):
                ring: Any = {"markersize": 10, "markerfacecolor": "none", "linestyle": "", "marker": marker}
                (entries[words],) = panel.plot(x[end], y[end], color=GREY, label=words, **ring)
        x, y = np.array([(point.imbalance, own_cost(point) * share) for point in line]).T
        bars = share * np.array([point.bars for point in line]).T
        panel.errorbar(x, y, bars if np.isfinite(bars).any() else None, linestyle="", capsize=2, markersize=4.5, **look)
        if len(series) <= MAX_ENTRIES and (keys or line[0].status != "theory"):
            label = literal(in_words(keys, name), 60) or "measured"
            entries[label] = Line2D([], [], linestyle="-" if keys and curve else "", markersize=4.5, **look)
        if len(line) <= MAX_TICKS and name == next(iter(series)):
            said, room = list[Any](), [0.1, 0.05] * np.ptp(panel.dataLim.get_points(), axis=0)
            for point, place in zip(line, zip(x, y, strict=True), strict=True):
                if (penalty := point.settings[at]) != "default" and all(
                    np.any(abs(place - other) > room) for other in said
                ):
                    said.append(np.array(place))
                    words = f"λ = {cell(PENALTY, penalty)}"
                    panel.annotate(words, place, (7, 6), textcoords="offset points", fontsize="small")
    panel.margins(0.08)
    panel.set(xlabel=IMBALANCE, ylabel=quantity.label.replace(" (", ", without the penalty\n("))
    legend(figure, dict(sorted(entries.items(), key=lambda entry: entry[0].endswith("constraint"))))
