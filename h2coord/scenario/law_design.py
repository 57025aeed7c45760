"""From a scenario to the design that every law is given."""

from typing import TYPE_CHECKING

import numpy as np

from h2coord.common.arrays import consecutive_slices
from h2coord.laws.design import LawDesign, LocalDesign

if TYPE_CHECKING:
    from h2coord.scenario.scenario import Scenario


def shared_design(scenario: "Scenario") -> LawDesign:
    """Returns the plants, the weights, the timing and the local gains, before the law adds anything of its own."""
    timing = scenario.timing
    fleet = scenario.fleet
    states_by_kind = consecutive_slices([kind.plant.n for kind in scenario.kinds])
    all_states = states_by_kind[-1].stop
    kinds = []
    # `local` is a kind's design for one tick, and `agents` is its slice of the fleet.
    for number, (local, agents) in enumerate(fleet.kinds):
        weights = fleet.weights[agents]
        kinds.append(
            LocalDesign(
                first=agents.start,
                weights=weights,
                A=local.step.A,
                Bu=local.step.Bu,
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
                trigger=scenario.reporting.trigger,
                worth=None if scenario.reporting.trigger is None else scenario.report_worth(number),
            )
        )
    law = scenario.control_law
    broadcast_width = law.broadcast_format.width(all_states, kinds[0].inputs)
    return LawDesign(law.name, kinds, timing.deadline, scenario.reporting.acknowledge, broadcast_width)
