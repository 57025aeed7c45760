"""Find a model, or one matrix, among a file's variables. Names are as in MATLAB: `lon.A`, `sysm(5)`, `B(:, 7:9)`.

The variables form a tree, with a mapping for each struct, a list for each cell, and arrays as leaves. A model is any
mapping that has an A. The file's top level may be a model too: its name is empty, and its variables are called loose.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from h2coord.scenario.table import BadValue, suggestion

# A variable with any fields and indices: "A", "lon.B(:, 7:9)", "plants{2}.A".
NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*|[({][\d:, \[\]]+[)}])*")
# How deep in structs and cells models are looked for.
MAX_DEPTH = 4

# One step of a name: a field such as ".B", or an index such as "(:, 7:9)".
_STEP = re.compile(r"\.?([A-Za-z]\w*)|[({]([\d:, \[\]]+)[)}]")
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")  # The first comma of ":, [1, 3]".
_SPAN = re.compile(r"(\d+)(?::(\d+))?")  # "7", "7:9"
_MODEL_INDEX = re.compile(r"[({](?::\s*,\s*)*(\d+)[)}]")  # "(5)", "{5}", "(:, :, 5)"
_PLAIN_INDEX = re.compile(r"\(\d+\)")  # "(5)"
_VARIABLES_SHOWN = 20
_MODELS_SHOWN = 12


@dataclass(frozen=True)
class Unusable:
    """Stands for a variable that was not read. That is an error only if the variable is asked for."""

    reason: str


class StateSpace(dict[str, Any]):
    """The matrices of a state-space object, which also knows its sample time and names, unlike loose variables."""

    def __init__(
        self,
        matrices: Mapping[str, Any],
        *,
        sample_time: float,
        time_unit: tuple[str, float] = ("seconds", 1.0),
        state_names: list[str],
        input_names: list[str],
    ) -> None:
        """`sample_time` is 0 in continuous time, and negative in discrete time with no step given.

        `time_unit` is the unit's name and its length in seconds.
        """
        super().__init__(matrices)
        self.sample_time = sample_time
        self.time_unit = time_unit
        self.state_names = state_names
        self.input_names = input_names


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of an array, or of nested lists by their first entries, without building an array."""
    if hasattr(value, "shape"):
        return tuple(value.shape)
    if not isinstance(value, list | tuple):
        return ()
    if not value:
        return (0,)
    return (len(value), *shape_of(value[0]))


def listing(variables: Mapping[str, Any]) -> str:
    """Return a sentence that lists the variables, and each struct by its fields."""
    names = []
    for name, value in variables.items():
        if isinstance(value, Mapping):
            names += [f"{name}.{field}" for field in value]
        else:
            names.append(name)
    return f"It holds: {', '.join(names[:_VARIABLES_SHOWN]) or 'nothing'}."


def look_up(variables: Mapping[str, Any], name: str) -> Any:
    """Return the value that a name such as `lon.B(:, 7:9)` stands for."""
    if name in variables and not NAME.fullmatch(name):  # A key of a .json or .npz file may be any text.
        return variables[name]
    # What lies between the steps would be passed over, such as the sign of -kW or the factor of 2*kW.
    # Only spaces and the punctuation of a path, as in lon/A or lon["A"], are harmless.
    between_steps = _STEP.sub("", name)
    if between_steps.strip(' /[]"'):
        raise BadValue(
            f"{name[:70]!r} names no variable, and no sign or other arithmetic is applied to one. "
            f"Save the values that you need as a variable of their own, and name that one. {listing(variables)}"
        )

    value: Any = variables
    for step in _STEP.finditer(name):
        field, index = step.groups()
        owner = name[: step.start()] or "the file"
        value = _indexed(value, index, owner) if index else _field_of(value, field, owner)
        if isinstance(value, Unusable):
            raise BadValue(f"{name[: step.end()]} cannot be used: {value.reason}")
    return value


def _field_of(value: Any, field: str, name: str) -> Any:
    if isinstance(value, list):
        raise BadValue(f"{name} is no struct. It holds {len(value)}: write {name}(1).{field}.")
    if not isinstance(value, Mapping):
        raise BadValue(f"{name} is no struct.")
    if field not in value:
        raise BadValue(f"{name} has no such variable. {suggestion(field, value) or listing(value)}")
    return value[field]


def _indexed(value: Any, index: str, name: str) -> Any:
    """Return one entry of a cell, one page of an array with three axes, or some rows and columns of a matrix."""
    parts = [part.strip() for part in _COMMA_OUTSIDE_BRACKETS.split(index)]
    shape = shape_of(value)
    # A list of numbers or of lists is a matrix from JSON.
    is_cell = isinstance(value, list) and bool(value) and not np.isscalar(value[0]) and not isinstance(value[0], list)
    # A page is one matrix of a stack. Two indices always mean rows and columns.
    has_pages = len(shape) == 3 and len(parts) != 2
    picks_one = parts[-1].isdigit() and set(parts[:-1]) <= {":"}  # "5", ":, :, 5"

    if picks_one and (is_cell or has_pages):
        number = int(parts[-1])
        count = len(value) if is_cell else shape[2]
        if not 1 <= number <= count:
            raise BadValue(f"{name} holds {count}, counted from 1.")
        return value[number - 1] if is_cell else np.asarray(value)[:, :, number - 1]

    if len(parts) != 2 or len(shape) != 2 or is_cell:
        raise BadValue(
            f"{name} cannot be indexed by ({index}). Choose from a cell as c(2), and from a matrix as B(:, 2:3)."
        )
    rows = _positions(parts[0], shape[0], name)
    columns = _positions(parts[1], shape[1], name)
    # Not every sparse format can be indexed, but CSR can.
    matrix = value.tocsr() if hasattr(value, "tocsr") else np.asarray(value)
    return matrix[rows][:, columns]


def _positions(part: str, size: int, name: str) -> list[int] | slice:
    """Return the positions, from 0, that ":", "7:9" or "[1, 3:4]" chooses along an axis of this size."""
    if part == ":":
        return slice(None)
    out_of_range = BadValue(f"{part} does not lie within 1:{size}, the size of {name} in that direction.")
    positions: list[int] = []
    for item in re.split(r"[, ]+", part.strip("[ ]")):
        span = _SPAN.fullmatch(item)
        if not span:
            raise out_of_range
        first = int(span[1])
        last = int(span[2] or first)
        if not 1 <= first <= last <= size:
            raise out_of_range
        positions += range(first - 1, last)
    return positions


def choose_model(variables: Mapping[str, Any], system: object, *, is_named: bool) -> tuple[str, Mapping[str, Any]]:
    """Return the model's name, which is empty for loose variables, and its variables.

    `system` is the user's choice, if any. `is_named` says that the user gives A, so there need be no model to find.
    """
    models = dict(_models_in(variables, "", 0))
    if system is not None:
        return _model_by_name(variables, models, str(system).strip())

    usable = {name: model for name, model in models.items() if not isinstance(model, Unusable)}
    has_loose_model = "" in models
    if is_named or has_loose_model:
        # The top level will do, unless it has no A and the file has just one model elsewhere.
        if len(usable) == 1 and "A" not in variables:
            return usable.popitem()
        return "", variables
    if len(usable) > 1:
        raise BadValue(f"it holds {len(usable)} models. {_choices(usable)}")
    if usable:
        return usable.popitem()
    if not models:
        return "", variables

    # All that may be a model is unusable, so say why the first is.
    name, unusable = next(iter(models.items()))
    if name == "None":  # SciPy's name for an object that it cannot read.
        raise BadValue(unusable.reason)
    raise BadValue(f"{name} cannot be used: {unusable.reason}")


def _model_by_name(variables: Mapping[str, Any], models: dict[str, Any], system: str) -> tuple[str, Mapping[str, Any]]:
    """Return the model that the user chose by its name, or by its number alone."""
    name = _MODEL_INDEX.sub(r"(\1)", system)  # `_models_in` writes every index as "(5)".
    number = name.strip("()")
    if number.isdigit():
        with_number = [other for other in models if other.endswith(f"({number})")]
        if len(with_number) == 1:
            name = with_number[0]
    if name not in models and isinstance(models.get("A"), Unusable):
        name = "A"  # The pages of A are missing from the models, and its reason says why.

    model = models.get(name)
    names_several = any(other.startswith(f"{name}(") for other in models)
    if model is None and NAME.fullmatch(name) and not names_several:
        try:
            model = look_up(variables, name)  # A struct whose matrices have other names.
        except BadValue as problem:
            raise BadValue(f"{problem} {_choices(models)}".strip()) from None

    if isinstance(model, Unusable):
        raise BadValue(f"{name} cannot be used: {model.reason}")
    if not isinstance(model, Mapping):
        raise BadValue(f"this is not one model of the file. {_choices(models) or listing(variables)}")
    return name, model


def _models_in(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield each model in `value` with its name. An unusable variable is yielded too, as it may be a model."""
    if isinstance(value, Unusable) and name:
        yield name, value
    elif isinstance(value, Mapping):
        yield from _models_in_struct(value, name, depth)
    elif isinstance(value, list) and any(isinstance(entry, Mapping | Unusable) for entry in value):
        for number, entry in enumerate(value, start=1):
            yield from _models_in(entry, f"{name}({number})", depth + 1)


def _models_in_struct(struct: Mapping[str, Any], name: str, depth: int) -> Iterator[tuple[str, Any]]:
    shape = shape_of(struct.get("A"))
    if len(shape) == 3 and shape[0] == shape[1]:
        # Some arrays have a page for each model, and all models share the others.
        page_count = shape[2]
        stacks = {key: np.asarray(value) for key, value in struct.items() if shape_of(value)[2:] == (page_count,)}
        for page in range(page_count):
            pages = {key: stack[:, :, page] for key, stack in stacks.items()}
            yield f"{name or 'A'}({page + 1})", {**struct, **pages}
        return
    if depth >= MAX_DEPTH:
        return

    if "A" in struct:
        yield name, struct
        if name:  # Only loose variables can have further models beside them.
            return
    for key, value in struct.items():
        yield from _models_in(value, f"{name}.{key}" if name else key, depth + 1)


def _choices(models: Mapping[str, Any]) -> str:
    """Return the sentences that say how to choose among the models. A long series is shown as "s(1) to s(9)"."""
    names = [name for name in models if name]
    if not names:
        return ""
    series: dict[str, list[str]] = {}  # The names, by what is left without their indices: "s()".
    for name in names:
        series.setdefault(_PLAIN_INDEX.sub("()", name), []).append(name)
    shown = [f"{alike[0]} to {alike[-1]}" if len(alike) > 3 else ", ".join(alike) for alike in series.values()]
    return f'Choose one, as in system = "{names[0]}". The choices are: {", ".join(shown[:_MODELS_SHOWN])}.'
