"""A sweep's points with their seeds pooled: the rows that share their labels become one `Point` of means."""

import math
from dataclasses import dataclass
from statistics import stdev
from typing import Any

from scipy.special import fdtri, stdtrit

from h2coord.launch.plan import BATCHES
from h2coord.results.network_warnings import IMBALANCE_TOLERANCE
from h2coord.results.run_warnings import DEPENDS_ON_SEED, SHORT_RUN, over_several_seeds
from h2coord.results.summary import shows_transient
from h2coord.results.tables import Columns
from h2coord.sweeps.row import SweepRow
from h2coord.sweeps.table import SweepTable

# The chance that sound batches are said to be contradicted by the seeds. The interval is then only wider than need be.
FALSE_CONTRADICTION = 0.01
# The columns whose means a table of points has, after the cost and the imbalance.
MEAN_COLUMNS = ("predicted", "theory", "no_exchange", "baseline", "total_rms", "age_mean", "report_rate")


@dataclass(frozen=True)
class Point:
    """One combination of the varied values, over all its seeds. A missing number is NaN."""

    settings: tuple[Any, ...]
    status: str
    measured: float
    stderr: float
    low: float
    high: float
    """The ends of the 95% interval."""
    grows: bool
    exact: float
    """The runs' own prediction, or else the closed form, in a sweep with no runs or with steady runs."""
    theory: float
    no_exchange: float
    """Over the measured window, if that differs from the long run."""
    no_constraint: float
    reason: str
    agents: float
    """How many agents there are."""
    kept: bool | None
    """Whether the constraint held in every run. None if that is not known."""
    imbalance: float
    """The RMS of ū: measured, or exact in a sweep with no runs. It is 0 if the constraint is kept."""
    rows: list[SweepRow]
    """The rows that the figures are the means of."""

    def mean(self, column: str) -> float:
        return _mean(self.rows, column)

    @property
    def error_bars(self) -> tuple[float, float]:
        """How far the interval reaches below and above the measured cost."""
        return abs(self.low - self.measured), abs(self.high - self.measured)

    @property
    def imbalance_bars(self) -> tuple[float, float]:
        """How far the 95% interval reaches below and above the measured imbalance. NaN if there is none."""
        if self.kept is not False or self.status != "completed" or self.grows:
            return math.nan, math.nan
        rows = self.rows
        if all(row.constraint_stderr is not None for row in rows):
            _, below, above = _errors(rows, "constraint_rms", "constraint_")
            return below, above
        if len(rows) == 1:
            return math.nan, math.nan
        margin = _margin_over_seeds(_column(rows, "constraint_rms"))
        return min(margin, self.imbalance), margin  # An RMS is never negative.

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


def t_factor(degrees_of_freedom: float) -> float:
    """Return how many standard errors a 95% interval reaches to each side."""
    return float(stdtrit(degrees_of_freedom, 0.975))


def needs_seeds(rows: list[SweepRow], values: list[float], stderr: float) -> bool:
    """Whether the batches cannot be trusted for the mean of these values, of which there is one for each seed.

    `stderr` is the error that the batches of the runs in `rows` give that mean. Batches miss what changes more slowly
    than a run lasts, and only the seeds show that.
    """
    seeds = len(values)
    if seeds < 2 or not all(map(math.isfinite, values)):
        return False
    if any(SHORT_RUN in (row.reason or "") for row in rows):
        return True
    # An F test of the two variances.
    batch_freedom = seeds * (BATCHES[0] - 1)
    ratio_by_chance = float(fdtri(seeds - 1, batch_freedom, 1 - FALSE_CONTRADICTION))
    return stderr > 0 and stderr_over_seeds(values) > math.sqrt(ratio_by_chance) * stderr


def stderr_over_seeds(values: list[float]) -> float:
    """Return the standard error of the values' mean, from their scatter alone."""
    return stdev(values) / math.sqrt(len(values)) if all(map(math.isfinite, values)) else math.nan


def point_columns(sweep: SweepTable) -> Columns:
    """Return a table with a row for each point, and None where there is no value."""
    points = pool(sweep)
    columns: Columns = {key: [point.settings[index] for point in points] for index, key in enumerate(sweep.axes)}
    columns["status"] = [point.status for point in points]
    columns["seeds"] = [sum(row.seed is not None for row in point.rows) for point in points]
    figures = {name: [getattr(point, name) for point in points] for name in ("measured", "stderr", "low", "high")}
    figures["imbalance"] = [point.imbalance for point in points]
    figures["imbalance_low"] = [point.imbalance - point.imbalance_bars[0] for point in points]
    figures["imbalance_high"] = [point.imbalance + point.imbalance_bars[1] for point in points]
    figures |= {name: [point.mean(name) for point in points] for name in MEAN_COLUMNS}
    for name, values in figures.items():
        columns[name] = [value if math.isfinite(value) else None for value in values]
    columns["reason"] = [point.reason or None for point in points]
    return columns


def pool(sweep: SweepTable) -> list[Point]:
    """Return a point for each combination of labels that has a row."""
    rows_by_point: dict[tuple[Any, ...], dict[int | None, SweepRow]] = {}
    for row in sweep.rows:
        settings = tuple(row[key] for key in sweep.axes)
        rows_by_point.setdefault(settings, {})[row.seed] = row

    has_transient = has_transients(sweep)
    # The stored scenario is the first point's, so its count holds for all points only if the count is not varied.
    agent_count = None if "agents.count" in sweep.axes else sweep.scenario["agents"]["count"]
    return [
        _pool_seeds(settings, list(rows_by_seed.values()), has_transient, agent_count)
        for settings, rows_by_seed in rows_by_point.items()
    ]


def _column(rows: list[SweepRow], name: str) -> list[float]:
    """Return each row's value, with NaN where the value is missing or the run failed."""
    return [math.nan if row.get(name) is None or row.status == "failed" else row[name] for row in rows]


def _mean(rows: list[SweepRow], name: str) -> float:
    return sum(_column(rows, name)) / len(rows)


def _is_kept(row: SweepRow) -> bool | None:
    """Whether the constraint held in this run. None if that is not known."""
    if row.status == "failed":
        return None
    if "constraint_kept" not in row and row.constraint_max is not None and row.status == "completed":
        return row.constraint_max <= IMBALANCE_TOLERANCE  # A row of an earlier release.
    return row.constraint_kept


def _is_always_kept(rows: list[SweepRow]) -> bool | None:
    verdicts = {_is_kept(row) for row in rows}
    if False in verdicts:
        return False
    return None if None in verdicts else True


def _pooled_status(rows: list[SweepRow]) -> str:
    """Return the status that stands for all seeds. One run that diverges outweighs any that complete."""
    statuses = {row.status for row in rows}
    for status in ("diverged", "completed", "theory"):
        if status in statuses:
            return status
    return min(statuses)  # By the alphabet, so "failed" comes before "interrupted".


def _errors(rows: list[SweepRow], column: str, prefix: str = "") -> tuple[float, float, float]:
    """Return the standard error of a column's mean, and how far its 95% interval reaches below and above.

    Each run's own figures are in the columns "stderr", "low" and "high", after the prefix.
    """
    values = _column(rows, column)
    stderr = math.hypot(*_column(rows, f"{prefix}stderr")) / len(rows)
    if len(rows) > 1 and all(map(depends_on_seed_alone, rows)):
        margin = _margin_over_seeds(values)
        return stderr, margin, margin

    below = _pooled_margin(rows, column, f"{prefix}low")
    above = _pooled_margin(rows, column, f"{prefix}high")
    if not needs_seeds(rows, values, stderr):
        return stderr, below, above
    # A few seeds may agree by chance, so the batches' figures are the least. With NaN second, `max` gives the first.
    margin = _margin_over_seeds(values)
    below = min(max(margin, below), _mean(rows, column))  # Neither a cost nor an RMS is negative.
    return max(stderr_over_seeds(values), stderr), below, max(margin, above)


def _margin_over_seeds(values: list[float]) -> float:
    """Return the reach of the 95% interval of the values' mean, from their scatter alone."""
    return t_factor(len(values) - 1) * stderr_over_seeds(values)


def _pooled_margin(rows: list[SweepRow], column: str, end: str) -> float:
    """Return the reach of the 95% interval of a column's mean, from the column with one end of each run's interval."""
    # The seeds are independent, so their margins add in squares.
    margins = [bound - value for bound, value in zip(_column(rows, end), _column(rows, column), strict=True)]
    return math.hypot(*margins) / len(rows)


def _pool_seeds(
    settings: tuple[Any, ...], all_rows: list[SweepRow], has_transient: bool, agent_count: int | None
) -> Point:
    status = _pooled_status(all_rows)
    rows = [row for row in all_rows if row.status == status]
    measured = _mean(rows, "measured")
    stderr, below, above = _errors(rows, "measured")
    reason = next((row.reason for row in all_rows if row.reason), "")

    kept = _is_always_kept(rows)
    if kept:
        imbalance = 0.0
    elif status == "diverged":
        imbalance = math.nan
    else:
        imbalance = _mean(rows, "constraint_theory" if status == "theory" else "constraint_rms")

    # A run has a baseline only if its whole fleet is known and stayed, as the closed form assumes.
    is_only_long_run_known = not has_transient and all(row.predicted is None and row.baseline for row in rows)
    return Point(
        settings=settings,
        status=status,
        measured=measured,
        stderr=stderr,
        low=measured - below,
        high=measured + above,
        grows=any(row.growth for row in rows),
        exact=_mean(rows, "theory" if status == "theory" or is_only_long_run_known else "predicted"),
        theory=_mean(rows, "theory"),
        no_exchange=_mean(rows, "baseline" if has_transient else "no_exchange"),
        no_constraint=math.nan if has_transient else _mean(rows, "no_constraint"),
        reason=over_several_seeds(reason) if len(rows) > 1 else reason,
        # A row of an earlier release does not count its agents.
        agents=rows[0].agents or agent_count or rows[0].get("agents.count", math.nan),
        kept=kept,
        imbalance=imbalance,
        rows=rows,
    )
