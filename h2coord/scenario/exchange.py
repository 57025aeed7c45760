"""The keys of [exchange] that are not times: the law, its penalty, and how reports are sent and combined."""

from contextlib import suppress
from dataclasses import dataclass

from h2coord.errors import ScenarioError
from h2coord.laws import DEFAULT_LAW, LAW_FOR_ANY_FLEET, LAWS, law_named
from h2coord.laws.base import Feature, Law
from h2coord.scenario import limits, values
from h2coord.scenario.agents import Agents
from h2coord.scenario.kinds import Kind
from h2coord.scenario.plugins import Plugin, read_plugin
from h2coord.scenario.table import BadValue, Table
from h2coord.scenario.timing import Timing

PLAN_KEYS = ("plan", "preview", "forget")
DEFAULT_PLAN_PERIODS = 4


@dataclass(frozen=True)
class Reporting:
    acknowledge: bool
    """Whether an agent is told what was used in place of its report. Always true with a trigger."""
    trigger: float | None
    """An agent reports only news that is worth this much. With None it reports in every round."""
    aggregator: Plugin | None
    """The user's own, or None for the law's."""


@dataclass(frozen=True)
class Planning:
    """The keys of a law that has a plan. Times are in ticks."""

    plan: int = 0
    """How many ticks a broadcast plans for, or 0 if the law has no plan."""
    preview: bool = True
    forget: int | None = None


def read_planning(exchange: Table, law: Law, timing: Timing, plant_values: int) -> Planning:
    """`plant_values` is agents × states × inputs. Another law ignores these keys, so that a sweep can vary the law."""
    table = exchange
    if not law.has_plan:  # The keys are checked in a copy, which leaves them out of the resolved scenario.
        table = Table(exchange.path, {key: exchange.raw(key) for key in PLAN_KEYS}, " ".join(PLAN_KEYS))
    plan_s = table.get("plan", values.positive_seconds)
    preview = table.get("preview", values.flag, True)
    forget_s = table.get("forget", values.positive_seconds)
    forget = None if forget_s is None else timing.next_tick(forget_s)
    if not law.has_plan:
        return Planning(forget=forget)  # An exported aggregator takes it under any law.

    period_s = timing.period * timing.tick_s
    plan = DEFAULT_PLAN_PERIODS * timing.period if plan_s is None else timing.next_tick(plan_s)
    if plan < timing.period:
        fix = f"Give {period_s:.12g} s or more."
        raise exchange.error("plan", f"a plan must last a period, or the agents would idle between broadcasts. {fix}")
    if plan > limits.PLANNED_TICKS or (timing.delay + plan) * plant_values > limits.PLANNED_VALUES:
        raise exchange.error(
            "plan",
            f"the limits are {limits.PLANNED_TICKS:,} ticks, and {limits.PLANNED_VALUES:,} for the ticks in the delay "
            "and the plan × agents × states × inputs. Shorten the plan or the delay, or lengthen run.tick.",
        )
    return Planning(plan, preview, forget)


def needs_stable_plants(exchange: Table) -> bool:
    """Whether the law needs each plant to be stable. A mistake in the key is left for `read_law` to refuse."""
    with suppress(BadValue):
        name = values.choice(*LAWS)(exchange.raw("law")) if "law" in exchange else DEFAULT_LAW
        return Feature.UNLIKE_PLANTS not in law_named(name).features
    return True


def read_law(exchange: Table, *, has_unlike_plants: bool) -> str | Plugin:
    """Returns the name of a built-in law, or the user's own law."""
    law = exchange.raw("law")
    # A colon marks "module:Class".
    is_built_in = law is None or (isinstance(law, str) and ":" not in law)
    if not is_built_in:
        return read_plugin(exchange, "law", ("control", "control_all"), "parameters")
    try:
        return exchange.get("law", values.choice(*LAWS), LAW_FOR_ANY_FLEET if has_unlike_plants else DEFAULT_LAW)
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


def check_features(law: Law, exchange: Table, agents: Agents, *, kinds: list[Kind], reporting: Reporting) -> None:
    """Refuse a scenario that has a feature which its law lacks."""
    is_used = {
        Feature.KINDS: len(kinds) > 1,
        Feature.UNLIKE_PLANTS: any(kind.plant.is_stack for kind in kinds),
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


def check_beyond_paper(exchange: Table) -> None:
    """Refuse what needs the paper's theory under any law, for plants that come from parameters or are not stable."""
    plants = "plants that come from parameters or are not stable"
    for key in ("hold", "penalty", "trigger", "aggregator"):
        is_used = exchange.resolved[key] == "zoh" if key == "hold" else key in exchange
        if is_used:
            raise exchange.error(key, f"this is not derived for {plants}. Remove it.")
