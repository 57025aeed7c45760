"""What a run's report shows, and in what order."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from h2coord.study import cost_plots, time_plots
from h2coord.study.charts import Chart
from h2coord.study.page import Page
from h2coord.study.result import Result
from h2coord.study.wording import describe, facts, headline


def compose(result: Result) -> Page:
    failure = [result.reason] if result.status == "failed" else []
    return Page(
        result.header,
        answer=headline(result),
        setting=" ".join([f"{result.name}: {describe(result.scenario)}.", *result.notes]),
        scenario_toml=result.scenario_toml,
        charts=_charts(result),
        facts=list(facts(result)),
        warnings=failure + result.warnings,
    )


def _charts(result: Result) -> dict[str, Chart]:
    traces, charts = result.traces, {}
    if len(traces.get("t", ())) < 2:
        return {}
    view = time_plots.View.of(result)
    count, traced = len(result.design.agents.cost), len(traces.agents)

    def add(name: str, title: str, caption: str, paint: Callable[[time_plots.View, Figure], None]) -> None:
        charts[name] = Chart(title, caption, partial(paint, view))

    if "position" in traces and traced:
        add(
            "formation",
            "The formation",
            "Positions are relative to the reference trajectory, and the dotted lines are "
            f"the vehicles' places in the formation. {view.who}",
            time_plots.formation,
        )
    if result.agents.measured is not None:
        grouped = count > cost_plots.MOST_SINGLE_AGENTS
        how = "Agents are pooled in groups by number." if grouped else "Bars are two standard errors each way."
        add("cost", "What each agent pays", f"Lower is better. {how}", cost_plots.per_agent)
        if traced and result.scenario["agents"]["noise"] and (traces.t >= result.time.warmup).any():
            add(
                "spread",
                "What coordination does to each state",
                "The RMS of each state over the traced agents, against its exact "
                "value with no exchange. The law lets a state grow where that lowers the cost.",
                cost_plots.spread,
            )
    if traced:
        states = f" The first {time_plots.MOST_PANELS} states." * (len(view.states) > time_plots.MOST_PANELS)
        add("states", "States", f"{view.who} {view.when}{states}", time_plots.states)
        add(
            "inputs",
            "Inputs",
            f"{view.who} The constraint asks that the weighted sum over all agents stay at zero.",
            time_plots.inputs,
        )
        add(
            "average",
            "The true average, and what an agent has of it",
            "x̄ is the weighted sum of the states, which is √count times their mean if the weights are equal. "
            "An agent holds the newest one that has reached it, and predicts from there.",
            time_plots.average,
        )
    if np.isfinite(traces.u_bar_peak).all():
        add(
            "constraint",
            "The constraint",
            "The size of the weighted sum of inputs, ū, at its largest between traced points. "
            + (
                "It stays at rounding level."
                if result.constraint.max < 1e-9
                else "It leaves zero when agents act on different news, or follow another law."
            ),
            time_plots.constraint,
        )
    if traced:
        dropped = "" if traces.drops.any() else " No message was dropped."
        add(
            "age",
            "Age of information",
            f"How old the average is that the {traced} traced agents act on.{dropped}",
            time_plots.age,
        )
    return charts
