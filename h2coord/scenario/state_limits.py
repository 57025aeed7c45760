"""The key `state_limits`: the range in which an agent keeps a state, by narrowing the limits on its input."""

from typing import Any

import numpy as np

from h2coord.common.stacks import stacked
from h2coord.scenario import values
from h2coord.scenario.members import MemberReader
from h2coord.scenario.parameters import is_arithmetic
from h2coord.scenario.table import BadValue
from h2coord.theory.plant import Matrix, Plant

# An input whose effect on a state is below this share of the strongest input's does not move that state.
_NO_EFFECT = 1e-12


def read_state_limits(members: MemberReader, count: int, plant: Plant) -> Matrix | None:
    """Return the limits indexed by agent, low or high, and state, or None if the key is absent."""
    owner = members.table
    if "state_limits" not in owner:
        return None
    table = owner.table("state_limits", "low high")
    if "low" not in table and "high" not in table:
        raise owner.error("state_limits", "give low, high or both, as in { low = -40, high = 40 }.")

    def parse(value: Any) -> Matrix:
        if members.parameters and is_arithmetic(value):
            numbers, varies = members.parameters.evaluate(value, may_be_infinite=True)
            if varies and numbers[0].size in (1, plant.n):
                return np.array(np.broadcast_to(numbers.reshape(count, -1), (count, plant.n)))
        else:
            numbers = _numbers_or_infinities(value)
        if plant.n == 1 and numbers.shape == (count,):
            return numbers[:, None]
        if numbers.shape not in ((), (plant.n,), (1, plant.n), (count, plant.n)):
            raise BadValue(f"give one number, one for each state ({plant.n}), or a row for each agent.")
        return numbers

    state_limits = np.empty((count, 2, plant.n))
    for side, (key, default) in enumerate((("low", -np.inf), ("high", np.inf))):
        bound = table.get(key, parse)
        # An infinity of either sign says that there is no limit.
        state_limits[:, side] = default if bound is None else np.where(np.isinf(bound), default, bound)

    crossed = np.argwhere(state_limits[:, 0] > state_limits[:, 1])
    if crossed.size:
        place = members.describe_agent(crossed[0, 0], [table.raw("low"), table.raw("high")])
        raise owner.error("state_limits", f"{place} low is above its high for state {crossed[0, 1] + 1}. Swap them.")
    _check_driven_directly(members, state_limits, plant)
    return state_limits


def _numbers_or_infinities(value: Any) -> Matrix:
    def parse_entry(entry: Any) -> float:
        is_infinite = str(entry).strip().lstrip("+-−").lower() in ("inf", "infinity")
        return np.inf if is_infinite else values.number(entry)

    entries = np.array(value, object)
    return np.array([parse_entry(entry) for entry in entries.flat]).reshape(entries.shape)


def _check_driven_directly(members: MemberReader, state_limits: Matrix, plant: Plant) -> None:
    """Refuse a limit on a state unless one input drives it directly, and no other input reaches it."""
    count = len(state_limits)
    sizes = np.abs(plant.Bu)
    is_driven = sizes > _NO_EFFECT * sizes.max(axis=-1, keepdims=True)
    is_reached = is_driven
    for _ in range(plant.n - 1 if plant.m > 1 else 0):
        is_reached = is_reached | ((plant.A != 0) @ is_reached)
    is_sound = stacked(is_driven, count).any(axis=2) & (stacked(is_reached, count).sum(axis=2) == 1)

    unsound = np.argwhere(np.isfinite(state_limits).any(axis=1) & ~is_sound)
    if unsound.size:
        agent, state = unsound[0]
        whose = f"agent {agent}'s " if plant.is_stack else ""
        raise members.table.error(
            "state_limits",
            f"{whose}state {state + 1} is not driven directly by one input alone, so narrowing that input cannot keep "
            "it in range. Give a limit for each state, with inf for this one.",
        )
