"""A MATLAB file's variables as dictionaries for structs and `ss` objects, lists for cells, and arrays.

Compression lets a small file hold gigabytes, so each variable's size is read before the variable is.
"""

import importlib
import importlib.util
import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from h2coord.scenario import limits
from h2coord.scenario.files.text import read_bytes
from h2coord.scenario.files.variables import StateSpace, Unusable
from h2coord.scenario.table import BadValue

_COMPRESSED, _OPAQUE_CLASS = 15, 17
_SECONDS = {
    **{f"{prefix}seconds": 10.0**power for prefix, power in (("nano", -9), ("micro", -6), ("milli", -3), ("", 0))},
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 604800.0,
}
_NEEDS_EXTRA = (
    'needs the `matlab` extra. Run pip install ".[matlab]" in a clone of h2coord, or pip install mat-io. Or in MATLAB, '
    "run [A, B, C, D] = ssdata(sys); save(file, 'A', 'B', 'C', 'D', '-v7')."
)


class _Entry(NamedTuple):
    name: str
    """Empty for the part of the file that holds all objects' properties."""
    bytes: int


def read_mat(path: Path) -> dict[str, Any]:
    data = read_bytes(path)
    if data.startswith((b"\x89HDF", b"# Created by Octave")):
        raise BadValue("this is in one of Octave's own formats. Save it again with save('-v7', file).")
    is_hdf5 = data[124:128] in (b"\0\2IM", b"\2\0MI")
    has_extra = importlib.util.find_spec("matio") is not None
    if is_hdf5 and not has_extra:
        raise BadValue(f"a v7.3 file {_NEEDS_EXTRA}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            entries = list(_list_hdf5(data) if is_hdf5 else _list_version_5(data))
            large = {entry.name: entry.bytes for entry in entries if entry.bytes > limits.FILE_BYTES}
            if "" in large or sum(entry.bytes for entry in entries if entry.name not in large) > limits.UNPACKED_BYTES:
                raise BadValue(
                    f"it unpacks to over the limit of {limits.UNPACKED_BYTES // 2**20} MiB. Save only the model."
                )
            wanted = [entry.name for entry in entries if entry.name and entry.name not in large] if large else None
            has_objects = is_hdf5 or any(not entry.name for entry in entries)
            loaded = {} if wanted == [] else _load(path, data, wanted, with_objects=has_objects and has_extra)
            variables = {name: _plain(value) for name, value in loaded.items() if not name.startswith("__")}
    except BadValue:
        raise
    except Exception as error:  # A damaged file fails in many ways.
        raise BadValue(f"it cannot be read as a MATLAB file ({error}). Save it again with save(file, '-v7').") from None
    too_large = "it unpacks to {:,.0f} MiB, and the limit for a variable is {} MiB. Save only the model's matrices."
    return variables | {
        name: Unusable(too_large.format(size / 2**20, limits.FILE_BYTES // 2**20)) for name, size in large.items()
    }


def _load(path: Path, data: bytes, wanted: list[str] | None, *, with_objects: bool) -> dict[str, Any]:
    if with_objects:
        return dict(importlib.import_module("matio").load_from_mat(path, variable_names=wanted))
    import scipy.io

    return dict(scipy.io.loadmat(io.BytesIO(data), variable_names=wanted))


def _list_version_5(data: bytes) -> Iterator[_Entry]:
    """Each variable begins with its unpacked size. A version 4 file is not compressed, and lists nothing."""
    if data[126:128] not in (b"IM", b"MI") or 0 in data[:4]:
        return
    tag, at = struct.Struct("<II" if data[126:128] == b"IM" else ">II"), 128
    while at + tag.size <= len(data):
        kind, length = tag.unpack_from(data, at)
        start = data[at : at + 4096]
        if kind == _COMPRESSED:
            start = zlib.decompressobj().decompress(data[at + 8 : at + 8 + length], 4096)
        # After its own tag come the array's flags, its shape unless it is an object, and its name.
        position, name = 24, b""
        for _ in range(1 if tag.unpack_from(start, 16)[0] & 0xFF == _OPAQUE_CLASS else 2):
            word, size = tag.unpack_from(start, position)
            begin, size = (position + 4, word >> 16) if word >> 16 else (position + 8, size)
            name, position = start[begin : begin + size], begin + size + -(begin + size) % 8
        yield _Entry(name.decode("latin-1"), tag.unpack_from(start)[1])
        at += 8 + length


def _list_hdf5(data: bytes) -> Iterator[_Entry]:
    """What cells and objects hold lies apart from the variables, in groups whose names begin with #."""
    h5py = importlib.import_module("h5py")

    def size(node: Any, depth: int = 0) -> int:
        if isinstance(node, h5py.Dataset):
            return int(math.prod(node.shape or ()) * node.dtype.itemsize)
        if not all(isinstance(node.get(name, getlink=True), h5py.HardLink) for name in node) or depth > 50:
            raise ValueError("it has links, which MATLAB does not write")
        return sum(size(inner, depth + 1) for inner in node.values())

    with h5py.File(io.BytesIO(data)) as file:
        size(file)
        yield from (_Entry("" if name.startswith("#") else name, size(node)) for name, node in file.items())


def _plain(value: Any) -> Any:
    if isinstance(getattr(value, "properties", None), dict | np.ndarray) or type(value).__name__.startswith("Matlab"):
        return _from_object(value)
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        structs = [{name: _plain(entry[name]) for name in value.dtype.names} for entry in value.ravel("F")]
        return structs[0] if len(structs) == 1 else structs
    return [_plain(entry) for entry in value.ravel("F")] if value.dtype == object else value


def _from_object(value: Any) -> Any:
    if not hasattr(value, "properties"):  # As SciPy leaves it.
        kind = getattr(value, "classname", None)
        return Unusable(
            f"it is a MATLAB {kind} object. Save its matrices."
            if kind
            else f"a MATLAB object, such as an ss model, {_NEEDS_EXTRA}",
        )
    if value.classname != "ss":
        fix = (
            "Convert it with ss(sys)."
            if value.classname in ("tf", "zpk", "idss", "genss", "uss", "pid", "sparss")
            else "Save an ss model."
        )
        return Unusable(f"it is a MATLAB object of the class {value.classname}, and only ss is read. {fix}")
    stored = value.properties["Data_"].properties
    models = [
        _from_ss(value.properties, inner)
        for inner in (np.ravel(stored, "F") if isinstance(stored, np.ndarray) else [stored])
    ]
    return models[0] if len(models) == 1 else models


def _from_ss(system: dict[str, Any], data: dict[str, Any]) -> StateSpace | Unusable:
    delays = _plain(data["Delay"])
    if delayed := [kind.lower() for kind in ("Input", "Output", "Internal") if np.any(delays.get(kind, 0))]:
        return Unusable(
            f"it is an ss model with {' and '.join(delayed)} delays, which a plant cannot have. "
            "Replace them with states by pade(sys, 2), or remove them.",
        )
    unit = next(iter(_texts(system.get("TimeUnit_"))), "") or "seconds"
    if unit not in _SECONDS:
        return Unusable(f"its time unit is {unit}. Convert it with chgTimeUnit(sys, 'seconds').")
    return StateSpace(
        {name.upper(): data[name] for name in "abcde" if min(data[name].shape)},
        sample_time=float(np.ravel(data["Ts"])[0]),
        time_unit=(unit, _SECONDS[unit]),
        state_names=_labels(data.get("StateName"), data.get("StateUnit")),
        input_names=_labels(system.get("InputName_"), system.get("InputUnit_")),
    )


def _labels(names: Any, units: Any) -> list[str]:
    texts, suffixes = _texts(names), _texts(units)
    suffixes = suffixes if len(suffixes) == len(texts) else [""] * len(texts)
    return [f"{name} ({unit})" if name and unit else name for name, unit in zip(texts, suffixes, strict=True)]


def _texts(value: Any) -> list[str]:
    """Of a string array, a cell of character arrays, or one character array."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "OUT":
        return []
    return [entry.strip() if isinstance(entry, str) else "".join(_texts(entry)) for entry in value.ravel("F")]
