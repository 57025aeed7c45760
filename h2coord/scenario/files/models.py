"""The named variables in a .mat, .npz or .json file, or in a state-space object.

Whatever the format, the result is the tree that `variables` searches. A stack of models has them along its last axis,
as in MATLAB.
"""

import io
import json
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.scenario import limits
from h2coord.scenario.files.matlab import read_mat
from h2coord.scenario.files.text import MIB, read_bytes, read_text
from h2coord.scenario.files.variables import StateSpace, Unusable, shape_of
from h2coord.scenario.table import BadValue

_DEFAULT_LABEL = re.compile(r"[xu]\[\d+\]")  # python-control's "x[0]" and "u[1]".


def read_variables(path: Path) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        return read_mat(path)
    if suffix == ".npz":
        return _with_pages_last(_read_npz(path))
    if suffix == ".json":
        return _with_pages_last(_read_json(path))
    raise BadValue("a plant file must be a .mat, .npz or .json file.")


def system_variables(system: Any) -> StateSpace:
    """Return the matrices and names of python-control's or scipy.signal's StateSpace."""
    if isinstance(system, str | int):
        raise BadValue("this chooses a model in a file, so give plant.file too.")
    if not all(hasattr(system, name) for name in "ABCD"):
        raise BadValue("this must be a state-space object. Convert it with control.ss(...) or .to_ss().")
    # `dt` is None or 0 in continuous time. True is discrete time with no step given, which `StateSpace` writes as -1.
    dt = getattr(system, "dt", None)
    return StateSpace(
        {name: getattr(system, name) for name in "ABCD"},
        sample_time=-1 if dt is True else float(dt or 0),
        state_names=_without_default_labels(getattr(system, "state_labels", None)),
        input_names=_without_default_labels(getattr(system, "input_labels", None)),
    )


def _without_default_labels(labels: list[str] | None) -> list[str]:
    """Return the labels, with "" for each that the user did not choose."""
    return ["" if _DEFAULT_LABEL.fullmatch(label) else label for label in labels or []]


def _with_pages_last(variables: dict[str, Any]) -> dict[str, Any]:
    """Return the variables with any stack of models along its last axis.

    NumPy stacks models along the first axis, and MATLAB along the last. The shapes must tell which way this file has.
    """
    shapes = {name: shape_of(value) for name, value in variables.items()}
    stack_shapes = {name: shape for name, shape in shapes.items() if len(shape) == 3}
    if not stack_shapes:
        return {
            name: _with_pages_last(value) if isinstance(value, dict) else value for name, value in variables.items()
        }

    # A page is one model's matrix. With k models, n states and m inputs, A and each B are (k, n, n) and (k, n, m)
    # with the pages first, or (n, n, k) and (n, m, k) with the pages last. If A is no stack, the first stack stands in.
    A_shape = stack_shapes.get("A") or next(iter(stack_shapes.values()))
    B_shapes = [shape for name, shape in stack_shapes.items() if name[:1] in "Bb"]
    fits_pages_first = A_shape[1] == A_shape[2] and all(shape[:2] == A_shape[:2] for shape in B_shapes)
    fits_pages_last = A_shape[0] == A_shape[1] and all(shape[::2] == A_shape[::2] for shape in B_shapes)
    if not fits_pages_first:
        return variables
    # Both fit, so A is a cube. That is harmless only if it is 1 × 1 × 1.
    if fits_pages_last and A_shape[0] > 1:
        size = " × ".join(map(str, A_shape))
        reason = f"it is {size}, so its first or its last axis may count the models. Save one."
        return variables | dict.fromkeys(stack_shapes, Unusable(reason))

    moved = {}
    for name, shape in stack_shapes.items():
        if shape[0] == A_shape[0]:
            # Lists may be ragged, which is refused once a matrix is asked for.
            dtype = getattr(variables[name], "dtype", object)
            stack = np.asarray(variables[name], dtype)
            if stack.ndim == 3:
                moved[name] = np.moveaxis(stack, 0, -1)
    return variables | moved


def _read_json(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        variables = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadValue(
            f"it is not valid JSON: {error}. Mend that; JSON allows no comments or trailing commas."
        ) from None
    if not isinstance(variables, dict):
        raise BadValue('it must hold named matrices, as {"A": [[0, 1], [-1, -1]], ...}.')
    return variables


def _read_npz(path: Path) -> dict[str, Any]:
    data = io.BytesIO(read_bytes(path))
    try:
        with zipfile.ZipFile(data) as archive:
            unpacked_bytes = sum(entry.file_size for entry in archive.infolist())
        if unpacked_bytes > limits.UNPACKED_BYTES:
            raise BadValue(
                f"it unpacks to over the limit of {limits.UNPACKED_BYTES // MIB} MiB. Save only what you need."
            )
        data.seek(0)
        with np.load(data, allow_pickle=False) as arrays:
            return dict(arrays)
    except BadValue:
        raise
    except Exception as error:  # A damaged archive fails in many ways.
        raise BadValue(f"it cannot be read ({error}). Save dense arrays with numpy.savez(file, A=A, ...).") from None
