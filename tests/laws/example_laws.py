"""Laws that use the parts of the interface that no shipped law uses. The conformance suite runs these too."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from h2coord.laws import LAWS
from h2coord.laws.aggregating import AggregatorHalf, WeightedSum
from h2coord.laws.base import AgentsHalf, Feature, Law, LinearHalf
from h2coord.laws.deviations import Deviations
from h2coord.laws.formats import MessageFormat, Per


class CompactAgents(LinearHalf):
    def __init__(self, group):
        super().__init__(group)
        n = self.n = self.design.states
        self.rows = 2 * n
        own, average = np.split(np.eye(n + self.design.all_states), [n])
        at_stamp = own - average[self.design.kind_states]
        self.deviations = Deviations(group, lambda reports: reports, at_stamp, self.design.A)

    def report_rounds(self, states):
        x, f, _ = np.split(states, 3, axis=1)
        self.deviations.remember(x - f)
        return x - f

    def receive(self, broadcast, state):
        self.deviations.receive(broadcast, state[2 * self.n :])

    def feedback(self, state):
        _, f, d = np.split(state, 3)
        return self.design.gain @ (f + d)

    def propagate(self, state, u):
        _, f, d = np.split(state, 3)
        return np.vstack([self.design.A @ f + self.design.Bu @ u, self.design.A @ d])


class Compact(Law):
    """The paper's law with half the numbers, as it reports only x − f. Each kind keeps the constraint by itself."""

    report_format = MessageFormat(free=Per.STATE)
    broadcast_format = report_format
    features = frozenset({Feature.KINDS, Feature.ZERO_ORDER_HOLD, Feature.ACKNOWLEDGEMENT, Feature.DEPARTURES})
    sums_reports = True
    keeps_constraint = True

    def agents(self, group):
        return CompactAgents(group)

    def aggregator(self, design):
        A, _ = design.side_by_side()
        return WeightedSum(design, np.linalg.matrix_power(A, design.period))


class SmoothedAgents(AgentsHalf):
    def __init__(self, group):
        super().__init__(group)
        self.offset = np.zeros((self.design.inputs, self.design.size))
        self.last_input = np.zeros_like(self.offset)

    def report(self, stamp, state):
        return np.vstack([self.design.gain @ state, self.last_input])

    def receive(self, broadcast, state):
        agents = slice(None) if broadcast.agents is None else broadcast.agents
        self.offset[:, agents] = broadcast.values[:-1, None] * broadcast.values[-1]

    def act(self, tick, state):
        wanted = self.design.matrices["softer_gain"] @ state - np.tanh(self.offset)
        return wanted + self.group.share_at(tick)

    def applied(self, u):
        self.last_input = u.copy()


class SmoothedLargest(AggregatorHalf):
    def __init__(self, design):
        super().__init__(design)
        self.smoothed = np.zeros(design.inputs)

    def combine(self, closed):
        wanted, applied = np.split(closed.reports, 2)
        self.smoothed = (self.smoothed + (wanted + applied).max(axis=1)) / 2
        return np.append(self.smoothed, len(closed.agents) / self.design.count)


class Smoothed(Law):
    """A poor law that is not linear, and has its own design, an aggregator with memory, and unlike messages."""

    report_format = MessageFormat(wanted=Per.INPUT, applied=Per.INPUT)
    broadcast_format = MessageFormat(largest=Per.INPUT, share_heard=1)
    features = frozenset({Feature.KINDS, Feature.PENALTY, Feature.SET_POINT, Feature.DEPARTURES})
    can_export = True

    def design(self, shared, scenario):
        return replace(shared, kinds=[replace(kind, matrices={"softer_gain": kind.gain / 2}) for kind in shared.kinds])

    def agents(self, group):
        return SmoothedAgents(group)

    def aggregator(self, design):
        return SmoothedLargest(design)


EXAMPLES = {"compact": "examples:Compact", "smoothed": "examples:Smoothed"}


@pytest.fixture(autouse=True)
def examples_registered(monkeypatch):
    """They are registered in this process only, so they can run only with the transport "inprocess"."""
    monkeypatch.setitem(sys.modules, "h2coord.laws.examples", sys.modules[__name__])
    for name, home in EXAMPLES.items():
        monkeypatch.setitem(LAWS, name, home)
