"""The price law, agent by agent and twin by twin. It shares no code with h2coord."""

from types import SimpleNamespace

import numpy as np
from plain_agent import Agent, input_bounds
from scipy.optimize import brentq

END_MARGIN = 1e-9


def moved_on(design, state, inputs, start, stop):
    """The state of the tick `start`, after the inputs up to `stop`."""
    for tick in range(start, stop):
        state = design.step.A @ state + design.step.Bu @ inputs[tick]
    return state


def wanted_input(member, predicted, price):
    """With no price an agent is idle."""
    if price is None:
        return np.zeros(member.design.m)
    return member.design.gain @ predicted + member.slope * price


def clearing_price(weights, base, slopes, low, high, total):
    """For one input. Each array has an entry for each agent in the sum."""
    if not len(weights):
        return 0.0
    bends = np.concatenate([(low - base) / slopes, (high - base) / slopes])
    bends = bends[np.isfinite(bends)]
    largest_bend = np.abs(bends).max(initial=0)
    lowest, highest = range_of_total(weights, low, high)
    if total >= highest:
        return bends.max() + END_MARGIN * largest_bend
    if total <= lowest:
        return bends.min() - END_MARGIN * largest_bend

    def excess(price):
        return weights @ np.minimum(np.maximum(base + slopes * price, low), high) - total

    span = 1.0
    while excess(-span) > 0 or excess(span) < 0:
        span *= 8
    return brentq(excess, -span, span, xtol=1e-15, maxiter=500)


def range_of_total(weights, low, high):
    """The agent is the last axis of `low` and `high`."""
    ends = np.array([weights * low, weights * high])
    return ends.min(axis=0).sum(axis=-1), ends.max(axis=0).sum(axis=-1)


class PriceLaw(Agent):
    def __init__(self, fleet, member):
        super().__init__(fleet, member)
        self.predicted = np.zeros(self.design.n)
        self.reports = {}
        self.broadcasts = {}
        self.inputs = {}
        self.prices = {}  # By tick, of the plan that it follows

    def report(self, tick):
        self.reports[tick] = self.estimate
        return self.estimate

    def receive(self, stamp, prices, told):
        self.broadcasts[stamp] = prices, told

    def act(self, tick, share):
        """The share is not used, since only the aggregator knows the set-point."""
        self._take_up(tick)
        u = self.apply(wanted_input(self.member, self.predicted, self.prices.get(tick)))
        self.inputs[tick] = u
        self.predicted = moved_on(self.design, self.predicted, self.inputs, tick, tick + 1)
        return u

    def _take_up(self, tick):
        newest = max((stamp for stamp in self.broadcasts if stamp + self.fleet.delay <= tick), default=None)
        if newest == self.stamp:
            return
        self.stamp = newest
        prices, told = self.broadcasts[newest]
        start = newest + self.fleet.delay
        self.prices = {} if told.is_gone else dict(enumerate(prices, start))
        if told.state is None:
            self.predicted = moved_on(self.design, self.reports[newest], self.inputs, newest, tick)
        else:
            self.predicted = moved_on(self.design, told.state, self.inputs, told.tick, tick)


class Twin:
    """Its states and inputs are by tick. Each new plan overwrites those that it covers."""

    def __init__(self, member):
        self.member = member
        self.states = {0: np.zeros(member.design.n)}
        self.inputs = {}
        self.last_heard = 0
        self.is_gone = False
        self.told_until = 0

    def step(self, tick, price):
        state = self.states[tick]
        low, high = input_bounds(self.member, state)
        wanted = wanted_input(self.member, state, None if self.is_gone else price)
        self.inputs[tick] = np.minimum(np.maximum(wanted, low), high)
        self.states[tick + 1] = moved_on(self.member.design, state, self.inputs, tick, tick + 1)

    def restart(self, stamp, report, stop):
        self.last_heard = stamp
        state = report
        for tick in range(stamp, stop):
            self.states[tick] = state
            state = moved_on(self.member.design, state, self.inputs, tick, tick + 1)
        self.states[stop] = state


class PriceAggregator:
    """`totals` has the ticks on which a device's aggregator is given a new set-point."""

    def __init__(self, fleet, totals):
        self.fleet = fleet
        self.totals = totals
        self.twins = [Twin(member) for member in fleet.members]
        self.planned = {}
        """By tick, what the newest plan for that tick holds."""
        self._stepped_to = 0

    def close(self, stamp, tick, reports, rounded):
        """Returns the prices, and what each agent is told. `reports` is by agent, and `rounded` has agents."""
        fleet = self.fleet
        start = stamp + fleet.delay
        first_usable = max(start, tick)
        # Past the end of the older plan the twins are idle.
        for idle_tick in range(self._stepped_to, first_usable):
            for twin in self.twins:
                twin.step(idle_tick, None)

        told = []
        for number, twin in enumerate(self.twins):
            if number in reports:
                twin.restart(stamp, reports[number], first_usable)
            if twin.is_gone:
                twin.told_until = first_usable
            is_told = number not in reports or number in rounded or twin.is_gone or stamp < twin.told_until
            twin.is_gone = not fleet.present(stamp)[number] or stamp - twin.last_heard >= fleet.forget
            state = twin.states[first_usable] if is_told else None
            told.append(SimpleNamespace(is_gone=twin.is_gone, state=state, tick=first_usable))

        prices = np.zeros((fleet.plan, fleet.inputs))
        for planned_tick in range(first_usable, start + fleet.plan):
            total = self._set_point(planned_tick if fleet.preview else stamp, tick)
            prices[planned_tick - start] = self._clear(planned_tick, total)
            for twin in self.twins:
                twin.step(planned_tick, prices[planned_tick - start])
        self._stepped_to = max(first_usable, start + fleet.plan)
        return prices, told

    def _set_point(self, tick, now):
        given = [when for when in self.totals if when <= now]
        return self.totals[max(given)] if given else self.fleet.set_point(tick)

    def _clear(self, tick, total):
        in_sum = [twin for twin in self.twins if not twin.is_gone]
        weights = np.array([self.fleet.weights[twin.member.number] for twin in in_sum])
        offers = np.zeros((4, self.fleet.inputs, len(in_sum)))
        for place, twin in enumerate(in_sum):
            member = twin.member
            state = twin.states[tick]
            offers[:, :, place] = member.design.gain @ state, member.slope, *input_bounds(member, state)
        price = [clearing_price(weights, *offers[:, index], total[index]) for index in range(self.fleet.inputs)]
        lowest, highest = range_of_total(weights, *offers[2:])
        self.planned[tick] = {"price": price, "available_low": lowest, "available_high": highest, "total": total}
        return price
