"""Scenarios that draw all the features together, held to a plain loop that shares no code with h2coord.

To look into a seed, run `pytest tests/features -k "[17]"`, and print `drawn_scenarios.draw(17)`.
"""

import copy
import re
from itertools import combinations, product
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import plain_figures
import pytest
from devices_by_hand import Devices
from drawn_scenarios import CLASHING, EXCLUSIVE, FEATURES, draw, features
from listed_refusals import LISTED, TERMS, attempt, listed_for
from plain_fleet import next_tick
from plain_loop import MessageLog, PlainRun

import h2coord

SEEDS = range(200)
SLOW_SEEDS = range(200, 380)
TOLERANCE = 1e-8


@pytest.mark.parametrize("seed", [*SEEDS, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW_SEEDS)])
def test_a_drawn_scenario(seed):
    scenario = draw(seed)
    if listed_for(scenario):
        with pytest.raises(h2coord.ScenarioError, match=blaming(listed_for(scenario))):
            h2coord.load(scenario)
        return
    logged = h2coord.run(scenario, {"run.log_messages": True})
    log = MessageLog(logged.message_log, scenario["run"]["tick"])
    plain = PlainRun(scenario, log)
    assert_same_entries(log.sent, plain.hub.sent, "the time of sending")
    check_run(logged, plain)

    # With no log the hub takes its fast paths.
    unlogged = h2coord.run(scenario, {"run.workers": other_workers(scenario, plain.fleet.count, seed)})
    check_run(unlogged, plain)
    for direction in ("uplink", "downlink"):
        assert unlogged.messages[direction] == logged.messages[direction]

    if plain.fleet.law == "optimal":
        check_devices(scenario, plain, np.random.default_rng(seed))


def other_workers(scenario, count, seed):
    others = [workers for workers in range(1, count + 1) if workers != scenario["run"].get("workers", 1)]
    return others[seed % len(others)]


def check_run(result, plain):
    assert result.status == "completed"
    for name, expected in plain_figures.traces(plain).items():
        assert_close(getattr(result.traces, name), expected, f"traces.{name}")
    for path, expected in plain_figures.summary(plain).items():
        found = result
        for name in path.split("."):
            found = found[int(name)] if name.isdigit() else getattr(found, name)
        assert_close(found, expected, path)


def check_devices(scenario, plain, rng):
    law = h2coord.export(scenario, "law.json")
    plain = as_on_devices(plain, rng)
    devices = Devices(law, plain)
    assert_close(devices.u, plain.u, "the devices' inputs")
    assert_close(devices.stamps, plain.stamps, "the stamps in use")
    assert_same_entries(devices.estimates, plain.estimates, "the estimate")
    assert devices.sent == {message: next_tick(time) for message, time in plain.hub.sent.items()}
    assert dict(devices.aggregator.rounds) == plain.hub.rounds


def as_on_devices(plain, rng):
    """Nobody departs from an exported law. From half-way on, some readings are missing and some totals are others."""
    fleet = plain.fleet
    scenario = copy.deepcopy(fleet.scenario)
    scenario["agents"].pop("departures", None)
    later = range(fleet.ticks // 2, fleet.ticks)
    sensing = [member.number for member in fleet.members if member.kind.design.plant.Cy is not None]
    unread = {now for now in product(later, sensing) if rng.random() < 0.3}
    totals = {}
    if "total" in scenario["agents"]:
        totals = {tick: rng.normal(size=fleet.inputs) for tick in later if rng.random() < 0.3}
    if scenario == fleet.scenario and not unread and not totals:
        return plain
    return PlainRun(scenario, plain.hub.log, unread, totals)


def assert_close(found, expected, name):
    if expected is None or found is None:
        assert found is expected, name
        return
    found = np.asarray(found, float)
    expected = np.asarray(expected, float)
    assert found.shape == expected.shape, name
    size = np.abs(np.nan_to_num(expected)).max(initial=1)
    is_close = (np.abs(found - expected) <= TOLERANCE * size) | (np.isnan(found) & np.isnan(expected))
    if not is_close.all():
        first = tuple(np.argwhere(~is_close)[0].tolist())
        pytest.fail(f"{name} first differs at {first}: h2coord has {found[first]}, the plain loop {expected[first]}")


def assert_same_entries(found, expected, name):
    assert found.keys() == expected.keys(), name
    assert_close(np.hstack([0, *(found[key] for key in expected)]), np.hstack([0, *expected.values()]), name)


def blaming(pairs):
    return "|".join(re.escape(TERMS[text].key) for pair in pairs for text in pair)


@pytest.mark.parametrize("pair", LISTED, ids=" with ".join)
def test_a_listed_combination_is_refused_and_neither_part_alone(pair):
    for text in pair:
        attempt(text)
    with pytest.raises(h2coord.ScenarioError, match=blaming([pair])):
        attempt(*pair)


def test_the_log_changes_nothing_for_an_agent_that_returns_while_a_round_is_open():
    # Rounding later in the run once decided what it was told, if the hub had worked out the fates that far ahead.
    keys = {
        "agents.departures": [{"agents": [0], "at": 2, "back": 5}],
        "exchange": {"period": 0.1, "delay": 0.5, "acknowledge": True},
        "network.uplink": {"latency": 0.3, "changes": [{"at": 6, "quantize": 0.01}]},
        "run": {"transport": "inprocess", "tick": 0.1, "duration": 7},
    }
    logged = h2coord.run("demo", keys | {"run.log_messages": True})
    assert_close(h2coord.run("demo", keys).traces.u, logged.traces.u, "traces.u")


def test_every_pair_of_features_is_run_or_refused():
    run = set()
    refused = []
    for seed in SEEDS:
        if listed_for(draw(seed)):
            refused.append(set(features(seed)))
        else:
            run |= set(combinations(features(seed), 2))
    never_run = {frozenset(pair) for pair in combinations(FEATURES, 2) if pair not in run}
    assert never_run == {frozenset(pair) for pair in EXCLUSIVE + CLASHING}
    assert [pair for pair in CLASHING if not any(set(pair) <= names for names in refused)] == []
    assert len(refused) < 0.15 * len(SEEDS)


def test_most_of_the_drawn_limits_are_reached():
    perfect_network = SimpleNamespace(transits=lambda *message: [0.0])
    limited = [draw(seed) for seed in SEEDS[:40] if "limits" in features(seed)]
    reached = [PlainRun(scenario, perfect_network).clipped.any() for scenario in limited if not listed_for(scenario)]
    assert np.mean(reached) > 0.7


def test_the_plain_loop_shares_no_code_with_h2coord():
    files = list(Path(__file__).parent.glob("plain_*.py"))
    imported = {name for file in files for name in re.findall(r"(?m)^\s*(?:from|import) (\w+)", file.read_text())}
    assert imported - {file.stem for file in files} <= {
        "collections",
        "csv",
        "math",
        "numpy",
        "pathlib",
        "scipy",
        "types",
    }
