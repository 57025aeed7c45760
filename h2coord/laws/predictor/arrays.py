"""The law of `plain` and `plain_mixed`, for many agents at once. The conformance suite holds it to those two.

Every signal has a column for each agent, and lies in some rows of the state. A signal that a scenario does not have
takes no rows, so in the paper's problem there are only x, f and d.

| rows | hold |
| --- | --- |
| x | The agent's state, or its estimate |
| f | The response to the agent's own inputs |
| d | How the agent's noise differs from its share of everyone's, as far as the newest broadcast tells |
| centre_d, centre_f | In a mixed fleet, the same two for the kinds' averages. Both are scaled by the agent's ρ |
| g | The response to the inputs that lie outside the loop: the centre's, and those on the side |
| r | With a penalty, where the agent's private news will be by the time that the others know of it |
| side | This tick's share of the set-point, and any answer to private news |

The input is u = F̂ (f − g + d), plus the centre's input and the input on the side.
"""

from collections.abc import Callable

import numpy as np

from h2coord.common.arrays import Floats, Mask, consecutive_slices
from h2coord.laws.base import Broadcast, Group, LinearHalf
from h2coord.laws.design import LocalDesign
from h2coord.laws.deviations import Deviations
from h2coord.laws.predictor.private_news import PrivateNews


class PredictorAgents(LinearHalf):
    def __init__(self, group: Group, own_state_gain: Floats | None = None) -> None:
        """`own_state_gain` adds feedback from the agent's own state, which ignores the constraint."""
        super().__init__(group)
        design = self.design
        self._own_state_gain = own_state_gain
        self._private = None if design.private_gains is None else PrivateNews(design)
        self._has_side = design.has_set_point or self._private is not None
        self._has_g = self._has_side or design.centre is not None
        self.has_linear_input = self._private is None

        n = design.states
        centre_states = design.all_states if design.centre else 0
        g_states = n if self._has_g else 0
        r_states = n if self._private else 0
        side_inputs = design.inputs if self._has_side else 0
        rows = consecutive_slices([n, n, n, centre_states, centre_states, g_states, r_states, side_inputs])
        self._x, self._f, self._d, self._centre_d, self._centre_f, self._g, self._r, self._side = rows
        self._x_and_f = slice(self._f.stop)
        self._from_broadcasts = slice(self._d.start, self._centre_d.stop)
        self.rows = self._side.stop - n  # All but x.
        self.news_rows = self._from_broadcasts

        # With a penalty, a report's x − f is r, which is already for the end of the delay.
        lead = design.delay if self._private else 0
        self._deviations = Deviations(group, self._free_response, _deviations_at_stamp(design), _drift(design), lead)

    def observe(self, tick: int, state: Floats, reading: Floats | None) -> None:
        if self._private:
            self._private.observe(tick, state[self._x] - state[self._f])
            if tick % self.design.period == 0:  # Only a report reads r.
                state[self._r] = self._private.when_public

    def report_rounds(self, states: Floats) -> Floats:
        reports = states[:, self._x_and_f]
        if self._private:  # The aggregator's x̄ − f̄ is then the average of r.
            x = states[:, self._x]
            reports = np.concatenate([x, x - states[:, self._r]], axis=1)
        self._deviations.remember(reports)
        return reports

    def choose_senders(self, stamp: int, state: Floats) -> Mask:
        return self._deviations.choose_senders()

    def choose_senders_by(self, decide: Callable[[Floats], Mask]) -> Mask:
        """As `choose_senders`, by another rule than the trigger. `decide` is given what each report is worth."""
        return self._deviations.choose_senders(decide)

    def receive(self, broadcast: Broadcast, state: Floats) -> None:
        self._deviations.receive(broadcast, state[self._from_broadcasts])

    def news_of_rounds(self, first_stamp: int, broadcasts: Floats) -> Floats:
        return self._deviations.of_rounds(first_stamp, broadcasts)

    def act(self, tick: int, state: Floats) -> Floats:
        u = self.held_feedback(tick, state)
        if not self._has_side:
            return u
        side = state[self._side]
        side[:] = self.group.share_at(tick)
        if self._private:
            side += self._private.act(tick)
        return u + side

    def feedback(self, state: Floats) -> Floats:
        u = self.design.gain @ (self._inside_loop(state[self._f], state) + state[self._d])
        if self._own_state_gain is not None:
            u = u + self._own_state_gain @ self._inside_loop(state[self._x], state)
        if self.design.centre:
            u = u + self._own_part(self._centre_input(state))
        return u

    def propagate(self, state: Floats, u: Floats) -> Floats:
        design = self.design
        following = np.zeros_like(state)
        following[self._f] = design.A @ state[self._f] + design.Bu @ u
        following[self._from_broadcasts] = _drift(design) @ state[self._from_broadcasts]

        outside_input = state[self._side] if self._has_side else np.zeros_like(u)
        if design.centre:
            centre_input = self._centre_input(state)
            following[self._centre_f] = design.centre.A @ state[self._centre_f] + design.centre.Bu @ centre_input
            outside_input = outside_input + self._own_part(centre_input)
        if self._has_g:
            following[self._g] = design.A @ state[self._g] + design.Bu @ outside_input
        return following[self._x.stop :]

    def _free_response(self, reports: Floats) -> Floats:
        """x − f. The last two axes are row and agent."""
        return reports[..., self._x, :] - reports[..., self._f, :]

    def _inside_loop(self, response: Floats, state: Floats) -> Floats:
        """Leave out the response to inputs from outside the loop, which the feedback would otherwise fight."""
        return response - state[self._g] if self._has_g else response

    def _centre_input(self, state: Floats) -> Floats:
        """G ŷ, with the inputs of all kinds."""
        assert self.design.centre
        return self.design.centre.gain @ (state[self._centre_f] + state[self._centre_d])

    def _own_part(self, centre_input: Floats) -> Floats:
        """This kind's rows of the centre's input."""
        first = self.design.kind * self.design.inputs
        return centre_input[first : first + self.design.inputs]


def _deviations_at_stamp(design: LocalDesign) -> Floats:
    """The matrix that gives d and centre_d from an agent's own x − f, followed by ρ times the broadcast."""
    own, broadcast = np.split(np.eye(design.states + 2 * design.all_states), [design.states])
    x_share, f_share = np.split(broadcast, 2)
    share = x_share - f_share
    deviation = own - share[design.kind_states]
    return np.vstack([deviation, share]) if design.centre else deviation


def _drift(design: LocalDesign) -> Floats:
    """What a tick does to d and centre_d."""
    if not design.centre:
        return design.A
    zeros = np.zeros((design.states, design.all_states))
    return np.block([[design.A, zeros], [zeros.T, design.centre.A]])
