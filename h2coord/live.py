"""What the terminal shows while a run goes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from h2coord.launch.record import State
from h2coord.outcome import plain_console
from h2coord.scenario.scenario import Scenario


@contextmanager
def progress_bar(total: float) -> Iterator[Callable[[float, str], None]]:
    """On standard error, and only if that is a terminal."""
    console = plain_console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task("starting", total=total)
        yield lambda done, label: bar.update(task, completed=done, description=label)


@contextmanager
def watch(scenario: Scenario) -> Iterator[Callable[[State], None]]:
    with progress_bar(scenario.timing.ticks * scenario.timing.tick_s) as update:
        yield lambda state: update(state.time, "running" if state.started else "waiting for workers")
