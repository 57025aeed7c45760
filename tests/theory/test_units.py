"""What is accepted, and what is designed, must not depend on the units."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from support import VEHICLE, matrices, random_plant, scenario

import h2coord
from h2coord.theory.plant import AssumptionError
from h2coord.theory.precision import confirmed
from h2coord.theory.realisation import from_discrete

DYNAMICS = {name: VEHICLE[name] for name in ("A", "Bw", "Bu")}


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_a_weight_may_be_unsymmetric_only_by_rounding(unit):
    def load(error):
        return scenario({"plant": DYNAMICS | {"Q": unit * np.array([[2, 1], [1 + error, 3]]), "R": [[unit]]}})

    assert load(1e-6).design.gamma0_sq == pytest.approx(2.5 * unit)
    with pytest.raises(h2coord.ScenarioError, match="Q is not symmetric"):
        load(1e-5)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_the_default_tick_adds_about_what_the_docs_say(unit):
    plant = DYNAMICS | {"Q": unit * np.diag([9, 1]), "R": [[0.01 * unit]]}
    design = scenario({"plant": plant, "exchange": {}, "run": {}}).design
    assert 0.005 < design.gamma_alpha_sq_at_tick / design.gamma_opt_sq - 1 < 0.016


def test_two_inputs_cannot_both_be_weighted_by_one_output():
    plant = DYNAMICS | {"Bu": [[1, 0], [0, 1]], "Cz": [[1, 0]], "Dzu": [[1, 2]]}
    with pytest.raises(h2coord.ScenarioError, match="A6 fails"):
        scenario({"plant": plant})
    with pytest.raises(h2coord.ScenarioError, match="A7 fails"):
        scenario({"plant": plant, "exchange.hold": "zoh"})


@pytest.mark.parametrize("seed", range(3))
def test_a_discrete_model_in_any_units_gives_the_continuous_one_back(seed):
    plant = random_plant(seed)
    units = np.array([1e-4, 1, 1e5])[:, None]
    A, B, *_ = scipy.signal.cont2discrete((plant.A, plant.Bu, np.eye(3), np.zeros((3, 2))), 0.1)
    found_A, found_B = from_discrete(units * A / units.T, units * B * 1e3, 0.1)
    np.testing.assert_allclose(found_A / units * units.T, plant.A, atol=1e-9)
    np.testing.assert_allclose(found_B / units / 1e3, plant.Bu, atol=1e-9)


@pytest.mark.parametrize(("apart", "gap"), [(1, 0.1), (0.1, 1e-3), (1e-3, 1e-3), (1e-4, 0.1)])
def test_poles_near_the_negative_axis_are_converted_rightly_or_refused(apart, gap):
    """Nearly parallel modes that turn by almost half a cycle in each step."""
    shear = np.array([[1, 1], [1, 1 + apart]])
    turn = 0.9 * scipy.linalg.expm((np.pi - gap) * np.array([[0, 1], [-1, 0]]))
    A = shear @ turn @ np.linalg.inv(shear)
    try:
        found = from_discrete(A, np.array([[0.0], [1]]), 1)[0]
    except AssumptionError as refusal:
        assert apart < 0.1 and "cannot be converted to six digits" in str(refusal)
    else:
        np.testing.assert_allclose(scipy.linalg.expm(found), A, atol=1e-6 * np.abs(A).max())


@pytest.mark.parametrize("seed", range(4))
def test_an_output_that_feedback_can_hold_at_zero(seed):
    plant = random_plant(seed)
    feedback = -plant.Bu.T @ scipy.linalg.solve_continuous_are(plant.A, plant.Bu, np.eye(3), np.eye(2))
    mixing = plant.Dzu[:2]
    design = scenario({"plant": matrices(plant) | {"Cz": -mixing @ feedback, "Dzu": mixing}}).design
    assert design.gamma_opt_sq == pytest.approx(0, abs=1e-12 * design.gamma0_sq)
    np.testing.assert_allclose(design.F_alpha, feedback, atol=1e-8)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_mixed_fleet_is_designed_even_if_scipys_solver_gives_up(unit, monkeypatch):
    def cost(scale):
        kinds = [
            {"count": 2, "plant": matrices(plant) | {"Cz": scale * plant.Cz, "Dzu": scale * plant.Dzu}}
            for plant in (random_plant(11), random_plant(12))
        ]
        return scenario({"plant": None, "agents": {}, "kinds": kinds}).design.total_cost_at_tick / scale**2

    def give_up(*arguments, **options):
        raise np.linalg.LinAlgError

    expected = cost(3)
    monkeypatch.setattr(scipy.linalg, "solve_discrete_are", give_up)
    assert cost(unit) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_figure_that_one_nudged_plant_confirms_only_by_chance_is_refused(unit):
    def figure_after(*errors):
        figures = iter([1, *(1 + error for error in errors)])
        return confirmed("it", random_plant(0), lambda plant: unit * next(figures))

    assert figure_after(1e-10) == unit
    assert figure_after(*[1e-7] * 8) == unit
    with pytest.raises(AssumptionError, match="cannot give it to six digits"):
        figure_after(*[1e-7] * 7, 1e-5)
