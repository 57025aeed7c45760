"""An agent that reads y = Cy x + v, and runs a stationary Kalman filter.

The law is unchanged, with the estimate in place of x. What the agent learns of itself in a tick is then no longer the
disturbance but the filter's update, which has the covariance P⁻ − P⁺.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from h2coord.common.stacks import stacked
from h2coord.theory.plant import AssumptionError, Matrix, Plant, Sampled, square_root, symmetric
from h2coord.theory.riccati import continuous_regulator, discrete_regulator, open_loop_cost_to_go
from h2coord.theory.sampling import sample
from h2coord.theory.stacked import stacked_regulator

_FAILURE = (
    "Double precision cannot verify the Kalman filter for this Cy and V. Raise V, or leave out readings that repeat "
    "others. For a state that is measured without noise, remove Cy and V."
)


@dataclass(frozen=True, eq=False)
class Sensor:
    Cy: Matrix
    V: Matrix
    """The intensity of v, so that one reading a tick has the covariance V / h."""


@dataclass(frozen=True)
class Filter:
    """Each tick x̂ ← A x̂ + Bu u, and then x̂ ← x̂ + gain (y − Cy x̂)."""

    sensor: Sensor
    gain: Matrix
    error: Matrix
    """P⁺, the covariance of x − x̂ after both steps."""
    update: Matrix
    """The covariance of what the second step adds to x̂."""


def _dual(plant: Plant, Cy: Matrix, V: Matrix) -> Plant:
    """Return the dual plant, whose regulator is this plant's filter."""
    # The dual's [Cz, Dzu] is a root of the two noise intensities, so its Q is Bw Bw' and its R is V.
    noise_root = la.block_diag(plant.Bw.T, square_root(V).T)
    return Plant(plant.A.T, np.eye(plant.n), Cy.T, noise_root[:, : plant.n], noise_root[:, plant.n :])


def kalman_filter(plant: Plant, sensor: Sensor, tick_s: float) -> Filter:
    """Design the stationary filter for one reading a tick."""
    balanced, scale = plant.balanced  # The states x / scale are better conditioned.
    step = sample(balanced, tick_s)
    Cy = sensor.Cy * scale
    R = sensor.V / tick_s

    # P⁻, the error's covariance before a reading, is the cost to go of the dual regulator.
    try:
        unfiltered = open_loop_cost_to_go(_dual(balanced, Cy, sensor.V))  # The state's covariance with no readings.
        weight = la.block_diag(step.W, R)
        # The equation needs no name, as `_FAILURE` replaces its refusal. `step.change` is A − I, and the identity
        # asks for every entry of the solution to be accurate.
        prior = discrete_regulator("", step.A.T, step.change.T, Cy.T, weight, unfiltered, np.eye(plant.n)).X
    except AssumptionError:
        raise AssumptionError(_FAILURE) from None

    gain, error, update = _from_prior(prior, Cy, R)
    units = np.outer(scale, scale)
    return Filter(sensor, scale[:, None] * gain, error * units, update * units)


def stacked_filter(step: Sampled, sensor: Sensor, tick_s: float) -> Filter:
    """Design the filters for a stack of plants, which need not be stable."""
    count, n, _ = step.A.shape
    Cy = stacked(sensor.Cy, count)
    R = stacked(sensor.V, count) / tick_s
    weight = np.zeros((count, n + R.shape[-1], n + R.shape[-1]))
    weight[:, :n, :n] = step.W
    weight[:, n:, n:] = R
    failure = "there is no stable filter. Each mode that does not decay must be seen by Cy, and be disturbed by Bw."
    prior = stacked_regulator(step.A.mT, Cy.mT, weight, failure).X
    return Filter(sensor, *_from_prior(prior, Cy, R))


def _from_prior(prior: Matrix, Cy: Matrix, R: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return a filter's gain, error and update, from P⁻ and the covariance R of a reading's noise."""
    innovation_covariance = Cy @ prior @ Cy.mT + R
    gain = np.linalg.solve(innovation_covariance, Cy @ prior).mT
    update = gain @ innovation_covariance @ gain.mT
    # Joseph's form, which stays positive when a precise sensor leaves little of P⁻.
    kept = np.eye(prior.shape[-1]) - gain @ Cy
    posterior = kept @ prior @ kept.mT + gain @ R @ gain.mT
    return np.asarray(gain, float), symmetric(posterior), symmetric(update)


def as_estimated(plant: Plant, sensor: Sensor) -> tuple[Plant, float]:
    """Return the plant that the estimate follows, and the cost of the error on top of that, as the tick shrinks."""
    try:
        dual = continuous_regulator(_dual(plant, sensor.Cy, sensor.V))
    except AssumptionError:
        raise AssumptionError(_FAILURE) from None

    # The estimate is driven by the innovations, which have the intensity V. `dual.X` is the error's covariance.
    filter_gain = -dual.F.T
    estimated = Plant(plant.A, filter_gain @ square_root(sensor.V), plant.Bu, plant.Cz, plant.Dzu)
    error_cost = float(np.trace(plant.Cz @ dual.X @ plant.Cz.T))
    return estimated, error_cost
