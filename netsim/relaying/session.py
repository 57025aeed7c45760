"""One client's connection, the relay's own to the target, and the messages that are held between them."""

import asyncio
import heapq
import itertools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress

from h2coord.netsim.relaying.network import DOWN, MAX_HELD_BYTES, UP, Client, RelayedLinks

MAX_MESSAGE_BYTES = 16 * 2**20
CLOSING_S = 5.0
OPPOSITE = {UP: DOWN, DOWN: UP}

log = logging.getLogger("h2coord.relay")


class CannotRelay(Exception):
    """The connection is closed, and this says why."""


def check_size(size: int) -> None:
    if size > MAX_MESSAGE_BYTES:
        raise CannotRelay(f"a message is over the limit of {MAX_MESSAGE_BYTES // 2**20} MiB. Send smaller ones")


class Flow(asyncio.Protocol):
    """One direction of a session. As a protocol, it belongs to the socket from which that direction is read."""

    source: asyncio.Transport

    def __init__(self, session: "Session", direction: str) -> None:
        self._session, self._direction = session, direction
        self._unread = bytearray()
        self.unwritten: list[bytes] = []
        self.held: list[tuple[float, int, int, bytes]] = []
        """A heap of the time at which each is due, its order, its counted size and its bytes."""
        self.timer: asyncio.TimerHandle | None = None
        self.goodbye = b""
        """What must come after all held messages."""
        self.has_ended = self.is_shut = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.source = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        self._unread += data
        try:
            del self._unread[: self._session.read(self._direction, self._unread)]
        except CannotRelay as problem:
            self._session.abort(str(problem))
        self._session.flush()

    def connection_lost(self, exc: Exception | None) -> None:
        self._session.source_closed(self._direction)

    def pause_writing(self) -> None:
        """A slow reader holds up its sender, as it would without the relay."""
        self._session.flows[OPPOSITE[self._direction]].source.pause_reading()

    def resume_writing(self) -> None:
        self._session.flows[OPPOSITE[self._direction]].source.resume_reading()


class Session(ABC):
    def __init__(self, network: RelayedLinks, topic: str | None, on_end: Callable[["Session"], object]) -> None:
        self._network, self.topic, self._on_end = network, topic, on_end
        self.flows = {direction: Flow(self, direction) for direction in (UP, DOWN)}
        self.name = ""
        self._client: Client | None = None
        self._order = itertools.count()
        self.loop = asyncio.get_running_loop()
        self._ended: asyncio.Future[None] = self.loop.create_future()
        self._is_waiting = False

    @abstractmethod
    def read(self, direction: str, data: bytearray) -> int:
        """Handle each whole message at the start of `data`. Returns how many bytes they took."""

    def join(self, name: str) -> None:
        self.name, self._client = name, self._network.join(name)
        log.info("Client %d (%r) connected.", self._client.number, name[:100])
        # A broker ends a client's old connection when it returns, which would cost the messages still held on that.
        if (earlier := self._client.leaving) and not earlier.done():
            self._is_waiting = True
            self.flows[UP].source.pause_reading()
            earlier.add_done_callback(self._go_ahead)

    def _go_ahead(self, earlier: object) -> None:
        self._is_waiting = False
        self.flows[UP].source.resume_reading()
        self.flush()

    def write(self, direction: str, data: bytes) -> None:
        self.flows[direction].unwritten.append(data)

    def is_clear(self, direction: str) -> bool:
        assert self._client
        is_open = not self.flows[OPPOSITE[direction]].has_ended
        return is_open and self._client.links[direction].is_clear(self._network.now())

    def pass_on(self, direction: str, messages: bytes, count: int) -> None:
        """As `carry`, for many messages on a link that is clear."""
        if self._client and count:
            self._network.count_passed(self._client, direction, count)
            self.write(direction, messages)

    def carry(self, direction: str, message: bytes, copy: Callable[[bytes], bytes] = bytes) -> bool:
        """Send a message over the client's link. Returns whether it will arrive."""
        assert self._client
        if self.flows[OPPOSITE[direction]].has_ended:
            return True
        arrivals = self._network.send(self._client, direction, len(message))
        if arrivals is None:
            self.write(direction, message)
            return True
        flow = self.flows[direction]
        for is_copy, due_s in enumerate(arrivals):
            heapq.heappush(flow.held, (due_s, next(self._order), len(message), copy(message) if is_copy else message))
        if arrivals and flow.held[0][0] in arrivals:
            self._set_timer(direction)
        return bool(arrivals)

    def _set_timer(self, direction: str) -> None:
        flow = self.flows[direction]
        if flow.timer:
            flow.timer.cancel()
        if flow.held:
            flow.timer = self.loop.call_later(flow.held[0][0] - self._network.now(), self._release, direction)

    def _release(self, direction: str) -> None:
        # The loop's timers can fire early, so the clock is read again.
        held, now_s = self.flows[direction].held, self._network.now()
        while held and held[0][0] <= now_s:
            _, _, size, message = heapq.heappop(held)
            self._network.land(direction, size, "delivered")
            self.write(direction, message)
        self._set_timer(direction)
        self.flush()

    def flush(self) -> None:
        if self._client and (self.flows[UP].has_ended or self.flows[UP].goodbye) and not self._ended.done():
            self._client.leaving = self._ended
        if self._is_waiting and not self.flows[DOWN].has_ended:
            return
        for direction, flow in self.flows.items():
            sink = self.flows[OPPOSITE[direction]].source
            if flow.goodbye and not flow.held:
                flow.unwritten.append(flow.goodbye)
            if flow.unwritten and not (flow.is_shut or sink.is_closing()):
                sink.write(b"".join(flow.unwritten))
                if sink.get_write_buffer_size() > MAX_HELD_BYTES + 2 * MAX_MESSAGE_BYTES:
                    self.abort("one side does not read what it is sent")
            flow.unwritten.clear()
            if (flow.has_ended or flow.goodbye) and not (flow.held or flow.is_shut):
                flow.is_shut = True
                self._shut(sink)

    def _shut(self, sink: asyncio.Transport) -> None:
        """Closing a socket with unread data resets it, which could cost the peer our last messages."""
        with suppress(OSError):
            if sink.can_write_eof() and not sink.is_closing():
                sink.write_eof()
                sink.resume_reading()
                self.loop.call_later(CLOSING_S, sink.close)
                return
        sink.close()

    def source_closed(self, direction: str) -> None:
        """What that side had sent still arrives. What was on its way to it cannot."""
        self.flows[direction].has_ended = True
        back = self.flows[OPPOSITE[direction]]
        while back.held:
            self._network.land(OPPOSITE[direction], back.held.pop()[2], "disconnect")
        self._set_timer(OPPOSITE[direction])
        if not back.has_ended:
            self.flush()
            return
        if self._client:
            self._client.connections -= 1
            log.info("Client %d (%r) disconnected.", self._client.number, self.name[:100])
        self._ended.set_result(None)
        self._on_end(self)

    def abort(self, reason: str = "") -> None:
        if reason:
            log.warning("Closed the connection of %r: %s.", self.name[:100], reason)
        for flow in self.flows.values():
            flow.source.abort()
