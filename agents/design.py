"""The law's design for a worker's agents, read from the set-up as `launch/setup.py` put it on the wire."""

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.laws.design import CentreDesign, LocalDesign
from h2coord.laws.limits import Limits
from h2coord.metrics.meter import local_feedback
from h2coord.wire.codec import DOUBLE, stack_or_shared, unpack, unpack_stack
from h2coord.wire.messages import Setup


def local_design(setup: Setup) -> LocalDesign:
    schedule = setup.schedule
    place = setup.kind_place
    A = stack_or_shared(setup.stacks, "A", setup.dynamics.A)
    Bu = stack_or_shared(setup.stacks, "Bu", setup.dynamics.Bu)
    states, inputs = Bu.shape[-2:]
    centre = private_gains = None
    if setup.centre:
        centre = CentreDesign(np.array(setup.centre.A), np.array(setup.centre.Bu), np.array(setup.centre.gain))
    if setup.centre and setup.centre.private:
        # The gains for news that only one agent has, by entry, ticks to go, input and state.
        ticks_private = schedule.delay + schedule.period
        private_gains = np.frombuffer(setup.centre.private, DOUBLE).reshape(-1, ticks_private, inputs, states)
    return LocalDesign(
        first=setup.first,
        weights=unpack(setup.weights, setup.size),
        A=A,
        Bu=Bu,
        gain=stack_or_shared(setup.stacks, "gain", setup.gain),
        tick_s=schedule.tick_s,
        period=schedule.period,
        delay=schedule.delay,
        control_step=schedule.control_step,
        has_set_point=setup.total is not None,
        kind=place.kind,
        kind_states=slice(place.first_state, place.first_state + states),
        all_states=place.all_states,
        kind_scale=place.scale,
        limits=_limits(setup, A, Bu),
        plan=setup.plan,
        trigger=setup.trigger.threshold if setup.trigger else None,
        matrices={name: np.array(values, float) for name, values in setup.matrices.items()},
        by_agent={name: unpack_stack(stack) for name, stack in setup.by_agent.items()},
        worth=np.array(setup.trigger.worth) if setup.trigger else None,
        centre=centre,
        private_gains=private_gains,
        # There is an entry for each agent, or a single one for all.
        private_index=None if private_gains is None else np.arange(setup.size) % len(private_gains),
    )


def _limits(setup: Setup, A: Floats, Bu: Floats) -> Limits | None:
    if not setup.limits:
        return None
    states, inputs = Bu.shape[-2:]
    state_limits = unpack(setup.state_limits, setup.size, 2, states) if setup.state_limits else None
    return Limits(unpack(setup.limits, setup.size, 2, inputs), state_limits, local_feedback(setup), A, Bu)
