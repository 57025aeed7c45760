"""What a user's object holds, with its code and all that the code uses: a digest, and any random generators."""

import dis
import hashlib
import random
import secrets
import sys
from collections.abc import Iterable, Iterator
from functools import cached_property
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from h2coord.launch.local_modules import LocalModules, is_installed
from h2coord.user_code.randomness import global_generators

Parts = Iterable[tuple[str, object]]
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
        """The names under which they were found."""
        self._modules = modules
        self._package = (value if isinstance(value, type) else type(value)).__module__.partition(".")[0]
        if not any(hasattr(value, method) for method in ("control", "step", "derivative", "combine")):
            self._package = ""
        # An entry holds its object, so that the id is not used again.
        self._seen: dict[int, tuple[object, bytes]] = {}
        try:
            self.digest = self._digest("", value).hex()
        except RecursionError:  # What cannot be compared must not pass for the same.
            self.digest = secrets.token_hex(32)

    def _digest(self, name: str, value: Any) -> bytes:
        if value is None or type(value) in (bool, float, complex, str):
            return hashlib.sha256(repr(value).encode()).digest()
        if type(value) is int:
            return hashlib.sha256(hex(value).encode()).digest()
        if type(value) in (bytes, bytearray):
            return hashlib.sha256(b"b" + value).digest()
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        self._seen[id(value)] = value, f"cycle {len(self._seen)}".encode()
        digest = hashlib.sha256(type(value).__name__.encode())
        if any(value is shared for shared in global_generators()):
            pass  # A run seeds these itself.
        elif type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            digest.update(repr((value.dtype, value.shape)).encode())
            digest.update(np.ascontiguousarray(value).tobytes())
        elif type(value) in (set, frozenset):
            # Their order differs between processes.
            digest.update(b"".join(sorted(self._digest(name, item) for item in sorted(value, key=_order))))
        else:
            known = len(self.generators)
            for label, part in self._parts(value):
                digest.update(label.encode(errors="replace") + self._digest(label or name, part))
            if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom):
                self.generators[known:] = [name]
        self._seen[id(value)] = value, digest.digest()
        return digest.digest()

    def _is_library(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        return module is not None and module.__name__.partition(".")[0] != self._package and is_installed(module)

    def _parts(self, value: Any) -> Parts:
        if type(value) in (list, tuple):
            return _unnamed(*value)
        if type(value) in (dict, MappingProxyType):
            return [
                part for key, item in value.items() for part in (("", key), (key if isinstance(key, str) else "", item))
            ]
        if isinstance(value, ModuleType):
            return _unnamed(value.__name__) if self._is_library(value.__name__) else _attributes(value)
        if isinstance(value, type):
            if self._is_library(value.__module__):
                return _unnamed(value.__module__, value.__qualname__)
            return [*_unnamed(value.__name__, value.__bases__), *_attributes(value)]
        if isinstance(value, FunctionType):
            return self._function(value)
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
        return _state(value)

    def _function(self, function: FunctionType) -> Iterator[tuple[str, object]]:
        code = function.__code__
        # A library's decorator keeps the user's function in its closure.
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                yield name, cell.cell_contents
            except ValueError:
                continue
        if self._is_library(function.__globals__.get("__name__")):
            yield from _unnamed(function.__module__, function.__qualname__, getattr(function, "__wrapped__", None))
            return
        yield from _unnamed(code, function.__defaults__, function.__kwdefaults__, vars(function))
        for step in _instructions(code):
            if (
                step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
                and step.argval in function.__globals__.keys() - _BOOKKEEPING
            ):
                yield step.argval, function.__globals__[step.argval]
            elif step.opname == "IMPORT_NAME" and self._modules:
                for module in (step.argval, function.__globals__.get("__package__")):
                    yield "", self._modules.sources_behind(module) if module else None


def _order(item: object) -> str:
    return repr(item).partition(" at 0x")[0]


def _unnamed(*parts: object) -> Parts:
    return [("", part) for part in parts]


def _attributes(owner: object) -> Parts:
    return [(name, value) for name, value in sorted(vars(owner).items()) if name not in _BOOKKEEPING]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)


def _state(value: Any) -> Parts:
    """What a pickle would hold, or the attributes of something that has none."""
    attributes = getattr(value, "__dict__", {})
    if "__wrapped__" in attributes:
        return _unnamed(type(value), attributes["__wrapped__"], None if _is_cache(value) else _public(attributes))
    try:
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return _unnamed(type(value), reduced)
        return _unnamed(type(value), *reduced[:3], *(list(items or ()) for items in reduced[3:5]))
    except Exception:  # It runs the user's code.
        return _unnamed(type(value), dict(attributes))


def _is_cache(value: object) -> bool:
    return hasattr(value, "cache_info") or hasattr(value, "py_func")


def _public(attributes: dict[str, object]) -> dict[str, object]:
    return {name: value for name, value in attributes.items() if not name.startswith("__")}
