"""A comparison's report: a sweep's, led by the paired differences."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from h2coord.report import sweep_report
from h2coord.report.charts import BLUE, GREY, VERMILION, Chart, legend_above, wrapped
from h2coord.report.choices import Choices
from h2coord.report.differences import method, sentences
from h2coord.report.key_words import in_sentence, phrase
from h2coord.report.page import Page
from h2coord.report.sweep_answer import is_broken
from h2coord.sweeps.differences import Difference
from h2coord.sweeps.pooling import pool
from h2coord.sweeps.table import SweepTable

MAX_DRAWN = 30


def compose(table: SweepTable, differences: list[Difference], choices: Choices) -> Page:
    page, (first, *others) = sweep_report.compose(table, choices), sentences(table, differences)
    charts = {}
    if known := [found for found in differences if found.difference is not None][:MAX_DRAWN]:
        caption = f"{method(table)} Bars are 95% intervals."
        charts["difference"] = Chart("The paired difference", caption, partial(_paint, table, known), choices.size)
    return replace(page, answer=first, more_answers=others, charts=charts | page.charts)


def _paint(table: SweepTable, differences: list[Difference], figure: Figure) -> None:
    (key,), rows = table.axes, np.arange(len(differences))
    figure.set_figheight(1.3 + 0.5 * len(rows))
    panel = figure.subplots()
    measured, exact = np.array([(found.difference, found.exact) for found in differences], float).T
    ends: Any = np.array([found.interval or [np.nan, np.nan] for found in differences]).T
    panel.errorbar(measured, rows, xerr=np.abs(ends - measured), fmt="o", color=BLUE, capsize=4, label="measured")
    unkept = {point.settings[0] for point in pool(table) if is_broken(table, point)}
    if (broken := np.array([found.value in unkept for found in differences])).any():
        hollow: Any = {"color": BLUE, "markerfacecolor": "white", "zorder": 3, "label": "constraint broken"}
        panel.plot(measured[broken], rows[broken], "o", **hollow)
    if np.isfinite(exact).any():
        panel.vlines(exact, rows - 0.3, rows + 0.3, color=VERMILION, linewidth=2, label="exact")
    panel.axvline(0, color=GREY, linestyle="--")
    panel.set_yticks(rows, [wrapped(phrase(key, found.value), 18) for found in differences])
    panel.set_xlabel(wrapped(f"total cost, less that with {in_sentence(key, differences[0].than)}", 60))
    panel.set_ylim(len(rows) - 0.4, -0.6)
    panel.grid(visible=False, axis="y")
    legend_above(figure, panel)
