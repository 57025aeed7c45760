"""A plant that is a Python class gives the right cost, or is refused by name."""

import random
import threading
from itertools import pairwise

import numpy as np
import pytest
import scipy.linalg as la
from support import VEHICLE, run

import h2coord

HELD = la.expm(0.1 * np.block([[np.array(VEHICLE["A"]), np.array(VEHICLE["Bu"])], [np.zeros((1, 3))]]))[:2]
KICKED = {"agents.noise": 0, "agents.x0": np.eye(4, 2), "run.warmup": 0, "run.duration": 5}
SHARED = np.random.default_rng(0)


def with_model(model, *more):
    return run({"agents.plants": {"model": model}}, *more)


class KeepsItsState:
    def __init__(self):
        self.x = np.zeros(2)

    def step(self, t, x, u, tick):
        self.x = HELD @ np.r_[self.x, u]
        return self.x


class ReadsOnlyTheFirstX(KeepsItsState):
    def step(self, t, x, u, tick):
        if t == 0:
            self.x = x
        return super().step(t, x, u, tick)


class WrapsASimulator:
    def __init__(self):
        self.simulator = KeepsItsState()
        self.calls = 0

    def step(self, t, x, u, tick):
        self.calls += 1
        return list(self.simulator.step(t, x, u, tick))


@pytest.mark.parametrize("feedback", [{}, {"plant.F_bar": [0, -0.3]}])
@pytest.mark.parametrize("model", [KeepsItsState, ReadsOnlyTheFirstX, WrapsASimulator])
def test_a_step_that_ignores_x_is_refused_by_name(model, feedback):
    with pytest.raises(h2coord.RunFailedError, match=rf"{model.__name__}.step\(\) keeps its own state"):
        with_model(model, feedback)


def test_both_fixes_for_that_work():
    class StartsFromX(KeepsItsState):
        def step(self, t, x, u, tick):
            self.x = x
            return super().step(t, x, u, tick)

    class Undisturbed(KeepsItsState):
        disturbed = False

    assert with_model(StartsFromX).cost.measured == pytest.approx(run().cost.measured, rel=1e-9)
    assert with_model(Undisturbed).status == "completed"


def test_a_stuck_plant_may_ignore_x():
    class Stuck:
        calls = 0

        def step(self, t, x, u, tick):
            self.calls += 1
            return [100, 0]

    assert with_model(Stuck).traces.x[-1, :, 0] == pytest.approx(100, abs=0.2)


@pytest.mark.parametrize("method", ["step", "derivative"])
def test_the_trials_use_up_no_random_numbers(method):
    drawn = []

    class Random:
        def __init__(self):
            self.own = np.random.default_rng(5)
            self.history = []
            drawn.append(self.history)

        def move(self, t, x, u, *tick, rng):
            self.history.append([self.own.random(), SHARED.random(), np.random.random(), random.random(), rng.random()])
            return 0.5 * (x if tick else -x) + sum(self.history[-1])

    setattr(Random, method, Random.move)
    SHARED.bit_generator.state = np.random.default_rng(5).bit_generator.state
    np.random.seed(5)
    random.seed(5)
    with_model(Random, {"agents.count": 1, "run.duration": 11})

    history = np.array(drawn[-1])
    python = random.Random(5)
    assert len(history) == 110 * (1 if method == "step" else 4)
    for column in (0, 1):
        np.testing.assert_array_equal(history[:, column], np.random.default_rng(5).random(len(history)))
    np.testing.assert_array_equal(history[:, 2], np.random.RandomState(5).random(len(history)))
    np.testing.assert_array_equal(history[:, 3], [python.random() for _ in history])
    own_stream = np.random.Generator(np.random.SFC64([1, 4, 0]))
    np.testing.assert_array_equal(history[:, 4], own_stream.random(len(history)))


@pytest.mark.parametrize("can_be_copied", [True, False])
@pytest.mark.parametrize("A", [[[0, 1], [-100, -100]], [[0, 1], [-900, -1]], [[-1, 0], [0, -2000]]])
def test_a_stiff_derivative_follows_its_own_equation(A, can_be_copied):
    class Stiff:
        def __init__(self):
            self.lock = None if can_be_copied else threading.Lock()

        def derivative(self, t, x, u):
            return A @ x + [0, u[0]]

    idle = {"exchange.law": "none", "run.duration": 0.5}
    exact = run(KICKED, idle, {"agents.plants": {"A": A}}).traces.x
    np.testing.assert_allclose(with_model(Stiff, KICKED, idle).traces.x, exact, atol=0.02 * np.abs(exact).max())


def test_a_derivative_that_stiffens_later_is_followed_too():
    class Stiffens:
        def derivative(self, t, x, u):
            return [x[1], -x[0] - (1 if t < 2 else 100) * x[1] + u[0]]

    result = with_model(Stiffens, {"run.duration": 5, "run.warmup": 0, "agents.count": 2})
    assert result.status == "completed"
    assert np.abs(result.traces.x).max() < 10


def test_a_derivative_that_is_too_stiff_is_blamed_on_the_integrator():
    class TooStiff:
        def derivative(self, t, x, u):
            return [x[1], -1e7 * x[1]]

    with pytest.raises(h2coord.RunFailedError, match=r"TooStiff.derivative\(\) is too stiff.*1e\+07 rad/s.*step\(\)"):
        with_model(TooStiff)


@pytest.mark.parametrize(
    "slope",
    [
        lambda x: np.array([1e4 * x[1], -1e-4 * x[0] - x[1]]),
        lambda x: np.array([x[1], -x[0] - 0.2 * np.sign(x[1])]),
    ],
    ids=["unlike units", "dry friction"],
)
def test_a_derivative_that_is_not_stiff_gets_one_runge_kutta_step(slope):
    class Plant:
        def derivative(self, t, x, u):
            return slope(x)

    x = with_model(Plant, KICKED).traces.x[:, 0]
    for before, after in pairwise(x):
        k1 = slope(before)
        k2 = slope(before + 0.05 * k1)
        k3 = slope(before + 0.05 * k2)
        k4 = slope(before + 0.1 * k3)
        np.testing.assert_allclose(after, before + 0.1 / 6 * (k1 + 2 * k2 + 2 * k3 + k4), rtol=1e-12, atol=1e-15)


def test_a_plant_that_blows_up_has_diverged():
    class BlowsUp:
        def derivative(self, t, x, u):
            return [x[0] ** 3, 0]

    assert with_model(BlowsUp, KICKED).status == "diverged"


def test_a_square_root_at_rest_is_not_taken_for_a_stiff_mode():
    class Tank:
        def derivative(self, t, x, u):
            return [-0.5 * np.sign(x[0]) * np.sqrt(abs(x[0])) + 0.5 * x[1], -2 * x[1] + 2 * u[0]]

    assert with_model(Tank).status == with_model(Tank, KICKED, {"run.duration": 20}).status == "completed"
