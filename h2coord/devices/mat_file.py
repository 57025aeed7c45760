"""An exported law as a MAT-file of level 5.

SciPy's `savemat` writes text as UTF-8 and gives its length in characters, which Octave takes for a length in bytes.
It has no option for that, so this module writes the four types that a law needs: doubles, text, cells and structs.
"""

import struct
from typing import Any

import numpy as np

# These keys of the .json file serve h2coord alone.
LEFT_OUT = ("scenario", "simulation")
NOTES = (
    "Load this file with law = load(...). A bare load hides the functions format and version, until you run "
    "clear format version. The same values are in file_format and file_version.",
    "Agents are counted from 0: row i of an array by agent is for the agent agent_numbers(i), which is i - 1.",
    "Ticks, stamps and total_ticks are counted from 0.",
    "private_index is counted from 0, and private_entry from 1. With k ticks to go, the i-th agent of a kind has the "
    "gain private_gains(private_entry(i), k + 1, :, :).",
    "A limit of 1e100 or -1e100 is no limit.",
)

HEADER = b"MATLAB 5.0 MAT-file, written by h2coord".ljust(116) + bytes(8) + struct.pack("<H", 0x0100) + b"IM"
# The format's codes for the types of data, and for the classes of arrays.
INT8, INT32, UINT32, DOUBLE, MATRIX, UTF8, UTF16, UTF32 = 1, 5, 6, 9, 14, 16, 17, 18
CELL_CLASS, STRUCT_CLASS, CHAR_CLASS, DOUBLE_CLASS = 1, 2, 4, 6
FIELD_NAME_BYTES = 64  # MATLAB's longest name, and a zero.


def as_mat(keys: dict[str, Any]) -> bytes:
    """The keys of the .json file, and some more for a reader who counts from 1. Readers rely on every old key."""
    variables = _with_private_entry({key: value for key, value in keys.items() if key not in LEFT_OUT})
    if "kinds" in keys:
        variables["kinds"] = [_with_private_entry(kind) for kind in keys["kinds"]]
    variables["file_format"] = keys["format"]
    variables["file_version"] = keys["version"]
    variables["agent_numbers"] = np.arange(len(keys["weights"]))
    variables["notes"] = list(NOTES)
    return HEADER + b"".join(_variable(value, name) for name, value in variables.items())


def _with_private_entry(kind: dict[str, Any]) -> dict[str, Any]:
    return kind | {"private_entry": np.add(kind["private_index"], 1)} if "private_index" in kind else kind


def _variable(value: Any, name: str = "") -> bytes:
    if isinstance(value, str):
        return _text(value, name)
    if isinstance(value, dict):
        names = b"".join(field.encode().ljust(FIELD_NAME_BYTES, b"\0") for field in value)
        # The names' length is in the format's short form, which has the size and the type in one word.
        contents = struct.pack("<HHi", INT32, 4, FIELD_NAME_BYTES) + _element(INT8, names)
        return _array(STRUCT_CLASS, (1, 1), name, contents + b"".join(map(_variable, value.values())))
    if isinstance(value, list) and value and isinstance(value[0], str | dict):
        return _array(CELL_CLASS, (len(value), 1), name, b"".join(map(_variable, value)))
    # Every number is a double, since MATLAB rounds whatever an integer touches. A list is a column.
    numbers = np.array(value, "<f8")
    shape = numbers.shape + (1,) * (2 - numbers.ndim)
    return _array(DOUBLE_CLASS, shape, name, _element(DOUBLE, numbers.tobytes("F")))


def _text(text: str, name: str) -> bytes:
    """In the narrowest encoding that has one unit for each character, since readers differ on which they count."""
    widest = max(map(ord, text), default=0)
    data_type, encoding = UTF8, "utf-8"
    if widest > 0xFFFF:
        data_type, encoding = UTF32, "utf-32-le"
    elif widest > 0x7F:
        data_type, encoding = UTF16, "utf-16-le"
    shape = (1, len(text)) if text else (0, 0)
    return _array(CHAR_CLASS, shape, name, _element(data_type, text.encode(encoding, "replace")))


def _array(array_class: int, shape: tuple[int, ...], name: str, contents: bytes) -> bytes:
    flags = _element(UINT32, struct.pack("<II", array_class, 0))
    dimensions = _element(INT32, struct.pack(f"<{len(shape)}i", *shape))
    return _element(MATRIX, flags + dimensions + _element(INT8, name.encode()) + contents)


def _element(data_type: int, data: bytes) -> bytes:
    return struct.pack("<II", data_type, len(data)) + data + bytes(-len(data) % 8)
