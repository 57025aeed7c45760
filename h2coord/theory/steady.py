"""The long-run cost under independent loss and constant latency, in both directions. Times are in seconds.

A loss delays a period's news by a random number of periods, in which the news drifts with the open loop. So each cost
is a sum over that number, of a covariance times its chance. If broadcasts are lost, or the reports of a round all
together, the number is geometric. If reports are lost one by one, `_StaleReports` follows a small Markov chain.

That chain needs only each agent's own chance of loss, and the chances that a round is complete or empty. So it also
covers collisions, which are not independent between agents, as long as one round is independent of the next.
"""

import math
from dataclasses import replace

import numpy as np

from h2coord.theory.discrete import TIME_ROUNDING, ExchangeSettings
from h2coord.theory.local import confirmed_cost, cost_with_no_exchange, local_cost
from h2coord.theory.plant import Matrix, Plant, Sampled
from h2coord.theory.riccati import open_loop_cost_to_go
from h2coord.theory.sampling import sample

# A sum over lost rounds ends when its terms underflow to zero, or after so many doublings.
MAX_DOUBLINGS = 200


def exchange_cost(plant: Plant, exchange: ExchangeSettings, error: Matrix | None = None) -> float:
    """Return the γα² that gives the fleet's total by Theorem 3.1. Loss needs a period or a tick.

    `error` is the covariance of a Kalman filter's error, which needs a tick.
    """
    return confirmed_cost("γα²", plant, lambda plant: steady_cost(plant, exchange, error))


def steady_cost(plant: Plant, exchange: ExchangeSettings, error: Matrix | None = None) -> float:
    """As `exchange_cost`, with no check of its digits."""
    X = exchange.regulator(plant).X
    if exchange.misses_deadline:
        return cost_with_no_exchange(plant)

    if exchange.round_odds:
        # Only one complete round at a time can be in a close race with an incomplete round. So the saving is linear
        # in the distribution of the closing time.
        saving = 0.0
        for closing, share in exchange.round_odds.closings:
            saving += share * _StaleReports(plant, replace(exchange, uplink_latency=closing), error).saving()
        return cost_with_no_exchange(plant) - saving

    uplink_loss = max((senders.loss for senders in exchange.senders), default=0)
    count = sum(senders.number for senders in exchange.senders)
    if uplink_loss and not exchange.shared_uplink and count > 1:
        return cost_with_no_exchange(plant) - _StaleReports(plant, exchange, error).saving()

    # Every round is now complete or empty, so losing its reports is like losing its broadcast.
    loss = exchange.loss + (1 - exchange.loss) * uplink_loss
    period = exchange.period or exchange.tick
    age = exchange.age_when_used(exchange.uplink_latency)
    if not loss and error is None:
        return local_cost(plant, X, age, period)
    if loss == 1:
        return cost_with_no_exchange(plant)
    assert period
    return _cost_with_lost_rounds(plant, X, age, period, loss, error)


def shared_noise_cost(plant: Plant, exchange: ExchangeSettings) -> float:
    """Return what the fleet pays for each unit of Σ μᵢ μⱼ Cᵢⱼ over i ≠ j. All agents' losses must be alike."""
    (senders,) = exchange.senders
    odds = exchange.round_odds
    has_stale_reports = odds or (senders.loss and not exchange.shared_uplink)
    if exchange.misses_deadline or not has_stale_reports:
        return cost_with_no_exchange(plant) - exchange_cost(plant, exchange)

    cost = 0.0
    pair_loss = odds.pair_loss if odds else senders.loss**2
    for closing, share in odds.closings if odds else [(exchange.uplink_latency, 1.0)]:
        reports = _StaleReports(plant, replace(exchange, uplink_latency=closing), None)
        # What two agents share costs the saving of the earlier of their two reports with acknowledgement, and that
        # of the later one without.
        earlier = reports.saving_through_average(pair_loss)
        later = 2 * reports.saving_through_average(senders.loss) - earlier
        cost += share * (earlier if exchange.acknowledged else later)
    return cost


def _cost_with_lost_rounds(
    plant: Plant, X: Matrix, age: float, period: float, loss: float, error: Matrix | None
) -> float:
    """Return γα² if each round is lost with this chance, and is otherwise used at this age.

    Noise from j periods ago is still unknown if the j broadcasts since were lost. The next broadcast makes it known,
    or is lost too. As in `local_cost`, every term is positive.
    """
    n = plant.n
    over_age = sample(plant, age)
    over_period = sample(plant, period)

    def accumulated(covariance: Matrix) -> Matrix:
        """Return what has built up when a broadcast is due, if each period adds this covariance."""
        return over_age.A @ discounted_sum(over_period.change, covariance, loss) @ over_age.A.T

    # Noise costs as in the open loop for each period in which it is unknown: while it is too recent for the
    # broadcast that is due, or waits for one that is lost. Once it is received, it costs X, the optimal cost to go.
    waiting = accumulated(over_period.W)
    while_unknown = over_period.noise_cost + np.sum(over_period.weight[:n, :n] * (over_age.W + loss * waiting))
    cost = float(while_unknown + (1 - loss) * np.sum(X * waiting))
    if error is not None:  # Noise that the filter misses brings no saving.
        unseen = accumulated(_unseen_noise(over_period, error))
        cost += (1 - loss) * float(np.sum((open_loop_cost_to_go(plant) - X) * unseen))
    return cost / period


def _unseen_noise(over_period: Sampled, error: Matrix | None) -> Matrix:
    """Return how much less a filter's updates over a period come to than the noise: P⁺ − A P⁺ A'."""
    if error is None:
        return 0 * over_period.W
    return -(over_period.change @ error @ over_period.A.T + error @ over_period.change.T)


def discounted_sum(change: Matrix, W: Matrix, chance: float) -> Matrix:
    """Return the sum over j ≥ 0 of chanceʲ Aʲ W A'ʲ, with A = I + change."""
    return np.asarray(_sums_over_chain(change, W, np.array([[chance]]))[0, 0])


def _sums_over_chain(change: Matrix, W: Matrix, chances: Matrix) -> Matrix:
    """Return a matrix for each entry of `chances`: the sum over j ≥ 0 of that entry of chancesʲ, times Aʲ W A'ʲ.

    A is I + change. The sums are taken by doubling, which the units of the states do not affect.
    """
    total = np.eye(len(chances))[:, :, None, None] * W
    for _ in range(MAX_DOUBLINGS):
        # `total` has the first k terms, and `flow` and `chances` are kth powers. Each pass doubles k.
        flow = np.eye(len(change)) + change
        if not (chances.any() and flow.any()):
            break
        total = total + flow @ np.tensordot(chances, total, 1) @ flow.T
        change = 2 * change + change @ change
        chances = chances @ chances
    return total


class _StaleReports:
    """The saving where reports are lost one by one. News is used once a broadcast that holds it gets through.

    A complete round closes with its reports, and holds all earlier news. Any other round waits for the deadline, so a
    later complete one may overtake it. It holds an agent's news if a report of that agent has got through since.
    """

    def __init__(self, plant: Plant, exchange: ExchangeSettings, error: Matrix | None) -> None:
        self._plant = plant
        self._exchange = exchange
        self._period = exchange.period or exchange.tick or math.nan
        self._saving_weight = open_loop_cost_to_go(plant) - exchange.regulator(plant).X
        over_period = sample(plant, self._period)
        self._change = over_period.change
        self._news = over_period.W - _unseen_noise(over_period, error)

        received = 1 - exchange.loss
        complete = math.prod((1 - senders.loss) ** senders.number for senders in exchange.senders)
        empty = math.prod(senders.loss**senders.number for senders in exchange.senders)
        if exchange.round_odds:
            complete = exchange.round_odds.complete
            empty = exchange.round_odds.empty
        # The chances that a round brings an agent no complete broadcast, and no broadcast at all.
        self._no_complete = 1 - received * complete
        self._no_broadcast = 1 - received * (1 - empty)

    def saving(self) -> float:
        """Return the saving per second, scaled to stand for that of the local problem."""
        exchange = self._exchange
        # Without acknowledgement, an agent uses its own news as soon as any broadcast comes.
        on_any_broadcast = self._saving_under(np.array([[self._no_broadcast]]))

        fleet_saving = 0.0
        scale = 0.0  # Σ (1 − μ²) σ², which turns the local problem's saving into the fleet's.
        for senders in exchange.senders:
            through_average = self.saving_through_average(senders.loss)
            of_own_news = through_average if exchange.acknowledged else on_any_broadcast
            # An agent's news saves σ² times as much in its own input, and the average takes back μ² σ² times as much.
            fleet_saving += senders.intensity * of_own_news - senders.intensity_in_average * through_average
            scale += senders.intensity - senders.intensity_in_average
        return fleet_saving / scale if scale else 0.0

    def saving_through_average(self, loss: float) -> float:
        """Return what news saves per second, if each round fails to report it with this chance."""
        # News is first unreported, and then reported but not yet received.
        return self._saving_under(np.array([[loss, (1 - loss) * self._exchange.loss], [0, self._no_broadcast]]))

    def _saving_under(self, chain: Matrix) -> float:
        """Return what news saves per second.

        `chain` is the Markov chain of news that no closed round has brought yet. News starts in its first state.
        """
        exchange = self._exchange
        period = self._period
        no_complete = self._no_complete
        complete_age = exchange.age_when_used(exchange.uplink_latency)
        incomplete_age = exchange.age_when_used(exchange.effective_deadline)
        # So many later rounds overtake an incomplete round, if they are complete.
        overtaking = math.floor(max(incomplete_age - complete_age, 0) / period + TIME_ROUNDING)
        not_overtaken = no_complete**overtaking

        # The covariance of the news that would await a round if only complete rounds brought any.
        awaiting_complete = discounted_sum(self._change, self._news, no_complete)
        # That of the news that awaits any round which holds it, and of what is left of it after one more round.
        by_first_state = _sums_over_chain(self._change, self._news, chain).sum(axis=1)
        waiting = by_first_state[0]
        still_waiting = np.tensordot(chain[0], by_first_state, 1)

        # The first `overtaking` rounds can bring the news only if complete, as the deadline of none has passed.
        # Later complete rounds find less news waiting, since incomplete ones have brought some: hence the correction.
        as_if_only_complete = self._saving_at(complete_age, awaiting_complete)
        correction = self._saving_at(complete_age + overtaking * period, waiting - awaiting_complete)
        by_complete = as_if_only_complete + not_overtaken * correction
        # What no complete broadcast brings, and yet waits no longer, has come with an incomplete one.
        brought_by_incomplete = no_complete * waiting - still_waiting
        by_incomplete = self._saving_at(incomplete_age, brought_by_incomplete)
        return ((1 - no_complete) * by_complete + not_overtaken * by_incomplete) / period

    def _saving_at(self, age: float, covariance: Matrix) -> float:
        """Return what news of this covariance saves, if it is used at this age."""
        flow = sample(self._plant, age).A
        return float(np.sum(self._saving_weight * (flow @ covariance @ flow.T)))
