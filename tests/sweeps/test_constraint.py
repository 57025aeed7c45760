"""The constraint stands beside the cost."""

import itertools

import numpy as np
import pytest
from support import BASE, matrices, random_plant, run, scenario

import h2coord
from h2coord.report.sweep_answer import answer
from h2coord.report.sweep_wording import as_table
from h2coord.sweeps.pooling import pool


def by_enumeration(design, mu, sigma, period, delay, loss, rounds=22, ticks=400):
    """The mean of ū'ū for two agents, from the impulse response for every pair of times at which they hear the news."""
    A, B, F, total = design.step.A, design.step.Bu, design.gain, 0
    news = sum((power := np.linalg.matrix_power(A, delay + k)) @ design.covariance @ power.T for k in range(period))
    responses = np.zeros((rounds, ticks, *F.shape))
    for missed, response in enumerate(responses):
        x, u = np.eye(len(A)), 0 * F
        for tick in range(ticks):
            u = F @ x if tick >= missed * period and tick % design.control_step == 0 else u
            response[tick], x = u, A @ x + B @ u
    for source, missed in itertools.product(range(2), itertools.product(range(rounds), repeat=2)):
        u_bar = sum(mu[i] * ((i == source) - mu[i] * mu[source]) * responses[missed[i]] for i in range(2))
        total += (1 - loss) ** 2 * loss ** sum(missed) * sigma[source] ** 2 * np.sum(u_bar @ news * u_bar)
    return total / period


@pytest.mark.parametrize("hold", ["optimal", "zoh"])
def test_the_exact_imbalance_of_lost_broadcasts(hold):
    keys = {"plant": matrices(random_plant(2)), "exchange.hold": hold, "exchange.period": 0.4}
    keys["agents"] = {"weights": [1, -2], "noise": [1, 3]}
    (row,) = h2coord.sweep(BASE, {"network.downlink.loss": [0.3]}, keys, theory_only=True).rows
    expected = by_enumeration(scenario(keys).discrete, scenario(keys).agents.weights, [1, 3], 4, 3, 0.3)
    assert row.constraint_theory**2 == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    "keys",
    [
        {"network.downlink": {"loss": 0.3, "latency": 0.5}, "plant.Cy": [[1, 0]], "plant.V": 0.01},
        {"exchange.law": "uncoordinated"},
        {"exchange.penalty": 2},
    ],
)
@pytest.mark.slow
def test_runs_measure_the_exact_imbalance(keys):
    sweep = h2coord.sweep(BASE, {"agents.weights": [[1, 2, 1, 3]]}, keys | {"run.duration": 400}, seeds=10)
    squares = sweep["constraint_rms"] ** 2
    error = squares.std(ddof=1) / np.sqrt(10)
    assert abs(squares.mean() - sweep["constraint_theory"][0] ** 2) < 4 * error < 0.2 * squares.mean()


@pytest.mark.parametrize("theory_only", [False, True])
@pytest.mark.parametrize(
    ("keys", "kept"),
    [
        ({"agents.noise": 1e9}, True),
        ({"agents.noise": 1e-12, "network.downlink.loss": 0.1}, False),
        ({"network.downlink": {"loss": 0.1, "shared": True}}, True),
        ({"network.uplink.loss": 0.1}, False),
        ({"network.uplink.loss": 0.1, "exchange.acknowledge": True}, True),
    ],
)
def test_whether_it_is_kept_does_not_depend_on_the_units(keys, kept, theory_only):
    (row,) = h2coord.sweep(BASE, {"exchange.delay": [0.3]}, keys, theory_only=theory_only).rows
    assert row.constraint_kept is kept


def test_a_law_cannot_win_by_breaking_it():
    vary = {"exchange.delay": [0, 0.2, 2, 3], "exchange.law": ["uncoordinated", "optimal", "naive", "none"]}
    sweep = h2coord.sweep(BASE, vary, {"run.duration": 200, "agents.count": 12})
    said = answer(sweep, pool(sweep))
    assert said.startswith("Where the constraint holds, the measured cost is lowest with the optimal law, at")
    assert "The constraint breaks with the uncoordinated law, leaving an imbalance of up to 0." in said
    assert said.endswith("The loop diverges with delay 2 s or more and the naive law.")
    heading, first, second = as_table(sweep, pool(sweep), 2)
    column = heading.index("constraint, imbalance")
    assert (first[column], second[column]) == (f"broken, {sweep['constraint_rms'][0]:.3g}", "kept")


def test_the_limit_says_what_its_loss_does():
    found = h2coord.limit(BASE, "loss", 0.4)
    (row,) = h2coord.sweep(BASE, {"network.downlink.loss": [found.value]}, theory_only=True).rows
    assert found.imbalance == pytest.approx(row.constraint_theory)
    assert f"the total of the inputs then has an RMS of {2 * found.imbalance:.3g}" in str(found)
    shared = h2coord.limit(BASE, "loss", 0.4, {"network.downlink.shared": True})
    assert shared.imbalance == 0 and "does not break" in str(shared)
    assert run({"network.downlink": {"loss": shared.value, "shared": True}}).constraint.max < 1e-9


def test_a_sweep_over_the_penalty_runs_from_no_constraint_to_the_hard_one():
    sweep = h2coord.sweep("power-plant", {"exchange.penalty": [1, 10, 100]}, theory_only=True)
    lines = {line.get_label(): line.get_xydata() for line in sweep.figures()["trade_off"].axes[0].lines}
    hard, soft = (h2coord.design("power-plant", {"exchange.penalty": penalty}) for penalty in (None, 10))
    assert lines["hard constraint"][0] == pytest.approx([0, hard.total_cost_at_tick])
    assert lines["no constraint"][0, 1] == pytest.approx(hard.no_constraint)
    on_curve = np.isclose(lines["exact"], [soft.u_bar_mean_square**0.5, soft.agents.cost.sum()]).all(axis=1)
    assert on_curve.any() and (np.diff(lines["exact"], axis=0) * [-1, 1] > -1e-12).all()


def test_a_law_that_is_left_alone_by_the_others_faults_has_not_won():
    vary = {"exchange.law": ["optimal", "none"], "network.downlink.loss": [0, 0.1, 0.2]}
    sweep = h2coord.sweep(BASE, vary, theory_only=True)
    assert "lowest with the optimal law, at the one setting that leaves a choice." in answer(sweep, pool(sweep))
