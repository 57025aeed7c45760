"""A run's headline and its table of facts, shared by the terminal and the report.

The headline claims a saving only against a baseline that is true of this run, only beyond chance, and never if a hard
constraint was broken. A result of an earlier release lacks some figures, and must still be worded.

Two figures give the cost with no exchange. `cost.baseline` is exact for this run: its true plants, its start and its
measured window. `cost.no_exchange` is the long run's. A transient shows as a gap between the two.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from h2coord.laws import law_named
from h2coord.metrics.counts import MessageCounts
from h2coord.report.numbers import format_number, format_time
from h2coord.results.network_warnings import IMBALANCE_TOLERANCE
from h2coord.results.stored import StoredRun
from h2coord.results.summary import shows_transient

AGREES_WITHIN = 4  # standard errors
# A cost must be below this share of the baseline to count as a saving. A smaller saving would print as 0%.
SAVING_BELOW = 0.995
# A larger saving would print as 100%.
MAX_SAVING_SHOWN = 0.99
MAX_PRICES = 4

# A label and its text.
Fact = tuple[str, str]


def has_feedback(scenario: Mapping[str, Any]) -> bool:
    """Whether some plant has a local feedback F_bar x, which acts on top of the law's input."""
    # Each kind has a plant. With no kinds, the scenario itself has the one plant.
    return any("F_bar" in owner.get("plant", {}) for owner in scenario.get("kinds", [scenario]))


def _has_other_plants(scenario: Mapping[str, Any]) -> bool:
    """Whether some agent may run a plant other than the one that the law was designed for."""
    return bool(scenario["agents"].get("plants") or scenario["agents"].get("external"))


def _has_parameters(scenario: Mapping[str, Any]) -> bool:
    return any("parameters" in table for table in (scenario["agents"], *scenario.get("kinds", ())))


def leads_with_total(scenario: Mapping[str, Any]) -> bool:
    """Whether this is a fleet that follows a set-point, so that its total matters more than its cost."""
    has_plan = law_named(scenario["exchange"]["law"]).has_plan
    return "total" in scenario["agents"] and (has_plan or _has_parameters(scenario))


def bounds_apply(result: StoredRun) -> bool:
    """Whether the design's long-run figures for one agent with no exchange are true of each agent in this run."""
    cost = result.cost
    agents = result.scenario["agents"]
    agents_differ = len(result.kinds or []) > 1 or np.ptp(agents.get("noise", 1)) > 0
    if _has_other_plants(result.scenario) or _has_parameters(result.scenario) or agents_differ or not cost.no_exchange:
        return False
    if "baseline" not in cost:  # A result of an earlier release.
        return not (agents.get("x0") or agents.get("departures") or result.events)
    return bool(cost.baseline) and not shows_transient(cost.baseline, cost.no_exchange)


def headline(result: StoredRun) -> str:
    """Say what the run cost, how that compares with the exact prediction, and whether the constraint held."""
    if result.status == "diverged":
        return str(result.reason)
    ending = {"failed": "The run failed", "interrupted": "The run was interrupted"}.get(result.status)
    opening = f"{ending} at t = {format_time(result.time.reached)}, so this is partial. " if ending else ""

    cost = result.cost
    if cost.measured is None:
        return f"{opening}No cost was measured."
    if leads_with_total(result.scenario) and result.total.rms is not None:
        return f"{opening}{_on_total(result)}"
    if cost.growth:
        return f"{opening}The cost grows, so its mean of {format_number(cost.measured)} is no long-run figure."
    measured = f"{opening}The measured cost is {format_number(cost.measured)}{_saving(result)}"
    return f"{measured}{_against_prediction(result)}{_on_imbalance(result)}"


def _on_total(result: StoredRun) -> str:
    """Say how well the total followed its set-point, and how much of any error no law could have avoided."""
    total = result.total
    sentence = f"The total's RMS error from its set-point is {format_number(total.rms, 3)}"
    if result.constraint.kept and not has_feedback(result.scenario):
        has_idle_start = result.price and result.delay.requested
        sentence = f"The total met its set-point on every tick{' from the first plan on' if has_idle_start else ''}"
    elif total.unavoidable_rms:
        sentence += (
            f". Any law would have had at least {format_number(total.unavoidable_rms, 3)}, given the inputs' limits"
        )
    elif result.limits:
        sentence += ", and the set-point never lay beyond the sum of the agents' limits"
    if result.limits and result.limits.share:
        sentence += f". The agents were at a limit for {100 * result.limits.share:.3g}% of the measured time"
    return f"{sentence}. The cost grows." if result.cost.growth else f"{sentence}."


def _against_prediction(result: StoredRun) -> str:
    cost = result.cost
    assert cost.measured is not None
    if cost.predicted is None:
        return f". There is no exact prediction, because {cost.why_not_predicted}."
    exact = format_number(cost.predicted)
    if not cost.stderr:
        return f", and the exact prediction is {exact}."
    standard_errors = abs(cost.measured - cost.predicted) / cost.stderr
    verdict = "agrees with" if standard_errors <= AGREES_WITHIN else "differs from"
    sentence = f", which {verdict} the exact {exact}: they are {standard_errors:.1f} standard errors apart."
    if standard_errors > AGREES_WITHIN and any(warning.startswith("The run is short") for warning in result.warnings):
        sentence += " In so short a run, that may be chance."
    return sentence


def _is_kept(result: StoredRun) -> bool:
    if result.constraint.kept is None:  # A result of an earlier release.
        return (result.constraint.max or 0) <= IMBALANCE_TOLERANCE
    return result.constraint.kept


def _is_cheaper(result: StoredRun) -> bool:
    """Whether the cost is below a baseline that is true of this run, by more than chance explains."""
    cost = result.cost
    if not cost.baseline or cost.measured is None or cost.stderr is None:
        return False
    if law_named(result.scenario["exchange"]["law"]).is_idle:  # A law with no feedback is itself the baseline.
        return False
    highest = cost.interval[1] if cost.interval else cost.measured
    return max(highest, cost.predicted or 0) < SAVING_BELOW * cost.baseline


def _saving(result: StoredRun) -> str:
    """Give the saving in brackets. Breaking a hard constraint itself lowers the cost, so such a run claims none."""
    cost = result.cost
    is_broken = cost.penalty is None and not _is_kept(result)
    if is_broken or not _is_cheaper(result):
        return ""
    assert cost.measured is not None and cost.baseline
    saving = min(1 - cost.measured / cost.baseline, MAX_SAVING_SHOWN)
    return f" ({saving:.0%} less than with no exchange)"


def _on_imbalance(result: StoredRun) -> str:
    if _is_kept(result):
        return " The constraint holds, with no imbalance." if _is_cheaper(result) else ""
    size = f"an imbalance of {format_number(result.constraint.rms, 3)} (the RMS of ū)"
    if result.cost.penalty is not None:
        return f" The cost includes the penalty for {size}."
    if _is_cheaper(result):
        return f" The constraint is broken, with {size}, so the cost cannot be set against that with no exchange."
    return f" The constraint is broken, with {size}."


def facts(result: StoredRun) -> Iterator[Fact]:
    """Yield the rows of the run's table. A row that this run has no figure for is left out."""
    costs = [*_cost_facts(result), *_reference_cost_facts(result)]
    inputs = list(_input_facts(result))
    yield from inputs + costs if leads_with_total(result.scenario) else costs + inputs
    yield from age_and_delay_facts(result)
    if result.messages:  # Empty if the run never started.
        yield from message_facts(result.messages)
    yield from _execution_facts(result)


def _cost_facts(result: StoredRun) -> Iterator[Fact]:
    cost = result.cost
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
    if cost.predicted is None and leads_with_total(result.scenario):  # The headline does not give the reason.
        yield "exact prediction", f"none, as {cost.why_not_predicted}"
    else:
        yield "exact prediction", format_number(cost.predicted, 5)


def _reference_cost_facts(result: StoredRun) -> Iterator[Fact]:
    """Yield the paper's value and the two bounds, each with the conditions that it holds under."""
    cost = result.cost
    has_other_plants = _has_other_plants(result.scenario)
    has_transient = shows_transient(cost.baseline, cost.no_exchange)
    if cost.paper is not None:
        if has_other_plants:
            setting = "the design's plant"
        elif has_transient:
            setting = "long run"
        else:
            setting = "optimal law"
        yield "the paper's value", f"{format_number(cost.paper, 5)}  ({setting}, perfect network, no tick)"
    if has_other_plants and "baseline" not in cost:  # An earlier release stored the design's bounds for any plant.
        return

    has_only_baseline = cost.baseline is not None and cost.no_exchange is None
    if has_transient or has_only_baseline:
        window = "on the same record" if "disturbance" in result.scenario["agents"] else "over the measured window"
        yield "with no exchange", f"{format_number(cost.baseline, 5)}  ({window})"
    elif cost.no_exchange is None:
        yield "with no exchange", f"none, as {cost.why_no_baseline}"
    else:
        yield "with no exchange", format_number(cost.no_exchange, 5)

    if cost.no_constraint is not None:
        # The design takes this bound at the tick, not in continuous time, for a sensor with the optimal hold,
        # and for several kinds or a penalty, which have no paper's value.
        is_filtered = result.design.sensor_cost is not None and result.scenario["exchange"]["hold"] != "zoh"
        conditions = "at this tick" if is_filtered or cost.paper is None else "no tick"
        if has_transient:
            conditions = f"long run, {conditions}"
        yield "with no constraint", f"{format_number(cost.no_constraint, 5)}  ({conditions})"


def _input_facts(result: StoredRun) -> Iterator[Fact]:
    """Yield the size of the inputs' total, and how often an input was at a limit."""
    constraint = result.constraint
    if constraint.max is not None:
        total = result.summary.get("total")  # The first release lacks the total.
        if total and total.max is not None:
            label = "total less set-point" if "total" in result.scenario["agents"] else "total of the inputs"
            feedback = "  (with F_bar x)" if has_feedback(result.scenario) else ""
            yield label, f"max {format_number(total.max, 3)}, rms {format_number(total.rms, 3)}{feedback}"
            if total.unavoidable_rms or (result.limits and leads_with_total(result.scenario)):
                yield "  beyond the limits", f"rms {format_number(total.unavoidable_rms, 3)}  (no law could avoid that)"
        if not leads_with_total(result.scenario):
            yield "normalised, |ū|", f"max {constraint.max:.2g}, rms {format_number(constraint.rms, 2)}"
    yield from price_facts(result)

    limits = result.limits
    if limits and limits.share is not None and limits.agents is not None:
        share_by_agent = limits.agents
        worst = int(np.nanargmax(share_by_agent))
        if limits.share:
            how_often = (
                f"{100 * limits.share:.3g}% of the time, and agent {worst} for {100 * share_by_agent[worst]:.3g}%"
            )
        elif limits.reached:
            how_often = "only in the warm-up"
        else:
            how_often = "never"
        if limits.share and result.time.warmup and leads_with_total(result.scenario):
            how_often += f"  (after the warm-up of {format_time(result.time.warmup)})"
        yield "at a limit", how_often


def price_facts(result: StoredRun) -> Iterator[Fact]:
    price = result.price
    if not price:
        return
    names = result.header["inputs"]
    for name, *figures in zip(names[:MAX_PRICES], price.mean, price.min, price.max, strict=False):
        mean, lowest, highest = (format_number(figure, 3) for figure in figures)
        yield "price" if len(names) == 1 else f"price for {name}", f"mean {mean}, from {lowest} to {highest}"
    if price.out_of_reach:
        yield "out of reach", f"no price met the set-point on {100 * price.out_of_reach:.3g}% of the planned ticks"


def age_and_delay_facts(result: StoredRun) -> Iterator[Fact]:
    age = result.age
    if age.mean is not None:
        # A stand-in for a missing report, or for one that a trigger kept silent, is older than the broadcast's stamp.
        rounds = result.messages.rounds  # Logs with no aggregator's have none.
        has_stale_reports = not rounds or rounds.incomplete or result.messages.silent
        label = "age of the broadcast" if has_stale_reports else "age of information"
        yield label, f"mean {format_time(age.mean, 4)}, max {format_time(age.max or 0, 4)}"

    delay = result.delay
    if delay.achieved_mean is not None:
        achieved = f"mean {format_time(delay.achieved_mean, 4)}, max {format_time(delay.achieved_max or 0, 4)}"
        yield "delay", f"asked {format_time(delay.requested)}, achieved {achieved}"


def message_facts(messages: MessageCounts) -> Iterator[Fact]:
    """Yield what became of the messages on each link, and the rounds if any lacked a report."""
    for link in ("uplink", "downlink"):
        counts = messages[link]
        parts = [f"{counts.sent:,} sent", f"{counts.delivered:,} delivered"]
        parts += [f"{number:,} dropped ({cause})" for cause, number in counts.dropped.items() if number]
        parts += [f"{counts[fate]:,} {fate.replace('_', ' ')}" for fate in ("duplicated", "in_flight") if counts[fate]]
        if messages.retries and messages.retries[link]:
            parts.append(f"{messages.retries[link]:,} retries")
        yield link, ", ".join(parts)

    channel = messages.channel
    if channel:
        loads = f"busy {channel.load:.1%} of the time, offered load {channel.offered_load:.1%}"
        yield "channel", f"{loads}, {channel.collisions:,} of {channel.transmissions:,} transmissions collided"

    rounds = messages.rounds
    held_by_trigger = messages.silent
    if held_by_trigger and messages.report_rate is not None:
        share = messages.uplink.sent / (messages.uplink.sent + held_by_trigger)
        yield "reports", f"{messages.report_rate:.3g} per agent per second, {share:.1%} of those due"
    elif rounds.incomplete or rounds.empty:
        yield "rounds", ", ".join(f"{rounds[kind]:,} {kind}" for kind in ("complete", "incomplete", "empty"))


def _execution_facts(result: StoredRun) -> Iterator[Fact]:
    """Yield how well the real clock was kept, any lost workers, and the wall time."""
    timing = result.timing
    if "step_lateness" in timing and timing.step_lateness.p99_s is not None:
        lateness_ms = timing.step_lateness.p99_s * 1e3
        yield "real clock", f"{timing.overruns:,} overruns, 99% of steps within {lateness_ms:.2g} ms"

    losses = [event.text for event in result.events if event.kind == "lost"]
    if losses:
        more = f" And {len(losses) - 1} more." if len(losses) > 1 else ""
        yield "lost", losses[0] + more

    if timing.startup_s is not None:
        simulated = format_time(result.time.reached)
        yield "wall time", f"{timing.startup_s:.2f} s to start, {timing.run_s:.2f} s to run {simulated}"
