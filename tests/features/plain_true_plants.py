"""The costs of a linear law on true plants, as the energy of impulse responses. It shares no code with h2coord.

Every agent is stepped by itself, and the paper's law is in the form of docs/explanation/theory.md, with f and d.
A signal is a matrix:
its first column is the response to x0 and the set-point, and each other column that to one unit impulse.
"""

import numpy as np
from numpy.linalg import matrix_power
from plain_design import square_root
from plain_prediction import _inputs as price_inputs


def window_costs(fleet):
    """Each agent's expected cost after the warm-up, and the mean of ū'ū."""
    costs, imbalances = _energies(fleet, fleet.ticks, range(fleet.ticks), from_start=True)
    return costs[fleet.warmup :].mean(axis=0) / fleet.h + _within_tick(fleet), imbalances[fleet.warmup :].mean()


def long_run_costs(fleet, ticks):
    """The same in the long run: the whole energy that the impulses of one period cause, over that period's length."""
    costs, imbalances = _energies(fleet, ticks, range(fleet.period), from_start=False)
    assert costs[-fleet.period :].sum() < 1e-13 * costs.sum(), "the responses have not died away"
    return costs.sum(axis=0) / (fleet.period * fleet.h) + _within_tick(fleet), imbalances.sum() / fleet.period


def _within_tick(fleet):
    return np.array([member.noise**2 * member.true_step.noise_cost for member in fleet.members]) / fleet.h


def _energies(fleet, ticks, struck_ticks, *, from_start):
    members = fleet.members
    n = members[0].design.n
    Cy = members[0].design.plant.Cy
    readings = 0 if Cy is None else len(Cy)
    columns = 1 + fleet.count * (n + len(struck_ticks) * (n + readings))
    mean = np.eye(1, columns)[0] * from_start
    unused_columns = iter(range(1, columns))

    def impulses(member, factor):
        signal = np.zeros((len(factor), columns))
        for direction in factor.T:
            signal[:, next(unused_columns)] = member.noise * direction
        return signal

    estimates = [{0: np.outer(member.x0, mean)} for member in members]
    states = [estimate[0] for estimate in estimates]
    if from_start and readings:
        states = [x + impulses(member, member.design.error_root) for member, x in zip(members, states, strict=True)]
    inputs = [{} for _ in members]
    law = PaperLaws(fleet, columns)
    costs = np.zeros((ticks, fleet.count))
    imbalances = np.zeros(ticks)
    for tick in range(ticks):
        set_point = np.outer(fleet.set_point(tick), mean) / np.linalg.norm(fleet.weights)
        if fleet.law == "price":
            applied = price_inputs(fleet, tick, estimates, inputs, mean)
        else:
            applied = law.inputs(tick, np.array([estimate[tick] for estimate in estimates]), set_point)
        imbalances[tick] = np.square(np.tensordot(fleet.mu, applied, 1) - set_point).sum()

        for number, (member, u) in enumerate(zip(members, applied, strict=True)):
            true = member.true_step
            design = member.design
            inputs[number][tick] = u
            signals = np.vstack([states[number], u])
            costs[tick, number] = np.sum(signals * (true.weight[: len(signals), : len(signals)] @ signals))
            x = true.A @ states[number] + true.Bu @ u
            if tick in struck_ticks:
                x = x + impulses(member, square_root(true.W))
            states[number] = x
            estimates[number][tick + 1] = x
            if readings:
                y = design.plant.Cy @ x + (impulses(member, design.reading_root) if tick in struck_ticks else 0)
                prior = design.step.A @ estimates[number][tick] + design.step.Bu @ u
                estimates[number][tick + 1] = prior + design.filter_gain @ (y - design.plant.Cy @ prior)
    return costs, imbalances


class PaperLaws:
    """The optimal law and the three that it is compared with. Arrays are indexed by agent, row and column."""

    def __init__(self, fleet, columns):
        self._fleet = fleet
        designs = [member.design for member in fleet.members]
        self._A = np.array([design.step.A for design in designs])
        self._Bu = np.array([design.step.Bu for design in designs])
        self._gain = np.array([design.gain for design in designs])
        self._f = np.zeros((fleet.count, designs[0].n, columns))
        self._g = np.zeros_like(self._f)
        self._held = self._gain @ self._f
        self._deviations = {}

    def inputs(self, tick, x, set_point):
        fleet = self._fleet
        mu = fleet.mu[:, None, None]
        if tick % fleet.period == 0:
            report = x if fleet.law == "naive" else x - self._f
            self._deviations[tick] = report - mu * np.sum(mu * report, axis=0)

        stamp = (tick - fleet.delay) // fleet.period * fleet.period
        if fleet.law == "uncoordinated":
            self._held = self._gain @ (x - self._g)
        elif fleet.law != "none" and stamp >= 0 and (tick - fleet.delay) % fleet.control_step == 0:
            d = self._deviations[stamp]
            predicted = d if fleet.law == "naive" else self._f - self._g + matrix_power(self._A, tick - stamp) @ d
            self._held = self._gain @ predicted

        share = mu * set_point
        u = self._held + share
        self._f = self._A @ self._f + self._Bu @ u
        self._g = self._A @ self._g + self._Bu @ share
        return u
