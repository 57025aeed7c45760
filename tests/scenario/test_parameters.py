"""Fleets from a table: the parameters, the arithmetic on them, and the limits on states."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import run, scenario

import h2coord

FLEET = {
    "plant": {"A": "-1 / tau", "Bu": [["gain / tau"]], "Q": 1, "R": "1 / kW"},
    "agents": {"parameters": {"tau": [2, 1, 4], "gain": [1, 2, 0.5], "kW": [3, 5, 4]}},
    "run": {"tick": 0.1, "duration": 3, "transport": "inprocess"},
}
CSV = "home,tau (s),gain,kW,remark\nnorth,2,1,3,\nsouth,1,2,5,old\neast,4,0.5,4,\n"
FROM_FILE = {"agents.parameters": {"file": "fleet.csv"}}


def values_of(expression):
    return h2coord.load(FLEET, {"agents.x0": expression}).agents.x0[:, 0]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-tau^2 + 1e1", [6, 9, -6]),
        ("2 ** -tau", [0.25, 0.5, 0.0625]),
        ("max(tau, kW - 2, 1.5) − 1", [1, 2, 3]),
        ("sqrt(abs(-4 * tau ** 2)) × cos(pi)", [-4, -2, -8]),
        ("6 / 4", [1.5, 1.5, 1.5]),
        (["tau - 50"], [-48, -49, -46]),
    ],
)
def test_arithmetic(expression, expected):
    assert values_of(expression) == pytest.approx(expected)


@pytest.mark.parametrize(
    "expression",
    [
        "__import__('pathlib').Path('ran').touch()",
        "open('ran', 'w')",
        "tau.__class__",
        "tau.real",
        "(lambda: 1)()",
        "tau[0]",
        "tau if tau else gain",
        "(x := tau)",
        "f'{tau}'",
        "tau @ tau",
        "exp(tau, out=tau)",
        "exp(*tau)",
        "exp(tau, tau)",
        "max(tau)",
        "1j * tau",
        "tau; gain",
        "tau # gain",
        "9 ** 9 ** 9 ** 9 * tau",
        "9" * 400 + " * tau",
        "-" * 400 + "tau",
        "(" * 240 + "tau" + ")" * 240,
        "tau + " * 200 + "1",
        "tau\0",
    ],
)
def test_an_expression_never_runs_code_and_never_takes_long(expression):
    with pytest.raises(h2coord.ScenarioError, match=r"agents\.x0"):
        values_of(expression)
    assert not Path("ran").exists()


def test_a_parameter_may_have_the_name_of_a_keyword_or_a_function():
    names = {"agents.parameters.lambda": [1, 2, 3], "agents.parameters.max": 10, "agents.parameters.µ": 2}
    assert h2coord.load(FLEET, names | {"agents.x0": "max(lambda, µ) * max"}).agents.x0[:, 0].tolist() == [20, 20, 30]


def test_every_key_takes_arithmetic_and_the_stored_scenario_needs_no_file():
    Path("fleet.csv").write_text(CSV)
    keys = {"weights": "kW", "noise": "tau / 2", "x0": "gain", "limits": {"low": "-kW", "high": ["kW / 2"]}}
    keys |= {"state_limits": {"low": "-inf", "high": "2 * gain"}, "plants": [{"agents": [2], "A": "-1.2 / tau"}]}
    keys = {f"agents.{key}": value for key, value in keys.items()}
    loaded = h2coord.load(FLEET, keys | FROM_FILE)
    assert loaded.law == "price"
    assert loaded.plant.A.ravel().tolist() == [-0.5, -1, -0.25]
    assert loaded.agents.noise.tolist() == [1, 0.5, 2]
    assert loaded.agents.limits[:, :, 0].tolist() == [[-3, 1.5], [-5, 2.5], [-4, 2]]
    assert loaded.kinds[0].state_limits[:, :, 0].tolist() == [[-np.inf, 2], [-np.inf, 4], [-np.inf, 1]]
    assert loaded.agents.plants[0].plant.A.tolist() == [[[-0.3]]]
    result = h2coord.run(loaded)
    Path("fleet.csv").unlink()
    for same in (tomllib.loads(result.scenario_toml), h2coord.load(FLEET, keys)):
        assert (h2coord.run(same).traces.x == result.traces.x).all()


def test_the_table_may_be_a_data_frame_or_the_variables_of_a_file():
    columns = FLEET["agents"]["parameters"]
    np.savez("fleet.npz", **columns)
    Path("semicolons.csv").write_text(CSV.replace(",", ";").replace(".", ","))
    tables = [pd.DataFrame(columns | {"home": list("abc")}), {"file": "fleet.npz"}, {"file": "semicolons.csv"}]
    for table in tables:
        assert h2coord.load(FLEET, {"agents.parameters": table}).plant == h2coord.load(FLEET).plant


def test_matlabs_text_may_hold_arithmetic():
    for text in ("[0 1; -tau -max(gain, 1)]", "[0, 1; 0 - tau, -max(gain, 1)]"):
        plant = {"A": text, "Bu": [0, 1], "Q": "I", "R": 1}
        assert h2coord.load(FLEET, {"plant": plant}).plant.A[2].tolist() == [[0, 1], [-4, -1]]


def test_parameters_that_leave_the_plant_alike_keep_the_papers_law():
    keys = {"agents.parameters": {"k": 1, "kW": [1, 2, 3, 4]}, "plant.A": [[0, 1], ["-k", -1]], "agents.weights": "kW"}
    assert scenario(keys).law == "optimal"
    assert run(keys).cost.measured == run({"agents.weights": [1, 2, 3, 4]}).cost.measured


@pytest.mark.parametrize(
    ("keys", "table", "message"),
    [
        ({}, CSV.replace("south,1", "south,0"), r"plant\.A.*row 2 .*line 3 of fleet\.csv.*tau = 0.*comes to -inf"),
        ({}, CSV.replace("4,0.5", "4,"), "column gain of fleet.csv.*line 4.*empty"),
        ({}, CSV.replace(",5,", ",-5,"), r"plant\.R.*row 2 .*kW = -5.*negative"),
        ({"plant.R": "kW - 3"}, CSV, r"plant\.R.*row 1 .*kW = 3.*free of cost"),
        ({"plant.A": 0}, CSV.replace("4,0.5", "4,0"), "row 3 of the parameters, no stabilising gain"),
        ({"plant.A": "-1 / tua"}, CSV, r"no column 'tua'.*tau"),
        ({"agents.weights": "tau - 1"}, CSV, r"agents\.weights.*row 2 .*tau = 1.*weight is 0"),
        ({"agents.noise": "tau - 2"}, CSV, r"agents\.noise.*row 2 .*tau = 1.*negative"),
        ({"agents.limits": {"low": "tau", "high": 3}}, CSV, r"row 3 .*tau = 4.*low is above its high"),
        ({"agents.state_limits": {"low": "tau", "high": 3}}, CSV, r"row 3 .*tau = 4.*low is above its high"),
        ({"agents.state_limits": {"low": "1 / (tau - 1)"}}, CSV, r"row 2 .*comes to inf"),
        ({"agents.count": 5}, CSV, "has 3 rows"),
        ({"agents.parameters.extra": [1, 2]}, CSV, "has 2 rows, and the other columns have 3"),
        ({"plant.Ts": 1}, CSV, r"plant\.Ts.*cannot have this key"),
        ({"plant.Bu": [["gain", 1], [1]]}, CSV, "same length"),
        ({"exchange.law": "optimal"}, CSV, 'no optimal law for plants that come from parameters.*"price"'),
        ({"exchange.law": "none", "exchange.penalty": 1}, CSV, r"exchange\.penalty.*not derived"),
        ({}, "1.5,2\n3.5,4\n5.5,6\n", "no headings"),
    ],
)
def test_a_mistake_names_its_row_and_its_column(keys, table, message):
    Path("fleet.csv").write_text(table)
    with pytest.raises(h2coord.ScenarioError, match=message):
        h2coord.design(FLEET, FROM_FILE | keys)


def test_a_state_that_no_input_drives_directly_cannot_have_a_limit():
    with pytest.raises(h2coord.ScenarioError, match=r"state 1 is not driven directly.*inf for this one"):
        scenario({"agents.state_limits": {"high": 1}})
    speed = run({"agents.state_limits": {"high": [np.inf, 0.2]}, "agents.noise": 0, "agents.x0": -9 * np.eye(4, 2)})
    assert speed.traces.x[1:, :, 1].max() == pytest.approx(0.2)


def test_a_row_of_totals_and_a_number_that_nothing_uses_are_warned_of():
    Path("fleet.csv").write_text(CSV)
    assert h2coord.load(FLEET, FROM_FILE).warnings == []
    Path("fleet.csv").write_text(CSV + "Summe,7,3.5,12,\n")
    unused, total = h2coord.load(FLEET, FROM_FILE | {"agents.parameters.gian": 2}).warnings
    assert "parameters.gian has no effect" in unused and "line 5 of fleet.csv) are the sums" in total
