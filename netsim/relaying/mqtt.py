"""An MQTT session whose PUBLISH packets are impaired, and which stays valid. Brackets cite the MQTT 5 standard.

MQTT assumes that TCP loses and reorders nothing, so the relay makes up for what it does to the messages:

- It acknowledges a lost message itself, in the receiver's place.
- It puts the acknowledgements back in the order in which their messages were sent.
- It replaces each topic alias by its topic.
- It pings the broker for a client whose messages do not get through.
- It holds a DISCONNECT until the messages before it are delivered.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from paho.mqtt.client import topic_matches_sub

from h2coord.common import system
from h2coord.netsim.relaying import mqtt_packets as packets
from h2coord.netsim.relaying.mqtt_packets import PUBACK, PUBCOMP, PUBREC, PUBREL, Publish
from h2coord.netsim.relaying.network import DOWN, UP, RelayedLinks
from h2coord.netsim.relaying.session import OPPOSITE, CannotRelay, Session

# Bounds the total length of the topics that one side of a connection has given aliases.
MAX_ALIAS_BYTES = 2**20
# A broker waits 1.5 times the keep-alive, which is at least 1 s [3.1.2.10]. This fits into the half that is to spare.
PING_AFTER_S = 0.4


class AckQueue(dict[bytes, bytes | None]):
    """Acknowledgements by packet identifier, in the order of the packets that they answer, which they must keep [4.6].

    None stands for an acknowledgement that is still to come.
    """

    def release(self, identifier: bytes, packet: bytes) -> bytes:
        """Take in an acknowledgement, and return all those whose turn has now come. An unexpected one passes."""
        if identifier not in self:
            return packet
        self[identifier] = packet

        due = []
        while self:
            oldest = next(iter(self))
            answer = self[oldest]
            if not answer:
                break
            due.append(answer)
            del self[oldest]
        return b"".join(due)


@dataclass
class _Sender:
    """What the relay remembers of the messages that go in one direction."""

    aliases: dict[bytes, bytes] = field(default_factory=dict)
    alias_bytes: int = 0
    """The total length of the topics in `aliases`."""
    acks: AckQueue = field(default_factory=AckQueue)
    """The PUBACK and PUBREC packets that the sender is owed."""
    pubrels: AckQueue = field(default_factory=AckQueue)
    """The PUBREL packets that the sender owes."""
    lost_at_qos_2: set[bytes] = field(default_factory=set)
    """The identifiers of the lost messages whose PUBREL the relay must answer too."""

    def resolve_alias(self, alias: bytes, topic: bytes) -> bytes:
        """Return the topic that an alias stands for. A message that has a topic as well defines the alias."""
        if topic:
            self.alias_bytes += len(topic) - len(self.aliases.get(alias, b""))
            self.aliases[alias] = topic
        if self.alias_bytes > MAX_ALIAS_BYTES:
            raise CannotRelay(f"its topic aliases are over the limit of {MAX_ALIAS_BYTES // 2**20} MiB. Use fewer")
        if alias not in self.aliases:
            raise CannotRelay("a topic alias is used before it is defined")
        return self.aliases[alias]


class MqttSession(Session):
    def __init__(self, network: RelayedLinks, topic: str | None, on_end: Callable[[Session], object]) -> None:
        super().__init__(network, topic, on_end)
        self._senders = {UP: _Sender(), DOWN: _Sender()}
        self._is_mqtt_5: bool | None = None
        """None until the CONNECT has been read."""
        self._unanswered_pings = 0
        """The relay's own pings, whose answers the client must not see."""
        self._last_wrote_up_s = system.now()

    def read(self, direction: str, data: bytearray) -> int:
        # A connection must begin with the client's CONNECT. A packet's type is the top four bits of its first byte.
        if self._is_mqtt_5 is None and (direction != UP or data[0] != packets.CONNECT << 4):
            raise CannotRelay(packets.NOT_MQTT)

        at = 0
        while end := packets.packet_end(data, at):
            try:
                self._handle_packet(direction, bytes(data[at:end]))
            except IndexError:
                raise CannotRelay(f"an MQTT packet on its {direction} is malformed") from None
            at = end
        if direction == UP and at > 0:
            self._keep_alive()
        return at

    def _handle_packet(self, direction: str, packet: bytes) -> None:
        packet_type = packet[0] >> 4
        if packet_type == packets.PUBLISH:
            self._handle_publish(direction, packet)
        elif packet_type in (PUBACK, PUBREC):
            # QoS 1 is PUBLISH, PUBACK. QoS 2 is PUBLISH, PUBREC, PUBREL, PUBCOMP, and the two sides take turns [4.3].
            sender = self._senders[OPPOSITE[direction]]
            identifier, has_failed = packets.read_ack(packet)
            if packet_type == PUBREC and not has_failed:
                sender.pubrels.setdefault(identifier, None)
            self.write(direction, sender.acks.release(identifier, packet))
        elif packet_type == PUBREL:
            sender = self._senders[direction]
            identifier, _ = packets.read_ack(packet)
            if identifier in sender.lost_at_qos_2:
                sender.lost_at_qos_2.remove(identifier)
                self.write(OPPOSITE[direction], packets.ack(PUBCOMP, identifier))
            else:
                self.write(direction, sender.pubrels.release(identifier, packet))
        elif packet_type == packets.PINGRESP and self._unanswered_pings:
            self._unanswered_pings -= 1
        elif packet_type == packets.DISCONNECT:
            self.flows[direction].goodbye = packet
        else:
            if self._is_mqtt_5 is None:  # Then this is the first packet, the CONNECT.
                self._is_mqtt_5, client_name = packets.read_connect(packet)
                self.join(client_name or self.name)
            self.write(direction, packet)

    def _handle_publish(self, direction: str, packet: bytes) -> None:
        sender = self._senders[direction]
        publish = Publish.read(packet)

        # The message that defines an alias may be lost or overtaken, so each message is sent with its whole topic.
        alias = publish.pop_alias() if self._is_mqtt_5 else None
        if alias:
            publish.topic = sender.resolve_alias(alias, publish.topic)
            packet = publish.encode()
        if publish.qos:
            sender.acks.setdefault(publish.identifier, None)

        if self.topic and not topic_matches_sub(self.topic, publish.topic.decode(errors="replace")):
            self.write(direction, packet)
            return
        will_arrive = self.carry(direction, packet, packets.at_qos_0)
        if will_arrive or publish.qos == 0:
            return

        # A sender repeats a message only after it reconnects [4.4], and would wait for ever for a lost one's answer.
        answer = packets.ack(PUBACK if publish.qos == 1 else PUBREC, publish.identifier)
        self.write(OPPOSITE[direction], sender.acks.release(publish.identifier, answer))
        # The receiver may hold an earlier attempt at a repeated message, and then needs that message's PUBREL.
        if publish.qos == 2 and not publish.first_byte & packets.DUP:
            sender.lost_at_qos_2.add(publish.identifier)

    def _keep_alive(self) -> None:
        """Ping the broker if nothing has reached it lately.

        A client that publishes sends no pings, so a broker that gets none of its messages would hang up.
        """
        flow = self.flows[UP]
        now_s = system.now()
        # `unwritten` may hold empty bytes from `AckQueue.release`, so `any` asks whether something is about to go up.
        if not any(flow.unwritten) and now_s - self._last_wrote_up_s >= PING_AFTER_S and not flow.is_shut:
            self._unanswered_pings += 1
            self.write(UP, bytes([packets.PINGREQ << 4, 0]))  # The type, and a body of length 0.
        if any(flow.unwritten):
            self._last_wrote_up_s = now_s

    def source_closed(self, direction: str) -> None:
        super().source_closed(direction)
        self._keep_alive_while_held()

    def _keep_alive_while_held(self) -> None:
        """Go on pinging the broker for a client that has left before its messages are due."""
        if self.flows[UP].held:
            self._keep_alive()
            self.flush()
            self.loop.call_later(PING_AFTER_S, self._keep_alive_while_held)
