"""MQTT through aiomqtt. A run's address is its broker's URL and its own topic: mqtt://host:port/h2coord/<run>.

Frames go at QoS 0 and may be lost with the broker. The protocol repeats what has been lost.

Below the run's topic, a worker publishes on hub/<its name> and the hub answers on peer/<that name>. The hub's own
notices go to all workers on peer/all.

A broker does not tell one client that another has gone. So each client leaves the last will GONE, and says BACK when it
has reconnected.

Each end runs an asyncio loop in a thread of its own. Frames cross between the threads through an inbox and an outbox.
"""

import asyncio
import logging
import math
import os
import queue
import secrets
import socket
import ssl
import threading
from contextlib import suppress
from urllib.parse import urlsplit

import aiomqtt

from h2coord.common import system
from h2coord.wire.codec import MAX_FRAME
from h2coord.wire.inprocess import get_or_none
from h2coord.wire.parts import Joiner, split
from h2coord.wire.transport import RECONNECT_GRACE_S, TransportError

# The first and the longest wait before connecting again. A broker that has refused the login is asked far less often.
RECONNECT_S = (0.1, 1.0)
AFTER_REFUSAL_S = (2.0, 30.0)
BROKER_TIMEOUT_S = 5.0
# How long a closing connection may take to send what is queued.
FLUSH_S = 1.0
# Brokers commonly refuse packets of over 128 KiB, and some of over 64 KiB.
PACKET_BYTES = 60_000
# Two packets that are no frames: a client's last will, and its word that it has reconnected.
GONE = b"gone"
BACK = b"back"
EVERY_PEER = "all"

_SMALLEST_PACKET_LIMIT = 1024
# Beside the run's topic, a packet holds the rest of its topic and a few bytes of header.
_PACKET_OVERHEAD = 128
_DEFAULT_PORT = 1883
_DEFAULT_TLS_PORT = 8883
# MQTT's return codes, in answer to a subscription and to a login.
_SUBSCRIPTION_REFUSED = 0x80
_NOT_AUTHORISED = 5
# A bad name or password, or no authority: 4 and 5 in MQTT 3.1.1, and 134 and 135 as paho reports them.
_REFUSAL_CODES = (4, _NOT_AUTHORISED, 134, 135)

# Losing the broker is reported once, by the run, rather than by the client at each attempt.
_LOG = logging.getLogger("h2coord.mqtt")
_LOG.addHandler(logging.NullHandler())


def tls_context() -> ssl.SSLContext:
    """Make a TLS context with the authority and the client certificate that the environment names, if any."""
    try:
        context = ssl.create_default_context(cafile=os.environ.get("H2COORD_MQTT_CA_FILE"))
        certificate = os.environ.get("H2COORD_MQTT_CERT_FILE")
        if certificate:
            context.load_cert_chain(certificate, os.environ.get("H2COORD_MQTT_KEY_FILE"))
    except OSError as error:
        raise TransportError(
            f"Cannot load the TLS files ({error}). Check H2COORD_MQTT_CA_FILE, _CERT_FILE and _KEY_FILE."
        ) from None
    return context


def _packet_bytes() -> int:
    """Return the size of the largest packet to send to the broker."""
    limit = os.environ.get("H2COORD_MQTT_MAX_PACKET")
    if not limit:
        return PACKET_BYTES
    if not (limit.isascii() and limit.isdigit() and int(limit) >= _SMALLEST_PACKET_LIMIT):
        raise TransportError(f"H2COORD_MQTT_MAX_PACKET = {limit[:40]}: give the broker's limit in bytes, from 1024 up.")
    return int(limit)


class _Session:
    """A connection that a thread keeps alive, and makes anew when it breaks."""

    def __init__(self, address: str, listens_to: list[str], speaks_on: str) -> None:
        self.address = address
        self._url = urlsplit(address)
        self._topic = self._url.path.strip("/")
        self._listens_to = listens_to
        self._speaks_on = speaks_on
        uses_tls = self._url.scheme == "mqtts"
        try:
            self._port = self._url.port or (_DEFAULT_TLS_PORT if uses_tls else _DEFAULT_PORT)
        except ValueError:
            self._topic = ""  # A port that is no number is refused below, as a missing topic is.
        has_wildcard = "+" in address or "#" in address
        if not self._topic or not self._url.hostname or self._url.username or has_wildcard:
            raise TransportError("Give the address that the hub printed, such as mqtt://127.0.0.1:1883/h2coord/3f9c.")

        self._tls = tls_context() if uses_tls else None
        self._part_bytes = _packet_bytes() - len(self._topic.encode()) - _PACKET_OVERHEAD
        # One name for all its connections, so that the broker ends an old one before it admits the next.
        self._identifier = f"h2coord{secrets.token_hex(8)}"

        self._connections = 0
        """How many connections have been made so far, which is also the number of the current connection."""
        self._failure = "no answer yet"
        """Why there is no connection. Empty while there is one."""
        self._heard_s = 0.0
        """When the broker was last heard from, on the clock `system.now`."""
        self._patience_s = BROKER_TIMEOUT_S
        """Within about this time, `_probe_broker` gives up a connection that has gone silent."""

        self._inbox: queue.SimpleQueue[tuple[bytes, bytes]] = queue.SimpleQueue()  # (peer, frame)
        self._outbox: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue()  # (topic below the run's, packet)
        self._closing = asyncio.Event()
        self._first_attempt = threading.Event()
        """Set once the first attempt to connect has succeeded or failed."""
        self._loop = asyncio.SelectorEventLoop()
        # aiomqtt's callbacks can outlive their socket. The connection's loss is reported in any case.
        self._loop.set_exception_handler(lambda loop, context: _LOG.debug("%s", context))
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._stay_connected())

    async def _stay_connected(self) -> None:
        """Connect again and again until the session closes. Each attempt that fails doubles the wait."""
        wait_s = 0.0
        while not self._closing.is_set():
            connections_before = self._connections
            was_refused = False
            try:
                # aiomqtt does not reconnect, and a client that has been used cannot be trusted to connect again.
                async with self._new_client() as client:
                    await self._serve_connection(client)
            except* (aiomqtt.MqttError, OSError, ValueError) as errors:
                error = errors.exceptions[0]
                self._failure = str(error) or "connection lost"
                was_refused = self._connections == connections_before and _is_refusal(error)
            self._first_attempt.set()

            if self._connections != connections_before:
                wait_s = 0.0
            shortest_s, longest_s = AFTER_REFUSAL_S if was_refused else RECONNECT_S
            wait_s = min(max(2 * wait_s, shortest_s), longest_s)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), wait_s)

    def _new_client(self) -> aiomqtt.Client:
        return aiomqtt.Client(
            self._url.hostname or "",
            self._port,
            username=os.environ.get("H2COORD_MQTT_USERNAME"),
            password=os.environ.get("H2COORD_MQTT_PASSWORD"),
            identifier=self._identifier,
            will=aiomqtt.Will(f"{self._topic}/{self._speaks_on}", GONE),
            tls_context=self._tls,
            timeout=BROKER_TIMEOUT_S,
            logger=_LOG,
            # Without this, each small frame waits for the last one's acknowledgement.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )

    async def _subscribe(self, client: aiomqtt.Client, timeout_s: float) -> None:
        topics_at_qos_0 = [(f"{self._topic}/{topic}", 0) for topic in self._listens_to]
        codes = await client.subscribe(topics_at_qos_0, timeout=timeout_s)
        # A code is either a number or an object with the number as its `value`.
        if getattr(codes[0], "value", codes[0]) == _SUBSCRIPTION_REFUSED:
            raise aiomqtt.MqttCodeError(_NOT_AUTHORISED, f"not allowed to subscribe under {self._topic}")
        self._heard_s = system.now()

    async def _serve_connection(self, client: aiomqtt.Client) -> None:
        """Read and write over one connection, until it breaks or the session closes."""
        await self._subscribe(client, BROKER_TIMEOUT_S)
        self._outbox = asyncio.Queue()  # What was queued for an earlier connection is dropped.
        if self._connections > 0:
            self._outbox.put_nowait((self._speaks_on, BACK))
        self._connections += 1
        self._failure = ""
        self._first_attempt.set()

        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(task(client)) for task in (self._read, self._write, self._probe_broker)]
            await self._closing.wait()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._outbox.join(), FLUSH_S)
            for task in tasks:
                task.cancel()

    async def _read(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            self._heard_s = system.now()
            if isinstance(message.payload, bytes) and not message.retain:
                peer = message.topic.value.rpartition("/")[2].encode()
                self._on_packet(peer, message.payload)

    def _on_packet(self, peer: bytes, packet: bytes) -> None:
        """Handle a packet, in the loop's thread. `peer` is the last level of the packet's topic."""
        raise NotImplementedError

    async def _write(self, client: aiomqtt.Client) -> None:
        while True:
            topic, packet = await self._outbox.get()
            await client.publish(f"{self._topic}/{topic}", packet, timeout=math.inf)
            self._outbox.task_done()

    async def _probe_broker(self, client: aiomqtt.Client) -> None:
        """Notice a half-open connection, by subscribing again whenever the broker has been quiet.

        MQTT's keep-alive would also end the connection of a process that is only paused.
        """
        while True:
            await asyncio.sleep(self._patience_s / 4)
            heard_s = self._heard_s
            if heard_s < system.now() - self._patience_s / 4:
                try:
                    await self._subscribe(client, self._patience_s / 2)
                except aiomqtt.MqttError:
                    if self._heard_s == heard_s:  # Nothing else has come meanwhile either.
                        self._patience_s *= 2  # The answer may only have been queued on a slow link.
                        raise aiomqtt.MqttError("it stopped answering") from None

    def _publish(self, topic: str, frame: bytes, *, parts: bool) -> None:
        """Queue a frame for the loop's thread to send. With no connection, the frame is dropped."""
        if self._failure:
            return
        packets = split(frame, self._part_bytes) if parts else [frame]
        for packet in packets:
            self._loop.call_soon_threadsafe(self._outbox.put_nowait, (topic, packet))

    def trouble(self) -> str:
        if not self._failure:
            return ""
        text = f"The MQTT broker at {self._url.hostname}:{self._port} cannot be used ({self._failure})."
        if "authorized" in self._failure or "password" in self._failure:
            text += " Check H2COORD_MQTT_USERNAME and _PASSWORD."
        return text

    def close(self) -> None:
        with suppress(RuntimeError):  # The loop has already ended.
            self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(2 * FLUSH_S)


def _is_refusal(error: BaseException) -> bool:
    """Whether the broker refused the login or the subscription."""
    return isinstance(error, aiomqtt.MqttCodeError) and getattr(error.rc, "value", error.rc) in _REFUSAL_CODES


class MqttHub(_Session):
    grace_s = RECONNECT_GRACE_S
    drops_silently = True

    def __init__(self, broker: str, run: str, max_frame: int, timeout_s: float) -> None:
        """A path in the broker's URL replaces `h2coord` as the first level of the topics."""
        self._max_frame = max_frame
        self._joiners: dict[bytes, Joiner] = {}
        """One for each peer that knows frames in parts, and for no other."""
        self._gone_on_connection: dict[bytes, int | None] = {}
        """For each peer that has been sent a frame, the hub's connection on which its last will came, if it has."""

        prefix = broker if urlsplit(broker).path else f"{broker}/h2coord"
        super().__init__(f"{prefix}/{run}", listens_to=["hub/+"], speaks_on=f"peer/{EVERY_PEER}")
        self._patience_s = min(BROKER_TIMEOUT_S, timeout_s / 2)
        self._first_attempt.wait(3 * BROKER_TIMEOUT_S)
        trouble = self.trouble()
        if trouble:
            self.close()
            raise TransportError(f"{trouble} Check run.broker, and H2COORD_MQTT_CA_FILE if it has a private authority.")

    def _on_packet(self, peer: bytes, packet: bytes) -> None:
        if peer in self._gone_on_connection:
            self._gone_on_connection[peer] = self._connections if packet == GONE else None
        if packet in (GONE, BACK):
            return
        frame = self._joiners[peer].add(packet) if peer in self._joiners else packet
        if frame:
            self._inbox.put((peer, frame))

    def send(self, peer: bytes, frame: bytes) -> bool:
        self._publish(f"peer/{peer.decode()}", frame, parts=peer in self._joiners)
        # While the broker is away, no peer is known to be disconnected.
        # A broker that shuts down sends every will, and the hub may miss what comes after its own reconnection.
        # So a will counts only on the connection on which it came.
        return bool(self._failure) or self._gone_on_connection.setdefault(peer, None) != self._connections

    def receive(self, timeout_s: float) -> tuple[bytes, bytes] | None:
        return get_or_none(self._inbox, timeout_s)

    def advice(self) -> str:
        return "The broker may limit a packet's size: set H2COORD_MQTT_MAX_PACKET to that, in bytes, on each machine."

    def allow_parts(self, peer: bytes) -> None:
        self._joiners.setdefault(peer, Joiner(self._max_frame))


class MqttWorker(_Session):
    def __init__(self, address: str) -> None:
        name = secrets.token_hex(8)
        self._joiner = Joiner(MAX_FRAME)
        self._hub_accepts_parts = False
        self._hub_gone: tuple[int, float] | None = None
        """If the latest packet was the hub's last will: on which connection it came, and when."""
        super().__init__(address, listens_to=[f"peer/{name}", f"peer/{EVERY_PEER}"], speaks_on=f"hub/{name}")

    def _on_packet(self, peer: bytes, packet: bytes) -> None:
        self._hub_gone = (self._connections, system.now()) if packet == GONE else None
        if packet in (GONE, BACK):
            return
        frame = self._joiner.add(packet)
        if frame:
            self._inbox.put((peer, frame))

    def send(self, frame: bytes) -> None:
        self._publish(self._speaks_on, frame, parts=self._hub_accepts_parts)

    def receive(self, timeout_s: float) -> bytes | None:
        received = get_or_none(self._inbox, timeout_s)
        return received[1] if received else None

    def hub_is_gone(self) -> bool:
        if self._failure:
            return False  # Without the broker, nothing is known of the hub.
        # With no will, the time since it came is -inf. As at the hub, a will counts only on its own connection.
        will_connection, will_s = self._hub_gone or (0, math.inf)
        return will_connection == self._connections and system.now() - will_s > RECONNECT_GRACE_S

    def joined(self, timeout_s: float, *, parts: bool) -> None:
        self._patience_s = min(self._patience_s, timeout_s / 2)
        self._hub_accepts_parts = parts
