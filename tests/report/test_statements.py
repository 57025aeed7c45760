"""Each figure and sentence is true of the scenario at hand, also outside the paper's case."""

import re

import numpy as np
import parts
import pytest
from rich.console import Console
from support import BASE, VEHICLE, run, scenario

import h2coord
from h2coord.cli.design_command import show_design
from h2coord.cli.terminal import show_result
from h2coord.report.run_wording import headline

BATTERY = {"plant": {"A": 0, "Bu": 1, "Q": 1, "R": 1, "F_bar": -0.5}, "agents.count": 20, "run.duration": 300}


def shown(subject):
    console = Console(width=300, record=True)
    (show_result if isinstance(subject, h2coord.Result) else show_design)(subject, console)
    return console.export_text()


def assert_age_is_the_traces(result):
    ages = result.traces.age[result.traces.t >= result.time.warmup - 1e-9]
    assert (result.age.mean, result.age.max) == pytest.approx((np.nanmean(ages), np.nanmax(ages)), rel=1e-12)


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize(
    "settings",
    [
        {"run.warmup": 0},
        {"network.downlink.outages": {"agents": 1, "start": 0}},
        {"network.downlink.outages": {"agents": [1, 2], "start": 0, "end": 30}},
        {"network.downlink.outages": {"start": 5}},
        {"network.downlink": {"loss": 0.4, "latency": {"distribution": "exponential", "mean": 0.5}}},
        {"agents.departures": {"agents": 2, "at": 15, "back": 30}},
    ],
    ids=["from the start", "one never hears", "two hear late", "none after the warm-up", "rough", "away"],
)
def test_age_is_what_the_traces_show(settings, workers):
    result = run(settings, {"run.workers": workers})
    assert_age_is_the_traces(result)
    assert "age of information" in shown(result)


def test_a_diverged_runs_figures_end_where_it_diverged():
    rough = {"network.downlink.loss": 0.3, "agents.weights": [1, 2, 3, 9], "run.trace_points": 10**4}
    first, *others = (
        h2coord.run("naive", rough | {"run.workers": workers, "run.transport": transport})
        for workers, transport in ((1, "inprocess"), (4, "inprocess"), (4, "zmq"))
    )
    assert first.status == "diverged"
    assert_age_is_the_traces(first)
    for other in others:
        assert (other.time, other.age, other.delay) == (first.time, first.age, first.delay)


@pytest.mark.parametrize("noise", [0.5, 3])
def test_bounds_scale_with_the_square_of_the_noise(noise):
    unit, cost = run().cost, run({"agents.noise": noise}).cost
    for key in ("measured", "stderr", "predicted", "paper", "baseline", "no_exchange", "no_constraint"):
        assert cost[key] == pytest.approx(noise**2 * unit[key], rel=1e-9)
    assert (unit.no_exchange, unit.no_constraint) == pytest.approx((4 * 6, 4 * np.sqrt(7)))


def test_the_baseline_is_that_of_the_true_plants():
    quieter = {"agents.plants": {"Bw": [0, 0.7]}, "run.duration": 400}
    alone, together = (run(quieter, {"exchange.law": law}) for law in ("none", "optimal"))
    assert (alone.cost.no_exchange, alone.cost.no_constraint) == (pytest.approx(0.49 * 24), None)
    assert "less than" not in shown(alone)
    assert f"({1 - together.cost.measured / (0.49 * 24):.0%} less than with no exchange)" in shown(together)
    figures = together.figures()
    assert "spread" not in figures
    assert "no exchange" not in figures["cost"].axes[0].get_legend_handles_labels()[1]


def test_the_baseline_of_a_transient_is_the_same_run_with_no_control():
    kicked = {"agents.noise": 0, "agents.x0": np.arange(8).reshape(4, 2), "run.warmup": 1, "run.duration": 5}
    kicked |= {"agents.plants": {"agents": 1, "A": [[0, 1], [0.1, -1]]}, "plant.F_bar": [0, -0.3]}
    result = run(kicked)
    assert result.cost.baseline == pytest.approx(run(kicked, {"exchange.law": "none"}).cost.measured, rel=1e-10)
    assert result.cost.no_exchange is None
    assert "over the measured window" in shown(result)


@pytest.mark.parametrize(
    "settings",
    [
        {"agents.plants": {"agents": 0, "model": parts.Pendulum}},
        {"agents.departures": {"agents": [0, 1], "at": 0}},
        {"agents.count": 3000, "run.warmup": 0, "run.duration": 2, "network.downlink.loss": 1},
        {"agents.count": 1},
    ],
    ids=["a model", "half have left", "from rest", "alone"],
)
def test_no_saving_is_claimed_without_a_true_baseline(settings):
    assert "less than" not in shown(run(settings))


def test_a_costly_true_plant_is_not_a_divergence():
    assert run({"agents.plants": {"agents": 0, "Bw": [0, 1e7]}}).status == "completed"


@pytest.mark.parametrize("weights", [[1, 1, 1, 1], [600, -400, 250, 50], [1e-200] * 4])
def test_the_total_is_in_the_users_own_weights(weights):
    result = run({"agents.weights": weights, "network.downlink.loss": 0.3, "run.workers": 2})
    scale, traces = weights[0], result.traces
    total = np.einsum("a,tai->ti", np.divide(weights, scale), traces.u)
    np.testing.assert_allclose(traces.total / scale, total, atol=1e-12)
    rms, norm = np.sqrt(np.mean(total**2)), np.linalg.norm(np.divide(weights, scale))
    assert (result.total.max / scale, result.total.rms / scale) == pytest.approx((np.abs(total).max(), rms))
    assert (result.constraint.max, result.constraint.rms) == pytest.approx((np.abs(total).max() / norm, rms / norm))
    assert result.figures()["constraint"].axes[0].lines[0].get_ydata().max() == result.total.max


def test_the_total_includes_local_feedback():
    result = run(BATTERY, {"run.workers": 3, "run.trace_points": 3000})
    whole = (result.traces.u - 0.5 * result.traces.x).sum(axis=1)
    np.testing.assert_allclose(result.traces.total, whole, atol=1e-12)
    assert result.constraint.max < 1e-12 < 1 < result.total.rms == pytest.approx(np.sqrt(np.mean(whole**2)))
    assert re.search(
        r"(?s)F_bar x on top.*total of the inputs +max [\d.]+, rms [\d.]+ +\(with F_bar x\)", shown(result)
    )
    with pytest.raises(h2coord.ScenarioError, match="total of the whole inputs then moves"):
        scenario(BATTERY, {"plant.F_bar": None})


def test_the_total_is_over_the_agents_that_are_present():
    result = run({"agents.departures": {"agents": 0, "at": 20}})
    np.testing.assert_allclose(result.traces.total, np.nansum(result.traces.u, axis=1), atol=1e-12)


@pytest.mark.parametrize(("size", "loss", "words"), [(1e9, 0, "stays at zero"), (1e-12, 0.3, "asks for zero")])
def test_rounding_is_judged_against_the_size_of_the_inputs(size, loss, words):
    assert words in run({"agents.noise": size, "network.downlink.loss": loss}).report("report.html").read_text()


def test_the_gain_is_the_one_that_is_applied():
    result = run({"exchange.law": "uncoordinated", "exchange.hold": "zoh"})
    np.testing.assert_allclose(result.traces.u, result.traces.x @ result.design.gain.T, atol=1e-12)
    assert "hold" not in shown(result)


def test_a_design_gives_totals_beside_local_costs_and_says_what_it_assumes():
    assert re.search(r"(?s)local problem +all 4 agents.*no exchange +γ₀² +6 +24 ", shown(scenario()))
    assert "assume" not in shown(scenario())
    other = scenario({"agents.noise": 0.5, "exchange.law": "naive", "network.uplink.loss": 0.1})
    assert re.search(r"(?s)no exchange +γ₀² +6 +6 .*assume a perfect network and the optimal law\.", shown(other))
    assert "optimal law" in str(h2coord.limit(BASE, "delay", 0.5, {"exchange.law": "naive"}))


@pytest.mark.parametrize(
    ("vary", "same"),
    [
        ({"exchange.delay": [0, 1]}, True),
        ({"agents.count": [2, 3]}, False),
        ({"plant.A": [VEHICLE["A"], "[-1 0; 0 -1]"]}, False),
    ],
)
def test_points_are_said_to_share_disturbances_only_if_they_do(vary, same):
    assert ("same disturbances" in h2coord.sweep(BASE, vary).report("report.html").read_text()) == same


def test_one_number_is_said_to_name_one_agent():
    assert scenario({"run.trace_agents": 3}).notes == [
        'run.trace_agents = 3 traces agent 3 alone. For the first 3, write "0-2".'
    ]
    assert scenario({"run.trace_agents": [3]}).notes == []


def test_a_fault_that_never_happens_is_warned_of_and_costs_no_prediction():
    result = run({"network.downlink": {"outages": {"start": 100}, "changes": {"at": 50, "quantize": 0.1}}})
    assert "network.downlink.outages at 100 s never happens" in " ".join(result.warnings)
    assert result.cost.predicted == run().cost.predicted


@pytest.mark.parametrize(
    "settings",
    [
        {"run.tick": 0.3, "exchange": {"period": 0.3, "delay": 30}, "run.duration": 60, "run.warmup": None},
        {"run.warmup": 500, "run.duration": 520},
        {"run.warmup": 0, "run.duration": 300},
        {"agents.plants": {"A": [[0, 1], [-0.1, -1]]}, "run.duration": 200, "run.warmup": 50},
    ],
)
def test_advice_on_the_runs_length_works_when_followed(settings):
    (warning,) = run(settings).warnings
    key, value = re.search(r"Set (\S+) to (\S+) s", warning).groups()
    assert run(settings, {key: value}).warnings == []


def test_a_sweep_of_transients_draws_the_baseline_of_its_window():
    kicked = {"agents.noise": 0, "agents.x0": np.arange(8).reshape(4, 2), "run.warmup": 0}
    sweep = h2coord.sweep(BASE, {"exchange.delay": [0, 1]}, kicked)
    lines = {line.get_label(): line.get_ydata() for line in sweep.figures()["cost"].axes[0].lines}
    assert lines["no exchange"] == pytest.approx([run(kicked, {"exchange.law": "none"}).cost.measured] * 2)
    assert lines["exact"] == pytest.approx(sweep["measured"])
    assert "no constraint" not in lines


@pytest.mark.parametrize(
    "settings",
    [
        {"network.downlink.quantize": 100},
        {"network.downlink.loss": 0.5},
        {"agents.limits": {"low": -0.3, "high": 0.3}},
        {"exchange.law": "uncoordinated"},
    ],
    ids=["rounded", "lost", "clipped", "ignored"],
)
def test_no_saving_is_claimed_that_a_broken_constraint_may_have_bought(settings):
    result = h2coord.run("demo", {"run.transport": "inprocess", "run.tick": 0.1} | settings)
    assert result.cost.interval[1] < result.cost.baseline
    assert result.constraint.kept is False
    assert "less than" not in shown(result)
    assert f"broken, with an imbalance of {result.constraint.rms:.3g}" in headline(result)


def test_a_saving_has_the_imbalance_beside_it():
    kept = run({"run.duration": 400})
    assert kept.constraint.kept
    assert re.search("% less than with no exchange.*The constraint holds", headline(kept))
    soft = run({"run.duration": 400, "exchange.penalty": 1})
    assert re.search(f"% less than.*the penalty for an imbalance of {soft.constraint.rms:.3g}", headline(soft))
