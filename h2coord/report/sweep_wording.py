"""A sweep's remarks and its table, shared by the terminal and the report."""

import math
from collections import Counter
from textwrap import shorten
from typing import Any

from h2coord.report.key_words import axis_label, cell
from h2coord.report.numbers import format_number
from h2coord.report.quantities import usual_cost
from h2coord.report.run_wording import AGREES_WITHIN
from h2coord.report.sweep_answer import is_broken
from h2coord.sweeps.curves import PENALTY
from h2coord.sweeps.pooling import Point
from h2coord.sweeps.table import SweepTable


def shares_disturbances(sweep: SweepTable) -> bool:
    """Whether no varied key can change the disturbances."""
    harmless = ("exchange", "network", "run.transport", "run.workers", "plant.Q", "plant.R", "plant.Cz", "plant.Dzu")
    return all(key in harmless or key.startswith(tuple(f"{table}." for table in harmless)) for key in sweep.axes)


def remarks(sweep: SweepTable, points: list[Point]) -> list[str]:
    said = []
    if checked := [point for point in points if point.stderr > 0 and math.isfinite(point.exact)]:
        agreeing = sum(abs(point.measured - point.exact) <= AGREES_WITHIN * point.stderr for point in checked)
        said.append(
            f"{agreeing} of the {len(checked)} points with an exact prediction "
            f"are within {AGREES_WITHIN} standard errors of it."
        )
    statuses = Counter(row.status for row in sweep.rows)
    said += [
        f"{statuses[status]} of {sweep.runs} runs {status}." for status in ("diverged", "failed") if statuses[status]
    ]
    if any(point.kept is False for point in points):
        said.append("The imbalance is the RMS of ū, the sum of the inputs in weights whose squares add up to 1.")
    if len(sweep.rows) < sweep.runs:
        said.append(f"Only {len(sweep.rows)} of {sweep.runs} runs are done. Give the same command again to go on.")
    return said


def _label(key: str, value: Any) -> str:
    """The other end of a penalty's range reads "hard constraint", so this end is named too."""
    return "0 (no constraint)" if key == PENALTY and value == 0 else cell(key, value)


def as_table(sweep: SweepTable, points: list[Point], most: int) -> list[list[str]]:
    """A heading and the first points. Columns that say nothing are left out."""

    def number(value: float, digits: int = 4) -> str:
        return format_number(value, digits) if math.isfinite(value) else ""

    def constraint(point: Point) -> str:
        if point.kept is not False:
            return "kept" if point.kept else ""
        return ", ".join(filter(None, ["broken" if is_broken(sweep, point) else "soft", number(point.imbalance, 3)]))

    cost, rates = usual_cost(points), {point.mean("report_rate") for point in points if point.status == "completed"}
    shows_rate = len(rates) > 1 and ("exchange.trigger" in sweep.axes or "trigger" in sweep.scenario["exchange"])
    heading = ["measured", "95% interval", "exact", "per agent", "constraint, imbalance", "reports (1/s)", "note"]
    rows = [[*map(axis_label, sweep.axes), *heading]]
    if not any(point.kept is False and math.isfinite(point.imbalance) for point in points):
        rows[0][-3] = "constraint"
    for point in points[:most]:
        note = shorten(point.reason.strip().splitlines()[-1], 300, placeholder=" …") if point.reason else ""
        rows.append(
            [
                *map(_label, sweep.axes, point.settings),
                number(point.measured),
                f"{number(point.low)} to {number(point.high)}" * math.isfinite(point.low),
                number(point.exact),
                number(cost.of(point)) * cost.is_per_agent,
                constraint(point),
                number(point.mean("report_rate"), 3) * shows_rate,
                note,
            ]
        )
    filled = [index for index in range(len(rows[0])) if any(row[index] for row in rows[1:])]
    return [[row[index] for index in filled] for row in rows]
