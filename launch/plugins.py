"""Find the user's laws and plants, and pack them for the workers."""

import importlib
import inspect
import io
import marshal
import sys
import threading
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from h2coord.errors import ScenarioError
from h2coord.launch.code_digest import CodeDigest
from h2coord.launch.job import PickledPlugins
from h2coord.launch.local_modules import LocalModules, is_installed
from h2coord.scenario.plugins import Plugin
from h2coord.scenario.scenario import Scenario
from h2coord.user_code.loader import import_plugin
from h2coord.user_code.randomness import global_generator, global_generators

_REGISTER = threading.Lock()


@dataclass
class Loaded:
    """A law or a plant, and the local modules that it came from."""

    name: str
    value: object
    modules: LocalModules

    @cached_property
    def contents(self) -> CodeDigest:
        with self.modules.visible():
            return CodeDigest(self.value, self.modules)

    @cached_property
    def pickled(self) -> tuple[bytes, LocalModules]:
        with self.modules.visible():
            return _pickled(self), self.modules


class UserCode:
    """The user's code as one run or one sweep sees it. It is read once, so an edit meanwhile changes nothing."""

    def __init__(self, folder: Path) -> None:
        self.folders = list(dict.fromkeys([str(folder), str(Path.cwd())]))
        self._modules = LocalModules(self.folders)
        self._loaded: dict[str | int, Loaded] = {}

    def load(self, plugin: Plugin) -> Loaded:
        key = plugin.name if plugin.source is None else id(plugin.source)
        if key not in self._loaded:
            self._loaded[key] = (
                Loaded(plugin.name, self._import(plugin), self._modules)
                if plugin.source is None
                else Loaded(plugin.name, plugin.source, LocalModules(self.folders))
            )
        if not any(hasattr(self._loaded[key].value, method) for method in plugin.methods):
            raise ScenarioError(f'{plugin.key} = "{plugin.name}": it needs a {"() or ".join(plugin.methods)}() method.')
        return self._loaded[key]

    def _import(self, plugin: Plugin) -> object:
        module = plugin.name.partition(":")[0]
        try:
            importlib.invalidate_caches()
            with self._modules.visible():
                self._modules.claim(module)
                return import_plugin(plugin.name)
        except (Exception, SystemExit) as error:  # Importing runs the user's code.
            if isinstance(error, ModuleNotFoundError):
                fix = f"The module {error.name} must be beside the scenario, in this folder, or installed."
            else:
                fix = f"Check the name after the colon, and that the module {module} runs without an error."
            raise ScenarioError(
                f'{plugin.key} = "{plugin.name}": cannot import it ({type(error).__name__}: {error}). {fix}'
            ) from error


def gather_plugins(
    scenario: Scenario, plugins: list[Plugin], code: UserCode | None, *, pickled: bool
) -> tuple[Mapping[str, object], list[str]]:
    """The user's code, ready for the workers or the hub, and the folders where their modules may be."""
    if not plugins:
        return {}, []
    code = code or UserCode(scenario.source.folder)
    found = {}
    for plugin in plugins:
        found[plugin.name] = loaded = code.load(plugin)
        generators = () if plugin is scenario.reporting.aggregator else dict.fromkeys(loaded.contents.generators)
        plugin.warnings[:] = [_copied(plugin, name) for name in generators]
        if plugin is scenario.law and hasattr(loaded.value, "should_report") and scenario.reporting.trigger is None:
            plugin.warnings.append(f"{plugin.key}: should_report() is never called. Set exchange.trigger = 0.")
        _check_parameters(plugin, loaded.value)
    if pickled:
        return PickledPlugins({name: loaded.pickled for name, loaded in found.items()}), code.folders
    return {name: loaded.value for name, loaded in found.items()}, code.folders


def _check_parameters(plugin: Plugin, value: object) -> None:
    if not plugin.parameters:
        return
    key = plugin.parameters_key
    if not isinstance(value, type):
        raise ScenarioError(f"{key}: these go to a class, and {plugin.key} is an object. Give its class.")
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):  # Compiled code may have none.
        return
    try:
        signature.bind(**plugin.parameters)
    except TypeError as error:
        raise ScenarioError(f"{key}: {value.__name__}{signature} does not take these: {error}. Match them.") from None


def _copied(plugin: Plugin, name: str) -> str:
    fix = "Draw from seen.rng" if "control" in plugin.methods else "Give step() or derivative() a last argument, rng,"
    return (
        f"{plugin.key}: the random generator `{name}` is copied to each agent or worker, and the copies draw the same "
        f"numbers whatever run.seed is. {fix} instead."
    )


def _pickled(loaded: Loaded) -> bytes:
    """The code of a module that is not installed goes along, if it can.

    A worker may be unable to import that module, and importing it may start the user's run all over again.
    """
    plugin = loaded.value
    kind = plugin if isinstance(plugin, type) else type(plugin)
    module = sys.modules.get(kind.__module__)
    own = [module] if module and not is_installed(module) else []
    # Code that travels alone could not find the helpers that it imports later.
    for along in () if loaded.modules.imports_late else ([*own, *loaded.modules.loaded.values()], own):
        with suppress(Exception):  # Pickling runs the user's code, which can fail in any way.
            return _dumps(plugin, along)
    if getattr(getattr(module, "__spec__", None), "_initializing", False):
        raise ScenarioError(
            f"{loaded.name}: its module starts a run as it is imported, and so would every worker. "
            'Put the run under `if __name__ == "__main__":`.'
        )
    try:
        return _dumps(plugin, [])
    except Exception as error:
        raise ScenarioError(f"{loaded.name} cannot be sent to a worker process ({error}). {_advice(kind)}") from error


def _advice(kind: type) -> str:
    try:
        _dumps(kind, [])
    except Exception:
        return (
            "Make that thing in __init__ and keep it on self. Or move the class and that thing to the top level of a "
            'module of their own, and give "module:Class".'
        )
    try:
        inspect.signature(kind).bind()
    except (TypeError, ValueError):
        return "Pass a subclass whose __init__ takes no arguments and makes that thing. Each agent then constructs it."
    return "Pass its class, which each agent then constructs for itself."


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: object) -> Any:
        # cloudpickle blanks the code's file name, and a traceback would then not say where it failed.
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        for index, shared in enumerate(global_generators()):
            if value is shared:
                return global_generator, (index,)
        return super().reducer_override(value)


def _dumps(plugin: object, along: list[ModuleType]) -> bytes:
    data = io.BytesIO()
    with _REGISTER, ExitStack() as registered:  # The register is global.
        for module in along:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(data).dump(plugin)
    return data.getvalue()
