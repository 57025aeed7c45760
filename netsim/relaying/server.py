"""The relay's thread: it accepts clients, and connects each to the target."""

import asyncio
import socket
import ssl
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from h2coord.netsim.relaying.network import DOWN, UP, RelayedLinks
from h2coord.netsim.relaying.session import Flow, Session, log

MAX_CONNECTIONS = 1024
CONNECT_S = 10.0

Value = TypeVar("Value")


@dataclass(frozen=True)
class Upstream:
    address: str
    host: str
    port: int | None
    """None if `host` is the path of a Unix socket."""
    tls: ssl.SSLContext | None
    session: type[Session]


class Server:
    def __init__(self, listener: socket.socket, target: Upstream, network: RelayedLinks, topic: str | None) -> None:
        self._target, self._network, self._topic = target, network, topic
        self._sessions: set[Session] = set()
        self._opening: set[asyncio.Task[None]] = set()
        self._complaint = ""
        self._loop, self._calling = asyncio.new_event_loop(), threading.Lock()
        self._stopping = asyncio.Event()
        self._thread = threading.Thread(target=self._run, args=(listener,), name="h2coord relay", daemon=True)
        self._thread.start()

    def _run(self, listener: socket.socket) -> None:
        try:
            self._loop.run_until_complete(self._serve(listener))
        finally:
            self._loop.close()

    async def _serve(self, listener: socket.socket) -> None:
        with listener:
            listener.setblocking(False)
            accepting = asyncio.create_task(self._accept(listener))
            await self._stopping.wait()
            for task in (tasks := [accepting, *self._opening]):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        for session in list(self._sessions):
            session.abort()
        while self._sessions:
            await asyncio.sleep(0)

    async def _accept(self, listener: socket.socket) -> None:
        while True:
            try:
                client, peer = await self._loop.sock_accept(listener)
            except OSError as error:
                self._complain(f"Cannot accept a client: {error.strerror}.")
                await asyncio.sleep(0.1)
                continue
            if len(self._sessions) + len(self._opening) >= MAX_CONNECTIONS:
                self._complain(f"Refused a client: the limit is {MAX_CONNECTIONS} at once. Start a second relay.")
                client.close()
                continue
            self._opening.add(task := asyncio.create_task(self._open(client, f"{peer[0]}:{peer[1]}")))
            task.add_done_callback(self._opening.discard)

    async def _open(self, client: socket.socket, name: str) -> None:
        session = self._target.session(self._network, self._topic, self._sessions.discard)
        session.name, up, down = name, session.flows[UP], session.flows[DOWN]
        try:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            async with asyncio.timeout(CONNECT_S):
                target = await self._connect()
        except OSError as error:
            # The reason comes first, so that it is there when the client sees its connection close.
            self._complain(f"Cannot reach {self._target.address} ({str(error) or 'no answer'}), so clients are let go.")
            client.close()
            return
        except BaseException:
            client.close()
            raise
        try:
            near, _ = await self._loop.connect_accepted_socket(_Unread, client)
        except BaseException:
            target.abort()
            raise
        self._complaint = ""
        self._sessions.add(session)
        _hand_over([(near, up), (target, down)])

    async def _connect(self) -> asyncio.Transport:
        target = self._target
        if target.port is None:
            return (await self._loop.create_unix_connection(_Unread, target.host))[0]
        return (await self._loop.create_connection(_Unread, target.host, target.port, ssl=target.tls))[0]

    def _complain(self, complaint: str) -> None:
        """Clients retry many times a second."""
        if complaint != self._complaint:
            log.warning(complaint)
        self._complaint = complaint

    def call(self, function: Callable[[], Value]) -> Value:
        """Run it between two messages."""

        async def called() -> Value:
            return function()

        with self._calling:
            if not self._thread.is_alive():
                return function()
            return asyncio.run_coroutine_threadsafe(called(), self._loop).result()

    def close(self) -> None:
        with self._calling:
            if self._thread.is_alive():
                self._loop.call_soon_threadsafe(self._stopping.set)
                self._thread.join()


class _Unread(asyncio.Protocol):
    """Keeps what a socket says until both of a session's sockets are open."""

    def __init__(self) -> None:
        self.data, self.is_lost = b"", False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: asyncio.Transport = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        self.data += data
        self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_lost = True


def _hand_over(pairs: list[tuple[asyncio.Transport, Flow]]) -> None:
    earlier = [transport.get_protocol() for transport, _ in pairs]
    for transport, flow in pairs:
        flow.connection_made(transport)
        transport.set_protocol(flow)
    for (transport, flow), unread in zip(pairs, earlier, strict=True):
        if not isinstance(unread, _Unread) or unread.is_lost:
            flow.connection_lost(None)
        elif unread.data:
            transport.resume_reading()
            flow.data_received(unread.data)
