"""Standard errors, intervals, and what is concluded from them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import BASE, run, scenario

import h2coord
from h2coord.metrics.inference import interval, is_rising
from h2coord.metrics.statistics import BatchMeans
from h2coord.results import expectation
from h2coord.sweeps.pooling import pool


def test_the_standard_error_is_that_of_the_batch_means():
    batches, means = BatchMeans(1), np.array([3.0, 5, 4, 9])
    for number, mean in enumerate(means, start=1):
        for part in (2.0, 8.0):
            batches.add(slice(1), number, np.array([mean * part]), np.array([part]))
    assert batches.stderr() == pytest.approx(stats.sem(means))


def test_a_runs_errors_and_interval_by_hand():
    result = run({"run.duration": 210, "agents.noise": 0.5})
    # Twelve batches of about eight time constants, each a whole number of periods.
    edges = 100 + 1000 * np.arange(13) // 12 * 2
    lengths = np.diff(edges)
    means = np.add.reduceat(result.traces.cost, edges[:-1]) / lengths
    stderr = np.sqrt(lengths @ (means - result.cost.measured) ** 2 / (11 * 2000))
    assert result.cost.stderr == pytest.approx(stderr, rel=1e-9)
    low, high = result.cost.interval
    spread = stderr / result.cost.measured * np.sqrt(1 + 0.75 * 12 / 100)
    assert np.log(high / low) / 2 == pytest.approx(stats.t.ppf(0.975, 11) * spread, rel=1e-9)
    assert high - result.cost.measured > result.cost.measured - low


def test_each_agents_standard_error_is_the_spread_among_like_agents():
    result = run({"agents.count": 2000, "run.duration": 330})
    # A deviation from 2000 values is good to 1.6%, and batches of eight time constants hide up to 3%.
    ratio = np.sqrt(np.mean(result.agents.stderr**2)) / result.agents.measured.std()
    assert 0.97 - 4 * 0.016 < ratio < 1 + 4 * 0.016


@pytest.mark.parametrize("shape", [1, 4, 50])
@pytest.mark.slow
def test_the_interval_covers_a_skewed_mean_and_misses_on_both_sides(shape):
    means = np.random.default_rng(0).gamma(shape, 1 / shape, (6000, 20))
    low, high = np.transpose([interval(row.mean(), stats.sem(row), 20, 10**6) for row in means])
    assert low.min() > 0
    for missed in (low > 1, high < 1):
        # The log takes out most of the skew. Without it, the shares for the most skewed are 0.5% and 7.5%.
        assert abs(missed.mean() - 0.025) < 4 * np.sqrt(0.025 * 0.975 / 6000) + 0.025 / shape


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 8])
def test_the_interval_covers_the_true_cost_95_times_in_100(count):
    settings = {"run.duration": 210, "run.tick": 0.5, "exchange": {"period": 0.5, "delay": 2}, "agents.count": count}
    found = scenario(settings)
    costs = [h2coord.run(replace(found, options=replace(found.options, seed=seed))).cost for seed in range(400)]
    truth = found.design.total_for(found.design.gamma_alpha_sq_at_tick)
    covered = np.mean([cost.interval[0] <= truth <= cost.interval[1] for cost in costs])
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 400)


def test_pooling_seeds_narrows_the_interval_by_their_root():
    sweep = h2coord.sweep(BASE, {"exchange.delay": [0.3]}, {"run.duration": 200}, seeds=9)
    (point,) = pool(sweep)
    assert point.measured == pytest.approx(sweep["measured"].mean())
    assert point.stderr == pytest.approx(np.sqrt(np.mean(sweep["stderr"] ** 2)) / 3)
    for pooled, single in ((point.low, sweep["low"]), (point.high, sweep["high"])):
        assert abs(pooled - point.measured) == pytest.approx(np.sqrt(np.mean((single - sweep["measured"]) ** 2)) / 3)


def test_a_cost_that_grows_is_said_to_in_place_of_an_interval():
    slowly = {"run.transport": "inprocess", "exchange.law": "naive", "exchange.delay": 0.6, "run.duration": 400}
    result = h2coord.run("demo", slowly)
    assert (result.status, result.cost.interval, result.cost.stderr, result.agents.stderr) == ("completed", *[None] * 3)
    assert result.cost.why_no_interval == "the cost grows"
    assert "<h1>The cost grows" in result.report("report.html").read_text()
    sweep = h2coord.sweep("demo", {"exchange.delay": [0.1, 0.6]}, slowly)
    assert "The cost grows with delay" in sweep.report("report.html").read_text()


@pytest.mark.parametrize("batches", [10, 40])
def test_a_rise_is_told_from_scatter_and_from_a_step(batches):
    scatter, t = np.random.default_rng(1).gamma(4, size=(2000, batches)), np.linspace(0, 1, batches)

    def share(shape):
        return np.mean([is_rising(row * shape) for row in scatter])

    assert share(1) < 0.002
    assert share(np.exp(-9 * t)) == 0
    assert share(np.exp(9 * t)) > 0.95
    assert share(np.where(t < 1, 1, 1000)) > 0.99
    assert share(np.where(t < 0.25, 1, 20)) < 0.2


def test_a_cost_far_from_its_prediction_is_warned_of(monkeypatch):
    settings = [{"run.duration": 300}, {"agents.noise": 0, "agents.x0": [1, 0], "run.warmup": 0}]
    assert [run(some).warnings for some in settings] == [[], []]
    predict = expectation.Expectation.predict
    monkeypatch.setattr(
        expectation.Expectation, "predict", lambda *given: replace(found := predict(*given), agents=1.5 * found.agents)
    )
    assert all("far more than chance" in run(some).warnings[0] for some in settings)


def test_a_run_with_no_noise_has_no_interval():
    cost = run({"agents.noise": 0, "agents.x0": [1, 0], "run.warmup": 0}).cost
    assert (cost.stderr, cost.interval, cost.why_no_interval) == (0, None, "there is no noise")


def test_a_known_transient_is_not_taken_for_scatter():
    kicked = {"agents.noise": 0.01, "agents.x0": np.arange(8).reshape(4, 2), "run.warmup": 0, "run.duration": 120}
    costs = [run(kicked, {"run.seed": seed}).cost for seed in range(40)]
    errors = [cost.measured - cost.predicted for cost in costs]
    # The error is mostly the first batch's, and the standard error then follows it closely.
    assert np.mean([cost.stderr**2 for cost in costs]) == pytest.approx(np.mean(np.square(errors)), rel=0.2)
