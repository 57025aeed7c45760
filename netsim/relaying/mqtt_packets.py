"""As much of MQTT 3.1.1 and 5 as the relay must read. Numbers in brackets are sections of the MQTT 5 standard.

Client libraries parse packets only inside their own session logic, and a relay must pass on the bytes that it got.
"""

from dataclasses import dataclass

from h2coord.netsim.relaying.session import CannotRelay, check_size

CONNECT, PUBLISH, PUBACK, PUBREC, PUBREL, PUBCOMP, PINGREQ, PINGRESP, DISCONNECT = 1, 3, 4, 5, 6, 7, 12, 13, 14
DUP, QOS_BITS = 0b1000, 0b0110
TOPIC_ALIAS = 0x23
NOT_MQTT = "it does not speak plain MQTT. Switch off TLS and WebSockets toward the relay"
# The properties of a PUBLISH [3.3.2.3]: those of a fixed size, and those made of so many strings.
_FIXED_BYTES, _STRINGS, _SUBSCRIPTION = {0x01: 1, 0x02: 4, TOPIC_ALIAS: 2}, {0x03: 1, 0x08: 1, 0x09: 1, 0x26: 2}, 0x0B


def varint(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """A variable byte integer [1.5.5], and where it ends. Raises IndexError if the data end first."""
    value = 0
    for place in range(4):
        value |= (data[at + place] & 127) << 7 * place
        if data[at + place] < 128:
            return value, at + place + 1
    raise CannotRelay(NOT_MQTT)


def _as_varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _as_varint(value >> 7)


def packet_end(data: bytearray, at: int) -> int | None:
    """None until the whole packet is there."""
    try:
        length, body = varint(data, at + 1)
    except IndexError:
        return None
    check_size(length)
    return body + length if body + length <= len(data) else None


def _string_end(packet: bytes, at: int) -> int:
    if (end := at + 2 + (packet[at] << 8 | packet[at + 1])) > len(packet):
        raise IndexError
    return end


def read_connect(packet: bytes) -> tuple[bool, str]:
    """Whether it is of MQTT 5, and the client's identifier [3.1]."""
    at = _string_end(packet, varint(packet, 1)[1])
    is_5, at = packet[at] & 127 == 5, at + 4  # A bridge sets the version's top bit.
    if is_5:
        at = sum(varint(packet, at))
    return is_5, packet[at + 2 : _string_end(packet, at)].decode(errors="replace")


def read_ack(packet: bytes) -> tuple[bytes, bool]:
    """Its packet identifier, and whether its reason code ends the exchange with a failure."""
    at = varint(packet, 1)[1]
    return packet[at : at + 2], packet[at + 2 : at + 3] >= b"\x80"


def ack(kind: int, identifier: bytes) -> bytes:
    """With no reason code, it means success in both versions."""
    return bytes([kind << 4, 2]) + identifier


@dataclass(slots=True)
class Publish:
    """[3.3]. `rest` is the properties, in MQTT 5, and the payload."""

    first: int
    topic: bytes
    identifier: bytes
    rest: bytes

    @classmethod
    def read(cls, packet: bytes) -> "Publish":
        start = varint(packet, 1)[1]
        end = _string_end(packet, start)
        rest = end + 2 * bool(packet[0] & QOS_BITS)
        return cls(packet[0], packet[start + 2 : end], packet[end:rest], packet[rest:])

    @property
    def qos(self) -> int:
        return (self.first & QOS_BITS) >> 1

    def encode(self) -> bytes:
        body = len(self.topic).to_bytes(2) + self.topic + self.identifier + self.rest
        return bytes([self.first]) + _as_varint(len(body)) + body

    def take_alias(self) -> bytes | None:
        """Remove its topic alias, if it has one, and return that."""
        length, start = varint(self.rest, 0)
        at = start
        while at < start + length:
            kind, at = self.rest[at], at + 1
            if kind == TOPIC_ALIAS:
                alias = self.rest[at : at + 2]
                self.rest = _as_varint(max(length - 3, 0)) + self.rest[start : at - 1] + self.rest[at + 2 :]
                return alias
            if kind == _SUBSCRIPTION:
                at = varint(self.rest, at)[1]
            elif kind not in _FIXED_BYTES and kind not in _STRINGS:
                raise IndexError
            at += _FIXED_BYTES.get(kind, 0)
            for _ in range(_STRINGS.get(kind, 0)):
                at = _string_end(self.rest, at)
        return None


def at_qos_0(packet: bytes) -> bytes:
    publish = Publish.read(packet)
    return Publish(publish.first & ~(DUP | QOS_BITS), publish.topic, b"", publish.rest).encode()
