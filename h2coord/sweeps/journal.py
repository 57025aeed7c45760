"""A sweep's folder while it is under way: each finished run is a line on disk, so nothing is run twice."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import msgspec

from h2coord.common.system import try_lock
from h2coord.errors import ScenarioError
from h2coord.results.folders import check_writable, remove_views, visible_entries, write_file
from h2coord.results.formats import read_header, to_json
from h2coord.sweeps.row import SweepRow

HEADER, JOURNAL = "sweep.json", "runs.jsonl"
DERIVED = ("table.csv", "table.json")


class Earlier(NamedTuple):
    """A narrower sweep, whose runs a wider one takes over."""

    fingerprint: str
    moved: list[int]
    """The number that each of its runs has in the wider one."""
    held: dict[str, Any]
    """The labels that its points have for the keys that it did not vary."""


def count_runs(header: dict[str, Any]) -> int:
    return math.prod(map(len, header["axes"].values())) * len(header["seeds"])


def read_rows(folder: Path, header: dict[str, Any]) -> dict[int, SweepRow]:
    """By run number. Those of a widened sweep start at `first_line` in the journal."""
    first = header.get("first_line", 0)
    return {line - first: row for line, row in _lines(folder).items() if 0 <= line - first < count_runs(header)}


def _lines(folder: Path) -> dict[int, SweepRow]:
    """A later line wins, and one that a kill cut short is passed over."""
    rows = {}
    with suppress(FileNotFoundError):
        for line in (folder / JOURNAL).read_bytes().splitlines():
            with suppress(ValueError, msgspec.DecodeError):
                number, row = msgspec.json.decode(line, type=tuple[int, dict[str, Any]])
                rows[number] = SweepRow.of(row)
    return rows


class Journal:
    """A row that the disk refuses is kept, and tried again with the next."""

    def __init__(self, file: IO[bytes], first_line: int) -> None:
        self._file, self._first_line = file, first_line
        self._unsaved: list[bytes] = []

    def note(self, number: int, row: SweepRow) -> None:
        # The newline comes first, so that a torn line cannot swallow the next.
        self._unsaved.append(b"\n" + to_json([self._first_line + number, row]))

    def add(self, number: int, row: SweepRow) -> None:
        self.note(number, row)
        with suppress(OSError):
            self.flush()

    def flush(self) -> None:
        while self._unsaved:
            rest = self._unsaved[0]
            while rest:
                rest = rest[self._file.write(rest) :]
            if len(self._unsaved) == 1:
                os.fsync(self._file.fileno())
            del self._unsaved[0]


@contextmanager
def open_journal(
    folder: Path, header: dict[str, Any], narrower: Earlier | None, *, overwrite: bool
) -> Iterator[tuple[dict[int, SweepRow], Journal]]:
    """The rows that the folder already holds of this very sweep, and where to add more."""
    check_writable(folder)
    is_sweep = (folder / HEADER).exists()
    # A header that is damaged can be replaced, if the journal shows that the folder is ours.
    replaced = overwrite and (folder / JOURNAL).exists()
    earlier = read_header(folder / HEADER) if is_sweep and not replaced else None
    if not is_sweep and visible_entries(folder) - {JOURNAL}:
        raise ScenarioError(f"{folder} exists and is not a sweep. Name a new or empty folder with --out.")
    if (
        earlier
        and earlier["fingerprint"] != (narrower.fingerprint if narrower else header["fingerprint"])
        and not overwrite
    ):
        raise ScenarioError(f"Another sweep has just taken {folder}. Name another folder.")
    with (folder / JOURNAL).open("ab", buffering=0) as journal:
        if not try_lock(journal):
            raise ScenarioError(f"Another sweep is writing to {folder}. Wait for it, or name another folder.")
        if overwrite or earlier is None:
            journal.truncate(0)
            earlier = _begin(folder, header)
        elif earlier["fingerprint"] != header["fingerprint"]:
            assert narrower
            # The rows are copied past all that are there, so the folder holds one whole sweep or the other throughout.
            first = max(earlier.get("first_line", 0) + count_runs(earlier), max(_lines(folder), default=0) + 1)
            copies = Journal(journal, first)
            for number, row in read_rows(folder, earlier).items():
                cells = {key: (row | narrower.held)[key] for key in header["axes"]}
                copies.note(narrower.moved[number], SweepRow.of(cells | row))
            copies.flush()
            earlier = _begin(folder, header | {"first_line": first})
        yield read_rows(folder, earlier), Journal(journal, earlier.get("first_line", 0))


def _begin(folder: Path, header: dict[str, Any]) -> dict[str, Any]:
    for name in DERIVED:
        (folder / name).unlink(missing_ok=True)
    remove_views(folder)
    write_file(folder / HEADER, to_json(header, indent=2))
    return header
