"""The long-run cost under independent loss and constant latency, in both directions. Times are in seconds."""

import math

import numpy as np

from h2coord.theory.discrete import ExchangeSettings
from h2coord.theory.local import confirmed_cost, local_cost, norm_sq
from h2coord.theory.plant import Matrix, Plant
from h2coord.theory.riccati import open_loop
from h2coord.theory.sampling import Sampled, sample


def exchange_cost(plant: Plant, exchange: ExchangeSettings, error: Matrix | None = None) -> float:
    """The γα² that gives the fleet's total by Theorem 3.1. Loss needs a period or a tick.

    `error` is the covariance of a Kalman filter's error, which needs a tick.
    """
    return confirmed_cost("γα²", plant, lambda plant: steady_cost(plant, exchange, error))


def steady_cost(plant: Plant, exchange: ExchangeSettings, error: Matrix | None = None) -> float:
    """As `exchange_cost`, with no check of its digits."""
    period, X, n = exchange.period or exchange.tick, exchange.regulator(plant).X, plant.n
    senders, age = exchange.senders, exchange.age_when_used(exchange.uplink_latency)
    uplink_loss = max((some.loss for some in senders), default=0)
    loss = exchange.loss + (1 - exchange.loss) * uplink_loss
    if exchange.misses_deadline:
        return norm_sq(plant, open_loop(plant))
    if uplink_loss and not exchange.shared_uplink and sum(some.number for some in senders) > 1:
        return norm_sq(plant, open_loop(plant)) - _StaleReports(plant, exchange, error).saving()
    if not loss and error is None:
        return local_cost(plant, X, age, period)
    if loss == 1:
        return norm_sq(plant, open_loop(plant))
    assert period
    # Noise from j periods ago is still unknown if the j broadcasts since were lost. The next one makes it known, or
    # is lost too. As in `local_cost`, every term is positive.
    late, once = sample(plant, age), sample(plant, period)
    waiting = late.A @ discounted(once.change, once.W, np.array([[loss]]))[0, 0] @ late.A.T
    unknown = once.noise_cost + np.sum(once.weight[:n, :n] * (late.W + loss * waiting))
    cost = float(unknown + (1 - loss) * np.sum(X * waiting))
    if error is not None:
        unseen = late.A @ discounted(once.change, _unseen(once, error), np.array([[loss]]))[0, 0] @ late.A.T
        cost += (1 - loss) * float(np.sum((open_loop(plant) - X) * unseen))
    return cost / period


def _unseen(once: Sampled, error: Matrix | None) -> Matrix:
    """How much less a filter's updates over a period come to than the noise: P⁺ − A P⁺ A'."""
    return 0 * once.W if error is None else -(once.change @ error @ once.A.T + error @ once.change.T)


def discounted(change: Matrix, W: Matrix, chances: Matrix) -> Matrix:
    """For each entry of the powers of `chances`, the sum over j ≥ 0 of that entry times Aʲ W A'ʲ, with A = I + change.

    It is found by doubling, which the units of the states do not affect.
    """
    total = np.eye(len(chances))[:, :, None, None] * W
    for _ in range(200):
        if not (chances.any() and (flow := np.eye(len(change)) + change).any()):
            break
        total = total + flow @ np.tensordot(chances, total, 1) @ flow.T
        change, chances = 2 * change + change @ change, chances @ chances
    return total


class _StaleReports:
    """A period's news is used once a broadcast that holds it gets through.

    A complete round closes with its reports, and holds all earlier news. Any other waits for the deadline, so a later
    complete one may overtake it. It holds an agent's news if a report of that agent has got through since.
    """

    def __init__(self, plant: Plant, exchange: ExchangeSettings, error: Matrix | None) -> None:
        self._plant, self._exchange = plant, exchange
        self._period = exchange.period or exchange.tick or math.nan
        self._gap = open_loop(plant) - exchange.regulator(plant).X
        self._once, received = sample(plant, self._period), 1 - exchange.loss
        self._news = self._once.W - _unseen(self._once, error)
        # The chances that a round brings an agent no complete broadcast, and none at all.
        self._no_complete = 1 - received * math.prod((1 - some.loss) ** some.number for some in exchange.senders)
        self._nothing = 1 - received * (1 - math.prod(some.loss**some.number for some in exchange.senders))

    def saving(self) -> float:
        """Per second, scaled to stand for that of the local problem."""
        exchange, saved, possible = self._exchange, 0.0, 0.0
        # Without acknowledgement, an agent uses its own news as soon as any broadcast comes.
        own = self._saving_of(np.array([[self._nothing]]))
        for some in exchange.senders:
            # News is unreported, and then reported but not yet received.
            heard = self._saving_of(np.array([[some.loss, (1 - some.loss) * exchange.loss], [0, self._nothing]]))
            saved += some.intensity * (heard if exchange.acknowledged else own) - some.in_average * heard
            possible += some.intensity - some.in_average
        return saved / possible if possible else 0.0

    def _saving_of(self, waits: Matrix) -> float:
        """`waits` is the Markov chain of news that no closed round has brought yet, from its first state."""
        exchange, period, once, missed = self._exchange, self._period, self._once, self._no_complete
        early, late = exchange.age_when_used(exchange.uplink_latency), exchange.age_when_used(exchange.waits_for)
        ahead = math.floor(max(late - early, 0) / period + 1e-9)

        def saved(age: float, covariance: Matrix) -> float:
            flow = sample(self._plant, age).A
            return float(np.sum(self._gap * (flow @ covariance @ flow.T)))

        # The first rounds can bring it only if complete, as the deadline of none has passed.
        first = discounted(once.change, self._news, np.array([[missed]]))[0, 0]
        sums = discounted(once.change, self._news, waits).sum(axis=1)
        waiting, still_waiting = sums[0], np.tensordot(waits[0], sums, 1)
        by_complete = saved(early, first) + missed**ahead * saved(early + ahead * period, waiting - first)
        return ((1 - missed) * by_complete + missed**ahead * saved(late, missed * waiting - still_waiting)) / period
