"""`Controller` and `Aggregator`, stepped with the readings and the message fates of a `PlainRun`.

Now and then a controller is made anew from its saved state, which must change nothing.
"""

import json
from collections import defaultdict

import numpy as np
from plain_fleet import next_tick

import h2coord


class Devices:
    def __init__(self, law, plain):
        self.plain = plain
        self.fleet = fleet = plain.fleet
        self.controllers = [h2coord.Controller.load(law, member.number, x0=member.x0) for member in fleet.members]
        self.aggregator = h2coord.Aggregator.load(law)
        self.u = np.zeros_like(plain.u)
        self.stamps = np.zeros_like(plain.stamps)
        self.estimates = {}
        self.sent = {}
        """By direction, agent and stamp, the tick on which a message left."""
        self._going_up = defaultdict(list)
        self._going_down = defaultdict(list)
        self._rounded_reports = defaultdict(dict)
        for tick in range(fleet.ticks):
            self._step(tick)
            if tick % 7 == 3:
                self._restart(law, tick % fleet.count)

    def _restart(self, law, number):
        state = json.loads(json.dumps(self.controllers[number].state()))
        self.controllers[number] = h2coord.Controller.load(law, number, state=state)

    def _step(self, tick):
        for member, controller in zip(self.fleet.members, self.controllers, strict=True):
            report = controller.observe(self.plain.readings[tick, member.number])
            self.estimates[tick, member.number] = controller.estimate
            if report is not None:
                self._send_report(member, report)
        for report in self._going_up.pop(tick, []):
            self.aggregator.receive(json.dumps(report))
        # Under the price law the aggregator is given the set-point, and under the optimal law each controller.
        total = self.plain.totals.get(tick)
        is_priced = self.fleet.law == "price"
        for average in self.aggregator.step(total=total if is_priced else None):
            self._broadcast(tick, average)
        for number, average in self._going_down.pop(tick, []):
            self.controllers[number].receive(average)
        for number, controller in enumerate(self.controllers):
            self.u[tick, number] = controller.act(total=None if is_priced else total)
            self.stamps[tick, number] = np.nan if controller.stamp is None else controller.stamp

    def _send_report(self, member, report):
        stamp = report["stamp"]
        self.sent["uplink", member.number, stamp] = stamp
        values = self._rounded("uplink", member.number, stamp, report, member.kind.states)
        if report | values != report:
            self._rounded_reports[stamp][str(member.number)] = values
        for transit in self.plain.hub.log.transits("uplink", member.number, stamp):
            self._going_up[next_tick(stamp + transit)].append(report | values)

    def _broadcast(self, tick, average):
        stamp = average["stamp"]
        # A device knows only whole ticks, and the link's latency adds to the fraction.
        time = self.plain.hub.closed.get(stamp, tick)
        if self.fleet.law == "optimal" and self.fleet.acknowledge and self._rounded_reports[stamp]:
            # `Aggregator` cannot know that a link rounded a report, so here the link acknowledges that itself.
            average = average | {"missed": self._rounded_reports[stamp] | average.get("missed", {})}
        for number in range(self.fleet.count):
            self.sent["downlink", number, stamp] = tick
            heard = average | self._rounded("downlink", number, time, average)
            for transit in self.plain.hub.log.transits("downlink", number, stamp):
                self._going_down[next_tick(time + transit)].append((number, heard))

    def _rounded(self, direction, number, time, message, states=slice(None)):
        fields = {key: np.array(message[key]) for key in ("x", "f", "prices") if key in message}
        return {key: self.fleet.rounded(direction, number, time, fields[key], states).tolist() for key in fields}
