"""The sentences of a sweep, a comparison and a limit fit their case."""

from dataclasses import replace

import pytest
from support import BASE

import h2coord
from h2coord.report.sweep_answer import answer
from h2coord.report.sweep_wording import as_table
from h2coord.sweeps.pooling import pool
from h2coord.sweeps.row import SweepRow

DELAYS = {"exchange.delay": [0.1, 0.3]}
NO_SAVING = "does not count as a saving"


def headline(sweep):
    return answer(sweep, pool(sweep))


def with_statuses(*statuses):
    sweep = h2coord.sweep(BASE, DELAYS, theory_only=True)
    rows = [SweepRow.of(row | {"status": status}) for row, status in zip(sweep.rows, statuses, strict=False)]
    return replace(sweep, rows=rows)


@pytest.mark.parametrize(
    "keys",
    [
        {"agents.plants": [{"A": [[0, 1], [-1, -2]]}], "network.downlink.loss": 0.1},
        {"agents.departures": [{"agents": [0], "at": 20}]},
        {"agents.total": 1},
        {"agents.limits": {"low": -1}},
        {"exchange.law": "naive"},
        {"exchange.trigger": 1},
        {"network.downlink.duplicate": 0.1},
        {"exchange.penalty": 1, "network.downlink.loss": 0.1},
    ],
)
def test_with_no_closed_form_only_a_run_gives_the_cost(keys):
    said = headline(h2coord.sweep(BASE, DELAYS, keys, theory_only=True))
    assert said == "No point of this sweep has a closed form, so only a run gives the cost. Leave out --theory-only."


def test_a_point_with_no_closed_form_is_not_called_unsteady():
    said = headline(h2coord.sweep(BASE, {"agents.total": [None, 1]}, theory_only=True))
    assert said.endswith(
        "(no set-point). The constraint holds wherever the cost is known. Only a run gives the cost with set-point 1."
    )


def test_nothing_is_said_of_every_point_while_some_are_unknown():
    vary = {"exchange.law": ["uncoordinated", "naive"]} | DELAYS
    said = headline(h2coord.sweep(BASE, vary, theory_only=True))
    assert "every point" not in said
    assert "The constraint breaks with the uncoordinated law" in said


@pytest.mark.parametrize(
    ("statuses", "said"),
    [
        ([], "No run of this sweep is done yet."),
        (["failed", "failed"], "Every point of this sweep failed, so no cost is known."),
        (["diverged", "diverged"], "No point of this sweep has a steady cost. The loop diverges at every point."),
        (["diverged", "failed"], "This sweep gives no long-run cost. The loop diverges with delay 0.1 s. An error"),
    ],
)
def test_a_sweep_with_no_cost_says_why(statuses, said):
    assert headline(with_statuses(*statuses)).startswith(said)


def test_a_cost_that_was_bought_with_an_imbalance_has_it_beside_it():
    comparison = h2coord.compare(BASE, {"network.downlink.quantize": [None, 100]}, {"run.duration": 200})
    imbalance = f"{comparison['constraint_rms'][1]:.3g}"
    assert comparison.differences[0].difference < 0
    assert f"is not kept: the imbalance is {imbalance}." in str(comparison)
    assert NO_SAVING in str(comparison)
    exact_cost, rounded_cost = comparison["measured"]
    assert f"The {100 * (1 - rounded_cost / exact_cost):.3g}% lower cost" in str(comparison)
    assert f"the RMS error of the total is then {comparison['total_rms'][1]:.3g}, against 0." in str(comparison)
    assert f"breaks the constraint, with an imbalance of {imbalance}), and highest" in headline(comparison)


def test_a_soft_constraint_is_not_broken():
    comparison = h2coord.compare(BASE, DELAYS, {"exchange.penalty": 1})
    first, second = comparison["constraint_rms"]
    sizes = f"the imbalance is {second:.3g} against {first:.3g}"
    assert str(comparison).endswith(f"The constraint is soft, and each cost includes the penalty: {sizes}.")
    assert "break" not in headline(comparison)
    assert "each cost includes its own penalty" in str(h2coord.compare(BASE, {"exchange.penalty": [1, 2]}))


def test_a_penalty_against_the_hard_constraint():
    said = str(h2coord.compare(BASE, {"exchange.penalty": [None, 1]}))
    assert "With penalty 1 the constraint is soft: the imbalance is 0." in said
    assert NO_SAVING in said
    assert "not kept" not in said


def test_a_hard_constraint_among_penalties_can_break():
    comparison = h2coord.compare(BASE, {"exchange.penalty": [None, 0]}, {"network.downlink.loss": 0.3})
    assert "With the hard constraint the constraint is not kept" in str(comparison)
    heading, hard, free = as_table(comparison, pool(comparison), 2)
    column = heading.index("constraint, imbalance")
    assert (hard[0], hard[column].split(",")[0]) == ("hard constraint", "broken")
    assert (free[0], free[column].split(",")[0]) == ("0 (no constraint)", "soft")


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"agents.on_lost": "continue"}, "only while no agent is lost"),
        ({"agents.x0": [1, 0]}, "no account of the response to agents.x0"),
        ({"agents.noise": 0}, "this scenario has no noise"),
        ({"agents.total": 1}, "no set-point"),
    ],
)
def test_a_limit_says_what_it_leaves_out(keys, said, count):
    assert said in h2coord.limit(BASE, "delay", 0.5, keys | {"agents.count": count}).note


def test_a_limit_says_that_it_leaves_out_departures():
    assert h2coord.limit(BASE, "delay", 0.5).note is None
    found = h2coord.limit(BASE, "delay", 0.5, {"agents.departures": [{"agents": [0], "at": 20}]})
    assert "no account of agents.departures" in str(found)
