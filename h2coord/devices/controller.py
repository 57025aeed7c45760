"""One agent's law, with its input checked and its memory bounded."""

import os
import reprlib
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from h2coord.common.arrays import Floats
from h2coord.common.stacks import of_agents
from h2coord.devices.exported import ExportedLaw
from h2coord.devices.law_file import exported_law, read_law
from h2coord.devices.messages import (
    LagWatch,
    Message,
    MessageCodec,
    MessageLike,
    finite_vector,
    total_argument,
    whole_argument,
)

if TYPE_CHECKING:
    from h2coord.scenario.loading import ScenarioLike


class Controller:
    """One agent's law, for a program of your own: `Controller(scenario, agent, *, tick=0, x0=None)`.

    Once a tick, call `observe`, then `receive` with whatever has arrived, and then `act`. Under the
    optimal law the input is u = F̂ (f + d), where f is the response to the agent's own inputs, and d what the newest
    usable average tells of its disturbance. Under the price law it follows the newest plan of prices. A device that
    starts late gives the `tick` that the others have reached. With a sensor, `x0` is the filter's first estimate, which
    is zero by default.

    Attributes:
        agent: Its number, counted from 0.
        tick_s: The length of a tick in seconds.
        F_bar: The scenario's local feedback, or zeros. The device applies F_bar x continuously, on top of u.

    Example:
        >>> controller = h2coord.Controller("demo", agent=3)
        >>> controller.observe([1.0, 0.0])
        {'agent': 3, 'stamp': 0, 'x': [1.0, 0.0], 'f': [0.0, 0.0]}
        >>> controller.act().tolist()
        [0.0]
    """

    def __init__(
        self, scenario: "ScenarioLike | ExportedLaw", agent: int, *, tick: int = 0, x0: ArrayLike | None = None
    ) -> None:
        self._exported = exported = exported_law(scenario)
        self.agent = whole_argument("agent", agent, exported.design.count)
        # Cut down to this one agent, so `weights[0]` is its μ.
        self._design = design = exported.design.kind_of(self.agent).of_agent(self.agent)
        kind = exported.kinds[design.kind]
        self.tick_s = design.tick_s
        place = self.agent - exported.design.kind_of(self.agent).first
        self.F_bar = of_agents(kind.F_bar, place)

        state = finite_vector(np.zeros(design.states) if x0 is None else x0, design.states)
        if state is None:
            raise ValueError(
                f"x0 is {reprlib.repr(x0)}. It must hold {design.states} finite numbers, one for each state."
            )
        self._state = state
        self._filter = None
        if kind.Cy is not None and kind.filter_gain is not None:
            Cy = of_agents(kind.Cy, place)
            self._filter = KalmanFilter(design.A, design.Bu, Cy, of_agents(kind.filter_gain, place), state)

        self._tick = whole_argument("tick", tick)
        # The agents' half of the law, for one agent. Its `stamp` is negative until it uses an average.
        self._law = exported.law.device(design, self._tick)
        self._codec = MessageCodec(exported)
        self._lag = LagWatch(exported.design)
        self._has_observed = False
        self._early: dict[int, tuple[Floats, Floats | None]] = {}
        """By stamp, the broadcasts of rounds not reached yet: the values, and any stand-in used for this agent."""

    @classmethod
    def load(cls, path: str | os.PathLike[str], agent: int, *, tick: int = 0, x0: ArrayLike | None = None) -> Self:
        """Make one from an exported law. This needs only NumPy.

        Args:
            path: The .json file that `export` wrote.
            agent: Its number, counted from 0.
            tick: The tick at which it starts.
            x0: With a sensor, the first estimate of the state.

        Raises:
            ScenarioError: The file is no law, or has no such agent.
        """
        return cls(read_law(path), agent, tick=tick, x0=x0)

    @property
    def tick(self) -> int:
        """The tick that the next `act` is for."""
        return self._tick

    @property
    def stamp(self) -> int | None:
        """The stamp of the average in use, or None before the first."""
        return None if self._law.stamp < 0 else self._law.stamp

    @property
    def estimate(self) -> Floats:
        """The state as of the last `observe`. With a sensor, it is the Kalman filter's estimate."""
        return self._state.copy()

    def observe(self, x: ArrayLike | None) -> Message | None:
        """Take this tick's state, or its sensor's reading.

        Args:
            x: One number for each state. With a sensor it is y, with one for each row of `Cy`, or None if the
                reading is missing. The estimate is then the filter's prediction.

        Returns:
            The report for the aggregator, or None if none is due on this tick or the trigger holds it back.

        Raises:
            ValueError: x has the wrong size, or is not finite.
            RuntimeError: It was already called on this tick.
        """
        if self._has_observed:
            raise RuntimeError(f"observe() was already called on tick {self.tick}. Call act() to end the tick.")
        self._state = self._estimate_from(x)
        self._has_observed = True
        report = self._law.observe(self._state)
        # `memory` is the number of ticks for which a message is kept.
        self._law.forget_before(self._tick - self._exported.memory)
        if self._tick in self._early:
            self._law.receive(self._tick, *self._early.pop(self._tick))
        return None if report is None else self._codec.report(self.agent, self._tick, report)

    def _estimate_from(self, x: ArrayLike | None) -> Floats:
        if self._filter and x is None:
            return self._filter.x  # No reading, so the prediction stands.
        size = len(self._filter.Cy) if self._filter else self._design.states
        measured = finite_vector(x, size)
        if measured is None:
            each = "row of Cy" if self._filter else "state"
            raise ValueError(f"x is {reprlib.repr(x)}. It must hold {size} finite numbers, one for each {each}.")
        return self._filter.update(measured) if self._filter else measured

    def receive(self, average: MessageLike) -> None:
        """Take an average at any time. It is held until its delay has passed, and ignored if a newer one is in use.

        Args:
            average: What `Aggregator.step` gave, or that as JSON.

        Raises:
            MessageError: It is no average of this law. Nothing has changed.
        """
        stamp, values, acknowledged = self._codec.read_broadcast(average, self._tick, self.agent)
        self._lag.see(stamp, self._tick)
        # Whether this agent has observed the round's own tick. If not, `observe` passes the broadcast on when it has.
        has_reported = stamp < self._tick or (stamp == self._tick and self._has_observed)
        if has_reported:
            self._law.receive(stamp, values, acknowledged)
        else:
            self._early[stamp] = (values, acknowledged)

    def act(self, total: ArrayLike | None = None) -> Floats:
        """End the tick.

        Args:
            total: The set-point for this tick alone, in place of `agents.total`. Every agent must get the same.
                Under the price law, give it to `Aggregator.step` instead.

        Returns:
            The input u, to hold until the next tick. It includes the agent's share of any set-point, and u + F_bar x is
            within any limits.

        Raises:
            ValueError: `total` has the wrong size, or the scenario has no `agents.total`.
            RuntimeError: `observe` has not been called on this tick.
        """
        if not self._has_observed:
            raise RuntimeError(f"Call observe() before act() on tick {self.tick}.")
        u = self._law.act(self._share(total), *self._limits())
        if self._filter:
            self._filter.predict(u)
        self._tick += 1
        self._has_observed = False
        return u

    def _limits(self) -> tuple[Floats, Floats]:
        """On u, given that the scenario's limits are on u + F_bar x."""
        if self._design.limits is None:
            return np.full(self._design.inputs, -np.inf), np.full(self._design.inputs, np.inf)
        low, high = self._design.limits.bounds(self._state[:, None])[:, :, 0]
        return low, high

    def _share(self, total: ArrayLike | None) -> Floats:
        """This agent's part of `total`, or else of the scenario's set-point, which is zero until it starts."""
        set_point = self._exported.design.set_point
        inputs = self._design.inputs
        if self._design.plan and total is not None:
            raise ValueError("Under this law only the aggregator knows the set-point. Give it to Aggregator.step.")
        if set_point is None:
            if total is not None:
                raise ValueError("This law has no set-point. Give its scenario agents.total, if only as 0.")
            return np.zeros(inputs)
        if total is None:
            total = set_point.at(np.array([self._tick]))[0]
        return float(self._design.weights[0]) * total_argument(total, inputs) / self._exported.design.weight_norm


class KalmanFilter:
    """For an agent that reads y = Cy x + v. Each tick, call `update` with y, and `predict` with the applied input."""

    def __init__(self, A: Floats, Bu: Floats, Cy: Floats, gain: Floats, x0: Floats) -> None:
        self._A = A
        self._Bu = Bu
        self._gain = gain
        self.Cy = Cy
        self.x = x0
        """The estimate: filtered after `update`, and the next tick's prediction after `predict`."""

    def update(self, y: Floats) -> Floats:
        self.x = self.x + self._gain @ (y - self.Cy @ self.x)
        return self.x

    def predict(self, u: Floats) -> None:
        self.x = self._A @ self.x + self._Bu @ u
