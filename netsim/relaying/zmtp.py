"""A ZeroMQ connection, read as ZMTP 3 (ZeroMQ RFCs 23 and 37).

An XPUB socket cannot give each subscriber its own losses and delays. Reading the connection itself can, and leaves the
subscriptions and the handshake to the two real sockets.

Each side sends a greeting of a fixed size, and then frames. A frame is a byte of flags, the length of its body, and the
body. A message is one or more frames, and is impaired as a whole. Commands, such as the handshake, are never impaired.
libzmq may put a heartbeat's command between two frames of one message.
"""

import itertools
import re
from collections.abc import Callable

from h2coord.netsim.relaying.network import DOWN, OPPOSITE, UP, RelayedLinks
from h2coord.netsim.relaying.session import MAX_MESSAGE_BYTES, CannotRelay, Session, check_size
from h2coord.wire.direct import COMMAND, GREETING_BYTES, LONG, MORE

# Where the greeting's fields are.
FIRST_BYTE = 0xFF
MAJOR_VERSION_AT = 10
MECHANISM = slice(12, 32)

# These sockets' messages begin with an envelope, which ends in an empty frame.
WITH_ENVELOPE = ("REQ", "REP", "DEALER", "ROUTER")
SENDERS = ("PUB", "XPUB", "PUSH", "PAIR", *WITH_ENVELOPE)
# These send only subscriptions.
RECEIVERS = ("SUB", "XSUB", "PULL")

# A command's body begins with the length of its name, and the name.
PING = b"\x04PING"
PONG = b"\x04PONG"
READY = b"\x05READY"
PING_CONTEXT_AT = len(PING) + 2  # The time to live comes first.


class ZmtpSession(Session):
    def __init__(self, network: RelayedLinks, peer: tuple[str, int], on_end: Callable[[Session], object]) -> None:
        super().__init__(network, peer, on_end)
        self._greetings = {UP: b"", DOWN: b""}
        self._socket_types: dict[str, str] = {}
        """For each direction, the type of the socket that it comes from, once the handshake has said."""
        self._unfinished = {UP: bytearray(), DOWN: bytearray()}
        """The frames so far of a message that has more."""
        self._has_heartbeats = False
        self._early_ready = b""
        """The target's READY waits until the client is known, so that a client that is cut never starts to send."""

    def read(self, direction: str, data: bytearray) -> int:
        at = self._pass_greeting(direction, data)
        size = len(data)
        unfinished = self._unfinished[direction]
        messages: list[bytes] = []
        frames = None  # A copy of the data, whose slices are bytes. It is made only once a frame is whole.
        while at + 1 < size:  # A frame has at least its flags and one byte of length.
            flags = data[at]
            if flags & LONG:
                _, end = _frame_body(data, at)
                check_size(len(unfinished) + end - at)
            else:
                end = at + 2 + data[at + 1]  # The flags, one byte of length, and the body.
            if end > size:
                break
            frames = frames or bytes(data)
            frame = frames[at:end]
            at = end

            if flags & COMMAND:
                self._carry_all(direction, messages)
                messages = []
                self._handle_command(direction, frame)
                if self.is_stopped:
                    break
            elif flags & MORE:
                unfinished += frame
                if len(unfinished) > MAX_MESSAGE_BYTES:  # Testing it here saves a call for each frame.
                    check_size(len(unfinished))
            elif unfinished:
                messages.append(bytes(unfinished) + frame)
                unfinished.clear()
            else:
                messages.append(frame)
        self._carry_all(direction, messages)
        return at

    def _carry_all(self, direction: str, messages: list[bytes]) -> None:
        """Messages that meet the same settings draw their fates together, which is many times faster."""
        if not messages:
            return
        if not self.client or self._socket_types.get(direction) not in SENDERS:
            self.write(direction, b"".join(messages))
            return
        link = self.client.links[direction]
        if not link.depends_on_topic:
            self.carry(direction, link.lane(b""), messages)
            return
        has_envelope = self._socket_types[direction] in WITH_ENVELOPE
        for lane, alike in itertools.groupby(messages, lambda message: link.lane(_topic(message, has_envelope))):
            self.carry(direction, lane, list(alike))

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

    def _handle_command(self, direction: str, command: bytes) -> None:
        body = command[_frame_body(command, 0)[0] :]
        if direction not in self._socket_types:
            self._read_handshake(direction, body)
        if direction == DOWN and body.startswith(READY) and not self.client:
            self._early_ready = command
        elif not body.startswith((PING, PONG)):
            self.write(direction, command)
        else:
            # Heartbeats wait for nothing, or a link's latency would be taken for a dead peer.
            self._has_heartbeats = True
            self.flows[direction].line.due.append(command)
            if body.startswith(PING) and self.flows[OPPOSITE[direction]].has_ended:
                self._send_pong(OPPOSITE[direction], body[PING_CONTEXT_AT:])

    def stand_in(self, direction: str) -> None:
        # A PING may be unanswered, or the source's own may have started a time to live. Any frame settles both.
        if self._has_heartbeats:
            self._send_pong(direction, b"")
        self.flush()

    def _send_pong(self, direction: str, context: bytes) -> None:
        body = PONG + context[:16]  # A context has at most 16 bytes.
        self.flows[direction].line.due.append(bytes([COMMAND, len(body)]) + body)

    def _read_handshake(self, direction: str, command: bytes) -> None:
        """Note the socket's type, if this command gives it. The client joins once its own type is known."""
        socket_type = _property(command, b"Socket-Type")
        if not socket_type:
            return
        self._socket_types[direction] = socket_type
        if socket_type not in SENDERS + RECEIVERS:
            fix = "Use PUB and SUB, PUSH and PULL, REQ and REP, DEALER and ROUTER, or PAIR"
            raise CannotRelay(f"a socket of the type {socket_type[:10]!r} cannot be relayed. {fix}")
        if direction == UP:
            self.join(_property(command, b"Identity"), hash(command))
            self.write(DOWN, self._early_ready)


def _property(command: bytes, name: bytes) -> str:
    """Return a property of the handshake, or "". Its name's length comes first, and its value's takes four bytes."""
    match = re.search(re.escape(bytes([len(name)]) + name) + rb"\0\0\0(.)", command, re.DOTALL | re.IGNORECASE)
    if not match:
        return ""
    return command[match.end() : match.end() + ord(match[1])].decode(errors="backslashreplace")


def _topic(message: bytes, has_envelope: bool) -> bytes:
    """Return the first frame's body. With an envelope, that is the first frame after an empty one, if there is such."""
    start, end = _frame_body(message, 0)
    first_body = message[start:end]
    while has_envelope and end < len(message):
        is_delimiter = start == end
        start, end = _frame_body(message, end)
        if is_delimiter:
            return message[start:end]
    return first_body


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
