"""The look of every figure, and a figure with its caption."""

import io
import textwrap
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from h2coord.common.arrays import ceil_div
from h2coord.report.choices import Size

# Okabe and Ito's palette, which colour-blind readers can tell apart. Its yellow, faint on white, comes last.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#C9B700"]
BLUE, VERMILION, GREEN, SKY, GREY = COLOURS[0], COLOURS[1], COLOURS[2], COLOURS[5], "#666666"
MARKERS = "osDvP<>h"
COST = "cost (mean of z′z)"
WIDTH, NARROW = 8.0, 5.0
_STYLE: Any = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 6),
    "grid.color": "#EBEBEB",
    "font.size": 9.5,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "text.usetex": False,
}
_UNDATED = {
    "svg": {"Date": None, "Creator": None, "Format": None, "Type": None},
    "pdf": {"CreationDate": None},
    "png": {},
}


class _NotebookFigure(Figure):
    """A figure made without pyplot would show in a notebook only as its name."""

    def _repr_png_(self) -> bytes:
        data = io.BytesIO()
        self.savefig(data, format="png", dpi=110)
        return data.getvalue()


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    paint: Callable[[Figure], None]

    size: Size | None = None

    def _style(self) -> Any:
        """A figure for one column of a paper has that paper's small type."""
        return _STYLE | ({"font.size": 8, "legend.fontsize": 7} if self.size and self.size[0] < NARROW else {})

    def draw(self) -> Figure:
        width, height = self.size or (WIDTH, None)
        with matplotlib.rc_context(self._style()):
            figure = _NotebookFigure(figsize=(width, 3.4), layout="constrained")
            self.paint(figure)
        natural = figure.get_figheight()
        # Several panels are given the height that they cannot do without.
        least = 0.55 * natural * (len(figure.axes) > 1)
        figure.set_figheight(max(height, least) if height else natural * max(width / WIDTH, 0.8))
        return figure

    def render(self, format: str) -> bytes:
        data = io.BytesIO()
        # The salt keeps the ids of several figures in one page apart, and the same from run to run.
        with matplotlib.rc_context(self._style() | {"svg.hashsalt": self.title}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.draw().savefig(data, format=format, dpi=200, metadata=_UNDATED[format], facecolor="white")
        return data.getvalue()


def literal(text: object, longest: int = 44) -> str:
    """The user's text, cut to fit, and not read as mathematics."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return (printable if len(printable) <= longest else f"{printable[: longest - 1]}…").replace("$", r"\$")


def wrapped(text: object, letters: int) -> str:
    """As `literal`, on as many short lines as it needs."""
    return "\n".join(textwrap.wrap(literal(text, 4 * letters), letters, break_long_words=False))


def panels(figure: Figure, labels: list[str], heights: list[float] | None = None) -> list[Axes]:
    """Stacked over one time axis."""
    heights = heights or [1.5 if len(labels) > 1 else 2.0] * len(labels)
    figure.set_figheight(0.9 + sum(heights))
    axes: list[Axes] = list(figure.subplots(len(labels), sharex=True, squeeze=False, height_ratios=heights)[:, 0])
    for panel, label in zip(axes, labels, strict=True):
        # A unit goes on a line of its own, or a long name would not fit beside a short panel.
        panel.set_ylabel(literal(label).replace(" (", "\n(" if len(label) > 16 else " ("))
        panel.margins(x=0)
    figure.align_ylabels(axes)
    return axes


def legend_above(figure: Figure, *axes: Axes) -> None:
    labelled = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in axes)
    legend(figure, {label: handle for pairs in labelled for handle, label in pairs})


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """The figure grows by what a legend of many rows takes."""
    if entries:
        letters = figure.get_figwidth() * (17 if figure.get_figwidth() < NARROW else 13)
        columns = int(np.clip(letters // (max(map(len, entries)) + 7), 1, len(entries)))
        rows = ceil_div(len(entries), columns)
        figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=ceil_div(len(entries), rows))
        figure.set_figheight(figure.get_figheight() + 0.2 * (rows - 1))
