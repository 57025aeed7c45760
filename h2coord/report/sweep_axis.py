"""How a sweep's figures show the values of a key: as places along an axis, or as the colours of series."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from h2coord.common.arrays import Floats, ceil_div
from h2coord.report.charts import COLOURS, MARKERS, wrapped
from h2coord.report.key_words import axis_label, cell, is_number, key_unit
from h2coord.report.numbers import time_unit

MAX_LEGEND_ENTRIES = 40
MAX_TICKS = 12
TICKS_PER_INCH = 1.4
MAX_LINEAR_INTERVALS = 9
# On a log axis with no more values than this, each value gets a tick.
MAX_LOG_TICKS = 8
# The ratio of the largest value to the smallest from which an axis is logarithmic. Counts tend to double.
LOG_RATIO = 100
LOG_RATIO_OF_COUNTS = 16
# With 0 among the values, an axis is logarithmic only if the largest is over this many times the median positive one.
# So evenly spaced values from 0 stay on a linear axis.
LOG_RATIO_TO_MEDIAN = 8
LETTERS_PER_INCH = 11
LABEL_LETTERS_PER_INCH = 12
MARKER_SIZE = 4.5


@dataclass(frozen=True)
class Axis:
    """Where a key's values lie along a figure's x axis. Values that are not all numbers are spaced evenly."""

    key: str
    values: list[Any]
    scenario: Mapping[str, Any]
    """It names the kinds, and the units of the states and inputs."""

    @property
    def is_numeric(self) -> bool:
        return all(map(is_number, self.values))

    def label(self, width_inches: float) -> str:
        letters = int(LABEL_LETTERS_PER_INCH * width_inches)
        _, symbol = self._unit
        return wrapped(axis_label(self.key, self.scenario, self.values, symbol), letters)

    @property
    def _unit(self) -> tuple[float, str | None]:
        """The size of the axis's unit in the key's values, and its symbol if the key is a time."""
        if self.is_numeric and key_unit(self.key) == "s":
            return time_unit(max(self.values))
        if key_unit(self.key) == "%":
            return 0.01, None
        return 1, None

    @property
    def _is_count(self) -> bool:
        return self.key.endswith(".count")

    def place(self, values: list[Any]) -> Floats:
        """Return the x coordinates of these values."""
        if self.is_numeric:
            unit, _ = self._unit
            return np.asarray(np.array(values, float) / unit)
        return np.array([self.values.index(value) for value in values], float)

    def set_scale_and_ticks(self, panel: Axes, width_inches: float) -> None:
        if not self.is_numeric:
            self._label_categories(panel, width_inches)
            return
        self._choose_scale(panel)
        if panel.get_xscale() == "linear":
            # Matplotlib's own choice is for short numbers, and crowds such ones as 0.012 in a narrow panel.
            intervals = min(int(TICKS_PER_INCH * width_inches) + 1, MAX_LINEAR_INTERVALS)
            steps = [1, 2, 5, 10] if self._is_count else [1, 2, 2.5, 5, 10]
            panel.xaxis.set_major_locator(MaxNLocator(intervals, steps=steps, integer=self._is_count))
        elif len(self.values) <= MAX_LOG_TICKS:
            places = self.place(self.values)
            panel.set_xticks(places, [f"{x:,g}" for x in places])
            panel.set_xticks([], minor=True)

    def _label_categories(self, panel: Axes, width_inches: float) -> None:
        """Label the ticks with the values, slanted if some word would not fit between two ticks."""
        ticks = spaced_ticks(len(self.values), 2 * MAX_TICKS)
        labels = [cell(self.key, self.values[tick]) for tick in ticks]
        letters_per_tick = int(LETTERS_PER_INCH * width_inches / len(ticks))
        longest_word = max(map(len, " ".join(labels).split()), default=0)
        if longest_word <= letters_per_tick:
            panel.set_xticks(ticks, [wrapped(label, max(letters_per_tick, 10)) for label in labels])
        else:
            panel.set_xticks(ticks, [wrapped(label, 18) for label in labels], rotation=30, ha="right")
        panel.set_xlim(-0.5, len(self.values) - 0.5)

    def _choose_scale(self, panel: Axes) -> None:
        """Make the axis logarithmic if the values span a wide range."""
        positive = [value for value in self.values if value > 0]
        log_ratio = LOG_RATIO_OF_COUNTS if self._is_count else LOG_RATIO
        spans_wide_range = len(positive) > 2 and max(positive) >= log_ratio * min(positive)
        suits_log_scale = spans_wide_range and min(self.values) >= 0
        if not suits_log_scale:
            return
        if len(positive) == len(self.values):
            panel.set_xscale("log")
        elif np.median(positive) < max(positive) / LOG_RATIO_TO_MEDIAN:
            unit, _ = self._unit
            # Linear from 0 to the smallest positive value, and logarithmic beyond.
            panel.set_xscale("symlog", linthresh=min(positive) / unit, linscale=0.6)


def spaced_ticks(count: int, most: int = MAX_TICKS) -> range:
    """Return the indices of those of `count` values that get a tick."""
    return range(0, count, ceil_div(count, most))


def series_styles(count: int) -> list[dict[str, Any]]:
    """Return a colour and a marker for each series. More series than the palette has colours get ordered shades."""
    colours: Any = COLOURS
    if count > len(COLOURS):
        # The shades stop short of the map's palest yellow.
        colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.92, count))
    return [{"color": colours[index], "marker": MARKERS[index % len(MARKERS)]} for index in range(count)]
