import numpy as np
from support import run


class Driven:
    def derivative(self, t, x, u):
        return [np.cos(t), x[0]]


def test_a_plant_that_depends_on_the_time_follows_its_exact_solution():
    keys = {"agents.plants": [{"model": Driven}], "agents.noise": 0, "agents.x0": [[0, 1]] * 4}
    traces = run(keys, {"exchange.law": "none", "run.duration": 3, "run.warmup": 0}).traces
    np.testing.assert_allclose(traces.x[:, 0], np.column_stack([np.sin(traces.t), 2 - np.cos(traces.t)]), atol=1e-6)
