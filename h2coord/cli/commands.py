"""What the commands that take a scenario do."""

import itertools
import os
import signal
import sys
from contextlib import nullcontext
from datetime import datetime
from functools import partial
from pathlib import Path

from h2coord.api import functions as api
from h2coord.api.handle import Run, RunFailedError
from h2coord.api.viewing import Comparison, Result, Sweep
from h2coord.cli.flags import parse_assignment, parse_overrides, parse_values
from h2coord.cli.layout import short_path
from h2coord.cli.live import progress_bar, watch
from h2coord.cli.outcome import FAILED, INTERRUPTED, Outcome
from h2coord.cli.terminal import show_result, show_sweep
from h2coord.devices import exporting
from h2coord.errors import ScenarioError
from h2coord.launch.plan import LaunchOptions, worker_slots
from h2coord.scenario.loading import find_source, load
from h2coord.scenario.remarks import long_by_default
from h2coord.scenario.source import find_example, shipped_examples
from h2coord.sweeps.grid import Study, make_grid
from h2coord.sweeps.table import SweepNotSaved


def _new_folder(name: str) -> Path:
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    candidates = (Path("results", stem if number == 1 else f"{stem}-{number}") for number in range(1, sys.maxsize))
    return next(folder for folder in candidates if not os.path.lexists(folder))


def export(source: str, sets: list[str] | None, out: Path, *, overwrite: bool) -> Outcome:
    scenario = load(source, parse_overrides(sets))
    path, timing = exporting.export(scenario, out, overwrite=overwrite), scenario.timing
    lines = [
        f"Wrote {short_path(path)}: the law for {scenario.agents.count:,} agent(s), at a tick of {timing.tick_s:g} s.",
        f"In ticks, the period is {timing.period}, the delay {timing.delay} and the deadline {timing.deadline}.",
        *scenario.notes,
    ]
    if any(kind.section.F_bar is not None for kind in scenario.kinds):
        lines.append("The law's A includes F_bar, so each device must apply F_bar x continuously, on top of its u.")
    return Outcome(
        {"path": str(path), "notes": lines[2:]}, lambda console: console.print("\n".join(lines), soft_wrap=True)
    )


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
    flags = {f"run.{key}": value for key, value in run_keys.items() if value is not None}
    scenario = load(source, parse_overrides(sets) | flags)
    launch_options = LaunchOptions(start_workers=start_workers, cluster=cluster)
    with Run(scenario, launch_options, out or _new_folder(scenario.name), overwrite) as running:
        return _wait_for_run(running, start_workers)


def _wait_for_run(running: Run, own_workers: bool) -> Outcome:
    scenario = running.scenario
    try:
        if scenario.agents.external or not own_workers:
            slots = worker_slots(scenario)
            awaited = {
                "worker(s)": sum(not (slot.external or own_workers) for slot in slots),
                "external agent(s)": len(scenario.agents.external),
            }
            whom = " and ".join(f"{count} {kind}" for kind, count in awaited.items() if count)
            print(f"Waiting for {whom} at {running.address}", file=sys.stderr, flush=True)
        for remark in long_by_default(scenario.timing):
            print(remark, file=sys.stderr, flush=True)
        # The user's code may open a debugger here, and the bar would draw over its prompt.
        shares_terminal = scenario.plugins and scenario.options.transport == "inprocess"
        with nullcontext() if shares_terminal else watch(scenario) as progress:
            return _ran(running.wait(progress=progress), 0, None)
    except RunFailedError as error:
        return _ran(error.result, INTERRUPTED if error.result.status == "interrupted" else FAILED, str(error))
    except KeyboardInterrupt:
        # A second Ctrl-C must not cost the measurements. Stopping is bounded in time.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        return _ran(running.stop(), INTERRUPTED, "Interrupted.")


def _ran(result: Result, status: int, complaint: str | None) -> Outcome:
    data = {**result.summary, "path": result.path and str(result.path)}
    if result.timing.startup_s is None:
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
    assignments = [parse_assignment(text, "--vary") for text in varies]
    vary = {key: parse_values(text) for key, text in assignments}
    if len(vary) < len(assignments):
        raise ScenarioError("--vary names a key twice. List all its values in one, separated by commas.")
    overrides = parse_overrides(sets)
    for key, varied in itertools.product(overrides, vary):
        if f"{key}.".startswith(f"{varied}."):
            print(f"h2coord: --set {key} has no effect, as --vary {varied} replaces it.", file=sys.stderr)
    grid = make_grid(Study(find_source(source).overridden(overrides), vary, seeds, theory_only, compares))
    kind = Comparison if compares else Sweep
    # Named by its content, so that the same command finds it again.
    out = out or Path("results", f"{grid.source.name}-{kind.__name__.lower()}-{grid.fingerprint[:8]}")
    try:
        with progress_bar() as update:
            done = api.sweep_grid(
                grid,
                kind,
                out,
                overwrite=overwrite,
                cluster=cluster,
                jobs=jobs,
                progress=lambda done, total: update(done, total, f"{done} of {total} runs", []),
            )
    except SweepNotSaved as failure:
        unsaved = kind(failure.result.header, failure.result.rows)
        return Outcome({**unsaved.to_dict(), "path": None}, partial(show_sweep, unsaved), FAILED, str(failure))
    except KeyboardInterrupt:
        again = "the same command without --overwrite" if overwrite else "the same command"
        complaint = f"Interrupted. The finished runs are in {out}, and {again} goes on from there."
        return Outcome({"status": "interrupted", "path": str(out)}, status=INTERRUPTED, complaint=complaint)
    data, show = {**done.to_dict(), "path": str(done.path)}, partial(show_sweep, done)
    if all(row.status == "failed" for row in done.rows):
        return Outcome(data | {"status": "failed"}, show, FAILED, f"Every run failed. The first: {done.rows[0].reason}")
    return Outcome(data, show)


def limit(source: str, sets: list[str] | None, quantity: str, keep: str) -> Outcome:
    found = api.limit(source, quantity, keep, parse_overrides(sets))
    return Outcome(vars(found), lambda console: console.print(str(found), soft_wrap=True))


def table(folder: Path, out: Path, name: str | None, *, overwrite: bool) -> Outcome:
    path = api.load_result(folder).save_table(out, name, overwrite=overwrite)
    return Outcome({"path": str(path)}, lambda console: console.print(f"Wrote {short_path(path)}", soft_wrap=True))


def report(folder: Path, figures: str | None, **choices: str | None) -> Outcome:
    result = api.load_result(folder)
    page = result.report(**choices)
    files = result.save_figures(folder / "figures", figures, **choices) if figures else []
    written = "\n".join(map(str, [page, *files]))
    return Outcome(
        {"report": str(page), "figures": list(map(str, files))}, lambda console: console.print(written, soft_wrap=True)
    )


def example(name: str | None) -> Outcome:
    if name:
        text = find_example(name, "there is no such example").read_text("utf-8")
        return Outcome({"name": name, "toml": text}, lambda console: console.file.write(text))
    titles = {
        name: path.read_text("utf-8").partition("\n")[0].lstrip("# ") for name, path in shipped_examples().items()
    }
    lines = [f"{name:14}{title}" for name, title in titles.items()]
    lines.append("\nRun one with `h2coord run NAME`, or copy it with `h2coord example NAME > mine.toml`.")
    return Outcome(titles, lambda console: console.print("\n".join(lines), soft_wrap=True))
