"""The exact effect of holding the input for h seconds: the matrices of [18], and the noise.

Van Loan's exponentials give the integrals. They hold e^{-Ah}, which overflows on a stiff plant, so they are taken over
a short step, and that step is then doubled until it is h long.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from h2coord.theory.plant import Matrix, Plant, Sampled, symmetric
from h2coord.theory.stacked import sample_stack

# Each squaring of a flow near I doubles its error. Past this many, the flow is taken from its change instead.
MAX_SQUARINGS = 16
# With |A h| ≤ 1/2, the terms of the exponential series past this order are below rounding.
SERIES_ORDER = 16


class _HeldStep(NamedTuple):
    """As `Sampled`, but `flow` and `change` act on [x; u], in which u is constant."""

    flow: Matrix
    change: Matrix
    weight: Matrix
    W: Matrix
    noise_cost: float


def sample(plant: Plant, h: float) -> Sampled:
    """Discretise the plant exactly. The result may be cached, so its arrays must not be changed in place."""
    return sample_stack(plant, h) if plant.is_stack else _sample_one(plant, h)


@lru_cache(maxsize=32)
def _sample_one(plant: Plant, h: float) -> Sampled:
    balanced, scale = plant.balanced
    n = plant.n

    # Halve h until |A h| ≤ 1/2.
    stiffness = 2 * h * float(np.linalg.norm(balanced.A, 1))
    doublings = math.ceil(math.log2(stiffness)) if stiffness > 1 else 0
    flow, change, weight, W, noise_cost = _short_step(balanced, math.ldexp(h, -doublings))

    # The order matters: each line reads the others' values for the step before it is doubled.
    for _ in range(doublings):
        # Each half pays for its own noise, and the second half also for the covariance W that the first leaves.
        noise_cost = 2 * noise_cost + float(np.sum(weight[:n, :n] * W))
        W = W + flow[:n, :n] @ W @ flow[:n, :n].T
        weight = weight + flow.T @ weight @ flow
        change = 2 * change + change @ change  # (I + change)² − I
        flow = flow @ flow if doublings <= MAX_SQUARINGS else np.eye(len(flow)) + change

    # Return to the plant's own units.
    x_and_u_scale = np.concatenate([scale, np.ones(plant.m)])
    flow = flow * x_and_u_scale[:, None] / x_and_u_scale
    return Sampled(
        A=flow[:n, :n],
        Bu=flow[:n, n:],
        W=symmetric(W) * np.outer(scale, scale),
        weight=symmetric(weight) / np.outer(x_and_u_scale, x_and_u_scale),
        noise_cost=noise_cost,
        change=change[:n, :n] * scale[:, None] / scale,
    )


def _short_step(plant: Plant, h: float) -> _HeldStep:
    n = plant.n
    rates = np.zeros_like(plant.weight)  # d/dt [x; u] = rates [x; u]
    rates[:n] = np.hstack([plant.A, plant.Bu])
    weight, weight_integral = _van_loan_integrals(rates, plant.weight, h)
    W, _ = _van_loan_integrals(plant.A.T, plant.Bw @ plant.Bw.T, h)
    noise_cost = float(np.trace(plant.Bw.T @ weight_integral[:n, :n] @ plant.Bw))
    return _HeldStep(expm(rates * h), _expm1(rates * h), weight, W, noise_cost)


def _expm1(M: Matrix) -> Matrix:
    """Return e^M − I by its series in Horner's form, for a step short enough that |A h| ≤ 1/2."""
    total = np.zeros_like(M)
    for order in range(SERIES_ORDER, 0, -1):
        total = (M + M @ total) / order
    return total


def _van_loan_integrals(A: Matrix, Q: Matrix, h: float) -> tuple[Matrix, Matrix]:
    """Return the integral of e^{A't} Q e^{At} over [0, h], and the integral of that integral."""
    n = len(A)
    zero = np.zeros((n, n))
    if not h:
        return zero, zero

    # Q is scaled to the size of the other blocks, and the factors of h that go with it are put back at the end.
    size = float(np.abs(Q).max()) or 1.0
    exponential = expm(np.block([[-A.T * h, np.eye(n), zero], [zero, -A.T * h, Q / size], [zero, zero, A * h]]))
    # The last column of blocks holds the double integral and the integral, each times e^{-A'h}, and then e^{Ah}.
    top, middle, flow = np.split(exponential[:, 2 * n :], 3)
    integral = flow.T @ middle * (size * h)
    double_integral = flow.T @ top * (size * h * h)
    return integral, double_integral
