"""Sampling and Riccati equations for many plants at once. Every matrix here is a stack, whose first axis is the agent.

A loop over SciPy's solvers takes about a millisecond for each agent. These methods need only products and linear
solves, which NumPy does for the whole stack in one call. Unlike those in `riccati`, they also take unstable plants.
"""

import math
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Mask
from h2coord.theory.plant import EPS, Matrix, Plant, RowError, Sampled, symmetric

# A step is halved until |A h| is below this. The terms of the series past `SERIES_ORDER` are then below rounding.
SHORT_STEP = 1 / 8
SERIES_ORDER = 12
# Up to this size, `einsum` along the agents is quicker than a call of BLAS for each agent.
SMALL_MATRIX = 5
# Each doubling squares the closed loop. One that has not decayed over 2⁴⁵ ticks is taken never to decay.
MAX_DOUBLINGS = 45
DECAYED = 1e-10
# A Riccati solution is accepted if it meets its equation to this share.
RESIDUAL_TOLERANCE = 1e-9
# A pole whose real part is below this share of the largest pole cannot be told from one on the axis.
SLOWEST_DECAY = 1e-12
NO_REGULATOR = (
    "no stabilising gain is optimal. Each mode that does not decay by itself must be moved by Bu, and must have a "
    "weight in the cost."
)


class StackedRegulator(NamedTuple):
    X: Matrix
    F: Matrix


def product(first: Matrix, *others: Matrix) -> Matrix:
    """Multiply stacks, agent by agent."""
    for other in others:
        is_small = max(*first.shape[1:], other.shape[2]) <= SMALL_MATRIX
        first = np.einsum("aij,ajk->aik", _agents_last(first), _agents_last(other)) if is_small else first @ other
    return first


def _agents_last(stack: Matrix) -> Matrix:
    """Return the same stack, laid out in memory so that each entry's values for all agents are adjacent."""
    if stack.strides[0] == stack.itemsize:
        return stack
    return np.moveaxis(np.ascontiguousarray(np.moveaxis(stack, 0, -1)), -1, 0)


def inner(first: Matrix, second: Matrix) -> Matrix:
    """Return tr(first' second) for each agent."""
    return np.asarray(np.einsum("...ij,...ij->...", first, second))


def solve(matrix: Matrix, right: Matrix) -> Matrix:
    is_scalar = matrix.shape[-1] == 1
    return right / matrix if is_scalar else np.asarray(np.linalg.solve(matrix, right), float)


def square_roots(stack: Matrix) -> Matrix:
    """Return L with L L' = M for each positive semidefinite M. It is the root that `square_root` gives one matrix."""
    row_sizes = np.sqrt(np.clip(np.diagonal(stack, axis1=1, axis2=2), 0, None))[:, :, None]
    if stack.shape[-1] == 1:
        return np.asarray(row_sizes)
    # Scaling to a unit diagonal keeps the digits of small rows.
    divisors = np.where(row_sizes > 0, row_sizes, 1)
    values, vectors = np.linalg.eigh(stack / divisors / divisors.mT)
    values[values < stack.shape[-1] * EPS] = 0  # These are rounding, and may be negative.
    return row_sizes * product(vectors * np.sqrt(values)[:, None], vectors.mT)


def sample_stack(plant: Plant, h: float) -> Sampled:
    """Discretise each plant exactly: by a series over a short step, which is then doubled until it is h long."""
    n = plant.n
    sizes = np.abs(plant.A)
    stiffness = h * max(sizes.sum(axis=1).max(), sizes.sum(axis=2).max()) / SHORT_STEP
    doublings = math.ceil(math.log2(stiffness)) if stiffness > 1 else 0
    change, weight, W, noise_cost = _short_step(plant, math.ldexp(h, -doublings))

    identity = np.eye(n + plant.m)
    # The order matters: each line reads the others' values for the step before it is doubled.
    for _ in range(doublings):
        flow = identity + change
        noise_cost = 2 * noise_cost + inner(weight[:, :n, :n], W)
        W = W + product(flow[:, :n, :n], W, flow[:, :n, :n].mT)
        weight = weight + product(flow.mT, weight, flow)
        change = 2 * change + product(change, change)
    A_change = change[:, :n, :n]
    return Sampled(np.eye(n) + A_change, change[:, :n, n:], symmetric(W), symmetric(weight), noise_cost, A_change)


def _short_step(plant: Plant, h: float) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Return the change of [x; u] over the step, its weight, the noise's covariance, and the noise's own cost."""
    n = plant.n
    rates = _agents_last(np.zeros_like(plant.weight))  # h × d/dt [x; u] = rates [x; u]
    rates[:, :n, :n] = h * plant.A
    rates[:, :n, n:] = h * plant.Bu

    # On each pass, these are the terms of that order in the series of the flow, and of the two integrands.
    flow_term = rates
    weight_term = h * _agents_last(plant.weight)
    noise_term = h * product(plant.Bw, plant.Bw.mT)
    change = np.zeros_like(rates)
    weight = np.zeros_like(rates)
    W = np.zeros_like(noise_term)
    W_integral = np.zeros_like(noise_term)
    for order in range(1, SERIES_ORDER + 1):
        change += flow_term
        weight += weight_term
        W += noise_term
        W_integral += noise_term * (h / (order + 1))
        flow_term = product(flow_term, rates) / (order + 1)
        half = product(weight_term, rates) / (order + 1)
        weight_term = half + half.mT
        half = product(rates[:, :n, :n], noise_term) / (order + 1)
        noise_term = half + half.mT
    return change, weight, W, inner(plant.weight[:, :n, :n], W_integral)


def stacked_regulator(A: Matrix, B: Matrix, weight: Matrix, failure: str) -> StackedRegulator:
    """Return the regulators for x ← A x + B u at the cost [x; u]' weight [x; u], by the doubling algorithm.

    The weight on u must be positive definite. A plant with no stabilising solution is refused with `failure`.
    """
    n = A.shape[-1]
    Q = weight[:, :n, :n]
    N = weight[:, :n, n:]
    R = weight[:, n:, n:]

    # Take the cross term N into the plant. After k passes, X is then the least cost of 2ᵏ ticks.
    cross_gain = solve(R, N.mT)
    flow = A - product(B, cross_gain)
    reach = product(B, solve(R, B.mT))
    X = Q - product(N, cross_gain)
    with np.errstate(all="ignore"):  # A plant with no solution may overflow.
        for _ in range(MAX_DOUBLINGS):
            has_decayed = _largest(flow) < DECAYED
            if has_decayed.all() or not np.isfinite(flow).all():
                break
            both = solve(np.eye(n) + product(reach, X), np.concatenate([flow, reach], axis=2))
            X = symmetric(X + product(flow.mT, X, both[:, :, :n]))
            reach = symmetric(reach + product(flow, both[:, :, n:], flow.mT))
            flow = product(flow, both[:, :, :n])
    _require(np.isfinite(_largest(flow)), failure)
    _require(has_decayed, failure)

    coupling = product(B.mT, X, A) + N.mT
    F = -solve(R + product(B.mT, X, B), coupling)
    carried = product(A.mT, X, A)
    residual = Q + carried + product(coupling.mT, F) - X
    _require(_largest(residual) <= RESIDUAL_TOLERANCE * (_largest(Q) + _largest(carried)), failure)
    return StackedRegulator(X, F)


def costs_to_go(A: Matrix, weight: Matrix) -> Matrix:
    """Return Σ A'ᵏ weight Aᵏ over all k, for stable plants."""
    for _ in range(MAX_DOUBLINGS):
        if np.abs(A).max() < DECAYED:
            break
        weight = weight + product(A.mT, weight, A)
        A = product(A, A)
    return weight


def closed_loop_rates(plant: Plant) -> tuple[float, float]:
    """Return the slowest rate of decay, and the size of the fastest pole, among the continuous optimal loops.

    The eigenvalues of the Hamiltonian matrix are those loops' poles and their mirror images, so nothing is solved.
    """
    n = plant.n
    weight = plant.weight
    _require(np.linalg.det(weight[:, n:, n:]) > 0, "some input is free of cost. Weight every input, in Dzu or R.")
    cross_gain = solve(weight[:, n:, n:], weight[:, n:, :n])
    A = plant.A - product(plant.Bu, cross_gain)
    reach = product(plant.Bu, solve(weight[:, n:, n:], plant.Bu.mT))
    Q = weight[:, :n, :n] - product(weight[:, :n, n:], cross_gain)
    poles = np.linalg.eigvals(np.block([[A, -reach], [-Q, -A.mT]]))
    decay_rates = np.abs(poles.real).min(axis=1)
    sizes = np.abs(poles).max(axis=1)
    _require(decay_rates > SLOWEST_DECAY * sizes, NO_REGULATOR)
    return float(decay_rates.min()), float(sizes.max())


def _largest(stack: Matrix) -> Matrix:
    return np.asarray(np.abs(stack).max(axis=(1, 2)))


def _require(holds: Mask, failure: str) -> None:
    if not holds.all():
        raise RowError(int(holds.argmin()), len(holds), failure)
