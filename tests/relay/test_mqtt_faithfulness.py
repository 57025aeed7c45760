"""What a real link would do to MQTT: its acknowledgements, its order, and the loss of its connection."""

import queue
import socket
import subprocess
import time

import pytest
from paho.mqtt.client import MQTTv5
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from relay_support import settled, take, tool
from support import until

JITTER = {"distribution": "uniform", "low": 0, "high": 0.05}


@pytest.mark.parametrize(("qos", "arrival", "completion"), [(1, 1, 2), (2, 3, 4)])
def test_each_step_of_an_exchange_meets_the_latency(broker, relay, connect, qos, arrival, completion):
    slow = relay(broker.url, {"uplink": {"latency": 0.1}, "downlink": {"latency": 0.1}})
    listener = connect(broker.port, "t")
    sender = connect(slow.port)
    began = time.monotonic()
    sender.publish("t", "1", qos).wait_for_publish(30)
    assert time.monotonic() - began >= 0.1 * completion
    assert take(listener, 1)[0].timestamp - began >= 0.1 * arrival


@pytest.mark.parametrize("network", [{}, {"downlink": {"latency": 0.01}}], ids=["clear", "impaired"])
def test_a_message_that_is_never_acknowledged_holds_up_no_other(broker, relay, connect, network):
    running = relay(broker.url, network)
    client = connect(running.port, "t", 1, manual_ack=True)
    heard = []

    def acknowledge_all_but_the_first(client, data, message):
        if heard:
            client.ack(message.mid, 1)
        heard.append(message)

    client.on_message = acknowledge_all_but_the_first
    sender = connect(broker.port)
    for number in range(100):
        sender.publish("t", number, 1)
    assert until(lambda: len(heard) == 100)


def test_a_clear_link_passes_every_byte_as_it_came(relay):
    def publish(topic, alias, identifier):
        body = bytes([0, len(topic)]) + topic + bytes([0, identifier, 3, 0x23, 0, alias]) + b"payload"
        return bytes([0x32, len(body)]) + body

    connect = b"\x10\x0e\0\4MQTT\5\2\0\1\0\0\1a"
    aliases = [publish(b"a/b", 1, 1), publish(b"", 1, 2), publish(b"", 9, 3), publish(b"c", 0, 4)]
    up = connect + b"".join(aliases) + b"\x30\2\0\x09" + b"\xc0\0" + b"\xe0\0"
    down = b"\x20\3\0\0\0" + b"\x40\2\0\2" + b"\x40\2\0\1" + b"\xd0\0"
    with socket.create_server(("127.0.0.1", 0)) as server:
        clear = relay(f"mqtt://127.0.0.1:{server.getsockname()[1]}", {"uplink": {"ordered": True}})
        with socket.create_connection((clear.host, clear.port), 30) as client, server.accept()[0] as far:
            client.sendall(up)
            far.settimeout(30)
            assert far.makefile("rb").read() == up
            far.sendall(down)
            assert client.makefile("rb").read(len(down)) == down


def test_an_alias_that_changes_on_an_impaired_link_keeps_its_new_meaning(broker, relay, connect):
    running = relay(broker.url)
    listener = connect(broker.port, "#")
    sender = connect(running.port, version=MQTTv5)
    alias = Properties(PacketTypes.PUBLISH)
    alias.TopicAlias = 1
    for topic, latency in (("a", 0), ("b", 0.01), ("", 0), ("c", 0), ("", 0.01)):
        running.impair(latency=latency)
        sender.publish(topic, "", 1, properties=alias).wait_for_publish(30)
    assert [message.topic for message in take(listener, 5)] == list("abbcc")


def test_a_rate_has_room_for_a_clients_whole_window(broker, relay, connect):
    narrow = relay(broker.url, {"uplink": {"rate": 500}})
    sender = connect(narrow.port)
    for number in range(100):
        sender.publish("t", number, 1)
    assert settled(narrow, "uplink", 100).delivered == 100


@pytest.mark.parametrize("ordered", [None, True])
def test_retained_values_end_on_the_last_if_the_link_is_ordered(broker, relay, connect, caplog, ordered):
    running = relay(broker.url, {"uplink": {"latency": JITTER, "duplicate": 0.3, "ordered": ordered}})
    listener = connect(broker.port, "t")
    sender = connect(running.port)
    for number in range(20):
        sender.publish("t", number, retain=True)
    values = [int(message.payload) for message in take(listener, settled(running, "uplink", 20).delivered)]
    assert (values == sorted(values)) == bool(ordered) and set(values) == set(range(20))
    assert caplog.text.count("Set ordered = true") == (0 if ordered else 1)
    assert int(take(connect(broker.port, "t"), 1)[0].payload) == values[-1]


def test_on_an_ordered_link_a_subscription_waits_for_the_message_before_it(broker, relay, connect):
    client = connect(relay(broker.url, {"uplink": {"latency": 0.2, "ordered": True}}).port)
    client.publish("t", "early", retain=True)
    client.subscribe("t")
    assert take(client, 1)[0].retain


def test_a_client_with_no_identifier_keeps_its_rules_when_it_returns(broker, relay):
    running = relay(broker.url, {"uplink": {"outages": [{"agents": [0], "start": 0}]}})
    for count in (1, 2, 3):
        subprocess.run(tool("mosquitto_pub", running.port, "-t", "t", "-m", "1", "-q", 1), check=True, timeout=30)
        assert settled(running, "uplink", count).dropped.outage == count
    assert list(running.clients.values()) == [0]


def test_rules_by_name_and_topic(broker, relay, connect):
    overrides = [{"agents": ["pump-*"], "topic": "$share/group/+/alarm", "loss": 1}]
    running = relay(broker.url, {"downlink": {"overrides": overrides}})
    pump = connect(running.port, "$share/one/#", name="pump-1")
    fan = connect(running.port, "#", name="fan")
    sender = connect(broker.port)
    assert running.cut("downlink", "fan", topic="a/#") == ["fan"]
    for topic in ("a/alarm", "a/level", "b/alarm", "b/level"):
        sender.publish(topic)
    assert [message.topic for message in take(pump, 2)] == ["a/level", "b/level"]
    assert [message.topic for message in take(fan, 2)] == ["b/alarm", "b/level"]


@pytest.mark.parametrize(
    ("connection", "keepalive", "least_s"), [("reset", 600, 0), pytest.param("silent", 5, 7, marks=pytest.mark.slow)]
)
def test_a_lost_connection_fires_the_will_and_fills_the_offline_queue(
    broker, relay, connect, connection, keepalive, least_s
):
    """With a keep-alive of 600 s, only a reset can fire the will within the test. Mosquitto counts whole seconds."""
    running = relay(broker.url)
    watcher = connect(broker.port, "will")
    bystander = connect(running.port, "t", 1, name="fan")
    began = time.monotonic()
    pump = connect(running.port, "t", 1, name="pump", keepalive=keepalive, will="will", clean_session=False)
    running.cut("pump", connection=connection)
    running.cut("pump")  # This must not bring the connection back.
    (will,) = take(watcher, 1)
    assert will.payload == b"pump" and will.timestamp - began >= least_s
    print(f"the will came after {will.timestamp - began:.3f} s")

    for number in range(30):
        watcher.publish("t", number, 1)
    take(bystander, 30)
    assert until(lambda: pump.losses) and pump.inbox.empty()
    running.heal("pump")
    assert [int(message.payload) for message in take(pump, 30)] == list(range(30))
    assert not bystander.losses and watcher.inbox.empty()


def test_a_connection_outlives_a_short_silence_and_loses_nothing(broker, relay, connect):
    running = relay(broker.url, {"downlink": {"latency": 0.1}})
    client = connect(running.port, "t")
    sender = connect(broker.port)
    sender.publish("t", 0)
    until(lambda: running.messages.downlink.sent)
    running.cut(connection="silent")
    passed = running.messages.downlink.delivered
    sender.publish("t", 1, 1).wait_for_publish(30)
    client.publish("t", 2)
    take(client, passed)
    with pytest.raises(queue.Empty):
        client.inbox.get(timeout=0.3)
    assert running.messages.downlink.delivered == passed
    running.heal()
    assert [int(message.payload) for message in take(client, 3 - passed)] == [0, 1, 2][passed:] and not client.losses


def test_a_scheduled_outage_resets_an_idle_connection_and_ends(broker, relay, connect):
    watcher = connect(broker.port, "will")
    began = time.monotonic()
    running = relay(broker.url, {"partitions": [{"agents": "pump", "start": 1, "end": 1.5, "connection": "reset"}]})
    pump = connect(running.port, "t", 1, name="pump", will="will", clean_session=False)
    assert take(watcher, 1)[0].timestamp - began >= 1
    watcher.publish("t", "queued", 1)
    assert take(pump, 1)[0].timestamp - began >= 1.5
