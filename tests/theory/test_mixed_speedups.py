"""The quick routes through a large mixed design, each held to a plain one, and the sentence before slow work."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la
from oracle import costs_by_impulses
from support import matrices, random_plant, scenario

import h2coord
from h2coord.results import window
from h2coord.theory import mixed, mixed_costs, response, riccati


def fleet(kinds, *, inputs=1, weights=(1, -2), keys=None, **exchange):
    rng = np.random.default_rng(kinds)
    tables = []
    for number in range(kinds):
        plant = matrices(random_plant(number, 2, inputs))
        tables.append({"plant": plant, "weights": list(weights), "x0": rng.normal(size=(len(weights), 2))})
    exchange = {"period": 0.3, "delay": 0.2, **exchange}
    return scenario({"plant": None, "agents": {}, "kinds": tables, "exchange": exchange}, keys or {})


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("minimum_phase", [True, False])
def test_a_large_riccati_equation_is_solved_by_doubling_alone(monkeypatch, minimum_phase):
    rng = np.random.default_rng(0)
    n = riccati.MANY_STATES + 13
    A = rng.normal(size=(n, n)) / (1.3 * np.sqrt(n))
    B = rng.normal(size=(n, 2))
    # With as many outputs as inputs, X = 0 solves the equation too, but does not stabilise.
    outputs = rng.normal(size=(n + 2 if minimum_phase else 2, n + 2))
    weight = outputs.T @ outputs
    Q, N, R = weight[:n, :n], weight[:n, n:], weight[n:, n:]
    X_bar = la.solve_discrete_lyapunov(A.T, Q)
    expected = la.solve_discrete_are(A, B, Q, R, s=N)

    assert_close(riccati._doubled_recursion(A, B, N, R, X_bar), expected)
    monkeypatch.delattr(la, "solve_discrete_are")
    assert_close(riccati.discrete_regulator("it", A, A - np.eye(n), B, weight, X_bar, np.eye(n)).X, expected)


def test_a_wrong_guess_by_doubling_is_not_accepted(monkeypatch):
    expected = fleet(3).fleet.law.gain
    monkeypatch.setattr(riccati, "MANY_STATES", 3)
    monkeypatch.setattr(riccati, "_doubled_recursion", lambda A, *_: np.full(A.shape, np.nan))
    assert_close(fleet(3).fleet.law.gain, expected)


@pytest.mark.parametrize("n", [49, 100, 131])
def test_a_lyapunov_equation_solved_by_halves_agrees_with_scipy(n):
    rng = np.random.default_rng(n)
    A = rng.normal(size=(n, n)) / np.sqrt(n) - 1.5 * np.eye(n)
    root = rng.normal(size=(n, n))
    assert_close(riccati._newton_step(A, root @ root.T), la.solve_continuous_lyapunov(A.T, -root @ root.T))


@pytest.mark.parametrize("ticks", [range(3), range(4, 23), range(70, 400)])
def test_a_product_of_two_loops_is_the_sum_over_ticks_and_rounds(ticks):
    left = np.array([[0.5, 0.4], [-0.3, 0.6]])
    right = np.diag([0.1, -0.4, 0.7])
    weight = np.arange(6.0).reshape(2, 3)
    period, delay = 3, 2
    power = np.linalg.matrix_power
    by_age = np.array([power(left, age).T @ weight @ power(right, age) for age in range(ticks.stop)])
    ages = [tick - public for tick in ticks for public in range(delay + period, tick + 1, period)]

    flows = response.powers_of(left), response.powers_of(right)
    mean = response.product_over_rounds(flows[0], weight, flows[1], period, delay, ticks)
    assert_close(mean, by_age[ages].sum(axis=0) / len(ticks))


@pytest.mark.parametrize(("penalty", "inputs"), [(None, 1), (3, 1), (3, 2)])
@pytest.mark.parametrize(("period", "delay"), [(0.3, 150), (150, 0.2)])
def test_stopping_a_recursion_early_changes_nothing(monkeypatch, penalty, inputs, period, delay):
    def figures():
        found = fleet(2, inputs=inputs, penalty=penalty, period=period, delay=delay)
        law = found.fleet.law
        in_window = mixed_costs.noise_costs(law, found.fleet.intensity, range(700, 2500))
        kind = law.kinds[0]
        return kind.gains, kind.fresh_cost_to_go, found.design.agents.cost_at_tick, *in_window

    quick = figures()
    monkeypatch.setattr(mixed, "FIRST_TEST", 10**9)
    monkeypatch.setattr(mixed_costs, "FADED", -1)
    for actual, expected in zip(quick, figures(), strict=True):
        assert_close(actual, expected)


def test_a_long_delay_takes_no_more_steps_than_the_plant_remembers(monkeypatch):
    steps = []
    for module, name in ((mixed, "_best_gain"), (mixed_costs, "_share_of_ticks")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, original=original: steps.append(1) or original(*given))
    h2coord.design(fleet(1, penalty=3, delay=10_000))
    assert 0 < len(steps) < 10_000


@pytest.mark.parametrize("controls", [True, False])
def test_local_control_costs_the_same_kind_by_kind_as_through_the_centre(controls):
    found = fleet(3).fleet
    law = mixed.local_law(found.kinds, found.weights, controls=controls)
    for ticks in (None, range(5, 40)):
        through_centre = mixed_costs.noise_costs(replace(law, is_local=False), found.intensity, ticks)
        for actual, expected in zip(mixed_costs.noise_costs(law, found.intensity, ticks), through_centre, strict=True):
            assert_close(actual, expected)


@pytest.mark.parametrize("penalty", [None, 3])
@pytest.mark.parametrize("break_even", [0, 10**6])
def test_both_routes_to_the_response_to_x0_agree_with_impulses(monkeypatch, penalty, break_even):
    monkeypatch.setattr(mixed_costs, "_break_even_ticks", lambda law: break_even)
    monkeypatch.setattr(window, "NEGLIGIBLE", 1e-30)
    keys = {"run.duration": 1.9, "run.warmup": 0.4, "agents.total": [{"at": 0.7, "value": 1}]}
    found = fleet(2, penalty=penalty, keys=keys)
    result = h2coord.run(found)
    *agents, imbalance = costs_by_impulses(found)
    assert_close(result.agents.predicted, agents)
    assert_close(result.cost.predicted, sum(agents) + (penalty or 0) * imbalance)


def test_dropping_an_x0_that_has_faded_changes_nothing(monkeypatch):
    found = fleet(2, penalty=3, delay=300)

    def costs():
        loops = mixed_costs.noiseless_loops(found.fleet.law, [kind.x0 for kind in found.kinds], 3100)
        return [next(loop.costs(state, changes, [0, 3100])) for loop, state, changes in loops]

    quick = costs()
    monkeypatch.setattr(mixed_costs, "_has_faded", lambda *_: False)
    for actual, expected in zip(quick, costs(), strict=True):
        assert_close(actual, expected)


class Started(Exception):
    """Stands in for slow work."""


@pytest.fixture
def sentences(monkeypatch, caplog):
    """Gives what a design logs before its centre is solved, in a process that has announced nothing."""
    monkeypatch.setattr(riccati, "_announced", set())

    def stop(*_):
        raise Started

    def before_work(found, copies=1):
        with monkeypatch.context() as patch, pytest.raises(Started):
            patch.setattr(mixed, "_solve_centre", stop)
            mixed.mixed_law(found.fleet.kinds * copies, found.fleet.weights, found.timing.period, found.penalty)
        return [record.message for record in caplog.records if record.name == "h2coord"]

    return before_work


def test_quick_designs_are_silent(sentences):
    assert not sentences(fleet(2), copies=50)
    assert not sentences(fleet(1, penalty=3, delay=10_000))


def test_many_large_kinds_are_announced_once_with_the_price_law(sentences):
    kinds = [{"plant": matrices(random_plant(0, 10, 1)), "count": 2}]
    for penalty in (None, 1, 2):
        logged = sentences(scenario({"plant": None, "agents": {}, "kinds": kinds, "exchange.penalty": penalty}), 100)
    assert logged == [
        "Designing the optimal law for 100 kinds with 1,000 states in all takes a while: fewer kinds or states would "
        'be quicker, and exchange.law = "price" designs any number of unlike agents quickly.'
    ]


@pytest.mark.parametrize(
    ("penalty", "weights", "rest"),
    [
        (3, (1, -1), "takes a while: a longer run.tick"),
        (None, (1, 2), "takes a while: a longer run.tick"),
        (3, (1, 2, 3), "and 3 distinct weights takes a while: a longer run.tick or fewer distinct weights"),
    ],
)
def test_a_long_recursion_is_announced_with_the_remedies_that_apply(sentences, penalty, weights, rest):
    found = fleet(1, weights=weights, penalty=penalty, period=0.1, delay=1.9, keys={"run.tick": 1e-5})
    assert sentences(found) == [
        f"Designing the optimal law for 200,000 ticks of delay and period {rest} would be quicker."
    ]


def test_a_recursion_that_does_not_settle_as_estimated_is_announced(monkeypatch, caplog):
    monkeypatch.setattr(riccati, "_announced", set())
    monkeypatch.setattr(mixed, "fading_ticks", lambda local: 0)
    monkeypatch.setattr(mixed, "SLOW_WORK", 500)
    h2coord.design(fleet(1, penalty=3, delay=20))
    assert caplog.text.count("203 ticks of delay and period") == 1


def test_a_large_plant_is_announced_once(monkeypatch, caplog):
    monkeypatch.setattr(riccati, "_announced", set())
    monkeypatch.setattr(riccati, "SLOW_STATES", 7)
    for states in (6, 7):
        h2coord.design(scenario({"plant": matrices(random_plant(91, states, 1)), "agents": {"count": 2}}))
    assert caplog.messages == ["Designing for a plant of 7 states takes a while: fewer states would be quicker."]


def test_only_a_slow_prediction_is_announced(monkeypatch, caplog):
    monkeypatch.setattr(riccati, "_announced", set())
    law = fleet(1, penalty=3, period=0.001, delay=0.001, keys={"run.tick": 1e-5}).fleet.law
    long_delay = replace(law, delay=200_000)
    mixed_costs.announce_slow_prediction(law, 10**6, has_x0=True)
    mixed_costs.announce_slow_prediction(long_delay, 10**6, has_x0=False)
    assert not caplog.messages
    mixed_costs.announce_slow_prediction(long_delay, 10**6, has_x0=True)
    assert caplog.text.count("Finding the run's exact expected cost") == 1


def test_the_sentence_goes_to_standard_error_and_leaves_json_clean():
    program = (
        "import runpy; from h2coord.theory import mixed; mixed.SLOW_WORK = 0; "
        "runpy.run_module('h2coord', run_name='__main__')"
    )
    command = [sys.executable, "-c", program, "design", "power-plant", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)
    assert done.stderr.count("Designing the optimal law") == 1
