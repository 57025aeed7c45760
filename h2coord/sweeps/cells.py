"""What goes into a row of a sweep's table: before its run, and after."""

from typing import Any

from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.summarise import summarise
from h2coord.results.window import Prediction
from h2coord.scenario.scenario import Scenario
from h2coord.sweeps.closed_form import closed_form, long_run_cost, long_run_imbalance, missed_deadline, why_not_known
from h2coord.sweeps.row import COLUMNS

Cells = dict[str, Any]


def known_cells(scenario: Scenario, expected: Expectation) -> Cells:
    """What a point has without a run. A run replaces the reason and the last two."""
    cost = long_run_cost(scenario)
    imbalance = None if cost is None else long_run_imbalance(scenario)
    is_penalised = scenario.penalty is not None and imbalance is not None
    is_kept = imbalance is not None and expected.is_rounding(imbalance, cost or 0)
    return expected.bounds()._asdict() | {
        "theory": cost,
        "reason": _remark(scenario, cost),
        "agents": scenario.agents.count,
        "constraint_theory": imbalance,
        "penalty": (scenario.penalty or 0) * (imbalance or 0) ** 2 if is_penalised else None,
        # With no noise the long run is at rest, which says nothing of a transient.
        "constraint_kept": is_kept if cost is not None and expected.is_noisy else None,
    }


def _remark(scenario: Scenario, cost: float | None) -> str | None:
    if cost is None:
        return f"With {why_not_known(scenario) or 'this network'}, only a run gives the cost."
    exchange = closed_form(scenario) if scenario.control_law.uses_broadcasts else None
    return missed_deadline(exchange) if exchange else None


def measured_cells(expected: Expectation, record: Record, *, by_batch: bool) -> Cells:
    summary, predicted = summarise(expected, record, 0)
    cost = summary.cost
    low, high = cost.interval or (None, None)
    return {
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
        **({"batches": _batches(record, predicted, expected.timing.tick_s)} if by_batch else {}),
    }


def _batches(record: Record, predicted: Prediction | None, tick_s: float) -> Cells:
    """For a comparison: the mean cost in each batch, and the part of that which no noise causes, if it is known."""
    transient = None
    if predicted and record.status == "completed":
        transient = (0 * record.batch_costs if predicted.transient is None else predicted.transient / tick_s).tolist()
    return {"cost": (record.batch_costs / tick_s).tolist(), "transient": transient}
