"""Connections that drop, go deaf or are slow, brokers with limits, and time-outs that say why."""

import json
import shutil
import socket
import subprocess
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from proxy import Proxy
from support import H2COORD, Mosquitto, cli, run, scenario, until

import h2coord
from h2coord.results.expectation import Expectation
from h2coord.wire.codec import encode
from h2coord.wire.connect import connect_worker
from h2coord.wire.keys import make_keys, warning_if_unencrypted
from h2coord.wire.messages import Hello
from h2coord.wire.parts import Joiner, split

SLOT = {"agents.external": [2], "run.workers": 1, "run.transport": "zmq", "run.listen": "tcp"}
MQTT = {"run.transport": "mqtt", "run.workers": 2}
LOSSY = {"network.downlink.loss": 0.2, "run.duration": 100}


@pytest.fixture
def worker():
    with ExitStack() as processes:

        def start(address, *arguments):
            command = [*H2COORD, "worker", address, "--agent=2", *arguments]
            process = processes.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, text=True))
            processes.callback(process.kill)
            return process

        yield start


def same_as_undisturbed(result, settings):
    return result.cost.measured == pytest.approx(run(settings).cost.measured, rel=1e-9)


@pytest.mark.parametrize("fault", ["drop", "go_deaf"])
@pytest.mark.slow
def test_a_broken_zeromq_connection_changes_nothing_on_the_virtual_clock(swarm, worker, fault):
    running = swarm(scenario(LOSSY, SLOT, {"run.timeout": 9}))
    with Proxy(running.address) as proxy:
        process = worker(proxy.address)
        running.run_until(5)
        getattr(proxy, fault)()
        running.run_until(20)
        with pytest.raises(TimeoutError):
            running.wait(0)
        proxy.drop()
        assert same_as_undisturbed(running.wait(), LOSSY)
        assert process.wait(20) == 0
        assert len(proxy.connections) > 1


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["zmq", "mqtt"])
def test_the_real_clock_loses_no_measurement_with_a_connection(swarm, worker, mosquitto, transport):
    real = {"run.clock": "real", "run.speed": 8, "run.transport": transport, "run.broker": mosquitto.url}
    running = swarm(scenario(SLOT, real))
    with Proxy(running.address) as proxy:
        worker(proxy.address)
        running.run_until(2)
        proxy.go_deaf()
        running.wait_for(lambda state: state.time > state.measured_time + 6)
        proxy.drop()
        result = running.wait()
    assert (result.time.reached, result.events) == (40, [])
    assert result.traces.cost.all()


@pytest.mark.parametrize("who", [0, pytest.param(1, marks=pytest.mark.slow)], ids=["hub", "worker"])
@pytest.mark.slow
def test_a_half_open_connection_to_the_broker_is_made_anew(swarm, mosquitto, who):
    with Proxy(mosquitto.url) as proxy:
        running = swarm(scenario(LOSSY, MQTT, {"run.broker": proxy.address, "run.timeout": 8}))
        running.run_until(5)
        proxy.go_deaf(slice(who, who + 1))
        assert same_as_undisturbed(running.wait(), LOSSY)


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["virtual", "real"])
def test_nothing_is_sent_twice_over_a_slow_link(mosquitto, clock):
    settings = {"agents.count": 10, "run.clock": clock, "run.speed": 20, "run.duration": 60, "exchange.delay": 5}
    with Proxy(mosquitto.url, 512_000 // 8) as proxy:
        slow = run(MQTT, settings, {"run.broker": proxy.address})
    direct = run(MQTT, settings, {"run.transport": "zmq"})
    assert slow.timing.run_s > 3
    assert slow.messages.wire.bytes_in < 1.1 * direct.messages.wire.bytes_in


LARGE = {"agents.count": 40, "run.duration": 120, "run.warmup": 110, "run.workers": 1, "exchange.delay": 3}


def test_a_large_frame_passes_a_brokers_packet_limit(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_packet_size 65536") as broker:
        assert same_as_undisturbed(run(MQTT, LARGE, {"run.broker": broker.url}), LARGE)


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["max_packet_size", "message_size_limit"])
def test_a_smaller_limit_is_named_with_a_fix_that_works(tmp_path, monkeypatch, limit):
    with Mosquitto(tmp_path, f"allow_anonymous true\n{limit} 8192") as broker:
        with pytest.raises(h2coord.RunFailedError, match="H2COORD_MQTT_MAX_PACKET"):
            run(MQTT, LARGE, {"run.broker": broker.url, "run.timeout": 6})
        monkeypatch.setenv("H2COORD_MQTT_MAX_PACKET", "8192")
        assert same_as_undisturbed(run(MQTT, LARGE, {"run.broker": broker.url}), LARGE)


@given(st.lists(st.binary(min_size=1, max_size=200), min_size=1, max_size=4), st.data())
def test_parts_give_back_whole_frames_or_none(bodies, data):
    frames = [b"\x80" + body for body in bodies]
    packets = [(number, packet) for number, frame in enumerate(frames) for packet in split(frame, 40)]
    # A broken connection loses a stretch, and the sender then starts a frame afresh.
    hurt = data.draw(st.integers(0, len(frames)))
    kept = data.draw(st.integers(0, max(sum(number == hurt for number, _ in packets) - 1, 0)))
    lost = [at for at, (number, _) in enumerate(packets) if number == hurt][kept:]
    joiner = Joiner(1000)
    joined = [joiner.add(packet) for at, (_, packet) in enumerate(packets) if at not in lost]
    assert max(len(packet) for _, packet in packets) <= 40
    assert list(filter(None, joined)) == frames[:hurt] + frames[hurt + 1 :]


@pytest.mark.slow
@pytest.mark.parametrize("transport", ["zmq", "mqtt"])
def test_a_killed_worker_is_missed_within_ten_seconds_and_its_restart_is_let_in(
    swarm, worker, mosquitto, transport, caplog
):
    caplog.set_level("INFO", "h2coord.run")
    real = {"run.clock": "real", "run.duration": 10**4, "agents.on_lost": "continue", "run.timeout": 100}
    running = swarm(scenario(SLOT, real, {"run.transport": transport, "run.broker": mosquitto.url}))
    first = worker(running.address)
    running.run_until(0.5)
    first.kill()
    killed_at = running.state().time
    worker(running.address)
    # It may be back before any state has shown it absent.
    running.wait_for(lambda state: "came back" in caplog.text, timeout=60)
    lost, returned = running.stop().events
    assert (lost.kind, returned.kind) == ("lost", "returned")
    assert lost.time - killed_at < 10


@pytest.mark.slow
def test_a_worker_misses_a_killed_hub_over_mqtt(swarm, worker, mosquitto):
    running = swarm(scenario(SLOT, MQTT, {"run.broker": mosquitto.url, "run.timeout": 100}))
    process = worker(running.address)
    running.run_until(1)
    subprocess.run(["kill", "-9", str(running.hub_pid)], check=True)
    assert "is gone" in process.communicate(timeout=10)[1]


def test_a_refused_login_is_named_and_seldom_tried_again(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous false") as broker, Proxy(broker.url) as proxy:
        done = cli("worker", f"{proxy.address}/h2coord/1", "--timeout=3")
    assert "Not authorized" in done.stderr
    assert "H2COORD_MQTT_USERNAME" in done.stderr
    assert len(proxy.connections) <= 3


@pytest.mark.parametrize(
    ("frame", "cause"),
    [(json.dumps({"type": "hello"}).encode(), "it is JSON"), (encode(Hello(7, agent=2)), "protocol version 1, not 7")],
    ids=["JSON", "version"],
)
def test_the_hubs_time_out_carries_what_it_last_rejected(swarm, frame, cause):
    running = swarm(scenario(SLOT, {"run.start_timeout": 2}), paused=False)
    with closing(connect_worker(running.address, None)) as end:
        end.send(frame)
        with pytest.raises(h2coord.RunFailedError, match=f"did not join.*{cause}"):
            running.wait()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "at_the_hub", "at_the_worker"),
    [([], "no keys", "needs --keys"), (["--keys=stranger"], "was refused", "refused this key")],
)
def test_both_time_outs_say_that_a_key_was_refused(swarm, worker, keys, at_the_hub, at_the_worker):
    make_keys(Path("keys"), ["worker"])
    make_keys(Path("stranger"), ["worker"])
    shutil.copy("keys/hub.key", "stranger")
    running = swarm(scenario(SLOT, {"run.keys": "keys", "run.start_timeout": 8}), paused=False)
    assert at_the_worker in worker(running.address, "--timeout=1", *keys).communicate()[1]
    with pytest.raises(h2coord.RunFailedError, match=f"did not join.*{at_the_hub}"):
        running.wait()


def test_a_run_does_not_use_a_barred_clients_secret():
    make_keys(Path("keys"), ["a", "b"])
    keyed = {"run.transport": "zmq", "run.listen": "tcp", "run.keys": "keys", "run.workers": 1}
    Path("keys/a.key").unlink()
    assert run(keyed).status == "completed"
    Path("keys/b.key_secret").unlink()
    with pytest.raises(h2coord.ScenarioError, match="barred"):
        run(keyed)


def test_keys_are_refused_over_mqtt_and_plain_mqtt_is_warned_of():
    make_keys(Path("keys"), ["worker"])
    with pytest.raises(h2coord.ScenarioError, match="mqtts://"):
        run(MQTT, {"run.keys": "keys"})
    assert "mqtts://" in cli("worker", "mqtt://127.0.0.1:1/a", "--keys=keys").stderr
    brokers = ["mqtt://192.0.2.1:1883", "mqtts://192.0.2.1", "mqtt://127.0.0.1", "mqtt://[::1]:1883/lab"]
    assert [bool(warning_if_unencrypted(broker)) for broker in brokers] == [True, False, False, False]
    # Nothing is run, so nothing is sent there.
    assert "not encrypted" in Expectation.of(scenario(MQTT, {"run.broker": brokers[0]})).warnings[0]


@pytest.mark.parametrize(("host", "bound"), [("[::1]", "[::1]"), ("hub.test", "127.0.0.1")])
def test_the_hub_listens_on_ipv6_or_a_name(swarm, monkeypatch, host, bound):
    look_up = socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda name, *a, **k: look_up(name.replace("hub.test", "127.0.0.1"), *a, **k)
    )
    running = swarm(scenario({"run.transport": "zmq", "run.workers": 1, "run.listen": f"tcp://{host}:*"}))
    assert running.address.startswith(f"tcp://{bound}:")
    assert same_as_undisturbed(running.wait(), {})


def test_the_cap_holds_for_all_the_parts_of_a_message_together(swarm):
    running = swarm(scenario({"run.transport": "zmq", "run.workers": 1, "run.listen": "tcp"}))
    with Proxy(running.address) as proxy, zmq.Context() as context, context.socket(zmq.DEALER) as client:
        client.linger = 0
        client.connect(proxy.address)
        client.send_multipart([b"a", b"b"])
        client.send_multipart([bytes(2**19)] * 12)
        rejected = running.wait_for(lambda state: state.messages.rejected.oversized, timeout=30).messages.rejected
        until(lambda: len(proxy.connections) > 1)
    assert (rejected.oversized, rejected.malformed) == (1, 1)
    assert same_as_undisturbed(running.wait(), {})
