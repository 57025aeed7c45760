"""The hub's aggregator, with its input checked and its own count of ticks."""

import os
from typing import TYPE_CHECKING, Self

import numpy as np

from h2coord.laws.predictor.plain import Report, carry_forward
from h2coord.common.arrays import Floats, next_multiple
from h2coord.coordinator import aggregator
from h2coord.devices.law import DeviceLaw
from h2coord.devices.messages import LagWatch, Message, MessageLike, read_report, to_message, whole_argument
from h2coord.metrics.counts import RoundCounts

if TYPE_CHECKING:
    from h2coord.scenario.loading import ScenarioLike


class Aggregator:
    """Forms x̄ = Σ μᵢxᵢ and f̄ = Σ μᵢfᵢ from the controllers' reports: `Aggregator(scenario, *, tick=0)`.

    Once a tick, call `receive` with whatever has arrived, and then `step`. A round closes when every report is in, or
    at its deadline. In place of a missing report, that agent's last one is carried forward. With
    `exchange.acknowledge` the average then lists, under "missed", what was used for each such agent.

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

    def __init__(self, scenario: "ScenarioLike | DeviceLaw", *, tick: int = 0) -> None:
        self._law = law = DeviceLaw.of(scenario)
        self.tick, self.tick_s = whole_argument("tick", tick), law.tick
        self._first_stamp = next_multiple(self.tick, law.period)
        self._weights = np.concatenate([place.shares for place in law.places])
        self._rounds = aggregator.Aggregator(
            self._weights,
            carry_forward(law.averages[0], law.period),
            law.period,
            law.deadline,
            acknowledges=bool(law.acknowledge),
            sends_empty=law.trigger is not None,
        )
        self._lag = LagWatch(law)
        self._open: dict[int, dict[int, Floats]] = {}
        """By stamp and agent, the reports of the rounds whose deadline has not passed."""
        self._complete: set[int] = set()
        """The stamps of those that have all their reports, and have not been broadcast."""
        self._counts = dict.fromkeys(RoundCounts.__annotations__, 0)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, tick: int = 0) -> Self:
        """Make one from an exported law. This needs only NumPy.

        Args:
            path: The .json file that `export` wrote.
            tick: The tick at which it starts.

        Raises:
            ScenarioError: The file is no law.
        """
        return cls(DeviceLaw.read(path), tick=tick)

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
        agent, found = read_report(report, self._law, self.tick)
        self._lag.see(found.stamp, self.tick)
        halves = np.zeros((2, len(self._law.averages[0])))
        halves[:, self._law.place_of(agent).states] = found.x, found.f
        values = halves.ravel()
        if found.stamp < self._first_stamp:
            return
        if found.stamp + self._law.deadline < self.tick:
            self._counts["late_reports"] += 1
            self._rounds.keep_late(np.array([found.stamp]), np.array([agent]), values[:, None], np.array([self.tick]))
        elif agent not in (reports := self._open.setdefault(found.stamp, {})):
            reports[agent] = values
            if len(reports) == len(self._law.weights):
                self._complete.add(found.stamp)

    def step(self) -> list[Message]:
        """End the tick.

        Returns:
            The averages to broadcast to every controller: one for each round that has closed.
        """
        law, averages = self._law, {}
        for stamp in [stamp for stamp in self._complete if stamp <= self.tick]:
            self._complete.remove(stamp)
            self._counts["complete"] += 1
            averages[stamp] = self._message(stamp, self._columns(self._open[stamp]) @ self._weights)
        if (stamp := self.tick - law.deadline) >= self._first_stamp and stamp % law.period == 0:
            averages |= self._close(stamp)
        self.tick += 1
        return [averages[stamp] for stamp in sorted(averages)]

    def _close(self, stamp: int) -> dict[int, Message]:
        """At the round's deadline. If it is complete, it has been broadcast, and only serves the later ones."""
        reports, times = self._open.pop(stamp, {}), np.full((1, len(self._law.weights)), np.inf)
        times[0, list(reports)] = stamp
        outline = self._rounds.outline(range(stamp, stamp + 1), times, times, None)
        self._rounds.fill(outline, self._columns(reports)[None])
        (closed,) = outline.rounds
        if closed.kind == "complete":
            return {}
        self._counts[closed.kind] += 1
        if closed.average is None:
            return {}
        message = self._message(stamp, closed.average)
        if closed.used is not None:
            used, missed = closed.used.reshape(2, -1, len(self._weights)), message.setdefault("missed", {})
            for agent in np.flatnonzero(np.isinf(times[0])).tolist():
                x, f = used[:, self._law.place_of(agent).states, agent].tolist()
                missed[str(agent)] = {"x": x, "f": f}
        return {stamp: message}

    def _columns(self, reports: dict[int, Floats]) -> Floats:
        columns = np.zeros((2 * len(self._law.averages[0]), len(self._law.weights)))
        for agent, values in reports.items():
            columns[:, agent] = values
        return columns

    @staticmethod
    def _message(stamp: int, values: Floats) -> Message:
        return to_message(Report(stamp, *np.split(values, 2)))
