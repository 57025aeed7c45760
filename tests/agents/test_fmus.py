"""A true plant that is an FMU follows the trace of its matrices, and a fault of its own is reported by name."""

import json
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg as la
from built_fmus import FAULTS, build_fmu
from support import BASE, ENDLESS, H2COORD, alive, cli, descendants, run, scenario, until

import h2coord
from h2coord.launch.fmu_inputs import SUBSTEPS, TickModel, choose_input_gains
from h2coord.launch.plan import LaunchOptions, plan
from h2coord.scenario.loading import find_source
from h2coord.sweeps.grid import Study, make_grid
from h2coord.user_code import fmu_archive

slow = pytest.mark.slow
SHORT = {"agents.x0": [[1, 0], [0, -2], [0.5, 0.5], [0, 0]], "run.duration": 6, "run.warmup": 0}
THREE_WORKERS = {"run.transport": "zmq", "run.workers": 3}
MASSES = [2.0, 0.5, 1.0, 4.0]
GUSTS = {"agents.disturbance": {"samples": np.sin(np.arange(40.0))[:, None], "interval": 0.2}}


@pytest.fixture(autouse=True)
def nothing_is_left(tmp_path, monkeypatch):
    folder = tmp_path / "t"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield
    until(lambda: not list(folder.glob("h2coord-fmu-*")))


def pump(version=2, keys=None, **build):
    return {"agents.plants": [{"model": build_fmu("pump.fmu", version, **build), **(keys or {})}]}


def gap(result, expected):
    assert result.status == expected.status == "completed"
    assert np.nanmax(np.abs(expected.traces.x)) > 0.1
    return max(np.nanmax(np.abs(result.traces[name] - expected.traces[name])) for name in ("x", "u"))


def fmu_warnings(*overrides):
    loaded = scenario(*overrides)
    plan(loaded, LaunchOptions())
    return " ".join(loaded.plugins[0].warnings)


def refusal(*overrides):
    with pytest.raises(h2coord.ScenarioError) as caught:
        fmu_warnings(*overrides)
    return str(caught.value)


def failure(*overrides):
    with pytest.raises(h2coord.RunFailedError) as caught:
        run(*overrides)
    return str(caught.value)


@slow
@pytest.mark.parametrize(
    ("version", "build"),
    [(2, {}), (3, {"array": True}), (2, {"sealed": True, "names": "x1 x2 u"}), (3, {"sealed": True})],
)
def test_an_fmu_gives_the_trace_of_its_matrices_on_three_workers(version, build):
    result = run(SHORT, THREE_WORKERS, pump(version, **build))
    expected = run(SHORT)
    assert gap(result, expected) < 1e-11
    assert result.cost.measured == pytest.approx(expected.cost.measured, rel=1e-11)
    assert result.cost.predicted is None
    assert any("cannot be given its initial state" in warning for warning in result.warnings) == ("sealed" in build)


@slow
@pytest.mark.parametrize(
    ("settings", "keys", "build"),
    [
        ({"plant.F_bar": [[-1, -0.5]], "agents.noise": 0.3}, {}, {}),
        ({"plant.Cy": [[1, 0]], "plant.V": 0.01, "agents.noise": [1, 2, 0, 3], "agents.limits.high": 0.5}, {}, {}),
        ({"agents.departures": [{"agents": [1], "at": 1, "back": 3}], "exchange.hold": "zoh"}, {"substeps": 1}, {}),
        ({"plant.Bw": [[0.5], [1]], "plant.F_bar": [[-1, 0]]}, {}, {"names": "x1 x2 u", "sealed": True}),
        (
            {"plant.Bw": [[0.5], [1]], "agents.total": 1},
            {"parameters": {"drift": 0.5}, "agents": [1, 2]},
            {"once": True},
        ),
    ],
)
def test_an_fmu_meets_the_other_features(settings, keys, build):
    assert gap(run(SHORT, settings, pump(2, keys, **build)), run(SHORT, settings)) < 1e-10


@slow
def test_parameters_by_agent_and_a_recording_reach_an_fmu_that_differs_from_the_design():
    fleet = {"agents.parameters": {"m": MASSES}, "agents.noise": 2}
    matrices = {"agents": [0, 1, 3], "A": [[0, 1], ["-1/m", "-1/m"]], "Bu": [[0], ["1/m"]], "Bw": [[0], ["1/m"]]}
    keys = {"agents": [0, 1, 3], "parameters": {"mass": "m"}, "outputs": ["p", "v"], "inputs": "f", "disturbances": "g"}
    result = run(SHORT, fleet, GUSTS, THREE_WORKERS, pump(3, keys, names="p v f g"))
    assert gap(result, run(SHORT, fleet, GUSTS, {"agents.plants": [matrices]})) < 1e-11
    assert gap(result, run(SHORT, fleet, GUSTS)) > 0.1

    Path("elsewhere").mkdir()
    Path("elsewhere/scenario.toml").write_text(scenario(SHORT, fleet, GUSTS, pump(3, keys, names="p v f g")).to_toml())
    assert cli("run", "scenario.toml", "--out=again", cwd="elsewhere").returncode == 0
    assert gap(h2coord.load_result("elsewhere/again"), result) < 1e-11


@slow
def test_white_noise_passes_through_the_dynamics_of_an_fmu_that_differs_from_the_design():
    heavy = {"A": [[0, 1], [-0.25, -0.25]], "Bu": [[0], [0.25]], "Bw": [[0], [0.25]]}
    at_rest = {"run.duration": 20, "run.warmup": 0}
    expected = run(at_rest, {"agents.plants": [heavy]})
    result = run(at_rest, pump(2, {"parameters": {"mass": 4}}))
    # The two staircases differ by a share of about tick × |A|. The design's own response is twice as large.
    assert gap(result, expected) < 0.1 * np.abs(expected.traces.x).max() < 0.3 * gap(run(at_rest), expected)


@slow
def test_an_fmu_under_the_price_law_has_each_agents_own_design():
    unlike = {"agents.parameters": {"m": MASSES}, "plant.A": [[0, 1], ["-1/m", "-1/m"]]}
    unlike |= {"plant.Bu": [[0], ["1/m"]], "plant.Bw": [[0], ["1/m"]]}
    fmu = pump(2, {"agents": [1, 3], "parameters": {"mass": "m"}}, names="x1 x2 u")
    assert gap(run(SHORT, unlike, fmu), run(SHORT, unlike)) < 1e-10


class Mass:
    def __init__(self, mass, label):
        assert label == "heavy"
        self.step_matrix = la.expm(0.1 * np.array([[0, 1, 0], [-1 / mass, -1 / mass, 1 / mass], [0, 0, 0]]))[:2]

    def step(self, t, x, u, tick):
        return self.step_matrix @ np.r_[x, u]


def test_a_class_gets_its_parameters():
    fleet = {"agents.parameters": {"m": MASSES}, "agents.noise": 0, "run.workers": 2}
    matrices = {"agents": [1, 3], "A": [[0, 1], ["-0.5/m", "-0.5/m"]], "Bu": [[0], ["0.5/m"]]}
    model = {"agents": [1, 3], "model": Mass, "parameters": {"mass": "2 * m", "label": "heavy"}}
    expected = run(SHORT, fleet, {"agents.plants": [matrices]})
    assert gap(run(SHORT, fleet, {"agents.plants": [model]}), expected) < 1e-12
    assert "does not take these" in refusal(fleet, {"agents.plants": [model | {"parameters": {"weight": "m"}}]})


@pytest.mark.parametrize("states", [1, 3, 6])
def test_the_staircase_has_the_covariance_of_white_noise(states):
    rng = np.random.default_rng(states)
    A = rng.normal(size=(states, states)) - 3 * np.eye(states)
    B = rng.normal(size=(states, 1))
    flow = la.expm(0.1 * A)
    gramian = la.solve_continuous_lyapunov(A, -B @ B.T)
    covariance = gramian - flow @ gramian @ flow.T
    variances, directions = np.linalg.eigh(covariance)
    held = la.solve(A, (flow - np.eye(states)) @ B)
    designed = np.hstack([flow, held, directions * np.sqrt(variances.clip(0))])
    model = TickModel(A[None], B[None], B[None], np.zeros((1, 1, states)), 0.1, designed[None], 1.0, False)
    staircase = choose_input_gains(model, list(SUBSTEPS)).of_w[0, :, :, states + 1 :]

    substep = la.expm(0.1 / len(staircase) * A)
    reached = np.zeros((states, states))
    for values in staircase:
        reached = substep @ reached + la.solve(A, (substep - np.eye(states)) @ B) @ values
    assert reached @ reached.T == pytest.approx(covariance, abs=1e-6 * covariance.max())
    assert np.linalg.norm(staircase[:, 0], 2) ** 2 * 0.1 / len(staircase) < 2


@slow
@pytest.mark.parametrize(
    ("version", "fault", "at", "settings", "words"),
    [
        (2, "status", 1, THREE_WORKERS, "at t = 1 s. fmi2DoStep failed with status 3 (error). Its log says: The pump"),
        (3, "segfault", 1, THREE_WORKERS, "at t = 1 s. It crashed: its process was killed by SIGSEGV."),
        (2, "abort", -1, {}, "at start-up. It crashed: its process was killed by SIGABRT."),
        (2, "exit", 2, {}, "at t = 2 s. It crashed: its process exited with status 0."),
        (2, "hang", 1, {"run.timeout": 2}, "at t = 1 s. It has not returned for 1.4 s."),
        (3, "nan", 1, {}, "at t = 1 s. Its outputs went from"),
        (3, "end", 1, {}, "at t = 1 s. It asked to end the simulation."),
    ],
)
def test_a_fault_is_reported_with_the_fmus_name_and_the_agent(version, fault, at, settings, words):
    model = build_fmu("pump.fmu", version)
    faulty = {"model": model, "agents": [3], "parameters": {"fault": FAULTS.index(fault), "fault_at": at}}
    message = failure(SHORT, settings, {"agents.plants": [{"model": model, "agents": [2]}, faulty]})
    assert f"pump.fmu (agents.plants[1].model) of agent 3 failed {words}" in message
    assert not alive(descendants())


@slow
def test_what_an_fmu_prints_stays_out_of_the_json():
    Path("talks.toml").write_text(
        scenario(SHORT, pump(2, {"parameters": {"fault": FAULTS.index("chatter")}})).to_toml()
    )
    done = cli("run", "talks.toml", "--json")
    assert json.loads(done.stdout)["status"] == "completed"
    assert (
        done.stderr.count("Chatter.") == done.stderr.count("pump.fmu: A remark.") == 4 * 60 * 2
    )  # Agents, ticks, substeps.


@slow
def test_an_fmus_process_ends_when_its_run_is_killed():
    Path("endless.toml").write_text(scenario(ENDLESS, pump(), {"run.transport": "inprocess"}).to_toml())
    with subprocess.Popen([*H2COORD, "run", "endless.toml"], stderr=subprocess.DEVNULL) as launcher:
        until(lambda: list(Path("t").glob("h2coord-fmu-*/binaries")))
        processes = descendants()
        launcher.kill()
    assert len(processes) > 1
    until(lambda: not alive(processes))


@slow
def test_an_fmu_travels_to_dask(cluster):
    result = h2coord.run(scenario(SHORT, THREE_WORKERS, pump()), cluster=cluster.scheduler_address)
    assert gap(result, run(SHORT)) < 1e-11


@slow
@pytest.mark.parametrize("allowed", ["copy.fmu", "other.fmu"])
def test_a_worker_started_by_hand_runs_only_an_allowed_copy_of_the_same_file(allowed):
    Path("s.toml").write_text(scenario(SHORT, pump(), {"run.transport": "zmq"}).to_toml())
    shutil.copy("pump.fmu", "copy.fmu")
    build_fmu("other.fmu", 3)
    command = [*H2COORD, "hub", "s.toml", "--json", "--workers=1", "--out=out"]
    with subprocess.Popen(command, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as hub:
        worker = cli("worker", hub.stderr.readline().split()[-1], "--allow", allowed)
        _, complaint = hub.communicate()
    if allowed == "copy.fmu":
        assert gap(h2coord.load_result("out"), run(SHORT)) < 1e-11
    else:
        assert "start the worker with --allow pump.fmu" in worker.stderr
        assert "same file" in complaint


def test_a_changed_fmu_makes_another_sweep():
    def fingerprint():
        source = find_source(BASE).overridden({"agents.plants": [{"model": "pump.fmu"}]})
        return make_grid(Study(source, {"agents.plants.0.parameters.mass": [1, 2]})).fingerprint

    build_fmu("pump.fmu")
    first = fingerprint()
    assert fingerprint() == first
    build_fmu("pump.fmu", names="p v u w")
    assert fingerprint() != first


@pytest.mark.parametrize(
    ("settings", "keys", "names", "words"),
    [
        ({}, {}, "x1 x2 u w", ""),
        ({"plant.state_names": ["v", "p"]}, {"disturbances": "f"}, "p v f", ""),
        ({"plant.state_names": ["V (m/s)", "p (m)"]}, {}, "p v u w", ""),
        ({}, {}, "p v u w", "p, v stand for x1, x2"),
        ({}, {"inputs": "x2"}, "v x1 x2 w", "v, x1 stand for x1, x2"),
        ({}, {}, "x1 x2 u", "the disturbance is added to u"),
        ({"agents.noise": 0}, {}, "x1 x2 u", ""),
        ({"plant.Bw": [[1], [1]]}, {"disturbed": False}, "x1 x2 u", ""),
        ({"plant.Bw": [[1], [1]]}, {}, "x1 x2 u", "has no input for the disturbance"),
        ({}, {"substeps": 1}, "x1 x2 u w", "only in part, in 1 substep"),
    ],
)
def test_each_guess_and_approximation_is_a_warning(settings, keys, names, words):
    warnings = fmu_warnings(settings, pump(2, keys, names=names))
    assert words in warnings if words else not warnings


@pytest.mark.parametrize(
    ("keys", "build", "words"),
    [
        ({"outputs": ["x1", "speed"]}, {}, 'has no real variable "speed". Choose from: x1, x2, u, w, mass'),
        ({"outputs": ["x1"]}, {}, "the design has 2 state(s), and pump.fmu gives 1 (x1)"),
        ({}, {"names": "x1 x2 f g"}, "the design has 1 input(s), and pump.fmu gives 2 (f, g). Name 1 from: f, g."),
        ({"inputs": "mass"}, {}, 'has no real input "mass"'),
        ({"parameters": {"mas": 2}}, {}, "Did you mean mass?"),
        ({"parameters": {"mass": "m"}}, {}, "give a number, or arithmetic"),
        ({"parameters": {"mass": 0}}, {}, "give a value from 0.01"),
        ({"parameters": {"fault": 0.5}}, {}, "give a whole number"),
        ({"parameters": {"fault": 2**32}}, {}, "to 2147483647"),
        ({"parameters": {"x1": 1}}, {}, "the run itself sets this variable"),
        ({}, {"interface": "ModelExchange"}, "only for model exchange"),
        ({}, {"platform": "sparc"}, "has binaries for sparc"),
        ({"model": "none.fmu"}, {}, "There is no file"),
        ({"model": "plants:Pump", "inputs": "u"}, {}, "this key is for an FMU"),
        ({"model": None, "parameters": {"mass": 2}}, {}, "this key is for a class or an FMU"),
    ],
)
def test_a_refusal_names_the_cause(keys, build, words):
    assert words in refusal(pump(2, keys, **build))


def test_a_substep_is_a_multiple_of_a_solvers_fixed_step():
    fifths = pump(3, attributes='fixedInternalStepSize="0.02"')
    (variant,) = plan(scenario(fifths), LaunchOptions()).setup.variants
    assert variant.fmu.input_gains.shape[0] == 5
    assert "Make run.tick a multiple" in refusal(pump(3, attributes='fixedInternalStepSize="0.03"'))


@slow
def test_an_fmu_that_does_not_start_from_x0_fails_the_run():
    swapped = pump(2, {"starts": ["x2", "x1"]})
    assert "It starts from [0.0, 1.0], and the agent's initial state is [1.0, 0.0]." in failure(SHORT, swapped)


def test_an_unstable_design_cannot_stand_in_for_a_missing_input():
    unstable = {"plant.A": [[0, 1], [1, 0]], "plant.F_bar": [[-2, -1]], "plant.Bw": [[1], [1]]}
    assert "plant.A is not stable" in refusal(unstable, pump(names="x1 x2 u"))


@pytest.mark.parametrize("name", ["../out", "/out", "a\\..\\..\\out", "C:out"])
def test_a_path_that_leaves_the_folder_is_refused(name):
    settings = pump()
    with zipfile.ZipFile("pump.fmu", "a") as archive:
        archive.writestr(name, "")
    assert "outside its folder" in refusal(settings)


def test_a_damaged_archive_is_refused():
    settings = pump()
    whole = Path("pump.fmu").read_bytes()
    for damaged in (b"", whole[:-100], whole[:1500] + bytes(50) + whole[1550:]):
        Path("pump.fmu").write_bytes(damaged)
        assert "export it again" in refusal(settings)


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_UNPACKED_BYTES", "MAX_DESCRIPTION_BYTES", "MAX_FILES"])
def test_an_archive_has_limits(limit, monkeypatch):
    monkeypatch.setattr(fmu_archive, limit, 1)
    assert "over the limit" in refusal(pump())


def test_without_fmpy_a_run_names_the_extra_and_a_design_needs_none(monkeypatch):
    monkeypatch.setattr(fmu_archive, "find_spec", lambda name: None)
    assert "pip install fmpy" in refusal(pump())
    assert h2coord.design(scenario(pump())).gain.shape == (1, 2)
