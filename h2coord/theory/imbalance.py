"""How far independent losses of the broadcasts break the constraint.

Agent i answers its deviation dᵢ = wᵢ − μᵢ w̄ in a piece of news with the input g(Tᵢ) dᵢ, where g is the closed loop's
response from the time Tᵢ at which i first hears of that piece. The times are independent and alike, and Σ μᵢ dᵢ = 0.
So the mean square of ū is the variance of g, times Σ μᵢ² × the intensity of dᵢ.
"""

import math

import numpy as np
import scipy.linalg as la

from h2coord.common.matrix_powers import NoiseOver, Powers
from h2coord.theory.discrete import DiscreteDesign, ExchangeSettings
from h2coord.theory.fleet import Fleet
from h2coord.theory.plant import Matrix
from h2coord.theory.steady import discounted_sum


def imbalance_under_loss(fleet: Fleet, exchange: ExchangeSettings) -> float | None:
    """Return the long-run RMS of ū, for one kind under the optimal law. None if lost reports have a part in it."""
    uplink_losses = [senders.loss for senders in exchange.senders]
    # If no broadcast ever gets through, no agent acts. A lone agent never acts either.
    is_idle = exchange.loss == 1 or min(uplink_losses) == 1 or exchange.misses_deadline
    if is_idle or len(fleet.weights) == 1:
        return 0.0
    if fleet.why_no_cost():
        return None

    # A broadcast that all agents lose together leaves their inputs in balance.
    loss = 0 if exchange.shared_downlink else exchange.loss
    # If the reports of a round are all lost together, any broadcast holds every agent's report as it was sent.
    knows_what_was_used = exchange.acknowledged or exchange.shared_uplink
    loses_reports = max(uplink_losses) > 0
    if loses_reports and (loss > 0 or not knows_what_was_used):
        return None

    local, _ = fleet.kinds[0]
    age = round(exchange.age_when_used(exchange.uplink_latency) / local.tick_s)
    mean_square = mean_square_imbalance(local, fleet, age=age, loss=loss)
    return math.sqrt(mean_square)


def mean_square_imbalance(design: DiscreteDesign, fleet: Fleet, *, age: int, loss: float) -> float:
    """Return the long-run mean of ū'ū. A broadcast's `age` when it can first be used is in ticks."""
    if not 0 < loss < 1:
        return 0.0
    mu = fleet.weights
    deviation_intensity = fleet.intensity - 2 * mu * fleet.covariance_with_average + mu**2 * fleet.average_intensity
    return max(float(mu**2 @ deviation_intensity), 0) * _response_variance(design, fleet.period, age, loss)


def _response_variance(design: DiscreteDesign, period: int, age: int, loss: float) -> float:
    """Return the variance of g for one period's news, summed over the control steps, and per step of a period."""
    n = design.plant.n
    steps = period // design.control_step
    flow = Powers(design.step.A)
    open_period = flow.at(period)
    closed_period = np.linalg.matrix_power(design.closed_loop, steps)
    # The covariance of one period's news, on the first tick on which its broadcast can be used.
    news = flow.at(age) @ NoiseOver(flow, design.covariance).at(period) @ flow.at(age).T
    # The sum of |F̂ x|² over one period of the closed loop.
    input_weight = NoiseOver(Powers(design.closed_loop.T), design.gain.T @ design.gain).at(steps)

    # News drifts with the open loop for as long as the broadcasts are lost, and then follows the closed loop.
    while_waiting = _sum_over_periods(open_period, news, loss)
    mean_of_square = (1 - loss) * np.vdot(input_weight, _sum_over_periods(closed_period, while_waiting))

    # The mean response has a part that is in use, and a part that still waits for a broadcast.
    zero = np.zeros((n, n))
    mean_flow = np.block([[closed_period, (1 - loss) * open_period], [zero, loss * open_period]])
    split = np.array([1 - loss, loss])  # How the first broadcast divides the news between those two parts.
    split_news = np.kron(np.outer(split, split), news)
    square_of_mean = np.vdot(la.block_diag(input_weight, zero), _sum_over_periods(mean_flow, split_news))

    return max(float(mean_of_square - square_of_mean), 0) / steps


def _sum_over_periods(A: Matrix, W: Matrix, chance: float = 1) -> Matrix:
    """Return the sum over j ≥ 0 of chanceʲ Aʲ W A'ʲ."""
    return discounted_sum(A - np.eye(len(A)), W, chance)
