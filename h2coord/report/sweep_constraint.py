"""Whether the constraint at a point of a sweep is soft or broken.

A point with an imbalance is one or the other. With a penalty the constraint is soft, and the cost pays for the
imbalance. Without a penalty the constraint is broken, and the cost cannot be set against that of other points.

A point's `kept` is False if it has an imbalance, and None if that is not known. Its mean of the column "penalty" is
the penalty's part of its cost, or NaN if there is no penalty.
"""

import math

from h2coord.report.key_words import is_number
from h2coord.sweeps.curves import PENALTY
from h2coord.sweeps.pooling import Point
from h2coord.sweeps.table import SweepTable


def is_soft(sweep: SweepTable) -> bool:
    """Whether some point may have a penalty."""
    return PENALTY in sweep.axes or "penalty" in sweep.scenario["exchange"]


def has_penalty(sweep: SweepTable, point: Point) -> bool:
    """Whether this point has a penalty. A sweep over the penalty can have the hard constraint among its points."""
    settings = dict(zip(sweep.axes, point.settings, strict=True))
    if PENALTY in settings:
        # The hard constraint has the label "default".
        return is_number(settings[PENALTY])
    if "exchange" in settings:  # The whole table is varied, so only the point's own figures show a penalty.
        return not math.isnan(point.mean("penalty"))
    return is_soft(sweep)


def is_broken(sweep: SweepTable, point: Point) -> bool:
    """Whether this point has an imbalance under a hard constraint."""
    return point.kept is False and not has_penalty(sweep, point)


def has_imbalance(points: list[Point]) -> bool:
    """Whether some point has an imbalance whose size is known."""
    return any(point.kept is False and math.isfinite(point.imbalance) for point in points)


def cost_without_penalty(point: Point) -> float:
    penalty = point.mean("penalty")
    return point.cost if math.isnan(penalty) else point.cost - penalty
