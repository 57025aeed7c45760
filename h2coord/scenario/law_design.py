"""From a scenario to the design that every law is given, and from a user's design back to its scenario."""

from collections.abc import Callable
from copy import copy
from functools import wraps
from typing import TYPE_CHECKING

import numpy as np

from h2coord.common.arrays import consecutive_slices
from h2coord.laws.design import LawDesign, LocalDesign, SetPointSteps
from h2coord.laws.limits import Limits
from h2coord.theory.design import SCENARIO, Design

if TYPE_CHECKING:
    from h2coord.scenario.scenario import Scenario


def keeps_scenario(solve: Callable[["Scenario"], Design]) -> Callable[["Scenario"], Design]:
    """Decorate a scenario's method, so that the design which the method returns knows that scenario."""

    @wraps(solve)
    def solve_and_keep(scenario: "Scenario") -> Design:
        design = solve(scenario)
        vars(design)[SCENARIO] = copy(scenario)  # The copy has no design yet, so the two form no cycle.
        return design

    return solve_and_keep


def shared_design(scenario: "Scenario") -> LawDesign:
    """Returns the plants, the weights, the timing and the local gains, before the law adds anything of its own."""
    timing = scenario.timing
    fleet = scenario.fleet
    planning = scenario.planning
    states_by_kind = consecutive_slices([kind.plant.n for kind in scenario.kinds])
    all_states = states_by_kind[-1].stop
    kinds = []
    # `local` is a kind's design for one tick, and `agents` is its slice of the fleet.
    for number, (local, agents) in enumerate(fleet.kinds):
        weights = fleet.weights[agents]
        kind = scenario.kinds[number]
        A = local.sampled.A
        Bu = local.sampled.Bu
        limits = None
        if scenario.agents.limits is not None:
            limits = Limits(scenario.agents.limits[agents], kind.state_limits, kind.section.F_bar, A, Bu)
        kinds.append(
            LocalDesign(
                first=agents.start,
                weights=weights,
                A=A,
                Bu=Bu,
                gain=local.gain,
                tick_s=timing.tick_s,
                period=timing.period,
                delay=timing.delay,
                control_step=local.control_step,
                has_set_point=scenario.agents.total is not None,
                kind=number,
                kind_states=states_by_kind[number],
                all_states=all_states,
                # With several kinds or a penalty, this takes μ to weights whose squares sum to 1 within the kind.
                kind_scale=1 / float(np.linalg.norm(weights)) if fleet.is_mixed else 1.0,
                limits=limits,
                plan=planning.plan,
                trigger=scenario.reporting.trigger,
                worth=None if scenario.reporting.trigger is None else scenario.report_worth(number),
            )
        )
    law = scenario.control_law
    broadcast_width = law.broadcast_format.width(all_states, kinds[0].inputs, planning.plan)
    total = scenario.agents.total
    return LawDesign(
        law=law.name,
        kinds=kinds,
        deadline=timing.deadline,
        acknowledge=scenario.reporting.acknowledge,
        broadcast_width=broadcast_width,
        weight_norm=scenario.agents.weight_norm,
        set_point=SetPointSteps(total.ticks(timing.tick_s), total.values) if total else None,
        preview=planning.preview,
        forget=planning.forget,
    )
