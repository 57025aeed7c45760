"""A comparison in sentences, shared by the terminal, the report and the assertions."""

from typing import Any

import numpy as np

from h2coord.report.key_words import in_sentence
from h2coord.report.numbers import format_number
from h2coord.report.sweep_answer import TIED, has_penalty, is_broken, is_soft
from h2coord.report.sweep_wording import shares_disturbances
from h2coord.sweeps.curves import PENALTY
from h2coord.sweeps.differences import NO_NOISE, Difference
from h2coord.sweeps.pooling import Point, depends_on_seed_alone, pool
from h2coord.sweeps.table import SweepTable


def sentences(table: SweepTable, differences: list[Difference]) -> list[str]:
    points = _by_value(table)
    return [_sentence(table, points, found) for found in differences]


def _by_value(table: SweepTable) -> dict[Any, Point]:
    return {point.settings[0]: point for point in pool(table)}


def _sentence(table: SweepTable, points: dict[Any, Point], found: Difference) -> str:
    (key,) = table.axes
    ours, theirs = in_sentence(key, found.value), in_sentence(key, found.than)
    if found.difference is None:
        return f"There is no difference to give between {ours} and {theirs}, because {found.reason}."
    base, size, sign = points[found.than].measured, abs(found.difference), np.sign(found.difference) or 1
    point, other = points[found.value], points[found.than]
    is_uneven = point.agents != other.agents
    if size <= TIED * base:
        said = f"With {ours} the cost is the same as with {theirs}, to rounding."
    else:
        low, high = sorted(sign * np.array(found.interval or [size, size]))
        share = f" ({size / base:.{1 if size > 0.01 * base else 2}%})" if size < 100 * base else ""
        side = "higher" if sign > 0 else "lower"
        said = (
            f"With {ours} the {'total ' * is_uneven}cost is {format_number(size, 3)}{share} {side} than with {theirs}"
        )
        if found.interval is None:
            said += f". That has no interval, as {found.reason}."
        elif high - low <= TIED * base:
            said += ", for every seed."
        else:
            said += f": 95% interval {_to_places(low, high - low)} to {_to_places(high, high - low)}."
            said += " That includes zero, so these runs cannot tell them apart." * bool(low <= 0)
        if found.exact is not None and not any(map(depends_on_seed_alone, [*point.rows, *other.rows])):
            side = "" if found.exact * sign > 0 else " higher" if found.exact > 0 else " lower"
            exact = "zero" if abs(found.exact) <= TIED * base else format_number(abs(found.exact), 3) + side
            is_long_run = abs(found.exact - (point.theory - other.theory)) <= TIED * base
            said += f" The exact difference{'' if is_long_run else ' for these runs'} is {exact}."
    if is_uneven:
        each = (format_number(some.measured / some.agents) for some in (point, other))
        said += f" Per agent it is {' against '.join(each)}."
    return said + _on_constraint(table, point, other)


def _to_places(value: float, width: float) -> str:
    """With enough digits to tell an interval's ends apart."""
    return format_number(value, int(np.clip(np.log10(max(abs(value), width) / width) + 2, 3, 12)))


def _on_constraint(table: SweepTable, point: Point, other: Point) -> str:
    if point.kept is not False and other.kept is not False:
        return " Both keep the constraint." if point.kept and other.kept else ""
    sizes = f"the imbalance is {point.imbalance:.3g} against {other.imbalance:.3g}"
    if has_penalty(table, point) and has_penalty(table, other):
        includes = "its own penalty" if PENALTY in table.axes else "the penalty"
        return f" The constraint is soft, and each cost includes {includes}: {sizes}."
    if is_broken(table, point) and is_broken(table, other):
        said = f" Neither keeps the constraint: {sizes}."
    else:
        said = "".join(_on_imbalance(table, some) for some in (point, other) if some.kept is False)
    cheaper, dearer = sorted((point, other), key=lambda some: some.measured / some.agents)
    is_cheaper = cheaper.measured / cheaper.agents < (1 - TIED) * dearer.measured / dearer.agents
    if is_cheaper and cheaper.imbalance > dearer.imbalance:
        said += " The lower cost comes with the larger imbalance, so it does not count as a saving."
    return said


def _on_imbalance(table: SweepTable, point: Point) -> str:
    (key,) = table.axes
    state = "not kept" if is_broken(table, point) else "soft"
    name = in_sentence(key, point.settings[0])
    return f" With {name} the constraint is {state}: the imbalance is {point.imbalance:.3g}."


def method(table: SweepTable) -> str:
    seeds = len(table.header["seeds"])
    over = f"{seeds} seeds" if seeds > 1 else "one seed"
    if "batch_edges" in table.header and shares_disturbances(table):
        return f"The runs saw the same disturbances ({over}), so a difference is surer than the costs themselves."
    return f"This key may change the disturbances ({over}), and pairing the runs then gains little."


def why_not_cheaper(table: SweepTable, found: Difference, by: float, imbalance: float | None) -> str | None:
    """None if the value is cheaper than the other by this much, beyond chance and not by breaking the constraint."""
    points = _by_value(table)
    said = _sentence(table, points, found)
    if found.difference is None:
        return said
    ours, theirs = points[found.value], points[found.than]
    # With no noise, the one figure is exact.
    most = found.interval[1] if found.interval else found.difference if found.reason == NO_NOISE else np.inf
    if not most < -max(by, TIED * theirs.measured):
        return f"A saving{f' of {by:g}' * bool(by)} is not shown. {said}"
    # Under one penalty for both, the imbalance is already paid for.
    is_paid_for = is_soft(table) and PENALTY not in table.axes and imbalance is None
    if ours.imbalance > (theirs.imbalance if imbalance is None else imbalance) and not is_paid_for:
        price = "a broken constraint" if is_broken(table, ours) else "an imbalance"
        return f"The saving comes with {price}. {said} To allow that, give `imbalance`."
    return None
