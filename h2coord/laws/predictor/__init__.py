"""The paper's law: each agent applies its local gain to a prediction of how it differs from the average.

| file | holds |
| --- | --- |
| `plain`, `plain_mixed` | The law for one agent, equation by equation. Read `plain` first. Devices run this form |
| `arrays`, `private_news` | The same law for many agents at once, which workers run |
| `design` | What the law adds to the design that every law gets |
| `device.c`, `device.h`, `c_form` | One agent's law in C, and the constants that it needs |
| `costs/` | Its exact costs |

The aggregator's half is the weighted sum of the reports, with stand-ins.
"""

from typing import TYPE_CHECKING

from h2coord.laws import LAW_FOR_ANY_FLEET
from h2coord.laws.aggregating import AggregatorHalf, WeightedSum
from h2coord.laws.base import AgentsHalf, ExactCosts, Feature, Group, Law, LinearForm, SingleAgent
from h2coord.laws.c_form import CForm
from h2coord.laws.design import LawDesign, LocalDesign
from h2coord.laws.formats import MessageFormat, Per
from h2coord.laws.predictor.arrays import PredictorAgents
from h2coord.laws.predictor.design import with_predictor_gains
from h2coord.laws.predictor.plain import carry_forward

if TYPE_CHECKING:
    from h2coord.scenario.scenario import Scenario

# Any other law may build on these parts, as the baselines and a user's law do.
__all__ = [
    "PAPER_FEATURES",
    "X_AND_F",
    "PredictorAgents",
    "PredictorLaw",
    "carry_forward",
    "sum_of_x_and_f",
    "with_predictor_gains",
]

# A report is an agent's state x and its forced response f. A broadcast is the weighted sum of those.
X_AND_F = MessageFormat(x=Per.STATE, f=Per.STATE)
# The paper's predictor needs one stable plant for each kind.
PAPER_FEATURES = frozenset(Feature) - {Feature.UNLIKE_PLANTS}


def sum_of_x_and_f(design: LawDesign) -> AggregatorHalf:
    """The weighted sum, in which a missing report's x and f both drift on with the open loop."""
    A, _ = design.side_by_side()
    return WeightedSum(design, carry_forward(A, design.period))


class PredictorLaw(Law):
    report_format = X_AND_F
    broadcast_format = X_AND_F
    features = PAPER_FEATURES
    alternative = f'Set it to "{LAW_FOR_ANY_FLEET}", or give each plant as one of [[kinds]].'
    sums_reports = True
    can_export = True
    accounts_for_stale_reports = True
    is_optimal = True
    is_stable = True
    is_deterministic = True
    keeps_constraint = True
    applies_gain = True
    linear_form = LinearForm.PREDICTED

    def design(self, shared: LawDesign, scenario: "Scenario") -> LawDesign:
        return with_predictor_gains(shared, scenario)

    def agents(self, group: Group) -> AgentsHalf:
        return PredictorAgents(group)

    def aggregator(self, design: LawDesign) -> AggregatorHalf:
        return sum_of_x_and_f(design)

    def device(self, design: LocalDesign, tick: int) -> SingleAgent:
        from h2coord.laws.predictor.device import PredictorDevice

        return PredictorDevice(design, tick)

    def costs(self) -> ExactCosts:
        from h2coord.laws.predictor.costs import PredictorCosts

        return PredictorCosts()

    def c_form(self, design: LawDesign) -> CForm:
        from h2coord.laws.predictor.c_form import predictor_in_c

        return predictor_in_c(design)
