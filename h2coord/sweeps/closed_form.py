"""A scenario's exact long-run cost and imbalance, where its network is steady enough to need no run."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from h2coord.netsim.impairments import Latency, Loss, Settings, switched_on
from h2coord.scenario.scenario import Scenario
from h2coord.theory.discrete import ExchangeSettings, Senders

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
    law = scenario.control_law
    obstacles["this law"] = law.costs() is None
    if law.uses_broadcasts:
        obstacles["a trigger"] = reporting.trigger is not None
        obstacles["your own aggregator"] = reporting.aggregator is not None
    return next((what for what, applies in obstacles.items() if applies), None)


def long_run_cost(scenario: Scenario, exchange: ExchangeSettings | None = None) -> float | None:
    """The exact total at the tick, where it is known without a run. `exchange` takes the place of the scenario's."""
    _ = scenario.design  # It refuses a plant that double precision cannot handle.
    costs = scenario.control_law.costs()
    if costs is None or why_not_known(scenario):
        return None
    return costs.long_run(scenario, exchange or closed_form(scenario))


def long_run_imbalance(scenario: Scenario, exchange: ExchangeSettings | None = None) -> float | None:
    """The exact RMS of ū, for a scenario that has a `long_run_cost`. None if that is not known."""
    costs = scenario.control_law.costs()
    return costs.long_run_imbalance(scenario, exchange or closed_form(scenario)) if costs else None
