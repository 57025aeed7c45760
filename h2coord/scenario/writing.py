"""Write a resolved scenario as TOML: once for people to read and run again, and once to identify a stored sweep."""

import base64
import hashlib
import re
import secrets
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import tomli_w

# A longer record of a disturbance or a set-point is packed, as TOML's numbers are slow to read.
MAX_PLAIN_SAMPLES = 10**4
WIDTH = 120  # Of a line, in characters.
_FLOATS_PER_LINE = 5
_INTEGERS_PER_LINE = 12

_Numbers = np.ndarray[Any, Any]


def to_toml(resolved: dict[str, Any]) -> str:
    """Returns the scenario as TOML, with each row of a matrix on one line."""
    # tomli_w would give every number a line of its own. So it is handed a placeholder for each array, and the arrays
    # are put in afterwards. The placeholder is random, so that none of the user's text can match it.
    token = secrets.token_hex(8)
    arrays: list[str] = []

    def placeholder(key: str, numbers: _Numbers) -> str:
        arrays.append(_format_array(key, numbers))
        return f"{token}{len(arrays) - 1}"

    text = tomli_w.dumps(_convert_arrays("", resolved, placeholder))
    return re.sub(f'"{token}(\\d+)"', lambda match: arrays[int(match[1])], text)


def identity(resolved: dict[str, Any]) -> list[str]:
    """Returns lines that are equal only for scenarios that give the same results. They identify a stored sweep."""

    def list_or_hash(key: str, numbers: _Numbers) -> Any:
        if _is_long_record(key, numbers):
            return hashlib.sha256(_packed(numbers)).hexdigest()
        return numbers.tolist()

    # The machine's core count sets the default number of workers, which changes no result.
    run = {key: value for key, value in resolved["run"].items() if key != "workers"}
    return tomli_w.dumps(_convert_arrays("", resolved | {"run": run}, list_or_hash)).splitlines()


def _convert_arrays(key: str, value: Any, convert: Callable[[str, _Numbers], Any]) -> Any:
    """Returns the value under `key` with `convert` applied to each array, and with empty tables left out."""
    if isinstance(value, dict):
        are_agents_columns = any(isinstance(inner, np.ndarray) for inner in value.values())
        if key.endswith("parameters") and not are_agents_columns:
            return value  # A plug-in's parameters are already plain, and an empty table may mean something there.
        converted = {name: _convert_arrays(name, inner, convert) for name, inner in value.items()}
        return {name: inner for name, inner in converted.items() if inner != {}}
    if isinstance(value, list):
        # A list of whole numbers, such as agents, is laid out as an array. `type` leaves out booleans.
        if len(value) > 1 and all(type(inner) is int for inner in value):
            return convert(key, np.array(value))
        return [_convert_arrays(key, inner, convert) for inner in value]
    return convert(key, value) if isinstance(value, np.ndarray) else value


def _is_long_record(key: str, numbers: _Numbers) -> bool:
    # A latency trace's samples are a flat list, so they are never packed.
    return key == "samples" and numbers.ndim == 2 and numbers.size > MAX_PLAIN_SAMPLES


def _packed(numbers: _Numbers) -> bytes:
    return numbers.astype("<f8").tobytes()  # Little-endian doubles, on any machine.


def _format_array(key: str, numbers: _Numbers) -> str:
    if _is_long_record(key, numbers):
        encoded = base64.b64encode(_packed(numbers)).decode()
        return f"{{ columns = {numbers.shape[1]}, base64 = '{encoded}' }}"

    one_line = repr(numbers.tolist())
    is_vector = numbers.ndim < 2 or 1 in numbers.shape
    if is_vector and len(f"{key} = ") + len(one_line) <= WIDTH:
        return one_line

    items = [f"{item!r}," for item in numbers.tolist()]
    if numbers.ndim == 1 or numbers.shape[1] == 1:
        per_line = _FLOATS_PER_LINE if numbers.dtype.kind == "f" else _INTEGERS_PER_LINE
        lines = [" ".join(items[first : first + per_line]) for first in range(0, len(items), per_line)]
    else:
        lines = items
    return "[\n" + textwrap.indent("\n".join(lines), "    ") + "\n]"
