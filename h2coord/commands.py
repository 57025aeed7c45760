"""What each command does, and how its outcome becomes output and an exit status."""

import signal
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console

from h2coord import api
from h2coord.handle import Run, RunFailedError
from h2coord.launch.plan import Staging
from h2coord.live import watch
from h2coord.scenario.source import parse_assignment, parse_value
from h2coord.scenario.table import ScenarioError
from h2coord.shipped import find_example, shipped_examples
from h2coord.study.formats import to_json
from h2coord.study.result import Result
from h2coord.terminal import plain_console, show_design, show_result

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


@dataclass(frozen=True)
class Outcome:
    data: Any
    """For --json."""
    show: Callable[[Console], object] = lambda console: None
    status: int = 0
    complaint: str | None = None


def perform(
    command: Callable[..., Outcome], arguments: tuple[Any, ...], options: dict[str, Any], *, as_json: bool
) -> int:
    # A scheduler's polite kill saves what was measured, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        # The user's own law may print.
        with redirect_stdout(sys.stderr):
            outcome = command(*arguments, **options)
    except ScenarioError as error:
        outcome = Outcome({"error": str(error)}, status=BAD_INPUT, complaint=str(error))
    except KeyboardInterrupt:
        outcome = Outcome({"status": "interrupted"}, status=INTERRUPTED, complaint="Interrupted.")
    if as_json:
        sys.stdout.buffer.write(to_json(outcome.data) + b"\n")
    else:
        outcome.show(plain_console())
    sys.stdout.flush()
    if outcome.complaint:
        print(f"h2coord: {outcome.complaint}", file=sys.stderr)
    return outcome.status


def _overrides(sets: list[str] | None) -> dict[str, Any]:
    return {key: parse_value(value) for key, value in (parse_assignment(text, "--set") for text in sets or [])}


def _new_folder(name: str) -> Path:
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    candidates = (Path("results", stem if number == 1 else f"{stem}-{number}") for number in range(1, sys.maxsize))
    return next(folder for folder in candidates if not folder.exists())


def design(source: str, sets: list[str] | None) -> Outcome:
    scenario = api.load(source, _overrides(sets))
    return Outcome({**scenario.design.to_dict(), "notes": scenario.notes}, partial(show_design, scenario))


def run(source: str, sets: list[str] | None, *, out: Path | None, overwrite: bool) -> Outcome:
    scenario = api.load(source, _overrides(sets))
    with Run(scenario, Staging(), out or _new_folder(scenario.name), overwrite) as running:
        return _see_through(running)


def _see_through(running: Run) -> Outcome:
    try:
        with watch(running.scenario) as progress:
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
