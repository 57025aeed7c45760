"""Plain UDP. A datagram is a message, and a client is an address, for which the relay has a socket of its own."""

import asyncio
import socket
from contextlib import suppress
from typing import Any

from h2coord.common import system
from h2coord.netsim.relaying.delay_line import DelayLine
from h2coord.netsim.relaying.network import DOWN, UP, RelayedLinks
from h2coord.netsim.relaying.notices import log

MAX_DATAGRAM_BYTES = 2**16
MAX_PEERS = 10_000
# As in a NAT, the way back to a client is forgotten after this long with no datagram either way.
IDLE_S = 300.0
# The system drops what does not fit in a socket's buffer, and the relay cannot count that. It may grant less than this.
BUFFER_BYTES = 2**22


class _Peer:
    def __init__(self, network: RelayedLinks, listener: socket.socket, address: Any, target: Any) -> None:
        """`target` is an entry of `getaddrinfo`."""
        family, _, _, _, target_address = target
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        system.make_room_for_files(self.socket.fileno())
        self.socket.setblocking(False)
        _enlarge_buffer(self.socket)
        self._network = network
        self._listener = listener
        self._address = address
        self._target_address = target_address
        self._client = network.join(f"{address[0]}:{address[1]}")
        self._lines = {direction: DelayLine(network, direction, self._send, is_tcp=False) for direction in (UP, DOWN)}
        self._active_s = network.now()
        self._answers: asyncio.Task[None] | None = None
        log.info("Client %d (%r) connected.", self._client.number, self._client.name)

    def carry(self, direction: str, datagram: bytes) -> None:
        self._active_s = self._network.now()
        link = self._client.links[direction]
        lane = link.lane(datagram)
        if lane is None:
            self._lines[direction].due.append(datagram)
        else:
            self._lines[direction].carry(link, lane, [datagram])
        self._send()

    def _send(self) -> None:
        for direction, line in self._lines.items():
            for datagram in line.due:
                try:
                    if direction == DOWN:
                        self._listener.sendto(datagram, self._address)
                    else:
                        self._send_up(datagram)
                except OSError as error:
                    self._warn(error)
            line.due.clear()

    def _send_up(self, datagram: bytes) -> None:
        if not self._answers:
            self.socket.connect(self._target_address)  # Now only the target can send to this socket.
            self._answers = asyncio.create_task(self._carry_answers())
        self.socket.send(datagram)

    async def _carry_answers(self) -> None:
        while True:
            try:
                self.carry(DOWN, await asyncio.get_running_loop().sock_recv(self.socket, MAX_DATAGRAM_BYTES))
            except OSError as error:
                self._warn(error)
            await asyncio.sleep(0)  # A socket that always has more must not starve the timers.

    def _warn(self, error: OSError) -> None:
        self._network.notices.warn(f"A datagram that the relay sent was not taken ({error.strerror}).")

    @property
    def is_idle(self) -> bool:
        return self._network.now() - self._active_s > IDLE_S and not any(line.held for line in self._lines.values())

    async def close(self) -> None:
        for line in self._lines.values():
            line.drop_all()
        self._network.leave(self._client)
        if self._answers:
            self._answers.cancel()
            await asyncio.wait([self._answers])
        self.socket.close()


async def serve_datagrams(listener: socket.socket, target: tuple[str, int | None], network: RelayedLinks) -> None:
    """Relay until cancelled."""
    loop = asyncio.get_running_loop()
    _enlarge_buffer(listener)
    peers: dict[Any, _Peer] = {}
    found = None
    swept_s = network.now()
    try:
        while True:
            await asyncio.sleep(0)
            try:
                datagram, address = await loop.sock_recvfrom(listener, MAX_DATAGRAM_BYTES)
                if network.now() - swept_s > IDLE_S / 10:
                    swept_s = network.now()
                    for idle in [other for other, peer in peers.items() if peer.is_idle]:
                        await peers.pop(idle).close()
                if address not in peers and len(peers) >= MAX_PEERS:
                    network.notices.warn(f"Refused a client: the limit is {MAX_PEERS} at once. Start a second relay.")
                    continue
                if address not in peers:
                    found = found or (await loop.getaddrinfo(*target, type=socket.SOCK_DGRAM))[0]
                    peers[address] = _Peer(network, listener, address, found)
            except OSError as error:
                network.notices.warn(f"Cannot relay a datagram ({error}).")
                continue
            peers[address].carry(UP, datagram)
    finally:
        for peer in peers.values():
            await peer.close()


def _enlarge_buffer(receiver: socket.socket) -> None:
    with suppress(OSError):
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
