"""What goes wrong: processes die or stall, and the machine is awkward."""

import asyncio
import gc
import os
import resource
import signal
import socket
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from support import ENDLESS, H2COORD, ROOT, alive, cli, descendants, run, scenario, until

import h2coord

ZMQ = {"run.transport": "zmq", "run.workers": 2}
LONG_DEMO = ["run", "demo", "--out=out", "--set=run.duration=1e6", "--set=run.workers=2"]


@contextmanager
def command_line(*arguments):
    """The launcher, and a short private TMPDIR in which its socket appears."""
    with tempfile.TemporaryDirectory(dir="/tmp") as temporary:
        environment = {**os.environ, "TMPDIR": temporary, "PYTHONPATH": str(ROOT / "tests")}
        options = {"stderr": subprocess.PIPE, "stdout": subprocess.DEVNULL, "text": True, "env": environment}
        with psutil.Popen([*H2COORD, *arguments], **options) as launcher:
            try:
                yield launcher, Path(temporary)
            finally:
                with suppress(psutil.NoSuchProcess):
                    launcher.kill()


def reach(phase, launcher):
    """The processes, by role, once the run has got that far."""
    until(lambda: len(launcher.children(recursive=True)) >= (1 if phase == "hub loading" else 3))
    if phase == "mid-run":
        until(Path("under-way-0").exists)
    (hub,) = launcher.children()
    return {"launcher": launcher, "hub": hub, "worker": [None, *hub.children()][-1]}, launcher.children(recursive=True)


@pytest.mark.parametrize(
    ("victim", "phase", "message"),
    [
        ("worker", "start-up", "was killed by SIGKILL"),
        ("worker", "mid-run", ") was killed by SIGKILL"),
        ("hub", "hub loading", "The hub was killed by SIGKILL"),
        ("hub", "start-up", "The hub was killed by SIGKILL"),
        ("hub", "mid-run", "The hub was killed by SIGKILL"),
        ("launcher", "hub loading", "The launcher died"),
        ("launcher", "start-up", "The launcher died"),
        ("launcher", "mid-run", "The launcher died"),
        ("Ctrl-C", "hub loading", "Interrupted"),
        ("Ctrl-C", "start-up", "Interrupted"),
        ("Ctrl-C", "mid-run", "Interrupted"),
    ],
)
@pytest.mark.slow
def test_a_death_ends_everything_and_saves_what_was_measured(victim, phase, message):
    # A slot that nobody fills holds the run in its start-up.
    holding = "exchange.law=parts:Signals" if phase == "mid-run" else "agents.external=[7]"
    with command_line(*LONG_DEMO, f"--set={holding}") as (launcher, temporary):
        roles, started = reach(phase, launcher)
        roles.get(victim, launcher).send_signal(signal.SIGKILL if victim in roles else signal.SIGINT)
        complaint = launcher.communicate(timeout=10)[1]
        until(lambda: not alive(started), timeout=1)
        assert not list(temporary.iterdir())
    assert message in complaint
    assert "Traceback" not in complaint
    assert launcher.returncode == {"launcher": -signal.SIGKILL, "Ctrl-C": 130}.get(victim, 1)
    if phase == "mid-run":
        saved = h2coord.load_result("out")
        assert (saved.status, saved.partial) == ("interrupted" if victim == "Ctrl-C" else "failed", True)
        assert saved.cost.measured > 0
        assert saved.traces.t[0] == 0 < saved.time.reached
    else:
        assert not Path("out").exists()


@pytest.mark.parametrize("clock", ["virtual", "real"])
@pytest.mark.slow
def test_a_short_pause_is_waited_for(swarm, clock):
    running = swarm(scenario(ZMQ, {"run.clock": clock, "run.speed": 20, "run.timeout": 8}))
    worker = psutil.Process(running.run_until(5).pids[1])
    worker.suspend()
    with pytest.raises(TimeoutError):
        running.wait(2)
    worker.resume()
    result = running.wait()
    assert (result.status, result.events) == ("completed", [])
    if clock == "virtual":
        assert result.cost.measured == pytest.approx(run().cost.measured, rel=1e-9)
    else:
        assert result.messages.rounds.incomplete > 0 < result.timing.overruns


@pytest.mark.parametrize(("clock", "who"), [("virtual", "worker 1"), ("real", "worker 1"), ("virtual", "The hub")])
@pytest.mark.slow
def test_a_long_pause_is_reported_with_the_setting(swarm, clock, who):
    running = swarm(scenario(ENDLESS, ZMQ, {"run.clock": clock, "run.speed": 20, "run.timeout": 2}))
    state = running.run_until(2)
    started = descendants()
    psutil.Process(running.hub_pid if who == "The hub" else state.pids[1]).suspend()
    with pytest.raises(h2coord.RunFailedError, match=rf"{who} .*2 s.*run\.timeout"):
        running.wait(20)
    until(lambda: not alive(started), timeout=1)


@pytest.mark.slow
def test_twenty_runs_leak_nothing():
    async def cancelled(settings, after_s):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(h2coord.run_async(scenario(ENDLESS, settings)), after_s)

    def census():
        gc.collect()
        return psutil.Process().num_fds(), descendants(), threading.active_count()

    run(ZMQ)
    before = census()
    for index in range(20):
        settings = ZMQ | {"run.transport": ["zmq", "inprocess", "zmq", "zmq", "mqtt"][index % 5]}
        if index % 2:
            asyncio.run(cancelled(settings, index / 30))
        else:
            assert run(settings).status == "completed"
        assert descendants() == before[1]
    until(lambda: census() == before, timeout=5)


@pytest.mark.slow
def test_eight_runs_at_once_do_not_mix(mosquitto):
    shared = {"run.transport": "mqtt", "run.broker": mosquitto.url}
    ways = [
        shared,
        shared,
        {"run.transport": "mqtt"},
        {"run.transport": "inprocess"},
        {"run.listen": "tcp"},
        {},
        {},
        {},
    ]
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda seed: run(ZMQ, ways[seed], {"run.seed": seed, "run.duration": 200}), range(8)))
    for seed, result in enumerate(results):
        assert result.cost.measured == pytest.approx(
            run({"run.seed": seed, "run.duration": 200}).cost.measured, rel=1e-9
        )
        assert not any(result.messages.rejected.values())


def test_a_taken_port():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(h2coord.ScenarioError, match="already in use"):
        run(ZMQ, {"run.listen": f"tcp://127.0.0.1:{taken.getsockname()[1]}"})


def test_a_very_long_tmpdir(tmp_path):
    deep = tmp_path / ("x" * 150)
    deep.mkdir()
    assert cli("run", "demo", "--set=run.duration=20", env={**os.environ, "TMPDIR": str(deep)}).returncode == 0


@pytest.mark.parametrize(("soft", "hard", "status"), [(40, 4096, 0), (40, 48 + 5 * 16, 0), (40, 60, 2)])
@pytest.mark.slow
def test_a_low_open_file_limit(soft, hard, status):
    def lower():
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))

    done = cli("run", "demo", "--set=run.duration=20", "--set=agents.count=16", preexec_fn=lower)
    assert done.returncode == status
    assert ("ulimit -n" in done.stderr) == bool(status)


@pytest.mark.parametrize("out", ["file/out", "/proc/h2coord/out", "x" * 300])
def test_an_unwritable_folder_is_refused_before_the_run(out):
    Path("file").touch()
    with pytest.raises(h2coord.ScenarioError, match=r"Cannot .*--out"):
        h2coord.run(scenario(ENDLESS), out=out)


def test_the_socket_is_in_a_private_folder(swarm):
    folder = Path(swarm(scenario(ZMQ)).address.removeprefix("ipc://")).parent
    assert folder.stat().st_mode & 0o777 == 0o700
