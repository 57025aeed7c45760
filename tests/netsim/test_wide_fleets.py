"""A fleet of over LONG_ROW agents takes other paths through NumPy, which must give the same run."""

import numpy as np
import pytest
from support import run

MODULES = ("common.arrays", "laws.aggregating", "laws.deviations", "netsim.links", "netsim.deliveries")
JITTER = {"latency": {"distribution": "exponential", "mean": 0.2}}


@pytest.mark.parametrize("acknowledge", [False, True])
@pytest.mark.parametrize("link", [{"loss": 0.3}, {"loss": 0.1} | JITTER])
def test_the_paths_for_wide_fleets_change_nothing(link, acknowledge, monkeypatch):
    keys = {"agents.count": 150, "network": {"uplink": link, "downlink": link}, "exchange.acknowledge": acknowledge}
    keys |= {"run.duration": 12, "run.warmup": 3, "run.workers": 1}
    monkeypatch.setattr("h2coord.common.matrix_powers.MIN_REPEATS", 1)
    wide = run(keys)
    monkeypatch.setattr("h2coord.common.matrix_powers.MIN_REPEATS", 10**9)
    for module in MODULES:
        monkeypatch.setattr(f"h2coord.{module}.LONG_ROW", 10**9)
    monkeypatch.setattr("h2coord.metrics.receptions.MIN_AGENTS_PER_CASE", 10**9)
    monkeypatch.setattr("h2coord.metrics.staleness.MAX_UNSETTLED", -1)
    narrow = run(keys)
    assert wide.age.mean == pytest.approx(narrow.age.mean, rel=1e-12)
    assert wide.messages.uplink == narrow.messages.uplink and wide.messages.downlink == narrow.messages.downlink
    assert np.allclose(wide.agents.measured, narrow.agents.measured, rtol=1e-12, atol=0)
    assert np.allclose(wide.agents.predicted, narrow.agents.predicted, rtol=1e-12, atol=0)
