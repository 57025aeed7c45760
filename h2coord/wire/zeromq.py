"""ZeroMQ: the hub is a ROUTER and each worker a DEALER. Calls block, which beats asyncio on the hot path.

ZeroMQ reconnects by itself, and reports a refused key or a lost connection only as an event on a monitor socket. Both
ends read those events when they are asked what is wrong. A hub that other machines can reach must have keys.
"""

import os
import secrets
import socket
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from urllib.parse import urlsplit

import zmq
from zmq.utils import z85

from h2coord.common import system
from h2coord.wire.codec import MAX_FRAME
from h2coord.wire.keys import ClientKeys, HubKeys, is_local
from h2coord.wire.transport import RECONNECT_GRACE_S, TransportError

# How long a closing socket may take to send what is queued.
LINGER_MS = 500
# Plain integers are quicker to pass than pyzmq's enums.
_MORE = int(zmq.SNDMORE)
_NO_BLOCK = int(zmq.NOBLOCK)
_HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
# Room for a large fleet whose workers all connect at once.
_BACKLOG = 4096
# What each further part of a message counts for beside its bytes, since an empty part takes memory too.
_PART_OVERHEAD = 64
# A worker's first and longest wait before it tries to connect again.
_RECONNECT_MS = 20
_LONGEST_RECONNECT_MS = 250
# The longest silence after which a worker first suspects a half-open connection.
_LONGEST_PATIENCE_S = 5


class _Socket:
    """What both ends share: a socket in a context of its own, and a monitor that collects the socket's `events`."""

    def __init__(self, kind: int, max_frame: int, address: str, events: int) -> None:
        self.context = zmq.Context()
        self.socket = self.context.socket(kind)
        # The protocol bounds what is queued. A high-water mark would only drop frames silently.
        self.socket.hwm = 0
        self.socket.linger = LINGER_MS
        self.socket.maxmsgsize = max_frame
        self.socket.ipv6 = "[" in address  # As in tcp://[::1]:5555.
        # A connection to a Unix socket ends only with its process.
        self.grace_s = RECONNECT_GRACE_S if address.startswith("tcp") else 0.0
        self._timeout_s: float | None = None  # The socket's timeout, kept so that it is set only when it changes.
        # Straight to the compiled method: pyzmq's wrapper only adds options that are not used here.
        self._send = super(zmq.Socket, self.socket).send

        self.socket.monitor("inproc://events", events)
        self._monitor = self.context.socket(zmq.PAIR)
        self._monitor.hwm = 0  # Or unread events would block ZeroMQ's own thread.
        self._monitor.connect("inproc://events")

    def events(self) -> Iterator[int]:
        """Yield the code of each event on the connections since the last call."""
        while self._monitor.poll(0):
            event = self._monitor.recv_multipart()[0]
            yield struct.unpack_from("=H", event)[0]  # An event begins with its code, in 16 bits.

    def receive_first_part(self, timeout_s: float) -> bytes | None:
        """Wait for a message and return its first part: the peer's name at the hub, and the frame at a worker."""
        if timeout_s != self._timeout_s:
            self.socket.setsockopt(zmq.RCVTIMEO, max(int(timeout_s * 1000), 0))
            self._timeout_s = timeout_s
        try:
            return self.socket.recv()
        except zmq.Again:
            # ZeroMQ counts whole milliseconds, and the real clock needs the rest.
            if 0 < timeout_s < 0.001:
                time.sleep(timeout_s)
            return None

    def close(self) -> None:
        self.socket.monitor(None, 0)
        self._monitor.close(0)
        self.socket.close()
        self.context.term()


class ZmqHub(_Socket):
    drops_silently = False

    def __init__(self, address: str, max_frame: int, keys: HubKeys | None = None) -> None:
        if keys is None and not is_local(address):
            raise TransportError(
                f"{address} is open to other machines, so it needs keys. "
                "Make them with `h2coord keys DIR`, and pass --keys DIR."
            )

        super().__init__(zmq.ROUTER, max_frame, address, _HANDSHAKE_FAILED)
        self.socket.router_mandatory = True  # Sending to a peer that is gone then raises EHOSTUNREACH.
        # A worker that reconnects takes over from its old connection, which may look alive from here.
        self.socket.router_handover = True
        self.socket.backlog = _BACKLOG
        self._max_frame = max_frame
        self._has_keys = keys is not None
        self._advice = ""
        if keys:
            self._require_keys(keys)

        try:
            self.socket.bind(address)
        except zmq.ZMQError as error:
            self.close()
            raise TransportError(
                f"Cannot listen on {address}: {os.strerror(error.errno or 0)}. "
                "Set run.listen to a free port on one of this machine's IP addresses; the port * picks one."
            ) from None
        self.address = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def _require_keys(self, keys: HubKeys) -> None:
        """Encrypt the traffic, and admit only the listed clients."""
        # CURVE alone would admit anyone who knows the hub's public key.
        requests = self.context.socket(zmq.REP)
        requests.bind("inproc://zeromq.zap.01")  # Where ZeroMQ asks whether to admit a client.
        threading.Thread(target=_authenticate, args=(requests, keys.clients), daemon=True).start()
        self.socket.curve_secretkey = keys.secret
        self.socket.curve_server = True

    def send(self, peer: bytes, frame: bytes) -> bool:
        try:
            self._send(peer, _MORE)
            self._send(frame)
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            return False
        return True

    def receive(self, timeout_s: float) -> tuple[bytes, bytes] | None:
        peer = self.receive_first_part(timeout_s)
        if peer is None:
            return None
        part = self.socket.recv(copy=False)
        if part.more:
            return peer, self._discard_multipart(part)
        return peer, part.bytes

    def _discard_multipart(self, part: zmq.Frame) -> bytes:
        """Drain a message of several parts, which the protocol does not allow.

        Returns a stand-in frame that the hub rejects, and rejects as oversized if the parts together are.
        """
        size = len(part)
        descriptor = part.get(zmq.SRCFD)  # Of the connection on which the message came.
        while part.more:
            part = self.socket.recv(copy=False)
            size += len(part) + _PART_OVERHEAD
        if size > self._max_frame:
            _hang_up(int(descriptor), self.address)
        # So many zero bytes, which are no message. The launcher sets `_max_frame` above the hub's own cap.
        return bytes(min(size, self._max_frame))

    def trouble(self) -> str:
        return ""

    def advice(self) -> str:
        for event in self.events():
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self._advice = "A client was refused, as its .key file is not in the hub's folder of keys."
            elif self._has_keys:
                self._advice = "A client came with no keys, or with another hub's hub.key. Give it --keys."
            else:
                self._advice = "A client came with keys, which this hub has none of, or does not speak ZeroMQ."
        return self._advice

    def allow_parts(self, peer: bytes) -> None:
        """ZeroMQ carries a frame of any size."""


def _hang_up(descriptor: int, address: str) -> None:
    """Close one peer's connection. ZeroMQ has no call for this, and hangs up only when a single part is too large."""
    with suppress(OSError, ValueError), socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as connection:
        # The descriptor may have passed to something else since the message came.
        if address.startswith("tcp") and connection.getsockname()[1] == urlsplit(address).port:
            connection.getpeername()  # Raises for the listening socket, which has the same port.
            connection.shutdown(socket.SHUT_RDWR)


def _authenticate(requests: "zmq.Socket[bytes]", clients: frozenset[bytes]) -> None:
    """Answer ZeroMQ's authentication requests (ZAP) until the hub closes. pyzmq's own needs tornado on Windows."""
    with requests, suppress(zmq.ContextTerminated):
        while True:
            version, request, _domain, _address, _name, mechanism, *credentials = requests.recv_multipart()
            admitted = mechanism == b"CURVE" and z85.encode(credentials[0]) in clients
            # The status is as in HTTP. Its text, the user's id and the metadata are left empty.
            requests.send_multipart([version, request, b"200" if admitted else b"400", b"", b"", b""])


class ZmqWorker(_Socket):
    def __init__(self, address: str, keys: ClientKeys | None = None) -> None:
        events = _HANDSHAKE_FAILED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
        super().__init__(zmq.DEALER, MAX_FRAME, address, events)
        self.address = address
        # The hub knows the worker by this name again after a broken connection.
        self.socket.routing_id = secrets.token_hex(16).encode()
        self.socket.reconnect_ivl = _RECONNECT_MS
        self.socket.reconnect_ivl_max = _LONGEST_RECONNECT_MS

        self._has_keys = keys is not None
        self._trouble = "Nothing accepts a connection there."
        self._down_since: float | None = system.now()
        """Since when there has been no connection. None while there is one."""
        # A frame only sets a flag. The clock is read when a silence begins, which keeps it off the hot path.
        self._just_heard = False
        self._silent_since = system.now()
        self._patience_s = float("inf")
        """The silence after which to connect anew. Infinite until the worker has joined, and over a Unix socket."""

        if keys:
            self.socket.curve_serverkey = keys.hub_public
            self.socket.curve_publickey = keys.public
            self.socket.curve_secretkey = keys.secret
        try:
            self.socket.ipv6 = self.socket.ipv6 or _has_only_ipv6(address)
            self.socket.connect(address)
        except zmq.ZMQError as error:
            self.close()
            raise TransportError(
                f"Cannot connect to {address!r}: {os.strerror(error.errno or 0)}. "
                "Give the address that the hub printed, such as tcp://127.0.0.1:5555."
            ) from None

    def send(self, frame: bytes) -> None:
        try:  # noqa: SIM105  A context manager is slow here.
            self._send(frame, _NO_BLOCK)
        except zmq.Again:
            pass

    def receive(self, timeout_s: float) -> bytes | None:
        frame = self.receive_first_part(timeout_s)
        if frame is not None:
            self._just_heard = True
        elif self._just_heard:
            self._just_heard = False
            self._silent_since = system.now()
        elif system.now() - self._silent_since > self._patience_s and self._down_since is None:
            # The hub sends heartbeats, so the connection may be half open. Or a large frame is on a slow link, which
            # is why each try waits twice as long.
            self._silent_since = system.now()
            self._patience_s *= 2
            self._reconnect()
        return frame

    def _reconnect(self) -> None:
        self.socket.linger = 0
        self.socket.disconnect(self.address)
        self.socket.linger = LINGER_MS
        self.socket.connect(self.address)

    def _follow_events(self) -> None:
        for event in self.events():
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._down_since = None
                self._trouble = ""
            elif event == zmq.EVENT_DISCONNECTED:
                self._down_since = self._down_since or system.now()
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self._trouble = "The hub refused this key. Its .key file must be in the hub's folder of keys."
            elif self._has_keys:
                self._trouble = "The handshake failed: that hub has no keys, or another hub.key than this worker's."
            else:
                self._trouble = "The handshake failed: that hub needs --keys, or it is no hub."

    def hub_is_gone(self) -> bool:
        self._follow_events()
        return self._down_since is not None and system.now() - self._down_since >= self.grace_s

    def trouble(self) -> str:
        self._follow_events()
        return self._trouble

    def joined(self, timeout_s: float, *, parts: bool) -> None:
        if self.grace_s:  # Only TCP has a grace, and only TCP can be half open.
            self._patience_s = min(timeout_s / 3, _LONGEST_PATIENCE_S)

    def close(self) -> None:
        if self.trouble() or self._down_since is not None:  # No hub would take what is queued.
            self.socket.linger = 0
        super().close()


def _has_only_ipv6(address: str) -> bool:
    """Whether the host has only IPv6 addresses.

    ZeroMQ tries one address for a name, and a hub that listens on a name prefers IPv4.
    """
    host = address.removeprefix("tcp://").rpartition(":")[0]
    is_ipv4_address = host.replace(".", "").isdigit()
    if not address.startswith("tcp://") or is_ipv4_address:
        return False
    try:
        return all(family == socket.AF_INET6 for family, *_ in socket.getaddrinfo(host, None))
    except (OSError, UnicodeError):
        return False
