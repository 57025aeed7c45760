"""The shipped applications do what they say."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import REFERENCE

import h2coord

IN_PROCESS = {"run.transport": "inprocess"}
OFFSETS = np.array([10, 5, 0, -5, -10.0])


def reference_acceleration(t):
    """The platoon example's two manoeuvres."""
    if 30 <= t < 40:
        return 1
    if 80 <= t < 85:
        return -3
    return 0


def test_positions_and_thrusts_are_those_of_vehicles_21_under_law_26():
    kappa0 = 1.5
    kappa1 = 0.8
    period = 0.5
    x0 = np.array([[1, 0], [0, -1], [2, 0.5], [-1, 0], [0.5, 2]])
    settings = {
        "platoon.kappa0": kappa0,
        "platoon.kappa1": kappa1,
        "agents.x0": x0,
        "agents.noise": 0,
        "run.duration": 90,
    }
    result = h2coord.run("platoon", settings)
    f1, f2 = result.design.gain[0]
    traces = result.traces

    def thrust(state, sampled, r_acceleration):
        p, v, r = np.split(state, [5, 10])
        p_k, v_k, _ = np.split(sampled, [5, 10])
        local = r_acceleration + (kappa0 - f1) * OFFSETS - kappa0 * (p - r[0]) - kappa1 * (v - r[1])
        return local + f1 * (p_k - p_k.mean()) + f2 * (v_k - v_k.mean())

    def motion(t, state, sampled, r_acceleration):
        return [*state[5:10], *thrust(state, sampled, r_acceleration), state[11], r_acceleration]

    # The positions and speeds of five vehicles, and then of the reference.
    state = np.concatenate([OFFSETS + x0[:, 0], 20 + x0[:, 1], [0, 20]])
    states = []
    thrusts = []
    times = np.linspace(0, period, 11)
    for start in np.arange(0, 90, period):
        held = (state, reference_acceleration(start))
        path = solve_ivp(motion, (0, period), state, "DOP853", times, args=held, rtol=1e-12, atol=1e-12).y.T
        state = path[-1]
        states.extend(path[:-1])
        thrusts += [thrust(point, *held) for point in path[:-1]]
    np.testing.assert_allclose(np.hstack([traces.position, traces.speed, traces.reference[:, :2]]), states, atol=1e-7)
    np.testing.assert_allclose(traces.thrust, thrusts, atol=1e-7)

    def equation_23(t, error):
        return [error[1], -kappa0 * error[0] - kappa1 * error[1]]

    centre = solve_ivp(equation_23, (0, 90), x0.mean(axis=0), "DOP853", traces.t, rtol=1e-12, atol=1e-12).y[0]
    np.testing.assert_allclose(traces.position.mean(axis=1) - traces.reference[:, 0], centre, atol=1e-9)


def test_under_noise_the_centre_of_mass_obeys_23_whatever_the_law_does():
    settings = IN_PROCESS | {"run.duration": 8000, "run.tick": 0.5, "run.trace_points": 10**5}
    errors = []
    for law in ("optimal", "none"):
        traces = h2coord.run("platoon", settings | {"exchange.law": law}).traces
        centre_error = traces.position.mean(axis=1) - traces.reference[:, 0]
        errors.append(centre_error[100:])
    np.testing.assert_allclose(*errors, atol=1e-9)
    batches = np.mean(np.reshape(errors[0] ** 2, (50, -1)), axis=1)
    assert abs(batches.mean() - 0.3**2 / 5 / 2) < 4 * batches.std(ddof=1) / np.sqrt(50)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"platoon.offsets": [0, 5, 10]}, "sum to zero. Subtract 5"),
        ({"platoon.offsets": [1, 1, -2]}, "share a place"),
        ({"agents.count": 3}, "lists 5 vehicles"),
        ({"agents.weights": [1, 2, 3, 4, 5]}, "equal masses"),
        ({"platoon.kappa1": 0}, "above zero"),
        ({"plant.A": -1}, "Keep one"),
    ],
)
def test_a_platoon_outside_section_v_is_refused(overrides, message):
    with pytest.raises(h2coord.ScenarioError, match=message):
        h2coord.load("platoon", overrides)


def test_the_wind_farms_loads_fall_while_its_power_stays_fixed():
    assert h2coord.load("wind-farm").plant == h2coord.load(REFERENCE / "wind-farm.toml").plant
    together = h2coord.run("wind-farm", IN_PROCESS | {"exchange.law": "optimal"}).traces
    alone = h2coord.run("wind-farm", IN_PROCESS | {"exchange.law": "none"}).traces
    loads = [1, 3]
    assert (together.x.std(axis=(0, 1)) < 0.7 * alone.x.std(axis=(0, 1)))[loads].all()
    assert np.abs(together.u.sum(axis=1)).max() < 1e-12 < 0.5 < together.u.std()


def test_the_grids_total_set_point_is_fixed_in_megawatts():
    result = h2coord.run("power-grid", IN_PROCESS)
    megawatts = result.traces.u[..., 0] / 100 * result.scenario["agents"]["weights"]
    assert np.abs(megawatts.sum(axis=1)).max() < 1e-12 < 1 < megawatts.std()


@pytest.mark.slow
def test_the_wind_farms_radio_has_a_best_period_and_its_runs_meet_the_theory():
    periods = [0.2, 0.4, 2]
    sweep = h2coord.sweep("wind-radio", {"exchange.period": periods})
    assert (np.abs(sweep["measured"] - sweep["theory"]) < 4 * sweep["stderr"]).all()
    assert periods[sweep["measured"].argmin()] == periods[sweep["theory"].argmin()] == 0.4
    (exact,) = [line for line in sweep.figures()["cost"].axes[0].lines if line.get_label() == "exact"]
    assert np.array_equal(exact.get_ydata(), sweep["theory"])
    assert h2coord.limit("wind-radio", "period", 0.2).best == pytest.approx(0.4)
