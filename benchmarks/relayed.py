"""What the relay adds to the direct path. It runs as its own process, between a sender and a receiver in this one."""

import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import psutil
import zmq
from measure import compare
from paho.mqtt.client import CallbackAPIVersion, Client

from h2coord.common import system

CONNECTIONS = 2000
PAYLOAD = bytes(100)
PATHS = {
    "direct": None,
    "relay": [],
    "relay, drawing fates": ["--set=downlink.loss=1e-12"],  # Every message draws its fate, and none is lost.
    "relay, latency": ["--set=downlink.latency=1e-6"],
    "relay, jitter": ['--set=downlink.latency={distribution="uniform",low=0,high=1e-6}', "--set=downlink.ordered=true"],
}


@contextmanager
def process(*command, **options):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, text=True, **options) as running:
        try:
            yield running
        finally:
            running.kill()


def reach(address, settings, cleanup):
    if settings is None:
        return address
    command = [sys.executable, "-P", "-m", "h2coord", "relay", address, *settings]
    return cleanup.enter_context(process(*command, stderr=subprocess.PIPE)).stderr.readline().split()[-1]


def zeromq_path(settings, cleanup):
    context = zmq.Context()
    cleanup.callback(context.destroy, 0)
    publisher, subscriber = context.socket(zmq.XPUB), context.socket(zmq.SUB)
    publisher.sndhwm = subscriber.rcvhwm = 0
    publisher.bind("tcp://127.0.0.1:*")
    subscriber.subscribe(b"")
    subscriber.connect(reach(publisher.last_endpoint.decode(), settings, cleanup))
    publisher.recv()
    return partial(publisher.send, PAYLOAD), subscriber.recv


@contextmanager
def mosquitto():
    """Gives the port of a running broker."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = ["allow_anonymous true", "set_tcp_nodelay true", "max_queued_messages 0", "connection_messages false"]
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "mosquitto.conf")
        config.write_text("\n".join([f"listener {port} 127.0.0.1", *settings, ""]))
        with process("mosquitto", "-c", config, stderr=subprocess.PIPE) as broker:
            next(line for line in broker.stderr if line.endswith("running\n"))
            yield port


def mqtt_path(settings, cleanup):
    port = cleanup.enter_context(mosquitto())
    arrived = threading.Semaphore(0)
    publisher, subscriber = Client(CallbackAPIVersion.VERSION2), Client(CallbackAPIVersion.VERSION2)
    subscriber.on_subscribe = subscriber.on_message = lambda *_: arrived.release()
    publisher.connect("127.0.0.1", port)
    publisher.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    subscriber.connect("127.0.0.1", int(reach(f"mqtt://127.0.0.1:{port}", settings, cleanup).rpartition(":")[2]))
    subscriber.subscribe("t")
    subscriber.loop_start()
    cleanup.callback(subscriber.loop_stop)
    cleanup.callback(subscriber.disconnect)
    arrived.acquire()
    return partial(publisher.publish, "t", PAYLOAD), arrived.acquire


def seconds(send, receive, count):
    began = time.perf_counter()
    for step in (send, receive):
        for _ in range(count):
            step()
    return time.perf_counter() - began


def relay():
    for name, path, count in (("ZeroMQ", zeromq_path, 30_000), ("MQTT at QoS 0", mqtt_path, 5000)):
        with ExitStack() as cleanup:
            ends = {label: path(settings, cleanup) for label, settings in PATHS.items()}
            latencies = {
                label: lambda end=end: 1e6 * median(seconds(*end, 1) for _ in range(300)) for label, end in ends.items()
            }
            compare(f"{name}: the median latency of 100 bytes", "µs", latencies)
            rates = {label: lambda end=end, count=count: count / seconds(*end, count) for label, end in ends.items()}
            compare(f"{name}: a burst of {count:,} messages", "messages/s", rates)
    many_connections()


def many_connections():
    """The relay starts with the usual soft limit of 1024 open files. Each client gets a message through it."""
    system.raise_open_file_limit()
    with ExitStack() as cleanup:
        broker = f"mqtt://127.0.0.1:{cleanup.enter_context(mosquitto())}"
        command = [sys.executable, "-P", "-m", "h2coord", "relay", broker, "--set=downlink.latency=0.01"]
        limited = ["bash", "-c", 'ulimit -Sn 1024; exec "$@"', "bash", *command]
        running = cleanup.enter_context(process(*limited, stderr=subprocess.PIPE))
        address = ("127.0.0.1", int(running.stderr.readline().rpartition(":")[2]))
        streams = []
        for number in range(CONNECTIONS):
            client = cleanup.enter_context(socket.create_connection(address, 30))
            connect = b"\x10\x10\0\4MQTT\4\2\0\0\0\4%04d" % number
            client.sendall(connect + b"\x82\6\0\1\0\1t\0")  # And a subscription to "t".
            streams.append(cleanup.enter_context(client.makefile("rb")))
            streams[-1].read(9)  # The two acknowledgements.
        message = b"\x30\4\0\1t!"
        client.sendall(message)
        heard = sum(stream.read(len(message)) == message for stream in streams)
        mebibytes = psutil.Process(running.pid).memory_info().rss / 2**20
    print(f"\n{heard:,} of {CONNECTIONS:,} connections got a message, and the relay took {mebibytes:.0f} MiB")
