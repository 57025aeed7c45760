"""A warning names the true cause, and its fix works."""

import numpy as np
import pytest
from support import run

import h2coord
from h2coord.results.run_warnings import DEPENDS_ON_SEED

LONG = {"run.duration": 120}
KICKED = {"agents.noise": 0, "agents.x0": np.eye(4, 2), "run.warmup": 0, "run.duration": 10}
ACKNOWLEDGED = {"exchange.acknowledge": True}


@pytest.mark.parametrize(
    "link",
    [
        {"loss": 0.5},
        {"loss": 1},
        {"loss": 0.5, "shared": True},
        {"latency": 0.5},
        {"latency": {"distribution": "exponential", "mean": 0.5}},
        {"latency": {"samples": [0, 2, 1, 3, 0.5]}},
        {"latency": {"samples": [0, 2, 1, 3, 0.5]}, "shared": True},
        {"burst": {"enter": 0.5, "leave": 0.5}},
        {"reorder": 0.5},
        {"rate": 2},
        {"quantize": 0.1},
        {"outages": [{"start": 0, "end": 1}]},
    ],
)
def test_a_run_with_no_noise_says_whether_its_cost_depends_on_the_seed(link):
    results = [run(KICKED, {"network.downlink": link, "run.seed": seed}) for seed in range(6)]
    assert (DEPENDS_ON_SEED in results[0].warnings) == (len({result.cost.measured for result in results}) > 1)


@pytest.mark.parametrize(
    ("settings", "rest"),
    [
        ({"network.uplink.loss": 0.1}, None),
        ({"network.uplink.quantize": 0.1}, None),
        ({"network.uplink.loss": 0.1, "network.downlink.latency": 0.5, "exchange.deadline": 0.1}, None),
        ({"network.uplink.loss": 0.1, "network.downlink": {"loss": 0.2, "shared": True}}, None),
        ({"network.uplink.loss": 0.1, "network.downlink.loss": 0.2}, "broadcasts that reach only some agents"),
        ({"network.uplink.loss": 0.1, "network.downlink.quantize": 0.1}, "rounded broadcasts"),
        ({"network.uplink.quantize": 0.1, "agents.limits": {"high": 0.5}}, "inputs at their limits"),
    ],
)
def test_acknowledgement_is_promised_to_mend_only_what_it_does(settings, rest):
    (warning,) = (text for text in run(LONG, settings).warnings if "exchange.acknowledge" in text)
    assert f"but not the part of {rest}." in warning if rest else "would mend that" in warning
    assert (run(LONG, settings, ACKNOWLEDGED).constraint.max > 1e-9) == bool(rest)


def test_reports_that_queue_are_blamed_on_the_rate():
    slow = {"network.uplink.rate": 4, "exchange.deadline": 0.3}
    assert "network.uplink.rate is below one a period" in run(LONG, slow, ACKNOWLEDGED).warnings[0]
    assert not run(LONG, slow, {"exchange.period": 0.3}).warnings
    assert "above the latency" in run(LONG, {"network.uplink.latency": 0.4}).warnings[0]


@pytest.mark.parametrize("workers", [1, 4])
def test_an_agent_that_never_hears_a_broadcast_is_named(workers):
    def warnings(agents, start):
        outage = {"agents": agents, "start": start}
        return run(LONG, {"network.downlink.outages": [outage], "run.workers": workers}).warnings

    assert warnings([2], 0) == ["Agent 2 never got a broadcast, which the ages do not show."]
    assert warnings([1, 3], 0)[0].startswith("Agent 1 and 1 more never")
    assert not warnings([2], 1)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"network.downlink.loss": 1}, "No broadcast reached any agent"),
        ({"network.uplink.loss": 1}, "None of the 2,400 reports arrived"),
        ({"network.uplink.loss": 1, "exchange.trigger": 0}, "reports arrived"),
        ({"exchange.trigger": 1e9}, "exchange.trigger held back every report"),
        ({"network.partitions": [{"agents": "0-3", "start": 5}]}, "No agent got a broadcast after the warm-up"),
        ({"exchange.delay": 200}, "The run ended before exchange.delay had passed"),
    ],
)
def test_a_run_in_which_nothing_gets_through_says_so(settings, cause):
    (warning,) = run(LONG, settings).warnings
    assert cause in warning
    assert "set-point" not in warning
    assert not run(LONG, settings, {"exchange.law": "uncoordinated"}).warnings


def test_a_set_point_that_is_met_over_a_dead_link_is_explained():
    result = h2coord.run("heat-pumps", {"run.transport": "inprocess", "network.downlink.loss": 1})
    assert result.total.max < 1e-9
    assert "No broadcast reached any agent" in result.warnings[0]
    assert "the set-point never crosses the network" in result.warnings[0]


@pytest.mark.parametrize(
    ("settings", "deadline"),
    [
        ({}, 0.1),
        ({"network.uplink.latency": 0.25}, 0.3),
        ({"exchange.hold": "zoh"}, 0.1),
        ({"exchange.delay": 1, "network.downlink.latency": 0.9}, 0.1),
        ({"exchange.trigger": 1, "network.uplink.loss": 0, "exchange.deadline": 1}, 0.1),
    ],
)
def test_rounds_that_wait_for_lost_reports_name_a_deadline_that_costs_less(settings, deadline):
    lossy = LONG | ACKNOWLEDGED | {"agents.count": 200, "network.uplink.loss": 0.05}
    lossy |= {"exchange.delay": 0.1, "exchange.period": 1} | settings
    waiting = run(lossy)
    (warning,) = waiting.warnings
    assert f"exchange.deadline = {deadline} would" in warning

    mended = run(lossy, {"exchange.deadline": deadline})
    assert not mended.warnings
    assert mended.messages.rounds.late_reports == 0
    assert mended.cost.measured < waiting.cost.measured - 4 * waiting.cost.stderr


def test_a_wait_within_the_delay_is_free():
    assert not run(LONG, ACKNOWLEDGED, {"network.uplink.loss": 0.3, "exchange.delay": 1}).warnings


@pytest.mark.parametrize(
    "settings",
    [
        {"network.uplink.quantize": 100, "exchange.acknowledge": True},
        {"network.downlink.outages": [{"start": 12}]},
        {"network.uplink.latency": 30, "exchange.deadline": 31},
    ],
    ids=["rounded", "mostly down", "stale"],
)
def test_messages_that_bring_next_to_nothing_are_warned_of(settings):
    (warning,) = run(settings, {"run.duration": 400}).warnings
    assert "the 24 of no exchange. A perfect network would give" in warning


def test_an_interval_with_no_noise_is_said_to_rest_on_the_users_own_draws():
    result = run(KICKED, {"agents.plants": {"agents": 0, "model": "parts:Pendulum"}})
    assert "only if your own code draws random numbers" in result.warnings[0]


def test_a_true_plant_that_equals_the_designs_keeps_the_prediction():
    assert run({"agents.plants": {"A": [[0, 1], [-1, -1]]}}).cost.predicted == pytest.approx(run().cost.predicted)
