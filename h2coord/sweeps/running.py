"""Run every point of a grid that has not been run yet.

Runs are planned one at a time, as the pool has room for them, and end in any order. Each is summarised in this process
and goes into the journal at once, so an interrupted sweep loses only the runs that were under way. A point that cannot
be planned gets a failed row, and the sweep goes on.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from h2coord.common.system import cores
from h2coord.errors import ScenarioError
from h2coord.launch.batch import Submit, local_pool, run_jobs
from h2coord.launch.cluster import cluster_pool
from h2coord.launch.job import Job
from h2coord.launch.plan import LaunchOptions, plan
from h2coord.metrics.inference import carry_over
from h2coord.results.expectation import Expectation
from h2coord.results.formats import make_header, read_header, readable
from h2coord.results.writer import with_code_warnings
from h2coord.scenario import values
from h2coord.scenario.scenario import Scenario
from h2coord.scenario.table import parse_argument
from h2coord.sweeps.cells import Cells, cells_without_run, measured_cells
from h2coord.sweeps.curves import curves, trade_offs
from h2coord.sweeps.grid import Grid
from h2coord.sweeps.imbalance_error import imbalance_error_cells
from h2coord.sweeps.journal import HEADER, Journal, count_runs, open_journal
from h2coord.sweeps.row import COLUMNS, SweepRow
from h2coord.sweeps.table import SweepNotSaved, SweepTable
from h2coord.sweeps.widening import widened

Table = TypeVar("Table", bound=SweepTable)
MAX_JOBS = 10_000  # The most runs that the user may ask to have under way at once.
# Up to SMALL_FLEET agents, jobs wait in line, so that no process idles while this process plans or summarises.
SMALL_FLEET = 10_000
JOBS_PER_PROCESS = 3
# How a run is carried changes no result on the virtual clock, so it is carried the quickest way.
_CARRIAGE = {"run.transport", "run.workers"}


class _PlannedRun(NamedTuple):
    """What is needed to turn a run's record into its row."""

    number: int
    cells: Cells
    expected: Expectation


class _FinishedRows:
    """A sweep's rows by run number. Each new row is saved, and is reported as progress."""

    def __init__(
        self, rows: dict[int, SweepRow], total: int, journal: Journal | None, progress: Callable[[int, int], object]
    ) -> None:
        # A failure may have been the machine's, so a failed run is tried again.
        self.by_number = {number: row for number, row in rows.items() if row.status != "failed"}
        self._total = total
        self._journal = journal
        self._progress = progress

    def add(self, number: int, cells: Cells) -> None:
        row = SweepRow.of(readable(cells))
        self.by_number[number] = row
        if self._journal:
            self._journal.add(number, row)
        self.report_progress()

    def report_progress(self) -> None:
        self._progress(len(self.by_number), self._total)

    def in_order(self) -> list[SweepRow]:
        return [self.by_number[number] for number in sorted(self.by_number)]


def run_sweep(
    grid: Grid,
    kind: type[Table],
    out: Path | None,
    *,
    overwrite: bool,
    cluster: str | None,
    jobs: int | None,
    progress: Callable[[int, int], object] | None,
) -> Table:
    """Return the grid's table as an instance of `kind`. With `out`, go on from the runs there, and save the rest."""
    if jobs is not None:
        jobs = parse_argument("jobs", jobs, values.whole(1, MAX_JOBS))
    narrower = None  # The sweep in `out`, if this grid adds values, keys or seeds to that sweep.
    if out and not overwrite:
        grid, narrower = widened(grid, out)
    theory_only = grid.study.theory_only
    launch_options = LaunchOptions(portable=True, code=grid.code, batch_edges=grid.batch_edges)

    with ExitStack() as stack:
        if not theory_only:
            # This refuses a bad law before anything starts.
            plan(_for_running(grid, grid.first, grid.seeds[0]), launch_options)
            submit, width = _open_pool(stack, grid, cluster, jobs)

        header = _header(grid)
        total = count_runs(header)
        stored_rows: dict[int, SweepRow] = {}
        journal: Journal | None = None
        if out:
            stored_rows, journal = stack.enter_context(open_journal(out, header, narrower, overwrite=overwrite))
            # Rows are pooled by their labels, so a resumed sweep keeps the labels that it began with.
            stored = read_header(out / HEADER)
            header |= {key: stored[key] for key in ("axes", "curves", "first_line") if key in stored}
            grid = replace(grid, labels=stored["axes"])
        finished = _FinishedRows(stored_rows, total, journal, progress or (lambda done, total: None))
        finished.report_progress()

        planned_runs = _plan_runs(grid, header["seeds"], launch_options, finished)
        if theory_only:
            list(planned_runs)  # Planning adds every row, and leaves nothing to run.
        else:
            for run, record in run_jobs(planned_runs, submit, width):
                measured = measured_cells(run.expected, record, by_batch=bool(grid.batch_edges))
                measured |= imbalance_error_cells(run.expected, record, measured)
                finished.add(run.number, run.cells | measured)

        sweep = kind(header, finished.in_order(), out.resolve() if out else None)
        if out and journal:
            try:
                journal.flush()
                sweep.write_tables(out)
            except OSError as error:
                raise SweepNotSaved.of(sweep, error) from error
        return sweep


def _open_pool(stack: ExitStack, grid: Grid, cluster: str | None, jobs: int | None) -> tuple[Submit, int]:
    """Start the processes or join the cluster. Returns how to submit a job, and how many jobs to keep submitted."""
    if cluster:
        submit, width = stack.enter_context(cluster_pool(cluster))
        if jobs:
            width = jobs - 1  # `run_jobs` submits one more than this, and a cluster would start it.
        return submit, width

    # Real-time runs would spoil one another's timing.
    processes = 1 if grid.real_time else jobs or cores()
    # `ready` processes start before any job comes.
    submit, width = stack.enter_context(local_pool(processes, ready=min(len(grid.kept), cores())))
    if grid.first.agents.count <= SMALL_FLEET:
        width *= JOBS_PER_PROCESS
    return submit, width


def _plan_runs(
    grid: Grid, seeds: list[int | None], launch_options: LaunchOptions, finished: _FinishedRows
) -> Iterator[tuple[_PlannedRun, Job]]:
    """Yield a job for each run that is not finished. A row that needs no run, or cannot have one, is added at once."""
    for point, settings, labels in grid.points():
        # The point's seeds share its scenario and its theory, which are made only if some seed still needs them.
        theory_cells = None
        for number, seed in enumerate(seeds, point * len(seeds)):
            if number in finished.by_number:
                continue
            cells: Cells = labels | dict.fromkeys(COLUMNS) | {"seed": seed}
            try:
                if theory_cells is None:
                    scenario = grid.scenario(point, settings)
                    expected = Expectation.of(scenario)
                    theory_cells = cells_without_run(scenario, expected)
                cells |= theory_cells
                if seed is None:  # A sweep with no runs has None for its only seed.
                    finished.add(number, cells | {"status": "theory"})
                else:
                    job = plan(_for_running(grid, scenario, seed), launch_options)
                    yield _PlannedRun(number, cells, with_code_warnings(expected, scenario)), job
            except ScenarioError as error:
                finished.add(number, cells | {"status": "failed", "reason": str(error)})


def _header(grid: Grid) -> dict[str, Any]:
    header = make_header("comparison" if grid.study.compares else "sweep", grid.source.name)
    header |= {
        "fingerprint": grid.fingerprint,
        "axes": grid.labels,
        "seeds": [None] if grid.study.theory_only else list(grid.seeds),
        "scenario": readable(grid.first.to_toml()),
        "curves": curves(grid),
    }
    trade_off_curves = trade_offs(grid)
    if trade_off_curves:
        header["trade_offs"] = trade_off_curves
    if grid.batch_edges:
        header["batch_edges"] = grid.batch_edges
        header["carry_over"] = _carry_over(grid, grid.batch_edges)
    return header


def _carry_over(grid: Grid, edges: list[int]) -> float:
    """Return the factor that widens a comparison's errors, because neighbouring batches are not quite independent."""
    slowest_s = max(scenario.timing.time_constant_s for scenario in grid.kept.values())
    window_s = (edges[-1] - edges[0]) * grid.first.timing.tick_s
    return carry_over(len(edges) - 1, window_s / slowest_s)


def _for_running(grid: Grid, scenario: Scenario, seed: int) -> Scenario:
    """Return the scenario with this seed and no traces, and in one process unless its carriage matters."""
    options = replace(scenario.options, seed=seed, trace_points=1, trace_agents=[])
    carriage_matters = scenario.options.clock == "real" or _CARRIAGE & grid.axes.keys()
    if not carriage_matters:
        options = replace(options, transport="inprocess", workers=1)
    seeded = replace(scenario, options=options)
    # The design does not depend on these options, so all seeds share it. This fills the cached properties.
    vars(seeded).update(fleet=scenario.fleet, design=scenario.design)
    vars(seeded).update(nominal_design=scenario.nominal_design, model_error=scenario.model_error)
    return seeded
