import asyncio
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, run, scenario

import h2coord
from h2coord import ScenarioError
from h2coord.results.formats import to_json


def test_a_result_opens_as_it_was_saved_and_reruns_the_same():
    saved = h2coord.run(scenario({"agents.weights": [1, 2, 3, 4]}), out="a/b")
    opened = h2coord.load_result("a/b")
    np.testing.assert_equal(opened.summary, saved.summary)
    with np.load("a/b/traces.npz") as traces:
        np.testing.assert_equal(dict(traces), dict(saved.traces))
    assert (opened.header["format"], opened.header["versions"]["numpy"]) == (1, np.__version__)
    assert h2coord.run("a/b/scenario.toml").cost == saved.cost


def test_a_large_fleets_summary_is_written_in_pieces_that_make_the_same_json():
    saved = h2coord.run(scenario({"agents.count": 1001}), out="large")
    assert Path("large/summary.json").read_bytes() == saved.to_json() == to_json(saved.summary)


def test_traces_tell_one_story():
    result = run()
    traces = result.traces
    np.testing.assert_allclose(traces.average, traces.x.sum(axis=1) / 2, atol=1e-14)
    stamps = np.round((traces.t[3:] - traces.age[3:, 0]) / 0.1).astype(int)
    np.testing.assert_allclose(traces.received[3:, 0], traces.average[stamps], atol=1e-14)
    assert traces.cost[100:].mean() == pytest.approx(result.cost.measured)
    assert (result.age.mean, result.age.max) == pytest.approx((traces.age[100:].mean(), traces.age[100:].max()))


def test_thinning_keeps_a_bounded_subset_and_changes_no_figure():
    whole, thin = run(), run({"run.trace_points": 50, "run.trace_agents": [1, 3]})
    assert thin.traces.x.shape == (45, 2, 2)
    np.testing.assert_array_equal(thin.traces.x, whole.traces.x[::9, [1, 3]])
    assert (thin.cost, thin.constraint) == (whole.cost, whole.constraint)


def test_an_earlier_result_is_replaced_only_when_asked():
    first = h2coord.run(scenario(), out="out")
    Path("out/notes.txt").write_text("mine")
    with pytest.raises(ScenarioError, match="--overwrite"):
        h2coord.run(scenario({"run.seed": 2}), out="out")
    assert h2coord.load_result("out").cost == first.cost
    second = h2coord.run(scenario({"run.seed": 2}), out="out", overwrite=True)
    assert h2coord.load_result("out").cost == second.cost != first.cost
    assert Path("out/notes.txt").read_text() == "mine"
    assert [path.name for path in Path().iterdir()] == ["out"]


def test_a_folder_that_is_no_result_is_never_replaced():
    Path("thesis").mkdir()
    Path("thesis/chapter.tex").touch()
    with pytest.raises(ScenarioError, match="not a run's result"):
        h2coord.run(scenario(), out="thesis", overwrite=True)


def test_two_runs_into_one_folder_both_survive():
    with h2coord.start(scenario({"run.seed": 2}), paused=True, out="out") as slow:
        quick = h2coord.run(scenario(), out="out")
        late = slow.wait()
    assert (quick.path.name, late.path.name) == ("out", "out-2")


def test_a_failed_write_leaves_the_old_result_and_no_draft(monkeypatch):
    first = h2coord.run(scenario(), out="out")

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(h2coord.RunFailedError, match="No space left") as failure:
        h2coord.run(scenario({"run.seed": 2}), out="out", overwrite=True)
    assert failure.value.result.status == "completed"
    assert h2coord.load_result("out").cost == first.cost
    assert [path.name for path in Path().iterdir()] == ["out"]


def test_damaged_and_newer_results_are_refused():
    h2coord.run(scenario(), out="out")
    Path("out/traces.npz").write_bytes(b"")
    with pytest.raises(ScenarioError, match="damaged"):
        h2coord.load_result("out")
    Path("out/result.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(ScenarioError, match="Upgrade"):
        h2coord.load_result("out")


def test_run_async_gives_the_same_result():
    assert asyncio.run(h2coord.run_async(scenario())).cost == run().cost


STORED = ROOT / "tests/stored"


def test_a_result_of_format_1_opens_whole():
    folder = STORED / "run-1"
    result = h2coord.load_result(folder)
    stored, opened = json.loads((folder / "summary.json").read_text()), json.loads(result.to_json())
    assert {key: opened[key] for key in stored} == stored
    with np.load(folder / "traces.npz") as traces:
        np.testing.assert_equal({name: result.traces[name] for name in traces}, dict(traces))
    assert result.agents.measured.sum() == pytest.approx(result.cost.measured)
    assert "outage" in result.report("report.html").read_text()
    assert h2coord.design(folder).total_cost == pytest.approx(result.design.total_cost, rel=1e-9)


def test_a_sweep_of_format_1_opens_whole():
    folder = STORED / "sweep-1"
    sweep = h2coord.load_result(folder)
    stored = json.loads((folder / "table.json").read_text())["rows"]
    assert [{key: row[key] for key in old} for old, row in zip(stored, sweep.rows, strict=True)] == stored
    assert list(sweep.figures()) == ["cost", "map"]


def test_a_stored_run_that_grows_opens_whole_and_repeats():
    folder = STORED / "run-1-growing"
    result = h2coord.load_result(folder)
    stored = json.loads((folder / "summary.json").read_text())
    opened = json.loads(result.to_json())
    assert {key: opened[key] for key in stored} == stored
    assert result.constraint.kept
    assert h2coord.run(folder).cost.growth == pytest.approx(result.cost.growth)


def test_a_stored_mixed_fleet_opens_whole_and_repeats():
    folder = STORED / "run-1-mixed"
    result, stored = h2coord.load_result(folder), json.loads((folder / "summary.json").read_text())
    opened = json.loads(result.to_json())
    assert {key: opened[key] for key in stored} == stored
    again = h2coord.run(folder)
    for name in ("x", "close_up_u", "set_point"):
        np.testing.assert_allclose(again.traces_of("battery")[name], result.traces_of("battery")[name], atol=1e-9)
    assert "charge error" in result.report("report.html").read_text()


@pytest.mark.parametrize("name", ["comparison-1", "sweep-1-widened"])
def test_a_stored_comparison_and_a_widened_sweep_open_whole(name):
    opened, stored = h2coord.load_result(STORED / name), json.loads((STORED / name / "table.json").read_text())
    assert [{key: row[key] for key in old} for old, row in zip(stored["rows"], opened.rows, strict=True)] == stored[
        "rows"
    ]
    for old, new in zip(stored.get("differences", []), getattr(opened, "differences", []), strict=True):
        assert new.interval == pytest.approx(old["interval"])
    assert "cost" in opened.figures()


def test_a_stored_law_of_version_2_acts_as_its_scenario_does():
    inputs = []
    for source in (STORED / "law-2.json", STORED / "run-1-mixed"):
        controllers, aggregator = [h2coord.Controller(source, agent) for agent in range(3)], h2coord.Aggregator(source)
        for tick in range(30):
            for controller in controllers:
                aggregator.receive(controller.observe([np.sin(tick + controller.agent)]))
            for average in aggregator.step():
                for controller in controllers:
                    controller.receive(average)
            inputs.append([controller.act() for controller in controllers])
    np.testing.assert_allclose(inputs[:30], inputs[30:], atol=1e-9)
    assert np.ptp(inputs) > 1


def test_every_part_of_a_result_is_still_a_dictionary():
    result = run({"network.downlink.loss": 0.2})
    assert json.loads(json.dumps(result.cost)) == result.cost == dict(result.summary["cost"])
    assert result.messages["downlink"].dropped["loss"] == result.messages.downlink["dropped"].loss > 0
    assert not hasattr(result.traces, "position")
    np.testing.assert_equal(pickle.loads(pickle.dumps(result)).design.to_dict(), result.design.to_dict())


def test_a_results_design_does_all_that_a_design_does():
    design = h2coord.design(STORED / "run-1")
    for stored in (h2coord.load_result(STORED / "run-1").design, h2coord.run(STORED / "run-1").design):
        assert isinstance(stored, h2coord.Design)
        assert (stored.pair_cost(0, 2), stored.total_for(1)) == pytest.approx(
            (design.pair_cost(0, 2), design.total_for(1))
        )
        np.testing.assert_allclose(stored.agent_costs_for(1), design.agent_costs_for(1))
        np.testing.assert_allclose(stored.agents.cost, stored["agents"]["cost"])
        assert stored.to_dict().keys() == design.to_dict().keys() >= stored.keys()
