"""How far independent losses of the broadcasts break the constraint.

Agent i answers a piece of agent j's news with the input (δᵢⱼ − μᵢμⱼ) g(Tᵢ), where g is the closed loop's response from
the time Tᵢ at which i first hears of it. So that piece adds μⱼ (g(Tⱼ) − Σᵢ μᵢ² g(Tᵢ)) to ū. The times are independent
and alike, so its mean square is μⱼ² (1 − 2μⱼ² + Σᵢ μᵢ⁴) times the variance of g.
"""

import math

import numpy as np
import scipy.linalg as la

from h2coord.common.matrix_powers import NoiseOver, Powers
from h2coord.theory.discrete import DiscreteDesign, ExchangeSettings
from h2coord.theory.fleet import Fleet
from h2coord.theory.plant import Matrix
from h2coord.theory.steady import discounted


def imbalance_under_loss(fleet: Fleet, exchange: ExchangeSettings) -> float | None:
    """The RMS of ū in the long run, for one kind under the optimal law. None if lost reports have a part in it."""
    uplink_losses = [senders.loss for senders in exchange.senders]
    is_idle = exchange.loss == 1 or min(uplink_losses) == 1 or exchange.misses_deadline
    if is_idle or len(fleet.weights) == 1:
        return 0.0
    loss = 0 if exchange.shared_downlink else exchange.loss
    if max(uplink_losses) and (loss or not (exchange.acknowledged or exchange.shared_uplink)):
        return None
    local, _ = fleet.kinds[0]
    age = round(exchange.age_when_used(exchange.uplink_latency) / local.tick_s)
    mean_square = mean_square_imbalance(local, fleet.weights, fleet.intensity, period=fleet.period, age=age, loss=loss)
    return math.sqrt(mean_square)


def mean_square_imbalance(
    design: DiscreteDesign, mu: Matrix, intensity: Matrix, *, period: int, age: int, loss: float
) -> float:
    """Of ū in the long run. `period` and a broadcast's `age` when it can first be used are in ticks."""
    squares = mu**2
    spread = float((intensity * squares) @ (1 - 2 * squares + squares @ squares))
    return max(spread, 0) * _variance(design, period, age, loss) if 0 < loss < 1 else 0.0


def _variance(design: DiscreteDesign, period: int, age: int, loss: float) -> float:
    """Of g for one period's news, summed over the control steps, and per step of a period."""
    n, steps, flow = design.plant.n, period // design.control_step, Powers(design.step.A)
    F, closed, over_period = design.gain, design.closed_loop, flow.at(period)
    news = flow.at(age) @ NoiseOver(flow, design.covariance).at(period) @ flow.at(age).T
    # The sum of |F x|² over one period of the closed loop.
    weight = NoiseOver(Powers(closed.T), F.T @ F).at(steps)
    closed = np.linalg.matrix_power(closed, steps)

    def summed(step: Matrix, W: Matrix, chance: float = 1) -> Matrix:
        return np.asarray(discounted(step - np.eye(len(step)), W, np.array([[chance]]))[0, 0])

    mean_of_square = (1 - loss) * np.vdot(weight, summed(closed, summed(over_period, news, loss)))
    # The mean response has a part that is in use, and a part that still waits for a broadcast.
    step = np.block([[closed, (1 - loss) * over_period], [np.zeros((n, n)), loss * over_period]])
    split = np.array([1 - loss, loss])
    square_of_mean = np.vdot(
        la.block_diag(weight, np.zeros((n, n))), summed(step, np.kron(np.outer(split, split), news))
    )
    return max(float(mean_of_square - square_of_mean), 0) / steps
