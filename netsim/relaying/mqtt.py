"""An MQTT session whose PUBLISH packets are impaired, and which stays valid. Brackets cite the MQTT 5 standard."""

from collections.abc import Callable
from dataclasses import dataclass, field

from paho.mqtt.client import topic_matches_sub

from h2coord.common import system
from h2coord.netsim.relaying import mqtt_packets as packets
from h2coord.netsim.relaying.mqtt_packets import PUBACK, PUBCOMP, PUBREC, PUBREL, Publish
from h2coord.netsim.relaying.network import DOWN, UP, RelayedLinks
from h2coord.netsim.relaying.session import OPPOSITE, CannotRelay, Session

MAX_ALIAS_BYTES = 2**20
# A broker waits 1.5 times the keep-alive, which is at least 1 s [3.1.2.10]. This fits into the half that is to spare.
PING_AFTER_S = 0.4


class InOrder(dict[bytes, bytes | None]):
    """Acknowledgements must keep the order of the packets that they answer [4.6]. None stands for one still to come."""

    def take(self, identifier: bytes, packet: bytes) -> bytes:
        """Returns those whose turn has come."""
        if identifier not in self:
            return packet
        self[identifier], due = packet, []
        while self and (first := self[oldest := next(iter(self))]):
            due.append(first)
            del self[oldest]
        return b"".join(due)


@dataclass
class _Sender:
    """What is known of the messages that go in one direction."""

    aliases: dict[bytes, bytes] = field(default_factory=dict)
    alias_bytes: int = 0
    acks: InOrder = field(default_factory=InOrder)
    releases: InOrder = field(default_factory=InOrder)
    lost_at_qos_2: set[bytes] = field(default_factory=set)


class MqttSession(Session):
    def __init__(self, network: RelayedLinks, topic: str | None, on_end: Callable[[Session], object]) -> None:
        super().__init__(network, topic, on_end)
        self._senders = {UP: _Sender(), DOWN: _Sender()}
        self._is_5: bool | None = None
        self._own_pings = 0
        self._wrote_up_s = system.now()

    def read(self, direction: str, data: bytearray) -> int:
        if self._is_5 is None and (direction != UP or data[0] != packets.CONNECT << 4):
            raise CannotRelay(packets.NOT_MQTT)
        at = 0
        while end := packets.packet_end(data, at):
            try:
                self._handle(direction, bytes(data[at:end]))
            except IndexError:
                raise CannotRelay(f"an MQTT packet on its {direction} is malformed") from None
            at = end
        if direction == UP and at:
            self._keep_alive()
        return at

    def _handle(self, direction: str, packet: bytes) -> None:
        kind = packet[0] >> 4
        if kind == packets.PUBLISH:
            self._publish(direction, packet)
        elif kind in (PUBACK, PUBREC):
            sender, (identifier, failed) = self._senders[OPPOSITE[direction]], packets.read_ack(packet)
            if kind == PUBREC and not failed:
                sender.releases.setdefault(identifier, None)
            self.write(direction, sender.acks.take(identifier, packet))
        elif kind == PUBREL:
            sender, identifier = self._senders[direction], packets.read_ack(packet)[0]
            if identifier in sender.lost_at_qos_2:
                sender.lost_at_qos_2.remove(identifier)
                self.write(OPPOSITE[direction], packets.ack(PUBCOMP, identifier))
            else:
                self.write(direction, sender.releases.take(identifier, packet))
        elif kind == packets.PINGRESP and self._own_pings:
            self._own_pings -= 1
        elif kind == packets.DISCONNECT:
            self.flows[direction].goodbye = packet
        else:
            if self._is_5 is None:
                self._is_5, identifier_text = packets.read_connect(packet)
                self.join(identifier_text or self.name)
            self.write(direction, packet)

    def _publish(self, direction: str, packet: bytes) -> None:
        sender, publish = self._senders[direction], Publish.read(packet)
        # The message that defines an alias may be lost or overtaken, so each is sent with its whole topic.
        if self._is_5 and (alias := publish.take_alias()):
            publish.topic = _resolve(sender, alias, publish.topic)
            packet = publish.encode()
        if publish.qos:
            sender.acks.setdefault(publish.identifier, None)
        if self.topic and not topic_matches_sub(self.topic, publish.topic.decode(errors="replace")):
            self.write(direction, packet)
        elif not self.carry(direction, packet, packets.at_qos_0) and publish.qos:
            # A sender repeats a message only after it reconnects [4.4], and would wait for ever.
            answer = packets.ack(PUBACK if publish.qos == 1 else PUBREC, publish.identifier)
            self.write(OPPOSITE[direction], sender.acks.take(publish.identifier, answer))
            # The receiver may hold an earlier attempt at a repeated one, and then needs its PUBREL.
            if publish.qos == 2 and not publish.first & packets.DUP:
                sender.lost_at_qos_2.add(publish.identifier)

    def _keep_alive(self) -> None:
        """A client that publishes sends no pings, so a broker that gets none of its messages would hang up."""
        flow, now_s = self.flows[UP], system.now()
        if not any(flow.unwritten) and now_s - self._wrote_up_s >= PING_AFTER_S and not flow.is_shut:
            self._own_pings += 1
            self.write(UP, bytes([packets.PINGREQ << 4, 0]))
        if any(flow.unwritten):
            self._wrote_up_s = now_s

    def source_closed(self, direction: str) -> None:
        super().source_closed(direction)
        self._keep_alive_while_held()

    def _keep_alive_while_held(self) -> None:
        """For a client that has left before its messages are due."""
        if self.flows[UP].held:
            self._keep_alive()
            self.flush()
            self.loop.call_later(PING_AFTER_S, self._keep_alive_while_held)


def _resolve(sender: _Sender, alias: bytes, topic: bytes) -> bytes:
    if topic:
        sender.alias_bytes += len(topic) - len(sender.aliases.get(alias, b""))
        sender.aliases[alias] = topic
    if sender.alias_bytes > MAX_ALIAS_BYTES:
        raise CannotRelay(f"its topic aliases are over the limit of {MAX_ALIAS_BYTES // 2**20} MiB. Use fewer")
    if alias not in sender.aliases:
        raise CannotRelay("a topic alias is used before it is defined")
    return sender.aliases[alias]
