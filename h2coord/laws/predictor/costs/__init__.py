"""The exact costs of the paper's law: of a run's measured window, and in the long run. This loads SciPy."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from h2coord.laws.base import ExactCosts
from h2coord.scenario.scenario import Scenario
from h2coord.theory.discrete import ExchangeSettings
from h2coord.theory.imbalance import imbalance_under_loss
from h2coord.theory.plant import AssumptionError
from h2coord.theory.steady import exchange_cost, shared_noise_cost

if TYPE_CHECKING:
    from h2coord.metrics.record import Record
    from h2coord.results.expectation import Expectation
    from h2coord.results.window import Prediction


class PredictorCosts(ExactCosts):
    def of_run(self, expected: "Expectation", record: "Record") -> "Prediction":
        # A design needs only the long run, and starts sooner without these modules.
        from h2coord.laws.predictor.costs.window import Window
        from h2coord.results.window import UnknownCost, predict_mixed

        fleet = expected.fleet
        has_stale_reports = bool(record.messages.rounds.incomplete)
        if expected.is_triggered:
            raise UnknownCost("when an agent reports depends on its state")
        if expected.has_own_aggregator:
            raise UnknownCost("the aggregator is your own")
        if record.why_unpredictable:
            raise UnknownCost(record.why_unpredictable)
        if expected.design.why_no_cost:
            raise UnknownCost(expected.design.why_no_cost)
        if fleet.correlation and has_stale_reports:
            raise UnknownCost("the disturbances are correlated, and some rounds lacked a report")
        if fleet.is_mixed:
            if has_stale_reports or not record.on_time:
                raise UnknownCost("some messages were lost or later than the delay, with several kinds or a penalty")
            return predict_mixed(fleet.law, fleet, expected.timing, expected.x0, expected.set_point, record)
        if has_stale_reports and not record.staleness:
            raise UnknownCost("the account of the stale reports is missing")
        gamma0_sq = expected.design.gamma0_sq
        assert gamma0_sq is not None
        x0 = expected.x0[0]  # There is an entry for each kind, and this fleet has one.
        window = Window(fleet, gamma0_sq, expected.timing, x0, expected.set_point, expected.acknowledged, record)
        return window.predict()

    def long_run(self, scenario: Scenario, exchange: ExchangeSettings | None) -> float | None:
        if exchange is None or scenario.design.why_no_cost:
            return None
        fleet = scenario.fleet
        loses_reports = any(senders.loss for senders in exchange.senders)
        if fleet.correlation and loses_reports and len(exchange.senders) > 1:
            return None
        design = scenario.design
        if fleet.is_mixed or design.gamma0_sq is None:
            return design.total_cost_at_tick if exchange.is_on_time else None
        kalman_filter = scenario.discrete.filter
        error_covariance = kalman_filter.error if kalman_filter else None
        try:
            local_cost = exchange_cost(scenario.plant, exchange, error_covariance)
        except AssumptionError:  # Double precision cannot verify the figure.
            return None
        if not (fleet.correlation and loses_reports):
            return float(fleet.agent_costs(design.gamma0_sq, local_cost).sum())
        independent = replace(fleet, correlation=None)
        shared_intensity = fleet.average_intensity - independent.average_intensity
        of_own_noise = independent.agent_costs(design.gamma0_sq, local_cost).sum()
        return float(of_own_noise + shared_intensity * shared_noise_cost(scenario.plant, exchange))

    def long_run_imbalance(self, scenario: Scenario, exchange: ExchangeSettings | None) -> float | None:
        if scenario.fleet.is_mixed:
            mean_square = scenario.design.u_bar_mean_square
            return None if mean_square is None else math.sqrt(max(mean_square, 0))
        assert exchange
        return imbalance_under_loss(scenario.fleet, exchange)
