"""One program's log as arrays, with a row for each tick in order."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask
from h2coord.logs.files import AGGREGATOR, LogFile
from h2coord.logs.history import ProgramHistory, last_of_each
from h2coord.logs.law import FleetLaw
from h2coord.logs.lines import AggregatorLine, AnyLine, DeviceLine, LineReader

ROUND_KINDS = ("complete", "incomplete", "empty")
MAX_MEMBER_CHANGES = 100_000
# The start of the year 9000, in seconds since 1970. A later tick is damage, and would soon have no date.
_LATEST_S = 221_845_392_000
_FLAGS = ("safe", "limited", "read", "reported", "skipped")


@dataclass(frozen=True)
class DeviceLog:
    agent: int
    ticks: Indices
    x: Floats
    u: Floats
    stamps: Indices
    """Of the broadcast that it held, or -1."""
    safe: Mask
    limited: Mask
    read: Mask
    reported: Mask
    skipped: Mask
    got: Floats
    """A row for each broadcast that arrived: its stamp and its latency."""


class MemberChange(NamedTuple):
    """The aggregator took some devices out of the sum, or took them in."""

    tick: int
    agents: list[int]
    is_gone: bool


@dataclass(frozen=True)
class AggregatorLog:
    history: ProgramHistory
    ticks: Indices
    totals: Floats
    heard: Floats
    """A row for each report that arrived, in the order of the agents: its agent, its stamp and its latency."""
    rounds: Indices
    """In order, each one's stamp, the tick that closed it, its place in `ROUND_KINDS`, and 1 if it was sent."""
    late_stamps: Floats
    """Of the reports that came after their deadline."""
    planned_ticks: Indices
    plans: Floats
    """For each of those ticks, from the newest plan: the price, the lowest and the highest total, and the set-point."""
    member_changes: list[MemberChange]

    def heard_from(self, agent: int) -> Floats:
        """Return the stamp and the latency of each report of this agent."""
        first, stop = self.heard[:, 0].searchsorted([agent, agent + 1])
        return self.heard[first:stop, 1:]


def read_device(agent: int, files: list[LogFile], law: FleetLaw) -> tuple[ProgramHistory, DeviceLog]:
    design = law.exported.design.kind_of(agent)
    n = design.states
    m = design.inputs

    def is_tick(line: DeviceLine) -> bool:
        has_signals = line.x is not None and line.u is not None and len(line.x) == n and len(line.u) == m
        return has_signals and (line.stamp is None or line.stamp <= line.tick)

    history = ProgramHistory(agent)
    pieces = []
    for start, lines in _tick_lines(files, DeviceLine, is_tick, history, law):
        piece = {
            "ticks": np.array([line.tick for line in lines], np.intp),
            "starts": np.full(len(lines), start),
            "x": _rows([line.x for line in lines], n),
            "u": _rows([line.u for line in lines], m),
            "stamps": np.array([-1 if line.stamp is None else line.stamp for line in lines], np.intp),
            "got": _rows([entry for line in lines for entry in line.got], 2),
        }
        pieces.append(piece | {flag: np.array([getattr(line, flag) for line in lines], bool) for flag in _FLAGS})

    columns = _joined(pieces)
    got = columns.pop("got")
    rows = history.settle(columns["ticks"], columns.pop("starts"), files[0].started, law.tick_s)
    # A device that has just started holds no broadcast.
    history.is_rotated |= bool((columns["stamps"][:1] >= 0).any())
    columns = {name: column[rows] for name, column in columns.items()}

    # A skipped tick keeps the input of the tick before, and its line does not say whether that is at a limit.
    last_done = np.maximum.accumulate(np.where(columns["skipped"], 0, np.arange(len(rows))))
    columns["limited"] = columns["limited"][last_done]
    return history, DeviceLog(agent, got=got, **columns)


def read_aggregator(files: list[LogFile], law: FleetLaw) -> AggregatorLog:
    design = law.exported.design
    m = design.inputs

    def is_tick(line: AggregatorLine) -> bool:
        for closed in line.closed:
            is_even = len(closed.prices) == len(closed.lowest) == len(closed.highest)
            if not is_even or any(len(row) != m for row in (*closed.prices, *closed.lowest, *closed.highest)):
                return False
        return line.total is not None and len(line.total) == len(line.total_before or line.total) == m

    history = ProgramHistory(AGGREGATOR)
    members = _Members(design.count)
    pieces = []
    for start, lines in _tick_lines(files, AggregatorLine, is_tick, history, law):
        members.follow(lines)
        pieces.append(_aggregator_piece(lines, law) | {"starts": np.full(len(lines), start)})

    columns = _joined(pieces)
    rows = history.settle(columns["ticks"], columns["starts"], files[0].started, law.tick_s)
    heard = columns.pop("heard")
    # In Fortran's order a column is contiguous, so a search in it makes no copy.
    heard = np.asfortranarray(heard[heard[:, 0].argsort(kind="stable")])
    newest_plans = last_of_each(columns["planned_ticks"])
    ticks = columns["ticks"][rows]
    totals = columns["totals"][rows]
    # A line may correct the set-point of the tick before its own.
    corrections = columns["totals_before"][rows][1:]
    is_corrected = (np.diff(ticks) == 1)[:, None] & ~np.isnan(corrections)
    np.copyto(totals[:-1], corrections, where=is_corrected)
    return AggregatorLog(
        history=history,
        ticks=ticks,
        totals=totals,
        heard=heard,
        rounds=columns["rounds"][last_of_each(columns["rounds"][:, 0])],
        late_stamps=columns["late_stamps"],
        planned_ticks=columns["planned_ticks"][newest_plans],
        plans=columns["plans"][newest_plans],
        member_changes=members.changes,
    )


def _aggregator_piece(lines: list[AggregatorLine], law: FleetLaw) -> dict[str, Any]:
    design = law.exported.design
    rounds = []
    planned_ticks: list[int] = []
    plans: list[Any] = []
    for line in lines:
        for closed in line.closed:
            rounds.append((closed.stamp, line.tick, ROUND_KINDS.index(closed.kind), closed.sent))
            planned_ticks += range(closed.start, closed.start + len(closed.prices))
            for planned in zip(closed.prices, closed.lowest, closed.highest, strict=True):
                plans += [*planned, line.total]

    ticks = np.array([line.tick for line in lines], np.intp)
    heard = _rows([entry for line in lines for entry in line.heard], 3)
    heard_on = ticks.repeat([len(line.heard) for line in lines])
    return {
        "ticks": ticks,
        "totals": _rows([line.total for line in lines], design.inputs),
        "totals_before": _rows([line.total_before or [np.nan] * design.inputs for line in lines], design.inputs),
        "heard": heard,
        "late_stamps": heard[heard[:, 1] + design.deadline < heard_on, 1],
        "rounds": np.array(rounds, np.intp).reshape(-1, 4),
        "planned_ticks": np.array(planned_ticks, np.intp),
        "plans": _rows(plans, design.inputs).reshape(-1, 4, design.inputs),
    }


class _Members:
    """Finds the changes in the aggregator's list of devices that are gone."""

    def __init__(self, count: int) -> None:
        self.changes: list[MemberChange] = []
        self._count = count
        self._gone: set[int] | None = None
        self._have_left: set[int] = set()
        """Only these can be back. The others on the first list had not started yet."""
        self._room = MAX_MEMBER_CHANGES

    def follow(self, lines: list[AggregatorLine]) -> None:
        for line in lines:
            for closed in line.closed:
                gone = {agent for agent in closed.gone if agent < self._count}
                if self._gone is not None:
                    self._note(line.tick, gone - self._gone, is_gone=True)
                    self._note(line.tick, (self._gone - gone) & self._have_left, is_gone=False)
                self._gone = gone

    def _note(self, tick: int, agents: set[int], *, is_gone: bool) -> None:
        if agents and self._room > 0:
            self._room -= len(agents)
            self._have_left |= agents
            self.changes.append(MemberChange(tick, sorted(agents), is_gone))


def _tick_lines(
    files: list[LogFile],
    line_type: type[AnyLine],
    is_tick: Callable[[AnyLine], bool],
    history: ProgramHistory,
    law: FleetLaw,
) -> Iterator[tuple[int, list[AnyLine]]]:
    """Yield a start's number with some of its ticks' lines. What else the lines say goes into the history."""
    yield 0, []  # So that even a log with no tick has arrays of the right shapes.
    reader = LineReader(line_type, history.damage)
    last_tick = _LATEST_S / law.tick_s
    start_times = sorted({file.started for file in files})
    start_numbers = {started: number for number, started in enumerate(start_times)}
    for file in files:
        start = start_numbers[file.started]
        for lines in reader.pieces(file):
            ticks = []
            for line in lines:
                is_remark = line.event is not None or line.stopped
                if line.tick > last_tick or not (is_remark or is_tick(line)):
                    history.damage.lines += 1
                    continue
                if is_remark or line.dropped:
                    history.note(line, start)
                if not is_remark:
                    ticks.append(line)
            yield start, ticks


def _rows(rows: list[Any], width: int) -> Floats:
    return np.fromiter(chain.from_iterable(rows), float, len(rows) * width).reshape(-1, width)


def _joined(pieces: list[dict[str, Any]]) -> dict[str, Any]:
    """Join each column's pieces, and let go of them at once."""
    return {name: np.concatenate([piece.pop(name) for piece in pieces]) for name in list(pieces[0])}
