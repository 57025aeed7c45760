"""A result in words, shared by the terminal and the report."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from h2coord.laws import law_named
from h2coord.metrics.counts import MessageCounts
from h2coord.report.numbers import format_number, format_time
from h2coord.results.network_warnings import BROKEN
from h2coord.results.stored import StoredRun
from h2coord.results.summary import shows_transient

AGREES_WITHIN = 4  # standard errors


def has_feedback(scenario: Mapping[str, Any]) -> bool:
    return any("F_bar" in owner.get("plant", {}) for owner in scenario.get("kinds", [scenario]))


def has_other_plants(scenario: Mapping[str, Any]) -> bool:
    return bool(scenario["agents"].get("plants") or scenario["agents"].get("external"))


def bounds_apply(result: StoredRun) -> bool:
    """Whether the design's long-run figures for one agent with no exchange are true of each agent in this run."""
    cost, agents = result.cost, result.scenario["agents"]
    is_uneven = len(result.kinds or []) > 1 or np.ptp(agents.get("noise", 1)) > 0
    if has_other_plants(result.scenario) or is_uneven or not cost.no_exchange:
        return False
    if "baseline" not in cost:  # A result of an earlier release.
        return not (agents.get("x0") or agents.get("departures") or result.events)
    return bool(cost.baseline) and not shows_transient(cost.baseline, cost.no_exchange)


def headline(result: StoredRun) -> str:
    cost = result.cost
    if result.status == "diverged":
        return str(result.reason)
    ending = {"failed": "The run failed", "interrupted": "The run was interrupted"}.get(result.status)
    opening = f"{ending} at t = {format_time(result.time.reached)}, so this is partial. " if ending else ""
    if cost.measured is None:
        return f"{opening}No cost was measured."
    if cost.growth:
        return f"{opening}The cost grows, so its mean of {format_number(cost.measured)} is no long-run figure."
    measured = f"{opening}The measured cost is {format_number(cost.measured)}{_saving(result)}"
    return f"{measured}{_against_prediction(result)}{_on_imbalance(result)}"


def _against_prediction(result: StoredRun) -> str:
    cost = result.cost
    assert cost.measured is not None
    if cost.predicted is None:
        return f". There is no exact prediction, because {cost.why_not_predicted}."
    exact = format_number(cost.predicted)
    if not cost.stderr:
        return f", and the exact prediction is {exact}."
    errors = abs(cost.measured - cost.predicted) / cost.stderr
    verdict = "agrees with" if errors <= AGREES_WITHIN else "differs from"
    return f", which {verdict} the exact {exact}: they are {errors:.1f} standard errors apart."


def _is_kept(result: StoredRun) -> bool:
    if result.constraint.kept is None:  # A result of an earlier release.
        return (result.constraint.max or 0) <= BROKEN
    return result.constraint.kept


def _is_cheaper(result: StoredRun) -> bool:
    """Only against a baseline that is true of this run, and only if chance does not explain the difference."""
    cost = result.cost
    if not cost.baseline or cost.measured is None or cost.stderr is None:
        return False
    if law_named(result.scenario["exchange"]["law"]).is_idle:
        return False
    highest = cost.interval[1] if cost.interval else cost.measured
    return max(highest, cost.predicted or 0) < 0.995 * cost.baseline


def _saving(result: StoredRun) -> str:
    """Breaking a hard constraint is itself a way to lower the cost, so such a run claims no saving."""
    cost = result.cost
    if not (_is_cheaper(result) and (_is_kept(result) or cost.penalty is not None)):
        return ""
    assert cost.measured is not None and cost.baseline
    return f" ({min(1 - cost.measured / cost.baseline, 0.99):.0%} less than with no exchange)"


def _on_imbalance(result: StoredRun) -> str:
    if _is_kept(result):
        return " The constraint holds, with no imbalance." if _is_cheaper(result) else ""
    size = f"an imbalance of {format_number(result.constraint.rms, 3)} (the RMS of ū)"
    if result.cost.penalty is not None:
        return f" The cost includes the penalty for {size}."
    if _is_cheaper(result):
        return f" The constraint is broken, with {size}, so the cost cannot be set against that with no exchange."
    return f" The constraint is broken, with {size}."


def facts(result: StoredRun) -> Iterator[tuple[str, str]]:
    timing = result.timing
    yield from _cost_facts(result)
    if result.constraint.max is not None:
        total, constraint = result.summary.get("total"), result.constraint
        if total and total.max is not None:
            feedback = "  (with F_bar x)" * has_feedback(result.scenario)
            yield (
                "total less set-point" if "total" in result.scenario["agents"] else "total of the inputs",
                f"max {format_number(total.max, 3)}, rms {format_number(total.rms, 3)}{feedback}",
            )
        yield "normalised, |ū|", f"max {constraint.max:.2g}, rms {format_number(constraint.rms, 2)}"
    if (limits := result.limits) and limits.share is not None and limits.agents is not None:
        worst = int(np.nanargmax(limits.agents))
        some = f"{100 * limits.share:.3g}% of the time, and agent {worst} for {100 * limits.agents[worst]:.3g}%"
        yield "at a limit", some if limits.share else "only in the warm-up" if limits.reached else "never"
    if result.age.mean is not None:
        # Reports in a broadcast may be older than its stamp.
        is_fresh = not (result.messages.rounds.incomplete or result.messages.silent)
        yield (
            "age of information" if is_fresh else "age of the broadcast",
            f"mean {format_time(result.age.mean, 4)}, max {format_time(result.age.max or 0, 4)}",
        )
    if (delay := result.delay).achieved_mean is not None:
        yield (
            "delay",
            f"asked {format_time(delay.requested)}, achieved mean {format_time(delay.achieved_mean, 4)}, "
            f"max {format_time(delay.achieved_max or 0, 4)}",
        )
    if result.messages:
        yield from message_facts(result.messages)
    if "step_lateness" in timing and timing.step_lateness.p99_s is not None:
        yield (
            "real clock",
            f"{timing.overruns:,} overruns, 99% of steps within {timing.step_lateness.p99_s * 1e3:.2g} ms",
        )
    if lost := [event.text for event in result.events if event.kind == "lost"]:
        yield "lost", lost[0] + f" And {len(lost) - 1} more." * (len(lost) > 1)
    if timing.startup_s is not None:
        yield (
            "wall time",
            f"{timing.startup_s:.2f} s to start, {timing.run_s:.2f} s to run {format_time(result.time.reached)}",
        )


def _cost_facts(result: StoredRun) -> Iterator[tuple[str, str]]:
    cost, others = result.cost, has_other_plants(result.scenario)
    measured = format_number(cost.measured, 5)
    if cost.interval:
        measured += f"  (95% interval {format_number(cost.interval[0], 5)} to {format_number(cost.interval[1], 5)})"
    elif cost.measured is not None and cost.why_no_interval:
        measured += f"  (no interval, as {cost.why_no_interval})"
    yield "cost of all agents", measured
    for kind in result.kinds or []:
        exact = "" if kind.predicted is None else f"  (exact {format_number(kind.predicted, 5)})"
        yield f"  {kind.name} × {kind.count:,}", format_number(kind.measured, 5) + exact
    if cost.penalty is not None:
        yield "  the penalty", format_number(cost.penalty, 5)
    yield "exact prediction", format_number(cost.predicted, 5)
    baseline = cost.baseline
    transient = shows_transient(baseline, cost.no_exchange)
    setting = "the design's plant" if others else "long run" if transient else "optimal law"
    if cost.paper is not None:
        yield "the paper's value", f"{format_number(cost.paper, 5)}  ({setting}, perfect network, no tick)"
    if others and "baseline" not in cost:  # An earlier release stored the design's bounds for any plant.
        return
    window = "on the same record" if "disturbance" in result.scenario["agents"] else "over the measured window"
    if transient or (baseline is not None and cost.no_exchange is None):
        yield "with no exchange", f"{format_number(baseline, 5)}  ({window})"
    elif cost.no_exchange is None:
        yield "with no exchange", f"none, as {cost.why_no_baseline}"
    else:
        yield "with no exchange", format_number(cost.no_exchange, 5)
    if cost.no_constraint is not None:
        is_filtered = result.design.sensor_cost is not None and result.scenario["exchange"]["hold"] != "zoh"
        how = "at this tick" if is_filtered or cost.paper is None else "no tick"
        how = f"long run, {how}" if transient else how
        yield "with no constraint", f"{format_number(cost.no_constraint, 5)}  ({how})"


def message_facts(messages: MessageCounts) -> Iterator[tuple[str, str]]:
    for direction in ("uplink", "downlink"):
        counts = messages[direction]
        dropped = [f"{number:,} dropped ({cause})" for cause, number in counts.dropped.items() if number]
        others = [f"{counts[fate]:,} {fate.replace('_', ' ')}" for fate in ("duplicated", "in_flight") if counts[fate]]
        yield (
            direction,
            ", ".join([f"{counts.sent:,} sent", f"{counts.delivered:,} delivered", *dropped, *others]),
        )
    rounds = messages.rounds
    if messages.silent and messages.report_rate is not None:
        share = messages.uplink.sent / (messages.uplink.sent + messages.silent)
        yield "reports", f"{messages.report_rate:.3g} per agent per second, {share:.1%} of those due"
    elif rounds.incomplete or rounds.empty:
        yield "rounds", ", ".join(f"{rounds[kind]:,} {kind}" for kind in ("complete", "incomplete", "empty"))
