"""A sweep's folder while it is under way: each finished run is a line on disk, so nothing is run twice.

sweep.json is the header, and runs.jsonl is the journal. Each line of the journal is [number, row], where the number
is the run's number plus the header's `first_line`. Lines are only ever appended, and the tables are made from them.
"""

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

HEADER = "sweep.json"
JOURNAL = "runs.jsonl"
# The files that are made from the journal.
DERIVED = ("table.csv", "table.json")


class NarrowerSweep(NamedTuple):
    """A stored sweep whose runs a wider sweep takes over."""

    fingerprint: str
    new_numbers: list[int]
    """The number that each of its runs has in the wider sweep."""
    fixed_labels: dict[str, Any]
    """The labels that its points have for the keys that it did not vary."""


def count_runs(header: dict[str, Any]) -> int:
    return math.prod(map(len, header["axes"].values())) * len(header["seeds"])


def read_rows(folder: Path, header: dict[str, Any]) -> dict[int, SweepRow]:
    """Return the sweep's finished rows by run number. Those of a widened sweep start at `first_line` in the journal."""
    first_line = header.get("first_line", 0)  # Only a widened sweep has this key.
    runs = count_runs(header)
    return {line - first_line: row for line, row in _read_lines(folder).items() if 0 <= line - first_line < runs}


def _read_lines(folder: Path) -> dict[int, SweepRow]:
    """Return all the journal's rows by their numbers. A later line wins, and a torn line is passed over."""
    rows = {}
    with suppress(FileNotFoundError):
        for line in (folder / JOURNAL).read_bytes().splitlines():
            with suppress(ValueError, msgspec.DecodeError):
                number, row = msgspec.json.decode(line, type=tuple[int, dict[str, Any]])
                rows[number] = SweepRow.of(row)
    return rows


class Journal:
    """Appends rows to the journal. A row that the disk refuses is kept, and tried again with the next."""

    def __init__(self, file: IO[bytes], first_line: int) -> None:
        self._file = file
        self._first_line = first_line
        self._unsaved: list[bytes] = []

    def queue(self, number: int, row: SweepRow) -> None:
        """Keep a row for the next `flush`."""
        # The newline comes first, so that a torn line cannot swallow the next.
        self._unsaved.append(b"\n" + to_json([self._first_line + number, row]))

    def add(self, number: int, row: SweepRow) -> None:
        """Save a row now, if the disk takes it."""
        self.queue(number, row)
        with suppress(OSError):
            self.flush()

    def flush(self) -> None:
        """Write the queued rows, and sync after the last. A row stays queued until all of it is written."""
        while self._unsaved:
            rest = self._unsaved[0]
            while rest:  # The file is unbuffered, so a write may take only some of the bytes.
                rest = rest[self._file.write(rest) :]
            if len(self._unsaved) == 1:
                os.fsync(self._file.fileno())
            del self._unsaved[0]


@contextmanager
def open_journal(
    folder: Path, header: dict[str, Any], narrower: NarrowerSweep | None, *, overwrite: bool
) -> Iterator[tuple[dict[int, SweepRow], Journal]]:
    """Lock the folder, and yield the rows that it already holds of this very sweep, and the journal for more."""
    check_writable(folder)
    stored = _stored_header(folder, overwrite=overwrite)
    expected_fingerprint = narrower.fingerprint if narrower else header["fingerprint"]
    if stored and stored["fingerprint"] != expected_fingerprint and not overwrite:
        raise ScenarioError(f"Another sweep has just taken {folder}. Name another folder.")

    with (folder / JOURNAL).open("ab", buffering=0) as file:
        if not try_lock(file):
            raise ScenarioError(f"Another sweep is writing to {folder}. Wait for it, or name another folder.")
        if overwrite or stored is None:
            file.truncate(0)
            stored = header
            _replace_header(folder, stored)
        elif stored["fingerprint"] != header["fingerprint"]:
            assert narrower
            # The rows are copied past all that are there, so the folder holds one whole sweep or the other throughout.
            end_of_sweep = stored.get("first_line", 0) + count_runs(stored)
            first_line = max(end_of_sweep, max(_read_lines(folder), default=0) + 1)
            _copy_rows(read_rows(folder, stored), narrower, list(header["axes"]), Journal(file, first_line))
            stored = header | {"first_line": first_line}
            _replace_header(folder, stored)
        yield read_rows(folder, stored), Journal(file, stored.get("first_line", 0))


def _stored_header(folder: Path, *, overwrite: bool) -> dict[str, Any] | None:
    """Return the header of a sweep that may be continued. Refuses a folder that holds something else."""
    if not (folder / HEADER).exists():
        if visible_entries(folder) - {JOURNAL}:
            raise ScenarioError(f"{folder} exists and is not a sweep. Name a new or empty folder with --out.")
        return None
    # A header that is damaged can be replaced, if the journal shows that the folder is h2coord's.
    if overwrite and (folder / JOURNAL).exists():
        return None
    return read_header(folder / HEADER)


def _copy_rows(rows: dict[int, SweepRow], narrower: NarrowerSweep, keys: list[str], journal: Journal) -> None:
    """Append a narrower sweep's rows under their new numbers, with a label for each of the wider sweep's keys."""
    for number, row in rows.items():
        labelled = row | narrower.fixed_labels
        labels = {key: labelled[key] for key in keys}
        # The labels come first in a row, in the order of the wider sweep's keys.
        journal.queue(narrower.new_numbers[number], SweepRow.of(labels | row))
    journal.flush()


def _replace_header(folder: Path, header: dict[str, Any]) -> None:
    """Write the header, after deleting the tables and the report of any earlier sweep."""
    for name in DERIVED:
        (folder / name).unlink(missing_ok=True)
    remove_views(folder)
    write_file(folder / HEADER, to_json(header, indent=2))
