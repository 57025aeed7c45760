"""What happened to the programs between the ragged start and the ragged end of each session."""

import heapq
from collections.abc import Iterator
from itertools import chain

from h2coord.logs.files import AGGREGATOR, program_name
from h2coord.logs.history import ProgramHistory
from h2coord.logs.programs import AggregatorLog
from h2coord.logs.timeline import Timeline
from h2coord.metrics.counts import Event
from h2coord.report.numbers import format_time

MAX_EVENTS = 1000
MAX_NAMED = 8

# The tick, the kind, the devices, and a sentence that lacks its time.
_Happening = tuple[int, str, list[int] | None, str]


def devices_named(agents: list[int]) -> str:
    """Return words such as "device 4" or "devices 1, 2 and 5"."""
    names = list(map(str, agents[:MAX_NAMED]))
    if len(agents) > MAX_NAMED:
        names.append(f"{len(agents) - MAX_NAMED:,} more")
    return f"device {names[0]}" if len(names) == 1 else f"devices {', '.join(names[:-1])} and {names[-1]}"


def list_events(
    histories: dict[int, ProgramHistory], aggregator: AggregatorLog | None, timeline: Timeline
) -> list[Event]:
    """Return the first `MAX_EVENTS`, in order."""
    lost_lines = {(program, tick) for program, start, stop in timeline.blind for tick in (start, stop)}
    sources = [_starts_and_stops(history, lost_lines) for history in histories.values()]
    sources += map(_remarks, histories.values())
    if aggregator:
        sources.append(_member_changes(aggregator))
    steady = (happening for happening in chain(*sources) if timeline.is_steady(happening[0]))

    events = []
    for tick, kind, agents, sentence in heapq.nsmallest(MAX_EVENTS, steady, key=lambda happening: happening[0]):
        time = timeline.seconds(tick)
        events.append(Event(time=time, kind=kind, agents=agents, text=f"At {format_time(time)}, {sentence}"))
    return events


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
