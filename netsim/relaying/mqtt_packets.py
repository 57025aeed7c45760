"""As much of MQTT 3.1.1 and 5 as the relay must read. Numbers in brackets are sections of the MQTT 5 standard.

Client libraries parse packets only inside their own session logic, and a relay must pass on the bytes that it got.

A packet is a byte with its type and flags, the length of its body as a variable byte integer, and the body. A string
has its length in two bytes before it. The readers here raise IndexError if a packet is malformed.
A packet that is too large raises CannotRelay, which closes its connection.
"""

from dataclasses import dataclass

from h2coord.netsim.relaying.session import CannotRelay, check_size

NOT_MQTT = "it does not speak plain MQTT. Switch off TLS and WebSockets toward the relay"

# A packet's type, which is the top four bits of its first byte [2.1.2].
CONNECT = 1
PUBLISH = 3
PUBACK = 4
PUBREC = 5
PUBREL = 6
PUBCOMP = 7
PINGREQ = 12
PINGRESP = 13
DISCONNECT = 14

# The flags in the first byte of a PUBLISH [3.3.1].
DUP = 0b1000
QOS_BITS = 0b0110

# The properties of a PUBLISH [3.3.2.3]. Each is a byte that identifies it, and then its value.
_TOPIC_ALIAS = 0x23
_SUBSCRIPTION_IDENTIFIER = 0x0B  # Its value is a variable byte integer.
# The properties of a fixed size, with how many bytes the value takes.
_PROPERTY_BYTES = {
    0x01: 1,  # payload format indicator
    0x02: 4,  # message expiry interval
}
# The properties that are strings, with how many strings the value has.
_PROPERTY_STRINGS = {
    0x03: 1,  # content type
    0x08: 1,  # response topic
    0x09: 1,  # correlation data
    0x26: 2,  # user property
}

# A variable byte integer has seven bits in each byte, the lowest first. The top bit says that a byte follows [1.5.5].
_LOW_BITS = 0x7F
_CONTINUES = 0x80
_MAX_VARINT_BYTES = 4

# Reason codes from this one up are failures [2.4].
_FIRST_FAILURE = b"\x80"


def _read_varint(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """Return a variable byte integer, and where it ends. Raises IndexError if the data end first."""
    value = 0
    for place in range(_MAX_VARINT_BYTES):
        byte = data[at + place]
        value |= (byte & _LOW_BITS) << (7 * place)
        if byte < _CONTINUES:
            return value, at + place + 1
    raise CannotRelay(NOT_MQTT)


def _encode_varint(value: int) -> bytes:
    if value < _CONTINUES:
        return bytes([value])
    return bytes([(value & _LOW_BITS) | _CONTINUES]) + _encode_varint(value >> 7)


def _string_end(packet: bytes, at: int) -> int:
    """Return where the string that starts here ends. Its first two bytes are its length, the high byte first."""
    length = (packet[at] << 8) | packet[at + 1]
    end = at + 2 + length
    if end > len(packet):
        raise IndexError
    return end


def packet_end(data: bytearray, at: int) -> int | None:
    """Return where the packet that starts here ends, or None until all of it has come."""
    try:
        length, body_start = _read_varint(data, at + 1)
    except IndexError:
        return None
    check_size(length)
    end = body_start + length
    return end if end <= len(data) else None


def read_connect(packet: bytes) -> tuple[bool, str]:
    """Return whether a CONNECT is of MQTT 5, and the client's identifier [3.1]."""
    _, body_start = _read_varint(packet, 1)
    at = _string_end(packet, body_start)  # Skips the protocol's name.
    is_mqtt_5 = (packet[at] & _LOW_BITS) == 5  # A bridge sets the version's top bit.
    at += 4  # Skips the version, the flags, and the two bytes of the keep-alive.
    if is_mqtt_5:
        properties_length, properties_start = _read_varint(packet, at)
        at = properties_start + properties_length
    identifier = packet[at + 2 : _string_end(packet, at)]
    return is_mqtt_5, identifier.decode(errors="replace")


def read_ack(packet: bytes) -> tuple[bytes, bool]:
    """Return an acknowledgement's packet identifier, and whether its reason code ends the exchange with a failure."""
    _, at = _read_varint(packet, 1)
    identifier = packet[at : at + 2]
    reason_code = packet[at + 2 : at + 3]  # Empty if there is none, which sorts below any failure.
    return identifier, reason_code >= _FIRST_FAILURE


def ack(packet_type: int, identifier: bytes) -> bytes:
    """Make an acknowledgement with no reason code, which means success in both versions."""
    return bytes([packet_type << 4, 2]) + identifier  # 2 is the length of the body, which is the identifier.


@dataclass(slots=True)
class Publish:
    """The parts of a PUBLISH packet [3.3]."""

    first_byte: int
    topic: bytes
    identifier: bytes
    """Empty at QoS 0."""
    rest: bytes
    """The properties, in MQTT 5, and the payload."""

    @classmethod
    def read(cls, packet: bytes) -> "Publish":
        _, body_start = _read_varint(packet, 1)
        topic_end = _string_end(packet, body_start)
        # Above QoS 0, an identifier of two bytes follows the topic.
        rest_start = topic_end + 2 if packet[0] & QOS_BITS else topic_end
        return cls(packet[0], packet[body_start + 2 : topic_end], packet[topic_end:rest_start], packet[rest_start:])

    @property
    def qos(self) -> int:
        return (self.first_byte & QOS_BITS) >> 1

    def encode(self) -> bytes:
        body = len(self.topic).to_bytes(2) + self.topic + self.identifier + self.rest
        return bytes([self.first_byte]) + _encode_varint(len(body)) + body

    def pop_alias(self) -> bytes | None:
        """Remove the topic alias from the properties and return it, or return None if there is none. MQTT 5 only."""
        length, start = _read_varint(self.rest, 0)  # Of the properties, which come first.
        at = start
        while at < start + length:
            property_id = self.rest[at]
            at += 1
            if property_id == _TOPIC_ALIAS:
                # The property takes three bytes: its identifier and the alias.
                alias = self.rest[at : at + 2]
                self.rest = _encode_varint(max(length - 3, 0)) + self.rest[start : at - 1] + self.rest[at + 2 :]
                return alias

            if property_id == _SUBSCRIPTION_IDENTIFIER:
                _, at = _read_varint(self.rest, at)
            elif property_id in _PROPERTY_BYTES:
                at += _PROPERTY_BYTES[property_id]
            elif property_id in _PROPERTY_STRINGS:
                for _ in range(_PROPERTY_STRINGS[property_id]):
                    at = _string_end(self.rest, at)
            else:
                raise IndexError
        return None


def at_qos_0(packet: bytes) -> bytes:
    """Return the same PUBLISH at QoS 0. A duplicate is sent so, because its sender expects no second answer."""
    publish = Publish.read(packet)
    return Publish(publish.first_byte & ~(DUP | QOS_BITS), publish.topic, b"", publish.rest).encode()
