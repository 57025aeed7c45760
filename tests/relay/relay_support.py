"""Fixtures and helpers for the tests of the relay."""

import queue
from contextlib import ExitStack

import pytest
import zmq
from paho.mqtt.client import CallbackAPIVersion, Client, MQTTv311
from support import Mosquitto, assert_accounted_for, program, until


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_queued_messages 0") as running:
        yield running


@pytest.fixture
def connect():
    """Makes a client that has subscribed. Its `inbox` gets each message, and `losses` each lost connection."""
    with ExitStack() as cleanup:

        def connected(port, topic="unused", qos=0, name="", version=MQTTv311, keepalive=60, will=None, **options):
            client = Client(CallbackAPIVersion.VERSION2, name, protocol=version, **options)
            ready = queue.SimpleQueue()
            client.reconnect_delay_set(0.05, 0.05)
            if will:
                client.will_set(will, name)
            client.inbox, client.losses = queue.SimpleQueue(), []
            client.on_connect = lambda *_: client.subscribe(topic, qos)
            client.on_subscribe = lambda *_: ready.put(True)
            client.on_message = lambda _, __, message: client.inbox.put(message)
            client.on_disconnect = lambda *why: client.losses.append(why)
            client.connect("127.0.0.1", port, keepalive)
            client.loop_start()
            cleanup.callback(client.loop_stop)
            cleanup.callback(client.disconnect)
            ready.get(timeout=30)
            return client

        yield connected


def take(client, count):
    return [client.inbox.get(timeout=30) for _ in range(count)]


def settled(relay, direction, sent):
    until(lambda: (counts := relay.messages[direction]).sent == sent and not counts.in_flight)
    assert_accounted_for(relay.messages)
    return relay.messages[direction]


def tool(name, port, *arguments):
    return [program(name), "-h", "127.0.0.1", "-p", str(port), *map(str, arguments)]


@pytest.fixture
def zmq_socket():
    context = zmq.Context()

    def make(kind):
        made = context.socket(kind)
        made.rcvtimeo, made.sndhwm, made.rcvhwm = 30_000, 0, 0
        sockets.append(made)
        return made

    sockets = []
    yield make
    context.destroy(linger=0)
