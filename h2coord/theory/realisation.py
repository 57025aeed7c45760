"""Bring a model in another form to dx/dt = A x + B u. `B` may hold the inputs and the disturbances side by side."""

import numpy as np
import scipy.linalg as la

from h2coord.theory.plant import AssumptionError, Matrix
from h2coord.theory.riccati import solvers_silenced

# Past this condition number, solving with E would leave fewer than six digits.
MAX_CONDITION = 1e10
# A discrete pole this near the origin counts as zero.
ZERO_POLE = 1e-10
# A pole this near an axis or the unit circle counts as on it.
POLE_MARGIN = 1e-6
# The exponential of the logarithm must give back the discrete model to this share.
ROUND_TRIP_TOLERANCE = 1e-9


def from_descriptor(E: Matrix, A: Matrix, B: Matrix) -> tuple[Matrix, Matrix]:
    """Return E⁻¹A and E⁻¹B, for the model E dx/dt = A x + B u."""
    # Units must not make E look singular, so its rows and then its columns are scaled to one size.
    row_sizes = np.abs(E).max(axis=1, keepdims=True)
    scaled = E / np.where(row_sizes > 0, row_sizes, 1)
    column_sizes = np.abs(scaled).max(axis=0)
    if not (row_sizes.all() and column_sizes.all()) or np.linalg.cond(scaled / column_sizes) > MAX_CONDITION:
        raise AssumptionError(
            "E is singular, so this descriptor model has algebraic equations. Eliminate them, as dss2ss does in MATLAB."
        )
    rates = np.linalg.solve(scaled, np.hstack([A, B]) / row_sizes)
    return rates[:, : len(A)], rates[:, len(A) :]


def from_discrete(A: Matrix, B: Matrix, step: float) -> tuple[Matrix, Matrix]:
    """Return the continuous model that gives x ← A x + B u when u is held for each step.

    Of all such models, it is the one with no mode above the Nyquist frequency.
    """
    n = len(A)
    poles = np.linalg.eigvals(A)
    is_zero = np.abs(poles) < ZERO_POLE
    is_negative = np.abs(np.angle(poles)) > np.pi - POLE_MARGIN
    without_logarithm = poles[is_zero | is_negative]
    if without_logarithm.size:
        shown_pole = without_logarithm[0].real + 0  # Adding 0 turns -0.0 into 0.0.
        raise AssumptionError(
            f"A has the eigenvalue {shown_pole:.4g}, so it has no real logarithm, and no continuous model "
            "gives it under a zero-order hold. A pole at 0 is usually a delay: remove those states. "
            "If the model is in continuous time, write Ts = 0."
        )

    # The logarithm's error is relative to the whole matrix, so states and inputs are first brought to like sizes.
    with solvers_silenced():
        _, (state_scale, _) = la.matrix_balance(A, permute=False, separate=True)
        input_sizes = np.abs(B / state_scale[:, None]).max(axis=0)
        scale = np.concatenate([state_scale, 1 / np.where(input_sizes > 0, input_sizes, 1)])
        # One step of [x; u], with u held.
        held = np.eye(len(scale))
        held[:n] = np.hstack([A, B])
        held = held * scale / scale[:, None]
        logarithm = np.real(la.logm(held))
        round_trip_error = np.abs(la.expm(logarithm) - held).max() / np.abs(held).max()
    if not round_trip_error < ROUND_TRIP_TOLERANCE:  # A NaN is refused too.
        raise AssumptionError(
            "The discrete model cannot be converted to six digits: its poles are too near the negative axis. "
            "Give the continuous-time model, or one with a shorter sample time."
        )

    rates = (logarithm * scale[:, None] / scale)[:n] / step
    return rates[:, :n], rates[:, n:]


def looks_discrete(A: Matrix) -> bool:
    """Whether A is unstable in continuous time, but not in discrete time. An integrator's 0 is no such sign."""
    poles = np.linalg.eigvals(A)
    return bool(np.abs(poles).max() < 1 + POLE_MARGIN and poles.real.max() > POLE_MARGIN)
