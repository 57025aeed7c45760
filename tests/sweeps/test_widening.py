import shutil
from pathlib import Path

import pytest
from support import BASE, ROOT

import h2coord
from h2coord import ScenarioError
from h2coord.sweeps import journal

FREE = {"run.tick": None, "run.warmup": None}


def sweep(vary, settings=FREE, **options):
    """And how many of its runs were done before it began."""
    counts = []
    done = h2coord.sweep(BASE, vary, settings, out="out", progress=lambda done, _: counts.append(done), **options)
    return done, counts[0]


@pytest.mark.slow
def test_more_values_seeds_and_keys_keep_the_runs_that_are_done():
    narrow, _ = sweep({"exchange.delay": [0, 1]})
    wide, kept = sweep({"exchange.delay": [0.0, 0.4, 1.0, 3.0]}, seeds=2)
    assert (kept, [wide.rows[0], wide.rows[4]]) == (2, narrow.rows)
    vary = {"exchange.hold": ["zoh", "optimal"], "exchange.delay": [3, 0, 0.4, 1]}
    wider, kept = sweep(vary, seeds=2)
    assert kept == 8
    timing = {f"run.{key}": narrow.scenario["run"][key] for key in ("tick", "warmup")}
    assert wider.to_csv().replace(".0,", ",") == h2coord.sweep(BASE, vary, timing, seeds=2).to_csv().replace(".0,", ",")
    assert h2coord.load_result("out").rows == wider.rows
    assert sweep(vary, seeds=2)[1] == 16


@pytest.mark.parametrize(
    ("vary", "settings", "words"),
    [
        ({"exchange.delay": [0, 2]}, {}, "it has exchange.delay = 1. To keep its runs"),
        ({"exchange.delay": [0, 1, 2]}, {"agents.count": 5}, "the settings differ"),
        ({"exchange.delay": [0, 1], "agents.count": [2, 3]}, {}, "must list the value that those runs had"),
        ({"exchange.delay": [0, 1, 0.003]}, {}, "does not suit the new values"),
    ],
)
def test_what_is_no_widening_is_refused_and_loses_nothing(vary, settings, words):
    first, _ = sweep({"exchange.delay": [0, 1]}, theory_only=True)
    with pytest.raises(ScenarioError, match=words):
        sweep(vary, FREE | settings, theory_only=True)
    assert h2coord.load_result("out").rows == first.rows


def test_a_widening_that_is_cut_short_leaves_the_earlier_sweep(monkeypatch):
    first, _ = sweep({"exchange.delay": [1, 2]}, theory_only=True)
    with monkeypatch.context() as patched, pytest.raises(ZeroDivisionError):
        patched.setattr(journal, "write_file", lambda *_: 1 / 0)
        sweep({"exchange.delay": [0, 1, 2]}, theory_only=True)
    assert h2coord.load_result("out").rows == first.rows
    wide, kept = sweep({"exchange.delay": [1, 3, 4, 2]}, theory_only=True)
    assert (kept, list(wide["exchange.delay"])) == (2, [1, 3, 4, 2])
    assert list(wide["theory"].argsort()) == [0, 3, 1, 2]


def test_a_sweep_of_the_first_release_can_be_widened():
    shutil.copytree(next((ROOT / "tests/stored").rglob("sweep.json")).parent, "out")
    old = h2coord.load_result("out")
    Path("first.toml").write_text(old.header["scenario"])
    counts, seeds = [], len(old.header["seeds"]) + 1
    wide = h2coord.sweep("first.toml", old.axes, seeds=seeds, out="out", progress=lambda done, _: counts.append(done))
    assert counts[0] == len(old.rows) < len(wide.rows)
    assert all(row in wide.rows for row in old.rows)
