"""The table of refused combinations in docs/reference/refusals.md, and what each of its terms means."""

import copy
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from plain_fleet import has_unlike_plants, has_unstable_plant, is_beyond_paper, kinds_of, law_of

import h2coord

PAGE = Path(__file__).parents[2] / "docs/reference/refusals.md"
PLANT = {"A": [[-1, 1], [0, -2]], "Bu": [[0], [1]], "Bw": [[0], [1]], "Q": "I", "R": "I"}


class Term(NamedTuple):
    key: str
    """A refusal that blames this term has this in it."""
    add: Callable
    """Puts it into a scenario that has [[kinds]]."""
    holds: Callable = lambda scenario: False
    """Whether a drawn scenario has it."""
    command: Callable = h2coord.load


def _setting(table, key, value, feature_values=None):
    """`feature_values` are those that count, unless any does."""

    def add(scenario):
        scenario[table][key] = value

    def holds(scenario):
        return key in scenario[table] and (feature_values is None or scenario[table][key] in feature_values)

    return Term(f"{table}.{key}", add, holds)


def _choice(table, key, value):
    return _setting(table, key, value, [value])


def _law(name):
    return _choice("exchange", "law", name)._replace(holds=lambda scenario: law_of(scenario) == name)


def _has_kinds_within_paper(scenario):
    return len(kinds_of(scenario)) > 1 and law_of(scenario) != "price" and not is_beyond_paper(scenario)


def _add_unlike_plants(scenario):
    kind = scenario["kinds"][0]
    kind["parameters"] = {"rate": [2, 3]}
    kind["plant"]["A"] = [[-1, 1], [0, "-rate"]]
    # The default is the price law, whose own refusals would come first.
    scenario["exchange"].setdefault("law", "none")


def _add_unstable_plant(scenario):
    scenario["kinds"][0]["plant"]["A"] = [[-1, 1], [0, 0]]
    scenario["exchange"].setdefault("law", "none")


def _add_fleet_parameters(scenario):
    scenario["plant"] = scenario.pop("kinds")[0]["plant"]
    scenario["agents"] |= {"parameters": {"size": [1, 2]}, "weights": "size"}


def _add_kinds_table(scenario):
    scenario.pop("plant", None)
    scenario["agents"].pop("weights", None)
    scenario["kinds"] = [{"count": 2, "plant": PLANT}]


def _in_first_kind(key, value):
    return Term(key, lambda scenario: scenario["kinds"][0].update({key: value}))


def _in_first_plant(key, **matrices):
    return Term(key, lambda scenario: scenario["kinds"][0]["plant"].update(matrices))


def _second_kind(**matrices):
    return lambda scenario: scenario["kinds"].append({"count": 2, "plant": PLANT | matrices})


def _command(key, command):
    return Term(key, lambda scenario: None, command=command)


class Mean:
    def combine(self, reports):
        return np.mean(reports.x, axis=0), np.mean(reports.f, axis=0)


class Idle:
    def control(self, view):
        return 0


def _link(scenario, direction):
    return scenario.setdefault("network", {}).setdefault(direction, {})


MEDIUM = {"access": "aloha", "slot": 0.01}
STATE_LIMITS = {"high": [np.inf, 1]}

TERMS = {
    "several kinds": Term("kinds", _second_kind(), lambda scenario: len(kinds_of(scenario)) > 1),
    "several kinds, except as below": Term("kinds", _second_kind(), _has_kinds_within_paper),
    "`[[kinds]]`": Term("kinds", _add_kinds_table),
    "`agents.parameters`": Term("agents.parameters", _add_fleet_parameters),
    "plants that differ by parameters": Term("parameters", _add_unlike_plants, has_unlike_plants),
    "a plant that is not stable": Term("stable", _add_unstable_plant, has_unstable_plant),
    "kinds whose `Bw` differ in width": Term("Bw", _second_kind(Bw="I")),
    "`exchange.penalty`": _setting("exchange", "penalty", 1),
    '`exchange.hold = "zoh"`': _choice("exchange", "hold", "zoh"),
    '`exchange.law = "optimal"`': _law("optimal"),
    '`exchange.law = "price"`': _law("price"),
    '`exchange.law = "naive"`': _law("naive"),
    '`exchange.law = "none"`': _law("none"),
    '`exchange.law = "uncoordinated"`': _law("uncoordinated"),
    "a law of your own": _choice("exchange", "law", Idle),
    "`exchange.aggregator`": _setting("exchange", "aggregator", Mean),
    "`exchange.trigger`": _setting("exchange", "trigger", 1),
    "`exchange.acknowledge = false`": _choice("exchange", "acknowledge", False),
    "`agents.departures`": _setting("agents", "departures", [{"agents": [0], "at": 1}]),
    '`agents.on_lost = "continue"`': _choice("agents", "on_lost", "continue"),
    "`agents.plants`": _setting("agents", "plants", [{"agents": [0], "Bu": [[0], [2]]}]),
    "a true `Bw` of another width": Term(
        "agents.plants", lambda scenario: scenario["agents"].update(plants=[{"Bw": [[1, 0], [0, 1]]}])
    ),
    "`agents.disturbance`": _setting("agents", "disturbance", {"samples": [1, -1, 2, 0, 1], "interval": 1}),
    "`agents.correlation`": _setting("agents", "correlation", 0.5),
    "`agents.noise`": _setting("agents", "noise", 2),
    "`agents.limits`": _setting("agents", "limits", {"high": 1}),
    "a kind's `noise`": _in_first_kind("noise", 2),
    "a kind's `limits`": _in_first_kind("limits", {"high": 1}),
    "`agents.state_limits`": _setting("agents", "state_limits", STATE_LIMITS),
    "a kind's `state_limits`": _in_first_kind("state_limits", STATE_LIMITS),
    "a limited state that is not driven directly by one input alone": _in_first_plant("driven", Bu=[[1], [0]]),
    "a downlink's `quantize` with a step for each state": Term(
        "quantize", lambda scenario: scenario.update(network={"downlink": {"quantize": [0.1, 0.2]}})
    ),
    "`network.uplink.medium`": Term("medium", lambda scenario: _link(scenario, "uplink").update(medium=MEDIUM)),
    "an uplink's `rate`": Term("rate", lambda scenario: _link(scenario, "uplink").update(rate=20)),
    "`medium` in `overrides` or `changes`": Term(
        "medium", lambda scenario: _link(scenario, "uplink").update(changes=[{"at": 1, "medium": False}])
    ),
    "`agents.external`": _setting("agents", "external", [0]),
    '`run.transport = "inprocess"`': _choice("run", "transport", "inprocess"),
    "`F_bar`": _in_first_plant("F_bar", F_bar=[[0, -1]]),
    "a `Cy` that does not measure what is fed back": _in_first_plant("Cy", Cy=[[1, 0]], V=1),
    "`h2coord limit`": _command("h2coord sweep", lambda scenario: h2coord.limit(scenario, "delay", 0.5)),
    "`h2coord limit` for the loss": _command("limit", lambda scenario: h2coord.limit(scenario, "loss", 0.5)),
    "`h2coord export`": _command("export", lambda scenario: h2coord.export(scenario, "law.json", overwrite=True)),
}


def listed_pairs():
    """A cell may have several terms, between semicolons. Each of the first is refused with each of the second."""
    section = PAGE.read_text().partition("## Combinations that are refused\n")[2].partition("\n## ")[0]
    rows = [line.split("|")[1:3] for line in section.splitlines() if line.startswith("|")][2:]
    by_text = {text.lower(): text for text in TERMS}
    cells = [[[by_text[text.strip().lower()] for text in cell.split(";")] for cell in row] for row in rows]
    return [pair for row in cells for pair in product(*row)]


def listed_for(scenario):
    """The listed pairs that a drawn scenario has."""
    return [pair for pair in LISTED if all(TERMS[text].holds(scenario) for text in pair)]


def attempt(*texts):
    """Hand h2coord a small scenario with these terms."""
    scenario = {
        "kinds": [{"count": 2, "plant": copy.deepcopy(PLANT)}],
        "agents": {},
        "exchange": {"period": 0.1},
        "run": {"tick": 0.05},
    }
    for text in texts:
        TERMS[text].add(scenario)
    for text in texts:
        TERMS[text].command(scenario)


LISTED = listed_pairs()
