"""The Node agent runs what the scenario says, or is told what it lacks. It fills the slot of agent 2."""

import re

import numpy as np
import pytest
from support import VEHICLE, run, scenario
from test_external import node_failure, with_node

import h2coord

SLOT = {"agents.external": [2], "run.transport": "zmq", "run.workers": 1}
SHORT = {"run.warmup": 1, "run.duration": 12}
LOSSY = {
    "exchange.deadline": 0.5,
    "network.uplink": {"loss": 0.25, "latency": {"distribution": "exponential", "mean": 0.15}},
    "network.downlink": {"loss": 0.3, "duplicate": 0.2, "reorder": 0.3},
}
START = {"agents.weights": [1, 2, -1.5, 0.7], "agents.x0": [[1, 0], [0, 0.3], [-3, 0.2], [0, 0]]}
QUIET = START | {"agents.noise": 0}
# A recording disturbs the agents with no random number. The agents share this one, and each starts elsewhere in it.
RECORDED = START | {
    "agents.disturbance": {"samples": [1, -2, 0.5, 3, -1, 0, 2], "interval": 0.3},
    "agents.noise": [1, 0.5, 1.5, 2],
}
TOTAL = {"agents.total": [{"at": 1.1, "value": 1.5}, {"at": 6, "value": -1}]}
LIMITS = {
    "agents.limits": {"low": -0.9, "high": 1.1},
    "agents.state_limits": {"low": ["-inf", -0.5], "high": ["inf", 0.7]},
}
SENSOR = {"plant.Cy": [[1, 0], [0, 1]], "plant.V": 0.01}
FEEDBACK = {"plant.F_bar": [[-0.2, -0.1]]}
TRUE_PLANT = {"agents.plants": [{"agents": [1, 2], "A": [[0, 1], [-1.5, -0.7]]}]}
UNLIKE = {
    "agents.parameters": {"spring": [1, 2, 0.6, 1.4], "power": [1, 0.5, 2, 1.2]},
    "plant.A": [[0, 1], ["-spring", -1]],
    "plant.Bu": [0, "power"],
}
UNLIKE_TRUE_PLANT = {"agents.plants": [{"agents": [0, 2], "A": [[0, 1], ["-1.3 * spring", -0.8]]}]}
AWAY = {"agents.departures": [{"agents": [2], "at": 3, "back": 5}]}
PRICE = {"exchange.law": "price"}
STORES = {
    "parameters": {"size": [1, 2.5]},
    "plant": {"A": 0, "Bu": "-1 / size", "Bw": 1, "Q": 0.1, "R": 1},
    "x0": [[0.5], [-0.3]],
    "limits": {"low": -1, "high": 1},
    "state_limits": {"low": -0.6, "high": 0.8},
}
KINDS = {
    "plant": None,
    "kinds": [{"count": 2, "plant": VEHICLE, "x0": [1, 0]}, STORES],
    "agents.disturbance": RECORDED["agents.disturbance"],
}
TWO_INPUTS = {
    "plant": {"A": [[0, 1], [-1, -1]], "Bu": [[1, 0], [0.3, 1]], "Bw": [[0], [1]], "Q": "I", "R": "I"},
    "agents.total": [{"at": 1, "value": [1, -0.5]}],
    "agents.limits": {"low": [-0.5, -1], "high": [1, 0.4]},
}


def slow(keys, name):
    return pytest.param(keys, id=name, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "keys",
    [
        pytest.param(RECORDED | TOTAL | LIMITS | FEEDBACK | {"exchange.trigger": 0.5}, id="optimal"),
        pytest.param(RECORDED | TOTAL | LIMITS | FEEDBACK | UNLIKE | {"exchange.forget": 0.4}, id="price"),
        slow(QUIET | TOTAL | LIMITS | SENSOR | TRUE_PLANT | AWAY | {"exchange.hold": "zoh"}, "optimal, sensor"),
        slow(QUIET | TOTAL | LIMITS | SENSOR | UNLIKE | UNLIKE_TRUE_PLANT | AWAY, "price, sensor"),
        slow(KINDS | TOTAL | {"exchange.plan": 0.3}, "price, kinds and stores"),
        slow(RECORDED | TWO_INPUTS | PRICE | {"network.uplink.quantize": 0.05}, "price, two inputs"),
        slow(RECORDED | TOTAL | {"exchange.law": "naive", "exchange.trigger": 0.5}, "naive"),
        slow(RECORDED | TOTAL | {"exchange.law": "none"}, "none"),
        slow(RECORDED | TOTAL | {"exchange.law": "uncoordinated", "exchange.hold": "zoh"}, "uncoordinated"),
        slow(KINDS | TOTAL | {"exchange.law": "uncoordinated"}, "uncoordinated, kinds and stores"),
    ],
)
def test_a_run_with_the_node_agent_equals_the_run_without(swarm, keys):
    expected = run(SHORT, LOSSY, keys)
    found = with_node(swarm(scenario(SHORT, LOSSY, keys, SLOT)))
    assert found.status == expected.status == "completed"
    for name in ("x", "u", "age", "u_bar", "cost"):
        np.testing.assert_allclose(found.traces[name], expected.traces[name], rtol=0, atol=1e-9, err_msg=name)
    np.testing.assert_allclose(found.agents.measured, expected.agents.measured, rtol=1e-9)
    assert found.messages.silent == expected.messages.silent
    assert bool(found.messages.silent) == ("exchange.trigger" in keys)
    if expected.limits:
        assert 0 < expected.limits.agents[2] < 1
        np.testing.assert_allclose(found.limits.agents, expected.limits.agents, rtol=1e-9)


@pytest.mark.slow
def test_the_node_agents_noise_has_the_scenarios_size(swarm):
    keys = UNLIKE | {"plant.Cy": [[1, 0]], "plant.V": 0.3, "agents.noise": [1, 1, 2, 1], "run.duration": 500}
    keys |= {"exchange.period": 2, "exchange.delay": 1, "run.tick": 0.5}
    found = with_node(swarm(scenario(keys, SLOT)))
    expected = run(keys).agents.predicted[2]
    assert abs(found.agents.measured[2] - expected) < 4 * found.agents.stderr[2] < 0.5 * expected


@pytest.mark.slow
def test_the_node_agent_follows_prices_on_the_real_clock(swarm):
    real = {"run.clock": "real", "run.speed": 6, "exchange.delay": 2, "exchange.plan": 2}
    found = with_node(swarm(scenario(SHORT, QUIET, TOTAL, LIMITS, UNLIKE, real, SLOT)))
    assert np.abs(found.traces.u[:, 2]).max() > 0.1
    assert found.limits.agents[2] > 0


def test_the_node_agent_is_told_which_feature_it_lacks(swarm):
    running = swarm(scenario(SHORT, SLOT, {"exchange.penalty": 2}))
    assert "exchange.penalty, so `features` in the hello must list centre." in node_failure(running.address)


class Still:
    def control(self, seen):
        return 0

    def step(self, t, x, u):
        return x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "lacking"),
    [
        ({"exchange.law": Still}, r"the law \S*Still \(exchange.law\)"),
        (
            {"agents.plants": [{"agents": [2], "model": Still}]},
            r"FMUs and plants that are Python classes \(agents.plants\)",
        ),
    ],
)
def test_the_node_agent_runs_nothing_in_place_of_python_code(swarm, keys, lacking):
    running = swarm(scenario(SHORT, SLOT, keys))
    assert re.search(lacking, node_failure(running.address))
    with pytest.raises(h2coord.RunFailedError, match=f"The Node agent lacks {lacking}"):
        running.wait(10)
