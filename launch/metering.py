"""What a run's workers are to measure: how often, which ticks to trace, and what cost counts as divergence."""

import math

import numpy as np

from h2coord.common.arrays import ceil_div
from h2coord.coordinator.virtual import MAX_TICKS, longest_grant
from h2coord.scenario.kinds import Kind
from h2coord.scenario.scenario import Scenario
from h2coord.theory.plant import Matrix
from h2coord.theory.response import cost_without_control
from h2coord.wire.messages import Absence, Metering

# A tick that costs this many times the open loop's is taken for divergence.
DIVERGED = 1e10
# Even the square of this cost does not overflow.
HIGHEST_COST_LIMIT = 1e140
# On the real clock a measurement comes at least this often, so that the run can be watched.
LIVE_EVERY_S = 0.2
# The hub keeps each agent's part of an incomplete round until its measurement has come. So a measurement spans at most
# UNMEASURED_REPORTS reports of the whole fleet, unless that is fewer rounds than FEWEST_UNMEASURED_ROUNDS.
UNMEASURED_REPORTS = 2**22
FEWEST_UNMEASURED_ROUNDS = 4
# By default the close-up shows this many periods, within these bounds on its ticks.
CLOSE_UP_PERIODS = 12
CLOSE_UP_TICKS = (200, 2000)
# A set-point with more steps than this, as from a file, changes all the time. No step of it is worth a close-up.
MAX_SET_POINT_STEPS = 100


def make_metering(
    scenario: Scenario, batch_edges: list[int], absences: list[Absence], largest_level: float, *, summed: bool
) -> Metering:
    """Return the metering that all kinds share. The matrices are left empty, for each kind to fill in.

    `largest_level` is the largest magnitude among the levels of the set-point. `summed` says that each worker sends
    one weighted sum a round, in place of its agents' reports.
    """
    timing = scenario.timing
    options = scenario.options
    cost_accounts_for_stale_reports = (
        scenario.control_law.accounts_for_stale_reports
        and scenario.reporting.trigger is None
        and not scenario.fleet.is_mixed
    )
    # The hub's ledger of incomplete rounds needs to know who received which broadcast. Summed rounds are complete.
    lists_receptions = cost_accounts_for_stale_reports and not summed

    edges = set(batch_edges)
    for absence in absences:
        edges.update((absence.start, absence.stop))

    stride = _trace_stride(timing.ticks, timing.period, options.trace_points)
    needs_close_up = stride > 1 and options.trace_agents
    longest = _longest_measurement(scenario, lists_receptions=lists_receptions)
    longest_between_edges = int(np.diff(sorted({0, *edges, timing.ticks})).max())
    grant_and_measurement = longest_grant(scenario.agents.count, states=1) + min(longest, longest_between_edges)
    if options.clock == "real":  # Its workers may be further apart than a grant.
        grant_and_measurement = 2 * MAX_TICKS
    return Metering(
        edges=sorted(edges),
        longest=longest,
        trace_stride=stride,
        traced=options.trace_agents,
        saving=[],
        covariance=[],
        cost_limit=_cost_limit(scenario, largest_level),
        # How far back a worker's history of receptions reaches. That is at least a grant and a measurement, so that
        # the ages can be cut where another worker diverged.
        memory=min(max(scenario.discrete.memory, grant_and_measurement), timing.ticks),
        warmup=timing.warmup,
        uptakes=lists_receptions,
        close_up=_close_up(scenario) if needs_close_up else (0, 0),  # An empty stretch asks for none.
        penalty=scenario.penalty or 0,
    )


def _longest_measurement(scenario: Scenario, *, lists_receptions: bool) -> int:
    """Return the most ticks that one measurement may span."""
    timing = scenario.timing
    longest = MAX_TICKS
    if lists_receptions:
        rounds = max(FEWEST_UNMEASURED_ROUNDS, UNMEASURED_REPORTS // scenario.agents.count)
        longest = min(longest, rounds * timing.period)
    if scenario.options.clock == "real":
        longest = min(longest, math.ceil(LIVE_EVERY_S * scenario.options.speed / timing.tick_s))
    return longest


def _trace_stride(ticks: int, period: int, points: int) -> int:
    """Return the ticks between trace points. It is coprime with the period, so the trace visits every phase."""
    stride = ceil_div(ticks, points)
    while math.gcd(stride, period) > 1:
        stride += 1
    return stride


def _close_up(scenario: Scenario) -> tuple[int, int]:
    """Return the start and the stop of the stretch in which every tick is traced.

    By default it is around the first scheduled change, or else where the response or the measured cost begins.
    """
    timing = scenario.timing
    start_s, stop_s, most_ticks = scenario.options.close_up
    usual_length = int(np.clip(CLOSE_UP_PERIODS * timing.period + timing.delay, *CLOSE_UP_TICKS))
    length = min(usual_length, most_ticks, timing.ticks)

    if start_s is not None:
        start = timing.next_tick(start_s)
        stop = start + length if stop_s is None else timing.next_tick(stop_s)
        return start, min(stop, timing.ticks)

    changes = _scheduled_changes(scenario)
    if changes:
        lead_in = length // 5
        start = int(min(changes)) - lead_in
    elif any(kind.x0 is not None for kind in scenario.kinds):
        start = 0
    else:
        start = timing.warmup
    start = max(min(start, timing.ticks - length), 0)
    return start, start + length


def _scheduled_changes(scenario: Scenario) -> list[float]:
    """Return the ticks within the run on which a link rule begins, agents leave, or the set-point steps."""
    timing = scenario.timing
    agents = scenario.agents
    changes = [rule.start for rules in scenario.network.values() for rule in rules]
    changes += [departure.ticks(timing)[0] for departure in agents.departures]  # each first tick away
    set_point = agents.total
    if set_point and len(set_point.values) <= MAX_SET_POINT_STEPS:
        changes += set_point.ticks(timing.tick_s).tolist()
    return [tick for tick in changes if 0 < tick < timing.ticks]


def _cost_limit(scenario: Scenario, largest_level: float) -> float:
    """Return the cost of one agent in one tick above which the loop is taken to have diverged."""
    agents = scenario.agents
    tick_s = scenario.timing.tick_s
    largest_noise_scale = float(np.max(agents.noise))

    forced_input = largest_level
    if agents.limits is not None:
        # Limits that exclude zero force an input too: the allowed one that is nearest to zero.
        # The limits are indexed by agent, low or high, and input.
        lower, upper = agents.limits.swapaxes(0, 1)
        forced_input = max(largest_level, np.abs(np.clip(0, lower, upper)).max())
    largest_disturbance = largest_noise_scale * np.abs(agents.disturbance.values).max() if agents.disturbance else 0.0

    # For each kind, add the costs of noise and of constant inputs in one tick, and the whole cost of the initial
    # states. X̄ is the cost to go with no control.
    usual_cost = 0.0
    for kind, (design, _) in zip(scenario.kinds, scenario.fleet.kinds, strict=True):
        if not kind.plant.suits_paper:
            held_input = forced_input + largest_disturbance
            usual_cost += _rough_cost(kind, design.X_hat, largest_noise_scale, held_input, scenario)
            continue
        unit_noise_cost_per_s = float(np.vdot(design.X_bar, kind.plant.Bw @ kind.plant.Bw.T))  # tr(X̄ Bw Bw')
        usual_cost += max(largest_noise_scale, 1) ** 2 * unit_noise_cost_per_s * tick_s
        usual_cost += _cost_of_holding(kind, forced_input, largest_disturbance) * tick_s
        if kind.x0 is not None:
            usual_cost += float(np.sum((kind.x0 @ design.X_bar) * kind.x0))  # Σ x0' X̄ x0

    # A stable true plant may simply be far more costly than the design's.
    duration_s = scenario.timing.ticks * tick_s
    for members, plant, _ in scenario.true_plants:
        if plant.time_constant > 0 and not plant.is_stack:  # It is NaN for a plant that is not stable.
            x0 = np.zeros((1, plant.n)) if agents.x0 is None else agents.x0[members]
            open_loop_cost = cost_without_control(
                plant, largest_noise_scale**2, x0, spread=0, start_s=0, stop_s=duration_s
            )
            usual_cost = max(usual_cost, tick_s * open_loop_cost)
    return min(DIVERGED * (usual_cost or 1.0), HIGHEST_COST_LIMIT)


def _rough_cost(kind: Kind, X_hat: Matrix, noise_scale: float, held_input: float, scenario: Scenario) -> float:
    """Return the most that a tick might cost one agent whose plant is not known to be stable.

    The state is taken to add up its noise and a constant input over the whole run, as that of a store does.
    """
    plant = kind.plant
    timing = scenario.timing
    duration_s = timing.ticks * timing.tick_s
    drive = max(float(np.abs(matrix).max()) for matrix in (plant.Bu, plant.Bw))
    state = drive * (max(noise_scale, 1) * math.sqrt(duration_s) + held_input * duration_s)
    start = 0.0 if kind.x0 is None else float(np.abs(kind.x0).max())
    output = np.abs(plant.Cz).max() * (state + start) + np.abs(plant.Dzu).max() * held_input
    return float(timing.tick_s * output**2 + np.abs(X_hat).max() * (start**2 + drive**2 * timing.tick_s))


def _cost_of_holding(kind: Kind, u: float, w: float) -> float:
    """Return roughly what constant inputs and disturbances of these sizes cost, at first or in the end."""
    if not (u or w):
        return 0.0
    plant = kind.plant
    # At rest 0 = A x + Bu u + Bw w. Each column is, but for its sign, the state that one component of u or w holds.
    settled_states = np.linalg.solve(plant.A, np.hstack([u * plant.Bu, w * plant.Bw]))
    state_cost = np.sum((np.abs(plant.Cz) @ np.abs(settled_states)) ** 2)
    input_cost = np.sum((u * plant.Dzu) ** 2)
    return float(state_cost + input_cost)
