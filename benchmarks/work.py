"""The work that every contender does: the demo's vehicles, with a report each tick and the same noise.

It imports only NumPy, so that a peer's processes carry nothing of h2coord.
"""

import json
import sys
from collections import deque

import numpy as np


def read_spec():
    return json.loads(sys.argv[1])


def finish(spec, seconds, last_reports):
    """The rate, and each agent's last state, for the caller to check."""
    states = [np.reshape(report, (-1, 4 if spec["delay"] else 2))[-1, :2].tolist() for report in last_reports]
    print(json.dumps({"rate": (spec["rounds"] - 1) * (spec["delay"] + 1) / seconds, "x": states}))


class PlainAgent:
    """With no delay the law needs no predictor, and this is all there is to it."""

    def __init__(self, spec, number):
        self.A, self.Bu, self.F, self.noise = (np.array(spec[name]) for name in ("A", "Bu", "F", "noise"))
        self.weight = spec["count"] ** -0.5
        self.random = np.random.Generator(np.random.SFC64([spec["seed"], 0, number]))
        self.x = np.zeros(2)

    def first_report(self):
        return self.x

    def step(self, average):
        u = self.F @ (self.x - self.weight * average)
        self.x = self.A @ self.x + self.Bu @ u + self.noise @ self.random.standard_normal(2)
        return self.x


class PredictingAgent(PlainAgent):
    """Steps delay + 1 ticks on each message, as h2coord does."""

    def __init__(self, spec, number):
        super().__init__(spec, number)
        self.delay = spec["delay"]
        self.predictor = np.linalg.matrix_power(self.A, self.delay)
        self.f = np.zeros(2)
        self.own = deque(np.zeros((self.delay + 1, 2)))

    def first_report(self):
        return np.zeros(4 * (self.delay + 1))

    def step(self, averages):
        reports = []
        for x_bar, f_bar in averages.reshape(-1, 2, 2):
            u = self.F @ (self.f + self.predictor @ (self.own.popleft() - self.weight * (x_bar - f_bar)))
            self.x = self.A @ self.x + self.Bu @ u + self.noise @ self.random.standard_normal(2)
            self.f = self.A @ self.f + self.Bu @ u
            self.own.append(self.x - self.f)
            reports += [self.x, self.f]
        return np.concatenate(reports)


def make_agent(spec, number):
    return (PredictingAgent if spec["delay"] else PlainAgent)(spec, number)


def average(reports):
    return np.sum(reports, axis=0) / len(reports) ** 0.5
