"""What an impaired network does to the cost and to the constraint."""

import json

import numpy as np
import pytest
from support import EXPECTED, REFERENCE, assert_accounted_for, assert_within_four_errors, cli, run, scenario

import h2coord

JITTER = {"distribution": "exponential", "mean": 0.5}


@pytest.mark.parametrize(
    "settings",
    [
        {"network.downlink.latency": JITTER},
        {"network.downlink.latency": JITTER, "exchange.hold": "zoh", "exchange.period": 0.5},
        {"network.uplink.latency": {"distribution": "uniform", "low": 0, "high": 0.9}, "exchange.deadline": 1},
        {"network.downlink.burst": {"enter": 0.1, "leave": 0.1}},
        {"network.downlink": {"reorder": 0.6, "reorder_delay": 1.5, "duplicate": 0.2}},
        {"network.downlink.outages": {"agents": [1, 2], "start": 300, "end": 1300}},
        {"network.downlink": {"rate": 2, "queue": 1}},
        {"network.uplink": {"loss": 0.6, "shared": True}},
        {"network.downlink.latency": {"samples": [0.1, 0.9, np.nan, np.nan, 0.5, 1.2, 0.7]}},
    ],
    ids=["jitter", "held", "uplink jitter", "bursts", "reordering", "outage", "rate", "shared uplink", "trace"],
)
@pytest.mark.slow
def test_measured_meets_predicted(settings):
    result = run({"run.duration": 1500, "agents.count": 12, "agents.weights": [1, 2, 3, -9] * 3}, settings)
    assert_within_four_errors(result)
    assert_accounted_for(result.messages)
    assert result.cost.predicted > 6 + 11 * result.design.gamma_alpha_sq_at_tick + 1


def test_the_prediction_for_loss_meets_its_closed_form():
    many = {"agents.count": 4000, "run.transport": "inprocess", "run.duration": 300}
    result = h2coord.run(REFERENCE / "lossy.toml", many)
    local = (result.agents.predicted - 6 / 4000) / (1 - 1 / 4000)
    expected = (EXPECTED["lossy"]["long_run_total_cost"] - 6) / 7
    assert abs(local.mean() - expected) < 4 * local.std() / np.sqrt(4000)
    assert abs(result.cost.measured - result.cost.predicted) < 4 * result.cost.stderr < 0.01 * result.cost.measured


def test_jitter_inside_the_delay_changes_nothing():
    # Each leg may spill into its second tick, so rounding them one by one would overrun the three.
    leg = {"latency": {"distribution": "uniform", "low": 0.05, "high": 0.15}, "duplicate": 0.3}
    clean, jittery = run(), run({"network": {"uplink": leg, "downlink": leg}})
    np.testing.assert_allclose(jittery.traces.u, clean.traces.u, atol=1e-13)
    np.testing.assert_array_equal(jittery.traces.age, clean.traces.age)
    assert jittery.cost.predicted == clean.cost.predicted


def test_shared_loss_keeps_the_constraint_and_independent_loss_does_not():
    shared, apart = (run({"network.downlink": {"loss": 0.4, "shared": flag}}) for flag in (True, False))
    assert shared.messages.downlink.dropped.loss > 0
    assert shared.constraint.max < 1e-13 < 0.1 < apart.constraint.max


@pytest.mark.parametrize("key", ["network.downlink.outages", "network.uplink.outages", "network.partitions"])
def test_the_constraint_recovers_from_an_outage(key):
    result = run({key: [{"agents": [2], "start": 10, "end": 20}], "run.duration": 80})
    t, size = result.traces.t, result.traces.u_bar_peak
    assert size[t < 10].max() < 1e-13 < 0.1 < size.max()
    assert size[t > 60].max() < 1e-13
    assert result.messages.rounds.incomplete == (0 if "downlink" in key else 50)
    dropped = [sum(result.messages[link].dropped.values()) for link in ("uplink", "downlink")]
    assert result.traces.drops.sum(axis=0).tolist() == dropped
    # In a partition, the last incomplete round closes at its deadline, just after the link is back.
    assert dropped == ([50, 49] if "partitions" in key else [50, 0] if "uplink" in key else [0, 50])


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"exchange.trigger": 1}, "depends on its state"),
        ({"network.downlink.quantize": 0.1}, "quantised"),
        ({"exchange.law": "naive"}, "law"),
        ({"agents.departures": {"agents": 1, "at": 20}}, "an agent left"),
        ({"agents.departures": {"agents": 1, "at": 2, "back": 3}}, "an agent left"),
        ({"agents.plants": {"agents": 1, "Bw": [0, 2]}, "network.downlink.loss": 0.1}, "true plant"),
    ],
)
def test_no_prediction_is_made_where_it_is_not_exact(settings, reason):
    result = run(settings)
    assert result.cost.predicted is result.agents.predicted is None
    assert reason in result.cost.why_not_predicted


def test_with_every_message_lost_it_is_the_open_loop():
    result = run({"network.downlink.loss": 1})
    assert result.cost.measured == pytest.approx(run({"exchange.law": "none"}).cost.measured)
    assert result.cost.predicted == pytest.approx(24)
    assert result.age.mean is None


def test_the_laws_to_compare_against_meet_their_bounds():
    none, local = (run({"exchange.law": law, "run.duration": 2000}) for law in ("none", "uncoordinated"))
    assert_within_four_errors(none, 24, 6)
    lqr = scenario({"exchange": {}}).design.gamma_alpha_sq_at_tick
    assert_within_four_errors(local, 4 * lqr, lqr)
    assert none.constraint.max == 0 < 1 < local.constraint.max


def test_naive_is_the_gain_on_stale_data():
    result = run({"exchange.law": "naive", "exchange.period": None})
    stale = result.traces.x[:-3] - result.traces.x[:-3].mean(axis=1, keepdims=True)
    np.testing.assert_allclose(result.traces.u[3:], stale @ result.design.gain.T, atol=1e-12)


def test_naive_diverges_where_the_optimal_law_does_not():
    done = cli("run", "naive", "--json")
    summary = json.loads(done.stdout, parse_constant=pytest.fail)
    assert (done.returncode, summary["status"], summary["cost"]["measured"]) == (0, "diverged", None)
    assert summary["time"]["reached"] == h2coord.run("naive", {"run.transport": "inprocess"}).time.reached < 200
    assert_within_four_errors(h2coord.run("naive", {"exchange.law": "optimal"}))


def test_an_overflow_between_two_reports_is_still_a_divergence():
    result = run({"agents.plants": {"A": [[0, 1], [90000, 0]]}, "exchange.delay": 20})
    assert result.status == "diverged"
    assert np.isfinite(result.traces.x).all()


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_latency_is_rounded_up_to_the_tick(link):
    result = run({f"network.{link}.latency": 0.41, "exchange.deadline": 1})
    assert (result.delay.achieved_min, result.delay.achieved_max) == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_an_absent_agent_leaves_its_rate_queue_empty(link):
    # The link takes a message each 0.4 s, and is offered one each 0.2 s. Its queue fills after 17 messages.
    slow = {f"network.{link}.overrides": {"agents": 1, "rate": 2.5, "queue": 8}, "run.duration": 33}
    result = run(slow, {"agents.departures": {"agents": 1, "at": 0, "back": 30}})
    assert result.messages[link].dropped.queue == 0 < run(slow).messages[link].dropped.queue
