"""The closed forms for a faulty network, and the search for a limit."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from oracle import expected_costs, reports_in_averages
from support import run, scenario

import h2coord
from h2coord.sweeps.closed_form import long_run_cost
from h2coord.theory.tolerable import first_crossing

WEIGHTS = np.array([1, -2, 0.5]) / np.sqrt(5.25)
NOISE = np.array([1, 3, 2])
PERIOD = 2
DELAY = 3


def first_uses(agent, fates, downlink_loss, ages, needs_report):
    """The chance of each age at which a round's news is first used, following every fate of the next 40 rounds."""
    chances = {(not needs_report, math.inf): 1.0}
    for later in range(40):
        following = Counter()
        for ((was_reported, first), chance), (arrived, fate) in itertools.product(chances.items(), fates.items()):
            is_reported = was_reported or arrived[agent]
            age = later * PERIOD + ages[all(arrived)] if is_reported and any(arrived) else math.inf
            following[is_reported, min(first, age)] += chance * fate * (1 - downlink_loss)
            following[is_reported, first] += chance * fate * downlink_loss
        chances = following
    return [(first, chance) for (_, first), chance in chances.items() if first < math.inf]


def by_enumeration(design, fates, downlink_loss, ages, acknowledge):
    """An agent's own news saves it something, and the same news in the average costs everyone their share of that."""
    powers = [np.linalg.matrix_power(design.step.A, age) for age in range(100)]
    news = sum(power @ design.covariance @ power.T for power in powers[:PERIOD])
    savings = [np.sum((design.X_bar - design.X_hat) * (power @ news @ power.T)) / (0.1 * PERIOD) for power in powers]

    def saving(agent, needs_report):
        return sum(chance * savings[age] for age, chance in first_uses(agent, fates, downlink_loss, ages, needs_report))

    costs = [6 - saving(agent, acknowledge) + WEIGHTS[agent] ** 2 * saving(agent, True) for agent in range(3)]
    return NOISE**2 @ costs


@pytest.mark.parametrize(
    ("losses", "downlink_loss", "deadline", "acknowledge"),
    [
        ([0.1, 0.4, 0.2], 0, 9, False),
        ([0.1, 0.4, 0.2], 0.3, 6, True),
        ([0.3, 0, 0.3], 0.2, 1, False),
        ("shared", 0.2, 6, False),
    ],
)
def test_lost_reports_by_enumeration(losses, downlink_loss, deadline, acknowledge):
    if losses == "shared":
        uplink = {"loss": 0.3, "shared": True}
        fates = {(True,) * 3: 0.7, (False,) * 3: 0.3}
    else:
        uplink = {"overrides": [{"agents": [agent], "loss": loss} for agent, loss in enumerate(losses)]}
        patterns = itertools.product([False, True], repeat=3)
        fates = {arrived: np.where(arrived, 1 - np.array(losses), losses).prod() for arrived in patterns}
    found = scenario(
        {"agents": {"weights": WEIGHTS.tolist(), "noise": NOISE.tolist()}},
        {"network": {"uplink": uplink | {"latency": 0.05}, "downlink": {"loss": downlink_loss, "latency": 0.3}}},
        {"exchange.deadline": deadline / 10, "exchange.acknowledge": acknowledge},
    )
    # By whether the round is complete: when it closes, the way down, and then the next tick.
    ages = {True: max(DELAY, 4), False: max(DELAY, deadline + 3)}
    expected = by_enumeration(found.discrete, fates, downlink_loss, ages, acknowledge)
    assert long_run_cost(found) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("acknowledge", [False, True])
def test_a_run_with_stale_reports_by_brute_force(acknowledge):
    keys = {"network.uplink.loss": 0.5, "exchange.acknowledge": acknowledge, "run.log_messages": True}
    found = scenario(keys, {"run.duration": 3, "run.warmup": 1, "exchange.deadline": 0.1})
    result = h2coord.run(found)
    exact = expected_costs(found, result.traces.age, reports_in_averages(found, result))
    np.testing.assert_allclose(result.agents.predicted, exact, rtol=1e-9)


@pytest.mark.parametrize("latency", [0.05, 0.15])
def test_with_no_period_and_no_delay_a_round_waits_for_one_tick(latency):
    keys = {"exchange": {"delay": 0}, "network.uplink.latency": latency, "run.warmup": 30}
    assert long_run_cost(scenario(keys)) == pytest.approx(run(keys).cost.predicted, rel=1e-6)


@pytest.mark.parametrize("centre", [0.0107, 0.3, 5])
def test_a_dip_that_is_below_zero_only_between_two_tries_is_the_first_crossing(centre):
    def margin(value):
        return 1 - 1.0001 * math.exp(-(math.log(value / centre) ** 2) / 0.1)

    expected = centre * math.exp(-math.sqrt(0.1 * math.log(1.0001)))
    assert first_crossing(margin, None, 9) == pytest.approx(expected, rel=1e-9)
