"""The second moments of a linear loop that repeats every period and is driven by white noise. Times are ticks.

A period is a few stretches, and within a stretch every tick has the same matrices. Every sum over ticks or periods is
made by doubling, so a long period or a long run costs only its logarithm.
"""

import math
from typing import NamedTuple

import numpy as np

from h2coord.theory.plant import Matrix
from h2coord.theory.response import Repeated


class Stretch(NamedTuple):
    """On each of so many ticks, the output is `output` s, and then s ← `flow` s + noise."""

    ticks: int
    flow: Matrix
    output: Matrix


class PeriodicLoop:
    def __init__(self, stretches: list[Stretch], noise: Matrix) -> None:
        """`noise` is the covariance that each tick adds to the state."""
        self._stretches = stretches
        self._noise = noise
        self._period = sum(stretch.ticks for stretch in stretches)

        # Over a whole period, s ← flow s + noise with these two.
        self._period_flow = np.eye(len(noise))
        self._period_noise = np.zeros_like(noise)
        with np.errstate(over="ignore", invalid="ignore"):
            for stretch in stretches:
                # With the flow transposed, the sum that gives a cost gives a covariance.
                transposed_flow, added = Repeated(stretch.flow.T, noise).over(stretch.ticks)
                self._period_flow = transposed_flow.T @ self._period_flow
                self._period_noise = transposed_flow.T @ self._period_noise @ transposed_flow + added

    def period_radius(self) -> float:
        """Return the spectral radius of a period's flow, which is infinite if that flow overflows."""
        if not np.isfinite(self._period_flow).all():
            return math.inf
        return float(np.abs(np.linalg.eigvals(self._period_flow)).max())

    def long_run_moments(self) -> Matrix:
        """Return the mean of output × output' over a period, once a stable loop has settled."""
        settled = Repeated(self._period_flow.T, self._period_noise).cost_to_go()
        return self._within_periods(settled, 1, self._period) / self._period

    def window_moments(self, start: Matrix, window: range) -> Matrix:
        """Return the mean of output × output' over these ticks. `start` is the state's covariance on tick 0."""
        return (self._before(start, window.stop) - self._before(start, window.start)) / len(window)

    def _before(self, start: Matrix, tick: int) -> Matrix:
        periods, last_ticks = divmod(tick, self._period)
        last_start, sum_of_starts = _advance(self._period_flow, self._period_noise, start, periods)
        whole_periods = self._within_periods(sum_of_starts, periods, self._period)
        return whole_periods + self._within_periods(last_start, 1, last_ticks)

    def _within_periods(self, covariance: Matrix, periods: int, ticks: int) -> Matrix:
        """Sum the output's moments over the first ticks of some periods, given the sum of their first covariances."""
        outputs = len(self._stretches[0].output)
        moments = np.zeros((outputs, outputs))
        for stretch in self._stretches:
            steps = min(ticks, stretch.ticks)
            covariance, summed = _advance(stretch.flow, periods * self._noise, covariance, steps)
            moments += stretch.output @ summed @ stretch.output.T
            ticks -= steps
        return moments


def _advance(flow: Matrix, noise: Matrix, start: Matrix, steps: int) -> tuple[Matrix, Matrix]:
    """Step P ← flow P flow' + noise. Returns P after the last step, and the sum of P before each step."""
    if not steps:
        return start, np.zeros_like(start)
    # After `done` steps, P is power start power' + added. Each binary digit doubles `done`, and a 1 adds a step.
    done = 1
    power = flow
    added = noise
    summed = start
    for digit in f"{steps:b}"[1:]:
        summed = summed + power @ summed @ power.T + done * added
        added = added + power @ added @ power.T
        power = power @ power
        done *= 2
        if digit == "1":
            summed = start + flow @ summed @ flow.T + done * noise
            added = noise + flow @ added @ flow.T
            power = flow @ power
            done += 1
    return power @ start @ power.T + added, summed
