"""A sweep's points with their seeds pooled."""

import math
from dataclasses import dataclass
from typing import Any

from h2coord.study.sweep import Sweep


@dataclass(frozen=True)
class Point:
    """A missing number is NaN."""

    settings: tuple[Any, ...]
    status: str
    measured: float
    stderr: float
    margin: float
    """Half the width of the 95% interval."""
    exact: float
    """The runs' own prediction, or the closed form in a sweep with no runs."""
    theory: float
    no_exchange: float
    no_constraint: float
    reason: str

    @property
    def cost(self) -> float:
        return self.theory if self.status == "theory" else self.measured


def pool(sweep: Sweep) -> list[Point]:
    groups: dict[tuple[Any, ...], dict[Any, dict[str, Any]]] = {}
    for row in sweep.rows:
        groups.setdefault(tuple(row[key] for key in sweep.axes), {})[row["seed"]] = row
    return [_pooled(settings, list(by_seed.values())) for settings, by_seed in groups.items()]


def _pooled(settings: tuple[Any, ...], rows: list[dict[str, Any]]) -> Point:
    statuses = {row["status"] for row in rows}
    status = next(status for status in ("diverged", "completed", "theory", *statuses) if status in statuses)
    used = [row for row in rows if row["status"] == status]

    def column(name: str) -> list[float]:
        return [math.nan if row[name] is None or status == "failed" else row[name] for row in used]

    def mean(name: str) -> float:
        return sum(column(name)) / len(used)

    margins = [(high - low) / 2 for low, high in zip(column("low"), column("high"), strict=True)]
    return Point(
        settings,
        status,
        mean("measured"),
        math.hypot(*column("stderr")) / len(used),
        math.hypot(*margins) / len(used),
        mean("theory" if status == "theory" else "predicted"),
        mean("theory"),
        mean("no_exchange"),
        mean("no_constraint"),
        next((row["reason"] for row in rows if row["reason"]), ""),
    )
