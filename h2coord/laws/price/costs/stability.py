"""Whether the price law's loop is stable, in a time that is proportional to the number of agents.

The loop's poles are the zeros of the determinant of

    G(z) = Σ μᵢ² (I + F̂ᵢ (zI − Aᵢ − BᵢF̂ᵢ)⁻¹ Bᵢ) Dᵢ

together with some poles of the agents' own loops, which are stable. So by the argument principle, the determinant winds
round zero once for each pole of the loop that lies outside a circle which holds all of the agents' own poles.
"""

import cmath
import math
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from h2coord.common.stacks import stacked
from h2coord.laws.price.costs.loop import FleetLoop, KindLoop
from h2coord.theory.plant import Matrix
from h2coord.theory.stacked import product

Complex = NDArray[np.complex128]

# A mode that decays or grows by less than this share of the slowest agent's own rate counts as doing neither.
MARGIN = 1e-6
# A step round the circle is at most this share of the distance to the nearest pole, and to the nearest zero.
STEP_SHARE = 0.25
MAX_STEPS = 5000
# Partial fractions lose about so many digits. An agent whose poles are closer to repeated is solved for at each point.
WORST_CONDITION = 1e5
# `drifting_agent` spends at most about so many operations on eigenvalues.
DRIFT_BUDGET = 10**9


class Verdict(Enum):
    STABLE = auto()
    MARGINAL = auto()
    """No mode grows exponentially, and some mode does not decay."""
    UNSTABLE = auto()
    UNKNOWN = auto()


class _TotalResponse:
    """G(z) in partial fractions, as a function of δ = z − 1, which keeps the digits of a slow pole."""

    def __init__(self, loop: FleetLoop) -> None:
        self._constant = np.diag(loop.response)
        self._near_repeated: list[tuple[Complex, Complex, Complex]] = []
        """For the agents that have no partial fractions: stacks of μ F̂, A + B F̂ − I, and μ B D."""
        poles = []
        residues = []
        for kind in loop.kinds:
            kind_poles, kind_residues = self._partial_fractions(kind)
            poles.append(kind_poles.ravel())
            residues.append(kind_residues.reshape(kind_poles.size, -1))
        self.poles = np.concatenate(poles)
        self._residues = np.concatenate(residues)

    def _partial_fractions(self, kind: KindLoop) -> tuple[Complex, Complex]:
        """Return the poles by agent and pole, and for each a matrix of residues."""
        weights = kind.weights
        if kind.is_one_plant:  # The agents then act as one, which has the sum of their squared weights.
            weights = np.array([weights @ weights / weights[0]])
        agents = slice(len(weights))
        left = weights[:, None, None] * kind.gain[agents]
        right = kind.Bu[agents] * kind.slopes[agents, None]
        change = kind.A[agents] - np.eye(kind.n) + product(kind.Bu[agents], kind.gain[agents])

        poles, vectors = np.linalg.eig(change)
        # The eigenvectors have unit length, so their determinant is small if some are nearly parallel.
        is_near_repeated = np.abs(np.linalg.det(vectors)) < 1 / WORST_CONDITION
        vectors[is_near_repeated] = np.eye(kind.n)
        residues = np.einsum("aik,akj->akij", left @ vectors, np.linalg.solve(vectors, right))
        if is_near_repeated.any():
            residues[is_near_repeated] = 0
            self._near_repeated.append((left[is_near_repeated], change[is_near_repeated], right[is_near_repeated]))
        return poles.astype(complex), residues.astype(complex)

    def at(self, delta: complex) -> tuple[complex, float]:
        """Return the direction of the determinant, and about how far the nearest pole or zero is."""
        fractions = 1 / (delta - self.poles)
        shape = self._constant.shape
        value = self._constant + (fractions @ self._residues).reshape(shape)
        derivative = -((fractions * fractions) @ self._residues).reshape(shape)
        for left, change, right in self._near_repeated:
            resolvent = np.linalg.inv(delta * np.eye(change.shape[-1]) - change)
            value = value + (left @ resolvent @ right).sum(axis=0)
            derivative = derivative - (left @ resolvent @ resolvent @ right).sum(axis=0)

        # Near a zero, the determinant's logarithmic derivative is about one over the distance to it.
        nearness = max(abs(np.trace(np.linalg.solve(value, derivative))), np.abs(fractions).max())
        return complex(np.linalg.slogdet(value).sign), 1 / float(nearness)

    def zeros_outside(self, log_radius: float) -> int | None:
        """Count the zeros outside a circle, or return None if that takes too many steps."""
        angle = 0.0
        turned = 0.0
        direction, distance = self.at(math.expm1(log_radius))
        for _ in range(MAX_STEPS):
            angle = min(angle + STEP_SHARE * distance, math.pi)
            previous = direction
            direction, distance = self.at(complex(np.expm1(complex(log_radius, angle))))
            turned += cmath.phase(direction / previous)
            if angle == math.pi:  # The lower half of the circle is the mirror image.
                return round(-turned / math.pi)
        return None


def stability(loop: FleetLoop) -> Verdict:
    response = _TotalResponse(loop)
    margin = MARGIN * (1 - float(np.abs(1 + response.poles).max()))
    try:
        not_decaying = response.zeros_outside(-margin)
        if not_decaying == 0:
            return Verdict.STABLE
        growing = response.zeros_outside(margin)
    except np.linalg.LinAlgError:  # A zero lies on the circle, to within rounding.
        return Verdict.UNKNOWN
    if growing:
        return Verdict.UNSTABLE
    return Verdict.MARGINAL if not_decaying and growing == 0 else Verdict.UNKNOWN


def drifting_agent(loop: FleetLoop, period: int, delay: int) -> tuple[int, float] | None:
    """Find an agent whose gap to its twin grows, and the factor by which it does so in a period.

    An agent that missed a broadcast applied other inputs than its twin. Each moves the next report on by its own
    inputs, so a gap in c causes a gap in the inputs, which causes the next gap in c. Most often that dies away.
    Only as many agents are examined as `DRIFT_BUDGET` allows, the likeliest first.
    """
    rounds = -(-delay // period)  # The delay reaches back into so many earlier plans.
    for kind in loop.kinds:
        size = rounds * kind.n
        if not 0 < size**3 <= DRIFT_BUDGET:
            continue
        agents = slice(1 if kind.is_one_plant else None)
        recursion = _gap_recursion(kind.A[agents], kind.Bu[agents], kind.gain[agents], period, delay)
        # If the sum of every row is below 1, no gap can grow.
        bounds = np.abs(recursion).sum(axis=2).max(axis=1)
        suspects = np.argsort(-bounds)[: min(np.count_nonzero(bounds >= 1), DRIFT_BUDGET // (size**3 + 10**5) + 1)]
        if not suspects.size:
            continue
        companions = np.tile(np.eye(size, k=-kind.n), (len(suspects), 1, 1))
        companions[:, : kind.n] = recursion[suspects]
        factors = np.abs(np.linalg.eigvals(companions)).max(axis=1)
        if factors.max() > 1 + MARGIN:
            return kind.agents.start + int(suspects[factors.argmax()]), float(factors.max())
    return None


def _gap_recursion(A: Matrix, Bu: Matrix, gain: Matrix, period: int, delay: int) -> Matrix:
    """Return [M₁ M₂ …] for each agent. The gap as a plan starts is the sum of Mⱼ × the gap as the j-th last one did."""
    feedback = product(Bu, gain)
    closed_loop = A + feedback
    # Within a plan a gap follows the closed loop, so this is its effect on the next state on each of the plan's ticks.
    effects = [feedback]
    for _ in range(period - 1):
        effects.append(product(effects[-1], closed_loop))

    terms = []
    flow = stacked(np.eye(A.shape[-1]), len(A))
    for ticks_back in range(delay):
        if ticks_back % period == 0:
            terms.append(np.zeros_like(feedback))
        terms[-1] = terms[-1] + product(flow, effects[-1 - ticks_back % period])
        flow = product(flow, A)
    return np.concatenate(terms, axis=2)
