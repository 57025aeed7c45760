"""Laws and plants such as a user would write."""

import os
import time
from pathlib import Path

import numpy as np


class Optimal:
    def control(self, seen):
        return seen.optimal


class Saturated:
    def __init__(self, limit=0.2):
        self.limit = limit

    def control(self, seen):
        return np.clip(seen.optimal, -self.limit, self.limit)


class Faulty:
    def control(self, seen):
        return seen.optimal if seen.agent != 2 or seen.time < 15 else 1 / 0


class Signals:
    """Touches a file once the run has gone on long enough for the launcher to hold a record of it."""

    began = None

    def control(self, seen):
        self.began = self.began or (time.monotonic() if seen.time > 200 else None)
        if self.began and time.monotonic() - self.began > 0.8:
            Path(f"under-way-{seen.agent}").write_text(str(os.getpid()))
            self.began = float("inf")
        return seen.optimal


class Pendulum:
    def derivative(self, t, x, u):
        return [x[1], -np.sin(x[0]) - x[1] + u[0]]


class BrokenPlant:
    def step(self, t, x, u, tick):
        raise KeyError("no such gear")


class Slow:
    def control(self, seen):
        time.sleep(0.02)
        return seen.optimal


class Stuck:
    def control(self, seen):
        time.sleep(10**4)


class Hog:
    """Never lets go of the interpreter."""

    def control(self, seen):
        return sum(range(10**15))


class SaturatedArray:
    def control_all(self, seen):
        return np.clip(seen.optimal, -0.2, 0.2)


class Watchful:
    """Uses all that it is shown."""

    def control(self, seen):
        heard = 0 if seen.average is None else seen.weight * seen.average[0] / (1 + seen.age)
        reading = 0 if seen.y is None else seen.y[0]
        own = seen.gain @ seen.x + seen.share + np.sin(seen.time + seen.agent) + seen.rng.normal()
        return seen.optimal + 0.1 * (own + heard + reading)

    def should_report(self, seen):
        return seen.worth > 1 or seen.optimal[0] > 1


class WatchfulArray:
    def control_all(self, seen):
        heard = np.nan_to_num(seen.weights * seen.average[:, 0] / (1 + seen.age))
        reading = 0 if seen.y is None else seen.y[:, 0]
        own = (seen.x @ seen.gain.T + seen.share)[:, 0] + np.sin(seen.time + seen.agents)
        draws = [rng.normal() for rng in seen.rngs]
        return seen.optimal[:, 0] + 0.1 * (own + draws + heard + reading)

    def should_report(self, seen):
        return (seen.worth > 1) | (seen.optimal[:, 0] > 1)
