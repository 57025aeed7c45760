"""What the framework does for a law, and how it stops one that breaks the interface."""

import json

import example_laws
import numpy as np
import pytest
from example_laws import examples_registered  # noqa: F401
from support import VEHICLE, run, scenario

import h2coord

COMPACT = {"exchange.law": "compact"}
SMOOTHED = {"exchange.law": "smoothed"}
LINKS = ("uplink", "downlink")


def test_a_narrower_report_fits_a_slower_link():
    # A message of two doubles fits this rate, and one of four does not.
    network = {"network": {"uplink": {"loss": 0.3}, "downlink": {"rate": "700 bit/s", "quantize": 1e-12}}}
    compact = run(network, COMPACT, {"run.workers": 2})
    twice_the_rate = run(network, {"network.downlink.rate": "1400 bit/s"})
    np.testing.assert_allclose(compact.traces.u, twice_the_rate.traces.u, atol=1e-9)
    assert np.isnan(compact.traces.received).all()
    assert compact.messages.downlink.dropped.queue == 0 < run(network).messages.downlink.dropped.queue


def test_a_report_draws_no_average_that_the_agents_are_never_told():
    assert "average" in run().figures()
    assert "average" not in run(COMPACT).figures()


def test_only_a_law_with_messages_of_one_size_may_claim_to_sum_them(monkeypatch):
    monkeypatch.setattr(example_laws.Smoothed, "sums_reports", True)
    with pytest.raises(TypeError, match="claims sums_reports"):
        example_laws.Smoothed("smoothed")


def test_a_law_with_its_own_report_runs_with_two_kinds():
    kinds = [{"count": 2, "plant": VEHICLE}, {"count": 3, "plant": {"A": -1, "Bw": 1, "Bu": 1, "Q": 1, "R": 1}}]
    u = run(COMPACT, {"kinds": kinds, "plant": None, "agents.count": None}).traces.u
    assert np.abs(u[:, :2].sum(axis=1)).max() < 1e-12 > np.abs(u[:, 2:].sum(axis=1)).max()
    assert np.abs(u).max(axis=0).min() > 0.1


def test_each_direction_counts_the_bits_of_its_own_message(monkeypatch, swarm):
    wider = example_laws.MessageFormat(wanted=example_laws.Per.INPUT, applied=example_laws.Per.INPUT, spare=2)
    monkeypatch.setattr(example_laws.Smoothed, "report_format", wider)
    monkeypatch.setattr(example_laws.SmoothedAgents, "report", lambda self, stamp, state: np.vstack([state, state]))
    monkeypatch.setattr(example_laws.SmoothedLargest, "combine", lambda self, closed: np.zeros(2))
    steered = swarm(scenario(SMOOTHED))
    steered.impair(rate="700 bit/s")
    for result in (steered.wait(), run(SMOOTHED, {"network": {link: {"rate": "700 bit/s"} for link in LINKS}})):
        assert result.messages.uplink.dropped.queue > 0 == result.messages.downlink.dropped.queue


def test_a_step_for_each_state_is_refused_for_a_message_that_holds_more():
    with pytest.raises(h2coord.ScenarioError, match="hold more than states, so give one step"):
        scenario(SMOOTHED, {"network.uplink.quantize": [0.1, 0.2]})


@pytest.mark.parametrize(
    ("law", "half", "method", "wrong", "message"),
    [
        (COMPACT, "CompactAgents", "report_rounds", lambda self, states: states, r"report of the shape \(6, 4\)"),
        (COMPACT, "CompactAgents", "feedback", lambda self, state: np.tanh(state[:1]), "is not linear"),
        (COMPACT, "CompactAgents", "propagate", lambda self, state, u: np.tanh(state[2:]), "is not linear"),
        (SMOOTHED, "SmoothedAgents", "act", lambda self, tick, state: state[:1, :1], r"act\(\) returned the shape"),
        (SMOOTHED, "SmoothedAgents", "act", lambda self, tick, state: np.nan * state[:1], r"act\(\) returned NaN"),
        (SMOOTHED, "SmoothedAgents", "report", lambda self, stamp, state: 1 / 0, "(?s)law smoothed.*ZeroDivision"),
        (SMOOTHED, "SmoothedAgents", "applied", lambda self, u: {}["gone"], "(?s)law smoothed.*KeyError"),
        (SMOOTHED, "SmoothedLargest", "combine", lambda self, closed: np.full(2, np.nan), r"combine\(\) returned NaN"),
        (SMOOTHED, "SmoothedLargest", "combine", lambda self, closed: np.zeros(3), r"must return.*shape \(2,\)"),
    ],
)
def test_a_half_that_breaks_the_interface_fails_the_run_at_once(law, half, method, wrong, message, monkeypatch):
    monkeypatch.setattr(getattr(example_laws, half), method, wrong)
    with pytest.raises(h2coord.RunFailedError, match=message):
        run(law, {"run.timeout": 10**4})


def test_the_file_of_another_law_names_it_and_has_a_later_version(tmp_path):
    keys = json.loads(h2coord.export(scenario(SMOOTHED), "law.json").read_text())
    assert (keys["version"], keys["law"]) == (3, "smoothed")
    assert h2coord.export(scenario(SMOOTHED), "law.mat").exists()
    (tmp_path / "law.json").write_text(json.dumps(keys | {"law": "os:system"}))
    with pytest.raises(h2coord.ScenarioError, match="has the law 'os:system', which is unknown"):
        h2coord.Controller.load("law.json", 0)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda seen: None, r"a row of 1 input\(s\) for each of this worker's 4 agent\(s\).*returned None"),
        (lambda seen: seen.x, r"returned the shape \(4, 2\)"),
        (lambda seen: seen.age, r"returned \[nan\] for agent 0.*NaN before the first broadcast"),
        (lambda seen: 1 / 0, "(?s)The law of agents 0 to 3 failed at t = 0 s.*ZeroDivisionError"),
    ],
)
def test_an_array_law_that_goes_wrong_is_told_how(answer, message):
    class Wrong:
        def control_all(self, seen):
            return answer(seen)

    with pytest.raises(h2coord.RunFailedError, match=message):
        run({"exchange.law": Wrong})
