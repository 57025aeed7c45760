"""A MATLAB file's variables as dictionaries for structs and `ss` objects, lists for cells, and arrays.

SciPy reads a file of plain arrays. Objects and v7.3 files, which are HDF5, need the optional package mat-io.

Compression lets a small file hold gigabytes, so each variable's size is read before the variable is. A variable that is
too large, or is an object of another class, becomes `Unusable`, and the rest of the file can still be used.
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
from h2coord.scenario.files.text import MIB, read_bytes
from h2coord.scenario.files.variables import StateSpace, Unusable
from h2coord.scenario.table import BadValue

# The layout of a version 5 file. Its header ends with the version and a mark of the byte order. Each element after the
# header begins with a tag of its type and size, and is padded to a multiple of 8 bytes.
_HEADER_BYTES = 128
_VERSION_AND_ORDER = slice(124, 128)
_BYTE_ORDER = slice(126, 128)
_TAG_FORMATS = {b"IM": "<II", b"MI": ">II"}
_TAG_BYTES = 8
_COMPRESSED_TYPE = 15
_OPAQUE_CLASS = 17  # The class of an object.
# A variable has its own tag, the tag of its flags, its flags, its shape unless it is an object, and then its name.
_FLAGS_OFFSET = 16
_AFTER_FLAGS = 24
_BYTES_TO_REACH_NAME = 4096

_VERSION_7_3 = (b"\0\2IM", b"\2\0MI")
_MAX_HDF5_DEPTH = 50
_CLASSES_THAT_CONVERT = ("tf", "zpk", "idss", "genss", "uss", "pid", "sparss")
_SECONDS_PER_UNIT = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 604800.0,
}
_NEEDS_EXTRA = (
    'needs the `matlab` extra. Run pip install ".[matlab]" in a clone of h2coord, or pip install mat-io. Or in MATLAB, '
    "run [A, B, C, D] = ssdata(sys); save(file, 'A', 'B', 'C', 'D', '-v7')."
)


class _StoredVariable(NamedTuple):
    name: str
    """Empty for the part of the file that holds all objects' properties."""
    unpacked_bytes: int


def read_mat(path: Path) -> dict[str, Any]:
    data = read_bytes(path)
    if data.startswith((b"\x89HDF", b"# Created by Octave")):
        raise BadValue("this is in one of Octave's own formats. Save it again with save('-v7', file).")
    is_hdf5 = data[_VERSION_AND_ORDER] in _VERSION_7_3
    has_extra = importlib.util.find_spec("matio") is not None
    if is_hdf5 and not has_extra:
        raise BadValue(f"a v7.3 file {_NEEDS_EXTRA}")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _read_within_limits(path, data, is_hdf5=is_hdf5, has_extra=has_extra)
    except BadValue:
        raise
    except Exception as error:  # A damaged file fails in many ways.
        raise BadValue(f"it cannot be read as a MATLAB file ({error}). Save it again with save(file, '-v7').") from None


def _read_within_limits(path: Path, data: bytes, *, is_hdf5: bool, has_extra: bool) -> dict[str, Any]:
    stored = list(_list_hdf5(data) if is_hdf5 else _list_version_5(data))
    too_large = {name: size for name, size in stored if size > limits.FILE_BYTES}
    bytes_to_load = sum(size for name, size in stored if name not in too_large)
    # The objects' properties have no name by which to leave them out.
    if "" in too_large or bytes_to_load > limits.UNPACKED_BYTES:
        raise BadValue(f"it unpacks to over the limit of {limits.UNPACKED_BYTES // MIB} MiB. Save only the model.")

    wanted = None  # All variables.
    if too_large:
        wanted = [name for name, _ in stored if name and name not in too_large]
    has_objects = any(not name for name, _ in stored)
    needs_extra = is_hdf5 or has_objects
    loaded = _load(path, data, wanted, use_extra=needs_extra and has_extra)

    variables = {name: _to_python(value) for name, value in loaded.items() if not name.startswith("__")}
    for name, size in too_large.items():
        variables[name] = Unusable(
            f"it unpacks to {size / MIB:,.0f} MiB, and the limit for a variable is {limits.FILE_BYTES // MIB} MiB. "
            "Save only the model's matrices."
        )
    return variables


def _load(path: Path, data: bytes, wanted: list[str] | None, *, use_extra: bool) -> dict[str, Any]:
    """Load the wanted variables, where None is all."""
    if wanted == []:
        return {}
    if use_extra:
        return dict(importlib.import_module("matio").load_from_mat(path, variable_names=wanted))
    import scipy.io

    return dict(scipy.io.loadmat(io.BytesIO(data), variable_names=wanted))


def _list_version_5(data: bytes) -> Iterator[_StoredVariable]:
    """Yield each variable's name and size. A version 4 file is not compressed, so nothing is yielded for it."""
    # A version 5 file begins with text, and a version 4 file with a small 32-bit number, which has a zero byte.
    is_version_4 = data[_BYTE_ORDER] not in _TAG_FORMATS or 0 in data[:4]
    if is_version_4:
        return
    tag = struct.Struct(_TAG_FORMATS[data[_BYTE_ORDER]])

    position = _HEADER_BYTES
    while position + _TAG_BYTES <= len(data):
        element_type, stored_bytes = tag.unpack_from(data, position)
        end = position + _TAG_BYTES + stored_bytes
        if element_type == _COMPRESSED_TYPE:
            head = zlib.decompressobj().decompress(data[position + _TAG_BYTES : end], _BYTES_TO_REACH_NAME)
        else:
            head = data[position : position + _BYTES_TO_REACH_NAME]
        name = _variable_name(head, tag)
        _, unpacked_bytes = tag.unpack_from(head)
        yield _StoredVariable(name, unpacked_bytes)
        position = end


def _variable_name(variable: bytes, tag: struct.Struct) -> str:
    """Return the name from the first bytes of an unpacked variable."""
    flags, _ = tag.unpack_from(variable, _FLAGS_OFFSET)
    matlab_class = flags & 0xFF
    has_shape = matlab_class != _OPAQUE_CLASS
    position = _AFTER_FLAGS
    if has_shape:
        _, position = _read_element(variable, position, tag)
    name, _ = _read_element(variable, position, tag)
    return name.decode("latin-1")


def _read_element(data: bytes, position: int, tag: struct.Struct) -> tuple[bytes, int]:
    """Return the contents of the element at this position, and the next element's position."""
    first_word, size = tag.unpack_from(data, position)
    begin = position + _TAG_BYTES
    if first_word >> 16:
        # A small element has its size in the upper half of its tag's first word, and its contents in the second word.
        size = first_word >> 16
        begin = position + 4
    end = begin + size
    padding = -end % 8
    return data[begin:end], end + padding


def _list_hdf5(data: bytes) -> Iterator[_StoredVariable]:
    """Yield each variable's name and size. What cells and objects hold lies apart, in groups named with a leading #."""
    h5py = importlib.import_module("h5py")

    def size(node: Any, depth: int = 0) -> int:
        if isinstance(node, h5py.Dataset):
            return int(math.prod(node.shape or ()) * node.dtype.itemsize)
        has_only_hard_links = all(isinstance(node.get(name, getlink=True), h5py.HardLink) for name in node)
        if not has_only_hard_links or depth > _MAX_HDF5_DEPTH:
            raise ValueError("it has links, which MATLAB does not write")
        return sum(size(child, depth + 1) for child in node.values())

    with h5py.File(io.BytesIO(data)) as file:
        size(file)  # Refuses a link at the top level before the loop follows it.
        for name, node in file.items():
            yield _StoredVariable("" if name.startswith("#") else name, size(node))


def _to_python(value: Any) -> Any:
    """Turn a loaded variable's structs into dictionaries and its cells into lists, in MATLAB's column order."""
    has_properties = isinstance(getattr(value, "properties", None), dict | np.ndarray)
    if has_properties or type(value).__name__.startswith("Matlab"):
        return _from_object(value)
    if not isinstance(value, np.ndarray):
        return value
    if value.dtype.names:
        structs = [{name: _to_python(entry[name]) for name in value.dtype.names} for entry in value.ravel("F")]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object:
        return [_to_python(entry) for entry in value.ravel("F")]
    return value


def _from_object(value: Any) -> Any:
    """Return the model or the list of models in an `ss` object. Any other object is `Unusable`."""
    if not hasattr(value, "properties"):  # As SciPy leaves an object.
        class_name = getattr(value, "classname", None)
        if class_name:
            return Unusable(f"it is a MATLAB {class_name} object. Save its matrices.")
        return Unusable(f"a MATLAB object, such as an ss model, {_NEEDS_EXTRA}")
    if value.classname != "ss":
        fix = "Convert it with ss(sys)." if value.classname in _CLASSES_THAT_CONVERT else "Save an ss model."
        return Unusable(f"it is a MATLAB object of the class {value.classname}, and only ss is read. {fix}")

    stored = value.properties["Data_"].properties
    entries = np.ravel(stored, "F") if isinstance(stored, np.ndarray) else [stored]
    models = [_from_ss(value.properties, entry) for entry in entries]
    return models[0] if len(models) == 1 else models


def _from_ss(system: dict[str, Any], model: dict[str, Any]) -> StateSpace | Unusable:
    """Convert one model of an `ss` object. `system` has the properties that all the object's models share."""
    delays = _to_python(model["Delay"])
    delayed = [kind.lower() for kind in ("Input", "Output", "Internal") if np.any(delays.get(kind, 0))]
    if delayed:
        return Unusable(
            f"it is an ss model with {' and '.join(delayed)} delays, which a plant cannot have. "
            "Replace them with states by pade(sys, 2), or remove them.",
        )

    stored_units = _texts(system.get("TimeUnit_"))
    unit = stored_units[0] if stored_units and stored_units[0] else "seconds"
    if unit not in _SECONDS_PER_UNIT:
        return Unusable(f"its time unit is {unit}. Convert it with chgTimeUnit(sys, 'seconds').")
    return StateSpace(
        {name.upper(): model[name] for name in "abcde" if min(model[name].shape) > 0},
        sample_time=float(np.ravel(model["Ts"])[0]),
        time_unit=(unit, _SECONDS_PER_UNIT[unit]),
        state_names=_labels(model.get("StateName"), model.get("StateUnit")),
        input_names=_labels(system.get("InputName_"), system.get("InputUnit_")),
    )


def _labels(stored_names: Any, stored_units: Any) -> list[str]:
    """Return each name with its unit, as in "speed (m/s)"."""
    names = _texts(stored_names)
    units = _texts(stored_units)
    if len(units) != len(names):
        return names
    return [f"{name} ({unit})" if name and unit else name for name, unit in zip(names, units, strict=True)]


def _texts(value: Any) -> list[str]:
    """Return the texts in a string array, a cell of character arrays, or one character array."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "OUT":  # NumPy's object, str and StringDType.
        return []
    return [entry.strip() if isinstance(entry, str) else "".join(_texts(entry)) for entry in value.ravel("F")]
