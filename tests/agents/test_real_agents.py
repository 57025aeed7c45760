"""Sensors, a set-point, limits, noise for each agent, and recorded disturbances."""

from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io
import scipy.signal
from oracle import costs_by_impulses
from support import VEHICLE, assert_within_four_errors, cli, run, scenario

import h2coord
from h2coord.results import window
from h2coord.sweeps.closed_form import long_run_cost
from h2coord.theory.sampling import sample

SENSOR = {"plant.Cy": [[1, 0]], "plant.V": 0.01}
WEIGHTS = np.array([1, 2, -3, 0.5])
STEPS = {"agents.weights": WEIGHTS, "agents.total": [{"at": 12.3, "value": 200}, {"at": 30, "value": -50}]}


def test_the_filter_and_its_limit_are_python_controls():
    found = scenario(SENSOR)
    plant, ours, step, Cy = found.plant, found.discrete.filter, sample(found.plant, 0.1), np.array([[1.0, 0]])
    predicting, before, _ = control.dlqe(step.A, np.eye(2), Cy, step.W, [[0.01 / 0.1]])
    np.testing.assert_allclose(step.A @ ours.gain, predicting, rtol=1e-9)
    np.testing.assert_allclose(ours.error + ours.update, before, rtol=1e-9)
    L, P, _ = control.lqe(plant.A, plant.Bw, Cy, 1, 0.01)
    _, X, _ = control.lqr(plant.A, plant.Bu, plant.weight[:2, :2], plant.weight[2:, 2:], plant.weight[:2, 2:])
    assert found.design.gamma_opt_sq == pytest.approx(
        np.trace(0.01 * L.T @ X @ L) + np.trace(plant.Cz @ P @ plant.Cz.T)
    )
    fine = scenario(SENSOR, {"run.tick": 1e-4}).design
    assert fine.gamma_alpha_sq_at_tick == pytest.approx(fine.gamma_alpha_sq, rel=1e-4)


def test_a_precise_sensor_of_the_whole_state_costs_nothing():
    known, sensed = run(), run({"plant.Cy": "I", "plant.V": 1e-14})
    assert sensed.design.total_cost_at_tick == pytest.approx(known.design.total_cost_at_tick, rel=1e-8)
    assert sensed.design.gamma_alpha_sq == pytest.approx(known.design.gamma_alpha_sq, rel=1e-6)
    assert sensed.cost.measured == pytest.approx(known.cost.measured, rel=1e-5)
    noisy = scenario(SENSOR).design
    assert noisy.sensor_cost == pytest.approx(noisy.total_cost_at_tick - known.design.total_cost_at_tick)
    assert "The sensor adds" in cli("design", "demo", "--set=plant.Cy=[[1,0]]", "--set=plant.V=0.01").stdout


@pytest.mark.parametrize("hold", ["optimal", "zoh"])
def test_all_together_are_predicted_exactly(hold, monkeypatch):
    monkeypatch.setattr(window, "NEGLIGIBLE", 1e-30)
    agents = {"weights": WEIGHTS, "noise": [1, 2, 0, 0.5], "x0": [1, -1], "total": [{"at": 0.6, "value": 3}]}
    found = scenario(SENSOR, {"agents": agents, "exchange.hold": hold, "run.duration": 2.1, "run.warmup": 0.4})
    np.testing.assert_allclose(h2coord.run(found).agents.predicted, costs_by_impulses(found)[:-1], rtol=1e-9)


@pytest.mark.slow
def test_a_sensor_and_unequal_noise_meet_their_closed_form_under_loss():
    keys = {"agents.noise": [1, 2, 0.2, 1.5], "network": {"uplink": {"loss": 0.3}, "downlink": {"loss": 0.2}}}
    keys |= {"exchange.delay": 0.6, "run.duration": 200}
    results = [run(SENSOR, keys, {"run.seed": seed}) for seed in range(20)]
    assert_within_four_errors(run(SENSOR, keys, {"run.duration": 2000}))
    predictions = [result.cost.predicted for result in results]
    error = np.std(predictions, ddof=1) / np.sqrt(20)
    assert abs(np.mean(predictions) - long_run_cost(scenario(SENSOR, keys))) < 4 * error < 0.1


def test_many_agents_start_at_the_filters_steady_error():
    for law in ("optimal", "none"):
        result = run(SENSOR, {"agents.count": 40_000, "run.duration": 1, "run.warmup": 0, "exchange.law": law})
        error = result.agents.measured.std() * 200
        assert abs(result.cost.measured - result.cost.predicted) < 4 * error < 0.03 * result.cost.predicted
    assert result.cost.baseline == pytest.approx(result.cost.predicted, rel=1e-10)


class Copying:
    seen = []  # noqa: RUF012

    def control(self, seen):
        self.seen.append(seen)
        return seen.optimal


def test_only_estimates_leave_an_agent_and_a_law_sees_the_reading():
    Copying.seen.clear()
    true = {"agents.plants": {"agents": 1, "Bw": [0, 3]}}
    traces = run(SENSOR, true, {"exchange.law": Copying}).traces
    y, x = (np.reshape([getattr(seen, name) for seen in Copying.seen], (400, 4, -1)) for name in "yx")
    assert np.std(y - traces.x[..., :1]) == pytest.approx(np.sqrt(0.01 / 0.1), rel=4 / np.sqrt(2 * 1600))
    np.testing.assert_allclose(traces.received[3::2, 0], x[:-3:2].sum(axis=1) / 2, atol=1e-12)
    np.testing.assert_allclose(traces.u, run(SENSOR, true).traces.u, atol=1e-9)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"exchange.hold": "zoh"},
        {"exchange.law": Copying, "exchange.hold": "zoh"},
        {"exchange.law": "none"},
        {"exchange.trigger": 2, "network.uplink.loss": 0.3, **SENSOR},
        {"agents.departures": {"agents": 1, "at": 20, "back": 33}, "exchange.law": "none"},
    ],
)
def test_a_step_in_the_set_point_is_followed_from_its_first_tick(keys):
    result = run(STEPS, keys)
    traces = result.traces
    wanted = np.select([traces.t > 29.99, traces.t > 12.29], [-50, 200])
    np.testing.assert_array_equal(traces.set_point[:, 0].round(9), wanted)
    np.testing.assert_allclose(traces.total[:, 0], wanted, atol=1e-9, rtol=0)
    np.testing.assert_allclose(np.nansum(traces.u[:, :, 0] * WEIGHTS, axis=1), wanted, atol=1e-9, rtol=0)
    assert result.total.max < 1e-9


def test_the_set_points_cost_is_predicted_and_is_no_scatter():
    quiet, noisy, none = run(STEPS, {"agents.noise": 0}), run(STEPS), run(STEPS, {"exchange.law": "none"})
    assert quiet.cost.predicted == pytest.approx(quiet.cost.measured, rel=1e-10)
    assert quiet.cost.baseline == pytest.approx(quiet.cost.measured, rel=1e-10)
    alone = run({"agents.weights": WEIGHTS}).cost.predicted
    assert noisy.cost.predicted == pytest.approx(quiet.cost.measured + alone, abs=0.05)
    assert noisy.cost.stderr < 0.03 * noisy.cost.measured
    assert none.cost.predicted == pytest.approx(noisy.cost.baseline, rel=1e-10)
    assert noisy.cost.paper is noisy.cost.no_exchange is None


def test_after_a_stretch_at_the_limits_the_total_returns_by_itself():
    steps = [{"at": 10, "value": 400}, {"at": 20, "value": 8}]
    result = run({"agents.total": steps, "agents.limits": {"high": [30, 30, 30, 50]}, "run.duration": 100})
    t, total = result.traces.t, result.traces.total[:, 0]
    np.testing.assert_allclose(total[(t > 10) & (t < 19.9)], 140)
    np.testing.assert_allclose(total[t > 70], 8, atol=1e-9, rtol=0)
    assert result.total.max == pytest.approx(260)
    np.testing.assert_allclose(result.limits.agents, (result.traces.u[100:, :, 0] == [30, 30, 30, 50]).mean(axis=0))
    assert 0.11 < result.limits.share == pytest.approx(result.limits.agents.mean())
    assert result.cost.why_not_predicted == "an input reached its limit"


def test_limits_that_are_not_reached_change_nothing():
    free, wide = run(), run({"agents.limits": {"low": -100, "high": 100}})
    assert (wide.limits.reached, wide.limits.share, free.limits) == (False, 0, None)
    assert (wide.cost.measured, wide.cost.predicted) == pytest.approx((free.cost.measured, free.cost.predicted))


def test_limits_are_on_the_whole_input():
    traces = run({"plant.F_bar": [[-1, -0.5]], "agents.limits": {"low": -0.5, "high": 0.7}}).traces
    whole = traces.u[..., 0] + traces.x @ [-1, -0.5]
    assert (whole.min(), whole.max()) == pytest.approx((-0.5, 0.7))


RECORD = np.random.default_rng(3).normal(size=(40, 4)).round(2)


@pytest.mark.parametrize("staggered", [False, True])
def test_a_recorded_disturbance_is_what_the_plants_get(staggered):
    samples = RECORD[:, 0] if staggered else RECORD
    keys = {
        "agents.disturbance": {"samples": samples, "interval": 0.5},
        "agents.noise": [1, 2, 1, 1],
        "run.duration": 30,
    }
    idle = run(keys, {"exchange.law": "none", "run.workers": 3})
    w = np.roll(RECORD[:, 0], -10) if staggered else RECORD[:, 1]
    plant = scipy.signal.StateSpace(*(np.array(VEHICLE[name], float) for name in ("A", "Bw", "Cz")), np.zeros((3, 1)))
    _, z, x = scipy.signal.lsim(plant, 2 * np.resize(w.repeat(250), 15_001), np.arange(15_001) / 500, interp=False)
    np.testing.assert_allclose(idle.traces.x[:, 1], x[:-1:50], atol=1e-9)
    assert idle.agents.measured[1] == pytest.approx(np.trapezoid(np.sum(z**2, axis=1)[5000:]) / 10_000, rel=1e-5)
    controlled = run(keys)
    assert controlled.cost.baseline == pytest.approx(idle.cost.measured, rel=1e-10)
    assert controlled.cost.no_exchange is controlled.cost.predicted is controlled.cost.interval is None
    assert "is played again" in controlled.notes[-1]


def test_a_long_record_is_stored_and_each_worker_is_sent_its_part_once():
    record = np.random.default_rng(0).normal(size=(3000, 4))
    np.savez("wind.npz", wind=record)
    keys = {"agents.disturbance": {"file": "wind.npz", "interval": 0.1}, "run.duration": 20, "run.transport": "zmq"}
    first = h2coord.run(scenario(keys), out="first")
    assert record.nbytes < first.messages.wire.bytes_out < 2 * record.nbytes
    Path("wind.npz").unlink()
    np.testing.assert_array_equal(h2coord.run("first").traces.x, first.traces.x)
    assert len(first.scenario_toml) < 1.5 * record.nbytes


def rows(template):
    return "".join(template.format(t=60 * t, a=a, b=b) + "\n" for t, (a, b) in enumerate(RECORD[:8, :2].tolist()))


@pytest.mark.parametrize(
    "text",
    [
        rows("{a},{b}"),
        "time (s),north,south\n" + rows("{t},{a},{b}"),
        "# measured in May\n\nt\tw1\tw2\n" + rows("{t}\t{a}\t{b}"),
        "\ufeffZeit;A;B\r\n" + rows("{t};{a};{b}").replace(".", ","),
        "when,a,b\n" + rows("2024-05-01 12:{t},{a},{b}"),
        "time,1,2\n" + rows("{t},{a},{b}"),
        rows("{t} {a} {b}"),
    ],
)
def test_tables_as_people_save_them(text):
    Path("w.csv").write_text(text, "utf-8")
    found = scenario(
        {"agents.count": 2, "agents.disturbance": {"file": "w.csv", "interval": "1 min"}, "run.duration": None}
    )
    np.testing.assert_array_equal(found.agents.disturbance.values[:, :, 0].T, RECORD[:8, :2])
    assert found.timing.ticks == 4800
    assert "8 samples of 60 s" in found.notes[0]


def test_a_variable_may_have_its_series_in_rows():
    scipy.io.savemat("w.mat", {"w": RECORD.T, "dt": 0.5})
    found = scenario({"agents.disturbance": {"file": "w.mat", "interval": 0.5}})
    np.testing.assert_array_equal(found.agents.disturbance.values[:, :, 0], RECORD.T)


def test_weights_noise_limits_and_the_total_come_from_columns():
    Path("fleet.csv").write_text("id;rating (kW);noise;min;max\nA;2;1,5;-1;4\nB;3;0,5;-2;6\nC;1;1;0;2,5\n")
    Path("plan.csv").write_text("hour,price,power\n0,30,5\n1,31,-2\n2,29,7\n")
    agents = {
        "weights": {"file": "fleet.csv", "column": "rating"},
        "noise": {"file": "fleet.csv", "column": 3},
        "limits": {"file": "fleet.csv", "low": "min", "high": "max"},
        "total": {"file": "plan.csv", "column": "power", "interval": 2},
    }
    found = scenario({"agents": agents})
    Path("stored.toml").write_text(found.to_toml())
    for read in (found.agents, h2coord.load("stored.toml").agents):
        np.testing.assert_allclose([read.weights * read.weight_norm, read.noise], [[2, 3, 1], [1.5, 0.5, 1]])
        assert read.limits[:, :, 0].tolist() == [[-1, 4], [-2, 6], [0, 2.5]]
        assert (read.total.times_s.tolist(), read.total.values.ravel().tolist()) == ([0, 2, 4], [5, -2, 7])


def recorded(**keys):
    return {"agents.disturbance": {"file": "w.csv", "interval": 1, **keys}}


@pytest.mark.parametrize(
    ("keys", "text", "words"),
    [
        ({"plant.Cy": [[1, 0]]}, "", "the sensor's noise is missing"),
        ({"plant.V": 1}, "", "give its Cy too"),
        (SENSOR | {"plant.V": 0}, "", "positive definite"),
        (SENSOR | {"plant.F_bar": [[-1, -1]]}, "", "state 2, which Cy does not measure"),
        ({"agents.noise": [1, 2]}, "", "must be a list of 4"),
        ({"agents.noise": [1, 2, -1, 1]}, "", "agent 2's is negative"),
        ({"agents.limits": {"low": 1, "high": [2, 0, 2, 2]}}, "", "agent 1's low is above"),
        ({"agents.limits": 3}, "", "must be a table"),
        ({"agents.total": [{"at": 1, "value": [1, 2]}]}, "", "one for each input"),
        ({"agents.weights": {"file": "w.csv"}}, "a,b\n1,2\n3,4\n", "Choose one with `column`"),
        ({"agents.noise": {"file": "w.csv"}}, "1\n2\n", "2 rows for 4 agents"),
        (recorded(interval=None), "1\n2\n", "how long each sample lasts"),
        (recorded(interval=0.25), "1\n2\n", "run.tick = 0.05 would work"),
        (recorded(), "a,b\n1,2\n3,4\n6,1\n", "2 columns for 4 agents"),
        (recorded(), "t,w\n0,1\n1,\n2,3\n", "on line 3, in column 2, the cell is empty"),
        (recorded(), "t,w\n0,1\n1,nan\n2,3\n", "'nan' is not a finite number"),
        (recorded(), "t,w\n0,1\n1,2\n2,3\n5,1\n", "not evenly spaced at line 5"),
        (recorded(column="wnd"), "t,wind\n0,1\n1,2\n", "Did you mean wind"),
        (recorded(file="none.csv"), "", "Cannot read"),
    ],
)
def test_bad_input_is_refused(keys, text, words):
    Path("w.csv").write_text(text)
    with pytest.raises(h2coord.ScenarioError, match=words):
        scenario(keys)
