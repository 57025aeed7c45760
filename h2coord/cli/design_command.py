"""`h2coord design`: one screen, however many agents there are. It imports nothing that only a run needs."""

from functools import partial
from typing import Any

import numpy as np
from rich.console import Console

from h2coord.cli.flags import parse_overrides
from h2coord.cli.layout import grid
from h2coord.cli.outcome import Outcome
from h2coord.report.key_words import describe
from h2coord.report.numbers import format_number
from h2coord.scenario.loading import load
from h2coord.scenario.remarks import unshared_rate
from h2coord.scenario.scenario import Scenario

MAX_AGENT_ROWS = 4
MAX_GAIN_ENTRIES = 24
UNIT_NOISE = "The gammas, total_cost and agents.cost are for unit noise. total_cost_at_tick is for agents.noise."


def design(source: str, sets: list[str] | None) -> Outcome:
    scenario = load(source, parse_overrides(sets))
    is_scaled = scenario.design.gamma0_sq is not None and np.any(scenario.agents.noise != 1)
    notes = _notes(scenario) + [UNIT_NOISE] * bool(is_scaled)
    return Outcome({**scenario.design.to_dict(), "notes": notes}, partial(show_design, scenario))


def _notes(scenario: Scenario) -> list[str]:
    return [*scenario.notes, *unshared_rate(scenario.network, scenario.agents.count, scenario.timing.ticks)]


def _gain(matrix: Any) -> str:
    if matrix is None:
        return "none: the continuous problem is singular"
    if matrix.size > MAX_GAIN_ENTRIES:
        return f"{matrix.shape[0]} × {matrix.shape[1]}; see --json"
    return "[" + "; ".join(" ".join(f"{value:.5g}" for value in row) for row in matrix) + "]"


def show_design(scenario: Scenario, console: Console) -> None:
    design = scenario.design
    console.print(f"{scenario.name}: {describe(scenario.resolved)}", style="bold")
    for note in _notes(scenario):
        console.print(note)
    if design.gamma0_sq is None or design.gamma_alpha_sq_at_tick is None:
        _show_mixed(scenario, console)
    else:
        _show_in_paper(scenario, design.gamma0_sq, design.gamma_alpha_sq_at_tick, console)
    if design.sensor_cost is not None and design.total_cost_at_tick:
        share = design.sensor_cost / design.total_cost_at_tick
        console.print(
            f"The sensor causes {format_number(design.sensor_cost)} of the cost at this tick ({share:.1%}): "
            "so much would go if every state were known."
        )
    console.print("\nGains")
    applied = "applied" if scenario.control_law.applies_gain else "designed"
    if design.gain is None:
        console.print(grid([(kind["name"], _gain(np.array(kind["gain"]))) for kind in design.kinds or []]))
    else:
        console.print(grid([(applied, _gain(design.gain)), ("continuous", _gain(design.F_alpha))]))
    console.print(
        "A gain needs its predictor: applied to a stale average, it is the naive law. `h2coord export` writes the "
        "whole law for a device."
    )
    if assumed := _assumed(scenario):
        console.print(f"\nThese costs assume {' and '.join(assumed)}. `h2coord run` measures the scenario as it is.")


def _show_in_paper(scenario: Scenario, alone: float, at_tick: float, console: Console) -> None:
    design, fleet, free = scenario.design, scenario.fleet, scenario.design.gamma_opt_sq
    count, in_paper = len(design.weights), design.gamma_alpha_sq or 0.0
    rows: list[tuple[str, ...]] = [("", "", "local problem", f"all {count:,} agents" if count > 1 else "the agent")]
    rows += [
        (label, symbol, format_number(local, 6), format_number(total, 6))
        for label, symbol, local, total in (
            ("no exchange", "γ₀²", alone, design.no_exchange),
            (f"this exchange, at a tick of {scenario.timing.tick_s:g} s", "", at_tick, design.total_cost_at_tick),
            ("this exchange, in the paper", "γα²", in_paper, fleet.agent_costs(alone, in_paper).sum()),
            ("no constraint, in the paper", "γopt²", free, None if free is None else fleet.intensity.sum() * free),
        )
    ]
    if design.sensor_cost is not None and design.no_constraint is not None and scenario.hold != "zoh":
        rows.append(("no constraint, at this tick", "", "", format_number(design.no_constraint, 6)))
    is_unit = bool(np.all(fleet.noise == 1))
    console.print("\nLong-run cost (squared H² norm)" + ". The local problem has unit noise" * (not is_unit))
    console.print(grid(rows))
    costs = design.agents
    if is_unit:
        console.print("\nEach agent, in the paper")
        named = {"cost": costs.cost, "benefit of cooperation": costs.benefit_of_cooperation}
        _show_agents(named | {"cost of coordination": costs.cost_of_coordination}, costs.cost, console)
    else:
        console.print("\nEach agent, at this tick")
        _show_agents({"cost": costs.cost_at_tick}, costs.cost_at_tick, console)


def _show_mixed(scenario: Scenario, console: Console) -> None:
    design, penalty = scenario.design, scenario.penalty
    rows: list[tuple[str, ...]] = [("no exchange", format_number(design.no_exchange, 6))]
    rows.append(("this exchange", format_number(design.total_cost_at_tick, 6)))
    rows += [
        (f"  {kind['name']} × {kind['count']:,}", format_number(kind["cost_at_tick"], 6)) for kind in design.kinds or []
    ]
    if penalty is not None:
        rows.append(("  the penalty", format_number(penalty * design.u_bar_mean_square, 6)))
    rows.append(("no constraint", format_number(design.no_constraint, 6)))
    console.print(f"\nLong-run cost of all {len(design.weights):,} agents, at a tick of {scenario.timing.tick_s:g} s")
    console.print(grid(rows))
    if penalty is not None:
        size = design.u_bar_mean_square**0.5
        console.print(
            f"The imbalance has an rms of {format_number(size * scenario.agents.weight_norm, 3)} in the total of the "
            f"inputs, which is {format_number(size, 3)} in ū."
            + " F_bar x comes on top of that."
            * any(kind.section.F_bar is not None for kind in scenario.kinds)
        )
    console.print("\nEach agent")
    _show_agents({"cost": design.agents.cost_at_tick}, design.agents.cost_at_tick, console)
    console.print("The paper's figures do not cover " + ("several kinds." if len(scenario.kinds) > 1 else "a penalty."))


def _show_agents(columns: dict[str, Any], costs: Any, console: Console) -> None:
    if np.ptp(costs) == 0:
        chosen = [("each", 0)]
    elif len(costs) <= MAX_AGENT_ROWS:
        chosen = [(str(agent), agent) for agent in range(len(costs))]
    else:
        dearest = len(costs) - 1 - costs[::-1].argmax()
        chosen = [(f"{costs.argmin()} (cheapest)", costs.argmin()), (f"{dearest} (dearest)", dearest)]
    rows = [
        (label, *(format_number(None if column is None else column[agent], 6) for column in columns.values()))
        for label, agent in chosen
    ]
    console.print(grid([("agent", *columns), *rows]))


def _assumed(scenario: Scenario) -> list[str]:
    """What a design takes for granted, and this scenario does not have."""
    agents = scenario.agents
    differences = {
        "a perfect network": any(scenario.network.values()),
        "the optimal law": not scenario.control_law.is_optimal or scenario.reporting.aggregator,
        "that every report is sent": scenario.reporting.trigger is not None,
        "the design's plant": agents.plants or agents.external,
        "that no agent leaves": agents.departures,
        "white noise": agents.disturbance,
        "no set-point": agents.total,
        "no limits": agents.limits is not None,
    }
    return [assumption for assumption, differs in differences.items() if differs]
