"""One client's connection, the relay's own connection to the target, and the messages that are held between them.

A `Session` has a `Flow` for each direction. A flow reads from one socket, its *source*, and writes to the other, its
*sink*, which is the source of the opposite flow. Bytes take this path:

1. The flow gathers what its source sends. The session's subclass cuts that into messages, in `read`.
2. A message that may be impaired goes to `carry`, which drops it, holds it until it is due, or passes it on. All else,
   such as a handshake, is passed on at once with `write`.
3. `flush` sends all that has been written, in one call for each socket.

A session ends as a real link would. What a side sent before it left still arrives, and only then is the other side
told. What was on its way to the side that left is dropped.
"""

import asyncio
import heapq
import itertools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress

from h2coord.netsim.relaying.network import DOWN, MAX_HELD_BYTES, UP, Client, RelayedLinks

MAX_MESSAGE_BYTES = 16 * 2**20
# A socket's buffer may have to take all the held messages at once. One that grows well beyond that is not being read.
MAX_BUFFERED_BYTES = MAX_HELD_BYTES + 2 * MAX_MESSAGE_BYTES
# How long a peer has to close its socket, after the relay has ended its own half.
CLOSING_S = 5.0
# A client chooses its own name, so the log shows only the start.
MAX_LOGGED_NAME = 100
OPPOSITE = {UP: DOWN, DOWN: UP}

# The time at which it is due, a number that breaks ties, the size that was counted for it, and its bytes.
HeldMessage = tuple[float, int, int, bytes]

log = logging.getLogger("h2coord.relay")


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
        self.unwritten: list[bytes] = []
        """What the next `flush` sends to the sink."""
        self.held: list[HeldMessage] = []
        """A heap."""
        self.timer: asyncio.TimerHandle | None = None
        """Fires when the first held message is due."""
        self.goodbye = b""
        """The source's last words, which must come after all held messages. Empty until it has said them."""
        self.has_ended = False
        """Whether the source has closed."""
        self.is_shut = False
        """Whether the sink has been told that nothing more will come."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.source = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        self._unread += data
        try:
            consumed = self._session.read(self._direction, self._unread)
            del self._unread[:consumed]
        except CannotRelay as problem:
            self._session.abort(str(problem))
        self._session.flush()

    def connection_lost(self, exc: Exception | None) -> None:
        self._session.source_closed(self._direction)

    def pause_writing(self) -> None:
        """Let a slow reader hold up its sender, as it would without the relay."""
        self._session.flows[OPPOSITE[self._direction]].source.pause_reading()

    def resume_writing(self) -> None:
        self._session.flows[OPPOSITE[self._direction]].source.resume_reading()


class Session(ABC):
    """A relayed connection, whatever its protocol. With a `topic`, only the messages that match it are impaired."""

    def __init__(self, network: RelayedLinks, topic: str | None, on_end: Callable[["Session"], object]) -> None:
        self._network = network
        self.topic = topic
        self._on_end = on_end
        self.flows = {direction: Flow(self, direction) for direction in (UP, DOWN)}
        self.name = ""
        self._client: Client | None = None
        """None until the handshake has said who the client is."""
        self._tie_breakers = itertools.count()
        self.loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[None] = self.loop.create_future()
        """Done once both sockets have closed."""
        self._awaits_old_connection = False

    @abstractmethod
    def read(self, direction: str, data: bytearray) -> int:
        """Handle each whole message at the start of `data`. Returns how many bytes those messages took."""

    def join(self, name: str) -> None:
        """Take the links of the client with this name. Call it before any message is carried."""
        self.name = name
        self._client = self._network.join(name)
        log.info("Client %d (%r) connected.", self._client.number, name[:MAX_LOGGED_NAME])

        # A broker ends a client's old connection when the client returns, which would lose the messages still held
        # there. So the new connection waits for the old.
        old_connection = self._client.leaving
        if old_connection and not old_connection.done():
            self._awaits_old_connection = True
            self.flows[UP].source.pause_reading()
            old_connection.add_done_callback(self._old_connection_ended)

    def _old_connection_ended(self, _: object) -> None:
        self._awaits_old_connection = False
        self.flows[UP].source.resume_reading()
        self.flush()

    def write(self, direction: str, data: bytes) -> None:
        """Pass on these bytes at the next `flush`, unimpaired and uncounted."""
        self.flows[direction].unwritten.append(data)

    def is_clear(self, direction: str) -> bool:
        """Whether a message that is sent now is sure to pass at once."""
        assert self._client
        sink_is_open = not self.flows[OPPOSITE[direction]].has_ended
        return sink_is_open and self._client.links[direction].is_clear(self._network.now())

    def carry_clear(self, direction: str, messages: bytes, count: int) -> None:
        """Do as `carry` would, for `count` messages at once on a link that is clear."""
        if self._client and count:
            self._network.count_passed(self._client, direction, count)
            self.write(direction, messages)

    def carry(self, direction: str, message: bytes, make_copy: Callable[[bytes], bytes] = bytes) -> bool:
        """Send a message over the client's link. Returns False if the link loses it."""
        assert self._client
        if self.flows[OPPOSITE[direction]].has_ended:  # The receiver has left, so the link never sees the message.
            return True
        arrivals = self._network.send(self._client, direction, len(message))
        if arrivals is None:  # It passes at once.
            self.write(direction, message)
            return True
        if not arrivals:  # It is lost.
            return False

        held = self.flows[direction].held
        # The original is at place 0, and any copy at place 1.
        for is_copy, due_s in enumerate(arrivals):
            data = make_copy(message) if is_copy else message
            heapq.heappush(held, (due_s, next(self._tie_breakers), len(message), data))
        first_due_s = held[0][0]
        if first_due_s in arrivals:  # The new message is the next due, so the timer must move.
            self._set_timer(direction)
        return True

    def _set_timer(self, direction: str) -> None:
        flow = self.flows[direction]
        if flow.timer:
            flow.timer.cancel()
        if flow.held:
            first_due_s = flow.held[0][0]
            flow.timer = self.loop.call_later(first_due_s - self._network.now(), self._release, direction)

    def _release(self, direction: str) -> None:
        """Deliver the held messages that are due."""
        held = self.flows[direction].held
        now_s = self._network.now()  # The loop's timers can fire early, so the clock is read again.
        while held and held[0][0] <= now_s:
            _, _, size, message = heapq.heappop(held)
            self._network.stop_holding(direction, size, "delivered")
            self.write(direction, message)
        self._set_timer(direction)
        self.flush()

    def flush(self) -> None:
        """Send what has been written, and shut each direction that has nothing more to deliver."""
        # Should the client return before this session ends, its new session waits for `leaving` in `join`.
        client_is_leaving = self.flows[UP].has_ended or self.flows[UP].goodbye
        if self._client and client_is_leaving and not self._ended.done():
            self._client.leaving = self._ended
        if self._awaits_old_connection and not self.flows[DOWN].has_ended:
            return

        for direction, flow in self.flows.items():
            sink = self.flows[OPPOSITE[direction]].source
            if flow.goodbye and not flow.held:
                flow.unwritten.append(flow.goodbye)
            if flow.unwritten and not (flow.is_shut or sink.is_closing()):
                sink.write(b"".join(flow.unwritten))
                if sink.get_write_buffer_size() > MAX_BUFFERED_BYTES:
                    self.abort("one side does not read what it is sent")
            flow.unwritten.clear()

            source_is_done = flow.has_ended or flow.goodbye
            if source_is_done and not flow.held and not flow.is_shut:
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
        opposite = OPPOSITE[direction]
        opposite_flow = self.flows[opposite]
        while opposite_flow.held:
            _, _, size, _ = opposite_flow.held.pop()
            self._network.stop_holding(opposite, size, "disconnect")
        self._set_timer(opposite)

        if opposite_flow.has_ended:
            self._end()
        else:
            self.flush()

    def _end(self) -> None:
        if self._client:
            self._client.connections -= 1
            log.info("Client %d (%r) disconnected.", self._client.number, self.name[:MAX_LOGGED_NAME])
        self._ended.set_result(None)
        self._on_end(self)

    def abort(self, reason: str = "") -> None:
        """Close both sockets at once, and log the reason if there is one."""
        if reason:
            log.warning("Closed the connection of %r: %s.", self.name[:MAX_LOGGED_NAME], reason)
        for flow in self.flows.values():
            flow.source.abort()
