"""From a scenario with true plants to the loop that a law closes round them, and to the design's figures for them."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.common.stacks import of_agents, stacked
from h2coord.errors import ScenarioError
from h2coord.laws.base import LinearForm
from h2coord.theory.design import Design
from h2coord.theory.discrete import DiscreteDesign, PlantStep, plant_step
from h2coord.theory.plant import AssumptionError, Matrix, Plant
from h2coord.theory.stacked import costs_to_go, inner, square_roots
from h2coord.theory.true_loop import MAX_STATES, AgentMatrixStacks, LinearFleet, TrueLoop

if TYPE_CHECKING:
    from h2coord.scenario.scenario import Scenario

UNSTABLE = "the loop is unstable with the true plants"
MARGINAL = "with the true plants the loop has a mode that neither decays nor grows, as far as rounding can tell"
CORRELATED = "the disturbances are correlated, and the agents have true plants of their own"
NOT_LINEAR = "a true plant is a model, and not matrices"
# The figures of `Design` that are for the true plants, and of which `nominal` keeps the design plant's.
_CORRECTED = (
    "total_cost_at_tick",
    "no_exchange",
    "no_constraint",
    "u_bar_mean_square",
    "sensor_cost",
    "stable",
    "why_no_cost",
    "spectral_radius",
)


@dataclass(frozen=True, eq=False)
class ModelError:
    """What is known of one law on the true plants, while every message is on time and no limit is reached."""

    loop: TrueLoop | None
    why_no_loop: str | None = None
    no_exchange: float | None = None
    """The true plants' long-run cost with u = 0. Infinite if one of them is not stable, and None if not known."""
    is_correlated: bool = False
    """Whether the disturbances are correlated, which leaves the loop's stability known and its cost not."""

    @property
    def stable(self) -> bool | None:
        return self.loop.is_stable if self.loop else None

    @property
    def why_no_cost(self) -> str | None:
        if self.loop is None:
            return self.why_no_loop
        if self.stable and self.is_correlated:
            return CORRELATED
        return {True: None, False: UNSTABLE, None: MARGINAL}[self.stable]

    def total(self, penalty: float | None) -> float | None:
        """Return the long-run cost of all agents, with any penalty on ū'ū."""
        if self.loop is None or self.why_no_cost:
            return None
        agent_costs, u_bar_mean_square = self.loop.long_run
        return float(agent_costs.sum()) + (penalty or 0) * u_bar_mean_square

    @property
    def warnings(self) -> list[str]:
        if self.loop is None or self.stable is not False:
            return []
        doubling_s = self.loop.tick_s * math.log(2) / math.log(self.loop.spectral_radius)
        growth = f": its fastest mode doubles every {doubling_s:.3g} s" if doubling_s else ""
        return [f"With the true plants, every message on time and no limit reached, the loop is unstable{growth}."]


def model_error(scenario: "Scenario") -> ModelError:
    """Close the scenario's own law round its true plants."""
    if not all(isinstance(true.plant, Plant) for true in scenario.agents.plants):
        return ModelError(None, NOT_LINEAR)
    law = scenario.control_law
    local = scenario.discrete
    try:
        parts = _parts(scenario)
        no_exchange = _cost_with_no_exchange(scenario, parts)
    except (ScenarioError, AssumptionError, OverflowError):
        return ModelError(None, "double precision cannot take a true plant through one tick")
    if law.linear_form is None:
        return ModelError(None, "the law has no exact cost with true plants", no_exchange)
    if law.uses_broadcasts and scenario.penalty is not None:
        return ModelError(None, "the formula for true plants does not cover a penalty", no_exchange)

    matrices, group_of_agent = _groups(local, law.linear_form, parts, scenario.agents.count)
    weights = scenario.agents.weights
    averages = LinearFleet(
        matrices,
        weights=np.sqrt(np.bincount(group_of_agent, weights**2)),
        # A law that exchanges nothing does the same on every tick.
        period=scenario.timing.period if law.uses_broadcasts else 1,
        delay=scenario.timing.delay,
        is_held=law.uses_broadcasts and local.control_step > 1,
        exchanges=law.uses_broadcasts,
        predicts=law.linear_form in (LinearForm.PREDICTED, LinearForm.PRICED),
    )
    loop = TrueLoop(averages, group_of_agent, weights, scenario.fleet.intensity, scenario.timing.tick_s)
    if loop.states > MAX_STATES:
        too_large = f"the true plants' loop has {loop.states:,} states, and the formula takes up to {MAX_STATES:,}"
        return ModelError(None, too_large, no_exchange)
    return ModelError(loop, None, no_exchange, is_correlated=scenario.agents.correlation is not None)


def _parts(scenario: "Scenario") -> list[tuple[Indices, Plant, PlantStep]]:
    """Return the agents of each true plant and those that have the design's, with a tick under white noise."""
    parts = []
    is_as_designed = np.ones(scenario.agents.count, bool)
    for agents, plant, step in scenario.true_plants:
        is_as_designed[agents] = False
        white_step = plant_step(plant, scenario.timing.tick_s) if scenario.agents.disturbance else step
        parts.append((np.array(agents, np.intp), plant, white_step))
    others = np.flatnonzero(is_as_designed)
    if others.size:
        plant = scenario.plant.of_agents(others)
        parts.append((others, plant, plant_step(plant, scenario.timing.tick_s)))
    return [part for part in parts if part[0].size]


def _cost_with_no_exchange(scenario: "Scenario", parts: list[tuple[Indices, Plant, PlantStep]]) -> float:
    total = 0.0
    for agents, plant, step in parts:
        if not plant.is_stable:
            return math.inf
        count = len(agents) if plant.is_stack else 1
        of_state = stacked(step.cost, count)[:, :, : plant.n]
        cost_to_go = costs_to_go(stacked(step.A, count), of_state.mT @ of_state)
        tick_costs = step.noise_cost + inner(cost_to_go, stacked(step.noise @ step.noise.mT, count))
        total += float(np.sum(scenario.fleet.intensity[agents] * tick_costs))
    return total / scenario.timing.tick_s


def _groups(
    local: DiscreteDesign, form: LinearForm, parts: list[tuple[Indices, Plant, PlantStep]], count: int
) -> tuple[AgentMatrixStacks, Indices]:
    """Return the matrices of each group of agents that have the same, and each agent's group."""
    designed = _designed_matrices(local, form)
    entries = []
    entry_of_agent = np.zeros(count, np.intp)
    first = 0
    for agents, plant, step in parts:
        size = len(agents) if plant.is_stack else 1
        true_stacks = [stacked(matrix, size) for matrix in (step.A, step.Bu, step.noise, step.cost)]
        designed_stacks = [stacked(of_agents(matrix, agents), size) for matrix in designed]
        entries.append([*true_stacks, np.broadcast_to(step.noise_cost, size), *designed_stacks])
        entry_of_agent[agents] = first + np.arange(size)
        first += size
    matrices = AgentMatrixStacks(*(np.concatenate(stacks) for stacks in zip(*entries, strict=True)))

    numbers = np.ascontiguousarray(np.hstack([stack.reshape(first, -1) for stack in matrices]))
    as_bytes = numbers.view(f"V{numbers[0].nbytes}").ravel()  # Sorting these is much faster than sorting rows.
    _, distinct, group_of_entry = np.unique(as_bytes, return_index=True, return_inverse=True)
    return matrices.take(distinct), group_of_entry[entry_of_agent]


def _designed_matrices(local: DiscreteDesign, form: LinearForm) -> list[Matrix]:
    """Return the fields of `AgentMatrixStacks` from `design_A` on. Each is one matrix, or a stack over the fleet."""
    n = local.plant.n
    gain = 0 * local.gain if form is LinearForm.IDLE else local.gain
    slope = np.ones((local.plant.m, 1))
    if form is LinearForm.PRICED:
        slope = 1 / np.diagonal(local.input_weight, axis1=-2, axis2=-1)[..., None]

    sensing = [np.zeros((0, n)), np.zeros((n, 0)), np.zeros((0, 0)), np.zeros((n, n))]
    if local.filter:
        V = local.filter.sensor.V
        reading_noise = square_roots(V.reshape(-1, *V.shape[-2:]) / local.tick_s).reshape(V.shape)
        sensing = [local.filter.sensor.Cy, local.filter.gain, reading_noise, local.filter.error]
    return [local.sampled.A, local.sampled.Bu, gain, slope, *sensing]


def has_other_plants(scenario: "Scenario") -> bool:
    """Whether some agent's true plant is not the very plant that its law was designed for."""
    designed = scenario.plant_section.physical
    return any(true.plant != designed.of_agents(true.agents) for true in scenario.agents.plants)


def design_for_true_plants(scenario: "Scenario") -> Design:
    """Return the design with its costs at the tick, and its stability, for the true plants."""
    nominal = scenario.nominal_design
    kept: dict[str, Any] = {name: getattr(nominal, name) for name in _CORRECTED}
    kept["agent_costs_at_tick"] = nominal.agents.cost_at_tick
    if not has_other_plants(scenario):
        return replace(nominal, nominal=kept)

    designed = scenario if scenario.runs_designed_law else replace(scenario, law=scenario.designed_law.name)
    error = designed.model_error
    assert error
    loop = error.loop
    total = error.total(scenario.penalty)
    return replace(
        nominal,
        total_cost_at_tick=total,
        _costs_at_tick=loop.long_run.agents if loop and not error.why_no_cost else None,
        no_exchange=_finite_or_none(error.no_exchange),
        no_constraint=None,
        u_bar_mean_square=0.0 if scenario.penalty is None else None,
        sensor_cost=None,
        kinds=nominal.kinds and [kind | {"cost_at_tick": total} for kind in nominal.kinds],  # There is only one.
        stable=error.stable,
        why_no_cost=error.why_no_cost,
        spectral_radius=_finite_or_none(loop.spectral_radius) if loop else None,
        warnings=nominal.warnings + error.warnings,
        nominal=kept,
    )


def _finite_or_none(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None
