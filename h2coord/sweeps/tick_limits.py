"""The longest delay or period that a law with a plan can bear. Its exact cost is known only at whole ticks."""

from dataclasses import replace

from h2coord.errors import ScenarioError
from h2coord.scenario.scenario import Scenario
from h2coord.sweeps.closed_form import closed_form

# Every tick is tried up to here. Past it, each step is this many times shorter than the value so far.
EVERY_TICK = 50
MAX_TICKS = 10**5
# A benefit below this share of the cost is rounding.
SMALLEST_BENEFIT = 1e-12


def require_exact_cost(scenario: Scenario, quantity: str) -> None:
    """Refuse a question that the formula cannot answer."""
    law = scenario.designed_law.title
    if quantity not in ("delay", "period"):
        link, _, fault = quantity.rpartition("_")
        values = "0,5%,20%" if fault == "loss" else f"0,{scenario.timing.tick_s:g}"
        raise ScenarioError(
            f"`limit` cannot find a {fault} under the {law}, which has an exact cost only while every message is on "
            f"time. Instead, use `h2coord sweep` with --vary network.{link or 'downlink'}.{fault}={values}."
        )
    design = scenario.nominal_design
    if design.why_no_cost or design.no_exchange is None:
        cause = design.why_no_cost or "a plant is not stable without control"
        raise ScenarioError(f"There is no exact long-run benefit to keep, because {cause}. Use `h2coord sweep`.")
    exchange = closed_form(scenario)
    if exchange is None or not exchange.is_on_time:
        raise ScenarioError(
            f"The {law} has an exact cost only while every message is on time. "
            "Add --set network= for the limit on a perfect network, or use `h2coord sweep`."
        )


def search_in_ticks(scenario: Scenario, quantity: str, keep: float) -> tuple[float | None, float]:
    """Return the limit in seconds, or None if even the best value keeps less, and the share kept at the best value.

    The share is of the benefit that the same law has with no delay and a report on every tick.
    """
    costs = scenario.designed_law.costs()
    no_exchange = scenario.nominal_design.no_exchange
    assert costs and no_exchange is not None
    tick_s = scenario.timing.tick_s
    perfect = scenario.exchange

    def benefit(**times_s: float | None) -> float:
        cost = costs.long_run(scenario, replace(perfect, **times_s))  # type: ignore[arg-type]
        assert cost is not None
        return no_exchange - cost

    full_benefit = benefit(delay=0.0, period=None)
    if not full_benefit > SMALLEST_BENEFIT * no_exchange:
        raise ScenarioError("Even an instant exchange saves nothing here, so there is no benefit to keep.")

    def share(ticks: int) -> float:
        return benefit(**{quantity: ticks * tick_s}) / full_benefit

    kept = 0 if quantity == "delay" else 1
    best_share = share(kept)
    if best_share < keep:
        return None, best_share
    # The share may fall and rise again, so the first crossing is approached from below.
    step = 1
    while step:
        if share(kept + step) >= keep:
            kept += step
            step = max(step, kept // EVERY_TICK)
        else:
            step //= 2
        if kept > MAX_TICKS:
            raise ScenarioError(f"That {quantity} is over the limit of {MAX_TICKS:,} ticks. Lengthen run.tick.")
    return float(f"{kept * tick_s:.12g}"), best_share
