"""Runs each gallery page's commands, adds the figures that they draw, and checks the page's answer.

Each shipped example needs a page gallery/NAME.md. The page's `sh` blocks are run in an empty folder. A paragraph that
names a file such as `delay/figures/cost.svg` gets that figure above it. Under the heading "Answer", every number must
be one that the commands hold or print, and a quotation must be printed word for word.

The results are kept in build/gallery, until the commands, h2coord's code or the libraries change.
"""

import hashlib
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path

from sphinx.errors import ExtensionError
from sphinx.util import logging

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / "build/gallery"
PRINTED = "printed.txt"  # Written last, so a folder that has it is complete.
FIGURE = re.compile(r"`([\w-]+/figures/\w+\.svg)`")
NUMBER = re.compile(r"(?<![\w.])\d+(?:\.\d+)?(?:e[-+]?\d+)?")

logger = logging.getLogger(__name__)


def example_names():
    return sorted(path.stem for path in ROOT.glob("h2coord/examples/*.toml"))


def commands_of(page):
    return "".join(re.findall(r"^```sh\n(.*?)^```", page, re.MULTILINE | re.DOTALL))


@cache
def code_digest():
    """Digest all that a result depends on, apart from the commands."""
    digest = hashlib.sha256()
    for library in ("numpy", "scipy", "matplotlib"):
        digest.update(version(library).encode())
    for folder in ("h2coord", "agents", "coordinator", "launch", "netsim"):
        for path in sorted((ROOT / folder).rglob("*")):
            if path.suffix in (".py", ".toml", ".csv"):
                digest.update(path.read_bytes())
    return digest.hexdigest()


def result_folder(name, commands):
    """Return the folder in which the commands ran. They are run now, unless the cache has their result."""
    key = hashlib.sha256((code_digest() + commands).encode()).hexdigest()[:12]
    folder = CACHE / name / key
    if (folder / PRINTED).exists():
        return folder

    logger.info(f"running the gallery's commands for {name}")
    shutil.rmtree(folder.parent, ignore_errors=True)
    folder.mkdir(parents=True)
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
        "OPENBLAS_NUM_THREADS": "1",
        "COLUMNS": "120",
    }
    done = subprocess.run(
        ["bash", "-euc", commands], cwd=folder, env=environment, capture_output=True, encoding="utf-8", timeout=600
    )
    if done.returncode:
        raise ExtensionError(f"The commands of docs/gallery/{name}.md failed:\n{done.stdout}{done.stderr}")
    (folder / PRINTED).write_text(done.stdout, "utf-8")
    return folder


def run_all(app):
    """Fill the cache before any page is read, two examples at a time."""
    scripts = {}
    for name in example_names():
        page = Path(app.srcdir, "gallery", f"{name}.md")
        if not page.exists():
            raise ExtensionError(f"The example {name} has no page. Write docs/gallery/{name}.md.")
        scripts[name] = commands_of(page.read_text("utf-8"))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(result_folder, scripts, scripts.values()))


def unsupported_claims(page, printed):
    """Return the numbers and quotations of a page's answer that its commands do not give."""
    answer = page.partition("\n## Answer\n")[2]
    if not answer:
        return ["a section named Answer"]
    answer = re.sub(r"\]\([^)]*\)", "]", answer)  # The target of a link is no claim.
    known = set(NUMBER.findall(printed + commands_of(page)))
    claims = [number for number in NUMBER.findall(answer) if number not in known]

    printed_words = " ".join(printed.split())
    for quotation in re.findall(r"(?:^> .*\n)+", answer, re.MULTILINE):
        words = " ".join(re.sub(r"(?m)^> ", "", quotation).split())
        if words not in printed_words:
            claims.append(words)
    return claims


def complete_page(app, docname, source):
    part, _, name = docname.partition("/")
    if part != "gallery" or name == "index":
        return
    page = source[0]
    folder = result_folder(name, commands_of(page))
    for claim in unsupported_claims(page, (folder / PRINTED).read_text("utf-8")):
        logger.warning(f"The commands do not give {claim!r}. See {folder / PRINTED}.", location=docname)
    if not FIGURE.search(page):
        logger.warning("The page names no figure.", location=docname)

    paragraphs = []
    for paragraph in page.split("\n\n"):
        for figure in FIGURE.findall(paragraph):
            address = Path(os.path.relpath(folder / figure, Path(app.srcdir, part))).as_posix()
            paragraphs.append(f"![The figure {figure}, which the next paragraph describes]({address})")
        paragraphs.append(paragraph)

    scenario = (ROOT / f"h2coord/examples/{name}.toml").read_text("utf-8")
    paragraphs.append(f"## Scenario\n\n`h2coord example {name}` prints a copy to edit.\n\n```toml\n{scenario}```\n")
    source[0] = "\n\n".join(paragraphs)


def setup(app):
    app.connect("builder-inited", run_all)
    app.connect("source-read", complete_page)
