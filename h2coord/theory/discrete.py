"""The settings of the exchange, and the design at its tick.

`ExchangeSettings` describes the network to the formulas, in seconds. `DiscreteDesign` holds every matrix that a run
needs, and its times are ticks. Planning a run takes the matrices from here, and solves nothing. If the plant is a
stack, with an entry for each agent, so is every matrix of its design.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from h2coord.common.matrix_powers import NoiseOver, Powers
from h2coord.common.stacks import side_by_side
from h2coord.theory.plant import Matrix, PerPlant, Plant, Sampled, square_root
from h2coord.theory.riccati import Regulator, continuous_regulator, open_loop_cost_to_go, sampled_regulator
from h2coord.theory.sampling import sample
from h2coord.theory.sensing import Filter, Sensor, kalman_filter, stacked_filter
from h2coord.theory.stacked import NO_REGULATOR, costs_to_go, inner, square_roots, stacked_regulator

# News counts towards the cost that is still to come until the closed loop has shrunk it by this factor.
FORGOTTEN = 1e-14
# Times that are equal on paper may differ by this share as floats. That must not make a message a whole step late.
TIME_ROUNDING = 1e-9


class Senders(NamedTuple):
    """The agents whose reports are lost with the same chance."""

    loss: float
    number: int
    """How many agents they are."""
    intensity: float
    """Their Σ σ²."""
    intensity_in_average: float
    """Their Σ μ² σ²."""


class RoundOdds(NamedTuple):
    """How a round ends, where collisions or retries keep that from following from the senders' own losses."""

    complete: float
    empty: float
    """The chances that a round has every report, and that it has none."""
    closings: tuple[tuple[float, float], ...]
    """Each time after its stamp at which a complete round may close, with its share of the complete rounds.

    None is after the exchange's `uplink_latency`, and they are so close that no complete round overtakes another.
    """
    pair_loss: float
    """The chance that two given agents both lose their reports, if all agents' losses are alike."""


@dataclass(frozen=True)
class ExchangeSettings:
    """A steady exchange, in seconds.

    A period of None is the paper's limit T → 0, and a tick of None is its continuous hold.
    """

    period: float | None
    delay: float
    zoh: bool
    """Whether the hold is a zero-order one, and not the optimal one."""
    loss: float = 0.0
    """The chance that a broadcast is lost, independently of the others."""
    tick: float | None = None
    latency: float = 0.0
    """The latency of a broadcast. That of a report is `uplink_latency`."""
    uplink_latency: float = 0.0
    senders: tuple[Senders, ...] = ()
    """The agents, grouped by the chance that a report is lost."""
    shared_uplink: bool = False
    """Whether the reports of a round are all lost together."""
    shared_downlink: bool = False
    """Whether all agents lose a broadcast together."""
    deadline: float | None = None
    """None for the larger of the delay and the period."""
    acknowledged: bool = False
    """Whether each agent is told what the aggregator used for its report."""
    round_odds: RoundOdds | None = None
    """None if the reports are lost independently, or all together, and take the same time."""

    @property
    def effective_deadline(self) -> float:
        """How long after its stamp an incomplete round closes."""
        if self.deadline is not None:
            return self.deadline
        return max(self.delay, self.period or self.tick or 0)

    @property
    def misses_deadline(self) -> bool:
        """Whether every report misses the deadline, so that every round is empty."""
        return self.uplink_latency > self.effective_deadline * (1 + TIME_ROUNDING)

    @property
    def is_on_time(self) -> bool:
        """Whether every message arrives, and within the delay."""
        if self.loss or any(senders.loss for senders in self.senders) or self.misses_deadline:
            return False
        return self.age_when_used(self.uplink_latency) == self.delay

    def age_when_used(self, closes_after: float) -> float:
        """Return a broadcast's age when the agents first use it, if its round closes this long after its stamp."""
        lateness = max(closes_after + self.latency - self.delay, 0)
        if self.held_for:  # A late broadcast waits for the next control instant.
            lateness = math.ceil(lateness / self.held_for - TIME_ROUNDING) * self.held_for
        return self.delay + lateness

    @property
    def held_for(self) -> float | None:
        """How long an input lasts. None if the input changes continuously."""
        if self.zoh and self.period:
            return self.period
        return self.tick

    def regulator(self, plant: Plant) -> Regulator:
        """Return the gain that the law applies, and its cost to go: from [18], or from [12] if nothing is held."""
        return sampled_regulator(plant, self.held_for) if self.held_for else continuous_regulator(plant)


@dataclass(frozen=True)
class PlantStep:
    """One tick, exactly: x ← A x + Bu u + noise w with w standard normal, at the cost |cost [x; u]|² + noise_cost."""

    A: Matrix
    Bu: Matrix
    noise: Matrix
    """A square root of the covariance of a tick's noise."""
    cost: Matrix
    """A square root of the weight on [x; u]."""
    noise_cost: PerPlant

    @classmethod
    def of(cls, step: Sampled) -> "PlantStep":
        root = square_roots if step.A.ndim == 3 else square_root
        return cls(step.A, step.Bu, root(step.W), root(step.weight).mT, step.noise_cost)


def plant_step(plant: Plant, tick_s: float) -> PlantStep:
    """Discretise a plant, which need not be stable.

    Raises OverflowError if the plant leaves the range of a double within the tick.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        step = sample(plant, tick_s)
    if not np.isfinite(step.weight).all():
        raise OverflowError
    return PlantStep.of(step)


def recorded_step(plant: Plant, tick_s: float) -> PlantStep:
    """Discretise a plant whose w is recorded, and held for the tick. The cost is then |cost [x; u; w]|²."""
    # A held w is just a further input, which does not show in z directly.
    inputs = side_by_side(plant.Bu, plant.Bw)
    feedthrough = side_by_side(plant.Dzu, 0 * plant.Cz @ plant.Bw)
    step = plant_step(Plant(plant.A, plant.Bw, inputs, plant.Cz, feedthrough), tick_s)
    Bu, Bw = np.split(step.Bu, [plant.m], axis=-1)
    return PlantStep(step.A, Bu, noise=Bw, cost=step.cost, noise_cost=0 * step.noise_cost)


@dataclass(frozen=True)
class DiscreteDesign:
    """One kind's matrices, for unit noise. Times are ticks, except for `tick_s`."""

    plant: Plant
    tick_s: float
    control_step: int
    """The input changes once in so many ticks, in step with the tick `delay`."""
    delay: int
    sampled: Sampled
    """One tick."""
    covariance: Matrix
    """The covariance of an agent's news in a tick: its noise, or its filter's update."""
    gain: Matrix
    """F̂."""
    X_hat: Matrix
    """The cost to go under that gain."""
    closed_loop: Matrix
    """A + Bu F̂, over one control step."""
    filter: Filter | None
    """None if the agents know their states."""

    @cached_property
    def step(self) -> PlantStep:
        return PlantStep.of(self.sampled)

    @cached_property
    def X_bar(self) -> Matrix:
        """The cost to go with no control. Only a stable plant has one."""
        if self.plant.is_stack:
            n = self.plant.n
            return costs_to_go(self.sampled.A, self.sampled.weight[:, :n, :n])
        return open_loop_cost_to_go(self.plant)

    @cached_property
    def memory(self) -> int:
        """For how long a piece of news affects the cost."""
        return _steps_to_forget(self.closed_loop) * self.control_step

    @cached_property
    def input_weight(self) -> Matrix:
        """H. An input u costs (u − F̂x)' H (u − F̂x) more than the best one, over all the ticks to come."""
        n = self.plant.n
        Bu = self.sampled.Bu
        return self.sampled.weight[..., n:, n:] + Bu.mT @ self.X_hat @ Bu

    @property
    def least_cost(self) -> PerPlant:
        """The cost of a tick that no law can avoid: that of the tick's own noise, and of the filter's error."""
        if not self.filter:
            return self.sampled.noise_cost
        n = self.plant.n
        return self.sampled.noise_cost + inner(self.sampled.weight[..., :n, :n], self.filter.error)


def discrete_design(plant: Plant, exchange: ExchangeSettings, sensor: Sensor | None = None) -> DiscreteDesign:
    """Solve the local problem at the exchange's tick, with a Kalman filter if there is a sensor."""
    assert exchange.tick and exchange.held_for
    step = sample(plant, exchange.tick)
    if plant.suits_paper:
        held = sample(plant, exchange.held_for)
        regulator = exchange.regulator(plant)
        estimator = kalman_filter(plant, sensor, exchange.tick) if sensor else None
    else:
        held = step  # No law that takes such plants follows a zero-order hold.
        regulator, estimator = _solve_as_stack(step, sensor, exchange.tick)
    return DiscreteDesign(
        plant=plant,
        tick_s=exchange.tick,
        control_step=round(exchange.held_for / exchange.tick),
        delay=round(exchange.delay / exchange.tick),
        sampled=step,
        covariance=estimator.update if estimator else step.W,
        gain=regulator.F,
        X_hat=regulator.X,
        closed_loop=held.A + held.Bu @ regulator.F,
        filter=estimator,
    )


def _solve_as_stack(step: Sampled, sensor: Sensor | None, tick_s: float) -> tuple[Regulator, Filter | None]:
    """Design the gains for a stack of plants, or for one plant that is not stable."""
    if step.A.ndim == 3:
        regulator = Regulator(*stacked_regulator(step.A, step.Bu, step.weight, NO_REGULATOR))
        return regulator, stacked_filter(step, sensor, tick_s) if sensor else None

    stack = Sampled(*(np.asarray(value)[None] for value in vars(step).values()))
    regulator, estimator = _solve_as_stack(stack, sensor, tick_s)
    if estimator:
        estimator = Filter(estimator.sensor, estimator.gain[0], estimator.error[0], estimator.update[0])
    return Regulator(regulator.X[0], regulator.F[0]), estimator


def _steps_to_forget(closed_loop: Matrix) -> int:
    """Return the control steps in which the closed loop shrinks a cost by the factor `FORGOTTEN`."""
    # The limits keep the logarithm finite and nonzero.
    radius = float(np.clip(np.abs(np.linalg.eigvals(closed_loop)).max(), 0.1, 1 - 1e-12))
    # A cost is a square, so each step shrinks it by radius².
    decay_steps = math.ceil(math.log(FORGOTTEN) / (2 * math.log(radius)))
    # Even with every pole at zero, a loop needs a step for each state.
    return decay_steps + int(closed_loop.shape[-1]) + 1


def report_worth(design: DiscreteDesign, period: int, *, is_ahead: bool) -> Matrix:
    """Return the quadratic form that gives what a report's news saves, as a share of the usual saving.

    That is A'ᵈ (X̄ − X̂) Aᵈ, for a delay of d ticks, divided by the saving that a period's news makes on average. If a
    report `is_ahead`, it is already for the end of the delay, and needs no Aᵈ.
    """
    flow = Powers(design.step.A)
    over_delay = flow.at(design.delay)
    immediate_saving = design.X_bar - design.X_hat
    delayed_saving = over_delay.T @ immediate_saving @ over_delay
    usual_saving = float(np.vdot(delayed_saving, NoiseOver(flow, design.covariance).at(period)))

    saving = immediate_saving if is_ahead else delayed_saving
    return np.asarray(saving / usual_saving if usual_saving > 0 else 0 * saving)
