"""What batch systems, site customisations and slow code do to a run."""

import os
import signal
import sys
from pathlib import Path

import parts
import psutil
import pytest
from support import BASE, ROOT, alive, cli, run, until

import h2coord

SCRIPT = """
import h2coord, threading
def work():
    settings = {{"run.duration": 1e6, "run.workers": 2, "run.transport": "{}", "exchange.law": "parts:Signals"}}
    h2coord.run("demo", settings, out="out")
{}
"""


@pytest.mark.parametrize(
    ("transport", "call", "order"),
    [
        ("zmq", "work()", 1),
        pytest.param("zmq", "work()", -1, marks=pytest.mark.slow),
        pytest.param("mqtt", "work()", -1, marks=pytest.mark.slow),
        pytest.param("inprocess", "work()", 1, marks=pytest.mark.slow),
        pytest.param(
            "zmq", "threading.Thread(target=work).start(); threading.Event().wait()", 1, marks=pytest.mark.slow
        ),
    ],
)
def test_sigterm_to_every_process_of_a_script_saves_its_run_as_interrupted(transport, call, order):
    Path("script.py").write_text(SCRIPT.format(transport, call))
    with psutil.Popen([sys.executable, "script.py"], env={**os.environ, "PYTHONPATH": str(ROOT / "tests")}) as script:
        try:
            until(Path("under-way-0").exists, timeout=90)
            job = [script, *script.children(recursive=True)]
            for process in job[::order]:
                process.send_signal(signal.SIGTERM)
            assert script.wait(30) in (143, -signal.SIGTERM)
        finally:
            if script.poll() is None:
                script.kill()
    until(lambda: not alive(job))
    saved = h2coord.load_result("out")
    assert (saved.status, saved.cost.measured > 0) == ("interrupted", True)


def test_a_finished_run_gives_sigterm_back():
    h2coord.run(BASE, out="out")
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_what_python_prints_as_it_starts_does_no_harm(tmp_path):
    Path("sitecustomize.py").write_text("import os; os.write(1, b'Welcome to the cluster\\nwith no line end')")
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    done = cli("run", "demo", "--set=run.duration=20", "--set=run.workers=1", env=environment)
    assert (done.returncode, "Welcome to the cluster" in done.stderr) == (0, True)


@pytest.mark.slow
def test_a_slow_law_is_not_taken_for_a_stalled_one():
    # One grant of 60 ticks takes 4.8 s.
    slow = {"exchange": {"delay": 6, "law": parts.Slow}, "run.duration": 6, "run.warmup": 0, "run.timeout": 2}
    assert run(slow, {"run.transport": "zmq", "run.workers": 1}).status == "completed"


@pytest.mark.slow
def test_in_a_sweep_a_stuck_point_fails_and_a_slow_one_does_not():
    laws = {"exchange.law": [parts.Stuck, parts.Hog, parts.Slow, "optimal"]}
    sweep = h2coord.sweep(BASE, laws, {"exchange.delay": 6, "run.duration": 6, "run.warmup": 0, "run.timeout": 2})
    assert list(sweep["status"]) == ["failed", "failed", "completed", "completed"]
    assert all("run.timeout" in reason for reason in sweep["reason"][:2])


def test_sigterm_to_the_hub_alone_is_no_quiet_success(swarm):
    running = swarm(BASE, {"run.transport": "zmq", "run.workers": 1, "run.duration": 10**6})
    running.run_until(1)
    os.kill(running.hub_pid, signal.SIGTERM)
    with pytest.raises(h2coord.RunFailedError, match="SIGTERM") as failure:
        running.wait()
    assert failure.value.result.status == "interrupted"


def test_sigint_is_left_to_the_launcher(swarm):
    running = swarm(BASE, {"run.transport": "zmq", "run.workers": 2})
    for pid in (running.hub_pid, *running.run_until(1).pids.values()):
        os.kill(pid, signal.SIGINT)
    assert running.wait().status == "completed"
