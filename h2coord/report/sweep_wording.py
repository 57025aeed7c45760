"""A sweep's remarks and its table, shared by the terminal and the report."""

import math
from collections import Counter
from textwrap import shorten
from typing import Any

from h2coord.report.key_words import axis_label, cell
from h2coord.report.numbers import format_number
from h2coord.report.quantities import default_cost
from h2coord.report.run_wording import AGREES_WITHIN
from h2coord.report.sweep_answer import on_tracking
from h2coord.report.sweep_constraint import has_imbalance, is_broken
from h2coord.sweeps.curves import PENALTY
from h2coord.sweeps.pooling import Point
from h2coord.sweeps.table import SweepTable

MAX_NOTE_LETTERS = 300


def shares_disturbances(sweep: SweepTable) -> bool:
    """Whether no varied key can change the disturbances."""
    # Keys and whole tables. Those of the plant only weigh the cost.
    harmless = ("exchange", "network", "run.transport", "run.workers", "plant.Q", "plant.R", "plant.Cz", "plant.Dzu")
    return all(key in harmless or key.startswith(tuple(f"{table}." for table in harmless)) for key in sweep.axes)


def remarks(sweep: SweepTable, points: list[Point]) -> list[str]:
    """Return the sentences that follow the headline: agreement with the theory, and any runs that gave no cost."""
    sentences = []
    if sweep.header["kind"] == "comparison" and on_tracking(sweep, points):  # A sweep has this in its headline.
        sentences.append(on_tracking(sweep, points))
    testable = [point for point in points if point.stderr > 0 and math.isfinite(point.exact)]
    if testable:
        agreeing = sum(abs(point.measured - point.exact) <= AGREES_WITHIN * point.stderr for point in testable)
        sentences.append(
            f"{agreeing} of the {len(testable)} points with an exact prediction "
            f"are within {AGREES_WITHIN} standard errors of it."
        )

    statuses = Counter(row.status for row in sweep.rows)
    for status in ("diverged", "failed"):
        if statuses[status]:
            sentences.append(f"{statuses[status]} of {sweep.runs} runs {status}.")
    if any(point.kept is False for point in points):
        sentences.append("The imbalance is the RMS of ū, the sum of the inputs in weights whose squares add up to 1.")
    if len(sweep.rows) < sweep.runs:
        sentences.append(f"Only {len(sweep.rows)} of {sweep.runs} runs are done. Give the same command again to go on.")
    return sentences


def as_table(sweep: SweepTable, points: list[Point], most: int) -> list[list[str]]:
    """Return a heading and a row for each of the first `most` points. Empty columns are left out."""
    cost = default_cost(points)
    report_rates = {point.mean("report_rate") for point in points if point.status == "completed"}
    has_trigger = "exchange.trigger" in sweep.axes or "trigger" in sweep.scenario["exchange"]
    shows_rate = has_trigger and len(report_rates) > 1

    heading = [
        *(axis_label(key, sweep.scenario, values) for key, values in sweep.axes.items()),
        "measured",
        "95% interval",
        "exact",
        "per agent",
        "constraint, imbalance" if has_imbalance(points) else "constraint",
        "its 95% interval",
        "reports (1/s)",
        "note",
    ]
    rows = [
        [
            *map(_setting_cell, sweep.axes, point.settings),
            _number_cell(point.measured),
            _interval_cell(point),
            _number_cell(point.exact),
            _number_cell(cost.of(point)) if cost.is_per_agent else "",
            _constraint_cell(sweep, point),
            _imbalance_interval_cell(point),
            _number_cell(point.mean("report_rate"), 3) if shows_rate else "",
            _note_cell(point),
        ]
        for point in points[:most]
    ]
    filled_columns = [column for column in range(len(heading)) if any(row[column] for row in rows)]
    return [[row[column] for column in filled_columns] for row in [heading, *rows]]


def _setting_cell(key: str, value: Any) -> str:
    if key == PENALTY and value == 0:
        # The other end of a penalty's range reads "hard constraint", so this end is named too.
        return "0 (no constraint)"
    return cell(key, value)


def _number_cell(value: float, digits: int = 4) -> str:
    return format_number(value, digits) if math.isfinite(value) else ""


def _interval_cell(point: Point) -> str:
    if not math.isfinite(point.low):  # The ends are NaN if there is no interval.
        return ""
    return f"{_number_cell(point.low)} to {_number_cell(point.high)}"


def _constraint_cell(sweep: SweepTable, point: Point) -> str:
    if point.kept is not False:  # None means that it is not known.
        return "kept" if point.kept else ""
    state = "broken" if is_broken(sweep, point) else "soft"
    imbalance = _number_cell(point.imbalance, 3)
    return f"{state}, {imbalance}" if imbalance else state


def _imbalance_interval_cell(point: Point) -> str:
    below, above = point.imbalance_bars
    if not math.isfinite(above):
        return ""
    return f"{_number_cell(point.imbalance - below, 3)} to {_number_cell(point.imbalance + above, 3)}"


def _note_cell(point: Point) -> str:
    """Return the last line of the point's reason, which in a traceback is the error itself."""
    if not point.reason:
        return ""
    last_line = point.reason.strip().splitlines()[-1]
    return shorten(last_line, MAX_NOTE_LETTERS, placeholder=" …")
