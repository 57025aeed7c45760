"""What the terminal shows while a run or a sweep goes. It is on standard error, and only if that is a terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from rich.console import Group
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from h2coord.cli.layout import GridRows, grid
from h2coord.cli.outcome import plain_console
from h2coord.metrics.record import State
from h2coord.report.numbers import format_number
from h2coord.report.run_wording import message_facts
from h2coord.scenario.scenario import Scenario

# A fleet of up to this many agents is shown with a dot for each.
MAX_DOTS = 64
MAX_ABSENT_LISTED = 8


@contextmanager
def progress_bar() -> Iterator[Callable[[float, float, str, GridRows], None]]:
    """Show a bar, and yield a function that updates it from what is done, the total, a label and rows for below."""
    console = plain_console(stderr=True)
    if not console.is_terminal:
        yield lambda *_: None
        return
    bar = Progress(
        TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    )
    task = bar.add_task("starting", total=None)
    with Live(bar, console=console, transient=True, refresh_per_second=5, redirect_stdout=False) as live:

        def update(done: float, total: float, label: str, rows: GridRows) -> None:
            bar.update(task, completed=done, total=total, description=label)
            live.update(Group(bar, grid(rows)) if rows else bar)

        yield update


@contextmanager
def watch(scenario: Scenario) -> Iterator[Callable[[State], None]]:
    """Show a run's progress, and yield a function to call with each state. The real clock also gets live figures."""
    duration_s = scenario.timing.ticks * scenario.timing.tick_s
    with progress_bar() as update:

        def show(state: State) -> None:
            if not state.started:
                update(state.time, duration_s, "waiting for workers", [])
                return
            rows = _live_rows(state, scenario.agents.count) if scenario.options.clock == "real" else []
            update(state.time, duration_s, f"running, t = {state.time:.1f} s", rows)

        yield show


def _live_rows(state: State, count: int) -> GridRows:
    ages = state.age[np.isfinite(state.age)]  # An age is NaN until the agent's first broadcast.
    age_label = "age" if len(state.traced) == count else "age, of traced agents"
    age = f"mean {ages.mean():.3g} s, max {ages.max():.3g} s" if ages.size else "none held"
    return [
        ("cost so far", "warming up" if state.cost is None else format_number(state.cost)),
        ("total of the inputs", f"now {format_number(state.total, 3)}, max {format_number(state.total_max, 3)}"),
        ("normalised, |ū|", f"now {state.u_bar:.2g}, max {state.u_bar_max:.2g}"),
        (age_label, age),
        *message_facts(state.messages),
        ("alive", _describe_alive(state, count)),
    ]


def _describe_alive(state: State, count: int) -> str:
    """Say which agents are there, as in "3 of 4  ●●×●  (not 2)"."""
    absent = set(state.absent)
    text = f"{count - len(absent):,} of {count:,}  "
    if count <= MAX_DOTS:
        text += "".join("×" if agent in absent else "●" for agent in range(count))
    if absent:
        numbers = [str(agent) for agent in state.absent[:MAX_ABSENT_LISTED]]
        if len(absent) > MAX_ABSENT_LISTED:
            numbers.append("…")
        text += f"  (not {', '.join(numbers)})"
    return text
