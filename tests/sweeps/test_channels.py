"""The long-run cost on a medium or with retries, and the limits and the best period that follow."""

import itertools
import json
from collections import Counter

import numpy as np
import pytest
from support import BASE, cli, run, scenario

import h2coord
from h2coord.report.sweep_answer import answer
from h2coord.sweeps.closed_form import long_run_cost
from h2coord.sweeps.contention import chance_of_empty_round
from h2coord.sweeps.pooling import pool

ALOHA = {"network.uplink.medium": {"access": "aloha", "slot": 0.02}, "exchange.acknowledge": True}


def share(*overrides):
    loaded = scenario(*overrides)
    design = loaded.design
    full_benefit = (loaded.agents.count - 1) * (design.gamma0_sq - design.gamma_opt_sq)
    return (design.no_exchange - long_run_cost(loaded)) / full_benefit


@pytest.mark.parametrize(("count", "slots", "loss"), [(1, 3, 0), (2, 1, 0), (4, 3, 0), (5, 4, 0.3), (3, 9, 0.5)])
def test_the_chance_of_an_empty_round_by_counting_every_draw(count, slots, loss):
    draws = itertools.product(range(slots), repeat=count)
    expected = np.mean([loss ** list(Counter(draw).values()).count(1) for draw in draws])
    assert chance_of_empty_round(count, slots, loss) == pytest.approx(expected, abs=1e-12)


def test_the_chance_of_an_empty_round_for_a_crowd():
    # The number of lone reports is then close to Poisson.
    lone = 12_000 * (1 - 1 / 1000) ** 11_999
    assert chance_of_empty_round(12_000, 1000, 0) == pytest.approx(np.exp(-lone), rel=1e-3)


@pytest.mark.parametrize("slot", [0.01, 0.045])
def test_tdma_acts_as_a_latency(slot):
    keys = {"network.uplink.medium": {"access": "tdma", "slot": slot}, "exchange.delay": 0.1}
    assert long_run_cost(scenario(keys)) == pytest.approx(run(keys).cost.predicted, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        # Complete rounds close on several ticks, and may overtake incomplete rounds.
        {"network.uplink.medium": {"access": "aloha", "slot": 0.1}, "exchange": {"period": 0.4, "deadline": 0.7}},
        ALOHA | {"network.uplink.medium.slot": 0.05, "network.uplink.loss": 0.1, "network.downlink.loss": 0.2},
        {"network.uplink": {"loss": 0.5, "retries": {"count": 2, "timeout": 0.1}}, "exchange.delay": 0},
        {"network.downlink": {"loss": 0.7, "retries": {"count": 2, "timeout": 0.1}}},
    ],
)
def test_the_closed_form_is_the_mean_of_the_predictions(keys):
    keys = keys | {"agents.count": 3, "run.duration": 600}
    predictions = [run(keys, {"run.seed": seed}).cost.predicted for seed in range(16)]
    error = np.std(predictions, ddof=1) / 4
    loaded = scenario(keys)
    assert abs(np.mean(predictions) - long_run_cost(loaded)) < 4 * error


@pytest.mark.parametrize("acknowledge", [False, True])
def test_collisions_are_not_independent_losses(acknowledge):
    # Two agents with two slots lose both reports or neither, which is a shared loss of one half.
    keys = {"agents.count": 2, "exchange.acknowledge": acknowledge, "network.downlink.loss": 0.2}
    on_medium = long_run_cost(scenario(keys, {"network.uplink.medium": {"access": "aloha", "slot": 0.1}}))
    shared = long_run_cost(scenario(keys, {"network.uplink": {"loss": 0.5, "shared": True}}))
    assert on_medium == pytest.approx(shared, rel=1e-10)
    independent = long_run_cost(scenario(keys, {"network.uplink.loss": 0.5}))
    assert on_medium != pytest.approx(independent, rel=1e-4)


def test_how_many_agents_can_share_a_channel():
    found = h2coord.limit(BASE, "count", "30%", ALOHA)
    assert share(ALOHA, {"agents.count": found.value}) >= 0.3 > share(ALOHA, {"agents.count": found.value + 1})
    assert str(found).startswith(f"Up to {found.value} agents can share this channel")
    assert h2coord.limit(BASE, "count", "90%", ALOHA).value is None
    assert "break the constraint" in h2coord.limit(BASE, "count", "30%", ALOHA | {"exchange.acknowledge": False}).note


@pytest.mark.slow
def test_the_period_on_a_medium_has_a_best_value_and_two_limits():
    keys = ALOHA | {"agents.count": 30}
    periods = np.arange(1, 21) / 10
    shares = np.array([share(keys, {"exchange.period": period}) for period in periods])
    found = h2coord.limit(BASE, "period", 0.15, keys)
    assert periods[0] < found.shortest < found.best < found.value < periods[-1]
    assert found.best == periods[shares.argmax()]
    assert found.best_share == pytest.approx(shares.max())
    assert [found.shortest, found.value] == periods[shares >= 0.15][[0, -1]].tolist()

    out_of_reach = h2coord.limit(BASE, "period", 0.9, keys)
    assert out_of_reach.value is None
    assert out_of_reach.best == found.best
    sweep = h2coord.sweep(BASE, {"exchange.period": [0.1, found.best, 2.0]}, overrides=keys, theory_only=True)
    assert f"the best period for this channel is {found.best:g} s." in answer(sweep, pool(sweep))


@pytest.mark.slow
def test_with_no_closed_form_the_limit_is_that_of_drawn_fates():
    keys = ALOHA | {"network.uplink.medium.access": "csma"}
    found = h2coord.limit(BASE, "count", "40%", keys)
    assert "drawn with seed 1" in found.note
    for count, is_kept in ((found.value - 2, True), (found.value + 2, False)):
        result = run(keys, {"agents.count": count, "run.duration": 600, "run.seed": 2})
        full_benefit = (count - 1) * (result.design.gamma0_sq - result.design.gamma_opt_sq)
        assert (result.cost.baseline - result.cost.predicted > 0.4 * full_benefit) == is_kept


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "only where they share a channel"),
        (ALOHA | {"exchange.trigger": 1}, "h2coord sweep"),
        (ALOHA | {"exchange.penalty": 1}, "h2coord sweep"),
        (ALOHA | {"network.uplink.outages": {"start": 1}}, "h2coord sweep"),
        (ALOHA | {"agents.weights": [1, 2, 3, 4]}, "needs to try agents.count = 2"),
    ],
)
def test_a_count_that_cannot_be_found_is_refused(keys, words):
    with pytest.raises(h2coord.ScenarioError, match=words):
        h2coord.limit(BASE, "count", 0.3, keys)


@pytest.mark.slow
def test_design_gives_the_cost_on_the_channel_or_the_reason():
    def on_network(access):
        sets = [f"--set=network.uplink.medium.access={access}", "--set=network.uplink.medium.slot=0.01"]
        return json.loads(cli("design", "demo", *sets, "--json").stdout)

    tdma = on_network("tdma")  # Its frame ends within the delay.
    assert tdma["network"]["total_cost_at_tick"] == pytest.approx(tdma["total_cost_at_tick"])
    csma = on_network("csma")["network"]
    assert csma["total_cost_at_tick"] is None
    assert "CSMA" in csma["why_no_cost"]
