"""One agent's law, with its input checked and its memory bounded."""

import os
import reprlib
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from h2coord.laws.predictor.plain import KalmanFilter, PlainAgent, Report, Trigger
from h2coord.laws.predictor.plain_mixed import Centre, MixedAgent
from h2coord.common.arrays import Floats
from h2coord.devices.law import DeviceLaw
from h2coord.devices.messages import (
    LagWatch,
    Message,
    MessageLike,
    finite_vector,
    read_average,
    to_message,
    whole_argument,
)

if TYPE_CHECKING:
    from h2coord.scenario.loading import ScenarioLike


class Controller:
    """One agent's optimal law, for a program of your own: `Controller(scenario, agent, *, tick=0, x0=None)`.

    Once a tick, call `observe`, then `receive` with whatever has arrived, and then `act`. The input is
    u = F̂ (f + d), where f is the response to the agent's own inputs, and d what the newest usable average tells of its
    disturbance. A device that starts late gives the `tick` that the others have reached. With a sensor, `x0` is the
    filter's first estimate, which is zero by default.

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
        self, scenario: "ScenarioLike | DeviceLaw", agent: int, *, tick: int = 0, x0: ArrayLike | None = None
    ) -> None:
        self._law = law = DeviceLaw.of(scenario)
        self.agent = whole_argument("agent", agent, len(law.weights))
        kind = law.place_of(self.agent).kind
        self.tick_s, self.F_bar = law.tick, kind.F_bar
        self._plain, self._filter = _plain_agent(law, self.agent), None
        if (start := finite_vector(np.zeros(len(kind.A)) if x0 is None else x0, len(kind.A))) is None:
            raise ValueError(
                f"x0 is {reprlib.repr(x0)}. It must hold {len(kind.A)} finite numbers, one for each state."
            )
        if kind.Cy is not None and kind.filter_gain is not None:
            self._filter = KalmanFilter(kind.A, kind.Bu, kind.Cy, kind.filter_gain, start)
        self._state = start
        self._plain.tick = whole_argument("tick", tick)
        self._has_observed, self._lag = False, LagWatch(law)
        self._early: dict[int, tuple[Report, Report | None]] = {}
        """Averages of rounds that this agent has not reached yet, with their acknowledgements."""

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
        return cls(DeviceLaw.read(path), agent, tick=tick, x0=x0)

    @property
    def tick(self) -> int:
        """The tick that the next `act` is for."""
        return self._plain.tick

    @property
    def stamp(self) -> int | None:
        """The stamp of the average in use, or None before the first."""
        return None if self._plain.stamp < 0 else self._plain.stamp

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
        plain = self._plain
        if self._has_observed:
            raise RuntimeError(f"observe() was already called on tick {self.tick}. Call act() to end the tick.")
        size, each = (len(self._filter.Cy), "row of Cy") if self._filter else (len(plain.A), "state")
        if x is None and self._filter:
            x = self._filter.Cy @ self._filter.x
        if (seen := finite_vector(x, size)) is None:
            raise ValueError(f"x is {reprlib.repr(x)}. It must hold {size} finite numbers, one for each {each}.")
        self._has_observed, self._state = True, self._filter.update(seen) if self._filter else seen
        report = plain.observe(self._state)
        while plain.sent and (oldest := next(iter(plain.sent))) < self.tick - self._law.memory:
            del plain.sent[oldest]
            plain.arrived.pop(oldest, None)
        if self.tick in self._early:
            plain.receive(*self._early.pop(self.tick))
        return {"agent": self.agent, **to_message(report)} if report else None

    def receive(self, average: MessageLike) -> None:
        """Take an average at any time. It is held until its delay has passed, and ignored if a newer one is in use.

        Args:
            average: What `Aggregator.step` gave, or that as JSON.

        Raises:
            MessageError: It is no average of this law. Nothing has changed.
        """
        found, used = read_average(average, self._law, self.tick, self.agent)
        self._lag.see(found.stamp, self.tick)
        if found.stamp >= self.tick + self._has_observed:
            self._early[found.stamp] = found, used
        else:
            self._plain.receive(found, used)

    def act(self, total: ArrayLike | None = None) -> Floats:
        """End the tick.

        Args:
            total: The set-point for this tick alone, in place of `agents.total`. Every agent must get the same.

        Returns:
            The input u, to hold until the next tick. It includes the agent's share of any set-point, and u + F_bar x is
            within any limits.

        Raises:
            ValueError: `total` has the wrong size, or the scenario has no `agents.total`.
            RuntimeError: `observe` has not been called on this tick.
        """
        if not self._has_observed:
            raise RuntimeError(f"Call observe() before act() on tick {self.tick}.")
        law, share, feedback = self._law, self._share(total), self.F_bar @ self._state
        if law.low is None or law.high is None:
            u = self._plain.act(share)
        else:
            u = self._plain.act(share, law.low[self.agent] - feedback, law.high[self.agent] - feedback)
        self._has_observed = False
        if self._filter:
            self._filter.predict(u)
        return u

    def _share(self, total: ArrayLike | None) -> Floats | float:
        law, inputs = self._law, len(self.F_bar)
        if law.total_ticks is None or law.total_values is None or law.weight_norm is None:
            if total is not None:
                raise ValueError("This law has no set-point. Give its scenario agents.total, if only as 0.")
            return 0.0
        if total is None:
            steps = int(law.total_ticks.searchsorted(self.tick, side="right"))
            total = law.total_values[steps - 1] if steps else np.zeros(inputs)
        if (wanted := finite_vector(total, inputs)) is None:
            raise ValueError(
                f"total is {reprlib.repr(total)}. It must hold {inputs} finite number(s), one for each input."
            )
        return float(law.weights[self.agent]) * wanted / law.weight_norm


def _plain_agent(law: DeviceLaw, agent: int) -> PlainAgent:
    kind, first, states, inputs, shares = law.place_of(agent)
    trigger = None if law.trigger is None or kind.worth is None else Trigger(kind.worth, law.trigger)
    own = kind.A, kind.Bu, kind.gain, float(shares[agent - first])
    if law.centre_gain is None:
        return PlainAgent(*own, period=law.period, delay=law.delay, control_step=law.control_step, trigger=trigger)
    centre, K = Centre(*law.averages, law.centre_gain, states, inputs), None
    if kind.private_gains is not None and kind.private_index is not None:
        K = kind.private_gains[int(kind.private_index[agent - first])]
    return MixedAgent(*own, centre, K, period=law.period, delay=law.delay, trigger=trigger)
