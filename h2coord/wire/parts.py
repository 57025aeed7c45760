"""A large frame as several small packets, for brokers that limit a packet's size.

A part begins with the one byte that MessagePack never uses, then its number and how many there are.
"""

import struct

from h2coord.common.arrays import ceil_div

MARK = 0xC1
_HEADER = struct.Struct("<BII")  # The mark, the part's number from 0, and the count of parts.


def split(frame: bytes, size: int) -> list[bytes]:
    """Return the frame as packets of at most `size` bytes. A frame that fits is left as it is."""
    if len(frame) <= size:
        return [frame]
    room = size - _HEADER.size
    count = ceil_div(len(frame), room)
    return [_HEADER.pack(MARK, number, count) + frame[number * room : (number + 1) * room] for number in range(count)]


class Joiner:
    """Puts one peer's packets, which come in order, together into frames. A frame that has lost a part is dropped."""

    def __init__(self, max_frame: int) -> None:
        self._max_frame = max_frame
        self._frame = bytearray()
        self._next_number = 0

    def add(self, packet: bytes) -> bytes | None:
        """Return the frame that this packet completes, if any. A frame over the cap is cut off one byte past it."""
        if len(packet) <= _HEADER.size or packet[0] != MARK:
            return packet  # No part, but a whole frame.

        _, number, count = _HEADER.unpack_from(packet)
        if number != self._next_number:
            # A part was lost. This one is still of use if it begins another frame.
            self._frame = bytearray()
            self._next_number = 0
            if number != 0:
                return None

        # The one byte too many lets the reader see that the frame is oversized.
        room = self._max_frame + 1 - len(self._frame)
        self._frame += packet[_HEADER.size :][:room]
        self._next_number += 1
        if self._next_number < count:
            return None

        frame = bytes(self._frame)
        self._frame = bytearray()
        self._next_number = 0
        return frame
