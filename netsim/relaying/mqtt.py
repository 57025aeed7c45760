"""An MQTT session whose PUBLISH packets are impaired, and which stays valid. Brackets cite the MQTT 5 standard.

On a clear link every packet passes as it came. Otherwise the relay makes up for what it does to the messages, since
MQTT assumes that TCP loses and reorders nothing:

- It acknowledges a lost message itself, in the receiver's place.
- It puts the acknowledgements back in the order in which their messages were sent. They meet the link's latency.
- It replaces an impaired message's topic alias by its topic.
- It pings the broker for a client whose messages do not get through.
- It holds a DISCONNECT until the messages before it are delivered.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from paho.mqtt.client import topic_matches_sub

from h2coord.netsim.relaying import mqtt_packets as packets
from h2coord.netsim.relaying.mqtt_acks import AckQueue
from h2coord.netsim.relaying.mqtt_packets import PUBACK, PUBCOMP, PUBREC, PUBREL, Publish
from h2coord.netsim.relaying.network import DOWN, OPPOSITE, UP, RelayedLinks
from h2coord.netsim.relaying.session import CannotRelay, Session

# Bounds the total length of the topics that one side of a connection has given aliases, and of those in flight.
MAX_ALIAS_BYTES = 2**20
MAX_KEPT_TOPIC_BYTES = 1024
# A broker waits 1.5 times the keep-alive, which is at least 1 s [3.1.2.10]. This fits into the half that is to spare.
PING_AFTER_S = 0.4
# Later acknowledgements wait for one that is missing until its message has been with the receiver for so long.
ACK_PATIENCE_S = 1.0


@dataclass
class _Sender:
    """What the relay remembers of the messages that go in one direction."""

    aliases: dict[bytes, bytes] = field(default_factory=dict)
    alias_bytes: int = 0
    """The total length of the topics in `aliases`."""
    unshared_aliases: set[bytes] = field(default_factory=set)
    """Those whose present meaning the receiver has not been told."""
    topics: dict[bytes, bytes] = field(default_factory=dict)
    """By identifier, for the messages whose exchange is not over. The topic decides an acknowledgement's latency."""
    acks: AckQueue = field(default_factory=AckQueue)
    """The PUBACK and PUBREC packets that the sender is owed."""
    ack_timer: asyncio.TimerHandle | None = None
    pubrels: AckQueue = field(default_factory=AckQueue)
    """The PUBREL packets that the sender owes."""
    lost_at_qos_2: set[bytes] = field(default_factory=set)
    """The identifiers of the lost messages whose PUBREL the relay must answer too."""

    def define_alias(self, alias: bytes, topic: bytes) -> None:
        self.alias_bytes += len(topic) - len(self.aliases.get(alias, b""))
        self.aliases[alias] = topic
        self.unshared_aliases.add(alias)
        if self.alias_bytes > MAX_ALIAS_BYTES:
            raise CannotRelay(f"its topic aliases are over the limit of {MAX_ALIAS_BYTES // 2**20} MiB. Use fewer")


def matches_filter(pattern: str, topic: bytes) -> bool:
    return topic_matches_sub(pattern, topic.decode(errors="replace"))


class MqttSession(Session):
    def __init__(self, network: RelayedLinks, peer: tuple[str, int], on_end: Callable[[Session], object]) -> None:
        super().__init__(network, peer, on_end)
        self._senders = {UP: _Sender(), DOWN: _Sender()}
        self._is_mqtt_5 = False
        self._unanswered_pings = 0
        """The relay's own pings, whose answers the client must not see."""
        self._last_wrote_up_s = network.now()
        self._last_ack_due_s = {UP: 0.0, DOWN: 0.0}

    def read(self, direction: str, data: bytearray) -> int:
        # A connection must begin with the client's CONNECT. A packet's type is the top four bits of its first byte.
        if not self.client and (direction != UP or data[0] != packets.CONNECT << 4):
            raise CannotRelay(packets.NOT_MQTT)

        at = 0
        while not self.is_stopped and (end := packets.packet_end(data, at)):
            packet = bytes(data[at:end])
            try:
                self._handle_packet(direction, packet)
            except IndexError:
                if not self.client:
                    raise CannotRelay("its CONNECT packet is malformed") from None
                self.write(direction, packet)  # The receiver refuses it in its own way.
            at = end
        if direction == UP and at > 0:
            self._keep_alive()
        return at

    def _handle_packet(self, direction: str, packet: bytes) -> None:
        packet_type = packet[0] >> 4
        if packet_type == packets.PUBLISH:
            self._handle_publish(direction, packet)
        elif PUBACK <= packet_type <= PUBCOMP:
            self._handle_ack(direction, packet_type, packet)
        elif packet_type == packets.PINGRESP and self._unanswered_pings:
            self._unanswered_pings -= 1
        elif packet_type == packets.DISCONNECT:
            self.flows[direction].goodbye = packet
        else:
            if not self.client:  # Then this is the first packet, the CONNECT.
                self._is_mqtt_5, name = packets.read_connect(packet)
                self.join(name, hash(packet))
            self.write(direction, packet)

    def _handle_publish(self, direction: str, packet: bytes) -> None:
        assert self.client
        sender = self._senders[direction]
        link = self.client.links[direction]
        publish = Publish.read(packet)
        alias = publish.pop_alias() if self._is_mqtt_5 else None
        has_topic = bool(publish.topic)
        if alias and has_topic:
            sender.define_alias(alias, publish.topic)
        elif alias:
            publish.topic = sender.aliases.get(alias, b"")
        lane = link.lane(publish.topic) if publish.topic else None  # The receiver must refuse a message with no topic.

        # An impaired message may be lost or overtaken, so it must neither define an alias nor rely on one.
        is_impaired = lane is not None and not lane.is_clear
        if alias and has_topic and not is_impaired:
            sender.unshared_aliases.discard(alias)
        elif alias and (is_impaired or alias in sender.unshared_aliases):
            packet = publish.encode()

        (due_s,) = self.carry(direction, lane, [packet], packets.at_qos_0)
        if publish.qos == 0:
            return
        sender.topics[publish.identifier] = publish.topic[:MAX_KEPT_TOPIC_BYTES]
        if sender.acks or not link.is_clear:
            sender.acks.expect(publish.identifier, due_s + ACK_PATIENCE_S)
        if due_s == math.inf:
            self._answer_lost(direction, publish)

    def _answer_lost(self, direction: str, publish: Publish) -> None:
        """A sender repeats a message only after it reconnects [4.4], and would wait for ever for this one's answer."""
        sender = self._senders[direction]
        answer = packets.ack(PUBACK if publish.qos == 1 else PUBREC, publish.identifier)
        self._send_acks(direction, sender.acks.answer(publish.identifier, answer, self.network.now()))
        # The receiver may hold an earlier attempt at a repeated message, and then needs that message's PUBREL.
        if publish.qos == 2 and not publish.first_byte & packets.DUP:
            sender.lost_at_qos_2.add(publish.identifier)

    def _handle_ack(self, direction: str, packet_type: int, packet: bytes) -> None:
        """QoS 1 is PUBLISH, PUBACK. QoS 2 is PUBLISH, PUBREC, PUBREL, PUBCOMP, and the two sides take turns [4.3]."""
        published = direction if packet_type == PUBREL else OPPOSITE[direction]
        sender = self._senders[published]
        identifier, has_failed = packets.read_ack(packet)
        now_s = self.network.now()
        if packet_type == PUBCOMP:
            self._send_ack(direction, sender, packet)
        elif packet_type != PUBREL:
            if packet_type == PUBREC and not has_failed and identifier in sender.acks:
                sender.pubrels.expect(identifier, math.inf)
            self._send_acks(published, sender.acks.answer(identifier, packet, now_s))
        elif identifier in sender.lost_at_qos_2:
            sender.lost_at_qos_2.remove(identifier)
            self._send_ack(OPPOSITE[direction], sender, packets.ack(PUBCOMP, identifier))
        else:
            for pubrel in sender.pubrels.answer(identifier, packet, now_s):
                self._send_ack(direction, sender, pubrel)

    def _send_acks(self, published: str, answers: list[bytes]) -> None:
        """Send answers to messages that went in this direction, and set a timer for those that still wait."""
        sender = self._senders[published]
        for answer in answers:
            self._send_ack(OPPOSITE[published], sender, answer)
        if sender.ack_timer:
            sender.ack_timer.cancel()
        wait_s = sender.acks.gives_up_s - self.network.now()
        if wait_s < math.inf:
            sender.ack_timer = self.loop.call_later(wait_s, self._stop_waiting, published)

    def _stop_waiting(self, published: str) -> None:
        if not self.flows[published].has_ended:
            self._send_acks(published, self._senders[published].acks.release(self.network.now()))
            self.flush()

    def _send_ack(self, direction: str, sender: _Sender, packet: bytes) -> None:
        assert self.client
        identifier, _ = packets.read_ack(packet)
        is_last = packet[0] >> 4 in (PUBACK, PUBCOMP)
        topic = sender.topics.pop(identifier, b"") if is_last else sender.topics.get(identifier, b"")
        if self.flows[OPPOSITE[direction]].has_ended:
            return
        latency_s = self.client.links[direction].ack_latency(topic)
        if latency_s:
            self._last_ack_due_s[direction] = max(self._last_ack_due_s[direction], self.network.now() + latency_s)
        self.flows[direction].line.pass_on(packet, self._last_ack_due_s[direction])

    def _keep_alive(self) -> None:
        """Ping the broker if nothing has reached it lately.

        A client that publishes sends no pings, so a broker that gets none of its messages would hang up.
        """
        flow = self.flows[UP]
        now_s = self.network.now()
        is_open = not (self.is_stopped or flow.is_shut or (flow.goodbye and not flow.line.held))
        if is_open and not flow.line.due and now_s - self._last_wrote_up_s >= PING_AFTER_S:
            self._unanswered_pings += 1
            flow.line.due.append(bytes([packets.PINGREQ << 4, 0]))  # The type, and a body of length 0.
        if flow.line.due:
            self._last_wrote_up_s = now_s

    def stand_in(self, direction: str) -> None:
        if direction == UP and self.flows[UP].line.held:
            self._keep_alive()
            self.loop.call_later(PING_AFTER_S, self.stand_in, UP)
        self.flush()
