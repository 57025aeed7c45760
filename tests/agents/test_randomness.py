"""Random numbers in the user's laws and plants."""

import pickle
import random
from pathlib import Path

import numpy as np
import pytest
from support import BASE, run

import h2coord

ZMQ = {"run.transport": "zmq", "run.workers": 4}
GLOBAL = """
import random
from numpy.random import normal
class Law:
    def control(self, seen):
        return normal() if round(seen.time * 10) % 2 else random.random()
"""


class Dither:
    def control(self, seen):
        return seen.rng.normal()

    def step(self, t, x, u, tick, rng):
        return rng.normal(size=2)


def test_each_agent_has_its_own_generator_however_they_are_split():
    own = {"exchange.law": Dither, "agents.plants": {"model": Dither}, "agents.noise": 0}
    one, four, other = run(own), run(own, ZMQ), run(own, {"run.seed": 2})
    for name in "xu":
        np.testing.assert_array_equal(one.traces[name], four.traces[name])
        assert len({*one.traces[name][9, :, 0], *other.traces[name][9, :, 0]}) == 8
    assert not any("generator" in warning for warning in one.warnings)


def test_drawing_leaves_the_disturbances_alone():
    class Idle:
        def control(self, seen):
            return 0 * seen.rng.normal()

    np.testing.assert_allclose(run({"exchange.law": Idle}).traces.x, run({"exchange.law": "none"}).traces.x, atol=1e-12)
    assert h2coord.Observation(0, 0, 1, np.zeros(2), None, None, np.zeros((1, 2)), np.zeros(1)).rng.random() < 1


@pytest.mark.slow
def test_the_global_generators_are_seeded_in_workers_and_nowhere_else():
    Path("noisy.py").write_text(GLOBAL)
    law = {"exchange.law": "noisy:Law"}
    before = pickle.dumps((np.random.get_state(), random.getstate()))
    first, again = run(ZMQ, law), run(ZMQ, law)
    np.testing.assert_array_equal(first.traces.u, again.traces.u)
    assert len(set(first.traces.u[8:10].ravel())) == 8
    peaks = h2coord.sweep(BASE, {"exchange.delay": [0, 1]}, law, seeds=2, jobs=1)["total_max"]
    assert peaks[0] == peaks[2] != peaks[1] == peaks[3]
    run({"exchange.law": Dither})
    assert pickle.dumps((np.random.get_state(), random.getstate())) == before


@pytest.mark.parametrize("place", ["module", "class", "object"])
def test_a_generator_that_is_copied_is_warned_of(place):
    owner = {"dice": np.random.default_rng(1)}
    Path("dicey.py").write_text(
        "import random\ndice = random.Random(1)\nclass Law:\n    def control(self, seen):\n        return dice.random()"
    )
    law = type("Law", (Dither,), owner if place == "class" else {})()
    vars(law).update(owner if place == "object" else {})
    settings = {"exchange.law": "dicey:Law" if place == "module" else law}
    assert any("`dice` is copied" in warning for warning in run(settings).warnings)
    if place == "module":
        assert "`dice` is copied" in h2coord.sweep(BASE, {"exchange.delay": [0]}, settings).rows[0].reason
