"""The optimal law for several kinds of agent, or for a penalty λ ū'ū in place of ū = 0.

The kinds' averages form one plant, the centre, with one Riccati equation. An agent's deviation from its kind's average
is the paper's local problem. While news is private, its one holder acts on it with gains from a finite recursion. With
one kind and ū = 0, the centre's gain and those gains are zero, which leaves the paper's law.

docs/explanation/mixed.md derives the law, and has its symbols:
y and v are the centre's state and input, G and X_G its gain and cost to go, and
Kₖ and Yₖ the gain and the cost to go for private news that the others will know in k ticks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from h2coord.common.arrays import Indices, consecutive_slices
from h2coord.theory.discrete import DiscreteDesign
from h2coord.theory.plant import Matrix
from h2coord.theory.riccati import SLOW_STATES, announce, discrete_regulator
from h2coord.theory.sampling import sample

# The private recursion stops once all its remaining steps could change Y by no more than this share.
SETTLED = 1e-12
# It is first tested for that after so many ticks, and again each time that it has run a quarter longer.
FIRST_TEST = 32
# News is followed until its variance has shrunk to this share of its peak.
FADED = 1e-20

# Work is estimated from sizes alone, in units of about a microsecond of one core. This much is announced.
SLOW_WORK = 2.5e6
# From this many kinds, an announcement also names the law that needs no centre.
MANY_KINDS = 10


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
    is_local: bool = False
    """Whether every agent ignores the others, so that each kind can be costed alone."""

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
    distinct = [
        _distinct_weights(mu[agents] ** 2, size, penalty) for (_, agents), size in zip(kinds, sizes, strict=True)
    ]
    weight_counts = [len(mu_sq) for mu_sq, _ in distinct]
    _announce_if_slow(designs, weight_counts, period, penalty)

    def announce_recursion() -> None:
        _announce_recursion(designs, weight_counts, period, penalty)

    centre = _solve_centre(designs, sizes, penalty)
    state_slices = consecutive_slices([local.plant.n for local in designs])
    input_slices = consecutive_slices([local.plant.m for local in designs])

    mixed_kinds = []
    for number, (local, agents) in enumerate(kinds):
        size = float(sizes[number])
        states = state_slices[number]
        mu_sq, gain_index = distinct[number]
        # Y₀: public news puts ρ of itself into the centre, and the rest into deviations.
        rho_sq = (mu_sq / size**2)[:, None, None]
        Y_public = rho_sq * centre.X[states, states] + (1 - rho_sq) * local.X_hat
        gains, fresh_cost_to_go = _private_regulator(local, Y_public, mu_sq, period, penalty, announce_recursion)
        # The hard constraint is solved for two weights, but its gains are all zero, so one entry serves every agent.
        gains_in_use = gains[: gain_index.max() + 1]
        mixed_kinds.append(
            MixedKind(local, agents, states, input_slices[number], size, gains_in_use, gain_index, fresh_cost_to_go)
        )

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
    state_slices = consecutive_slices([local.plant.n for local, _ in kinds])
    input_slices = consecutive_slices([local.plant.m for local, _ in kinds])

    mixed_kinds = []
    for (local, agents), states, inputs in zip(kinds, state_slices, input_slices, strict=True):
        kind = MixedKind(
            local=replace(local, delay=0),
            agents=agents,
            states=states,
            inputs=inputs,
            size=float(np.linalg.norm(mu[agents])),
            gains=np.zeros((1, 1, *local.gain.shape)),
            gain_index=np.zeros(len(mu[agents]), np.intp),
            fresh_cost_to_go=np.array([local.X_hat, local.X_hat]),
        )
        mixed_kinds.append(kind)

    gain = la.block_diag(*(local.gain for local, _ in kinds))
    return MixedLaw(
        kinds=mixed_kinds,
        weights=mu,
        period=1,
        delay=0,
        A=la.block_diag(*(local.step.A for local, _ in kinds)),
        Bu=la.block_diag(*(local.step.Bu for local, _ in kinds)),
        gain=gain,
        imbalance=np.asarray(sum(kind.size * gain[kind.inputs] for kind in mixed_kinds)),
        is_local=True,
    )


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
    local: DiscreteDesign, Y: Matrix, mu_sq: Matrix, period: int, penalty: float | None, if_long: Callable[[], None]
) -> tuple[Matrix, Matrix]:
    """Return the gains Kₖ, and the mean of Yₖ over the k that fresh news can have, for each of these μ².

    This is a Riccati recursion, backwards from Y₀ on the tick on which the news becomes public. It calls `if_long`
    if it runs long, as rounding can keep it from settling when the sizes say that it should.
    """
    n, m = local.step.Bu.shape
    A_and_Bu = np.hstack([local.step.A, local.step.Bu])
    tick_weight = np.tile(local.step.cost.T @ local.step.cost, (len(mu_sq), 1, 1))
    tick_weight[:, n:, n:] += (penalty or 0) * local.tick_s * mu_sq[:, None, None] * np.eye(m)
    horizon = local.delay + period
    gains = np.zeros((len(mu_sq), horizon, m, n))

    # Fresh news has from `delay` to `delay + period - 1` ticks to go.
    fresh_sum = Y if local.delay == 0 else np.zeros_like(Y)
    Y_at_test = Y
    last_test = 0
    next_test = FIRST_TEST
    for ticks_to_go in range(1, horizon):
        weight = tick_weight + A_and_Bu.T @ Y @ A_and_Bu  # On [x; u]: this tick's cost, and the cost to go after it.
        Y = weight[:, :n, :n]
        if penalty is not None:
            gain = _best_gain(weight[:, n:, n:], weight[:, n:, :n])
            gains[:, ticks_to_go] = gain
            Y = Y + weight[:, :n, n:] @ gain
        Y = (Y + Y.swapaxes(1, 2)) / 2
        if ticks_to_go >= local.delay:
            fresh_sum = fresh_sum + Y
        if ticks_to_go < next_test:
            continue

        # A converging Y moves ever more slowly, so its recent pace bounds all the change that is still to come.
        ticks_left = horizon - 1 - ticks_to_go
        change_to_come = np.abs(Y - Y_at_test) * ticks_left / (ticks_to_go - last_test)
        state_sizes = np.sqrt(np.abs(Y.diagonal(axis1=1, axis2=2)))  # With these, the states' units do not matter.
        if np.all(change_to_come <= SETTLED * state_sizes[:, :, None] * state_sizes[:, None, :]):
            if penalty is not None:
                gains[:, ticks_to_go + 1 :] = gain[:, None]
            fresh_sum = fresh_sum + min(ticks_left, period) * Y
            break
        if ticks_to_go * _tick_work(local, len(mu_sq)) > SLOW_WORK:
            if_long()
        Y_at_test = Y
        last_test = ticks_to_go
        next_test += next_test // 4
    return gains, fresh_sum / period


def _best_gain(input_weight: Matrix, coupling: Matrix) -> Matrix:
    """Solve a stack of equations for their gains. With one input, a division is many times quicker."""
    if input_weight.shape[-1] == 1:
        return -coupling / input_weight
    return np.asarray(-np.linalg.solve(input_weight, coupling))


def _tick_work(local: DiscreteDesign, weight_count: int) -> float:
    """Estimate the work of designing and costing one tick of the private stage, for so many distinct weights."""
    size = local.plant.n + local.plant.m
    return 25 + weight_count * (0.3 + size**2 / 50 + size**3 / 3000)


def private_stage_work(local: DiscreteDesign, weight_count: int, period: int) -> float:
    """Estimate the same for the whole stage."""
    return (period + min(local.delay, fading_ticks(local))) * _tick_work(local, weight_count)


def fading_ticks(local: DiscreteDesign) -> float:
    """Estimate the ticks in which private news fades, and in which the private recursion settles."""
    # The private loop lies between the open loop and the local closed loop, so the slower of the two is taken.
    radius = max(float(np.abs(np.linalg.eigvals(flow)).max()) for flow in (local.step.A, local.closed_loop))
    if radius >= 1:  # A very slow mode can round to this.
        return math.inf
    return math.log(FADED) / (2 * math.log(max(radius, 0.1)))


def _announce_if_slow(
    designs: list[DiscreteDesign], weight_counts: list[int], period: int, penalty: float | None
) -> None:
    """Announce a slow design, by the larger of its two parts."""
    states = sum(local.plant.n for local in designs)
    # A very large plant was announced as its own equations were solved, so a large centre here has several kinds.
    centre_work = 0 if max(local.plant.n for local in designs) >= SLOW_STATES else states**3 / 90
    private_work = sum(
        private_stage_work(local, count, period) for local, count in zip(designs, weight_counts, strict=True)
    )
    if centre_work + private_work <= SLOW_WORK:
        return
    if private_work > centre_work:
        _announce_recursion(designs, weight_counts, period, penalty)
        return

    sentence = (
        f"Designing the optimal law for {len(designs)} kinds with {states:,} states in all takes a while: "
        f"fewer kinds or states would be quicker{_price_advice(designs)}."
    )
    announce("design", [local.plant for local in designs], sentence)


def _announce_recursion(
    designs: list[DiscreteDesign], weight_counts: list[int], period: int, penalty: float | None
) -> None:
    subject = f"{designs[0].delay + period:,} ticks of delay and period"
    remedy = "a longer run.tick"
    if len(designs) > 1:
        subject = f"{len(designs)} kinds over {subject}"
    # The hard constraint is solved for two weights, whatever the agents' own are.
    if penalty is not None and max(weight_counts) > 1:
        subject += f" and {sum(weight_counts):,} distinct weights"
        remedy += " or fewer distinct weights"
    sentence = (
        f"Designing the optimal law for {subject} takes a while: {remedy} would be quicker{_price_advice(designs)}."
    )
    announce("design", [local.plant for local in designs], sentence)


def _price_advice(designs: list[DiscreteDesign]) -> str:
    if len(designs) < MANY_KINDS:
        return ""
    return ', and exchange.law = "price" designs any number of unlike agents quickly'
