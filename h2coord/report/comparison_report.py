"""A comparison's report: a sweep's, led by the paired differences."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from h2coord.report import sweep_report
from h2coord.report.charts import BLUE, GREY, VERMILION, Chart, legend_above, wrapped
from h2coord.report.choices import FigureOptions
from h2coord.report.differences import differences_table, pairing_remark, sentences
from h2coord.report.key_words import in_sentence, phrase
from h2coord.report.page import Page
from h2coord.report.sweep_constraint import is_broken
from h2coord.sweeps.differences import Difference
from h2coord.sweeps.pooling import pool
from h2coord.sweeps.table import SweepTable

MAX_DRAWN_DIFFERENCES = 30


def compose(table: SweepTable, differences: list[Difference], choices: FigureOptions) -> Page:
    page = sweep_report.compose(table, choices)
    first_sentence, *other_sentences = sentences(table, differences)

    charts = {}
    drawn = [pair for pair in differences if pair.difference is not None][:MAX_DRAWN_DIFFERENCES]
    if drawn:
        caption = f"{pairing_remark(table)} Bars are 95% intervals."
        paint = partial(_paint_differences, table, drawn)
        charts["difference"] = Chart("The paired difference", caption, paint, choices.size)
    return replace(
        page,
        answer=first_sentence,
        more_answers=other_sentences,
        answer_table=differences_table(table, differences[: sweep_report.MAX_ROWS]),
        charts=charts | page.charts,
    )


def _paint_differences(table: SweepTable, differences: list[Difference], figure: Figure) -> None:
    """Draw a row for each difference, with its interval and its exact value."""
    (key,) = table.axes
    rows = np.arange(len(differences))
    figure.set_figheight(1.3 + 0.5 * len(rows))
    panel = figure.subplots()

    measured = np.array([pair.difference for pair in differences], float)
    # A row of low ends and a row of high ends. A NaN draws no bar.
    ends: Any = np.array([pair.interval or [np.nan, np.nan] for pair in differences]).T
    panel.errorbar(measured, rows, xerr=np.abs(ends - measured), fmt="o", color=BLUE, capsize=4, label="measured")

    breaking_values = {point.settings[0] for point in pool(table) if is_broken(table, point)}
    broken = np.array([pair.value in breaking_values for pair in differences])
    if broken.any():
        hollow: Any = {"color": BLUE, "markerfacecolor": "white", "zorder": 3, "label": "constraint broken"}
        panel.plot(measured[broken], rows[broken], "o", **hollow)

    exact = np.array([pair.exact for pair in differences], float)
    if np.isfinite(exact).any():
        panel.vlines(exact, rows - 0.3, rows + 0.3, color=VERMILION, linewidth=2, label="exact")

    panel.axvline(0, color=GREY, linestyle="--")
    panel.set_yticks(rows, [wrapped(phrase(key, pair.value, table.scenario), 18) for pair in differences])
    reference = in_sentence(key, differences[0].than, table.scenario)
    panel.set_xlabel(wrapped(f"total cost, less that with {reference}", 60))
    panel.set_ylim(len(rows) - 0.4, -0.6)  # Reversed, so that the first row is on top.
    panel.grid(visible=False, axis="y")
    legend_above(figure, panel)
