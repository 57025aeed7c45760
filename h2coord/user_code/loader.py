"""Makes the user's objects in a worker, and names the agent and the time when one of them fails."""

import copy
import importlib
import traceback
from collections.abc import Callable, Mapping
from types import TracebackType
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.user_code import randomness

# What this worker's user allowed, by the name that the hub uses. None stands for "import that name".
Plugins = Mapping[str, object]
# A value beyond this size is overflowing, and a NaN that comes of it is a divergence rather than a mistake.
OVERFLOWING = 1e30


class PluginError(Exception):
    """A law, a plant or an aggregator could not be used, or raised. The message ends the run, and says why."""


class FmuError(Exception):
    """An FMU cannot be used, or has failed. The message is in whole sentences, and the caller adds the FMU's name."""


def import_plugin(name: str) -> object:
    """Import what a name such as "module:Class" or "module:Outer.Inner" refers to."""
    module, _, attributes = name.partition(":")
    plugin: object = importlib.import_module(module)
    for attribute in attributes.split("."):
        plugin = getattr(plugin, attribute)
    return plugin


def current_traceback() -> str:
    # A file's name need not be UTF-8, and a message must be.
    return traceback.format_exc().encode(errors="backslashreplace").decode().rstrip()


def returned_vector(plugin: object, method: str, value: Any, size: int) -> Floats:
    if value is None or np.size(value) != size:
        raise ValueError(f"{type(plugin).__name__}.{method}() must return {size} number(s), but it returned {value!r}")
    return np.array(value, float).reshape(size)


class PluginLoader:
    """For the agents of one worker. Its methods count those agents from 0."""

    def __init__(self, plugins: Plugins, agents: range, seed: int, tick_s: float, on_call: Callable[[], None]) -> None:
        """`on_call` is called after each call into the user's code, to show that a slow worker is not stuck."""
        self.plugins = plugins
        self._agents = agents
        self._seed = seed
        self._tick_s = tick_s
        self.on_call = on_call

    def load_and_seed(self, names: list[str]) -> None:
        """Seed the global generators after the imports, which may seed them all alike.

        The user's own process is never seeded.
        """
        # Only plug-ins that the launcher pickled (`launch.job.PickledPlugins`) have this attribute.
        is_worker_process = getattr(self.plugins, "in_another_process", False)
        for name in dict.fromkeys(names):
            self.load(name, agent=0)
            # A plug-in is None only in `h2coord worker --allow`, which is a process of its own.
            is_worker_process = is_worker_process or self.plugins[name] is None
        if names and is_worker_process:
            randomness.seed_globals(self._seed, self._agents.start)

    def load(self, name: str, agent: int) -> Any:
        """The user's class or object."""
        if name not in self.plugins:
            # A plug-in given as a class or an object has " (its key)" after its name, and --allow cannot give it.
            if " " in name:
                raise PluginError(f'This worker does not have {name}. Name it in the scenario as "module:Class".')
            raise PluginError(
                f"The hub asks this worker to import {name}. If you trust it, start the worker with --allow {name}"
            )
        with self.blamed(name, agent):
            plugin = self.plugins[name]
            return import_plugin(name) if plugin is None else plugin

    def make(self, name: str, agent: int, parameters: dict[str, Any] | None = None) -> Any:
        """A new instance of the user's class, or a copy of the user's object."""
        plugin = self.load(name, agent)
        with self.blamed(name, agent):
            if isinstance(plugin, type):
                return plugin(**copy.deepcopy(parameters or {}))
            return randomness.copy_for_agent(plugin)

    def generator(self, stream: int, agent: int) -> "np.random.Generator":
        return randomness.agent_generator(self._seed, stream, self._agents[agent])

    def blamed(self, plugin: str, agent: int | None, tick: int | None = None) -> "_Blame":
        """A context that turns any exception into a PluginError. An agent of None is all of the worker's."""
        return _Blame(self, plugin, agent, tick)

    def failure(self, plugin: str, agent: int | None, tick: int | None, error: BaseException) -> PluginError:
        """Call this while `error` is being handled, since the message quotes the current traceback."""
        agents = self._agents if agent is None else self._agents[agent : agent + 1]
        whose = f"agent {agents[0]}" if len(agents) == 1 else f"agents {agents[0]} to {agents[-1]}"
        when = "at start-up" if tick is None else f"at t = {tick * self._tick_s:g} s"
        if isinstance(error, FmuError):  # Its traceback would show only h2coord's own code.
            return PluginError(f"{plugin} of {whose} failed {when}. {error}")
        message = f"{plugin} of {whose} failed {when}:\n{current_traceback()}"
        if type(error).__name__ == "BdbQuit":
            message += '\nThe debugger quit. It has a terminal only in a single run with run.transport = "inprocess".'
        return PluginError(message)


class _Blame:
    """A class, as `contextmanager` would cost more than a quick law does on each call."""

    def __init__(self, loader: PluginLoader, plugin: str, agent: int | None, tick: int | None) -> None:
        self._loader = loader
        self._call = (plugin, agent, tick)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        if isinstance(error, Exception | SystemExit):
            raise self._loader.failure(*self._call, error) from None
        if error is None:
            self._loader.on_call()
