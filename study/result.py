"""A run's result, in memory and as a folder."""

import tomllib
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.scenario.table import ScenarioError
from h2coord.study.folders import check_destination, write_folder
from h2coord.study.formats import read_header, read_json, to_json
from h2coord.study.viewing import PathLike, Viewable


class Section(dict[str, Any]):
    """A dictionary whose keys are also attributes."""

    def __init__(self, items: dict[str, Any]) -> None:
        super().__init__({key: Section(value) if isinstance(value, dict) else value for key, value in items.items()})

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"there is no {name!r}, only: {', '.join(self)}")
        return self[name]

    def __dir__(self) -> list[str]:
        return list(self)


@dataclass(repr=False, eq=False)
class Result(Viewable):
    """The summary's keys are attributes: `result.status`, `result.cost.measured`, `result.agents.predicted`."""

    header: dict[str, Any]
    summary: Section
    traces: Section
    scenario_toml: str
    path: Path | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "summary":
            raise AttributeError(name)
        return getattr(self.summary, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.summary]

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """The resolved scenario, which `h2coord.run` accepts."""
        return tomllib.loads(self.scenario_toml)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        check_destination(Path(folder), overwrite=overwrite)
        return self.store(Path(folder), overwrite=overwrite)

    def store(self, folder: Path, *, overwrite: bool) -> Path:
        """As `save`, but it takes the next free name rather than refuse."""

        def fill(draft: Path) -> None:
            (draft / "result.json").write_bytes(to_json(self.header, indent=2))
            (draft / "summary.json").write_bytes(self.to_json())
            (draft / "scenario.toml").write_text(self.scenario_toml, "utf-8")
            np.savez(draft / "traces.npz", **self.traces)

        self.path = write_folder(folder, fill, overwrite=overwrite)
        return self.path

    def to_json(self) -> bytes:
        return to_json(self.summary, indent=2 if len(self.design.agents.cost) <= 1000 else 0)

    def __repr__(self) -> str:
        return f"<Result {self.name}: {self.status}, cost {self.cost.measured}, predicted {self.cost.predicted}>"


def read_result(folder: Path) -> Result:
    header = read_header(folder / "result.json")
    summary = read_json(folder / "summary.json")
    try:
        design = summary["design"]
        for section, keys in ((design, ("F_alpha", "gain")), (design["agents"], ()), (summary["agents"], ())):
            section |= {key: np.array(section[key], float) for key in keys or section if section[key] is not None}
        with np.load(folder / "traces.npz", allow_pickle=False) as traces:
            return Result(
                header,
                Section(summary),
                Section(dict(traces)),
                (folder / "scenario.toml").read_text("utf-8"),
                folder,
            )
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise ScenarioError(f"{folder} is damaged ({error}). Restore it from a copy, or run again.") from None
