"""The limits that the manual states for devices, each tried from both sides."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import scenario

import h2coord
from h2coord.devices.messages import finite_vector

# In ticks, the period is 2, the delay 3 and the deadline 5.
KEYS = {"exchange.deadline": 0.5}
MEMORY = 1024 * 2 + 3 + 5


def average(stamp):
    return {"stamp": stamp, "x": [0, 0], "f": [0, 0]}


@pytest.mark.parametrize("now", [0, 5000])
def test_a_stamp_may_be_ahead_by_the_memory_and_no_more(now):
    aggregator = h2coord.Aggregator(scenario(KEYS), tick=now)
    aggregator.receive(average(now + MEMORY) | {"agent": 0})
    with pytest.raises(h2coord.MessageError, match=f"it is tick {now} here"):
        aggregator.receive(average(now + MEMORY + 2) | {"agent": 0})


@pytest.mark.parametrize(("ahead", "warns"), [(1, False), (2, True)])
def test_a_lag_is_more_than_one_tick(ahead, warns, caplog):
    h2coord.Controller(scenario(KEYS), 0, tick=100 - ahead).receive(average(100))
    assert ("lags the others" in caplog.text) == warns


@pytest.mark.parametrize(("age", "is_used"), [(MEMORY, True), (MEMORY + 1, False)])
def test_an_average_is_ignored_once_it_is_older_than_the_memory(age, is_used):
    # So slow a plant that old news still moves the input.
    controller = h2coord.Controller(scenario(KEYS, {"plant.A": [[0, 1], [-1, -0.01]]}), 0)
    for _ in range(age):
        controller.observe([1, 0])
        controller.act()
    controller.observe([1, 0])
    controller.receive(average(0))
    assert controller.act().any() == is_used


@pytest.mark.parametrize("count", [2, 4, 7])
def test_a_report_from_beyond_the_last_agent_is_told_the_range(count):
    aggregator = h2coord.Aggregator(scenario({"agents.count": count}))
    aggregator.receive(average(0) | {"agent": count - 1})
    with pytest.raises(h2coord.MessageError, match=rf"numbered 0 to {count - 1}\."):
        aggregator.receive(average(0) | {"agent": count})


@pytest.mark.parametrize("size", [1, 2, 300])
def test_a_vector_is_a_row_or_a_column_of_any_length(size):
    for shape in [(size,), (size, 1), (1, size)]:
        np.testing.assert_array_equal(finite_vector(np.ones(shape), size), np.ones(size))
    assert finite_vector(np.ones((2, size + 1)), 2 * size + 2) is None


def test_a_file_that_is_missing_or_too_large_is_refused():
    with pytest.raises(h2coord.ScenarioError, match=r"Cannot read law.json: No such file.*h2coord export"):
        h2coord.Controller.load("law.json", 0)
    with Path("law.json").open("wb") as file:
        file.truncate(64 * 2**20 + 1)
    with pytest.raises(h2coord.ScenarioError, match="over the limit of 64 MiB"):
        h2coord.Aggregator.load("law.json")


def test_a_law_that_could_not_be_read_back_is_not_written_as_json(monkeypatch):
    monkeypatch.setattr("h2coord.devices.exporting.MAX_FILE_BYTES", 2**20)
    large = scenario({"agents.count": 60_000})
    with pytest.raises(h2coord.ScenarioError, match=r"over the limit of 1 MiB for JSON. Write it as \.mat"):
        h2coord.export(large, "law.json")
    assert not Path("law.json").exists()
    assert h2coord.export(large, "law.mat").exists()


@pytest.mark.parametrize(("key", "least"), [("period", 1), ("control_step", 1), ("delay", 0), ("deadline", 0)])
def test_the_least_time_that_a_file_may_state(key, least):
    path = h2coord.export(scenario(), "law.json")
    law = json.loads(path.read_text())
    path.write_text(json.dumps(law | {key: least}))
    h2coord.Controller.load(path, 0)
    path.write_text(json.dumps(law | {key: least - 1}))
    with pytest.raises(h2coord.ScenarioError, match=f"{key} must be a whole number of ticks, from {least} up"):
        h2coord.Controller.load(path, 0)
