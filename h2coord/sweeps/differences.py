"""By how much one setting costs more than another, from runs that saw the same disturbances."""

import math
from typing import Any

import numpy as np
from scipy.special import stdtrit

from h2coord.common.arrays import Floats
from h2coord.common.field_dict import FieldDict
from h2coord.launch.plan import BATCHES
from h2coord.metrics.inference import standard_error
from h2coord.results.summary import shows_transient
from h2coord.sweeps.pooling import depends_on_seed_alone
from h2coord.sweeps.row import SweepRow
from h2coord.sweeps.table import SweepTable

NO_NOISE = "there is no noise"
# One seed's scatter needs this many batches, or half of them, whose gaps are not negligible beside the largest.
FEWEST_BATCHES, NEGLIGIBLE = 5, 0.02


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
    (key,) = table.axes
    ours, theirs = ({row.seed: row for row in table.rows if row[key] == label} for label in (value, than))
    pairs = [(ours[seed], theirs[seed]) for seed in ours if seed in theirs]
    found = Difference(
        value=value, than=than, difference=None, interval=None, stderr=None, exact=None, seeds=len(pairs), reason=None
    )
    # Leaving out the seeds that went wrong would flatter the value that they went wrong for.
    faults = [fault for pair in pairs for row in pair if (fault := _fault(row, f"{key} = {row[key]}"))]
    if faults or not pairs:
        return Difference.of(found | {"reason": faults[0] if faults else "their runs are not done"})
    mean = float(_gaps(pairs, "measured").mean())
    found |= {"difference": mean, "exact": _exact(pairs)}
    if isinstance(scatter := _scatter(table, pairs), str):
        return Difference.of(found | {"reason": scatter})
    stderr, freedom = scatter
    margin = float(stdtrit(freedom, 0.975)) * stderr
    return Difference.of(found | {"stderr": stderr, "interval": [mean - margin, mean + margin]})


Pairs = list[tuple[SweepRow, SweepRow]]


def _fault(row: SweepRow, label: Any) -> str | None:
    if row.status == "diverged":
        return f"the loop diverges with {label}"
    if row.status != "completed" or row.measured is None:
        return f"a run with {label} failed: {(row.reason or '').strip().rpartition(chr(10))[2].rstrip('.')}"
    return f"the cost grows with {label}" if row.growth else None


def _gaps(pairs: Pairs, column: str) -> Floats:
    """NaN where either is not known."""
    costs = np.array([[row[column] for row in pair] for pair in pairs], float)
    return np.asarray(costs[:, 0] - costs[:, 1])


def _exact(pairs: Pairs) -> float | None:
    is_settled = not any(shows_transient(row.baseline, row.no_exchange) for pair in pairs for row in pair)
    known = (float(_gaps(pairs, column).mean()) for column in ["theory"] * is_settled + ["predicted"])
    return next((gap for gap in known if math.isfinite(gap)), None)


def _scatter(table: SweepTable, pairs: Pairs) -> tuple[float, float] | str:
    """The standard error of the mean difference and its degrees of freedom, or why there is none."""
    seeds, edges = len(pairs), table.header.get("batch_edges")
    errors = np.array([[row.stderr for row in pair] for pair in pairs], float)
    if edges is None or not (errors > 0).any():
        if seeds > 1:
            return float(_gaps(pairs, "measured").std(ddof=1)) / math.sqrt(seeds), seeds - 1
        if (errors > 0).all():  # The runs measure different ticks, so their errors are taken as independent.
            return float(np.hypot(*errors[0])), BATCHES[0] - 1
        if any(map(depends_on_seed_alone, pairs[0])):
            return "it rests on one draw of the network's faults. Add --seeds 20"
        return NO_NOISE if (errors == 0).all() else "the runs are too short"
    lengths = np.diff(edges).astype(float)
    gaps = np.array([np.subtract(ours["batches"]["cost"], theirs["batches"]["cost"]) for ours, theirs in pairs])
    carry_over = table.header["carry_over"]
    if seeds > 1:
        # What all seeds have in common in a batch, such as the response to a set-point, is no error.
        variances = gaps.var(axis=0, ddof=1) * (lengths / lengths.sum()) ** 2 / seeds
        freedom = (seeds - 1) * variances.sum() ** 2 / np.sum(variances**2) if variances.any() else 1
        return carry_over * math.sqrt(variances.sum()), float(freedom)
    transients = [row["batches"]["transient"] for row in pairs[0]]
    known = 0 if None in transients else np.subtract(*transients)
    residuals, rounding = gaps[0] - known, 1e-9 * (pairs[0][1].measured or 0)
    # Where a known response dominates, the rest has a mean of zero, and one look at it is enough.
    if _is_brief(residuals[np.abs(known) <= np.abs(residuals) + rounding], rounding):
        return "it arises in one short stretch, which a seed shows only once. Add --seeds 20"
    return carry_over * standard_error(residuals, lengths), len(lengths) - 1


def _is_brief(gaps: Floats, rounding: float) -> bool:
    """As for an outage: the runs are alike in the other batches, which so say nothing of the scatter."""
    if not gaps.size or np.ptp(gaps) <= rounding:
        return False
    sizes = np.abs(gaps - np.median(gaps))
    return int(np.count_nonzero(sizes > NEGLIGIBLE * sizes.max())) < min(FEWEST_BATCHES, len(gaps) / 2)
