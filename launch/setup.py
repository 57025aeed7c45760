"""The set-up that workers get: the design's matrices and the scenario's signals, as the wire carries them."""

import math
import secrets

import numpy as np
from msgspec.structs import replace

from h2coord.common.arrays import ceil_div
from h2coord.coordinator.virtual import MAX_TICKS
from h2coord.laws.design import LocalDesign
from h2coord.scenario.kinds import Kind
from h2coord.scenario.plugins import Plugin
from h2coord.scenario.scenario import Scenario
from h2coord.scenario.set_point import set_point
from h2coord.theory.discrete import DiscreteDesign, PlantStep
from h2coord.theory.plant import Matrix, square_root
from h2coord.theory.response import cost_without_control
from h2coord.wire import messages
from h2coord.wire.codec import pack
from h2coord.wire.messages import VERSION, Absence, Dynamics, Metering, Schedule, Setup, Variant

# A tick that costs this many times the open loop's is taken for divergence.
DIVERGED = 1e10
LIVE_EVERY_S = 0.2
UNMEASURED_REPORTS = 2**22
CLOSE_UP_TICKS = (200, 2000)
MAX_STEPS = 100


def make_setup(scenario: Scenario, batch_edges: list[int], *, steerable: bool) -> Setup:
    """For all agents at once. The hub cuts each worker's share from it."""
    timing, options, agents, reporting = scenario.timing, scenario.options, scenario.agents, scenario.reporting
    absences = [Absence(left.agents, *left.ticks(timing)) for left in agents.departures]
    # A worker may send one sum for all its agents only if no report can ever go missing.
    law = scenario.control_law
    summed = (
        law.sums_reports
        and options.clock == "virtual"
        and not (
            scenario.network["uplink"]
            or absences
            or agents.external
            or agents.on_lost == "continue"
            or steerable
            or options.log_messages
            or reporting.trigger is not None
            or reporting.aggregator
        )
    )
    is_accounted = law.accounts_for_stale_reports and reporting.trigger is None and not scenario.fleet.is_mixed
    longest = MAX_TICKS
    if lists_uptakes := is_accounted and not summed:
        # The hub keeps each agent's part of an incomplete round until its measurement has come.
        longest = min(longest, max(4, UNMEASURED_REPORTS // agents.count) * timing.period)
    if options.clock == "real":
        longest = min(longest, math.ceil(LIVE_EVERY_S * options.speed / timing.tick_s))
    total, stride = set_point(scenario), _trace_stride(timing.ticks, timing.period, options.trace_points)
    common = Setup(
        version=VERSION,
        run=secrets.token_hex(8),
        first=0,
        size=agents.count,
        count=agents.count,
        weights=pack(agents.weights),
        x0=b"",
        seed=options.seed,
        law=law.name,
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
        metering=Metering(
            edges=sorted({*batch_edges, *(edge for absence in absences for edge in (absence.start, absence.stop))}),
            longest=longest,
            trace_stride=stride,
            traced=options.trace_agents,
            saving=[],
            covariance=[],
            cost_limit=_cost_limit(scenario, 0 if total is None else float(np.abs(total.levels).max(initial=0))),
            # At least a grant and a measurement, so that the ages can be cut where another worker diverged.
            memory=min(max(scenario.discrete.memory, 2 * MAX_TICKS), timing.ticks),
            warmup=timing.warmup,
            uptakes=lists_uptakes,
            close_up=_close_up(scenario) if stride > 1 and options.trace_agents else (0, 0),
            penalty=scenario.penalty or 0,
        ),
        summed=summed,
        variants=_variants(scenario),
        absences=absences,
        acknowledge=reporting.acknowledge,
        parameters=(scenario.law.parameters or None) if isinstance(scenario.law, Plugin) else None,
        total=None
        if total is None
        else messages.SetPointSetup(total.ticks.tolist(), pack(total.totals), pack(total.levels)),
    )
    kinds = [_for_kind(common, scenario, number) for number in range(len(scenario.kinds))]
    if len(kinds) == 1:
        return kinds[0]
    largest = max(kinds, key=lambda kind: len(kind.dynamics.A))
    return replace(largest, first=0, size=agents.count, weights=common.weights, x0=b"", kinds=kinds)


def _for_kind(common: Setup, scenario: Scenario, number: int) -> Setup:
    kind, design, agents = scenario.kinds[number], scenario.fleet.kinds[number][0], scenario.agents
    local = scenario.law_design.kinds[number]
    record = agents.disturbance
    recording = None
    if record:
        staggered = len(record.values) < agents.count
        values = pack(record.values if staggered else record.values[kind.agents])
        recording = messages.Recording(
            values, record.values.shape[1], round(record.interval_s / design.tick_s), staggered
        )
    place = messages.KindPlace(number, local.kind_states.start, local.all_states, local.kind_scale)
    return replace(
        common,
        first=kind.agents.start,
        size=kind.count,
        weights=pack(agents.weights[kind.agents]),
        x0=b"" if kind.x0 is None else pack(kind.x0),
        gain=local.gain.tolist(),
        dynamics=_dynamics(scenario.step_of(kind.plant) if record else design.step, scenario),
        metering=replace(
            common.metering,
            saving=(design.X_bar - design.X_hat).tolist(),
            covariance=design.covariance.tolist(),
            F_bar=_rows(kind.section.F_bar),
        ),
        trigger=None if local.trigger is None else messages.TriggerSetup(_rows(local.worth) or [], local.trigger),
        sensor=_sensor(design, _common_noise(scenario)),
        limits=b"" if agents.limits is None else pack(agents.limits[kind.agents]),
        noise=pack(agents.noise[kind.agents]) if isinstance(agents.noise, np.ndarray) else b"",
        disturbance=recording,
        centre=_centre(local, scenario.penalty),
        place=place if scenario.fleet.is_mixed else None,
        matrices={name: array.tolist() for name, array in local.matrices.items()},
    )


def _rows(matrix: Matrix | None) -> messages.MatrixRows | None:
    return None if matrix is None else matrix.tolist()


def _common_noise(scenario: Scenario) -> float:
    """One scale for all agents goes into the matrices."""
    return 1.0 if isinstance(noise := scenario.agents.noise, np.ndarray) else noise


def _dynamics(step: PlantStep, scenario: Scenario) -> Dynamics:
    noise, (n, m) = _common_noise(scenario), step.Bu.shape
    cost = np.hstack([step.cost[:, : n + m], noise * step.cost[:, n + m :]])
    return Dynamics(
        step.A.tolist(), step.Bu.tolist(), (noise * step.noise).tolist(), cost.tolist(), noise**2 * step.noise_cost
    )


def _sensor(design: DiscreteDesign, noise: float) -> messages.SensorSetup | None:
    if (found := design.filter) is None:
        return None
    reading, error = (noise * square_root(M) for M in (found.sensor.V / design.tick_s, found.error))
    return messages.SensorSetup(found.sensor.Cy.tolist(), found.gain.tolist(), reading.tolist(), error.tolist())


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


def _variants(scenario: Scenario) -> list[Variant]:
    return [Variant(agents, _dynamics(step, scenario)) for agents, _, step in scenario.true_plants] + [
        Variant(true.agents, model=true.plant.name, F_bar=_rows(scenario.plant_section.F_bar))
        for true in scenario.agents.plants
        if isinstance(true.plant, Plugin)
    ]


def _trace_stride(ticks: int, period: int, points: int) -> int:
    """Coprime with the period, so that a thinned trace still visits every phase of it."""
    stride = ceil_div(ticks, points)
    while math.gcd(stride, period) > 1:
        stride += 1
    return stride


def _close_up(scenario: Scenario) -> tuple[int, int]:
    """By default a dozen periods: around the first scheduled change, or else from where the cost is measured."""
    timing, agents, (start_s, stop_s, most) = scenario.timing, scenario.agents, scenario.options.close_up
    length = min(int(np.clip(12 * timing.period + timing.delay, *CLOSE_UP_TICKS)), most, timing.ticks)
    if start_s is not None:
        start = timing.next_tick(start_s)
        return start, min(start + length if stop_s is None else timing.next_tick(stop_s), timing.ticks)
    changes = [rule.start for rules in scenario.network.values() for rule in rules]
    changes += [left.ticks(timing)[0] for left in agents.departures]
    # A set-point from a file changes all the time.
    if agents.total and len(agents.total.values) <= MAX_STEPS:
        changes += agents.total.ticks(timing.tick_s).tolist()
    if changes := [tick for tick in changes if 0 < tick < timing.ticks]:
        start = int(min(changes)) - length // 5
    else:
        start = 0 if any(kind.x0 is not None for kind in scenario.kinds) else timing.warmup
    start = max(min(start, timing.ticks - length), 0)
    return start, start + length


def _cost_limit(scenario: Scenario, largest_share: float) -> float:
    agents, timing = scenario.agents, scenario.timing
    loudest, usual = float(np.max(agents.noise)), 0.0
    forced = (
        largest_share
        if agents.limits is None
        else max(largest_share, np.abs(np.clip(0, *agents.limits.swapaxes(0, 1))).max())
    )
    recorded = loudest * np.abs(agents.disturbance.values).max() if agents.disturbance else 0.0
    for kind, (design, _) in zip(scenario.kinds, scenario.fleet.kinds, strict=True):
        usual += max(loudest, 1) ** 2 * float(np.vdot(design.X_bar, kind.plant.Bw @ kind.plant.Bw.T)) * timing.tick_s
        usual += _cost_of_holding(kind, forced, recorded) * timing.tick_s
        if kind.x0 is not None:
            usual += float(np.sum((kind.x0 @ design.X_bar) * kind.x0))
    for some, plant, _ in scenario.true_plants:
        # A stable true plant may simply be far more costly than the design's.
        if plant.time_constant > 0:
            x0, duration_s = (
                np.zeros((1, plant.n)) if agents.x0 is None else agents.x0[some],
                timing.ticks * timing.tick_s,
            )
            usual = max(usual, timing.tick_s * cost_without_control(plant, loudest**2, x0, 0, 0, duration_s))
    return min(DIVERGED * (usual or 1.0), 1e140)


def _cost_of_holding(kind: Kind, u: float, w: float) -> float:
    """Roughly what inputs and disturbances of these sizes cost, at first or in the end."""
    plant = kind.plant
    if not (u or w):
        return 0.0
    settled = np.linalg.solve(plant.A, np.hstack([u * plant.Bu, w * plant.Bw]))
    return float(np.sum((np.abs(plant.Cz) @ np.abs(settled)) ** 2) + np.sum((u * plant.Dzu) ** 2))
