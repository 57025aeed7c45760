"""Disturbances that are correlated between agents: the covariance of wᵢ and wⱼ is σᵢ σⱼ ρᵢⱼ I.

Agents with one plant turn their w into a tick's noise in the same way, so any square root of that noise's covariance
serves them all. Unlike plants weigh the tick's moments differently. Each then gets a factor on w itself, at the nodes
of one Gauss-Legendre rule.
"""

from dataclasses import dataclass

import numpy as np

from h2coord.theory.plant import AssumptionError, Matrix, Plant
from h2coord.theory.sampling import sample

# The numbers of nodes that are tried in turn, and how closely each plant's variances must then be met.
NODE_COUNTS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Correlation:
    value: float | Matrix
    """One positive ρ for any two agents, or the matrix of all ρᵢⱼ."""

    def times(self, vector: Matrix) -> Matrix:
        """Multiply by the matrix of all ρᵢⱼ, without making it."""
        if isinstance(self.value, float):
            return np.asarray((1 - self.value) * vector + self.value * vector.sum())
        return self.value @ vector

    def matrix(self, count: int) -> Matrix:
        if isinstance(self.value, float):
            return (1 - self.value) * np.eye(count) + self.value
        return self.value

    def root(self) -> Matrix:
        """Return the symmetric square root of a matrix, which is unique even if the matrix is singular."""
        eigenvalues, vectors = np.linalg.eigh(self.value)
        # The root of a rounding error would be 1e-8.
        eigenvalues[eigenvalues < 1e-14 * eigenvalues[-1]] = 0
        return np.asarray(vectors * np.sqrt(eigenvalues) @ vectors.T)


def noise_factors(plants: list[Plant], tick_s: float) -> list[Matrix]:
    """Return Gᵢ for each plant or stack, such that one w gives two plants noises with the covariance Gᵢ Gⱼ'."""
    for count in NODE_COUNTS:
        factors = [_at_nodes(plant, tick_s, count) for plant in plants]
        if all(_fits(factor, sample(plant, tick_s).W) for factor, plant in zip(factors, plants, strict=True)):
            return factors
    raise AssumptionError(
        "the plants differ, and one is too fast for a tick to follow a shared gust. Shorten run.tick."
    )


def _at_nodes(plant: Plant, tick_s: float, count: int) -> Matrix:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    times_s = (nodes + 1) * tick_s / 2
    scales = np.sqrt(weights * tick_s / 2)
    responses = [scale * sample(plant, time_s).A @ plant.Bw for time_s, scale in zip(times_s, scales, strict=True)]
    return np.concatenate(responses, axis=-1)


def _fits(factor: Matrix, covariance: Matrix) -> bool:
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    floor = np.finfo(float).eps * variances.max(axis=-1, keepdims=True)
    return bool((np.abs(np.square(factor).sum(axis=-1) - variances) <= TOLERANCE * variances + floor).all())
