"""A quantity along a sweep's first key, with a series for each value of the second and a panel for the rest."""

from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from h2coord.common.arrays import Floats, ceil_div
from h2coord.report.charts import COLOURS, GREY, MARKERS, NARROW, legend, literal, wrapped
from h2coord.report.key_words import axis_label, cell, in_words, is_number, key_unit, phrase
from h2coord.report.numbers import time_unit
from h2coord.report.quantities import Quantity
from h2coord.report.sweep_answer import is_broken
from h2coord.sweeps.curves import SMOOTH_VALUES
from h2coord.sweeps.pooling import Point, has_transients
from h2coord.sweeps.table import SweepTable

MAX_ENTRIES = 40
MAX_TICKS = 12
# A loop that is about to diverge would squash everything else, so the axis stops this far above no exchange.
HEADROOM = 1.6
# In points: how far apart the series' error bars stand, and how far all of them may spread.
DODGE, MOST_DODGE = 4.5, 22


@dataclass(frozen=True)
class Axis:
    """Where a key's values lie along a figure."""

    key: str
    values: list[Any]

    @property
    def is_numeric(self) -> bool:
        return all(map(is_number, self.values))

    @property
    def unit(self) -> tuple[float, str | None]:
        if self.is_numeric and key_unit(self.key) == "s":
            return time_unit(max(self.values))
        return 0.01 if key_unit(self.key) == "%" else 1, None

    def place(self, values: list[Any]) -> Floats:
        if self.is_numeric:
            return np.asarray(np.array(values, float) / self.unit[0])
        return np.array([self.values.index(value) for value in values], float)

    def dress(self, panel: Axes, inches: float) -> None:
        values, is_count = self.values, self.key.endswith(".count")
        if not self.is_numeric:
            ticks = range(0, len(values), ceil_div(len(values), 2 * MAX_TICKS))
            letters, words = int(11 * inches / len(ticks)), [cell(self.key, values[tick]) for tick in ticks]
            if max(len(word) for label in words for word in label.split() or [""]) <= letters:
                panel.set_xticks(ticks, [wrapped(label, max(letters, 10)) for label in words])
            else:
                panel.set_xticks(ticks, [wrapped(label, 18) for label in words], rotation=30, ha="right")
            panel.set_xlim(-0.5, len(values) - 0.5)
            return
        positive = [value for value in values if value > 0]
        if len(positive) > 2 and min(values) >= 0 and max(positive) >= (16 if is_count else 100) * min(positive):
            if len(positive) == len(values):
                panel.set_xscale("log")
            elif np.median(positive) < max(positive) / 8:
                panel.set_xscale("symlog", linthresh=min(positive) / self.unit[0], linscale=0.6)
        if panel.get_xscale() != "linear" and len(values) <= MAX_TICKS // 2 + 2:
            panel.set_xticks(self.place(values), [f"{x:,g}" for x in self.place(values)])
            panel.set_xticks([], minor=True)
        elif is_count and panel.get_xscale() == "linear":
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))

    @property
    def label(self) -> str:
        return literal(axis_label(self.key, self.unit[1]), 60)


def series_looks(count: int) -> list[dict[str, Any]]:
    """More series than the palette has colours get shades, in their order."""
    shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.92, count))
    return [
        {"color": COLOURS[index] if count <= len(COLOURS) else shades[index], "marker": MARKERS[index % len(MARKERS)]}
        for index in range(count)
    ]


class Curves:
    def __init__(self, sweep: SweepTable, points: list[Point], quantity: Quantity) -> None:
        self._keys, self._quantity = list(sweep.axes), quantity
        self._sweep = sweep
        self._marks_broken = quantity.column != "constraint_rms"
        self._axis = Axis(self._keys[0], list(dict.fromkeys(sweep.axes[self._keys[0]])))
        self._series = list(dict.fromkeys(point.settings[1:2] for point in points))
        self.panels: dict[tuple[Any, ...], dict[tuple[Any, ...], list[Point]]] = {}
        for point in points:
            self.panels.setdefault(point.settings[2:], {}).setdefault(point.settings[1:2], []).append(point)
        is_cost = quantity.column is None
        stored = "theory" if is_cost else "imbalance" if quantity.column == "constraint_rms" else None
        self._smooth = {
            tuple(curve["series"]): (curve["x"], np.array(curve[stored], float))
            for curve in sweep.header["curves"]
            if stored in curve and not has_transients(sweep)
        }
        self._ceiling = HEADROOM * np.nanmax([0, *(point.no_exchange * quantity.share(point) for point in points)])
        if not (is_cost and self._ceiling and any(quantity.of(point) <= self._ceiling for point in points)):
            self._ceiling = np.inf
        self._largest = np.nanmax([0, *map(quantity.of, points)])
        self.is_dodged = len(self._series) > 1 and is_cost and any(np.isfinite(point.low) for point in points)

    def _is_smooth(self, line: list[Point]) -> bool:
        """Whether its exact values are known between the points too, or as good as."""
        exact = [self._quantity.exact(point) for point in line]
        is_dense = len(line) > 1 and np.isfinite(exact).all() and (len(line) >= SMOOTH_VALUES or np.ptp(exact) == 0)
        return line[0].settings[1:] in self._smooth or bool(self._axis.is_numeric and is_dense)

    @property
    def has_joins(self) -> bool:
        lines = (line for panel in self.panels.values() for line in panel.values())
        return self._axis.is_numeric and not all(map(self._is_smooth, lines))

    def paint(self, names: list[tuple[Any, ...]], figure: Figure) -> None:
        """These of the panels."""
        most = 1 if figure.get_figwidth() < NARROW else 2 if len(names) in (2, 4) else 3
        columns = min(len(names), most)
        rows = ceil_div(len(names), columns)
        figure.set_figheight(4.2 if len(names) == 1 else 0.9 + 2.5 * rows)
        axes = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
        for spare in axes[len(names) :]:
            spare.remove()
        looks, entries, extras = series_looks(len(self._series)), dict[Any, Any](), dict[str, Any]()
        for number, (name, panel) in enumerate(zip(names, axes, strict=False)):
            for index, series in enumerate(self._series):
                if line := self.panels[name].get(series):
                    drawn = self._draw_series(panel, line, index, looks[index], extras)
                    entries[series] = entries.get(series, {}) | drawn
            self._draw_bounds(panel, list(self.panels[name].values()), extras)
            panel.margins(x=0.04 + 0.025 * columns * self.is_dodged)
            self._axis.dress(panel, figure.get_figwidth() / columns)
            if not any(np.isfinite(self._quantity.of(point)) for line in self.panels[name].values() for point in line):
                panel.text(0.5, 0.5, "no values", ha="center", color=GREY, transform=panel.transAxes)
            panel.set_title(wrapped(in_words(self._keys[2:], name), 84 // columns), fontsize="medium", pad=9)
            if number >= len(names) - columns:
                panel.set_xlabel(self._axis.label)
            if number % columns == 0:
                panel.set_ylabel(self._quantity.label.replace(" (", "\n(" if rows > 1 else " ("))
        if self._quantity.column and axes[0].get_ylim()[0] < 0:  # None of those can be negative.
            top = axes[0].get_ylim()[1] if self._largest else 1
            axes[0].set_ylim(-0.03 * top, top)
        legend(figure, self._series_entries(figure, axes[: len(names)], entries, looks) | extras)

    def _series_entries(
        self, figure: Figure, axes: list[Axes], drawn: dict[Any, dict[str, Any]], looks: list[dict[str, Any]]
    ) -> dict[str, Any]:
        if self._series == [()]:
            return drawn[()]
        key, values = self._keys[1], [value for (value,) in self._series]
        if len(values) > MAX_ENTRIES:
            shades = matplotlib.colors.ListedColormap([look["color"] for look in looks])
            scale = ScalarMappable(Normalize(-0.5, len(values) - 0.5), shades)
            ticks = range(0, len(values), ceil_div(len(values), MAX_TICKS))
            bar = figure.colorbar(scale, ax=axes, label=literal(axis_label(key)))
            bar.set_ticks(ticks, labels=[literal(cell(key, values[tick]), 20) for tick in ticks])
            return {}
        entries: dict[str, Any] = {}
        for series, look in zip(self._series, looks, strict=True):
            parts, label = drawn.get(series, {}), literal(phrase(key, series[0]))
            while label in entries:  # Long names that were cut may be alike.
                label += " "
            style: Any = parts["exact"].get_linestyle() if "exact" in parts else ""
            entries[label] = Line2D([], [], linestyle=style, markersize=4.5, **look)
        return entries

    def _draw_series(
        self, panel: Axes, line: list[Point], index: int, look: dict[str, Any], extras: dict[str, Any]
    ) -> dict[str, Any]:
        quantity, x = self._quantity, self._axis.place([point.settings[0] for point in line])
        line, x = [line[at] for at in x.argsort()], np.sort(x)
        step = min(DODGE, MOST_DODGE / len(self._series)) * (self.is_dodged if self._axis.is_numeric else 4)
        aside = ScaledTranslation((index - (len(self._series) - 1) / 2) * step / 72, 0, panel.figure.dpi_scale_trans)
        y, exact = np.array([(quantity.of(point), quantity.exact(point)) for point in line]).T
        drawn, beside, is_run = {}, panel.transData + aside, any(point.status != "theory" for point in line)
        if curve := self._smooth.get(line[0].settings[1:]):
            theory = curve[1] * quantity.share(line[0])
            (drawn["exact"],) = panel.plot(self._axis.place(curve[0]), theory, color=look["color"], label="exact")
        elif self._is_smooth(line):
            (drawn["exact"],) = panel.plot(x, exact, color=look["color"], label="exact")
        else:
            if is_run and np.isfinite(exact).any():
                dash: Any = {"markersize": 9 if self._axis.is_numeric else 16, "transform": beside, "label": "exact"}
                (drawn["exact"],) = panel.plot(x, exact, "_", color=look["color"], **dash)
            if self._axis.is_numeric:
                joined = np.where(np.isfinite(exact), exact, np.where(y <= self._ceiling, y, np.nan))
                panel.plot(x, joined, ":", color=look["color"], linewidth=0.9)

        grows = np.array([point.grows for point in line])
        shown = (y <= self._ceiling) & ~grows
        bars = np.array([point.bars for point in line]).T
        bars *= [quantity.share(point) if quantity.column is None else np.nan for point in line]
        broken = np.array([self._marks_broken and is_broken(self._sweep, point) for point in line])
        for some, face in ((shown & ~broken, look["color"]), (shown & broken, "white")):
            if some.any():
                marks: Any = {"linestyle": "", "capsize": 2, "markersize": 4.5, "markerfacecolor": face, **look}
                errors = bars[:, some] if np.isfinite(bars[:, some]).any() else None
                panel.errorbar(x[some], y[some], errors, transform=beside, **marks)
        # What is drawn aside does not count towards the limits of the axes by itself.
        reach = np.concatenate([y, exact, y - bars[0], y + bars[1]])[np.tile(shown, 4)]
        panel.update_datalim(np.column_stack([np.tile(x[shown], 4), reach])[np.isfinite(reach)])
        panel.update_datalim(np.column_stack([x, x]), updatey=False)
        panel.autoscale()
        if shown.any() and is_run:
            drawn["measured"] = Line2D([], [], linestyle="", markersize=4.5, **look)
        if (shown & broken).any():
            extras["constraint broken"] = Line2D([], [], linestyle="", marker="o", color=GREY, markerfacecolor="white")
        beyond = {
            ("^", "off the scale"): (y > self._ceiling) & ~grows,
            ("*", "cost grows"): grows,
            ("x", "diverged"): np.array([point.status == "diverged" for point in line]),
        }
        for (marker, words), where in beyond.items():
            if where.any():
                top: Any = {"transform": panel.get_xaxis_transform() + aside, "clip_on": False, "markersize": 7}
                panel.plot(x[where], np.ones(where.sum()), marker, color=look["color"], **top)
                panel.margins(y=0.1)
                extras[words] = Line2D([], [], linestyle="", marker=marker, color=GREY)
        return drawn

    def _draw_bounds(self, panel: Axes, lines: list[list[Point]], extras: dict[str, Any]) -> None:
        for bound, dashes in (("no_exchange", "--"), ("no_constraint", ":")) if self._quantity.column is None else ():
            style: Any = {"color": GREY, "linestyle": dashes, "label": bound.replace("_", " "), "zorder": 1}
            distinct = {}
            for line in lines:
                x = self._axis.place([point.settings[0] for point in line])
                y = np.array([getattr(point, bound) * self._quantity.share(point) for point in line])
                distinct[tuple(f"{value:.9g}" for value in y)] = np.sort(x), y[x.argsort()]
            for x, y in distinct.values():
                if (known := y[np.isfinite(y)]).size:
                    is_level = np.ptp(known) <= 1e-9 * known[0]
                    extras[style["label"]] = (
                        panel.axhline(known[0], **style) if is_level else panel.plot(x, y, **style)[0]
                    )
