"""Tables of a fleet and of a series, as spreadsheets save them."""

from pathlib import Path

import numpy as np
import pytest
from support import run, scenario

import h2coord


def with_file(key, text, **keys):
    Path("f.csv").write_text(text)
    count = {"agents.count": None} if key == "weights" else {}
    return scenario(count, {f"agents.{key}": {"file": "f.csv", **keys}})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,kW\n00:00,3\n00:15,2\n03:00,1\n03:15,0\n", "not evenly spaced at line 4"),
        ("at,kW\n2026-07-01 00:00,3\n2026-07-01 00:15,2\n2026-07-01 00:30,1\n2026-07-02 00:45,0\n", "at line 5"),
        ("kW\n5\n\n10\n20\n", "line 3 is empty"),
        ("name;kW\na;1.200\nb;950\n", "can be read in two ways"),
    ],
)
def test_a_series_that_would_be_played_wrongly_is_refused(text, words):
    with pytest.raises(h2coord.ScenarioError, match=words):
        with_file("total", text, column="kW", interval=900)


@pytest.mark.parametrize(
    "times",
    [
        ["23:00", "00:00", "01:00", "02:00"],
        ["7/1/2026 11:00 AM", "7/1/2026 12:00 PM", "7/1/2026 1:00 PM", "7/1/2026 2:00 PM"],
        ["2026-07-01T23:00:00+02:00", *(f"2026-07-02T0{hour}:00:00+02:00" for hour in range(3))],
        [22, 23, 0, 1],
    ],
)
def test_times_of_day_are_checked_against_the_interval(times):
    text = "hour,kW\n" + "".join(f"{time},{value}\n" for value, time in enumerate(times))
    right, wrong = (with_file("total", text, interval=interval) for interval in ("1 h", 1))
    assert right.agents.total.values.ravel().tolist() == [0, 1, 2, 3]
    assert ["check the interval" in found.notes[0] for found in (right, wrong)] == [False, True]
    assert right.warnings == ["Only 1 of the 4 samples of agents.total take effect. Set run.duration to 14400."]


@pytest.mark.parametrize(
    ("rows", "weights", "words"),
    [
        (
            "#1,5 #2,7 C,3 D,4",
            [3, 4],
            "2 rows, from 3 to 4. Left out as a comment or a summary: line 2 ('#1,5'), and 1",
        ),
        ("A,5 B,7 Max,4", [5, 7], "line 4 ('Max,4')"),
        ("a,10 b,12 c,20 Summe,42", [10, 12, 20, 42], "Line 5 is the sum of those above"),
        ("-,kW a,2 b,3", [2, 3], "2 rows"),
        ("a,100% b,80%", [1, 0.8], "2 rows, from 0.8 to 1."),
    ],
)
def test_rows_that_may_not_be_what_they_seem_are_named(rows, weights, words):
    found = with_file("weights", "\n".join(["name,rating", *rows.split()]), column="rating")
    assert found.kinds[0].weights.tolist() == weights
    assert words in found.notes[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"agents.total": 30, "agents.limits": {"low": -3, "high": 3}}, "from -12 to 12, so it cannot be 30"),
        ({"agents.limits": {"low": 1}, "agents.weights": [1, 1, 1, 2]}, "from 5 to inf, so it cannot be 0"),
        ({"agents.noise": 0, "agents.disturbance": {"samples": [1, 2], "interval": 1}}, "to nothing"),
        ({"agents.total": {"samples": [0, 5, 0, 5], "interval": 0.05}}, "Shorten run.tick"),
    ],
)
def test_signals_that_cannot_do_what_they_say_are_warned_of(keys, words):
    result = run(keys)
    assert words in " ".join(result.warnings)
    assert "None" not in result.report("report.html").read_text().partition("<h2>")[0]


@pytest.mark.parametrize(
    ("text", "keys", "weights", "has_heading"),
    [
        ("a,1\nb,5\nc,3\n", {}, [1, 5, 3], False),
        ("a,1,2\nb,5,6\nc,3,4\n", {"column": 3}, [2, 6, 4], False),
        ("unit,1\nb,5\nc,3\n", {}, [5, 3], True),
        ("turbine,1,2\nb,5,6\nc,3,4\n", {"column": "2"}, [6, 4], True),
        ("a,1,2,3\nb,5,6,7\nc,3,4,5\n", {"column": 2}, [5, 3], True),
    ],
)
def test_a_first_row_of_small_numbers_is_never_dropped_in_silence(text, keys, weights, has_heading):
    loaded = with_file("weights", text, **keys)
    assert loaded.kinds[0].weights.tolist() == weights
    assert ("Line 1 is taken for the heading" in loaded.notes[0]) == has_heading


@pytest.mark.parametrize("third", [9999, 15])
def test_every_reader_points_out_a_code_for_a_missing_value(third):
    column = [12, 13, third, 11]
    Path("f.csv").write_text("name,size\n" + "".join(f"unit {row},{value}\n" for row, value in enumerate(column)))
    Path("f.json").write_text(f'{{"size": {column}}}')
    readers = {
        "ine 4": {"network.downlink.latency": {"file": "f.csv", "column": "size", "unit": "ms"}},
        "(line 4 of f.csv)": {"agents.parameters": {"file": "f.csv"}, "agents.weights": "size"},
        "row 3": {"agents.total": {"file": "f.json", "interval": 1}},
    }
    for place, keys in readers.items():
        loaded = scenario(keys)
        said = " ".join([*loaded.notes, *loaded.warnings])
        assert (f"{place} has {third}, which looks like a code" in said) == (third == 9999)


def test_each_column_with_a_code_is_pointed_out():
    rows = np.arange(20.0, 28)[:, None].repeat(7, axis=1)
    np.fill_diagonal(rows, 9999)
    np.savez("f.npz", w=rows)
    said = " ".join(scenario({"agents.count": 7, "agents.disturbance": {"file": "f.npz", "interval": 1}}).notes)
    assert all(f"row {row} has 9999" in said for row in range(1, 6))
    assert "row 6" not in said and "in 2 more column(s)" in said
