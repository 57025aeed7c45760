"""Correlated disturbances: the exact costs against impulse responses, and runs against the exact costs."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
import scipy.linalg as la
from msgspec.structs import replace
from support import REFERENCE, assert_within_four_errors, cli

import h2coord
from h2coord.agents.noise import disturbance_source
from h2coord.launch.setup import make_setup
from h2coord.sweeps.closed_form import long_run_cost, long_run_imbalance

CASE = json.loads((REFERENCE / "correlated.json").read_text())
BASE = CASE["scenario"]
MATRIX = [[1, 0.8, -0.3, 0], [0.8, 1, 0, 0.2], [-0.3, 0, 1, 0.5], [0, 0.2, 0.5, 1]]
UNEVEN = {"agents.correlation": MATRIX, "agents.noise": [1, 2, 0.5, 1.5]}
IN_PROCESS = {"run.transport": "inprocess"}


def test_the_design_meets_the_reference():
    for law in ("optimal", "price"):
        found = h2coord.design(BASE, {"exchange.law": law}).total_cost_at_tick
        assert found == pytest.approx(CASE["total_cost_at_tick"], rel=1e-8)


def test_with_equal_weights_the_benefit_is_one_less_rho_of_the_independent_one():
    designs = [
        h2coord.design("demo", {"agents.weights": None, "agents.count": 8, "agents.correlation": rho})
        for rho in (0, 0.9)
    ]
    independent, correlated = (design.no_exchange - design.total_cost_at_tick for design in designs)
    assert correlated == pytest.approx(0.1 * independent)


def expected_costs(scenario, stamps):
    """Each agent's mean cost after the warm-up, from its impulse responses. `stamps` is by tick and agent."""
    step, gain = scenario.discrete.step, scenario.discrete.gain
    mu, count = scenario.agents.weights, scenario.agents.count
    covariance = np.outer(scenario.agents.noise, scenario.agents.noise) * MATRIX
    root = np.kron(la.cholesky(covariance, lower=True), step.noise).reshape(count, 2, -1)
    ticks, width = len(stamps), root.shape[-1]
    x = np.zeros((count, 2, ticks * width))
    drifting, steered = x.copy(), x.copy()
    costs = np.zeros((ticks, count))
    for tick in range(ticks):
        deviations = drifting - np.multiply.outer(mu, np.tensordot(mu, drifting, 1))
        is_known = np.arange(ticks * width) // width < stamps[tick][:, None, None]
        u = gain @ (deviations * is_known + steered)
        costs[tick] = np.square(step.cost @ np.concatenate([x, u], axis=1)).sum(axis=(1, 2))
        drifting, steered = step.A @ drifting, step.A @ steered + step.Bu @ u
        drifting[:, :, tick * width : (tick + 1) * width] = root
        x = drifting + steered
    return (costs[scenario.timing.warmup :].mean(axis=0) + covariance.diagonal() * step.noise_cost) / 0.1


@pytest.mark.parametrize("loss", [0, 0.4])
def test_a_short_runs_prediction_is_exact_for_each_agent(loss):
    keys = UNEVEN | IN_PROCESS | {"run.duration": 6, "run.warmup": 1.7, "network.downlink.loss": loss}
    result = h2coord.run(BASE, keys)
    ages = np.rint(np.nan_to_num(result.traces.age, nan=99) / 0.1)
    stamps = np.arange(60)[:, None] - ages
    assert np.allclose(result.agents.predicted, expected_costs(h2coord.load(BASE, keys), stamps), rtol=1e-9, atol=0)


def test_an_agents_long_run_cost_has_no_cross_term():
    scenario = h2coord.load(BASE, UNEVEN | {"run.duration": 40, "run.warmup": 35})
    stamps = np.repeat((np.arange(400)[:, None] - 3) // 5 * 5, 4, axis=1)
    assert np.allclose(scenario.design.agents.cost_at_tick, expected_costs(scenario, stamps), rtol=1e-9, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, UNEVEN, {"agents.correlation": -0.3}])
def test_real_processes_meet_the_design_with_any_number_of_workers(keys):
    keys = keys | {"run.duration": 2000, "run.seed": 1}
    design = h2coord.design(BASE, keys)
    result = h2coord.run(BASE, keys | {"run.workers": 4})
    assert_within_four_errors(result, design.total_cost_at_tick, design.agents.cost_at_tick)
    assert result.cost.predicted == pytest.approx(design.total_cost_at_tick, rel=1e-3)
    for workers in (1, 3):
        assert np.allclose(h2coord.run(BASE, keys | {"run.workers": workers}).traces.x, result.traces.x, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"network.downlink.loss": 0.3}, {"exchange.law": "uncoordinated"}])
def test_the_imbalance_meets_its_closed_form(keys):
    keys = keys | UNEVEN | IN_PROCESS | {"run.duration": 500}
    exact = long_run_imbalance(h2coord.load(BASE, keys)) ** 2
    squares = [h2coord.run(BASE, keys | {"run.seed": seed}).constraint.rms ** 2 for seed in range(12)]
    assert abs(np.mean(squares) - exact) < 4 * np.std(squares, ddof=1) / np.sqrt(12)


@pytest.mark.slow
@pytest.mark.parametrize("acknowledge", [False, True])
@pytest.mark.parametrize("uplink", [{"loss": 0.6}, {"medium": {"access": "aloha", "slot": 0.1, "window": 0.3}}])
def test_the_long_run_cost_with_lost_reports(uplink, acknowledge):
    keys = {"agents.correlation": 0.9, "network.uplink": uplink, "exchange.acknowledge": acknowledge}
    keys |= IN_PROCESS | {"network.downlink.loss": 0.2, "run.duration": 1500}

    def excess(seed):
        """Over no exchange with the same noise, which takes most of the scatter out."""
        costs = [h2coord.run(BASE, keys | {"run.seed": seed} | law).cost.measured for law in ({}, idle)]
        return costs[0] - costs[1]

    idle = {"exchange.law": "none", "exchange.acknowledge": None, "network.uplink": None}
    scenario = h2coord.load(BASE, keys)
    excesses = [excess(seed) for seed in range(10)]
    exact = long_run_cost(scenario) - scenario.design.no_exchange
    assert abs(np.mean(excesses) - exact) < 4 * np.std(excesses, ddof=1) / np.sqrt(10)


@pytest.mark.parametrize("correlation", [1, np.ones((4, 4))])
def test_unlike_plants_feel_the_very_same_gust(correlation):
    # The second state of one kind and the first of the other obey the same equation.
    kinds = [
        {"count": 2, "plant": {"A": [[-9, 4], [0, -1]], "Bu": [[1], [0]], "Bw": [[2], [1]], "Q": "I", "R": 1}},
        {"count": 2, "plant": {"A": -1, "Bu": 1, "Bw": 1, "Q": 1, "R": 1}},
    ]
    keys = {"agents.correlation": correlation, "exchange.law": "none", "run.tick": 0.5, "run.duration": 10}
    x = h2coord.run({"kinds": kinds}, keys | IN_PROCESS).traces.x
    assert np.abs(x[:, 0, 1]).max() > 0.1 and np.allclose(x[:, 0, 1], x[:, 3, 0], rtol=0, atol=1e-12)


@pytest.mark.parametrize("correlation", [1, MATRIX])
def test_a_worker_that_joins_late_shares_the_gusts_of_its_ticks(correlation):
    setup = make_setup(h2coord.load(BASE, {"agents.correlation": correlation}), [0, 1], steerable=False)
    whole, late = np.empty((20, 2, 4)), np.empty((3, 2, 1))
    disturbance_source(setup, (20, 2), 0).fill(whole, 0)
    disturbance_source(replace(setup, size=1, mixing=setup.mixing[:32]), (3, 2), 17).fill(late, 17)
    assert np.allclose(late, whole[17:, :, :1], rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"plant.Cy": [[1, 0]], "plant.V": 0.01}, "have sensors"),
        ({"plant.Cy": [[1, 0]], "plant.V": 0.01, "exchange.law": "price"}, "have sensors"),
        ({"exchange.penalty": 2}, "or a penalty"),
    ],
)
def test_a_cost_that_is_not_derived_is_null_with_its_reason(keys, why):
    design = h2coord.design(BASE, keys)
    assert design.total_cost_at_tick is None and design.agents.cost_at_tick is None and why in design.why_no_cost
    result = h2coord.run(BASE, keys | IN_PROCESS | {"run.duration": 5})
    assert result.cost.predicted is None and result.cost.paper is None and why in result.cost.why_not_predicted
    assert np.isnan(h2coord.sweep(BASE, {"exchange.delay": [0.1]}, keys, theory_only=True)["theory"]).all()
    result.report("report.html")


def test_there_is_no_limit_where_the_correlation_leaves_no_benefit():
    with pytest.raises(h2coord.ScenarioError, match="no benefit"):
        h2coord.limit("demo", "delay", 0.5, {"agents.correlation": 1})


@pytest.mark.parametrize("labels", [None, list("ABCD"), range(4), range(101, 105)])
def test_a_matrix_from_a_file_is_stored_with_the_scenario(labels):
    pandas.DataFrame(MATRIX, labels, labels).to_csv("rho.csv", header=bool(labels), index=bool(labels))
    Path("stored.toml").write_text(h2coord.load(BASE, {"agents.correlation": {"file": "rho.csv"}}).to_toml())
    Path("rho.csv").unlink()
    assert np.array_equal(h2coord.load("stored.toml").agents.correlation.value, MATRIX)


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({"agents.correlation": 1.1}, "from -0.333333 to 1"),
        ({"agents.correlation": -0.4}, "from -0.333333 to 1"),
        ({"agents.correlation": [0.5] * 4}, "4 × 4"),
        ({"agents.correlation": 2 * np.eye(4)}, "diagonal must be 1"),
        ({"agents.correlation": np.tri(4)}, "agents 0 and 1"),
        ({"agents.correlation": 2 * np.eye(4) - 1}, "eigenvalue -2.*by 0.3333"),
        ({"agents.correlation": -1e-4, "agents.weights": None, "agents.count": 1001}, "up to 1,000 agents"),
    ],
)
def test_what_is_no_correlation_is_refused(keys, why):
    with pytest.raises(h2coord.ScenarioError, match=why):
        h2coord.load(BASE, keys)


@pytest.mark.slow
def test_design_gives_the_benefit_with_and_without_the_correlation():
    text = " ".join(cli("design", "demo", "--set", "agents.correlation=0.5").stdout.split())
    designs = [h2coord.design("demo", {"agents.correlation": rho}) for rho in (0.5, 0)]
    for words, design in zip(("saves", "would save"), designs, strict=True):
        assert f"{words} {1 - design.total_cost_at_tick / design.no_exchange:.1%}" in text
