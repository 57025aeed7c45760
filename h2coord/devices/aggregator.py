"""The hub's aggregator, with its input checked and its own count of ticks."""

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from h2coord.common.arrays import Floats, Indices, Mask, next_multiple
from h2coord.common.rounds import TICK_TOLERANCE, ArrivalTimes
from h2coord.coordinator.rounds import RoundKeeper
from h2coord.devices.exported import ExportedLaw
from h2coord.devices.law_file import exported_law, read_law
from h2coord.devices.messages import (
    ALLOWED_LEAD,
    LagWatch,
    Message,
    MessageCodec,
    MessageLike,
    total_argument,
    whole_argument,
)
from h2coord.devices.roster import Roster
from h2coord.errors import ScenarioError
from h2coord.laws.aggregating import ClosedRound
from h2coord.laws.design import SetPointSteps
from h2coord.metrics.counts import RoundCounts

if TYPE_CHECKING:
    from h2coord.scenario.loading import ScenarioLike


class _Held(NamedTuple):
    """A report that waits for its round to close."""

    values: Floats
    arrived: int
    """The tick on which it came. If that is before its stamp, it may be left over from an earlier run."""
    was_idle: bool
    """Whether its agent says that it has not been applying the law."""


class Aggregator:
    """Turns the controllers' reports into broadcasts: `Aggregator(scenario, *, tick=0, forget=None)`.

    Once a tick, call `receive` with whatever has arrived, and then `step`. A round closes when every report is in, or
    at its deadline.

    Under the optimal law a broadcast is the average x̄ = Σ μᵢxᵢ and f̄ = Σ μᵢfᵢ. In place of a missing report, that
    agent's last one is carried forward. With `exchange.acknowledge` the average then lists, under "missed", what was
    used for each such agent. Under the price law a broadcast is a plan of "prices", and always has that list.

    With `forget`, in seconds, an agent takes part from its first report until it has been silent for so long. The
    others then make up for it. `exchange.forget` also drops a silent agent.

    Attributes:
        tick: The tick that the next `step` is for.
        tick_s: The length of a tick in seconds.

    Example:
        >>> scenario = h2coord.load("demo", {"agents.count": 4})
        >>> aggregator = h2coord.Aggregator(scenario)
        >>> for agent in range(4):
        ...     aggregator.receive(h2coord.Controller(scenario, agent).observe([1, 0]))
        >>> aggregator.step()
        [{'stamp': 0, 'x': [2.0, 0.0], 'f': [0.0, 0.0]}]
    """

    def __init__(self, scenario: "ScenarioLike | ExportedLaw", *, tick: int = 0, forget: float | None = None) -> None:
        exported = exported_law(scenario)
        # A time to forget that is given here replaces the law's own.
        self._design = design = exported.design if forget is None else replace(exported.design, forget=None)
        report_format = exported.law.report_format
        self._width = report_format.width(design.all_states, design.inputs)
        self._rows_by_kind = [
            report_format.places_of(kind.kind_states, kind.all_states, kind.inputs) for kind in design.kinds
        ]
        self._told_rows_by_kind = [
            exported.law.told_format.places_of(kind.kind_states, kind.all_states, kind.inputs) for kind in design.kinds
        ]
        self._half = exported.law.aggregator(design)
        """The law's arithmetic. The keeper only says whether a round is complete, incomplete or empty."""
        self._keeper = RoundKeeper(self._half)
        self._codec = MessageCodec(exported)
        self._lag = LagWatch()
        self._counts = dict.fromkeys(RoundCounts.__annotations__, 0)  # A zero for each field of `RoundCounts`.
        self.tick = whole_argument("tick", tick)
        self.tick_s = design.kinds[0].tick_s

        self._first_stamp = next_multiple(self.tick, design.period)
        """Of the first round that this aggregator takes part in. Older reports are ignored."""
        self._next_stamp = self._first_stamp
        """Of the oldest round that is still open. The law's half is given the rounds in order."""
        self._reports: dict[int, dict[int, _Held]] = {}
        """By stamp and agent, for the rounds from `_next_stamp` on."""
        self._overtaken: set[int] = set()
        """The stamps of those that have been broadcast ahead of their turn."""
        self._has_plan = exported.law.has_plan
        self._has_live_total = False
        self._can_drop = exported.can_drop_agents
        self._roster = Roster(design.count, self._forget_ticks(forget) if self._can_drop else None)

    def _forget_ticks(self, forget_s: float | None) -> int | None:
        if forget_s is None:
            return None if self._has_plan else self._design.forget  # A law with a plan does its own forgetting.
        if not 0 < forget_s < math.inf:
            raise ScenarioError(f"forget = {forget_s!r}: give a time in seconds, above zero.")
        return math.ceil(forget_s / self.tick_s - TICK_TOLERANCE)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, tick: int = 0, forget: float | None = None) -> Self:
        """Make an aggregator from an exported law. This needs only NumPy.

        Args:
            path: The .json file that `export` wrote.
            tick: The tick at which it starts.
            forget: The seconds after which a silent agent is gone.

        Raises:
            ScenarioError: The file is not an exported law.
        """
        return cls(read_law(path), tick=tick, forget=forget)

    @property
    def rounds(self) -> RoundCounts:
        """How many rounds closed `complete`, `incomplete` or `empty`, and how many `late_reports` came."""
        return RoundCounts.of(self._counts)

    def receive(self, report: MessageLike | None) -> None:
        """Take a report. Reports may come in any order, and a repeated report counts once.

        Args:
            report: A report from `Controller.observe`, as a dictionary or as JSON. None is ignored.

        Raises:
            MessageError: The message is not a report of this law. The aggregator is unchanged.
        """
        if report is None:
            return
        agent, stamp, own_values, was_idle = self._codec.read_report(report, self.tick)
        self._lag.see(stamp, self.tick, agent)
        values = np.zeros(self._width)
        values[self._rows_of(agent)] = own_values
        is_early = stamp > self.tick + ALLOWED_LEAD
        if not is_early:
            self._roster.hear(agent, self.tick)
        if stamp < self._first_stamp:
            return
        if stamp + self._design.deadline < self.tick:
            self._counts["late_reports"] += 1
            # It may still stand in for a missing report. This is a batch of one: stamp, agent, column and arrival.
            self._half.keep_late(np.array([stamp]), np.array([agent]), values[:, None], np.array([self.tick]))
        elif stamp >= self._next_stamp:
            reports = self._reports.setdefault(stamp, {})
            if agent not in reports and not is_early:
                self._discard_reports_from_future(agent)
            if agent not in reports or reports[agent].arrived < stamp:  # Otherwise this one is a repeat.
                reports[agent] = _Held(values, self.tick, was_idle)

    def _discard_reports_from_future(self, agent: int) -> None:
        """The agent has only now reached this tick, so it did not make the later reports that came before."""
        for stamp, reports in self._reports.items():
            if stamp > self.tick + ALLOWED_LEAD and agent in reports and reports[agent].arrived < self.tick:
                del reports[agent]

    def drop(self, agent: int) -> None:
        """Take an agent out of the sum until its next report, for example when it announces that it is leaving.

        Under the optimal law for several kinds or a penalty no agent can be dropped, and this does nothing.

        Args:
            agent: The agent's number, counted from 0.
        """
        agent = whole_argument("agent", agent, self._design.count)
        if self._can_drop:
            self._roster.drop(agent)
            for reports in self._reports.values():
                reports.pop(agent, None)

    def step(self, total: ArrayLike | None = None) -> list[Message]:
        """End the tick.

        Args:
            total: The set-point from now on, in place of `agents.total`. The broadcasts take it to the agents.

        Returns:
            The averages to broadcast to every controller, one for each round that has closed.

        Raises:
            ValueError: `total` has the wrong size, or the file is of an earlier release and has no set-point.
        """
        if total is not None:
            values = total_argument(total, self._design.inputs)
            if values.any() and math.isnan(self._design.weight_norm):
                raise ValueError("This file of an earlier release takes no set-point. Export the law again.")
            self._half.set_point = SetPointSteps(np.zeros(1, np.intp), values[None])
            self._has_live_total = True
        broadcasts = []
        while self._next_stamp <= self.tick and self._is_over(self._next_stamp):
            broadcasts += self._close(self._next_stamp)
            self._next_stamp += self._design.period
        if not self._half.has_memory:  # A complete round then need not wait for an earlier one.
            waiting = sorted(stamp for stamp in self._reports.keys() - self._overtaken if stamp <= self.tick)
            broadcasts += [
                self._overtake(stamp) for stamp in waiting if len(self._reports[stamp]) == self._design.count
            ]
        self.tick += 1
        return broadcasts

    def _is_over(self, stamp: int) -> bool:
        heard = len(self._reports.get(stamp, ()))
        return stamp + self._design.deadline <= self.tick or 0 < heard == self._present(stamp).sum()

    def _present(self, stamp: int) -> Mask:
        present = self._roster.present(stamp)
        present[list(self._reports.get(stamp, ()))] = True
        return present

    def _close(self, stamp: int) -> list[Message]:
        """Returns the round's broadcast, unless it has none or has overtaken earlier rounds."""
        present = self._present(stamp)
        reports = self._reports.pop(stamp, {})
        # A batch of one round. Only who was heard matters, so every report is taken to arrive at its stamp.
        is_heard = np.zeros((1, self._design.count), bool)
        is_heard[0, list(reports)] = True
        at_stamp = np.full((1, 1), float(stamp))
        arrivals = ArrivalTimes(is_heard, at_stamp, at_stamp)
        batch = self._keeper.plan(range(stamp, stamp + 1), arrivals, None if present.all() else present[None])
        (closed,) = batch.rounds
        closed.time = self.tick
        # Like an agent whose report was altered, one that was idle is not where the aggregator takes it to be.
        was_idle = np.zeros((1, self._design.count), bool)
        was_idle[0, [agent for agent, held in reports.items() if held.was_idle]] = True
        self._half.close(batch, self._as_columns(reports)[None], altered=was_idle if was_idle.any() else None)
        if stamp in self._overtaken:
            self._overtaken.remove(stamp)
            return []
        self._note_round(stamp, closed.kind, present, is_sent=closed.broadcast is not None)
        if closed.broadcast is None:
            return []

        message = self._broadcast(stamp, closed.broadcast, present)
        if closed.acknowledged is not None:  # A column for each agent, with what was used as its report.
            is_told = ~is_heard[0]
            if self._half.also_acknowledged is not None:
                is_told |= self._half.also_acknowledged
            message["missed"] = {}
            for agent in np.flatnonzero(is_told).tolist():
                rows = self._told_rows_by_kind[self._design.kind_of(agent).kind]
                message["missed"][str(agent)] = self._codec.acknowledgement(agent, closed.acknowledged[rows, agent])
        return [message]

    def _overtake(self, stamp: int) -> Message:
        """Broadcast a complete round while an earlier one is open. Its reports stay, as stand-ins for later rounds."""
        self._overtaken.add(stamp)
        everyone = np.ones(self._design.count, bool)
        self._note_round(stamp, "complete", everyone, is_sent=True)
        agents = np.arange(self._design.count)
        reports = self._as_columns(self._reports[stamp])
        closed = ClosedRound(stamp, agents, reports, np.full(len(agents), stamp), None, self.tick)
        return self._broadcast(stamp, self._half.combine(closed), everyone)

    def _note_round(self, stamp: int, kind: str, present: Mask, *, is_sent: bool) -> None:
        self._counts[kind] += 1

    def _broadcast(self, stamp: int, values: Floats, present: Mask) -> Message:
        """Under a law whose agents each take a share of the set-point, add what they need to know for that."""
        message = self._codec.broadcast(stamp, values)
        if self._has_plan:
            return message
        if not present.all():
            message["gone"] = np.flatnonzero(~present).tolist()
        if self._has_live_total or (self._half.set_point and "gone" in message):
            total = self._half.set_points(np.array([stamp + self._design.kinds[0].delay]))[0]
            # The agents that are present keep their weights, so the total is scaled up for those that are not.
            weight_present = 1 if present.all() else np.sum(self._design.weights[present] ** 2)
            message["total"] = (total / (weight_present or 1)).tolist()
        return message

    def _rows_of(self, agent: int) -> Indices:
        """Where this agent's report goes in a column that has room for every kind."""
        return self._rows_by_kind[self._design.kind_of(agent).kind]

    def _as_columns(self, reports: dict[int, _Held]) -> Floats:
        columns = np.zeros((self._width, self._design.count))
        for agent, held in reports.items():
            columns[:, agent] = held.values
        return columns
