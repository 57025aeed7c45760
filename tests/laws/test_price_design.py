"""The price law's design: its gains, its exact cost, and its verdict on stability."""

import json

import numpy as np
import pytest
from price_fleets import TICK, as_scenario, designed, random_plants, spectral_radius
from support import REFERENCE, cli, random_plant, run, scenario

import h2coord
from h2coord.theory.plant import Plant
from h2coord.theory.sampling import sample

CASES = json.loads((REFERENCE / "price.json").read_text())
UNLIKE = CASES["unlike agents"]["scenario"]
UNSTABLE = CASES["unstable"]["scenario"]
PRICE = {"exchange.law": "price"}


@pytest.mark.parametrize("name", ["unlike agents", "identical agents", "unstable"])
def test_the_reference(name):
    case = CASES[name]
    design = h2coord.design(case["scenario"])
    assert design.stable is (name != "unstable")
    for key in case.keys() & {"total_cost_at_tick", "spectral_radius", "no_exchange"}:
        assert getattr(design, key) == (case[key] and pytest.approx(case[key], rel=1e-8))


@pytest.mark.parametrize(("n", "m", "tick"), [(1, 1, 0.1), (2, 1, 1e-4), (3, 2, 2.0), (7, 3, 0.1)])
def test_the_gains_of_a_stack_are_scipys(n, m, tick):
    plants = random_plants(np.random.default_rng(n), 12, n, m, spread=3)
    plants[0]["A"] = plants[0]["A"] + 1.2 * np.eye(n)  # This one is not stable.
    gains = h2coord.design(as_scenario(plants, np.ones(12)), {"run.tick": tick}).gain
    for gain, plant in zip(gains, plants, strict=True):
        expected = designed(plant, tick).F
        np.testing.assert_allclose(gain, expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("h", [1e-6, 0.1, 50])
def test_a_stack_is_sampled_as_each_of_its_plants_is(h):
    plant = random_plant(3)
    units = np.array([1e-3, 1, 1e3])[:, None]
    scaled = Plant(plant.A * units / units.T, plant.Bw * units, plant.Bu * units, plant.Cz / units.T, plant.Dzu)
    stack = sample(Plant(*map(np.stack, zip(plant.matrices, scaled.matrices, strict=True))), h)
    for index, each in enumerate((plant, scaled)):
        for name in ("Bu", "W", "weight", "noise_cost", "change"):
            np.testing.assert_allclose(getattr(stack, name)[index], getattr(sample(each, h), name), rtol=1e-8)


def test_the_verdict_is_that_of_the_eigenvalues():
    verdicts = []
    for seed in range(90):
        rng = np.random.default_rng(seed)
        plants = random_plants(rng, 2 + seed % 2, 3, 1 + seed % 3, spread=3)
        for plant in plants:
            plant["A"] = plant["A"] + rng.uniform(0, 0.9) * np.eye(3)
        weights = rng.normal(size=len(plants))
        design = h2coord.design(as_scenario(plants, weights))
        radius = spectral_radius(plants, weights)
        assert design.spectral_radius == pytest.approx(radius, rel=1e-7)
        assert design.stable == (radius < 1), seed
        verdicts.append(design.stable)
    assert 15 < sum(verdicts) < 75


def test_a_large_fleet_has_a_verdict_and_no_cost():
    for name, stable in (("kinds.0.count", False), ("kinds.1.count", True)):
        counts = {"kinds.0.count": 5000, "kinds.1.count": 5000} | ({} if not stable else {"kinds.0.count": 1})
        design = h2coord.design(UNSTABLE, counts)
        assert (design.stable, design.total_cost_at_tick, design.spectral_radius) == (stable, None, None), name
    assert "5,004 states in all" in design.why_no_cost


def test_repeated_poles_do_not_upset_the_verdict():
    # Nothing reaches the last two states, so the closed loop keeps their Jordan block.
    plant = {"A": [["-a", 1, 0], [0, -2, 1], [0, 0, -2]], "Bu": [1, 0, 0], "Bw": [1, 1, 1], "Q": "I", "R": 1}
    for rates, stable in (([1, 2, 3], True), ([-1, -1.1, -0.9], False)):
        design = h2coord.design({"plant": plant, "agents": {"parameters": {"a": rates}}})
        assert design.stable is stable is bool(design.spectral_radius < 1)


def test_stores_are_neither_stable_nor_growing():
    alike = {"plant": {"A": 0, "Bu": 1, "Q": 1, "R": 1}, "agents": {"count": 3}}
    for design in (h2coord.design(CASES["batteries"]["scenario"]), h2coord.design(alike, PRICE)):
        assert (design.stable, design.total_cost_at_tick, design.no_exchange) == (None, None, None)
        assert "does not decay" in design.why_no_cost
    with pytest.raises(h2coord.ScenarioError, match=r'set exchange\.law = "price"'):
        h2coord.load(alike)
    # One agent that leaks gives the whole fleet a long run.
    leaky = h2coord.design(alike, {"plant.A": "-leak", "agents.parameters": {"leak": [0, 0, 0.5]}})
    assert leaky.stable and leaky.total_cost_at_tick > leaky.no_constraint and leaky.no_exchange is None


def test_an_unstable_loop_is_refused_unless_it_is_asked_for():
    for use in (h2coord.run, lambda keys: h2coord.export(keys, "law.json")):
        with pytest.raises(h2coord.ScenarioError, match=r"unstable.*Weight the inputs more.*run\.allow_unstable"):
            use(UNSTABLE)
    result = h2coord.run(UNSTABLE, {"run": {"allow_unstable": True, "tick": 0.05, "transport": "inprocess"}})
    assert result.status == "diverged" or result.cost.growth
    # The advice works.
    assert h2coord.design(UNSTABLE, {"kinds.0.plant.Dzu": [0, 100]}).stable


@pytest.mark.parametrize(("delay", "drifts"), [(0.3, False), (0.5, True)])
def test_a_gap_between_an_agent_and_its_twin_grows_just_when_the_design_says_so(delay, drifts):
    keys = PRICE | {"exchange": {"law": "price", "period": 0.5, "delay": delay}}
    keys |= {"run": {"tick": 0.1, "duration": 40, "transport": "inprocess"}}
    plant = REFERENCE / "lightly-damped.toml"
    assert h2coord.run(plant, keys).total.max < 1e-12
    result = h2coord.run(plant, keys | {"network.downlink.outages": [{"agents": [0], "start": 5, "end": 5.4}]})
    errors = result.traces.total_peak
    assert (errors[-50:].max() > errors[:100].max()) == drifts
    assert any("gap to its twin" in warning for warning in result.warnings) == drifts


@pytest.mark.parametrize("quantity", ["delay", "period"])
def test_a_limit_is_the_last_tick_that_keeps_the_share(quantity):
    keys = {"run.tick": 0.002, "exchange.delay": 0.02, "exchange.period": 0.02}
    limit = h2coord.limit(UNLIKE, quantity, "60%", keys)
    instant = h2coord.design(UNLIKE, keys | {"exchange.delay": 0, "exchange.period": None})

    def share(value):
        cost = h2coord.design(UNLIKE, keys | {f"exchange.{quantity}": value}).total_cost_at_tick
        return (instant.no_exchange - cost) / (instant.no_exchange - instant.total_cost_at_tick)

    assert share(limit.value) >= 0.6 > share(round(limit.value + 0.002, 9))


def test_a_limit_that_has_no_formula_is_refused():
    with pytest.raises(h2coord.ScenarioError, match="only while every message is on time"):
        h2coord.limit(UNLIKE, "loss", 0.5)
    with pytest.raises(h2coord.ScenarioError, match="no exact long-run benefit"):
        h2coord.limit(CASES["batteries"]["scenario"], "delay", 0.5)


def test_sweeps_and_comparisons_take_the_law_and_its_baselines():
    keys = {"run.duration": 150, "exchange.plan": 1}
    rows = h2coord.sweep(UNLIKE, {"exchange.law": ["price", "none", "uncoordinated"]}, keys, jobs=1).rows
    design = h2coord.design(UNLIKE)
    assert [row.theory for row in rows] == pytest.approx([design.total_cost_at_tick, 13, design.no_constraint])
    assert all(abs(row.measured - row.theory) < 4 * row.stderr for row in rows)
    lossy = h2coord.sweep(UNLIKE, {"network.downlink.loss": [0, 0.1]}, theory_only=True).rows
    assert [row.theory is None for row in lossy] == [False, True]
    assert "price" in str(h2coord.compare(UNLIKE, {"exchange.law": ["none", "price"]}, keys, jobs=1))


def test_the_baseline_of_unlike_plants_is_that_of_the_same_plants_as_kinds():
    rng = np.random.default_rng(1)
    plants = random_plants(rng, 3, 2, 1)
    x0 = rng.normal(size=(3, 2))
    table = as_scenario(plants, np.ones(3))
    kinds = [{"count": 1, "plant": plant, "x0": start} for plant, start in zip(plants, x0, strict=True)]
    record = {"samples": rng.normal(size=(7, 3)), "interval": 2 * TICK}
    for signals in ({}, {"agents.total": [{"at": 2, "value": 3}]}, {"agents.disturbance": record}):
        keys = signals | {"exchange.law": "none", "run.warmup": 1}
        unlike = h2coord.run(table, keys | {"agents.x0": x0})
        apart = h2coord.run({"kinds": kinds, "run": table["run"]}, keys)
        assert unlike.cost.baseline == pytest.approx(apart.cost.baseline, rel=1e-9)
        np.testing.assert_allclose(unlike.traces.x, apart.traces.x, atol=1e-9)


def test_the_plan_is_checked_and_another_law_ignores_it():
    with pytest.raises(h2coord.ScenarioError, match=r"exchange\.plan.*must last a period.*0\.2 s or more"):
        scenario(PRICE, {"exchange.plan": 0.1})
    with pytest.raises(h2coord.ScenarioError, match=r"exchange\.plan.*the limits are"):
        scenario(PRICE, {"exchange.plan": "100 h"})
    assert "exchange.plan is not used, as this law has no plan." in scenario({"exchange.plan": 1}).notes
    late = PRICE | {"exchange.deadline": 1.5, "network.uplink.loss": 0.2, "agents.total": [{"at": 2, "value": 1}]}
    assert any("set exchange.plan to 1.4" in warning for warning in scenario(late).warnings)
    assert run(late).total.max > 0.5 and run(late, {"exchange.plan": 1.4}).total.max < 1e-12


@pytest.mark.slow
def test_the_command_gives_the_verdict_and_a_copy_of_the_example_finds_its_data(tmp_path):
    (tmp_path / "mine.toml").write_text(cli("example", "batteries").stdout)
    figures = json.loads(cli("design", "mine.toml", "--json").stdout)
    assert (figures["stable"], figures["total_cost_at_tick"], len(figures["gain"])) == (None, None, 300)
    assert "loop is stable" in cli("design", "demo", "--set", "exchange.law=price").stdout
