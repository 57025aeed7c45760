"""One agent's dynamics [1] and regulated output [2], and the square roots of weights and covariances.

The solvers work in the states of `Plant.balanced` and scale their answers back, so the user's units cost no digits.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
# A number, or for a stack of plants an array with a number for each agent.
PerPlant = Any

# Weights are typed or exported with few digits. An error of this relative size is rounding, not intent.
ROUNDING = 1e-6
EPS = float(np.finfo(float).eps)
# A square root is accepted at once if it gives back each diagonal entry to this share.
ROOT_TOLERANCE = 1e-10


class AssumptionError(ValueError):
    """The problem is outside the theory. The message names the assumption and the way out."""


class RowError(AssumptionError):
    """One plant of a stack is outside the theory. The message counts its row from 1."""

    def __init__(self, row: int, rows: int, problem: str) -> None:
        super().__init__(f"in row {row + 1:,} of the parameters, {problem}" if rows > 1 else problem)


def imprecise(what: str) -> AssumptionError:
    """Return the refusal for a figure that rounding has spoiled."""
    return AssumptionError(
        f"Double precision cannot give {what} to six digits, as large terms of this plant nearly cancel. "
        "Write it in states that are far from parallel, such as its modes, and leave out modes that are "
        "many orders of magnitude faster than the rest."
    )


@dataclass(frozen=True, eq=False)
class Plant:
    """dx/dt = A x + Bw w + Bu u and z = Cz x + Dzu u. Equal by value, so that solutions can be cached.

    Where the agents' plants come from parameters, all five matrices are stacks, whose first axis is the agent.
    """

    A: Matrix
    Bw: Matrix
    Bu: Matrix
    Cz: Matrix
    Dzu: Matrix

    @property
    def n(self) -> int:
        """The number of states."""
        return int(self.A.shape[-1])

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(self.Bu.shape[-1])

    @property
    def is_stack(self) -> bool:
        return self.A.ndim == 3

    @property
    def is_stable(self) -> bool:
        """Whether every pole is left of the axis by more than rounding could move it."""
        A = self.A if self.is_stack else self.balanced[0].A
        rounding = 10 * EPS * np.abs(A).sum(axis=-2).max(axis=-1)
        return bool(np.all(self.poles.real.max(axis=-1) < -rounding))

    @property
    def suits_paper(self) -> bool:
        """Whether it is one stable plant, as the paper's theory needs."""
        return not self.is_stack and self.is_stable

    def as_stack(self) -> "Plant":
        """Return the plant as a stack, which has a single entry unless it is a stack already."""
        return self if self.is_stack else Plant(*(matrix[None] for matrix in self.matrices))

    def of_agents(self, agents: Any) -> "Plant":
        """Return these agents' part of a stack. `agents` is any index."""
        return Plant(*(matrix[agents] for matrix in self.matrices)) if self.is_stack else self

    @property
    def matrices(self) -> tuple[Matrix, ...]:
        return self.A, self.Bw, self.Bu, self.Cz, self.Dzu

    @cached_property
    def weight(self) -> Matrix:
        """[[Q, N], [N', R]]: z'z as a quadratic form in [x; u]."""
        output = np.concatenate([self.Cz, self.Dzu], axis=-1)
        return output.mT @ output

    @cached_property
    def poles(self) -> NDArray[np.complex128]:
        return np.linalg.eigvals(self.A).astype(np.complex128)

    @property
    def time_constant(self) -> float:
        """The time constant of the slowest mode, in seconds. NaN if that mode does not decay."""
        slowest = float(self.poles.real.max())
        return -1 / slowest if slowest < 0 else math.nan

    @cached_property
    def balanced(self) -> tuple["Plant", Matrix]:
        """This plant in the states x / scale, and the scale. That is in powers of two, so nothing is rounded."""
        # The inputs and outputs are balanced along with A. Otherwise a state that only the cost looks at would be
        # scaled out of all proportion.
        system = np.zeros((self.n + 1, self.n + 1))
        system[:-1, :-1] = self.A
        system[:-1, -1] = np.abs(self.Bu).max(axis=1)
        system[-1, :-1] = np.abs(self.Cz).max(axis=0)
        with np.errstate(invalid="ignore"):  # SciPy also casts the scales to integers, for the unused permutation.
            _, (scale, _) = scipy.linalg.matrix_balance(system, permute=False, separate=True)

        # The last scale is that of the inputs and outputs, which keep their own units.
        scale = scale[:-1] / scale[-1]
        column = scale[:, None]
        return Plant(self.A * scale / column, self.Bw / column, self.Bu / column, self.Cz * scale, self.Dzu), scale

    def shifted(self, F_bar: Matrix) -> "Plant":
        """Return the plant under the analog local feedback of Remark 2.1."""
        return Plant(self.A + self.Bu @ F_bar, self.Bw, self.Bu, self.Cz + self.Dzu @ F_bar, self.Dzu)

    @cached_property
    def _content(self) -> tuple[tuple[tuple[int, ...], bytes], ...]:
        return tuple((M.shape, M.tobytes()) for M in self.matrices)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plant) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)


@dataclass(frozen=True)
class Sampled:
    """x(h) = A x + Bu u + noise of covariance W. The expected cost is [x; u]' weight [x; u] + noise_cost.

    `change` is A − I, with the digits that A itself has no room for when h is short or a mode is slow.
    """

    A: Matrix
    Bu: Matrix
    W: Matrix
    weight: Matrix
    noise_cost: PerPlant
    change: Matrix


def symmetric(M: Matrix) -> Matrix:
    return (M + M.mT) / 2


def square_root(M: Matrix) -> Matrix:
    """Return L with L L' = M, for a positive semidefinite M that may be singular or badly scaled.

    L is continuous in M, so similar plants turn the same random numbers into similar noise.
    """
    # Take the symmetric root of M scaled to a unit diagonal, so that small rows keep their digits.
    row_size = np.sqrt(np.clip(np.diag(M), 0, None))
    divisor = np.where(row_size > 0, row_size, 1)
    values, vectors = np.linalg.eigh(symmetric(M) / np.outer(divisor, divisor))
    values[values < len(M) * EPS] = 0  # These are rounding, and may be negative.
    root = np.asarray(row_size[:, None] * (vectors * np.sqrt(values)) @ vectors.T)

    # Dropping negative eigenvalues adds a semidefinite error, so the diagonal shows all of that error.
    row_error = np.abs(np.sum(root**2, axis=1) - row_size**2) / divisor**2
    if row_error.max() < ROOT_TOLERANCE:
        return root

    # Some diagonal entry is mere rounding, as when a state cancels out, and dividing by it spoiled other rows.
    factor = _pivoted_cholesky(symmetric(M))
    # Rotate onto the rows that were right (Procrustes), so that they turn random numbers into the same noise.
    # A row's trust undoes its size, and falls once its error is more than rounding.
    trust = 1 / (divisor * (1 + row_error / ROUNDING))[:, None]
    left, _, right = np.linalg.svd((trust * factor).T @ (trust * root))
    factor = factor @ left @ right
    if not np.abs(factor @ factor.T - M).max() <= len(M) * ROUNDING * np.abs(M).max():
        raise imprecise("a weight or a noise covariance")
    return np.asarray(factor)


def _pivoted_cholesky(M: Matrix) -> Matrix:
    """Factor M with the largest pivot first. No row may take more than is left of its diagonal entry."""
    remainder = M.copy()
    factor = np.zeros_like(M)
    rounding = len(M) * EPS * np.abs(np.diag(M))
    # Each column is a view, which is filled in place. `remainder` is the part of M that is not yet factored.
    for column in factor.T:
        diagonal = np.where(np.diag(remainder) > rounding, np.diag(remainder), 0)
        pivot = diagonal.argmax()
        if not diagonal[pivot]:  # Only rounding is left.
            break
        bound = np.sqrt(diagonal + rounding)
        column[:] = np.clip(remainder[pivot] / np.sqrt(diagonal[pivot]), -bound, bound)
        remainder -= np.outer(column, column)
        remainder[pivot] = 0
        remainder[:, pivot] = 0
    return factor


def output_from_weights(Q: Matrix, R: Matrix, N: Matrix) -> tuple[Matrix, Matrix]:
    """Return Cz and Dzu with z'z = x'Qx + 2 x'Nu + u'Ru."""
    _check_symmetric("Q", Q)
    _check_symmetric("R", R)
    Q = _made_semidefinite("Q", Q)
    R = _made_semidefinite("R", R)
    weight = _made_semidefinite("[[Q, N], [N', R]]", np.block([[Q, N], [N.T, R]]))
    output = square_root(weight).T
    return output[:, : len(Q)], output[:, len(Q) :]


def _check_symmetric(name: str, M: Matrix) -> None:
    asymmetry = np.abs(M - M.T)
    if asymmetry.max() > ROUNDING * np.abs(M).max():
        i, j = np.unravel_index(asymmetry.argmax(), M.shape)
        raise AssumptionError(
            f"{name} is not symmetric: {name}[{i}][{j}] = {M[i, j]:g} but {name}[{j}][{i}] = {M[j, i]:g}. "
            "Make them equal."
        )


def _made_semidefinite(name: str, M: Matrix) -> Matrix:
    """Return M without the negative eigenvalues that few digits can cause. Larger ones are refused."""
    values, vectors = np.linalg.eigh(symmetric(M))
    least, greatest = values[0], values[-1]
    if least < -ROUNDING * max(greatest, 0):
        raise AssumptionError(
            f"{name} is indefinite (it has the eigenvalue {least:.3g}), so some motion would have a negative "
            "cost. Make it positive semidefinite, or give Cz and Dzu instead."
        )
    if least < -len(M) * EPS * greatest:  # More negative than the eigensolver's own rounding.
        return np.asarray((vectors * np.clip(values, 0, None)) @ vectors.T)
    return symmetric(M)
