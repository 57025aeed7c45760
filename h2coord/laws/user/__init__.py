"""A user's own law or aggregator, behind the same interface as any other law.

A user's law chooses only the input. The paper's law runs beneath it: that law sends the reports, follows the inputs
that were really applied, and so can always say what it would apply itself.
"""

from typing import TYPE_CHECKING, Any

from h2coord.laws.aggregating import AggregatorHalf
from h2coord.laws.base import AgentsHalf, Group, Law
from h2coord.laws.design import LawDesign
from h2coord.laws.predictor import PAPER_FEATURES, X_AND_F, sum_of_x_and_f, with_predictor_gains
from h2coord.laws.user.agents import user_agents

if TYPE_CHECKING:
    from h2coord.scenario.scenario import Scenario


class UserLaw(Law):
    report_format = X_AND_F
    broadcast_format = X_AND_F
    features = PAPER_FEATURES
    sums_reports = True

    def __init__(self, name: str, parameters: dict[str, Any] | None) -> None:
        super().__init__(name)
        self._parameters = parameters or {}

    @property
    def title(self) -> str:
        return f"law {self.name}"

    @property
    def plugin(self) -> str:
        return self.name

    def design(self, shared: LawDesign, scenario: "Scenario") -> LawDesign:
        return with_predictor_gains(shared, scenario)

    def agents(self, group: Group) -> AgentsHalf:
        return user_agents(group, self.name, self._parameters)

    def aggregator(self, design: LawDesign) -> AggregatorHalf:
        return sum_of_x_and_f(design)
