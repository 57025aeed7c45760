"""A digest of a user's object, with its code and all that the code uses, and the random generators found on the way.

The object is walked as a graph. Each value is broken into labelled parts: a container into its items, a class into its
attributes, a function into its bytecode and the globals that it reads, and anything else into what a pickle would hold.
A value's digest is the hash of its parts' labels and digests.

Stored sweeps are identified by these digests, so they must stay the same from one version to the next. A digest depends
on the order of the parts and on how they are grouped. Through the markers of cycles, it also depends on how many
objects were visited before.
"""

import dis
import hashlib
import random
import secrets
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from h2coord.launch.local_modules import LocalModules, is_installed
from h2coord.user_code.randomness import global_generators

# Pairs of a label and a part. The label is the name of a variable, an attribute or a key, or "" if there is none.
Parts = Iterable[tuple[str, object]]
_PLUGIN_METHODS = ("control", "step", "derivative", "combine")
_GENERATORS = np.random.Generator | np.random.RandomState | np.random.BitGenerator | random.Random
# Python fills these in as it goes, or they say only where the code is or repeat what it says.
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__", "__annotations__", "__firstlineno__"),
    *("__dataclass_fields__", "__dataclass_params__", "_abc_impl", "__warningregistry__", "__builtins__"),
    *("__file__", "__cached__", "__path__", "__spec__", "__loader__"),
}


class CodeDigest:
    """The digest is the same in every process. Installed libraries count by name, except the object's own."""

    def __init__(self, value: object, modules: LocalModules | None = None) -> None:
        self.generators: list[str] = []
        """The names of the variables and attributes that hold a random generator."""
        self._modules = modules
        self._plugin_package = _plugin_package(value)
        # By id: the object and its digest. An entry holds its object, so that the id is not used again.
        self._seen: dict[int, tuple[object, bytes]] = {}
        try:
            self.digest = self._digest("", value).hex()
        except RecursionError:  # What cannot be compared must not pass for the same.
            self.digest = secrets.token_hex(32)

    def _digest(self, name: str, value: Any) -> bytes:
        """Hash a value. `name` is the nearest label above it, by which a random generator is listed."""
        if value is None or type(value) in (bool, float, complex, str):
            return hashlib.sha256(repr(value).encode()).digest()
        if type(value) is int:  # `repr` refuses an integer of very many digits, and `hex` does not.
            return hashlib.sha256(hex(value).encode()).digest()
        if type(value) in (bytes, bytearray):
            return hashlib.sha256(b"b" + value).digest()

        if id(value) in self._seen:
            _, known_digest = self._seen[id(value)]
            return known_digest
        # Until the value's digest is known, a part that leads back to the value gets this marker.
        self._seen[id(value)] = value, f"cycle {len(self._seen)}".encode()

        digest = hashlib.sha256(type(value).__name__.encode())
        if any(value is shared for shared in global_generators()):
            pass  # A run seeds these itself.
        elif type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            digest.update(repr((value.dtype, value.shape)).encode())
            digest.update(np.ascontiguousarray(value).tobytes())
        elif type(value) in (set, frozenset):
            # A set's own order differs between processes.
            items = sorted(value, key=_repr_without_address)
            digest.update(b"".join(sorted(self._digest(name, item) for item in items)))
        else:
            generators_before = len(self.generators)
            for label, part in self._parts(value):
                digest.update(label.encode(errors="replace") + self._digest(label or name, part))
            # A SystemRandom has no state, so its copies do not draw the same numbers.
            if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom):
                # A generator may hold another, as NumPy's holds a bit generator. List only the outer one.
                self.generators[generators_before:] = [name]
        self._seen[id(value)] = value, digest.digest()
        return digest.digest()

    def _is_library(self, module_name: str | None) -> bool:
        """Whether this module's code counts by its name only."""
        module = sys.modules.get(module_name or "")
        if module is None or module.__name__.partition(".")[0] == self._plugin_package:
            return False
        return is_installed(module)

    def _parts(self, value: Any) -> Parts:
        if type(value) in (list, tuple):
            return _unnamed(*value)
        if type(value) in (dict, MappingProxyType):
            return _keys_and_values(value)
        if isinstance(value, ModuleType):
            return _unnamed(value.__name__) if self._is_library(value.__name__) else _attributes(value)
        if isinstance(value, type):
            if self._is_library(value.__module__):
                return _unnamed(value.__module__, value.__qualname__)
            return [*_unnamed(value.__name__, value.__bases__), *_attributes(value)]
        if isinstance(value, FunctionType):
            return self._function_parts(value)
        if isinstance(value, CodeType):
            shape = value.co_argcount, value.co_kwonlyargcount, value.co_varnames, value.co_exceptiontable
            return _unnamed(value.co_code, value.co_consts, value.co_names, shape)
        if isinstance(value, MethodType):
            return _unnamed(value.__func__, value.__self__)
        if isinstance(value, staticmethod | classmethod):
            return _unnamed(value.__func__)
        if isinstance(value, property):
            return _unnamed(value.fget, value.fset)
        if isinstance(value, cached_property):
            return _unnamed(value.func)
        return _pickle_state(value)

    def _function_parts(self, function: FunctionType) -> Iterator[tuple[str, object]]:
        code = function.__code__
        # A library's decorator keeps the user's function in its closure.
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                yield name, cell.cell_contents
            except ValueError:  # The cell is empty.
                continue
        if self._is_library(function.__globals__.get("__name__")):
            yield from _unnamed(function.__module__, function.__qualname__, getattr(function, "__wrapped__", None))
            return

        yield from _unnamed(code, function.__defaults__, function.__kwdefaults__, vars(function))
        for instruction in _instructions(code):
            name = instruction.argval
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                if name in function.__globals__ and name not in _BOOKKEEPING:
                    yield name, function.__globals__[name]
            elif instruction.opname == "IMPORT_NAME" and self._modules:
                # The import has not run yet, so the files' text stands for the module. It may be a relative import.
                own_package = function.__globals__.get("__package__")
                for module in (name, own_package):
                    yield "", self._modules.sources_behind(module) if module else None


def _plugin_package(value: object) -> str:
    """Return the top-level package that a plug-in comes from, or "" if the value is no plug-in."""
    cls = value if isinstance(value, type) else type(value)
    package = cls.__module__.partition(".")[0]
    is_plugin = any(hasattr(value, method) for method in _PLUGIN_METHODS)
    return package if is_plugin else ""


def _repr_without_address(item: object) -> str:
    return repr(item).partition(" at 0x")[0]


def _unnamed(*parts: object) -> Parts:
    return [("", part) for part in parts]


def _keys_and_values(mapping: Mapping[object, object]) -> Parts:
    parts = []
    for key, item in mapping.items():
        label = key if isinstance(key, str) else ""
        parts.append(("", key))
        parts.append((label, item))
    return parts


def _attributes(owner: object) -> Parts:
    return [(name, value) for name, value in sorted(vars(owner).items()) if name not in _BOOKKEEPING]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of this code, and of the functions and classes that it defines."""
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _pickle_state(value: Any) -> Parts:
    """Return what a pickle would hold, or the attributes of something that cannot be pickled."""
    attributes = getattr(value, "__dict__", {})
    if "__wrapped__" in attributes:  # A decorator's object, which keeps the decorated function there.
        settings = None if _is_cache(value) else _without_dunders(attributes)
        return _unnamed(type(value), attributes["__wrapped__"], settings)
    try:
        reduced = value.__reduce_ex__(4)  # The number is the pickle protocol.
        if isinstance(reduced, str):  # the name of a global
            return _unnamed(type(value), reduced)
        # A constructor, its arguments and the state come first. Iterators over list items and dict items may follow.
        item_lists = [list(items or ()) for items in reduced[3:5]]
        return _unnamed(type(value), *reduced[:3], *item_lists)
    except Exception:  # Reducing runs the user's code.
        return _unnamed(type(value), dict(attributes))


def _is_cache(value: object) -> bool:
    """Whether this wrapper is a functools cache or a Numba function, whose attributes fill up as it is used."""
    return hasattr(value, "cache_info") or hasattr(value, "py_func")


def _without_dunders(attributes: dict[str, object]) -> dict[str, object]:
    return {name: value for name, value in attributes.items() if not name.startswith("__")}
