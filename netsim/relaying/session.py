"""One client's TCP connection, the relay's own connection to the target, and what passes between them.

A `Session` has a `Flow` for each direction. A flow reads from one socket, its *source*, and writes to the other, its
*sink*, which is the source of the opposite flow. Bytes take this path:

1. The flow gathers what its source sends. The session's subclass cuts that into messages, in `read`.
2. A message that may be impaired goes to `carry`, and the flow's `DelayLine` drops it, holds it or passes it on. All
   else, such as a handshake, is passed on with `write`.
3. `flush` sends all that is due, in one call for each socket.

A session ends as a real link would. What a side sent before it left still arrives, and only then is the other side
told. What was on its way to the side that left is dropped.

A cut can also take the connection itself. A *reset* ends both sockets at once. In *silence*, neither bytes nor the news
of a close get through. When the silence ends, a connection that both sides have kept goes on where it stopped, as TCP
would, and any other is reset.
"""

import asyncio
import socket
import struct
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from contextlib import suppress

from h2coord.netsim.relaying.delay_line import MAX_HELD_BYTES, DelayLine
from h2coord.netsim.relaying.network import DOWN, OPPOSITE, UP, Client, Lane, RelayedLinks
from h2coord.netsim.relaying.notices import log
from h2coord.netsim.relaying.rules import RESET, SILENT

MAX_MESSAGE_BYTES = 16 * 2**20
# A socket's buffer may have to take all the held messages at once. One that grows well beyond that is not being read.
MAX_BUFFERED_BYTES = MAX_HELD_BYTES + 2 * MAX_MESSAGE_BYTES
# In silence a socket is read only to learn of its close. Past so many bytes the sender is held up, as by TCP's window.
MAX_SILENT_BYTES = 2**18
# How long a peer has to close its socket, after the relay has ended its own half.
CLOSING_S = 5.0
# A client chooses its own name, so the log shows only the start.
MAX_LOGGED_NAME = 100
# With this value for SO_LINGER, closing a socket resets its connection.
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


class CannotRelay(Exception):
    """The connection must be closed, and this says why."""


def check_size(size: int) -> None:
    if size > MAX_MESSAGE_BYTES:
        raise CannotRelay(f"a message is over the limit of {MAX_MESSAGE_BYTES // 2**20} MiB. Send smaller ones")


class Flow(asyncio.Protocol):
    """One direction of a session. As a protocol, it belongs to the socket from which that direction is read."""

    source: asyncio.Transport

    def __init__(self, session: "Session", direction: str) -> None:
        self._session = session
        self._direction = direction
        self._unread = bytearray()
        self.line = DelayLine(session.network, direction, session.flush, is_tcp=True)
        self.goodbye = b""
        """The source's last words, which must come after all held messages. Empty until it has said them."""
        self.has_ended = False
        """Whether the source has closed."""
        self.is_shut = False
        """Whether the sink has been told that nothing more will come."""
        self.is_sink_full = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.source = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        self._unread += data
        if self._unread and not self._session.is_stopped:
            try:
                consumed = self._session.read(self._direction, self._unread)
                del self._unread[:consumed]
            except CannotRelay as problem:
                self._session.abort(str(problem))
            self._session.flush()
        self.throttle()

    def throttle(self) -> None:
        """Let a slow reader or a stopped link hold up the sender, as it would without the relay."""
        if self.is_sink_full or (self._session.is_stopped and len(self._unread) > MAX_SILENT_BYTES):
            self.source.pause_reading()
        else:
            self.source.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self._session.source_closed(self._direction)

    def pause_writing(self) -> None:
        self._note_sink(is_full=True)

    def resume_writing(self) -> None:
        self._note_sink(is_full=False)

    def _note_sink(self, *, is_full: bool) -> None:
        opposite = self._session.flows[OPPOSITE[self._direction]]
        opposite.is_sink_full = is_full
        opposite.throttle()


class Session(ABC):
    """A relayed connection, whatever its protocol."""

    def __init__(self, network: RelayedLinks, peer: tuple[str, int], on_end: Callable[["Session"], object]) -> None:
        self.network = network
        self._host = peer[0]
        self._name = f"{peer[0]}:{peer[1]}"
        self._on_end = on_end
        self.flows = {direction: Flow(self, direction) for direction in (UP, DOWN)}
        self.client: Client | None = None
        """None until the handshake has said who the client is."""
        self.loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[None] = self.loop.create_future()
        """Done once both sockets have closed."""
        self._awaits_old_connection = False
        self._is_silent = False
        self._has_lost_a_side = False
        """Whether a side closed during the silence."""
        self._is_aborted = False
        self._has_begun = False
        """Whether the client's handshake has gone to the target."""

    @abstractmethod
    def read(self, direction: str, data: bytearray) -> int:
        """Handle the whole messages at the start of `data`, until `is_stopped`. Returns how many bytes they took."""

    @abstractmethod
    def stand_in(self, direction: str) -> None:
        """Keep the sink from giving up on a source that has left, while that source's messages are still held."""

    @property
    def is_stopped(self) -> bool:
        """Whether nothing may pass for now."""
        return self._is_silent or self._awaits_old_connection or self._is_aborted

    def join(self, name: str, handshake: Hashable) -> None:
        """Take the links of the client with this name. One that gives none is known by its host and its handshake."""
        self.client = self.network.join(name) if name else self.network.join(self._name, (self._host, handshake))
        self._name = self.client.name
        self.follow_cuts()
        if not self._is_aborted:
            log.info("Client %d (%r) connected.", self.client.number, self._name[:MAX_LOGGED_NAME])

        # A broker ends a client's old connection when the client returns, which would lose the messages still held
        # there. So the new connection waits for the old.
        old_connection = self.client.leaving
        if name and old_connection and not old_connection.done():
            self._awaits_old_connection = True
            old_connection.add_done_callback(self._old_connection_ended)

    def _old_connection_ended(self, _: object) -> None:
        self._awaits_old_connection = False
        self._go_on()

    def _go_on(self) -> None:
        for flow in self.flows.values():
            flow.data_received(b"")
        self.flush()

    def follow_cuts(self) -> None:
        """Do to the connection what the rules in force say. Call it whenever they may have changed."""
        if not self.client or self._is_aborted:
            return
        mode = self.client.connection
        if mode == RESET or (mode != SILENT and self._has_lost_a_side):
            self._reset()
        elif self._is_silent != (mode == SILENT):
            self._is_silent = mode == SILENT
            for flow in self.flows.values():
                flow.line.freeze(self._is_silent)
            if not self._is_silent:
                self._go_on()

    def write(self, direction: str, data: bytes) -> None:
        """Pass on these bytes unimpaired and uncounted."""
        self.flows[direction].line.pass_on(data)

    def carry(
        self, direction: str, lane: Lane | None, messages: list[bytes], make_copy: Callable[[bytes], bytes] = bytes
    ) -> list[float]:
        """Send messages over the client's link. Returns when each is due, with infinity for one that is lost."""
        assert self.client
        if self.flows[OPPOSITE[direction]].has_ended:  # The receiver has left, so the link never sees the messages.
            return [0.0] * len(messages)
        return self.flows[direction].line.carry(self.client.links[direction], lane, messages, make_copy)

    def flush(self) -> None:
        """Send what is due, and shut each direction that has nothing more to deliver."""
        if self.is_stopped:
            return
        self._has_begun = self.client is not None
        # Should the client return before this session ends, its new session waits for `leaving` in `join`.
        client_is_leaving = self.flows[UP].has_ended or self.flows[UP].goodbye
        if self.client and client_is_leaving and not self._ended.done():
            self.client.leaving = self._ended

        for direction, flow in self.flows.items():
            sink = self.flows[OPPOSITE[direction]].source
            line = flow.line
            if flow.goodbye and not line.held:
                line.due.append(flow.goodbye)
            if line.due and not (flow.is_shut or sink.is_closing()):
                sink.write(b"".join(line.due))
                if sink.get_write_buffer_size() > MAX_BUFFERED_BYTES:
                    self.abort("one side does not read what it is sent")
            line.due.clear()

            source_is_done = flow.has_ended or flow.goodbye
            if source_is_done and not line.held and not flow.is_shut:
                flow.is_shut = True
                self._shut(sink)

    def _shut(self, sink: asyncio.Transport) -> None:
        """End the relay's half of a connection, and give the peer time to close its own.

        Closing a socket with unread data resets it, which could cost the peer the relay's last messages.
        """
        with suppress(OSError):
            if sink.can_write_eof() and not sink.is_closing():
                sink.write_eof()
                sink.resume_reading()
                self.loop.call_later(CLOSING_S, sink.close)
                return
        sink.close()

    def source_closed(self, direction: str) -> None:
        """Drop what was on its way to the side that has closed. What that side had sent still arrives."""
        self.flows[direction].has_ended = True
        self._has_lost_a_side |= self._is_silent
        if self.client and direction == UP:
            self.network.leave(self.client)
        opposite = self.flows[OPPOSITE[direction]]
        opposite.line.drop_all()

        if opposite.has_ended:
            self._end()
        elif self._is_silent and direction == UP and not self._has_begun:
            self.abort()  # The target has no session to time out, and a client may try again and again.
        elif self.flows[direction].line.held:
            self.stand_in(direction)
        else:
            self.flush()

    def _end(self) -> None:
        if self.client and self._has_begun:
            log.info("Client %d (%r) disconnected.", self.client.number, self._name[:MAX_LOGGED_NAME])
        self._ended.set_result(None)
        self._on_end(self)

    def _reset(self) -> None:
        if self.client and self._has_begun:
            log.info("A cut has reset the connection of client %d.", self.client.number)
        for flow in self.flows.values():
            with suppress(OSError, AttributeError):  # The socket has closed already.
                flow.source.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
        self.abort()

    def abort(self, reason: str = "") -> None:
        """Close both sockets at once, and log the reason if there is one."""
        if reason:
            self.network.notices.warn(f"Closed the connection of {self._name[:MAX_LOGGED_NAME]!r}: {reason}.", reason)
        self._is_aborted = True
        for flow in self.flows.values():
            flow.line.drop_all()
            flow.source.abort()
