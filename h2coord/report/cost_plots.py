"""The figures that set a run's measured costs against the exact ones."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from h2coord.common.arrays import Floats
from h2coord.report.charts import BLUE, GREY, SKY, VERMILION, legend_above, literal
from h2coord.report.run_wording import bounds_apply
from h2coord.report.view import View

# More agents than this are pooled into GROUPS groups, by their numbers.
MAX_SINGLE_AGENTS = 40
GROUPS = 40
MAX_BARS = 12
# The noise does not reach a state whose RMS with no exchange is below this share of the measured one.
NEGLIGIBLE_RMS = 1e-6
_EXACT_STYLE: Any = {"color": VERMILION, "linewidth": 2, "label": "exact prediction"}


def per_agent(view: View, figure: Figure) -> None:
    """Draw each agent's cost, between the bounds with no exchange and with no constraint."""
    result = view.result
    agents = result.agents
    assert agents.measured is not None
    count = len(agents.measured)
    panel = figure.subplots()
    if count <= MAX_SINGLE_AGENTS:
        _draw_single_agents(panel, agents.measured, agents.stderr, agents.predicted)
    else:
        _draw_groups(panel, agents.measured, agents.predicted)

    # The bounds are totals over the agents.
    for bound, style in (("no_exchange", "--"), ("no_constraint", ":")):
        if result.cost[bound] and bounds_apply(result):
            panel.axhline(result.cost[bound] / count, color=GREY, linestyle=style, label=bound.replace("_", " "))

    panel.set(xlabel="agent", ylabel="cost (mean of z′z)")
    panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(figure, panel)


def _draw_single_agents(panel: Axes, measured: Floats, stderr: Floats | None, predicted: Floats | None) -> None:
    x = np.arange(len(measured))
    bar_half_lengths = None if stderr is None else 2 * stderr
    panel.errorbar(x, measured, bar_half_lengths, fmt="o", color=BLUE, capsize=3, label="measured")
    if predicted is not None:
        panel.hlines(predicted, x - 0.35, x + 0.35, **_EXACT_STYLE)


def _draw_groups(panel: Axes, measured: Floats, predicted: Floats | None) -> None:
    all_groups = np.array_split(np.arange(len(measured)), GROUPS)
    groups = [group for group in all_groups if np.isfinite(measured[group]).any()]
    x = np.array([group.mean() for group in groups])

    low, high = np.transpose([np.nanpercentile(measured[group], [5, 95]) for group in groups])
    panel.fill_between(x, low, high, color=SKY, alpha=0.35, linewidth=0, label="90% of agents")
    means = [np.nanmean(measured[group]) for group in groups]
    panel.plot(x, means, "o", color=BLUE, markersize=4, label="measured, mean")
    if predicted is not None:
        panel.plot(x, [predicted[group].mean() for group in groups], **_EXACT_STYLE)


def per_kind(view: View, figure: Figure) -> None:
    """Draw a bar for each kind's cost per agent."""
    kinds = (view.result.kinds or [])[:MAX_BARS]
    counts = np.array([kind.count for kind in kinds])
    # A kind's figures are totals over its agents. As floats, those that are None become NaN.
    measured = np.array([kind["measured"] for kind in kinds], float) / counts
    stderr = np.array([kind["stderr"] for kind in kinds], float) / counts
    exact = np.array([kind["predicted"] for kind in kinds], float) / counts

    figure.set_figheight(1.2 + 0.45 * len(kinds))
    panel = figure.subplots()
    rows = np.arange(len(kinds))
    panel.barh(rows, measured, height=0.6, xerr=2 * np.nan_to_num(stderr), color=SKY, label="measured")
    if np.isfinite(exact).all():
        panel.vlines(exact, rows - 0.4, rows + 0.4, **_EXACT_STYLE)

    panel.set_yticks(rows, [f"{literal(kind.name, 24)} × {kind.count:,}" for kind in kinds])
    panel.set_xlabel("cost per agent (mean of z′z)")
    panel.invert_yaxis()
    panel.grid(visible=False, axis="y")
    legend_above(figure, panel)


def spread(view: View, figure: Figure) -> None:
    """Draw a bar for each state's RMS after the warm-up, relative to its exact RMS with no exchange."""
    result = view.result
    x = result.traces.x[result.traces.t >= result.time.warmup]
    # The axes of x are time, agent and state. An absent agent's NaN counts in neither the samples nor the sum.
    samples = np.maximum(np.isfinite(x).sum(axis=(0, 1)), 1)
    measured_rms = np.sqrt(np.nansum(x**2, axis=(0, 1)) / samples)
    open_loop_rms = np.array(result.header["open_loop_rms"])
    states = np.flatnonzero(open_loop_rms > NEGLIGIBLE_RMS * measured_rms)[:MAX_BARS]
    ratios = measured_rms[states] / open_loop_rms[states]

    figure.set_figheight(1.1 + 0.36 * len(states))
    panel = figure.subplots()
    rows = np.arange(len(states))
    panel.barh(rows, ratios, height=0.6, color=BLUE, label="this run")
    for row, state in zip(rows, states, strict=True):
        words = f"{measured_rms[state]:.3g}, from {open_loop_rms[state]:.3g}"
        panel.annotate(words, (max(ratios[row], 1), row), (6, 0), textcoords="offset points", va="center")
    panel.axvline(1, color=GREY, linestyle="--", label="no exchange")

    panel.set_yticks(rows, [literal(view.states[state]) for state in states])
    panel.set(xlabel="RMS, relative to no exchange", xlim=(0, 1.35 * max(1, ratios.max(initial=0))))
    panel.xaxis.set_major_formatter(PercentFormatter(1))
    panel.invert_yaxis()
    panel.grid(visible=False, axis="y")
    legend_above(figure, panel)
