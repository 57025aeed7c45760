"""A ZeroMQ connection, read as ZMTP 3 (ZeroMQ RFCs 23 and 37).

An XPUB socket cannot give each subscriber its own losses and delays. Reading the connection itself can, and leaves the
subscriptions and the handshake to the two real sockets.

Each side sends a greeting of a fixed size, and then frames. A frame is a byte of flags, the length of its body, and the
body. A message is one or more frames, and is impaired as a whole. Commands, such as the handshake, are never impaired.
"""

import re
from collections.abc import Callable

from h2coord.netsim.relaying.network import DOWN, UP, RelayedLinks
from h2coord.netsim.relaying.session import MAX_MESSAGE_BYTES, CannotRelay, Session, check_size

# The greeting, and where its fields are.
GREETING_BYTES = 64
FIRST_BYTE = 0xFF
MAJOR_VERSION_AT = 10
MECHANISM = slice(12, 32)

# A frame's flags.
MORE = 1  # The message has another frame.
LONG = 2  # The length takes eight bytes, and not one.
COMMAND = 4

SENDERS = (b"PUB", b"XPUB", b"PUSH")
RECEIVERS = (b"SUB", b"XSUB", b"PULL")
# A property of the handshake: the length of its name (0x0b), the name, and the length of its value in four bytes.
# The group is the last of those bytes, and the value follows.
_SOCKET_TYPE = re.compile(rb"\x0bSocket-Type\0\0\0(.)", re.DOTALL | re.IGNORECASE)


class ZmtpSession(Session):
    def __init__(self, network: RelayedLinks, topic: str | None, on_end: Callable[[Session], object]) -> None:
        super().__init__(network, topic, on_end)
        self._prefix = (topic or "").encode(errors="surrogateescape")
        self._greetings = {UP: b"", DOWN: b""}
        self._socket_types: dict[str, bytes] = {}
        """For each direction, the type of the socket that it comes from, once the handshake has said."""
        self._scanned = {UP: 0, DOWN: 0}
        """How many bytes of an unfinished message consist of whole frames."""

    def read(self, direction: str, data: bytearray) -> int:
        # Three places move through the data, in this order: written <= message_start <= at, which is the next frame.
        # All before `written` has been handed on. From there to `message_start` lie `clear_messages` whole messages.
        written = self._pass_greeting(direction, data)
        message_start = written
        at = message_start + self._scanned[direction]
        size = len(data)

        # On a clear link, messages are only counted, and go on together.
        is_clear = not self._prefix and self._is_impaired(direction) and self.is_clear(direction)
        clear_messages = 0
        while at + 1 < size:  # A frame has at least its flags and one byte of length.
            flags = data[at]
            if flags & LONG:
                _, frame_end = _frame_body(data, at)
            else:
                frame_end = at + 2 + data[at + 1]  # The flags, one byte of length, and the body.
            if frame_end - message_start > MAX_MESSAGE_BYTES:  # Testing it here saves a call for each frame.
                check_size(frame_end - message_start)
            if frame_end > size:
                break
            at = frame_end
            if flags & MORE:
                continue

            if is_clear and not flags & COMMAND:
                clear_messages += 1
            else:
                self.write(direction, bytes(data[written:message_start]))
                self._handle_message(direction, bytes(data[message_start:at]))
                written = at
            message_start = at

        self.carry_clear(direction, bytes(data[written:message_start]), clear_messages)
        self._scanned[direction] = at - message_start
        return message_start

    def _is_impaired(self, direction: str) -> bool:
        """Whether the client has joined, and this direction has the program's messages and not its subscriptions."""
        return UP in self._socket_types and self._socket_types.get(direction) in SENDERS

    def _pass_greeting(self, direction: str, data: bytearray) -> int:
        """Check and pass on whatever part of the greeting is at the start of `data`. Returns its length.

        Each side waits for a part of the other's greeting, so the relay cannot wait for all of it.
        """
        missing = GREETING_BYTES - len(self._greetings[direction])
        part = bytes(data[:missing])
        if part:
            self._greetings[direction] += part
            _check_greeting(self._greetings[direction])
            self.write(direction, part)
        return len(part)

    def _handle_message(self, direction: str, message: bytes) -> None:
        if message[0] & COMMAND:
            if direction not in self._socket_types:
                self._read_socket_type(direction, message)
            self.write(direction, message)
        elif self._is_impaired(direction) and message.startswith(self._prefix, *_frame_body(message, 0)):
            # A topic is a prefix of the first frame's body, and the empty prefix matches every message.
            self.carry(direction, message)
        else:
            self.write(direction, message)

    def _read_socket_type(self, direction: str, command: bytes) -> None:
        """Note the socket's type, if this command gives it. The client joins once its own type is known."""
        match = _SOCKET_TYPE.search(command)
        if not match:
            return
        length = ord(match[1])
        socket_type = command[match.end() : match.end() + length]
        self._socket_types[direction] = socket_type
        if socket_type not in SENDERS + RECEIVERS:
            raise CannotRelay(f"a {socket_type[:10]!r} socket cannot be relayed. Use PUB and SUB, or PUSH and PULL")
        if direction == UP:
            self.join(self.name)


def _check_greeting(greeting: bytes) -> None:
    """Refuse a greeting, or the start of one, unless it is of ZMTP 3 or later with no encryption."""
    is_too_old = len(greeting) > MAJOR_VERSION_AT and greeting[MAJOR_VERSION_AT] < 3
    if greeting[0] != FIRST_BYTE or is_too_old:
        raise CannotRelay("it does not speak ZMTP 3. Use ZeroMQ 4 or later, or mqtt:// for a broker")
    if len(greeting) >= MECHANISM.stop and greeting[MECHANISM].rstrip(b"\0") not in (b"NULL", b"PLAIN"):
        raise CannotRelay("encrypted messages cannot be dropped or reordered. Switch off CURVE for the test")


def _frame_body(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """Return where a frame's body starts and ends. If its length has not all come, the end is still past the data."""
    length_bytes = 8 if data[at] & LONG else 1
    start = at + 1 + length_bytes
    return start, start + int.from_bytes(data[at + 1 : start])
