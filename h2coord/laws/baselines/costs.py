"""The exact costs of the laws that make no use of the network. This loads SciPy."""

import math

from h2coord.laws.base import ExactCosts
from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.window import Prediction, UnknownCost, predict_mixed
from h2coord.scenario.scenario import Scenario
from h2coord.theory.discrete import ExchangeSettings
from h2coord.theory.mixed import local_law


class CostsWithoutExchange(ExactCosts):
    def __init__(self, *, controls: bool) -> None:
        """`controls` is True for local LQR, and False for no control."""
        self._controls = controls

    def of_run(self, expected: Expectation, record: Record) -> Prediction:
        fleet = expected.fleet
        if not fleet.suits_paper:
            raise UnknownCost("the plants come from parameters or are not stable")
        law = local_law(fleet.kinds, fleet.weights, controls=self._controls)
        return predict_mixed(law, fleet, expected.timing, expected.x0, expected.set_point, record)

    def long_run(self, scenario: Scenario, exchange: ExchangeSettings | None) -> float | None:
        if not scenario.fleet.suits_paper:
            return scenario.fleet.total_alone(controls=self._controls)
        return scenario.fleet.costs_without_exchange(controls=self._controls).total(scenario.penalty)

    def long_run_imbalance(self, scenario: Scenario, exchange: ExchangeSettings | None) -> float | None:
        if not scenario.fleet.suits_paper:
            return None if self._controls else 0.0
        return math.sqrt(max(scenario.fleet.costs_without_exchange(controls=self._controls).imbalance, 0))
