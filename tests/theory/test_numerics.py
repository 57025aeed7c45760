"""Where rounding bites, a figure is right or it is refused."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given, settings
from hypothesis import strategies as st
from support import REFERENCE, assert_within_four_errors, matrices, random_plant

import h2coord
from h2coord.theory.discrete import ExchangeSettings
from h2coord.theory.local import local_costs
from h2coord.theory.plant import AssumptionError, Plant, square_root
from h2coord.theory.riccati import open_loop_cost_to_go, open_loop_rms, sampled_regulator
from h2coord.theory.sampling import sample
from h2coord.theory.steady import exchange_cost
from h2coord.theory.tolerable import benefit_share

LOSSY = ExchangeSettings(period=0.5, delay=0.2, zoh=True, loss=0.3)


def make(A, Bw, Bu, C):
    """With the cost |C x|² + u²."""
    A, Bw, Bu, C = (np.array(M, float) for M in (A, Bw, Bu, C))
    return Plant(A, Bw, Bu, np.vstack([C, 0 * C[:1]]), np.eye(len(C) + 1)[:, -1:])


def costs(plant, *, tick=0.1, period=0.5, delay=0.2, zoh=False):
    exchange = ExchangeSettings(period, delay, zoh, tick=tick)
    found = local_costs(plant, exchange)
    return [found.gamma_opt_sq, found.gamma_alpha_sq, found.gamma_alpha_sq_at_tick, found.gamma0_sq]


def in_states(plant, T, inverse):
    return Plant(T @ plant.A @ inverse, T @ plant.Bw, T @ plant.Bu, plant.Cz @ inverse, plant.Dzu)


def in_units(plant, units):
    return in_states(plant, np.diag(units), np.diag(1 / units))


def quadrature(f, h):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    return sum(weight * h / 2 * f((node + 1) * h / 2) for node, weight in zip(nodes, weights, strict=True))


@st.composite
def structured(draw):
    """Two like blocks in one wind, a state that integrates their gap, and a state that nothing sees."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n = draw(st.integers(1, 3))
    block = random_plant(rng.integers(10**6), n, 1)
    first, second, wind, gap, unseen = slice(n), slice(n, 2 * n), -3, -2, -1
    A = la.block_diag(block.A, block.A, -0.2, -1, -0.5)
    A[first, wind] = A[second, wind] = rng.normal(size=n)
    A[gap, first], A[gap, second], A[unseen, first] = block.Cz[0], -block.Cz[0], rng.normal(size=n)
    Bw, Bu, C = np.zeros((len(A), 2)), np.zeros((len(A), 1)), np.zeros((2, len(A)))
    Bw[wind, 0], Bw[first, 1], Bu[first] = 1, block.Bw[:, 0], block.Bu
    Bw[second, 1] = draw(st.sampled_from([1, 0])) * block.Bw[:, 0]
    C[0, first], C[0, second], C[1, gap] = block.Cz[1], -block.Cz[1], draw(st.integers(0, 1))
    shuffle = rng.permutation(np.eye(len(A)))
    units = 10 ** (draw(st.sampled_from([0, 3])) * rng.uniform(-1, 1, len(A)))
    return in_states(make(A, Bw, Bu, C), shuffle, shuffle.T), units, 10 ** rng.uniform(-2.5, -0.3), rng


@settings(max_examples=60)
@given(structured())
def test_a_run_with_no_noise_costs_what_quadrature_says(case):
    plant, units, h, rng = case
    x, ticks = rng.normal(size=(2, plant.n)), 5
    scenario = {
        "plant": matrices(in_units(plant, units)),
        "agents": {"count": 2, "noise": 0, "x0": x * units},
        "exchange": {"period": h, "hold": "zoh"},
        "run": {"tick": h, "duration": ticks * h, "warmup": 0, "transport": "inprocess"},
    }
    gain, output = h2coord.design(scenario).gain * units, np.hstack([plant.Cz, plant.Dzu])
    held = np.vstack([np.hstack([plant.A, plant.Bu]), np.zeros(plant.n + 1)])
    starts = []
    for _ in range(ticks):
        starts.append(np.hstack([x, (x - x.mean(axis=0)) @ gain.T]))
        x = (starts[-1] @ la.expm(held * h).T)[:, :-1]
    expected = quadrature(lambda t: np.sum((np.vstack(starts) @ (output @ la.expm(held * t)).T) ** 2), h)
    assert h2coord.run(scenario).cost.measured * ticks * h == pytest.approx(expected, rel=1e-8)


@settings(max_examples=200)
@given(structured())
def test_the_noise_has_the_covariance_that_quadrature_says(case):
    plant, units, h, _ = case
    factor = square_root(sample(in_units(plant, units), h).W) / units[:, None]
    expected = quadrature(lambda t: (response := la.expm(plant.A * t) @ plant.Bw) @ response.T, h)
    np.testing.assert_allclose(factor @ factor.T, expected, rtol=0, atol=1e-8 * expected.max())


def test_a_wind_that_cancels_out_of_the_cost():
    result = h2coord.run(h2coord.load(REFERENCE / "masses.toml", {"run.transport": "inprocess", "run.duration": 1000}))
    assert result.cost.predicted == pytest.approx(11.84, abs=0.005)
    assert_within_four_errors(result)


def test_a_row_of_rounding_spoils_no_other_row():
    M = np.array([[1, 0.5, 1e-17, 0], [0.5, 1, -1e-17, 0], [1e-17, -1e-17, 1e-40, 0], [0, 0, 0, 1e-20]])
    root = square_root(M)
    np.testing.assert_allclose(root @ root.T, M, rtol=1e-12, atol=1e-16)
    np.testing.assert_allclose(root[3], [0, 0, 0, 1e-10], atol=1e-20)


def test_an_indefinite_matrix_has_no_square_root():
    with pytest.raises(AssumptionError, match="a weight or a noise covariance"):
        square_root(np.array([[1.0, 2], [2, 1]]))


@pytest.mark.parametrize("fast", [1e9, 1e12, 1e14])
def test_a_very_fast_lag_changes_nothing(fast):
    plant = make([[-fast, fast], [0, -1]], [[0], [1]], [[0], [1]], [[1, 0]])
    slow = make([[-1]], [[1]], [[1]], [[1]])
    assert costs(plant)[0] == pytest.approx(np.sqrt(2) - 1, rel=1e-8)
    np.testing.assert_allclose(costs(plant), costs(slow), rtol=1e-8)
    assert exchange_cost(plant, LOSSY) == pytest.approx(exchange_cost(slow, LOSSY), rel=1e-8)
    np.testing.assert_allclose(open_loop_rms(plant), np.sqrt(0.5), rtol=1e-8)
    assert sample(plant, 1.0).A[1, 1] == pytest.approx(np.exp(-1), rel=1e-13)


@pytest.mark.parametrize("period", [1e-11, 1e-14, 1e-20, 1e12])
def test_extreme_periods_reach_their_limits_in_order(period):
    found = costs(random_plant(0), tick=period, period=period, delay=0, zoh=True)
    assert found == sorted(found)
    assert found[1] == pytest.approx(found[0 if period < 1 else -1], rel=1e-9)


@pytest.mark.parametrize("loss", [0.3, 0.9, 1])
def test_loss_by_its_series_in_any_units(loss):
    plant = random_plant(4)
    gap = open_loop_cost_to_go(plant) - sampled_regulator(plant, 0.5).X
    flow, news, saved = sample(plant, 0.5).A, sample(plant, 0.7).W - sample(plant, 0.2).W, 0
    for lost in range(200):
        saved += (1 - loss) * loss**lost * np.sum(gap * news) / 0.5
        news = flow @ news @ flow.T
    found = exchange_cost(in_units(plant, np.array([1e-9, 1, 1e9])), replace(LOSSY, loss=loss))
    assert found == pytest.approx(costs(plant)[-1] - saved, rel=1e-10)


# Densely where the sixth digit is lost, as two wrong figures can agree there by chance.
@pytest.mark.parametrize("shear", [*(2**power for power in range(0, 28, 2)), *range(130, 430, 5)])
def test_nearly_parallel_states_are_right_or_refused(shear):
    # In small integers, so that the change of states is exact.
    plant = make([[-1, 0], [0, -2]], [[1], [1]], [[1], [2]], [[3, 1]])
    T = np.array([[1, shear], [1, shear + 1]])
    sheared = in_states(plant, T, np.array([[shear + 1, -shear], [-1, 1]]))
    rms = np.sqrt(np.diag(T @ np.array([[1 / 2, 1 / 3], [1 / 3, 1 / 4]]) @ T.T))
    figures = [costs, lambda plant: exchange_cost(plant, LOSSY), lambda plant: benefit_share(plant, LOSSY)]
    for figure, expected in [*((figure, figure(plant)) for figure in figures), (open_loop_rms, rms)]:
        try:
            np.testing.assert_allclose(figure(sheared), expected, rtol=2e-6)
        except AssumptionError as refusal:
            assert shear > 100
            assert "such as its modes" in str(refusal)


def test_noise_that_never_reaches_the_cost_costs_nothing():
    block = random_plant(1, 2, 1)
    twins = la.block_diag(block.A, block.A), np.vstack([block.Bw] * 2), np.vstack([block.Bu, 0 * block.Bu])
    assert costs(make(*twins, np.hstack([block.Cz, -block.Cz]))) == [0, 0, 0, 0]


def test_noise_that_barely_reaches_the_cost_is_not_taken_for_none():
    with pytest.raises(AssumptionError, match="nearly cancel"):
        costs(make(-np.eye(2), [[1e8], [1e8 + 1]], [[1], [0]], [[1, -1]]))


def test_a_cost_that_control_removes_altogether():
    one = np.ones((1, 1))
    found = costs(Plant(-0.7 * one, one, one, 0.3 * one, 1.1 * one), period=None, delay=0)
    assert found[:2] == pytest.approx([0, 0], abs=1e-15)


def test_a_barely_damped_mode_is_not_refused():
    assert costs(make([[0, 1], [-1, -1e-11]], [[0], [1]], [[0], [1]], [[1, 0]]))[-1] == pytest.approx(5e10, rel=1e-9)
