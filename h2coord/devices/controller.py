"""One agent's law, with its input checked and its memory bounded."""

import hashlib
import math
import os
import reprlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from h2coord.common.arrays import Floats
from h2coord.common.stacks import of_agents
from h2coord.devices.exported import ExportedLaw
from h2coord.devices.law_file import exported_law, read_law
from h2coord.devices.messages import (
    LOG,
    LagWatch,
    Message,
    MessageCodec,
    MessageLike,
    finite_vector,
    total_argument,
    whole_argument,
)
from h2coord.devices.saving import restore, saved
from h2coord.errors import ScenarioError

if TYPE_CHECKING:
    from h2coord.scenario.loading import ScenarioLike


class Controller:
    """One agent's law, for your own program: `Controller(scenario, agent, *, tick=0, x0=None, state=None)`.

    Once a tick, call `observe`, then `receive` with whatever has arrived, and then `act`. Under the
    optimal law the input is u = F̂ (f + d), where f is the response to the agent's own inputs, and d what the newest
    usable average tells of its disturbance. Under the price law it follows the newest plan of prices. A device that
    starts late gives the `tick` that the others have reached. With a sensor, `x0` is the filter's first estimate, which
    is zero by default. `state` is what `state()` gave before a restart.

    Attributes:
        agent: The agent's number, counted from 0.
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
        self,
        scenario: "ScenarioLike | ExportedLaw",
        agent: int,
        *,
        tick: int = 0,
        x0: ArrayLike | None = None,
        state: Mapping[str, Any] | None = None,
    ) -> None:
        self._exported = exported = exported_law(scenario)
        self.agent = whole_argument("agent", agent, exported.design.count)
        # Cut down to this one agent, so `weights[0]` is its μ.
        self._design = design = exported.design.kind_of(self.agent).of_agent(self.agent)
        kind = exported.kinds[design.kind]
        self.tick_s = design.tick_s
        place = self.agent - exported.design.kind_of(self.agent).first
        self.F_bar = of_agents(kind.F_bar, place)

        start = finite_vector(np.zeros(design.states) if x0 is None else x0, design.states)
        if start is None:
            raise ValueError(
                f"x0 is {reprlib.repr(x0)}. It must hold {design.states} finite numbers, one for each state."
            )
        # The sensor reads y = Cy x + v, and the gain is its Kalman filter's. Both are None with no sensor.
        self._Cy = None if kind.Cy is None else of_agents(kind.Cy, place)
        self._filter_gain = None if kind.filter_gain is None else of_agents(kind.filter_gain, place)
        self._codec = MessageCodec(exported)
        self._lag = LagWatch()
        self._has_refused_reading = False

        first_tick = whole_argument("tick", tick)
        self._memory = _Memory(first_tick, start)
        # The agents' half of the law, for one agent. Its `stamp` is negative until it uses an average.
        self._law = exported.law.device(design, first_tick)
        if state is not None:
            self._restore(state, first_tick)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        agent: int,
        *,
        tick: int = 0,
        x0: ArrayLike | None = None,
        state: Mapping[str, Any] | None = None,
    ) -> Self:
        """Make a controller from an exported law. This needs only NumPy.

        Args:
            path: The .json file that `export` wrote.
            agent: The agent's number, counted from 0.
            tick: The tick at which it starts. With `state`, the default is the tick on which the state was saved.
            x0: With a sensor, the first estimate of the state.
            state: A saved `state()` to resume from. The input is taken to have been zero on any ticks since it was
                saved.

        Raises:
            ScenarioError: The file is not an exported law or has no such agent, or the state is not this agent's.
        """
        return cls(read_law(path), agent, tick=tick, x0=x0, state=state)

    def state(self) -> dict[str, Any]:
        """Return the controller's memory as plain JSON, to pass as `state=` after a restart in the same release."""
        return {"of": self._fingerprint(), "controller": saved(self._memory), "law": saved(self._law)}

    def _fingerprint(self) -> str:
        design = self._design
        numbers = np.concatenate([array.ravel() for array in (design.A, design.Bu, design.gain, design.weights)])
        timing = (design.tick_s, design.period, design.delay, design.control_step, design.plan)
        described = f"{self._exported.design.law} {self.agent} {timing} {[f'{number:.9g}' for number in numbers]}"
        return hashlib.sha256(described.encode()).hexdigest()[:16]

    def _restore(self, state: Mapping[str, Any], tick: int) -> None:
        fix = "Start without state=."
        if not isinstance(state, Mapping) or state.get("of") != self._fingerprint():
            raise ScenarioError(f"The state was not saved by agent {self.agent} under this law. {fix}")
        try:
            restore(self._memory, state["controller"])
            restore(self._law, state["law"])
            self._law.restored()
        except (KeyError, ValueError, TypeError, AttributeError, OverflowError) as error:
            raise ScenarioError(f"The state is damaged, or is of another release ({error}). {fix}") from None
        if 0 < tick < self.tick:
            raise ScenarioError(f"The state was saved on tick {self.tick}, which is after tick={tick}. {fix}")
        if tick - self.tick > self._exported.memory:
            raise ScenarioError(f"The state is {tick - self.tick:,} ticks old, which is too old to be of use. {fix}")
        while self.tick < tick:
            if not self._memory.has_observed:
                self.observe(None)
            self.hold(np.zeros(self._design.inputs))

    @property
    def tick(self) -> int:
        """The tick that the next `act` is for."""
        return self._memory.tick

    @property
    def stamp(self) -> int | None:
        """The stamp of the average in use, or None before the first."""
        return None if self._law.stamp < 0 else self._law.stamp

    @property
    def estimate(self) -> Floats:
        """The state as of the last `observe`. With a sensor, it is the Kalman filter's estimate."""
        return self._memory.estimate.copy()

    @property
    def limits(self) -> tuple[Floats, Floats]:
        """The lowest and the highest u at `estimate`. They allow for any F_bar x, and any limits on the state."""
        if self._design.limits is None:
            return np.full(self._design.inputs, -np.inf), np.full(self._design.inputs, np.inf)
        low, high = self._design.limits.bounds(self._memory.estimate[:, None])[:, :, 0].copy()
        return low, high

    def observe(self, x: ArrayLike | None) -> Message | None:
        """Take this tick's state, or its sensor's reading.

        Args:
            x: One number for each state. With a sensor it is y, with one for each row of `Cy`. Give None if the
                reading is missing or bad. The estimate is then the model's prediction.

        Returns:
            The report for the aggregator, or None if none is due on this tick or the trigger holds it back.

        Raises:
            ValueError: x has the wrong size, or is not finite. Call it again with None, so that the tick is not lost.
            RuntimeError: `observe` was already called on this tick.
        """
        memory = self._memory
        if memory.has_observed:
            raise RuntimeError(f"observe() was already called on tick {self.tick}. Call act() to end the tick.")
        memory.estimate = memory.predicted if x is None else self._estimate_from(x)
        memory.has_observed = True
        self._has_refused_reading = False
        report = self._law.observe(memory.estimate)
        # The law's `memory` is the number of ticks for which a message is kept.
        self._law.forget_before(self.tick - self._exported.memory)
        if self.tick in memory.early:
            self._law.receive(self.tick, *memory.early.pop(self.tick))
        return None if report is None else self._codec.report(self.agent, self.tick, report)

    def _estimate_from(self, x: ArrayLike) -> Floats:
        size = self._design.states if self._Cy is None else len(self._Cy)
        measured = finite_vector(x, size)
        if measured is None:
            self._has_refused_reading = True
            each = "state" if self._Cy is None else "row of Cy"
            raise ValueError(
                f"x is {reprlib.repr(x)}. It must hold {size} finite numbers, one for each {each}. "
                "For a bad reading call observe(None), and then act() as on any tick."
            )
        if self._has_refused_reading:
            LOG.warning(
                f"Agent {self.agent} refused a reading on tick {self.tick}, and is now given another for the same "
                "tick. If a tick has passed since, it now lags the others, which breaks the total. After a bad "
                "reading call observe(None) and act(), so that no tick is left out."
            )
        if self._Cy is None or self._filter_gain is None:
            return measured
        predicted = self._memory.predicted
        return predicted + self._filter_gain @ (measured - self._Cy @ predicted)

    def receive(self, average: MessageLike) -> None:
        """Take an average at any time. It is held until its delay has passed, and ignored if a newer one is in use.

        Args:
            average: An average from `Aggregator.step`, as a dictionary or as JSON.

        Raises:
            MessageError: The message is not an average of this law. The controller is unchanged.
        """
        memory = self._memory
        stamp, values, acknowledged, total, is_gone = self._codec.read_broadcast(average, self.tick, self.agent)
        self._lag.see(stamp, self.tick)
        if stamp > memory.orders_stamp and stamp >= self.tick - self._exported.memory:
            memory.waiting_orders[stamp] = (total, is_gone)
        # Whether this agent has observed the round's own tick. If not, `observe` passes the broadcast on when it has.
        has_reported = stamp < self.tick or (stamp == self.tick and memory.has_observed)
        if has_reported:
            self._law.receive(stamp, values, acknowledged)
        else:
            memory.early[stamp] = (values, acknowledged)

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
        self._begin_to_act()
        share = self._share(total)
        low, high = self.limits
        if self._memory.is_gone:  # The others make up for this agent, so it must stay idle.
            low = high = np.clip(0.0, low, high)
        return self._end_tick(share, low, high)

    def hold(self, u: ArrayLike) -> Floats:
        """End the tick with an input of your own, in place of `act`. The law's predictor then allows for that input.

        Args:
            u: What the device applies on this tick, such as a safe input. It is not clipped.

        Returns:
            That input.

        Raises:
            ValueError: u has the wrong size, or is not finite.
            RuntimeError: `observe` has not been called on this tick.
        """
        applied = finite_vector(u, self._design.inputs)
        if applied is None:
            raise ValueError(f"u is {reprlib.repr(u)}. It must hold {self._design.inputs} finite number(s).")
        self._begin_to_act()
        return self._end_tick(self._share(None), applied, applied)

    def _begin_to_act(self) -> None:
        """Take up what the newest broadcast that is due says of the set-point, and of this agent's being gone."""
        memory = self._memory
        if not memory.has_observed:
            raise RuntimeError(f"Call observe() before act() on tick {self.tick}.")
        for stamp in sorted(stamp for stamp in memory.waiting_orders if stamp + self._design.delay <= self.tick):
            memory.total, memory.is_gone = memory.waiting_orders.pop(stamp)
            memory.orders_stamp = stamp

    def _end_tick(self, share: Floats, low: Floats, high: Floats) -> Floats:
        memory = self._memory
        u = self._law.act(share, low, high)
        memory.predicted = self._design.A @ memory.estimate + self._design.Bu @ u
        memory.tick += 1
        memory.has_observed = False
        return u

    def _share(self, total: ArrayLike | None) -> Floats:
        """This agent's part of `total`, or else of the aggregator's set-point, or else of the scenario's."""
        design = self._exported.design
        if total is not None and self._design.plan:
            raise ValueError("Under this law only the aggregator knows the set-point. Give it to Aggregator.step.")
        if total is not None and design.set_point is None:
            raise ValueError("This law has no set-point. Give its scenario agents.total, if only as 0.")
        if total is None:
            total = self._memory.total
        if total is None and design.set_point:
            total = design.set_point.at(np.array([self.tick]))[0]
        if total is None or math.isnan(design.weight_norm):  # A file of an earlier release may take no set-point.
            return np.zeros(design.inputs)
        return float(self._design.weights[0]) * total_argument(total, design.inputs) / design.weight_norm


class _Memory:
    """What a controller remembers beside its law."""

    def __init__(self, tick: int, start: Floats) -> None:
        self.tick = tick
        self.has_observed = False
        self.estimate = start
        self.predicted = start
        """What the model expects the next reading to show."""
        self.early: dict[int, tuple[Floats, Floats | None]] = {}
        """By stamp, the broadcasts of rounds not reached yet: the values, and any stand-in used for this agent."""

        # A broadcast may also give the set-point, and say that this agent is gone. Those are its orders.
        self.waiting_orders: dict[int, tuple[Floats | None, bool]] = {}
        self.orders_stamp = -1
        self.total: Floats | None = None
        self.is_gone = False
