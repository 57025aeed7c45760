"""Makes the site's navigation from the lists of pages in each index.md.

A list item that begins with a link to a page in the same folder, or to a subfolder's index.md, puts that page in the
navigation. Sphinx warns of a page that is in no list, and `make docs` treats the warning as an error.
"""

import re

LISTED_PAGE = re.compile(r"^(?:-|\d+\.) \[[^\]]+\]\(([\w-]+(?:/index)?)\.md\)", re.MULTILINE)


def add_toctree(app, docname, source):
    if docname.rpartition("/")[2] != "index":
        return
    pages = "\n".join(LISTED_PAGE.findall(source[0]))
    source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", add_toctree)
