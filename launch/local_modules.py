"""Import the modules beside a scenario afresh, and keep them out of `sys.modules`.

Python keeps one module for each name, and trusts bytecode whose source has the same size and second. Either would
silently run another law than the one in the file.

So a `LocalModules` keeps its own modules, and the text of each file as it first read it. It *claims* a top-level name
when a file of that name is in one of its folders. Within `visible()` it acts as an import finder, and its modules take
the place of any others with the claimed names. Outside, `sys.modules` is as the user left it.

A function that imports a local module when it is called does so outside `visible()`. Its module therefore gets an
`__import__` of its own, which makes the local modules visible for that one import.
"""

import ast
import builtins
import importlib.util
import sys
import sysconfig
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

# `sys.modules` is global, so only one thread at a time may swap modules in.
_SWAPPING = threading.RLock()
# By the id of a spec, which the entry keeps alive: the source when a run first met a module that the user imported.
_FIRST_SEEN: dict[int, tuple[ModuleSpec, bytes]] = {}
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(kind) for kind in ("purelib", "platlib", "stdlib"))
# Stands for a relative import, among the names that a file imports.
_RELATIVE = ""


def is_installed(module: ModuleType) -> bool:
    """Whether a module belongs to Python, to h2coord or to an installed package, and so is not the user's own."""
    name = _top_level(module.__name__)
    file = getattr(module, "__file__", None)
    if not file:
        return name in sys.stdlib_module_names or name in sys.builtin_module_names
    return name == "h2coord" or file.startswith(_LIBRARY_FOLDERS) or "site-packages" in file or "dist-packages" in file


class LocalModules:
    """One reading of the user's files. A copy in another process imports the same text again."""

    def __init__(self, folders: list[str], sources: dict[str, bytes] | None = None, names: Sequence[str] = ()) -> None:
        self.folders = folders
        self.loaded: dict[str, ModuleType] = {}
        """The local modules imported so far, by name. It is brought up to date as the outermost `visible` ends."""
        self.imports_late = False
        """Whether a function imports a local module when it is called."""
        self._sources = dict(sources or {})
        self._claimed = set(names)
        self._hidden: dict[str, ModuleType] = {}
        """The modules that had the claimed names before, while the local modules are visible."""
        self._depth = 0
        """How many calls of `visible` are open. Only the outermost swaps the modules."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.folders, self._sources, sorted(self._claimed))

    @contextmanager
    def visible(self) -> Iterator[None]:
        """Make the claimed names mean the local modules, and afterwards put back whatever they hid. Calls may nest."""
        with _SWAPPING:
            self._depth += 1
            try:
                if self._depth == 1:
                    self._hidden = _pop_modules(self._claimed)
                    sys.modules.update(self.loaded)
                    sys.meta_path.insert(0, self)
                yield
            finally:
                self._depth -= 1
                if not self._depth:
                    sys.meta_path.remove(self)
                    self.loaded = _pop_modules(self._claimed)
                    sys.modules.update(self._hidden)

    def claim(self, module: str) -> None:
        """Have this name mean the local file, if there is one. Call it within `visible`."""
        name = _top_level(module)
        if name in self._claimed:
            return
        spec = self._locate(name)
        if spec and not self._keeps_users_import(spec):
            self._claimed.add(name)
            self._hidden |= _pop_modules({name})

    def _locate(self, name: str) -> ModuleSpec | None:
        """Find the local module with this top-level name, if there is one."""
        if name in ("h2coord", "__main__"):
            return None
        spec = PathFinder.find_spec(name, self.folders)
        if spec and not spec.origin:  # A plain folder yields to any real module, as it does in Python.
            other = getattr(sys.modules.get(name), "__spec__", None) or PathFinder.find_spec(name)
            if other and other.origin:
                return None
        return spec

    def _keeps_users_import(self, spec: ModuleSpec) -> bool:
        """Whether the user has imported this very file, and no local file has changed since a run first met it.

        The user may have set the module's variables, which a fresh import would lose.
        """
        imported = getattr(sys.modules.get(spec.name), "__spec__", None)
        if not imported or _location(imported) != _location(spec):
            return False

        # Each folder with one separator at its end. `Path` would drop that, so a dummy name is joined and cut off.
        prefixes = tuple(str(Path(folder, "_")).removesuffix("_") for folder in self.folders)
        unchanged = True
        # The loop goes on past a change, so that the text of every module is remembered.
        for module in list(sys.modules.values()):
            # The exact type and `vars` keep a lazy module's own attribute hooks from running.
            module_spec = vars(module).get("__spec__") if type(module) is ModuleType else None
            if not module_spec or not module_spec.origin:
                continue
            if module_spec.origin.startswith(prefixes) and not is_installed(module):
                with suppress(OSError):
                    source = Path(module_spec.origin).read_bytes()
                    _, first_source = _FIRST_SEEN.setdefault(id(module_spec), (module_spec, source))
                    if source != first_source:
                        unchanged = False
        return unchanged

    def _is_free_local_name(self, name: str) -> bool:
        """Whether this name means a local module, and Python would find no other module by it."""
        if _top_level(name) in sys.stdlib_module_names:
            return False
        local = self._locate(name)
        if not local:
            return False
        other = PathFinder.find_spec(name)
        return not other or _location(other) == _location(local)

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        """Find a local module for Python's import system, which calls this within `visible`."""
        if _top_level(name) not in self._claimed:
            # No import statement named this module, as when a pickle is read. So it must not hide another.
            is_submodule = path is not None  # Python passes the folders of the parent package, if there is one.
            if is_submodule or not self._is_free_local_name(name):
                return None
            self._claimed.add(name)

        spec = PathFinder.find_spec(name, self.folders if path is None else path)
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin, self)
        elif spec and not spec.origin:
            # A folder with no __init__.py. Python's own list of its locations would be recomputed from `sys.path`.
            spec.submodule_search_locations = list(spec.submodule_search_locations or [])
        return spec

    def source(self, file: str) -> bytes:
        """Return a file's text as it was when it was first read."""
        if file not in self._sources:
            self._sources[file] = Path(file).read_bytes()
        return self._sources[file]

    def sources_behind(self, module: str) -> list[bytes]:
        """Return the text of all the local files that importing this name could run."""
        texts = []
        names = [_top_level(module)]
        for name in names:  # The list grows as further imports are met.
            if name in sys.stdlib_module_names:
                continue
            spec = self._locate(name)
            if not spec:
                continue
            for file in _files_of(spec):
                with suppress(OSError, SyntaxError, ValueError):
                    text = self.source(file)
                    texts.append(text)
                    new_names = _imported_names(ast.parse(text)) - {*names, _RELATIVE}
                    names.extend(sorted(new_names))
        return texts

    def prepare(self, module: ModuleType, file: str) -> None:
        """Before a local module runs, claim the helpers that it imports, and provide for its late imports."""
        tree = ast.parse(self.source(file), file)
        for name in _imported_names(tree) - {*sys.stdlib_module_names, _RELATIVE}:
            self.claim(name)

        imported_in_functions: set[str] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                imported_in_functions |= _imported_names(node)
        late_names = imported_in_functions & {*self._claimed, _RELATIVE}
        if late_names:
            for name in late_names - {_RELATIVE}:
                self.sources_behind(name)  # Read the files now, so that a later edit changes nothing.
            self.imports_late = True
            # An import statement calls the `__import__` that it finds in its module's builtins.
            vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}

    def _import(self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0) -> Any:
        """Stand in for `__import__` in a module that imports late. This may run on every tick."""
        is_absolute = not level
        if is_absolute and name.partition(".")[0] not in self._claimed:
            return builtins.__import__(name, globals, locals, fromlist, level)
        # A loaded module that is no package needs no swap.
        if is_absolute and "." not in name and name in self.loaded and not hasattr(self.loaded[name], "__path__"):
            return self.loaded[name]
        with self.visible():
            return builtins.__import__(name, globals, locals, fromlist, level)


class _Loader(SourceFileLoader):
    """Compiles the text that `LocalModules` has read, and never uses cached bytecode."""

    def __init__(self, name: str, path: str, modules: LocalModules) -> None:
        super().__init__(name, path)
        self._modules = modules

    def __reduce__(self) -> tuple[Any, ...]:
        return SourceFileLoader, (self.name, self.path)

    def get_code(self, fullname: str | None) -> CodeType:
        text = importlib.util.decode_source(self._modules.source(self.path))
        return compile(text, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        self._modules.prepare(module, self.path)
        super().exec_module(module)


def _top_level(module: str) -> str:
    return module.partition(".")[0]


def _pop_modules(names: set[str]) -> dict[str, ModuleType]:
    """Remove these modules and their submodules from `sys.modules`, and return them."""
    matching = [name for name in list(sys.modules) if name.partition(".")[0] in names]
    return {name: sys.modules.pop(name) for name in matching}


def _location(spec: ModuleSpec) -> Path:
    """Return a module's file, or the folder of a package that has none."""
    return Path(spec.origin or next(iter(spec.submodule_search_locations or []), "")).resolve()


def _files_of(spec: ModuleSpec) -> list[str]:
    """Return all the source files of a package, in order, or the one file of a module."""
    files: list[str] = []
    for folder in spec.submodule_search_locations or []:
        files.extend(str(file) for file in Path(folder).rglob("*.py"))
    return sorted(files) or [spec.origin or ""]


def _imported_names(tree: ast.AST) -> set[str]:
    """Return the top-level names in import statements, with `_RELATIVE` for a relative import."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            if node.level or not node.module:
                names.add(_RELATIVE)
            else:
                names.add(node.module)
    return {_top_level(name) for name in names}
