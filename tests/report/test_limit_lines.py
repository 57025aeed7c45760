"""Limits as lines in a run's time plots, and one window and scale for the plots that a reader compares."""

import numpy as np
import pytest
from support import BASE, VEHICLE, run

import h2coord
from h2coord.report.choices import FigureOptions

SHORT = {"run.duration": 20}


def figure(result, name, **choices):
    """Draw one figure alone, which is quicker than all."""
    return result._page(FigureOptions.of(**choices)).charts[name].draw()


def limits(panel):
    return {line.get_ydata()[0]: line for line in panel.lines if line.get_label().endswith("limit")}


def signals(panel):
    return {int(line.get_label()[6:]): line for line in panel.lines if line.get_label().startswith("agent ")}


def test_each_agents_limit_has_its_colour_in_a_stored_result():
    settings = {"agents.limits": {"low": -0.5, "high": [0.2, 0.3, 0.4, 0.4]}, "run.trace_agents": [1, 2, 3]}
    result = h2coord.load_result(run(SHORT, settings).save("out"))
    (panel,) = figure(result, "inputs").axes
    lines = limits(panel)
    assert {height: line.get_label() for height, line in lines.items()} == {
        -0.5: "limit",
        0.3: "own limit",
        0.4: "shared limit",
    }
    assert lines[0.3].get_color() == signals(panel)[1].get_color()
    assert signals(panel)[1].get_ydata().max() == 0.3
    bottom, top = panel.get_ylim()
    assert bottom < -0.5 and top > 0.4
    assert set(limits(figure(result, "inputs", agents=3).axes[0])) == {-0.5, 0.4}


def test_each_input_and_each_state_has_its_own_limits():
    plant = {"A": [[-1, 0], [0, -2]], "Bu": "I", "Q": "I", "R": "I"}
    bounds = {"agents.limits.high": [0.1, 0.2], "agents.state_limits": {"low": ["inf", -0.7], "high": [0.9, "inf"]}}
    result = run(SHORT, {"plant": plant}, bounds)
    assert [set(limits(panel)) for panel in figure(result, "inputs").axes] == [{0.1}, {0.2}]
    assert [set(limits(panel)) for panel in figure(result, "states").axes] == [{0.9}, {-0.7}]


@pytest.mark.parametrize("where", ["agents", "kinds"])
def test_each_kind_has_its_own_limits_and_all_share_a_scale(where):
    kinds = [{"name": "a", "count": 2, "plant": VEHICLE}, {"name": "b", "count": 3, "plant": VEHICLE}]
    agents = {"limits": {"high": [1, 1, 0.2, 0.3, 0.4]}}
    if where == "kinds":
        agents = None
        kinds[0]["limits"] = {"high": 1}
        kinds[1] |= {"limits": {"high": [0.2, 0.3, 0.4]}}
    kinds[1]["state_limits"] = {"high": ["inf", 0.8]}
    result = run(SHORT, {"plant": None, "agents": agents, "kinds": kinds})
    first, second = (figure(result, f"inputs-{kind}").axes[0] for kind in (0, 1))
    assert (set(limits(first)), set(limits(second))) == ({1}, {0.2, 0.3, 0.4})
    assert limits(second)[0.3].get_color() == signals(second)[3].get_color()
    assert first.get_ylim() == second.get_ylim()
    assert [set(limits(figure(result, f"states-{kind}").axes[1])) for kind in (0, 1)] == [set(), {0.8}]


def test_a_far_limit_is_named_and_does_not_flatten_the_signals():
    (panel,) = figure(run(SHORT, {"agents.limits": {"low": -3, "high": 1000}}), "inputs").axes
    assert set(limits(panel)) == {-3} and panel.get_ylim()[1] < 10
    assert [text.get_text() for text in panel.texts] == ["upper limit 1000, off the scale"]


@pytest.mark.parametrize("gain", [-1.5, "-k"])
def test_with_local_feedback_the_limits_are_drawn_on_the_whole_input(gain):
    plant = {"A": -0.1, "Bu": 1, "Q": 1, "R": 1, "F_bar": gain}
    agents = {"parameters": {"k": [1, 2, 3, 4]}, "limits": {"low": -0.4, "high": 0.4}}
    result = run(SHORT, {"plant": plant, "agents": agents, "run.trace_agents": [1, 3]})
    assert not limits(figure(result, "inputs").axes[0])
    (panel,) = figure(result, "whole_inputs").axes
    assert set(limits(panel)) == {-0.4, 0.4}
    assert [np.abs(line.get_ydata()).max() for line in signals(panel).values()] == pytest.approx([0.4, 0.4])


def test_the_envelope_has_the_widest_limits():
    plant = {"A": 0, "Bu": "b", "Q": 1, "R": 1}
    agents = {"parameters": {"b": [1, 2, 3]}, "state_limits": {"low": -1, "high": "b"}, "total": 0.1}
    (panel,) = figure(run(SHORT, {"plant": plant, "agents": agents}), "envelope").axes
    assert {height: line.get_label() for height, line in limits(panel).items()} == {-1: "limit", 3: "widest limit"}


def test_states_inputs_and_the_average_have_one_window():
    result = run({"run.duration": 100, "run.trace_points": 100, "agents.total": {"at": 50, "value": 1}})
    windows = {figure(result, name).axes[0].get_xlim() for name in ("states", "inputs", "average")}
    ((start, end),) = windows
    assert start < 50 < end
    longer = figure(result, "response")
    assert [panel.get_ylabel() for panel in longer.axes] == ["x1", "x2", "u1"]
    assert np.ptp(longer.axes[0].get_xlim()) > 2 * (end - start)


@pytest.mark.slow
def test_a_sweeps_parts_have_one_scale():
    vary = {"exchange.delay": [0, 1], "exchange.period": [0.2], "agents.noise": list(range(1, 15))}
    figures = h2coord.sweep(BASE, vary, theory_only=True).figures()
    first, second = figures["cost"].axes[0], figures["cost-2"].axes[-1]
    assert (first.get_xlim(), first.get_ylim()) == (second.get_xlim(), second.get_ylim())
    assert first.get_ylim()[1] > 24 * 14**2  # The cost with no exchange, at the highest noise.
