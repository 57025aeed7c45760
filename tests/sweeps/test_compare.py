import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom
from support import BASE, cli, run, scenario

import h2coord
from h2coord.sweeps.pooling import pool
from h2coord.testing import assert_cheaper

HOLDS = {"exchange.hold": ["optimal", "zoh"]}
LONG = {"run.duration": 400, "exchange.period": 0.5}
KICKED = {"agents.x0": 300 * np.eye(4, 2), "run.warmup": 0}


def exact(*settings):
    return scenario(*settings).design.total_cost_at_tick


def test_pairing_shows_what_separate_intervals_hide():
    found = json.loads(cli("compare", "demo", "--vary=exchange.hold=optimal,zoh", "--out=out", "--json").stdout)
    (zoh,), rows = found["differences"], found["rows"]
    assert zoh["value"] == "zoh"
    assert zoh["difference"] == pytest.approx(rows[1]["measured"] - rows[0]["measured"])
    assert rows[1]["low"] < rows[0]["high"] and zoh["interval"][0] > 0
    assert 10 * np.ptp(zoh["interval"]) < min(row["high"] - row["low"] for row in rows)
    designs = [h2coord.design("demo", {"exchange.hold": hold}).total_cost_at_tick for hold in ("zoh", "optimal")]
    assert zoh["exact"] == pytest.approx(np.subtract(*designs))
    assert abs(zoh["difference"] - zoh["exact"]) < 4 * zoh["stderr"]
    stored = h2coord.load_result("out")
    assert stored.differences == [zoh]
    assert "higher than with the optimal hold: 95% interval" in str(stored)
    assert "The paired difference" in Path("out/report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vary", "settings", "each"),
    [
        (HOLDS, {}, 1),
        ({"exchange.period": [0.2, 0.7]}, {"network.downlink.loss": 0.2}, 1),
        ({"exchange.delay": [0.3, 0.4]}, {"run.duration": 100}, 3),
        (HOLDS, KICKED | {"run.duration": 100}, 3),
    ],
    ids=["holds", "periods with loss", "three seeds", "a large transient"],
)
def test_the_interval_covers_the_exact_difference_95_times_in_100(vary, settings, each):
    trials = 200 // each
    whole = h2coord.compare(BASE, vary, LONG | {"run.duration": 200} | settings, seeds=trials * each)
    covered = 0
    for trial in range(trials):
        some = h2coord.Comparison(whole.header, [row for row in whole.rows if (row.seed - 1) // each == trial])
        (found,) = some.differences
        covered += found.interval[0] <= found.exact <= found.interval[1]
    print(f"Covered {covered} times in {trials}.")
    assert binom.ppf(1e-4, trials, 0.95) <= covered <= binom.isf(1e-4, trials, 0.95)


@pytest.mark.parametrize("seeds", [1, 3])
def test_a_response_that_no_noise_causes_does_not_widen_the_interval(seeds):
    (found,) = h2coord.compare(BASE, HOLDS, LONG | KICKED, seeds=seeds).differences
    assert np.ptp(found.interval) < 0.1 * found.exact
    assert found.exact > 10 * (exact(LONG, {"exchange.hold": "zoh"}) - exact(LONG))


def test_with_no_noise_the_difference_is_exact():
    kicked = {"agents.noise": 0, "agents.x0": np.eye(4, 2), "run.warmup": 0}
    comparison = h2coord.compare(BASE, HOLDS, kicked)
    (found,) = comparison.differences
    assert found.difference == pytest.approx(found.exact)
    assert (found.interval, found.reason) == (None, "there is no noise")
    assert_cheaper(comparison, "optimal", than="zoh")


def test_runs_over_different_ticks_are_not_paired():
    comparison = h2coord.compare(BASE, {"run.tick": [0.1, 0.05]})
    assert comparison.differences[0].stderr == pytest.approx(np.hypot(*comparison["stderr"]))
    assert "cannot tell them apart" in str(comparison)


def test_the_assertion_wants_a_sure_saving_that_keeps_the_constraint():
    laws = {"exchange.law": ["optimal", "none", "uncoordinated", "naive"]}
    comparison = h2coord.compare(BASE, laws, LONG | {"exchange.delay": 1, "exchange.period": 1, "agents.count": 30})
    assert_cheaper(comparison, "optimal", than="none", by=1)
    for value, than, by, words in [
        ("none", "optimal", 0, "A saving is not shown"),
        ("optimal", "none", 100, "A saving of 100 is not shown"),
        ("optimal", "optimal", 0, "the same"),
        ("uncoordinated", "optimal", 0, "comes with a broken constraint"),
        ("optimal", "naive", 0, "the loop diverges with exchange.law = naive"),
    ]:
        with pytest.raises(AssertionError, match=words):
            assert_cheaper(comparison, value, than, by=by)
    with pytest.raises(h2coord.ScenarioError, match="was not compared"):
        assert_cheaper(comparison, "best", "none")
    table = comparison.to_pandas("differences")
    assert list(table["value"]) == laws["exchange.law"][1:]
    assert table["low"][0] == comparison.differences[0].interval[0] and np.isnan(table["difference"][2])


def test_a_comparison_measures_what_a_run_does():
    comparison = h2coord.compare(BASE, {"exchange.period": ["200 ms", 0.5]})
    assert comparison["measured"][1] == pytest.approx(run({"exchange.period": 0.5}).cost.measured)
    assert comparison.difference("200 ms", than=0.5).difference == -comparison.differences[0].difference


@pytest.mark.parametrize(
    "vary", [{}, {"exchange.delay": [1]}, {"exchange.delay": [1, "1 s"]}, HOLDS | {"run.tick": [1]}]
)
def test_a_comparison_needs_one_key_and_different_values(vary):
    with pytest.raises(h2coord.ScenarioError, match="one key with two or more different values"):
        h2coord.compare(BASE, vary)


@pytest.mark.parametrize(
    ("vary", "settings"),
    [
        ({"exchange.law": ["optimal", "uncoordinated"]}, {"network.downlink.loss": 0.01}),
        ({"exchange.penalty": [None, 1]}, {}),
    ],
)
def test_more_imbalance_must_be_allowed_in_so_many_words(vary, settings):
    comparison, ((first, second),) = h2coord.compare(BASE, vary, settings), vary.values()
    price = "an imbalance" if "exchange.penalty" in vary else "a broken constraint"
    with pytest.raises(AssertionError, match=f"comes with {price}"):
        assert_cheaper(comparison, second, first)
    assert_cheaper(comparison, second, first, imbalance=2)


def test_one_draw_of_the_faults_is_not_called_exact():
    kicked, losses = KICKED | {"agents.noise": 0, "run.duration": 10}, {"network.downlink.loss": [0, 0.5]}
    one, many = (h2coord.compare(BASE, losses, kicked, seeds=seeds) for seeds in (1, 20))
    assert "one draw of the network's faults" in str(one) and "exact" not in str(one) + str(many)
    with pytest.raises(AssertionError, match="A saving is not shown"):
        assert_cheaper(one, 0, than=0.5)
    assert_cheaper(many, 0, than=0.5)
    # Without loss the cost is the same for every seed, so the two intervals are as wide.
    lossy = pool(many)[1]
    assert lossy.high - lossy.low == pytest.approx(np.ptp(many.differences[0].interval))


def test_one_outage_needs_several_seeds():
    outages = {"network.downlink.outages": [None, [{"start": 50, "end": 56}]]}
    one, many = (h2coord.compare(BASE, outages, {"run.duration": 200}, seeds=seeds) for seeds in (1, 20))
    assert one.differences[0].interval is None and "one short stretch" in str(one)
    assert str(one).startswith("With broadcast outages start 50, end 56 the cost is")
    assert "than with no broadcast outages" in str(one) and "The exact difference for these runs" in str(one)
    (found,) = many.differences
    assert abs(found.difference - found.exact) < 4 * found.stderr
