"""The inverse question, checked by designing at its answer."""

import json

import numpy as np
import pytest
from support import BASE, cli, scenario

import h2coord

RESONANT = {
    "plant.A": [[0, 1], [-25, -0.05]],
    "plant.Cz": [[1, 0], [0, 0]],
    "plant.Dzu": [0, 1],
    "exchange": {"hold": "zoh"},
}


def share(*overrides):
    design = scenario({"run": {}}, *overrides).design
    return (design.gamma0_sq - design.gamma_alpha_sq) / (design.gamma0_sq - design.gamma_opt_sq)


@pytest.mark.parametrize("hold", ["optimal", "zoh"])
@pytest.mark.parametrize(
    ("quantity", "others"), [("delay", {}), ("delay", {"period": 0.2}), ("period", {"delay": 0.1})]
)
def test_the_answer_keeps_exactly_the_share(quantity, others, hold):
    exchange = {"exchange": {"hold": hold, **others}}
    value = h2coord.limit(BASE, quantity, "60%", exchange).value
    below, above = (share(exchange, {f"exchange.{quantity}": round(value, 3) + step}) for step in (-0.001, 0.001))
    assert below > 0.6 > above


def test_the_highest_loss_by_simulation():
    found = h2coord.limit(BASE, "loss", 0.4)
    result = h2coord.run(scenario({"network.downlink.loss": found.value, "agents.count": 3000, "run.duration": 200}))
    expected = 6 + 2999 * (6 - 0.4 * (6 - result.design.gamma_opt_sq))
    assert abs(result.cost.measured - expected) < 4 * result.cost.stderr < 0.01 * expected


@pytest.mark.slow
def test_an_oscillatory_plant_gives_the_first_crossing():
    # Fine steps where the hold loses its grip, at half the mode's cycle: 0.628 s.
    periods = np.r_[20:600:20, 600:650, 660:2000:20] / 1000
    shares = np.array([share(RESONANT, {"exchange.period": period}) for period in periods])
    for keep, recovers in ((0.75, False), (0.6, True), (0.5, True), (0.3, False), (0.1, True)):
        first = np.argmax(shares < keep)
        assert (shares[first:].max() > keep) == recovers
        assert periods[first - 1] < h2coord.limit(BASE, "period", keep, RESONANT).value < periods[first]


def test_a_share_out_of_reach_and_a_network_with_no_closed_form():
    printed = json.loads(cli("limit", "demo", "loss", "--keep=99%", "--json").stdout)
    assert printed["value"] is None
    assert printed["best_share"] == pytest.approx(share({"exchange.period": 0.5}))
    with pytest.raises(h2coord.ScenarioError, match="only independent loss and constant latency"):
        h2coord.limit("wireless", "delay")
    with pytest.raises(h2coord.ScenarioError, match="80%"):
        h2coord.limit("demo", "delay", 80)


@pytest.mark.parametrize(
    ("quantity", "key"),
    [("loss", "downlink.loss"), ("uplink.loss", "uplink.loss"), ("uplink.latency", "uplink.latency")],
)
def test_the_price_law_sends_a_fault_of_the_network_to_a_sweep(quantity, key):
    with pytest.raises(h2coord.ScenarioError, match=f"cannot find a .* price law.* --vary network.{key}=") as refusal:
        h2coord.limit("demo", quantity, "80%", {"exchange.law": "price"})
    assert "--set network=" not in str(refusal.value)
