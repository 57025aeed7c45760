"""A run's result, in memory and as a folder."""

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
from h2coord.metrics.close_up import PREFIX
from h2coord.results.folders import LOG, MESSAGES, PathLike, check_destination, has_foreign_messages, write_folder
from h2coord.results.formats import json_pieces, read_header, read_json, to_json
from h2coord.results.summary import StoredDesign, Summary, SummaryFields, Traces
from h2coord.theory.assumptions import normalised_weights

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
            if name.startswith("_") or name == "summary":
                raise AttributeError(name)
            return getattr(self.summary, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.summary]

    @property
    def name(self) -> str:
        """The scenario's name: that of its file, or "scenario" for a dictionary."""
        return str(self.header["name"])

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """The scenario as a dictionary, with its defaults filled in. `h2coord.run` accepts it."""
        return tomllib.loads(self.scenario_toml)

    def traces_of(self, kind: str | int) -> Traces:
        """Pick one kind's part of the traces.

        Args:
            kind: Its name in `[[kinds]]`, or its number.

        Returns:
            The traces, with only that kind's agents, states and average.

        Raises:
            ScenarioError: There is no such kind.
        """
        names = [found.name for found in self.kinds or []]
        if kind not in (*names, *range(len(names))) or not self.kinds:
            raise ScenarioError(f"There is no kind {kind!r}. This scenario's kinds are: {', '.join(names) or 'none'}.")
        number, traces = names.index(kind) if isinstance(kind, str) else kind, self.traces
        first, stop = np.cumsum([0, *(len(of["states"]) for of in self.header["kinds"][: number + 1])])[-2:]
        own = (traces.agents - self.kinds[number].first).astype(np.uint64) < self.kinds[number].count
        picks: dict[str, Any] = {"average": np.s_[:, first:stop], "u": np.s_[:, own], "age": np.s_[:, own]}
        picks |= {"agents": own} | dict.fromkeys(("x", "received"), np.s_[:, own, : stop - first])
        return Traces.of({name: array[picks.get(name.removeprefix(PREFIX), ...)] for name, array in traces.items()})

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
        """As `save`, but take the next free name rather than refuse.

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

        self.path = write_folder(folder := Path(folder), fill, overwrite=overwrite)
        self.message_log = self.message_log and self.path / MESSAGES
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
    """For each kind, or for the one plant, the names of its `states` and `inputs`."""
    return list(run.header.get("kinds") or [run.header])


def own_weights(scenario: dict[str, Any]) -> Floats:
    """Each agent's, from a resolved scenario."""
    tables = scenario.get("kinds") or [scenario["agents"]]
    return np.concatenate([np.array(table.get("weights") or np.ones(table["count"]), float) for table in tables])


def read_run(folder: Path) -> StoredRun:
    """Read again if another run replaced it meanwhile, as the files could then be from both."""
    while True:
        before, run = _version(folder), _read_files(folder)
        if _version(folder) == before:
            return run


def _version(folder: Path) -> tuple[int, int] | None:
    try:
        status = (folder / "result.json").stat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_mtime_ns


def _read_files(folder: Path) -> StoredRun:
    header, stored = read_header(folder / "result.json"), read_json(folder / "summary.json")
    try:
        summary, scenario_toml = Summary.of(stored), (folder / "scenario.toml").read_text("utf-8")
        weights = normalised_weights(own_weights(tomllib.loads(scenario_toml)))
        summary["design"] = StoredDesign.restore(stored["design"], weights)
        log = (folder / LOG).read_text("utf-8", "replace").splitlines() if (folder / LOG).is_file() else []
        messages = folder / MESSAGES if (folder / MESSAGES).is_file() and not has_foreign_messages(folder) else None
        with np.load(folder / "traces.npz", allow_pickle=False) as traces:
            return StoredRun(header, summary, Traces.of(traces), scenario_toml, folder, log, messages)
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise ScenarioError(
            f"{folder} is damaged ({error}). Restore it from a copy, or run again with --overwrite."
        ) from None
