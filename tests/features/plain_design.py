"""The design of docs/explanation/theory.md and docs/explanation/mixed.md, by SciPy. It shares no code with h2coord."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg as la
from numpy.linalg import matrix_power

# The integrands are smooth, so quadrature is exact to rounding. h2coord uses Van Loan's exponentials instead.
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)


def square_root(M):
    """The root that turns standard normal numbers into h2coord's noise: the symmetric one of the correlations."""
    sizes = np.sqrt(np.diag(M))
    values, vectors = la.eigh(M / np.outer(sizes, sizes))
    return np.diag(sizes) @ vectors @ np.diag(np.sqrt(np.maximum(values, 0))) @ vectors.T


def continuous(table):
    """The plant of a [plant] table under its local feedback. `weight` is z'z as a form in [x; u]."""
    plant = {key: np.array(value, float) for key, value in table.items()}
    n, m = plant["Bu"].shape
    if "Cz" in plant:
        output = np.hstack([plant["Cz"], plant["Dzu"]])
        weight = output.T @ output
    else:
        weight = np.block([[plant["Q"], plant["N"]], [plant["N"].T, plant["R"]]])
    F_bar = plant.get("F_bar", np.zeros((m, n)))
    shift = np.block([[np.eye(n), np.zeros((n, m))], [F_bar, np.eye(m)]])
    return SimpleNamespace(
        A=plant["A"] + plant["Bu"] @ F_bar,
        Bu=plant["Bu"],
        Bw=plant["Bw"],
        weight=shift.T @ weight @ shift,
        F_bar=F_bar,
        Cy=plant.get("Cy"),
        V=plant.get("V"),
    )


def gust_factors(plants, h, counts=(2, 3, 4, 6, 8, 12, 16)):
    """For each plant, the matrix from w at the fewest Gauss nodes that give every variance to 1e-10."""
    variances = np.concatenate([np.diag(sampled(plant, h).W) for plant in plants])
    for count in counts:
        nodes, weights = np.polynomial.legendre.leggauss(count)
        steps = list(zip(h * (nodes + 1) / 2, np.sqrt(h * weights / 2), strict=True))
        factors = [np.hstack([size * la.expm(t * plant.A) @ plant.Bw for t, size in steps]) for plant in plants]
        if np.allclose(np.square(np.vstack(factors)).sum(axis=1), variances, rtol=1e-10, atol=0):
            break
    return factors


def sampled(plant, h):
    """A step of h seconds with u held.

    Under white noise, x gains noise of the covariance W, which costs `noise_cost` within the step. A recorded w is
    held, and acts through Bw. `weight` is the step's cost as a form in [x; u; w].
    """
    n, m = plant.Bu.shape
    motion = np.hstack([plant.A, plant.Bu, plant.Bw])
    motion = np.vstack([motion, np.zeros((motion.shape[1] - n, motion.shape[1]))])
    times = h * (NODES + 1) / 2
    weight = W = noise_cost = 0
    for t, dt, flow in zip(times, h * NODE_WEIGHTS / 2, la.expm(times[:, None, None] * motion), strict=True):
        response = flow[:n, :n] @ plant.Bw
        weight += dt * flow[: n + m].T @ plant.weight @ flow[: n + m]
        W += dt * response @ response.T
        noise_cost += dt * (h - t) * np.trace(response.T @ plant.weight[:n, :n] @ response)
    flow = la.expm(h * motion)
    return SimpleNamespace(
        A=flow[:n, :n],
        Bu=flow[:n, n : n + m],
        Bw=flow[:n, n + m :],
        W=W,
        weight=weight,
        Q=weight[:n, :n],
        N=weight[:n, n : n + m],
        R=weight[n : n + m, n : n + m],
        noise_cost=noise_cost,
    )


def riccati_step(A, B, Q, N, R, X):
    """The best gain, and its cost to go, one step before the cost to go X."""
    gain = -np.linalg.solve(R + B.T @ X @ B, N.T + B.T @ X @ A)
    return gain, Q + A.T @ X @ A + (N + A.T @ X @ B) @ gain


def regulator(A, B, Q, N, R):
    return riccati_step(A, B, Q, N, R, la.solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=N))


class LocalDesign:
    """One plant's gain and filter. `control_step` is in ticks of h seconds."""

    def __init__(self, table, h, control_step):
        self.plant = continuous(table)
        self.step = sampled(self.plant, h)
        self.n, self.m = self.plant.Bu.shape
        held = self.step if control_step == 1 else sampled(self.plant, h * control_step)
        self.gain, self.X_hat = regulator(held.A, held.Bu, held.Q, held.N, held.R)
        self.H = held.R + held.Bu.T @ self.X_hat @ held.Bu
        self.error = np.zeros((self.n, self.n))
        """The covariance of the state about its estimate."""
        self.news = self.step.W
        """The covariance of what an agent learns of itself in a tick."""
        if self.plant.Cy is not None:
            self._design_filter(self.plant.Cy, self.plant.V / h)

    def _design_filter(self, Cy, reading):
        before = la.solve_discrete_are(self.step.A.T, Cy.T, self.step.W, reading)
        self.filter_gain = before @ Cy.T @ np.linalg.inv(Cy @ before @ Cy.T + reading)
        self.news = self.filter_gain @ Cy @ before
        self.error = before - self.news
        self.error_root = square_root(self.error)
        self.reading_root = square_root(reading)

    def worth(self, period, delay, intensity, is_ahead):
        """News e is worth e' worth e, where a period's is worth 1. One that `is_ahead` is for the end of the delay."""
        X_bar = la.solve_continuous_lyapunov(self.plant.A.T, -self.plant.weight[: self.n, : self.n])
        saving = X_bar - self.X_hat
        flows = [matrix_power(self.step.A, age) for age in range(delay, delay + period)]
        usual = sum(np.trace(saving @ flow @ self.news @ flow.T) for flow in flows) * (intensity or 1)
        return (saving if is_ahead else flows[0].T @ saving @ flows[0]) / usual


class Centre:
    """The kinds' averages as one plant, with the gain G. `sizes` has each kind's m, the norm of its μ."""

    def __init__(self, designs, sizes, penalty, h):
        self.A, self.Bu, Q, N, R = (
            la.block_diag(*(getattr(design.step, name) for design in designs)) for name in ("A", "Bu", "Q", "N", "R")
        )
        imbalance = np.kron(sizes, np.eye(designs[0].m))
        if penalty is not None:
            self.G, self.X = regulator(self.A, self.Bu, Q, N, R + h * penalty * imbalance.T @ imbalance)
        elif len(designs) > 1:
            free = la.null_space(imbalance)
            gain, self.X = regulator(self.A, self.Bu @ free, Q, N @ free, free.T @ R @ free)
            self.G = free @ gain
        else:
            self.G = np.zeros(self.Bu.T.shape)


def private_gains(design, X_centre, rho, price, ticks):
    """K by the ticks to go until the others know, for an agent whose input costs `price` u'u a tick on top."""
    step = design.step
    to_go = rho**2 * X_centre + (1 - rho**2) * design.X_hat
    gains = {}
    for left in range(1, ticks):
        gains[left], to_go = riccati_step(step.A, step.Bu, step.Q, step.N, step.R + price * np.eye(design.m), to_go)
    return gains
