"""A scenario's exact long-run cost and imbalance, where its network is steady enough to need no run."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.netsim.impairments import Latency, Loss, Settings, switched_on
from h2coord.scenario.scenario import Scenario
from h2coord.theory.discrete import ExchangeSettings, Senders
from h2coord.theory.imbalance import mean_square_imbalance
from h2coord.theory.mixed import local_law
from h2coord.theory.mixed_costs import MixedCosts, noise_costs
from h2coord.theory.plant import AssumptionError
from h2coord.theory.steady import exchange_cost

MAX_UPLINK_LOSSES = 200
# The keys that the closed form takes as real numbers, and their names in `ExchangeSettings`.
QUANTITIES = {
    "exchange.delay": "delay",
    "exchange.period": "period",
    "network.downlink.loss": "loss",
    "network.uplink.loss": "uplink_loss",
    "network.downlink.latency": "latency",
    "network.uplink.latency": "uplink_latency",
}


def closed_form(scenario: Scenario) -> ExchangeSettings | None:
    """The scenario's exchange at its tick, unless its links do more than lose independently and delay evenly."""
    agents, reporting, timing = scenario.agents, scenario.reporting, scenario.timing
    # A link with nothing wrong yet has no rule, but may already say that its losses would be shared.
    shared = scenario.resolved["network"]["uplink"].get("shared")
    everyone: dict[str, Settings] = {"uplink": {"shared": shared}, "downlink": {}}
    losses = np.zeros(agents.count)
    for direction, rules in scenario.network.items():
        for rule in rules:
            if rule.start or rule.stop < math.inf or set(switched_on(rule.settings)) - {Loss, Latency}:
                return None
            if rule.agents is None:
                everyone[direction] = {**everyone[direction], **rule.settings}
            elif direction == "downlink" or set(rule.settings) - {Loss.key} or everyone[direction].get("shared"):
                return None
            if direction == "uplink" and Loss.key in rule.settings:
                losses[slice(None) if rule.agents is None else rule.agents] = rule.settings[Loss.key]
    up, down = (settings.get(Latency.key) for settings in everyone.values())
    chances, group = np.unique(losses, return_inverse=True)
    if any(model and model.distribution != "constant" for model in (up, down)) or len(chances) > MAX_UPLINK_LOSSES:
        return None
    if reporting.trigger is not None or reporting.aggregator:
        return None
    intensity = scenario.fleet.intensity if np.any(agents.noise) else np.ones(agents.count)
    sums = (np.bincount(group, weights).tolist() for weights in (None, intensity, intensity * agents.weights**2))
    return replace(
        scenario.exchange,
        loss=everyone["downlink"].get(Loss.key, 0.0),
        latency=(down.offset + down.value) * timing.tick_s if down else 0.0,
        uplink_latency=(up.offset + up.value) * timing.tick_s if up else 0.0,
        senders=tuple(map(Senders, chances.tolist(), *sums)),
        shared_uplink=bool(everyone["uplink"].get("shared")),
        shared_downlink=bool(scenario.resolved["network"]["downlink"].get("shared")),
        deadline=scenario.resolved["exchange"].get("deadline"),
        acknowledged=reporting.acknowledge,
    )


def with_quantity(exchange: ExchangeSettings, quantity: str, value: float) -> ExchangeSettings:
    """`quantity` is one of `QUANTITIES`' values. An uplink loss is set for every agent."""
    if quantity == "uplink_loss":
        return replace(exchange, senders=tuple(some._replace(loss=value) for some in exchange.senders))
    changed: dict[str, Any] = {quantity: value}
    return replace(exchange, **changed)


def missed_deadline(exchange: ExchangeSettings) -> str | None:
    if exchange.misses_deadline:
        return f"Every report misses its deadline. Set exchange.deadline to {exchange.uplink_latency:g} s or more."
    return None


def why_not_known(scenario: Scenario) -> str | None:
    """Why a scenario has no `long_run_cost`, if its settings alone tell."""
    agents, reporting = scenario.agents, scenario.reporting
    obstacles = {
        "other true plants": agents.plants,
        "departures": agents.departures,
        "a set-point": agents.total,
        "a recorded disturbance": agents.disturbance,
        "limits": agents.limits is not None,
    }
    if scenario.law not in ("none", "uncoordinated"):
        obstacles |= {
            "this law": scenario.law != "optimal",
            "a trigger": reporting.trigger is not None,
            "your own aggregator": reporting.aggregator,
        }
    return next((what for what, applies in obstacles.items() if applies), None)


def _without_exchange(scenario: Scenario) -> MixedCosts:
    """For the laws "none" and "uncoordinated"."""
    fleet = scenario.fleet
    return noise_costs(local_law(fleet.kinds, fleet.weights, controls=scenario.law == "uncoordinated"), fleet.intensity)


def long_run_cost(scenario: Scenario, exchange: ExchangeSettings | None = None) -> float | None:
    """The exact total at the tick, where it is known without a run."""
    fleet, design = scenario.fleet, scenario.design
    if why_not_known(scenario):
        return None
    if scenario.law in ("none", "uncoordinated"):
        return _without_exchange(scenario).total(fleet.penalty)
    if (exchange := exchange or closed_form(scenario)) is None:
        return None
    if fleet.is_mixed or design.gamma0_sq is None:
        is_lossless = not (exchange.loss or any(some.loss for some in exchange.senders))
        on_time = not exchange.misses_deadline and exchange.age_when_used(exchange.uplink_latency) == exchange.delay
        return design.total_cost_at_tick if is_lossless and on_time else None
    try:
        local = exchange_cost(scenario.plant, exchange, found.error if (found := scenario.discrete.filter) else None)
    except AssumptionError:
        return None
    return float(fleet.agent_costs(design.gamma0_sq, local).sum())


def long_run_imbalance(scenario: Scenario, exchange: ExchangeSettings | None = None) -> float | None:
    """The exact RMS of ū, for a scenario that has a `long_run_cost`. None if lost reports have a part in it."""
    fleet = scenario.fleet
    if scenario.law in ("none", "uncoordinated"):
        return math.sqrt(max(_without_exchange(scenario).imbalance, 0))
    if fleet.is_mixed:
        return math.sqrt(max(scenario.design.u_bar_mean_square, 0))
    exchange = exchange or closed_form(scenario)
    assert exchange
    return imbalance_from_loss(scenario, exchange, fleet.intensity)


def imbalance_from_loss(scenario: Scenario, exchange: ExchangeSettings, intensity: Floats) -> float | None:
    """As `long_run_imbalance`, for the optimal law and one kind."""
    losses, timing = [some.loss for some in exchange.senders], scenario.timing
    is_idle = exchange.loss == 1 or min(losses) == 1 or exchange.misses_deadline
    if is_idle or scenario.agents.count == 1:
        return 0.0
    loss = 0 if exchange.shared_downlink else exchange.loss
    if max(losses) and (loss or not (exchange.acknowledged or exchange.shared_uplink)):
        return None
    age = round(exchange.age_when_used(exchange.uplink_latency) / timing.tick_s)
    weights = scenario.fleet.weights
    return math.sqrt(
        mean_square_imbalance(scenario.discrete, weights, intensity, period=timing.period, age=age, loss=loss)
    )
