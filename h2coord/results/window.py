"""The exact expected cost of a run's measured window: what every law's prediction has in common."""

from dataclasses import dataclass

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.metrics.record import Record
from h2coord.results.responses import over_window, shares
from h2coord.scenario.set_point import SetPoint
from h2coord.scenario.timing import Timing
from h2coord.theory.fleet import Fleet
from h2coord.theory.mixed import MixedLaw
from h2coord.theory.mixed_costs import known_parts, noise_costs
from h2coord.theory.plant import Matrix
from h2coord.theory.response import merged

# The ends of the measured window are left out of a prediction if they come to less than this many standard errors.
# A steady run then predicts the very figure that the design gives.
NEGLIGIBLE = 0.01


class UnknownCost(Exception):
    """The message completes "There is no exact figure, because"."""


@dataclass(frozen=True)
class Prediction:
    agents: Matrix
    """Each agent's expected cost."""
    transient: Matrix | None = None
    """For each batch, the part of a tick's mean total cost that is known in advance, and so is no scatter."""
    penalty: float = 0.0

    @property
    def total(self) -> float:
        return float(self.agents.sum()) + self.penalty


def predict_mixed(
    law: MixedLaw, fleet: Fleet, timing: Timing, x0: list[Matrix | None], total: SetPoint | None, record: Record
) -> Prediction:
    """For a law in which nothing depends on the network, or in a run that had every broadcast on time."""
    stops, penalty, window = agent_stops(record, timing.warmup), fleet.penalty or 0, range(timing.warmup, record.ticks)
    if (stops != record.ticks).any():
        raise UnknownCost("the workers stopped on different ticks")
    agents, imbalance = noise_costs(law, fleet.intensity, window)
    if total is None and all(start is None for start in x0):
        steady = noise_costs(law, fleet.intensity)
        exact = Prediction(agents, None, penalty * imbalance)
        return steady_if_alike(exact, Prediction(steady.agents, None, penalty * steady.imbalance), record, timing)
    starts = [
        np.zeros((len(kind.which), kind.local.plant.n)) if start is None else start
        for kind, start in zip(law.kinds, x0, strict=True)
    ]
    *parts, of_imbalance = known_parts(law, starts)
    known, by_batch = over_window(*of_imbalance, record, timing.warmup, record.ticks)
    imbalance, by_batch = imbalance + known[0] / len(window), penalty * timing.tick_s * by_batch
    for kind, (response, state, changes) in zip(law.kinds, parts, strict=True):
        on_top = shares(total, law.weights[kind.agents], slice(-kind.local.plant.m, None))
        known, more = over_window(response, state, merged(changes, on_top), record, timing.warmup, record.ticks)
        agents[kind.agents] += known / (len(window) * timing.tick_s)
        by_batch += more
    return Prediction(agents, by_batch / record.batch_ticks, penalty * imbalance)


def agent_stops(record: Record, warmup: int) -> Indices:
    """Workers that were interrupted on the real clock may have stopped on different ticks."""
    assert record.agent_ticks is not None
    return warmup + record.agent_ticks.astype(np.intp)


def steady_if_alike(exact: Prediction, steady: Prediction, record: Record, timing: Timing) -> Prediction:
    scale = timing.tick_s / NEGLIGIBLE
    if record.agent_stderr is None or not abs(exact.total - steady.total) * scale < record.stderr:
        return exact
    return steady if (np.abs(exact.agents - steady.agents) * scale < record.agent_stderr).all() else exact
