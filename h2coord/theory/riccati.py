"""The Lyapunov equation and the Riccati equations [12] and [18], each solved and then verified.

Every equation is solved in the same way:

1. The states are balanced, and a Riccati equation's weight is scaled to a largest entry of 1.
2. A first guess is taken. For a Riccati equation that is SciPy's solution, or X̄ if SciPy's leads nowhere. A large
   discrete equation first tries doubling, which is far quicker than SciPy's method.
3. Newton's method refines the guess. Each equation supplies only its `Linearised` form, and each step of the method
   is then a continuous Lyapunov equation.
4. The solution is accepted if the last step was small and, for a Riccati equation, the closed loop is stable.
   Otherwise the plant is refused.

`plant.balanced` gives the plant in the states x / scale, and `plant.weight` is [Cz Dzu]'[Cz Dzu], the weight on [x; u].
The plant must be Hurwitz. Solutions are cached by the plant's value, so callers must not change them in place.
"""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from h2coord.theory.plant import EPS, AssumptionError, Matrix, Plant, imprecise, symmetric
from h2coord.theory.precision import Nudged, confirmed
from h2coord.theory.sampling import sample

NEWTON_STEPS = 100
# Newton's method has settled once a step is this small a share of the solution...
CONVERGED = 1e-11
# ...or once it is this large a share of the smallest step so far, which shows that rounding has stopped the progress.
STALLED = 0.9
# A solution is accepted only if the last step was within this share of it.
STEP_TOLERANCE = 1e-6
# The product of two numbers of this many bits is exact in a double, with room for a sum of 2¹³ such products.
SPLIT_BITS = 20
# Above this many states, methods made of matrix products beat the QZ algorithm and LAPACK's Sylvester solver.
MANY_STATES = 48
# Doubling ends once the flow has shrunk to this, as its square is then below rounding, or once the doublings run out.
SHRUNK_FLOW = 1e-9
DOUBLINGS = 50
# A plant of this many states takes seconds to design for.
SLOW_STATES = 200
# The slow work that this process has announced. Every point of a sweep repeats it, and must not announce it again.
_announced: set[tuple[str, int, int]] = set()
# Warning filters are global. Without this lock, two threads that overlapped could leave all warnings off for good.
_FILTERS = threading.RLock()

# From X, the matrices A and R of the equation A'D + DA + R = 0 for the Newton step D.
Linearised = Callable[[Matrix], tuple[Matrix, Matrix]]


@dataclass(frozen=True)
class Regulator:
    """A stabilising Riccati solution X and its gain: u = F x."""

    X: Matrix
    F: Matrix


class _UnitWeights(NamedTuple):
    """The blocks of a weight [[Q, N], [N', R]], each divided by the weight's largest entry, `size`."""

    size: float
    Q: Matrix
    N: Matrix
    R: Matrix


@contextmanager
def solvers_silenced() -> Iterator[None]:
    """Hide the solvers' warnings. The next Newton step decides whether a solution is good, and not their opinion."""
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def announce(work: str, plants: list[Plant], sentence: str) -> None:
    """Log that slow work is starting, unless this process has announced that work for as many kinds and states."""
    key = (work, len(plants), sum(plant.n for plant in plants))
    if key not in _announced:
        _announced.add(key)
        logging.getLogger("h2coord").warning(sentence)


def _announce_if_large(plant: Plant) -> None:
    if plant.n >= SLOW_STATES:
        sentence = f"Designing for a plant of {plant.n:,} states takes a while: fewer states would be quicker."
        announce("design", [plant], sentence)


@lru_cache(maxsize=8)
def open_loop_cost_to_go(plant: Plant) -> Matrix:
    """Return X̄, the cost to go with no control."""
    _announce_if_large(plant)  # Every Riccati equation of a plant starts with this one.
    balanced, scale = plant.balanced
    X = _solve_lyapunov("the cost with no control", balanced.A, balanced.weight[: plant.n, : plant.n], balanced.Bw)
    return X / np.outer(scale, scale)


def open_loop_rms(plant: Plant) -> Matrix:
    """Return the RMS of each state, with no control."""
    what = "the size of each state with no control"
    _, scale = plant.balanced

    @cache
    def variances(plant: Plant) -> Matrix:
        # A nudged copy may be balanced differently, so every answer is brought to the original's scale.
        balanced, copy_scale = plant.balanced
        covariance = _solve_lyapunov(what, balanced.A.T, balanced.Bw @ balanced.Bw.T, balanced.Cz.T)
        return np.asarray(np.clip(np.diag(covariance), 0, None) * (copy_scale / scale) ** 2)

    # `confirmed` solves again for copies nudged in their last bits, and refuses the plant unless six digits agree.
    # A state that the noise hardly reaches is held to the rounding of the largest.
    least_scale = 1e-6 * variances(plant).max()
    return np.asarray(np.sqrt(confirmed(what, plant, variances, least_scale=least_scale)) * scale)


@lru_cache(maxsize=8)
def continuous_regulator(plant: Plant) -> Regulator:
    """Return Xα and Fα of [12], for any positive definite Dzu'Dzu."""
    balanced, scale = plant.balanced
    A = balanced.A
    B = balanced.Bu
    size, Q, N, R = _unit_weights(balanced.weight, plant.n)
    units = np.outer(scale, scale) / size  # X × units is X for the balanced states and the unit weight.

    def gain(X: Matrix) -> Matrix:
        return np.asarray(-np.linalg.solve(R, B.T @ X + N.T))

    def first_guess() -> Matrix:
        if isinstance(plant, Nudged):  # A copy that `precision` made, which differs only in its last bits.
            return continuous_regulator(plant.original).X * units
        return np.asarray(la.solve_continuous_are(A, B, Q, R, s=N))

    def linearised(X: Matrix) -> tuple[Matrix, Matrix]:
        F = gain(X)
        residual = A.T @ X + X @ A + Q + (X @ B + N) @ F
        return A + B @ F, residual

    X = _solve_riccati(
        "the Riccati equation (12)", [first_guess], linearised, open_loop_cost_to_go(plant) * units, balanced.Bw
    )
    return Regulator(X / units, gain(X) / scale)


@lru_cache(maxsize=32)
def sampled_regulator(plant: Plant, h: float) -> Regulator:
    """Return X̂ and F̂ of [18], for an input that changes every h seconds."""
    balanced, scale = plant.balanced
    # The exact step with the input held. Its `change` is A − I, with the digits that A itself has no room for.
    step = sample(balanced, h)
    units = np.outer(scale, scale)  # X × units is X for the balanced states.
    name = f"the sampled Riccati equation (18) for a step of {h:g} s"
    # A nudged copy starts from the original's solution.
    near = (lambda: sampled_regulator(plant.original, h).X * units) if isinstance(plant, Nudged) else None
    X_bar = open_loop_cost_to_go(plant) * units
    regulator = discrete_regulator(name, step.A, step.change, step.Bu, step.weight, X_bar, balanced.Bw, near)
    return Regulator(regulator.X / units, regulator.F / scale)


def discrete_regulator(
    name: str,
    A: Matrix,
    E: Matrix,
    B: Matrix,
    weight: Matrix,
    X_bar: Matrix,
    Bw: Matrix,
    near: Callable[[], Matrix] | None = None,
) -> Regulator:
    """Return the regulator for a stable x ← A x + B u, at the cost [x; u]' weight [x; u]. Give it in balanced states.

    E is A − I, and `X_bar` is the cost to go with no control. `near` gives a solution to start from, and `name` names
    the equation in a refusal. `Bw` serves only to judge which entries of X must be accurate.
    """
    size, Q, N, R = _unit_weights(weight, len(A))

    def gain(X: Matrix) -> Matrix:
        return np.asarray(-np.linalg.solve(B.T @ X @ B + R, B.T @ X @ A + N.T))

    def first_guess() -> Matrix:
        if near:
            return near() / size
        return np.asarray(la.solve_discrete_are(A, B, Q, R, s=N))

    def linearised(X: Matrix) -> tuple[Matrix, Matrix]:
        F = gain(X)
        # This is written in E, as A'XA − X cancels for a short step.
        residual = E.T @ X @ A + X @ E + Q + (A.T @ X @ B + N) @ F
        closed_change = E + B @ F
        # The bilinear transform turns the step's discrete Lyapunov equation into a continuous one.
        inverse = np.linalg.inv(closed_change + 2 * np.eye(len(A)))
        return closed_change @ inverse, 2 * inverse.T @ residual @ inverse

    def by_doubling() -> Matrix:
        return _doubled_recursion(A, B, N, R, X_bar / size)

    guesses = [by_doubling, first_guess] if len(A) > MANY_STATES and not near else [first_guess]
    X = _solve_riccati(name, guesses, linearised, X_bar / size, Bw)
    return Regulator(X * size, gain(X))


def _doubled_recursion(A: Matrix, B: Matrix, N: Matrix, R: Matrix, X_bar: Matrix) -> Matrix:
    """Return the limit of the Riccati recursion from X̄, by the structure-preserving doubling algorithm.

    From X̄ the limit is the stabilising solution. From zero it need not be, if the plant is not of minimum phase.
    """
    # X − X̄ solves a Riccati equation with these weights, and with no weight on the state.
    input_weight = R + B.T @ X_bar @ B
    coupling = N + A.T @ X_bar @ B
    gain = -np.linalg.solve(input_weight, coupling.T)

    # After k passes, 2ᵏ steps of the recursion take a D = X − X̄ to `change` + flow' D (I + reach D)⁻¹ flow.
    flow = A + B @ gain
    reach = B @ np.linalg.solve(input_weight, B.T)
    change = coupling @ gain
    for _ in range(DOUBLINGS):
        if not np.abs(flow).max() > SHRUNK_FLOW:  # A NaN ends the loop too, and Newton's method then rejects it.
            break
        inverse = np.linalg.inv(np.eye(len(A)) + reach @ change)
        damped_flow = inverse @ flow
        change = symmetric(change + flow.T @ change @ damped_flow)
        reach = symmetric(reach + flow @ inverse @ reach @ flow.T)
        flow = flow @ damped_flow
    return X_bar + change


def _unit_weights(weight: Matrix, n: int) -> _UnitWeights:
    size = float(np.abs(weight).max()) or 1.0
    unit = weight / size
    return _UnitWeights(size, Q=unit[:n, :n], N=unit[:n, n:], R=unit[n:, n:])


def _solve_lyapunov(what: str, A: Matrix, Q: Matrix, Bw: Matrix) -> Matrix:
    """Solve A'X + XA + Q = 0. The equation is linear, so Newton's method is iterative refinement.

    `what` names the figure in a refusal. `Bw` serves only to judge which entries of X must be accurate.
    """

    def linearised(X: Matrix) -> tuple[Matrix, Matrix]:
        # Where states are nearly parallel, the rounding of a plain A'X would make each step worse than none.
        # So the product of the leading bits is formed exactly, and only a small correction is rounded.
        A_high = _leading_bits(A)
        X_high = _leading_bits(X)
        exact = A_high.T @ X_high
        correction = A_high.T @ (X - X_high) + (A - A_high).T @ X
        return A, (exact + exact.T + Q) + (correction + correction.T)

    with solvers_silenced(), suppress(np.linalg.LinAlgError, ValueError):
        return _newton(np.zeros_like(A), linearised, Bw, zero=0)
    raise imprecise(what)


def _leading_bits(M: Matrix) -> Matrix:
    """Round each column to `SPLIT_BITS` bits of its largest entry, so that inner products of columns are exact."""
    _, exponents = np.frexp(np.abs(M).max(axis=0))
    shift = SPLIT_BITS - exponents
    return np.asarray(np.ldexp(np.rint(np.ldexp(M, shift)), -shift))


def _solve_riccati(
    name: str, guesses: list[Callable[[], Matrix]], linearised: Linearised, X_bar: Matrix, Bw: Matrix
) -> Matrix:
    """Refine each guess in turn, or else start again from X̄, whose gain stabilises because A is Hurwitz."""
    # X is at most X̄, so a solution that is as small as the rounding of X̄ counts as zero.
    for guess in [*guesses, X_bar.copy]:
        with solvers_silenced(), suppress(np.linalg.LinAlgError, ValueError):
            X = _newton(guess(), linearised, Bw, zero=100 * EPS * np.abs(X_bar).max())
            closed_loop, _ = linearised(X)
            if np.linalg.eigvals(closed_loop).real.max() < 0:
                return X
    raise AssumptionError(
        f"Assumption A4 fails: {name} has no stabilising solution that double precision can verify. "
        "Write the plant in states that are far from parallel, such as its modes, or weight the inputs more, with R."
    )


def _newton(X: Matrix, linearised: Linearised, Bw: Matrix, zero: float) -> Matrix:
    """Refine X until rounding stops the progress. Raises LinAlgError if X is not accurate by then.

    The step is taken as the error, since a small residual can hide a large error. A solution whose entries are all
    below `zero` is nothing but rounding, and needs no digits.
    """

    def sizes(M: Matrix) -> Matrix:
        # The largest entry, and the size as the noise sees it: on a stiff plant, the cost can rest on small entries.
        return np.array([np.abs(M).max(), np.sum(np.abs(Bw) * (np.abs(M) @ np.abs(Bw)))])

    least_step_sizes = np.full(2, np.inf)
    for _ in range(NEWTON_STEPS):
        closed_loop, residual = linearised(X)
        step = symmetric(_newton_step(closed_loop, symmetric(residual)))
        X = X + step

        step_sizes = sizes(step)
        X_sizes = sizes(X)
        has_settled = (step_sizes <= CONVERGED * X_sizes) | (step_sizes >= STALLED * least_step_sizes)
        # Both sizes must settle, but only the first, the largest entry, decides the accuracy.
        is_accurate = step_sizes[0] <= STEP_TOLERANCE * X_sizes[0] or X_sizes[0] <= zero
        if has_settled.all() and is_accurate:
            return X
        least_step_sizes = np.minimum(least_step_sizes, step_sizes)
    raise np.linalg.LinAlgError


def _newton_step(A: Matrix, R: Matrix) -> Matrix:
    """Solve A'D + DA + R = 0 by the method of Bartels and Stewart."""
    if len(A) <= MANY_STATES:
        return np.asarray(la.solve_continuous_lyapunov(A.T, -R))
    T, U = la.schur(A.T)
    return np.asarray(U @ _triangular_sylvester(T, T, -U.T @ R @ U) @ U.T)


def _triangular_sylvester(S: Matrix, T: Matrix, C: Matrix) -> Matrix:
    """Solve S X + X T' = C for S and T in real Schur form. Halving the equation leaves most of the work to products."""
    if max(C.shape) <= MANY_STATES:
        X, scale, _ = la.lapack.dtrsyl(S, T, C, tranb="T")
        return np.asarray(X / scale)
    if len(S) < len(T):
        return _triangular_sylvester(T, S, C.T).T

    half = len(S) // 2
    if S[half, half - 1]:  # The 2 × 2 block of a complex pair must stay whole.
        half += 1
    lower = _triangular_sylvester(S[half:, half:], T, C[half:])
    upper = _triangular_sylvester(S[:half, :half], T, C[:half] - S[:half, half:] @ lower)
    return np.vstack([upper, lower])
