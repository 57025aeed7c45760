"""Lost reports, acknowledgement, sending on events, and researchers' own schemes."""

import json
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BEYOND, assert_accounted_for, assert_within_four_errors, cli, matrices, random_plant, run, scenario

import h2coord
from h2coord.launch import metering
from h2coord.sweeps.closed_form import long_run_cost
from h2coord.wire.codec import decode_to_worker, encode
from h2coord.wire.messages import Hello

JITTER = {"distribution": "exponential", "mean": 0.25}
ROUGH = {"network": {"uplink": {"loss": 0.3, "latency": JITTER}, "downlink": {"loss": 0.2, "latency": JITTER}}}


@pytest.mark.parametrize("name", ["lost reports", "lost reports, acknowledged"])
@pytest.mark.slow
def test_the_reference_costs_are_measured_and_predicted(name):
    given, costs = BEYOND[name]["scenario"], np.array(BEYOND[name]["agent_costs"])
    found = h2coord.load(given, {"run.duration": 2500, "run.workers": 2})
    assert long_run_cost(found) == pytest.approx(costs.sum(), rel=1e-10)
    result = h2coord.run(found)
    assert_within_four_errors(result)
    assert_within_four_errors(result, costs.sum(), costs)
    # A prediction varies only with the losses, so by less than the measurement does.
    np.testing.assert_array_less(np.abs(result.agents.predicted - costs), result.agents.stderr)
    assert (result.constraint.max < 1e-9) == found.reporting.acknowledge
    assert ("exchange.acknowledge = true" in " ".join(result.warnings)) != found.reporting.acknowledge


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"network.uplink.loss": 0.4, "network.downlink": {"loss": 0.3, "latency": 0.35}},
        {"network.uplink": {"loss": 0.1, "latency": 0.05}, "exchange.deadline": 0.9, "exchange.acknowledge": True},
        {"network.uplink": {"loss": 0.5, "shared": True, "latency": 0.25}, "network.downlink.latency": 0.13},
        {"network": {"uplink": {"loss": 0.2}, "downlink": {"latency": 0.1}}, "exchange.hold": "zoh"},
    ],
)
def test_the_closed_form_is_the_mean_of_the_predictions(keys):
    predictions = [run(keys, {"run.duration": 200, "run.seed": seed}).cost.predicted for seed in range(25)]
    error = np.std(predictions, ddof=1) / np.sqrt(25)
    assert abs(np.mean(predictions) - long_run_cost(scenario(keys))) < 4 * error < 0.1


@pytest.mark.parametrize(("up", "down"), [(0.1, 0.1), (0.25, 0.17), (0, 0.5), (0.31, 0)])
def test_constant_latency_has_a_closed_form(up, down):
    keys = {"network.uplink.latency": up, "network.downlink.latency": down, "run.duration": 610}
    assert run(keys).cost.predicted == pytest.approx(long_run_cost(scenario(keys)), rel=1e-6)


@pytest.mark.parametrize("acknowledge", [False, True])
@pytest.mark.parametrize(
    ("quantity", "key"),
    [
        ("uplink.loss", "network.uplink.loss"),
        ("latency", "network.downlink.latency"),
        ("delay", "exchange.delay"),
        ("period", "exchange.period"),
    ],
)
def test_a_limit_with_lost_reports_keeps_its_share(quantity, key, acknowledge):
    keys = {"network.uplink": {"loss": 0.2, "latency": 0.02}, "exchange.deadline": 0.1, "run.tick": None}
    keys |= {"exchange.acknowledge": acknowledge}
    found = h2coord.limit(scenario(keys), quantity, 0.4)
    assert ("break the constraint" in str(found)) != acknowledge
    at_limit = scenario(keys, {key: round(found.value, 4), "run.tick": 1e-4})
    design = at_limit.design
    share = (24 - long_run_cost(at_limit)) / (3 * (design.gamma0_sq - design.gamma_opt_sq))
    assert share == pytest.approx(0.4, abs=3e-4)


uplinks = st.fixed_dictionaries(
    {key: st.sampled_from([0, 0.4]) for key in ("loss", "duplicate", "reorder")},
    optional={
        "latency": st.sampled_from([JITTER, 0.45, {"distribution": "pareto", "scale": 0.05, "shape": 0.7}]),
        "rate": st.floats(1, 20),
        "burst": st.just({"enter": 0.2, "leave": 0.3}),
        "outages": st.sampled_from([{"agents": 1, "start": 0, "end": 9}, {"start": 3, "end": 6}]),
        "quantize": st.just(0.1),
    },
)


@settings(max_examples=100)
@given(
    seed=st.integers(0, 10**6),
    times=st.tuples(st.integers(1, 4), st.integers(0, 6), st.integers(1, 8)),
    exchange=st.sampled_from([{"acknowledge": True}, {"acknowledge": True, "hold": "zoh"}, {"trigger": 2}]),
    uplink=uplinks,
    downlink=st.sampled_from(
        [{}, {"shared": True, "loss": 0.4, "latency": JITTER, "outages": {"start": 5, "end": 11}}]
    ),
)
@pytest.mark.slow
def test_acknowledgement_keeps_the_constraint_under_any_uplink_fault(seed, times, exchange, uplink, downlink):
    result = run(
        {
            "plant": matrices(random_plant(seed)),
            "agents.weights": [1, -2, 3, 0.5],
            "exchange": dict(zip(("period", "delay", "deadline"), np.divide(times, 10), strict=True)) | exchange,
            "network": {"uplink": uplink, "downlink": downlink},
            "run.duration": 15,
            "run.seed": seed,
            "run.workers": 1 + seed % 3,
        }
    )
    assert result.constraint.max < 1e-9
    assert_accounted_for(result.messages)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["network.uplink.outages", "network.partitions"])
def test_memory_does_not_grow_through_an_outage(link, monkeypatch):
    # Memory goes with the length of a measurement, which in a short run would be cut by the batches.
    monkeypatch.setattr(metering, "UNMEASURED_REPORTS", 300 * 50)

    def peak(duration):
        keys = {link: {"agents": 1, "start": 5}, "exchange.acknowledge": True, "run.trace_points": 10}
        found = scenario(keys, {"agents.count": 300, "exchange.delay": 4, "run.duration": duration, "run.warmup": 0})
        tracemalloc.start()
        try:
            assert h2coord.run(found).cost.predicted
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2000) < 1.2 * peak(500)


def kept_by_one_agents_trigger(found, trigger, copies=4000, ticks=5000):
    """The worth of all that is sent, over that of all news, from the error e alone. And its standard error."""
    design, rng = found.discrete, np.random.default_rng(1)
    A, late = design.step.A, np.linalg.matrix_power(design.step.A, 6)
    saving = late.T @ (design.X_bar - design.X_hat) @ late
    usual, e, unsent = np.trace(saving @ design.covariance), np.zeros((2, copies)), np.zeros(copies)
    for tick in range(ticks + 200):
        e = A @ e + design.step.noise @ rng.normal(size=e.shape)
        e *= np.sum(e * (saving @ e), axis=0) <= trigger * usual
        # What waits for another tick loses some of its worth.
        unsent += np.sum(e * ((saving - A.T @ saving @ A) @ e), axis=0) * (tick >= 200) / (usual * ticks)
    return 1 - unsent.mean(), unsent.std() / np.sqrt(copies)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trigger", "share", "kept", "ratio"), [(1, 0.357, 0.988, 2), (6, 0.099, 0.925, 2.7), (20, 0.029, 0.75, 3.2)]
)
def test_events_need_at_most_half_the_reports_of_a_fixed_period(trigger, share, kept, ratio):
    keys = {"exchange": {"delay": 0.3}, "agents.count": 4000, "run.tick": 0.05, "run.duration": 260}
    every_tick, events = run(keys), run(keys, {"exchange.trigger": trigger})
    sent = events.messages.report_rate * 0.05
    assert sent == pytest.approx(share, abs=0.001)
    # On the same noise, the difference has little scatter. The agents are nearly independent, which gives its error.
    benefit = events.cost.no_exchange - every_tick.cost.predicted
    loss = (events.agents.measured - every_tick.agents.measured) / benefit
    found, error = 1 - loss.sum(), loss.std() * np.sqrt(4000)
    alone, its_error = kept_by_one_agents_trigger(scenario(keys), trigger)
    assert abs(found - alone) < 4 * np.hypot(error, its_error) < 0.004
    assert found == pytest.approx(kept, abs=0.004)  # The table is itself a simulation's.

    def kept_by(period):
        found = scenario(keys, {"exchange.period": period * 0.05}).design
        return (found.gamma0_sq - found.gamma_alpha_sq_at_tick) * 3999 / benefit

    periods = np.arange(1, 20)
    period = scipy.optimize.brentq(lambda period: np.interp(period, periods, [*map(kept_by, periods)]) - found, 1, 19)
    assert 1 / period / sent == pytest.approx(ratio, abs=0.1)
    assert 1 / period / sent >= 2


def test_silence_is_not_loss_and_a_lost_report_is_made_good():
    quiet = {"agents.noise": 0, "agents.x0": [[5, 0], [0, 0], [0, 0], [0, 0]], "run.warmup": 0, "exchange.trigger": 1}
    perfect = run(quiet).messages
    assert (perfect.uplink.sent, perfect.silent, sum(perfect.uplink.dropped.values())) == (1, 799, 0)
    assert perfect.report_rate == pytest.approx(1 / 4 / 40)
    lossy = run(quiet, {"network.uplink.outages": {"start": 0, "end": 0.1}})
    assert (lossy.messages.uplink.sent, lossy.messages.uplink.dropped.outage) == (2, 1)
    # It learns of the loss at 0.3 s, reports in the next round, and that is used a delay later.
    assert lossy.traces.t[np.abs(lossy.traces.u[:, 0, 0]) > 0][0] == pytest.approx(0.7)


def test_silence_takes_no_place_in_a_links_queue():
    keys = {"exchange.trigger": 8, "network.uplink": {"rate": 4.9, "queue": 5}}
    assert (
        run(keys).messages.uplink.dropped.queue
        == 0
        < run(keys, {"exchange.trigger": 0, "network.uplink.rate": 2}).messages.uplink.dropped.queue
    )
    assert run(keys, {"network.uplink.rate": 2}).messages.uplink.dropped.queue == 0


@pytest.mark.parametrize("exchange", [{}, {"exchange.acknowledge": True}, {"exchange.trigger": 2}])
def test_costs_are_the_same_for_any_workers_and_transport(exchange):
    first, *others = (
        run(ROUGH, exchange, {"run.transport": transport, "run.workers": workers, "run.duration": 20})
        for transport, workers in (("inprocess", 1), ("inprocess", 3), ("zmq", 4), ("mqtt", 2))
    )
    for other in others:
        np.testing.assert_allclose(other.agents.measured, first.agents.measured, rtol=1e-9)
        assert other.cost.predicted == (first.cost.predicted and pytest.approx(first.cost.predicted, rel=1e-9))
        assert other.messages.uplink == first.messages.uplink


@pytest.mark.parametrize("exchange", [{"exchange.acknowledge": True}, {"exchange.trigger": 2}])
@pytest.mark.slow
def test_on_the_real_clock(exchange):
    keys = {"network.uplink.loss": 0.4, "run.clock": "real", "run.speed": 3, "run.duration": 6, "run.warmup": 0}
    result = run(keys, exchange, {"run.transport": "zmq"}, {"run.workers": 1})
    # One worker's agents get each broadcast together, however late the machine makes it.
    assert result.constraint.max < 1e-9 < 0.1 < np.abs(result.traces.u).max()
    assert result.messages.uplink.dropped.loss > 0
    assert bool(result.messages.silent) == (result.cost.predicted is None) == ("exchange.trigger" in exchange)


def test_an_agent_that_does_not_know_a_feature_is_told_so(swarm):
    running = swarm(scenario({"exchange.trigger": 1, "agents.external": [2], "run.transport": "zmq"}))
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.setsockopt(zmq.LINGER, 0)
        socket.connect(running.address)
        socket.send(encode(Hello(1, agent=2, features=("acknowledge",))))
        assert socket.poll(30_000)
        answer = decode_to_worker(socket.recv())
    assert answer.reason == "refused"
    assert "This run has exchange.trigger, so `features` in the hello must list trigger." in answer.detail


class Scaled:
    def __init__(self, gain=1):
        self.gain = gain

    def control(self, seen):
        return self.gain * seen.optimal


class Choosy(Scaled):
    def should_report(self, seen):
        return seen.worth > 3


def test_a_law_decides_whether_to_report():
    own, built_in = run(ROUGH, {"exchange.law": Choosy, "exchange.trigger": 0}), run(ROUGH, {"exchange.trigger": 3})
    np.testing.assert_allclose(own.traces.u, built_in.traces.u, atol=1e-9)
    assert own.messages.silent == built_in.messages.silent > 0
    assert "should_report() is never called" in run({"exchange.law": Choosy}).warnings[-1]


def test_set_and_vary_reach_a_laws_arguments(tmp_path):
    (tmp_path / "scaled.py").write_text(
        "class Law:\n    def __init__(self, gain): self.gain = gain\n"
        "    def control(self, seen): return self.gain * seen.optimal\n"
    )
    common = ["demo", "--set=exchange.law=scaled:Law", "--set=run.duration=20", "--set=agents.count=2", "--json"]
    rows = json.loads(cli("sweep", *common, "--vary=exchange.parameters.gain=0,1", cwd=tmp_path).stdout)["rows"]
    usual = {"run.duration": 20, "agents.count": 2, "run.transport": "inprocess"}
    expected = [h2coord.run("demo", usual | {"exchange.law": law}).cost.measured for law in ("none", "optimal")]
    assert [row["measured"] for row in rows] == pytest.approx(expected, rel=1e-9)
    wrong = cli("run", *common, "--set=exchange.parameters.gian=1", cwd=tmp_path)
    assert wrong.returncode == 2
    assert "exchange.parameters: Law(gain) does not take these" in wrong.stderr


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"exchange.trigger": 1, "exchange.acknowledge": False}, "each silence would break the constraint"),
        ({"exchange.trigger": -1}, "cannot be negative"),
        ({"exchange.law": Scaled, "exchange.parameters": 2}, "table of keyword arguments"),
        ({"exchange.law": Scaled, "exchange.parameters": {"gain": len}}, "only numbers"),
        ({"exchange.law": Scaled, "exchange.parameters": {"gain": np.zeros(10**6)}}, "100,000 values"),
        ({"exchange.law": Scaled(), "exchange.parameters": {"gain": 2}}, "Give its class"),
        ({"exchange.aggregator": Scaled}, r"a combine\(\) method"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(h2coord.ScenarioError, match=words):
        run(keys)


class Sum:
    def __init__(self, fails_at=np.inf):
        self.fails_at = fails_at

    def combine(self, reports):
        return (reports.weights @ reports.x, reports.weights @ reports.f) if reports.time < self.fails_at else 0


def test_an_aggregator_of_the_users_own():
    keys = {"agents.departures": {"agents": 1, "at": 20, "back": 30}, "run.transport": "zmq", "run.workers": 2}
    np.testing.assert_allclose(
        run(ROUGH, keys, {"exchange.aggregator": Sum}).traces.u, run(ROUGH, keys).traces.u, atol=1e-9
    )
    assert run({"exchange.aggregator": Sum}).cost.why_not_predicted == "the aggregator is your own"
    with pytest.raises(
        h2coord.RunFailedError, match=r"(?s)aggregator failed at t = 20 s.*must return x̄ and f̄"
    ) as failure:
        run({"exchange.aggregator": Sum, "exchange.aggregator_parameters": {"fails_at": 20}})
    assert failure.value.result.time.reached > 10
