"""From a record to the summary: the measured cost, and beside it the exact one or the reason there is none."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from h2coord.arrays import Floats
from h2coord.metrics.inference import growth, interval, is_beyond_chance, standard_error
from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.summary import (
    Age,
    AtLimits,
    Cost,
    Delay,
    KindCost,
    MeasuredAgents,
    Size,
    StoredDesign,
    Summary,
    Times,
)
from h2coord.results.window import Prediction, UnknownCost
from h2coord.scenario.timing import SETTLING

Exact = TypeVar("Exact")
# Ten batches of five time constants each, or their means are not nearly independent.
SHORTEST_WINDOW = 50
# A |ū| up to this is taken for rounding.
BROKEN = 1e-9
STEERED = "Links were changed through the run's handle. That is in `events`, and the scenario alone does not repeat it."


def summarise(expected: Expectation, record: Record, began_at: float) -> tuple[Summary, Prediction | None]:
    """And the prediction that went into it."""
    timing, tick_s, ages = expected.timing, expected.timing.tick_s, record.ages
    predicted, why_not_predicted = _known(expected.predict, record)
    cost = _cost(expected, record, predicted, why_not_predicted)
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
            "constraint": Size(max=_number(record.u_bar_max), rms=_number(record.u_bar_rms)),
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
            "warnings": [
                *_cost_warnings(expected, record, cost),
                *_constraint_warnings(expected, record),
                *_late_warnings(expected, record),
                *expected.warnings,
                *_run_warnings(record),
            ],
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


def _cost(expected: Expectation, record: Record, predicted: Prediction | None, why_not: str | None) -> Cost:
    tick_s, batches = expected.timing.tick_s, len(record.batch_costs)
    why_no_interval = _why_no_cost(record)
    measured = None if why_no_interval else record.cost / tick_s
    rise = None if measured is None or expected.is_stable or expected.is_driven else growth(record.batch_costs)
    stderr = bounds = None
    if rise:
        why_no_interval = "the cost grows"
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
        growth=rise,
        predicted=None if predicted is None else predicted.total,
        why_not_predicted=why_not,
        baseline=baseline,
        why_no_baseline=why_no_baseline,
        paper=long_run.paper,
        no_exchange=long_run.no_exchange,
        no_constraint=long_run.no_constraint,
    )


def _cost_warnings(expected: Expectation, record: Record, cost: Cost) -> Iterator[str]:
    timing, slowest_s, measured, predicted = expected.timing, expected.slowest_s, cost.measured, cost.predicted
    if measured is None:
        return
    if cost.growth:
        yield (
            f"The cost grows: it ends {cost.growth:.3g} times as high as it began. The loop may be unstable, and "
            "the measured cost depends on run.duration."
        )
        return
    stderr, batches = cost.stderr, len(record.batch_costs)
    if (
        predicted is not None
        and stderr is not None
        and is_beyond_chance(measured, predicted, stderr, batches, expected.rounding(record))
    ):
        yield (
            f"The measured cost {measured:.6g} and its prediction {predicted:.6g} differ by far more than chance. "
            "Trust neither until a longer run, or one with the states in like units, makes them agree."
        )
    if expected.disturbance and cost.interval:
        yield "The response to the record is taken for scatter, so the interval is too wide. Compare seeds instead."
    if not expected.is_noisy or expected.disturbance:
        return

    if expected.total and predicted is None:
        yield "The response to agents.total is part of the measured cost, and inflates its standard error."
    if any(x0 is not None for x0 in expected.x0) and (cost.baseline or 0) > 1.02 * (cost.no_exchange or math.inf):
        inflated = "the standard errors and the interval" if predicted is None else "each agent's standard error"
        yield f"The measured cost includes the transient from agents.x0, which inflates {inflated}."

    def whole_ticks(time_s: float) -> str:
        return f"{timing.next_tick(float(f'{1.05 * time_s:.2g}')) * timing.tick_s:.12g}"

    warmup_s, settling_s = timing.warmup * timing.tick_s, SETTLING * slowest_s
    enough_s = max(warmup_s, settling_s + (timing.delay + timing.period) * timing.tick_s) + SHORTEST_WINDOW * slowest_s
    if (record.ticks - timing.warmup) * timing.tick_s < SHORTEST_WINDOW * slowest_s:
        advice = f" Set run.duration to {whole_ticks(enough_s)} s or more." * (timing.ticks * timing.tick_s < enough_s)
        yield (
            f"The run is short for the slowest mode (time constant {slowest_s:.3g} s), so the interval may be too "
            f"narrow.{advice}"
        )
    elif warmup_s < 2 * slowest_s:
        yield (
            "The warm-up is short, so the measured cost includes the start and is not the long run's. "
            f"Set run.warmup to {whole_ticks(settling_s)} s."
        )


def _constraint_warnings(expected: Expectation, record: Record) -> Iterator[str]:
    would_keep_it = expected.law in ("optimal", "naive") and not expected.has_own_aggregator
    would_keep_it &= expected.fleet.penalty is None
    stale = record.messages and record.messages.rounds.incomplete
    if stale and would_keep_it and not expected.acknowledged and record.u_bar_max > BROKEN:
        others = " It cannot mend what broadcasts do that reach only some agents." * expected.has_uneven_downlink
        yield (
            f"Lost or late reports broke the constraint: {stale:,} average(s) had a stale report, and |ū| reached "
            f"{record.u_bar_max:.2g}. exchange.acknowledge = true would mend that, at a higher cost.{others}"
        )


def _late_warnings(expected: Expectation, record: Record) -> Iterator[str]:
    messages, timing = record.messages, expected.timing
    if messages and 2 * messages.rounds.late_reports > messages.uplink.delivered - messages.uplink.duplicated > 0:
        yield (
            f"{messages.rounds.late_reports:,} of the {messages.uplink.delivered:,} reports that arrived missed their "
            f"round's deadline of {timing.deadline * timing.tick_s:g} s. Set exchange.deadline above the latency."
        )


def _run_warnings(record: Record) -> Iterator[str]:
    if overruns := record.lateness.get("overruns"):
        yield f"{overruns:,} steps overran their tick. Lower run.speed or run.workers, or lengthen run.tick."
    if rejected := sum(record.messages.get("rejected", {}).values()):
        yield f"The hub rejected {rejected:,} message(s). See messages.rejected."
