"""A design's local loop as a python-control system. Its norm there must be the design's own figure."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from support import BASE, VEHICLE, matrices, random_plant, run, scenario

import h2coord

pytestmark = pytest.mark.slow  # python-control takes a second to import.

SENSOR = {"plant.Cy": [[1, 0]], "plant.V": 0.01}
WIDE = {"plant": matrices(random_plant(3))}
WIDE_SENSOR = WIDE | {"plant.Cy": [[1, 0, 2], [0, 1, 1]], "plant.V": [[0.3, 0.1], [0.1, 0.2]]}
FEEDBACK = {"plant.A": [[0, 1], [1, 0]], "plant.F_bar": [[-2, -1]]}
PLANTS = [{}, SENSOR, WIDE, WIDE_SENSOR, FEEDBACK]
KINDS = {
    "plant": None,
    "agents": None,
    "kinds": [
        {"name": "car", "count": 2, "plant": VEHICLE},
        {"name": "tank", "count": 3, "plant": {"A": -1, "Bu": 2, "Q": 1, "R": 0.5, "Cy": 1, "V": 0.1}},
    ],
}
UNLIKE = {
    "plant": {"A": "a", "Bu": "b", "Bw": 1, "Q": 1, "R": 2},
    "agents": {"parameters": {"a": [-1, 0, 0.3], "b": [1, 2, 3]}},
}


@pytest.fixture
def control():
    return pytest.importorskip("control")


@pytest.mark.parametrize("plant", PLANTS)
def test_the_continuous_norm_is_gamma_opt(control, plant):
    design = scenario(plant).design
    loop = design.local_loop()
    assert isinstance(loop, control.StateSpace) and loop.isctime(strict=True)
    assert control.norm(loop) ** 2 == pytest.approx(design.gamma_opt_sq, rel=1e-9)


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize(("exchange", "step_s"), [({}, 0.1), ({"hold": "zoh", "period": 0.7}, 0.7)])
def test_the_norm_at_the_tick_is_the_cost_with_no_delay(control, plant, exchange, step_s):
    design = scenario(plant, {"exchange": exchange}).design
    loop = design.local_loop(at_tick=True)
    assert loop.dt == pytest.approx(step_s)
    assert control.norm(loop) ** 2 == pytest.approx(design.gamma_alpha_sq_at_tick, rel=1e-9)


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("at_tick", [False, True])
def test_negative_feedback_closes_the_opened_loop(control, plant, at_tick):
    design = scenario(plant, {"exchange.hold": "zoh"}).design
    opened = design.local_loop(opened=True, at_tick=at_tick)
    closed = control.feedback(opened, np.eye(opened.ninputs))
    np.testing.assert_allclose(closed.A, design.local_loop(at_tick=at_tick).A, atol=1e-12)


def test_the_opened_loop_with_a_sensor_is_the_plant_and_python_controls_own_lqg(control):
    A, Bw, Bu, Cz, Dzu = (np.array(matrix, float) for matrix in VEHICLE.values())
    Cy = np.array([[1.0, 0]])
    K, _, _ = control.lqr(A, Bu, Cz.T @ Cz, Dzu.T @ Dzu, Cz.T @ Dzu)
    L, _, _ = control.lqe(A, Bw, Cy, 1, 0.01)
    expected = control.ss(A - Bu @ K - L @ Cy, L, K, 0) * control.ss(A, Bu, Cy, 0)
    opened = scenario(SENSOR).design.local_loop(opened=True)
    np.testing.assert_allclose(opened([0.3j, 1j, 5j]), expected([0.3j, 1j, 5j]), rtol=1e-8)
    assert control.margin(opened)[1] == pytest.approx(control.margin(expected)[1])


def test_the_kinds_loops_add_up_to_the_cost_with_no_constraint(control):
    design = scenario(KINDS, {"exchange.penalty": 3}).design
    costs = [control.norm(design.local_loop(kind, at_tick=True)) ** 2 for kind in ("car", 1)]
    assert np.dot([2, 3], costs) == pytest.approx(design.no_constraint, rel=1e-9)
    assert [design.local_loop(agent=agent).state_labels[1] for agent in (1, 2)] == ["x2", "estimate of x1"]


@pytest.mark.parametrize("sensor", [{}, {"plant.Cy": 1, "plant.V": "b / 10"}])
def test_unlike_and_unstable_agents_each_have_their_own_loop(control, sensor):
    design = scenario(UNLIKE, sensor).design
    costs = [control.norm(design.local_loop(agent=agent, at_tick=True)) ** 2 for agent in range(3)]
    assert sum(costs) == pytest.approx(design.no_constraint, rel=1e-9)

    # The scalar Riccati equations have closed forms.
    a, b, V = 0.3, 3, 0.3
    X = 2 * (a + np.sqrt(a**2 + b**2 / 2)) / b**2
    P = V * (a + np.sqrt(a**2 + 1 / V)) if sensor else 0
    assert control.norm(design.local_loop(agent=2)) ** 2 == pytest.approx(X + P * (b * X) ** 2 / 2, rel=1e-9)


def test_signals_have_the_users_names(control):
    names = {"plant.state_names": ["gap (p.u.)", "gap (p.u.)"], "plant.input_names": "thrust (N)"}
    design = scenario(SENSOR, names).design
    loop = design.local_loop()
    assert (loop.input_labels, loop.output_labels) == (["w[0]", "v[0]"], ["z[0]", "z[1]", "z[2]"])
    assert loop.state_labels[:3] == ["gap (p_u_)", "gap (p_u_)'", "estimate of gap (p_u_)"]
    opened = design.local_loop(opened=True)
    assert (opened.input_labels, opened.output_labels) == (["thrust (N)"], ["returned thrust (N)"])


@pytest.mark.parametrize(
    ("settings", "choice", "words"),
    [
        (KINDS, {}, "a `kind` from: car, tank"),
        (KINDS, {"kind": "bus"}, "The kinds are: car, tank"),
        (KINDS, {"kind": 2}, "no such kind"),
        (KINDS, {"kind": "car", "agent": 2}, 'kind is "tank"'),
        (UNLIKE, {}, "Give `agent`, from 0 to 2"),
        ({}, {"agent": 4}, "agent = 4"),
        ({}, {"kind": "car"}, "leave out `kind`"),
    ],
)
def test_a_wrong_choice_is_refused(settings, choice, words):
    with pytest.raises(h2coord.ScenarioError, match=words):
        scenario(settings).design.local_loop(**choice)


def test_a_singular_problem_has_a_loop_only_at_the_tick(control):
    design = scenario({"plant.Cz": [[3, 0], [0, 1]], "plant.Dzu": 0, "exchange.hold": "zoh"}).design
    with pytest.raises(h2coord.ScenarioError, match="give at_tick=True"):
        design.local_loop()
    assert np.abs(design.local_loop(at_tick=True).poles()).max() < 1


def test_a_stored_design_says_how_to_get_its_loop(control):
    result = run()
    for design in (result.design, pickle.loads(pickle.dumps(h2coord.design(BASE)))):
        with pytest.raises(h2coord.ScenarioError, match=r"h2coord.design\(result.scenario\)"):
            design.local_loop()
    assert control.norm(h2coord.design(result.scenario).local_loop()) ** 2 == pytest.approx(result.design.gamma_opt_sq)


def test_python_control_is_needed_only_for_the_loop():
    code = """
import sys, h2coord
design = h2coord.design("demo")
design._repr_html_(), h2coord.limit("demo", "delay")._repr_html_()
print({"control", "matplotlib"} & set(sys.modules))
sys.modules["control"] = None
design.local_loop()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=100)
    assert done.stdout == "set()\n"
    assert done.stderr.endswith("needs python-control. Install it with `pip install control`.\n")
