"""A sweep's points with their seeds pooled."""

import math
from dataclasses import dataclass
from functools import partial
from statistics import stdev
from typing import Any

from scipy.special import stdtrit

from h2coord.results.network_warnings import BROKEN
from h2coord.results.run_warnings import DEPENDS_ON_SEED
from h2coord.results.summary import shows_transient
from h2coord.sweeps.row import SweepRow
from h2coord.sweeps.table import SweepTable


@dataclass(frozen=True)
class Point:
    """A missing number is NaN."""

    settings: tuple[Any, ...]
    status: str
    measured: float
    stderr: float
    low: float
    high: float
    """The ends of the 95% interval."""
    grows: bool
    exact: float
    """The runs' own prediction, or the closed form in a sweep with no runs."""
    theory: float
    no_exchange: float
    """Over the measured window, if that differs from the long run."""
    no_constraint: float
    reason: str
    agents: float
    kept: bool | None
    """Whether the constraint held in every run. None if that is not known."""
    imbalance: float
    """The RMS of ū: measured, or exact in a sweep with no runs. It is 0 if the constraint is kept."""
    rows: list[SweepRow]
    """Those that the figures are the means of."""

    def mean(self, column: str) -> float:
        return _mean(self.rows, column)

    @property
    def bars(self) -> tuple[float, float]:
        """How far the interval reaches below and above the measured cost."""
        return abs(self.low - self.measured), abs(self.high - self.measured)

    @property
    def is_steady(self) -> bool:
        return math.isfinite(self.cost) and not self.grows

    @property
    def cost(self) -> float:
        return self.theory if self.status == "theory" else self.measured


def has_transients(sweep: SweepTable) -> bool:
    """Whether x0 or the start from rest keeps some runs from the long-run figures."""
    return any(shows_transient(row.baseline, row.no_exchange) for row in sweep.rows)


def depends_on_seed_alone(row: SweepRow) -> bool:
    """Whether the cost is random, though a run shows no scatter: the network draws, and there is no noise."""
    return row.status == "completed" and DEPENDS_ON_SEED in (row.reason or "")


def pool(sweep: SweepTable) -> list[Point]:
    groups: dict[tuple[Any, ...], dict[int | None, SweepRow]] = {}
    for row in sweep.rows:
        groups.setdefault(tuple(row[key] for key in sweep.axes), {})[row.seed] = row
    windowed = has_transients(sweep)
    count = None if "agents.count" in sweep.axes else sweep.scenario["agents"]["count"]
    return [_pooled(settings, list(by_seed.values()), windowed, count) for settings, by_seed in groups.items()]


def _column(rows: list[SweepRow], name: str) -> list[float]:
    return [math.nan if row.get(name) is None or row.status == "failed" else row[name] for row in rows]


def _mean(rows: list[SweepRow], name: str) -> float:
    return sum(_column(rows, name)) / len(rows)


def _is_kept(row: SweepRow) -> bool | None:
    if "constraint_kept" in row or row.constraint_max is None or row.status != "completed":
        return None if row.status == "failed" else row.constraint_kept
    return row.constraint_max <= BROKEN  # A row of an earlier release.


def _pooled(settings: tuple[Any, ...], rows: list[SweepRow], windowed: bool, count: int | None) -> Point:
    statuses = {row.status for row in rows}
    status = next(status for status in ("diverged", "completed", "theory", *statuses) if status in statuses)
    used = [row for row in rows if row.status == status]
    mean, column, kept = partial(_mean, used), partial(_column, used), set(map(_is_kept, used))

    def margin(end: str) -> float:
        if len(used) > 1 and all(map(depends_on_seed_alone, used)):
            return float(stdtrit(len(used) - 1, 0.975)) * stdev(column("measured")) / math.sqrt(len(used))
        return math.hypot(*(a - b for a, b in zip(column(end), column("measured"), strict=True))) / len(used)

    imbalance = mean("constraint_theory" if status == "theory" else "constraint_rms")
    return Point(
        settings=settings,
        status=status,
        measured=mean("measured"),
        stderr=math.hypot(*column("stderr")) / len(used),
        low=mean("measured") - margin("low"),
        high=mean("measured") + margin("high"),
        grows=any(row.growth for row in used),
        exact=mean("theory" if status == "theory" else "predicted"),
        theory=mean("theory"),
        no_exchange=mean("baseline" if windowed else "no_exchange"),
        no_constraint=math.nan if windowed else mean("no_constraint"),
        reason=next((row.reason for row in rows if row.reason), ""),
        agents=used[0].agents or count or used[0].get("agents.count", math.nan),
        kept=False if False in kept else None if None in kept else True,
        imbalance=0.0 if kept == {True} else math.nan if status == "diverged" else imbalance,
        rows=used,
    )
