"""A run's result, in memory and as a folder.

The folder holds result.json (the header), summary.json, scenario.toml and traces.npz, and may hold the log and the
message log. `folders` sees to it that they appear together.
"""

import os
import shutil
import sys
import tomllib
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.errors import ScenarioError
from h2coord.metrics.close_up import CLOSE_UP_PREFIX
from h2coord.results.folders import LOG, MESSAGES, PathLike, check_destination, has_foreign_messages, write_folder
from h2coord.results.formats import json_pieces, read_header, read_json, to_json
from h2coord.results.summary import StoredDesign, Summary, SummaryFields, Traces
from h2coord.theory.assumptions import normalised_weights

# A larger fleet's summary is written compactly, and in pieces.
MAX_INDENTED_AGENTS = 1000


@dataclass(repr=False, eq=False)
class StoredRun(SummaryFields):
    header: dict[str, Any]
    summary: Summary
    traces: Traces
    scenario_toml: str
    path: Path | None = None
    log: list[str] = field(default_factory=list)
    message_log: Path | None = None

    if not TYPE_CHECKING:  # Hidden, so that a misspelt attribute is a type error.

        def __getattr__(self, name: str) -> Any:
            # A copy that is being unpickled has no `summary` yet, and the last line would then recurse for ever.
            if name.startswith("_") or name == "summary":
                raise AttributeError(name)
            return getattr(self.summary, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.summary]

    @property
    def name(self) -> str:
        """The name of the scenario's file, or "scenario" for a dictionary."""
        return str(self.header["name"])

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """The scenario as a dictionary, with its defaults filled in. `h2coord.run` accepts it."""
        return tomllib.loads(self.scenario_toml)

    def traces_of(self, kind: str | int) -> Traces:
        """Pick one kind's part of the traces.

        Args:
            kind: The kind's name in `[[kinds]]`, or its number.

        Returns:
            The traces, with only that kind's agents, states and average.

        Raises:
            ScenarioError: There is no such kind.
        """
        names = [kind_cost.name for kind_cost in self.kinds or []]
        if kind not in (*names, *range(len(names))) or not self.kinds:
            raise ScenarioError(f"There is no kind {kind!r}. This scenario's kinds are: {', '.join(names) or 'none'}.")
        number = names.index(kind) if isinstance(kind, str) else kind
        traces = self.traces

        first_agent = self.kinds[number].first
        is_of_kind = (first_agent <= traces.agents) & (traces.agents < first_agent + self.kinds[number].count)

        # The average has the states of all kinds side by side, while an agent's states begin at column 0.
        state_counts = [len(signals["states"]) for signals in self.header["kinds"][: number + 1]]
        first_state = sum(state_counts[:-1])
        n = state_counts[-1]

        # The index that picks this kind from each trace, and from its close-up. `...` keeps any other trace whole.
        indices: dict[str, Any] = {
            "agents": is_of_kind,
            "x": np.s_[:, is_of_kind, :n],
            "received": np.s_[:, is_of_kind, :n],
            "u": np.s_[:, is_of_kind],
            "age": np.s_[:, is_of_kind],
            "average": np.s_[:, first_state : first_state + n],
        }
        return Traces.of(
            {name: array[indices.get(name.removeprefix(CLOSE_UP_PREFIX), ...)] for name, array in traces.items()}
        )

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Save the result, so that `load_result` and `h2coord report` can open it.

        Args:
            folder: A new or empty folder.
            overwrite: Whether to replace a result that is already there.

        Returns:
            The folder.

        Raises:
            ScenarioError: The folder is in use, or cannot be written.
        """
        check_destination(Path(folder), overwrite=overwrite)
        return self.store(folder, overwrite=overwrite)

    def store(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Save the result as `save` does, but under the next free name if the folder is in use.

        Args:
            folder: The name to try first.
            overwrite: Whether to replace a result that is already there.

        Returns:
            The folder that was used.
        """

        def fill(draft: Path) -> None:
            (draft / "result.json").write_bytes(to_json(self.header, indent=2))
            with (draft / "summary.json").open("wb") as summary:
                summary.writelines(self._json_pieces())
            (draft / "scenario.toml").write_text(self.scenario_toml, "utf-8")
            np.savez(draft / "traces.npz", **self.traces)
            if self.log:
                (draft / LOG).write_text("".join(f"{line}\n" for line in self.log), "utf-8", "replace")
            if self.message_log:
                shutil.copyfile(self.message_log, draft / MESSAGES)

        folder = Path(folder)
        self.path = write_folder(folder, fill, overwrite=overwrite)
        if self.message_log:
            self.message_log = self.path / MESSAGES

        if self.path != folder.resolve():
            moved = f"{folder} was taken while this run went, so this result is in {self.path}."
            self.summary["warnings"] = [*self.warnings, moved]
            with suppress(OSError, ValueError):
                print(f"h2coord: {moved}", file=sys.stderr)
        return self.path

    def to_json(self) -> bytes:
        """The summary as JSON in UTF-8, with null for None and NaN."""
        return b"".join(self._json_pieces())

    def _json_pieces(self) -> Iterable[bytes]:
        is_small = len(self.design.weights) <= MAX_INDENTED_AGENTS
        return [to_json(self.summary, indent=2)] if is_small else json_pieces(self.summary)

    def __repr__(self) -> str:
        return f"<Result {self.name}: {self.status}, cost {self.cost.measured}, predicted {self.cost.predicted}>"


def signal_names(run: StoredRun) -> list[dict[str, list[str]]]:
    """Return the names of the `states` and `inputs` of each kind, or of the one plant."""
    # With no [[kinds]], the header itself has those two keys.
    return list(run.header.get("kinds") or [run.header])


def scenario_weights(scenario: dict[str, Any]) -> Floats:
    """Return each agent's weight as a resolved scenario gives it, before it is normalised."""
    tables = scenario.get("kinds") or [scenario["agents"]]
    return np.concatenate([np.array(table.get("weights") or np.ones(table["count"]), float) for table in tables])


def read_run(folder: Path) -> StoredRun:
    """Read a result. If another run replaces it meanwhile the files could be from both, so they are read again."""
    while True:
        version = _version(folder)
        run = _read_files(folder)
        if _version(folder) == version:
            return run


def _version(folder: Path) -> tuple[int, int] | None:
    """Return a value that changes whenever the folder's result is replaced."""
    try:
        status = (folder / "result.json").stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_mtime_ns


def _read_files(folder: Path) -> StoredRun:
    header = read_header(folder / "result.json")
    stored = read_json(folder / "summary.json")
    try:
        summary = Summary.of(stored)
        scenario_toml = (folder / "scenario.toml").read_text("utf-8")
        weights = normalised_weights(scenario_weights(tomllib.loads(scenario_toml)))
        summary["design"] = StoredDesign.restore(stored["design"], weights)

        log = []
        if (folder / LOG).is_file():
            log = (folder / LOG).read_text("utf-8", "replace").splitlines()
        message_log = None
        if (folder / MESSAGES).is_file() and not has_foreign_messages(folder):
            message_log = folder / MESSAGES

        with np.load(folder / "traces.npz", allow_pickle=False) as traces:
            return StoredRun(header, summary, Traces.of(traces), scenario_toml, folder, log, message_log)
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise ScenarioError(
            f"{folder} is damaged ({error}). Restore it from a copy, or run again with --overwrite."
        ) from None
