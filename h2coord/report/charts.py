"""The look of every figure, and `Chart`, which is a figure with its title and caption.

Figures are made without pyplot, and the style applies only while one is drawn, so the user's own Matplotlib settings
stay as they were. Lengths are in inches.
"""

import io
import textwrap
import warnings
from collections.abc import Callable, Iterable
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
BLUE = COLOURS[0]
VERMILION = COLOURS[1]
GREEN = COLOURS[2]
SKY = COLOURS[5]
GREY = "#666666"
MARKERS = "osDvP<>h"

DEFAULT_WIDTH = 8.0
DEFAULT_HEIGHT = 3.4
# A figure narrower than this is taken to be for one column of a paper.
NARROW = 5.0
# With no height chosen, a figure narrower than the default is lower too, down to this share of its painter's height.
MIN_HEIGHT_SCALE = 0.8
# Several panels keep this share of their painter's height, whatever height the user chooses.
MIN_HEIGHT_SCALE_OF_PANELS = 0.55
# The height that a figure needs besides that of its stacked panels.
PANELS_MARGIN_HEIGHT = 0.9
LEGEND_ROW_HEIGHT = 0.2
# The room that a legend entry's marker and gaps take, in letters.
LEGEND_HANDLE_LETTERS = 7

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
    # Text stays text in an SVG, and a PDF embeds TrueType fonts, which are its "Type 42".
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "text.usetex": False,
}
# Metadata with no date, so that the same result gives the same file.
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
    """A figure that is yet to be drawn. `paint` fills an empty figure, and may set the height that it needs."""

    title: str
    caption: str
    paint: Callable[[Figure], None]
    size: Size | None = None

    def _style(self) -> Any:
        """Return Matplotlib's settings. A figure for one column of a paper has that paper's small type."""
        if self.size and self.size[0] < NARROW:  # A size is a width and a height.
            return _STYLE | {"font.size": 8, "legend.fontsize": 7}
        return _STYLE

    def draw(self) -> Figure:
        width, height = self.size or (DEFAULT_WIDTH, None)
        with matplotlib.rc_context(self._style()):
            figure = _NotebookFigure(figsize=(width, DEFAULT_HEIGHT), layout="constrained")
            self.paint(figure)

        natural_height = figure.get_figheight()
        if not height:
            height = natural_height * max(width / DEFAULT_WIDTH, MIN_HEIGHT_SCALE)
        elif len(figure.axes) > 1:
            height = max(height, MIN_HEIGHT_SCALE_OF_PANELS * natural_height)
        figure.set_figheight(height)
        return figure

    def render(self, format: str) -> bytes:
        """Draw the figure, and return the contents of an svg, pdf or png file."""
        data = io.BytesIO()
        # The salt keeps the ids of several figures in one page apart, and the same from run to run.
        with matplotlib.rc_context(self._style() | {"svg.hashsalt": self.title}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.draw().savefig(data, format=format, dpi=200, metadata=_UNDATED[format], facecolor="white")
        return data.getvalue()


def literal(text: object, longest: int = 44) -> str:
    """Return the user's text, cut to fit, and escaped so that Matplotlib does not read it as mathematics."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(printable) > longest:
        printable = f"{printable[: longest - 1]}…"
    return printable.replace("$", r"\$")


def wrapped(text: object, letters: int) -> str:
    """Return the text as `literal` does, on about four lines at most of this many letters."""
    return "\n".join(textwrap.wrap(literal(text, 4 * letters), letters, break_long_words=False))


def unit_on_next_line(label: str) -> str:
    return label.replace(" (", "\n(")


def panels(figure: Figure, labels: list[str], heights: list[float] | None = None) -> list[Axes]:
    """Make a panel for each y label, stacked over one time axis."""
    if not heights:
        height = 1.5 if len(labels) > 1 else 2.0
        heights = [height] * len(labels)
    figure.set_figheight(PANELS_MARGIN_HEIGHT + sum(heights))
    axes: list[Axes] = list(figure.subplots(len(labels), sharex=True, squeeze=False, height_ratios=heights)[:, 0])

    for panel, label in zip(axes, labels, strict=True):
        is_taller_than_panel = len(label) > 16
        text = literal(label)
        panel.set_ylabel(unit_on_next_line(text) if is_taller_than_panel else text)
        panel.margins(x=0)
    figure.align_ylabels(axes)
    return axes


def labelled(axes: Iterable[Axes]) -> dict[str, Any]:
    """Return a handle for all that is labelled in these panels, with each label once."""
    entries: dict[str, Any] = {}
    for panel in axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    return entries


def legend_above(figure: Figure, *axes: Axes) -> None:
    """Add one legend for all that is labelled in these panels."""
    legend(figure, labelled(axes))


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """Add a legend above the panels, from a handle for each label. The figure grows by each row after the first."""
    if not entries:
        return
    width = figure.get_figwidth()
    letters_per_inch = 17 if width < NARROW else 13
    letters_per_entry = max(map(len, entries)) + LEGEND_HANDLE_LETTERS
    most_columns = int(np.clip(width * letters_per_inch // letters_per_entry, 1, len(entries)))
    rows = ceil_div(len(entries), most_columns)
    # The fewest columns that need no more rows, so that the rows are about equally full.
    columns = ceil_div(len(entries), rows)

    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)
    figure.set_figheight(figure.get_figheight() + LEGEND_ROW_HEIGHT * (rows - 1))
