"""What a law remembers, as plain JSON and back. It serves any law, as it goes by the attributes of the law's objects.

An attribute is saved if it is a number, an array, or a container of those. An attribute that is itself one of a law's
objects is saved in the same way. Anything else, such as the design, is made anew by whoever restores the state.
"""

import dataclasses
from typing import Any

import numpy as np

from h2coord.laws.base import AgentsHalf

_SCALARS = (bool, int, float, type(None))


def saved(holder: object) -> dict[str, Any]:
    attributes = {}
    for name, value in vars(holder).items():
        if _is_part(value):
            attributes[name] = saved(value)
        elif _is_data(value):
            attributes[name] = _encoded(value)
    return attributes


def restore(holder: object, attributes: dict[str, Any]) -> None:
    """Put what was saved into an object that is newly made. Raises ValueError or the like if the two do not fit."""
    missing = saved(holder).keys() - attributes.keys()
    if missing:
        raise ValueError(f"it lacks {min(missing)}")
    for name, value in attributes.items():
        current = vars(holder).get(name, getattr(type(holder), name, ...))
        if current is ...:
            raise ValueError(f"{name[:40]} is no part of this law")
        if _is_part(current):
            restore(current, value)
            continue
        value = _decoded(value)
        if isinstance(current, np.ndarray | int | float) and np.shape(value) != np.shape(current):
            raise ValueError(f"{name} has another size")
        vars(holder)[name] = value


def _is_part(value: object) -> bool:
    is_of_a_law = type(value).__module__.startswith("h2coord.laws.") or isinstance(value, AgentsHalf)
    return is_of_a_law and not dataclasses.is_dataclass(value) and hasattr(value, "__dict__")


def _is_data(value: object) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, int) and _is_data(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    return isinstance(value, (*_SCALARS, np.ndarray, np.generic))


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        numbers = [number if np.isfinite(number) else str(number) for number in value.ravel().tolist()]
        return {"array": numbers, "shape": list(value.shape), "type": value.dtype.name}
    if isinstance(value, dict):
        return {"items": [[int(key), _encoded(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, dict) and "array" in value:
        if np.dtype(value["type"]).kind not in "biuf":
            raise ValueError("an array must hold numbers")
        return np.array(value["array"], value["type"]).reshape(value["shape"])
    if isinstance(value, dict):
        return {int(key): _decoded(item) for key, item in value["items"]}
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, _SCALARS):
        raise ValueError("it may hold only numbers")
    return value
