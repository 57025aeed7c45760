"""What a law's messages hold. The hub, the links, the traces and the devices' JSON all go by this."""

from enum import Enum, auto

import numpy as np

from h2coord.common.arrays import Indices


class Per(Enum):
    """The size of a field that has a number for each state, each input, or each input on each planned tick."""

    STATE = auto()
    INPUT = auto()
    PLANNED_INPUT = auto()
    """Only in a broadcast. The inputs of one tick are adjacent."""


class MessageFormat:
    """A message's fields in order, each with its size, as in `MessageFormat(x=Per.STATE, price=Per.INPUT, count=1)`.

    In a fleet of several kinds, a field for each state has all the kinds' states side by side. An agent's half makes
    reports with only its own kind's states, and h2coord puts them in their places. A broadcast's field `x`, if it has
    one, is what the traces show as `received`.
    """

    def __init__(self, **fields: Per | int) -> None:
        self._fields = fields

    def has_sizes_of(self, other: "MessageFormat") -> bool:
        return list(self._fields.values()) == list(other._fields.values())

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def slices(self, states: int, inputs: int, plan: int = 0) -> dict[str, slice]:
        """Where each field is. `plan` is the number of ticks that a broadcast plans for."""
        sizes: dict[Per | int, int] = {Per.STATE: states, Per.INPUT: inputs, Per.PLANNED_INPUT: plan * inputs}
        slices = {}
        start = 0
        for name, size in self._fields.items():
            stop = start + (sizes[size] if isinstance(size, Per) else size)
            slices[name] = slice(start, stop)
            start = stop
        return slices

    def width(self, states: int, inputs: int, plan: int = 0) -> int:
        """How many numbers a message has."""
        return len(self.state_of_each(states, inputs, plan))

    def state_of_each(self, states: int, inputs: int, plan: int = 0) -> Indices:
        """For each number in a message, the state whose units it has, or -1 if it has those of no state."""
        parts = []
        for name, place in self.slices(states, inputs, plan).items():
            is_state = self._fields[name] is Per.STATE
            parts.append(np.arange(states) if is_state else np.full(place.stop - place.start, -1))
        return np.concatenate(parts)

    def places_of(self, own_states: slice, all_states: int, inputs: int) -> Indices:
        """Where the numbers of one kind's message are in a message for all kinds."""
        state = self.state_of_each(all_states, inputs)
        is_own = (own_states.start <= state) & (state < own_states.stop)
        # A number of no state, marked -1, is in every kind's message.
        return np.flatnonzero(is_own | (state < 0))
