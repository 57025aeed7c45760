"""A run's prediction, against the covariance of the whole fleet taken tick by tick."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import expected_costs, reports_in_averages
from support import matrices, random_plant, run, scenario

import h2coord
from h2coord.launch import metering
from h2coord.metrics import held, meter, receptions, staleness
from h2coord.results import window

JITTER = {"distribution": "exponential", "mean": 0.4}


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    period=st.integers(1, 4),
    delay=st.integers(0, 5),
    warmup=st.integers(0, 25),
    hold=st.sampled_from(["optimal", "zoh"]),
    noise=st.sampled_from([0, 0.3, 1, [2, 0, 0.5]]),
    workers=st.integers(1, 3),
    link=st.sampled_from(
        [
            {},
            {"loss": 0.5},
            {"latency": JITTER, "duplicate": 0.3},
            {"outages": {"start": 0, "end": 3.3}},
            {"outages": [{"agents": 1, "start": 1, "end": 3}, {"agents": 2, "start": 0}]},
        ]
    ),
)
def test_any_window_is_predicted_exactly(seed, period, delay, warmup, hold, noise, workers, link):
    rng = np.random.default_rng(seed)
    x0 = rng.normal(size=(3, 3)) * (seed % 2 or not noise)
    found = scenario(
        {
            "plant": matrices(random_plant(seed)),
            "agents": {"weights": [1, -2, 3], "noise": noise, "x0": x0},
            "exchange": {"period": period / 10, "delay": delay / 10, "hold": hold},
            "network.downlink": link,
            "run.duration": 4.1,
            "run.warmup": warmup / 10,
            "run.workers": workers,
            "run.seed": seed,
        }
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(window, "NEGLIGIBLE", 1e-30)
        result = h2coord.run(found)
    np.testing.assert_allclose(result.agents.predicted, expected_costs(found, result.traces.age), rtol=1e-8)


faults = st.fixed_dictionaries(
    {"loss": st.sampled_from([0, 0.3, 0.7]), "duplicate": st.sampled_from([0, 0.3])},
    optional={"latency": st.just(JITTER), "outages": st.just({"agents": 1, "start": 0, "end": 2.5})},
)


@settings(max_examples=100)
@given(
    seed=st.integers(0, 10**6),
    times=st.tuples(st.integers(1, 4), st.integers(0, 5), st.integers(1, 7)),
    warmup=st.integers(0, 25),
    hold=st.sampled_from(["optimal", "zoh"]),
    acknowledge=st.booleans(),
    uplink=faults,
    downlink=faults,
)
def test_loss_and_lateness_in_both_directions_are_predicted_exactly(
    seed, times, warmup, hold, acknowledge, uplink, downlink
):
    times = dict(zip(("period", "delay", "deadline"), np.divide(times, 10), strict=True))
    found = scenario(
        {
            "plant": matrices(random_plant(seed)),
            "agents": {
                "weights": [1, -2, 3],
                "noise": [1, 0.4, [1, 2, 0.5]][seed % 5 % 3],
                "x0": np.random.default_rng(seed).normal(size=(3, 3)) * (seed % 2),
            },
            "exchange": {**times, "hold": hold, "acknowledge": acknowledge},
            "network": {"uplink": uplink, "downlink": downlink},
            "run.duration": 4.1,
            "run.warmup": warmup / 10,
            "run.workers": 1 + seed % 3,
            "run.seed": seed,
            "run.log_messages": True,
        }
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(window, "NEGLIGIBLE", 1e-30)
        result = h2coord.run(found)
    exact = expected_costs(found, result.traces.age, reports_in_averages(found, result))
    np.testing.assert_allclose(result.agents.predicted, exact, rtol=1e-9)


@pytest.mark.parametrize("acknowledge", [False, True])
@pytest.mark.slow
def test_the_hub_forgets_no_round_that_still_matters(acknowledge, monkeypatch):
    lossy = {"loss": 0.4, "latency": JITTER, "outages": {"agents": 1, "start": 20, "end": 295}}
    settings = {"network": {"uplink": lossy, "downlink": lossy}, "run.duration": 500, "run.warmup": 300}
    settings |= {"exchange.acknowledge": acknowledge, "run.workers": 2}
    monkeypatch.setattr(window, "NEGLIGIBLE", 1e-30)
    monkeypatch.setattr(metering, "UNMEASURED_REPORTS", 100)
    # A tenth of the run's 2500 rounds.
    monkeypatch.setattr(staleness, "MAX_BYTES", 250 * (4 * 4 + 32))
    forgetful = run(settings)
    monkeypatch.setattr(
        staleness.Ledger, "_forget", lambda ledger, _: setattr(ledger._staleness, "at_warmup", ledger._rounds)
    )
    assert "more incomplete rounds than the hub keeps" in run(settings).cost.why_not_predicted
    monkeypatch.setattr(staleness, "MAX_BYTES", 2**30)
    np.testing.assert_allclose(forgetful.agents.predicted, run(settings).agents.predicted, rtol=1e-12)


def test_an_interrupted_run_is_predicted_up_to_where_it_stopped(swarm):
    found = scenario({"run.warmup": 0.5, "network.downlink.loss": 0.4, "run.transport": "zmq", "run.workers": 2})
    running = swarm(found)
    running.run_until(3.3)
    result = running.stop()
    np.testing.assert_allclose(result.agents.predicted, expected_costs(found, result.traces.age), rtol=1e-8)


def test_the_ends_of_a_window_are_left_out_only_where_they_cannot_be_seen(monkeypatch):
    settings = {"run.duration": 400, "network.downlink.loss": 0.3}
    usual = run(settings)
    monkeypatch.setattr(window, "NEGLIGIBLE", 1e-30)
    assert 0 < abs(run(settings).cost.predicted - usual.cost.predicted) < 0.01 * usual.cost.stderr


def test_a_long_log_is_cut_without_changing_a_figure(monkeypatch):
    settings = {"run.duration": 500, "run.warmup": 300, "network.downlink": {"loss": 0.9}}
    monkeypatch.setattr(window, "NEGLIGIBLE", 1e-30)
    whole = run(settings)
    monkeypatch.setattr(receptions, "CHUNK", 8)
    monkeypatch.setattr(meter, "MAX_UNSETTLED_BYTES", 0)
    monkeypatch.setattr(held, "max_entries", lambda agents: 100)
    cut = run(settings)
    np.testing.assert_allclose(cut.agents.predicted, whole.agents.predicted, rtol=1e-11)
    assert (cut.age, cut.delay) == (whole.age, whole.delay)
    monkeypatch.setattr(held, "max_entries", lambda agents: 3)
    assert "more broadcasts than a worker keeps" in run(settings).cost.why_not_predicted


def test_the_transient_from_x0_counts_when_there_is_noise():
    kicked = {"run.transport": "inprocess", "agents.x0": [20, 0]}
    noisy, quiet = (h2coord.run("platoon", kicked | {"agents.noise": noise}) for noise in (0.01, 0))
    assert noisy.cost.predicted == pytest.approx(0.00569, abs=5e-6)
    assert np.ptp(noisy.traces.average[:20, 0]) > 10
    assert "agents.x0" in noisy.warnings[0]
    transient = h2coord.run("platoon", kicked | {"agents.noise": 0, "run.warmup": noisy.time.warmup})
    assert noisy.cost.predicted == pytest.approx(noisy.cost.paper + transient.cost.measured, rel=1e-3)
    assert quiet.cost.predicted == pytest.approx(quiet.cost.measured, rel=1e-10)


def test_x0_moves_a_noisy_run_by_its_own_response():
    x0 = {"agents.x0": np.arange(8).reshape(4, 2)}
    difference = run(x0).traces.x - run().traces.x
    np.testing.assert_allclose(difference, run(x0, {"agents.noise": 0}).traces.x, atol=1e-12)


def test_an_outage_that_ends_just_before_the_run_does():
    outage = {"network.downlink.outages": {"start": 0, "end": 19}, "run.duration": 20, "run.warmup": 0}
    result = run(outage, {"agents.count": 20_000})
    by_agent = result.agents.measured.std() * np.sqrt(20_000)
    assert abs(result.cost.measured - result.cost.predicted) < 4 * by_agent < 0.02 * result.cost.predicted


@pytest.mark.parametrize("uplink", [{}, {"loss": 0.3}])
def test_the_prediction_is_the_same_in_blocks_of_agents(uplink, monkeypatch):
    keys = {"agents.count": 17, "agents.weights": np.arange(1, 18), "run.duration": 10, "run.warmup": 3}
    keys["run.workers"] = 1
    keys |= {"network": {"uplink": uplink, "downlink": {"loss": 0.3}}}
    whole = run(keys).agents.predicted
    monkeypatch.setattr("h2coord.laws.predictor.costs.window.BLOCK_AGENTS", 8)
    assert np.allclose(run(keys).agents.predicted, whole, rtol=1e-12, atol=0)
