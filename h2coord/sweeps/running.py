"""Run every point of a grid that has not been run yet."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from h2coord.common.system import cores
from h2coord.errors import ScenarioError
from h2coord.launch.batch import local_pool, run_jobs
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
from h2coord.sweeps.cells import Cells, known_cells, measured_cells
from h2coord.sweeps.curves import curves, trade_offs
from h2coord.sweeps.grid import Grid
from h2coord.sweeps.journal import HEADER, Journal, count_runs, open_journal
from h2coord.sweeps.row import COLUMNS, SweepRow
from h2coord.sweeps.table import SweepNotSaved, SweepTable
from h2coord.sweeps.widening import widened

Table = TypeVar("Table", bound=SweepTable)
MAX_JOBS = 10_000
SMALL_FLEET = 10_000
# How a run is carried changes no result on the virtual clock, so it is carried the quickest way.
_CARRIAGE = {"run.transport", "run.workers"}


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
    progress = progress or (lambda done, total: None)
    if jobs is not None:
        jobs = parse_argument("jobs", jobs, values.whole(1, MAX_JOBS))
    grid, narrower = widened(grid, out) if out and not overwrite else (grid, None)
    theory_only = grid.study.theory_only
    launch_options = LaunchOptions(portable=True, code=grid.code, batch_edges=grid.batch_edges)
    with ExitStack() as stack:
        if not theory_only:
            # This refuses a bad law before anything starts.
            plan(_for_running(grid, grid.first, grid.seeds[0]), launch_options)
            # Real-time runs would spoil one another's timing.
            width = 1 if grid.real_time else jobs or cores()
            pool = cluster_pool(cluster) if cluster else local_pool(width, ready=min(len(grid.kept), cores()))
            submit, width = stack.enter_context(pool)
            if cluster and jobs:
                width = jobs - 1  # `run_jobs` submits one more than this, and a cluster would start it.
            elif not cluster and grid.first.agents.count <= SMALL_FLEET:
                width *= 3  # Jobs wait in line, so that no process idles while this one plans or summarises.
        header = _header(grid)
        seeds, total = header["seeds"], count_runs(header)
        rows: dict[int, SweepRow] = {}
        journal: Journal | None = None
        if out:
            rows, journal = stack.enter_context(open_journal(out, header, narrower, overwrite=overwrite))
            # Rows are pooled by their labels, so a resumed sweep keeps those that it began with.
            stored = read_header(out / HEADER)
            header |= {key: stored[key] for key in ("axes", "curves", "first_line") if key in stored}
            grid = replace(grid, labels=stored["axes"])
        # A failure may have been the machine's, so it is tried again.
        rows = {number: row for number, row in rows.items() if row.status != "failed"}
        progress(len(rows), total)

        def finish(number: int, cells: Cells) -> None:
            rows[number] = SweepRow.of(readable(cells))
            if journal:
                journal.add(number, rows[number])
            progress(len(rows), total)

        def planned() -> Iterator[tuple[tuple[int, Cells, Expectation], Job]]:
            for point, settings, cells in grid.points():
                known = None
                for number, seed in enumerate(seeds, point * len(seeds)):
                    if number in rows:
                        continue
                    row: Cells = cells | dict.fromkeys(COLUMNS) | {"seed": seed}
                    try:
                        if known is None:
                            scenario = grid.scenario(point, settings)
                            known = known_cells(scenario, expected := Expectation.of(scenario))
                        row |= known
                        if seed is None:
                            finish(number, row | {"status": "theory"})
                        else:
                            job = plan(_for_running(grid, scenario, seed), launch_options)
                            yield (number, row, with_code_warnings(expected, scenario)), job
                    except ScenarioError as error:
                        finish(number, row | {"status": "failed", "reason": str(error)})

        if theory_only:
            list(planned())
        else:
            for (number, row, expected), record in run_jobs(planned(), submit, width):
                finish(number, row | measured_cells(expected, record, by_batch=bool(grid.batch_edges)))
        sweep = kind(header, [rows[number] for number in sorted(rows)], out and out.resolve())
        if out and journal:
            try:
                journal.flush()
                sweep.write_tables(out)
            except OSError as error:
                raise SweepNotSaved.of(sweep, error) from error
        return sweep


def _header(grid: Grid) -> dict[str, Any]:
    header = make_header("comparison" if grid.study.compares else "sweep", grid.source.name)
    return header | {
        "fingerprint": grid.fingerprint,
        "axes": grid.labels,
        "seeds": [None] if grid.study.theory_only else list(grid.seeds),
        "scenario": readable(grid.first.to_toml()),
        "curves": curves(grid),
        **({"trade_offs": found} if (found := trade_offs(grid)) else {}),
        **(_pairing(grid, grid.batch_edges) if grid.batch_edges else {}),
    }


def _pairing(grid: Grid, edges: list[int]) -> dict[str, Any]:
    slowest_s = max(scenario.timing.time_constant_s for scenario in grid.kept.values())
    window_s = (edges[-1] - edges[0]) * grid.first.timing.tick_s
    return {"batch_edges": edges, "carry_over": carry_over(len(edges) - 1, window_s / slowest_s)}


def _for_running(grid: Grid, scenario: Scenario, seed: int) -> Scenario:
    as_given = scenario.options.clock == "real" or _CARRIAGE & grid.axes.keys()
    options = replace(scenario.options, seed=seed, trace_points=1, trace_agents=[])
    seeded = replace(scenario, options=options if as_given else replace(options, transport="inprocess", workers=1))
    # The design does not depend on these options, so all seeds share it.
    vars(seeded)["fleet"] = scenario.fleet
    return seeded
