"""A field program's connection to the user's MQTT broker. paho keeps it alive in a thread of its own.

Messages go at QoS 0, and nothing is queued while there is no connection: by the time that it returns, a report or a
broadcast would be of no use.
"""

import logging
import os
import socket
import sys
import time
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from h2coord.errors import ScenarioError
from h2coord.wire.mqtt import tls_context
from h2coord.wire.transport import TransportError

KEEPALIVE_S = 5
# The first and the longest wait before connecting again.
RECONNECT_S = (0.1, 1.0)
# A broker ends a connection when another comes under the same name, so two such programs keep throwing each other out.
# The newcomer is the one that has had only short connections. After so many of them, it stands back for a while.
SHORT_CONNECTION_S = 1.5
MAX_SHORT_CONNECTIONS = 3
STAND_BACK_S = 30
# Past these, the oldest messages that wait for a tick are dropped, and a message is not read at all.
MAX_WAITING = 100_000
MAX_MESSAGE_BYTES = 2**22
FLUSH_S = 1.0

_LOG = logging.getLogger("h2coord.devices")


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    is_retained: bool
    arrived: float
    """In seconds since 1970."""


class Outgoing(NamedTuple):
    topic: str
    payload: str
    is_retained: bool = False


class BrokerLink:
    def __init__(self, url: str, name: str, subscriptions: list[str], will: Outgoing | None) -> None:
        """Start to connect, and go on trying. `name` is the client's identifier."""
        host, port, uses_tls = _parse_url(url)
        self._url = url
        self._subscriptions = subscriptions
        self._waiting: deque[Incoming] = deque(maxlen=MAX_WAITING)
        self._last_news = ""
        self._is_closing = False
        self._first_subscription: int | None = None
        self._connected_at = 0.0
        self._has_had_long_connection = False
        self.connections = 0
        self.events: deque[str] = deque(maxlen=100)
        """What has become of the connection, for the log."""

        self._client = client = Client(CallbackAPIVersion.VERSION2, name)
        username = os.environ.get("H2COORD_MQTT_USERNAME")
        if username:
            client.username_pw_set(username, os.environ.get("H2COORD_MQTT_PASSWORD"))
        if uses_tls:
            try:
                client.tls_set_context(tls_context())
            except TransportError as error:
                raise ScenarioError(str(error)) from None
        if will:
            client.will_set(will.topic, will.payload)
        client.suppress_exceptions = True  # An error in a callback must not end paho's thread.
        client.reconnect_delay_set(*RECONNECT_S)  # type: ignore[arg-type]
        client.on_socket_open = self._on_socket_open
        client.on_connect = self._on_connect
        client.on_connect_fail = self._on_connect_fail
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message
        client.connect_async(host, port, KEEPALIVE_S)
        client.loop_start()

    def _tell(self, level: int, news: str) -> None:
        """Say what has become of the connection, but not again on each attempt."""
        if news != self._last_news and not self._is_closing:
            self._last_news = news
            self.events.append(news)
            _LOG.log(level, news)

    def _on_socket_open(self, client: Client, data: object, opened: Any) -> None:
        # Without this, each small message waits for the last one's acknowledgement.
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _on_connect(self, client: Client, data: object, flags: object, code: Any, properties: object) -> None:
        if code.is_failure:
            fix = "Check H2COORD_MQTT_USERNAME and H2COORD_MQTT_PASSWORD."
            self._tell(logging.WARNING, f"The broker at {self._url} refuses this program: {code}. {fix}")
        else:
            _, self._first_subscription = client.subscribe([(topic, 0) for topic in self._subscriptions])

    def _on_connect_fail(self, client: Client, data: object) -> None:
        # paho calls this while it handles the error, and does not pass the error on.
        error = sys.exception()
        self._tell(logging.WARNING, f"Cannot reach the broker at {self._url} ({error}). This program keeps trying.")

    def _on_subscribe(self, client: Client, data: object, number: int, codes: list[Any], properties: object) -> None:
        if number != self._first_subscription:
            return
        refused = [topic for topic, code in zip(self._subscriptions, codes, strict=False) if code.is_failure]
        self.connections += 1
        self._connected_at = time.monotonic()
        if refused:
            self._tell(logging.WARNING, f"The broker does not let this program read {refused[0]}. Check its ACL.")
        else:
            self._tell(logging.INFO, f"Connected to {self._url}.")

    def _on_disconnect(self, client: Client, data: object, flags: object, code: Any, properties: object) -> None:
        if self._last_news.startswith("Connected"):
            self._note_loss()
        elif not self._last_news:
            fix = "Check the port, and whether the broker wants mqtts:// or a client certificate."
            self._tell(logging.WARNING, f"The broker at {self._url} hangs up. {fix}")

    def _note_loss(self) -> None:
        self._has_had_long_connection |= time.monotonic() - self._connected_at > SHORT_CONNECTION_S
        news = f"Lost the connection to {self._url}."
        if self._has_had_long_connection or self.connections < MAX_SHORT_CONNECTIONS:
            self._client.reconnect_delay_set(*RECONNECT_S)  # type: ignore[arg-type]
        else:
            self._client.reconnect_delay_set(STAND_BACK_S, STAND_BACK_S)
            news += f" No connection has lasted, as when this program runs twice. This copy waits {STAND_BACK_S} s."
        self._tell(logging.WARNING, news)

    def _on_message(self, client: Client, data: object, message: Any) -> None:
        payload = message.payload if len(message.payload) <= MAX_MESSAGE_BYTES else b""
        self._waiting.append(Incoming(message.topic, payload, bool(message.retain), time.time()))

    def take(self) -> list[Incoming]:
        """Return what has arrived since the last call."""
        return [self._waiting.popleft() for _ in range(len(self._waiting))]

    def publish(self, messages: list[Outgoing]) -> None:
        for topic, payload, is_retained in messages:
            self._client.publish(topic, payload, retain=is_retained)

    def subscribe_again(self, topic: str) -> None:
        self._client.subscribe(topic)

    def close(self, goodbye: Outgoing | None) -> None:
        self._is_closing = True
        if goodbye:
            with suppress(RuntimeError, ValueError):  # There is no connection.
                self._client.publish(goodbye.topic, goodbye.payload).wait_for_publish(FLUSH_S)
        # paho's thread is a daemon and may be inside an attempt to connect, so it is not waited for.
        self._client.disconnect()


def _parse_url(url: str) -> tuple[str, int, bool]:
    """Return the host, the port, and whether to use TLS."""
    if "@" in url:
        raise ScenarioError("--broker holds credentials. Set H2COORD_MQTT_USERNAME and H2COORD_MQTT_PASSWORD instead.")
    with suppress(ValueError):
        parts = urlsplit(url)
        uses_tls = parts.scheme == "mqtts"
        if parts.scheme in ("mqtt", "mqtts") and parts.hostname and parts.port != 0 and not parts.path.strip("/"):
            return parts.hostname, parts.port or (8883 if uses_tls else 1883), uses_tls
    raise ScenarioError(
        f"--broker {url[:80]}: give a URL such as mqtt://127.0.0.1:1883, or mqtts://… for TLS. A topic goes in --topic."
    )
