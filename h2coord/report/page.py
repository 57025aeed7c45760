"""A report as one HTML file with no script and no link. Every piece of text is escaped here."""

import re
from dataclasses import dataclass, field
from html import escape
from typing import Any

from h2coord.report.charts import Chart

_STYLE = """
.h2coord { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 52rem; margin: 0 auto;
  padding: 1.5rem 1rem; overflow-wrap: anywhere }
.h2coord h1 { font-size: 1.45rem; line-height: 1.3; margin: 0 0 .4rem }
.h2coord h2 { font-size: 1.1rem; margin: 2.2rem 0 .2rem }
.h2coord p { margin: .3rem 0 }
.h2coord .answer { font-size: 1.1rem; margin-bottom: .6rem }
.h2coord .quiet { color: #555; font-size: .92rem }
.h2coord .warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .4rem .8rem; white-space: pre-wrap }
.h2coord svg { width: 100%; height: auto }
.h2coord figure { margin: .4rem 0 }
.h2coord .table { overflow-x: auto; margin: 1rem 0 }
.h2coord table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums;
  overflow-wrap: normal }
.h2coord th, .h2coord td { text-align: left; vertical-align: top; padding: .2rem 1.2rem .2rem 0;
  border-bottom: 1px solid #eee }
.h2coord td:not(:last-child) { white-space: nowrap }
.h2coord th { font-weight: 600 }
.h2coord pre { background: #f6f6f6; padding: .8rem; overflow-x: auto; font-size: .8rem }
.h2coord details { margin: 1.5rem 0 }
"""
# The browser may load nothing but the page's own styles and embedded images.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
MAX_SCENARIO_LETTERS = 20_000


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
            f"<h2>Table</h2>{_table(self.table[0], self.table[1:])}" if self.table else "",
            f"<details><summary>The scenario</summary><pre>{escape(scenario)}</pre></details>",
            f'<p class="quiet">{made} at {escape(self.header["created"])} with {escape(versions)}.</p>',
        ]
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f"<title>{escape(self.header['name'])} · h2coord</title><style>{_STYLE}</style></head>"
            f'<body><main class="h2coord">{"".join(body)}</main></body></html>\n'
        )

    def excerpt(self) -> str:
        """Return the HTML for a notebook: the answer, the facts and the first figure."""
        first_figure = [_section(chart) for chart in list(self.charts.values())[:1]]
        return f'<style>{_STYLE}</style><div class="h2coord">{self._opening()}{"".join(first_figure)}</div>'

    def _opening(self) -> str:
        warnings = "".join(f'<p class="warning">{escape(warning)}</p>' for warning in self.warnings)
        facts = _table([], [list(fact) for fact in self.facts]) if self.facts else ""
        # A heading of several sentences would be hard to read, so split at the first full stop before a capital.
        heading, *rest = re.split(r"(?<=\.) (?=[A-Z])", self.answer, maxsplit=1)
        more = "".join(f'<p class="answer">{escape(text)}</p>' for text in (*rest, *self.more_answers))
        return f'<h1>{escape(heading)}</h1>{more}<p class="quiet">{escape(self.setting)}</p>{warnings}{facts}'


def _table(heading: list[str], rows: list[list[str]]) -> str:
    heading_html = _table_row(heading, "th")
    rows_html = "".join(_table_row(row, "td") for row in rows)
    return f'<div class="table"><table>{heading_html}{rows_html}</table></div>'


def _table_row(cells: list[str], tag: str) -> str:
    if not cells:
        return ""
    cells_html = "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{cells_html}</tr>"


def _section(chart: Chart) -> str:
    svg_file = chart.render("svg").decode()
    svg_element = svg_file[svg_file.index("<svg") :]  # Without the XML declaration and doctype.
    return (
        f'<h2>{escape(chart.title)}</h2><p class="quiet">{escape(chart.caption)}</p>'
        f'<figure role="img" aria-label="{escape(chart.title)}">{svg_element}</figure>'
    )
