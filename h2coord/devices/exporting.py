"""Write a design as a file for devices."""

import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from h2coord.devices.exported import ExportedLaw
from h2coord.devices.law_file import MAX_FILE_BYTES, to_keys
from h2coord.errors import ScenarioError
from h2coord.results.folders import PathLike, check_writable, write_file
from h2coord.scenario.loading import Overrides, ScenarioLike, load


def export(scenario: ScenarioLike, out: PathLike, overrides: Overrides = None, *, overwrite: bool = False) -> Path:
    """Write all that a device needs: the discrete matrices, the gain, the weights and the timing.

    Args:
        scenario: As for `load`.
        out: A .json file, which `Controller.load` and `Aggregator.load` read, or a .mat file.
        overrides: As for `load`.
        overwrite: Whether to replace a file that is already there.

    Returns:
        The file.

    Raises:
        ScenarioError: As for `load`, the law is only for comparison or is unstable, or the file cannot be written.
    """
    path = Path(out)
    encode = {".json": _as_json, ".mat": _as_mat}.get(path.suffix.lower())
    if encode is None:
        raise ScenarioError(f"{path}: a law is written as .json or .mat. Give one of those, as in --out law.json.")
    if os.path.lexists(path) and not overwrite:
        raise ScenarioError(f"{path} exists. Name another file, or replace it with --overwrite (overwrite=True).")
    data = encode(ExportedLaw.of(load(scenario, overrides)))
    if len(data) > MAX_FILE_BYTES and encode is _as_json:
        raise ScenarioError(f"This law is over the limit of {MAX_FILE_BYTES // 2**20} MiB for JSON. Write it as .mat.")
    check_writable(path.parent, "Name another file with --out.")
    return write_file(path, data)


def _as_json(law: ExportedLaw) -> bytes:
    """A line for each key."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in to_keys(law).items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _as_mat(law: ExportedLaw) -> bytes:
    """Every number is a double, since MATLAB rounds whatever an integer touches. Names are cells."""
    file = io.BytesIO()
    scipy.io.savemat(file, _for_matlab(to_keys(law)), oned_as="column")
    return file.getvalue()


def _for_matlab(keys: dict[str, Any]) -> dict[str, Any]:
    """`savemat` writes a dictionary as a struct, and an array of objects as a cell array."""

    def converted(key: str, value: Any) -> Any:
        if key in ("matrices", "by_agent"):
            return _for_matlab(value)
        if key == "kinds":
            return np.array([_for_matlab(kind) for kind in value], object)
        if isinstance(value, str):
            return value
        return np.array(value, object if key.endswith("_names") else float)

    return {key: converted(key, value) for key, value in keys.items()}
