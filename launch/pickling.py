"""Pickle a user's law or plant for a worker, or say what the user must change.

The code of a module that is not installed goes along with the object, if it can. A worker may be unable to import that
module, and importing it may start the user's run all over again.
"""

import inspect
import io
import marshal
import sys
import threading
from contextlib import ExitStack, suppress
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from h2coord.errors import ScenarioError
from h2coord.launch.local_modules import LocalModules, is_installed
from h2coord.user_code.randomness import global_generator, global_generators

# cloudpickle's registry of the modules to pickle by value is global.
_REGISTRY_LOCK = threading.Lock()


def pickle_plugin(name: str, plugin: object, modules: LocalModules) -> bytes:
    """Pickle a class or an object, with as much of the user's code as will go. Call it within `modules.visible`."""
    cls = plugin if isinstance(plugin, type) else type(plugin)
    module = sys.modules.get(cls.__module__)
    defining_modules = [module] if module and not is_installed(module) else []

    # Code that travels alone could not find the helpers that it imports later.
    if not modules.imports_late:
        # First try to send the code of all the user's modules, and then only that of the plug-in's own.
        with_helpers = [*defining_modules, *modules.loaded.values()]
        for by_value in (with_helpers, defining_modules):
            with suppress(Exception):  # Pickling runs the user's code, which can fail in any way.
                return _dumps(plugin, by_value)

    # No code goes along, so each worker will import the module.
    spec = getattr(module, "__spec__", None)
    if getattr(spec, "_initializing", False):  # Python sets this while the module's import is under way.
        raise ScenarioError(
            f"{name}: its module starts a run as it is imported, and so would every worker. "
            'Put the run under `if __name__ == "__main__":`.'
        )
    try:
        return _dumps(plugin, by_value=[])
    except Exception as error:
        raise ScenarioError(f"{name} cannot be sent to a worker process ({error}). {_advice(cls)}") from error


def _advice(cls: type) -> str:
    """Say how to get round something that cannot be pickled, in this class or in an instance of it."""
    try:
        _dumps(cls, by_value=[])
    except Exception:
        return (
            "Make that thing in __init__ and keep it on self. Or move the class and that thing to the top level of a "
            'module of their own, and give "module:Class".'
        )
    try:
        inspect.signature(cls).bind()  # This raises unless the class can be called with no arguments.
    except (TypeError, ValueError):
        return "Pass a subclass whose __init__ takes no arguments and makes that thing. Each agent then constructs it."
    return "Pass its class, which each agent then constructs for itself."


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: object) -> Any:
        # cloudpickle blanks the code's file name, and a traceback would then not say where it failed.
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        # A global random generator must become the worker's own, which the run seeds, and not a copy.
        for index, generator in enumerate(global_generators()):
            if value is generator:
                return global_generator, (index,)
        return super().reducer_override(value)


def _dumps(plugin: object, by_value: list[ModuleType]) -> bytes:
    """Pickle a plug-in. What it uses of the modules `by_value` goes as code, and not as a name to import."""
    data = io.BytesIO()
    with _REGISTRY_LOCK, ExitStack() as registered:
        for module in by_value:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(data).dump(plugin)
    return data.getvalue()
