"""The Lyapunov equation and the Riccati equations [12] and [18], each solved and then verified."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
import scipy.linalg as la

from h2coord.theory.plant import EPS, AssumptionError, Matrix, Plant, imprecise, symmetric
from h2coord.theory.precision import Nudged, confirmed
from h2coord.theory.sampling import sample

STEP_TOLERANCE = 1e-6
NEWTON_STEPS = 100
# Warning filters are global, so two threads that overlapped could leave all warnings off for good.
_FILTERS = threading.RLock()

# From X, the matrices A and R of the equation A'D + DA + R = 0 for the Newton step D.
Linearised = Callable[[Matrix], tuple[Matrix, Matrix]]


@dataclass(frozen=True)
class Regulator:
    """A stabilising Riccati solution X and its gain: u = F x."""

    X: Matrix
    F: Matrix


@contextmanager
def solvers_silenced() -> Iterator[None]:
    # The next Newton step decides whether a solution is good, not the solver's opinion of its conditioning.
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@lru_cache(maxsize=8)
def open_loop(plant: Plant) -> Matrix:
    """X-bar: the cost to go with no control."""
    balanced, scale = plant.balanced
    X = _lyapunov("the cost with no control", balanced.A, balanced.weight[: plant.n, : plant.n], balanced.Bw)
    return X / np.outer(scale, scale)


def open_loop_rms(plant: Plant) -> Matrix:
    """Of each state, with no control."""
    what, scale = "the size of each state with no control", plant.balanced[1]

    @cache
    def variances(plant: Plant) -> Matrix:
        balanced, own = plant.balanced
        covariance = _lyapunov(what, balanced.A.T, balanced.Bw @ balanced.Bw.T, balanced.Cz.T)
        return np.asarray(np.clip(np.diag(covariance), 0, None) * (own / scale) ** 2)

    # A state that the noise hardly reaches is held to the rounding of the largest.
    floor = 1e-6 * variances(plant).max()
    return np.asarray(np.sqrt(confirmed(what, plant, variances, floor=floor)) * scale)


@lru_cache(maxsize=8)
def continuous_regulator(plant: Plant) -> Regulator:
    """X-alpha and F-alpha of [12], for any positive definite Dzu'Dzu."""
    balanced, scale = plant.balanced
    A, B = balanced.A, balanced.Bu
    size, Q, N, R = _normalised(balanced.weight, plant.n)
    units = np.outer(scale, scale) / size

    def gain(X: Matrix) -> Matrix:
        return np.asarray(-np.linalg.solve(R, B.T @ X + N.T))

    def start() -> Matrix:
        if isinstance(plant, Nudged):
            return continuous_regulator(plant.original).X * units
        return np.asarray(la.solve_continuous_are(A, B, Q, R, s=N))

    def linearised(X: Matrix) -> tuple[Matrix, Matrix]:
        F = gain(X)
        return A + B @ F, A.T @ X + X @ A + Q + (X @ B + N) @ F

    X = _riccati("the Riccati equation (12)", start, linearised, open_loop(plant) * units, balanced.Bw)
    return Regulator(X / units, gain(X) / scale)


@lru_cache(maxsize=32)
def sampled_regulator(plant: Plant, h: float) -> Regulator:
    """X-hat and F-hat of [18], for an input that changes every h seconds."""
    balanced, scale = plant.balanced
    step = sample(balanced, h)
    units = np.outer(scale, scale)
    name = f"the sampled Riccati equation (18) for a step of {h:g} s"
    near = (lambda: sampled_regulator(plant.original, h).X * units) if isinstance(plant, Nudged) else None
    found = discrete_regulator(
        name, step.A, step.change, step.Bu, step.weight, open_loop(plant) * units, balanced.Bw, near
    )
    return Regulator(found.X / units, found.F / scale)


def discrete_regulator(
    name: str,
    A: Matrix,
    E: Matrix,
    B: Matrix,
    weight: Matrix,
    upper_bound: Matrix,
    Bw: Matrix,
    near: Callable[[], Matrix] | None = None,
) -> Regulator:
    """For a stable x ← A x + B u, with E = A − I, at the cost [x; u]' weight [x; u]. Give it in balanced states.

    `upper_bound` is the cost to go with no control, and `near` gives a solution to start from.
    """
    size, Q, S, R = _normalised(weight, len(A))

    def gain(X: Matrix) -> Matrix:
        return np.asarray(-np.linalg.solve(B.T @ X @ B + R, B.T @ X @ A + S.T))

    def start() -> Matrix:
        return near() / size if near else np.asarray(la.solve_discrete_are(A, B, Q, R, s=S))

    def linearised(X: Matrix) -> tuple[Matrix, Matrix]:
        # In E, as A'XA − X cancels for a short step. The bilinear transform gives the continuous form.
        F = gain(X)
        residual = E.T @ X @ A + X @ E + Q + (A.T @ X @ B + S) @ F
        closed = E + B @ F
        inverse = np.linalg.inv(closed + 2 * np.eye(len(A)))
        return closed @ inverse, 2 * inverse.T @ residual @ inverse

    X = _riccati(name, start, linearised, upper_bound / size, Bw)
    return Regulator(X * size, gain(X))


def _normalised(weight: Matrix, n: int) -> tuple[float, Matrix, Matrix, Matrix]:
    size = float(np.abs(weight).max()) or 1.0
    unit = weight / size
    return size, unit[:n, :n], unit[:n, n:], unit[n:, n:]


def _lyapunov(what: str, A: Matrix, Q: Matrix, Bw: Matrix) -> Matrix:
    """A'X + XA + Q = 0."""

    def linearised(X: Matrix) -> tuple[Matrix, Matrix]:
        # Where states are nearly parallel, the rounding of a plain product would make each step worse than none.
        A_high, X_high = _leading_bits(A), _leading_bits(X)
        exact, rest = A_high.T @ X_high, A_high.T @ (X - X_high) + (A - A_high).T @ X
        return A, (exact + exact.T + Q) + (rest + rest.T)

    with solvers_silenced(), suppress(np.linalg.LinAlgError, ValueError):
        return _newton(np.zeros_like(A), linearised, Bw, 0)
    raise imprecise(what)


def _leading_bits(M: Matrix) -> Matrix:
    """Each column to 20 bits of its largest entry, so that the inner product of two such columns is exact."""
    shift = 20 - np.frexp(np.abs(M).max(axis=0))[1]
    return np.asarray(np.ldexp(np.rint(np.ldexp(M, shift)), -shift))


def _riccati(name: str, start: Callable[[], Matrix], linearised: Linearised, upper_bound: Matrix, Bw: Matrix) -> Matrix:
    """Polish the library's solution, or fall back on X-bar, whose gain stabilises because A is Hurwitz."""
    for first in (start, lambda: upper_bound):
        with solvers_silenced(), suppress(np.linalg.LinAlgError, ValueError):
            X = _newton(first(), linearised, Bw, 100 * EPS * np.abs(upper_bound).max())
            if np.linalg.eigvals(linearised(X)[0]).real.max() < 0:
                return X
    raise AssumptionError(
        f"Assumption A4 fails: {name} has no stabilising solution that double precision can verify. "
        "Write the plant in states that are far from parallel, such as its modes, or weight the inputs more, with R."
    )


def _newton(X: Matrix, linearised: Linearised, Bw: Matrix, zero: float) -> Matrix:
    """Step until rounding stops the progress. The step is the error, which a small residual can hide."""

    def sizes(M: Matrix) -> Matrix:
        # Also as the noise sees it: on a stiff plant, the cost can rest on the smallest entries.
        return np.array([np.abs(M).max(), np.sum(np.abs(Bw) * (np.abs(M) @ np.abs(Bw)))])

    least = np.full(2, np.inf)
    for _ in range(NEWTON_STEPS):
        closed, residual = linearised(X)
        step = symmetric(la.solve_continuous_lyapunov(closed.T, -symmetric(residual)))
        X = X + step
        moved, size = sizes(step), sizes(X)
        settled = (moved <= 1e-11 * size) | (moved >= 0.9 * least)
        if settled.all() and (moved[0] <= STEP_TOLERANCE * size[0] or size[0] <= zero):
            return X
        least = np.minimum(least, moved)
    raise np.linalg.LinAlgError
