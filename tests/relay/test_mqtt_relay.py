"""Mosquitto and its clients, unchanged, through the relay."""

import json
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pytest
from paho.mqtt.client import MQTTv5
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from relay_support import settled, take, tool
from support import H2COORD, ROOT, free_port, secured_mosquitto, until

import h2coord
from h2coord.netsim.relaying import delay_line


@pytest.mark.parametrize("version", ["mqttv311", "mqttv5"])
@pytest.mark.parametrize("qos", [0, 1, 2])
def test_mosquittos_own_clients_lose_what_is_asked_and_never_hang(broker, relay, connect, qos, version):
    link = {"loss": 0.2, "latency": {"distribution": "uniform", "low": 0, "high": 0.004}}
    lossy, count = relay(broker.url, {"uplink": link, "downlink": link}, topic="data/#"), 400
    direct, options = connect(broker.port), ["-q", qos, "-V", version]
    direct.publish("ready", "ready", 1, retain=True).wait_for_publish(30)
    command = tool("mosquitto_sub", lossy.port, "-t", "data/#", "-t", "ready", *options)
    if (qos, version) == (2, "mqttv5"):
        # Even with no relay, Mosquitto 2.0.11's subscriber quits with a protocol error on a backlog over its window.
        command += ["-D", "connect", "receive-maximum", str(count)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as subscriber:
        try:
            assert subscriber.stdout.readline() == "ready\n"
            lines = "".join(f"{number}\n" for number in range(count))
            command = tool("mosquitto_pub", lossy.port, "-t", "data/a", "-l", *options)
            subprocess.run(command, input=lines, text=True, check=True, timeout=60)
            up = settled(lossy, "uplink", count)
            down = settled(lossy, "downlink", up.delivered)
            got = {int(subscriber.stdout.readline()) for _ in range(down.delivered)}
        finally:
            subscriber.kill()
    assert len(got) == down.delivered and got < set(range(count))
    for counts in (up, down):
        assert abs(counts.dropped.loss - 0.2 * counts.sent) < 4 * np.sqrt(0.16 * counts.sent)
    assert len(lossy.clients) == 2, "a client had to connect again"


def test_nothing_is_early_and_latency_is_as_set(broker, relay, connect):
    slow = relay(broker.url, {"uplink": {"latency": "60 ms"}, "downlink": {"latency": 0.04}})
    client, waits = connect(slow.port, "t"), []
    for _ in range(10):
        began = time.monotonic()
        client.publish("t")
        waits.append(take(client, 1)[0].timestamp - began)
    assert 0.1 <= min(waits) < 0.2


def test_a_client_that_leaves_and_returns_at_once_is_still_heard_and_leaves_no_will(broker, relay, connect):
    slow, listener = relay(broker.url, {"uplink": {"latency": 0.3}}), connect(broker.port, "#")
    will = ["--will-topic", "will", "--will-payload", "gone"]
    for text in "abc":
        command = tool("mosquitto_pub", slow.port, "-i", "sensor", "-t", "t", "-m", text, "-r", *will)
        subprocess.run(command, check=True, timeout=30)
    assert [message.payload for message in take(listener, 3)] == [b"a", b"b", b"c"]
    assert take(connect(slow.port, "t"), 1)[0].retain
    listener.publish("t", "last")
    assert take(listener, 1)[0].payload == b"last"


def test_an_alias_outlives_the_message_that_defined_it(broker, relay, connect):
    cut, listener = relay(broker.url), connect(broker.port, "#", version=MQTTv5)
    sender, properties = connect(cut.port, version=MQTTv5), Properties(PacketTypes.PUBLISH)
    properties.ContentType, properties.MessageExpiryInterval, properties.TopicAlias = "text", 100, 2
    properties.UserProperty = [("#", "#")]
    cut.cut()
    sender.publish("a/b", "lost", 1, properties=properties).wait_for_publish(30)
    cut.heal()
    sender.publish("", "kept", 1, properties=properties)
    (message,) = take(listener, 1)
    assert (message.topic, message.payload, message.properties.UserProperty) == ("a/b", b"kept", [("#", "#")])


@pytest.mark.parametrize("qos", [1, 2])
def test_copies_and_overtaking_leave_acknowledgements_in_order(broker, relay, connect, qos):
    mixing = relay(broker.url, {"uplink": {"duplicate": 0.3, "reorder": 0.3, "reorder_delay": 0.02, "loss": 0.2}})
    listener, sender, acknowledged = connect(broker.port, "t", 2), connect(mixing.port), []
    sender.on_publish = lambda _, __, identifier, *rest: acknowledged.append(identifier)
    sent = [sender.publish("t", str(number), qos).mid for number in range(100)]
    until(lambda: len(acknowledged) == 100)
    counts = settled(mixing, "uplink", 100)
    got = [int(message.payload) for message in take(listener, counts.delivered)]
    assert len(got) - len(set(got)) == counts.duplicated > 0 and got != sorted(got) and not sender.losses
    # The last step of QoS 2 has no rule on order.
    assert (acknowledged if qos == 1 else sorted(acknowledged)) == sent


def test_one_client_is_cut_by_its_number_and_stays_so_when_it_returns(broker, relay, connect):
    running, sender = relay(broker.url), connect(broker.port)
    first, second = (connect(running.port, "t", name=name) for name in ("first", "second"))
    running.cut(running.clients["second"], "downlink")
    second.disconnect()
    second = connect(running.port, "t", name="second")
    sender.publish("t", "1")
    assert settled(running, "downlink", 2).dropped.outage == 1
    running.heal()
    sender.publish("t", "2")
    assert [message.payload for message in take(first, 2) + take(second, 1)] == [b"1", b"2", b"2"]


def test_the_broker_is_pinged_for_a_client_whose_messages_are_all_lost(relay):
    with socket.create_server(("127.0.0.1", 0)) as server:
        cut = relay(f"mqtt://127.0.0.1:{server.getsockname()[1]}", {"uplink": {"loss": 1}})
        with socket.create_connection((cut.host, cut.port), 30) as client, server.accept()[0] as far:
            client.sendall(hello := b"\x10\x0d\0\4MQTT\4\2\0\1\0\1a")
            assert far.recv(100) == hello
            far.settimeout(0.05)

            def heard():
                client.sendall(b"\x30\3\0\1t")
                with suppress(TimeoutError):
                    return far.recv(2)

            assert until(heard) == b"\xc0\0"
            far.sendall(b"\x20\2\0\0" + b"\xd0\0" + b"\x30\3\0\1t")
            assert client.makefile("rb").read(9) == b"\x20\2\0\0\x30\3\0\1t"


def test_tls_goes_to_the_broker_and_a_login_passes_through(relay, tmp_path, monkeypatch, caplog):
    def publish(running, password):
        command = tool("mosquitto_pub", running.port, "-t", "t", "-m", "1", "-q", 2, "-u", "tester", "-P", password)
        return subprocess.run(command, capture_output=True, timeout=30).returncode

    with secured_mosquitto(tmp_path) as broker:
        address = broker.url.replace("mqtt", "mqtts")
        assert publish(relay(address), "open-sesame") and "certificate verify failed" in caplog.text
        monkeypatch.setenv("H2COORD_MQTT_CA_FILE", "cert.pem")
        with relay(address, {"uplink": {"latency": 0.05}}) as running:
            assert publish(running, "wrong") and not publish(running, "open-sesame")
    assert running.messages.uplink.delivered == 1 and "Traceback" not in caplog.text


@pytest.mark.parametrize("qos", [1, 2])
def test_a_session_that_breaks_while_messages_are_held_gets_them_when_it_returns(broker, relay, connect, qos):
    slow, sender = relay(broker.url, {"downlink": {"latency": 1000}}), connect(broker.port)
    command = tool("mosquitto_sub", slow.port, "-t", "t", "-q", qos, "-c", "-i", "keeper")
    subprocess.run([*command, "-E"], check=True, timeout=30)
    for text in "abc":
        sender.publish("t", text, qos).wait_for_publish(30)
    with subprocess.Popen(command) as subscriber:
        try:
            until(lambda: slow.messages.downlink.in_flight == 3)
        finally:
            subscriber.kill()
    assert settled(slow, "downlink", 3).dropped.disconnect == 3
    slow.impair(latency=0)
    assert subprocess.check_output([*command, "-C", "3"], timeout=30).split() == [b"a", b"b", b"c"]


def test_held_messages_are_bounded(broker, relay, connect, monkeypatch, caplog):
    monkeypatch.setattr(delay_line, "MAX_HELD_BYTES", 3500)
    slow = relay(broker.url, {"uplink": {"latency": 1000}})
    sender = connect(slow.port)
    for _ in range(10):
        sender.publish("t", bytes(1000))
    until(lambda: slow.messages.uplink.sent == 10)
    assert (slow.messages.uplink.in_flight, slow.messages.uplink.dropped.overflow) == (3, 7)
    assert caplog.text.count("as overflow") == 1
    slow.close()
    assert slow.messages.uplink.dropped.disconnect == 3


@pytest.mark.parametrize(
    ("data", "why"),
    [(b"\x16\3\1\2\0", "Switch off TLS"), (b"\x10\xff\xff\xff\x7f", "limit of 16 MiB"), (b"\x10\2\0\x09", "malformed")],
)
def test_a_bad_client_is_let_go_with_the_reason(broker, relay, connect, caplog, data, why):
    running = relay(broker.url)
    with socket.create_connection((running.host, running.port), 30) as client, suppress(ConnectionResetError):
        client.sendall(data)
        assert client.recv(100) == b""
    assert why in caplog.text
    connect(running.port)


def test_a_target_that_is_not_there_is_named_once(relay, caplog):
    running = relay(f"mqtt://127.0.0.1:{free_port()}")
    for _ in range(3):
        with socket.create_connection((running.host, running.port), 30) as client:
            assert client.recv(1) == b""
    assert running.clients == {} and caplog.text.count("Cannot reach mqtt://127.0.0.1") == 1


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"address": "127.0.0.1:1883"}, "give a broker as"),
        ({"address": "mqtt://me:secret@127.0.0.1"}, "^The address holds credentials"),
        ({"network": {"loss": 0.1}}, "belongs under"),
        ({"network": {"uplink": {"quantize": 1}}}, "cannot round"),
        ({"network": {"downlink": {"shared": True}}}, "share no rounds"),
        ({"topic": "a/#/b"}, "must fill a level"),
        ({"listen": "here"}, "give a port"),
    ],
)
def test_bad_settings_are_refused(options, why):
    with pytest.raises(h2coord.ScenarioError, match=why):
        h2coord.relay(**{"address": f"mqtt://127.0.0.1:{free_port()}"} | options)


def test_the_command_gives_its_counts_when_it_is_ended(broker):
    command = [*H2COORD, "relay", broker.url, "--set", "uplink.loss=100%", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as running:
        try:
            port = running.stderr.readline().rpartition(":")[2].strip()
            subprocess.run(tool("mosquitto_pub", port, "-t", "t", "-m", "1", "-q", 2), check=True, timeout=30)
        finally:
            running.send_signal(signal.SIGTERM)
        counts = json.load(running.stdout)["messages"]["uplink"]
    assert (running.returncode, counts["sent"], counts["dropped"]["loss"]) == (0, 1, 1)


@pytest.mark.slow
def test_the_example_fleet(broker, connect):
    listener = connect(broker.port, "fleet/average")
    command = [sys.executable, ROOT / "examples/mqtt_fleet/fleet.py", str(broker.port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as fleet:
        assert set(json.loads(take(listener, 1)[0].payload)) == {"stamp", "x", "f"}
        # This is how a retained message is cleared. Every subscriber gets it, empty.
        for topic in ("fleet/average", "fleet/report/0"):
            subprocess.run(tool("mosquitto_pub", broker.port, "-t", topic, "-r", "-n"), check=True, timeout=30)
        summary = json.loads(fleet.communicate(timeout=120)[0])
    assert summary["rounds"]["complete"] > 0 < summary["averages"]["dropped"]["loss"]
    assert summary["largest input"] > 0.01
