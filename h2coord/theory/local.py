"""The paper's local problem and its cost, for any period and delay. Nothing here is solved per agent.

The paper shows that the optimal law for the whole fleet follows from the problem of a single agent that has the same
delay and period, and no constraint. Three costs describe that problem, for unit noise:

    γ₀²     with no control. Its cost to go, X̄, solves a Lyapunov equation.
    γopt²   with no delay and no sampling, which is plain LQR. Its cost to go, Xα, solves [12].
    γα²     with this exchange. Noise costs what it would with no control until the agent may use its news, and from
            then on has the regulator's cost to go.

γα² comes in two forms. The paper's is for an input that changes continuously, or once a period under a zero-order
hold. The one "at the tick" is for an input that changes only on a tick, and is what a run costs.

`local_costs` keeps two promises. Each figure has six good digits, or the plant is refused (see `precision`). And
γopt² ≤ γα² ≤ γα² at the tick ≤ γ₀² holds exactly, so no benefit is negative through rounding.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from h2coord.theory.assumptions import check_continuous, check_sampled
from h2coord.theory.discrete import ExchangeSettings
from h2coord.theory.plant import EPS, ROUNDING, AssumptionError, Matrix, Plant, imprecise
from h2coord.theory.precision import confirmed
from h2coord.theory.riccati import Regulator, continuous_regulator, open_loop_cost_to_go
from h2coord.theory.sampling import sample

# What rounding leaves of a cost that control removes altogether, as a share of γ₀².
COST_ROUNDING = 1e-13
# A γ₀² that is below this share of the size of its terms may be nothing but rounding.
CANCELLATION = 1e-12
# `fine_tick` accepts a whole tick of delay that costs this share. A tick acts as half a tick of delay.
TICK_DELAY_COST = 0.03


class LocalCosts(NamedTuple):
    """The local problem's figures, as in `Design`."""

    gamma0_sq: float
    gamma_opt_sq: float | None
    gamma_alpha_sq: float
    gamma_alpha_sq_at_tick: float
    F_alpha: Matrix | None


def norm_sq(plant: Plant, X: Matrix) -> float:
    """Return tr(Bw' X Bw): the squared H² norm of a loop whose cost to go is X."""
    return float(np.trace(plant.Bw.T @ X @ plant.Bw))


def cost_with_no_exchange(plant: Plant) -> float:
    """Return γ₀², with no check of its digits."""
    return norm_sq(plant, open_loop_cost_to_go(plant))


def cost_with_no_constraint(plant: Plant) -> float:
    """Return γopt², with no check of its digits."""
    return norm_sq(plant, continuous_regulator(plant).X)


def local_cost(plant: Plant, X: Matrix, delay: float, period: float | None) -> float:
    """Return γα² = γ₀² − tr((X̄ − X) W(τ, τ + T)) / T, or its limit as T → 0 where the period is None.

    It is computed as the cost of the noise that is not yet known, plus the cost to go once that noise is known.
    Both terms are positive, so a huge γ₀² cancels no digits.
    """
    n = plant.n
    over_delay = sample(plant, delay)
    if period is None:
        while_unknown = float(np.sum(plant.weight[:n, :n] * over_delay.W))
        return while_unknown + norm_sq(plant, over_delay.A.T @ X @ over_delay.A)

    over_period = sample(plant, period)
    # Over one period, the agent cannot answer that period's own noise, nor the noise of the delay before it.
    while_unknown = over_period.noise_cost + np.sum(over_period.weight[:n, :n] * over_delay.W)
    news_covariance = over_delay.A @ over_period.W @ over_delay.A.T
    return float(while_unknown + np.sum(X * news_covariance)) / period


def confirmed_cost(what: str, plant: Plant, cost: Callable[[Plant], float]) -> float:
    """Return a cost that is good to six digits, or refuse the plant. `what` names the cost in the refusal."""
    if _noise_is_unseen(plant):
        return 0.0
    return max(confirmed(what, plant, cost, zero=_negligible_cost(plant)), 0.0)


def _noise_is_unseen(plant: Plant) -> bool:
    """Whether w never reaches z. γ₀² alone cannot tell: it is a square, so 1e-8 of w already looks like none."""
    balanced, scale = plant.balanced
    units = np.outer(scale, scale)
    X_bar = open_loop_cost_to_go(plant) * units
    Bw_size = np.abs(balanced.Bw)
    X_bar_size = np.abs(X_bar) + CANCELLATION * np.abs(X_bar).max()
    gamma0_sq_term_sizes = np.sum(Bw_size * (X_bar_size @ Bw_size))  # tr(Bw' X̄ Bw), if no term cancelled another.
    if norm_sq(balanced, X_bar) > CANCELLATION * gamma0_sq_term_sizes:
        return False

    # γ₀² may be mere rounding. Each Markov parameter Cz Aᵏ Bw must then vanish too, against the size of its terms.
    # On pass k, `reached` is Aᵏ Bw and `term_sizes` is |A|ᵏ |Bw|.
    A = balanced.A / np.linalg.norm(balanced.A, np.inf)
    reached = balanced.Bw
    term_sizes = Bw_size
    for _ in range(plant.n):
        if np.any(np.abs(balanced.Cz @ reached) > 100 * EPS * np.abs(balanced.Cz) @ term_sizes):
            return False
        reached = A @ reached
        term_sizes = np.abs(A) @ term_sizes

    # States that are parallel to within rounding would pass that test too, but their X̄ has no digits.
    confirmed("γ₀²", plant, lambda plant: open_loop_cost_to_go(plant) * units, least_scale=np.abs(X_bar).max())
    return True


def _negligible_cost(plant: Plant) -> float:
    return COST_ROUNDING * abs(cost_with_no_exchange(plant))


def _confirmed_gamma_opt_sq(plant: Plant) -> float:
    return confirmed_cost("γopt²", plant, cost_with_no_constraint)


def _made_ascending(plant: Plant, costs: list[float]) -> list[float]:
    """Return costs that ascend in theory, with any rounding that says otherwise taken out."""
    # Raise each cost to the greatest before it, but never above the last, which so stays as it is.
    ascending = np.minimum(np.maximum.accumulate(costs), costs[-1])
    if not np.allclose(ascending, costs, rtol=ROUNDING, atol=_negligible_cost(plant)):
        raise imprecise("the costs")
    return [float(cost) for cost in ascending]


@lru_cache(maxsize=8)  # Every point of a sweep asks again.
def unconstrained_regulator(plant: Plant, *, required: bool) -> Regulator | None:
    """Return the solution of [12], or None if there is none and it is not `required`.

    A zero-order hold over a period can do without that solution, given A7.
    """
    try:
        check_continuous(plant)
        _confirmed_gamma_opt_sq(plant)  # Only for its refusal.
        return continuous_regulator(plant)
    except AssumptionError:
        if required:
            raise
    check_sampled(plant)
    return None


def local_costs(plant: Plant, exchange: ExchangeSettings) -> LocalCosts:
    """Solve the local problem for a Hurwitz plant whose state is known. With no period, a report is sent each tick."""
    holds_for_period = bool(exchange.zoh and exchange.period)
    unconstrained = unconstrained_regulator(plant, required=not holds_for_period)

    def cost_at_tick(plant: Plant) -> float:
        return local_cost(plant, exchange.regulator(plant).X, exchange.delay, exchange.period or exchange.tick)

    def continuous_cost(plant: Plant) -> float:
        return local_cost(plant, continuous_regulator(plant).X, exchange.delay, exchange.period)

    gamma0_sq = confirmed_cost("γ₀²", plant, cost_with_no_exchange)
    at_tick = confirmed_cost("γα²", plant, cost_at_tick)
    in_paper = at_tick if holds_for_period else confirmed_cost("γα²", plant, continuous_cost)
    gamma_opt_sq = _confirmed_gamma_opt_sq(plant) if unconstrained else 0  # The 0 only fills a place in the order.

    gamma_opt_sq, in_paper, at_tick, gamma0_sq = _made_ascending(plant, [gamma_opt_sq, in_paper, at_tick, gamma0_sq])
    return LocalCosts(
        gamma0_sq=gamma0_sq,
        gamma_opt_sq=gamma_opt_sq if unconstrained else None,
        gamma_alpha_sq=in_paper,
        gamma_alpha_sq_at_tick=at_tick,
        F_alpha=unconstrained.F.copy() if unconstrained else None,
    )


def fine_tick(plant: Plant, unconstrained: Regulator) -> float:
    """Return the longest tick that costs about 1.5% more than continuous control. Stepping is exact at any tick."""
    gamma_opt_sq = norm_sq(plant, unconstrained.X)
    # The tick must spoil neither the cost nor the benefit of control.
    at_stake = min(gamma_opt_sq, cost_with_no_exchange(plant) - gamma_opt_sq)
    # The slope of γα² in the delay, at zero.
    slope = float(np.sum((plant.Dzu @ unconstrained.F @ plant.Bw) ** 2))
    if slope > 0 and at_stake > 0:
        return TICK_DELAY_COST * at_stake / slope
    return float("inf")
