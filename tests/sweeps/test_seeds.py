"""A mean over seeds has an interval that allows for their scatter, and a row of its own in the table of points."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import BASE, cli

import h2coord
from h2coord.sweeps.pooling import pool
from h2coord.sweeps.row import SweepRow

LAWS = {"exchange.law": ["none", "optimal"]}
# The window is two time constants long.
SHORT = {"run.duration": 14, "run.warmup": 10}


def reach(values):
    return stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)


@pytest.mark.slow
def test_short_runs_cover_the_exact_cost_and_difference():
    trials = 100
    each = 6
    whole = h2coord.compare(BASE, LAWS, SHORT, seeds=trials * each, jobs=1)
    covered = np.zeros(3)
    for trial in range(trials):
        some = h2coord.Comparison(whole.header, [row for row in whole.rows if (row.seed - 1) // each == trial])
        (found,) = some.differences
        costs = [point.low <= point.exact <= point.high for point in pool(some)]
        covered += [*costs, found.interval[0] <= found.exact <= found.interval[1]]
    print(f"Covered {covered} times in {trials}.")
    assert covered.min() >= stats.binom.ppf(1e-4, trials, 0.95)


def test_seeds_that_contradict_the_batches_give_the_interval():
    sweep = h2coord.sweep(BASE, {"exchange.delay": [0.1]}, theory_only=True)

    def pooled(costs):
        run = sweep.rows[0] | {"status": "completed", "stderr": 10, "reason": None}
        cells = [{"seed": seed, "measured": c, "low": c - 22, "high": c + 22} for seed, c in enumerate(costs)]
        (point,) = pool(replace(sweep, rows=[SweepRow.of(run | own) for own in cells]))
        return point

    scattered = [244, 298, 286, 288, 245, 381]
    assert pooled(scattered).error_bars == pytest.approx([reach(scattered)] * 2)
    assert pooled(scattered).stderr == pytest.approx(stats.sem(scattered))
    assert pooled([280, 298, 286, 288, 275, 301]).error_bars == pytest.approx([22 / 6**0.5] * 2)


@pytest.mark.slow
def test_the_table_of_points_has_the_interval_over_the_seeds():
    comparison = h2coord.compare(BASE, LAWS, SHORT, seeds=6, out="out", jobs=1)
    assert "--seeds 10" in comparison.rows[0].reason
    costs = comparison["measured"].reshape(2, 6)
    assert np.ptp(comparison.differences[0].interval) == pytest.approx(2 * reach(costs[1] - costs[0]))

    cli("table", "out", "points", "--out=points.csv")
    rows = list(csv.DictReader(Path("points.csv").read_text().splitlines()))
    assert [row["exchange.law"] for row in rows] == LAWS["exchange.law"]
    for row, own in zip(rows, costs, strict=True):
        assert row["seeds"] == "6"
        for end in ("low", "high"):
            runs = comparison[end][comparison["exchange.law"] == row["exchange.law"]]
            by_batches = np.linalg.norm(runs - own) / 6
            assert abs(float(row[end]) - own.mean()) == pytest.approx(max(reach(own), by_batches))
        assert "scatter between the seeds" in row["reason"]
        assert "--seeds" not in row["reason"] and "too narrow" not in row["reason"]
