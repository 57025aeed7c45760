"""The agents' half of the price law. An agent reports its state, and follows the newest plan that has reached it."""

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.laws.base import AgentsHalf, Broadcast, Group
from h2coord.laws.price.follower import Follower, Standing


class PriceAgents(AgentsHalf):
    def __init__(self, group: Group) -> None:
        super().__init__(group)
        design = self.design
        self._follower = Follower(design, group.first_stamp)
        self._reports: dict[int, Floats] = {}
        """By stamp, for the rounds whose plans have not run out."""
        self._prices = np.full((design.plan, design.inputs, design.size), np.nan)
        """Each agent's prices for the ticks to come. A tick's are at the index tick % plan, and NaN is no price."""
        self._tick = 0

    def report(self, stamp: int, state: Floats) -> Floats:
        oldest_useful = stamp - self.design.delay - self.design.plan
        self._follower.forget_before(oldest_useful)
        while self._reports and next(iter(self._reports)) < oldest_useful:
            del self._reports[next(iter(self._reports))]
        self._reports[stamp] = state.copy()
        return self._reports[stamp]

    def receive(self, broadcast: Broadcast, state: Floats) -> None:
        design = self.design
        follower = self._follower
        first_planned = broadcast.stamp + design.delay
        ticks_late = broadcast.tick - first_planned
        if ticks_late >= design.plan:  # The plan has run out, and so has any older one.
            return

        agents = slice(None) if broadcast.agents is None else broadcast.agents
        predicted = follower.after_delay(broadcast.stamp, self._reports[broadcast.stamp])
        prices = broadcast.values.reshape(design.plan, design.inputs, 1)[ticks_late:]
        predicted_tick = first_planned
        if broadcast.acknowledged is not None:
            twin_states = broadcast.acknowledged[:-2]
            twin_ticks, standing = broadcast.acknowledged[-2:]
            # The twins are past the plan's start if the round waited for a report. Only a wrong clock needs the clip.
            predicted_tick = int(np.clip(twin_ticks[0], first_planned, broadcast.tick))
            predicted = follower.moved_on(predicted, first_planned, predicted_tick)
            predicted[:, agents] = np.where(standing == Standing.HEARD, predicted[:, agents], twin_states)
            if (standing == Standing.GONE).any():
                prices = np.where(standing == Standing.GONE, np.nan, prices)
        follower.predicted[:, agents] = follower.moved_on(predicted, predicted_tick, broadcast.tick)[:, agents]

        for tick, tick_prices in enumerate(prices, broadcast.tick):
            self._prices[tick % design.plan][:, agents] = tick_prices

    def act(self, tick: int, state: Floats) -> Floats:
        self._tick = tick
        prices = self._prices[tick % self.design.plan]
        wanted = self._follower.wanted(prices)
        prices[...] = np.nan
        return wanted

    def applied(self, u: Floats) -> None:
        if self._tick >= self.group.first_stamp:  # An agent that joins between two stamps begins with the next.
            self._follower.apply(u.copy())
