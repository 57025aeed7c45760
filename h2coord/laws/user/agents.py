"""The agents' half of a user's law: a class with `control` for one agent, or with `control_all` for an array."""

import math
from abc import abstractmethod
from functools import cache, partial
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats, Mask
from h2coord.laws.base import Broadcast, Group, LinearHalf
from h2coord.laws.predictor import PredictorAgents
from h2coord.laws.user.observations import Knowledge, Observations, one_by_one
from h2coord.user_code import randomness
from h2coord.user_code.loader import PluginLoader, returned_vector


def user_agents(group: Group, name: str, parameters: dict[str, Any]) -> "UserAgents":
    loader = group.plugins
    assert loader
    # The 0 is the worker's first agent. It only says whom to name if the user's code fails.
    if hasattr(loader.load(name, 0), "control_all"):
        return WholeArray(group, loader, [loader.make(name, 0, parameters)])
    # Each agent has its own copy, so none can learn of another except through the network.
    return AgentByAgent(group, loader, [loader.make(name, agent, parameters) for agent in range(group.design.size)])


class UserAgents(LinearHalf):
    """Asks the user's code for the input, and leaves all else to the paper's law."""

    has_linear_input = False

    def __init__(self, group: Group, loader: PluginLoader, laws: list[Any]) -> None:
        super().__init__(group)
        self._loader = loader
        self._laws = laws
        self._predictor = PredictorAgents(group)
        self.rows = self._predictor.rows
        self._known = Knowledge(group.design, cache(self._make_generators))
        self._acts_every_tick = bool(getattr(laws[0], "every_tick", False))
        """Whether the user's law is asked between control instants too, under a zero-order hold."""

    @abstractmethod
    def _control(self, tick: int, seen: Observations) -> Floats:
        """A column of inputs for each agent."""

    @abstractmethod
    def _should_report(self, tick: int, seen: Observations) -> Mask: ...

    def observe(self, tick: int, state: Floats, reading: Floats | None) -> None:
        self._known.reading = None if reading is None else reading.copy()
        self._predictor.observe(tick, state, reading)

    def report_rounds(self, states: Floats) -> Floats:
        return self._predictor.report_rounds(states)

    def choose_senders(self, stamp: int, state: Floats) -> Mask:
        if not hasattr(self._laws[0], "should_report"):
            return self._predictor.choose_senders(stamp, state)
        share = self.group.share_at(stamp)
        # The last argument of `Observations`, the reports' worth, is known only once the trigger has computed it.
        seen_at_worth = partial(Observations, self._known, stamp, state, self.feedback(state) + share, share)
        return self._predictor.choose_senders_by(lambda worth: self._should_report(stamp, seen_at_worth(worth)))

    def receive(self, broadcast: Broadcast, state: Floats) -> None:
        self._known.receive(broadcast)
        self._predictor.receive(broadcast, state)

    def act(self, tick: int, state: Floats) -> Floats:
        share = self.group.share_at(tick)
        proposed = self._predictor.act(tick, state)
        if not self.design.is_control_instant(tick):
            # Under a zero-order hold, the user's last input stays, and only the share of the set-point may change.
            proposed = self._command + share
            if not self._acts_every_tick:
                return proposed
        u = self._control(tick, Observations(self._known, tick, state, proposed, share))
        if self.design.control_step > 1:  # A zero-order hold: keep the input for the ticks up to the next instant.
            self._command = u - share
        return u

    def feedback(self, state: Floats) -> Floats:
        return self._predictor.feedback(state)

    def propagate(self, state: Floats, u: Floats) -> Floats:
        return self._predictor.propagate(state, u)

    def _make_generators(self) -> list["np.random.Generator"]:
        return [self._loader.generator(randomness.LAW, agent) for agent in range(self.design.size)]


class AgentByAgent(UserAgents):
    def _control(self, tick: int, seen: Observations) -> Floats:
        inputs = np.empty((self.design.inputs, self.design.size))
        for agent, (law, own) in enumerate(zip(self._laws, one_by_one(seen), strict=True)):
            with self._loader.blamed("The law", agent, tick):
                u = returned_vector(law, "control", law.control(own), len(inputs))
                if not np.isfinite(u).all():
                    raise ValueError(f"{type(law).__name__}.control() returned {u} for the state {own.x}")
            inputs[:, agent] = u
        return inputs

    def _should_report(self, tick: int, seen: Observations) -> Mask:
        senders = np.empty(self.design.size, bool)
        for agent, (law, own) in enumerate(zip(self._laws, one_by_one(seen), strict=True)):
            with self._loader.blamed("The law", agent, tick):
                answer = law.should_report(own)
                if answer is None:
                    raise ValueError(f"{type(law).__name__}.should_report() must return True or False")
                senders[agent] = bool(answer)
        return senders


class WholeArray(UserAgents):
    """One object serves all of the worker's agents."""

    def _control(self, tick: int, seen: Observations) -> Floats:
        (law,) = self._laws
        design = self.design
        with self._loader.blamed("The law", None, tick):
            answer = law.control_all(seen)
            inputs = np.asarray(answer, float)
            if inputs.ndim == 1:  # With one input, a flat array will do.
                inputs = inputs[:, None]
            if inputs.T.shape != self._command.shape:  # The user gives a row for each agent, and not a column.
                raise ValueError(
                    f"{type(law).__name__}.control_all() must return a row of {design.inputs} input(s) for each of "
                    f"this worker's {design.size} agent(s), as in seen.optimal, but it returned {_described(answer)}"
                )
            # The sum of squares is the quicker test, but it may also overflow.
            if not math.isfinite(np.vdot(inputs, inputs)) and not np.isfinite(inputs).all():
                row = int(np.isfinite(inputs).all(axis=1).argmin())  # The first that is not finite.
                raise ValueError(
                    f"{type(law).__name__}.control_all() returned {inputs[row]} for agent {design.first + row}, in "
                    f"the state {seen.x[row]}. Note that seen.average and seen.age are NaN before the first broadcast"
                )
        return inputs.T

    def _should_report(self, tick: int, seen: Observations) -> Mask:
        (law,) = self._laws
        with self._loader.blamed("The law", None, tick):
            answer = law.should_report(seen)
            if np.shape(answer) != (self.design.size,):
                raise ValueError(
                    f"{type(law).__name__}.should_report() must return True or False for each of this worker's "
                    f"{self.design.size} agent(s), but it returned {_described(answer)}"
                )
            return np.array(answer, bool)


def _described(answer: Any) -> str:
    return "None" if answer is None else f"the shape {np.shape(answer)}"
