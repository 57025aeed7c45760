"""A report as one HTML file with no script and no link. Every piece of text is escaped, here or in `markup`."""

import re
from dataclasses import dataclass, field
from html import escape
from typing import Any

from h2coord.report import markup
from h2coord.report.charts import Chart

# The browser may load nothing but the page's own styles and embedded images.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
MAX_SCENARIO_LETTERS = 20_000
# In a notebook, a longer table is folded away.
MAX_OPEN_ROWS = 16


@dataclass
class Page:
    """What a report shows. All its text is plain, and is escaped as the HTML is made."""

    header: dict[str, Any]
    """The result's header, with its name, date and versions."""
    answer: str
    """The headline. Its first sentence is the page's heading."""
    setting: str
    """What was run, in small type below the answer."""
    scenario_toml: str
    charts: dict[str, Chart]
    facts: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    table: list[list[str]] = field(default_factory=list)
    """Its first row is the heading."""
    more_answers: list[str] = field(default_factory=list)
    answer_table: list[list[str]] = field(default_factory=list)
    """The answer's own figures, which stand just below it. The first row is the heading."""

    def document(self) -> str:
        """Return the whole HTML file."""
        scenario = self.scenario_toml
        if len(scenario) > MAX_SCENARIO_LETTERS:
            scenario = scenario[:MAX_SCENARIO_LETTERS] + "\n… The rest is in the result's folder."
        versions = ", ".join(f"{name} {version}" for name, version in self.header["versions"].items())
        made = "Read from the logs" if self.header.get("kind") == "logs" else "Run"
        body = [
            self._opening(),
            *map(_section, self.charts.values()),
            markup.subheading("Table") + _table(self.table) if self.table else "",
            markup.folded("The scenario", f"<pre>{escape(scenario)}</pre>"),
            f'<p class="quiet">{made} at {escape(self.header["created"])} with {escape(versions)}.</p>',
        ]
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f"<title>{escape(self.header['name'])} · h2coord</title><style>{markup.STYLE}</style></head>"
            f'<body><main class="h2coord">{"".join(body)}</main></body></html>\n'
        )

    def excerpt(self) -> str:
        """Return the HTML for a notebook: the answer, the facts, the tables and the first figure."""
        table = _table(self.table)
        if len(self.table) > MAX_OPEN_ROWS:
            table = markup.folded("Table", table)
        first_figure = [_section(chart) for chart in list(self.charts.values())[:1]]
        return markup.notebook_output(self._opening() + table + "".join(first_figure))

    def _opening(self) -> str:
        warnings = "".join(markup.paragraph(warning, "warning") for warning in self.warnings)
        facts = markup.table([], [list(fact) for fact in self.facts]) if self.facts else ""
        # A heading of several sentences would be hard to read, so split at the first full stop before a capital.
        heading, *rest = re.split(r"(?<=\.) (?=[A-Z])", self.answer, maxsplit=1)
        more = "".join(markup.paragraph(text, "answer") for text in (*rest, *self.more_answers))
        setting = markup.paragraph(self.setting, "quiet")
        return f"<h1>{escape(heading)}</h1>{more}{setting}{warnings}{facts}{_table(self.answer_table)}"


def _table(rows: list[list[str]]) -> str:
    """The first row is the heading. No rows give no table."""
    return markup.table(rows[0], rows[1:]) if rows else ""


def _section(chart: Chart) -> str:
    svg_file = chart.render("svg").decode()
    svg_element = svg_file[svg_file.index("<svg") :]  # Without the XML declaration and doctype.
    return (
        f'<h2>{escape(chart.title)}</h2><p class="quiet">{escape(chart.caption)}</p>'
        f'<figure role="img" aria-label="{escape(chart.title)}">{svg_element}</figure>'
    )
