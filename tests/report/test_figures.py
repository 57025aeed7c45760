"""What the figures show, and what the user can choose."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import BASE, cli, run, scenario

import h2coord
from h2coord.report.key_words import axis_label, phrase
from h2coord.report.numbers import format_time

THINNED = {"run.duration": 100, "run.trace_points": 100}


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_three_keys_get_panels_with_every_series_and_the_cost_per_agent():
    vary = {"exchange.delay": [0, 1], "exchange.period": np.arange(1, 11) / 10, "agents.count": [2, 4, 50]}
    figure = h2coord.sweep(BASE, vary, theory_only=True).figures()["cost"]
    assert [panel.get_title() for panel in figure.axes] == ["2 agents", "4 agents", "50 agents"]
    assert legend(figure) == [*(f"period {n / 10:g} s" for n in range(1, 11)), "no exchange", "no constraint"]
    assert figure.axes[0].get_ylabel().startswith("cost per agent")
    exact = [line.get_ydata() for line in figure.axes[2].lines if line.get_label() == "exact"]
    last = scenario({"exchange.delay": 1, "exchange.period": 1, "agents.count": 50}).design.total_cost_at_tick
    assert (len(exact), exact[-1][-1]) == (10, pytest.approx(last / 50))


def test_series_share_their_x_values_and_the_user_chooses_the_quantity_and_the_size():
    vary = {"network.uplink.loss": [0, 0.5], "exchange.trigger": [1, 4]}
    sweep = h2coord.sweep(BASE, vary, out="out")
    panel = sweep.figures()["cost"].axes[0]
    marks = [bars.lines[0] for bars in panel.containers]
    places = [mark.get_transform().transform(mark.get_xydata())[0, 0] for mark in marks]
    assert places[1] == pytest.approx(places[0]) and panel.get_xlabel() == "report loss (%)"
    figure = sweep.figures(y="report_rate", size="8.89x5.08 cm")["report_rate"]
    assert figure.get_size_inches() == pytest.approx([3.5, 2])
    assert figure.axes[0].containers[1].lines[0].get_xydata() == pytest.approx(
        np.c_[[0, 50], sweep["report_rate"][1::2]]
    )
    files = json.loads(cli("report", "out", "--y=age_mean", "--size=3", "--figures=svg", "--json").stdout)["figures"]
    assert 'width="216pt"' in Path(files[0]).read_text() and "mean age of information" in Path(files[0]).read_text()


@pytest.mark.parametrize(
    "keys",
    [
        {"run.workers": 3, "network.downlink.loss": 0.3},
        {"agents.departures": {"agents": 1, "at": 50, "back": 55}},
        {"run.transport": "zmq", "run.close_up": {"start": 97.5, "end": 200}},
    ],
)
def test_the_close_up_is_the_run_at_every_tick(keys):
    whole, thinned = run(THINNED, keys, {"run.trace_points": 1000}).traces, run(THINNED, keys).traces
    ticks = np.rint(thinned.close_up_t / 0.1).astype(int)
    assert len(ticks) in (25, 200) and "close_up_t" not in whole
    for name in ("x", "u", "received", "average"):
        np.testing.assert_allclose(thinned[f"close_up_{name}"], whole[name][ticks], atol=1e-12)
    np.testing.assert_allclose(thinned.x, whole.x[:: round(thinned.t[1] / 0.1)], atol=1e-12)


def test_inputs_are_drawn_at_every_tick_for_the_chosen_window_and_agents():
    result = run(THINNED, {"network.partitions": {"agents": 1, "start": 60, "end": 62}})
    shown = result.figures()["inputs"].axes[0].lines[0].get_xdata()
    assert shown[0] < 60 < 62 < shown[-1] and np.diff(shown) == pytest.approx(0.1)
    figures = result.figures(window=(59, "1.05 min"), agents="1, 3")
    assert legend(figures["states"]) == ["outage of agent 1", "agent 1", "agent 3"]
    line = figures["inputs"].axes[0].lines[1]
    assert line.get_xydata() == pytest.approx(np.c_[result.traces.close_up_t, result.traces.close_up_u[:, 3]][30:71])
    assert "too few to show what happens within a period" in result.report("r.html", window="10:40").read_text()


def test_the_legend_names_only_the_outages_that_are_in_view():
    result = run({"network.downlink.outages": [{"start": 5, "end": 7}, {"agents": 1, "start": 20, "end": 22}]})
    labels = [legend(result.figures(window=window)["states"])[0] for window in ("0:10", "15:25", "0:25")]
    assert labels == ["outage", "outage of agent 1", "outages"]


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"window": "200:300"}, "the run ended at 40 s"),
        ({"window": "5.01:5.02"}, "no two points"),
        ({"window": "5"}, "a start and an end"),
        ({"window": (5, 1)}, "after the start"),
        ({"agents": 3}, "agent 3 was not traced"),
        ({"agents": 9}, "numbered from 0 to 3"),
        ({"size": "900x600"}, "from 1.5 to 40 inches"),
        ({"y": "cost"}, "for the figures of a sweep"),
    ],
)
def test_a_choice_that_cannot_be_met_is_refused(choice, words):
    with pytest.raises(h2coord.ScenarioError, match=words):
        run({"run.trace_agents": [0, 1]}).figures(**choice)


def test_long_times_are_in_hours():
    assert [format_time(time) for time in (0.3, 90, 600, 1000, 180_000)] == [
        "0.3 s",
        "90 s",
        "10 min",
        "1000 s",
        "50 h",
    ]
    result = h2coord.run("heat-pumps", {"run.transport": "inprocess", "run.duration": "50 h"})
    panel = result.figures()["total"].axes[0]
    assert (panel.get_xlabel(), round(panel.get_xlim()[1])) == ("time (h)", 50)
    assert "to run 50 h" in result.report("r.html").read_text()


@pytest.mark.parametrize(
    ("key", "value", "label", "words"),
    [
        ("network.downlink.loss", 0.1, "broadcast loss (%)", "broadcast loss 10%"),
        ("network.uplink.latency.mean", 0.2, "mean report latency (s)", "mean report latency 0.2 s"),
        ("kinds.battery.count", 3, "number of battery agents", "3 battery agents"),
        ("agents.limits.high", 2, "upper input limit", "upper input limit 2"),
        ("exchange.parameters.delay", 2, "delay", "delay 2"),
        ("exchange.acknowledge", True, "acknowledgement", "acknowledgement on"),
    ],
)
def test_keys_become_words_with_units(key, value, label, words):
    assert (axis_label(key), phrase(key, value)) == (label, words)


def test_a_solid_line_is_exact_between_the_points_too():
    sweep = h2coord.sweep(BASE, {"exchange.delay": [0.1, 1, 100]}, theory_only=True)
    x, y = sweep.figures()["cost"].axes[0].lines[0].get_xydata().T
    assert np.interp(0.5, x, y) == pytest.approx(scenario({"exchange.delay": 0.5}).design.total_cost_at_tick, rel=1e-3)
    joined = h2coord.sweep(BASE, {"exchange.penalty": [0.1, 1, 100]}, theory_only=True).figures()["constraint"]
    assert "-" not in [line.get_linestyle() for line in joined.axes[0].lines]
