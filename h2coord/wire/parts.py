"""A large frame as several small packets, for brokers that limit a packet's size.

A part begins with the one byte that MessagePack never uses, then its number and how many there are.
"""

import struct

from h2coord.common.arrays import ceil_div

MARK = 0xC1
_HEAD = struct.Struct("<BII")


def split(frame: bytes, size: int) -> list[bytes]:
    """Packets of at most this size."""
    if len(frame) <= size:
        return [frame]
    room = size - _HEAD.size
    count = ceil_div(len(frame), room)
    return [_HEAD.pack(MARK, number, count) + frame[number * room : (number + 1) * room] for number in range(count)]


class Joiner:
    """One peer's packets, in order. A frame that has lost a part is dropped whole."""

    def __init__(self, max_frame: int) -> None:
        self._max_frame = max_frame
        self._frame, self._next = bytearray(), 0

    def take(self, packet: bytes) -> bytes | None:
        """The frame that this packet completes, if any. One that is too large is cut off just past the cap."""
        if len(packet) <= _HEAD.size or packet[0] != MARK:
            return packet
        _, number, count = _HEAD.unpack_from(packet)
        if number != self._next:
            self._frame, self._next = bytearray(), 0
        if number == self._next:
            self._frame += packet[_HEAD.size :][: self._max_frame + 1 - len(self._frame)]
            self._next += 1
        if not 0 < self._next >= count:
            return None
        frame, self._frame, self._next = bytes(self._frame), bytearray(), 0
        return frame
