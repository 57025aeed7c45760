"""The law outside a run."""

import json
import pickle
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from support import BEYOND, ROOT, cli, scenario

import h2coord
from h2coord.netsim.links import Links
from h2coord.netsim.streams import RandomStreams

FLEET = {"agents": {"weights": [1, 2, -1, 0.5], "x0": [[1, 0], [0, 2], [-1, 1], [3, 0]]}, "run.warmup": 0}
JITTER = {"loss": 0.2, "duplicate": 0.3, "reorder": 0.2}


def inputs_of_exported_law(found, states):
    """Messages go as JSON, and meet the fates that the scenario's seed gives them."""
    count, period, path = found.agents.count, found.timing.period, h2coord.export(found, "law.json")
    controllers, aggregator = [h2coord.Controller.load(path, i) for i in range(count)], h2coord.Aggregator.load(path)
    up, down = (
        Links(found.network[name], count, period, RandomStreams(found.options.seed, stream, count))
        for name, stream in (("uplink", 1), ("downlink", 2))
    )

    def send(links, stamp, tick, messages, held):
        fate = links.fate([stamp // period], [tick])
        for times in (fate.arrival, fate.copy_arrival):
            for agent, time in enumerate(() if times is None else times[0]):
                if messages[agent] and not (fate.cause[0, agent] or np.isnan(time)):
                    held.setdefault(int(np.ceil(time - 1e-9)), []).append((agent, json.dumps(messages[agent])))

    inputs, going_up, going_down = [], {}, {}
    for tick, now in enumerate(states):
        reports = [controller.observe(x) for controller, x in zip(controllers, now, strict=True)]
        if tick % period == 0:
            send(up, tick, tick, reports, going_up)
        for _, report in going_up.pop(tick, []):
            aggregator.receive(report)
        for average in aggregator.step():
            send(down, average["stamp"], tick, [average] * count, going_down)
        for agent, average in going_down.pop(tick, []):
            controllers[agent].receive(average)
        inputs.append([controller.act() for controller in controllers])
    return inputs


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"exchange": {"delay": 0}},
        {"exchange.hold": "zoh", "plant.F_bar": [[-1, -0.5]]},
        {"network.downlink.loss": 0.3},
        {"network.uplink.loss": 0.3, "exchange.deadline": 0.1},
        {"network": {"uplink": JITTER, "downlink": JITTER | {"latency": 0.2}}},
        {"network": {"uplink": JITTER, "downlink": JITTER}, "exchange.acknowledge": True},
        {"network": {"uplink": JITTER, "downlink": JITTER}, "exchange.trigger": 2},
        {"exchange": {"delay": 0, "trigger": 2}},
    ],
)
def test_exported_controllers_apply_the_emulators_inputs(keys):
    found = scenario(FLEET, keys)
    traces = h2coord.run(found).traces
    assert np.abs(traces.u).max() > 0.1
    np.testing.assert_allclose(inputs_of_exported_law(found, traces.x), traces.u, atol=1e-9, rtol=0)


class Reading:
    seen = {}  # noqa: RUF012

    def control(self, seen):
        self.seen[round(seen.time * 10), seen.agent] = seen.x if seen.y is None else seen.y
        return seen.optimal


@pytest.mark.parametrize("exchange", [{}, {"penalty": 3}, {"trigger": 2}, {"penalty": 3, "trigger": 1}])
@pytest.mark.parametrize("mixed", [False, True])
def test_exported_controllers_have_every_feature(mixed, exchange):
    keys = {"plant.Cy": [[1, 0]], "plant.V": 0.01, "plant.F_bar": [[-1, 0]], "agents.weights": [1, 2, -1, 0.5]}
    if mixed:
        keys = {"plant": None, "agents": {}, "kinds": BEYOND["kinds"]["scenario"]["kinds"]}
    keys |= {"agents.total": [{"at": 3, "value": 2}], "agents.limits": {"low": -1, "high": 1.5}, "run.duration": 12}
    keys |= {"exchange": {"period": 0.2, "delay": 0.3, **exchange}, "network": {"uplink": JITTER, "downlink": JITTER}}
    found = scenario(keys)
    result, count = h2coord.run(found), found.agents.count
    assert result.limits.reached
    np.testing.assert_allclose(h2coord.run(found, {"exchange.law": Reading}).traces.u, result.traces.u, atol=1e-9)
    readings = [[Reading.seen[tick, agent] for agent in range(count)] for tick in range(120)]
    np.testing.assert_allclose(inputs_of_exported_law(found, readings), result.traces.u, atol=1e-9, rtol=0)
    assert scipy.io.loadmat(h2coord.export(found, "law.mat"))["version"] == 2


def test_the_update_in_the_docs_is_the_controllers():
    page = (ROOT / "docs/reference/exported-law.md").read_text()
    update = compile(page.split("```text\n")[1].split("```")[0], "exported-law.md", "exec")
    found = scenario(FLEET, {"exchange.hold": "zoh"})
    traces, law = h2coord.run(found).traces, scipy.io.loadmat(h2coord.export(found, "law.mat"))
    times = {key: int(law[key].item()) for key in ("period", "delay", "control_step")}
    start = {key: law[key] for key in ("A", "Bu", "gain")} | times | {"matrix_power": np.linalg.matrix_power}
    zeros, weights, averages = {"f": np.zeros(2), "d": np.zeros(2), "u": np.zeros(1), "s": -1}, law["weights"][:, 0], {}
    devices = [start | zeros | {"mu": mu, "own": {}, "averages": averages, "send": lambda *_: None} for mu in weights]
    for tick, now in enumerate(traces.x):
        if tick % times["period"] == 0:
            averages[tick] = weights @ now, weights @ [device["f"] for device in devices]
        for device, x in zip(devices, now, strict=True):
            device |= {"k": tick, "x": x}
            exec(update, device)
        np.testing.assert_allclose([device["u"] for device in devices], traces.u[tick], atol=1e-9)


def test_early_shuffled_and_repeated_messages_change_nothing():
    found, rng = scenario(FLEET), random.Random(1)
    traces = h2coord.run(found).traces
    controllers, aggregator = [h2coord.Controller(found, i) for i in range(4)], h2coord.Aggregator(found)
    reports, averages = [], []
    for now in traces.x:
        for controller, x in zip(controllers, now, strict=True):
            reports.append(controller.observe(x))
            aggregator.receive(reports[-1])
        averages += aggregator.step()
        for controller in controllers:
            for average in averages[-1:]:
                controller.receive(average)
            controller.act()
    aggregator, controller = h2coord.Aggregator(found), h2coord.Controller(found, 2)
    for report in rng.sample(2 * reports, 2 * len(reports)):
        aggregator.receive(report)
    assert [average for _ in traces.x for average in aggregator.step()] == averages
    for average in rng.sample(2 * averages, 2 * len(averages)):
        controller.receive(average)
    for x, u in zip(traces.x[:, 2], traces.u[:, 2], strict=True):
        controller.observe(x)
        np.testing.assert_allclose(controller.act(), u, atol=1e-9)


def test_the_constraint_returns_after_a_restart():
    found = scenario(FLEET)
    step, x = found.discrete.step, np.array(FLEET["agents"]["x0"], float)
    controllers, aggregator = [h2coord.Controller(found, i) for i in range(4)], h2coord.Aggregator(found)
    rng = np.random.default_rng(1)
    for tick in range(600):
        if tick == 51:
            controllers[1], aggregator = h2coord.Controller(found, 1, tick=51), h2coord.Aggregator(found, tick=51)
            aggregator.receive({"agent": 0, "stamp": 50, "x": [1, 1], "f": [0, 0]})
        for controller, state in zip(controllers, x, strict=True):
            aggregator.receive(controller.observe(state))
        for average in aggregator.step():
            for controller in controllers:
                controller.receive(average)
        u = np.array([controller.act() for controller in controllers])
        x = x @ step.A.T + u @ step.Bu.T + rng.normal(size=x.shape)
    assert abs(found.agents.weights @ u) < 1e-9 < np.abs(u).min()


def test_memory_is_bounded_while_nothing_gets_through():
    found, sizes = scenario(), []
    controller, aggregator = h2coord.Controller(found, 0), h2coord.Aggregator(found)
    for _ in range(2):
        for _ in range(2500):
            aggregator.receive(controller.observe([1, 2]))
            aggregator.step()
            controller.act()
        sizes.append(len(pickle.dumps((controller, aggregator))))
    assert sizes[1] < 1.01 * sizes[0]


GOOD = {"agent": 1, "stamp": 0, "x": [1, 2], "f": [0, 0]}


@pytest.mark.parametrize(
    ("message", "why"),
    [
        (b"\xff{", "not JSON"),
        ("[1]", "one object"),
        (" " * 2**21, "limit of 1 MiB"),
        (GOOD | {"agent": 4}, "numbered 0 to 3"),
        (GOOD | {"agent": True}, "numbered 0 to 3"),
        (GOOD | {"stamp": 3}, "multiple of 2"),
        (GOOD | {"stamp": -2}, "must count ticks"),
        (GOOD | {"stamp": 1797750000}, "it is tick 0 here"),
        (GOOD | {"x": [1]}, "list 2 finite"),
        (GOOD | {"x": ["1", "2"]}, "list 2 finite"),
        (json.dumps(GOOD | {"f": [1, np.nan]}), '"f" is'),
        ({"stamp": 0, "x": [1, 2], "f": [0, 0]}, "give it to a Controller"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_report_is_refused_and_changes_nothing(message, why):
    aggregator = h2coord.Aggregator(scenario())
    before = pickle.dumps(aggregator)
    with pytest.raises(h2coord.MessageError, match=why):
        aggregator.receive(message)
    assert pickle.dumps(aggregator) == before


def test_a_controller_says_how_it_is_misused():
    controller = h2coord.Controller(scenario(), 0)
    for call, error, why in [
        (controller.act, RuntimeError, "observe.. before act"),
        (lambda: controller.observe([1, np.inf]), ValueError, "2 finite numbers"),
        (lambda: controller.receive(GOOD), h2coord.MessageError, "Give it to the Aggregator"),
        (lambda: [controller.observe([1, 2]) for _ in "12"], RuntimeError, "already called"),
        (lambda: h2coord.Controller(scenario(), 4), h2coord.ScenarioError, "from 0 to 3"),
        (lambda: h2coord.Controller("naive", 0), h2coord.ScenarioError, "only the optimal or price law"),
    ]:
        with pytest.raises(error, match=why):
            call()


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"version": 4}, "Upgrade h2coord"),
        ({"format": None}, "no law"),
        ({"gain": [[1]]}, "gain must be"),
        ({"period": 0.2}, "whole number of ticks"),
        ({"weights": [1, 1, 1, 1]}, "do not sum to 1"),
    ],
)
def test_a_damaged_file_is_refused(change, why):
    path = h2coord.export(scenario(), "law.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(h2coord.ScenarioError, match=why):
        h2coord.Controller.load(path, 0)


def test_a_stored_law_runs_on_numpy_alone():
    script = f"""
import sys
before = set(sys.modules)
import h2coord
path = {str(ROOT / "tests/stored/law-1.json")!r}
controller, aggregator = h2coord.Controller.load(path, agent=3), h2coord.Aggregator.load(path)
for _ in range(30):
    aggregator.receive(controller.observe([1, 0]))
    for average in aggregator.step():
        controller.receive(average)
    u = controller.act()
print(u[0] != 0, *sorted({{name.split(".")[0] for name in set(sys.modules) - before}} - sys.stdlib_module_names))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["True", "h2coord", "numpy"]


def test_the_command_tells_of_local_feedback_and_keeps_an_earlier_file():
    arguments = ["export", "demo", "--set", "plant.F_bar=[[-1, 0]]", "--out", "laws/law.json"]
    assert "F_bar x" in cli(*arguments).stdout
    written = Path("laws/law.json").read_text()
    assert json.loads(written)["F_bar"] == [[-1, 0]]
    assert "--overwrite" in cli(*arguments, "--set", "agents.count=2").stderr
    assert Path("laws/law.json").read_text() == written


def test_a_program_that_lags_says_so_once(caplog):
    controller = h2coord.Controller(h2coord.export(scenario(), "law.json"), 0)
    for stamp, warnings in ((0, 0), (100, 1), (102, 1)):
        controller.receive({"stamp": stamp, "x": [0, 0], "f": [0, 0]})
        assert caplog.text.count("lags the others") == warnings
