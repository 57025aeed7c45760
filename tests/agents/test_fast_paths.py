"""No shortcut may change a result. Speed itself is measured in benchmarks/."""

import numpy as np
import pytest
from rich.console import Console
from support import run, scenario

import h2coord
from h2coord.agents import buffer, group, products
from h2coord.cli.design_command import show_design
from h2coord.cli.terminal import show_result
from h2coord.common import matrix_powers
from h2coord.coordinator import virtual
from h2coord.laws.deviations import Deviations

LONG_DELAY = {"exchange": {"delay": 2.5}, "run.duration": 150, "run.trace_points": 500}


def assert_same(found, expected):
    keys = ["measured", "stderr"] if expected.cost.predicted is None else ["measured", "stderr", "predicted"]
    for key in keys:
        np.testing.assert_allclose(found.agents[key], expected.agents[key], rtol=1e-10)
    for name, values in expected.traces.items():
        np.testing.assert_allclose(found.traces[name], values, atol=1e-11, rtol=1e-11, err_msg=name)
    assert (found.age, found.delay) == (expected.age, expected.delay)
    assert found.messages.downlink == expected.messages.downlink


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"exchange": {"delay": 2.5, "period": 0.3, "hold": "zoh"}},
        {"network.downlink": {"loss": 0.02, "shared": True}},
        {"exchange.trigger": 1e-8, "exchange.acknowledge": True, "network.uplink": {"loss": 0.003}},
        {"network.downlink": {"loss": 0.01}, "run.workers": 4},
        {"network.downlink": {"loss": 0.3, "reorder": 0.3, "reorder_delay": 4}},
        {"network.uplink.latency": {"distribution": "uniform", "low": 0, "high": 1.5}},
    ],
)
def test_running_ahead_equals_lock_step(settings, monkeypatch):
    ahead = run(LONG_DELAY, settings)
    monkeypatch.setattr(virtual, "MAX_TICKS", 1)
    lock_step = run(LONG_DELAY, settings)
    assert lock_step.messages.wire.frames_in > 8 * ahead.messages.wire.frames_in
    assert_same(ahead, lock_step)


OUTAGE = {"network.partitions": [{"agents": [1], "start": 50, "end": 53}]}


@pytest.mark.parametrize(
    "settings",
    [
        {"agents.weights": [1, -2, 3, 4], "agents.count": 4, "agents.x0": [1, 2], "run.workers": 2},
        {"plant.Cy": [[1, 0]], "plant.V": 0.01},
        {"exchange.law": "uncoordinated"},
        {"agents.departures": [{"agents": [1], "at": 40, "back": 70}]},
        OUTAGE,
        OUTAGE | {"exchange.acknowledge": True},
        {"network.downlink": {"loss": 0.003}},
        {"network.uplink": {"loss": 0.003}, "exchange.acknowledge": True},
        {"network.downlink": {"duplicate": 0.01, "shared": True}},
        {"network.downlink": {"reorder": 0.01, "reorder_delay": 4, "shared": True}},
        {"network.downlink": {"quantize": 0.1}},
    ],
)
def test_broadcasts_received_together_equal_those_received_one_by_one(settings, monkeypatch):
    stretches = []
    of_rounds = Deviations.of_rounds
    monkeypatch.setattr(Deviations, "of_rounds", lambda *given: stretches.append(1) or of_rounds(*given))
    together = run(LONG_DELAY, settings)
    assert len(stretches) > 5
    stretches.clear()
    monkeypatch.setattr(group, "MIN_ON_TIME_TICKS", np.inf)
    assert_same(run(LONG_DELAY, settings), together)
    assert not stretches


def test_partial_sums_equal_single_reports():
    many = scenario({"agents.count": 300, "run.workers": 3, "run.trace_agents": [0]})
    summed = h2coord.run(many)
    with h2coord.start(many) as steerable:
        single = steerable.wait()
    assert single.messages.wire.bytes_in > 5 * summed.messages.wire.bytes_in
    assert_same(summed, single)


@pytest.mark.parametrize("loss", [0, 0.2])
def test_the_paths_for_large_groups_equal_those_for_small(loss, monkeypatch):
    settings = {"agents.count": 10, "network.downlink": {"loss": loss, "reorder": loss}}
    small = run(LONG_DELAY, settings)
    for module, name, value in (
        (products, "TILE", 3),
        (buffer, "MAX_VALUES", 1),
        (matrix_powers, "MAX_STACK_VALUES", 1),
    ):
        monkeypatch.setattr(module, name, value)
    assert_same(run(LONG_DELAY, settings), small)


@pytest.mark.parametrize("seed", range(20))
def test_a_product_in_bands_equals_the_whole_product(seed, monkeypatch):
    monkeypatch.setattr(products, "TILE", 3)
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(9, 7)) * (rng.random((9, 7)) < rng.random())
    inputs = rng.normal(size=(7, 10))
    outputs = np.full((9, 10), np.nan)
    products.product_with(matrix, 10)(inputs, outputs)
    np.testing.assert_allclose(outputs, matrix @ inputs, atol=1e-14)


def test_many_agents_fit_on_one_screen():
    weights = {"agents.count": 50_000, "agents.weights": np.arange(1, 50_001), "run.duration": 11}
    found = scenario(weights, {"network.downlink.loss": 0.1})
    for show, subject in ((show_design, found), (show_result, h2coord.run(found))):
        console = Console(width=80, record=True)
        show(subject, console)
        assert 10 < len(console.export_text().splitlines()) <= 24
