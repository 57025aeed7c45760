"""What every law must do. Each test runs over all registered laws, so a new law needs no line here.

To try one law, run `pytest tests/laws -k NAME`.
"""

import gc
import json
import subprocess
import sys
import tracemalloc
from collections import defaultdict

import numpy as np
import parts
import pytest
from example_laws import EXAMPLES, examples_registered  # noqa: F401
from support import VEHICLE, assert_within_four_errors, run, scenario

import h2coord
from h2coord.laws import LAWS, law_named
from h2coord.laws.base import Feature

REGISTERED = list(LAWS)
USERS = ["parts:Saturated", "parts:SaturatedArray"]
TICK = 0.1
SHORT = {"run.duration": 6, "run.warmup": 0, "agents.weights": [1, 2, -1.5, 0.7]}
ROUGH = {
    "exchange.deadline": 0.5,
    "network.uplink": {"loss": 0.2, "latency": {"distribution": "exponential", "mean": 0.15}},
    "network.downlink": {"loss": 0.2, "duplicate": 0.2, "reorder": 0.2},
}


class PlainSum:
    def combine(self, reports):
        return reports.weights @ reports.x, reports.weights @ reports.f


# What the worker does for every law, whatever its features.
AROUND_THE_LAW = {
    "plain": {},
    "limits": {"agents.limits": {"low": -0.3, "high": 0.5}},
    "state limits": {"agents.state_limits": {"low": ["inf", -0.4], "high": ["inf", 0.5]}},
    "sensor": {"plant.Cy": [[1, 0]], "plant.V": 0.01},
    "true plants": {"agents.plants": [{"agents": [1], "A": [[0, 1], [-1.5, -0.7]]}]},
}
TWO_KINDS = [
    {"weights": [1, 2], "plant": VEHICLE},
    {"weights": [-1.5, 0.7], "plant": {"A": -0.5, "Bw": 1, "Bu": 1, "Q": 1, "R": 0.5}},
]
FEATURES = {
    Feature.KINDS: {"kinds": TWO_KINDS, "plant": None, "agents.weights": None},
    Feature.UNLIKE_PLANTS: {
        "agents.parameters": {"spring": [1, 2, 0.5, 1.5], "power": [1, 0.5, 2, 1]},
        "plant.A": [[0, 1], ["-spring", -1]],
        "plant.Bu": [0, "power"],
    },
    Feature.PENALTY: {"exchange.penalty": 2},
    Feature.ZERO_ORDER_HOLD: {"exchange.hold": "zoh"},
    Feature.SET_POINT: {"agents.total": [{"at": 1.1, "value": 2}, {"at": 3, "value": -1}]},
    Feature.ACKNOWLEDGEMENT: {"exchange.acknowledge": True},
    Feature.TRIGGER: {"exchange.trigger": 0.7},
    Feature.DEPARTURES: {"agents.departures": [{"agents": [2], "at": 1, "back": 3}]},
    Feature.OWN_AGGREGATOR: {"exchange.aggregator": PlainSum},
    Feature.EXTERNAL_AGENTS: {"agents.external": [3], "run.transport": "zmq"},
}


def laws(names=(*REGISTERED, *EXAMPLES, *USERS)):
    return pytest.mark.parametrize("name", names)


def cases(name, but=()):
    """Settings for each feature that the law has, and for each thing that it must work with anyway."""
    features = law_named(name).features - {Feature.EXTERNAL_AGENTS, *but}
    own = {feature.value: keys for feature, keys in FEATURES.items() if feature in features}
    return {case: SHORT | {"exchange.law": name} | keys for case, keys in (AROUND_THE_LAW | own).items()}


def assert_same_run(result, expected, case, hint=""):
    assert result.status == expected.status == "completed", case
    for name, values in expected.traces.items():
        np.testing.assert_allclose(result.traces[name], values, rtol=0, atol=1e-9, err_msg=f"{case}: {name}. {hint}")


@laws()
def test_a_feature_is_accepted_or_refused_in_a_sentence(name):
    assert FEATURES.keys() == set(Feature)
    law = law_named(name)
    for feature, keys in FEATURES.items():
        if feature in law.features:
            scenario(SHORT, {"exchange.law": name}, keys)
        else:
            with pytest.raises(h2coord.ScenarioError, match=f"exchange.law.*there is no {law.title} for"):
                scenario(SHORT, {"exchange.law": name}, keys)


@laws()
@pytest.mark.parametrize("network", [{}, ROUGH], ids=["perfect", "rough"])
def test_the_layout_and_the_fast_paths_change_nothing(name, network):
    """A run that logs its messages has each worker send single reports, and draws no fates ahead."""
    for case, keys in cases(name).items():
        one_worker = run(keys, network)
        four_workers = run(keys, network, {"run.workers": 4, "run.log_messages": True})
        hint = "Does one agent's column depend on another's, or does the law claim sums_reports wrongly?"
        assert_same_run(four_workers, one_worker, case, hint)


@laws([*REGISTERED, *USERS])
@pytest.mark.parametrize("transport", ["zmq", pytest.param("mqtt", marks=pytest.mark.slow)])
def test_the_transport_changes_nothing(name, transport):
    keys = SHORT | ROUGH | {"exchange.law": name}
    assert_same_run(run(keys, {"run.transport": transport, "run.workers": 3}), run(keys), transport)


@laws()
@pytest.mark.parametrize(
    ("network", "first_affected"),
    [
        ({}, 25),
        ({"network.downlink.latency": 0.65}, 29),
        ({"network.uplink.overrides": [{"agents": [0], "latency": 0.7}], "exchange.deadline": 0.8}, 29),
        ({"network.uplink.overrides": [{"agents": [0], "latency": 0.9}]}, 31),
        ({"network.uplink.outages": [{"agents": [0], "start": 2.1, "end": 4}]}, 43),
        ({"network.downlink.outages": [{"agents": [1, 2, 3], "start": 2.1, "end": 4}]}, 43),
    ],
    ids=["delay", "slow broadcast", "slow report", "late report", "lost reports", "lost broadcasts"],
)
def test_no_news_is_used_before_it_arrives(name, network, first_affected):
    """Agent 0 is pushed during tick 20. The first report to show that is stamped 22, and the delay is 3 ticks."""
    calm = np.random.default_rng(0).normal(size=(60, 4))
    pushed = calm.copy()
    pushed[20, 0] += 50

    def others_inputs(samples):
        record = {"agents.disturbance": {"samples": samples, "interval": TICK}}
        return run(SHORT, {"exchange.law": name}, network, record).traces.u[:, 1:]

    is_affected = np.abs(others_inputs(pushed) - others_inputs(calm)).max(axis=(1, 2)) > 1e-12
    assert not is_affected[:first_affected].any()
    if not law_named(name).uses_broadcasts:
        assert not is_affected.any()
    elif not network:
        assert is_affected.any(), "no news ever reaches the other agents, so the law should set uses_broadcasts = False"


@laws([*REGISTERED, *EXAMPLES, "parts:SaturatedArray"])
@pytest.mark.slow
def test_memory_is_bounded_through_an_outage(name, monkeypatch):
    """One agent is never heard, and another hears nothing."""
    outages = {"uplink": {"outages": [{"agents": 0, "start": 1}]}, "downlink": {"outages": [{"agents": 1, "start": 1}]}}
    # The limits keep any law from diverging. A large fleet gets to its steady size soon.
    keys = {"exchange.law": name, "network": outages, "agents.limits": {"low": -1, "high": 1}, "agents.count": 50}
    in_laws = [tracemalloc.Filter(True, "*/h2coord/laws/*", all_frames=True), tracemalloc.Filter(True, "*_laws.py")]
    # The hub's ledger keeps the reports' stamps for a fixed time, which is longer than this test.
    in_laws.append(tracemalloc.Filter(False, "*/common/arrays.py"))
    # The ledger also holds some hundreds of rounds until it accounts for them together, which is no doing of the law.
    monkeypatch.setattr("h2coord.metrics.staleness.MAX_UNSETTLED", -1)

    def held_at(running, time):
        running.run_until(time)
        gc.collect()
        return sum(trace.size for trace in tracemalloc.take_snapshot().filter_traces(in_laws).traces)

    with h2coord.start(scenario(keys, {"run.duration": 200}), paused=True) as running:
        tracemalloc.start(2)
        try:
            early = held_at(running, 20)
            late = held_at(running, 80)
        finally:
            tracemalloc.stop()
    # That is 300 rounds more. Keeping even one number of each would take over 30 bytes a round.
    assert late - early < 9000, "the law should drop what it keeps for stamps below group.oldest_needed()"


@laws([*REGISTERED, *EXAMPLES])
def test_the_devices_of_an_exported_law_apply_the_inputs_of_a_run(name, monkeypatch):
    """This holds the law's form for one device to its array form, and its file to its design."""
    if not law_named(name).can_export:
        with pytest.raises(h2coord.ScenarioError, match="can be taken out of a run"):
            h2coord.export(scenario({"exchange.law": name}), "law.json")
        monkeypatch.setattr(type(law_named(name)), "can_export", True)
    network = {
        "network.uplink": {"latency": 0.1, "outages": [{"agents": [1], "start": 1, "end": 2}]},
        "network.downlink.outages": [{"agents": [2], "start": 3, "end": 4}],
        "exchange.deadline": 0.5,
    }
    for case, keys in cases(name, but=(Feature.DEPARTURES, Feature.OWN_AGGREGATOR)).items():
        if case == "sensor":  # A run does not trace its readings. tests/features covers sensors on devices.
            continue
        traces = run(keys, network).traces
        law_file = h2coord.export(scenario(keys, network), "law.json", overwrite=True)
        np.testing.assert_allclose(inputs_of_devices(law_file, traces.x), traces.u, rtol=0, atol=1e-9, err_msg=case)


def inputs_of_devices(law_file, states):
    """Over the network of the test above."""
    controllers = [h2coord.Controller.load(law_file, agent) for agent in range(4)]
    aggregator = h2coord.Aggregator.load(law_file)
    arriving = defaultdict(list)
    inputs = []
    for tick, now in enumerate(states):
        for controller, x in zip(controllers, now, strict=True):
            report = controller.observe(x[np.isfinite(x)])
            if report and not (controller.agent == 1 and 10 <= tick < 20):
                arriving[tick + 1].append(json.dumps(report))
        for report in arriving[tick]:
            aggregator.receive(report)
        for broadcast in aggregator.step():
            for controller in controllers:
                if not (controller.agent == 2 and 30 <= tick < 40):
                    controller.receive(json.dumps(broadcast))
        inputs.append([controller.act() for controller in controllers])
    return inputs


@laws()
def test_the_features_that_it_claims_take_effect(name):
    law = law_named(name)
    keys = SHORT | {"exchange.law": name}
    if Feature.SET_POINT in law.features:
        total = run(keys, FEATURES[Feature.SET_POINT], {"agents.noise": 0}).traces.total[:, 0]
        assert total[11:30].mean() > max(total[30:].mean(), 0), "the inputs do not follow the set-point"
    if Feature.ZERO_ORDER_HOLD in law.features and law.follows_hold:
        u = run(keys, FEATURES[Feature.ZERO_ORDER_HOLD]).traces.u
        assert (u[1:-1:2] == u[2::2]).all(), "an input changes between two control instants"
    if Feature.ACKNOWLEDGEMENT in law.features and law.uses_broadcasts and not scenario(keys).law_design.acknowledge:
        lossy = {"network.uplink.loss": 0.3}
        acknowledged = run(keys, lossy, FEATURES[Feature.ACKNOWLEDGEMENT]).traces.u
        assert not np.allclose(acknowledged, run(keys, lossy).traces.u), "broadcast.acknowledged is ignored"
    if Feature.TRIGGER in law.features:
        few, many = (run(keys, {"exchange.trigger": trigger}).messages.uplink.sent for trigger in (100, 0))
        assert few < many, "the trigger holds back no report"


@laws()
def test_the_traits_that_it_claims_are_true(name):
    law = law_named(name)
    keys = {"exchange.law": name}
    if law.keeps_constraint:
        lossy = {"network.uplink.loss": 0.3, "exchange.acknowledge": True}
        result = run(keys, SHORT, lossy if Feature.ACKNOWLEDGEMENT in law.features else {})
        assert result.constraint.kept, f"it claims keeps_constraint, and |ū| reaches {result.constraint.max}"
    if law.is_optimal:
        assert_same_run(run(keys, SHORT), run(SHORT), "is_optimal", "Only the paper's inputs have the design's cost.")
    if law.is_deterministic:
        kicked = SHORT | {"agents.noise": 0, "agents.x0": np.eye(4, 2)}
        assert_same_run(run(keys, kicked, {"run.seed": 2}), run(keys, kicked), "another seed")
    if law.is_stable:
        slow = {"exchange.delay": 2, "agents.noise": 0, "agents.x0": np.eye(4, 2), "run.duration": 60}
        assert np.abs(run(keys, slow).traces.x[-1]).max() < 1e-3, "it claims is_stable, and a delay upsets it"
    if law.is_idle:
        assert not run(keys, SHORT).traces.u.any()
    if law.costs():
        assert_within_four_errors(run(keys, {"run.duration": 400}))
    else:
        assert run(keys, SHORT).cost.predicted is None


def test_a_worker_loads_every_law_without_scipy():
    code = "import sys, h2coord.agents.loop, h2coord.laws as laws\n"
    code += "for name in [*laws.LAWS, 'a:Class']: laws.law_named(name)\n"
    code += "sys.exit('scipy' in sys.modules)"
    subprocess.run([sys.executable, "-P", "-c", code], check=True)


def test_a_users_array_law_equals_the_same_law_agent_by_agent():
    for case, keys in cases(USERS[0]).items():
        one_by_one = run(keys, ROUGH, {"exchange.law": parts.Watchful})
        assert_same_run(run(keys, ROUGH, {"exchange.law": parts.WatchfulArray}), one_by_one, case)
