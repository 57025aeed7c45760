"""A scenario's exact long-run cost and imbalance, where its network is steady enough to need no run."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.netsim.impairments import Latency, Loss, Medium, Retries, Settings, switched_on
from h2coord.scenario.network import has_medium_or_retries
from h2coord.scenario.scenario import Scenario
from h2coord.theory.discrete import ExchangeSettings, Senders

# The closed form takes the agents in groups with the same chance of losing a report, and at most this many groups.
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
    """Return the scenario's exchange at its tick, or None if its links do more than lose and delay evenly.

    Losses must be independent from one message to the next, and latencies constant.
    """
    exchange = closed_form_or_reason(scenario)
    return None if isinstance(exchange, str) else exchange


def closed_form_or_reason(scenario: Scenario) -> ExchangeSettings | str:
    """As `closed_form`, with a clause to follow "because" in place of None."""
    reporting = scenario.reporting
    if reporting.trigger is not None or reporting.aggregator:
        return "the scenario has a trigger or an aggregator of your own"
    links = _steady_links(scenario)
    if links is None:
        return "the links differ, change, or do more than lose and delay messages"
    uplink, downlink, report_losses = links

    latencies = (uplink.get(Latency.key), downlink.get(Latency.key))
    if any(model and model.distribution != "constant" for model in latencies):
        return "a latency is not constant"
    senders = _senders(scenario, report_losses)
    if senders is None:
        return f"the agents have more than {MAX_UPLINK_LOSSES} different losses"

    exchange = replace(
        scenario.exchange,
        loss=downlink.get(Loss.key, 0.0),
        latency=_latency_s(downlink, scenario.timing.tick_s),
        uplink_latency=_latency_s(uplink, scenario.timing.tick_s),
        senders=senders,
        shared_uplink=bool(uplink.get("shared")),
        shared_downlink=bool(scenario.resolved["network"]["downlink"].get("shared")),
        deadline=scenario.resolved["exchange"].get("deadline"),
        acknowledged=reporting.acknowledge,
    )
    if not has_medium_or_retries(scenario.network):
        return exchange
    from h2coord.sweeps.contention import with_contention  # Other scenarios start sooner without this module.

    return with_contention(exchange, uplink, downlink)


def _steady_links(scenario: Scenario) -> tuple[Settings, Settings, Floats] | None:
    """Return the settings of everyone's uplink and downlink, and each agent's chance of losing a report.

    Returns None if a rule lasts only for a time, or has an impairment that `closed_form` does not cover, or if agents
    differ in anything but an independent loss on the uplink.
    """
    # A link with nothing wrong yet has no rule, but may already say that its losses would be shared.
    shared = scenario.resolved["network"]["uplink"].get("shared")
    everyone: dict[str, Settings] = {"uplink": {"shared": shared}, "downlink": {}}
    report_losses = np.zeros(scenario.agents.count)
    for direction, rules in scenario.network.items():
        for rule in rules:
            is_temporary = rule.start != 0 or rule.stop < math.inf
            other_impairments = set(switched_on(rule.settings)) - {Loss, Latency, Medium, Retries}
            if is_temporary or other_impairments:
                return None
            sets_only_uplink_loss = direction == "uplink" and set(rule.settings) <= {Loss.key}
            if rule.agents is None:  # The rule is for every agent.
                everyone[direction] = {**everyone[direction], **rule.settings}
            elif not sets_only_uplink_loss or everyone[direction].get("shared"):
                return None
            if direction == "uplink" and Loss.key in rule.settings:
                agents = slice(None) if rule.agents is None else rule.agents
                report_losses[agents] = rule.settings[Loss.key]
    return everyone["uplink"], everyone["downlink"], report_losses


def _senders(scenario: Scenario, report_losses: Floats) -> tuple[Senders, ...] | None:
    """Group the agents by their chance of losing a report. Returns None if there are too many groups."""
    chances, group_of_agent = np.unique(report_losses, return_inverse=True)
    if len(chances) > MAX_UPLINK_LOSSES:
        return None
    agents = scenario.agents
    # Each agent's σ². A fleet with no noise counts as having equal noise.
    intensity = scenario.fleet.intensity if np.any(agents.noise) else np.ones(agents.count)
    sizes = np.bincount(group_of_agent).tolist()
    intensities = np.bincount(group_of_agent, intensity).tolist()
    intensities_in_average = np.bincount(group_of_agent, intensity * agents.weights**2).tolist()
    return tuple(map(Senders, chances.tolist(), sizes, intensities, intensities_in_average))


def _latency_s(link: Settings, tick_s: float) -> float:
    """Return a link's constant latency. Its model is in ticks."""
    model = link.get(Latency.key)
    return (model.offset + model.value) * tick_s if model else 0.0


def with_quantity(exchange: ExchangeSettings, quantity: str, value: float) -> ExchangeSettings:
    """Return the exchange with one of `QUANTITIES`' values changed. An uplink loss is set for every agent."""
    if quantity == "uplink_loss":
        return replace(exchange, senders=tuple(group._replace(loss=value) for group in exchange.senders))
    changed: dict[str, Any] = {quantity: value}
    return replace(exchange, **changed)


def missed_deadline(exchange: ExchangeSettings) -> str | None:
    """Return a warning if every report misses its deadline."""
    if exchange.misses_deadline:
        return f"Every report misses its deadline. Set exchange.deadline to {exchange.uplink_latency:g} s or more."
    return None


def are_messages_on_time(scenario: Scenario) -> bool:
    """Whether the network is sure to deliver every message within the delay."""
    exchange = closed_form(scenario)
    return exchange is not None and exchange.is_on_time


def why_not_known(scenario: Scenario) -> str | None:
    """Name what keeps a scenario from having a `long_run_cost`, if its settings alone tell."""
    agents = scenario.agents
    if agents.departures:
        return "departures"
    if agents.total:
        return "a set-point"
    if agents.disturbance:
        return "a recorded disturbance"
    if agents.limits is not None:
        return "limits"

    law = scenario.control_law
    if not (law.linear_form if agents.plants else law.costs()):
        return "this law"
    if law.uses_broadcasts and scenario.fleet.why_no_cost(covers_mixed=law.has_plan):
        return "a correlation beside sensors, kinds or a penalty"
    if law.uses_broadcasts and scenario.reporting.trigger is not None:
        return "a trigger"
    if law.uses_broadcasts and scenario.reporting.aggregator is not None:
        return "your own aggregator"
    if agents.plants and law.uses_broadcasts and not are_messages_on_time(scenario):
        return "other true plants on this network"
    return None


def long_run_cost(scenario: Scenario, exchange: ExchangeSettings | None = None) -> float | None:
    """The exact total at the tick, where it is known without a run. `exchange` takes the place of the scenario's."""
    _ = scenario.nominal_design  # Making the design refuses a plant that double precision cannot handle.
    if scenario.agents.plants:  # Their formula is for the scenario's own whole ticks.
        error = None if exchange or why_not_known(scenario) else scenario.model_error
        return error.total(scenario.penalty) if error else None
    costs = scenario.control_law.costs()
    if costs is None or why_not_known(scenario):
        return None
    return costs.long_run(scenario, exchange or closed_form(scenario))


def long_run_imbalance(scenario: Scenario, exchange: ExchangeSettings | None = None) -> float | None:
    """The exact RMS of ū, for a scenario that has a `long_run_cost`. None if that is not known."""
    if scenario.model_error and scenario.model_error.loop:
        if scenario.control_law.uses_broadcasts:  # With every message on time, the constraint holds for any plants.
            return 0.0
        return math.sqrt(max(scenario.model_error.loop.long_run.u_bar_mean_square, 0))
    costs = scenario.control_law.costs()
    return costs.long_run_imbalance(scenario, exchange or closed_form(scenario)) if costs else None


def why_no_cost_on_channel(scenario: Scenario) -> str:
    """Say why a scenario with a medium or retries has no `long_run_cost`, as a clause to follow "because"."""
    feature = why_not_known(scenario)
    if feature:
        return f"no formula covers {feature}"
    exchange = closed_form_or_reason(scenario)
    if isinstance(exchange, str):
        return exchange
    return scenario.design.why_no_cost or "no formula covers this fleet with messages that are lost or late"
