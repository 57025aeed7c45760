"""Plain pyzmq sockets through the relay."""

import time

import numpy as np
import pytest
import zmq
from support import assert_accounted_for, until


@pytest.fixture
def socket(zmq_socket):
    return zmq_socket


def publisher_at(socket, address="tcp://127.0.0.1:*"):
    """An XPUB is a PUB that also tells when a subscriber is there."""
    publisher = socket(zmq.XPUB)
    publisher.setsockopt(zmq.XPUB_VERBOSE, 1)
    publisher.bind(address)
    return publisher, publisher.last_endpoint.decode()


def subscribe(socket, publisher, relay):
    subscriber = socket(zmq.SUB)
    subscriber.subscribe(b"")
    subscriber.connect(relay.address)
    assert publisher.recv() == b"\1"
    return subscriber


def numbers_heard(socket, relay, seed, address="tcp://127.0.0.1:*"):
    publisher, address = publisher_at(socket, address)
    lossy = relay(address, {"downlink": {"loss": 0.3}}, topic="data", seed=seed)
    subscribers = [subscribe(socket, publisher, lossy) for _ in range(2)]
    for number in range(500):
        publisher.send_multipart([b"data", b"%d" % number, bytes(number * 3)])
    publisher.send(b"end")
    heard = [list(iter(subscriber.recv_multipart, [b"end"])) for subscriber in subscribers]
    assert all(len(parts[2]) == 3 * int(parts[1]) for messages in heard for parts in messages)
    assert lossy.messages.downlink.delivered == sum(map(len, heard))
    assert_accounted_for(lossy.messages)
    return [{int(parts[1]) for parts in messages} for messages in heard]


def test_each_subscriber_loses_whole_messages_of_its_own_as_the_seed_decides(socket, relay):
    first, second = numbers_heard(socket, relay, 1)
    for heard, chance in ((first, 0.7), (second, 0.7), (first & second, 0.49)):
        assert abs(len(heard) - 500 * chance) < 4 * np.sqrt(500 * chance * (1 - chance))
    assert numbers_heard(socket, relay, 1, "ipc://publisher") == [first, second] != numbers_heard(socket, relay, 2)


def test_latency_and_a_bit_rate_can_be_set_while_it_runs(socket, relay):
    publisher, address = publisher_at(socket)
    running = relay(address)
    subscriber = subscribe(socket, publisher, running)
    running.impair("downlink", latency=0.05, rate="8 Mbit/s")
    began = time.perf_counter()
    for _ in range(3):
        publisher.send(bytes(100_000))
    for number in (1, 2, 3):
        assert len(subscriber.recv()) == 100_000
        assert time.perf_counter() - began > 0.05 + 0.1 * number


def test_a_publisher_that_connects_is_impaired_on_the_uplink(socket, relay):
    collector, pusher = socket(zmq.PULL), socket(zmq.PUSH)
    collector.bind("tcp://127.0.0.1:*")
    running = relay(collector.last_endpoint.decode(), {"uplink": {"duplicate": 1}})
    pusher.connect(running.address)
    pusher.send(b"twice")
    assert [collector.recv(), collector.recv()] == [b"twice"] * 2


def test_a_subscriber_outlives_its_publisher(socket, relay):
    # Only the end of its context tells that a socket has let go of its port.
    with zmq.Context() as context, context.socket(zmq.XPUB) as first:
        _, address = publisher_at(lambda kind: first)
        subscriber = subscribe(socket, first, relay(address))
    publisher, _ = publisher_at(socket, address)
    # A subscriber renews its subscription only while it is polled.
    until(lambda: subscriber.poll(0) or publisher.poll(0))
    assert publisher.recv() == b"\1"
    publisher.send(b"back")
    assert subscriber.recv() == b"back"


def test_what_cannot_be_impaired_is_refused_and_said_once(socket, relay, caplog):
    server = socket(zmq.PUB)
    client = socket(zmq.SUB)
    client.curve_serverkey, server.curve_secretkey = zmq.curve_keypair()
    client.curve_publickey, client.curve_secretkey = zmq.curve_keypair()
    server.curve_server = True
    server.bind("tcp://127.0.0.1:*")
    client.reconnect_ivl = 5
    with client.get_monitor_socket(zmq.EVENT_DISCONNECTED) as losses:
        losses.rcvtimeo = 30_000
        client.connect(relay(server.last_endpoint.decode()).address)
        for _ in range(5):
            losses.recv_multipart()
        client.disable_monitor()
    assert caplog.text.count("Switch off CURVE") == 1


def pair_through(socket, relay, bound, connected, network=None, **options):
    server = socket(bound)
    client = socket(connected)
    for name, value in options.items():
        setattr(server, name, value)
        setattr(client, name, value)
    server.bind("tcp://127.0.0.1:*")
    running = relay(server.last_endpoint.decode(), network)
    client.connect(running.address)
    return server, client, running


def test_heartbeats_between_the_parts_of_a_message_tear_nothing(socket, relay):
    publisher = socket(zmq.XPUB)
    publisher.heartbeat_ivl = 1
    publisher.heartbeat_timeout = 30_000
    publisher.bind("tcp://127.0.0.1:*")
    lossy = relay(publisher.last_endpoint.decode(), {"downlink": {"loss": 0.3}}, topic="data")
    subscriber = subscribe(socket, publisher, lossy)
    for number in range(500):
        publisher.send_multipart([b"data", b"%d" % number, bytes(100_000), b"%d" % number])
    publisher.send(b"end")
    heard = list(iter(subscriber.recv_multipart, [b"end"]))
    assert all(parts == [b"data", parts[1], bytes(100_000), parts[1]] for parts in heard)
    assert 300 < len(heard) == lossy.messages.downlink.delivered and lossy.messages.downlink.sent == 500


@pytest.mark.parametrize("beats", ["puller", "pusher"])
def test_messages_outlive_a_sender_that_no_longer_answers_heartbeats(socket, relay, beats):
    sockets = {"puller": socket(zmq.PULL), "pusher": socket(zmq.PUSH)}
    sockets[beats].heartbeat_ivl = 20
    sockets[beats].heartbeat_timeout = sockets[beats].heartbeat_ttl = 500
    sockets["puller"].bind("tcp://127.0.0.1:*")
    slow = relay(sockets["puller"].last_endpoint.decode(), {"uplink": {"latency": 0.1}})
    sockets["pusher"].connect(slow.address)
    sockets["pusher"].send(b"first")
    assert sockets["puller"].recv() == b"first"
    slow.impair(latency=1.5)
    for number in range(10):
        sockets["pusher"].send(b"%d" % number)
    until(lambda: slow.messages.uplink.sent == 11)
    assert not sockets["puller"].poll(100)  # The last that it hears is then a heartbeat.
    sockets["pusher"].close()
    assert [int(sockets["puller"].recv()) for _ in range(10)] == list(range(10))


@pytest.mark.parametrize(("bound", "connected"), [(zmq.REP, zmq.REQ), (zmq.ROUTER, zmq.DEALER), (zmq.PAIR, zmq.PAIR)])
def test_requests_and_replies_are_impaired_by_their_topics(socket, relay, bound, connected):
    server, client, running = pair_through(socket, relay, bound, connected)
    running.impair(latency=0.05, topic="slow")
    began = time.perf_counter()
    client.send_multipart([b"slow", b"body"])
    server.send_multipart(server.recv_multipart())
    assert client.recv_multipart() == [b"slow", b"body"] and time.perf_counter() - began > 0.1
    running.cut("uplink")
    client.send(b"lost")
    until(lambda: running.messages.uplink.dropped.outage == 1)
    assert not server.poll(0) and running.messages.downlink.delivered == 1


def test_a_peer_keeps_its_rules_when_it_reconnects(socket, relay):
    publisher, address = publisher_at(socket)
    running = relay(address)
    first = subscribe(socket, publisher, running)
    running.cut(0)
    first.close()
    assert publisher.recv() == b"\0"
    subscribe(socket, publisher, running)
    publisher.send(b"unheard")
    until(lambda: running.messages.downlink.sent == 1)
    assert running.messages.downlink.dropped.outage == 1 and list(running.clients.values()) == [0]


@pytest.mark.parametrize("connection", ["reset", "silent"])
def test_a_dealer_that_loses_its_connection_by_name_sends_when_it_is_back(socket, relay, connection):
    beats = {"heartbeat_ivl": 50, "heartbeat_timeout": 500}
    router, dealer, running = pair_through(socket, relay, zmq.ROUTER, zmq.DEALER, routing_id=b"pump-1", **beats)
    dealer.send(b"before")
    assert router.recv_multipart() == [b"pump-1", b"before"]
    with dealer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as losses:
        assert running.cut("pump-*", connection=connection) == ["pump-1"]
        assert losses.poll(30_000)
        dealer.disable_monitor()
    dealer.send(b"queued")
    assert not router.poll(300)
    running.heal()
    assert router.recv_multipart() == [b"pump-1", b"queued"]


def test_a_clear_link_passes_and_counts_messages_of_any_shape_up_to_the_limit(socket, relay, caplog):
    publisher, address = publisher_at(socket)
    running, rng = relay(address), np.random.default_rng(1)
    subscriber = subscribe(socket, publisher, running)
    sizes = [0, 1, 255, 256, 70_000]
    sent = [[rng.bytes(size) for size in rng.choice(sizes, rng.integers(1, 4))] for _ in range(300)]
    for parts in sent:
        publisher.send_multipart(parts)
    assert [subscriber.recv_multipart() for _ in sent] == sent
    assert running.messages.downlink.sent == running.messages.downlink.delivered == 300
    publisher.send_multipart([bytes(9 * 2**20)] * 2)
    until(lambda: "limit of 16 MiB" in caplog.text)
