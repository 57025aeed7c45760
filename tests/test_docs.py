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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["README", "docs/start/tutorial", "docs/how-to/studies"])
def test_shell_commands(name):
    script = re.sub(r"(?m)^(make|pip) .*", "", "\n".join(blocks(ROOT / f"{name}.md", "sh")))
    assert script.count("h2coord ") >= 3
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["bash", "-euc", script], check=True, env={**os.environ, "PATH": path})


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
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
            headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], page.name
    manual = "".join(page.read_text() for page in PAGES)
    keys = " ".join([*SECTIONS.values(), LINK_KEYS, KIND_KEYS]).split()
    assert [key for key in keys if not re.search(rf"[`.\n]{key}\b", manual)] == []


API = runpy.run_path(ROOT / "docs/api.py")


def test_the_api_page_is_in_step_with_the_docstrings():
    assert (ROOT / "docs/reference/api.md").read_text() == API["page"](), "run `make api`"


def test_every_public_name_describes_its_parameters_and_its_examples_run():
    runner = doctest.DocTestRunner()
    for name, thing in API["public"]():
        text = inspect.getdoc(thing) or ""
        assert len(text) > 30, name
        assert [p.name for p in API["parameters"](thing) if not re.search(rf"^ +\**{p.name}: ", text, re.M)] == [], name
        runner.run(doctest.DocTestParser().get_doctest(text, {"h2coord": h2coord}, name, None, 0))
    assert runner.failures == 0 < runner.tries


def test_the_law_in_the_architecture_page_runs(monkeypatch):
    module = types.ModuleType("h2coord.laws.mean")
    exec(blocks(ROOT / "docs/explanation/architecture.md", "python")[0], vars(module))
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
