"""Every key of a scenario has words and a unit."""

import re
import tomllib
from contextlib import suppress

import pytest
from support import BASE, VEHICLE, scenario

import h2coord
from h2coord.report.key_names import find_name
from h2coord.report.key_words import axis_label, key_unit, phrase
from h2coord.scenario import values
from h2coord.scenario.table import Table

PLATOON = {"kappa0": 1, "kappa1": 1, "q1": 1, "q2": 1, "offsets": [-1, 1]}
RULES = {"overrides": [{"agents": 0}], "changes": [{"at": 1}]}
# The scenario from which the keys with each beginning are explored. It has what those keys need in order to be read.
STARTS = {
    "": {"network": {"uplink": RULES, "downlink": RULES}, "agents.total": [{"at": 1, "value": 1}]},
    "platoon": {"plant": None, "agents": None, "platoon": PLATOON},
    "kinds": {"plant": None, "agents": None, "kinds": [{"name": "a", "count": 2, "plant": VEHICLE}]},
}


@pytest.fixture
def parsers(monkeypatch):
    """Find all keys by asking the reader: set each known key to a table, and see which keys that table allows.

    Returns the parser of each key, or None where the key was allowed but not read.
    """
    found = {}
    open_table, get = Table.__init__, Table.get

    def dotted(table, key):
        return re.sub(r"\[(\d+)]", r".\1", table.name(key))

    def spy_on_keys(table, path, content, keys):
        table.path = path
        for key in keys.split():
            found.setdefault(dotted(table, key), None)
        open_table(table, path, content, keys)

    def spy_on_parser(table, key, parse, default=None):
        found[dotted(table, key)] = parse
        return get(table, key, parse, default)

    monkeypatch.setattr(Table, "__init__", spy_on_keys)
    monkeypatch.setattr(Table, "get", spy_on_parser)
    for prefix, start in STARTS.items():
        scenario(start)
        tried = set()
        while untried := sorted(key for key in found.keys() - tried if key.startswith(prefix)):
            for key in untried:
                tried.add(key)
                for value in ({}, {"file": "absent.csv"}):
                    with suppress(h2coord.ScenarioError):
                        scenario(start, {key: value})
    return found


@pytest.mark.slow
def test_every_key_has_words_and_every_time_and_share_its_unit(parsers):
    deep_keys = {"network.uplink.changes.0.burst.loss_bad", "kinds.0.limits.low.sheet", "agents.total.fill"}
    assert deep_keys | {"platoon.manoeuvres.0.start", "agents.plants.0.Bu", "run.close_up.end"} <= parsers.keys()
    assert [key for key in parsers if find_name(key) is None] == []
    assert [key for key in parsers if re.search(r"[._#{}]", find_name(key).words)] == []

    units = {values.seconds: "s", values.positive_seconds: "s", values.probability: "%"}
    assert [key for key, parse in parsers.items() if parse in units and key_unit(key) != units[parse]] == []


def test_a_key_with_no_entry_is_found_out_and_still_gets_a_label():
    assert find_name("exchange.new_key") is None
    assert axis_label("exchange.new_key") == "exchange new key"


@pytest.mark.parametrize(
    ("key", "value", "label", "words"),
    [
        ("network.partitions[0].end", 20, "end of partition 0 (s)", "end of partition 0 = 20 s"),
        ("network.uplink.overrides.1.loss", 0.2, "report loss in override 1 (%)", "report loss in override 1 = 20%"),
        ("network.downlink.burst.loss_bad", 0.5, "broadcast loss within a burst (%)", None),
        ("plant.Q[0][1]", 2, "state weight Q[0][1]", "state weight Q[0][1] = 2"),
        ("agents.plants.0.A.1.0", -2, "state matrix A[1][0] of true plant 0", None),
        ("agents.plants[0].parameters.wing_mass", 2, "parameter wing mass of true plant 0", None),
        ("agents.parameters.tau", 2, "parameter tau", "parameter tau 2"),
        ("agents.parameters.period", 2, "parameter period", "parameter period 2"),
        ("agents.weights.3", 2, "weight of agent 3", "weight of agent 3 = 2"),
        ("agents.correlation", 0.5, "correlation of the disturbances", None),
        ("network.uplink.medium.access", "aloha", "access to the report channel", "slotted ALOHA"),
        ("network.uplink.medium.slot", 0.01, "slot of the report channel (s)", "slot of the report channel 0.01 s"),
        ("network.uplink.medium.window", 0.2, "window of the report channel (s)", None),
        ("network.uplink.medium.rate", 50, "capacity of the report channel (messages/s)", None),
        ("network.uplink.medium.rate", "9.6 kbit/s", "capacity of the report channel", None),
        ("network.downlink.retries.count", 1, "number of broadcast retries", "1 broadcast retry"),
        ("network.uplink.retries.timeout", 0.05, "time-out before a report retry (s)", None),
    ],
)
def test_indices_parameters_and_entries(key, value, label, words):
    assert axis_label(key, values=[value]) == label
    assert words is None or phrase(key, value) == words


@pytest.mark.parametrize(
    ("example", "key", "label", "words"),
    [
        ("heat-pumps", "agents.limits.high", "upper input limit (kW)", "upper input limit 2 kW"),
        ("heat-pumps", "agents.total[0].value", "set-point after step 0 (kW)", "set-point after step 0 = 2 kW"),
        ("platoon", "agents.x0.0.1", "initial state[0][1] (m/s)", "initial state[0][1] = 2 m/s"),
        ("demo", "agents.total", "set-point (m/s²)", None),
        ("power-plant", "kinds.1.count", "number of battery agents", "2 battery agents"),
        # A state's own % is no fraction, so the value is not scaled.
        (
            "power-plant",
            "kinds.1.state_limits.high",
            "battery's upper state limit (%)",
            "battery's upper state limit 2%",
        ),
        ("power-plant", "kinds.turbine.x0", "turbine's initial state (units of x)", "turbine's initial state 2"),
    ],
)
def test_the_scenario_gives_the_kinds_names_and_the_signals_units(example, key, label, words):
    resolved = tomllib.loads(h2coord.load(example).to_toml())
    assert axis_label(key, resolved) == label
    assert words is None or phrase(key, 2, resolved) == words


@pytest.mark.slow
def test_a_figure_uses_those_words_on_its_axes_legend_and_panels():
    vary = {"agents.limits.high": [5, 6], "plant.Cz.0.0": [2, 3], "agents.weights[1]": [1, 2]}
    settings = {"plant.input_names": "thrust (N)", "agents.weights": [1, 1, 1, 1], "network.downlink.loss": 0.1}
    figure = h2coord.sweep(BASE, vary, settings, jobs=1).figures()["constraint"]
    panel = figure.axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("upper input limit (N)", "imbalance (RMS of ū, in N)")
    assert panel.get_title() == "weight of agent 1 = 1"
    assert figure.legends[0].get_texts()[0].get_text() == "cost matrix Cz[0][0] = 2"
