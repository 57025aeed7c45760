"""The optimal law for several kinds of agent, or for a penalty λ ū'ū in place of ū = 0. docs/mixed.md derives it.

The kinds' averages form one plant, the centre, with one Riccati equation. An agent's deviation from its kind's average
is the paper's local problem. While news is private, its one holder acts on it with gains from a finite recursion. With
one kind and ū = 0, the centre's gain and those gains are zero, which leaves the paper's law.

The symbols are those of docs/mixed.md: y and v are the centre's state and input, G and X_G its gain and cost to go, and
Kₖ and Yₖ the gain and the cost to go for private news that the others will know in k ticks.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from h2coord.common.arrays import Indices, consecutive_slices
from h2coord.theory.discrete import DiscreteDesign
from h2coord.theory.plant import Matrix
from h2coord.theory.riccati import discrete_regulator
from h2coord.theory.sampling import sample


@dataclass(frozen=True)
class MixedKind:
    """One kind's part of the law. Agents with the same μ² share their gains for private news."""

    local: DiscreteDesign
    agents: slice
    """Where the kind's agents are in the fleet."""
    states: slice
    """Where the kind's average is in the centre's state. `inputs` is the same for the centre's input."""
    inputs: slice
    size: float
    """m, the norm of its agents' μ. An agent's weight within the kind is ρ = μ / m."""
    gains: Matrix
    """K, for private news: indexed by distinct weight, ticks until the others know, input and state."""
    gain_index: Indices
    """For each agent, its entry in `gains`."""
    fresh_cost_to_go: Matrix
    """For each distinct weight, the mean cost to go of fresh news. With no penalty, for ρ² = 0 and 1."""


@dataclass(frozen=True)
class MixedLaw:
    """The whole fleet's law. Times are ticks."""

    kinds: list[MixedKind]
    weights: Matrix
    """Every agent's μ."""
    period: int
    delay: int
    A: Matrix
    Bu: Matrix
    gain: Matrix
    """G, for the centre y ← A y + Bu v."""
    imbalance: Matrix
    """The matrix from the centre's state to ū."""

    @property
    def closed_centre(self) -> Matrix:
        """The centre's closed loop over one tick."""
        return self.A + self.Bu @ self.gain


class _CentreSolution(NamedTuple):
    X: Matrix
    """X_G."""
    gain: Matrix
    """G."""
    imbalance: Matrix
    """The matrix that gives ū = Σ m v from the centre's state, under that gain."""


def mixed_law(kinds: list[tuple[DiscreteDesign, slice]], mu: Matrix, period: int, penalty: float | None) -> MixedLaw:
    """Design the law. A penalty of None is the hard constraint. Each kind's design must be for the optimal hold."""
    designs = [local for local, _ in kinds]
    sizes = np.array([np.linalg.norm(mu[agents]) for _, agents in kinds])
    centre = _solve_centre(designs, sizes, penalty)
    state_slices = consecutive_slices([local.plant.n for local in designs])
    input_slices = consecutive_slices([local.plant.m for local in designs])

    mixed_kinds = []
    for (local, agents), size, states, inputs in zip(kinds, sizes.tolist(), state_slices, input_slices, strict=True):
        mu_sq, gain_index = _distinct_weights(mu[agents] ** 2, size, penalty)
        gains, fresh_cost_to_go = _private_regulator(local, centre.X[states, states], mu_sq, size, period, penalty)
        # The hard constraint is solved for two weights, but its gains are all zero, so one entry serves every agent.
        gains_in_use = gains[: gain_index.max() + 1]
        mixed_kinds.append(MixedKind(local, agents, states, inputs, size, gains_in_use, gain_index, fresh_cost_to_go))

    return MixedLaw(
        kinds=mixed_kinds,
        weights=mu,
        period=period,
        delay=designs[0].delay,
        A=la.block_diag(*(local.step.A for local in designs)),
        Bu=la.block_diag(*(local.step.Bu for local in designs)),
        gain=centre.gain,
        imbalance=centre.imbalance,
    )


def local_law(kinds: list[tuple[DiscreteDesign, slice]], mu: Matrix, *, controls: bool) -> MixedLaw:
    """Write local control, or none, as a mixed law: all news is used at once, and each average follows its own gain."""
    if not controls:
        kinds = [(replace(local, gain=0 * local.gain, X_hat=local.X_bar), agents) for local, agents in kinds]
    undelayed = [(replace(local, delay=0), agents) for local, agents in kinds]
    law = mixed_law(undelayed, mu, period=1, penalty=None)

    gain = la.block_diag(*(kind.local.gain for kind in law.kinds))
    imbalance = np.asarray(sum(kind.size * gain[kind.inputs] for kind in law.kinds))
    return replace(law, gain=gain, imbalance=imbalance)


def _solve_centre(designs: list[DiscreteDesign], sizes: Matrix, penalty: float | None) -> _CentreSolution:
    """Solve the Riccati equation of the kinds' averages. It is solved in balanced states."""
    m = designs[0].plant.m
    balanced_plants, scales = zip(*(local.plant.balanced for local in designs), strict=True)
    scale = np.concatenate(scales)
    units = np.outer(scale, scale)  # X × units is X for the balanced states.
    X_bar = la.block_diag(*(local.X_bar for local in designs))

    steps = [sample(plant, local.tick_s) for plant, local in zip(balanced_plants, designs, strict=True)]
    A = la.block_diag(*(step.A for step in steps))
    E = la.block_diag(*(step.change for step in steps))
    B = la.block_diag(*(step.Bu for step in steps))
    # Each kind's weight is [[Q, S], [S', R]] on [x; u], and u has its last m rows.
    Q = la.block_diag(*(step.weight[:-m, :-m] for step in steps))
    S = la.block_diag(*(step.weight[:-m, -m:] for step in steps))
    R = la.block_diag(*(step.weight[-m:, -m:] for step in steps))

    # The regulator's input is z, with v = basis z. Under the hard constraint, the basis spans the v that have ū = 0.
    basis = np.kron(la.null_space(sizes[None]), np.eye(m))
    if penalty is None:
        tick_penalty = 0.0
        imbalance_scale = 0.0
    else:
        # A further m entries of z make the imbalance. They are scaled so that a huge penalty costs no digits.
        tick_penalty = penalty * designs[0].tick_s
        input_weight = np.abs(R).max()
        imbalance_scale = np.sqrt(input_weight / (input_weight + tick_penalty))
        basis = np.hstack([basis, imbalance_scale * np.kron(sizes[:, None], np.eye(m))])
    if not basis.size:  # With one kind and ū = 0, nothing can move the average.
        return _CentreSolution(X_bar, gain=np.zeros((m, len(A))), imbalance=np.zeros((m, len(A))))

    weight = np.block([[Q, S @ basis], [basis.T @ S.T, basis.T @ R @ basis]])
    # ū is `imbalance_scale` times the last m entries of z. Under the hard constraint that scale is 0.
    weight[-m:, -m:] += tick_penalty * imbalance_scale**2 * np.eye(m)
    name = "the Riccati equation of the kinds' averages"
    regulator = discrete_regulator(name, A, E, B @ basis, weight, X_bar * units, np.eye(len(A)))
    return _CentreSolution(
        X=regulator.X / units,
        gain=basis @ regulator.F / scale,
        imbalance=imbalance_scale * regulator.F[-m:] / scale,
    )


def _distinct_weights(mu_sq: Matrix, size: float, penalty: float | None) -> tuple[Matrix, Indices]:
    """Return the values of μ² for which a kind's private problem is solved, and each agent's entry in the gains."""
    all_first = np.zeros(len(mu_sq), np.intp)
    if penalty is None:
        # No agent may act alone, so the cost to go is linear in ρ², and its two ends give it.
        return np.array([0, size**2]), all_first
    if not np.ptp(mu_sq):  # Equal weights need no sort.
        return mu_sq[:1], all_first
    return np.unique(mu_sq, return_inverse=True)


def _private_regulator(
    local: DiscreteDesign, X_centre: Matrix, mu_sq: Matrix, size: float, period: int, penalty: float | None
) -> tuple[Matrix, Matrix]:
    """Return the gains Kₖ, and the mean of Yₖ over the k that fresh news can have, for each of these μ².

    This is a Riccati recursion, backwards from the tick on which the news becomes public.
    """
    n, m = local.step.Bu.shape
    A_and_Bu = np.hstack([local.step.A, local.step.Bu])
    cost_root = local.step.cost
    tick_weight = cost_root.T @ cost_root
    gains = np.zeros((len(mu_sq), local.delay + period, m, n))

    # Y₀: public news puts ρ of itself into the centre, and the rest into deviations.
    rho_sq = (mu_sq / size**2)[:, None, None]
    Y = rho_sq * X_centre + (1 - rho_sq) * local.X_hat

    # Fresh news has from `delay` to `delay + period - 1` ticks to go.
    fresh_sum = Y if local.delay == 0 else np.zeros_like(Y)
    for ticks_to_go in range(1, local.delay + period):
        weight = tick_weight + A_and_Bu.T @ Y @ A_and_Bu  # On [x; u]: this tick's cost, and the cost to go after it.
        if penalty is not None:
            input_weight = weight[:, n:, n:] + penalty * local.tick_s * mu_sq[:, None, None] * np.eye(m)
            gains[:, ticks_to_go] = -np.linalg.solve(input_weight, weight[:, n:, :n])
        Y = weight[:, :n, :n] + weight[:, :n, n:] @ gains[:, ticks_to_go]
        Y = (Y + Y.swapaxes(1, 2)) / 2
        if ticks_to_go >= local.delay:
            fresh_sum = fresh_sum + Y
    return gains, fresh_sum / period
