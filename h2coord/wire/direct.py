"""A worker's end of a Unix socket, which speaks ZeroMQ's protocol (ZMTP 3.0, RFC 23) with no libzmq.

libzmq hands every frame to a thread of its own, so a round in lock-step would wake two threads in each worker. Here the
worker reads and writes the socket itself, and the hub's ROUTER sees an ordinary DEALER. Nothing else of libzmq is
missed: this end is only for the hub's own children, which need no keys and never reconnect.
"""

import socket
import struct

from h2coord.common import system
from h2coord.wire.transport import TransportError

# A frame is a byte of flags, the length of its body, and the body.
MORE = 1  # The message has another frame.
LONG = 2  # The length takes eight bytes, and not one.
COMMAND = 4
GREETING_BYTES = 64

# The signature, the version, and the mechanism, which is no security.
_GREETING = (b"\xff" + bytes(8) + b"\x7f" + b"\3\0" + b"NULL").ljust(GREETING_BYTES, b"\0")
_READY = b"\x05READY" + b"\x0bSocket-Type" + b"\0\0\0\x06DEALER"
_LONG_HEADER = struct.Struct(">BQ")
_SHORT_HEADERS = [bytes([0, length]) for length in range(256)]
# A frame up to this size takes one system call. For a larger one, a second call costs less than a copy.
_ONE_CALL_BYTES = 4096
_TIMEVAL = struct.Struct("ll")


class DirectWorker:
    def __init__(self, address: str, patience_s: float) -> None:
        """The hub must be listening already. `patience_s` bounds the handshake."""
        self.address = address
        self._socket = system.unix_socket()
        self._unread = bytearray()
        self._timeout_s = 0.0
        self._is_closed = False
        try:
            self._socket.settimeout(patience_s)
            self._socket.connect(address.removeprefix("ipc://"))
            self._shake_hands()
            self._socket.settimeout(None)
        except OSError as error:
            self.close()
            raise TransportError(f"Cannot connect to {address!r}: {error.strerror or error}.") from None

    def _shake_hands(self) -> None:
        self._socket.sendall(_GREETING)
        self._read_exactly(GREETING_BYTES)
        self._socket.sendall(bytes([COMMAND, len(_READY)]) + _READY)
        _, length = self._read_exactly(2)
        self._read_exactly(length)  # The hub's READY.

    def _read_exactly(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            piece = self._socket.recv(size - len(data))
            if not piece:
                raise ConnectionResetError("the hub hung up")
            data += piece
        return data

    def joined(self, timeout_s: float, *, parts: bool) -> None:
        # libzmq reads all that comes, so a send waits only while the hub's whole process is stopped.
        self._set_timeout(socket.SO_SNDTIMEO, timeout_s)

    def _set_timeout(self, option: int, timeout_s: float) -> None:
        """The kernel's own time-outs save the call of `poll` that Python's would make."""
        microseconds = max(int(min(timeout_s, 1e9) * 1e6), 1)  # Zero would mean no limit.
        self._socket.setsockopt(socket.SOL_SOCKET, option, _TIMEVAL.pack(*divmod(microseconds, 10**6)))

    def send(self, frame: bytes) -> None:
        if self._is_closed:
            return
        try:
            if len(frame) < len(_SHORT_HEADERS):
                self._socket.sendall(_SHORT_HEADERS[len(frame)] + frame)
            elif len(frame) <= _ONE_CALL_BYTES:
                self._socket.sendall(_LONG_HEADER.pack(LONG, len(frame)) + frame)
            else:
                self._socket.sendall(_LONG_HEADER.pack(LONG, len(frame)))
                self._socket.sendall(frame)
        except OSError:
            # Half a frame may have gone, so nothing more can be sent. What the hub has sent can still be read.
            self._is_closed = True

    def receive(self, timeout_s: float) -> bytes | None:
        if timeout_s != self._timeout_s:
            self._set_timeout(socket.SO_RCVTIMEO, timeout_s)
            self._timeout_s = timeout_s
        if not self._unread:
            data = self._read(_ONE_CALL_BYTES)
            if len(data) > 1 and not data[0] and len(data) == 2 + data[1]:  # Just one short frame, as most grants are.
                return data[2:]
            self._unread += data
        return self._next_frame() if self._unread else None

    def _read(self, size: int) -> bytes:
        """Return nothing if the time ran out, or if the hub is gone."""
        try:
            data = self._socket.recv(size)
        except BlockingIOError:
            return b""
        except OSError:
            data = b""
        if not data:
            self._is_closed = True
        return data

    def _next_frame(self) -> bytes | None:
        """Read on until a frame is whole. If the time runs out, the next call goes on from there."""
        unread = self._unread
        is_long = unread[0] & LONG
        start = _LONG_HEADER.size if is_long else 2
        if not self._fill(start):
            return None
        end = start + int.from_bytes(unread[1:start])
        if not self._fill(end):
            return None
        is_command = unread[0] & COMMAND
        frame = bytes(memoryview(unread)[start:end])
        del unread[:end]
        return None if is_command else frame

    def _fill(self, size: int) -> bool:
        while len(self._unread) < size:
            data = self._read(min(size - len(self._unread), 2**20))
            if not data:
                return False
            self._unread += data
        return True

    def hub_is_gone(self) -> bool:
        return self._is_closed

    def trouble(self) -> str:
        return ""

    def close(self) -> None:
        self._socket.close()
