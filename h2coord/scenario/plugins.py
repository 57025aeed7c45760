"""A key that names the user's own code, and the parameters for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.scenario import limits, values
from h2coord.scenario.table import BadValue, Table
from h2coord.theory.plant import Matrix

_DEEPEST_NESTING = 16
_INTEGER_BOUND = 2**63  # TOML's integers have 64 bits.


@dataclass(frozen=True)
class FmuKeys:
    """The keys of a true plant that is an FMU. A list is None where the FMU's model description is to decide."""

    path: Path
    file: str
    """The file's name, for messages."""
    table: str
    """The dotted name of the entry that has these keys."""
    inputs: list[str] | None
    outputs: list[str] | None
    disturbances: list[str] | None
    starts: list[str] | None
    substeps: int | None
    disturbed: bool


@dataclass(frozen=True)
class Plugin:
    """A user's law, plant or aggregator. `source` is its class or object, or None where only its name was given."""

    name: str
    source: object
    methods: tuple[str, ...]
    """It must have at least one of these."""
    key: str
    """The dotted key to name in an error."""
    parameters: dict[str, Any] = field(default_factory=dict)
    """Keyword arguments for its class."""
    parameters_key: str = ""
    """The dotted key to name in an error about `parameters`."""
    warnings: list[str] = field(default_factory=list, compare=False)
    """The warnings about its code, from when a run last loaded it."""
    by_agent: dict[str, Matrix] = field(default_factory=dict, compare=False)
    """A true plant's further parameters, with an entry for each of its agents."""
    fmu: FmuKeys | None = None

    @property
    def parameter_names(self) -> list[str]:
        return [*self.parameters, *self.by_agent]


def read_plugin(table: Table, key: str, methods: tuple[str, ...], parameters_key: str = "") -> Plugin:
    """Read a "module:Class" name, or a class or an object from Python. Nothing is imported yet.

    An empty `parameters_key` is in no table, so that plug-in gets no parameters.
    """
    name = table.require(key, values.plugin_name)
    source = table.raw(key)
    if isinstance(source, str):
        source = None
    elif any(hasattr(source, method) for method in methods):
        name = f"{name} ({table.name(key)})"  # Two objects of one class must not share a name.
    else:
        alternatives = " or ".join(f"{method}()" for method in methods)
        raise table.error(key, f'give "module:Class", or a class or an object with a {alternatives} method.')
    parameters = table.get(parameters_key, parse_parameters) or {}
    return Plugin(name, source, methods, table.name(key), parameters, table.name(parameters_key))


def parse_parameters(value: Any) -> dict[str, Any]:
    """Returns keyword arguments in the plain types that both a scenario's file and the wire can hold."""
    if not isinstance(value, Mapping):
        raise BadValue("this must be a table of keyword arguments, such as { gain = 2 }.")
    total_size = 0

    def to_plain(item: Any, depth: int) -> Any:
        nonlocal total_size
        total_size += _size_of(item)
        if total_size > limits.PARAMETERS or depth > _DEEPEST_NESTING:
            raise BadValue(
                f"the limits are {limits.PARAMETERS:,} values and {_DEEPEST_NESTING} levels. Let the class read a file."
            )
        if isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biuf":  # Booleans and real numbers.
            return item.tolist()
        if isinstance(item, Mapping) and all(isinstance(key, str) for key in item):
            return {key: to_plain(inner, depth + 1) for key, inner in item.items() if inner is not None}
        if isinstance(item, list | tuple):
            return [to_plain(inner, depth + 1) for inner in item]
        if isinstance(item, float | str) or (isinstance(item, int) and abs(item) < _INTEGER_BOUND):
            return item
        raise BadValue("give only numbers, text, true or false, and lists and tables of those.")

    return dict(to_plain(value, 0))


def _size_of(item: Any) -> int:
    """Returns what an item counts towards the limit, leaving out the items inside a list or a table."""
    if isinstance(item, np.ndarray):
        return item.size
    return len(item) if isinstance(item, str) else 1
