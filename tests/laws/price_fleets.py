"""Random fleets of unlike agents, and their design worked out one agent at a time with SciPy."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg as la

TICK = 0.1
ROLES = ("A", "Bw", "Bu", "Q", "R")


def random_plants(rng, count, n, m, spread=1.0):
    """`spread` is the range of the weights, in decades."""
    plants = []
    for _ in range(count):
        A = rng.normal(size=(n, n))
        A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.2, 1)) * np.eye(n)
        Q, R = (root @ root.T + 0.2 * np.eye(len(root)) for root in (rng.normal(size=(n, n)), rng.normal(size=(m, m))))
        Q = Q * 10 ** rng.uniform(0, spread)
        plants.append({"A": A, "Bw": rng.normal(size=(n, 1)), "Bu": rng.normal(size=(n, m)), "Q": Q, "R": R})
    return plants


def as_scenario(plants, weights):
    """Every entry of every matrix is a column of the parameters."""
    parameters = {}
    plant = {}
    for role, first in plants[0].items():
        plant[role] = [[f"{role}_{i}_{j}" for j in range(first.shape[1])] for i in range(len(first))]
        for i, j in np.ndindex(first.shape):
            parameters[f"{role}_{i}_{j}"] = [each[role][i, j] for each in plants]
    return {
        "plant": plant,
        "agents": {"parameters": parameters, "weights": weights},
        "run": {"tick": TICK, "duration": 8, "warmup": 0, "transport": "inprocess"},
    }


def designed(plant, tick=TICK):
    n, m = plant["Bu"].shape
    rates = np.block([[plant["A"], plant["Bu"]], [np.zeros((m, n + m))]])
    both = la.expm(tick * np.block([[-rates.T, la.block_diag(plant["Q"], plant["R"])], [0 * rates, rates]]))
    flow = both[n + m :, n + m :]
    weight = flow.T @ both[: n + m, n + m :]
    weight = (weight + weight.T) / 2
    A, B = flow[:n, :n], flow[:n, n:]
    X = la.solve_discrete_are(A, B, weight[:n, :n], weight[n:, n:], s=weight[:n, n:])
    H = weight[n:, n:] + B.T @ X @ B
    F = -np.linalg.solve(H, B.T @ X @ A + weight[n:, :n])
    return SimpleNamespace(A=A, B=B, F=F, H=H, X=X)


def spectral_radius(plants, weights):
    designs = [designed(plant) for plant in plants]
    A, B, F = (la.block_diag(*(getattr(design, name) for design in designs)) for name in "ABF")
    D = np.diag(1 / np.concatenate([np.diag(design.H) for design in designs]))
    W = np.kron(weights, np.eye(len(designs[0].H)))
    V = -D @ W.T @ np.linalg.solve(W @ D @ W.T, W @ F)
    return np.abs(np.linalg.eigvals(A + B @ (F + V))).max()
