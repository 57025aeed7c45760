"""Under any impairment, each message that arrives is, byte for byte, one that was sent. The clients are real."""

import socket

import numpy as np
import pytest
import zmq
from paho.mqtt.client import MQTTv5, MQTTv311
from relay_support import settled, take
from support import until

COUNT = 60
TOPICS = ("a/1", "a/2", "b")


def drawn_link(rng):
    settings = {
        "loss": rng.uniform(0, 0.5),
        "burst": {"enter": 0.1, "leave": 0.4},
        "latency": {"distribution": "uniform", "low": 0, "high": 0.01},
        "reorder": 0.3,
        "duplicate": 0.3,
        "rate": [5000, "400 Mbit/s"][rng.integers(2)],
        "queue": int(rng.integers(0, 30)),
        "ordered": True,
    }
    return {key: value for key, value in settings.items() if rng.random() < 0.5} | {"reorder_delay": 0.01}


def over_mqtt(request, relay, rng):
    broker = request.getfixturevalue("broker")
    connect = request.getfixturevalue("connect")
    running = relay(broker.url)
    version = [MQTTv311, MQTTv5][rng.integers(2)]
    receiver = connect(broker.port, "#", version=version)
    sender = connect(running.port, version=version)
    qos = int(rng.integers(3))

    def receive():
        (message,) = take(receiver, 1)
        return [message.topic.encode(), message.payload]

    return running, lambda topic, body: sender.publish(topic.decode(), body, qos), receive, qos == 0


def over_zeromq(request, relay, rng):
    make = request.getfixturevalue("zmq_socket")
    receiver, sender = map(make, [(zmq.PULL, zmq.PUSH), (zmq.DEALER, zmq.DEALER)][rng.integers(2)])
    sender.heartbeat_ivl = 1
    sender.heartbeat_timeout = 30_000
    receiver.bind("tcp://127.0.0.1:*")
    running = relay(receiver.last_endpoint.decode())
    sender.connect(running.address)

    def receive():
        topic, head, tail = receiver.recv_multipart()
        return [topic, head + tail]

    return running, lambda topic, body: sender.send_multipart([topic, body[:-1], body[-1:]]), receive, True


def over_udp(request, relay, rng):
    receiver, sender = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
    request.addfinalizer(receiver.close)
    request.addfinalizer(sender.close)
    receiver.bind(("127.0.0.1", 0))
    receiver.settimeout(30)
    running = relay(f"udp://127.0.0.1:{receiver.getsockname()[1]}")
    sender.connect((running.host, running.port))
    return (
        running,
        lambda topic, body: sender.send(topic + b" " + body),
        lambda: receiver.recv(999).split(b" ", 1),
        True,
    )


@pytest.mark.parametrize("seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 40))])
@pytest.mark.parametrize("protocol", [over_mqtt, over_zeromq, over_udp])
def test_what_arrives_was_sent(request, relay, protocol, seed):
    rng = np.random.default_rng(seed)
    running, send, receive, shows_order = protocol(request, relay, rng)
    link = drawn_link(rng)
    running.impair(**link)
    if rng.random() < 0.5:
        running.impair(topic="b", **drawn_link(rng))
    # A burst of datagrams must fit into the receiver's buffer.
    sizes = [0, 9, 200] if protocol is over_udp else [0, 250, 256, 100_000]
    sent = [[rng.choice(TOPICS).encode(), bytes([number]) + rng.bytes(rng.choice(sizes))] for number in range(COUNT)]
    for message in sent[: COUNT // 2]:
        send(*message)
    until(lambda: running.messages.uplink.sent)
    running.cut(topic="a/2")
    for message in sent[COUNT // 2 :]:
        send(*message)

    counts = settled(running, "uplink", COUNT)
    heard = [receive() for _ in range(counts.delivered)]
    numbers = [body[0] for _, body in heard]
    assert heard == [sent[number] for number in numbers]
    assert len(numbers) - len(set(numbers)) == counts.duplicated
    if link.get("ordered") and shows_order:  # A broker hands on a copy at QoS 0 before the original at QoS 2.
        assert numbers == sorted(numbers)
