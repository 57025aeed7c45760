"""Agents that other programs run."""

import asyncio
import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import zmq
from support import ROOT, VEHICLE, Mosquitto, free_port, missing, program, run, scenario

import h2coord
from h2coord.wire.keys import make_keys

NODE = ROOT / "examples/node"
TRANSIENT = {"agents.noise": 0, "agents.x0": [[1, 0], [0, 2], [-3, 1], [0, 0]], "run.warmup": 0, "run.duration": 12}
ROUGH = {"network.downlink": {"loss": 0.2, "reorder": 0.3}, "network.uplink.loss": 0.1}


def open_slot(transport="zmq"):
    return {"agents.external": [2], "run.transport": transport, "run.workers": 2}


@pytest.mark.asyncio
@pytest.mark.parametrize("transport", ["zmq", "mqtt"])
async def test_the_client_stands_in_for_an_agent(swarm, transport):
    settings = ROUGH | {"exchange.hold": "zoh"}
    running = swarm(scenario(settings, open_slot(transport)))

    async def play():
        async with h2coord.connect(running.address, 2) as agent:
            async for seen in agent:
                agent.apply(seen.optimal)

    result, _ = await asyncio.gather(running.wait_async(), play())
    np.testing.assert_allclose(result.agents.measured, run(settings).agents.measured, rtol=1e-9)
    assert "external" in result.cost.why_not_predicted


@pytest.mark.asyncio
async def test_the_client_with_a_plant_of_its_own(swarm):
    running = swarm(scenario(TRANSIENT, open_slot()), paused=False)
    A, B, *_ = scipy.signal.cont2discrete((np.array([[0, 1], [-4.0, -1]]), np.array(VEHICLE["Bu"]), np.eye(2), 0), 0.1)
    async with h2coord.connect(running.address, 2, x0=[5, 5]) as agent:
        async for seen in agent:
            agent.apply(seen.optimal, A @ seen.x + B @ seen.optimal)
    same = {"agents.x0": [[1, 0], [0, 2], [5, 5], [0, 0]], "agents.plants": {"agents": 2, "A": [[0, 1], [-4, -1]]}}
    np.testing.assert_allclose(running.wait().traces.x, run(TRANSIENT, same).traces.x, atol=1e-10)


@pytest.mark.asyncio
@pytest.mark.parametrize("transport", ["zmq", "mqtt"])
async def test_a_client_that_leaves_or_has_no_slot(swarm, transport):
    running = swarm(scenario(open_slot(transport)), paused=False)
    with pytest.raises(h2coord.HubLostError, match="Agent 1 is no external slot"):
        async with h2coord.connect(running.address, 1) as agent:
            await anext(aiter(agent))
    with pytest.raises(RuntimeError, match="apply"):
        async with h2coord.connect(running.address, 2) as agent:
            async for _ in agent:
                pass
    with pytest.raises(h2coord.RunFailedError, match="external agent 2 left the run"):
        running.wait(10)


@pytest.mark.slow
@pytest.mark.asyncio
@pytest.mark.parametrize(
    ("keys", "lacking"),
    [
        ({"exchange.law": "price"}, "the price law"),
        ({"exchange.law": "uncoordinated", "plant.A": [[0, 1], [0, -1]]}, "the laws for plants that .* are not stable"),
    ],
)
async def test_the_client_is_refused_a_law_that_it_lacks(swarm, keys, lacking):
    running = swarm(scenario(TRANSIENT, keys, open_slot(), {"run.workers": 1}))
    with pytest.raises(h2coord.HubLostError, match=f"h2coord.connect lacks {lacking} .* exchange.law"):
        async with h2coord.connect(running.address, 2) as agent:
            await anext(aiter(agent))


def test_a_slot_that_nobody_fills():
    with pytest.raises(h2coord.RunFailedError, match=r"external agent 2 did not join within 1.5 s \(run.start_timeout"):
        run(open_slot(), {"run.start_timeout": 1.5})


def node_command(address, *flags):
    if not (NODE / "node_modules").is_dir():
        missing("`npm install` in examples/node")
    return [program("node"), NODE / "agent.js", address, "2", *map(str, flags)]


def node_failure(address, *flags, status=1):
    done = subprocess.run(node_command(address, *flags), capture_output=True, text=True, timeout=90)
    assert done.returncode == status, done.stderr
    assert "    at " not in done.stderr
    return done.stderr


def with_node(running, *flags, address=None):
    with subprocess.Popen(node_command(address or running.address, *flags)) as node:
        try:
            result = running.wait()
            assert node.wait(10) == 0
        finally:
            node.kill()
    assert not any(result.messages.rejected.values())
    return result


@pytest.mark.parametrize(("transport", "hold"), [("zmq", "optimal"), ("mqtt", "zoh")])
def test_the_node_agent_computes_what_ours_does(swarm, transport, hold):
    settings = TRANSIENT | ROUGH | {"exchange.hold": hold, "exchange.acknowledge": transport == "zmq"}
    found, expected = with_node(swarm(scenario(settings, open_slot(transport)))), run(settings)
    for name in ("x", "u", "age", "u_bar", "cost"):
        np.testing.assert_allclose(found.traces[name], expected.traces[name], atol=1e-10, err_msg=name)
    np.testing.assert_allclose(found.agents.measured, expected.agents.measured, rtol=1e-9)


def test_the_node_agent_on_the_real_clock(swarm):
    real = {"run.clock": "real", "run.speed": 6, "exchange.delay": 2}
    result = with_node(swarm(scenario(TRANSIENT, real, open_slot())))
    assert result.timing.run_s >= 2
    assert np.nanmin(result.traces.age[:, 2]) >= 2 - 1e-9
    assert np.abs(result.traces.u[:, 2]).max() > 0.1
    assert np.isfinite(result.traces.x).all()


def needs_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")


def locked(swarm, listen="tcp://127.0.0.1:0"):
    make_keys(Path("keys"), ["barred", "node"])
    Path("keys/barred.key").unlink()
    return swarm(scenario(TRANSIENT, open_slot(), {"run.listen": listen, "run.keys": "keys", "run.start_timeout": 150}))


def test_the_node_agent_joins_a_hub_with_keys(swarm):
    assert with_node(locked(swarm), "--keys", "keys").status == "completed"


@pytest.mark.slow
def test_the_node_agent_says_what_is_wrong_with_its_keys(swarm):
    running = locked(swarm)
    make_keys(Path("others"), ["node"])
    assert "give --keys" in node_failure(running.address, "--timeout", 3)
    assert "refused this key" in node_failure(running.address, "--timeout", 3, "--keys", "keys/barred.key_secret")
    assert "Check --keys" in node_failure(running.address, "--timeout", 3, "--keys", "others")
    with_node(running, "--keys", "keys/node.key_secret")


@pytest.mark.slow
def test_the_node_agent_over_ipv6(swarm, tmp_path):
    needs_ipv6()
    with_node(locked(swarm, "tcp://[::1]:0"), "--keys", "keys")
    port = free_port()
    with Mosquitto(tmp_path, f"allow_anonymous true\nlistener {port} ::1") as broker:
        running = swarm(scenario(TRANSIENT, open_slot("mqtt"), {"run.broker": broker.url}))
        with_node(running, address=running.address.replace(broker.url, f"mqtt://[::1]:{port}"))


def test_the_node_agent_refuses_bad_input(monkeypatch):
    port = free_port()
    assert "only ZeroMQ" in node_failure(f"mqtt://127.0.0.1:{port}/a", "--keys", "keys", status=2)
    assert "nowhere is missing" in node_failure(f"tcp://127.0.0.1:{port}", "--keys", "nowhere", status=2)
    monkeypatch.setenv("H2COORD_MQTT_CA_FILE", "nowhere")
    assert "Cannot load the TLS files" in node_failure(f"mqtts://127.0.0.1:{port}/a", status=2)


@pytest.mark.slow
@pytest.mark.parametrize(("address", "cause"), [("tcp://{}", "Nothing accepts"), ("mqtt://{}/a", "ECONNREFUSED")])
def test_the_node_agents_timeout_carries_the_last_error(address, cause):
    assert cause in node_failure(address.format(f"127.0.0.1:{free_port()}"), "--timeout", 3)


@pytest.mark.slow
def test_the_node_agent_on_a_broker_with_a_private_authority(swarm, tmp_path, monkeypatch):
    certificate = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem"
    certificate += " -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([program("openssl"), *certificate.split()], check=True, capture_output=True)
    files = {"ca": tmp_path / "cert.pem", "cert": tmp_path / "cert.pem", "key": tmp_path / "key.pem"}
    settings = "".join(f"{kind}file {file}\n" for kind, file in files.items())
    with Mosquitto(tmp_path, settings + "require_certificate true\nallow_anonymous true") as broker:
        url = broker.url.replace("mqtt", "mqtts")
        assert "self-signed" in node_failure(f"{url}/a", "--timeout", 3).replace("self signed", "self-signed")
        for kind, file in files.items():
            monkeypatch.setenv(f"H2COORD_MQTT_{kind.upper()}_FILE", str(file))
        with_node(swarm(scenario(TRANSIENT, open_slot("mqtt"), {"run.broker": url})))


@pytest.mark.slow
def test_the_node_agent_is_slow_to_repeat_a_refused_login(tmp_path):
    with Mosquitto(tmp_path, f"allow_anonymous false\nlog_dest file {tmp_path}/log") as broker:
        assert "Not authorized" in node_failure(f"{broker.url}/a", "--timeout", 4)
    assert 1 <= Path("log").read_text().count("New connection") <= 3


@pytest.mark.slow
def test_the_node_agent_outlasts_a_broker_that_restarts(swarm, mosquitto):
    running = swarm(scenario(TRANSIENT, open_slot("mqtt"), {"run.broker": mosquitto.url}))
    with subprocess.Popen(node_command(running.address)) as node:
        try:
            running.run_until(5)
            mosquitto.kill()
            mosquitto.start()
            np.testing.assert_allclose(running.wait().agents.measured, run(TRANSIENT).agents.measured, rtol=1e-9)
        finally:
            node.kill()


def test_the_node_agent_keeps_its_name_when_it_reconnects():
    address, names = f"tcp://127.0.0.1:{free_port()}", []
    with subprocess.Popen(node_command(address)) as node:
        try:
            for _ in range(2):
                with zmq.Context() as context, context.socket(zmq.ROUTER) as hub:
                    hub.bind(address)
                    assert hub.poll(60_000)
                    names.append(hub.recv_multipart()[0])
        finally:
            node.kill()
    assert names[0] == names[1]
    assert names[0].isalnum()
