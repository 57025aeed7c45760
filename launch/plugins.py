"""Find the user's laws, plants and aggregators, check them, and pack them for the workers or the hub.

A plug-in is given either as an object or as a name, "module:Class". A name is imported through `local_modules`.
An FMU is a plug-in too, whose value is the bytes of its file.
"""

import importlib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from h2coord.errors import ScenarioError
from h2coord.launch.code_digest import CodeDigest
from h2coord.launch.job import PickledPlugins
from h2coord.launch.local_modules import LocalModules
from h2coord.launch.pickling import pickle_plugin
from h2coord.scenario.plugins import Plugin
from h2coord.scenario.scenario import Scenario
from h2coord.user_code.loader import FmuError, import_plugin


@dataclass
class LoadedPlugin:
    """A plug-in's class or object, and the local modules that it came from."""

    name: str
    value: object
    modules: LocalModules

    @cached_property
    def code_digest(self) -> CodeDigest:
        with self.modules.visible():
            return CodeDigest(self.value, self.modules)

    @cached_property
    def pickled(self) -> tuple[bytes, LocalModules]:
        with self.modules.visible():
            return pickle_plugin(self.name, self.value, self.modules), self.modules


class UserCode:
    """The user's code as one run or one sweep sees it. It is read once, so an edit meanwhile changes nothing."""

    def __init__(self, folder: Path) -> None:
        self.folders = list(dict.fromkeys([str(folder), str(Path.cwd())]))
        self._modules = LocalModules(self.folders)
        self._loaded: dict[str | int | Path, LoadedPlugin] = {}
        """By name, by id for a plug-in that was given as an object, or by path for an FMU."""

    def load(self, plugin: Plugin) -> LoadedPlugin:
        """Import a plug-in, unless that has been done, and check that it has one of the methods for its role."""
        if plugin.fmu:
            return self._read_fmu(plugin, plugin.fmu.path)
        key = plugin.name if plugin.source is None else id(plugin.source)
        if key not in self._loaded:
            if plugin.source is None:  # Only its name was given. Otherwise `source` is its class or object.
                self._loaded[key] = LoadedPlugin(plugin.name, self._import(plugin), self._modules)
            else:
                self._loaded[key] = LoadedPlugin(plugin.name, plugin.source, LocalModules(self.folders))

        loaded = self._loaded[key]
        if not any(hasattr(loaded.value, method) for method in plugin.methods):
            methods = "() or ".join(plugin.methods)
            raise ScenarioError(f'{plugin.key} = "{plugin.name}": it needs a {methods}() method.')
        return loaded

    def _read_fmu(self, plugin: Plugin, path: Path) -> LoadedPlugin:
        from h2coord.user_code.fmu_archive import read_archive

        if path not in self._loaded:
            with blaming_fmu(plugin):
                self._loaded[path] = LoadedPlugin(plugin.name, read_archive(path), LocalModules(self.folders))
        return self._loaded[path]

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


@contextmanager
def blaming_fmu(plugin: Plugin) -> Iterator[None]:
    """Turn an FmuError into a refusal of the key that names the FMU."""
    assert plugin.fmu
    try:
        yield
    except FmuError as error:
        raise ScenarioError(f'{plugin.key} = "{plugin.fmu.file}": {error}') from None


def gather_plugins(
    scenario: Scenario, plugins: list[Plugin], code: UserCode | None, *, pickled: bool
) -> tuple[Mapping[str, object], list[str]]:
    """Return these plug-ins by name, ready for the workers or the hub, and the folders where their modules may be."""
    if not plugins:
        return {}, []
    code = code or UserCode(scenario.source.folder)

    by_name = {}
    for plugin in plugins:
        loaded = code.load(plugin)
        by_name[plugin.name] = loaded
        if plugin.fmu:  # `models` checks an FMU.
            continue
        # A Plugin is frozen, so its list is filled in place. The result takes its warnings from there.
        plugin.warnings[:] = _warnings(scenario, plugin, loaded)
        _check_parameters(plugin, loaded.value)

    if pickled:
        return PickledPlugins({name: loaded.pickled for name, loaded in by_name.items()}), code.folders
    return {name: loaded.value for name, loaded in by_name.items()}, code.folders


def _warnings(scenario: Scenario, plugin: Plugin, loaded: LoadedPlugin) -> list[str]:
    warnings = []
    # There is only one aggregator, so its generators are not copied.
    if plugin is not scenario.reporting.aggregator:
        for name in dict.fromkeys(loaded.code_digest.generators):
            warnings.append(_copied_generator_warning(plugin, name))
    if plugin is scenario.law and hasattr(loaded.value, "should_report") and scenario.reporting.trigger is None:
        warnings.append(f"{plugin.key}: should_report() is never called. Set exchange.trigger = 0.")
    return warnings


def _check_parameters(plugin: Plugin, value: object) -> None:
    """Raise ScenarioError unless the plug-in is a class that takes the scenario's parameters."""
    if not plugin.parameter_names:
        return
    key = plugin.parameters_key
    if not isinstance(value, type):
        raise ScenarioError(f"{key}: these go to a class, and {plugin.key} is an object. Give its class.")
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):  # Compiled code may have none.
        return
    try:
        signature.bind(**plugin.parameters, **plugin.by_agent)
    except TypeError as error:
        raise ScenarioError(f"{key}: {value.__name__}{signature} does not take these: {error}. Match them.") from None


def _copied_generator_warning(plugin: Plugin, name: str) -> str:
    is_law = "control" in plugin.methods
    fix = "Draw from seen.rng" if is_law else "Give step() or derivative() a last argument, rng,"
    return (
        f"{plugin.key}: the random generator `{name}` is copied to each agent or worker, and the copies draw the same "
        f"numbers whatever run.seed is. {fix} instead."
    )
