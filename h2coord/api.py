"""The functions that `import h2coord` offers."""

import asyncio
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from h2coord.handle import Run
from h2coord.launch.plan import Staging
from h2coord.launch.record import State
from h2coord.scenario.scenario import Scenario, check
from h2coord.scenario.source import Source, read_source
from h2coord.scenario.table import ScenarioError, shown
from h2coord.shipped import find_example
from h2coord.study.result import PathLike, Result, read_result
from h2coord.theory.design import Design

ScenarioLike = Scenario | Mapping[str, Any] | PathLike
Overrides = Mapping[str, Any] | None


def find_source(scenario: ScenarioLike) -> Source:
    if isinstance(scenario, Scenario):
        return scenario.source
    if isinstance(scenario, Mapping):
        return Source("scenario", scenario, Path.cwd())
    if not isinstance(scenario, str | os.PathLike):
        raise ScenarioError(f"{shown(scenario)} is no scenario. Give a path, an example's name or a dictionary.")
    for path in (Path(scenario), Path(scenario, "scenario.toml")):
        if os.path.exists(path) and not path.is_dir():  # noqa: PTH110  Path.exists raises on an overlong name.
            return read_source(path)
    return read_source(find_example(os.fspath(scenario), "there is no such file or example"))


def load(scenario: ScenarioLike, overrides: Overrides = None) -> Scenario:
    """Read and check a scenario: a TOML file, a shipped example's name, or a dictionary of the same tables.

    `overrides` maps dotted keys to values, as in {"exchange.delay": 0.5}. Bad input raises ScenarioError.
    """
    if isinstance(scenario, Scenario) and not overrides:
        return scenario
    return check(find_source(scenario).overridden(overrides or {}))


def design(scenario: ScenarioLike, overrides: Overrides = None) -> Design:
    """The optimal law and its exact cost on a perfect network. Nothing is simulated."""
    return load(scenario, overrides).design


def run(
    scenario: ScenarioLike,
    overrides: Overrides = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    cluster: str | None = None,
    progress: Callable[[State], object] | None = None,
) -> Result:
    """Run to the end, and save the result in the folder `out` if one is given.

    `cluster` is the address of a Dask scheduler whose workers should host the agents.
    A loop that diverges is a result. A run that fails raises RunFailedError, which holds what was measured.
    """
    with Run(load(scenario, overrides), Staging(cluster=cluster), out, overwrite) as running:
        return running.wait(progress=progress)


async def run_async(
    scenario: ScenarioLike,
    overrides: Overrides = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    cluster: str | None = None,
) -> Result:
    """As `run`, without blocking the event loop. Cancelling it stops the run and all its processes."""
    loaded = await asyncio.to_thread(load, scenario, overrides)
    await asyncio.to_thread(lambda: loaded.design)
    async with Run(loaded, Staging(cluster=cluster), out, overwrite) as running:
        return await running.wait_async()


def start(
    scenario: ScenarioLike,
    overrides: Overrides = None,
    *,
    paused: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    cluster: str | None = None,
) -> Run:
    """Start a run and return a handle to watch and steer it. Use it in a `with` block.

    The virtual clock waits for nobody, so start it `paused` and move it with `run_until`.
    """
    return Run(load(scenario, overrides), Staging(steerable=True, paused=paused, cluster=cluster), out, overwrite)


def load_result(folder: PathLike) -> Result:
    """Open the folder that a run wrote."""
    return read_result(Path(folder))
