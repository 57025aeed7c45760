"""A result goes into its folder, whole or not at all."""

import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import H2COORD, missing, program, run

import h2coord
from h2coord.report.choices import FigureOptions
from h2coord.results.folders import FIGURE, RESULT_FILES


def test_the_folder_itself_stays(monkeypatch):
    Path("out/lost+found").mkdir(parents=True)
    Path("out").chmod(0o2750)
    monkeypatch.chdir("out")
    before = Path().stat()
    for overwrite in (False, True):
        run().save(".", overwrite=overwrite)
    after = Path("../out").stat()
    assert (after.st_ino, after.st_mode) == (before.st_ino, before.st_mode)
    assert {path.name for path in Path().iterdir()} == {*RESULT_FILES, "h2coord.log", "lost+found"}


def test_overwriting_removes_only_what_h2coord_drew():
    result = run({"network.downlink.loss": 0.2})
    platoon = h2coord.run("platoon", {"run.transport": "inprocess"})
    kinds = h2coord.run("power-plant", {"run.transport": "inprocess", "run.duration": 100, "agents.total": 1})
    drawn = {name for some in (result, platoon, kinds) for name in some._page(FigureOptions()).charts}
    assert all(FIGURE.fullmatch(f"{name}.pdf") for name in drawn)
    result.save("out")
    Path("out/figures").mkdir()
    for name in ("report.html", "figures/cost.pdf", "figures/mine.pdf"):
        Path("out", name).touch()
    result.save("out", overwrite=True)
    assert [path.name for path in Path("out/figures").iterdir()] == ["mine.pdf"]
    assert not Path("out/report.html").exists()


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("killed", [True, False])
def test_a_save_that_ends_at_any_step_leaves_no_mixture(killed):
    old, new = run(), run({"run.seed": 2})
    for step in range(9):
        old.save("out", overwrite=True)
        if not (child := os.fork()):
            left, rename = iter(range(step, -99, -1)), os.rename

            def failing(*paths, left=left, rename=rename):
                if next(left) == 0:
                    os._exit(0) if killed else Path("no/such").stat()
                rename(*paths)

            try:
                os.rename = failing
                new.save("out", overwrite=True)
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        if killed and step > 1:
            with pytest.raises(h2coord.ScenarioError, match="has no result"):
                h2coord.load_result("out")
            assert new.save("out").name == "out"
        else:
            opened = h2coord.load_result("out")
            assert (opened.cost, opened.scenario_toml) == (old.cost, old.scenario_toml)
            assert (opened.traces.x == old.traces.x).all()


def test_runs_that_end_together_all_survive(capsys):
    results = [run({"run.seed": seed}) for seed in range(4)]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda result: result.store(Path("out"), overwrite=False), results))
    assert all(h2coord.load_result(result.path).cost == result.cost for result in results)
    assert capsys.readouterr().err.count("was taken") == 3


def with_mounts(script):
    unshare = [program("unshare"), "--map-root-user", "--mount", "sh", "-ec"]
    if subprocess.run([*unshare, "mount -t tmpfs none ."], capture_output=True).returncode:
        missing("a mount namespace")
    return subprocess.run([*unshare, script], capture_output=True, text=True, timeout=150)


@pytest.mark.parametrize("parent", ["rw", "ro"])
@pytest.mark.slow
def test_results_stay_on_a_mounted_volume(parent):
    run().save("first")
    Path("twice.py").write_text("""
import h2coord, pathlib
result = h2coord.load_result("first")
result.save("box/out")
result.store(pathlib.Path("box/out"), overwrite=False)
""")
    done = with_mounts(
        "mkdir -p volume box/out; mount --bind box box; mount --bind volume box/out; "
        f"mount -o remount,bind,{parent} box; {shlex.quote(sys.executable)} twice.py"
    )
    assert "box/out/out-2" in done.stderr
    assert h2coord.load_result("volume").cost == h2coord.load_result("volume/out-2").cost


@pytest.mark.slow
def test_a_full_disk_costs_a_sweep_only_its_files():
    command = shlex.join(H2COORD)
    done = with_mounts(
        f"mkdir out; mount -t tmpfs -o size=16k none out; set +e; "
        f"{command} sweep demo --vary exchange.delay=0:0.1:5 --theory-only --out out --json; echo status $?; "
        f"{command} report out; echo status $?"
    )
    assert (done.stdout.count('"status":"theory"'), done.stdout.count("status 1")) == (51, 2)
    assert done.stderr.count("No space left") == len(done.stderr.splitlines()) == 2
