"""The user's own law and plants."""

import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import parts
import pytest
import scipy.linalg as la
from scipy.integrate import solve_ivp
from support import BASE, assert_within_four_errors, cli, run, scenario

import h2coord

ZMQ = {"run.transport": "zmq", "run.workers": 2}


@pytest.mark.parametrize(
    "law", ["parts:Optimal", parts.Optimal, parts.Saturated(limit=1e9)], ids=["name", "class", "object"]
)
@pytest.mark.parametrize("how", [{"exchange.hold": "zoh"}, ZMQ | {"network.downlink.loss": 0.3}])
def test_a_law_that_passes_the_optimal_input_on_changes_nothing(law, how):
    own = run(how, {"exchange.law": law})
    built_in = run(how)
    np.testing.assert_allclose(own.agents.measured, built_in.agents.measured, rtol=1e-10)
    np.testing.assert_allclose(own.traces.u, built_in.traces.u, atol=1e-12)
    assert own.cost.predicted is None


def test_each_agent_has_its_own_copy_and_sees_only_what_has_arrived():
    class Spy:
        def __init__(self):
            self.agents = set()

        def control(self, seen):
            self.agents.add(seen.agent)
            assert self.agents == {seen.agent}
            return [0 if seen.average is None else seen.age + seen.weight * seen.average[1] - seen.x[0]]

    traces = run(ZMQ, {"exchange.law": Spy(), "network.downlink.loss": 0.3}).traces
    expected = np.nan_to_num(traces.age + 0.5 * traces.received[..., 1] - traces.x[..., 0])
    np.testing.assert_allclose(traces.u[..., 0], expected, atol=1e-12)


@pytest.mark.slow
def test_other_matrices_for_some_agents():
    A = np.array([[0, 1], [-2, -0.5]])
    true = {"agents": [1, 3], "A": A, "Bw": [0, 2]}
    result = run(ZMQ, {"agents.plants": [true], "exchange": {"law": "none", "delay": 5}, "run.duration": 3000})
    Cz = np.array(BASE["plant"]["Cz"])
    cost = np.trace(Cz @ la.solve_continuous_lyapunov(A, -np.diag([0, 4.0])) @ Cz.T)
    assert_within_four_errors(result, 2 * 6 + 2 * cost, [6, cost, 6, cost])


@pytest.mark.parametrize("F_bar", [None, [[-0.5, -0.2]]])
def test_a_nonlinear_plant_follows_its_own_equation(F_bar):
    settings = {
        "agents.x0": [[2, 0], [0, 0], [0, 1], [-1, 0]],
        "agents.noise": 0,
        "run.tick": 0.02,
        "plant.F_bar": F_bar,
    }
    traces = run(ZMQ, settings, {"agents.plants": {"agents": 0, "model": "parts:Pendulum"}}).traces

    def slope(t, x, u):
        return parts.Pendulum().derivative(t, x, u + np.array(F_bar or [[0, 0]]) @ x)

    x = traces.x[0, 0]
    for u in traces.u[:200, 0]:
        x = solve_ivp(slope, (0, 0.02), x, args=(u,), rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(traces.x[200, 0], x, atol=1e-7)
    assert np.abs(traces.u_bar).max() < 1e-12


@pytest.mark.parametrize(
    "how", [{}, ZMQ, ZMQ | {"run.clock": "real", "run.speed": 100}, ZMQ | {"run.transport": "mqtt"}]
)
def test_an_exception_reaches_the_user_with_its_traceback_and_agent(how):
    pattern = r'(?s)The law of agent 2 failed at t = 15 s.*parts.py", line \d+, in control.*1 / 0.*ZeroDivisionError'
    with pytest.raises(h2coord.RunFailedError, match=pattern) as failure:
        run(how, {"exchange.law": "parts:Faulty", "agents.on_lost": "continue"})
    assert failure.value.result.partial


def test_an_exception_in_a_plant_is_exit_status_1():
    Path("mine.py").write_text(Path(parts.__file__).read_text())
    done = cli("run", "demo", "--set", 'agents.plants={agents=5, model="mine:BrokenPlant"}')
    assert done.returncode == 1
    assert all(words in done.stderr for words in ("plant of agent 5", "mine.py", "KeyError: 'no such gear'"))


def test_a_law_that_returns_the_wrong_thing_is_told_so():
    class Forgetful:
        def control(self, seen):
            pass

    with pytest.raises(h2coord.RunFailedError, match=r"control\(\) must return 1 number"):
        run({"exchange.law": Forgetful})


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("nowhere:Law", "cannot import"),
        ("parts:Pendulum", r"needs a control\(\)"),
        (parts.Saturated(threading.Lock()), "cannot be sent.*Pass its class"),
        (len, r"control\(\) or control_all\(\) method"),
    ],
)
def test_a_part_that_cannot_work_is_refused_before_the_run(law, message):
    with pytest.raises(h2coord.ScenarioError, match=message):
        run(ZMQ, {"exchange.law": law})


@pytest.mark.parametrize(
    "way",
    [["script.py"], ["-c", "import script"], ["-c", "exec(open('script.py').read())"]],
    ids=["script", "imported", "notebook"],
)
@pytest.mark.slow
def test_a_class_from_an_unguarded_script_or_from_no_file_at_all(way):
    code = f"""
import h2coord, numpy as np
LIMIT = 0.2
class Mine:
    def control(self, seen):
        return np.clip(seen.optimal, -LIMIT, LIMIT)
print(h2coord.run({BASE}, {{**{ZMQ}, "exchange.law": Mine}}).cost.measured)
"""
    Path("script.py").write_text(code)
    printed = subprocess.check_output([sys.executable, *way])
    assert float(printed) == pytest.approx(h2coord.run(scenario({"exchange.law": parts.Saturated})).cost.measured)


@pytest.mark.slow
def test_a_module_that_cannot_go_along_is_imported_by_the_workers():
    Path("guarded.py").write_text("""
import threading
LOCK = threading.Lock()
class Law:
    def control(self, seen):
        with LOCK:
            return seen.optimal
""")
    assert run(ZMQ, {"exchange.law": "guarded:Law"}).cost.measured == pytest.approx(run().cost.measured)
    with Path("guarded.py").open("a") as module:
        module.write("import h2coord; h2coord.run('demo', {'exchange.law': Law})")
    assert "__main__" in subprocess.run([sys.executable, "-c", "import guarded"], capture_output=True, text=True).stderr


@pytest.mark.parametrize("how", [{}, ZMQ])
def test_a_law_or_plant_that_returns_nan_is_named_with_its_agent(how):
    class Careless:
        def control(self, seen):
            return np.nan if seen.agent == 2 and seen.time > 12 else seen.optimal

        def derivative(self, t, x, u):
            return [np.nan, 0]

    with pytest.raises(h2coord.RunFailedError, match=r"(?s)law of agent 2 failed at t = 12.1 s.*Careless.control.*nan"):
        run(how, {"exchange.law": Careless})
    with pytest.raises(h2coord.RunFailedError, match=r"(?s)plant of agent 1 .*Careless.derivative.*nan"):
        run(how, {"agents.plants": {"agents": 1, "model": Careless}})


def test_a_law_is_not_blamed_for_the_overflow_of_a_loop_that_has_diverged():
    assert run({"exchange.law": parts.Optimal, "agents.plants": {"A": [[0, 1], [9e4, 0]]}}).status == "diverged"


def test_the_ticks_before_a_failure_are_measured_as_they_were():
    with pytest.raises(h2coord.RunFailedError) as failure:
        run({"exchange.law": "parts:Faulty"})
    partial = failure.value.result
    assert partial.time.reached == 15
    np.testing.assert_allclose(partial.traces.u, run().traces.u[:150], atol=1e-12)
