"""The relay's thread: it accepts clients, and connects each to the target.

The sessions and the links belong to this thread's event loop, and have no locks. Other threads reach them through
`Server.call`.
"""

import asyncio
import errno
import math
import socket
import ssl
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from h2coord.common import system
from h2coord.netsim.relaying.network import DOWN, UP, RelayedLinks
from h2coord.netsim.relaying.rules import CONNECTION, RelayRule
from h2coord.netsim.relaying.session import Flow, Session
from h2coord.netsim.relaying.udp import serve_datagrams

MAX_CONNECTIONS = 10_000
CONNECT_TIMEOUT_S = 10.0
# Accepting can fail for a while, as when no file descriptor is free. The pause keeps the loop from spinning.
ACCEPT_RETRY_S = 0.1

Value = TypeVar("Value")


@dataclass(frozen=True)
class Upstream:
    """Where the target is, and which kind of session speaks its protocol."""

    address: str
    host: str
    port: int | None
    """None if `host` is the path of a Unix socket."""
    tls: ssl.SSLContext | None
    session: type[Session] | None
    """None for UDP."""


class Server:
    """Serves a listening socket in a thread of its own, from when it is made until `close`."""

    def __init__(self, listener: socket.socket, target: Upstream, network: RelayedLinks) -> None:
        self._target = target
        self._network = network
        self._sessions: set[Session] = set()
        self._opening: set[asyncio.Task[None]] = set()
        """A task for each accepted client whose connection to the target is not yet open."""
        self._complain = network.notices.warn

        self._loop = asyncio.new_event_loop()
        self._calling = threading.Lock()
        """Keeps `close` from stopping the loop while a `call` waits for it."""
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
            target = self._target
            if target.session:
                accepting = asyncio.create_task(self._accept(listener, target.session))
            else:
                accepting = asyncio.create_task(serve_datagrams(listener, (target.host, target.port), self._network))
            self._follow_schedule()
            await self._stopping.wait()
            tasks = [accepting, *self._opening]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        for session in list(self._sessions):
            session.abort()
        # A session leaves the set when the loop reports that both its sockets have closed.
        while self._sessions:
            await asyncio.sleep(0)

    def _follow_schedule(self) -> None:
        """A scheduled outage takes a connection on time, even if no message passes."""
        wait_s = self._network.next_change_s() - self._network.now()
        for session in list(self._sessions):
            session.follow_cuts()
        if wait_s < math.inf:
            self._loop.call_later(wait_s, self._follow_schedule)

    def add_rule(self, directions: tuple[str, ...], rule: RelayRule) -> None:
        """Call this in the relay's thread."""
        for direction in directions:
            self._network.add_rule(direction, rule)
        if CONNECTION in rule.settings:
            for session in list(self._sessions):
                if session.client and rule.covers(session.client.number, session.client.name):
                    session.follow_cuts()

    async def _accept(self, listener: socket.socket, make_session: type[Session]) -> None:
        while True:
            try:
                client, peer = await self._loop.sock_accept(listener)
            except OSError as error:
                self._complain(f"Cannot accept a client: {_described(error)}.")
                await asyncio.sleep(ACCEPT_RETRY_S)
                continue
            if len(self._sessions) + len(self._opening) >= MAX_CONNECTIONS:
                self._complain(f"Refused a client: the limit is {MAX_CONNECTIONS} at once. Start a second relay.")
                client.close()
                continue

            system.make_room_for_files(client.fileno())
            session = make_session(self._network, peer[:2], self._sessions.discard)  # IPv6 has two more fields.
            task = asyncio.create_task(self._open_session(client, session))
            self._opening.add(task)
            task.add_done_callback(self._opening.discard)

    async def _open_session(self, client: socket.socket, session: Session) -> None:
        """Connect to the target for a new client, and start their session. On any failure, both sockets are closed."""
        try:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            async with asyncio.timeout(CONNECT_TIMEOUT_S):
                target_transport = await self._connect_to_target()
        except OSError as error:
            # The reason comes first, so that it is there when the client sees its connection close.
            self._complain(f"Cannot reach {self._target.address} ({_described(error)}), so clients are let go.")
            client.close()
            return
        except BaseException:
            client.close()
            raise

        try:
            client_transport, _ = await self._loop.connect_accepted_socket(_Unread, client)
        except BaseException:
            target_transport.abort()
            raise

        self._sessions.add(session)
        _hand_over([(client_transport, session.flows[UP]), (target_transport, session.flows[DOWN])])

    async def _connect_to_target(self) -> asyncio.Transport:
        target = self._target
        if target.port is None:
            transport, _ = await self._loop.create_unix_connection(_Unread, target.host)
        else:
            transport, _ = await self._loop.create_connection(_Unread, target.host, target.port, ssl=target.tls)
        return transport

    def call(self, function: Callable[[], Value]) -> Value:
        """Run a function in the relay's thread, between two messages. Once that has ended, run it in the caller's."""

        async def in_loop() -> Value:
            return function()

        with self._calling:
            if not self._thread.is_alive():
                return function()
            return asyncio.run_coroutine_threadsafe(in_loop(), self._loop).result()

    def close(self) -> None:
        with self._calling:
            if self._thread.is_alive():
                self._loop.call_soon_threadsafe(self._stopping.set)
                self._thread.join()


def _described(error: OSError) -> str:
    if error.errno == errno.EMFILE:
        return "the relay needs two open files for each client, and has no more. Raise the hard limit, `ulimit -Hn`"
    return str(error) or "no answer"


class _Unread(asyncio.Protocol):
    """A stand-in protocol, which keeps what a socket says until both of a session's sockets are open."""

    def __init__(self) -> None:
        self.data = b""
        self.is_lost = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: asyncio.Transport = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        self.data += data
        self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_lost = True


def _hand_over(pairs: list[tuple[asyncio.Transport, Flow]]) -> None:
    """Give each socket to its flow, and then tell the flow what it has missed. A flow may write to either socket."""
    stand_ins = [transport.get_protocol() for transport, _ in pairs]
    for transport, flow in pairs:
        flow.connection_made(transport)
        transport.set_protocol(flow)

    for (transport, flow), stand_in in zip(pairs, stand_ins, strict=True):
        # A transport that has closed may have dropped its protocol.
        if not isinstance(stand_in, _Unread) or stand_in.is_lost:
            flow.connection_lost(None)
        elif stand_in.data:
            transport.resume_reading()
            flow.data_received(stand_in.data)
