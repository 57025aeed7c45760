"""Write a design as a file for devices."""

import json
import os
from pathlib import Path

from h2coord.devices.c_source import c_files
from h2coord.devices.exported import ExportedLaw
from h2coord.devices.law_file import MAX_FILE_BYTES, to_keys
from h2coord.devices.mat_file import as_mat
from h2coord.errors import ScenarioError
from h2coord.results.folders import PathLike, check_writable, write_file
from h2coord.scenario.loading import Overrides, ScenarioLike, load


def export(scenario: ScenarioLike, out: PathLike, overrides: Overrides = None, *, overwrite: bool = False) -> Path:
    """Write all that a device needs: the discrete matrices, the gain, the weights and the timing.

    Args:
        scenario: As for `load`.
        out: A .json file, which `Controller.load` and `Aggregator.load` read, a .mat file, or a .c file. A .c file
            holds one agent's law in C99, and its header is written beside it.
        overrides: As for `load`.
        overwrite: Whether to replace a file that is already there.

    Returns:
        The file.

    Raises:
        ScenarioError: As for `load`, the law is only for comparison or is unstable, or the file cannot be written.
    """
    path = Path(out)
    write_law(scenario, path, overrides, overwrite=overwrite)
    return path


def write_law(scenario: ScenarioLike, path: Path, overrides: Overrides = None, *, overwrite: bool) -> ExportedLaw:
    """Do as `export`, and return the law that was written."""
    suffix = path.suffix.lower()
    if suffix not in (".json", ".mat", ".c"):
        raise ScenarioError(f"{path}: a law is written as .json, .mat or .c. Give one of those, as in --out law.json.")
    files = files_written(path)
    for file in files:
        if os.path.lexists(file) and not overwrite:
            raise ScenarioError(f"{file} exists. Name another file, or replace it with --overwrite (overwrite=True).")
        if os.path.isdir(file):  # noqa: PTH112 (`Path.is_dir` raises for a name that is too long)
            raise ScenarioError(f"{file} is a folder. Name another file with --out.")

    law = ExportedLaw.of(load(scenario, overrides))
    if suffix == ".c":
        contents = list(c_files(law, header_name=files[1].name))
    else:
        contents = [_as_json(law) if suffix == ".json" else as_mat(to_keys(law))]
    if suffix == ".json" and len(contents[0]) > MAX_FILE_BYTES:
        raise ScenarioError(f"This law is over the limit of {MAX_FILE_BYTES // 2**20} MiB for JSON. Write it as .mat.")
    check_writable(path.parent, "Name another file with --out.")
    for file, data in zip(files, contents, strict=True):
        write_file(file, data)
    return law


def files_written(path: Path) -> list[Path]:
    """A .c file comes with its header."""
    return [path, path.with_suffix(".h")] if path.suffix.lower() == ".c" else [path]


def _as_json(law: ExportedLaw) -> bytes:
    """A line for each key."""
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in to_keys(law).items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()
