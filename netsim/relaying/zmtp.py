"""A ZeroMQ connection, read as ZMTP 3 (ZeroMQ RFCs 23 and 37).

An XPUB socket cannot give each subscriber its own losses and delays. Reading the connection itself can, and leaves the
subscriptions and the handshake to the two real sockets.
"""

import re
from collections.abc import Callable

from h2coord.netsim.relaying.network import DOWN, UP, RelayedLinks
from h2coord.netsim.relaying.session import MAX_MESSAGE_BYTES, CannotRelay, Session, check_size

GREETING_BYTES = 64
MORE, LONG, COMMAND = 1, 2, 4
SENDERS, RECEIVERS = (b"PUB", b"XPUB", b"PUSH"), (b"SUB", b"XSUB", b"PULL")
_SOCKET_TYPE = re.compile(rb"\x0bSocket-Type\0\0\0(.)", re.DOTALL | re.IGNORECASE)


class ZmtpSession(Session):
    def __init__(self, network: RelayedLinks, topic: str | None, on_end: Callable[[Session], object]) -> None:
        super().__init__(network, topic, on_end)
        self._prefix = (topic or "").encode(errors="surrogateescape")
        self._greetings = {UP: b"", DOWN: b""}
        self._socket_types: dict[str, bytes] = {}
        self._scanned = {UP: 0, DOWN: 0}
        """How much of an unfinished message consists of whole frames."""

    def read(self, direction: str, data: bytearray) -> int:
        start = written = self._greet(direction, data)
        at, size, passed = start + self._scanned[direction], len(data), 0
        # On a clear link, messages are only counted, and go on together.
        is_clear = not self._prefix and self._is_impaired(direction) and self.is_clear(direction)
        while at + 1 < size:
            flags = data[at]
            end = _frame(data, at)[1] if flags & LONG else at + 2 + data[at + 1]
            if end - start > MAX_MESSAGE_BYTES:
                check_size(end - start)
            if end > size:
                break
            at = end
            if flags & MORE:
                continue
            if is_clear and not flags & COMMAND:
                passed += 1
            else:
                self.write(direction, bytes(data[written:start]))
                self._handle(direction, bytes(data[start:at]))
                written = at
            start = at
        self.pass_on(direction, bytes(data[written:start]), passed)
        self._scanned[direction] = at - start
        return start

    def _is_impaired(self, direction: str) -> bool:
        return UP in self._socket_types and self._socket_types.get(direction) in SENDERS

    def _greet(self, direction: str, data: bytearray) -> int:
        """Each side waits for a part of the other's greeting, so it is passed on as it comes."""
        if part := bytes(data[: GREETING_BYTES - len(self._greetings[direction])]):
            greeting = self._greetings[direction] = self._greetings[direction] + part
            if greeting[0] != 255 or b"" < greeting[10:11] < b"\3":
                raise CannotRelay("it does not speak ZMTP 3. Use ZeroMQ 4 or later, or mqtt:// for a broker")
            if len(greeting) >= 32 and greeting[12:32].rstrip(b"\0") not in (b"NULL", b"PLAIN"):
                raise CannotRelay("encrypted messages cannot be dropped or reordered. Switch off CURVE for the test")
            self.write(direction, part)
        return len(part)

    def _handle(self, direction: str, message: bytes) -> None:
        is_command = message[0] & COMMAND
        if is_command and direction not in self._socket_types and (found := _SOCKET_TYPE.search(message)):
            kind = self._socket_types[direction] = message[found.end() : found.end() + found[1][0]]
            if kind not in SENDERS + RECEIVERS:
                raise CannotRelay(f"a {kind[:10]!r} socket cannot be relayed. Use PUB and SUB, or PUSH and PULL")
            if direction == UP:
                self.join(self.name)
        if not is_command and self._is_impaired(direction) and message.startswith(self._prefix, *_frame(message, 0)):
            self.carry(direction, message)
        else:
            self.write(direction, message)


def _frame(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """Where its body starts and ends. If its size has not all come, the end is still past the data."""
    body = at + (9 if data[at] & LONG else 2)
    return body, body + int.from_bytes(data[at + 1 : body])
