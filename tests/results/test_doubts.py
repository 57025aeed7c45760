"""A warning names the true cause, and its fix works."""

import numpy as np
import pytest
from support import run

from h2coord.results.doubts import DEPENDS_ON_SEED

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
        ({"network.uplink.loss": 0.1, "network.downlink.latency": 0.5}, None),
        ({"network.uplink.loss": 0.1, "network.downlink": {"loss": 0.2, "shared": True}}, None),
        ({"network.uplink.loss": 0.1, "network.downlink.loss": 0.2}, "broadcasts that reach only some agents"),
        ({"network.uplink.loss": 0.1, "network.downlink.quantize": 0.1}, "rounded broadcasts"),
        ({"network.uplink.quantize": 0.1, "agents.limits": {"high": 0.5}}, "inputs at their limits"),
    ],
)
def test_acknowledgement_is_promised_to_mend_only_what_it_does(settings, rest):
    (warning,) = run(LONG, settings).warnings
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
