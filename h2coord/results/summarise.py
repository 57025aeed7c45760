"""From a run's record to its summary: the measured cost, and beside it the exact one or the reason there is none.

The record is what the hub measured, with times in ticks and costs per tick. The `Expectation` is what the scenario
says should have happened. `summarise` sets them side by side, in seconds:

1. It asks the law for the exact expected cost of the measured window.
2. Unless the loop is known to be stable, it looks for a trend in the cost. A cost with a trend gets no interval.
3. It takes the standard error from the means of the window's batches. The part of each batch that the prediction knows
   in advance, such as the response to x0, is no scatter and is subtracted first.
4. It adds the other measurements and the warnings.

A figure that is not known is None. For the interval, the prediction and the baseline, a `why_...` field says why.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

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
    Prices,
    StoredDesign,
    Summary,
    Times,
    TotalError,
)
from h2coord.results.trend import Trend, find_trend
from h2coord.results.window import Prediction, UnknownCost
from h2coord.scenario.timing import Timing

Exact = TypeVar("Exact")
STEERED = "Links were changed through the run's handle. That is in `events`, and the scenario alone does not repeat it."


def summarise(expected: Expectation, record: Record, began_at: float) -> tuple[Summary, Prediction | None]:
    """Return the run's summary, and the prediction that went into it.

    `began_at` is when the launch began, in seconds on the monotonic clock of `record.started_at`.
    """
    timing = expected.timing
    tick_s = timing.tick_s

    predicted, why_not_predicted = _exact_or_reason(expected.predict, record)
    has_cost = _why_no_cost(record) is None
    may_grow = has_cost and not expected.is_stable(record)
    trend = find_trend(expected, record) if may_grow else None
    cost = _cost(expected, record, predicted, why_not_predicted, trend)

    reason = record.reason or None
    if record.status == "diverged":
        reason = f"The loop diverged at t = {record.ticks * tick_s:g} s."
    notes = list(expected.notes)
    if any(event.links for event in record.events):
        notes.append(STEERED)

    # The summary's keys appear in the order in which they are added.
    fields: dict[str, Any] = {
        "status": record.status,
        "partial": record.status != "completed",
        "reason": reason,
        "time": Times(
            tick=tick_s,
            warmup=timing.warmup * tick_s,
            duration=timing.ticks * tick_s,
            reached=record.ticks * tick_s,
        ),
        "design": StoredDesign.restore(expected.true_design.to_dict(), expected.design.weights),
        "cost": cost,
        "agents": _agent_costs(expected, record, cost, predicted),
    }
    kinds = _kind_costs(expected, record, cost, predicted)
    if kinds:
        fields["kinds"] = kinds
    if expected.limits is not None:
        fields["limits"] = _at_limits(record)
    if record.prices:
        mean, lowest, highest, out_of_reach = record.prices
        fields["price"] = Prices(mean=mean, min=lowest, max=highest, out_of_reach=out_of_reach)
    fields |= {
        "total": TotalError(
            max=_finite_or_none(record.total_max),
            rms=_finite_or_none(record.total_rms),
            unavoidable_rms=_finite_or_none(record.unavoidable_rms),
        ),
        "constraint": _imbalance(expected, record, cost),
        "age": _age(record, tick_s),
        "delay": _delay(record, timing),
        "messages": record.messages,
        "timing": {
            "startup_s": None if record.started_at is None else record.started_at - began_at,
            "run_s": record.run_s,
            **record.lateness,
        },
        "events": record.events,
        "notes": notes,
        "warnings": run_warnings(expected, record, cost, trend),
    }
    return Summary.of(fields), predicted


def _agent_costs(expected: Expectation, record: Record, cost: Cost, predicted: Prediction | None) -> MeasuredAgents:
    tick_s = expected.timing.tick_s
    measured = None
    if cost.measured is not None and record.agent_cost is not None:
        measured = record.agent_cost / tick_s
    stderr = None
    if cost.stderr is not None and record.agent_stderr is not None:
        stderr = record.agent_stderr / tick_s
        if expected.is_deterministic:
            stderr = 0 * stderr  # A NaN stays NaN.
    return MeasuredAgents(measured=measured, stderr=stderr, predicted=predicted.agents if predicted else None)


def _kind_costs(expected: Expectation, record: Record, cost: Cost, predicted: Prediction | None) -> list[KindCost]:
    """Return the cost of each of `[[kinds]]`. A scenario with one unnamed plant has none."""
    fleet = expected.fleet
    tick_s = expected.timing.tick_s
    kinds = []
    # `fleet.names` is empty for one unnamed plant, though `fleet.kinds` has that plant.
    for number, (name, (_, agents)) in enumerate(zip(fleet.names, fleet.kinds, strict=False)):
        measured = None
        if cost.measured is not None and record.agent_cost is not None:
            measured = float(np.nansum(record.agent_cost[agents])) / tick_s
        # If the total's error is zero or unknown, so is each kind's.
        stderr = cost.stderr
        if stderr:
            stderr = standard_error(record.kind_batches[number], record.batch_ticks) / tick_s
        exact = float(predicted.agents[agents].sum()) if predicted else None
        count = agents.stop - agents.start
        kinds.append(
            KindCost(name=name, first=agents.start, count=count, measured=measured, stderr=stderr, predicted=exact)
        )
    return kinds


def _at_limits(record: Record) -> AtLimits:
    present_ticks = record.agent_ticks
    limited_ticks = record.agent_limited
    if present_ticks is None or limited_ticks is None or not present_ticks.any():
        return AtLimits(reached=record.reached_a_limit, share=None, agents=None)
    return AtLimits(
        reached=record.reached_a_limit,
        share=float(limited_ticks.sum() / present_ticks.sum()),
        agents=limited_ticks / np.where(present_ticks > 0, present_ticks, np.nan),
    )


def _imbalance(expected: Expectation, record: Record, cost: Cost) -> Imbalance:
    largest = _finite_or_none(record.u_bar_max)
    kept = None
    if largest is not None and cost.measured is not None:
        kept = expected.is_rounding(largest, cost.measured)
    return Imbalance(max=largest, rms=_finite_or_none(record.u_bar_rms), kept=kept)


def _age(record: Record, tick_s: float) -> Age:
    ages = record.ages
    # The `held` figures are of the broadcast that each agent holds, on every tick.
    if not ages.held_count:
        return Age(mean=None, max=None)
    return Age(mean=ages.held_sum / ages.held_count * tick_s, max=ages.held_max * tick_s)


def _delay(record: Record, timing: Timing) -> Delay:
    ages = record.ages
    # The `use` figures are of a broadcast's age when an agent first uses it.
    if not ages.use_count:
        return Delay(requested=timing.delay_s, achieved_min=None, achieved_mean=None, achieved_max=None)
    return Delay(
        requested=timing.delay_s,
        achieved_min=ages.use_min * timing.tick_s,
        achieved_mean=ages.use_sum / ages.use_count * timing.tick_s,
        achieved_max=ages.use_max * timing.tick_s,
    )


def _finite_or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _why_no_cost(record: Record) -> str | None:
    if record.status == "diverged":
        return "the loop diverged"
    return "nothing was measured" if math.isnan(record.cost) else None


def _exact_or_reason(compute: Callable[[Record], Exact], record: Record) -> tuple[Exact | None, str | None]:
    """Return an exact cost and None, or None and the reason why there is no exact cost."""
    reason = _why_no_cost(record)
    if reason:
        return None, reason
    try:
        return compute(record), None
    except UnknownCost as unknown:
        return None, str(unknown)


def _cost(
    expected: Expectation,
    record: Record,
    predicted: Prediction | None,
    why_not_predicted: str | None,
    trend: Trend | None,
) -> Cost:
    tick_s = expected.timing.tick_s
    batches = len(record.batch_costs)
    why_no_cost = _why_no_cost(record)
    measured = None if why_no_cost else record.cost / tick_s

    stderr = None
    interval_ends = None
    why_no_interval = None
    if trend:
        why_no_interval = trend.why_no_interval
    elif measured is None:
        why_no_interval = why_no_cost
    elif expected.is_deterministic:
        stderr = 0.0
        why_no_interval = "the disturbance is a record" if expected.disturbance else "there is no noise"
    elif expected.drifts:
        why_no_interval = "the loop has no long run"
    elif batches < 2:
        why_no_interval = "the run is too short"
    else:
        stderr = record.stderr / tick_s
        if predicted and predicted.transient is not None:
            stderr = standard_error(record.batch_costs - predicted.transient, record.batch_ticks) / tick_s
        window_s = (record.ticks - expected.timing.warmup) * tick_s
        interval_ends = list(interval(measured, stderr, batches, time_constants=window_s / expected.slowest_s))

    baseline, why_no_baseline = _exact_or_reason(expected.baseline, record)
    long_run = expected.bounds(record)
    return Cost(
        measured=measured,
        penalty=None if measured is None or expected.fleet.penalty is None else record.penalty / tick_s,
        stderr=stderr,
        interval=interval_ends,
        why_no_interval=why_no_interval,
        growth=trend.growth if trend else None,
        predicted=None if predicted is None else predicted.total,
        why_not_predicted=why_not_predicted,
        baseline=baseline,
        why_no_baseline=why_no_baseline,
        paper=long_run.paper,
        no_exchange=long_run.no_exchange,
        no_constraint=long_run.no_constraint,
    )
