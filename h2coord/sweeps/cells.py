"""What goes into a row of a sweep's table: before its run, and after."""

from typing import Any

from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.summarise import summarise
from h2coord.results.window import Prediction
from h2coord.scenario.network import has_medium_or_retries
from h2coord.scenario.scenario import Scenario
from h2coord.sweeps.closed_form import (
    closed_form,
    long_run_cost,
    long_run_imbalance,
    missed_deadline,
    why_no_cost_on_channel,
    why_not_known,
)
from h2coord.sweeps.row import COLUMNS

Cells = dict[str, Any]


def cells_without_run(scenario: Scenario, expected: Expectation) -> Cells:
    """Return what the theory says of a point. A run replaces `reason`, `penalty` and `constraint_kept`."""
    cost = long_run_cost(scenario)
    imbalance = None if cost is None else long_run_imbalance(scenario)

    penalty = None
    if scenario.penalty is not None and imbalance is not None:
        # The scenario's penalty is the weight on ū'ū, and the row's is the cost that results.
        penalty = (scenario.penalty or 0) * (imbalance or 0) ** 2

    # With no noise the long run is at rest, which says nothing of a transient.
    is_kept = None
    if cost is not None and expected.is_noisy:
        is_kept = imbalance is not None and expected.is_rounding(imbalance, cost)

    return expected.bounds()._asdict() | {
        "theory": cost,
        "reason": _remark(scenario, cost),
        "agents": scenario.agents.count,
        "constraint_theory": imbalance,
        "penalty": penalty,
        "constraint_kept": is_kept,
    }


def _remark(scenario: Scenario, cost: float | None) -> str | None:
    """Say why there is no exact cost, or that every report misses its deadline."""
    if cost is None and scenario.model_error and not why_not_known(scenario):
        return f"There is no exact cost, because {scenario.model_error.why_no_cost}."
    if cost is None and scenario.control_law.has_plan and not scenario.agents.plants and scenario.design.why_no_cost:
        return f"There is no exact cost, because {scenario.design.why_no_cost}."
    if cost is None and not scenario.control_law.uses_broadcasts and not why_not_known(scenario):
        return "A plant is not stable without control, so there is no long-run cost."
    if cost is None and has_medium_or_retries(scenario.network) and not why_not_known(scenario):
        return f"Only a run gives the cost, because {why_no_cost_on_channel(scenario)}."
    if cost is None:
        return f"With {why_not_known(scenario) or 'this network'}, only a run gives the cost."
    exchange = closed_form(scenario) if scenario.control_law.uses_broadcasts else None
    return missed_deadline(exchange) if exchange else None


def measured_cells(expected: Expectation, record: Record, *, by_batch: bool) -> Cells:
    """Return what a run measured. `by_batch` adds the batches' costs, which a comparison needs."""
    summary, predicted = summarise(expected, record, began_at=0)  # A row has no start-up time, so any origin will do.
    cost = summary.cost
    low, high = cost.interval or (None, None)
    cells = {
        **{key: cost[key] for key in COLUMNS if key in cost},
        "status": summary.status,
        "low": low,
        "high": high,
        "constraint_max": summary.constraint.max,
        "constraint_rms": summary.constraint.rms,
        "constraint_kept": summary.constraint.kept,
        "total_max": summary.total.max,
        "total_rms": summary.total.rms,
        "report_rate": summary.messages.get("report_rate"),
        "age_mean": summary.age.mean,
        "reason": summary.reason or " ".join(summary.warnings) or None,
    }
    if by_batch:
        cells["batches"] = _batches(record, predicted, expected.timing.tick_s)
    return cells


def _batches(record: Record, predicted: Prediction | None, tick_s: float) -> Cells:
    """Return the mean cost in each batch, and the part of that cost which no noise causes, if that is known."""
    transient = None
    if predicted and record.status == "completed":
        if predicted.transient is None:  # The noise causes all of the cost.
            transient = (0 * record.batch_costs).tolist()
        else:
            transient = (predicted.transient / tick_s).tolist()
    return {"cost": (record.batch_costs / tick_s).tolist(), "transient": transient}
