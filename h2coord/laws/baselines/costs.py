"""The exact costs of the laws that make no use of the network. This loads SciPy."""

import math

from h2coord.laws.base import ExactCosts
from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.window import Prediction, UnknownCost, predict_mixed
from h2coord.scenario.scenario import Scenario
from h2coord.theory.discrete import ExchangeSettings
from h2coord.theory.fleet import Fleet
from h2coord.theory.mixed import local_law


class CostsWithoutExchange(ExactCosts):
    def __init__(self, *, controls: bool) -> None:
        """`controls` is True for local LQR, and False for no control."""
        self._controls = controls

    def of_run(self, expected: Expectation, record: Record) -> Prediction:
        fleet = expected.fleet
        if not fleet.suits_paper:
            raise UnknownCost("the plants come from parameters or are not stable")
        if self._lacks_penalty(fleet):
            raise UnknownCost("the disturbances are correlated, and there is a penalty")
        law = local_law(fleet.kinds, fleet.weights, controls=self._controls)
        return predict_mixed(law, fleet, expected.timing, expected.x0, expected.set_point, record)

    def long_run(self, scenario: Scenario, exchange: ExchangeSettings | None) -> float | None:
        if not scenario.fleet.suits_paper:
            return scenario.fleet.total_alone(controls=self._controls)
        if self._lacks_penalty(scenario.fleet):
            return None
        return scenario.fleet.costs_without_exchange(controls=self._controls).total(scenario.penalty)

    def long_run_imbalance(self, scenario: Scenario, exchange: ExchangeSettings | None) -> float | None:
        if not scenario.fleet.suits_paper:
            return None if self._controls else 0.0
        mean_square = scenario.fleet.imbalance_without_exchange(controls=self._controls)
        return None if mean_square is None else math.sqrt(mean_square)

    def _lacks_penalty(self, fleet: Fleet) -> bool:
        """A correlation changes no agent's own cost here. It does change ū, and so the penalty."""
        return bool(fleet.correlation and fleet.penalty and self._controls)
