"""The transport inside one process: the same frames, with no socket."""

import queue
from collections.abc import Callable
from typing import TypeVar

from msgspec.structs import replace

from h2coord.wire.codec import encode
from h2coord.wire.messages import Message, ReportBatch

Item = TypeVar("Item")
# From this size on, MessagePack gives a field's length in 4 bytes, which is 3 more than for an empty field.
_LONG_BYTES = 2**16
_LONGER_LENGTH = 3


class SplitFrame(bytes):
    """A frame of reports whose values are handed over beside it, which spares a large fleet two copies of them."""

    values: bytearray

    def __len__(self) -> int:
        """The size that the whole frame would have on a wire."""
        return super().__len__() + _LONGER_LENGTH + len(self.values)


def frame_of(message: Message) -> bytes:
    if not isinstance(message, ReportBatch) or len(message.values) < _LONG_BYTES:
        return encode(message)
    frame = SplitFrame(encode(replace(message, values=bytearray())))
    frame.values = message.values
    return frame


def get_or_none(source: "queue.SimpleQueue[Item]", timeout_s: float) -> Item | None:
    """Return the queue's next item, or None if none comes in time."""
    try:
        return source.get(timeout=max(timeout_s, 0))
    except queue.Empty:
        return None


class InProcessHub:
    """The hub's end. A frame for a peer is handed over at once, in the hub's own thread.

    `transport.HubEnd` describes the attributes and methods.
    """

    address = "inprocess"
    grace_s = 0.0
    drops_silently = False

    def __init__(self) -> None:
        self._inbox: queue.SimpleQueue[tuple[bytes, bytes]] = queue.SimpleQueue()  # Each item is (peer, frame).
        self._listeners: list[Callable[[bytes], None]] = []
        self.closed = False

    def attach(self, listener: Callable[[bytes], None]) -> Callable[[bytes], None]:
        """Have `listener` called with each frame for a new peer. Returns the function with which that peer sends."""
        peer = b"%d" % len(self._listeners)  # A peer's name is the index of its listener.
        self._listeners.append(listener)
        return lambda frame: self._inbox.put((peer, frame))

    def send(self, peer: bytes, frame: bytes) -> bool:
        self._listeners[int(peer)](frame)
        return True

    def receive(self, timeout_s: float) -> tuple[bytes, bytes] | None:
        return get_or_none(self._inbox, timeout_s)

    def trouble(self) -> str:
        return ""

    def advice(self) -> str:
        return ""

    def allow_parts(self, peer: bytes) -> None:
        pass

    def close(self) -> None:
        self.closed = True
        self._listeners.clear()


class InProcessWorker:
    """The `transport.WorkerEnd` for a worker that runs in its own thread."""

    address = "inprocess"

    def __init__(self, hub: InProcessHub) -> None:
        self._hub = hub
        self._inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._send_to_hub = hub.attach(self._inbox.put)

    def send(self, frame: bytes) -> None:
        self._send_to_hub(frame)

    def receive(self, timeout_s: float) -> bytes | None:
        return get_or_none(self._inbox, timeout_s)

    def hub_is_gone(self) -> bool:
        return self._hub.closed

    def trouble(self) -> str:
        return ""

    def joined(self, timeout_s: float, *, parts: bool) -> None:
        pass

    def close(self) -> None:
        pass
