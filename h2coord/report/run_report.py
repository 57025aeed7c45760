"""What a run's report shows, and in what order.

The figures come in four groups: tracking, costs, signals and the exchange. A generator for each group
yields the figures that this run has the data for, with their captions. `time_plots` and `cost_plots` draw them, and a
`View` tells both the caption and the drawing which times and agents are shown. Its `columns` are the drawn agents'
places in the traces, and are empty if there is no agent to draw.
"""

from collections.abc import Callable, Iterator, Sized
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from h2coord.laws import law_named
from h2coord.report import cost_plots, fleet_plots, log_wording, run_wording, time_plots
from h2coord.report.charts import Chart
from h2coord.report.choices import FigureOptions
from h2coord.report.key_words import describe
from h2coord.report.limit_lines import has_limits_with_feedback
from h2coord.report.numbers import ROUNDING
from h2coord.report.page import Page
from h2coord.report.run_wording import bounds_apply, has_feedback, leads_with_total
from h2coord.report.view import View
from h2coord.results.stored import StoredRun

# How many kinds get their own plots over time.
MAX_KINDS = 6


class _PlannedChart(NamedTuple):
    name: str
    title: str
    caption: str
    paint: Callable[[View, Figure], None]


def compose(result: StoredRun, choices: FigureOptions) -> Page:
    choices.refuse("y", belongs_to="a sweep")
    setting = [f"{result.name}: {describe(result.scenario)}.", *result.notes]
    if len(result.kinds or []) > MAX_KINDS:
        setting.append(f"The first {MAX_KINDS} kinds are plotted over time.")
    failure = [result.reason] if result.reason and result.status == "failed" else []
    has_traces = len(result.traces.get("t", ())) > 1
    wording = log_wording if result.logs else run_wording
    return Page(
        result.header,
        answer=wording.headline(result),
        setting=" ".join(setting),
        scenario_toml=result.scenario_toml,
        charts=_charts(result, choices) if has_traces else {},
        facts=list(wording.facts(result)),
        warnings=failure + result.warnings,
    )


def _charts(result: StoredRun, choices: FigureOptions) -> dict[str, Chart]:
    charts = {}

    def add(view: View, plans: Iterator[_PlannedChart], name_suffix: str = "", title_suffix: str = "") -> None:
        for plan in plans:
            paint = partial(plan.paint, view)
            charts[plan.name + name_suffix] = Chart(plan.title + title_suffix, plan.caption, paint, choices.size)

    fleet = View.of(result, choices)
    # A window within the close-up may fall between the points of the whole run's traces.
    has_points_in_window = len(result.traces.t[fleet.in_window(result.traces.t)]) > 1
    if has_points_in_window:
        add(fleet, _tracking_charts(fleet))
    add(fleet, _cost_charts(fleet))

    kinds = result.kinds or []
    if len(kinds) > 1:
        views = [View.of(result, choices, number) for number in range(min(len(kinds), MAX_KINDS))]
        input_scale = time_plots.common_input_scale(views)
        for view in views:
            add(view, _signal_charts(view, input_scale), f"-{view.kind}", f": {kinds[view.kind].name}")
    else:
        add(fleet, _signal_charts(fleet))

    if has_points_in_window:
        add(fleet, _exchange_charts(fleet))
    return charts


def _is_tracking(result: StoredRun) -> bool:
    # In the field the set-point is the aggregator's, and is not in the scenario.
    return "set_point" in result.traces if result.logs else leads_with_total(result.scenario)


def _tracking_charts(view: View) -> Iterator[_PlannedChart]:
    """Yield the figures of how well a platoon kept its formation, or the total followed its set-point."""
    is_platoon = "position" in view.traces
    if is_platoon and view.columns:
        caption = (
            "Positions are relative to the reference trajectory, and the dotted lines are the vehicles' places in "
            f"the formation. {view.agents_caption}"
        )
        yield _PlannedChart("formation", "The formation", caption, time_plots.formation)
    if "set_point" in view.traces:
        caption = "The weighted sum of all inputs, at the traced points."
        if "total_low" in view.traces and "price" in view.traces:
            caption += " The shading is what the aggregator took the fleet to be able to give."
        yield _PlannedChart("total", "The total and its set-point", caption, fleet_plots.set_point)
    if _is_tracking(view.result):
        caption = "The total less its set-point, at the traced points."
        yield _PlannedChart("error", "The total's error", caption, fleet_plots.error)
    if "price" in view.traces:
        caption = "An agent's weighted input rises with the price. At a price of zero, each would apply its own gain."
        yield _PlannedChart("price", "The price", caption, fleet_plots.price)


def _cost_charts(view: View) -> Iterator[_PlannedChart]:
    result = view.result
    if result.agents.measured is None or np.isnan(result.agents.measured).all():
        return
    on_bars = " Bars are two standard errors each way." if result.cost.stderr else ""
    on_penalty = "" if result.cost.penalty is None else " The penalty is left out."

    kinds = result.kinds or []
    if len(kinds) > 1:
        caption = f"The mean over its agents.{on_bars}{on_penalty}" + _cut_off_remark(
            cost_plots.MAX_BARS, kinds, "kinds"
        )
        yield _PlannedChart("kinds", "What each kind pays", caption, cost_plots.per_kind)

    if view.count > cost_plots.MAX_SINGLE_AGENTS:  # A group has no error bar.
        on_bars = " Agents are pooled in groups by number."
    yield _PlannedChart("cost", "What each agent pays", f"Lower is better.{on_bars}{on_penalty}", cost_plots.per_agent)

    is_traced_after_warmup = len(view.traces.agents) > 0 and (view.traces.t >= result.time.warmup).any()
    # The header has None for "open_loop_rms" if the states' exact RMS with no exchange is not known.
    if is_traced_after_warmup and bounds_apply(result) and result.header["open_loop_rms"]:
        caption = "The RMS of each state over the traced agents, against its exact value with no exchange."
        if law_named(result.scenario["exchange"]["law"]).is_optimal:
            caption += " The law lets a state grow where that lowers the cost."
        caption += _cut_off_remark(cost_plots.MAX_BARS, view.states, "states that the noise reaches")
        yield _PlannedChart("spread", "Each state against no exchange", caption, cost_plots.spread)


def _signal_charts(view: View, input_scale: tuple[float, float] | None = None) -> Iterator[_PlannedChart]:
    if not view.columns:
        return
    result = view.result

    if _is_tracking(result) and len(result.traces.t[view.in_window(result.traces.t)]) > 1:
        caption = f"Over the {len(view.traces.agents):,} traced agent(s), of {view.count:,}."
        caption += _cut_off_remark(time_plots.MAX_PANELS, view.states, "states")
        yield _PlannedChart("envelope", "The range of the agents' states", caption, fleet_plots.envelope)

    on_feedback = " Any F_bar x is applied on top of the input that is drawn." if has_feedback(result.scenario) else ""
    if view.has_long_response:
        caption = f"{view.agents_caption} {view.times_caption(every_tick=False)}{on_feedback}"
        caption += _cut_off_remark(time_plots.MAX_RESPONSE_PANELS, view.states, "states")
        caption += _cut_off_remark(time_plots.MAX_RESPONSE_PANELS, view.inputs, "inputs")
        yield _PlannedChart("response", "States and inputs over a longer time", caption, time_plots.response)

    times = view.times_caption(every_tick=True)
    caption = f"{view.agents_caption} {times}" + _cut_off_remark(time_plots.MAX_PANELS, view.states, "states")
    yield _PlannedChart("states", "States", caption, time_plots.states)

    cut_off = _cut_off_remark(time_plots.MAX_PANELS, view.inputs, "inputs")
    on_scale = " The kinds' inputs have one scale." if input_scale else ""
    caption = f"{view.agents_caption} {times}{on_feedback}{on_scale}{cut_off}"
    yield _PlannedChart("inputs", "Inputs", caption, partial(time_plots.inputs, scale=input_scale))

    if has_limits_with_feedback(view):
        caption = f"The limits apply to u + F_bar x. {view.agents_caption} {times}{cut_off}"
        if any("Cy" in owner.get("plant", {}) for owner in result.scenario.get("kinds", [result.scenario])):
            caption += " An agent with a sensor clips by its estimate of x, so its true input can pass a limit."
        yield _PlannedChart("whole_inputs", "Inputs with the local feedback", caption, time_plots.whole_inputs)

    law = law_named(result.scenario["exchange"]["law"])
    # Under some laws the agents are never told the average state, and a device does not log what it was told.
    if "x" not in law.broadcast_format or result.logs:
        return
    predicts = ", and predicts from there" if law.is_optimal else ""
    caption = (
        "x̄ is the weighted sum of the states, which is √count times their mean if the weights are equal. "
        f"An agent holds the newest one that has reached it{predicts}. {times}"
    )
    if "departures" in result.scenario["agents"] or any(event.kind == "lost" for event in result.events):
        caption += " While agents are away, it comes scaled up to suit the others' unchanged weights."
    yield _PlannedChart("average", "The true average, and what an agent has of it", caption, time_plots.average)


def _exchange_charts(view: View) -> Iterator[_PlannedChart]:
    is_finite = np.isfinite(view.imbalance)
    # Logs have NaN for the ticks that are not measured.
    if is_finite[view.in_window(view.traces.t)].any() if view.result.logs else is_finite.all():
        yield _PlannedChart("constraint", "The constraint", _constraint_caption(view), time_plots.constraint)
    if len(view.traces.agents):
        yield _PlannedChart("age", "Age of information", _age_caption(view), time_plots.age)


def _cut_off_remark(most: int, items: Sized, noun: str) -> str:
    return f" At most the first {most} {noun} are shown." if len(items) > most else ""


def _constraint_caption(view: View) -> str:
    result = view.result
    if "total_peak" not in view.traces:  # A result of an earlier release.
        return "The size of ū, the sum of the inputs in normalised weights, at its largest between traced points."

    less_set_point = " less the set-point" if "set_point" in view.traces else ""
    caption = f"The size of the weighted sum of all inputs{less_set_point}, at its largest between traced points."
    if has_feedback(result.scenario):
        return f"{caption} It includes the local feedback F_bar x, which the constraint does not cover."
    if np.nanmax(view.imbalance) <= ROUNDING * view.typical_input:
        return f"{caption} It stays at zero, to rounding."
    if result.cost.penalty is not None:
        return f"{caption} The constraint is soft: this imbalance is paid for by the penalty."
    caption += " The constraint asks for zero."
    if result.limits and result.limits.reached:
        caption += " Some inputs were at their limits."
    return caption


def _age_caption(view: View) -> str:
    traced = len(view.traces.agents)
    holders = "the traced agent holds" if traced == 1 else f"the {traced} traced agents hold"
    held = "plan" if "price" in view.traces else "average"
    caption = f"How old the {held} is that {holders}, at the traced points."
    # The drops have a column for the uplink and one for the downlink.
    links_with_drops = view.traces.drops.any(axis=0).sum()
    if view.result.logs and view.result.messages.uplink is None:
        caption += " The logs do not show whether messages were lost."
    elif links_with_drops == 0 and view.result.logs:
        caption += " No message was lost in the measured time."
    elif links_with_drops == 0:
        caption += " No message was dropped."
    elif links_with_drops == 2:
        caption += " The drops are stacked."
    return caption
