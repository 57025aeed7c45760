"""The keys of [exchange] that are not times: the law, its penalty, and how reports are sent and combined."""

from dataclasses import dataclass

from h2coord.errors import ScenarioError
from h2coord.laws import DEFAULT_LAW, LAWS, law_named
from h2coord.laws.base import Feature, Law
from h2coord.scenario import values
from h2coord.scenario.agents import Agents
from h2coord.scenario.plugins import Plugin, read_plugin
from h2coord.scenario.table import Table


@dataclass(frozen=True)
class Reporting:
    acknowledge: bool
    """Whether an agent is told what was used in place of its report. Always true with a trigger."""
    trigger: float | None
    """An agent reports only news that is worth this much. With None it reports in every round."""
    aggregator: Plugin | None
    """The user's own, or None for the law's."""


def read_law(exchange: Table) -> str | Plugin:
    """Returns the name of a built-in law, or the user's own law."""
    law = exchange.raw("law")
    # A colon marks "module:Class".
    is_built_in = law is None or (isinstance(law, str) and ":" not in law)
    if not is_built_in:
        return read_plugin(exchange, "law", ("control", "control_all"), "parameters")
    try:
        return exchange.get("law", values.choice(*LAWS), DEFAULT_LAW)
    except ScenarioError as error:
        raise ScenarioError(f'{error} For your own law, write "module:Class".') from None


def implementation_of(law: str | Plugin) -> Law:
    return law_named(law.name, law.parameters) if isinstance(law, Plugin) else law_named(law)


def read_reporting(exchange: Table) -> Reporting:
    acknowledge = exchange.get("acknowledge", values.flag)
    trigger = exchange.get("trigger", values.non_negative)
    if trigger is not None:
        if acknowledge is False:
            raise exchange.error(
                "acknowledge", "with exchange.trigger, each silence would break the constraint. Remove this."
            )
        acknowledge = True

    aggregator = None
    if "aggregator" in exchange:
        aggregator = read_plugin(exchange, "aggregator", ("combine",), "aggregator_parameters")
    return Reporting(bool(acknowledge), trigger, aggregator)


def check_features(law: Law, exchange: Table, agents: Agents, *, kinds: int, reporting: Reporting) -> None:
    """Refuse a scenario that has a feature which its law lacks."""
    is_used = {
        Feature.KINDS: kinds > 1,
        Feature.PENALTY: "penalty" in exchange,
        Feature.ZERO_ORDER_HOLD: exchange.resolved["hold"] == "zoh",
        Feature.SET_POINT: agents.total is not None,
        Feature.TRIGGER: reporting.trigger is not None,
        Feature.ACKNOWLEDGEMENT: reporting.acknowledge,
        Feature.DEPARTURES: bool(agents.departures) or agents.on_lost == "continue",
        Feature.EXTERNAL_AGENTS: bool(agents.external),
        Feature.OWN_AGGREGATOR: reporting.aggregator is not None,
    }
    for feature in is_used:
        if is_used[feature] and feature not in law.features:
            raise exchange.error("law", f"there is no {law.title} for {feature.value}. {law.alternative}")


def check_mixed(exchange: Table, agents: Table, hold: str, cause: str) -> None:
    """Refuse what the theory of several kinds or a penalty does not cover. `cause` names which of the two applies."""
    if hold == "zoh":
        raise exchange.error("hold", f'the law for {cause} is derived for the optimal hold. Set "optimal".')
    cannot_leave = f"the law for {cause} depends on who is present, so no agent can leave."
    if "departures" in agents:
        raise agents.error("departures", f"{cannot_leave} Cut its links with network.partitions instead.")
    if agents.resolved["on_lost"] == "continue":
        raise agents.error("on_lost", f'{cannot_leave} Set "abort".')
