"""Scenarios that draw all the features together, held to a plain loop that shares no code with h2coord.

To look into a seed, run `pytest tests/features -k "[17]"`, and print `drawn_scenarios.draw(17)`.
"""

import copy
import re
from collections import defaultdict
from itertools import combinations, product
from pathlib import Path
from types import SimpleNamespace

import field_fleet
import numpy as np
import plain_figures
import plain_true_plants
import pytest
from devices_by_hand import Devices
from drawn_scenarios import (
    BEYOND_PAPER,
    CLASHING,
    EXCLUSIVE,
    FEATURES,
    LIFTED_BEYOND_PAPER,
    OTHER_LAWS,
    PAPER_ONLY,
    PLANNING,
    draw,
    features,
)
from listed_refusals import LISTED, TERMS, attempt, listed_for
from plain_fleet import Fleet, next_tick
from plain_loop import MessageLog, PlainRun
from plain_prediction import expected_costs, long_run_cost, spectral_radius

import h2coord

SEEDS = range(60)
SLOW_SEEDS = range(60, 500)
TOLERANCE = 1e-8


@pytest.mark.parametrize("seed", [*SEEDS, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW_SEEDS)])
def test_a_drawn_scenario(seed, caplog):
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
    check_order(scenario, log)

    # With no log the hub takes its fast paths.
    keys = {"run.workers": other_workers(scenario, plain.fleet.count, seed)}
    for name in ("total", "disturbance"):
        if "samples" in scenario["agents"].get(name, ()):
            keys[f"agents.{name}"] = as_download(name, **scenario["agents"][name])
    if plain.fleet.law != "price":  # Another law must ignore these.
        keys |= {"exchange.plan": 1, "exchange.preview": False, "exchange.forget": 0.1}
    unlogged = h2coord.run(scenario, keys)
    check_run(unlogged, plain)
    for direction in ("uplink", "downlink"):
        assert unlogged.messages[direction] == logged.messages[direction]

    if plain.fleet.law in ("optimal", "price"):
        check_devices(scenario, plain, np.random.default_rng(seed))
        check_programs(scenario, plain.fleet, caplog)
    if scenario["agents"].get("plants"):
        check_true_plants(scenario)
    if plain.fleet.law == "price":
        if logged.cost.predicted is not None and not scenario["agents"].get("plants"):
            check_prediction(logged, plain.fleet)
        check_linear_loop(made_linear(scenario))


def as_download(name, samples, interval):
    """The same series in a file: scaled, with the newest row first, after a row that `start` leaves out.

    A set-point also has a missing value halfway through each sample, which the previous value fills.
    """
    rows = [[-interval, *np.ones(len(samples[0]))]]
    for index, sample in enumerate(samples):
        rows.append([index * interval, *(np.array(sample) - 3) / -2])
        if name == "total":
            rows.append([(index + 0.5) * interval, *np.full(len(sample), -999)])
    heading = ",".join(["time (s)", *(f"unit{place}" for place in range(len(samples[0])))])
    np.savetxt(f"{name}.csv", rows[::-1], delimiter=",", header=heading)
    keys = {"scale": -2, "offset": 3, "start": 0, "missing": -999, "fill": "previous"}
    return {"file": str(Path(f"{name}.csv").resolve()), **keys}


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


def check_order(scenario, log):
    """On a link that is ordered throughout, each arrival is no earlier than those of the messages sent before it."""
    ordered = [name for name in ("uplink", "downlink") if scenario["network"].get(name, {}).get("ordered")]
    by_link = defaultdict(list)
    for (direction, agent, stamp), sent in sorted(log.sent.items(), key=lambda entry: (entry[1], entry[0])):
        if direction in ordered:
            by_link[direction, agent] += sorted(sent + transit for transit in log.transits(direction, agent, stamp))
    assert all((np.diff(arrivals) > -1e-6).all() for arrivals in by_link.values())


def check_prediction(result, fleet):
    expected = expected_costs(fleet)
    long_run = h2coord.design(fleet.scenario).agents.cost_at_tick
    if long_run is not None and np.array_equal(result.agents.predicted, long_run):
        # h2coord gives the long-run figures when each is within a hundredth of a standard error of the exact one.
        assert (np.abs(long_run - expected) < 0.01 * result.agents.stderr).all()
        assert_close(result.cost.predicted, long_run_cost(fleet), "cost.predicted")
        return
    assert_close(result.agents.predicted, expected, "agents.predicted")
    assert_close(result.cost.predicted, expected.sum(), "cost.predicted")


def check_true_plants(scenario):
    """With its true plants, and with nothing else that rules out an exact prediction."""
    linear = made_linear(scenario)
    linear["agents"]["plants"] = scenario["agents"]["plants"]
    linear["run"]["allow_unstable"] = True
    for table, key in (("agents", "correlation"), ("exchange", "trigger"), ("exchange", "aggregator")):
        linear[table].pop(key, None)
    fleet = Fleet(linear)
    if fleet.law in ("optimal", "naive"):
        linear["exchange"].pop("penalty", None)
        fleet = Fleet(linear)
    result = h2coord.run(linear)
    loop = h2coord.load(linear).model_error.loop
    if result.cost.predicted is None:
        assert not loop.is_stable
        return
    agent_costs, imbalance = plain_true_plants.window_costs(fleet)
    if loop.is_stable and np.array_equal(result.agents.predicted, loop.long_run.agents):
        assert (np.abs(result.agents.predicted - agent_costs) <= 0.01 * result.agents.stderr).all()
        return
    assert_close(result.agents.predicted, agent_costs, "agents.predicted")
    assert_close(result.cost.predicted, agent_costs.sum() + (fleet.penalty or 0) * imbalance, "cost.predicted")


def made_linear(scenario):
    """The scenario less all that rules out an exact prediction, since few draws have none of that."""
    scenario = copy.deepcopy(scenario) | {"network": {}}
    for table in (scenario["agents"], *scenario.get("kinds", [])):
        for key in ("limits", "state_limits", "departures", "plants", "disturbance"):
            table.pop(key, None)
    if "Cy" in str(scenario):
        scenario["agents"].pop("correlation", None)
    scenario["run"].pop("allow_unstable", None)
    return scenario


def check_linear_loop(scenario):
    fleet = Fleet(scenario)
    radius = spectral_radius(fleet)
    design = h2coord.design(scenario)
    assert_close(design.spectral_radius, radius, "the spectral radius")
    is_stable = radius < 1 - TOLERANCE
    assert_close(design.total_cost_at_tick, long_run_cost(fleet) if is_stable else None, "the long-run cost")
    if radius > 1 + TOLERANCE:
        with pytest.raises(h2coord.ScenarioError, match="allow_unstable"):
            h2coord.run(scenario)
        with pytest.raises(h2coord.ScenarioError, match="allow_unstable"):
            h2coord.export(scenario, "unstable.json")
        scenario["run"]["allow_unstable"] = True
    result = h2coord.run(scenario)
    # A loop that does not decay has a prediction only if there is no noise.
    if is_stable or result.cost.predicted is not None:
        check_prediction(result, fleet)


def check_devices(scenario, plain, rng):
    law = h2coord.export(scenario, "law.json")
    plain = as_on_devices(plain, rng)
    devices = Devices(law, plain)
    assert_close(devices.u, plain.u, "the devices' inputs")
    assert_close(devices.stamps, plain.stamps, "the stamps in use")
    assert_same_entries(devices.estimates, plain.estimates, "the estimate")
    assert devices.sent == {message: next_tick(time) for message, time in plain.hub.sent.items()}
    assert dict(devices.aggregator.rounds) == plain.hub.rounds


def check_programs(scenario, fleet, caplog):
    """Over a perfect broker the field programs drop nothing, and follow a live set-point wherever the law is exact."""
    caplog.clear()
    total = field_total(scenario, fleet, 0.25)
    assert "A tick failed" not in caplog.text
    if fleet.delay == 0 or fleet.penalty or fleet.trigger or "limits" in str(scenario):
        return
    # The devices begin on their safe inputs, from which the optimal law's total recovers only by and by.
    from_start = 0 if fleet.law == "price" else field_total(scenario, fleet, 0)
    assert_close(total - from_start, 0.25, "the programs' total")


def field_total(scenario, fleet, set_point):
    field = field_fleet.Fleet(scenario, count=fleet.count)
    for total in (0, set_point):
        field.publish("h2coord/total", [total] * fleet.inputs)
        field.run(2 * fleet.period + fleet.delay + 2)
    programs = [link.program for link in field.links.values()]
    assert not any(program.dropped for program in programs)
    assert all(device.safe_ticks < device.ticks for device in programs[1:])
    return fleet.weights @ field.inputs


def as_on_devices(plain, rng):
    """Nobody departs from an exported law. From half-way on, some readings are missing and some totals are others."""
    fleet = plain.fleet
    scenario = copy.deepcopy(fleet.scenario)
    scenario["agents"].pop("departures", None)
    later = range(fleet.ticks // 2, fleet.ticks)
    sensing = [member.number for member in fleet.members if member.design.plant.Cy is not None]
    unread = {now for now in product(later, sensing) if rng.random() < 0.3}
    totals = {}
    if "total" in scenario["agents"]:
        totals = {tick: rng.normal(size=fleet.inputs) for tick in later if rng.random() < 0.3}
    is_rounded = fleet.law == "price" and "quantize" in str(scenario["network"].get("uplink"))
    if scenario == fleet.scenario and not (unread or totals or is_rounded):
        return plain
    return PlainRun(scenario, plain.hub.log, unread, totals, sees_rounding=False)


def assert_close(found, expected, name):
    if expected is None or found is None:
        assert found is expected, name
        return
    found = np.asarray(found, float)
    expected = np.asarray(expected, float)
    assert found.shape == expected.shape, name
    size = np.abs(expected[np.isfinite(expected)]).max(initial=1)
    is_close = np.isclose(found, expected, rtol=0, atol=TOLERANCE * size, equal_nan=True)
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
    seeds = [*SEEDS, *SLOW_SEEDS]
    for seed in seeds:
        if listed_for(draw(seed)):
            refused.append(set(features(seed)))
        else:
            run |= set(combinations(features(seed), 2))
    never_run = {frozenset(pair) for pair in combinations(FEATURES, 2) if pair not in run}
    clashing = [pair for pair in CLASHING if pair not in LIFTED_BEYOND_PAPER]
    ruled_out = [*product(BEYOND_PAPER, PAPER_ONLY), *product(PLANNING, PAPER_ONLY + OTHER_LAWS)]
    assert never_run == {frozenset(pair) for pair in EXCLUSIVE + clashing + ruled_out}
    assert [pair for pair in CLASHING if not any(set(pair) <= names for names in refused)] == []
    assert len(refused) < 0.15 * len(seeds)


@pytest.mark.parametrize("name", ["limits", "state_limits"])
def test_most_of_the_drawn_limits_are_reached(name):
    perfect_network = SimpleNamespace(transits=lambda *message: [0.0])
    limited = [draw(seed) for seed in SEEDS[:40] if name in features(seed)]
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
