"""The formulas, each by another route than its own."""

import control
import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, quad_vec
from support import matrices, random_plant

import h2coord
from h2coord.theory.discrete import ExchangeSettings, discrete_design
from h2coord.theory.fleet import Fleet
from h2coord.theory.plant import Plant, square_root
from h2coord.theory.riccati import continuous_regulator, open_loop_cost_to_go, sampled_regulator
from h2coord.theory.sampling import sample

MU = np.array([1.0, -2, 3]) / np.sqrt(14)
seeds = st.integers(0, 10**6)


def solve(plant, *, tick=0.01, period=None, delay=0.0, zoh=False):
    exchange = ExchangeSettings(period, delay, zoh, tick=tick)
    return Fleet([(discrete_design(plant, exchange), slice(len(MU)))], [], MU, 1.0, exchange, 1, None).design()


def lqr(plant):
    K, X, _ = control.lqr(plant.A, plant.Bu, plant.Cz.T @ plant.Cz, plant.Dzu.T @ plant.Dzu, plant.Cz.T @ plant.Dzu)
    return -K, X


def each(M):
    return np.kron(np.eye(len(MU)), M)


@pytest.mark.parametrize("seed", range(4))
def test_costs_equal_the_norms_of_the_full_closed_loop(seed):
    plant = random_plant(seed)
    found = solve(plant)
    F, _ = lqr(plant)
    np.testing.assert_allclose(found.F_alpha, F, rtol=1e-8)
    K = np.kron(np.eye(3) - np.outer(MU, MU), F)
    A, B, C = each(plant.A) + each(plant.Bu) @ K, each(plant.Bw), each(plant.Cz) + each(plant.Dzu) @ K

    def norm_sq(A, B, C):
        return np.trace(C @ control.lyap(A, B @ B.T) @ C.T)

    assert found.total_cost == pytest.approx(norm_sq(A, B, C), rel=1e-9)
    alone = norm_sq(plant.A, plant.Bw, plant.Cz)
    free = norm_sq(plant.A + plant.Bu @ F, plant.Bw, plant.Cz + plant.Dzu @ F)
    for i, outputs in enumerate(np.vsplit(C, 3)):
        cost = norm_sq(A, B, outputs)
        assert found.agents.cost[i] == pytest.approx(cost, rel=1e-9)
        assert found.agents.benefit_of_cooperation[i] == pytest.approx(alone - cost, rel=1e-8)
        assert found.agents.cost_of_coordination[i] == pytest.approx(cost - free, rel=1e-8)
        for j, inputs in enumerate(np.hsplit(B, 3)):
            assert found.pair_cost(i, j) == pytest.approx(norm_sq(A, inputs, outputs), rel=1e-8)


@pytest.mark.parametrize("late", [0, 2])
def test_a_held_and_delayed_loop_by_its_full_lyapunov_equation(late):
    plant, h = random_plant(5), 0.3
    found, step = solve(plant, period=h, delay=late * h, zoh=True), sample(plant, h)
    A, B, n, m = each(step.A), each(step.Bu), 3 * plant.n, 3 * plant.m
    # The state is x now and at the last `late` samples, then the last `late` inputs.
    pick = np.eye(n * (late + 1) + m * late)
    xs, us = (
        np.vsplit(pick[: n * (late + 1)], late + 1),
        [pick[n * (late + 1) + m * k :][:m] for k in range(late)],
    )
    estimate = np.kron(np.eye(3) - np.outer(MU, MU), np.eye(plant.n)) @ xs[-1]
    for past in reversed(us):
        estimate = A @ estimate + B @ past
    u = each(found.gain) @ estimate
    closed = np.vstack([A @ xs[0] + B @ u, *xs[:-1], *[u, *us][:late]])
    covariance = la.solve_discrete_lyapunov(closed, xs[0].T @ each(step.W) @ xs[0])
    for i, own in enumerate(zip(np.vsplit(xs[0], 3), np.vsplit(u, 3), strict=True)):
        cost = np.trace(step.weight @ np.vstack(own) @ covariance @ np.vstack(own).T) + step.noise_cost
        assert found.agents.cost[i] == pytest.approx(cost / h, rel=1e-9)


def test_the_sampled_matrices_by_quadrature():
    plant, h = random_plant(1), 0.7
    n, step = plant.n, sample(plant, h)
    held = np.block([[plant.A, plant.Bu], [np.zeros((plant.m, n + plant.m))]])
    output = np.hstack([plant.Cz, plant.Dzu])

    def gram(factor):
        return quad_vec(lambda t: factor(t).T @ factor(t), 0, h, epsrel=1e-12)[0]

    np.testing.assert_allclose(np.hstack([step.A, step.Bu]), la.expm(held * h)[:n], atol=1e-13)
    np.testing.assert_allclose(step.weight, gram(lambda t: output @ la.expm(held * t)), rtol=1e-10)
    np.testing.assert_allclose(step.W, gram(lambda t: (la.expm(plant.A * t) @ plant.Bw).T), rtol=1e-10)
    inside = quad(lambda t: (h - t) * np.sum((plant.Cz @ la.expm(plant.A * t) @ plant.Bw) ** 2), 0, h)[0]
    assert step.noise_cost == pytest.approx(inside, rel=1e-10)
    K, X, _ = control.dlqr(step.A, step.Bu, step.weight[:n, :n], step.weight[n:, n:], step.weight[:n, n:])
    np.testing.assert_allclose(sampled_regulator(plant, h).F, -K, rtol=1e-8)
    np.testing.assert_allclose(sampled_regulator(plant, h).X, X, rtol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_integrals_by_quadrature(seed):
    plant, h = random_plant(seed), 0.6
    X_bar, X_alpha, X_hat = (
        control.lyap(plant.A.T, plant.Cz.T @ plant.Cz),
        lqr(plant)[1],
        sampled_regulator(plant, h).X,
    )

    def after(t, X):
        response = la.expm(plant.A * t) @ plant.Bw
        return np.trace(response.T @ X @ response)

    def sampled(X, start=0):
        return after(0, X_bar) - quad(after, start, start + h, args=(X_bar - X,))[0] / h

    delayed = after(h, X_alpha) + quad(after, 0, h, args=(plant.Cz.T @ plant.Cz,))[0]
    assert solve(plant, delay=h).gamma_alpha_sq == pytest.approx(delayed, rel=1e-9)
    assert solve(plant, period=h, zoh=True).gamma_alpha_sq == pytest.approx(sampled(X_hat), rel=1e-9)
    assert solve(plant, period=h).gamma_alpha_sq == pytest.approx(sampled(X_alpha), rel=1e-9)
    assert solve(plant, period=h, delay=0.25).gamma_alpha_sq == pytest.approx(sampled(X_alpha, 0.25), rel=1e-9)


@given(seeds, st.integers(1, 5), st.integers(1, 3), st.floats(0.02, 3), st.floats(0, 3), st.floats(0.01, 2))
def test_the_costs_are_ordered(seed, n, m, period, delay, more):
    plant = random_plant(seed, n, m)
    optimal = solve(plant, tick=period / 4, period=period, delay=delay)
    ascending = [
        optimal.gamma_opt_sq,
        solve(plant, delay=delay).gamma_alpha_sq,
        optimal.gamma_alpha_sq,
        optimal.gamma_alpha_sq_at_tick,
        solve(plant, period=period, delay=delay, zoh=True).gamma_alpha_sq,
        solve(plant, period=period, delay=delay + more, zoh=True).gamma_alpha_sq,
        optimal.gamma0_sq,
    ]
    assert np.diff(ascending).min() > -1e-10 * optimal.gamma0_sq


def test_a_tick_acts_as_half_a_tick_of_delay():
    plant, tick = random_plant(2), 1e-4
    added = solve(plant, tick=tick, delay=0.2).gamma_alpha_sq_at_tick - solve(plant, delay=0.2).gamma_alpha_sq
    as_delay = solve(plant, delay=0.2 + tick / 2).gamma_alpha_sq - solve(plant, delay=0.2).gamma_alpha_sq
    assert added == pytest.approx(as_delay, rel=0.01)


@given(seeds)
def test_units_of_state_and_cost_do_not_matter(seed):
    plant = random_plant(seed, 4)
    units = 10.0 ** np.random.default_rng(seed).uniform(-4, 4, (4, 1))
    scaled = Plant(
        plant.A * units / units.T,
        plant.Bw * units,
        plant.Bu * units,
        1e-5 * plant.Cz / units.T,
        1e-5 * plant.Dzu,
    )
    plain, other = (solve(p, period=0.5, delay=0.2) for p in (plant, scaled))
    assert other.gamma_alpha_sq_at_tick == pytest.approx(1e-10 * plain.gamma_alpha_sq_at_tick, rel=1e-8, abs=0)
    np.testing.assert_allclose(other.gain * units.T, plain.gain, atol=1e-7 * np.abs(plain.gain).max())


@pytest.mark.parametrize("pole", [1e-10, 1e4])
def test_very_slow_and_very_fast_modes_by_closed_forms(pole):
    one = np.ones((1, 1))
    plant = Plant(-pole * one, one, one, np.array([[1.0], [0]]), np.array([[0.0], [1]]))
    X = 1 / (pole + np.hypot(pole, 1))
    assert open_loop_cost_to_go(plant).item() == pytest.approx(0.5 / pole, rel=1e-12)
    assert continuous_regulator(plant).X.item() == pytest.approx(X, rel=1e-12)
    W = -np.expm1(-2 * pole) / (2 * pole)
    assert sample(plant, 1.0).W.item() == pytest.approx(W, rel=1e-12)
    assert solve(plant, delay=1.0).gamma_alpha_sq == pytest.approx(W + X * np.exp(-2 * pole), rel=1e-12)


def test_a_singular_covariance_has_a_square_root():
    factor = np.array([[1e6, 0], [1e-6, 1e-6], [0, 0], [2, 3]])
    root = square_root(factor @ factor.T)
    np.testing.assert_allclose(root @ root.T, factor @ factor.T, rtol=1e-12)


def test_q_r_and_n_give_the_same_design():
    plant = random_plant(3)
    weights = {"Q": plant.Cz.T @ plant.Cz, "R": plant.Dzu.T @ plant.Dzu, "N": plant.Cz.T @ plant.Dzu}
    base = {"agents": {"count": 3}, "exchange": {"period": 0.5}, "run": {"tick": 0.1}}
    by_output = h2coord.design({**base, "plant": matrices(plant)})
    by_weights = h2coord.design({**base, "plant": {**matrices(plant), "Cz": None, "Dzu": None, **weights}})
    assert by_weights.total_cost == pytest.approx(by_output.total_cost, rel=1e-10)
    np.testing.assert_allclose(by_weights.gain, by_output.gain, rtol=1e-9)


def test_a_nearly_free_integrator_that_only_the_cost_sees():
    A = np.array([[-4, 1, 0], [300, -100, 0], [-2, 1e-3, -1e-10]])
    B = np.array([[1.0], [2], [0]])
    plant = Plant(A, B, B, np.array([[0, 1.0, 0], [0, 0, 1], [0, 0, 0]]), np.array([[0.0], [0], [1]]))
    np.testing.assert_allclose(solve(plant).F_alpha, lqr(plant)[0], rtol=1e-8)
