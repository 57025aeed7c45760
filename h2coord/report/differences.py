"""A comparison in sentences, shared by the terminal, the report and the assertions.

A `Difference` is the cost with one value of the key, `value`, less the cost with another, `than`. Their points are
called `point` and `reference` here. An imbalance is itself a way to lower the cost, so the sentences also say what
became of the constraint. A point's `kept` is None where that is not known, so only False means an imbalance.
"""

from typing import Any

import numpy as np

from h2coord.report.key_words import in_sentence, phrase
from h2coord.report.numbers import format_number
from h2coord.report.sweep_answer import TIED
from h2coord.report.sweep_constraint import has_penalty, is_broken, is_soft
from h2coord.report.sweep_wording import shares_disturbances
from h2coord.sweeps.curves import PENALTY
from h2coord.sweeps.differences import NO_NOISE, Difference
from h2coord.sweeps.pooling import Point, depends_on_seed_alone, pool
from h2coord.sweeps.table import SweepTable


def sentences(table: SweepTable, differences: list[Difference]) -> list[str]:
    """Return a short paragraph for each difference."""
    points = _points_by_value(table)
    return [_describe_pair(table, points, pair) for pair in differences]


def differences_table(table: SweepTable, differences: list[Difference]) -> list[list[str]]:
    """Return a heading and a row for each difference. A missing figure has its reason in the last column."""
    (key,) = table.axes
    points = _points_by_value(table)
    reference = in_sentence(key, differences[0].than, table.scenario)
    rows = [[f"against {reference}", "difference in cost", "95% interval", "exact", "note"]]
    for pair in differences:
        figures, notes = _difference_cells(pair, points)
        rows.append([phrase(key, pair.value, table.scenario), *figures, " ".join(notes)])
    has_notes = any(row[-1] for row in rows[1:])
    return rows if has_notes else [row[:-1] for row in rows]


def _difference_cells(pair: Difference, points: dict[Any, Point]) -> tuple[list[str], list[str]]:
    """Return the difference, its interval and its exact value as text, and a sentence for each that is missing."""
    if pair.difference is None:
        return ["none", "none", "none"], [f"There is no difference, because {pair.reason}."]
    point = points[pair.value]
    reference = points[pair.than]
    tolerance = TIED * reference.measured

    def signed(value: float, width: float = 0) -> str:
        if abs(value) <= tolerance:
            return "0"
        size = _format_interval_end(abs(value), width) if width > tolerance else format_number(abs(value), 3)
        return ("+" if value > 0 else "−") + size

    notes = []
    interval = "none"
    if pair.interval is None:
        notes.append(f"There is no interval, as {pair.reason}.")
    else:
        low, high = pair.interval
        interval = f"{signed(low, high - low)} to {signed(high, high - low)}"

    exact = "none"
    if any(map(depends_on_seed_alone, [*point.rows, *reference.rows])):
        notes.append("There is no exact difference, as each cost depends on its draw of the network's faults.")
    elif pair.exact is None:
        notes.append("There is no exact difference, as a run has no exact prediction.")
    else:
        exact = signed(pair.exact)
    return [signed(pair.difference), interval, exact], notes


def _points_by_value(table: SweepTable) -> dict[Any, Point]:
    return {point.settings[0]: point for point in pool(table)}


def _describe_pair(table: SweepTable, points: dict[Any, Point], pair: Difference) -> str:
    (key,) = table.axes
    name = in_sentence(key, pair.value, table.scenario)
    reference_name = in_sentence(key, pair.than, table.scenario)
    if pair.difference is None:
        return f"There is no difference to give between {name} and {reference_name}, because {pair.reason}."

    point = points[pair.value]
    reference = points[pair.than]
    counts_differ = point.agents != reference.agents
    size = abs(pair.difference)
    tolerance = TIED * reference.measured
    if size <= tolerance:
        text = f"With {name} the cost is the same as with {reference_name}, to rounding."
    else:
        sign = np.sign(pair.difference) or 1
        cost = "total cost" if counts_differ else "cost"
        amount = format_number(size, 3) + _percentage(size, reference.measured)
        side = "higher" if sign > 0 else "lower"
        text = f"With {name} the {cost} is {amount} {side} than with {reference_name}"
        text += _on_interval(pair, sign, tolerance)
        text += _on_exact_difference(pair, sign, tolerance, point, reference)

    if counts_differ:
        per_agent = format_number(_cost_per_agent(point))
        reference_per_agent = format_number(_cost_per_agent(reference))
        text += f" Per agent it is {per_agent} against {reference_per_agent}."
    return text + _on_constraint(table, point, reference)


def _cost_per_agent(point: Point) -> float:
    return point.measured / point.agents


def _percentage(size: float, base: float) -> str:
    """Return the size as a share of the base, in brackets. A share of a base that is next to nothing is left out."""
    if size < 100 * base:
        decimals = 1 if size > 0.01 * base else 2
        return f" ({size / base:.{decimals}%})"
    return ""


def _on_interval(pair: Difference, sign: float, tolerance: float) -> str:
    """End the sentence with the interval of the difference's size, which is `sign` times the difference."""
    if pair.interval is None:
        return f". That has no interval, as {pair.reason}."
    low, high = sorted(sign * np.array(pair.interval))
    width = high - low
    if width <= tolerance:
        return ", for every seed."
    text = f": 95% interval {_format_interval_end(low, width)} to {_format_interval_end(high, width)}."
    if low <= 0:
        text += " That includes zero, so these runs cannot tell them apart."
    return text


def _format_interval_end(value: float, width: float) -> str:
    """Format the value with enough digits to tell apart the ends of an interval of this width."""
    # One digit for each power of ten by which the value exceeds the width, and two more.
    digits = np.log10(max(abs(value), width) / width) + 2
    return format_number(value, int(np.clip(digits, 3, 12)))


def _on_exact_difference(pair: Difference, sign: float, tolerance: float, point: Point, reference: Point) -> str:
    """Give the exact difference. Its direction is named only if it is not that of the measured one."""
    # A cost depends on the seed alone if there is no noise, and only the network's faults are random.
    if pair.exact is None or any(map(depends_on_seed_alone, [*point.rows, *reference.rows])):
        return ""
    if abs(pair.exact) <= tolerance:
        exact = "zero"
    elif pair.exact * sign > 0:
        exact = format_number(abs(pair.exact), 3)
    else:
        side = "higher" if pair.exact > 0 else "lower"
        exact = f"{format_number(abs(pair.exact), 3)} {side}"

    # `pair.exact` is the long run's difference where that applies and is known, and otherwise that of these runs.
    long_run_difference = point.theory - reference.theory
    if abs(pair.exact - long_run_difference) <= tolerance:
        return f" The exact difference is {exact}."
    return f" The exact difference for these runs is {exact}."


def _on_constraint(table: SweepTable, point: Point, reference: Point) -> str:
    if point.kept is not False and reference.kept is not False:
        return " Both keep the constraint." if point.kept and reference.kept else ""

    imbalances = f"the imbalance is {point.imbalance:.3g} against {reference.imbalance:.3g}"
    if has_penalty(table, point) and has_penalty(table, reference):
        penalty = "its own penalty" if PENALTY in table.axes else "the penalty"
        return f" The constraint is soft, and each cost includes {penalty}: {imbalances}."
    if is_broken(table, point) and is_broken(table, reference):
        text = f" Neither keeps the constraint: {imbalances}."
    else:
        text = _on_imbalance(table, point) + _on_imbalance(table, reference)

    cheaper, dearer = sorted((point, reference), key=_cost_per_agent)
    is_cheaper = _cost_per_agent(cheaper) < (1 - TIED) * dearer.measured / dearer.agents
    if is_cheaper and cheaper.imbalance > dearer.imbalance:
        text += _on_bought_reduction(table, cheaper, dearer)
    return text


def _on_bought_reduction(table: SweepTable, cheaper: Point, dearer: Point) -> str:
    """Set a lower cost against the larger imbalance that came with it, so that the user can weigh the two."""
    (key,) = table.axes
    name = in_sentence(key, cheaper.settings[0], table.scenario)
    reduction = format_number(100 * (1 - _cost_per_agent(cheaper) / _cost_per_agent(dearer)), 3)
    cost = "cost" if cheaper.agents == dearer.agents else "cost per agent"
    text = (
        f" The {reduction}% lower {cost} with {name} comes with the larger imbalance, "
        "so it does not count as a saving unless you can accept that imbalance."
    )
    errors = [point.mean("total_rms") for point in (cheaper, dearer)]
    # F_bar x is part of the total, and is no error. A row of an earlier release has no total.
    plants = [table.scenario.get("plant", {}), *table.scenario.get("kinds", [])]
    if key.endswith("F_bar") or any("F_bar" in plant for plant in plants) or not np.isfinite(errors).all():
        return text
    larger, smaller = (f"{error:.3g}" if error > TIED * max(errors) else "0" for error in errors)
    return f"{text} In your own weights, the RMS error of the total is then {larger}, against {smaller}."


def _on_imbalance(table: SweepTable, point: Point) -> str:
    if point.kept is not False:
        return ""
    (key,) = table.axes
    state = "not kept" if is_broken(table, point) else "soft"
    name = in_sentence(key, point.settings[0], table.scenario)
    return f" With {name} the constraint is {state}: the imbalance is {point.imbalance:.3g}."


def pairing_remark(table: SweepTable) -> str:
    """Say whether the runs saw the same disturbances, which is what makes a paired difference precise."""
    count = len(table.header["seeds"])
    seeds = f"{count} seeds" if count > 1 else "one seed"
    measures_same_ticks = "batch_edges" in table.header  # Only then do the runs have batches in common.
    if measures_same_ticks and shares_disturbances(table):
        return f"The runs saw the same disturbances ({seeds}), so a difference is surer than the costs themselves."
    return f"This key may change the disturbances ({seeds}), and pairing the runs then gains little."


def why_not_cheaper(table: SweepTable, pair: Difference, by: float, imbalance: float | None) -> str | None:
    """Say why the value cannot be called cheaper than its reference by this much, or return None if it can.

    The saving must be beyond chance. It must come with no more than `imbalance`, by default the reference's.
    """
    points = _points_by_value(table)
    description = _describe_pair(table, points, pair)
    if pair.difference is None:
        return description
    point = points[pair.value]
    reference = points[pair.than]

    if pair.interval:
        upper_bound = pair.interval[1]
    elif pair.reason == NO_NOISE:  # With no noise, the one figure is exact.
        upper_bound = pair.difference
    else:
        upper_bound = np.inf
    # A saving is a negative difference.
    least_saving = max(by, TIED * reference.measured)
    if not upper_bound < -least_saving:
        saving = f"A saving of {by:g}" if by else "A saving"
        return f"{saving} is not shown. {description}"

    # Under one penalty for both, the imbalance is already paid for.
    is_paid_for = is_soft(table) and PENALTY not in table.axes and imbalance is None
    allowed_imbalance = reference.imbalance if imbalance is None else imbalance
    if point.imbalance > allowed_imbalance and not is_paid_for:
        price = "a broken constraint" if is_broken(table, point) else "an imbalance"
        return f"The saving comes with {price}. {description} To allow that, give `imbalance`."
    return None
