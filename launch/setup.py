"""The set-up that workers get: the design's matrices and the scenario's signals, as the wire carries them.

One `Setup` describes the whole fleet, and the hub cuts each worker's share from it. It is built in two steps: first
what all kinds of agent share, and then a copy for each kind with that kind's matrices.
"""

import dataclasses
import secrets
from typing import Any

import numpy as np
from msgspec.structs import replace

from h2coord.launch.metering import make_metering
from h2coord.laws.design import LocalDesign
from h2coord.scenario.kinds import Kind, blaming
from h2coord.scenario.plugins import Plugin
from h2coord.scenario.scenario import Scenario
from h2coord.scenario.set_point import set_point
from h2coord.theory.correlation import Correlation, noise_factors
from h2coord.theory.discrete import DiscreteDesign, PlantStep
from h2coord.theory.plant import Matrix, square_root
from h2coord.theory.stacked import square_roots
from h2coord.wire import messages
from h2coord.wire.codec import pack, pack_stack
from h2coord.wire.messages import VERSION, Absence, Dynamics, Schedule, Setup, Variant


def make_setup(scenario: Scenario, batch_edges: list[int], *, steerable: bool) -> Setup:
    """Return the set-up of all agents. A fleet of several kinds has each kind's set-up in `kinds`."""
    kind_steps, true_steps = _steps(scenario)
    common = _common_setup(scenario, batch_edges, steerable=steerable)
    common = replace(common, variants=_variants(scenario, true_steps))
    kinds = [_kind_setup(common, scenario, number, kind_steps[number]) for number in range(len(scenario.kinds))]
    correlation = scenario.agents.correlation
    if correlation:
        kinds = _with_correlation(kinds, correlation)
    if len(kinds) == 1:
        return kinds[0]
    # The hub sizes its arrays by the outer set-up, which therefore has the matrices of the kind with most states.
    largest = max(kinds, key=lambda kind: len(kind.dynamics.A))
    return replace(largest, first=0, size=scenario.agents.count, weights=common.weights, x0=b"", kinds=kinds)


def _steps(scenario: Scenario) -> tuple[list[PlantStep], list[PlantStep]]:
    """Return one tick of each kind's plant, and of each true plant that is given by matrices."""
    # The design's tick is for white noise. A recorded disturbance is held over the tick, which gives other matrices.
    is_recorded = bool(scenario.agents.disturbance)
    steps = [scenario.step_of(local.plant) if is_recorded else local.step for local, _ in scenario.fleet.kinds]
    steps += [step for _, _, step in scenario.true_plants]

    plants = [kind.plant for kind in scenario.kinds] + [plant for _, plant, _ in scenario.true_plants]
    if scenario.agents.correlation and (len(plants) > 1 or plants[0].is_stack):
        with blaming("agents.correlation"):
            factors = noise_factors(plants, scenario.timing.tick_s)
        steps = [dataclasses.replace(step, noise=factor) for step, factor in zip(steps, factors, strict=True)]
    return steps[: len(scenario.kinds)], steps[len(scenario.kinds) :]


def _with_correlation(kinds: list[Setup], correlation: Correlation) -> list[Setup]:
    if isinstance(correlation.value, float):
        return [replace(kind, correlation=correlation.value) for kind in kinds]
    root = correlation.root()
    return [replace(kind, mixing=pack(root[kind.first : kind.first + kind.size])) for kind in kinds]


def _common_setup(scenario: Scenario, batch_edges: list[int], *, steerable: bool) -> Setup:
    """Return what all kinds share. The matrices are left empty.

    A set-up is for `size` agents from `first` on, out of a fleet of `count`. Here and below, b"" stands for no array.
    """
    timing = scenario.timing
    options = scenario.options
    agents = scenario.agents
    absences = [Absence(departure.agents, *departure.ticks(timing)) for departure in agents.departures]
    summed = _may_sum_reports(scenario, steerable=steerable)

    # The scenario's "total" is the set-point for the weighted sum of inputs. An agent adds μ times its level to u.
    total = set_point(scenario)
    total_setup = None
    largest_level = 0.0
    if total is not None:
        total_setup = messages.SetPointSetup(total.ticks.tolist(), pack(total.totals), pack(total.levels))
        largest_level = float(np.abs(total.levels).max(initial=0))

    parameters = None
    if isinstance(scenario.law, Plugin) and scenario.law.parameters:
        parameters = scenario.law.parameters

    return Setup(
        version=VERSION,
        run=secrets.token_hex(8),
        first=0,
        size=agents.count,
        count=agents.count,
        weights=pack(agents.weights),
        x0=b"",
        seed=options.seed,
        law=scenario.control_law.name,
        gain=[],
        dynamics=Dynamics([], [], [], [], 0),
        schedule=Schedule(
            timing.tick_s,
            timing.ticks,
            timing.period,
            timing.delay,
            scenario.discrete.control_step,
            "real" if options.clock == "real" else "virtual",
            options.speed,
            options.timeout_s,
        ),
        metering=make_metering(scenario, batch_edges, absences, largest_level, summed=summed),
        summed=summed,
        variants=[],
        absences=absences,
        acknowledge=scenario.reporting.acknowledge,
        parameters=parameters,
        total=total_setup,
        plan=scenario.planning.plan,
    )


def _may_sum_reports(scenario: Scenario, *, steerable: bool) -> bool:
    """Whether a worker may send one weighted sum for all its agents, in place of their reports."""
    if not scenario.control_law.sums_reports or scenario.options.clock != "virtual":
        return False
    agents = scenario.agents
    reports_may_go_missing = (
        scenario.network["uplink"]
        or agents.departures
        or agents.external
        or agents.on_lost == "continue"
        or steerable
        or scenario.reporting.trigger is not None
    )
    hub_reads_each_report = scenario.options.log_messages or scenario.reporting.aggregator
    return not reports_may_go_missing and not hub_reads_each_report


def _kind_setup(common: Setup, scenario: Scenario, number: int, step: PlantStep) -> Setup:
    """Return the set-up of the agents of one kind."""
    agents = scenario.agents
    kind = scenario.kinds[number]
    design, _ = scenario.fleet.kinds[number]  # the discretised plant and its costs to go
    local_design = scenario.law_design.kinds[number]  # what the law's half in these agents needs

    trigger = None
    if local_design.trigger is not None:
        # News e in an agent's state is worth e' worth_weight e, and the trigger is the threshold on that worth.
        worth_weight = _rows(local_design.worth) or []
        trigger = messages.TriggerSetup(worth_weight, threshold=local_design.trigger)
    place = None
    if scenario.fleet.is_mixed:
        first_state = local_design.kind_states.start
        place = messages.KindPlace(number, first_state, local_design.all_states, local_design.kind_scale)

    sensor = _sensor_matrices(design, _common_noise_scale(scenario))
    dynamics = _dynamics_matrices(step, scenario)
    F_bar = kind.section.F_bar
    stacks = {}
    if kind.plant.is_stack:
        matrices = {**dynamics, **{f"sensor_{name}": sensor[name] for name in sensor}, "gain": local_design.gain}
        stacks = _stacks(matrices if F_bar is None else matrices | {"F_bar": F_bar})

    # The meter adds up what news saves, which only the paper's theory has a use for.
    saving = covariance = np.zeros((kind.plant.n, kind.plant.n))
    if scenario.fleet.suits_paper:
        saving = design.X_bar - design.X_hat  # The cost to go with no control, less that under the gain.
        covariance = design.covariance

    return replace(
        common,
        first=kind.agents.start,
        size=kind.count,
        weights=pack(agents.weights[kind.agents]),
        x0=b"" if kind.x0 is None else pack(kind.x0),
        gain=_first_agents(local_design.gain),
        dynamics=Dynamics(**{name: _first_agents(matrix) for name, matrix in dynamics.items()}),
        metering=replace(common.metering, saving=saving.tolist(), covariance=covariance.tolist(), F_bar=_rows(F_bar)),
        trigger=trigger,
        sensor=messages.SensorSetup(**{name: _first_agents(sensor[name]) for name in sensor}) if sensor else None,
        limits=b"" if agents.limits is None else pack(agents.limits[kind.agents]),
        noise=pack(agents.noise[kind.agents]) if isinstance(agents.noise, np.ndarray) else b"",
        disturbance=_recording(scenario, kind, design.tick_s),
        centre=_centre(local_design, scenario.penalty),
        place=place,
        matrices={name: array.tolist() for name, array in local_design.matrices.items()},
        by_agent=_stacks(local_design.by_agent),
        state_limits=b"" if kind.state_limits is None else pack(kind.state_limits),
        stacks=stacks,
    )


def _rows(matrix: Matrix | None) -> messages.MatrixRows | None:
    return None if matrix is None else _first_agents(matrix)


def _first_agents(value: Matrix) -> Any:
    """Return a matrix or a number in plain types. Of a stack of those, return the first agent's."""
    is_stack = value.ndim in (1, 3)
    return (value[0] if is_stack else value).tolist()


def _stacks(arrays: dict[str, Matrix]) -> dict[str, messages.Stack]:
    return {name: pack_stack(array) for name, array in arrays.items()}


def _recording(scenario: Scenario, kind: Kind, tick_s: float) -> messages.Recording | None:
    """Return this kind's part of the recorded disturbance, if the scenario has one."""
    disturbance = scenario.agents.disturbance
    if not disturbance:
        return None
    # `values` is indexed by series, sample and component. Agents that share one series each start elsewhere in it.
    staggered = len(disturbance.values) < scenario.agents.count
    values = pack(disturbance.values if staggered else disturbance.values[kind.agents])
    samples = disturbance.values.shape[1]
    ticks_per_sample = round(disturbance.interval_s / tick_s)
    return messages.Recording(values, samples, ticks_per_sample, staggered)


def _common_noise_scale(scenario: Scenario) -> float:
    """Return the scale of the noise that goes into the matrices. It is 1 if each agent has a scale of its own."""
    noise = scenario.agents.noise
    return 1.0 if isinstance(noise, np.ndarray) else noise


def _dynamics_matrices(step: PlantStep, scenario: Scenario) -> dict[str, Matrix]:
    """Return the fields of `Dynamics`: one tick of a plant, with the noise scaled."""
    scale = _common_noise_scale(scenario)
    n, m = step.Bu.shape[-2:]
    # A tick costs |cost [x; u; w]|² + noise_cost. Only a recorded disturbance has columns for w.
    cost = np.concatenate([step.cost[..., : n + m], scale * step.cost[..., n + m :]], axis=-1)
    noise_cost = np.asarray(scale**2 * step.noise_cost)
    return {"A": step.A, "Bu": step.Bu, "noise": scale * step.noise, "cost": cost, "noise_cost": noise_cost}


def _sensor_matrices(design: DiscreteDesign, noise_scale: float) -> dict[str, Matrix]:
    """Return the fields of `SensorSetup`, or none if there is no sensor."""
    kalman = design.filter
    if kalman is None:
        return {}
    root = square_roots if design.plant.is_stack else square_root
    # Each factor L has L L' = a covariance: V / tick for one reading's noise, and `kalman.error` for x − x̂.
    reading_noise = noise_scale * root(kalman.sensor.V / design.tick_s)
    initial_error = noise_scale * root(kalman.error)
    return {"Cy": kalman.sensor.Cy, "gain": kalman.gain, "noise": reading_noise, "error": initial_error}


def _centre(design: LocalDesign, penalty: float | None) -> messages.CentreSetup | None:
    if design.centre is None:
        return None
    private_gains = design.private_gains_by_agent()
    return messages.CentreSetup(
        A=design.centre.A.tolist(),
        Bu=design.centre.Bu.tolist(),
        gain=design.centre.gain.tolist(),
        kind=design.kind,
        first_state=design.kind_states.start,
        scale=design.kind_scale,
        penalty=penalty,
        private=b"" if private_gains is None else pack(private_gains),
    )


def _variants(scenario: Scenario, steps: list[PlantStep]) -> list[Variant]:
    """Return the true plants that differ from the design's: first those with matrices, then the user's classes."""
    variants = []
    for (agents, plant, _), step in zip(scenario.true_plants, steps, strict=True):
        matrices = _dynamics_matrices(step, scenario)
        dynamics = Dynamics(**{name: _first_agents(matrix) for name, matrix in matrices.items()})
        variants.append(Variant(agents, dynamics, stacks=_stacks(matrices) if plant.is_stack else {}))
    for true_plant in scenario.agents.plants:
        if isinstance(true_plant.plant, Plugin):
            F_bar = _rows(scenario.plant_section.F_bar)
            variants.append(Variant(true_plant.agents, model=true_plant.plant.name, F_bar=F_bar))
    return variants
