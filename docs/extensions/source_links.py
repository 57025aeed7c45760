"""Makes links from a page to the repository's files work on the site.

Each linked file or folder outside docs/ gets a page under source/, and the link is pointed at that page. A link whose
text names a function or a class leads to the line that defines it.
"""

import posixpath
import re
from html import escape
from pathlib import Path

from pygments import highlight
from pygments.formatters import HtmlFormatter
from pygments.lexers import TextLexer, get_lexer_for_filename
from pygments.util import ClassNotFound

ROOT = Path(__file__).resolve().parents[2]
# A fenced block is matched too, so that what looks like a link inside it is passed over.
FENCE_OR_LINK = re.compile(
    r"^```.*?^```|\[(?P<text>[^\[\]]+)\]\((?P<target>\.\./[^)#\s]+)(?:#[^)]*)?\)", re.MULTILINE | re.DOTALL
)
UNLISTED = {"__pycache__", "node_modules", "package-lock.json"}


def page_name(path):
    return f"source/{path.relative_to(ROOT).as_posix()}"


def definition_anchor(path, link_text):
    """Return the anchor of the line that defines a name such as `Hub.run`, or else an empty string."""
    if path.suffix != ".py" or not re.fullmatch(r"`[\w.]+`", link_text):
        return ""
    code = path.read_text("utf-8")
    position = 0
    for name in link_text.strip("`").split("."):
        definition = re.compile(rf"\b(def|class) {name}\b").search(code, position)
        if definition:
            position = definition.start()
    if not definition:
        return ""
    line = code.count("\n", 0, position) + 1
    return f"#line-{line}"


def redirect_links(app, docname, source):
    folder = Path(app.srcdir, docname).parent

    def redirect(match):
        if not match["target"]:
            return match[0]
        path = (folder / match["target"]).resolve()
        is_source = path.exists() and path.is_relative_to(ROOT) and not path.is_relative_to(app.srcdir)
        if not is_source:
            return match[0]  # MyST resolves the link, or warns that it leads nowhere.
        linked_paths(app).add(path)
        address = posixpath.relpath(page_name(path), posixpath.dirname(docname) or ".")
        return f"[{match['text']}](source:{address}.html{definition_anchor(path, match['text'])})"

    source[0] = FENCE_OR_LINK.sub(redirect, source[0])


def linked_paths(app):
    """The set is kept in Sphinx's environment, since a later build reads only the pages that changed."""
    return vars(app.env).setdefault("linked_source_paths", set())


def highlighted(path):
    try:
        lexer = get_lexer_for_filename(path.name, stripnl=False)
    except ClassNotFound:
        lexer = TextLexer(stripnl=False)
    return highlight(path.read_text("utf-8", errors="replace"), lexer, HtmlFormatter(linespans="line"))


def pages_of(path):
    """Yield the page of a file, or the pages of a folder and of all that it holds."""
    if path.is_dir():
        body = "<ul>"
        for entry in sorted(path.iterdir()):
            if entry.name not in UNLISTED and not entry.name.startswith(".") and not entry.is_symlink():
                body += f'<li><a href="{escape(path.name)}/{escape(entry.name)}.html">{escape(entry.name)}</a></li>'
                yield from pages_of(entry)
        body += "</ul>"
    else:
        body = f'<div class="highlight-source">{highlighted(path)}</div>'
    title = escape(path.relative_to(ROOT).as_posix())
    yield page_name(path), {"title": title, "body": f"<h1>{title}</h1>{body}"}, "page.html"


def source_pages(app):
    for path in sorted(linked_paths(app)):
        if path.exists():
            yield from pages_of(path)


def add_scheme(app, config):
    """MyST takes any link with no scheme for a page of the manual. This scheme leaves the address as it is."""
    schemes = dict.fromkeys(config.myst_url_schemes)
    config.myst_url_schemes = schemes | {"source": "{{path}}#{{fragment}}"}


def setup(app):
    app.connect("config-inited", add_scheme)
    app.connect("source-read", redirect_links)
    app.connect("html-collect-pages", source_pages)
