"""The JSON that h2coord writes, and the header that says which release wrote a folder."""

import platform
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from h2coord.errors import ScenarioError

FORMAT = 1
# A longer array is encoded so many numbers at a time.
JSON_PIECE = 2**16


def to_json(value: Any, *, indent: int = 0) -> bytes:
    """Encode a value as JSON. Arrays become lists, and NaN becomes null."""
    try:
        compact = msgspec.json.encode(value, enc_hook=_encode_numpy)
    except UnicodeEncodeError:  # Some text, such as a file's name, has bytes that are not UTF-8.
        compact = msgspec.json.encode(readable(value), enc_hook=_encode_numpy)
    return msgspec.json.format(compact, indent=indent) if indent else compact


def json_pieces(value: Any) -> Iterator[bytes]:
    """Yield compact JSON an entry at a time, since a large fleet's summary is too long to hold at once."""
    if isinstance(value, np.ndarray) and value.ndim == 1 and len(value) > JSON_PIECE:
        for start in range(0, len(value), JSON_PIECE):
            yield (b"," if start else b"[") + to_json(value[start : start + JSON_PIECE])[1:-1]
        yield b"]"
        return
    if not (isinstance(value, dict) and value):
        yield to_json(value)
        return
    for number, (key, item) in enumerate(value.items()):
        separator = b"," if number else b"{"
        yield separator + to_json(str(key)) + b":"
        yield from json_pieces(item)
    yield b"}"


def readable(value: Any) -> Any:
    """Return the value with U+FFFD for each byte of a file's name or an argument that is not UTF-8."""
    if isinstance(value, dict):
        return {readable(key): readable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [readable(item) for item in value]
    # Python decodes each such byte as a lone surrogate, which UTF-8 cannot encode.
    return re.sub("[\ud800-\udfff]", "\ufffd", value) if isinstance(value, str) else value


def _encode_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise NotImplementedError(type(value))


@cache
def _versions() -> dict[str, str]:
    packages = {name: version(name) for name in ("h2coord", "numpy", "scipy", "pyzmq", "aiomqtt")}
    return {**packages, "python": platform.python_version()}


def make_header(kind: str, name: str) -> dict[str, Any]:
    created = datetime.now(UTC).isoformat(timespec="seconds")
    return {"format": FORMAT, "kind": kind, "name": name, "created": created, "versions": dict(_versions())}


def read_json(path: Path) -> dict[str, Any]:
    try:
        return msgspec.json.decode(path.read_bytes(), type=dict[str, Any])
    except FileNotFoundError:
        raise ScenarioError(
            f"{path.parent} has no {path.name}. Give a folder that `h2coord run` or `sweep` wrote."
        ) from None
    except NotADirectoryError:
        raise ScenarioError(f"{path.parent} is a file. Give a folder that `h2coord run` or `sweep` wrote.") from None
    except (OSError, ValueError, msgspec.DecodeError) as error:
        raise ScenarioError(
            f"{path} cannot be read ({error}). Restore it from a copy, or run again with --overwrite."
        ) from None


def read_header(path: Path) -> dict[str, Any]:
    """Read a run's or a sweep's header, and refuse a format that this release does not know."""
    header = read_json(path)
    if not isinstance(header.get("format"), int):
        raise ScenarioError(f"{path} is not h2coord's. Give a folder that `h2coord run` or `sweep` wrote.")
    if header["format"] != FORMAT:
        raise ScenarioError(
            f"{path} has format {header.get('format')}, and this release reads format {FORMAT}. Upgrade h2coord."
        )
    return header
