"""What a fleet would do with no exchange, when each input is just its share of the set-point.

That is the baseline for any saving, and the yardstick that tells a growing loop from one that is driven harder.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, Indices
from h2coord.common.stacks import of_agents
from h2coord.results import responses
from h2coord.scenario.scenario import Scenario
from h2coord.scenario.series import Disturbance
from h2coord.scenario.set_point import SetPoint, set_point
from h2coord.theory.discrete import plant_step, recorded_step
from h2coord.theory.local import norm_sq
from h2coord.theory.plant import Matrix, Plant
from h2coord.theory.response import Change, cost_without_control
from h2coord.theory.riccati import open_loop_cost_to_go
from h2coord.theory.sampling import sample
from h2coord.theory.stacked import costs_to_go, inner


class PlantGroup(NamedTuple):
    """Agents that have the same true plant."""

    agents: Indices
    plant: Plant
    designed: Plant
    """The plant that their law was designed for."""
    x0: Matrix | None
    initial_covariance: Matrix
    """The covariance of the state about x0 at the start, for unit noise."""


@dataclass(frozen=True)
class IdleFleet:
    """A fleet with no exchange. An agent whose plant is a Python class counts as having the design's plant."""

    groups: list[PlantGroup]
    weights: Floats
    intensity: Floats
    """Each agent's σ²."""
    tick_s: float
    total: SetPoint | None
    """The set-point for the weighted sum of the inputs."""
    disturbance: Disturbance | None

    @classmethod
    def of(cls, scenario: Scenario) -> "IdleFleet":
        fleet = scenario.fleet
        return cls(
            groups=_plant_groups(scenario),
            weights=fleet.weights,
            intensity=fleet.intensity,
            tick_s=scenario.timing.tick_s,
            total=set_point(scenario),
            disturbance=scenario.agents.disturbance,
        )

    @property
    def is_stable(self) -> bool:
        # A plant that is not stable has a time constant of NaN.
        return all(group.plant.time_constant > 0 for group in self.groups)

    def stabilised(self) -> "IdleFleet":
        """This fleet with the design's plant in place of each true plant that is unstable."""
        groups = [
            group if group.plant.time_constant > 0 else group._replace(plant=group.designed) for group in self.groups
        ]
        return replace(self, groups=groups)

    def with_state_as_cost(self) -> "IdleFleet":
        """This fleet with x'x for its cost."""
        groups = []
        for group in self.groups:
            plant = group.plant
            observed = Plant(plant.A, plant.Bw, plant.Bu, Cz=0 * plant.A + np.eye(plant.n), Dzu=0 * plant.Bu)
            groups.append(group._replace(plant=observed))
        return replace(self, groups=groups)

    def long_run_cost(self) -> float:
        """For stable plants under white noise."""
        total = 0.0
        for group in self.groups:
            intensity = self.intensity[group.agents]
            if group.plant.is_stack:
                step = sample(group.plant, self.tick_s)
                X_bar = costs_to_go(step.A, step.weight[:, : group.plant.n, : group.plant.n])
                total += intensity @ (step.noise_cost + inner(X_bar, step.W)) / self.tick_s
            else:
                total += intensity.sum() * norm_sq(group.plant, open_loop_cost_to_go(group.plant))
        return float(total)

    def costs(self, edges: list[int]) -> Floats:
        """The expected mean cost of all agents from each of these ticks to the next."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(np.sum([self._costs_of(group, edges) for group in self.groups], axis=0))

    def _costs_of(self, group: PlantGroup, edges: list[int]) -> Floats:
        plant = group.plant
        x0 = np.zeros((len(group.agents), plant.n)) if group.x0 is None else group.x0
        if plant.is_stack:
            return self._costs_of_unlike(group, x0, edges)
        intensity = self.intensity[group.agents].sum()
        white_intensity = 0 if self.disturbance else intensity
        covariance_sum = intensity * group.initial_covariance

        def undriven_costs(starts: Matrix) -> Floats:
            """The costs that the noise and these initial states cause, with no given signal."""
            spans_s = pairwise(edge * self.tick_s for edge in edges)
            return np.array(
                [cost_without_control(plant, white_intensity, starts, covariance_sum, *span) for span in spans_s]
            )

        if not (self.total or self.disturbance):
            return undriven_costs(x0)
        # The responses to x0 and to the given signals are not independent, so they are found together.
        step = recorded_step(plant, self.tick_s) if self.disturbance else plant_step(plant, self.tick_s)
        driven_costs = responses.without_control(step, x0, self._signals(group, edges[-1]), edges)
        no_starts = x0[:0]  # The response to x0 is in `driven_costs` already.
        return undriven_costs(no_starts) + driven_costs / self.tick_s

    def _costs_of_unlike(self, group: PlantGroup, x0: Matrix, edges: list[int]) -> Floats:
        """As `_costs_of`, for a stack of plants. No one matrix steps them all, so the given signals go tick by tick."""
        plant = group.plant
        n = plant.n
        intensity = self.intensity[group.agents]
        is_driven = bool(self.total or self.disturbance)
        start_moments = intensity[:, None, None] * group.initial_covariance
        if not is_driven:
            start_moments = start_moments + x0[:, :, None] * x0[:, None]

        costs_so_far = []
        for edge in edges:
            step = sample(plant, edge * self.tick_s)
            noise_cost = 0 if self.disturbance else intensity @ step.noise_cost
            costs_so_far.append(noise_cost + inner(step.weight[:, :n, :n], start_moments).sum())
        costs = np.diff(costs_so_far)
        if is_driven:
            tick = recorded_step(plant, self.tick_s) if self.disturbance else plant_step(plant, self.tick_s)
            costs += responses.unlike_without_control(tick, x0, self._signals(group, edges[-1]), edges)
        return np.asarray(costs / (np.diff(edges) * self.tick_s))

    def _signals(self, group: PlantGroup, ticks: int) -> list[Iterable[Change]]:
        """The group's shares of the set-point, and its part of any recorded disturbance."""
        input_rows = slice(group.plant.n, group.plant.n + group.plant.m)
        signals: list[Iterable[Change]] = [responses.shares(self.total, self.weights[group.agents], input_rows)]
        if self.disturbance:
            interval = round(self.disturbance.interval_s / self.tick_s)
            scales = np.sqrt(self.intensity[group.agents])
            signals.append(responses.played(self.disturbance, group.agents, len(self.weights), scales, interval, ticks))
        return signals


def _plant_groups(scenario: Scenario) -> list[PlantGroup]:
    true_plants = [(np.array(agents, np.intp), plant) for agents, plant, _ in scenario.true_plants]
    is_as_designed = np.ones(scenario.agents.count, bool)
    for agents, _ in true_plants:
        is_as_designed[agents] = False

    groups = []
    for kind, (local, _) in zip(scenario.kinds, scenario.fleet.kinds, strict=True):
        first = kind.agents.start
        as_designed = first + np.flatnonzero(is_as_designed[kind.agents])
        # With a sensor, the state starts about x0 with the covariance of the filter's error.
        initial_covariance = local.filter.error if local.filter else np.zeros((kind.plant.n, kind.plant.n))
        # A scenario with true plants has only one kind, so no true plant is taken twice.
        for agents, plant in [(as_designed, kind.plant.of_agents(as_designed - first)), *true_plants]:
            if agents.size:
                x0 = None if kind.x0 is None else kind.x0[agents - first]
                designed = kind.plant.of_agents(agents - first)
                groups.append(PlantGroup(agents, plant, designed, x0, of_agents(initial_covariance, agents - first)))
    return groups
