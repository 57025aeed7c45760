"""Turn messages into MessagePack frames and back, and arrays into the `bytes` fields of a message.

Frames come from other programs. So a frame that cannot be decoded, or an array of the wrong size, raises ProtocolError.
"""

import math
import struct
from collections.abc import Callable

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from h2coord.common.arrays import Floats, Mask, ceil_div
from h2coord.wire.messages import Message, Stack, ToHub, ToWorker

# On the wire, values are little-endian doubles, and agents' numbers are little-endian uint32.
DOUBLE = np.dtype("<f8")
INDEX = np.dtype("<u4")

# The hub caps a frame by what its run needs. A worker must accept its set-up before it knows the run.
MAX_FRAME = 2**30

# For as few doubles as a single agent's report has, Python is quicker than a call into NumPy.
_FEW_DOUBLES = 16
_UNPACKERS_BY_SIZE = {8 * count: struct.Struct(f"<{count}d").unpack for count in range(_FEW_DOUBLES + 1)}
# About the square root of the largest double, so a larger norm overflows when it is squared.
_LARGEST_NORM = 1e154

encode: Callable[[Message], bytes] = msgspec.msgpack.Encoder().encode
_to_hub: msgspec.msgpack.Decoder[ToHub] = msgspec.msgpack.Decoder(ToHub)
_to_worker: msgspec.msgpack.Decoder[ToWorker] = msgspec.msgpack.Decoder(ToWorker)
_UNREADABLE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError, OverflowError)


class ProtocolError(Exception):
    """The peer's mistake. `kind` is the heading under which the hub counts it."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(detail)
        self.kind = kind


def _unreadable(frame: bytes, error: Exception) -> ProtocolError:
    is_json = frame.lstrip()[:1] == b"{" and len(frame) > 1  # Alone, "{" is MessagePack for 123.
    return ProtocolError("malformed", "it is JSON, and the protocol is MessagePack" if is_json else str(error))


def decode_to_hub(frame: bytes) -> ToHub:
    try:
        return _to_hub.decode(frame)
    except _UNREADABLE as error:
        raise _unreadable(frame, error) from None


def decode_to_worker(frame: bytes) -> ToWorker:
    try:
        return _to_worker.decode(frame)
    except _UNREADABLE as error:
        raise _unreadable(frame, error) from None


def pack(values: ArrayLike) -> bytes:
    return np.asarray(values, DOUBLE).tobytes()


def unpack(data: bytes | bytearray, *shape: int) -> Floats:
    """Return a view of the doubles, which must fill exactly this shape."""
    if len(data) != 8 * math.prod(shape):
        raise ProtocolError("malformed", f"expected {math.prod(shape)} doubles, got {len(data)} bytes")
    return np.ndarray(shape, DOUBLE, data)


def pack_stack(array: Floats) -> Stack:
    return Stack(list(array.shape[1:]), pack(array))


def unpack_stack(stack: Stack) -> Floats:
    return np.frombuffer(stack.values, DOUBLE).reshape(-1, *stack.shape)


def stack_or_shared(stacks: dict[str, Stack], name: str, shared: ArrayLike) -> Floats:
    """Return the stack of this name if there is one, and otherwise the value that all agents share."""
    return unpack_stack(stacks[name]) if name in stacks else np.array(shared, float)


def unpack_bits(data: bytes, *shape: int) -> Mask:
    """Return the bits as a mask of this shape. The highest bit of each byte comes first."""
    count = math.prod(shape)
    if len(data) != ceil_div(count, 8):
        raise ProtocolError("malformed", f"expected {count} bits, got {len(data)} bytes")
    return np.unpackbits(np.frombuffer(data, np.uint8), count=count).view(bool).reshape(shape)


def is_finite(data: bytes | bytearray) -> bool:
    """Whether the doubles are free of NaN, infinity, and numbers so large that their squares would overflow."""
    unpack_few = _UNPACKERS_BY_SIZE.get(len(data))
    if unpack_few:
        return math.hypot(*unpack_few(data)) < _LARGEST_NORM
    values = np.frombuffer(data, DOUBLE)
    return math.isfinite(np.vdot(values, values))  # Any such value makes the sum of squares NaN or infinite.


def unpack_finite(data: bytes, *shape: int) -> Floats:
    values = unpack(data, *shape)
    if not is_finite(data):
        raise ProtocolError("non_finite", "a value is NaN, infinite or too large")
    return values
