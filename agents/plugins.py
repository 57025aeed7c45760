"""The user's own law and true plants, run inside a group's tick.

Each agent has its own copy of a user's object, so none can learn of another except through the shim.
"""

import copy
import importlib
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from h2coord.user_code import randomness
from h2coord.agents.laws import LAWS, OptimalLaw
from h2coord.agents.models import ModelPlant, model_plant, returned_vector
from h2coord.common.arrays import Floats, Mask
from h2coord.metrics.held import HeldAverage
from h2coord.metrics.meter import own_agents
from h2coord.wire.codec import unpack
from h2coord.wire.messages import Setup

# What this worker's user allowed, by the name that the hub uses. None stands for "import that name".
Plugins = Mapping[str, object]


class PluginError(Exception):
    """A user's law or plant could not be used, or raised. The message has the agent and the traceback."""


@dataclass(frozen=True)
class Observation:
    """All that one agent knows at a control instant. A law's `control` method gets one.

    Attributes:
        agent: Its number, from 0.
        time: In seconds.
        weight: Its normalised weight μ.
        x: Its own state now. With a sensor, this is the filter's estimate.
        average: The newest x̄ that has arrived, or None before the first.
        age: How old that is, in seconds.
        gain: F̂.
        optimal: What the optimal law would apply now, given the inputs that were really applied.
        rng: This agent's own NumPy generator, which depends only on the seed and the agent.
        worth: In `should_report`, what a report would be worth now, in the units of `exchange.trigger`.
        y: The sensor's reading, or None with no sensor.
        share: Its part of `agents.total`. `optimal` includes it, and so should the input that a law returns.
    """

    agent: int
    time: float
    weight: float
    x: Floats
    average: Floats | None
    age: float | None
    gain: Floats
    optimal: Floats
    rng: "np.random.Generator" = field(default_factory=lambda: np.random.default_rng(), repr=False, compare=False)
    worth: float | None = None
    y: Floats | None = None
    share: Floats | None = None


def import_plugin(name: str) -> object:
    module, _, attribute = name.partition(":")
    found: object = importlib.import_module(module)
    for step in attribute.split("."):
        found = getattr(found, step)
    return found


class PluginRunner:
    def __init__(
        self, setup: Setup, law: OptimalLaw, held: HeldAverage, plugins: Plugins, on_call: Callable[[], None]
    ) -> None:
        """`on_call` is called after each call into the user's code, to show that a slow worker is not stuck."""
        self._on_call = on_call
        self._setup, self._law, self._plugins = setup, law, plugins
        self._rows = law.rows
        self._gain = np.array(setup.gain)
        self._gain.flags.writeable = False
        self._noise = np.array(setup.dynamics.noise)
        self._weights = unpack(setup.weights, setup.size)
        self._seed_globals()
        self.laws = [] if setup.law in LAWS else [self._make(setup.law, i, setup.parameters) for i in range(setup.size)]
        self.decides = any(hasattr(own, "should_report") for own in self.laws)
        self._held = held.watch(np.arange(setup.size)) if self.laws else None
        self._rngs = [self._generator(randomness.LAW, i) for i in range(len(self.laws))]
        self._linear = []
        self._models: dict[int, ModelPlant] = {}
        for variant in setup.variants:
            agents = own_agents(setup, variant.agents)
            if variant.dynamics:
                true = variant.dynamics
                self._linear.append((agents, np.hstack([true.A, true.Bu, true.noise]), np.array(true.cost)))
            elif variant.model:
                F_bar = np.array(variant.F_bar or np.zeros_like(self._gain))
                self._models |= {i: self._make_model(variant.model, i, F_bar) for i in agents.tolist()}

    def _seed_globals(self) -> None:
        """After the imports, which may seed them all alike, and never in the user's own process."""
        setup = self._setup
        names = [] if setup.law in LAWS else [setup.law]
        names += [true.model for true in setup.variants if true.model and len(own_agents(setup, true.agents))]
        ours = getattr(self._plugins, "away_from_home", False)
        for name in dict.fromkeys(names):
            self._load(name, 0)
            ours = ours or self._plugins[name] is None  # As in `h2coord worker --allow`.
        if names and ours:
            randomness.seed_globals(setup.seed, setup.first)

    def _generator(self, stream: int, agent: int) -> "np.random.Generator":
        return randomness.agent_generator(self._setup.seed, stream, self._setup.first + agent)

    def _load(self, name: str, agent: int) -> Any:
        if name not in self._plugins:
            if " " in name:  # Only a class or an object has such a name, and --allow cannot give it.
                raise PluginError(f'This worker does not have {name}. Name it in the scenario as "module:Class".')
            raise PluginError(
                f"The hub asks this worker to import {name}. If you trust it, start the worker with --allow {name}"
            )
        with self._blamed(name, agent):
            plugin = self._plugins[name]
            return import_plugin(name) if plugin is None else plugin

    def _make(self, name: str, agent: int, parameters: dict[str, Any] | None = None) -> Any:
        plugin = self._load(name, agent)
        with self._blamed(name, agent):
            if isinstance(plugin, type):
                return plugin(**copy.deepcopy(parameters or {}))
            return randomness.copy_for_agent(plugin)

    def _make_model(self, name: str, agent: int, F_bar: Floats) -> ModelPlant:
        model = self._make(name, agent)
        with self._blamed(name, agent):
            return model_plant(model, F_bar, self._setup.schedule.tick_s, self._generator(randomness.PLANT, agent))

    @contextmanager
    def _blamed(self, plugin: str, agent: int, tick: int | None = None) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            when = "at start-up" if tick is None else f"at t = {tick * self._setup.schedule.tick_s:g} s"
            # A file's name need not be UTF-8, and a message must be.
            trace = traceback.format_exc().encode(errors="backslashreplace").decode().rstrip()
            if type(error).__name__ == "BdbQuit":
                trace += '\nThe debugger quit. It has a terminal only in a single run with run.transport = "inprocess".'
            raise PluginError(f"{plugin} of agent {self._setup.first + agent} failed {when}:\n{trace}") from None
        self._on_call()

    def _observations(
        self, tick: int, now: Floats, optimal: Floats, share: Floats, worth: Floats | None = None
    ) -> Iterator[Observation]:
        assert self._held
        rows, tick_s = self._rows, self._setup.schedule.tick_s
        stamps, averages = (held[0] for held in self._held.at([tick]))
        for i, stamp in enumerate(stamps.tolist()):
            yield Observation(
                agent=self._setup.first + i,
                time=tick * tick_s,
                weight=float(self._weights[i]),
                x=now[rows.estimate, i].copy(),
                average=averages[i].copy() if stamp >= 0 else None,
                age=(tick - stamp) * tick_s if stamp >= 0 else None,
                gain=self._gain,
                optimal=optimal[:, i].copy(),
                rng=self._rngs[i],
                worth=None if worth is None else float(worth[i]),
                y=now[rows.y, i].copy() if self._setup.sensor else None,
                share=share[:, i].copy(),
            )

    def should_report(self, tick: int, now: Floats, optimal: Floats, share: Floats, worth: Floats) -> Mask:
        sends = np.empty(len(self.laws), bool)
        for i, seen in enumerate(self._observations(tick, now, optimal, share, worth)):
            with self._blamed("The law", i, tick):
                if (answer := self.laws[i].should_report(seen)) is None:
                    raise ValueError(f"{type(self.laws[i]).__name__}.should_report() must return True or False")
                sends[i] = bool(answer)
        return sends

    def control(self, tick: int, now: Floats, proposed: Floats, share: Floats, controls: bool) -> Floats:
        """Each agent's input. Between control instants, `proposed` is the one that it holds."""
        rows, inputs = self._rows, proposed.copy()
        for i, seen in enumerate(self._observations(tick, now, proposed, share)):
            law = self.laws[i]
            if not (controls or getattr(law, "every_tick", False)):
                continue
            with self._blamed("The law", i, tick):
                u = inputs[:, i] = returned_vector(law, "control", law.control(seen), rows.m)
                if not np.isfinite(u).all():
                    raise ValueError(f"{type(law).__name__}.control() returned {u} for the state {seen.x}")
        return inputs

    def move(self, tick: int, now: Floats, following: Floats) -> None:
        """Replace the design's step with the true plant's, for the agents that have one."""
        rows, tick_s = self._rows, self._setup.schedule.tick_s
        designed = following[rows.x].copy()
        x, u, w = now[rows.x], following[rows.u], now[rows.w]
        for agents, step, cost in self._linear:
            inputs = np.vstack([x[:, agents], u[:, agents], w[:, agents]])
            following[rows.x, agents] = step @ inputs
            following[rows.z, agents] = cost @ inputs[: cost.shape[1]]
        for i, plant in self._models.items():
            with self._blamed("The plant", i, tick):
                moved = plant.advance(tick * tick_s, x[:, i].copy(), u[:, i].copy())
            if moved is not None:
                following[rows.x, i] = moved + self._noise @ w[:, i] * plant.is_disturbed
        self._law.sense(following, following[rows.x] - designed)
