"""The price law's loop, while no limit is reached and every message is on time.

docs/explanation/price.md has the formulas.

An agent's state is its predicted state c, which the whole fleet knows, plus the noise that no broadcast has told of
yet. The two parts are uncorrelated, so their costs add. The unknown part is local, and moves with no control. The
known parts are coupled through the price, and follow c ← L c for the whole fleet. Costs are those of one tick.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from h2coord.common.matrix_powers import NoiseOver, Powers
from h2coord.common.stacks import side_by_side, stacked
from h2coord.theory.correlation import noise_factors
from h2coord.theory.discrete import DiscreteDesign
from h2coord.theory.fleet import Fleet
from h2coord.theory.plant import Matrix
from h2coord.theory.response import Repeated, mean_over_rounds
from h2coord.theory.stacked import inner, product

# The loop is one dense matrix over all the agents' states, whose cost rises with the cube of their number.
MAX_STATES = 1000


@dataclass(frozen=True)
class KindLoop:
    """One kind's part of the loop. Each matrix is a stack with an entry for each agent."""

    agents: slice
    is_one_plant: bool
    weights: Matrix
    """μ. Scaling all the weights changes the price, and no input."""
    A: Matrix
    Bu: Matrix
    gain: Matrix
    cost: Matrix
    """A tick costs |cost [x; u]|²."""
    slopes: Matrix
    """μ D, with a row for each agent."""
    news: Matrix
    """The covariance of what each agent learns of itself in a tick, at its own noise."""
    least_cost: Matrix
    """What no law can avoid."""

    @classmethod
    def of(cls, local: DiscreteDesign, agents: slice, fleet: Fleet) -> "KindLoop":
        weights = fleet.weights[agents]
        intensity = fleet.intensity[agents]
        step = local.step
        A, Bu, gain, cost = (stacked(matrix, len(weights)) for matrix in (step.A, step.Bu, local.gain, step.cost))
        slopes = weights[:, None] / np.diagonal(local.input_weight, axis1=-2, axis2=-1)
        news = intensity[:, None, None] * local.covariance
        least_cost = intensity * local.least_cost
        return cls(agents, not local.plant.is_stack, weights, A, Bu, gain, cost, slopes, news, least_cost)

    @property
    def n(self) -> int:
        return int(self.A.shape[-1])

    @cached_property
    def state_weight(self) -> Matrix:
        return product(self.cost[:, :, : self.n].mT, self.cost[:, :, : self.n])

    def unknown_costs(self, shares: Matrix) -> Matrix:
        """Return what the unknown noise costs each agent. `shares` has the share of ticks with news of each age."""
        costs = np.zeros(len(self.weights))
        oldest_noise = self.news
        # Noise that is k ticks old is unknown on the ticks on which the news is older than that.
        for share in np.cumsum(shares[:0:-1])[::-1]:
            costs += share * inner(self.state_weight, oldest_noise)
            oldest_noise = product(self.A, oldest_noise, self.A.mT)
        return costs

    def news_of_round(self, period: int, delay: int) -> Matrix:
        """Return the covariance of what a round adds to each agent's predicted state."""
        gathered = self.news
        for _ in range(period - 1):
            gathered = self.news + product(self.A, gathered, self.A.mT)
        over_delay = np.linalg.matrix_power(self.A, delay)
        return product(over_delay, gathered, over_delay.mT)


class FleetLoop:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self.kinds = [KindLoop.of(local, agents, fleet) for local, agents in fleet.kinds]
        self.states = sum(len(kind.weights) * kind.n for kind in self.kinds)
        self.response = np.sum([kind.weights @ kind.slopes for kind in self.kinds], axis=0)
        """Σ μ² D: how much each input's total rises with its price."""

    @cached_property
    def _flow_and_output(self) -> tuple[Matrix, Matrix]:
        """Return L, and the matrix from the fleet's c to the agents' cost factors, one agent after another."""
        # The price is −(Σ μ F̂ c) / Σ μ² D.
        wanted_total = np.hstack([np.hstack(list(kind.weights[:, None, None] * kind.gain)) for kind in self.kinds])
        price = -wanted_total / self.response[:, None]

        def whole_fleet(on_state_and_input: list[Matrix]) -> Matrix:
            """Return the dense matrix on c, from each kind's stack of matrices on an agent's own [c; u]."""
            own: list[Matrix] = []
            through_price: list[Matrix] = []
            for kind, matrices in zip(self.kinds, on_state_and_input, strict=True):
                on_input = matrices[:, :, kind.n :]
                own.extend(matrices[:, :, : kind.n] + on_input @ kind.gain)
                through_price.extend(on_input * kind.slopes[:, None])
            return np.asarray(la.block_diag(*own) + np.vstack(through_price) @ price)

        flow = whole_fleet([side_by_side(kind.A, kind.Bu) for kind in self.kinds])
        return flow, whole_fleet([kind.cost for kind in self.kinds])

    @property
    def spectral_radius(self) -> float:
        flow, _ = self._flow_and_output
        return float(np.abs(np.linalg.eigvals(flow)).max())

    def agent_costs(self, period: int, delay: int, window: range | None = None) -> Matrix:
        """Return what the noise costs each agent in a stable loop, over these ticks from rest or in the long run."""
        flow, output = self._flow_and_output
        news = self._news_of_round(period, delay)
        # With the flow transposed, the sum that gives a cost to go gives a covariance.
        covariance = mean_over_rounds(Repeated(flow.T, news), period, delay, window)
        row_costs = np.sum(output @ covariance * output, axis=1)
        rows_by_agent = np.concatenate([np.full(len(kind.weights), kind.cost.shape[1]) for kind in self.kinds])
        known_costs = np.add.reduceat(row_costs, np.cumsum(rows_by_agent) - rows_by_agent)
        return np.asarray(known_costs + self._local_costs(period, delay, window))

    def total_cost(self, period: int, delay: int) -> float:
        """Return the long-run sum of `agent_costs` by another route, which is quick for a further period or delay."""
        known_cost = np.vdot(self._cost_to_go, self._news_of_round(period, delay)) / period
        return float(known_cost + self._local_costs(period, delay, None).sum())

    @cached_property
    def _cost_to_go(self) -> Matrix:
        flow, output = self._flow_and_output
        return Repeated(flow, output.T @ output).cost_to_go()

    @cached_property
    def _correlated_news(self) -> Matrix:
        """The covariance of the whole fleet's noise in one tick."""
        fleet = self._fleet
        assert fleet.correlation
        count = len(fleet.weights)
        plants = [local.plant for local, _ in fleet.kinds]
        factors = noise_factors(plants, fleet.kinds[0][0].tick_s)
        by_agent = [G for kind, factor in zip(self.kinds, factors, strict=True) for G in stacked(factor, len(kind.A))]
        agent_of_state = np.repeat(np.arange(count), list(map(len, by_agent)))
        scaled = np.vstack(by_agent) * np.sqrt(fleet.intensity)[agent_of_state, None]
        return np.asarray(scaled @ scaled.T * fleet.correlation.matrix(count)[np.ix_(agent_of_state, agent_of_state)])

    def _news_of_round(self, period: int, delay: int) -> Matrix:
        if self._fleet.correlation:
            flow = Powers(la.block_diag(*(A for kind in self.kinds for A in kind.A)))
            return np.asarray(flow.at(delay) @ NoiseOver(flow, self._correlated_news).at(period) @ flow.at(delay).T)
        news = np.zeros((self.states, self.states))
        first = 0
        for kind in self.kinds:
            rows = first + np.arange(len(kind.weights) * kind.n).reshape(-1, kind.n)  # By agent and state.
            news[rows[:, :, None], rows[:, None, :]] = kind.news_of_round(period, delay)
            first += rows.size
        return news

    def _local_costs(self, period: int, delay: int, window: range | None) -> Matrix:
        shares = _shares_by_age(period, delay, window)
        return np.concatenate([kind.least_cost + kind.unknown_costs(shares) for kind in self.kinds])


def _shares_by_age(period: int, delay: int, window: range | None) -> Matrix:
    """Return the share of ticks on which the newest usable stamp has each age. The start counts as the stamp 0."""
    ages = np.arange(delay + period)
    if window is None:
        return (ages >= delay) / period

    def ticks_before(stop: int) -> Matrix:
        # An age within the delay occurs only once, after the start. Any other comes back each period.
        return np.where(ages < delay, ages < stop, np.maximum(-((ages - stop) // period), 0))

    return (ticks_before(window.stop) - ticks_before(window.start)) / len(window)
