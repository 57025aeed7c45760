"""Every cell of the tables in docs/start/choose-a-law.md is tried on a small fleet."""

import functools
import re

import pytest
from support import ROOT

import h2coord
from h2coord.laws import LAWS

pytestmark = pytest.mark.slow

PAGE = ROOT / "docs/start/choose-a-law.md"
PLANT = {"A": -1, "Bw": 1, "Bu": 1, "Q": 4, "R": 1}
FLEET = {
    "plant": PLANT,
    "agents": {"count": 4},
    "exchange": {"period": 0.2, "delay": 0.2},
    "run": {"duration": 4, "warmup": 1, "tick": 0.1, "seed": 1, "transport": "inprocess"},
}
KINDS = [{"count": 2, "plant": PLANT}, {"count": 2, "plant": PLANT | {"A": -2}}]
SET_POINT = {"agents.total": 2}
LOST_REPORTS = {"network.uplink.loss": 0.3}

# The first cell of each row, without its link, and the keys that put the fleet in that case.
CASES = {
    "Identical, stable agents": {},
    "Several kinds of agent": {"plant": None, "agents": None, "kinds": KINDS},
    "Plants that all differ": {"plant.A": "-rate", "agents.parameters": {"rate": [1, 2, 3, 4]}},
    "Stores, with A = 0": {"plant.A": 0},
    "Sensors": {"plant.Cy": 1, "plant.V": 0.01},
    "A set-point": SET_POINT,
    "An input at its limit": SET_POINT | {"agents.limits": {"high": [0.1, 100, 100, 100]}},
    "Correlated disturbances": {"agents.correlation": 0.5},
    "A recorded disturbance": {"agents.disturbance": {"samples": [1, -1, 2, 0, 1], "interval": 1}},
    "True plants with other matrices": {"agents.plants": [{"agents": [0], "A": -2}]},
    "A penalty": {"exchange.penalty": 1},
    "A zero-order hold": {"exchange.hold": "zoh"},
    "Reports on events": {"exchange.trigger": 0.1},
    "A perfect network": {},
    "Lost reports": LOST_REPORTS,
    "Lost reports, with acknowledgement": LOST_REPORTS | {"exchange.acknowledge": True},
    "Lost broadcasts": {"network.downlink.loss": 0.3},
}


class Own:
    def control(self, seen):
        return seen.optimal


def overrides(case, law):
    return CASES[case] | {"exchange.law": Own if law == "your own" else law}


@functools.cache
def result_of(case, law):
    """Returns the result of a short run, or None if the scenario is refused."""
    try:
        scenario = h2coord.load(FLEET, overrides(case, law))
    except h2coord.ScenarioError:
        return None
    return h2coord.run(scenario)


def cells(heading):
    """Returns (row, column, text) for each cell of the table under this heading."""
    section = PAGE.read_text().partition(f"## {heading}\n")[2].partition("\n## ")[0]
    plain = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", section).replace("`", "")
    lines = [line for line in plain.splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [(row[0], column, text) for row in rows for column, text in zip(header[1:], row[1:], strict=True)]


ABILITIES = cells("What each law can run, and what is exact")
TOTALS = cells("Which laws keep the total")
DEVICES = cells("The six choices")


def test_the_tables_have_every_law_and_every_case():
    laws = {*LAWS, "your own"}
    assert {law for _, law, _ in ABILITIES} == laws
    assert {law for law, _, _ in DEVICES} == laws
    assert {case for case, _, _ in ABILITIES + TOTALS} == set(CASES)


@pytest.mark.parametrize(("case", "law", "claim"), ABILITIES)
def test_what_a_law_can_run(case, law, claim):
    result = result_of(case, law)
    if result is None:
        assert claim == "no"
    elif result.cost.predicted is None:
        assert claim == "runs"
    else:
        assert claim == "exact"


@pytest.mark.parametrize(("case", "law", "claim"), TOTALS)
def test_whether_a_law_keeps_the_total(case, law, claim):
    is_kept = result_of(case, law).constraint.max < 1e-9
    assert claim == ("yes" if is_kept else "no")


@pytest.mark.parametrize(("law", "claim"), [(law, text) for law, column, text in DEVICES if column == "on devices"])
def test_whether_a_law_can_be_exported(law, claim, tmp_path):
    scenario = h2coord.load(FLEET, overrides("Identical, stable agents", law))
    try:
        h2coord.export(scenario, tmp_path / "law.json")
    except h2coord.ScenarioError:
        assert claim == "no"
    else:
        assert claim == "yes"
