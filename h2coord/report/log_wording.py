"""The headline and the table of facts for a result that was made from a fleet's logs.

Logs have no exact prediction and no baseline, so this claims no saving. A figure that they cannot give has its reason.
"""

from collections.abc import Iterator

import numpy as np

from h2coord.report.numbers import format_number, format_time
from h2coord.report.run_wording import Fact, age_and_delay_facts, has_feedback, price_facts
from h2coord.results.replay import replayable_links, trace_name
from h2coord.results.stored import StoredRun
from h2coord.results.summary import Logs

MAX_EVENTS = 12
_LINKS = {"uplink": "reports", "downlink": "broadcasts"}


def headline(result: StoredRun) -> str:
    """Say how well the total followed its set-point, and what the network did."""
    logs = result.logs
    assert logs
    on_readings = [event.text for event in result.events if event.kind == "unread"]
    return " ".join([*_on_total(result, logs), *on_readings, *_on_deaths(result), *_on_links(logs)])


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _milliseconds(seconds: float) -> str:
    return f"{format_number(1000 * seconds, 3)} ms"


def _on_total(result: StoredRun, logs: Logs) -> Iterator[str]:
    total = result.total
    if total.rms is None:
        yield f"The total's error is not known, as {total.why_unknown}."
        return
    error = f"RMS error from its set-point is {format_number(total.rms, 3)}"
    extent = f"over {format_time(logs.measured)}, and its largest is {format_number(total.max, 3)}"
    if logs.unlogged:
        yield f"Without the {len(logs.unlogged):,} running device(s) that have no log, the total's {error} {extent}."
        return
    yield f"The total's {error} {extent}."
    if total.unavoidable_rms:
        yield f"Any law would have had at least {format_number(total.unavoidable_rms, 3)}, given the inputs' limits."


def _on_deaths(result: StoredRun) -> Iterator[str]:
    """The aggregator's end comes first, as it stops the whole fleet."""
    deaths = [event for event in result.events if event.kind in ("died", "stopped")]
    of_aggregator = [event for event in deaths if event.agents is None]
    of_devices = [event for event in deaths if event.agents is not None]
    for events, who in ((of_aggregator, "the aggregator"), (of_devices, "a device")):
        if events:
            yield events[0].text
        if len(events) > 1:
            yield f"The events list {len(events) - 1:,} more time(s) that {who} ended."


def _on_links(logs: Logs) -> Iterator[str]:
    for name, messages in _LINKS.items():
        link = logs[name]
        parts = []
        if link.loss is not None:
            parts.append(f"{_percent(link.loss)} were lost")
        if link.latency_median is not None:
            parts.append(f"the median latency was {_milliseconds(link.latency_median)}")
        if parts:
            doubt = ", by clocks that disagree" if link.negative else ""
            yield f"Of the {messages}, {' and '.join(parts)}{doubt}."


def facts(result: StoredRun) -> Iterator[Fact]:
    logs = result.logs
    assert logs
    count = len(result.design.weights)
    yield (
        "measured",
        f"{format_time(logs.measured)}, with {count - len(logs.absent):,} of {count:,} devices for all or part of it",
    )
    yield from _total_facts(result)
    yield from price_facts(result)
    if result.limits:
        yield "at a limit", _how_often(result.limits.share, result.limits.agents)
    yield "on the safe input", _how_often(logs.safe_share, logs.safe_agents)
    yield from _cost_facts(result)
    yield from age_and_delay_facts(result)
    yield from _message_facts(result, logs)

    for event in result.events[:MAX_EVENTS]:
        yield event.kind, event.text
    if len(result.events) > MAX_EVENTS:
        yield "more events", f"{len(result.events) - MAX_EVENTS:,}, which `h2coord report --json` lists"
    for link in replayable_links(result.traces):
        setting = f'network.{link}.latency = {{ file = "{trace_name(link)}" }}'
        yield f"to replay the {link}", f"{setting}  (`h2coord report` writes that file, with the losses in it)"


def _total_facts(result: StoredRun) -> Iterator[Fact]:
    total = result.total
    if total.rms is None:
        yield "total less set-point", f"none, as {total.why_unknown}"
        return
    feedback = "  (with F_bar x)" if has_feedback(result.scenario) else ""
    yield "total less set-point", f"max {format_number(total.max, 3)}, rms {format_number(total.rms, 3)}{feedback}"
    if result.limits:
        yield "  beyond the limits", f"rms {format_number(total.unavoidable_rms, 3)}  (of the devices that logged)"


def _how_often(share: float | None, by_agent: np.ndarray | None) -> str:
    if not share or by_agent is None:
        return "never"
    worst = int(np.nanargmax(by_agent))
    return f"{_percent(share)} of the time, and agent {worst} for {_percent(by_agent[worst])}"


def _cost_facts(result: StoredRun) -> Iterator[Fact]:
    cost = result.cost
    if cost.measured is None:
        yield "cost of all agents", f"none, as {cost.why_not_measured}"
    else:
        yield "cost of all agents", f"{format_number(cost.measured, 5)}  (from the logged x and u)"
        for kind in result.kinds or []:
            yield f"  {kind.name} × {kind.count:,}", format_number(kind.measured, 5)
        if cost.penalty is not None:
            yield "  the penalty", format_number(cost.penalty, 5)
    yield "exact prediction", f"none, as {cost.why_not_predicted}"
    yield "with no exchange", f"none, as {cost.why_no_baseline}"


def _message_facts(result: StoredRun, logs: Logs) -> Iterator[Fact]:
    messages = result.messages
    for name in _LINKS:
        counts = messages[name]
        link = logs[name]
        if counts is None:
            yield name, f"no counts, as {messages['why_unknown']}"
        else:
            parts = [f"{counts.sent:,} sent", f"{counts.delivered:,} delivered", f"{counts.dropped.loss:,} lost"]
            others = {
                "duplicated": counts.duplicated,
                "in flight when the receiver's log broke off": counts.in_flight,
                "more while the receiver was not running": link.no_receiver,
            }
            yield name, ", ".join(parts + [f"{number:,} {fate}" for fate, number in others.items() if number])
        figures = {key: link[f"latency_{key}"] for key in ("min", "median", "mean", "max")}
        latencies = [f"{key} {_milliseconds(seconds)}" for key, seconds in figures.items() if seconds is not None]
        if latencies:
            yield "  latency", ", ".join(latencies)

    rounds = messages.rounds
    if rounds:
        kinds = ", ".join(f"{rounds[kind]:,} {kind}" for kind in ("complete", "incomplete", "empty"))
        yield "rounds", f"{kinds}, with {rounds.late_reports:,} late report(s)"
    if messages.silent:
        yield "reports", f"{format_number(messages.report_rate, 3)} per agent per second, {messages.silent:,} held back"
    for role, reasons in logs.discarded.items():
        dropped = [f"{number:,} {reason}" for reason, number in reasons.items() if number]
        if dropped:
            yield f"dropped by the {role}", f"{', '.join(dropped)}  (since each start, measured or not)"
