"""Every figure of a design or a limit as a row of a table: its name in Python, its value, and what it means.

The rows come from the object's own dictionary, so a new figure shows at once, and needs a line here only for its words.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from h2coord.report import markup
from h2coord.report.numbers import format_number
from h2coord.theory.design import Design

DIGITS = 6
MAX_ENTRIES = 12
_HEADING = ["name", "value", "meaning"]
_DESIGN_WORDS = {
    "gamma0_sq": "γ₀²: the local cost with no exchange, for unit noise",
    "gamma_opt_sq": "γopt²: the local cost with no constraint, for unit noise",
    "gamma_alpha_sq": "γα²: the local cost with this exchange, in the paper",
    "gamma_alpha_sq_at_tick": "the same for an input that changes only on a tick",
    "F_alpha": "the continuous gain",
    "gain": "the gain at the tick",
    "total_cost": "the fleet's cost in the paper, for independent unit noise",
    "total_cost_at_tick": "the fleet's cost at the tick",
    "no_exchange": "the fleet's cost with no control",
    "no_constraint": "the fleet's cost with local control",
    "u_bar_mean_square": "the mean square of the imbalance ū",
    "sensor_cost": "the part of the cost that the sensor causes",
    "stable": "whether the loop is stable while no limit is reached",
    "spectral_radius": "the size of the loop's largest eigenvalue, for one tick",
    "agents.cost": "each agent's cost: the paper's for independent unit noise, or else the cost at the tick",
    "agents.benefit_of_cooperation": "how far an agent's cost in the paper is below γ₀²",
    "agents.cost_of_coordination": "how far an agent's cost in the paper is above γopt²",
    "agents.cost_at_tick": "each agent's cost at the tick",
    "why_no_cost": "why the fleet has no exact cost",
    "agent_costs_at_tick": "each agent's cost at the tick",
    "count": "the number of agents of this kind",
    "cost_at_tick": "the cost of all agents of this kind, at the tick",
}
_LIMIT_WORDS = {
    "quantity": "what is varied",
    "keep": "the share of the benefit of cooperation to keep",
    "value": "the limit",
    "best_share": "the share that is kept at the best value",
    "imbalance": "the exact RMS of ū at the limit",
    "best": "the value that keeps the most",
    "shortest": "the least value that keeps the share",
    "present": "the value in the scenario",
    "design_benefit": "the share of the cost with no exchange that the law saves on the design's plant",
    "present_share": "the share of that benefit which the present value keeps",
    "range": "the values that keep the share",
    "stable_range": "the values at which the loop is stable",
    "searched": "the values that were tried",
}
_PAPERS_FIGURES = ("gamma0_sq", "gamma_alpha_sq", "gamma_alpha_sq_at_tick", "total_cost", "benefit_of_cooperation")
_CONTINUOUS_FIGURES = ("gamma_opt_sq", "F_alpha", "cost_of_coordination")
_NOT_IN_PAPER = "the paper does not cover several kinds, a penalty or the price law"
_SINGULAR = "the continuous problem is singular"


def figures_table(design: Design) -> tuple[list[str], list[list[str]]]:
    """Return a heading, and a row for each figure. A figure that is None has its reason, or else does not apply."""
    # A stored design lacks the figures that its release did not have.
    figures = dict(design) if isinstance(design, dict) else design.to_dict()
    rows = []
    for name, value in _flattened(figures):
        last_part = name.rpartition(".")[2]
        meaning = _DESIGN_WORDS.get(name) or _DESIGN_WORDS.get(last_part, "")
        if value is not None:
            on_plant = ", with the design's plant" if name.startswith("nominal.") and meaning else ""
            rows.append([name, _as_text(value), meaning + on_plant])
            continue
        reason = _why_none(design, name, figures.get("nominal"))
        if reason:
            rows.append([name, f"none, because {reason}", meaning])
    return _HEADING, rows


def _flattened(figures: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the figures with dotted names, as "agents.cost" and "kinds[0].gain". Empty lists are left out."""
    for key, value in figures.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list) and all(isinstance(entry, Mapping) for entry in value):
            for index, entry in enumerate(value):
                yield from _flattened(entry, f"{prefix}{key}[{index}].")
        else:
            yield prefix + key, value


def _why_none(design: Design, dotted_name: str, nominal: Mapping[str, Any] | None) -> str | None:
    """Say why a figure is None. A figure that simply does not apply, as `kinds` with one plant, has no reason.

    `nominal` has the figures for the design's plant, where the scenario has true plants.
    """
    name = dotted_name.rpartition(".")[2]
    if dotted_name.startswith("nominal."):
        return None
    if nominal and name in ("no_constraint", "sensor_cost", "u_bar_mean_square") and nominal.get(name) is not None:
        return "it is known only for the design's plant"
    if nominal and name == "no_exchange":
        return "a plant is not stable, or its cost is not known"
    if name == "sensor_cost":
        return None
    if design.gain is None and not design.kinds:  # Only a design from logs whose law has no usable scenario.
        return design.why_no_cost if name in _DESIGN_WORDS else None
    if name in _PAPERS_FIGURES:
        return _NOT_IN_PAPER
    if name in _CONTINUOUS_FIGURES:
        papers_figure = design.gamma_alpha_sq if name == "cost_of_coordination" else design.gamma0_sq
        return _NOT_IN_PAPER if papers_figure is None else _SINGULAR
    if name in ("total_cost_at_tick", "cost", "cost_at_tick", "u_bar_mean_square", "stable"):
        return design.why_no_cost
    reasons = {"gain": "each kind has its own", "no_exchange": "a plant is not stable", "no_constraint": _SINGULAR}
    return reasons.get(name)


def _as_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    numbers = np.asarray(value)
    if numbers.dtype.kind not in "iuf":
        return " ".join(map(str, numbers.flat))
    if numbers.ndim == 0:
        return format_number(float(numbers), DIGITS)
    if numbers.ndim == 1 and numbers.size > 1 and np.ptp(numbers) == 0:
        return f"{format_number(numbers[0], DIGITS)} each"
    if numbers.size > MAX_ENTRIES or numbers.ndim > 2:
        shape = " × ".join(f"{length:,}" for length in numbers.shape)
        return f"{shape} numbers, from {numbers.min():.{DIGITS}g} to {numbers.max():.{DIGITS}g}"
    rows = [" ".join(f"{number:.{DIGITS}g}" for number in row) for row in np.atleast_2d(numbers)]
    return f"[{'; '.join(rows)}]"


def limit_html(limit: object) -> str:
    """Return the sentences that the terminal prints, and below them a row for each key of the limit's JSON."""
    figures = {name: value for name, value in vars(limit).items() if not name.startswith("_")}
    note = figures.pop("note", None)
    rows = []
    for name, value in _flattened(figures):
        text = _why_no_limit(figures, name) if value is None else _limit_cell(figures["quantity"], name, value)
        if text:
            rows.append([name, text, _LIMIT_WORDS.get(name, "")])

    answer = str(limit).removesuffix(note or "").strip()
    remark = markup.paragraph(note, "quiet") if note else ""
    return markup.notebook_output(markup.paragraph(answer, "answer") + markup.table(_HEADING, rows) + remark)


def _why_no_limit(figures: Mapping[str, Any], name: str) -> str | None:
    """Return the cell for a limit's figure that is None. A figure that does not apply has no cell."""
    if name == "imbalance" and figures["quantity"].endswith("loss") and figures["value"] is not None:
        return "none, because no formula gives it for this scenario"
    if name in ("design_benefit", "present_share"):
        return "none, because there is no exact benefit to compare"
    if name == "range" and figures["present_share"] is None:
        return "none, because there is no share to keep"
    return "none, for the reason above" if name in ("value", "range", "stable_range") else None


def _limit_cell(quantity: str, name: str, value: Any) -> str:
    """Return a limit's figure with its unit."""
    if isinstance(value, tuple):  # A range. An end is None where the search met no edge.
        low, high = ("the end of the search" if end is None else format_number(end) for end in value)
        return f"{low} to {high}"
    is_of_quantity = name in ("value", "best", "shortest")
    if name == "keep" or name.endswith(("_share", "_benefit")) or (is_of_quantity and quantity.endswith("loss")):
        return f"{100 * value:.4g}%"
    if is_of_quantity and quantity.endswith(("delay", "period", "latency")):
        return f"{value:.4g} s"
    return _as_text(value)
