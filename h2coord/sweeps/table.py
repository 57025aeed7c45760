"""A sweep's table, in memory and as files."""

import os
import tomllib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.results.folders import write_file
from h2coord.results.formats import read_header, to_json
from h2coord.results.tables import Columns, as_array, as_csv
from h2coord.sweeps.journal import HEADER, count_runs, read_rows
from h2coord.sweeps.row import COLUMNS, SweepRow


@dataclass(repr=False, eq=False)
class SweepTable:
    header: dict[str, Any]
    rows: list[SweepRow]
    path: Path | None = None

    @property
    def name(self) -> str:
        """The name of the scenario's file, or "scenario" for a dictionary."""
        return str(self.header["name"])

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The values of each varied key. Times are in seconds, and shares are fractions."""
        return dict(self.header["axes"])

    @property
    def runs(self) -> int:
        """How many rows the sweep has once it is finished."""
        return count_runs(self.header)

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """The first point's scenario as a dictionary, with its defaults filled in."""
        return tomllib.loads(self.header["scenario"])

    def __getitem__(self, column: str) -> np.ndarray[Any, Any]:
        # A row may lack one of `COLUMNS`, which then reads as None. Any other name must be in every row.
        cells = [row.get(column) if column in COLUMNS else row[column] for row in self.rows]
        return np.asarray(as_array(cells))

    def columns(self) -> Columns:
        """The table as a list for each column, with None where there is no value."""
        return {key: [row.get(key) for row in self.rows] for key in (*self.axes, *COLUMNS)}

    def to_csv(self) -> str:
        """The table as CSV. Text that a spreadsheet would take for a formula gets a leading apostrophe."""
        return as_csv(self.columns())

    def to_dict(self) -> dict[str, Any]:
        """What `h2coord sweep --json` prints: the `status`, `axes`, `seeds` and `rows`."""
        status = "completed" if len(self.rows) == self.runs else "interrupted"
        return {"status": status, "axes": self.axes, "seeds": self.header["seeds"], "rows": self.rows}

    def write_tables(self, folder: str | os.PathLike[str]) -> None:
        """Write table.csv and table.json.

        Args:
            folder: Where to put them. It must exist.
        """
        write_file(Path(folder, "table.csv"), self.to_csv().encode())
        write_file(Path(folder, "table.json"), to_json(self.to_dict(), indent=2))

    def __repr__(self) -> str:
        return f"<Sweep {self.name}: {len(self.rows)} runs over {', '.join(self.axes)}>"


class SweepNotSaved(OSError):
    """The runs are done, and `result` holds them, but the folder did not take every file."""

    result: SweepTable

    @classmethod
    def of(cls, sweep: SweepTable, error: OSError) -> "SweepNotSaved":
        reason = os.strerror(error.errno) if error.errno else str(error)
        failure = cls(
            f"Cannot save all of the sweep in {sweep.path}: {reason}. "
            "Mend that, and repeat the sweep without --overwrite to go on from the runs that were saved."
        )
        failure.result = sweep
        failure.errno = error.errno
        return failure


def read_sweep(folder: Path) -> SweepTable:
    """Read a sweep from its folder, even if the sweep was interrupted."""
    header = read_header(folder / HEADER)
    rows = read_rows(folder, header)
    return SweepTable(header, [rows[number] for number in sorted(rows)], folder)
