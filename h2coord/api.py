"""The functions that `import h2coord` offers."""

import asyncio
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from h2coord.handle import Run
from h2coord.launch.plan import Staging
from h2coord.launch.record import State
from h2coord.scenario.scenario import Scenario, check
from h2coord.scenario.source import Source, read_source
from h2coord.scenario.table import ScenarioError, shown
from h2coord.shipped import find_example
from h2coord.study.grid import make_grid
from h2coord.study.journal import HEADER
from h2coord.study.result import Result, read_result
from h2coord.study.sweep import Sweep, read_sweep
from h2coord.study.sweeping import run_sweep
from h2coord.study.tolerance import Limit, find_limit
from h2coord.study.viewing import PathLike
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


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Iterable[Any]],
    overrides: Overrides = None,
    *,
    seeds: int | Iterable[int] = 1,
    theory_only: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    cluster: str | None = None,
    progress: Callable[[int, int], object] = lambda done, total: None,
) -> Sweep:
    """Run every combination of the values in `vary`, as in {"exchange.delay": [0, 0.5, 1]}, on all cores.

    `seeds` is a list, or how many to count up from run.seed. With `out`, the same call resumes an interrupted sweep.
    """
    grid = make_grid(find_source(scenario).overridden(overrides or {}), vary, seeds, theory_only=theory_only)
    return run_sweep(grid, None if out is None else Path(out), overwrite=overwrite, cluster=cluster, progress=progress)


def limit(scenario: ScenarioLike, quantity: str, keep: float | str = 0.8, overrides: Overrides = None) -> Limit:
    """The longest "delay" or "period", or the highest "loss", that keeps this share of the benefit of cooperation."""
    return find_limit(load(scenario, overrides), quantity, keep)


def load_result(folder: PathLike) -> Result | Sweep:
    """Open the folder that a run or a sweep wrote."""
    return read_sweep(Path(folder)) if os.path.exists(Path(folder, HEADER)) else read_result(Path(folder))  # noqa: PTH110
