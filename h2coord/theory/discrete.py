"""The design at its tick: every matrix that a run needs. Planning a run takes them from here, and solves nothing."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from h2coord.common.matrix_powers import NoiseOver, Powers
from h2coord.theory.plant import Matrix, Plant, square_root
from h2coord.theory.riccati import Regulator, continuous_regulator, open_loop, sampled_regulator
from h2coord.theory.sampling import sample
from h2coord.theory.sensing import Filter, Sensor, kalman_filter

# News counts towards the cost that is still to come until the closed loop has shrunk it by this factor.
FORGOTTEN = 1e-14


class Senders(NamedTuple):
    """The agents whose reports are lost with the same chance, each independently."""

    loss: float
    number: int
    intensity: float
    """Their Σ σ²."""
    in_average: float
    """Their Σ μ² σ²."""


@dataclass(frozen=True)
class ExchangeSettings:
    """In seconds. A period of None is the paper's limit T → 0, and a tick of None its continuous hold."""

    period: float | None
    delay: float
    zoh: bool
    loss: float = 0.0
    """The chance that a broadcast is lost, independently of the others."""
    tick: float | None = None
    latency: float = 0.0
    """Of a broadcast."""
    uplink_latency: float = 0.0
    senders: tuple[Senders, ...] = ()
    shared_uplink: bool = False
    """Whether the reports of a round are all lost together."""
    shared_downlink: bool = False
    deadline: float | None = None
    """None for the larger of the delay and the period."""
    acknowledged: bool = False

    @property
    def waits_for(self) -> float:
        return max(self.delay, self.period or self.tick or 0) if self.deadline is None else self.deadline

    @property
    def misses_deadline(self) -> bool:
        """Whether every report does, so that every round is empty."""
        return self.uplink_latency > self.waits_for * (1 + 1e-9)

    def age_when_used(self, closes_after: float) -> float:
        """Of a round that closes this long after its stamp."""
        late = max(closes_after + self.latency - self.delay, 0)
        return self.delay + (math.ceil(late / self.held_for - 1e-9) * self.held_for if self.held_for else late)

    @property
    def held_for(self) -> float | None:
        """How long an input lasts. None if it changes continuously."""
        return (self.zoh and self.period) or self.tick

    def regulator(self, plant: Plant) -> Regulator:
        """The gain that the law applies, and its cost to go: from [18], or from [12] if nothing is held."""
        return sampled_regulator(plant, self.held_for) if self.held_for else continuous_regulator(plant)


@dataclass(frozen=True)
class PlantStep:
    """One tick, exactly: x ← A x + Bu u + noise w with w standard normal, at the cost |cost [x; u]|² + noise_cost."""

    A: Matrix
    Bu: Matrix
    noise: Matrix
    cost: Matrix
    noise_cost: float


def plant_step(plant: Plant, tick_s: float) -> PlantStep:
    """The plant need not be stable. Raises OverflowError if it leaves the range of a double within the tick."""
    with np.errstate(over="ignore", invalid="ignore"):
        step = sample(plant, tick_s)
    if not np.isfinite(step.weight).all():
        raise OverflowError
    return PlantStep(step.A, step.Bu, square_root(step.W), square_root(step.weight).T, step.noise_cost)


def recorded_step(plant: Plant, tick_s: float) -> PlantStep:
    """As `plant_step`, for a w that is given, and held for the tick. The cost is then |cost [x; u; w]|²."""
    inputs, feedthrough = np.hstack([plant.Bu, plant.Bw]), np.hstack([plant.Dzu, 0 * plant.Cz @ plant.Bw])
    both = plant_step(Plant(plant.A, plant.Bw, inputs, plant.Cz, feedthrough), tick_s)
    return PlantStep(both.A, both.Bu[:, : plant.m], both.Bu[:, plant.m :], both.cost, 0.0)


@dataclass(frozen=True)
class DiscreteDesign:
    """For unit noise. Times are ticks, except for `tick_s`."""

    plant: Plant
    tick_s: float
    control_step: int
    """The input changes once in so many ticks, in step with the tick `delay`."""
    delay: int
    step: PlantStep
    covariance: Matrix
    """Of what an agent learns of itself in a tick: its noise, or its filter's update."""
    gain: Matrix
    X_hat: Matrix
    """The cost to go under that gain."""
    X_bar: Matrix
    """The cost to go with no control."""
    closed_loop: Matrix
    """Over one control step."""
    memory: int
    """For how long a piece of news affects the cost."""
    filter: Filter | None

    @property
    def least_cost(self) -> float:
        """Of a tick, whatever the law: that of its own noise, and of the filter's error."""
        n, weight = self.plant.n, self.step.cost.T @ self.step.cost
        return self.step.noise_cost + (float(np.vdot(weight[:n, :n], self.filter.error)) if self.filter else 0.0)


def discrete_design(plant: Plant, exchange: ExchangeSettings, sensor: Sensor | None = None) -> DiscreteDesign:
    assert exchange.tick and exchange.held_for
    regulator, held = exchange.regulator(plant), sample(plant, exchange.held_for)
    control_step, closed_loop = round(exchange.held_for / exchange.tick), held.A + held.Bu @ regulator.F
    radius = float(np.clip(np.abs(np.linalg.eigvals(closed_loop)).max(), 0.1, 1 - 1e-12))
    estimator = kalman_filter(plant, sensor, exchange.tick) if sensor else None
    return DiscreteDesign(
        plant=plant,
        tick_s=exchange.tick,
        control_step=control_step,
        delay=round(exchange.delay / exchange.tick),
        step=plant_step(plant, exchange.tick),
        covariance=estimator.update if estimator else sample(plant, exchange.tick).W,
        gain=regulator.F,
        X_hat=regulator.X,
        X_bar=open_loop(plant),
        closed_loop=closed_loop,
        memory=(math.ceil(math.log(FORGOTTEN) / (2 * math.log(radius))) + plant.n + 1) * control_step,
        filter=estimator,
    )


def report_worth(design: DiscreteDesign, period: int, *, is_ahead: bool) -> Matrix:
    """A'ᵈ (X̄ − X̂) Aᵈ, over the saving S(d, d + p) that a period's news makes on average.

    If a report `is_ahead`, it is already for the end of the delay, and needs no Aᵈ.
    """
    flow = Powers(design.step.A)
    saving = flow.at(design.delay).T @ (design.X_bar - design.X_hat) @ flow.at(design.delay)
    usual = float(np.vdot(saving, NoiseOver(flow, design.covariance).at(period)))
    saving = design.X_bar - design.X_hat if is_ahead else saving
    return np.asarray(saving / usual if usual > 0 else 0 * saving)
