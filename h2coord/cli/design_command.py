"""`h2coord design`: one screen, however many agents there are. It imports nothing that only a run needs."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from rich.console import Console

from h2coord.cli.flags import parse_overrides
from h2coord.cli.layout import GridRows, grid
from h2coord.cli.outcome import Outcome
from h2coord.report.key_words import describe
from h2coord.report.numbers import format_number
from h2coord.scenario.loading import load
from h2coord.scenario.network import has_medium_or_retries
from h2coord.scenario.remarks import unshared_rate_remarks
from h2coord.scenario.scenario import Scenario

MAX_AGENT_ROWS = 4
MAX_GAIN_ENTRIES = 24
UNIT_NOISE = "The gammas, total_cost and agents.cost are for unit noise. total_cost_at_tick is for agents.noise."
INDEPENDENT_NOISE = (
    "total_cost and the paper's figures for each agent are for independent disturbances. "
    "total_cost_at_tick and agents.cost_at_tick are for agents.correlation."
)


def design(source: str, sets: list[str] | None) -> Outcome:
    scenario = load(source, parse_overrides(sets))
    notes = _notes(scenario)
    has_gammas = scenario.design.gamma0_sq is not None  # A fleet of several kinds has none.
    if has_gammas and np.any(scenario.agents.noise != 1):
        notes.append(UNIT_NOISE)
    if has_gammas and scenario.agents.correlation:
        notes.append(INDEPENDENT_NOISE)
    data = {**scenario.design.to_dict(), "notes": notes}
    if has_medium_or_retries(scenario.network):
        data["network"] = _cost_on_network(scenario)
    return Outcome(data, partial(show_design, scenario))


def _cost_on_network(scenario: Scenario) -> dict[str, Any]:
    """Return the long-run total with the scenario's medium, retries, loss and latency, or why it is not known."""
    from h2coord.sweeps.closed_form import long_run_cost, why_no_cost_on_channel  # No other design needs these.

    cost = long_run_cost(scenario)
    return {"total_cost_at_tick": cost, "why_no_cost": why_no_cost_on_channel(scenario) if cost is None else None}


def _notes(scenario: Scenario) -> list[str]:
    rates = unshared_rate_remarks(scenario.network, scenario.agents.count, scenario.timing.ticks)
    return [*scenario.notes, *scenario.parameter_warnings, *rates, *scenario.links.warnings]


def show_design(scenario: Scenario, console: Console) -> None:
    """Print the exact costs, the gains, and what the costs assume that this scenario does not have."""
    design = scenario.nominal_design
    console.print(f"{scenario.name}: {describe(scenario.resolved)}", style="bold")
    for note in _notes(scenario):
        console.print(note)

    if scenario.agents.plants:
        _show_true_plants(scenario, console)
    if scenario.designed_law.has_plan:
        _show_costs_with_plan(scenario, console)
    elif design.why_no_cost:
        _show_bounds_alone(scenario, console)
    elif design.gamma0_sq is None or design.gamma_alpha_sq_at_tick is None:
        _show_costs_beyond_paper(scenario, console)
    else:
        _show_costs_in_paper(scenario, design.gamma0_sq, design.gamma_alpha_sq_at_tick, console)
    if design.sensor_cost is not None and design.total_cost_at_tick:
        share = design.sensor_cost / design.total_cost_at_tick
        console.print(
            f"The sensor adds {format_number(design.sensor_cost)} to the cost at this tick. "
            f"The cost would be {share:.1%} lower if every state were known."
        )

    _show_gains(scenario, console)
    assumptions = " and ".join(_unmet_assumptions(scenario))
    if assumptions:
        console.print(f"\nThese costs assume {assumptions}. `h2coord run` measures the scenario as it is.")
    if has_medium_or_retries(scenario.network):
        on_network = _cost_on_network(scenario)
        answer = f"the exact long-run cost is {_format_cost(on_network['total_cost_at_tick'])}"
        if on_network["why_no_cost"]:
            answer = f"only a run gives the cost, because {on_network['why_no_cost']}"
        console.print(f"On the scenario's own network {answer}.")


def _format_cost(cost: float | None) -> str:
    return format_number(cost, 6)


def _format_no_exchange(cost: float | None) -> str:
    return "none, as a plant is not stable" if cost is None else _format_cost(cost)


def _stable_loop(title: str, spectral_radius: float | None) -> str:
    radius = "" if spectral_radius is None else f" Its spectral radius is {spectral_radius:.9g}."
    return f"The {title}'s loop is stable while no limit is reached.{radius}"


def _show_true_plants(scenario: Scenario, console: Console) -> None:
    """Print the designed law's stability and costs on the true plants, and a heading for the nominal figures."""
    design = scenario.design
    nominal = scenario.nominal_design
    title = scenario.designed_law.title
    console.print("\nWith the true plants", style="bold")
    if design.stable:
        console.print(_stable_loop(title, design.spectral_radius))
    for warning in design.warnings[len(nominal.warnings) :]:
        console.print(warning, style="yellow")
    if design.why_no_cost:
        console.print(f"The {title} has no exact long-run cost here, because {design.why_no_cost}.")
    else:
        rows: GridRows = [
            ("no exchange", _format_no_exchange(design.no_exchange)),
            (title, _format_cost(design.total_cost_at_tick)),
        ]
        console.print(f"Long-run cost of all {len(design.weights):,} agents, at a tick of {scenario.timing.tick_s:g} s")
        console.print(grid(rows))
        _show_agents({"cost": design.agents.cost_at_tick}, console)
    console.print("\nNominal: if every agent had the design's plant", style="bold")


def _show_bounds_alone(scenario: Scenario, console: Console) -> None:
    design = scenario.nominal_design
    rows: GridRows = [
        ("no exchange", _format_cost(design.no_exchange)),
        ("this exchange", "none"),
        ("no constraint", _format_cost(design.no_constraint)),
    ]
    console.print(f"\nLong-run cost of all {len(design.weights):,} agents")
    console.print(grid(rows))
    console.print(f"This exchange has no exact cost here, because {design.why_no_cost}. `h2coord run` measures it.")


def _show_costs_in_paper(scenario: Scenario, gamma0_sq: float, gamma_alpha_sq_at_tick: float, console: Console) -> None:
    """Print the costs of a design that the paper covers, for the local problem and for the fleet."""
    design = scenario.nominal_design
    fleet = scenario.fleet
    gamma_alpha_sq = design.gamma_alpha_sq or 0.0  # Never None in a design that the paper covers.
    gamma_opt_sq = design.gamma_opt_sq
    total_in_paper = fleet.agent_costs(gamma0_sq, gamma_alpha_sq).sum()
    # An agent's intensity is its noise's σ². γopt² is None if the continuous Riccati equation has no solution.
    total_unconstrained = None if gamma_opt_sq is None else fleet.intensity.sum() * gamma_opt_sq

    def row(label: str, symbol: str, local: float | None, total: float | None) -> tuple[str, ...]:
        return label, symbol, _format_cost(local), _format_cost(total)

    count = len(design.weights)
    at_tick = f"at a tick of {scenario.timing.tick_s:g} s"
    rows: GridRows = [
        ("", "", "local problem", f"all {count:,} agents" if count > 1 else "the agent"),
        row("no exchange", "γ₀²", gamma0_sq, design.no_exchange),
        row(f"this exchange, {at_tick}", "", gamma_alpha_sq_at_tick, design.total_cost_at_tick),
        row("this exchange, in the paper", "γα²", gamma_alpha_sq, total_in_paper),
        row("no constraint, in the paper", "γopt²", gamma_opt_sq, total_unconstrained),
    ]
    # A filter's error is least just after a reading, so with a sensor a run may beat the paper's bound.
    if design.sensor_cost is not None and design.no_constraint is not None and scenario.hold != "zoh":
        rows.append(("no constraint, at this tick", "", "", _format_cost(design.no_constraint)))

    has_unit_noise = bool(np.all(fleet.noise == 1))
    heading = "\nLong-run cost (squared H² norm)"
    if not has_unit_noise:
        heading += ". The local problem has unit noise"
    console.print(heading)
    console.print(grid(rows))

    agents = design.agents
    if fleet.correlation and design.no_exchange:
        saving = 1 - fleet.agent_costs(gamma0_sq, gamma_alpha_sq_at_tick).sum() / design.no_exchange
        independent = replace(fleet, correlation=None).agent_costs(gamma0_sq, gamma_alpha_sq_at_tick).sum()
        console.print(
            f"With these correlated disturbances, the exchange saves {max(saving, 0):.1%} of the cost of no "
            f"exchange. With independent ones it would save {1 - independent / design.no_exchange:.1%}."
        )
    if has_unit_noise and not fleet.correlation:
        console.print("\nEach agent, in the paper")
        columns = {
            "cost": agents.cost,
            "benefit of cooperation": agents.benefit_of_cooperation,
            "cost of coordination": agents.cost_of_coordination,
        }
        _show_agents(columns, console)
    else:
        console.print("\nEach agent, at this tick")
        _show_agents({"cost": agents.cost_at_tick}, console)


def _show_costs_beyond_paper(scenario: Scenario, console: Console) -> None:
    """Print the costs of a design with several kinds or a penalty, which has no single local problem."""
    design = scenario.nominal_design
    penalty = scenario.penalty
    assert design.u_bar_mean_square is not None
    rows: GridRows = [
        ("no exchange", _format_cost(design.no_exchange)),
        ("this exchange", _format_cost(design.total_cost_at_tick)),
    ]
    rows += _kind_rows(scenario)
    if penalty is not None:
        rows.append(("  the penalty", _format_cost(penalty * design.u_bar_mean_square)))
    rows.append(("no constraint", _format_cost(design.no_constraint)))
    console.print(f"\nLong-run cost of all {len(design.weights):,} agents, at a tick of {scenario.timing.tick_s:g} s")
    console.print(grid(rows))

    if penalty is not None:
        u_bar_rms = design.u_bar_mean_square**0.5
        total_rms = u_bar_rms * scenario.agents.weight_norm
        imbalance = (
            f"The imbalance has an rms of {format_number(total_rms, 3)} in the total of the inputs, "
            f"which is {format_number(u_bar_rms, 3)} in ū."
        )
        if any(kind.section.F_bar is not None for kind in scenario.kinds):
            imbalance += " F_bar x comes on top of that."
        console.print(imbalance)

    console.print("\nEach agent")
    _show_agents({"cost": design.agents.cost_at_tick}, console)
    uncovered = "several kinds" if len(scenario.kinds) > 1 else "a penalty"
    console.print(f"The paper's figures do not cover {uncovered}.")


def _kind_rows(scenario: Scenario) -> GridRows:
    kinds = scenario.nominal_design.kinds or []
    return [(f"  {kind['name']} × {kind['count']:,}", _format_cost(kind["cost_at_tick"])) for kind in kinds]


def _show_costs_with_plan(scenario: Scenario, console: Console) -> None:
    """Print whether the loop of a law with a plan is stable, and its costs as far as they are known."""
    design = scenario.nominal_design
    timing = scenario.timing
    title = scenario.designed_law.title
    if design.stable:
        console.print(f"\n{_stable_loop(title, design.spectral_radius)}")
    for warning in design.warnings:
        console.print(f"\n{warning}", style="yellow")

    rows: GridRows = [
        ("no exchange", _format_no_exchange(design.no_exchange)),
        (title, "none" if design.why_no_cost else _format_cost(design.total_cost_at_tick)),
    ]
    if not design.why_no_cost:
        rows += _kind_rows(scenario)
    rows.append(("no constraint", _format_cost(design.no_constraint)))
    console.print(f"\nLong-run cost of all {len(design.weights):,} agents, at a tick of {timing.tick_s:g} s")
    console.print(grid(rows))
    if design.why_no_cost:
        console.print(f"The {title} has no exact long-run cost here, because {design.why_no_cost}.")
    else:
        console.print("\nEach agent")
        _show_agents({"cost": design.agents.cost_at_tick}, console)


def _show_agents(columns: dict[str, Any], console: Console) -> None:
    """Print a row for each agent, or for only the cheapest and the dearest by the column "cost" if there are many."""
    costs = columns["cost"]
    if np.ptp(costs) == 0:
        labelled_agents = [("each", 0)]
    elif len(costs) <= MAX_AGENT_ROWS:
        labelled_agents = [(str(agent), agent) for agent in range(len(costs))]
    else:
        cheapest = costs.argmin()
        dearest = len(costs) - 1 - costs[::-1].argmax()  # The last of any that tie.
        labelled_agents = [(f"{cheapest} (cheapest)", cheapest), (f"{dearest} (dearest)", dearest)]

    rows: GridRows = [("agent", *columns)]
    for label, agent in labelled_agents:
        cells = [_format_cost(None if column is None else column[agent]) for column in columns.values()]
        rows.append((label, *cells))
    console.print(grid(rows))


def _show_gains(scenario: Scenario, console: Console) -> None:
    design = scenario.nominal_design
    rows: GridRows
    if design.gain is None:  # Each kind has its own.
        rows = [(kind["name"], _format_gain(np.array(kind["gain"]))) for kind in design.kinds or []]
    elif scenario.designed_law.has_plan:
        rows = [("local", _format_gain(design.gain))]
    else:
        label = "applied" if scenario.control_law.applies_gain else "designed"
        rows = [(label, _format_gain(design.gain)), ("continuous", _format_gain(design.F_alpha))]
    console.print("\nGains")
    console.print(grid(rows))
    caution = "A gain needs its predictor: applied to a stale average, it is the naive law."
    if scenario.designed_law.has_plan:
        caution = "A gain needs its predictor and the prices."
    console.print(f"{caution} `h2coord export` writes the whole law for a device.")


def _format_gain(matrix: Any) -> str:
    if matrix is None:
        return "none: the continuous problem is singular"
    if matrix.ndim == 3:
        return f"one for each agent, with entries from {matrix.min():.5g} to {matrix.max():.5g}; see --json"
    if matrix.size > MAX_GAIN_ENTRIES:
        return f"{matrix.shape[0]} × {matrix.shape[1]}; see --json"
    rows = [" ".join(f"{value:.5g}" for value in row) for row in matrix]
    return f"[{'; '.join(rows)}]"


def _unmet_assumptions(scenario: Scenario) -> Iterator[str]:
    """Yield what a design takes for granted, and this scenario does not have."""
    agents = scenario.agents
    if any(scenario.network.values()):
        yield "a perfect network"
    if not scenario.runs_designed_law or scenario.reporting.aggregator:
        yield f"the {scenario.designed_law.title}"
    if scenario.reporting.trigger is not None:
        yield "that every report is sent"
    if agents.external:
        yield "the design's plant"
    if agents.departures:
        yield "that no agent leaves"
    if agents.disturbance:
        yield "white noise"
    if agents.total:
        yield "no set-point"
    if agents.limits is not None:
        yield "no limits"
