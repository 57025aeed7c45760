"""The pytest plugin, and steering a run through its handle."""

import asyncio
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import alive, run, scenario

import h2coord
from h2coord.testing import assert_constraint_holds, assert_cost_below, assert_cost_matches

ZMQ = {"run.transport": "zmq"}
CONTINUE = {"agents.on_lost": "continue", "agents.weights": [1, 2, 3, -4], "run.duration": 100}


def test_live_state_is_exact_at_a_pause(swarm):
    running, expected = swarm(scenario(ZMQ)), run()
    for time in (0.7, 12.3, 12.4):
        state, point = running.run_until(time), round(time / 0.1)
        assert state.time == state.measured_time == pytest.approx(time)
        np.testing.assert_allclose(state.x, expected.traces.x[point], atol=1e-12)
        np.testing.assert_allclose(state.u, expected.traces.u[point - 1], atol=1e-12)
    assert running.state().cost == pytest.approx(expected.traces.cost[100:124].mean())
    assert running.wait().cost.measured == pytest.approx(expected.cost.measured, rel=1e-12)


def test_steering_equals_the_same_changes_in_a_scenario(swarm):
    running = swarm(scenario(ZMQ))
    running.run_until(10.1)
    running.cut([1, 2], "downlink")
    assert running.run_until(15.1).age[1] > 5
    running.heal(range(1, 3))
    running.impair("downlink", loss="30%", latency=0.35)
    result = running.wait()
    link = {
        "outages": {"agents": [1, 2], "start": 10.1, "end": 15.1},
        "changes": {"at": 15.1, "loss": 0.3, "latency": 0.35},
    }
    assert result.cost.measured == pytest.approx(run({"network.downlink": link}).cost.measured, rel=1e-10)
    assert [event["kind"] for event in result.events] == ["cut", "healed", "impaired"]


def test_bad_steering_is_refused_and_the_run_goes_on(swarm):
    running = swarm(scenario())
    for mistake, message in [
        (lambda: running.impair(los=0.1), "Did you mean loss"),
        (lambda: running.cut(9), "0 to 3"),
        (lambda: running.run_until(99), "ends at 40"),
        (lambda: running.revive(0), "not lost"),
    ]:
        with pytest.raises(h2coord.ScenarioError, match=message):
            mistake()
    assert running.wait().status == "completed"
    with pytest.raises(h2coord.RunFailedError, match="already ended"):
        running.cut()


def test_by_default_a_killed_agent_aborts_the_run(swarm):
    running = swarm(scenario(ZMQ))
    running.run_until(20)
    running.kill(1)
    with pytest.raises(h2coord.RunFailedError, match=r"agent 1\) was killed"):
        running.wait()


@pytest.mark.parametrize("transport", ["zmq", "mqtt"])
def test_the_survivors_of_a_kill_recover_the_constraint(swarm, transport):
    running = swarm(scenario(CONTINUE, {"run.transport": transport}))
    victim = psutil.Process(running.run_until(20.1).pids[2])
    running.kill(2)
    assert (alive([victim]), running.state().absent) == ([], [2])
    result = running.wait()
    assert_constraint_holds(result, after=60)
    assert result.constraint.max > 0.01
    scheduled = run(CONTINUE, {"agents.departures": {"agents": 2, "at": 20.1}})
    np.testing.assert_allclose(result.agents.measured, scheduled.agents.measured, rtol=1e-9)
    assert "lost" in result.cost.why_not_predicted


def test_the_survivors_cost_what_their_renormalised_weights_say():
    result = run(CONTINUE, {"agents.departures": {"agents": 3, "at": 5}, "run.duration": 3000, "run.warmup": 30})
    smaller = scenario({"agents.count": 3, "agents.weights": [1, 2, 3]}).design
    expected = smaller.weights**2 * 6 + (1 - smaller.weights**2) * smaller.gamma_alpha_sq_at_tick
    np.testing.assert_array_less(np.abs(result.agents.measured[:3] - expected), 4 * result.agents.stderr[:3])
    assert np.isnan(result.agents.measured[3])


def test_a_scheduled_absence_is_reproducible_and_can_end():
    away = CONTINUE | {"agents.departures": [{"agents": [0, 2], "at": 12, "back": 50}]}
    result = run(away)
    assert run(away, ZMQ, {"run.workers": 3}).cost.measured == pytest.approx(result.cost.measured, rel=1e-9)
    assert np.isnan(result.traces.x[120:500, [0, 2]]).all()
    assert result.traces.u_bar_peak[450:500].max() < 1e-9
    assert_constraint_holds(result, after=90)


def test_on_the_real_clock_an_agent_can_come_back(swarm):
    # A long tick, since a broadcast that the machine holds up for half of one breaks the constraint anew.
    real = {"run.clock": "real", "run.speed": 10, "run.tick": 1, "run.duration": 10**4, "exchange": {"delay": 3}}
    running = swarm(scenario(ZMQ, CONTINUE, real))
    running.run_until(3)
    running.kill(1)
    running.revive(1)
    back = running.state().time
    state = running.wait_for(lambda state: state.measured_time > back + 20 and state.u_bar < 1e-6, timeout=60)
    assert np.isfinite(state.x[1]).all()
    assert state.u[1] != 0
    assert [event["kind"] for event in running.stop().events] == ["lost", "returned"]


@pytest.mark.asyncio
async def test_from_an_async_test(swarm):
    runs = [swarm(scenario(ZMQ, {"run.duration": 300, "run.seed": seed})) for seed in (1, 2)]
    assert (await runs[0].run_until_async(5)).paused
    for result in await asyncio.gather(*(running.wait_async() for running in runs)):
        assert_cost_matches(result)


def test_the_fixture_tears_down_after_a_failure():
    Path("test_theirs.py").write_text("""
import psutil
def test_fails(swarm):
    swarm("demo").run_until(1)
    assert len(psutil.Process().children(recursive=True)) == 0, "as planned"
def test_nothing_is_left():
    assert not psutil.Process().children(recursive=True)
""")
    shown = subprocess.run([sys.executable, "-m", "pytest", "-q"], capture_output=True, text=True).stdout
    assert "as planned" in shown
    assert "1 failed, 1 passed" in shown


def test_the_assertions_say_what_went_wrong():
    lossy = run({"network.partitions": {"agents": 1, "start": 20, "end": 25}})
    for check, message in [
        (lambda: assert_cost_matches(run({"exchange.trigger": 1})), "no exact prediction, because when an agent"),
        (lambda: assert_cost_matches(lossy, 1000), "below the expected 1000, and 4 standard errors allow"),
        (lambda: assert_cost_below(lossy, 1), "not below 1.*no exchange 24.*dearest agent"),
        (lambda: assert_constraint_holds(lossy), r"from t = 20\.3 s.*25 reports"),
        (lambda: assert_constraint_holds(lossy, after=50), "Nothing to check"),
        (lambda: assert_cost_below(h2coord.run("naive", {"run.transport": "inprocess"}), 1e99), "diverged"),
    ]:
        with pytest.raises(AssertionError, match=message):
            check()
    assert_cost_below(lossy, 1000)


def test_steering_leaves_later_faults_in_place(swarm):
    link = {"outages": {"agents": 3, "start": 30, "end": 35}, "changes": {"at": 25, "loss": 0.5}}
    running = swarm(scenario({"network.downlink": link}))
    running.run_until(10.1)
    running.cut(3)
    running.impair("downlink", loss=0.1)
    running.run_until(21.1)
    running.heal(3)
    result = running.wait()
    cut = {"agents": 3, "start": 10.1, "end": 21.1}
    both = {"outages": [link["outages"], cut], "changes": [link["changes"], {"at": 10.1, "loss": 0.1}]}
    scheduled = run({"network.downlink": both, "network.uplink.outages": cut})
    np.testing.assert_array_equal(result.traces.age, scheduled.traces.age)
    assert result.traces.age[349, 3] > 4.5


def test_heal_ends_a_scheduled_outage_and_a_scheduled_end_does_not_heal_a_cut(swarm):
    outages = [{"agents": 1, "start": 5}, {"agents": 2, "start": 22, "end": 24}]
    running = swarm(scenario({"network.downlink.outages": outages}))
    running.run_until(20)
    running.cut(2, "downlink")
    running.heal(1)
    ages = running.run_until(30).age
    assert ages[1] < 1 < 9 < ages[2]
    shaded = running.stop().figures()["age"].axes[0].patches
    assert sorted((span.get_x(), span.get_x() + span.get_width()) for span in shaded) == [(5, 20), (20, 30), (22, 24)]


def test_no_assertion_passes_on_a_run_that_failed_diverged_or_grows():
    with pytest.raises(h2coord.RunFailedError) as failure:
        run({"exchange.law": "parts:Faulty"})
    diverged = h2coord.run("naive", {"run.transport": "inprocess"})
    for result, status in ((failure.value.result, "failed"), (diverged, "diverged")):
        for check in (assert_constraint_holds, assert_cost_matches, assert_cost_below):
            with pytest.raises(AssertionError, match=status):
                check(result, 1e99)
    with pytest.raises(AssertionError, match="cost grows"):
        assert_cost_below(run({"exchange.law": "naive", "exchange.delay": 0.8, "run.duration": 100}), 1e99)


def test_a_run_with_no_noise_must_match_to_rounding():
    result = run({"agents.noise": 0, "agents.x0": np.arange(8).reshape(4, 2), "run.warmup": 0})
    assert_cost_matches(result)
    with pytest.raises(AssertionError, match="rounding allows"):
        assert_cost_matches(result, 1.001 * result.cost.measured)


def test_a_fault_that_is_steered_in_keeps_the_links_other_settings(swarm):
    steered = swarm(scenario({"network.downlink.shared": True}))
    steered.impair("downlink", loss=0.3)
    result = steered.wait()
    assert result.messages.downlink.dropped.loss > 0
    assert result.constraint.kept
