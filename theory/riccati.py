"""The Lyapunov equation and the Riccati equations [12] and [18], each solved and then verified."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg as la

from h2coord.theory.plant import AssumptionError, Matrix, Plant, symmetric
from h2coord.theory.sampling import sample

RESIDUAL_TOLERANCE = 1e-9
NEWTON_STEPS = 100
# Warning filters are global, so two threads that overlapped could leave all warnings off for good.
_FILTERS = threading.RLock()


@dataclass(frozen=True)
class Regulator:
    """A stabilising Riccati solution X and its gain: u = F x."""

    X: Matrix
    F: Matrix


@contextmanager
def solvers_silenced() -> Iterator[None]:
    # The residual decides whether a solution is good, not the solver's opinion of its conditioning.
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@lru_cache(maxsize=8)
def open_loop(plant: Plant) -> Matrix:
    """X-bar: the cost to go with no control."""
    balanced, scale = plant.balanced
    A, Q = balanced.A, balanced.weight[: plant.n, : plant.n]
    with solvers_silenced():
        X = symmetric(la.solve_continuous_lyapunov(A.T, -Q))
        X = X + symmetric(la.solve_continuous_lyapunov(A.T, -(A.T @ X + X @ A + Q)))
        # Against |A||X|, not A'X: along a nearly marginal mode that product is itself mostly cancellation.
        size = np.linalg.norm(np.abs(X) @ np.abs(A)) + np.linalg.norm(Q)
        if not np.linalg.norm(A.T @ X + X @ A + Q) <= 1e-12 * size:
            raise _unsolved("the Lyapunov equation")
    return X / np.outer(scale, scale)


def open_loop_rms(plant: Plant) -> Matrix:
    """Of each state, with no control."""
    balanced, scale = plant.balanced
    with solvers_silenced():
        covariance = la.solve_continuous_lyapunov(balanced.A, -balanced.Bw @ balanced.Bw.T)
    return np.asarray(np.sqrt(np.clip(np.diag(covariance), 0, None)) * scale)


@lru_cache(maxsize=8)
def continuous_regulator(plant: Plant) -> Regulator:
    """X-alpha and F-alpha of [12], for any positive definite Dzu'Dzu."""
    balanced, scale = plant.balanced
    A, B = balanced.A, balanced.Bu
    size, Q, N, R = _normalised(balanced.weight, plant.n)

    def gain(X: Matrix) -> Matrix:
        return np.asarray(-np.linalg.solve(R, B.T @ X + N.T))

    X = _newton(
        "the Riccati equation (12)",
        start=lambda: la.solve_continuous_are(A, B, Q, R, s=N),
        terms=lambda X: (A.T @ X, X @ A, Q, (X @ B + N) @ gain(X)),
        closed_loop=lambda X: A + B @ gain(X),
        stable=lambda closed: bool(np.linalg.eigvals(closed).real.max() < 0),
        lyapunov=lambda closed, residual: la.solve_continuous_lyapunov(closed.T, -residual),
        upper_bound=open_loop(plant) * np.outer(scale, scale) / size,
    )
    return Regulator(X * size / np.outer(scale, scale), gain(X) / scale)


@lru_cache(maxsize=32)
def sampled_regulator(plant: Plant, h: float) -> Regulator:
    """X-hat and F-hat of [18], for an input that changes every h seconds."""
    balanced, scale = plant.balanced
    step = sample(balanced, h)
    A, B = step.A, step.Bu
    size, Q, S, R = _normalised(step.weight, plant.n)

    def gain(X: Matrix) -> Matrix:
        return np.asarray(-np.linalg.solve(B.T @ X @ B + R, B.T @ X @ A + S.T))

    X = _newton(
        f"the sampled Riccati equation (18) for a step of {h:g} s",
        start=lambda: la.solve_discrete_are(A, B, Q, R, s=S),
        terms=lambda X: (A.T @ X @ A, -X, Q, (A.T @ X @ B + S) @ gain(X)),
        closed_loop=lambda X: A + B @ gain(X),
        stable=lambda closed: bool(np.abs(np.linalg.eigvals(closed)).max() < 1),
        lyapunov=lambda closed, residual: la.solve_discrete_lyapunov(closed.T, residual),
        upper_bound=open_loop(plant) * np.outer(scale, scale) / size,
    )
    return Regulator(X * size / np.outer(scale, scale), gain(X) / scale)


def _normalised(weight: Matrix, n: int) -> tuple[float, Matrix, Matrix, Matrix]:
    size = float(np.abs(weight).max()) or 1.0
    unit = weight / size
    return size, unit[:n, :n], unit[:n, n:], unit[n:, n:]


def _newton(
    name: str,
    *,
    start: Callable[[], Matrix],
    terms: Callable[[Matrix], tuple[Matrix, ...]],
    closed_loop: Callable[[Matrix], Matrix],
    stable: Callable[[Matrix], bool],
    lyapunov: Callable[[Matrix, Matrix], Matrix],
    upper_bound: Matrix,
) -> Matrix:
    """Polish the library's solution, or fall back on X-bar, whose gain stabilises because A is Hurwitz."""
    for first in (start, lambda: upper_bound):
        with solvers_silenced(), suppress(np.linalg.LinAlgError, ValueError):
            X = first()
            error = _relative(*terms(X))
            for _ in range(NEWTON_STEPS):
                if error < 1e-15:
                    break
                better = symmetric(X + lyapunov(closed_loop(X), symmetric(np.sum(terms(X), axis=0))))
                better_error = _relative(*terms(better))
                if error < RESIDUAL_TOLERANCE and not better_error < error / 2:
                    break
                X, error = better, better_error
            if error < RESIDUAL_TOLERANCE and stable(closed_loop(X)):
                return X
    raise _unsolved(name)


def _relative(*terms: Matrix) -> float:
    """The size of a sum that should vanish, against the size of its terms."""
    size = sum(float(np.linalg.norm(term)) for term in terms)
    return float(np.linalg.norm(np.sum(terms, axis=0))) / size if size else 0.0


def _unsolved(name: str) -> AssumptionError:
    return AssumptionError(
        f"Assumption A4 fails: {name} has no stabilising solution that double precision can verify. "
        "Rescale the states and inputs to similar sizes, or put more weight on the inputs."
    )
