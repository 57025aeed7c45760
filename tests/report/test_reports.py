import json
import os
import re
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from support import BASE, cli, program, run, scenario

import h2coord

HOSTILE = "<script>document.title='run'</script> $\\x{ & \"é\""
BROWSER = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --user-data-dir=profile"
)


class CodeDigest(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href", "xlink:href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_a_browser_shows_the_report_with_the_users_text_as_text():
    settings = {"plant.state_names": [HOSTILE, "b"], "network.partitions": {"agents": 1, "start": 20, "end": 25}}
    Path("<img src=x>.toml").write_text(scenario(settings).to_toml())
    report = h2coord.run("<img src=x>.toml", out="out").report()
    flags = [*BROWSER.split(), "--host-resolver-rules=MAP * ~NOTFOUND", *["--no-sandbox"] * (os.geteuid() == 0)]
    shown = subprocess.run(
        [program("chromium"), *flags, "--dump-dom", report.as_uri()], capture_output=True, text=True, timeout=90
    )
    page = CodeDigest(shown.stdout)
    assert page.tags.count("svg") == 7
    assert not {"script", "img", "link", "iframe"} & set(page.tags)
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert re.search("<h1>The measured cost is", shown.stdout)
    for words in (
        "<img src=x> · h2coord",
        HOSTILE[:30],
        "outage",
        "reports dropped",
        "time (s)",
        "as received by agent 1",
    ):
        assert words in page.text


@pytest.mark.parametrize(
    "settings",
    [
        {"agents.count": 10_000, "network.downlink.loss": 0.1},
        {"exchange.law": "naive", "exchange.delay": 2, "run.duration": 400},
        {"agents.count": 1, "agents.noise": 0, "network.downlink.loss": 1},
        {"agents.departures": {"agents": 0, "at": 0}, "run.trace_agents": [0]},
        {"run.trace_agents": [], "run.trace_points": 2},
    ],
    ids=["10,000 agents", "diverged", "nothing happens", "departed", "no traces"],
)
def test_awkward_runs_have_small_reports_with_no_nan(settings):
    html = run(settings).report("report.html").read_text()
    assert "<svg" in html
    assert len(html) < 2**20
    assert not re.search(r"\bnan\b", CodeDigest(html).text, re.IGNORECASE)


def test_a_run_that_was_stopped_at_once_has_a_report(swarm):
    running = swarm(scenario())
    running.run_until(0)
    assert "interrupted at t = 0 s" in running.stop().report("report.html").read_text()


@pytest.mark.slow
def test_figures_for_python_and_for_papers():
    result = h2coord.run("platoon", {"run.transport": "inprocess", "run.duration": 40})
    figures = result.figures()
    assert list(figures) == ["formation", "cost", "spread", "states", "inputs", "average", "constraint", "age"]
    assert all(isinstance(figure, Figure) and figure.axes[-1].get_xlabel() for figure in figures.values())
    assert "<svg" in result._repr_html_()
    assert figures["cost"]._repr_png_().startswith(b"\x89PNG")

    sweep = h2coord.sweep(
        BASE, {"exchange.delay": [0, 1], "exchange.hold": ["zoh", "optimal"]}, theory_only=True, out="out"
    )
    curve = sweep.figures()["cost"].axes[0].lines[0]
    assert curve.get_ydata()[[0, -1]] == pytest.approx(sweep["theory"][::2])
    for format, magic in (("png", b"\x89PNG"), ("svg", b"<?xml")):
        assert all(file.read_bytes().startswith(magic) for file in sweep.save_figures("figures", format))
    written = json.loads(cli("report", "out", "--figures=PDF", "--json").stdout)
    assert [Path(file).read_bytes()[:4] for file in written["figures"]] == [b"%PDF", b"%PDF"]


def test_a_folder_that_is_no_result_is_bad_input():
    done = cli("report", ".")
    assert done.returncode == 2
    assert "has no result.json" in done.stderr
