"""The public functions that run something, or open what was run."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from h2coord.api.handle import Run
from h2coord.api.viewing import Comparison, Result, Sweep, open_folder
from h2coord.launch.plan import LaunchOptions
from h2coord.metrics.record import State
from h2coord.results.folders import PathLike
from h2coord.scenario.loading import Overrides, ScenarioLike, find_source, load
from h2coord.sweeps.grid import Grid, Study, make_grid
from h2coord.sweeps.running import run_sweep
from h2coord.sweeps.table import SweepNotSaved
from h2coord.sweeps.tolerances import Limit, find_limit

if TYPE_CHECKING:
    from h2coord.sweeps.parameter_limit import ParameterLimit

AnySweep = TypeVar("AnySweep", bound=Sweep)


def run(
    scenario: ScenarioLike,
    overrides: Overrides = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    cluster: str | None = None,
    progress: Callable[[State], object] | None = None,
) -> Result:
    """Run a scenario to its end, and compare its measured cost with the exact cost.

    Args:
        scenario: As for `load`.
        overrides: As for `load`.
        out: A folder to save the result in. By default nothing is saved.
        overwrite: Whether to replace a result that is already there.
        cluster: The address of a Dask scheduler, whose workers then host the agents.
        progress: Called with the run's `State` about ten times a second.

    Returns:
        What was measured. A loop that diverges is a result too.

    Raises:
        ScenarioError: The input is wrong. No process has been started.
        RunFailedError: The run failed. The error holds what had been measured.

    Example:
        >>> result = h2coord.run("demo", {"run.duration": 200, "network.downlink.loss": "20%"})
        >>> abs(result.cost.measured - result.cost.predicted) < 4 * result.cost.stderr
        True
    """
    with Run(load(scenario, overrides), LaunchOptions(cluster=cluster), out, overwrite) as running:
        return running.wait(progress=progress)


async def run_async(
    scenario: ScenarioLike,
    overrides: Overrides = None,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    cluster: str | None = None,
) -> Result:
    """As `run`, without blocking the event loop. Cancelling it stops the run and all its processes.

    Args:
        scenario: As for `load`.
        overrides: As for `load`.
        out: As for `run`.
        overwrite: As for `run`.
        cluster: As for `run`.

    Returns:
        What was measured.

    Raises:
        ScenarioError: The input is wrong.
        RunFailedError: The run failed.
    """
    loaded = await asyncio.to_thread(load, scenario, overrides)
    await asyncio.to_thread(lambda: loaded.design)  # The first use solves the design, which would block the loop.
    async with Run(loaded, LaunchOptions(cluster=cluster), out, overwrite) as running:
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
    """Start a run, to watch and steer it while it goes. Use it in a `with` block.

    Args:
        scenario: As for `load`.
        overrides: As for `load`.
        paused: Whether to wait at time 0 for `run_until`. Otherwise the virtual clock runs on at full speed.
        out: As for `run`.
        overwrite: As for `run`.
        cluster: As for `run`.

    Returns:
        The run's handle.

    Raises:
        ScenarioError: The input is wrong, or `paused` is set for a run on the real clock.

    Example:
        >>> with h2coord.start("demo", paused=True) as run:
        ...     _ = run.run_until(10)
        ...     run.cut(3, "downlink")
        ...     bool(run.run_until(20).age[3] > 9)
        True
    """
    launch_options = LaunchOptions(steerable=True, paused=paused, cluster=cluster)
    return Run(load(scenario, overrides), launch_options, out, overwrite)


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
    jobs: int | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Sweep:
    """Run every combination of some settings, on all cores.

    Args:
        scenario: As for `load`.
        vary: The values to try for each dotted key.
        overrides: As for `load`. They apply to every point.
        seeds: A list of seeds, or how many to count up from `run.seed`.
        theory_only: Whether to give only the exact costs, with no simulation.
        out: A folder for the table and the report. The same call then resumes an interrupted sweep, and a call with
            more values, keys or seeds keeps the runs that are done.
        overwrite: Whether to replace a sweep that is already there.
        cluster: The address of a Dask scheduler to run on.
        jobs: How many runs go at once. By default there is one for each available core, here or on the cluster.
        progress: Called with how many runs are done, and how many there are.

    Returns:
        A row for each point and seed. A point that diverges, fails or is outside the theory is a row too.

    Raises:
        ScenarioError: A value is mistyped, or the folder is in use.
        OSError: The runs are done, but some could not be saved. The error's `result` is the sweep.

    Example:
        >>> h2coord.sweep("demo", {"exchange.delay": [0, 0.5, 1]}, theory_only=True)["theory"].round(1)
        array([29.4, 38.2, 43.9])
    """
    source = find_source(scenario).overridden(overrides or {})
    grid = make_grid(Study(source, vary, seeds, theory_only))
    return sweep_grid(grid, Sweep, out, overwrite=overwrite, cluster=cluster, jobs=jobs, progress=progress)


def compare(
    scenario: ScenarioLike,
    vary: Mapping[str, Iterable[Any]],
    overrides: Overrides = None,
    *,
    seeds: int | Iterable[int] = 1,
    out: PathLike | None = None,
    overwrite: bool = False,
    cluster: str | None = None,
    jobs: int | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Comparison:
    """Find whether one setting costs less than another, and by how much.

    The runs see the same disturbances, so most of the chance in their costs cancels in the difference.

    Args:
        scenario: As for `load`.
        vary: One dotted key, with two or more values. Each is compared with the first.
        overrides: As for `load`. They apply to every value.
        seeds: As for `sweep`.
        out: As for `sweep`.
        overwrite: As for `sweep`.
        cluster: As for `sweep`.
        jobs: As for `sweep`.
        progress: As for `sweep`.

    Returns:
        The `differences` with their 95% intervals, and the runs behind them.

    Raises:
        ScenarioError: As for `sweep`, or `vary` does not have exactly one key.
        OSError: As for `sweep`.

    Example:
        >>> (zoh,) = h2coord.compare("demo", {"exchange.hold": ["optimal", "zoh"]}).differences
        >>> zoh.interval[0] > 0, round(zoh.exact, 3)
        (True, 0.465)
    """
    source = find_source(scenario).overridden(overrides or {})
    grid = make_grid(Study(source, vary, seeds, compares=True))
    return sweep_grid(grid, Comparison, out, overwrite=overwrite, cluster=cluster, jobs=jobs, progress=progress)


def sweep_grid(grid: Grid, kind: type[AnySweep], out: PathLike | None, **options: Any) -> AnySweep:
    """Run a grid, and return its table as a `kind`. If the sweep has a folder, write its report there too."""
    folder = None if out is None else Path(out)
    table = run_sweep(grid, kind, folder, **options)
    if out:
        try:
            table.report()
        except OSError as error:
            raise SweepNotSaved.of(table, error) from error
    return table


def limit(
    scenario: ScenarioLike, quantity: str, keep: float | str = 0.8, overrides: Overrides = None
) -> "Limit | ParameterLimit":
    """Find the longest delay, period or latency, or the most loss, that keeps a share of the benefit of cooperation.

    The share is (γ₀² − γα²) / (γ₀² − γopt²). The other quantities stay as the scenario has them. For a parameter
    of the true plants, the answer is the range that keeps the share of the design's benefit, and the stable range.

    Args:
        scenario: As for `load`.
        quantity: "delay", "period", the broadcasts' independent "loss" or constant "latency", or the reports'
            "uplink.loss" or "uplink.latency". It may also be a parameter that `agents.plants` uses, such as
            "agents.parameters.mass", or on a shared medium the "count" of agents.
        keep: The share, as 0.8 or "80%".
        overrides: As for `load`.

    Returns:
        The answer, which prints as a sentence.

    Raises:
        ScenarioError: The input is wrong, or the scenario's network has no closed form.

    Example:
        >>> print(h2coord.limit("demo", "delay", keep=0.5))
        A delay of up to 0.3779 s keeps 50% of the benefit of cooperation.
    """
    if str(quantity).strip().startswith("agents.parameters."):
        from h2coord.sweeps.parameter_limit import find_parameter_limit

        return find_parameter_limit(load(scenario, overrides), quantity, keep)
    return find_limit(load(scenario, overrides), quantity, keep)


def load_result(folder: PathLike) -> Result | Sweep:
    """Open the folder that a run or a sweep wrote, with this release or an earlier one, or a folder of logs.

    Args:
        folder: What was given as `out`, or where the logs of `h2coord device` and `h2coord aggregator` are gathered.

    Returns:
        A `Result`, a `Sweep` or a `Comparison`, whichever the folder holds. Logs give a `Result`.

    Raises:
        ScenarioError: The folder holds none of those, is damaged, or is from a later release.
    """
    return open_folder(Path(folder))
