"""The optimal law for several kinds of agent, or for a penalty λ ū'ū in place of ū = 0. docs/mixed.md derives it.

The kinds' averages form one plant, the centre, with one Riccati equation. An agent's deviation from its kind's average
is the paper's local problem. While news is private, its one holder acts on it with gains from a finite recursion. With
one kind and ū = 0, the centre's gain and those gains are zero, which leaves the paper's law.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from h2coord.common.arrays import Indices
from h2coord.theory.discrete import DiscreteDesign
from h2coord.theory.plant import Matrix
from h2coord.theory.riccati import discrete_regulator
from h2coord.theory.sampling import sample


@dataclass(frozen=True)
class MixedKind:
    local: DiscreteDesign
    agents: slice
    states: slice
    """Where its average is in the centre's state. `inputs` is the same for the centre's input."""
    inputs: slice
    size: float
    """m, the norm of its agents' μ. An agent's weight within the kind is ρ = μ / m."""
    gains: Matrix
    """K, for private news: indexed by distinct weight, ticks until the others know, input and state."""
    which: Indices
    """For each agent, its entry in `gains`."""
    to_go: Matrix
    """For each distinct weight, the mean cost to go of fresh news. With no penalty, for ρ² = 0 and 1."""


@dataclass(frozen=True)
class MixedLaw:
    """Times are ticks."""

    kinds: list[MixedKind]
    weights: Matrix
    period: int
    delay: int
    A: Matrix
    Bu: Matrix
    gain: Matrix
    """G, for the centre y ← A y + Bu v."""
    imbalance: Matrix
    """From the centre's state to ū."""


def mixed_law(kinds: list[tuple[DiscreteDesign, slice]], mu: Matrix, period: int, penalty: float | None) -> MixedLaw:
    """A penalty of None is the hard constraint. Each kind's design must be for the optimal hold."""
    locals_, m, delay = [local for local, _ in kinds], kinds[0][0].plant.m, kinds[0][0].delay
    sizes = np.array([np.linalg.norm(mu[agents]) for _, agents in kinds])
    X, gain, imbalance = _centre(locals_, sizes, penalty)
    ends, found = np.cumsum([0, *(local.plant.n for local in locals_)]).tolist(), []
    for number, ((local, agents), size) in enumerate(zip(kinds, sizes.tolist(), strict=True)):
        states, squares = slice(*ends[number : number + 2]), mu[agents] ** 2
        which = np.zeros(len(squares), np.intp)
        if penalty is None:  # No one may act alone, so the cost to go is linear in ρ², and its two ends give it.
            squares = np.array([0, size**2])
        else:
            squares, which = np.unique(squares, return_inverse=True) if np.ptp(squares) else (squares[:1], which)
        gains, to_go = _private(local, X[states, states], squares, size, period, penalty)
        found.append(
            MixedKind(
                local, agents, states, slice(number * m, (number + 1) * m), size, gains[: which.max() + 1], which, to_go
            )
        )
    A, Bu = (la.block_diag(*(getattr(local.step, name) for local in locals_)) for name in ("A", "Bu"))
    return MixedLaw(found, mu, period, delay, A, Bu, gain, imbalance)


def local_law(kinds: list[tuple[DiscreteDesign, slice]], mu: Matrix, *, controls: bool) -> MixedLaw:
    """Local control, or none, in the same form: all news is used at once, and each average follows its own gain."""
    if not controls:
        kinds = [(replace(local, gain=0 * local.gain, X_hat=local.X_bar), agents) for local, agents in kinds]
    law = mixed_law([(replace(local, delay=0), agents) for local, agents in kinds], mu, 1, None)
    gain = la.block_diag(*(kind.local.gain for kind in law.kinds))
    return replace(law, gain=gain, imbalance=np.asarray(sum(kind.size * gain[kind.inputs] for kind in law.kinds)))


def _centre(kinds: list[DiscreteDesign], sizes: Matrix, penalty: float | None) -> tuple[Matrix, Matrix, Matrix]:
    """X_G and G, and the matrix that gives ū = Σ m v under that gain."""
    m, scale = kinds[0].plant.m, np.concatenate([kind.plant.balanced[1] for kind in kinds])
    units, X_bar = np.outer(scale, scale), la.block_diag(*(kind.X_bar for kind in kinds))
    steps = [sample(kind.plant.balanced[0], kind.tick_s) for kind in kinds]
    A, E, B = (la.block_diag(*(getattr(step, name) for step in steps)) for name in ("A", "change", "Bu"))
    Q, S, R = (
        la.block_diag(*(step.weight[rows, columns] for step in steps))
        for rows, columns in ((slice(-m), slice(-m)), (slice(-m), slice(-m, None)), (slice(-m, None), slice(-m, None)))
    )
    # v = basis z. The last m of z make the imbalance, and are scaled so that a huge penalty costs no digits.
    basis, own_weight = np.kron(la.null_space(sizes[None]), np.eye(m)), np.abs(R).max()
    stiffness = 0.0 if penalty is None else penalty * kinds[0].tick_s
    give = np.sqrt(own_weight / (own_weight + stiffness)) * (penalty is not None)
    if penalty is not None:
        basis = np.hstack([basis, give * np.kron(sizes[:, None], np.eye(m))])
    if not basis.size:
        return X_bar, np.zeros((m, len(A))), np.zeros((m, len(A)))
    weight = np.block([[Q, S @ basis], [basis.T @ S.T, basis.T @ R @ basis]])
    weight[-m:, -m:] += stiffness * give**2 * np.eye(m)
    name = "the Riccati equation of the kinds' averages"
    found = discrete_regulator(name, A, E, B @ basis, weight, X_bar * units, np.eye(len(A)))
    return found.X / units, basis @ found.F / scale, give * found.F[-m:] / scale


def _private(
    local: DiscreteDesign, X_centre: Matrix, squares: Matrix, size: float, period: int, penalty: float | None
) -> tuple[Matrix, Matrix]:
    """For agents with these μ², the gains Kₖ, and the mean of Yₖ over the k that fresh news can have."""
    (n, m), step = local.step.Bu.shape, np.hstack([local.step.A, local.step.Bu])
    share = (squares / size**2)[:, None, None]
    Y = share * X_centre + (1 - share) * local.X_hat
    gains, mean = np.zeros((len(squares), local.delay + period, m, n)), Y * (local.delay == 0)
    for to_go in range(1, local.delay + period):
        whole = local.step.cost.T @ local.step.cost + step.T @ Y @ step
        if penalty is not None:
            on_input = whole[:, n:, n:] + penalty * local.tick_s * squares[:, None, None] * np.eye(m)
            gains[:, to_go] = -np.linalg.solve(on_input, whole[:, n:, :n])
        Y = whole[:, :n, :n] + whole[:, :n, n:] @ gains[:, to_go]
        Y = (Y + Y.swapaxes(1, 2)) / 2
        mean = mean + Y * (to_go >= local.delay)
    return gains, mean / period
