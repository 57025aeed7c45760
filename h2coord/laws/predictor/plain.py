"""The H²-optimal law for one agent, written to be read. Numbers in brackets are the paper's equations.

Every agent has the same plant [1], which over one tick is

    x ← A x + Bu u + noise

and together they must keep Σ μᵢuᵢ = 0 [3]. If agent i knew the average x̄ = Σ μⱼxⱼ at once, the best input would be

    u = F (x − μ x̄)                                                                   [5]

with F the gain that it would use alone. It learns x̄ only late, or now and then, so it applies F to its best prediction
of x − μ x̄. That is [15] for a delay, and [19] and [20] for a period.

To predict, the agent splits its state in two. The part f is the response to its own inputs, which it knows exactly.
The rest, x − f, is the response to the noise. It reports x and f, and the aggregator broadcasts their weighted sums.
From a broadcast stamped s, the agent learns how its own noise differed from its share of everyone's:

    d(s) = (x(s) − f(s)) − μ (x̄(s) − f̄(s))

The agent must not act on its noise since s: the others do not know of it yet, so they could not cancel that input in
the sum. So d only drifts with the plant, and

    u(t) = F (f(t) + A^(t−s) d(s))

The sum f + A^(t−s) d is the predictor [16]. The weighted sum of d over the agents is zero, which keeps the constraint.

Two additions are not in the paper. If a report is lost, the aggregator uses an older one, and that sum is no longer
zero. An acknowledgement tells the agent what was used, and it takes that for its own x(s) and f(s). Then it may as well
stay silent on purpose: with a trigger, it reports only when the aggregator's picture of x − f is wrong by enough.

An input on the side, such as a share of a set-point, is no disturbance to be fought. So the response g to it is left
out of f. If the input is clipped, f follows what was really applied.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats


class Report(NamedTuple):
    """An agent's x and f at the tick `stamp`. A broadcast has the same form, and holds x̄ and f̄."""

    stamp: int
    x: Floats
    f: Floats


@dataclass(frozen=True)
class Trigger:
    """News e is sent if e' worth e > threshold."""

    worth: Floats
    threshold: float


def carry_forward(A: Floats, ticks: int) -> Floats:
    """The matrix that takes a report [x; f] on by so many ticks, to stand in for a missing one."""
    return np.asarray(np.kron(np.eye(2), np.linalg.matrix_power(A, ticks)), float)


class PlainAgent:
    """Each tick, call `observe`, then `receive` with whatever has arrived, and then `act`. Times are ticks."""

    def __init__(
        self,
        A: Floats,
        Bu: Floats,
        gain: Floats,
        weight: float,
        *,
        period: int,
        delay: int,
        control_step: int,
        trigger: Trigger | None = None,
    ) -> None:
        self.A, self.Bu, self.F, self.mu = A, Bu, gain, weight
        self.period, self.delay, self.control_step = period, delay, control_step
        self.trigger = trigger
        self.tick = 0
        self.f = np.zeros(len(A))
        self.d = np.zeros(len(A))
        """d(s), carried forward to now."""
        self.g = np.zeros(len(A))
        self.u = np.zeros(len(gain))
        self.stamp = -1
        """Of the broadcast in use."""
        self.sent: dict[int, Report] = {}
        self.arrived: dict[int, Report] = {}
        self.known = np.zeros(len(A))
        """With a trigger: x − f as the aggregator knows it, provided that the report stamped `last_sent` arrived."""
        self.last_sent = -1

    def observe(self, x: Floats) -> Report | None:
        """Take this tick's state. Returns a report if one is due."""
        if self.tick % self.period:
            return None
        self.sent[self.tick] = report = self._report(x.copy())
        news = (report.x - report.f) - self.known
        if self.trigger and not news @ self.trigger.worth @ news > self.trigger.threshold:
            return None
        self.known, self.last_sent = report.x - report.f, self.tick
        return report

    def _report(self, x: Floats) -> Report:
        return Report(self.tick, x, self.f)

    def receive(self, average: Report, used: Report | None = None) -> None:
        """A broadcast is of use only beside the agent's own report of that stamp, and only while it is the newest.

        `used` is the acknowledgement: what the aggregator took in place of that report.
        """
        if average.stamp in self.sent:
            self.arrived[average.stamp] = average
            self.sent[average.stamp] = used or self.sent[average.stamp]

    def act(self, side: Floats | float = 0, low: Floats | float = -np.inf, high: Floats | float = np.inf) -> Floats:
        """The input for this tick. With a zero-order hold the law's part changes only once a period, as in [19]."""
        self._use_newest_broadcast()
        if self._is_control_instant():
            self.u = self.F @ (self.f - self.g + self.d)  # [15], [19] and [20]
        applied = np.clip(self.u + side, low, high)
        self.f = self.A @ self.f + self.Bu @ applied  # The integral in [16]
        self.g = self.A @ self.g + self.Bu @ np.broadcast_to(side, self.u.shape)
        self.d, self.known = self.A @ self.d, self.A @ self.known
        self.tick += 1
        return applied

    def _is_control_instant(self) -> bool:
        return (self.tick - self.delay) % self.control_step == 0

    def _use_newest_broadcast(self) -> None:
        due = [stamp for stamp in self.arrived if stamp + self.delay <= self.tick]
        if not (due and self._is_control_instant()):
            return
        self.stamp = s = max(due)
        own, average = self.sent[s], self.arrived[s]
        self._learn(own.x - own.f, average.x - average.f, self.tick - s)
        if s >= self.last_sent:  # If that report was lost, its news is news again.
            self.known = np.linalg.matrix_power(self.A, self.tick - s) @ (own.x - own.f)
        self.sent = {stamp: report for stamp, report in self.sent.items() if stamp > s}
        self.arrived = {stamp: report for stamp, report in self.arrived.items() if stamp > s}

    def _learn(self, own: Floats, average: Floats, age: int) -> None:
        self.d = np.linalg.matrix_power(self.A, age) @ (own - self.mu * average)  # The first term of [16]
