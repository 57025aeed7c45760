"""The error bar of a sweep's imbalance."""

import numpy as np
import pytest
from scipy import stats
from support import BASE, ROOT, run

import h2coord
from h2coord.sweeps.pooling import pool

LOSS = "network.downlink.loss"


def bars(figure):
    """The ends of each error bar in the first panel."""
    return [segment[:, 1] for lines in figure.axes[0].collections for segment in lines.get_segments() if len(segment)]


@pytest.mark.slow
def test_the_error_is_the_scatter_over_seeds_and_the_interval_covers_the_exact_imbalance():
    seeds = 200
    sweep = h2coord.sweep(BASE, {LOSS: [0.2]}, {"run.duration": 200}, seeds=seeds, jobs=1)
    scatter = sweep["constraint_rms"].std(ddof=1)
    claimed = np.sqrt(np.mean(sweep["constraint_stderr"] ** 2))
    # A standard deviation from n normal values has the relative standard error 1 / √(2n).
    assert abs(claimed / scatter - 1) < 4 / np.sqrt(2 * seeds)
    exact = sweep["constraint_theory"]
    covered = np.mean((sweep["constraint_low"] < exact) & (exact < sweep["constraint_high"]))
    assert abs(covered - 0.95) < 4 * np.sqrt(0.95 * 0.05 / seeds)


@pytest.mark.slow
def test_the_stored_error_is_that_of_the_traced_imbalance_and_is_drawn():
    settings = {"run.duration": 210}
    h2coord.compare(BASE, {LOSS: [0, 0.3]}, settings, out="out", jobs=1)
    comparison = h2coord.load_result("out")
    kept, broken = comparison.rows
    assert kept.constraint_stderr is None

    squares = run(settings, {LOSS: 0.3}).traces.u_bar[:, 0] ** 2
    edges = np.array(comparison.header["batch_edges"])
    lengths = np.diff(edges)
    means = np.add.reduceat(squares, edges[:-1]) / lengths
    variance_of_a_tick = lengths @ (means - squares[edges[0] :].mean()) ** 2 / (len(means) - 1)
    expected = np.sqrt(variance_of_a_tick / len(squares)) / (2 * np.sqrt(squares.mean()))
    assert broken.constraint_stderr == pytest.approx(expected, rel=1e-9)

    (bar,) = bars(comparison.figures()["constraint"])
    assert bar == pytest.approx([broken.constraint_low, broken.constraint_high])
    assert f"{broken.constraint_low:.3g} to {broken.constraint_high:.3g}" in comparison._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"network.downlink.outages": {"agents": 1, "start": 50, "end": 53}, LOSS: 0},
        {"network.downlink.outages": {"agents": 1, "start": 2, "end": 4}, LOSS: 0},
        {"agents.x0": [[9, 0], [0, 0], [0, 0], [0, 0]], LOSS: 0.3},
        {"agents.total": {"at": 50, "value": 5}, "agents.limits.high": 1},
    ],
    ids=["outage", "outage in the warm-up", "x0", "set-point"],
)
def test_an_imbalance_that_is_not_steady_gets_its_bar_only_from_several_seeds(settings):
    study = (BASE, {"exchange.delay": [0.3]}, settings | {"run.duration": 200})
    alone = h2coord.sweep(*study, jobs=1)
    assert alone.rows[0].constraint_kept is False and alone.rows[0].constraint_stderr is None
    assert "needs several seeds" in alone.report("report.html").read_text()
    several = h2coord.sweep(*study, seeds=4, jobs=1)
    _, above = pool(several)[0].imbalance_bars
    assert above == pytest.approx(stats.t.ppf(0.975, 3) * stats.sem(several["constraint_rms"]))


@pytest.mark.slow
def test_the_trade_off_has_bars_both_ways():
    (points,) = h2coord.sweep(BASE, {"exchange.penalty": [1, 10]}, jobs=1).figures()["trade_off"].axes[0].containers
    assert points.has_xerr and points.has_yerr


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["sweep-1", "sweep-1-widened", "comparison-1"])
def test_a_sweep_from_before_these_columns_is_still_drawn(folder):
    sweep = h2coord.load_result(ROOT / "tests/stored" / folder)
    assert np.isnan(sweep["constraint_stderr"]).all()
    assert "<svg" in sweep.report("report.html", y="constraint_rms").read_text()
