"""The law of `plain`, for many agents at once, and the laws to compare it against.

Each signal is an array with a column for each agent. A law owns all that is particular to it:

- its state, and one matrix that takes an agent through a whole tick;
- what a report holds, when one is sent, and how the aggregator carries a missing one forward;
- what an agent makes of a broadcast.

What a scenario adds to the law, such as a sensor, a set-point or the centre of a mixed fleet, is more rows of the same
matrix. With none of those, the rows are x, f, d and u.

The worker, the hub and the shim ask the law for these. To add one, subclass `OptimalLaw` and list it in `LAWS`.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from h2coord.agents.buffer import SignalRows
from h2coord.agents.inbox import Inbox
from h2coord.laws.predictor.plain import carry_forward
from h2coord.agents.sent import SentReports
from h2coord.agents.trigger import Triggers
from h2coord.common.arrays import Floats, Indices, Mask, next_multiple
from h2coord.wire.codec import DOUBLE, INDEX, unpack
from h2coord.wire.messages import Setup

# The matrices of this many ages are kept, or of fewer if they would hold more than MAX_KEPT_VALUES.
MAX_KEPT_AGES, MAX_KEPT_VALUES = 1024, 2**22


class OptimalLaw:
    """u = F̂ (f + d). f is the agent's response to its own inputs, and d what it has learnt of its noise.

    Some inputs lie outside that loop: a share of the set-point or of the centre's input, and the answer to private
    news. The response to those is g, and the law then has f − g for f.
    """

    follows_hold = True
    """Whether a zero-order hold applies to it."""
    coordinates = True
    """Whether it does its part for the centre, and acts on private news."""

    def __init__(self, setup: Setup, tick: int) -> None:
        self._A, self._Bu = np.array(setup.dynamics.A), np.array(setup.dynamics.Bu)
        self._gain: Floats = np.array(setup.gain)
        self._dynamics, self._period = setup.dynamics, setup.schedule.period
        self._sensor, self._centre = setup.sensor, (centre := setup.centre)
        self._n = n = len(self._A)
        # A broadcast holds every kind's average. With one kind and no penalty, nothing can be done about that.
        self._all_states = len(centre.A) if centre else n
        self._own = slice(centre.first_state, centre.first_state + n) if centre else slice(n)
        self._lead = setup.schedule.delay if centre and centre.private else 0
        """A report's x − f is for the tick that is this long after its stamp."""
        steered = self._all_states * bool(centre)
        self.rows = SignalRows(
            setup,
            {
                "f": n,
                "d": n,
                "centre_d": steered,
                "centre_f": steered,
                "g": n * bool(centre or setup.total),
                "r": n * bool(centre and centre.private),
            },
        )
        self._f, self._d, self._g, self._r = (self.rows.law[name] for name in "fdgr")
        self.learnt = slice(self._d.start, self.rows.law["centre_d"].stop)
        """The rows that a broadcast sets."""
        width = len(self.payload(self._all_states))
        if len(self.carry(np.eye(self._all_states), 1)) != width:
            raise TypeError(f"{type(self).__name__}.carry() must have a row for each number in payload().")
        self.weights = unpack(setup.weights, setup.size) * (centre.scale if centre else 1)
        """In the broadcast: μ, or within a kind ρ."""
        self.next_stamp = next_multiple(tick, self._period)
        self.inbox = Inbox(setup.size, width, self.next_stamp)
        self.sent = SentReports(self._period, self.next_stamp, n, self.weights, self.inbox.oldest_needed)
        self.uptakes: list[tuple[int, int, Floats, Indices | None]] = []
        """For the meter: a tick, a broadcast's stamp and values, and the agents that took it up, unless all did."""
        self._at_stamp = self._matrix_of(
            lambda both: self._deviations(both[:n], self._compared(both[n:])), np.eye(n + width)
        )
        self._at_age = lru_cache(min(MAX_KEPT_AGES, 1 + MAX_KEPT_VALUES // self._at_stamp.size))(self._uptake_matrix)
        self.triggers = Triggers(setup, self.next_stamp) if setup.trigger else None

    def _matrix_of(self, function: Callable[[Floats], Floats], basis: Floats) -> Floats:
        """One that is not linear would silently be run as another law."""
        matrix, probe = function(basis), 1e6 * np.cos(np.arange(basis.shape[1]))[:, None]
        if np.abs(function(basis @ probe) - matrix @ probe).max() > 1e-3 * basis.shape[1] * np.abs(matrix).max():
            raise TypeError(f'{type(self).__name__} is not linear. Write it as a plug-in, law = "module:Class".')
        return matrix

    # One tick

    def input(self, signals: Floats) -> Floats:
        """All but the `side` input."""
        u = self._gain @ (self._less_g(signals[self._f], signals) + signals[self._d])
        return u + self._centre_inputs(signals)[1] if self._centre else u

    def _less_g(self, state: Floats, signals: Floats) -> Floats:
        return state - signals[self._g] if self._g.stop > self._g.start else state

    def _centre_inputs(self, signals: Floats) -> tuple[Floats, Floats]:
        """The centre's input G ŷ, and this kind's part of it. Like the centre's states, each is scaled by ρ."""
        assert self._centre
        v = self._centre.gain @ (signals[self.rows.law["centre_f"]] + signals[self.rows.law["centre_d"]])
        v, m = v * self.coordinates, self.rows.m
        return v, v[self._centre.kind * m : (self._centre.kind + 1) * m]

    def _drift(self) -> Floats:
        """What a tick does to the `learnt` rows."""
        if not self._centre:
            return self._A
        between = np.zeros((self._n, self._all_states))
        return np.block([[self._A, between], [between.T, np.array(self._centre.A)]])

    def tick_matrix(self, *, controls: bool) -> Floats:
        """One tick's `rows.inputs` times this gives the next tick's `rows.outputs`. If not `controls`, u is held."""
        rows, A, Bu, cost = self.rows, self._A, self._Bu, np.array(self._dynamics.cost)
        # Each row picks one signal, so the equations below build their own matrix.
        now, following = np.eye(rows.total)[:, rows.inputs], np.zeros((rows.u.stop, rows.total - rows.x.start))
        u = following[rows.u] = self._matrix_of(self.input, now) if controls else now[rows.u]
        following[rows.z] = cost @ np.vstack([now[rows.x], u, now[rows.w]])[: cost.shape[1]]
        x = following[rows.x] = A @ now[rows.x] + Bu @ u + np.array(self._dynamics.noise) @ now[rows.w]
        following[self._f] = A @ now[self._f] + Bu @ u
        following[self.learnt] = self._drift() @ now[self.learnt]
        if sensor := self._sensor:
            y = following[rows.y] = sensor.Cy @ x + sensor.noise @ now[rows.v]
            expected = A @ now[rows.estimate] + Bu @ u
            following[rows.estimate] = expected + sensor.gain @ (y - sensor.Cy @ expected)
        outside = now[rows.side] if rows.side.stop > rows.side.start else 0 * u
        if centre := self._centre:
            v, own = self._centre_inputs(now)
            following[rows.law["centre_f"]] = centre.A @ now[rows.law["centre_f"]] + centre.Bu @ v
            outside = outside + own
        if self._g.stop > self._g.start:
            following[self._g] = A @ now[self._g] + Bu @ outside
        return following

    def sense(self, signals: Floats, surprise: Floats) -> None:
        """The true states differ by so much from what the tick matrix made them."""
        if sensor := self._sensor:
            signals[self.rows.y] += (seen := sensor.Cy @ surprise)
            signals[self.rows.estimate] += sensor.gain @ seen

    # Reports

    @staticmethod
    def payload(states: int) -> Indices:
        """For each number in a report, the plant's state whose units it has. A report is x and then f."""
        return np.tile(np.arange(states), 2)

    @staticmethod
    def carry(A: Floats, period: int) -> Floats:
        """The matrix with which the aggregator takes an agent's last report on to the next round."""
        return carry_forward(A, period)

    def _report_from(self, signals: Floats) -> Floats:
        """The reports of some rounds, from the signals of those ticks. Each array's axes are round, row and agent."""
        if (r := self._r).stop > r.start:
            x = signals[:, self.rows.estimate]
            return np.concatenate([x, x - signals[:, r]], axis=1)
        return signals[:, self.rows.estimate.start : self._f.stop]

    def _compared(self, reports: Floats) -> Floats:
        """The part of a report, or of a broadcast, that d is made from: x − f."""
        half = reports.shape[-2] // 2
        return reports[..., :half, :] - reports[..., half:, :]

    def x_bar(self, averages: Floats) -> Floats:
        """What the traces show of broadcasts, a row each: x̄ if a report begins with x, and otherwise NaN."""
        if type(self)._report_from is OptimalLaw._report_from:
            return averages[:, self._own]
        return np.full((len(averages), self._n), np.nan)

    def report(self, signals: Floats, start: int, stop: int) -> Floats:
        """The reports from `next_stamp` up to the tick `stop`, out of signals whose first tick is `start`."""
        if self.triggers:
            self.triggers.note_acknowledged(self.inbox.held, self.sent)
        reports = self._report_from(signals[self.next_stamp - start : stop - start : self._period])
        self.sent.add(self._compared(reports))
        self.next_stamp += self._period * len(reports)
        if self._all_states == self._n:
            return reports
        # The other kinds' rows are zero, so that the aggregator's one sum is every kind's average.
        whole = np.zeros((len(reports), 2, self._all_states, reports.shape[2]))
        whole[:, :, self._own] = reports.reshape(len(reports), 2, self._n, -1)
        return whole.reshape(len(reports), -1, reports.shape[2])

    def choose_senders(self, decide: Callable[[Floats], Mask] | None) -> Mask:
        """Who sends the report that was just made. `decide` overrules the trigger, given what each is worth."""
        assert self.triggers
        own = self.sent.at(self.next_stamp - self._period)[:-1]
        worth = self.triggers.worth(own)
        senders = decide(worth) if decide else worth > self.triggers.threshold
        self.triggers.note_sent(own, senders)
        return senders

    # Broadcasts

    def _deviations(self, own: Floats, share: Floats) -> Floats:
        """The `learnt` rows at the stamp, from the `_compared` parts of an agent's report and of μ × the broadcast."""
        return np.vstack([own - share[self._own], share]) if self._centre else own - share

    def _uptake_matrix(self, age: int) -> tuple[Floats, Floats, Floats]:
        """d = Aᵃᵍᵉ (own − μ × average) is linear in an agent's own report and its μ, so one matrix serves all agents.

        Returns that matrix, a view of its column for μ, and the matrix that makes that column from a broadcast.
        """
        both = np.linalg.matrix_power(self._drift(), age - self._lead) @ self._at_stamp
        matrix = np.array(both[:, : self._n + 1], order="F")
        return matrix, matrix[:, -1], both[:, self._n :].copy()

    def take_up(self, tick: int, learnt: Floats) -> None:
        """Take the next broadcast from the inbox. It sets the `learnt` rows of the agents to whom it is news."""
        _, stamp, average, to, used = self.inbox.waiting.popleft()
        agents = np.frombuffer(to, INDEX).astype(np.intp) if to else None
        if used:  # An agent goes by what the aggregator used for it, in place of its own report.
            columns = self._compared(np.frombuffer(used, DOUBLE).reshape(len(average), -1))
            self.sent.replace(stamp, slice(None) if agents is None else agents, columns[self._own])
        agents = self.inbox.deliver(stamp, agents)
        if agents is not None and not len(agents):
            return
        matrix, column, from_average = self._at_age(tick - stamp)
        from_average.dot(average, column)
        if agents is None:
            matrix.dot(self.sent.at(stamp), learnt)
        else:
            learnt[:, agents] = matrix.dot(self.sent.at(stamp).take(agents, 1))
        self.uptakes.append((tick, stamp, average, agents))


class NaiveLaw(OptimalLaw):
    """u = F̂ (x(s) − μ x̄(s)): the delay-free law [5] on stale data, with no predictor."""

    def input(self, signals: Floats) -> Floats:
        return self._gain @ signals[self._d]

    def _drift(self) -> Floats:
        return np.eye(self._n)

    def _compared(self, reports: Floats) -> Floats:
        return reports[..., : self._n, :]


class NoControl(OptimalLaw):
    """u = 0."""

    coordinates = False

    def input(self, signals: Floats) -> Floats:
        return np.zeros_like(signals[self.rows.u])


class UncoordinatedLaw(OptimalLaw):
    """u = F̂ x: local LQR, which ignores the constraint. It has no exchange to wait for, so it acts on every tick."""

    follows_hold = coordinates = False

    def input(self, signals: Floats) -> Floats:
        return self._gain @ self._less_g(signals[self.rows.estimate], signals)


LAWS: dict[str, type[OptimalLaw]] = {
    "optimal": OptimalLaw,
    "naive": NaiveLaw,
    "none": NoControl,
    "uncoordinated": UncoordinatedLaw,
}


def law_class(name: object) -> type[OptimalLaw]:
    """A user's own law runs on top of the optimal one, which sends its reports and tells it the optimal input."""
    return LAWS.get(name, OptimalLaw) if isinstance(name, str) else OptimalLaw
