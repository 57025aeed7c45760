import json
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from support import EXPECTED, H2COORD, REFERENCE, cli

import h2coord
from h2coord.scenario.source import shipped_examples


def test_design_prints_one_json_object():
    found = json.loads(cli("design", REFERENCE / "instant.toml", "--json", "--set", "exchange.delay=0.5").stdout)
    assert found.keys() >= EXPECTED["delay"]["design"].keys()
    assert found["gamma_alpha_sq"] == pytest.approx(EXPECTED["delay"]["design"]["gamma_alpha_sq"])


def test_design_shows_both_the_papers_value_and_the_ticks():
    shown = cli("design", REFERENCE / "delay.toml").stdout
    assert "4.02316" in shown
    assert "4.08784" in shown


def test_run_prints_the_summary_that_it_saves():
    done = cli("run", "demo", "--json", "--set", "run.duration=100", "--out", "out")
    printed = json.loads(done.stdout)
    assert (done.returncode, done.stderr, printed["status"]) == (0, "", "completed")
    assert Path(printed.pop("path")).samefile("out")
    assert printed == json.loads(Path("out/summary.json").read_text())


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    command = [*H2COORD, *arguments]
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm"}) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert process.returncode == 0
    return shown.decode()


def test_a_terminal_gets_a_progress_bar_and_then_the_figures():
    shown = on_a_terminal("run", "demo", "--set", "run.duration=300")
    for words in (
        "running",
        "━",
        "95% interval",
        "exact prediction",
        "paper's value",
        "no exchange",
        "no constraint",
        "|ū|",
    ):
        assert words in shown
    assert len(list(Path("results").glob("demo-*/summary.json"))) == 1


def test_bad_input_exits_with_2_and_one_line():
    done = cli("run", "demo", "--set", "exchange.dely=1")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "h2coord: exchange.dely = 1: unknown key. Did you mean delay?\n"
    assert not list(Path().iterdir())


def test_an_example_can_be_copied_and_used():
    assert json.loads(cli("example", "--json").stdout).keys() == shipped_examples().keys()
    Path("mine.toml").write_text(cli("example", "demo").stdout)
    assert h2coord.load("mine.toml").to_toml() == h2coord.load("demo").to_toml()


@pytest.mark.parametrize("name", shipped_examples())
@pytest.mark.slow
def test_every_example_runs_without_a_warning(name):
    result = h2coord.run(name, {"run.transport": "inprocess"})
    assert (result.status, result.warnings) == ("diverged" if name == "naive" else "completed", [])


def test_help_imports_nothing_slow():
    code = "import sys, h2coord.cli; print({'numpy', 'scipy', 'zmq', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_real_clock_has_a_live_view():
    settings = ["run.clock=real", "run.speed=20", "run.duration=40", "network.downlink.loss=0.3", "run.workers=2"]
    shown = on_a_terminal(
        "run", "demo", *(f"--set={setting}" for setting in [*settings, "agents.departures={agents=2, at=5}"])
    )
    live = shown[: shown.index("demo: 8 agents")]
    for words in ("cost so far", "|ū|", "age", "dropped (loss)", "7 of 8  ●●×●●●●●  (not 2)"):
        assert words in live


def test_a_slow_plant_with_no_duration_is_announced_before_it_runs():
    scenario_file = Path("slow.toml")
    scenario_file.write_text(
        "[plant]\nA = -1e-4\nBu = 1\nQ = 1\nR = 1\n[agents]\ncount = 2\n[exchange]\nperiod = 1\n"
        '[run]\ntick = 1\ntransport = "inprocess"\n'
    )
    with subprocess.Popen([*H2COORD, "run", scenario_file], stderr=subprocess.PIPE, text=True) as running:
        said = running.stderr.readline()
        running.terminate()
    assert "1,000,000 ticks" in said and "run.duration = 10000." in said


@pytest.mark.parametrize(
    ("arguments", "words"), [(["run", "demo", "--bogus"], "--bogus"), (["limit", "demo"], "Missing argument")]
)
def test_a_mistyped_command_is_json_too(arguments, words):
    done = cli(*arguments, "--json")
    assert done.returncode == 2 and words in json.loads(done.stdout)["error"]


def test_making_a_barred_key_again_says_how_to_admit_it():
    cli("keys", "keys")
    Path("keys/worker.key").unlink()
    assert "worker is barred" in cli("keys", "keys").stderr
    Path("keys/worker.key_secret").unlink()
    assert json.loads(cli("keys", "keys", "--json").stdout) == {"made": ["worker"]}


@pytest.mark.slow
def test_design_and_run_print_the_same_bound_with_a_sensor():
    sets = ["demo", "--set=plant.Cy=[[1,0]]", "--set=plant.V=0.01", "--set=run.tick=0.1", "--set=agents.noise=2"]
    design = json.loads(cli("design", *sets, "--json").stdout)
    assert "for unit noise" in design["notes"][-1]
    bound = design["no_constraint"]
    assert re.search(rf"no constraint, at this tick +{bound:.6g}", cli("design", *sets).stdout)
    short = ["--set=run.duration=20", "--set=run.transport=inprocess"]
    assert f"{bound:.5g}  (at this tick)" in cli("run", *sets, *short).stdout
