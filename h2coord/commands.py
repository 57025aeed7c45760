"""What the commands that take a scenario do."""

import signal
import sys
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from h2coord import api
from h2coord.coordinator.membership import divide
from h2coord.handle import Run, RunFailedError
from h2coord.launch.plan import Staging
from h2coord.live import watch
from h2coord.outcome import FAILED, INTERRUPTED, Outcome
from h2coord.scenario.source import parse_assignment, parse_value
from h2coord.shipped import find_example, shipped_examples
from h2coord.study.result import Result
from h2coord.terminal import show_design, show_result


def _overrides(sets: list[str] | None) -> dict[str, Any]:
    return {key: parse_value(value) for key, value in (parse_assignment(text, "--set") for text in sets or [])}


def _new_folder(name: str) -> Path:
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    candidates = (Path("results", stem if number == 1 else f"{stem}-{number}") for number in range(1, sys.maxsize))
    return next(folder for folder in candidates if not folder.exists())


def design(source: str, sets: list[str] | None) -> Outcome:
    scenario = api.load(source, _overrides(sets))
    return Outcome({**scenario.design.to_dict(), "notes": scenario.notes}, partial(show_design, scenario))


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
    scenario = api.load(source, _overrides(sets) | flags)
    staging = Staging(start_workers=start_workers, cluster=cluster)
    with Run(scenario, staging, out or _new_folder(scenario.name), overwrite) as running:
        return _see_through(running, start_workers)


def _see_through(running: Run, own_workers: bool) -> Outcome:
    scenario = running.scenario
    try:
        if scenario.agents.external or not own_workers:
            places = divide(scenario.agents.count, scenario.options.workers, scenario.agents.external)
            awaited = {
                "worker(s)": sum(not (place.external or own_workers) for place in places),
                "external agent(s)": len(scenario.agents.external),
            }
            whom = " and ".join(f"{count} {kind}" for kind, count in awaited.items() if count)
            print(f"Waiting for {whom} at {running.address}", file=sys.stderr, flush=True)
        with watch(scenario) as progress:
            return _ran(running.wait(progress=progress), 0, None)
    except RunFailedError as error:
        return _ran(error.result, FAILED, str(error))
    except KeyboardInterrupt:
        # A second Ctrl-C must not cost the measurements. Stopping is bounded in time.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        return _ran(running.stop(), INTERRUPTED, "Interrupted.")


def _ran(result: Result, status: int, complaint: str | None) -> Outcome:
    data = {**result.summary, "path": result.path and str(result.path)}
    if result.timing.startup_s is None:
        return Outcome(data, status=status, complaint=complaint)
    return Outcome(data, partial(show_result, result), status, complaint)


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
