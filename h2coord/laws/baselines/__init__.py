"""The laws to compare against: the naive law, no control, and local control that ignores the constraint.

All three send the paper's messages, even where they make no use of them. A comparison then sees the same traffic and
the same faults under every law, and an external agent or a user's aggregator fits any of them.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from h2coord.laws.aggregating import AggregatorHalf, WeightedSum
from h2coord.laws.base import AgentsHalf, ExactCosts, Feature, Group, Law, LinearForm
from h2coord.laws.baselines.local import LocalAgents
from h2coord.laws.baselines.naive import NaiveAgents
from h2coord.laws.design import LawDesign, LocalDesign
from h2coord.laws.predictor import X_AND_F, PredictorAgents, sum_of_x_and_f, with_predictor_gains

if TYPE_CHECKING:
    from h2coord.scenario.scenario import Scenario


# A key in `LocalDesign.matrices`. It says that the paper's predictor cannot be run for this fleet.
LOCAL_ONLY = "local_only"


class Baseline(Law):
    """What the three share with the paper's law: its messages, its design and its aggregator."""

    report_format = X_AND_F
    broadcast_format = X_AND_F
    features = frozenset(Feature)
    sums_reports = True
    is_deterministic = True

    def design(self, shared: LawDesign, scenario: "Scenario") -> LawDesign:
        if scenario.fleet.suits_paper:
            return with_predictor_gains(shared, scenario)
        return replace(shared, kinds=[replace(kind, matrices={LOCAL_ONLY: np.ones(1)}) for kind in shared.kinds])

    def aggregator(self, design: LawDesign) -> AggregatorHalf:
        if all(map(_suits_paper, design.kinds)):
            return sum_of_x_and_f(design)
        return WeightedSum(design, carry=np.eye(2 * design.all_states))  # A missing report is held as it was.


class NaiveLaw(Baseline):
    features = frozenset(Feature) - {Feature.KINDS, Feature.PENALTY, Feature.UNLIKE_PLANTS}
    alternative = 'Compare with "uncoordinated" or "none".'
    keeps_constraint = True
    applies_gain = True
    linear_form = LinearForm.STALE

    def agents(self, group: Group) -> AgentsHalf:
        return NaiveAgents(group)


class NoControlLaw(Baseline):
    """u = 0, but for any share of the set-point."""

    is_stable = True
    uses_broadcasts = False
    is_idle = True
    linear_form = LinearForm.IDLE

    @property
    def title(self) -> str:
        return "no control"

    def agents(self, group: Group) -> AgentsHalf:
        if not _suits_paper(group.design):
            return LocalAgents(group, 0 * group.design.gain)
        return PredictorAgents(_with_zero_gains(group))

    def costs(self) -> ExactCosts:
        from h2coord.laws.baselines.costs import CostsWithoutExchange

        return CostsWithoutExchange(controls=False)


class UncoordinatedLaw(Baseline):
    """u = F̂ x: local LQR, which ignores the constraint. It has no exchange to wait for, so it acts on every tick."""

    follows_hold = False
    is_stable = True
    uses_broadcasts = False
    applies_gain = True
    linear_form = LinearForm.LOCAL

    def agents(self, group: Group) -> AgentsHalf:
        if not _suits_paper(group.design):
            return LocalAgents(group, group.design.gain)
        return PredictorAgents(_with_zero_gains(group), own_state_gain=group.design.gain)

    def costs(self) -> ExactCosts:
        from h2coord.laws.baselines.costs import CostsWithoutExchange

        return CostsWithoutExchange(controls=True)


def _suits_paper(design: LocalDesign) -> bool:
    return LOCAL_ONLY not in design.matrices


def _with_zero_gains(group: Group) -> Group:
    """Agents with this design go on reporting and listening, and act on none of it."""
    design = replace(group.design, gain=0 * group.design.gain)
    if design.centre:
        design = replace(design, centre=design.centre._replace(gain=0 * design.centre.gain))
    if design.private_gains is not None:
        design = replace(design, private_gains=0 * design.private_gains)
    return replace(group, design=design)
