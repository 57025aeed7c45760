"""The aggregator's half of the price law. Arrays have a column for each agent, and times are in ticks.

The aggregator keeps a twin of each agent: the same predicted state, under the inputs that the plans gave it. When the
round of the stamp s closes, it does four things:

1. It steps the twins under the plan in force, up to the tick on which the agents can first use the new one. That is
   s + delay, or later if the round waited for a report.
2. It restarts the twin of each agent that it heard from that agent's report. Any other twin goes on as it was.
3. For each tick of the plan it finds the prices at which the twins meet the set-point, and steps a copy of the twins.
4. It broadcasts the prices. An agent that cannot work out its twin's state is told that state.
"""

import numpy as np

from h2coord.common.arrays import Floats, Mask
from h2coord.laws.aggregating import AggregatorHalf, ClosedRound, PlannedTicks
from h2coord.laws.design import LawDesign, LocalDesign
from h2coord.laws.price.clearing import Offers, clearing_price
from h2coord.laws.price.follower import Follower, Standing


class Twins:
    """The twins of one kind's agents."""

    def __init__(self, design: LocalDesign, first_stamp: int) -> None:
        self.design = design
        self.agents = slice(design.first, design.first + design.size)
        self.follower = Follower(design, first_stamp)
        self.plan_start = first_stamp
        self.state_at_plan_start = self.follower.predicted
        self._no_bounds = np.array([-np.inf, np.inf])[:, None, None] * np.ones((design.inputs, design.size))

    def bounds(self, state: Floats) -> Floats:
        """Return the lowest and the highest inputs, indexed by low or high, input and agent."""
        return self.design.limits.bounds(state) if self.design.limits else self._no_bounds

    def follow(self, prices: Floats) -> None:
        """Step one tick, as the agents do."""
        follower = self.follower
        wanted = follower.wanted(prices)
        follower.apply(self.design.limits.clip(wanted, follower.predicted) if self.design.limits else wanted)

    def restart(self, stamp: int, reports: Floats, is_heard: Mask) -> None:
        """Take a round's reports. They have the rows of all kinds and the columns of all agents."""
        follower = self.follower
        plan_start = stamp + self.design.delay
        state = follower.after_delay(stamp, reports[self.design.kind_states, self.agents])
        if not is_heard[self.agents].all():
            as_it_was = follower.moved_on(self.state_at_plan_start, self.plan_start, plan_start)
            state = np.where(is_heard[self.agents], state, as_it_was)
        self.plan_start = plan_start
        self.state_at_plan_start = state
        follower.predicted = follower.moved_on(state, plan_start, follower.tick)
        follower.forget_before(stamp)


class PriceAggregator(AggregatorHalf):
    def __init__(self, design: LawDesign) -> None:
        super().__init__(design)
        self.broadcasts_empty_rounds = True  # The twins can meet the set-point with no news at all.
        self._weights = design.weight_norm * design.weights
        self._delay = design.kinds[0].delay
        self._plan = design.kinds[0].plan
        self._twins: list[Twins] = []
        """Made with the first round, since a device's aggregator may start on any tick."""

        # The plan in force.
        self._plan_start = 0
        self._prices = np.empty((0, design.inputs))
        self._is_in_sum = np.ones(design.count, bool)
        self._standing = np.zeros(design.count)

        # For each agent.
        self._last_heard = np.zeros(design.count, np.intp)
        self._told_until = np.zeros(design.count, np.intp)
        """An agent that was gone may not have applied its twin's inputs before this tick."""

    def combine(self, closed: ClosedRound) -> Floats:
        stamp = closed.stamp
        first_usable = max(stamp + self._delay, closed.tick)
        if not self._twins:
            self._twins = [Twins(kind, stamp) for kind in self.design.kinds]
            self._last_heard[:] = stamp
            if stamp:  # The agents may have been following the plans of an earlier aggregator.
                self._told_until[:] = first_usable
        self._follow_plan_until(first_usable)

        is_heard = np.zeros(self.design.count, bool)
        is_heard[closed.agents] = True
        reports = closed.reports
        if not is_heard.all():
            reports = np.zeros((len(closed.reports), self.design.count))
            reports[:, closed.agents] = closed.reports
        for twins in self._twins:
            twins.restart(stamp, reports, is_heard)

        self._update_standing(closed, is_heard, first_usable)
        self._make_plan(stamp, first_usable)
        return self._prices.ravel()

    def acknowledge(self, stamp: int, reports: Floats) -> Floats:
        columns = np.zeros((self.design.all_states + 2, self.design.count))
        for twins in self._twins:
            columns[twins.design.kind_states, twins.agents] = twins.follower.predicted
            columns[-2, twins.agents] = twins.follower.tick
        columns[-1] = self._standing
        return columns

    def _follow_plan_until(self, stop: int) -> None:
        no_prices = np.full(self.design.inputs, np.nan)
        for twins in self._twins:
            is_in_sum = self._is_in_sum[twins.agents]
            for tick in range(twins.follower.tick, stop):
                step = tick - self._plan_start
                prices = self._prices[step] if step < len(self._prices) else no_prices
                twins.follow(prices[:, None] if is_in_sum.all() else np.where(is_in_sum, prices[:, None], np.nan))

    def _update_standing(self, closed: ClosedRound, is_heard: Mask, first_usable: int) -> None:
        """Decide who is in the sum, and who must be told its twin's state."""
        self._told_until[~self._is_in_sum] = first_usable
        self._last_heard[is_heard] = closed.stamp
        is_in_sum = np.ones_like(is_heard) if closed.present is None else closed.present.copy()
        if self.design.forget is not None:
            is_in_sum &= closed.stamp - self._last_heard < self.design.forget
        self._is_in_sum = is_in_sum

        is_told = ~is_heard | (closed.stamp < self._told_until)
        if closed.altered is not None:  # The twin of such an agent had another start than the agent has.
            is_told |= closed.altered
        self._standing = np.where(is_in_sum, np.where(is_told, Standing.TOLD, Standing.HEARD), Standing.GONE)
        self.also_acknowledged = is_told if is_told.any() else None

    def _make_plan(self, stamp: int, first_usable: int) -> None:
        design = self.design
        guesses = self._prices[min(design.period, self._plan - 1)] if len(self._prices) else np.zeros(design.inputs)
        self._plan_start = stamp + self._delay
        ticks = np.arange(self._plan_start, self._plan_start + self._plan)
        totals = self.set_points(ticks if design.preview else np.full_like(ticks, stamp))
        # No agent can use the prices before `first_usable`, so they stay at zero.
        self._prices = np.zeros((self._plan, design.inputs))
        first_step = first_usable - self._plan_start

        in_sum = slice(None) if self._is_in_sum.all() else np.flatnonzero(self._is_in_sum)
        weights = self._weights[in_sum]
        followers = [twins.follower for twins in self._twins]
        slopes = _joined([follower.slopes for follower in followers])
        states = [follower.predicted for follower in followers]
        reach = []
        for step in range(first_step, self._plan):
            base = _joined([follower.gain @ state for follower, state in zip(followers, states, strict=True)])
            low, high = _joined([twins.bounds(state) for twins, state in zip(self._twins, states, strict=True)])
            prices = self._prices[step]
            for index in range(design.inputs):
                offers = Offers(weights, *(array[index, in_sum] for array in (base, slopes, low, high)))
                prices[index] = clearing_price(offers, totals[step, index], guesses[index])
            guesses = prices

            # Later ticks serve only the agents that miss a broadcast, unless a round waits for its deadline.
            if self.on_plan and step < design.period + max(design.deadline - self._delay, 0):
                reach.append(_reach(weights, low[:, in_sum], high[:, in_sum]))
            u = np.minimum(np.maximum(base + slopes * prices[:, None], low), high)
            states = [
                twins.follower.next_state(state, u[:, twins.agents])
                for twins, state in zip(self._twins, states, strict=True)
            ]
        if self.on_plan and reach:
            lowest, highest = np.swapaxes(reach, 0, 1)
            steps = slice(first_step, first_step + len(reach))
            self.on_plan(PlannedTicks(first_usable, self._prices[steps], lowest, highest, totals[steps]))


def _joined(by_kind: list[Floats]) -> Floats:
    """Join the kinds' arrays along their last axis, which is the agents."""
    return by_kind[0] if len(by_kind) == 1 else np.concatenate(by_kind, axis=-1)


def _reach(weights: Floats, low: Floats, high: Floats) -> Floats:
    """Return the lowest and the highest total of each input."""
    is_positive = weights > 0
    return np.array([np.where(is_positive, low, high) @ weights, np.where(is_positive, high, low) @ weights])
