"""A result in words, shared by the terminal and the report."""

from collections.abc import Iterator, Mapping
from typing import Any

from h2coord.study.result import Result

AGREES_WITHIN = 4  # standard errors


def figure(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "none"
    return f"{value:,.0f}" if 10 ** min(digits, 4) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def describe(scenario: Mapping[str, Any]) -> str:
    """From a resolved scenario."""
    exchange, count = scenario["exchange"], scenario["agents"]["count"]
    words = [
        f"{count:,} agent{'s' * (count != 1)}",
        f"period {exchange['period']:g} s" if "period" in exchange else "a report each tick",
        f"delay {exchange['delay']:g} s" if exchange["delay"] else "no delay",
        "zero-order hold" if exchange["hold"] == "zoh" else "optimal hold",
    ]
    return ", ".join(words + [f"law {exchange['law']}"] * (exchange["law"] != "optimal"))


def headline(result: Result) -> str:
    cost = result.cost
    if result.status == "diverged":
        return str(result.reason)
    ending = {"failed": "The run failed", "interrupted": "The run was interrupted"}.get(result.status)
    opening = f"{ending} at t = {result.time.reached:g} s, so this is partial. " if ending else ""
    if cost.measured is None:
        return f"{opening}No cost was measured."
    measured = f"{opening}The measured cost is {figure(cost.measured)}"
    if cost.no_exchange and cost.measured < 0.995 * cost.no_exchange:
        measured += f" ({1 - cost.measured / cost.no_exchange:.0%} less than with no exchange)"
    if cost.predicted is None:
        return f"{measured}. There is no exact prediction, because {cost.why_not_predicted}."
    if not cost.stderr:
        return f"{measured}, and the exact prediction is {figure(cost.predicted)}."
    errors = abs(cost.measured - cost.predicted) / cost.stderr
    verdict = "agrees with" if errors <= AGREES_WITHIN else "differs from"
    return (
        f"{measured}, which {verdict} the exact {figure(cost.predicted)}: they are {errors:.1f} standard errors apart."
    )


def facts(result: Result) -> Iterator[tuple[str, str]]:
    cost, constraint, timing = result.cost, result.constraint, result.timing
    interval = (
        f"  (95% interval {figure(cost.interval[0], 5)} to {figure(cost.interval[1], 5)})" if cost.interval else ""
    )
    yield "measured cost", figure(cost.measured, 5) + interval
    yield "exact prediction", figure(cost.predicted, 5)
    yield "the paper's value", f"{figure(cost.paper, 5)}  (optimal law, perfect network, no tick)"
    yield "with no exchange", figure(cost.no_exchange, 5)
    yield "with no constraint", figure(cost.no_constraint, 5)
    if constraint.max is not None:
        yield "constraint |ū|", f"max {constraint.max:.2g}, rms {figure(constraint.rms, 2)}"
    if result.age.mean is not None:
        delay = result.delay
        yield "age of information", f"mean {result.age.mean:.4g} s, max {result.age.max:.4g} s"
        yield (
            "delay",
            f"asked {delay.requested:g} s, achieved mean {delay.achieved_mean:.4g} s, max {delay.achieved_max:.4g} s",
        )
    if result.messages:
        yield from message_facts(result.messages)
    if timing.get("step_lateness", {}).get("count"):
        yield (
            "real clock",
            f"{timing.overruns:,} overruns, 99% of steps within {timing.step_lateness.p99_s * 1e3:.2g} ms",
        )
    if lost := [event["text"] for event in result.events if event["kind"] == "lost"]:
        yield "lost", lost[0] + f" And {len(lost) - 1} more." * (len(lost) > 1)
    if timing.startup_s is not None:
        yield (
            "wall time",
            f"{timing.startup_s:.2f} s to start, {timing.run_s:.2f} s to run {result.time.reached:g} s",
        )


def message_facts(messages: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for direction in ("uplink", "downlink"):
        counts = messages[direction]
        dropped = [f"{number:,} dropped ({cause})" for cause, number in counts["dropped"].items() if number]
        others = [f"{counts[fate]:,} {fate.replace('_', ' ')}" for fate in ("duplicated", "in_flight") if counts[fate]]
        yield (
            direction,
            ", ".join([f"{counts['sent']:,} sent", f"{counts['delivered']:,} delivered", *dropped, *others]),
        )
    rounds = messages["rounds"]
    if rounds["incomplete"] or rounds["empty"]:
        yield "rounds", ", ".join(f"{rounds[kind]:,} {kind}" for kind in ("complete", "incomplete", "empty"))
