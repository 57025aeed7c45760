"""A run's signals over time."""

import math
import re
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from h2coord.common.arrays import Floats, ceil_div
from h2coord.laws import law_named
from h2coord.report.charts import BLUE, COLOURS, GREEN, GREY, SKY, VERMILION, legend_above, panels
from h2coord.report.view import MAX_SHADED, View
from h2coord.results.stored import StoredRun, own_weights, signal_names

MAX_PANELS = 6
BINS = 500
DASHES = ["-", "--", ":"]


def _per_agent(view: View, figure: Figure, t: Floats, signal: Floats, names: list[str], style: str) -> None:
    axes = panels(figure, names[:MAX_PANELS])
    unit = view.time_axis(axes, t)
    for index, panel in enumerate(axes):
        for line, column in enumerate(sorted(view.columns)):
            label, dashes = f"agent {view.traces.agents[column]}", DASHES[line // len(COLOURS)]
            panel.plot(t / unit, signal[:, column, index], drawstyle=style, linestyle=dashes, label=label)
    legend_above(figure, *axes)


def states(view: View, figure: Figure) -> None:
    shown = view.stretch(every_tick=view.is_uneventful)
    _per_agent(view, figure, shown.t, shown.x, view.states, "default")


def inputs(view: View, figure: Figure) -> None:
    shown, exchange = view.stretch(every_tick=True), view.result.scenario["exchange"]
    style = "steps-post" if exchange["hold"] == "zoh" and law_named(exchange["law"]).follows_hold else "default"
    _per_agent(view, figure, shown.t, shown.u, view.inputs, style)


def average(view: View, figure: Figure) -> None:
    traces, shown, column = view.traces, view.stretch(every_tick=True), view.columns[0]
    # The average of a state that only the input moves is zero, and its rounding noise would mislead.
    moves = np.abs(traces.average).max(axis=0) > 1e-9 * np.abs(np.nan_to_num(traces.x)).max(axis=(0, 1))
    indices = np.flatnonzero(moves)[:2].tolist() or [0]
    axes = panels(figure, [f"x̄: {view.states[index]}" for index in indices], [1.7] * len(indices))
    t = shown.t / view.time_axis(axes, shown.t)
    for index, panel in zip(indices, axes, strict=True):
        panel.plot(t, shown.average[:, index], color="black", label="true")
        label = f"as received by agent {traces.agents[column]}"
        panel.step(t, shown.received[:, column, index], where="post", color=VERMILION, label=label)
    legend_above(figure, *axes)


def _binned(values: NDArray[Any], reduce: Any, width: int) -> Floats:
    """The last bin takes the remainder, rather than stand for only a few points."""
    return np.asarray(reduce.reduceat(values, np.arange(0, max(len(values) - width + 1, 1), width)))


def _period(result: StoredRun) -> int:
    return round(float(result.scenario["exchange"].get("period", result.time.tick)) / result.time.tick)


def _bin_width(result: StoredRun, points: int, most_bins: int) -> int:
    """Whole periods, if there are many, or the rise and fall within each would show as a false pattern."""
    period, width = _period(result), ceil_div(points, most_bins)
    return ceil_div(width, period) * period if points > 30 * period else width


def _unit_of_total(view: View, inputs: Iterable[int]) -> str:
    """The one that all kinds give these inputs."""
    kinds = signal_names(view.result)
    named = [re.search(r" \((.*)\)$", kind["inputs"][index]) for kind in kinds for index in inputs]
    units = {found[1] if found else "units of u" for found in named}
    unit = units.pop() if len(units) == 1 else "units of u"
    is_plain = "total" not in view.traces or (np.abs(own_weights(view.result.scenario)) == 1).all()
    return unit if is_plain else f"weight × {unit}"


def set_point(view: View, figure: Figure) -> None:
    traces, points = view.traces, view.whole(view.traces.t)
    axes = panels(figure, [f"total ({_unit_of_total(view, [at])})" for at in range(len(view.inputs))[:MAX_PANELS]])
    t = traces.t[points] / view.time_axis(axes, traces.t[points])
    for index, panel in enumerate(axes):
        panel.step(t, traces.total[points, index], where="post", color=SKY, linewidth=2, label="total of the inputs")
        panel.step(t, traces.set_point[points, index], "k--", where="post", linewidth=1, label="set-point")
    legend_above(figure, *axes)


def constraint(view: View, figure: Figure) -> None:
    traces, points = view.traces, view.whole(view.traces.t)
    name = "total less set-point" if "set_point" in traces else "total" if "total" in traces else "ū"
    (panel,) = panels(figure, [f"|{name}| ({_unit_of_total(view, range(len(view.inputs)))})"])
    width, typical = ceil_div(len(traces.t[points]), BINS), view.typical_input
    t, size = _binned(traces.t[points], np.fmin, width), _binned(view.imbalance[points], np.fmax, width)
    if 0 < size.max() < 1e-3 * typical:
        panel.set_yscale("log", nonpositive="mask")
    panel.plot(t / view.time_axis([panel], traces.t[points]), size, color=BLUE)
    if typical:
        panel.axhline(typical, color=GREY, linestyle="--", label="one agent's typical part, for scale")
    legend_above(figure, panel)


def age(view: View, figure: Figure) -> None:
    result, traces, points = view.result, view.traces, view.whole(view.traces.t)
    dropped, ages = traces.drops.any(), traces.age[points]
    axes = panels(figure, ["age (s)", "dropped (1/s)"] if dropped else ["age (s)"], [2, 1.1] if dropped else None)
    unit, bins = view.time_axis(axes, traces.t[points]), partial(_binned, width=_bin_width(result, len(ages), BINS))
    t = bins(traces.t[points], np.fmin) / unit
    low, high = (bins(pick.reduce(ages, axis=1), pick) for pick in (np.fmin, np.fmax))
    counted = bins(np.isfinite(ages).sum(axis=1), np.add)
    mean = bins(np.nan_to_num(ages).sum(axis=1), np.add) / np.where(counted, counted, np.nan)
    axes[0].fill_between(t, low, high, color=SKY, alpha=0.5, linewidth=0, label="youngest to oldest")
    axes[0].plot(t, mean, color=BLUE, label="mean")
    axes[0].axhline(result.delay.requested, color="black", linestyle=":", label="delay")
    axes[0].set_ylim(0, 1.08 * axes[0].get_ylim()[1])
    if dropped:
        # Whole periods, or bins with no broadcast in them would show as gaps.
        ticks, shown = (
            round(np.diff([*traces.drops_t, 0])[0] / result.time.tick),
            traces.drops_t[view.whole(traces.drops_t)],
        )
        whole = _period(result) // math.gcd(_period(result), ticks)
        bins = partial(_binned, width=whole * ceil_div(len(shown) or 1, whole * BINS // 3))
        edges = np.array([*bins(traces.drops_t, np.fmin), result.time.duration])
        below = np.zeros(len(edges) - 1)
        for index, (link, colour) in enumerate((("reports", GREEN), ("broadcasts", VERMILION))):
            if traces.drops[:, index].any():
                top = below + bins(traces.drops[:, index], np.add) / np.diff(edges)
                axes[1].stairs(top, edges / unit, baseline=below, color=colour, fill=True, label=f"{link} dropped")
                below = top
    for event in result.events[:MAX_SHADED]:
        if event.kind == "lost":
            axes[0].axvline(event.time / unit, color=VERMILION, linestyle="--", label="worker lost")
    legend_above(figure, *axes)


def formation(view: View, figure: Figure) -> None:
    traces, offsets, points = view.traces, view.result.scenario["platoon"]["offsets"], view.whole(view.traces.t)
    axes = panels(figure, ["position less reference (m)", "speed (m/s)", "thrust (m/s²)"], [2.4, 1.5, 1.5])
    kept = slice(points.start, points.stop, ceil_div(points.stop - points.start, 1500))
    t, reference = traces.t[kept] / view.time_axis(axes, traces.t[kept]), traces.reference[kept]
    for column in sorted(view.columns):
        vehicle = traces.agents[column]
        axes[0].axhline(offsets[vehicle], color=GREY, linestyle=":", linewidth=0.8)
        axes[0].plot(t, traces.position[kept, column] - reference[:, 0], label=f"vehicle {vehicle}")
        axes[1].plot(t, traces.speed[kept, column], linewidth=0.8)
        axes[2].plot(t, traces.thrust[kept, column], linewidth=0.6)
    for index in (1, 2):
        axes[index].plot(t, reference[:, index], color="black", linestyle="--", linewidth=1.6, label="reference")
    legend_above(figure, *axes)
