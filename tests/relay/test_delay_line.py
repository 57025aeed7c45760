"""MQTT's acknowledgements go by the due times that a delay line gives."""

import asyncio
import math

from h2coord.netsim.latency import LatencyModel
from h2coord.netsim.relaying.delay_line import DelayLine
from h2coord.netsim.relaying.network import DOWN, UP, RelayedLinks
from h2coord.netsim.relaying.rules import RelayRule


def test_a_message_behind_an_ordered_one_is_due_with_that_one_unless_it_is_lost():
    async def due_times():
        rules = [
            RelayRule({"latency": LatencyModel("constant", value=1000), "ordered": True}, topic="slow"),
            RelayRule({"latency": LatencyModel("constant", value=1)}, topic="quick"),
            RelayRule({"loss": 1}, topic="lost"),
        ]
        network = RelayedLinks({UP: rules, DOWN: []}, 0, None, lambda pattern, topic: pattern.encode() == topic)
        link = network.join("client").links[UP]
        line = DelayLine(network, UP, lambda: None, is_tcp=True)
        return [line.carry(link, link.lane(topic), [b"a", b"b"]) for topic in (b"slow", b"quick", b"lost")]

    slow, quick, lost = asyncio.run(due_times())
    assert min(slow) >= 1000
    assert quick == slow
    assert lost == [math.inf, math.inf]
