"""Find a model, or one matrix, among a file's variables. Names are as in MATLAB: `lon.A`, `sysm(5)`, `B(:, 7:9)`."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from h2coord.scenario.table import BadValue, suggestion

NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*|[({][\d:, \[\]]+[)}])*")
_STEP = re.compile(r"\.?([A-Za-z]\w*)|[({]([\d:, \[\]]+)[)}]")
MAX_DEPTH = 4


@dataclass(frozen=True)
class Unusable:
    """Stands for a variable that was not read. That is an error only if it is asked for."""

    reason: str


class StateSpace(dict[str, Any]):
    """The matrices of an object that says what it is, unlike loose variables."""

    def __init__(
        self,
        matrices: Mapping[str, Any],
        *,
        sample_time: float,
        time_unit: tuple[str, float] = ("seconds", 1.0),
        state_names: list[str],
        input_names: list[str],
    ) -> None:
        """`sample_time` is 0 in continuous time, and negative in discrete time with no step given."""
        super().__init__(matrices)
        self.sample_time, self.time_unit = sample_time, time_unit
        self.state_names, self.input_names = state_names, input_names


def shape_of(value: Any) -> tuple[int, ...]:
    """Without building anything."""
    if hasattr(value, "shape"):
        return tuple(value.shape)
    return (len(value), *(shape_of(value[0]) if value else ())) if isinstance(value, list | tuple) else ()


def listing(variables: Mapping[str, Any]) -> str:
    names = [
        shown
        for name, value in variables.items()
        for shown in ([f"{name}.{field}" for field in value] if isinstance(value, Mapping) else [name])
    ]
    return f"It holds: {', '.join(names[:20]) or 'nothing'}."


def look_up(variables: Mapping[str, Any], name: str) -> Any:
    if name in variables and not NAME.fullmatch(name):  # A key of a .json or .npz file may be any text.
        return variables[name]
    # What lies between the steps would be passed over, such as the sign of -kW or the factor of 2*kW.
    if _STEP.sub("", name).strip(' /[]"'):
        raise BadValue(
            f"{name[:70]!r} names no variable, and no sign or other arithmetic is applied to one. "
            f"Save the values that you need as a variable of their own, and name that one. {listing(variables)}"
        )
    value: Any = variables
    for step in _STEP.finditer(name):
        so_far = name[: step.start()] or "the file"
        if step[2]:
            value = _indexed(value, step[2], so_far)
        elif not isinstance(value, Mapping):
            several = f" It holds {len(value)}: write {so_far}(1).{step[1]}." if isinstance(value, list) else ""
            raise BadValue(f"{so_far} is no struct.{several}")
        elif step[1] not in value:
            raise BadValue(f"{so_far} has no such variable. {suggestion(step[1], value) or listing(value)}")
        else:
            value = value[step[1]]
        if isinstance(value, Unusable):
            raise BadValue(f"{name[: step.end()]} cannot be used: {value.reason}")
    return value


def _indexed(value: Any, index: str, name: str) -> Any:
    parts, shape = [part.strip() for part in re.split(r",(?![^\[]*\])", index)], shape_of(value)
    is_cell = isinstance(value, list) and bool(value) and not np.isscalar(value[0]) and not isinstance(value[0], list)
    if parts[-1].isdigit() and set(parts[:-1]) <= {":"} and (is_cell or (len(shape) == 3 and len(parts) != 2)):
        count = len(value) if is_cell else shape[2]
        if not 1 <= int(parts[-1]) <= count:
            raise BadValue(f"{name} holds {count}, counted from 1.")
        return value[int(parts[-1]) - 1] if is_cell else np.asarray(value)[:, :, int(parts[-1]) - 1]
    if len(parts) != 2 or len(shape) != 2 or is_cell:
        raise BadValue(
            f"{name} cannot be indexed by ({index}). Choose from a cell as c(2), and from a matrix as B(:, 2:3)."
        )
    rows, columns = (_positions(part, size, name) for part, size in zip(parts, shape, strict=True))
    return (value.tocsr() if hasattr(value, "tocsr") else np.asarray(value))[rows][:, columns]


def _positions(part: str, size: int, name: str) -> list[int] | slice:
    if part == ":":
        return slice(None)
    spans = [re.fullmatch(r"(\d+)(?::(\d+))?", item) for item in re.split(r"[, ]+", part.strip("[ ]"))]
    if not all(span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= size for span in spans):
        raise BadValue(f"{part} does not lie within 1:{size}, the size of {name} in that direction.")
    return [at - 1 for span in spans if span for at in range(int(span[1]), int(span[2] or span[1]) + 1)]


def choose_model(variables: Mapping[str, Any], system: object, *, is_named: bool) -> tuple[str, Mapping[str, Any]]:
    """The model's name, which is empty for loose variables, and its variables.

    `is_named` says that the user gives A, so that there need be no model to find.
    """
    found = dict(_models_in(variables, "", 0))
    if system is not None:
        return _chosen(variables, found, str(system).strip())
    if is_named or "" in found:
        models = [(name, model) for name, model in found.items() if not isinstance(model, Unusable)]
        return models[0] if len(models) == 1 and "A" not in variables else ("", variables)
    usable = {name: model for name, model in found.items() if not isinstance(model, Unusable)}
    if len(usable) > 1:
        raise BadValue(f"it holds {len(usable)} models. {_choices(usable)}")
    for name, model in (usable or found).items():
        if isinstance(model, Unusable):
            raise BadValue(f"{name} cannot be used: {model.reason}" if name != "None" else model.reason)
        return name, model
    return "", variables


def _chosen(variables: Mapping[str, Any], found: dict[str, Any], system: str) -> tuple[str, Mapping[str, Any]]:
    name = re.sub(r"[({](?::\s*,\s*)*(\d+)[)}]", r"(\1)", system)
    if name.strip("()").isdigit():
        numbered = [other for other in found if other.endswith(f"({name.strip('()')})")]
        name = numbered[0] if len(numbered) == 1 else name
    name = "A" if isinstance(found.get("A"), Unusable) and name not in found else name
    model = found.get(name)
    if model is None and NAME.fullmatch(name) and not any(other.startswith(f"{name}(") for other in found):
        try:
            model = look_up(variables, name)  # A struct whose matrices have other names.
        except BadValue as problem:
            raise BadValue(f"{problem} {_choices(found)}".strip()) from None
    if isinstance(model, Unusable):
        raise BadValue(f"{name} cannot be used: {model.reason}")
    if not isinstance(model, Mapping):
        raise BadValue(f"this is not one model of the file. {_choices(found) or listing(variables)}")
    return name, model


def _models_in(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Unusable) and name:
        yield name, value
    elif isinstance(value, Mapping) and len(shape := shape_of(value.get("A"))) == 3 and shape[0] == shape[1]:
        # Arrays with a page for each model, beside any that all share.
        paged = {key: np.asarray(inner) for key, inner in value.items() if shape_of(inner)[2:] == shape[2:]}
        for page in range(shape[2]):
            yield f"{name or 'A'}({page + 1})", {**value, **{key: pages[:, :, page] for key, pages in paged.items()}}
    elif isinstance(value, Mapping) and depth < MAX_DEPTH:
        if "A" in value:
            yield name, value
        for key, inner in value.items() if not (name and "A" in value) else ():
            yield from _models_in(inner, f"{name}.{key}" if name else key, depth + 1)
    elif isinstance(value, list) and any(isinstance(inner, Mapping | Unusable) for inner in value):
        for number, inner in enumerate(value, start=1):
            yield from _models_in(inner, f"{name}({number})", depth + 1)


def _choices(found: Mapping[str, Any]) -> str:
    names = [name for name in found if name]
    if not names:
        return ""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(re.sub(r"\(\d+\)", "()", name), []).append(name)
    shown = [f"{alike[0]} to {alike[-1]}" if len(alike) > 3 else ", ".join(alike) for alike in groups.values()]
    return f'Choose one, as in system = "{names[0]}". The choices are: {", ".join(shown[:12])}.'
