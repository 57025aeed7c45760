"""A run, tick by tick and agent by agent. It shares no code with h2coord.

All that it takes from the real run is how long each message was on its way, or that it never arrived.
"""

import csv
from collections import defaultdict
from pathlib import Path

import numpy as np
from numpy.linalg import matrix_power
from plain_agent import Law, Plant
from plain_fleet import Fleet, next_tick
from plain_price import PriceAggregator, PriceLaw


class MessageLog:
    """Times are in ticks, and a message is known by its direction, agent and stamp."""

    def __init__(self, path, h):
        self.sent = {}
        """Only to compare with. The loop decides for itself what is sent, and when."""
        self._transits = {}
        for row in csv.DictReader(Path(path).read_text().splitlines()):
            message = row["direction"], int(row["agent"]), round(float(row["stamp"]) / h)
            self.sent[message] = float(row["sent"]) / h
            self._transits.setdefault(message, [])
            if row["arrived"]:
                self._transits[message].append(float(row["arrived"]) / h - self.sent[message])

    def transits(self, *message):
        """One for each copy that arrives. A message that the run did not send takes no time."""
        return self._transits.get(message, [0.0])


class Hub:
    """The links and the aggregator."""

    def __init__(self, fleet, log):
        self.fleet = fleet
        self.log = log
        self.sent = {}
        """As in the log."""
        self.closed = {}
        """By stamp, the time at which a round closed."""
        self.rounds = {"complete": 0, "incomplete": 0, "empty": 0, "late_reports": 0}
        self._open = []
        self._going_up = defaultdict(list)
        self._going_down = defaultdict(list)
        self._reports = [{} for _ in fleet.members]
        self._arrivals = defaultdict(dict)

    def send_report(self, member, stamp, report):
        self.sent["uplink", member.number, stamp] = stamp
        report = self.fleet.rounded("uplink", member.number, stamp, report, member.kind.states)
        for transit in sorted(self.log.transits("uplink", member.number, stamp)):
            self._going_up[next_tick(stamp + transit)].append((member.number, stamp, stamp + transit, report))

    def step(self, tick):
        """Returns the broadcasts that reach an agent on this tick."""
        fleet = self.fleet
        if tick % fleet.period == 0:
            self._open.append(tick)
        for number, stamp, time, report in self._going_up.pop(tick, []):
            self._reports[number][stamp] = report
            self._arrivals[stamp].setdefault(number, time)
            self.rounds["late_reports"] += tick > stamp + fleet.deadline
        for stamp in self._open.copy():
            arrivals = self._arrivals[stamp]
            if len(arrivals) == fleet.present(stamp).sum():
                self._close(stamp, max(arrivals.values()), "complete")
            elif tick == stamp + fleet.deadline:
                self._close(stamp, tick, "incomplete" if arrivals else "empty")
            elif fleet.law == "price":  # Its rounds close in order.
                break
        return self._going_down.pop(tick, [])

    def _close(self, stamp, time, outcome):
        self._open.remove(stamp)
        self.closed[stamp] = time
        self.rounds[outcome] += 1
        if outcome != "empty" or self.fleet.trigger is not None:
            self._broadcast(stamp, time, *self._combine(stamp))

    def _combine(self, stamp):
        """Returns the average, and what was used for each agent."""
        fleet = self.fleet
        in_round = fleet.present(stamp)
        used = [self._used(member, stamp) for member in fleet.members]
        average = np.zeros((2, fleet.states))
        for member in fleet.members:
            if in_round[member.number]:
                average[:, member.kind.states] += member.rho * used[member.number]
        for kind in fleet.kinds:
            present = [fleet.members[number].rho for number in kind.agents if in_round[number]]
            average[:, kind.states] /= np.sum(np.square(present)) or 1
        return average, used

    def _broadcast(self, stamp, time, values, told):
        fleet = self.fleet
        recipients = fleet.present(next_tick(time)) & (fleet.present(stamp) if fleet.acknowledge else True)
        for number in np.flatnonzero(recipients).tolist():
            self.sent["downlink", number, stamp] = time
            heard = fleet.rounded("downlink", number, time, values)
            acknowledged = told[number] if fleet.acknowledge else None
            for transit in self.log.transits("downlink", number, stamp):
                self._going_down[next_tick(time + transit)].append((number, stamp, heard, acknowledged))

    def _used(self, member, stamp):
        """The agent's report, or else its newest earlier one, carried forward."""
        reports = self._reports[member.number]
        newest = max((earlier for earlier in reports if earlier <= stamp), default=None)
        if newest is None:
            return np.zeros((2, member.design.n))
        if self.fleet.is_beyond_paper:  # No one matrix would carry every agent's report.
            return reports[newest]
        return reports[newest] @ matrix_power(member.design.step.A, stamp - newest).T


class PriceHub(Hub):
    def __init__(self, fleet, log, totals, sees_rounding):
        super().__init__(fleet, log)
        self.aggregator = PriceAggregator(fleet, totals)
        self._sees_rounding = sees_rounding

    def _close(self, stamp, time, outcome):
        time = max([time, *self.closed.values()])
        self._open.remove(stamp)
        self.closed[stamp] = time
        self.rounds[outcome] += 1
        reports = {number: self._reports[number][stamp] for number in self._arrivals[stamp]}
        rounded = []
        if self._sees_rounding:
            rounded = [number for number in reports if self.fleet.rounding_step("uplink", number, stamp) is not False]
        self._broadcast(stamp, time, *self.aggregator.close(stamp, next_tick(time), reports, rounded))


class PlainRun:
    """`unread` has the ticks and agents whose reading is missing. `totals` replaces the set-point of some ticks.

    Under the price law such a set-point holds until the next. `sees_rounding` is whether that law's aggregator knows
    which reports a link has rounded.

    The arrays are indexed by tick and agent, whether that is present or not.
    """

    def __init__(self, scenario, log, unread=(), totals=None, *, sees_rounding=True):
        self.fleet = fleet = Fleet(scenario)
        self.unread = unread
        self.totals = totals or {}
        is_priced = fleet.law == "price"
        self.hub = PriceHub(fleet, log, self.totals, sees_rounding) if is_priced else Hub(fleet, log)
        self._plants = [Plant(fleet, member) for member in fleet.members]
        self._laws = [(PriceLaw if is_priced else Law)(fleet, member) for member in fleet.members]
        shape = fleet.ticks, fleet.count
        most_states = max(kind.n for kind in fleet.kinds)
        self.present = np.array([fleet.present(tick) for tick in range(fleet.ticks)])
        self.set_point = np.array([self.totals.get(tick, fleet.set_point(tick)) for tick in range(fleet.ticks)])
        self.x = np.full((*shape, most_states), np.nan)
        self.received = np.full((*shape, most_states), np.nan)
        self.u = np.zeros((*shape, fleet.inputs))
        self.stamps = np.full(shape, np.nan)
        self.costs = np.zeros(shape)
        self.clipped = np.zeros(shape, bool)
        self.readings = {}
        self.estimates = {}
        self.silent = 0
        for tick in range(fleet.ticks):
            for member in fleet.members:
                self._observe(tick, member)
            for number, *broadcast in self.hub.step(tick):
                self._laws[number].receive(*broadcast)
            for member in fleet.members:
                self._act(tick, member)

    def _observe(self, tick, member):
        now = tick, member.number
        law = self._laws[member.number]
        self.readings[now] = None if now in self.unread else self._plants[member.number].reading
        law.observe(tick, self.readings[now])
        self.estimates[now] = law.estimate
        if tick % self.fleet.period:
            return
        # An agent that is away runs on as before, and nobody hears it.
        report = law.report(tick)
        if self.present[now] and report is None:
            self.silent += 1
        elif self.present[now]:
            self.hub.send_report(member, tick, report)

    def _act(self, tick, member):
        now = tick, member.number
        law = self._laws[member.number]
        plant = self._plants[member.number]
        weights = self.fleet.weights
        share = weights[member.number] * self.set_point[tick] / (weights**2 @ self.present[tick])
        self.x[now][: len(plant.x)] = plant.x
        self.u[now] = law.act(tick, share)
        self.clipped[now] = law.is_clipped
        self.costs[now] = plant.step(tick, self.u[now])
        if law.stamp is not None:
            self.stamps[now] = law.stamp
        if law.stamp is not None and self.fleet.law != "price":  # A plan of prices holds no average.
            self.received[now][: len(plant.x)] = law.averages[law.stamp][0, member.kind.states]
