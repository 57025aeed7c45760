import csv
import json
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import BASE, EXPECTED, H2COORD, REFERENCE, alive, cli, run, scenario, until

import h2coord
from h2coord import ScenarioError
from h2coord.cli.flags import parse_values
from h2coord.scenario.loading import find_source
from h2coord.sweeps import grid


@pytest.mark.parametrize(
    "vary", [{"exchange.delay": [0, 0.5, 1, 2]}, {"exchange.period": [0.1, 0.5, 1, 2]}], ids=["delay", "period"]
)
@pytest.mark.slow
def test_sweeps_lie_on_the_papers_curves(vary):
    settings = {"agents.count": 40, "exchange": {}, "run.tick": 0.05, "run.duration": 1000}
    sweep = h2coord.sweep(BASE, vary | {"exchange.hold": ["optimal", "zoh"]}, settings)
    np.testing.assert_array_less(np.abs(sweep["measured"] - sweep["theory"]), 4 * sweep["stderr"])
    np.testing.assert_allclose(sweep["predicted"], sweep["theory"], rtol=1e-10)
    # The tick may add what a tick of delay would, and no more.
    later = {"exchange.delay": np.add(vary.get("exchange.delay", [0]), 0.05)}
    ceiling = h2coord.sweep(BASE, vary | later | {"exchange.hold": ["optimal", "zoh"]}, settings, theory_only=True)[
        "paper"
    ]
    assert (sweep["paper"] - 1e-9 <= sweep["theory"]).all()
    assert (sweep["theory"] < ceiling).all()
    assert np.ptp(sweep["paper"]) > 40 * sweep["stderr"].max()


def test_a_row_is_the_run_of_that_point_and_seed():
    sweep = h2coord.sweep(BASE, {"network.downlink.loss": [0, "30%"]}, seeds=2)
    assert [(row["network.downlink.loss"], row["seed"]) for row in sweep.rows] == [(0, 1), (0, 2), (0.3, 1), (0.3, 2)]
    assert sweep.rows[3]["measured"] == pytest.approx(run({"network.downlink.loss": 0.3, "run.seed": 2}).cost.measured)


def test_every_point_sees_the_same_disturbances_though_its_own_tick_would_differ():
    free = {"run": {"duration": 50}, "exchange.law": "none"}
    assert len({scenario(free, {"exchange.delay": delay}).timing.tick_s for delay in (0.4, 0.35, 0.01)}) > 1
    measured = h2coord.sweep(BASE, {"exchange.delay": [0.4, 0.35, 0.01]}, free)["measured"]
    np.testing.assert_allclose(measured, measured[0], rtol=1e-12)


def test_theory_alone_starts_nothing(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", None)
    sweep = h2coord.sweep(REFERENCE / "lossy.toml", {"network.downlink.loss": [0.4, 1]}, theory_only=True)
    np.testing.assert_allclose(sweep["theory"], [EXPECTED["lossy"]["long_run_total_cost"], 48], rtol=1e-10)


def test_points_that_fail_or_diverge_cost_only_themselves():
    class Fatal:
        def control(self, seen):
            os.kill(os.getpid(), signal.SIGKILL)

    vary = {
        "exchange.law": [Fatal, "parts:Faulty", "naive", "optimal"],
        "plant.A": [[[0, 1], [-1, -1]], [[0, 1], [1, 0]]],
    }
    sweep = h2coord.sweep(BASE, vary, {"exchange.delay": 2, "run.duration": 200}, out="out")
    assert list(sweep["status"][::2]) == ["failed", "failed", "diverged", "completed"]
    assert ("SIGKILL" in sweep["reason"][0], "ZeroDivisionError" in sweep["reason"][2]) == (True, True)
    assert all("Assumption A1" in reason for reason in sweep["reason"][1::2])
    assert h2coord.load_result("out").rows == sweep.rows == json.loads(Path("out/table.json").read_text())["rows"]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"exchange.dealy": [1]}, "Did you mean delay"),
        ({"network.uplink.loss": [0.1, 30]}, "30%"),
        ({"exchange.delay": [0.25, 0.02]}, "--set run.tick=0.01"),
        ({"exchange.delay": []}, "no values"),
        ({"exchange.delay": 0.3}, "list of values"),
        ({"exchange.law": ["nowhere:Law"]}, "cannot import"),
        ({}, "needs a key"),
        ({"exchange.delay": range(10**12)}, "limit is 100,000"),
    ],
)
def test_a_mistyped_sweep_is_refused_whole(vary, message):
    with pytest.raises(ScenarioError, match=message):
        h2coord.sweep(BASE, vary, out="out")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0:0.1:0.3, 5", [0, 0.1, 0.2, 0.3, 5]),
        ("2:2:7", [2, 4, 6]),
        ("0:10%:20%, 1 ms:1 ms:2 ms", ["0%", "10%", "20%", "1ms", "2ms"]),
        ("zoh,300 ms,mine:Law", ["zoh", "300 ms", "mine:Law"]),
        ('[1,2],"a,b",{x=1,y=2}', [[1, 2], "a,b", {"x": 1, "y": 2}]),
        ("[0.1, 0.2]", [0.1, 0.2]),
    ],
)
def test_values_on_the_command_line(text, values):
    assert parse_values(text) == values


SWEEP = [
    "sweep",
    "demo",
    "--vary=exchange.delay=0:0.1:0.5",
    "--vary=network.downlink.loss=0,0.3",
    "--set=run.duration=300",
]


@pytest.fixture(scope="module")
def whole_table(tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    assert len(json.loads(cli(*SWEEP, "--out", out, "--json").stdout)["rows"]) == 12
    return (out / "table.csv").read_text()


@pytest.mark.parametrize(("how", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
@pytest.mark.slow
def test_a_sweep_that_is_stopped_halfway_resumes_to_the_same_table(whole_table, how, status):
    with psutil.Popen([*H2COORD, *SWEEP]) as first:
        journal = until(lambda: next(Path().glob("results/*/runs.jsonl"), None))
        until(lambda: journal.read_text().count("\n") >= 5)
        helpers = first.children()
        first.send_signal(how)
        assert first.wait(10) == status
    until(lambda: not alive(helpers), timeout=5)
    assert 4 <= len(h2coord.load_result(journal.parent).rows) < 12
    with journal.open("a") as torn:
        torn.write('\n[11,{"exchange.de')
    assert cli(*SWEEP).returncode == 0
    assert journal.with_name("table.csv").read_text() == whole_table
    assert journal.read_text().count("\n") == 12 + 1


@pytest.mark.slow
def test_a_cluster_gives_the_same_table(whole_table, cluster):
    assert cli(*SWEEP, "--out=out", "--cluster", cluster.scheduler_address).returncode == 0
    assert Path("out/table.csv").read_text() == whole_table
    assert cluster.scheduler.n_tasks >= 12


def test_another_sweeps_folder_is_replaced_only_when_asked():
    h2coord.sweep(BASE, {"exchange.delay": [0, 1]}, theory_only=True, out="out")
    other = {"vary": {"exchange.delay": [0, 1]}, "overrides": {"agents.count": 5}, "theory_only": True, "out": "out"}
    with pytest.raises(ScenarioError, match="another sweep"):
        h2coord.sweep(BASE, **other)
    assert h2coord.sweep(BASE, **other, overwrite=True).rows == h2coord.load_result("out").rows


def test_text_stays_text_in_the_csv():
    names = ['=HYPERLINK("x")', "@SUM(1)", 'two\nlines, quoted"', "-2+3"]
    h2coord.sweep(BASE, {"plant.input_names": names, "plant.Bw.1.0": [-1]}, theory_only=True, out="out")
    with Path("out/table.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["plant.input_names"] for row in rows] == ['\'=HYPERLINK("x")', "'@SUM(1)", names[2], "'-2+3"]
    assert rows[0]["plant.Bw.1.0"] == "-1"


@pytest.mark.parametrize("latency", [{"file": "delays.csv", "unit": "ms"}, {"samples": [0.01] * 20_000}])
def test_a_long_trace_counts_against_the_scenarios_that_are_kept(latency, monkeypatch):
    Path("delays.csv").write_text("10\n" * 20_000)
    monkeypatch.setattr(grid, "KEPT_VALUES", 100_000)

    def kept(link):
        source = find_source(BASE).overridden({"network.downlink.latency": link})
        return len(grid.make_grid(grid.Study(source, {"exchange.delay": [0, 0.1, 0.2, 0.3]})).kept)

    assert (kept(0.01), kept(latency)) == (4, 2)


def test_a_setting_that_a_varied_key_replaces_is_pointed_out():
    sets = ["--set", "exchange.delay=1", "--set", "exchange.deadline=2"]
    done = cli("sweep", "demo", *sets, "--vary", "exchange.delay=0,0.5", "--theory-only", "--json")
    assert done.stderr == "h2coord: --set exchange.delay has no effect, as --vary exchange.delay replaces it.\n"
    assert json.loads(done.stdout)["axes"] == {"exchange.delay": [0, 0.5]}


def test_theory_alone_gives_no_all_clear_for_a_transient():
    kicked = {"agents.noise": 0, "agents.x0": [1, 0]}
    sweep = h2coord.sweep(BASE, {"network.downlink.loss": [0, 0.5]}, kicked, theory_only=True, progress=None)
    assert [row.constraint_kept for row in sweep.rows] == [None, None]
    assert "Only runs give the cost of a transient" in sweep.report("report.html").read_text()


def test_theory_alone_says_when_every_report_misses_its_deadline():
    sweep = h2coord.sweep(BASE, {"network.uplink.latency": [0.3, 0.4]}, theory_only=True)
    assert [row.reason for row in sweep.rows] == [
        None,
        "Every report misses its deadline. Set exchange.deadline to 0.4 s or more.",
    ]
    sweep.write_tables(".")
    assert "misses its deadline" in Path("table.csv").read_text()
