"""Times become whole ticks, and a time that cannot is refused with a fix that works."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import run, scenario

import h2coord
from h2coord import ScenarioError


@pytest.mark.parametrize("delay", [0.3, 0.1 + 0.2, "300 ms"])
def test_three_tenths_are_three_ticks(delay):
    assert scenario({"exchange.delay": delay, "run.tick": 0.1}).timing.delay == 3


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("exchange.delay", 0.25),
        ("exchange.delay", 0.01),
        ("exchange.period", 1 / 3),
        ("exchange.deadline", 0.33),
        ("run.duration", 40.05),
        ("run.warmup", 0.04),
    ],
)
def test_a_refusal_names_a_tick_that_works(key, value):
    with pytest.raises(ScenarioError, match=f"{key} = .*no multiple") as refusal:
        scenario({key: value})
    tick = float(re.search(r"run.tick = (\S+) would work", str(refusal.value))[1])
    assert scenario({key: value, "run.tick": tick}).timing.tick_s == tick < 0.1


@given(st.integers(1, 3000), st.integers(0, 3000))
def test_the_default_tick_divides_period_and_delay_and_costs_little(period_ms, delay_ms):
    loaded = scenario({"run.tick": None, "exchange": {"period": period_ms / 1000, "delay": delay_ms / 1000}})
    timing = loaded.timing
    assert timing.period * timing.tick_s == pytest.approx(period_ms / 1000, rel=1e-12)
    assert timing.delay * timing.tick_s == pytest.approx(delay_ms / 1000, rel=1e-12)
    assert loaded.design.gamma_alpha_sq_at_tick < 1.015 * loaded.design.gamma_alpha_sq


def test_a_short_run_is_warned_of():
    assert "run.duration" in run().warnings[0]
    assert run({"run.duration": 200}).warnings == []


def test_a_long_window_that_ends_between_broadcasts_predicts_the_designs_figure():
    result = run({"exchange.period": 0.7, "run.duration": 400})
    assert result.cost.predicted == pytest.approx(6 + 3 * result.design.gamma_alpha_sq_at_tick, rel=1e-12)


def test_a_float32_means_the_number_that_was_typed():
    typed = {"run.tick": 0.1, "exchange.delay": 0.3, "exchange.period": 0.2, "network.downlink.loss": 0.2}
    assert scenario({key: np.float32(value) for key, value in typed.items()}).to_toml() == scenario(typed).to_toml()
    delays = np.arange(0, 1, 0.1, dtype=np.float32)
    assert h2coord.sweep(scenario(), {"exchange.delay": delays}, theory_only=True).axes["exchange.delay"][9] == 0.9


def test_a_time_that_is_slightly_off_is_told_to_round_rather_than_to_use_a_tiny_tick():
    with pytest.raises(h2coord.ScenarioError, match=r"exchange\.delay = 0\.3 is one"):
        scenario({"exchange.delay": 0.30000001192})
