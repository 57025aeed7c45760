"""A controller's saved state, missing readings, and counts of ticks that are wrong or large."""

import json

import numpy as np
import pytest
from support import VEHICLE, scenario

import h2coord

LAWS = {
    "paper": {},
    "hold and sensor": {"exchange.hold": "zoh", "plant.Cy": "I", "plant.V": 0.1},
    "trigger": {"exchange.trigger": 0.5, "agents.total": 1, "agents.limits": {"high": 0.8}},
    "kinds and penalty": {"kinds": [{"count": 2, "plant": VEHICLE}] * 2, "plant": None, "exchange.penalty": 2},
    "price": {"exchange.law": "price", "agents.total": 1, "agents.limits": {"high": 0.8}},
}


def wave(tick, agent):
    return [np.sin(0.07 * tick + 2 * agent), np.cos(0.05 * tick * (agent + 1))]


def drive(keys, ticks=80, first=0, before_tick=None, before_act=None, reading=wave, **aggregator_options):
    """Returns the inputs by tick and agent. The hooks may replace controllers, or feed the aggregator."""
    law = h2coord.export(scenario(keys), "law.json", overwrite=True)
    controllers = [h2coord.Controller.load(law, agent, tick=first) for agent in range(4)]
    aggregator = h2coord.Aggregator.load(law, tick=first, **aggregator_options)
    inputs = np.zeros((ticks, 4))
    for tick in range(ticks):
        if before_tick:
            before_tick(tick, controllers, aggregator)
        for controller in controllers:
            aggregator.receive(controller.observe(reading(tick, controller.agent)))
        for broadcast in aggregator.step():
            for controller in controllers:
                controller.receive(broadcast)
        if before_act:
            before_act(tick, controllers, aggregator)
        for controller in controllers:
            inputs[tick, controller.agent] = controller.act()[0]
    return inputs


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("hook", ["before_tick", "before_act"])
def test_a_controller_goes_on_from_its_saved_state_as_if_nothing_had_happened(name, hook):
    def restart(tick, controllers, aggregator):
        state = json.loads(json.dumps(controllers[1].state(), allow_nan=False))
        controllers[1] = h2coord.Controller.load("law.json", agent=1, state=state)

    undisturbed = drive(LAWS[name], 30)
    assert (drive(LAWS[name], 30, **{hook: restart}) == undisturbed).all() and undisturbed[:, 1].any()


def test_a_state_that_is_foreign_damaged_or_from_later_is_refused():
    controller = h2coord.Controller(scenario(), 1, tick=50)
    state = controller.state()
    assert h2coord.Controller(scenario(), 1, tick=60, state=state).tick == 60
    for keys, agent, tick, given, why in [
        ({}, 2, 0, state, "not saved by agent 2"),
        ({"exchange.delay": 0.4}, 1, 0, state, "under this law"),
        ({}, 1, 0, "state.json", "not saved"),
        ({}, 1, 0, state | {"law": {}}, "damaged"),
        ({}, 1, 0, state | {"controller": state["controller"] | {"estimate": 3}}, "another size"),
        ({}, 1, 40, state, "after tick=40"),
        ({}, 1, 10**9, state, "too old"),
    ]:
        with pytest.raises(h2coord.ScenarioError, match=why):
            h2coord.Controller(scenario(keys), agent, tick=tick, state=given)


@pytest.mark.parametrize("name", ["paper", "hold and sensor", "price"])
def test_a_missing_reading_is_the_models_prediction_and_keeps_the_total(name):
    inputs = drive(LAWS[name], reading=lambda tick, agent: None if 20 <= tick < 26 and agent else wave(tick, agent))
    np.testing.assert_allclose(inputs[3:].sum(axis=1), LAWS[name].get("agents.total", 0), atol=1e-9)

    law = scenario(LAWS[name])
    controller = h2coord.Controller(law, 0)
    controller.observe([1, 2])
    before = controller.estimate
    controller.hold(0.5)
    controller.observe(None)
    assert controller.estimate == pytest.approx(law.discrete.step.A @ before + 0.5 * law.discrete.step.Bu[:, 0])


def test_a_tick_that_is_left_out_after_a_bad_reading_is_warned_of(caplog):
    controller = h2coord.Controller(scenario(), 0)
    for follow_up, warns in ((None, False), ([1, 0], True)):
        with pytest.raises(ValueError, match=r"observe\(None\)"):
            controller.observe([np.nan, 0])
        controller.observe(follow_up)
        controller.act()
        assert ("now lags the others" in caplog.text) == warns


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("first", [2**31 - 8, 2**45])
def test_the_count_of_ticks_may_be_large(name, first):
    def lose_agent_3(tick, controllers, aggregator):
        if tick == 0:
            receive = aggregator.receive
            aggregator.receive = lambda report: receive(None if report and report["agent"] == 3 else report)

    expected = drive(LAWS[name], 30, first=8, before_tick=lose_agent_3)
    np.testing.assert_allclose(drive(LAWS[name], 30, first, lose_agent_3), expected, atol=1e-12)


@pytest.mark.parametrize("stamp", [2, 4, 20, 60])
def test_a_report_left_over_from_an_earlier_run_displaces_no_real_one(stamp, caplog):
    def left_over(tick, controllers, aggregator):
        if tick == 0:
            aggregator.receive({"agent": 1, "stamp": stamp, "x": [5, 0], "f": [0, 0]})

    assert (drive({}, before_tick=left_over) == drive({})).all()
    assert f"Agent 1's report is stamped {stamp}" in caplog.text


def test_a_left_over_report_does_not_close_the_round_while_the_real_one_is_on_its_way():
    aggregator = h2coord.Aggregator(scenario({"agents.count": 1}))
    aggregator.receive({"agent": 0, "stamp": 10, "x": [5, 0], "f": [0, 0]})
    broadcasts = []
    for tick in range(14):
        if tick % 2:
            aggregator.receive({"agent": 0, "stamp": tick - 1, "x": [1, 0], "f": [0, 0]})
        broadcasts += aggregator.step()
    assert [broadcast["x"] for broadcast in broadcasts] == [[1, 0]] * 7


@pytest.mark.parametrize(("keys", "options"), [({"exchange.forget": 1}, {}), ({}, {"forget": 1})])
def test_an_exported_aggregator_drops_a_dead_device(keys, options):
    def die(tick, controllers, aggregator):
        if tick == 20:
            del controllers[0]

    keys = keys | {"agents.total": 2}
    assert abs(drive({"agents.total": 2}, 300, before_tick=die)[-1].sum() - 2) > 0.1
    assert drive(keys, 300, before_tick=die, **options)[-20:].sum(axis=1) == pytest.approx(2, abs=1e-9)
