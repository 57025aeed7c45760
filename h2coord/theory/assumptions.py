"""The paper's assumptions, each refused by name and with the way out.

A2 (a square, nonsingular Bw) only makes the optimal law unique, so it is not required (Remark 3.1).
"""

from contextlib import suppress

import numpy as np
import scipy.linalg as la

from h2coord.theory.plant import AssumptionError, Matrix, Plant
from h2coord.theory.riccati import solvers_silenced

# Where a rank is judged, a singular value below these counts as zero. The columns are first scaled to unit size.
RANK_TOLERANCE = 1e-7  # For A5 and A6.
STEADY_RANK_TOLERANCE = 1e-13  # For A7.
# A zero is tested for A5 if it is this near the imaginary axis, relative to the fastest pole.
NEAR_AXIS = 1e-5


def check_stable(plant: Plant, F_bar: Matrix | None = None, margin: float = 0) -> None:
    """Check A1 for the plant under its local feedback. A pole within `margin` of the axis counts as on the axis."""
    shifted = plant if F_bar is None else plant.shifted(F_bar)
    if shifted.is_stable and shifted.poles.real.max() < -margin:
        return

    pole = shifted.poles[shifted.poles.real.argmax()]
    real_part = pole.real if abs(pole.real) > margin else 0.0
    shown = f"{real_part:.4g}"
    if pole.imag:
        shown += f" ± {abs(pole.imag):.4g}j"
    problem = (
        f"Assumption A1 fails: {'A' if F_bar is None else 'A + Bu F_bar'} has the eigenvalue {shown}, "
        "and the agents' average cannot be controlled, so it must be stable by itself."
    )

    suggestion = _stabilising_feedback(plant)
    if suggestion is None:
        raise AssumptionError(f"{problem} No F_bar can help, as Bu does not reach that mode. Check A and Bu.")
    is_store = F_bar is None and not plant.A.any()
    if is_store:
        problem += ' For stores such as batteries, set exchange.law = "price", which needs no such assumption.'
    raise AssumptionError(
        f"{problem} Local feedback mends that, but is outside the constraint: the total of the whole inputs then "
        f"moves with the average state. To accept that, add F_bar = {suggestion.tolist()}"
    )


def _stabilising_feedback(plant: Plant) -> Matrix | None:
    """Return an LQR gain, in the fewest digits that keep at least half of its decay rate. None if there is none."""
    # If a unit weight on the states fails, try none, which asks for the least input that stabilises.
    for Q in (np.eye(plant.n), np.zeros((plant.n, plant.n))):
        with solvers_silenced(), suppress(np.linalg.LinAlgError, ValueError):
            F = -plant.Bu.T @ la.solve_continuous_are(plant.A, plant.Bu, Q, np.eye(plant.m))
            if not plant.shifted(F).is_stable:
                continue
            for digits in (3, 5, 8, 17):  # 17 digits give any double back exactly.
                rounded = _to_digits(F, digits)
                # An unstable loop's time constant is NaN, which fails this test.
                if plant.shifted(rounded).time_constant < 2 * plant.shifted(F).time_constant:
                    return rounded
    return None


def _to_digits(M: Matrix, digits: int) -> Matrix:
    # Adding 0 turns -0.0 into 0.0, which reads better in a message.
    return np.array([[float(f"{value:.{digits}g}") + 0 for value in row] for row in M])


def normalised_weights(weights: Matrix) -> Matrix:
    """Return μ, the weights scaled to μ'μ = 1. By A3, no weight may be zero."""
    unweighted = np.flatnonzero(weights == 0)
    if unweighted.size:
        raise AssumptionError(
            f"Assumption A3 fails: agent {unweighted[0]} has the weight 0, so it is no part of the problem. "
            "Leave it out, and lower agents.count."
        )
    scaled = weights / np.abs(weights).max()  # So that the squares neither overflow nor underflow.
    return np.asarray(scaled / np.sqrt(np.sum(scaled**2)))


def check_continuous(plant: Plant) -> None:
    """Check A6 (relaxed to Dzu'Dzu > 0) and A5, which the continuous Riccati equation [12] needs."""
    n = plant.n
    if not _has_independent_columns(plant.Dzu, np.linalg.norm(plant.Dzu, axis=0), RANK_TOLERANCE):
        raise AssumptionError(
            "Assumption A6 fails: R = Dzu'Dzu is singular, so some input is free of cost. "
            'Weight every input (give R), or set exchange.hold = "zoh" with a period.'
        )

    # An invariant zero is an eigenvalue of A - Bu R⁻¹ N' at which the transfer from u to z loses rank.
    R = plant.weight[n:, n:]
    N = plant.weight[:n, n:]
    candidates = np.linalg.eigvals(plant.A - plant.Bu @ np.linalg.solve(R, N.T))
    is_near_axis = np.abs(candidates.real) <= NEAR_AXIS * np.abs(plant.poles).max()
    # Inputs of unit cost, so that the inputs' own units do not decide the rank.
    R_root = np.linalg.qr(plant.Dzu, mode="r")
    unit_input = np.linalg.inv(R_root)
    for zero in candidates[is_near_axis]:
        response = plant.Cz @ np.linalg.solve(1j * zero.imag * np.eye(n) - plant.A, plant.Bu) + plant.Dzu
        if la.svdvals(response @ unit_input).min() < RANK_TOLERANCE:
            raise AssumptionError(
                f"Assumption A5 fails: at {abs(zero.imag):.4g} rad/s some input moves the plant without "
                "showing in z, so no stabilising law is optimal. Add weight on the states, in Cz or Q."
            )


def check_sampled(plant: Plant) -> None:
    """Check A7, which is enough for a zero-order hold."""
    steady_state = -np.linalg.solve(plant.A, plant.Bu)
    steady_output = plant.Cz @ steady_state + plant.Dzu
    # Each column is judged against the terms that it is the sum of, since those may cancel.
    term_sizes = np.linalg.norm(np.abs(plant.Cz) @ np.abs(steady_state) + np.abs(plant.Dzu), axis=0)
    if not _has_independent_columns(steady_output, term_sizes, STEADY_RANK_TOLERANCE):
        raise AssumptionError(
            "Assumption A7 fails: some constant input leaves z at zero, so its size is not determined. "
            "Weight every input, in Dzu or R."
        )


def _has_independent_columns(M: Matrix, column_sizes: Matrix, tolerance: float) -> bool:
    rows, columns = M.shape
    if rows < columns or not column_sizes.all():
        return False
    return bool(la.svdvals(M / column_sizes).min() > tolerance)
