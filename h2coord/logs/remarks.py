"""How the logs were read, and what to doubt."""

import math
from collections.abc import Iterator

from h2coord.logs.events import MAX_EVENTS, devices_named
from h2coord.logs.files import AGGREGATOR, program_name
from h2coord.logs.findings import Findings
from h2coord.logs.history import MAX_REMARKS
from h2coord.logs.links import LONGEST_S, TRACE_SAMPLES
from h2coord.report.numbers import format_time, joined
from h2coord.results.summary import Summary

MAX_STRETCHES = 4


def notes(findings: Findings, summary: Summary) -> Iterator[str]:
    logs = summary.logs
    assert logs
    timeline = findings.timeline
    which = " of the sessions that count" if timeline.sessions_left_out else ""
    yield f"This is from the programs' logs. Time 0 is the first logged tick{which}, at {logs.started} (UTC)."

    stretches = [f"from {format_time(start)} to {format_time(end)}" for start, end in logs.stretches[:MAX_STRETCHES]]
    if len(logs.stretches) > MAX_STRETCHES:
        stretches.append(f"in {len(logs.stretches) - MAX_STRETCHES:,} more stretches")
    yield (
        f"The figures are measured {joined(stretches)}. That leaves out the time in which the programs were starting "
        "or stopping. A device that is dead within that time counts as zero."
    )
    if len(timeline.sessions) > 1:
        yield f"The logs hold {len(timeline.sessions):,} sessions. No program logged the time between them."
    rotated = [stretch.program for stretch in timeline.blind if stretch.start == 0]
    if rotated:
        yield (
            f"The oldest files of {_programs_named(rotated)} are gone, as a full log deletes them. The time that they "
            "covered is not measured."
        )

    if summary.cost.measured is not None:
        has_sensor = any(kind.Cy is not None for kind in findings.law.exported.kinds)
        x = "x, which is the filter's estimate and not the true state," if has_sensor else "x"
        yield f"The cost comes from the logged {x} and u, with the design's model between two ticks."
        if any(event.kind in ("died", "stopped", "started", "restarted") and event.agents for event in summary.events):
            yield "Each device's cost is per second in which it ran, so those need not add up to the fleet's."
    if math.isnan(findings.law.exported.design.weight_norm):
        yield "The law's file does not give the size of the weights, so they are scaled to a mean square of 1."
    cut_files = sum(history.damage.cut_files for history in findings.all_histories)
    if cut_files:
        yield f"{cut_files:,} file(s) end in part of a line, which is left out. A kill or a copy can cut a line short."
    if logs.uplink.is_sampled or logs.downlink.is_sampled:
        yield f"The latency traces and the medians are of a sample of about {TRACE_SAMPLES:,} messages each way."
    if len(summary.events) == MAX_EVENTS:
        yield f"Only the first {MAX_EVENTS:,} events are listed."
    if any(len(history.remarks) == MAX_REMARKS for history in findings.all_histories):
        yield f"Only the first {MAX_REMARKS} of a program's lines on its connection and its clock become events."


def warnings(findings: Findings, summary: Summary) -> Iterator[str]:
    yield from _on_missing_logs(findings)
    yield from findings.file_warnings
    yield from _on_damage(findings)
    yield from _on_clocks(findings, summary)
    if findings.law.why_no_cost:
        yield f"There is no cost, as {findings.law.why_no_cost}. Export the law again, and put that file in the folder."
    if findings.sums.skipped:
        yield f"Devices missed {findings.sums.skipped:,} tick(s), and kept their input. A machine may be too busy."
    unread = findings.sums.unread.sum()
    if unread:
        yield f"On {unread:,} tick(s) a device had no good reading, so its x is its model's prediction."


def _programs_named(programs: list[int]) -> str:
    agents = sorted(set(programs) - {AGGREGATOR})
    names = [program_name(AGGREGATOR)] if AGGREGATOR in programs else []
    if agents:
        names.append(devices_named(agents))
    return " and of ".join(names)


def _on_missing_logs(findings: Findings) -> Iterator[str]:
    if findings.aggregator is None:
        yield (
            "There is no log of the aggregator, so the set-point, the total's error, any price and the losses are not "
            "known. Start it with --log, and copy its files into the folder."
        )
    unlogged = findings.unlogged()
    if unlogged:
        yield (
            f"The aggregator heard from {devices_named(unlogged)}, whose logs are missing. The total lacks their "
            "inputs, so its error is not the fleet's. Copy their files into the folder."
        )
    silent = sorted(set(findings.absent()) - set(unlogged))
    if silent:
        yield f"There is no log of {devices_named(silent)} in the measured time. A device with no log counts as zero."

    timeline = findings.timeline
    lacking = [stretch.program for stretch in timeline.blind if stretch.start > 0]
    if lacking:
        yield (
            f"The logs of {_programs_named(lacking)} lack ticks on which the program was running, so those ticks are "
            "not measured. A file may be damaged or missing, or have been copied before the others."
        )
    if timeline.sessions_left_out:
        yield (
            f"{timeline.sessions_left_out:,} session(s) are left out, as too few of the programs have logs of that "
            "time. A clock that was not yet set has this effect too."
        )


def _on_damage(findings: Findings) -> Iterator[str]:
    damaged = {history.program: history.damage.lines for history in findings.all_histories if history.damage.lines}
    if damaged:
        yield f"{sum(damaged.values()):,} damaged line(s) in the logs of {_programs_named(list(damaged))} are left out."
    unread = [history.program for history in findings.all_histories if history.damage.unread_files]
    if unread:
        yield f"Some files of {_programs_named(unread)} vanished or failed while they were read."


def _on_clocks(findings: Findings, summary: Summary) -> Iterator[str]:
    repeats = {history.program: history.repeated_ticks for history in findings.all_histories if history.repeated_ticks}
    if repeats:
        yield (
            f"The logs of {_programs_named(list(repeats))} repeat {sum(repeats.values()):,} tick(s), and the later "
            "line counts. Either a clock stepped back, or two programs had the same number."
        )
    assert summary.logs
    for name in ("uplink", "downlink"):
        link = summary.logs[name]
        if link.negative:
            yield (
                f"{link.negative:,} {name} latencies are negative, down to {link.latency_min:.3g} s, so the machines' "
                "clocks differ and the other latencies are off too. A trace has 1 µs in their place. Set the clocks "
                "by NTP."
            )
        if link.latency_max and link.latency_max > LONGEST_S:
            yield f"Some {name} latencies are over {LONGEST_S} s, so a clock was wrong. A trace cuts them to that."
