"""The pieces of HTML that pages and notebooks share. Every piece of text is escaped here.

This file does not import Matplotlib, so a design or a limit shows in a notebook without loading it.
"""

from html import escape

# A cell with more letters than this may be wrapped.
LONG_CELL = 40
STYLE = """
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
.h2coord td.long { white-space: normal; min-width: 16rem }
.h2coord td.part { padding-left: 1.2rem }
.h2coord.in-notebook { font-size: 14px; margin: 0; padding: .6rem 1rem; max-width: 60rem }
.h2coord.in-notebook h2 { font-size: 1rem; margin: 1rem 0 0 }
.h2coord.in-notebook .table, .h2coord.in-notebook details { margin: .4rem 0 .8rem }
.h2coord.in-notebook table { margin: 0; color: inherit; table-layout: auto }
.h2coord.in-notebook tbody tr:nth-child(n) { background: none }
.h2coord th { font-weight: 600 }
.h2coord pre { background: #f6f6f6; padding: .8rem; overflow-x: auto; font-size: .8rem }
.h2coord details { margin: 1.5rem 0 }
"""


def notebook_output(html: str) -> str:
    """Wrap HTML for a notebook's cell. The last two classes keep MathJax from reading a user's $ as mathematics."""
    return f'<style>{STYLE}</style><div class="h2coord in-notebook tex2jax_ignore mathjax_ignore">{html}</div>'


def paragraph(text: str, css_class: str = "") -> str:
    return f'<p class="{css_class}">{escape(text)}</p>'


def subheading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def folded(summary: str, html: str) -> str:
    """Return HTML that shows only when the reader opens it."""
    return f"<details><summary>{escape(summary)}</summary>{html}</details>"


def table(heading: list[str], rows: list[list[str]]) -> str:
    """Return a table, whose heading may be empty. A cell that begins with a space is a part of the row above."""
    heading_html = "".join(f"<th>{escape(cell)}</th>" for cell in heading)
    rows_html = ["".join(map(_cell, row)) for row in rows]
    body = "".join(f"<tr>{row}</tr>" for row in (heading_html, *rows_html) if row)
    return f'<div class="table"><table>{body}</table></div>'


def _cell(text: str) -> str:
    if text.startswith(" "):
        return f'<td class="part">{escape(text.strip())}</td>'
    if len(text) > LONG_CELL:
        return f'<td class="long">{escape(text)}</td>'
    return f"<td>{escape(text)}</td>"
