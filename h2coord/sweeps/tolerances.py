"""The longest delay, period or latency, or the highest loss, that a scenario can bear.

The closed form gives the share of the benefit of cooperation that an exchange keeps. One quantity is raised from zero
until that share falls to what the user asked for. Nothing is run, so notes say where the scenario differs from what
the closed form assumes. With a medium or retries, `channel_limits` does the search.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq

from h2coord.errors import ScenarioError
from h2coord.laws import DEFAULT_LAW
from h2coord.scenario import values
from h2coord.scenario.network import has_medium_or_retries
from h2coord.scenario.scenario import Scenario
from h2coord.scenario.table import BadValue, parse_argument
from h2coord.sweeps.closed_form import closed_form, missed_deadline, with_quantity
from h2coord.sweeps.tick_limits import SMALLEST_BENEFIT, require_exact_cost, search_in_ticks
from h2coord.theory.discrete import ExchangeSettings
from h2coord.theory.imbalance import imbalance_under_loss
from h2coord.theory.plant import AssumptionError, Plant
from h2coord.theory.sensing import as_estimated
from h2coord.theory.tolerable import benefit_share, crossing_of_decreasing, first_crossing

# The share to keep must be at least this far from 0 and from 1.
SMALLEST_SHARE = 1e-6
# In ticks. It stands for a period of zero where the formulas need a period.
VANISHING_PERIOD = 1e-6
_UPLINK_ALIASES = {"uplinkloss": "uplink.loss", "uplinklatency": "uplink.latency"}
_BENEFIT_LEFT = "The share is of the benefit that agents.correlation leaves, which `h2coord design` gives."
_LOST_BROADCASTS = "The scenario's lost broadcasts break the constraint."
_UNACKNOWLEDGED = (
    "Lost reports break the constraint, and part of this benefit comes from that. "
    "exchange.acknowledge = true would mend the constraint."
)


@dataclass(frozen=True)
class Limit:
    """The poorest exchange that keeps a share of the benefit. `limit` returns one, and it prints as a sentence.

    Attributes:
        quantity: "delay", "period", "loss" or "latency" of the broadcasts, "uplink loss" or "uplink latency".
            On a medium, also the "count" of agents.
        keep: The share of the benefit of cooperation that was asked for.
        value: In seconds, a probability or a count. None if even the best value keeps less.
        best_share: What is kept as this quantity goes to zero, with the others as they are. For a count, it is what
            two agents keep, and for a period on a medium, what the best period keeps.
        note: What the limiting value does to the constraint, and how the scenario differs from what the answer assumes.
        imbalance: For a loss, the exact RMS of ū at that value. None where it is not known.
        best: For a period on a medium, the period that keeps the most.
        shortest: For a period on a medium, the shortest period that keeps the share.
    """

    quantity: str
    keep: float
    value: float | None
    best_share: float
    note: str | None = None
    imbalance: float | None = None
    best: float | None = None
    shortest: float | None = None

    def __str__(self) -> str:
        return f"{self._answer()} {self.note}" if self.note else self._answer()

    def _repr_html_(self) -> str:
        from h2coord.report.design_figures import limit_html

        return limit_html(self)

    def _answer(self) -> str:
        benefit = f"{100 * self.keep:g}% of the benefit of cooperation"
        if self.quantity == "count":
            if self.value is None:
                return f"{benefit} is out of reach. Even two agents on this channel keep only {self.best_share:.1%}."
            return f"Up to {self.value:,.0f} agents can share this channel and keep {benefit}."
        if self.best is not None:
            best = f"The best period for this channel, {self.best:.12g} s, keeps {self.best_share:.1%}."
            if self.value is None:
                return f"{benefit} is out of reach. {best}"
            return f"A period from {self.shortest:.12g} s up to {self.value:.12g} s keeps {benefit}. {best}"
        if self.value is None:
            return (
                f"{benefit} is out of reach. "
                f"Even as the {self.quantity} goes to zero, "
                f"the scenario's other settings keep only {self.best_share:.1%}."
            )
        amount = f"{100 * self.value:.4g}%" if self.quantity.endswith("loss") else f"{self.value:.4g} s"
        article = "An" if self.quantity.startswith("uplink") else "A"
        return f"{article} {self.quantity} of up to {amount} keeps {benefit}."


def find_limit(scenario: Scenario, quantity: str, keep: float | str) -> Limit:
    """Return how large the quantity may be while the share `keep` of the benefit of cooperation remains."""
    quantity = parse_argument("quantity", quantity, _parse_quantity)
    if quantity == "count" and not scenario.links.media:
        raise ScenarioError(
            "The count of agents has a limit only where they share a channel. Add one, as in "
            "--set network.uplink.medium.access=aloha --set network.uplink.medium.slot=0.01."
        )
    if has_medium_or_retries(scenario.network):
        return _limit_on_channel(scenario, quantity, parse_argument("keep", keep, parse_share))
    if scenario.designed_law.has_plan:
        require_exact_cost(scenario, quantity)
    exchange = _require_closed_form(scenario)
    share = parse_argument("keep", keep, parse_share)
    if scenario.designed_law.has_plan:
        value, best_share = search_in_ticks(scenario, quantity, share)
        notes = [f"That is in whole ticks of {scenario.timing.tick_s:g} s.", *_ignored_settings(scenario)]
        return Limit(quantity, share, value, best_share, " ".join(notes))
    try:
        limit = _search(scenario, exchange, quantity, share)
    except AssumptionError as error:
        raise ScenarioError(f"plant: {error}") from error

    if scenario.agents.count == 1:
        alone = "That is for two agents or more. One alone has no benefit to keep."
        return replace(limit, note=" ".join([alone, *_ignored_settings(scenario)]))
    if quantity.endswith("loss") and limit.value is not None:
        fleet = replace(scenario, law=DEFAULT_LAW).fleet  # The limit is the optimal law's, whatever the scenario's law.
        imbalance = imbalance_under_loss(fleet, with_quantity(exchange, quantity, limit.value))
        limit = replace(limit, imbalance=imbalance)
    return replace(limit, note=" ".join(_notes(scenario, exchange, quantity, limit)) or None)


def _limit_on_channel(scenario: Scenario, quantity: str, share: float) -> Limit:
    from h2coord.sweeps.channel_limits import ChannelSearch  # Other scenarios start sooner without this module.

    search = ChannelSearch(scenario, quantity, share)
    answer = search.run()
    notes = [*search.notes(), *_ignored_settings(scenario)]
    downlink = scenario.resolved["network"]["downlink"]
    is_shared = bool(downlink.get("shared"))
    if quantity == "loss" and answer.value:
        notes.append(_constraint_note(scenario, None, is_shared=is_shared))
    elif quantity != "loss" and (downlink.get("loss") or downlink.get("burst")) and not is_shared:
        notes.append(_LOST_BROADCASTS)
    if search.breaks_constraint and not scenario.reporting.acknowledge:
        notes.append(_UNACKNOWLEDGED)
    name = quantity.replace("_", " ")
    note = " ".join(notes) or None
    return Limit(name, share, answer.value, answer.best_share, note, best=answer.best, shortest=answer.shortest)


def _require_closed_form(scenario: Scenario) -> ExchangeSettings:
    """Return the scenario's exchange, or refuse a scenario that the limits' formulas do not cover."""
    if scenario.fleet.is_mixed and not scenario.designed_law.has_plan:
        raise ScenarioError(
            "The limits are those of one kind under the hard constraint. Use `h2coord sweep --theory-only`."
        )
    for key in ("trigger", "aggregator"):
        if key in scenario.resolved["exchange"]:
            raise ScenarioError(
                f"exchange.{key}: it has no closed form. Add --set exchange.{key}=, or use `h2coord sweep`."
            )
    exchange = closed_form(scenario)
    if exchange is None:
        raise ScenarioError(
            "network: only independent loss and constant latency have a closed form. "
            "Remove the other impairments with --set network=, or use `h2coord sweep`."
        )
    return exchange


def _notes(scenario: Scenario, exchange: ExchangeSettings, quantity: str, limit: Limit) -> Iterator[str]:
    """Yield the sentences that qualify a limit."""
    if quantity == "loss" and limit.value is not None:
        yield _constraint_note(scenario, limit.imbalance, is_shared=exchange.shared_downlink)
    elif exchange.loss and not exchange.shared_downlink:
        yield _LOST_BROADCASTS
    yield from _ignored_settings(scenario)
    if scenario.agents.correlation:
        is_exact = not (quantity == "uplink_loss" or _loses_reports(exchange) or scenario.fleet.has_sensor)
        yield _BENEFIT_LEFT if is_exact else "That is for independent disturbances, unlike this scenario."
    if quantity == "uplink_loss" and any(rule.agents for rule in scenario.network["uplink"]):
        yield "That is with the same loss for every agent, in place of the overrides."

    best_share_is_zero = limit.best_share == 0
    if quantity == "uplink_latency":
        if limit.value and math.isclose(limit.value, exchange.effective_deadline, rel_tol=1e-4):
            yield "That is the deadline, which later reports miss. Raise exchange.deadline to allow more."
    elif best_share_is_zero:  # As when every report misses its deadline.
        deadline_note = missed_deadline(exchange)
        if deadline_note:
            yield deadline_note

    loses_reports = bool(limit.value) if quantity == "uplink_loss" else _loses_reports(exchange)
    loss_keeps_constraint = exchange.acknowledged or exchange.shared_uplink
    if loses_reports and not best_share_is_zero and not loss_keeps_constraint:
        yield _UNACKNOWLEDGED


def _ignored_settings(scenario: Scenario) -> Iterator[str]:
    """Yield a note for each thing in the scenario that the answer takes no account of."""
    agents = scenario.agents
    if not scenario.runs_designed_law or agents.plants or agents.external:
        yield f"That is for the {scenario.designed_law.title} on the design's plant, unlike this scenario."
    if agents.total or agents.disturbance or agents.limits is not None:
        yield "That is for white noise, with no set-point and no limits."
    if agents.departures:
        yield "The answer is for a fleet that no agent leaves, so it takes no account of agents.departures."
    if agents.on_lost == "continue":
        yield 'The answer holds only while no agent is lost, though agents.on_lost = "continue" lets a run go on.'
    if not np.any(agents.noise):
        yield "The answer is for agents with equal noise, and this scenario has no noise."
    if agents.x0 is not None and agents.x0.any():
        yield "The answer is for the long run, so it takes no account of the response to agents.x0."


def _constraint_note(scenario: Scenario, imbalance: float | None, *, is_shared: bool) -> str:
    """Say what the loss of broadcasts at the limit does to the constraint."""
    if is_shared:
        return "All agents miss the same broadcasts, so that loss does not break the constraint."
    if not imbalance:
        return "Any such loss breaks the constraint. `h2coord run` measures by how much."
    # The RMS of ū if each agent applied its own control on every tick, and ignored the constraint.
    every_tick = replace(scenario, hold="optimal").fleet
    uncoordinated = math.sqrt(every_tick.costs_without_exchange(controls=True).imbalance)
    F_bar = scenario.plant_section.F_bar
    feedback = " F_bar x comes on top of that total." if F_bar is not None and F_bar.any() else ""
    return (
        f"But it breaks the constraint: the total of the inputs then has an RMS of "
        f"{imbalance * scenario.agents.weight_norm:.3g} (ū: {imbalance:.3g}), which is {imbalance / uncoordinated:.0%} "
        f"of that with no coordination.{feedback}"
    )


def _loses_reports(exchange: ExchangeSettings) -> bool:
    return any(group.loss for group in exchange.senders)


def _search(scenario: Scenario, at_tick: ExchangeSettings, quantity: str, share: float) -> Limit:
    """Return the limit with no notes. `at_tick` is the scenario's exchange."""
    plant = scenario.plant
    design = scenario.design
    tick_s = scenario.timing.tick_s
    sensor = scenario.plant_section.sensor
    if sensor:
        plant, _ = as_estimated(plant, sensor)  # The plant that the filter's estimate follows.
    # γ₀² is the local cost with no exchange and γopt² that with no constraint, so their gap is the full benefit.
    if design.gamma_opt_sq is None or design.gamma0_sq is None:
        raise ScenarioError("plant: the full benefit is undefined while an input is free of cost. Weight every input.")
    if not design.gamma0_sq - design.gamma_opt_sq > SMALLEST_BENEFIT * design.gamma0_sq:
        raise ScenarioError("plant: control saves nothing here, so there is no benefit to keep. Check Bu and the cost.")
    fleet = scenario.fleet
    if fleet.correlation and fleet.intensity.any() and math.isclose(fleet.average_intensity, fleet.intensity.sum()):
        raise ScenarioError(
            "agents.correlation: the disturbances move only the average, so there is no benefit to keep."
        )

    # The answer is the paper's, with no tick. Only loss with no period needs a tick, to say how often loss strikes.
    is_lossy = at_tick.loss or _loses_reports(at_tick) or quantity.endswith("loss")
    needs_tick = is_lossy and at_tick.period is None and quantity != "period"
    exchange = at_tick if needs_tick else replace(at_tick, tick=None)

    best_share = benefit_share(plant, _best_exchange(exchange, quantity, tick_s))
    value = None if best_share <= share else _crossing(plant, exchange, quantity, share, tick_s)
    return Limit(quantity.replace("_", " "), share, value, best_share)


def _best_exchange(exchange: ExchangeSettings, quantity: str, tick_s: float) -> ExchangeSettings:
    """Return the exchange as the quantity goes to zero."""
    best = with_quantity(exchange, quantity, 0)
    if quantity == "period":  # With endless retries, loss only makes every round wait for its deadline.
        if _loses_reports(best):
            best = replace(best, period=VANISHING_PERIOD * tick_s)
        else:
            best = replace(best, period=None, loss=0)
    if quantity in ("delay", "period") and best.misses_deadline:
        raise ScenarioError(
            f"network.uplink.latency: at a short {quantity} every report would miss the default deadline. "
            f"Set exchange.deadline to {best.uplink_latency:g} s or more."
        )
    return best


def _crossing(plant: Plant, exchange: ExchangeSettings, quantity: str, share: float, tick_s: float) -> float:
    """Return the least value of the quantity at which the benefit falls to this share."""

    def margin(value: float, exchange: ExchangeSettings = exchange) -> float:
        return benefit_share(plant, with_quantity(exchange, quantity, value)) - share

    if quantity == "loss":
        return float(brentq(margin, 0, 1, xtol=1e-12))
    if quantity == "uplink_loss":
        return first_crossing(margin, plant=None, bound=1)

    # Less information never helps the optimal hold, and no hold beats the optimal hold. So the optimal hold's limit
    # on the period bounds that of a zero-order hold, whose margin may fall and rise again.
    bounding_exchange = replace(exchange, zoh=exchange.zoh and quantity != "period")
    bound = crossing_of_decreasing(partial(margin, exchange=bounding_exchange), tick_s)
    if exchange.zoh and quantity == "period":
        return first_crossing(margin, plant, bound)  # Given the plant, the search also tries its resonant periods.
    # A deadline or a hold can make a later start the better one.
    may_rise = _loses_reports(exchange) or (exchange.zoh and (exchange.latency or exchange.uplink_latency))
    return first_crossing(margin, plant=None, bound=bound) if may_rise else bound


def _parse_quantity(value: Any) -> str:
    """Return a quantity's name in `ExchangeSettings`. The user may also give its key, as "network.downlink.loss"."""
    # Drop a leading "network", "exchange" or "agents", then any "downlink", then the dots.
    # So "network.downlink.loss" becomes "loss", and "network.uplink.loss" becomes the alias "uplinkloss".
    words = re.sub(r"^((network|exchange|agents(?=\W))\W*)?(downlink\W*)?", "", str(value).strip().lower()).replace(
        ".", ""
    )
    names = ("delay", "period", "loss", "latency", "uplink.loss", "uplink.latency", "count")
    choose = values.choice(*names, agents="count", **_UPLINK_ALIASES)
    try:
        return choose(words).replace(".", "_")
    except BadValue as problem:
        raise BadValue(f"{problem} For a parameter of the true plants, write agents.parameters.NAME.") from None


def parse_share(value: Any) -> float:
    share = values.probability(value)
    if not SMALLEST_SHARE <= share <= 1 - SMALLEST_SHARE:
        raise BadValue('give a share between 0 and 1, such as 0.8 or "80%".')
    return share
