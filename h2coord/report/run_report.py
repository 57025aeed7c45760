"""What a run's report shows, and in what order."""

from collections.abc import Callable, Iterator, Sized
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from h2coord.laws import law_named
from h2coord.report import cost_plots, time_plots
from h2coord.report.charts import Chart
from h2coord.report.choices import Choices
from h2coord.report.key_words import describe
from h2coord.report.page import Page
from h2coord.report.run_wording import bounds_apply, facts, has_feedback, headline
from h2coord.report.view import View
from h2coord.results.stored import StoredRun

MAX_KINDS = 6
# A figure's name, title and caption, and what draws it.
Charts = Iterator[tuple[str, str, str, Callable[[View, Figure], None]]]


def compose(result: StoredRun, choices: Choices) -> Page:
    choices.refuse("y", belongs_to="a sweep")
    failure = [result.reason] if result.reason and result.status == "failed" else []
    notes = [f"The first {MAX_KINDS} kinds are plotted over time."] * (len(result.kinds or []) > MAX_KINDS)
    return Page(
        result.header,
        answer=headline(result),
        setting=" ".join([f"{result.name}: {describe(result.scenario)}.", *result.notes, *notes]),
        scenario_toml=result.scenario_toml,
        charts=_charts(result, choices) if len(result.traces.get("t", ())) > 1 else {},
        facts=list(facts(result)),
        warnings=failure + result.warnings,
    )


def _charts(result: StoredRun, choices: Choices) -> dict[str, Chart]:
    charts, fleet, kinds = {}, View.of(result, choices), result.kinds or []

    def add(view: View, some: Callable[[View], Charts], suffix: str = "", owner: str = "") -> None:
        for name, title, caption, paint in some(view):
            charts[name + suffix] = Chart(title + owner, caption, partial(paint, view), choices.size)

    add(fleet, _outcome)
    if len(kinds) < 2:
        add(fleet, _agents)
    for number, kind in enumerate(kinds[:MAX_KINDS] if len(kinds) > 1 else []):
        add(View.of(result, choices, number), _agents, f"-{number}", f": {kind.name}")
    # A window within the close-up may fall between the points that these are drawn from.
    if len(result.traces.t[fleet.whole(result.traces.t)]) > 1:
        add(fleet, _exchange)
    return charts


def _outcome(view: View) -> Charts:
    result, traces = view.result, view.traces
    if len(traces.t[view.whole(traces.t)]) > 1:
        if "position" in traces and view.columns:
            places = "the dotted lines are the vehicles' places in the formation"
            caption = f"Positions are relative to the reference trajectory, and {places}. {view.who}"
            yield "formation", "The formation", caption, time_plots.formation
        if "set_point" in traces:
            caption = "The weighted sum of all inputs, at the traced points."
            yield "total", "The total and its set-point", caption, time_plots.set_point
    if result.agents.measured is None:
        return
    how = " Bars are two standard errors each way." * bool(result.cost.stderr)
    how += " The penalty is left out." * (result.cost.penalty is not None)
    if len(result.kinds or []) > 1:
        first = _first(cost_plots.MAX_BARS, result.kinds or [], "kinds")
        yield "kinds", "What each kind pays", f"The mean over its agents.{how}{first}", cost_plots.per_kind
    if view.count > cost_plots.MAX_SINGLE_AGENTS:
        how = " Agents are pooled in groups by number."
    yield "cost", "What each agent pays", f"Lower is better.{how}", cost_plots.per_agent
    is_measured = len(traces.agents) and (traces.t >= result.time.warmup).any()
    if is_measured and bounds_apply(result) and result.header["open_loop_rms"]:
        caption = "The RMS of each state over the traced agents, against its exact value with no exchange."
        if law_named(result.scenario["exchange"]["law"]).is_optimal:
            caption += " The law lets a state grow where that lowers the cost."
        caption += _first(cost_plots.MAX_BARS, view.states, "states that the noise reaches")
        yield "spread", "Each state against no exchange", caption, cost_plots.spread


def _agents(view: View) -> Charts:
    if not view.columns:
        return
    result, most, when = view.result, time_plots.MAX_PANELS, view.when(every_tick=True)
    caption = f"{view.who} {view.when(every_tick=view.is_uneventful)}{_first(most, view.states, 'states')}"
    yield "states", "States", caption, time_plots.states
    on_top = " Any F_bar x is applied on top of this." * has_feedback(result.scenario)
    yield "inputs", "Inputs", f"{view.who} {when}{on_top}{_first(most, view.inputs, 'inputs')}", time_plots.inputs
    predicts = ", and predicts from there" * (law_named(result.scenario["exchange"]["law"]).is_optimal)
    caption = (
        "x̄ is the weighted sum of the states, which is √count times their mean if the weights are equal. "
        f"An agent holds the newest one that has reached it{predicts}. {when}"
    )
    if "departures" in result.scenario["agents"] or any(event.kind == "lost" for event in result.events):
        caption += " While agents are away, it comes scaled up to suit the others' unchanged weights."
    yield "average", "The true average, and what an agent has of it", caption, time_plots.average


def _exchange(view: View) -> Charts:
    if np.isfinite(view.imbalance).all():
        yield "constraint", "The constraint", _constraint_caption(view), time_plots.constraint
    if traced := len(view.traces.agents):
        dropped = [" No message was dropped.", "", " The drops are stacked."][view.traces.drops.any(axis=0).sum()]
        holders = "the traced agent holds" if traced == 1 else f"the {traced} traced agents hold"
        yield (
            "age",
            "Age of information",
            f"How old the average is that {holders}, at the traced points.{dropped}",
            time_plots.age,
        )


def _first(most: int, listed: Sized, what: str) -> str:
    return f" At most the first {most} {what} are shown." * (len(listed) > most)


def _constraint_caption(view: View) -> str:
    result = view.result
    if "total_peak" not in view.traces:
        return "The size of ū, the sum of the inputs in normalised weights, at its largest between traced points."
    less = " less the set-point" * ("set_point" in view.traces)
    caption = f"The size of the weighted sum of all inputs{less}, at its largest between traced points."
    if has_feedback(result.scenario):
        return f"{caption} It includes the local feedback F_bar x, which the constraint does not cover."
    if view.imbalance.max() <= 1e-9 * view.typical_input:
        return f"{caption} It stays at zero, to rounding."
    if result.cost.penalty is not None:
        return f"{caption} The constraint is soft: this imbalance is paid for by the penalty."
    limited = " Some inputs were at their limits." * bool(result.limits and result.limits.reached)
    return f"{caption} The constraint asks for zero.{limited}"
