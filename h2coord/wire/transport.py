"""What the hub and a worker need of a transport: whole frames, in order for each peer.

A connection may break and be made anew, and the frames that were under way are then lost.
"""

from typing import Protocol

# A peer whose connection has closed has this long to come back. After that it is taken for dead.
RECONNECT_GRACE_S = 4.0


class TransportError(Exception):
    """The transport cannot be opened or used. The message names the cause and the fix."""


class HubEnd(Protocol):
    """The hub's end of a transport. It knows each peer by a name in bytes, which the transport chooses."""

    address: str
    grace_s: float
    """How long to wait for a peer that is disconnected."""
    drops_silently: bool
    """Whether a frame can be lost with no sign of a broken connection."""

    def send(self, peer: bytes, frame: bytes) -> bool:
        """Send a frame without blocking. Returns False if the peer is known to be disconnected."""
        ...

    def receive(self, timeout_s: float) -> tuple[bytes, bytes] | None:
        """Return the next frame's peer and the frame, or None. May give up before the timeout, so call it in a loop."""

    def trouble(self) -> str:
        """Say why no peer can be heard now, if the transport knows."""
        ...

    def advice(self) -> str:
        """Say what may keep one peer's frames from arriving, such as a key that was refused."""
        ...

    def allow_parts(self, peer: bytes) -> None:
        """Note that this peer can put together a frame that comes in parts."""

    def close(self) -> None: ...


class WorkerEnd(Protocol):
    """A worker's end of a transport, whose only peer is the hub."""

    address: str

    def send(self, frame: bytes) -> None:
        """Send a frame without blocking. A frame that cannot be sent is dropped."""

    def receive(self, timeout_s: float) -> bytes | None:
        """Return the next frame, or None. May give up before the timeout, so call it in a loop."""

    def hub_is_gone(self) -> bool:
        """Whether the hub has been disconnected for too long to be expected back."""
        ...

    def trouble(self) -> str:
        """Say what last went wrong with the connection."""
        ...

    def joined(self, timeout_s: float, *, parts: bool) -> None:
        """Note that the hub has answered, with the run's timeout and whether the hub accepts a frame in parts."""

    def close(self) -> None: ...
