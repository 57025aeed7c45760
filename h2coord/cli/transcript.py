"""What `h2coord design` prints, as HTML for a notebook. The terminal and the notebook so share every row."""

from copy import copy
from typing import cast

from rich.console import Console
from rich.table import Table

from h2coord.cli.design_command import show_design
from h2coord.report import markup
from h2coord.report.design_figures import figures_table
from h2coord.scenario.scenario import Scenario
from h2coord.theory.design import Design

# The first cell of a grid's row of headings. A grid does not mark that row in any other way.
_CORNERS = ("", "agent", "kind")
_CLASSES = {"bold": "answer", "yellow": "warning"}


class _Transcript:
    """Stands in for a console, and keeps what is printed as pieces of HTML."""

    def __init__(self) -> None:
        self.pieces: list[str] = []
        self._last_text = ""

    def print(self, printed: str | Table = "", *, style: str = "", **layout: object) -> None:
        if isinstance(printed, Table):
            self._add_grid(printed)
        elif printed.strip():
            self._last_text = printed.strip()
            self.pieces.append(markup.paragraph(self._last_text, _CLASSES.get(style, "")))

    def _add_grid(self, grid: Table) -> None:
        # Text with no full stop, just before a grid, is that grid's title.
        if self._last_text and not self._last_text.endswith("."):
            self.pieces[-1] = markup.subheading(self._last_text)
        self._last_text = ""

        columns = [[_for_python(str(cell)) for cell in column.cells] for column in grid.columns]
        rows = [[label.removeprefix("  "), *cells] for label, *cells in zip(*columns, strict=True)]
        is_gain = rows[0][-1].startswith("[")  # A kind may be called "agent".
        heading = rows.pop(0) if rows[0][0] in _CORNERS and not is_gain else []
        self.pieces.append(markup.table(heading, rows))


def _for_python(cell: str) -> str:
    return cell.replace("see --json", "see to_dict()")


def design_html(design: Design, scenario: Scenario | None) -> str:
    """Return the design's tables. A design that was stored has no scenario, and shows only its own figures."""
    figures = markup.table(*figures_table(design))
    if scenario is None:
        return markup.notebook_output(markup.subheading("The design, for a perfect network") + figures)

    # The design's scenario is a copy that has no design. A further copy takes this one, so that none is solved again.
    designed = copy(scenario)
    vars(designed)["design"] = design
    transcript = _Transcript()
    show_design(designed, cast(Console, transcript))
    return markup.notebook_output("".join(transcript.pieces) + markup.folded("Every figure, by its name", figures))
