"""The documentation's commands and code run as they are written."""

import doctest
import inspect
import os
import re
import runpy
import subprocess
import sys
import tomllib
import types
from pathlib import Path

import pytest
from support import ROOT, run

import h2coord
from h2coord.laws import LAWS
from h2coord.scenario.table import KIND_KEYS, LINK_KEYS, SECTIONS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def page_id(page):
    return page.relative_to(ROOT).as_posix()


# `make docs` runs the gallery's commands.
SHELL_PAGES = [page for page in PAGES if blocks(page, "sh") and page.parent.name != "gallery"]


@pytest.mark.slow
@pytest.mark.parametrize("page", SHELL_PAGES, ids=page_id)
def test_shell_commands(page):
    script = re.sub(r"(?m)^(make|pip) .*", "", "\n".join(blocks(page, "sh")))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-euc", script], check=True, env={**os.environ, "PATH": path})


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=page_id)
@pytest.mark.slow
def test_python(page, swarm):
    names = {"__name__": "__main__"}
    exec("\n".join(blocks(page, "python")), names)
    for test in (test for name, test in names.items() if name.startswith("test_")):
        test(swarm)


@pytest.mark.parametrize("fragment", [block for page in PAGES for block in blocks(page, "toml")])
def test_scenario_fragments(fragment):
    tables = tomllib.loads(fragment)
    keys = {"kinds": tables.pop("kinds"), "plant": None, "agents": None} if "kinds" in tables else {}
    keys |= {f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()}
    assert h2coord.load("demo", keys).nominal_design.total_cost_at_tick > 0


def test_links_lead_somewhere_and_every_key_is_described():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
        for target, anchor in re.findall(r"\]\(([^)#]*)#([^)]+)\)", page.read_text()):
            linked = page.parent / (target or page.name)
            text = re.sub(r"(?ms)^```.*?^```", "", linked.read_text())
            headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
            if linked.name == "api.md":  # On the site, each class has a heading.
                headings += [name for name in h2coord.__all__ if name[0].isupper()]
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert anchor in anchors, f"{page_id(page)} links to {target}#{anchor}"
    manual = "".join(page.read_text() for page in PAGES)
    keys = " ".join([*SECTIONS.values(), LINK_KEYS, KIND_KEYS]).split()
    assert [key for key in keys if not re.search(rf"[`.\n]{key}\b", manual)] == []


def extension(name):
    return types.SimpleNamespace(**runpy.run_path(ROOT / f"docs/extensions/{name}.py"))


def test_every_page_is_in_a_list():
    docs = ROOT / "docs"
    listed_page = extension("navigation").LISTED_PAGE
    listed = [docs / "index.md"]
    for index in docs.glob("**/index.md"):
        listed += [index.parent / f"{name}.md" for name in listed_page.findall(index.read_text())]
    assert sorted(listed) == sorted(docs.glob("**/*.md"))


def test_every_example_has_a_gallery_page_that_runs_it():
    for name in extension("gallery").example_names():
        commands = "".join(blocks(ROOT / f"docs/gallery/{name}.md", "sh"))
        assert re.search(rf"^h2coord (run|sweep|compare) {name} ", commands, re.MULTILINE), name


def test_the_gallery_notices_an_answer_that_the_commands_do_not_give():
    unsupported_claims = extension("gallery").unsupported_claims
    page = "# Title\n\n## Answer\n\n> The cost\n> is 35.2.\n\nThat saves 27%.\n"
    assert unsupported_claims(page, "The cost is\n35.2. It saves 27%.") == []
    assert unsupported_claims(page, "The cost is 35.2. It saves 127%.") == ["27"]
    assert unsupported_claims(page, "The cost is 35.21. It saves 27%.") == ["35.2", "The cost is 35.2."]


def test_every_public_name_describes_its_parameters_and_its_examples_run():
    runner = doctest.DocTestRunner()
    for name, thing in extension("from_code").public():
        text = inspect.getdoc(thing) or ""
        assert len(text) > 30, name
        if not callable(thing):  # Sphinx would show what comes before a colon as the property's type.
            assert ":" not in text.splitlines()[0], name
        parameters = inspect.signature(thing).parameters if inspect.isfunction(thing) else ()
        for parameter in set(parameters) - {"self", "cls"}:
            assert re.search(rf"^ +\**{parameter}: ", text, re.MULTILINE), (name, parameter)
        runner.run(doctest.DocTestParser().get_doctest(text, {"h2coord": h2coord}, name, None, 0))
    assert runner.failures == 0 < runner.tries


def test_the_law_that_the_manual_adds_runs(monkeypatch):
    (code,) = [block for page in PAGES for block in blocks(page, "python") if "class MeanLaw" in block]
    module = types.ModuleType("h2coord.laws.mean")
    exec(code, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(LAWS, "mean", "mean:MeanLaw")
    # With no delay and a report each tick, that is the paper's law.
    at_once = {"exchange": {"delay": 0}}
    assert run(at_once, {"exchange.law": "mean"}).cost.measured == pytest.approx(run(at_once).cost.measured)


def test_every_function_that_the_docs_point_to_exists():
    links = [link for page in PAGES for link in re.findall(r"\[`([\w.]+)`\]\(\.\./\.\./(\S+\.py)\)", page.read_text())]
    assert len(links) > 15
    for name, file in links:
        assert re.search(rf"(def|class) {name.rpartition('.')[2]}\b", (ROOT / file).read_text()), name
