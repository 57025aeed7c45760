"""Results as one screen of text, however many agents there are."""

from rich.console import Console

from h2coord.api.viewing import Comparison, Result, Sweep
from h2coord.cli.layout import grid, short_path
from h2coord.report.differences import pairing_remark
from h2coord.report.key_words import describe
from h2coord.report.run_wording import facts, headline
from h2coord.report.sweep_answer import answer
from h2coord.report.sweep_wording import as_table, remarks
from h2coord.sweeps.pooling import pool

MAX_SWEEP_ROWS = 14
# The spaces that `grid` puts before each column.
COLUMN_GAP = 2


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
    if isinstance(sweep, Comparison):
        console.print(f"{sweep.name}: {sweep}", style="bold")
        console.print(pairing_remark(sweep))
    else:
        console.print(f"{sweep.name}: {answer(sweep, points)}", style="bold")
    for remark in remarks(sweep, points):
        console.print(remark)
    console.print()

    _show_table(as_table(sweep, points, MAX_SWEEP_ROWS), console)
    if len(points) > MAX_SWEEP_ROWS:
        console.print(f"  … and {len(points) - MAX_SWEEP_ROWS:,} more points")
    if sweep.path:
        console.print(f"\nSaved in {short_path(sweep.path)}: table.csv, table.json and report.html", soft_wrap=True)


def _show_table(table: list[list[str]], console: Console) -> None:
    """Print a sweep's table. A note is too long for a cell, so it becomes a numbered footnote."""
    heading, *rows = table
    footnotes: dict[str, int] = {}
    # The heading may be empty. The rows are those of `table`, so the numbers replace the notes there too.
    if heading[-1:] == ["note"]:
        for row in rows:
            note = row[-1]
            if note:
                number = footnotes.setdefault(note, len(footnotes) + 1)
                row[-1] = f"({number})"

    if not console.is_terminal:  # A file or a pipe has no width to fold the cells to.
        column_widths = [max(map(len, column)) + COLUMN_GAP for column in zip(*table, strict=True)]
        console.width = max(console.width, sum(column_widths))
    console.print(grid([tuple(row) for row in table]))
    for note, number in footnotes.items():
        console.print(f"  ({number}) {note}", soft_wrap=True)
