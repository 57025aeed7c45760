"""The hub's aggregator, with its input checked and its own count of ticks."""

import os
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from h2coord.common.arrays import Floats, Indices, next_multiple
from h2coord.coordinator.rounds import RoundKeeper
from h2coord.devices.exported import ExportedLaw
from h2coord.devices.law_file import exported_law, read_law
from h2coord.devices.messages import LagWatch, Message, MessageCodec, MessageLike, total_argument, whole_argument
from h2coord.laws.aggregating import ClosedRound
from h2coord.laws.design import SetPointSteps
from h2coord.metrics.counts import RoundCounts

if TYPE_CHECKING:
    from h2coord.scenario.loading import ScenarioLike


class Aggregator:
    """Turns the controllers' reports into broadcasts: `Aggregator(scenario, *, tick=0)`.

    Once a tick, call `receive` with whatever has arrived, and then `step`. A round closes when every report is in, or
    at its deadline.

    Under the optimal law a broadcast is the average x̄ = Σ μᵢxᵢ and f̄ = Σ μᵢfᵢ. In place of a missing report, that
    agent's last one is carried forward. With `exchange.acknowledge` the average then lists, under "missed", what was
    used for each such agent. Under the price law a broadcast is a plan of "prices", and always has that list.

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

    def __init__(self, scenario: "ScenarioLike | ExportedLaw", *, tick: int = 0) -> None:
        exported = exported_law(scenario)
        self._design = design = exported.design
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
        self._lag = LagWatch(design)
        self._counts = dict.fromkeys(RoundCounts.__annotations__, 0)  # A zero for each field of `RoundCounts`.
        self.tick = whole_argument("tick", tick)
        self.tick_s = design.kinds[0].tick_s

        self._first_stamp = next_multiple(self.tick, design.period)
        """Of the first round that this aggregator takes part in. Older reports are ignored."""
        self._next_stamp = self._first_stamp
        """Of the oldest round that is still open. The law's half is given the rounds in order."""
        self._reports: dict[int, dict[int, Floats]] = {}
        """By stamp and agent, for the rounds from `_next_stamp` on."""
        self._complete: set[int] = set()
        """The stamps of those that have all their reports, and have not been broadcast."""

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, tick: int = 0) -> Self:
        """Make one from an exported law. This needs only NumPy.

        Args:
            path: The .json file that `export` wrote.
            tick: The tick at which it starts.

        Raises:
            ScenarioError: The file is no law.
        """
        return cls(read_law(path), tick=tick)

    @property
    def rounds(self) -> RoundCounts:
        """How many rounds closed `complete`, `incomplete` or `empty`, and how many `late_reports` came."""
        return RoundCounts.of(self._counts)

    def receive(self, report: MessageLike | None) -> None:
        """Take a report, in any order. One that is repeated counts once.

        Args:
            report: What `Controller.observe` gave, or that as JSON. None is ignored.

        Raises:
            MessageError: It is no report of this law. Nothing has changed.
        """
        if report is None:
            return
        agent, stamp, own_values = self._codec.read_report(report, self.tick)
        self._lag.see(stamp, self.tick)
        values = np.zeros(self._width)
        values[self._rows_of(agent)] = own_values
        if stamp < self._first_stamp:
            return
        if stamp + self._design.deadline < self.tick:
            self._counts["late_reports"] += 1
            # It may still stand in for a missing report. This is a batch of one: stamp, agent, column and arrival.
            self._half.keep_late(np.array([stamp]), np.array([agent]), values[:, None], np.array([self.tick]))
        elif stamp >= self._next_stamp and agent not in self._reports.setdefault(stamp, {}):
            # The round is still open, and this report is no repeat.
            self._reports[stamp][agent] = values
            if len(self._reports[stamp]) == self._design.count:
                self._complete.add(stamp)

    def step(self, total: ArrayLike | None = None) -> list[Message]:
        """End the tick.

        Args:
            total: For the price law, the set-point from now on, in place of `agents.total`.

        Returns:
            The averages to broadcast to every controller: one for each round that has closed.

        Raises:
            ValueError: `total` has the wrong size, or the law is one whose agents each know the set-point.
        """
        if total is not None:
            if not self._design.kinds[0].plan:
                raise ValueError("Under this law each agent knows the set-point. Give it to every Controller.act.")
            self._half.set_point = SetPointSteps(np.zeros(1, np.intp), total_argument(total, self._design.inputs)[None])
        broadcasts = []
        while self._next_stamp <= self.tick and self._is_over(self._next_stamp):
            broadcasts += self._close(self._next_stamp)
            self._next_stamp += self._design.period
        if not self._half.has_memory:  # A complete round then need not wait for an earlier one.
            broadcasts += [self._overtake(stamp) for stamp in sorted(self._complete) if stamp <= self.tick]
        self.tick += 1
        return broadcasts

    def _is_over(self, stamp: int) -> bool:
        is_complete = len(self._reports.get(stamp, ())) == self._design.count
        return is_complete or stamp + self._design.deadline <= self.tick

    def _close(self, stamp: int) -> list[Message]:
        """Returns the round's broadcast, unless it has none or has overtaken earlier rounds."""
        reports = self._reports.pop(stamp, {})
        # A batch of one round. Only who was heard matters, so a report arrives at its stamp, or never (infinity).
        # Those are whole ticks, so they serve as the due ticks too. The None says that all agents take part.
        arrivals = np.full((1, self._design.count), np.inf)
        arrivals[0, list(reports)] = stamp
        batch = self._keeper.plan(range(stamp, stamp + 1), arrivals, arrivals, None)
        (closed,) = batch.rounds
        closed.time = self.tick
        self._half.close(batch, self._as_columns(reports)[None])
        if closed.kind == "complete" and stamp not in self._complete:  # `_overtake` has sent and counted it.
            return []
        self._complete.discard(stamp)
        self._counts[closed.kind] += 1
        if closed.broadcast is None:
            return []
        message = self._codec.broadcast(stamp, closed.broadcast)
        if closed.acknowledged is not None:  # A column for each agent, with what was used as its report.
            is_told = np.isinf(arrivals[0])
            if self._half.also_acknowledged is not None:
                is_told |= self._half.also_acknowledged
            message["missed"] = {}
            for agent in np.flatnonzero(is_told).tolist():
                rows = self._told_rows_by_kind[self._design.kind_of(agent).kind]
                message["missed"][str(agent)] = self._codec.acknowledgement(agent, closed.acknowledged[rows, agent])
        return [message]

    def _overtake(self, stamp: int) -> Message:
        """Broadcast a complete round while an earlier one is open. Its reports stay, as stand-ins for later rounds."""
        self._complete.remove(stamp)
        self._counts["complete"] += 1
        agents = np.arange(self._design.count)
        report_stamps = np.full(len(agents), stamp, np.int32)
        closed = ClosedRound(stamp, agents, self._as_columns(self._reports[stamp]), report_stamps, None, self.tick)
        return self._codec.broadcast(stamp, self._half.combine(closed))

    def _rows_of(self, agent: int) -> Indices:
        """Where this agent's report goes in a column that has room for every kind."""
        return self._rows_by_kind[self._design.kind_of(agent).kind]

    def _as_columns(self, reports: dict[int, Floats]) -> Floats:
        columns = np.zeros((self._width, self._design.count))
        for agent, values in reports.items():
            columns[:, agent] = values
        return columns
