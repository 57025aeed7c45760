"""A loose match of a name never drops a sign."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from support import BASE, scenario

import h2coord
from h2coord.scenario.files.columns import places_of

KW = [1.0, 2.0, 4.0, 9.0]


def write_table(**columns):
    rows = zip(*columns.values(), strict=True)
    Path("fleet.csv").write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]))


@pytest.mark.parametrize(
    ("name", "headings", "places"),
    [
        ("-kW", ["kW"], []),
        ("- kW", ["kW"], []),
        ("kW", ["-kW"], []),
        ("-P", ["P (kW)"], []),
        ("P", ["P-", "P+"], []),
        ("P", ["P- (kW)"], []),
        ("T_-5", ["T_5"], []),
        ("-kW", ["kW", "-kW"], [1]),
        ("kW", ["kW", "-kW"], [0]),
        ("−kw", ["kW", "-kW"], [1]),
        ("-P", ["P (kW)", "-P (kW)"], [1]),
        ("a-b", ["a_b"], [0]),
        ("a b", ["A - B"], [0]),
        ("a-b", ["a_b", "a-b"], [1]),
        ("flow", ["flow (-)"], [0]),
    ],
)
def test_which_headings_a_name_matches(name, headings, places):
    assert places_of(name, headings) == places


@pytest.mark.parametrize(
    "keys",
    [
        {"agents.weights": {"file": "fleet.csv", "column": "-kW"}},
        {"agents.limits": {"file": "fleet.csv", "low": "-kW", "high": "kW"}},
        {"agents.total": {"file": "fleet.csv", "column": "-kW", "interval": 1}},
        {"agents.disturbance": {"file": "fleet.csv", "column": ["-kW"], "interval": 1}},
        {"network.downlink.latency": {"file": "fleet.csv", "column": "-kW", "unit": "ms"}},
    ],
)
def test_a_negated_heading_is_refused(keys):
    write_table(name="abcd", kW=KW)
    with pytest.raises(h2coord.ScenarioError, match=r"no column '-kW'.*Add a column of the negated values"):
        scenario(keys)


def test_the_fix_gives_limits_that_mirror_each_other():
    write_table(name="abcd", kW=KW, **{"-kW": np.negative(KW)})
    limits = scenario({"agents.limits": {"file": "fleet.csv", "low": "-kW", "high": "kW"}}).agents.limits
    assert limits[:, :, 0].tolist() == [[-value, value] for value in KW]


@pytest.mark.parametrize("file", ["fleet.json", "fleet.mat", "fleet.npz"])
@pytest.mark.parametrize("key", ["column", "variable"])
@pytest.mark.parametrize("name", ["-kW", "2*kW", "kW/1000", "kW'", "kW[0]"])
def test_no_arithmetic_on_a_variable_is_passed_over(file, key, name):
    Path("fleet.json").write_text(json.dumps({"kW": KW}))
    savemat("fleet.mat", {"kW": KW})
    np.savez("fleet.npz", kW=KW)
    with pytest.raises(h2coord.ScenarioError, match=r"no sign or other arithmetic.*It holds: kW"):
        scenario({"agents.weights": {"file": file, key: name}})


def test_a_variable_with_a_sign_in_its_name_is_itself():
    Path("fleet.json").write_text(json.dumps({"kW": KW, "-kW": [-5, -6, -7, -8]}))
    limits = scenario({"agents.limits": {"file": "fleet.json", "low": "-kW", "high": "kW"}}).agents.limits
    assert limits[:, :, 0].T.tolist() == [[-5, -6, -7, -8], KW]


def test_a_choice_takes_a_hyphen_only_between_words():
    assert scenario({"exchange.hold": "Zero-order hold"}).hold == "zoh"
    assert h2coord.limit(BASE, "downlink-loss").quantity == "loss"
    with pytest.raises(h2coord.ScenarioError, match="must be one of"):
        scenario({"exchange.hold": "-zoh"})
    with pytest.raises(h2coord.ScenarioError, match="must be one of"):
        h2coord.limit(BASE, "-delay")
