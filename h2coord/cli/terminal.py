"""Results as one screen of text, however many agents there are."""

from rich.console import Console

from h2coord.api.viewing import Comparison, Result, Sweep
from h2coord.cli.layout import grid, short_path
from h2coord.report.differences import method
from h2coord.report.key_words import describe
from h2coord.report.run_wording import facts, headline
from h2coord.report.sweep_answer import answer
from h2coord.report.sweep_wording import as_table, remarks
from h2coord.sweeps.pooling import pool

MAX_SWEEP_ROWS = 14


def show_result(result: Result, console: Console) -> None:
    console.print(f"{result.name}: {describe(result.scenario)}", style="bold")
    for note in result.notes:
        console.print(note)
    console.print(f"{headline(result)}\n")
    console.print(grid(list(facts(result))))
    for warning in result.warnings:
        console.print(f"Warning: {warning}", style="yellow")
    if result.path:
        console.print(f"\nSaved. For plots: h2coord report {short_path(result.path)}", soft_wrap=True)


def show_sweep(sweep: Sweep, console: Console) -> None:
    points = pool(sweep)
    is_paired = isinstance(sweep, Comparison)
    console.print(f"{sweep.name}: {sweep if is_paired else answer(sweep, points)}", style="bold")
    if is_paired:
        console.print(method(sweep))
    for remark in remarks(sweep, points):
        console.print(remark)
    console.print()
    table, notes = as_table(sweep, points, MAX_SWEEP_ROWS), dict[str, int]()
    # A note is too long for a cell, so its number stands there.
    for row in table[1:] if table[0][-1:] == ["note"] else ():
        row[-1] = row[-1] and f"({notes.setdefault(row[-1], len(notes) + 1)})"
    if not console.is_terminal:
        console.width = max(console.width, sum(max(map(len, column)) + 2 for column in zip(*table, strict=True)))
    console.print(grid([tuple(row) for row in table]))
    for note, number in notes.items():
        console.print(f"  ({number}) {note}", soft_wrap=True)
    if len(points) > MAX_SWEEP_ROWS:
        console.print(f"  … and {len(points) - MAX_SWEEP_ROWS:,} more points")
    if sweep.path:
        console.print(f"\nSaved in {short_path(sweep.path)}: table.csv, table.json and report.html", soft_wrap=True)
