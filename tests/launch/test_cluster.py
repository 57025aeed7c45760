import json
import logging
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import parts
import psutil
import pytest
from distributed import Client, Event, LocalCluster
from support import ENDLESS, H2COORD, alive, cli, descendants, free_port, program, run, scenario, until

import h2coord
from h2coord.launch import cluster as placing
from h2coord.launch import dask_client
from h2coord.testing import assert_constraint_holds


def dask_workers(cluster):
    with Client(cluster) as client:
        return [psutil.Process(pid) for _, pid in sorted(client.run(os.getpid).items())]


@pytest.mark.slow
def test_a_cluster_gives_the_local_result(cluster):
    settings = {"network.uplink.loss": 0.1, "exchange.law": parts.Saturated(0.5)}
    for transport in ("zmq", "mqtt"):
        found = h2coord.run(scenario(settings, {"run.transport": transport}), cluster=cluster.scheduler_address)
        np.testing.assert_allclose(found.agents.measured, run(settings).agents.measured, rtol=1e-9)
        assert not [child for worker in dask_workers(cluster) for child in worker.children()]


@pytest.mark.parametrize(("policy", "transport"), [("abort", "mqtt"), ("continue", "zmq")])
@pytest.mark.slow
def test_a_dead_dask_worker_restarts_no_agent(cluster, swarm, policy, transport):
    settings = {"agents.on_lost": policy, "run.transport": transport}
    running = swarm(scenario(ENDLESS, settings, {"run.trace_points": 10**5}), cluster=cluster.scheduler_address)
    running.run_until(20)
    victim, other = dask_workers(cluster)
    theirs, others = victim.children(recursive=True), other.children(recursive=True)
    assert len(theirs) == len(others) == 3
    victim.send_signal(signal.SIGKILL)
    until(lambda: not alive(theirs), timeout=10)
    if policy == "abort":
        with pytest.raises(h2coord.RunFailedError, match=r"agent 0\) was lost with the Dask worker tcp://127"):
            running.wait(10)
    else:
        running.wait_for(lambda state: state.absent == [0, 2], timeout=10)
        # The nanny brings the Dask worker back, and that must not bring its agents back.
        until(lambda: len(cluster.scheduler.workers) == 2)
        assert running.run_until(200).absent == [0, 2]
        result = running.stop()
        assert [event["kind"] for event in result.events] == ["lost", "lost"]
        assert_constraint_holds(result, after=100)
    assert not alive(others)


def test_no_scheduler_is_bad_input(monkeypatch):
    monkeypatch.setattr(dask_client, "CONNECT_S", 1)
    with pytest.raises(h2coord.ScenarioError, match="no Dask scheduler"):
        h2coord.run(scenario(ENDLESS), cluster=f"tcp://127.0.0.1:{free_port()}")


ZMQ = {"run.transport": "zmq"}


def local_cluster(workers, **options):
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    options = {"host": "127.0.0.1", "silence_logs": logging.CRITICAL, **quiet, **options}
    return LocalCluster(n_workers=workers, threads_per_worker=1, **options)


@contextmanager
def dask_program(*arguments, **options):
    command = [sys.executable, "-m", "dask", *map(str, arguments), "--host", "127.0.0.1", "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def separate_cluster(*flags):
    """A scheduler and a worker that can each be killed."""
    found = Path("scheduler.json")
    with dask_program("scheduler", "--port", 0, "--scheduler-file", found, *flags) as scheduler:
        until(lambda: found.exists() and found.read_text().endswith("}"), timeout=90)
        address = json.loads(found.read_text())["address"]
        with dask_program("worker", address, "--no-nanny", "--nthreads", 1, *flags) as worker:
            yield SimpleNamespace(address=address, scheduler=scheduler, worker=psutil.Process(worker.pid))


def test_tls_without_certificates_is_bad_input():
    with pytest.raises(h2coord.ScenarioError, match=r"no certificates.*TLS__CA_FILE"):
        h2coord.run(scenario(ZMQ), cluster=f"tls://127.0.0.1:{free_port()}")


@pytest.mark.slow
def test_tls_works_as_the_refusal_says():
    certificate = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    subprocess.run([program("openssl"), *certificate.split()], check=True, capture_output=True)
    files = {"CA_FILE": "cert.pem", "CLIENT__CERT": "cert.pem", "CLIENT__KEY": "key.pem"}
    named = {f"DASK_DISTRIBUTED__COMM__TLS__{name}": file for name, file in files.items()}
    with separate_cluster("--tls-ca-file", "cert.pem", "--tls-cert", "cert.pem", "--tls-key", "key.pem") as there:
        command = ("run", "demo", "--set", "run.duration=100", "--cluster", there.address)
        refused = cli(*command)
        assert refused.returncode == 2
        assert all(name in refused.stderr for name in named)
        assert "Traceback" not in refused.stderr
        assert cli(*command, env=os.environ | named).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("command", [["run"], ["sweep", "--vary", "exchange.delay=0.1,0.2,0.3", "--out", "out"]])
def test_a_scheduler_that_dies_is_named(command):
    with separate_cluster() as there:
        endless = ["demo", "--set", "run.duration=1000000", "--cluster", there.address]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen([*H2COORD, *command, *endless], **options) as ours:
            try:
                with Client(there.address, timeout=90) as client:
                    busy = "host_workers" if command == ["run"] else "perform"
                    until(lambda: busy in str(client.processing()), timeout=90)
                started = until(there.worker.children) if command == ["run"] else []
                there.scheduler.kill()
                said = " ".join(ours.communicate(timeout=90)[0].split())
            finally:
                ours.kill()
        assert ours.returncode == 1, said
        assert f"scheduler at {there.address} was lost" in said
        assert "Traceback" not in said
        until(lambda: not alive(started), timeout=60)


@pytest.mark.slow
def test_a_sweep_gives_up_on_a_scheduler_that_hangs_or_has_lost_its_workers(monkeypatch):
    def sweep_after(fault):
        def progress(done, total):
            if not done:
                fault()

        impatient = scenario({"run.start_timeout": 1})
        return h2coord.sweep(impatient, {"exchange.delay": [0.1, 0.2]}, cluster=there.address, progress=progress)

    def hang():
        monkeypatch.setattr(dask_client, "ANSWER_S", 1)
        there.scheduler.send_signal(signal.SIGSTOP)

    with separate_cluster() as there:
        with Client(there.address) as client:
            client.wait_for_workers(1)
        assert all("no workers for 1 s" in row.reason for row in sweep_after(there.worker.kill).rows)
        with dask_program("worker", there.address, "--no-nanny"):
            with Client(there.address) as client:
                client.wait_for_workers(1)
            assert all("was lost" in row.reason for row in sweep_after(hang).rows)


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_nothing_and_keeps_its_workers_under_a_run():
    with local_cluster(0) as cluster:
        address = cluster.scheduler_address
        adaptive = cluster.adapt(minimum=0, maximum=2, interval="50ms", wait_count=3)
        assert h2coord.run(scenario(ZMQ), cluster=address).cost.measured == pytest.approx(run().cost.measured)
        until(lambda: not cluster.scheduler.workers)
        swept = h2coord.sweep(scenario(), {"exchange.delay": [0.1, 0.2]}, cluster=address)
        assert [row.status for row in swept.rows] == ["completed"] * 2
        adaptive.stop()
    with local_cluster(2) as cluster, h2coord.start(scenario(ZMQ), cluster=cluster.scheduler_address) as running:
        # From before the hub is up, neither may be retired.
        until(lambda: all(worker.long_running for worker in cluster.scheduler.workers.values()) or running.done)
        assert not cluster.scheduler.workers_to_close(target=0)


def test_an_empty_cluster_is_refused_after_the_start_timeout():
    with local_cluster(0) as cluster:
        impatient = scenario(ZMQ, {"run.start_timeout": 0.3})
        with pytest.raises(h2coord.ScenarioError, match=r"no workers for 0.3 s.*run\.start_timeout"):
            h2coord.run(impatient, cluster=cluster.scheduler_address)
        with pytest.raises(h2coord.ScenarioError, match=r"no workers for 0.3 s"):
            h2coord.sweep(impatient, {"exchange.delay": [0.1]}, cluster=cluster.scheduler_address)
        until(lambda: not cluster.scheduler.tasks)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("python", "version", "refusal"),
    [
        ("3.4.0", None, r"runs Python 3\.4, and"),
        (None, "0.0.1", r"has h2coord 0\.0\.1, and"),
        (None, None, "no h2coord"),
    ],
)
def test_other_software_on_a_worker_is_refused_up_front(python, version, refusal):
    def pretend():
        from distributed import versions

        host, packages = versions.get_system_info(), versions.get_package_info
        versions.get_system_info = lambda: host | {"python": python or host["python"]}
        versions.get_package_info = lambda names: packages(names) | {"h2coord": version}

    with local_cluster(1) as cluster:
        with Client(cluster) as client:
            client.run(pretend)
        before = set(descendants())
        with pytest.raises(h2coord.ScenarioError, match=refusal):
            h2coord.run(scenario(ZMQ), cluster=cluster.scheduler_address)
        with pytest.raises(h2coord.ScenarioError, match=refusal):
            h2coord.sweep(scenario(), {"exchange.delay": [0.1]}, cluster=cluster.scheduler_address)
        assert set(descendants()) <= before


@pytest.mark.slow
def test_a_task_that_never_starts_is_named():
    with local_cluster(1) as cluster, Client(cluster) as client:
        blocker = client.submit(lambda: (Event("taken").set(), Event("free").wait(120)))
        Event("taken").wait(60)
        with pytest.raises(h2coord.RunFailedError, match=r"did not join.*never started on the Dask worker tcp://127"):
            h2coord.run(scenario(ZMQ, {"run.start_timeout": 3}), cluster=cluster.scheduler_address)
        Event("free").set()
        blocker.result()
        until(lambda: list(cluster.scheduler.tasks) == [blocker.key])


def test_who_can_reach_the_hub(monkeypatch):
    def check(address, host):
        transport = "zmq" if address and not address.startswith("mqtt") else "mqtt"
        placing._check_reachable(SimpleNamespace(address=address, transport=transport), [host])

    for wildcard in ("tcp://*:5555", "tcp://0.0.0.0:5555", "tcp://[::]:5555"):
        with pytest.raises(h2coord.ScenarioError, match="Give one IP address"):
            check(wildcard, "tcp://127.0.0.1:1")
    loopbacks = ("tcp://127.0.0.1:5555", "tcp://[::1]:5555", "ipc:///hub", "mqtt://localhost", "mqtt://[::1]", None)
    for address in loopbacks:
        check(address, "tcp://127.0.0.1:1")
    monkeypatch.setattr(placing, "_is_here", lambda host: False)
    for address in loopbacks:
        with pytest.raises(h2coord.ScenarioError, match="on another machine"):
            check(address, "tcp://127.0.0.1:1")


def test_a_dask_worker_on_ipv6_loopback_is_on_this_machine():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    assert placing._is_here("tcp://[::1]:1")
