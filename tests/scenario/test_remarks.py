"""A scenario gets the notes and the warnings that apply to it, and no others."""

import json

import pytest
from support import BASE, cli, run, scenario

import h2coord

WHOLE_RATE = "each link still has the whole rate to itself"
UNSTABLE = {"A": 0.05, "Bw": 1, "Bu": 1, "Q": 1, "R": 1}


@pytest.mark.parametrize(
    ("link", "is_warned"),
    [
        ({"shared": True, "rate": 10}, True),
        ({"shared": True, "overrides": [{"agents": [0, 1], "rate": 10}]}, True),
        ({"rate": 10, "changes": [{"at": 5, "shared": True}]}, True),
        ({"overrides": [{"agents": [1], "shared": True}], "changes": [{"at": 5, "rate": 10}]}, True),
        ({"shared": True, "rate": 10, "changes": [{"at": 5, "rate": False}]}, True),
        ({"rate": 10}, False),
        ({"shared": True, "loss": 0.1}, False),
        ({"overrides": [{"agents": [0], "shared": True}, {"agents": [1], "rate": 10}]}, False),
        ({"rate": 10, "changes": [{"at": 5, "shared": True}, {"at": 5, "rate": False}]}, False),
        ({"rate": 10, "changes": [{"at": 500, "shared": True}]}, False),
    ],
)
@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_shared_links_with_a_rate_get_a_warning(direction, link, is_warned):
    warnings = scenario({f"network.{direction}": link}).warnings
    assert any(f"On the {direction}, {WHOLE_RATE}" in warning for warning in warnings) == is_warned


def test_the_run_and_the_design_say_that_the_rate_is_not_shared():
    alone = run({"network.uplink": {"rate": 6}})
    shared = run({"network.uplink": {"rate": 6, "shared": True}})
    assert shared.cost.measured == alone.cost.measured
    assert WHOLE_RATE in " ".join(shared.warnings)
    design = ["design", "demo", "--set=network.uplink.rate=6", "--set=network.uplink.shared=true"]
    assert WHOLE_RATE in " ".join(cli(*design).stdout.split())
    assert WHOLE_RATE in json.loads(cli(*design, "--json").stdout)["notes"][0]


@pytest.mark.parametrize(
    ("link", "calls", "warnings"),
    [
        ({}, [{"shared": True, "rate": 10}], 1),
        ({}, [{"shared": True}, {"rate": 10}], 1),
        ({"shared": True}, [{"rate": 10}], 1),
        ({"rate": 10}, [{"shared": True}], 1),
        ({"rate": 10, "changes": [{"at": 1, "rate": False}]}, [{"shared": True}], 0),
        ({"rate": 10, "shared": True}, [{"rate": False}], 0),
    ],
)
def test_impair_says_that_the_rate_is_not_shared(link, calls, warnings, caplog):
    with h2coord.start(scenario({"network.uplink": link}), paused=True) as running:
        running.run_until(2)
        for settings in calls:
            running.impair("uplink", **settings)
        result = running.wait()
    assert caplog.text.count(WHOLE_RATE) == warnings
    assert sum(WHOLE_RATE in event.text for event in result.events) == warnings


def test_a_plant_that_its_feedback_holds_is_not_called_discrete():
    assert "discrete" not in " ".join(scenario({"plant": UNSTABLE | {"F_bar": -1}}).notes)
    with pytest.raises(h2coord.ScenarioError, match=r"A \+ Bu F_bar has the eigenvalue 0.04") as weak:
        scenario({"plant": UNSTABLE | {"F_bar": -0.01}})
    assert "probably" not in str(weak.value)
    with pytest.raises(h2coord.ScenarioError, match="probably in discrete time"):
        h2coord.load(BASE, {"plant": UNSTABLE})
