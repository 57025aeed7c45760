"""By how much one setting costs more than another, from runs that saw the same disturbances.

Runs are paired by seed. Most of the scatter is common to both runs of a pair, so the error is taken from the gaps
between their costs: batch by batch if the runs measure the same ticks, and otherwise seed by seed. Seeds also take
over where the runs are too short for their batches.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.common.field_dict import FieldDict
from h2coord.launch.plan import BATCHES
from h2coord.metrics.inference import standard_error
from h2coord.results.summary import shows_transient
from h2coord.sweeps.pooling import depends_on_seed_alone, needs_seeds, stderr_over_seeds, t_factor
from h2coord.sweeps.row import SweepRow
from h2coord.sweeps.table import SweepTable

NO_NOISE = "there is no noise"
# One seed's scatter needs this many batches, or half of them, whose gaps are not negligible beside the largest.
FEWEST_BATCHES = 5
# A batch's gap is negligible if its distance from the median gap is at most this share of the largest such distance.
NEGLIGIBLE = 0.02
# A gap below this share of the cost is rounding.
ROUNDING = 1e-9

# The rows of the two compared values with the same seed.
Pair = tuple[SweepRow, SweepRow]


class _Scatter(NamedTuple):
    """The standard error of a mean difference."""

    stderr: float
    degrees_of_freedom: float

    @property
    def margin(self) -> float:
        """How far the 95% interval reaches to each side."""
        return t_factor(self.degrees_of_freedom) * self.stderr


class Difference(FieldDict):
    """The total cost with one value of the compared key, less that with another."""

    value: Any
    than: Any
    difference: float | None
    interval: list[float] | None
    """The ends of the 95% interval."""
    stderr: float | None
    exact: float | None
    """In the long run where that is known, and otherwise for these very runs."""
    seeds: int
    reason: str | None
    """Why there is no difference, or no interval."""


def difference(table: SweepTable, value: Any, than: Any) -> Difference:
    """Return the cost with `value` less the cost with `than`, as a mean over the seeds that both have."""
    (key,) = table.axes
    value_rows = {row.seed: row for row in table.rows if row[key] == value}
    than_rows = {row.seed: row for row in table.rows if row[key] == than}
    pairs = [(row, than_rows[seed]) for seed, row in value_rows.items() if seed in than_rows]
    result = Difference(
        value=value, than=than, difference=None, interval=None, stderr=None, exact=None, seeds=len(pairs), reason=None
    )
    if not pairs:
        return Difference.of(result | {"reason": "their runs are not done"})

    # Leaving out the seeds that went wrong would flatter the value that they went wrong for.
    for pair in pairs:
        for row in pair:
            fault = _fault(row, f"{key} = {row[key]}")
            if fault:
                return Difference.of(result | {"reason": fault})

    mean = float(_gaps(pairs, "measured").mean())
    result |= {"difference": mean, "exact": _exact_gap(pairs)}
    scatter = _scatter(table, pairs)
    if isinstance(scatter, str):
        return Difference.of(result | {"reason": scatter})
    margin = scatter.margin
    return Difference.of(result | {"stderr": scatter.stderr, "interval": [mean - margin, mean + margin]})


def _fault(row: SweepRow, setting: str) -> str | None:
    """Say why this run's cost cannot be compared, if it cannot."""
    if row.status == "diverged":
        return f"the loop diverges with {setting}"
    if row.status != "completed" or row.measured is None:
        last_line = (row.reason or "").strip().rpartition("\n")[2]
        return f"a run with {setting} failed: {last_line.rstrip('.')}"
    return f"the cost grows with {setting}" if row.growth else None


def _gaps(pairs: list[Pair], column: str) -> Floats:
    """Return each pair's difference in this column, with NaN where either value is not known."""
    costs = np.array([[row[column] for row in pair] for pair in pairs], float)
    return np.asarray(costs[:, 0] - costs[:, 1])


def _exact_gap(pairs: list[Pair]) -> float | None:
    """Return the exact difference: in the long run if that applies and is known, and otherwise for these runs."""
    has_transient = any(shows_transient(row.baseline, row.no_exchange) for pair in pairs for row in pair)
    columns = ["predicted"] if has_transient else ["theory", "predicted"]
    for column in columns:
        gap = float(_gaps(pairs, column).mean())
        if math.isfinite(gap):
            return gap
    return None


def _scatter(table: SweepTable, pairs: list[Pair]) -> _Scatter | str:
    """Return the standard error of the mean difference, or the reason why there is none."""
    edges = table.header.get("batch_edges")  # None if the runs measure different ticks.
    # A run's standard error is 0 if it has no noise, and NaN if the error is not known.
    errors = np.array([[row.stderr for row in pair] for pair in pairs], float)
    if edges is None or not (errors > 0).any():
        return _scatter_without_batches(pairs, errors)

    lengths = np.diff(edges).astype(float)
    gaps = np.array([np.subtract(row["batches"]["cost"], other["batches"]["cost"]) for row, other in pairs])
    carry_over = table.header["carry_over"]  # A factor on the error, since neighbouring batches are correlated.
    if len(pairs) == 1:
        return _scatter_within_run(pairs[0], gaps[0], lengths, carry_over)

    by_batch = _scatter_across_seeds(gaps, lengths, carry_over)
    totals = _gaps(pairs, "measured").tolist()
    if not needs_seeds([row for pair in pairs for row in pair], totals, by_batch.stderr):
        return by_batch
    by_seed = _Scatter(stderr_over_seeds(totals), len(pairs) - 1)
    return by_seed if by_seed.margin > by_batch.margin else by_batch  # A few seeds may agree by chance.


def _scatter_without_batches(pairs: list[Pair], errors: Floats) -> _Scatter | str:
    """Find the error from the runs' totals alone. `errors` has each run's standard error, with a row for each pair."""
    seeds = len(pairs)
    if seeds > 1:
        return _Scatter(float(_gaps(pairs, "measured").std(ddof=1)) / math.sqrt(seeds), seeds - 1)
    if (errors > 0).all():  # The runs measure different ticks, so their errors are taken as independent.
        fewest_batches_of_a_run = BATCHES[0]
        return _Scatter(float(np.hypot(*errors[0])), fewest_batches_of_a_run - 1)
    if any(map(depends_on_seed_alone, pairs[0])):
        return "it rests on one draw of the network's faults. Add --seeds 20"
    return NO_NOISE if (errors == 0).all() else "the runs are too short"


def _scatter_across_seeds(gaps: Floats, lengths: Floats, carry_over: float) -> _Scatter:
    """Find the error from how each batch's gap varies between seeds. `gaps` is indexed by seed and batch."""
    seeds = len(gaps)
    # What all seeds have in common in a batch, such as the response to a set-point, is no error.
    # The mean weights each batch by its length, so each term is that batch's part of the variance of the mean.
    variances = gaps.var(axis=0, ddof=1) * (lengths / lengths.sum()) ** 2 / seeds
    # Satterthwaite's approximation, for a sum of unequal variances.
    freedom = (seeds - 1) * variances.sum() ** 2 / np.sum(variances**2) if variances.any() else 1
    return _Scatter(carry_over * math.sqrt(variances.sum()), float(freedom))


def _scatter_within_run(pair: Pair, gaps: Floats, lengths: Floats, carry_over: float) -> _Scatter | str:
    """Find the error from how one pair's gap varies between batches, less the part that is known in advance."""
    transients = [row["batches"]["transient"] for row in pair]
    # A run with no prediction has None, and then nothing is subtracted.
    transient_gaps = 0 if None in transients else np.subtract(*transients)
    residuals = gaps - transient_gaps
    rounding = ROUNDING * (pair[1].measured or 0)
    # Where a known response dominates, the rest has a mean of zero, and one look at it is enough.
    is_mostly_random = np.abs(transient_gaps) <= np.abs(residuals) + rounding
    if _is_brief(residuals[is_mostly_random], rounding):
        return "it arises in one short stretch, which a seed shows only once. Add --seeds 20"
    return _Scatter(carry_over * standard_error(residuals, lengths), len(lengths) - 1)


def _is_brief(gaps: Floats, rounding: float) -> bool:
    """Whether the runs differ in only a few batches, as in an outage. The others then say nothing of the scatter."""
    if not gaps.size or np.ptp(gaps) <= rounding:
        return False
    sizes = np.abs(gaps - np.median(gaps))
    return int(np.count_nonzero(sizes > NEGLIGIBLE * sizes.max())) < min(FEWEST_BATCHES, len(gaps) / 2)
