"""What the commands that take a scenario or a result do.

`source` names a scenario's file or a shipped example. `sets` and `varies` hold the KEY=VALUE text of each --set and
each --vary.
"""

import itertools
import json
import os
import re
import signal
import sys
from contextlib import nullcontext
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from h2coord.api import functions as api
from h2coord.api.handle import Run, RunFailedError
from h2coord.api.viewing import Comparison, Result, Sweep
from h2coord.cli.flags import parse_assignment, parse_overrides, parse_values
from h2coord.cli.layout import short_path
from h2coord.cli.live import progress_bar, watch
from h2coord.cli.outcome import FAILED, INTERRUPTED, Outcome, show_lines
from h2coord.cli.terminal import show_result, show_sweep
from h2coord.devices import exporting
from h2coord.devices.law_file import id_of_law
from h2coord.errors import ScenarioError
from h2coord.launch.plan import LaunchOptions, worker_slots
from h2coord.report import log_wording
from h2coord.scenario.loading import find_source, load
from h2coord.scenario.remarks import long_run_remarks
from h2coord.scenario.source import find_example, shipped_examples
from h2coord.sweeps.grid import Grid, Study, make_grid
from h2coord.sweeps.table import SweepNotSaved


def _new_folder(name: str) -> Path:
    """Return a path under results/ that is not taken, from the name and the time."""
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    folder = Path("results", stem)
    number = 1
    while os.path.lexists(folder):
        number += 1
        folder = Path("results", f"{stem}-{number}")
    return folder


def export(source: str, sets: list[str] | None, out: Path, *, overwrite: bool) -> Outcome:
    scenario = load(source, parse_overrides(sets))
    law = exporting.write_law(scenario, out, overwrite=overwrite)

    files = exporting.files_written(out)
    written = " and ".join(str(short_path(file)) for file in files)
    timing = scenario.timing
    lines = [
        f"Wrote {written}: the law for {scenario.agents.count:,} agent(s), at a tick of {timing.tick_s:g} s.",
        f"In ticks, the period is {timing.period}, the delay {timing.delay} and the deadline {timing.deadline}.",
    ]
    notes = list(scenario.notes)
    if any(kind.section.F_bar is not None for kind in scenario.kinds):
        notes.append("The law's A includes F_bar, so each device must apply F_bar x continuously, on top of its u.")
    header = {"header": str(files[1])} if len(files) > 1 else {}
    # The id is a digest of the law as JSON, which a .mat file does not hold.
    law_id = None if out.suffix.lower() == ".mat" else id_of_law(law)
    if law_id:
        lines.append(f"The law's id, which every message of a fleet must carry, is {law_id}.")
    return Outcome({"path": str(out), **header, "law_id": law_id, "notes": notes}, show_lines(*lines, *notes))


def run(
    source: str,
    sets: list[str] | None,
    *,
    out: Path | None,
    overwrite: bool,
    cluster: str | None = None,
    start_workers: bool = True,
    **run_keys: object,
) -> Outcome:
    """Do `h2coord run`, or `h2coord hub` if the user starts the workers. `run_keys` are flags for keys of [run]."""
    flags = {f"run.{key}": value for key, value in run_keys.items() if value is not None}
    scenario = load(source, parse_overrides(sets) | flags)
    launch_options = LaunchOptions(start_workers=start_workers, cluster=cluster)
    with Run(scenario, launch_options, out or _new_folder(scenario.name), overwrite) as running:
        return _wait_for_run(running, start_workers)


def _wait_for_run(running: Run, start_workers: bool) -> Outcome:
    scenario = running.scenario
    try:
        if scenario.agents.external or not start_workers:
            _announce_address(running, start_workers)
        for remark in long_run_remarks(scenario.timing):
            print(remark, file=sys.stderr, flush=True)
        # The user's code may open a debugger here, and the bar would draw over its prompt.
        shares_terminal = scenario.plugins and scenario.options.transport == "inprocess"
        with nullcontext() if shares_terminal else watch(scenario) as progress:
            return _run_outcome(running.wait(progress=progress), status=0, complaint=None)
    except RunFailedError as error:
        status = INTERRUPTED if error.result.status == "interrupted" else FAILED
        return _run_outcome(error.result, status, str(error))
    except KeyboardInterrupt:
        # A second Ctrl-C must not cost the measurements. Stopping is bounded in time.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        return _run_outcome(running.stop(), INTERRUPTED, "Interrupted.")


def _announce_address(running: Run, start_workers: bool) -> None:
    """Tell the user which programs the hub waits for, and where they should connect."""
    scenario = running.scenario
    awaited = []
    worker_count = sum(not slot.external for slot in worker_slots(scenario))
    if worker_count > 0 and not start_workers:
        awaited.append(f"{worker_count} worker(s)")
    if scenario.agents.external:
        awaited.append(f"{len(scenario.agents.external)} external agent(s)")
    print(f"Waiting for {' and '.join(awaited)} at {running.address}", file=sys.stderr, flush=True)


def _run_outcome(result: Result, status: int, complaint: str | None) -> Outcome:
    path = str(result.path) if result.path else None
    data = {**result.summary, "path": path}
    if result.timing.startup_s is None:  # The run never began, so it has no figures to show.
        return Outcome(data, status=status, complaint=complaint)
    return Outcome(data, partial(show_result, result), status, complaint)


def sweep(
    source: str,
    sets: list[str] | None,
    varies: list[str],
    *,
    seeds: int,
    theory_only: bool = False,
    compares: bool = False,
    out: Path | None,
    overwrite: bool,
    cluster: str | None,
    jobs: int | None,
) -> Outcome:
    """Do `h2coord sweep`, or `h2coord compare` if `compares`."""
    vary = _parse_vary(varies)
    overrides = parse_overrides(sets)
    for key, varied in itertools.product(overrides, vary):
        if key == varied or key.startswith(f"{varied}."):
            print(f"h2coord: --set {key} has no effect, as --vary {varied} replaces it.", file=sys.stderr)
    grid = make_grid(Study(find_source(source).overridden(overrides), vary, seeds, theory_only, compares))

    result_class = Comparison if compares else Sweep
    # The folder is named by its content, so that the same command finds it again.
    out = out or Path("results", f"{grid.source.name}-{result_class.__name__.lower()}-{grid.fingerprint[:8]}")
    return _run_grid(grid, result_class, out, overwrite=overwrite, cluster=cluster, jobs=jobs)


def _parse_vary(varies: list[str]) -> dict[str, list[Any]]:
    assignments = [parse_assignment(text, "--vary") for text in varies]
    vary = {key: parse_values(text) for key, text in assignments}
    if len(vary) < len(assignments):
        raise ScenarioError("--vary names a key twice. List all its values in one, separated by commas.")
    return vary


def _run_grid(
    grid: Grid, result_class: type[Sweep], out: Path, *, overwrite: bool, cluster: str | None, jobs: int | None
) -> Outcome:
    try:
        with progress_bar() as update:

            def progress(done: int, total: int) -> None:
                update(done, total, f"{done} of {total} runs", [])  # A sweep shows no figures under its bar.

            result = api.sweep_grid(
                grid, result_class, out, overwrite=overwrite, cluster=cluster, jobs=jobs, progress=progress
            )
    except SweepNotSaved as failure:  # The runs are done, so their table is still shown.
        unsaved = result_class(failure.result.header, failure.result.rows)
        return Outcome({**unsaved.to_dict(), "path": None}, partial(show_sweep, unsaved), FAILED, str(failure))
    except KeyboardInterrupt:
        again = "the same command without --overwrite" if overwrite else "the same command"
        complaint = f"Interrupted. The finished runs are in {out}, and {again} goes on from there."
        return Outcome({"status": "interrupted", "path": str(out)}, status=INTERRUPTED, complaint=complaint)

    data = {**result.to_dict(), "path": str(result.path)}
    show = partial(show_sweep, result)
    if all(row.status == "failed" for row in result.rows):
        complaint = f"Every run failed. The first: {result.rows[0].reason}"
        return Outcome(data | {"status": "failed"}, show, FAILED, complaint)
    return Outcome(data, show)


def limit(source: str, sets: list[str] | None, quantity: str, keep: str) -> Outcome:
    """Find the largest delay, period, latency or loss that keeps this share of the benefit of cooperation."""
    result = api.limit(source, quantity, keep, parse_overrides(sets))
    return Outcome(vars(result), show_lines(str(result)))


def table(folder: Path, out: Path, name: str | None, *, overwrite: bool) -> Outcome:
    if folder.suffix.lower() in (".csv", ".mat") and not folder.is_dir():
        raise ScenarioError(
            f"{folder} is not a result's folder. `h2coord table` writes a table, and reads none. "
            "Give the folder of a run, a sweep or logs, as in `h2coord table FOLDER --out new.csv`."
        )
    path = api.load_result(folder).save_table(out, name, overwrite=overwrite)
    return Outcome({"path": str(path)}, lambda console: console.print(f"Wrote {short_path(path)}", soft_wrap=True))


def report(folder: Path, figure_format: str | None, **choices: str | None) -> Outcome:
    """Write a result's page. The choices are the figures' options, such as their size and their window."""
    result = api.load_result(folder)
    page = str(result.report(**choices))
    figures = []
    if figure_format:
        figures = [str(path) for path in result.save_figures(folder / "figures", figure_format, **choices)]
    if isinstance(result, Result) and result.logs:
        return _logs_outcome(result, folder, page, figures)
    return Outcome({"report": page, "figures": figures}, show_lines(page, *figures))


def _logs_outcome(result: Result, folder: Path, page: str, figures: list[str]) -> Outcome:
    """No run has printed these figures, so the report does. It also writes the traces that replay the network."""
    traces = {link: str(path) for link, path in result.save_latencies(folder).items()}
    lines = [log_wording.headline(result), *result.notes, *(f"Warning: {warning}" for warning in result.warnings)]
    if traces:
        lines.append("To replay the latency and the loss, put this at the top of a scenario in place of its network:")
    for link, path in traces.items():
        file = json.dumps(str(Path(path).absolute()), ensure_ascii=False)
        lines.append(f"  network.{link}.latency = {{ file = {file} }}")
    data = {**result.summary, "report": page, "figures": figures, "latency_traces": traces}
    return Outcome(data, show_lines(*lines, page, *figures))


def example(name: str | None) -> Outcome:
    if name:
        path = find_example(name, "there is no such example")

        def full_path(match: re.Match[str]) -> str:
            return f"file = {json.dumps(str(path.with_name(match[1])), ensure_ascii=False)}"

        # A copy of the example must still find the data files that are shipped beside it.
        text = re.sub(r'file = "([\w.]+)"', full_path, path.read_text("utf-8"))
        return Outcome({"name": name, "toml": text}, lambda console: console.file.write(text))

    titles = {shipped: _example_title(path.read_text("utf-8")) for shipped, path in shipped_examples().items()}
    lines = [f"{shipped:14}{title}" for shipped, title in titles.items()]
    lines.append("\nRun one with `h2coord run NAME`, or copy it with `h2coord example NAME > mine.toml`.")
    return Outcome(titles, show_lines(*lines))


def _example_title(toml: str) -> str:
    """Return the comment on an example's first line."""
    return toml.partition("\n")[0].lstrip("# ")
