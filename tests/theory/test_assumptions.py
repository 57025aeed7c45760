import json
import re

import numpy as np
import pytest
from support import assert_within_four_errors, run, scenario

from h2coord import ScenarioError

FREE_INPUT = {"plant.Cz": [[3, 0], [0, 1]], "plant.Dzu": [[0], [0]]}
WEIGHTS = {"plant.Cz": None, "plant.Dzu": None, "plant.Q": [[1, 0], [0, 1]], "plant.R": 1}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"plant.A": [[0, 1], [0, 0]]}, "A1.*eigenvalue 0,.*F_bar = "),
        ({"plant.A": [[0, 1], [-4, 0]]}, "A1.*0 ± 2j"),
        ({"plant.A": [[1, 0], [0, -1]]}, "A1.*No F_bar can help"),
        ({"plant.F_bar": [[5, 0]]}, r"A1.*A \+ Bu F_bar"),
        ({"agents.weights": [1, 0, 1, 1]}, "agents.weights.*A3.*agent 1"),
        ({"plant.Cz": [[-1, -1]], "plant.Dzu": [[1]]}, "A5.*0 rad/s"),
        ({"plant.Cz": [[3, -1]], "plant.Dzu": [[1]]}, "A5.*at 2 rad/s"),
        (FREE_INPUT, "A6.*zoh"),
        ({"plant.Cz": [[0, 1]], "plant.Dzu": [[0]], "exchange.hold": "zoh"}, "A7"),
        (WEIGHTS | {"plant.Q": [[1, 0], [0, -0.01]]}, "Q is indefinite.*-0.01"),
        (WEIGHTS | {"plant.Q": [[1, 0.5], [0, 1]]}, "Q is not symmetric"),
        (WEIGHTS | {"plant.N": [2, 0]}, r"\[\[Q, N\].* is indefinite"),
    ],
)
def test_a_refusal_names_the_assumption(overrides, message):
    with pytest.raises(ScenarioError, match=message):
        scenario(overrides)


def test_the_suggested_feedback_works():
    unstable = {"plant.A": [[0, 1], [2, 0.5]]}
    with pytest.raises(ScenarioError, match=r"eigenvalue 1\.686") as refusal:
        scenario(unstable)
    F_bar = json.loads(re.search(r"F_bar = (.*)", str(refusal.value))[1])
    assert scenario(unstable, {"plant.F_bar": F_bar}).plant.poles.real.max() < 0


def test_a_zero_order_hold_needs_no_weight_on_the_input():
    result = run(FREE_INPUT, {"exchange.hold": "zoh", "run.duration": 1000})
    assert result.design.F_alpha is result.design.gamma_opt_sq is result.design.agents.cost_of_coordination is None
    assert_within_four_errors(result)


def test_the_scale_and_sign_of_the_weights_do_not_matter():
    weights = np.array([1, 2, 3, -4])
    plain, scaled = (run({"agents.weights": weights * factor}) for factor in (1, -1e-200))
    np.testing.assert_allclose(scaled.agents.measured, plain.agents.measured, rtol=1e-12)


def test_one_agent_can_do_nothing():
    result = run({"agents.count": 1})
    assert np.abs(result.traces.u).max() < 1e-14 * np.abs(result.traces.x).max()
    assert result.cost.predicted == pytest.approx(6)
