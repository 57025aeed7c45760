"""One agent's plant under its own gain, as the four matrices of a linear system.

The loop has no delay, no period and no constraint, so it is the regulator whose cost a design calls "no constraint".
With a sensor, the gain acts on the Kalman filter's estimate x̂, and the loop's state is [x; x̂].

Both forms of the loop, the continuous one and the one at the tick, are built from an `_OpenLoop`. That is the plant
and its filter with two inputs side by side: the one that reaches the plant, and the one that the gain commands and the
filter is told of. Closing the loop feeds the gain to both. Opening it at the plant's input feeds only the second.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from h2coord.theory.discrete import DiscreteDesign
from h2coord.theory.local import unconstrained_regulator
from h2coord.theory.plant import AssumptionError, Matrix, Plant, square_root
from h2coord.theory.sensing import Sensor, as_estimated


class LinearSystem(NamedTuple):
    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix


class _OpenLoop(NamedTuple):
    """For the state s, which is x or [x; x̂]: ds/dt or the next s is A s + applied u + commanded (gain s)."""

    A: Matrix
    applied: Matrix
    commanded: Matrix
    gain: Matrix

    @property
    def closed(self) -> Matrix:
        return np.asarray(self.A + (self.applied + self.commanded) @ self.gain)

    def opened(self) -> LinearSystem:
        """Return the loop from the plant's input to minus the commanded input, for negative feedback."""
        inputs = len(self.gain)
        return LinearSystem(self.A + self.commanded @ self.gain, self.applied, -self.gain, np.zeros((inputs, inputs)))


class _Stretch(NamedTuple):
    """Some ticks with the inputs held. It acts on [s; applied input; commanded input]."""

    flow: Matrix
    covariance: Matrix
    """Of the noise that the stretch adds."""
    weight: Matrix
    """The stretch's cost, as a quadratic form in what it starts from."""
    noise_cost: float
    """What the stretch's own noise costs before the stretch ends."""

    def then(self, later: "_Stretch") -> "_Stretch":
        return _Stretch(
            flow=later.flow @ self.flow,
            covariance=later.flow @ self.covariance @ later.flow.T + later.covariance,
            weight=self.weight + self.flow.T @ later.weight @ self.flow,
            noise_cost=self.noise_cost + later.noise_cost + float(np.vdot(later.weight, self.covariance)),
        )

    def repeated(self, times: int) -> "_Stretch":
        if times == 1:
            return self
        half = self.repeated(times // 2)
        whole = half.then(half)
        return whole.then(self) if times % 2 else whole


def _own(matrix: Matrix, member: int) -> Matrix:
    """Return one agent's matrix from a stack, or the matrix that all agents share."""
    return np.asarray(matrix[member]) if matrix.ndim == 3 else matrix


def continuous_loop(design: DiscreteDesign, member: int, *, opened: bool) -> LinearSystem:
    """Return the loop in continuous time, for this agent of the kind. Closed, it takes [w; v] to z."""
    plant = design.plant.of_agents(member)
    gain = _continuous_gain(plant)
    loop = _OpenLoop(plant.A, plant.Bu, np.zeros_like(plant.Bu), gain)
    noise = plant.Bw
    state_output = plant.Cz

    if design.filter:
        sensor = Sensor(_own(design.filter.sensor.Cy, member), _own(design.filter.sensor.V, member))
        filter_gain = _continuous_filter_gain(plant, sensor)
        correction = filter_gain @ sensor.Cy
        no_input = np.zeros_like(plant.Bu)
        loop = _OpenLoop(
            A=np.block([[plant.A, np.zeros_like(plant.A)], [correction, plant.A - correction]]),
            applied=np.vstack([plant.Bu, no_input]),
            commanded=np.vstack([no_input, plant.Bu]),
            gain=np.hstack([np.zeros_like(gain), gain]),
        )
        noise = la.block_diag(plant.Bw, filter_gain @ square_root(sensor.V))
        state_output = np.hstack([plant.Cz, np.zeros_like(plant.Cz)])

    if opened:
        return loop.opened()
    output = state_output + plant.Dzu @ loop.gain
    return LinearSystem(loop.closed, noise, output, np.zeros((len(output), noise.shape[1])))


def _continuous_gain(plant: Plant) -> Matrix:
    if plant.suits_paper:  # This is the design's own F_alpha, with its checks.
        regulator = unconstrained_regulator(plant, required=True)
        assert regulator
        return regulator.F
    n = plant.n
    return _stabilising_gain(plant.A, plant.Bu, plant.weight[:n, :n], plant.weight[n:, n:], plant.weight[:n, n:])


def _continuous_filter_gain(plant: Plant, sensor: Sensor) -> Matrix:
    if plant.suits_paper:
        estimated, _ = as_estimated(plant, sensor)  # Its Bw is the filter's gain times the root of V.
        return np.asarray(np.linalg.solve(square_root(sensor.V).T, estimated.Bw.T).T, float)
    no_cross_weight = np.zeros_like(sensor.Cy.T)
    return -_stabilising_gain(plant.A.T, sensor.Cy.T, plant.Bw @ plant.Bw.T, sensor.V, no_cross_weight).T


def _stabilising_gain(A: Matrix, B: Matrix, Q: Matrix, R: Matrix, N: Matrix) -> Matrix:
    """Solve the continuous Riccati equation for a plant that is not stable, which `riccati` does not take."""
    failure = "The continuous Riccati equation has no stabilising solution for this plant."
    try:
        cost_to_go = la.solve_continuous_are(A, B, Q, R, s=N)
        gain = -np.linalg.solve(R, B.T @ cost_to_go + N.T)
    except ValueError:  # LinAlgError is one too.
        raise AssumptionError(failure) from None
    if not np.linalg.eigvals(A + B @ gain).real.max() < 0:
        raise AssumptionError(failure)
    return np.asarray(gain, float)


def sampled_loop(design: DiscreteDesign, member: int, *, opened: bool) -> LinearSystem:
    """Return the loop with the gain that a run applies, from one change of the input to the next.

    Closed, it takes standard normal numbers to an output whose mean square is the cost per second.
    """
    step = _one_tick(design, member).repeated(design.control_step)
    gain = _own(design.gain, member)
    if design.filter:
        gain = np.hstack([np.zeros_like(gain), gain])
    inputs, states = gain.shape
    A, applied, commanded = np.split(step.flow[:states], [states, states + inputs], axis=1)
    loop = _OpenLoop(A, applied, commanded, gain)
    if opened:
        return loop.opened()

    step_s = design.control_step * design.tick_s
    signals = np.vstack([np.eye(states), gain, gain])
    state_cost = square_root(signals.T @ step.weight @ signals / step_s).T
    noise = square_root(step.covariance[:states, :states])
    # What a step's noise costs within that step is in no state, so it goes straight to one more output.
    output = np.vstack([state_cost, np.zeros(states)])
    feedthrough = np.zeros((states + 1, states))
    feedthrough[-1, 0] = np.sqrt(max(step.noise_cost, 0) / step_s)
    return LinearSystem(loop.closed, noise, output, feedthrough)


def _one_tick(design: DiscreteDesign, member: int) -> _Stretch:
    sampled = design.sampled
    A = _own(sampled.A, member)
    Bu = _own(sampled.Bu, member)
    n, m = Bu.shape
    states = 2 * n if design.filter else n
    size = states + 2 * m
    x = slice(0, n)
    applied = slice(states, states + m)

    flow = np.eye(size)
    flow[x, x] = A
    flow[x, applied] = Bu
    covariance = np.zeros((size, size))
    covariance[x, x] = _own(sampled.W, member)
    weight = np.zeros((size, size))
    paid_for = np.r_[x, applied]
    weight[np.ix_(paid_for, paid_for)] = _own(sampled.weight, member)
    noise_cost = sampled.noise_cost[member] if np.ndim(sampled.noise_cost) else sampled.noise_cost
    if not design.filter:
        return _Stretch(flow, covariance, weight, float(noise_cost))

    # The filter predicts with the commanded input, and then corrects its estimate by a reading of the new state.
    estimate = slice(n, states)
    flow[estimate, estimate] = A
    flow[estimate, states + m :] = Bu
    filter_gain = _own(design.filter.gain, member)
    correction = filter_gain @ _own(design.filter.sensor.Cy, member)
    reading = np.eye(size)
    reading[estimate, x] = correction
    reading[estimate, estimate] -= correction
    reading_noise = np.zeros((size, size))
    reading_noise[estimate, estimate] = filter_gain @ _own(design.filter.sensor.V, member) @ filter_gain.T
    prediction = _Stretch(flow, covariance, weight, float(noise_cost))
    return prediction.then(_Stretch(reading, reading_noise / design.tick_s, np.zeros((size, size)), 0.0))
