"""The price law's expected costs and its stability. It shares no code with h2coord.

With every message on time and no limit, each signal is linear in the news that the agents get. So a signal is kept as a
matrix: the first column is its mean, and each other column its response to one standard normal number.
"""

import numpy as np
import scipy.linalg as la
from plain_design import gust_factors
from plain_price import moved_on


def expected_costs(fleet):
    """Each agent's mean cost after the warm-up."""
    members = fleet.members
    columns = 1 + fleet.ticks * sum(member.design.n for member in members)
    mean = np.eye(1, columns)[0]
    estimates = [{0: np.outer(member.x0, mean)} for member in members]
    inputs = [{} for _ in members]
    news_root = _any_root(_news(fleet))
    news_roots = np.split(news_root, np.cumsum([member.design.n for member in members]))
    costs = np.zeros((fleet.ticks, fleet.count))
    column = 1
    for tick in range(fleet.ticks):
        for member, u in zip(members, _inputs(fleet, tick, estimates, inputs, mean), strict=True):
            design = member.design
            estimate = estimates[member.number][tick]
            inputs[member.number][tick] = u
            signals = np.vstack([estimate, u])
            weight = design.step.weight[: len(signals), : len(signals)]
            costs[tick, member.number] = np.sum(signals * (weight @ signals)) + _unseen_cost(member)

            following = moved_on(design, estimate, inputs[member.number], tick, tick + 1)
            following[:, column : column + len(news_root)] = news_roots[member.number]
            estimates[member.number][tick + 1] = following
        column += len(news_root)
    return costs[fleet.warmup :].mean(axis=0) / fleet.h


def _news(fleet):
    """The covariance of all that the agents learn in a tick. With a correlation, this holds only with no sensor."""
    members = fleet.members
    if fleet.correlation is None:
        return la.block_diag(*(member.noise**2 * member.design.news for member in members))
    rho = np.where(np.eye(fleet.count), 1, fleet.correlation)
    factors = gust_factors([member.design.plant for member in members], fleet.h, counts=[12])
    scaled = [member.noise * factor for member, factor in zip(members, factors, strict=True)]
    return np.block([[rho[i, j] * G @ H.T for j, H in enumerate(scaled)] for i, G in enumerate(scaled)])


def _unseen_cost(member):
    """Of the noise within a tick, and of the filter's error. Both are uncorrelated with all that the fleet knows."""
    design = member.design
    return member.noise**2 * (design.step.noise_cost + np.trace(design.step.Q @ design.error))


def _any_root(covariance):
    values, vectors = la.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def _inputs(fleet, tick, estimates, inputs, mean):
    members = fleet.members
    if tick < fleet.delay:
        return np.zeros((fleet.count, fleet.inputs, len(mean)))
    stamp = (tick - fleet.delay) // fleet.period * fleet.period
    best = []
    for member in members:
        predicted = moved_on(member.design, estimates[member.number][stamp], inputs[member.number], stamp, tick)
        best.append(member.design.gain @ predicted)
    total = np.outer(fleet.set_point(tick if fleet.preview else stamp), mean)
    slopes = np.array([member.slope for member in members])
    price = (total - np.tensordot(fleet.weights, best, 1)) / (fleet.weights @ slopes)[:, None]
    return best + slopes[:, :, None] * price


def spectral_radius(fleet):
    L, _ = _loop(fleet)
    return np.abs(la.eigvals(L)).max()


def long_run_cost(fleet):
    """For a stable loop. News costs Q on each tick until a broadcast tells of it, and Y = X̂ + Z from then on."""
    members = fleet.members
    L, V = _loop(fleet)
    H = la.block_diag(*(member.design.H for member in members))
    Y = la.block_diag(*(member.design.X_hat for member in members)) + la.solve_discrete_lyapunov(L.T, V.T @ H @ V)
    A = la.block_diag(*(member.design.step.A for member in members))
    Q = la.block_diag(*(member.design.step.Q for member in members))
    news = _news(fleet)
    cost_so_far = sum(map(_unseen_cost, members))
    costs_by_wait = []
    for _ in range(fleet.delay + fleet.period):
        costs_by_wait.append(cost_so_far + np.trace(Y @ news))
        cost_so_far += np.trace(Q @ news)
        news = A @ news @ A.T
    return np.mean(costs_by_wait[fleet.delay :]) / fleet.h


def _loop(fleet):
    """L = A + B (F̂ + V), and V."""
    members = fleet.members
    A = la.block_diag(*(member.design.step.A for member in members))
    B = la.block_diag(*(member.design.step.Bu for member in members))
    F = la.block_diag(*(member.design.gain for member in members))
    W = np.kron(fleet.weights, np.eye(fleet.inputs))
    DW = np.vstack([np.diag(member.slope) for member in members])
    V = -DW @ np.linalg.solve(W @ DW, W @ F)
    return A + B @ (F + V), V
