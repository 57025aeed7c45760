"""Sphinx settings for the manual. `make docs` builds it into build/docs/html.

The pages are plain Markdown, so that they also read well in the repository. The files in extensions/ add what only
the site has: the navigation, the gallery's figures, the API, the commands' help, and copies of linked source files.
"""

import sys
import tomllib
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS / "extensions"))

project = "h2coord"
release = tomllib.loads((DOCS.parent / "pyproject.toml").read_text("utf-8"))["project"]["version"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "navigation",
    "source_links",
    "gallery",
    "from_code",
]
source_suffix = {".md": "markdown"}
smartquotes_action = "D"  # Only dashes. A curled quote would spoil the transpose in z'z.
highlight_language = "text"

myst_heading_anchors = 6
myst_enable_extensions = ["deflist"]

default_role = "literal"  # Docstrings mark code with single backticks.
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"h2coord {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_show_sphinx = False
