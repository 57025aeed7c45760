"""MQTT through aiomqtt. A run's address is its broker's URL and its own topic: mqtt://host:port/h2coord/<run>.

Frames go at QoS 0 and may be lost with the broker. The protocol repeats what has been lost.

A broker does not tell one client that another has gone. So each leaves the last will GONE, and says BACK when it has
reconnected.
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
from h2coord.wire.inprocess import take
from h2coord.wire.parts import Joiner, split
from h2coord.wire.transport import RECONNECT_GRACE_S, TransportError

# The first and the longest wait before connecting again. A broker that has refused the login is asked far less often.
RECONNECT_S, AFTER_REFUSAL_S = (0.1, 1.0), (2.0, 30.0)
BROKER_TIMEOUT_S = 5.0
FLUSH_S = 1.0
# Brokers commonly refuse packets of over 128 KiB, and some of over 64 KiB.
PACKET_BYTES = 60_000
GONE, BACK = b"gone", b"back"
EVERY_PEER = "all"

# Losing the broker is reported once, by the run, rather than by the client at each attempt.
_LOG = logging.getLogger("h2coord.mqtt")
_LOG.addHandler(logging.NullHandler())


def tls_context() -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=os.environ.get("H2COORD_MQTT_CA_FILE"))
        if certificate := os.environ.get("H2COORD_MQTT_CERT_FILE"):
            context.load_cert_chain(certificate, os.environ.get("H2COORD_MQTT_KEY_FILE"))
    except OSError as error:
        raise TransportError(
            f"Cannot load the TLS files ({error}). Check H2COORD_MQTT_CA_FILE, _CERT_FILE and _KEY_FILE."
        ) from None
    return context


def _packet_bytes() -> int:
    given = os.environ.get("H2COORD_MQTT_MAX_PACKET")
    if given and not (given.isascii() and given.isdigit() and int(given) >= 1024):
        raise TransportError(f"H2COORD_MQTT_MAX_PACKET = {given[:40]}: give the broker's limit in bytes, from 1024 up.")
    return int(given) if given else PACKET_BYTES


class _Session:
    """A connection that a thread keeps alive, and makes anew when it breaks."""

    def __init__(self, address: str, listens_to: list[str], speaks_on: str) -> None:
        self.address = address
        self._url = urlsplit(address)
        self._topic = self._url.path.strip("/")
        self._listens_to, self._speaks_on = listens_to, speaks_on
        try:
            self._port = self._url.port or (8883 if self._url.scheme == "mqtts" else 1883)
        except ValueError:
            self._topic = ""
        if not (self._topic and self._url.hostname) or self._url.username or set("+#") & set(address):
            raise TransportError("Give the address that the hub printed, such as mqtt://127.0.0.1:1883/h2coord/3f9c.")
        self._tls = tls_context() if self._url.scheme == "mqtts" else None
        # The packet also holds the topic and a few bytes of header.
        self._part_bytes = _packet_bytes() - len(self._topic.encode()) - 128
        # One name for all its connections, so that the broker ends an old one before it admits the next.
        self._identifier = f"h2coord{secrets.token_hex(8)}"
        self._connections, self._heard_s, self._patience_s = 0, 0.0, BROKER_TIMEOUT_S
        self._inbox: queue.SimpleQueue[tuple[bytes, bytes]] = queue.SimpleQueue()
        self._outbox: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue()
        self._closing = asyncio.Event()
        self._first_attempt = threading.Event()
        self._failure = "no answer yet"
        self._loop = asyncio.SelectorEventLoop()
        # aiomqtt's callbacks can outlive their socket. The connection's loss is reported in any case.
        self._loop.set_exception_handler(lambda loop, context: _LOG.debug("%s", context))
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._stay_connected())

    async def _stay_connected(self) -> None:
        wait_s = 0.0
        while not self._closing.is_set():
            waits_s, connections = RECONNECT_S, self._connections
            try:
                # aiomqtt does not reconnect, and a used client cannot be trusted to.
                async with self._new_client() as client:
                    await self._converse(client)
            except* (aiomqtt.MqttError, OSError, ValueError) as errors:
                self._failure = str(errors.exceptions[0]) or "connection lost"
                if isinstance(errors.exceptions[0], aiomqtt.MqttCodeError) and connections == self._connections:
                    waits_s = AFTER_REFUSAL_S if _is_refusal(errors.exceptions[0]) else RECONNECT_S
            self._first_attempt.set()
            wait_s = min(max(2 * wait_s * (connections == self._connections), waits_s[0]), waits_s[1])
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
        granted = await client.subscribe(
            [(f"{self._topic}/{topic}", 0) for topic in self._listens_to], timeout=timeout_s
        )
        if getattr(granted[0], "value", granted[0]) == 0x80:
            raise aiomqtt.MqttCodeError(5, f"not allowed to subscribe under {self._topic}")
        self._heard_s = system.now()

    async def _converse(self, client: aiomqtt.Client) -> None:
        await self._subscribe(client, BROKER_TIMEOUT_S)
        self._outbox = asyncio.Queue()
        if self._connections:
            self._outbox.put_nowait((self._speaks_on, BACK))
        self._connections += 1
        self._failure = ""
        self._first_attempt.set()
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(task(client)) for task in (self._read, self._write, self._watch)]
            await self._closing.wait()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._outbox.join(), FLUSH_S)
            for task in tasks:
                task.cancel()

    async def _read(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            self._heard_s = system.now()
            if isinstance(message.payload, bytes) and not message.retain:
                self._take(message.topic.value.rpartition("/")[2].encode(), message.payload)

    def _take(self, peer: bytes, packet: bytes) -> None:
        raise NotImplementedError

    async def _write(self, client: aiomqtt.Client) -> None:
        while True:
            topic, packet = await self._outbox.get()
            await client.publish(f"{self._topic}/{topic}", packet, timeout=math.inf)
            self._outbox.task_done()

    async def _watch(self, client: aiomqtt.Client) -> None:
        """Notice a half-open connection. MQTT's keep-alive would also end that of a process that is only paused."""
        while True:
            await asyncio.sleep(self._patience_s / 4)
            if (heard_s := self._heard_s) < system.now() - self._patience_s / 4:
                try:
                    await self._subscribe(client, self._patience_s / 2)
                except aiomqtt.MqttError:
                    if self._heard_s == heard_s:
                        self._patience_s *= 2  # The answer may only have been queued on a slow link.
                        raise aiomqtt.MqttError("it stopped answering") from None

    def _publish(self, topic: str, frame: bytes, *, parts: bool) -> None:
        if not self._failure:
            for packet in split(frame, self._part_bytes) if parts else [frame]:
                self._loop.call_soon_threadsafe(self._outbox.put_nowait, (topic, packet))

    def trouble(self) -> str:
        if not self._failure:
            return ""
        login = " Check H2COORD_MQTT_USERNAME and _PASSWORD." * (
            "authorized" in self._failure or "password" in self._failure
        )
        return f"The MQTT broker at {self._url.hostname}:{self._port} cannot be used ({self._failure}).{login}"

    def close(self) -> None:
        with suppress(RuntimeError):  # The loop has already ended.
            self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(2 * FLUSH_S)


def _is_refusal(error: aiomqtt.MqttCodeError) -> bool:
    """A bad name or password, or no authority: 4 and 5 in MQTT 3.1.1, and 134 and 135 as paho reports them."""
    return getattr(error.rc, "value", error.rc) in (4, 5, 134, 135)


class MqttHub(_Session):
    grace_s = RECONNECT_GRACE_S
    drops_silently = True

    def __init__(self, broker: str, run: str, max_frame: int, timeout_s: float) -> None:
        """A path in the broker's URL replaces `h2coord` as the first level of the topics."""
        self._max_frame = max_frame
        self._joiners: dict[bytes, Joiner] = {}
        # Each peer that has been sent something, and on which of the hub's connections its last will came.
        self._gone: dict[bytes, int | None] = {}
        super().__init__(
            f"{broker}{'' if urlsplit(broker).path else '/h2coord'}/{run}", ["hub/+"], f"peer/{EVERY_PEER}"
        )
        self._patience_s = min(BROKER_TIMEOUT_S, timeout_s / 2)
        self._first_attempt.wait(3 * BROKER_TIMEOUT_S)
        if trouble := self.trouble():
            self.close()
            raise TransportError(f"{trouble} Check run.broker, and H2COORD_MQTT_CA_FILE if it has a private authority.")

    def _take(self, peer: bytes, packet: bytes) -> None:
        if peer in self._gone:
            self._gone[peer] = self._connections if packet == GONE else None
        if packet not in (GONE, BACK) and (
            frame := self._joiners[peer].take(packet) if peer in self._joiners else packet
        ):
            self._inbox.put((peer, frame))

    def send(self, peer: bytes, frame: bytes) -> bool:
        self._publish(f"peer/{peer.decode()}", frame, parts=peer in self._joiners)
        # A broker that shuts down sends every will, and the hub may miss what comes after its own reconnection.
        return bool(self._failure) or self._gone.setdefault(peer, None) != self._connections

    def receive(self, timeout_s: float) -> tuple[bytes, bytes] | None:
        return take(self._inbox, timeout_s)

    def advice(self) -> str:
        return "The broker may limit a packet's size: set H2COORD_MQTT_MAX_PACKET to that, in bytes, on each machine."

    def allow_parts(self, peer: bytes) -> None:
        self._joiners.setdefault(peer, Joiner(self._max_frame))


class MqttWorker(_Session):
    def __init__(self, address: str) -> None:
        name = secrets.token_hex(8)
        self._joiner, self._parts = Joiner(MAX_FRAME), False
        self._hub_gone: tuple[int, float] | None = None
        super().__init__(address, [f"peer/{name}", f"peer/{EVERY_PEER}"], f"hub/{name}")

    def _take(self, peer: bytes, packet: bytes) -> None:
        self._hub_gone = (self._connections, system.now()) if packet == GONE else None
        if packet not in (GONE, BACK) and (frame := self._joiner.take(packet)):
            self._inbox.put((peer, frame))

    def send(self, frame: bytes) -> None:
        self._publish(self._speaks_on, frame, parts=self._parts)

    def receive(self, timeout_s: float) -> bytes | None:
        received = take(self._inbox, timeout_s)
        return received[1] if received else None

    def hub_is_gone(self) -> bool:
        connection, since_s = self._hub_gone or (0, math.inf)
        return not self._failure and connection == self._connections and system.now() - since_s > RECONNECT_GRACE_S

    def joined(self, timeout_s: float, *, parts: bool) -> None:
        self._patience_s, self._parts = min(self._patience_s, timeout_s / 2), parts
