"""What happened to the programs between the ragged start and the ragged end of each session."""

import heapq
from collections.abc import Iterator
from itertools import chain

import numpy as np

from h2coord.common.arrays import Mask
from h2coord.logs.files import AGGREGATOR, program_name
from h2coord.logs.findings import Findings
from h2coord.logs.history import ProgramHistory
from h2coord.logs.programs import AggregatorLog
from h2coord.metrics.counts import Event
from h2coord.report.numbers import format_time

MAX_EVENTS = 1000
MAX_NAMED = 8
# A device that has no reading for this share of its measured time may have a plant that has hung.
MUCH_UNREAD = 0.25

# The tick, the kind, the devices, and a sentence that lacks its time.
_Happening = tuple[int, str, list[int] | None, str]


def devices_named(agents: list[int]) -> str:
    """Return words such as "device 4" or "devices 1, 2 and 5"."""
    names = list(map(str, agents[:MAX_NAMED]))
    if len(agents) > MAX_NAMED:
        names.append(f"{len(agents) - MAX_NAMED:,} more")
    return f"device {names[0]}" if len(names) == 1 else f"devices {', '.join(names[:-1])} and {names[-1]}"


def list_events(findings: Findings) -> list[Event]:
    """Return the first `MAX_EVENTS`, in order. The event for missing readings is among them however late it is."""
    histories = findings.histories
    aggregator = findings.aggregator
    timeline = findings.timeline
    lost_lines = {(program, tick) for program, start, stop in timeline.blind for tick in (start, stop)}
    sources = [_starts_and_stops(history, lost_lines) for history in histories.values()]
    sources += map(_remarks, histories.values())
    if aggregator:
        sources.append(_member_changes(aggregator))
    steady = (happening for happening in chain(*sources) if timeline.is_steady(happening[0]))

    is_fleet_safe = findings.sums.is_fleet_safe()
    events = list(_missing_readings(findings))
    earliest = heapq.nsmallest(MAX_EVENTS - len(events), steady, key=lambda happening: happening[0])
    for tick, kind, agents, sentence in earliest:
        time = timeline.seconds(tick)
        sentences = [f"At {format_time(time)}, {sentence}"]
        if kind in ("died", "stopped") and agents is None:
            sentences += _time_on_safe_input(findings, is_fleet_safe, tick)
        events.append(Event(time=time, kind=kind, agents=agents, text=" ".join(sentences)))
    return sorted(events, key=lambda event: event.time)


def _time_on_safe_input(findings: Findings, is_fleet_safe: Mask, end: int) -> Iterator[str]:
    """Say for how long the aggregator's end on this tick left the fleet on its safe input, if at all."""
    timeline = findings.timeline
    law = findings.law
    back = limit = next(session.ticks.stop for session in timeline.sessions if end in session.ticks)
    spans = findings.histories[AGGREGATOR].spans
    next_span = spans[:, 0].searchsorted(end)
    if next_span < len(spans):
        limit = min(limit, spans[next_span, 1])
        back = min(limit, spans[next_span, 0] + law.exported.design.period + law.round_trip)
    first, settled, last = timeline.ticks.searchsorted([end, back, limit])
    # A new aggregator may be slow to connect, so the time runs on while the fleet stays on its safe input.
    stop = settled + np.append(is_fleet_safe[settled - 1 : last], False).argmin() - 1
    stop = max(stop, settled)
    ticks = int(is_fleet_safe[first:stop].sum())
    if ticks:
        # Only a measured tick after those shows that the time is over.
        is_whole = stop < len(timeline.ticks) and timeline.is_measured[first : stop + 1].all()
        time = format_time(ticks * timeline.tick_s)
        yield f"The whole fleet was then on its safe input for {time if is_whole else f'at least {time}'}."


def _missing_readings(findings: Findings) -> Iterator[Event]:
    """One event for all the devices that lack readings for much of their time."""
    sums = findings.sums
    shares = sums.unread / np.maximum(sums.present, 1)
    agents = np.flatnonzero(shares >= MUCH_UNREAD).tolist()
    if not agents:
        return
    time = findings.timeline.seconds(min(sums.first_unread[agent] for agent in agents))
    extremes = (shares[agents].min(), shares[agents].max())
    how_much = " to ".join(dict.fromkeys(f"{100 * share:.3g}%" for share in extremes))
    whose = "its" if len(agents) == 1 else "their"
    text = (
        f"{devices_named(agents).capitalize()} had no reading for {how_much} of {whose} measured time, first at "
        f"{format_time(time)}. The total counts {whose} inputs as applied, which is wrong if a plant has hung."
    )
    yield Event(time=time, kind="unread", agents=agents, text=text)


def _agents_of(history: ProgramHistory) -> list[int] | None:
    return None if history.program == AGGREGATOR else [history.program]


def _starts_and_stops(history: ProgramHistory, lost_lines: set[tuple[int, int]]) -> Iterator[_Happening]:
    """`lost_lines` has the programs and ticks at which a log begins or ends while its program runs."""
    name = program_name(history.program)
    agents = _agents_of(history)
    previous_start = None
    for span, (first, stop, start) in enumerate(history.spans.tolist()):
        if previous_start is None and (history.program, first) not in lost_lines:
            yield first, "started", agents, f"{name} started."
        elif previous_start not in (None, start):
            yield first, "restarted", agents, f"{name} restarted."
        previous_start = start

        ran_on = (history.program, stop) in lost_lines or stop in history.resets or history.has_lost_lines_after(span)
        if stop in history.stops:
            yield stop, "stopped", agents, f"{name} was stopped."
        elif not ran_on:
            yield stop, "died", agents, f"the log of {name} broke off, so it is taken to have died."


def _remarks(history: ProgramHistory) -> Iterator[_Happening]:
    was_cut_off = False
    for tick, text in history.remarks:
        sentence = f"{program_name(history.program)} logged: {text}"
        if text.endswith("afresh."):
            yield tick, "reset", _agents_of(history), sentence
        elif not text.startswith("Connected"):
            was_cut_off = True
            yield tick, "disconnected", _agents_of(history), sentence
        elif was_cut_off:  # A first connection is no event.
            was_cut_off = False
            yield tick, "reconnected", _agents_of(history), sentence


def _member_changes(aggregator: AggregatorLog) -> Iterator[_Happening]:
    for tick, agents, is_gone in aggregator.member_changes:
        if is_gone:
            yield tick, "gone", agents, f"the aggregator took {devices_named(agents)} to be gone."
        else:
            yield tick, "back", agents, f"the aggregator took {devices_named(agents)} back."
