"""From a record to the summary: the measured cost, and beside it the exact one or the reason there is none."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.metrics.inference import interval, standard_error
from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.run_warnings import run_warnings
from h2coord.results.summary import (
    Age,
    AtLimits,
    Cost,
    Delay,
    Imbalance,
    KindCost,
    MeasuredAgents,
    Size,
    StoredDesign,
    Summary,
    Times,
)
from h2coord.results.trend import Trend, find_trend
from h2coord.results.window import Prediction, UnknownCost

Exact = TypeVar("Exact")
STEERED = "Links were changed through the run's handle. That is in `events`, and the scenario alone does not repeat it."


def summarise(expected: Expectation, record: Record, began_at: float) -> tuple[Summary, Prediction | None]:
    """And the prediction that went into it."""
    timing, tick_s, ages = expected.timing, expected.timing.tick_s, record.ages
    predicted, why_not_predicted = _known(expected.predict, record)
    may_grow = not (_why_no_cost(record) or expected.is_stable(record))
    trend = find_trend(expected, record) if may_grow else None
    cost = _cost(expected, record, predicted, why_not_predicted, trend)
    diverged = f"The loop diverged at t = {record.ticks * tick_s:g} s." * (record.status == "diverged")

    def per_agent(values: Floats | None, total: float | None) -> Floats | None:
        return None if values is None or total is None else values / tick_s

    def seconds(ticks: float, count: float, of: float = 1) -> float | None:
        return ticks / of * tick_s if count else None

    agent_stderr = per_agent(record.agent_stderr, cost.stderr)
    summary = Summary.of(
        {
            "status": record.status,
            "partial": record.status != "completed",
            "reason": diverged or record.reason or None,
            "time": Times(
                tick=tick_s,
                warmup=timing.warmup * tick_s,
                duration=timing.ticks * tick_s,
                reached=record.ticks * tick_s,
            ),
            "design": StoredDesign.restore(expected.design.to_dict(), expected.design.weights),
            "cost": cost,
            "agents": MeasuredAgents(
                measured=per_agent(record.agent_cost, cost.measured),
                stderr=0 * agent_stderr if agent_stderr is not None and expected.is_deterministic else agent_stderr,
                predicted=predicted.agents if predicted else None,
            ),
            **_by_kind(expected, record, cost, predicted),
            **_at_limits(expected, record),
            "total": Size(max=_number(record.total_max), rms=_number(record.total_rms)),
            "constraint": _imbalance(expected, record, cost),
            "age": Age(mean=seconds(ages.held_sum, ages.held, ages.held), max=seconds(ages.held_max, ages.held)),
            "delay": Delay(
                requested=timing.delay_s,
                achieved_min=seconds(ages.use_min, ages.uses),
                achieved_mean=seconds(ages.use_sum, ages.uses, ages.uses),
                achieved_max=seconds(ages.use_max, ages.uses),
            ),
            "messages": record.messages,
            "timing": {
                "startup_s": None if record.started_at is None else record.started_at - began_at,
                "run_s": record.run_s,
                **record.lateness,
            },
            "events": record.events,
            "notes": expected.notes + [STEERED] * any(event.links for event in record.events),
            "warnings": run_warnings(expected, record, cost, trend),
        }
    )
    return summary, predicted


def _by_kind(expected: Expectation, record: Record, cost: Cost, predicted: Prediction | None) -> dict[str, Any]:
    fleet, tick_s, kinds = expected.fleet, expected.timing.tick_s, []
    for number, (name, (_, agents)) in enumerate(zip(fleet.names, fleet.kinds, strict=False)):
        measured = stderr = None
        if cost.measured is not None and record.agent_cost is not None:
            measured = float(np.nansum(record.agent_cost[agents])) / tick_s
        if cost.stderr is not None:
            stderr = cost.stderr and standard_error(record.kind_batches[number], record.batch_ticks) / tick_s
        exact = float(predicted.agents[agents].sum()) if predicted else None
        count = agents.stop - agents.start
        kinds.append(
            KindCost(name=name, first=agents.start, count=count, measured=measured, stderr=stderr, predicted=exact)
        )
    return {"kinds": kinds} if kinds else {}


def _at_limits(expected: Expectation, record: Record) -> dict[str, Any]:
    if expected.limits is None:
        return {}
    ticks, limited = record.agent_ticks, record.agent_limited
    if ticks is None or limited is None or not ticks.any():
        return {"limits": AtLimits(reached=record.reached_a_limit, share=None, agents=None)}
    share, each = float(limited.sum() / ticks.sum()), limited / np.where(ticks > 0, ticks, np.nan)
    return {"limits": AtLimits(reached=record.reached_a_limit, share=share, agents=each)}


def _imbalance(expected: Expectation, record: Record, cost: Cost) -> Imbalance:
    largest = _number(record.u_bar_max)
    kept = None if largest is None or cost.measured is None else expected.is_rounding(largest, cost.measured)
    return Imbalance(max=largest, rms=_number(record.u_bar_rms), kept=kept)


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _why_no_cost(record: Record) -> str | None:
    if record.status == "diverged":
        return "the loop diverged"
    return "nothing was measured" if math.isnan(record.cost) else None


def _known(compute: Callable[[Record], Exact], record: Record) -> tuple[Exact | None, str | None]:
    """An exact cost, or the reason why there is none."""
    if reason := _why_no_cost(record):
        return None, reason
    try:
        return compute(record), None
    except UnknownCost as unknown:
        return None, str(unknown)


def _cost(
    expected: Expectation, record: Record, predicted: Prediction | None, why_not: str | None, trend: Trend | None
) -> Cost:
    tick_s, batches = expected.timing.tick_s, len(record.batch_costs)
    why_no_interval = _why_no_cost(record)
    measured = None if why_no_interval else record.cost / tick_s
    stderr = bounds = None
    if trend:
        why_no_interval = trend.why_no_interval
    elif measured is not None and expected.is_deterministic:
        stderr, why_no_interval = 0.0, "the disturbance is a record" if expected.disturbance else "there is no noise"
    elif measured is not None and batches < 2:
        why_no_interval = "the run is too short"
    elif measured is not None:
        stderr = record.stderr / tick_s
        if predicted and predicted.transient is not None:
            stderr = standard_error(record.batch_costs - predicted.transient, record.batch_ticks) / tick_s
        window_s = (record.ticks - expected.timing.warmup) * tick_s
        bounds = list(interval(measured, stderr, batches, window_s / expected.slowest_s))
    baseline, why_no_baseline = _known(expected.baseline, record)
    long_run = expected.bounds(record)
    return Cost(
        measured=measured,
        penalty=None if measured is None or expected.fleet.penalty is None else record.penalty / tick_s,
        stderr=stderr,
        interval=bounds,
        why_no_interval=why_no_interval,
        growth=trend.growth if trend else None,
        predicted=None if predicted is None else predicted.total,
        why_not_predicted=why_not,
        baseline=baseline,
        why_no_baseline=why_no_baseline,
        paper=long_run.paper,
        no_exchange=long_run.no_exchange,
        no_constraint=long_run.no_constraint,
    )
