"""Which ticks the result has, and which of those are measured.

A *session* is an unbroken stretch of ticks that some program logged. The timeline has the sessions' ticks side by side,
with one empty tick between two sessions, so a gap of days costs nothing. Two things are not measured:

- A session's ragged start and end, while its programs are being started or stopped.
- A *blind* stretch, in which a program is known to have run but its log lacks the ticks.

Any other tick that a device did not log is one on which it was dead, and that is measured.
"""

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask
from h2coord.devices.programs.base import SILENT_PERIODS
from h2coord.errors import ScenarioError
from h2coord.logs.files import AGGREGATOR, MOVE_OLDER_FILES
from h2coord.logs.history import ProgramHistory
from h2coord.logs.law import FleetLaw

MAX_VALUES = 5 * 10**6  # ticks × inputs
MAX_SESSIONS = 10_000
MAX_SPANS = 10**6
# A start, or an orderly stop, within this share of a session from its edge belongs to the ragged part.
RAGGED_SHARE = 0.25
# A log that merely ends belongs to the ragged end only within this share and this time. Before that it is a death.
CUT_OFF_SHARE = 0.05
CUT_OFF_S = 60


class Blind(NamedTuple):
    program: int
    start: int
    stop: int


class LoggedSession(NamedTuple):
    ticks: range
    steady: range
    """What is left without the ragged start and end."""


@dataclass(frozen=True)
class Timeline:
    sessions: list[LoggedSession]
    ticks: Indices
    is_measured: Mask
    blind: list[Blind]
    """Those that took something from a session's steady part."""
    sessions_left_out: int
    tick_s: float

    def places(self, ticks: Indices | Floats) -> tuple[Indices, Mask]:
        """Return each tick's place in the timeline, and whether it is in the timeline at all."""
        places = np.minimum(self.ticks.searchsorted(ticks.clip(-1, 2**60).astype(np.intp)), len(self.ticks) - 1)
        return places, self.ticks[places] == ticks

    def measures(self, ticks: Indices | Floats) -> Mask:
        places, is_inside = self.places(ticks)
        return is_inside & self.is_measured[places]

    def is_steady(self, tick: int) -> bool:
        """Whether this tick lies between a session's ragged start and its ragged end."""
        later = bisect_right(self.sessions, tick, key=lambda session: session.steady.start)
        return later > 0 and tick in self.sessions[later - 1].steady

    def seconds(self, tick: int) -> float:
        return round(float((tick - self.ticks[0]) * self.tick_s), 9)

    def stretches(self) -> list[list[float]]:
        """Return the start and the end of each measured stretch, in seconds."""
        edges = np.flatnonzero(np.diff(self.is_measured, prepend=False, append=False)).reshape(-1, 2)
        return [[self.seconds(self.ticks[first]), self.seconds(self.ticks[stop - 1] + 1)] for first, stop in edges]


def blind_stretches(history: ProgramHistory, seen_stamps: Floats, period: int) -> list[Blind]:
    """`seen_stamps` are those of this program's messages that another program logged."""
    spans = history.spans
    seen = np.sort(seen_stamps)
    blind = []
    first_tick = int(spans[0, 0])
    if history.is_rotated or (seen < first_tick).any():
        blind.append(Blind(history.program, 0, first_tick))

    next_starts = [*spans[1:, 0].tolist(), 2**53]
    for span, (stop, next_start) in enumerate(zip(spans[:, 1].tolist(), next_starts, strict=True)):
        # A program sends before it logs, so one that is killed may have been heard on the first tick that it lacks.
        seen_in_gap = seen[seen.searchsorted(stop, "right") : seen.searchsorted(next_start)]
        if history.has_lost_lines_after(span):
            blind.append(Blind(history.program, stop, next_start))
        elif len(seen_in_gap):
            # Its last few messages may have been lost.
            running_until = int(seen_in_gap[-1]) + SILENT_PERIODS * period
            blind.append(Blind(history.program, stop, min(running_until, next_start)))
    return blind


def make_timeline(histories: dict[int, ProgramHistory], blind: list[Blind], law: FleetLaw) -> Timeline:
    groups = _spans_by_session(histories)
    most_programs = max(len(set(spans[:, 2])) for spans in groups)
    # All before this tick is blind.
    known_from = max((stretch.stop for stretch in blind if stretch.start == 0), default=0)

    sessions = []
    for spans in groups:
        programs = set(spans[:, 2].tolist())
        # Such as one device that logged before its clock was set.
        is_stray = AGGREGATOR not in programs if AGGREGATOR in histories else 2 * len(programs) <= most_programs
        if is_stray or programs == {AGGREGATOR}:
            continue
        steady = _steady_part(spans, histories, law)
        if steady and steady.stop > known_from:
            sessions.append(LoggedSession(range(spans[:, 0].min(), spans[:, 1].max()), steady))
    if not sessions:
        raise _nothing_in_common()
    if sum(len(session.ticks) for session in sessions) * law.exported.design.inputs > MAX_VALUES:
        raise ScenarioError(f"The logs are over the limit of {MAX_VALUES:,} ticks × inputs. {MOVE_OLDER_FILES}")

    # Each session but the last is followed by its empty tick.
    ticks = np.concatenate([np.arange(session.ticks.start, session.ticks.stop + 1) for session in sessions])[:-1]
    is_steady = np.zeros(len(ticks), bool)
    for _, steady in sessions:
        is_steady[slice(*ticks.searchsorted([steady.start, steady.stop]))] = True
    is_measured = is_steady.copy()
    harmful = []
    for stretch in blind:
        places = slice(*ticks.searchsorted([stretch.start, stretch.stop]))
        is_measured[places] = False
        # The lack of older files is worth telling even where it only delays the start.
        if is_steady[places].any() or (stretch.start == 0 and places.stop > 0):
            harmful.append(stretch)
    if not is_measured.any():
        raise _nothing_in_common()
    return Timeline(sessions, ticks, is_measured, harmful, len(groups) - len(sessions), law.tick_s)


def _nothing_in_common() -> ScenarioError:
    return ScenarioError(
        "The logs have no stretch in which the programs all ran and logged, so nothing can be measured. Check that "
        "they are of one time and that the machines' clocks agree. If one program's log is too short, move it away."
    )


def _spans_by_session(histories: dict[int, ProgramHistory]) -> list[Indices]:
    """Return each session's spans, as rows of the first tick, the tick after the last, and the program."""
    spans = np.concatenate([history.spans for history in histories.values()])
    spans[:, 2] = np.repeat(list(histories), [len(history.spans) for history in histories.values()])
    spans = spans[spans[:, 0].argsort()]
    reached = np.maximum.accumulate(spans[:, 1])
    breaks = np.flatnonzero(spans[1:, 0] > reached[:-1]) + 1
    if len(breaks) >= MAX_SESSIONS:
        raise ScenarioError(f"The logs are over the limit of {MAX_SESSIONS:,} sessions. {MOVE_OLDER_FILES}")
    return np.split(spans, breaks)


def _steady_part(spans: Indices, histories: dict[int, ProgramHistory], law: FleetLaw) -> range:
    firsts: dict[int, int] = {}
    ends: dict[int, int] = {}
    for first, stop, program in spans.tolist():
        firsts.setdefault(program, first)
        ends[program] = stop
    device_firsts = sorted(first for program, first in firsts.items() if program != AGGREGATOR)
    device_ends = {program: end for program, end in ends.items() if program != AGGREGATOR}
    stopped = {program for program, end in ends.items() if end in histories[program].stops}

    # The fleet is up once the aggregator and most of the devices are.
    majority = len(device_firsts) // 2
    up = max(device_firsts[majority], firsts.get(AGGREGATOR, 0))
    # It is down with its last device, or once the aggregator or most of the devices have been stopped for good.
    orderly_ends = sorted(end for program, end in device_ends.items() if program in stopped)
    down = min([max(device_ends.values()), *orderly_ends[majority : majority + 1]])
    if AGGREGATOR in stopped:
        down = min(down, ends[AGGREGATOR])
    if down <= up:
        return range(0)

    ragged = RAGGED_SHARE * (down - up)
    cut_off = max(min(CUT_OFF_SHARE * (down - up), CUT_OFF_S / law.tick_s), min(2, ragged))
    start = max(first for first in firsts.values() if first <= up + ragged)
    stop = min(end for program, end in ends.items() if end >= down - (ragged if program in stopped else cut_off))
    # The last program to start takes part only from the next round's broadcast on.
    settled = start + law.exported.design.period + law.round_trip
    return range(settled if settled < stop else start, stop)
