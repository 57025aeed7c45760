"""A program's log: files of JSON lines, of bounded size. docs/reference/logs.md describes the lines.

Each line goes to the operating system in one call, so a kill can cut only the last line short. A file is closed when
it is full, and the oldest files of the same program are deleted to make room. A log that cannot be written never stops
the program.
"""

import json
import logging
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from h2coord.errors import ScenarioError

FORMAT = 1
# The limit is shared among about so many files, so that deleting the oldest loses little.
FILES = 8

_LOG = logging.getLogger("h2coord.devices")


class FieldLog:
    def __init__(self, folder: Path, name: str, header: dict[str, Any], max_bytes: int) -> None:
        """`name` begins each file's name, and `header` is its first line."""
        self._folder = folder
        self._name = name
        self._header = {"log": FORMAT, **header, "started": time.time()}
        self._max_bytes = max_bytes
        self._file: int | None = None
        self._written = 0
        self._has_failed = False
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._open_next()
        except OSError as error:
            raise ScenarioError(
                f"Cannot write in {folder}: {error.strerror}. Name another folder with --log."
            ) from None

    def keep_copy(self, name: str, data: bytes) -> None:
        """Put a file beside the log, unless another program has done so."""
        draft = self._folder / f".{name}.{self._name}"
        with suppress(OSError):
            if not (self._folder / name).exists():
                draft.write_bytes(data)
                draft.replace(self._folder / name)

    def write(self, entry: dict[str, Any]) -> None:
        line = _line(entry)
        try:
            if self._file is None or self._written + len(line) > self._max_bytes // FILES:
                self._open_next()
            self._append(line)
        except OSError as error:
            self.close()  # The file may end in part of a line, so the next entry starts another.
            if not self._has_failed:
                _LOG.warning("Cannot write the log in %s: %s. The program goes on.", self._folder, error.strerror)
            self._has_failed = True

    def _append(self, line: bytes) -> None:
        assert self._file is not None
        written = os.write(self._file, line)
        self._written += written
        if written < len(line):
            raise OSError(0, "the disk is full")

    def _open_next(self) -> None:
        self.close()
        self._make_room()
        path = self._folder / f"{self._name}.{time.time_ns():020}.jsonl"
        self._file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
        self._written = 0
        self._append(_line(self._header))

    def _make_room(self) -> None:
        """Delete this program's oldest files, also of earlier starts, until one more file fits within the limit."""
        room = self._max_bytes - self._max_bytes // FILES
        for path in sorted(self._folder.glob(f"{self._name}.{'[0-9]' * 20}.jsonl"), reverse=True):
            size = path.stat().st_size
            room -= size
            if room < 0 or not size:
                path.unlink()

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):
                os.close(self._file)
            self._file = None


def _line(entry: dict[str, Any]) -> bytes:
    return json.dumps(entry, separators=(",", ":")).encode() + b"\n"
