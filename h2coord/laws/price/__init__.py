"""The price law: the aggregator finds the price at which unlike agents, each within its limits, meet the total.

Each agent applies u = clip(F̂ c + w D λ), where c is its predicted state and λ is the price. The aggregator keeps a
twin of every agent, and broadcasts a plan of prices at which the twins meet the set-point.
docs/explanation/price.md derives it.

| file | holds |
| --- | --- |
| `follower` | How an agent follows a plan. An agent and its twin both run this code. Read it first |
| `agents` | The agents' half, which workers and devices run |
| `aggregator` | The aggregator's half: the twins, and who is heard, missed or gone |
| `clearing` | The search for one price |
| `device.c`, `device.h`, `c_form` | One agent's law in C, and the constants that it needs |
| `costs/` | The exact costs, and whether the loop is stable |
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from h2coord.laws.aggregating import AggregatorHalf
from h2coord.laws.base import AgentsHalf, ExactCosts, Feature, Group, Law, LinearForm
from h2coord.laws.c_form import CForm
from h2coord.laws.design import LawDesign
from h2coord.laws.formats import MessageFormat, Per
from h2coord.laws.price.agents import PriceAgents
from h2coord.laws.price.follower import SLOPE

if TYPE_CHECKING:
    from h2coord.scenario.scenario import Scenario


class PriceLaw(Law):
    report_format = MessageFormat(x=Per.STATE)
    broadcast_format = MessageFormat(prices=Per.PLANNED_INPUT)
    acknowledgement_format = MessageFormat(x=Per.STATE, tick=1, standing=1)
    """The twin's state, the tick on which the twin has that state, and the agent's `Standing`."""
    features = frozenset(
        {
            Feature.KINDS,
            Feature.UNLIKE_PLANTS,
            Feature.SET_POINT,
            Feature.ACKNOWLEDGEMENT,
            Feature.DEPARTURES,
            Feature.EXTERNAL_AGENTS,
        }
    )
    alternative = "It is not derived for that, so run without it, or choose another law."
    can_export = True
    has_plan = True
    is_deterministic = True
    linear_form = LinearForm.PRICED

    def design(self, shared: LawDesign, scenario: "Scenario") -> LawDesign:
        """Add w D, by which each input rises with its price. A missed agent is always told its twin's state."""
        kinds = []
        for kind, (local, _) in zip(shared.kinds, scenario.fleet.kinds, strict=True):
            weights = shared.weight_norm * kind.weights[:, None]
            slopes = weights / np.diagonal(local.input_weight, axis1=-2, axis2=-1)
            kinds.append(replace(kind, by_agent={SLOPE: slopes}))
        return replace(shared, kinds=kinds, acknowledge=True)

    def agents(self, group: Group) -> AgentsHalf:
        return PriceAgents(group)

    def aggregator(self, design: LawDesign) -> AggregatorHalf:
        from h2coord.laws.price.aggregator import PriceAggregator

        return PriceAggregator(design)

    def costs(self) -> ExactCosts:
        from h2coord.laws.price.costs import PriceCosts

        return PriceCosts()

    def c_form(self, design: LawDesign) -> CForm:
        from h2coord.laws.price.c_form import price_in_c

        return price_in_c(design)
