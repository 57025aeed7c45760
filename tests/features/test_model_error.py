"""The exact cost and the stability when linear true plants differ from the design's."""

import copy
import json

import numpy as np
import pytest
from plain_fleet import Fleet
from plain_true_plants import long_run_costs, window_costs
from support import VEHICLE, assert_within_four_errors, cli

import h2coord

MASS = "agents.parameters.mass"
# The design is for a mass of 1.
WRONG_MASS = {
    "plant": VEHICLE,
    "agents": {
        "count": 4,
        "parameters": {"mass": 1.2},
        "plants": [{"A": [[0, 1], ["-1 / mass", "-1 / mass"]], "Bu": [[0], ["1 / mass"]]}],
    },
    "exchange": {"period": 0.5, "delay": 0.3},
    "run": {"duration": 40, "warmup": 10, "tick": 0.1, "seed": 1, "transport": "inprocess"},
}
SENSOR = {"Cy": [[1, 0.3]], "V": [[0.02]]}
TWO_INPUTS = {"Bu": [[0.4, 0], [0.2, 1]], "Dzu": [[0, 0], [0.7, 0.1], [0, 1]]}
# Each has a law, a period and a delay in ticks, and further keys by table.
CASES = {
    "a delay within the period": ("optimal", 3, 2, {}),
    "no delay and no period": ("optimal", 1, 0, {}),
    "a delay of whole periods": ("optimal", 2, 4, {"plant": SENSOR}),
    "a held input": ("optimal", 3, 4, {"exchange": {"hold": "zoh"}, "plant": TWO_INPUTS}),
    "a held input with no delay": ("optimal", 2, 0, {"exchange": {"hold": "zoh"}, "plant": SENSOR}),
    "local feedback": ("optimal", 4, 1, {"plant": {"F_bar": [[-0.5, -0.4]]}}),
    "naive": ("naive", 2, 1, {"plant": SENSOR}),
    "naive and held": ("naive", 2, 1, {"exchange": {"hold": "zoh"}}),
    "none": ("none", 2, 1, {"plant": SENSOR}),
    "uncoordinated": ("uncoordinated", 2, 1, {"exchange": {"hold": "zoh"}, "plant": SENSOR}),
    "uncoordinated with a penalty": ("uncoordinated", 2, 1, {"exchange": {"penalty": 2.0}}),
    "price": ("price", 2, 3, {"plant": TWO_INPUTS, "exchange": {"preview": False}}),
    "price with unlike designs": (
        "price",
        3,
        1,
        {
            "plant": {"A": [[0, 1], ["-spring", -1]], **SENSOR, **TWO_INPUTS},
            "agents": {"parameters": {"spring": [1, 1, 2, 1, 0.7, 0.7]}},
        },
    ),
}


def case(name):
    """Six agents with unequal weights and noise: three of one true plant, one of another, and two as designed."""
    law, period, delay, tables = CASES[name]
    scenario = {
        "plant": VEHICLE,
        "agents": {"count": 6, "weights": [1, -2, 0.5, 1.5, 1, 3], "noise": [1, 0.3, 2, 1.2, 0, 0.8]},
        "exchange": {"law": law, "period": period * 0.25, "delay": delay * 0.25},
        "run": {"duration": 5.75, "warmup": 1.25, "tick": 0.25, "transport": "inprocess", "seed": 1},
    }
    scenario = {key: table | tables.get(key, {}) for key, table in scenario.items()}
    plant = {key: np.array(scenario["plant"][key]) for key in ("Bu", "Cz", "Dzu")}
    scenario["agents"]["plants"] = [
        {"agents": [0, 1, 2], "A": [[0, 1], [-1.3, -1.4]], "Bu": 0.8 * plant["Bu"], "Cz": 1.1 * plant["Cz"]},
        {"agents": [3], "Bw": [[0.3, 0], [0.5, 1]], "Dzu": 0.5 * plant["Dzu"]},
    ]
    return scenario


def some_slow(names):
    return [pytest.param(name, marks=[pytest.mark.slow] if place % 4 else []) for place, name in enumerate(names)]


@pytest.mark.parametrize("name", some_slow(CASES))
def test_the_long_run_cost_is_the_energy_of_the_impulse_responses(name):
    scenario = case(name)
    fleet = Fleet(scenario)
    agent_costs, imbalance = long_run_costs(fleet, ticks=500)
    (row,) = h2coord.sweep(scenario, {"agents.count": [6]}, theory_only=True).rows
    assert row.theory == pytest.approx(agent_costs.sum() + (fleet.penalty or 0) * imbalance, rel=1e-10)
    assert row.constraint_theory == pytest.approx(imbalance**0.5, rel=1e-10, abs=1e-12)
    if fleet.law in ("optimal", "price"):
        design = h2coord.design(scenario)
        assert design.stable
        assert design.total_cost_at_tick == row.theory
        assert design.no_exchange == pytest.approx(row.no_exchange, rel=1e-10)
        np.testing.assert_allclose(design.agents.cost_at_tick, agent_costs, rtol=1e-10)


STARTS = {
    "rest": {},
    "a set-point": {"total": [{"at": 0, "value": [1.0]}, {"at": 2.25, "value": [-3.0]}]},
    "x0": {"x0": np.arange(12.0).reshape(6, 2) - 4},
}


@pytest.mark.parametrize("name", some_slow(CASES))
def test_a_short_run_is_predicted_for_its_own_window(name):
    for start in (*STARTS.values(), STARTS["a set-point"] | STARTS["x0"]):
        scenario = case(name)
        scenario["agents"] |= copy.deepcopy(start)
        for step in scenario["agents"].get("total", []):
            step["value"] *= len(scenario["plant"]["Bu"][0])
        fleet = Fleet(scenario)
        agent_costs, imbalance = window_costs(fleet)
        result = h2coord.run(scenario)
        np.testing.assert_allclose(result.agents.predicted, agent_costs, rtol=1e-10)
        assert result.cost.predicted == pytest.approx(agent_costs.sum() + (fleet.penalty or 0) * imbalance, rel=1e-10)
    # With no noise, the workers' own arithmetic must give the same.
    quiet = h2coord.run(scenario, {"agents.noise": 0})
    np.testing.assert_allclose(quiet.agents.predicted, quiet.agents.measured, rtol=1e-10)
    assert quiet.cost.predicted == pytest.approx(quiet.cost.measured, rel=1e-10)


def test_a_response_that_has_died_away_is_not_followed_further(monkeypatch):
    monkeypatch.setattr("h2coord.results.model_error.MAX_WORK", 1500 * 2000)
    keys = {"agents.noise": 0, "agents.x0": [[1, 0], [0, 2], [3, 0], [0, 0]], "run.duration": 200, "run.warmup": 0}
    cost = h2coord.run(WRONG_MASS, keys).cost
    assert cost.predicted == pytest.approx(cost.measured, rel=1e-10)
    assert "followed for up to" in h2coord.run(WRONG_MASS, keys | {"agents.total": 1}).cost.why_not_predicted


@pytest.mark.slow
def test_real_processes_meet_the_prediction_and_not_the_nominal_cost():
    keys = {"run.duration": 4000, "run.warmup": 50, "run.transport": "zmq", "run.workers": 2}
    result = h2coord.run(WRONG_MASS | {"plant": VEHICLE | SENSOR}, keys)
    assert_within_four_errors(result)
    assert result.cost.predicted == result.design.total_cost_at_tick
    assert abs(result.cost.measured - result.design.nominal["total_cost_at_tick"]) > 4 * result.cost.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [{}, {"exchange.hold": "zoh"}, {"exchange.law": "price"}, {"exchange.law": "naive", "exchange.period": 0.2}],
    ids=str,
)
def test_long_runs_decay_on_one_side_of_the_edge_and_grow_on_the_other(keys):
    low, _ = h2coord.limit(WRONG_MASS, MASS, overrides=keys).stable_range
    keys = keys | {"agents.noise": 0, "agents.x0": [[1, 0], [0, 2], [-3, 0], [0, 0]], "run.warmup": 0}
    for factor in (0.995, 1.005):
        scenario = h2coord.load(WRONG_MASS, keys | {MASS: factor * low, "run.duration": 600})
        result = h2coord.run(scenario)
        loop = scenario.model_error.loop
        assert loop.is_stable == (factor > 1)
        assert any("the loop is unstable" in warning for warning in result.warnings) == (factor < 1)
        assert (result.cost.predicted is None) == (factor < 1)
        # From the second quarter of the run to the last, the states change as the slowest mode does.
        _, early, _, late = (np.sqrt(np.mean(part**2)) for part in np.array_split(result.traces.x, 4))
        ticks = result.time.reached / 0.1 / 2
        assert (late < early) == (factor > 1)
        assert np.log(late / early) == pytest.approx(ticks * np.log(loop.spectral_radius), rel=0.05)


def test_the_design_keeps_the_nominal_figures(tmp_path):
    design = h2coord.design(WRONG_MASS)
    plain = h2coord.design(WRONG_MASS, {"agents.plants": None})
    assert plain.nominal is None
    assert "nominal" not in plain.to_dict()
    assert design.nominal["total_cost_at_tick"] == plain.total_cost_at_tick < design.total_cost_at_tick
    assert design.total_cost == plain.total_cost
    # As the error vanishes, the loop's cost meets the paper's formula.
    nearly = h2coord.design(WRONG_MASS, {MASS: 1 + 1e-12})
    assert nearly.total_cost_at_tick == pytest.approx(plain.total_cost_at_tick, rel=1e-10)
    h2coord.run(WRONG_MASS, out=tmp_path / "run")
    stored = h2coord.load_result(tmp_path / "run").design
    assert stored.total_cost_at_tick == design.total_cost_at_tick
    assert stored.nominal["no_exchange"] == plain.no_exchange


def test_one_agent_has_no_deviation_to_be_unstable():
    assert h2coord.design(WRONG_MASS, {MASS: 0.1}).stable is False
    alone = h2coord.design(WRONG_MASS, {MASS: 0.1, "agents.count": 1})
    assert alone.total_cost_at_tick == pytest.approx(alone.no_exchange, rel=1e-10)


def test_an_unstable_true_loop_still_runs_under_the_price_law():
    result = h2coord.run(WRONG_MASS, {MASS: 0.16, "exchange.law": "price"})
    assert result.status == "completed"
    assert result.design.stable is False
    assert result.design.nominal["stable"]
    assert result.cost.why_not_predicted == "the loop is unstable with the true plants"


@pytest.mark.slow
def test_a_large_fleet_of_a_few_plants_has_a_small_loop():
    def fleet(count):
        return h2coord.load(WRONG_MASS, {"agents.count": count, MASS: np.resize([0.8, 1, 1.5, 2], count)})

    large = fleet(100_000)
    assert large.model_error.loop.states == 48
    # The averages are the same in both fleets, so the cost is linear in the number of agents.
    small, middle = (fleet(count).design.total_cost_at_tick for count in (4, 8))
    assert large.design.total_cost_at_tick == pytest.approx(small + (middle - small) * 24_999, rel=1e-9)


class Linear:
    def derivative(self, t, x, u):
        return [x[1], -x[0] - x[1] + u[0]]


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"exchange.penalty": 1}, "penalty"),
        ({"agents.plants": [{"model": Linear}]}, "not matrices"),
        ({"agents.count": 200, MASS: np.linspace(1, 2, 200)}, "1,200 states"),
        ({"agents.plants": [{"A": [[0, 1], [0, -1]]}]}, "neither decays nor grows"),
        ({MASS: 0.16}, "unstable"),
        ({"agents.correlation": 0.5}, "correlated"),
    ],
)
def test_what_has_no_exact_cost_says_why(keys, reason):
    keys = keys | {"run.duration": 12}
    design = h2coord.design(WRONG_MASS, keys)
    assert design.total_cost_at_tick is None
    assert design.agents.cost_at_tick is None
    assert reason in design.why_no_cost
    assert design.nominal["total_cost_at_tick"] > 0
    (row,) = h2coord.sweep(WRONG_MASS, {"exchange.delay": [0.3]}, keys, theory_only=True).rows
    assert row.theory is None
    assert reason in row.reason
    assert h2coord.run(WRONG_MASS, keys).cost.predicted is None


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"network.downlink.loss": 0.3}, "lost or later"),
        ({"network.uplink.loss": 0.3}, "lost or later"),
        ({"network.downlink.latency": 0.4}, "lost or later"),
        ({"network.uplink.quantize": 0.1}, "quantis"),
        ({"agents.limits": {"low": -0.1, "high": 0.1}}, "limit"),
        ({"exchange.trigger": 0.5}, "depends on its state"),
        ({"agents.departures": [{"agents": [1], "at": 11}]}, "left"),
    ],
)
def test_a_run_that_leaves_the_linear_loop_has_no_prediction(keys, reason):
    keys = keys | {"run.duration": 15}
    assert reason in h2coord.run(WRONG_MASS, keys).cost.why_not_predicted
    assert h2coord.sweep(WRONG_MASS, {MASS: [1.2]}, keys, theory_only=True).rows[0].theory is None


def saving(mass):
    scenario = copy.deepcopy(WRONG_MASS)
    scenario["agents"]["parameters"]["mass"] = mass
    with_law, _ = long_run_costs(Fleet(scenario), ticks=900)
    scenario["exchange"]["law"] = "none"
    without, _ = long_run_costs(Fleet(scenario), ticks=900)
    return 1 - with_law.sum() / without.sum()


@pytest.mark.slow
def test_the_limit_of_a_parameter_keeps_just_the_share():
    limit = h2coord.limit(WRONG_MASS, MASS, "70%")
    assert limit.design_benefit == pytest.approx(saving(1))
    assert saving(limit.range[0]) == pytest.approx(0.7 * saving(1), rel=1e-6)
    assert limit.range[1] is None
    assert "to 1200 (the highest value tried)" in str(limit)

    # The design keeps its own value of a parameter that it shares with the true plants.
    shared = {"plant.Bu": [[0], ["1 / mass"]], MASS: 1}
    assert h2coord.limit(WRONG_MASS, MASS, "70%", shared).range[0] == pytest.approx(limit.range[0])


@pytest.mark.slow
def test_the_limit_has_two_edges_and_crosses_zero():
    gain = {"agents.parameters": {"gain": 1}, "agents.plants": [{"Bu": [[0], ["gain"]]}]}
    limit = h2coord.limit(WRONG_MASS, "agents.parameters.gain", overrides=gain)
    assert limit.stable_range[0] < 0 < limit.range[0] < 1 < limit.range[1] < limit.stable_range[1]
    for edge in limit.stable_range:
        inside, outside = (h2coord.design(WRONG_MASS, gain | {limit.quantity: edge * k}) for k in (0.9999, 1.0001))
        assert inside.stable
        assert outside.stable is False


@pytest.mark.slow
def test_a_limit_from_a_poor_value_says_so():
    unstable = h2coord.limit(WRONG_MASS, MASS, overrides={MASS: 0.1})
    assert unstable.stable_range is None
    assert "not stable" in str(unstable)
    poor = h2coord.limit(WRONG_MASS, MASS, overrides={MASS: 0.7})
    assert poor.range is None
    assert "keeps only" in str(poor)
    correlated = h2coord.limit(WRONG_MASS, MASS, overrides={"agents.correlation": 0.5})
    assert correlated.range is correlated.design_benefit is None
    assert correlated.stable_range == pytest.approx(poor.stable_range)


@pytest.mark.parametrize(
    ("key", "keys", "words"),
    [
        ("agents.parameters.mas", {}, "Did you mean mass"),
        (MASS, {"agents.plants": None}, "no true plant depends"),
        ("agents.parameters.size", {"agents.parameters.size": 2}, "no true plant depends"),
        (MASS, {MASS: [1, 2, 1, 2]}, "error = 1"),
        (MASS, {"network.downlink.loss": 0.1}, "on time"),
        (MASS, {"exchange.trigger": 1}, "exchange.trigger"),
        (MASS, {"exchange.penalty": 1}, "penalty"),
        (MASS, {"exchange.period": 0.1, "exchange.delay": 8}, "a search takes up to 300"),
    ],
)
def test_a_limit_that_cannot_be_found_is_refused(key, keys, words):
    with pytest.raises(h2coord.ScenarioError, match=words):
        h2coord.limit(WRONG_MASS, key, overrides=keys)


@pytest.mark.slow
def test_the_commands():
    sets = ["--set", "agents.parameters.gain=0.9", "--set", 'agents.plants=[{Bu = [[0], ["gain"]]}]']
    shown = cli("design", "demo", *sets).stdout
    design = json.loads(cli("design", "demo", *sets, "--json").stdout)
    true_part, nominal_part = shown.split("Nominal")
    assert f"{design['total_cost_at_tick']:.6g}" in true_part
    assert f"{design['nominal']['total_cost_at_tick']:.6g}" in nominal_part
    limit = json.loads(cli("limit", "demo", "agents.parameters.gain", *sets, "--keep", "80%", "--json").stdout)
    assert limit["range"][0] < 0.9 < limit["range"][1]
