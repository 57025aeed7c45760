"""A part of a file: one of its tables, the rows of one name, or a row for each day."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from support import scenario

import h2coord
from h2coord.scenario import limits

TWO_TABLES = "hour,wind,sun\n1,5,0\n2,6,1\n3,7,2\n\nBy fuel\nhour,gas\n1,40\n2,41\n3,43\n"
ZONES = "time,zone,MW\n" + "".join(f"0{h}:00,north,{h + 1}\n0{h}:00,south,{h + 50}\n" for h in range(4))
DAYS = "day,00:00,08:00,16:00\n2031-05-09,1,2,3\n2031-05-10,4,,6\n2031-05-12,10,11,12\n2031-05-13,13,14,15\n"


def total(text, **keys):
    Path("f.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    loaded = scenario({"agents.total": {"file": "f.csv", **keys}})
    return loaded.agents.total.values.ravel().tolist(), loaded.agents.total.times_s[1], loaded.notes[0]


@pytest.mark.parametrize(
    ("text", "keys", "advice", "fix", "values"),
    [
        (TWO_TABLES, {"column": "wind"}, "last_line = 5 or first_line = 6", {"last_line": 5}, [5, 6, 7]),
        (TWO_TABLES, {"column": "gas"}, "first_line = 7", {"first_line": 7}, [40, 41, 43]),
        (ZONES, {"column": "MW"}, 'where = { zone = "north" }', {"where": {"2": "north"}}, [1, 2, 3, 4]),
        (ZONES, {"where": {"zone": "east"}}, "holds: north, south", {"where": {"zone": "south"}}, [50, 51, 52, 53]),
        ("day,a,b\n2031-05-09,1,2\n2031-05-10,3,4\n", {}, "join_rows = true", {"join_rows": True}, [1, 2, 3, 4]),
    ],
)
def test_a_refusal_names_the_key_that_reads_the_file(text, keys, advice, fix, values):
    with pytest.raises(h2coord.ScenarioError, match=advice):
        total(text, **keys)
    assert total(text, **keys | fix)[0] == values


def test_joined_rows_share_their_day_and_are_filled_along_time():
    values, interval, note = total(DAYS, join_rows=True, fill="linear")
    assert values == pytest.approx(range(1, 16))
    assert interval == 8 * 3600
    assert "rows of 3 samples are joined" in note


def test_a_heading_of_numbers_is_passed_over_by_the_key_that_the_remark_names():
    text = "7008\n-20.5\n-21.3\n-26\n-22\n"
    assert "add first_line = 2" in total(text, interval=60)[2]
    assert total(text, interval=60, first_line=2)[0] == [-20.5, -21.3, -26, -22]


def test_every_reader_takes_a_part_and_the_stored_scenario_needs_no_file():
    Path("f.csv").write_text("a,b\n1,2\n" + ZONES)
    part = {"file": "f.csv", "first_line": 3, "where": {"zone": "north"}}
    stored = scenario(
        {
            "agents.weights": part | {"column": "MW"},
            "agents.parameters": part,
            "agents.noise": "MW",
            "agents.limits": part | {"high": "MW"},
            "network.uplink.latency": part | {"column": "MW", "unit": "ms"},
        }
    )
    Path("f.csv").unlink()
    assert stored.kinds[0].weights.tolist() == [1, 2, 3, 4]
    assert np.ravel(stored.resolved["agents"]["limits"]["high"]).tolist() == [1, 2, 3, 4]
    assert stored.resolved["network"]["uplink"]["latency"]["samples"] == pytest.approx([0.001, 0.002, 0.003, 0.004])
    assert sum("Of 8 rows, the 4 with 'north'" in note for note in stored.notes) == 4
    assert not any("Left out" in note for note in stored.notes)
    assert h2coord.load(stored.resolved).kinds[0].weights.tolist() == [1, 2, 3, 4]


def test_a_packed_table_is_read_within_the_limit(monkeypatch):
    packed = gzip.compress(b"kW\n" + b"1\n2\n" * 500)
    assert total(packed, interval=1)[0] == [1, 2] * 500
    with pytest.raises(h2coord.ScenarioError, match="cannot be unpacked"):
        total(packed[:-12], interval=1)
    monkeypatch.setattr(limits, "TABLE_BYTES", 1000)
    with pytest.raises(h2coord.ScenarioError, match="unpacks to over"):
        total(packed, interval=1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"first_line": 99}, "ends before line 99"),
        ({"first_line": 5, "last_line": 2}, "last_line"),
        ({"where": "north"}, "one value each"),
        ({"where": {"zon": "north"}}, "Did you mean zone"),
        ({"where": {"9": "north"}}, "Correct `where`"),
    ],
)
def test_a_part_that_is_not_there_is_refused(keys, words):
    with pytest.raises(h2coord.ScenarioError, match=words):
        total(ZONES, **keys)


@pytest.mark.parametrize("headings", ["{}:00", "HH{}", "{}"])
@pytest.mark.parametrize("has_meter", [False, True])
def test_a_total_and_a_meters_number_are_no_samples(headings, has_meter):
    hours = np.arange(24)
    lines = [["meter", "date", *map(headings.format, hours), "Total"]]
    lines += [[4711, f"2031-05-0{day + 1}", *(24 * day + hours), 900] for day in (0, 2)]
    text = "".join(",".join(map(str, line[not has_meter :])) + "\n" for line in lines)
    assert total(text, join_rows=True, fill="linear")[:2] == (pytest.approx(range(72)), 3600)
    assert total(text, join_rows=True, start="2031-05-03")[:2] == (list(range(48, 72)), 3600)
    with pytest.raises(h2coord.ScenarioError, match=r"1 row\(s\) are missing"):
        total(text, join_rows=True)
    with pytest.raises(h2coord.ScenarioError, match="only whole rows"):
        total(text, join_rows=True, start="2031-05-01 12:00")


def test_mornings_and_evenings_are_both_samples():
    text = "day,6:00 AM,2:00 PM,10:00 PM,Total\n2031-05-09,1,2,3,6\n2031-05-10,4,5,6,15\n"
    assert total(text, join_rows=True)[0] == [1, 2, 3, 4, 5, 6]


def test_zones_that_are_numbers_are_pointed_out_and_are_no_data():
    text = ZONES.replace("north", "7").replace("south", "9")
    with pytest.raises(h2coord.ScenarioError, match=r'where = \{ zone = "7" \}'):
        total(text, column="MW")
    assert total(text, where={"zone": 7})[0] == [1, 2, 3, 4]


def test_a_row_that_is_nearly_chosen_is_pointed_out():
    values, _, note = total(ZONES.replace("north", "North", 1), where={"zone": "north"})
    assert values == [2, 3, 4]
    assert "Rows with 'North' are left out" in note


def test_a_trace_of_several_hosts_is_pointed_out():
    Path("f.csv").write_text("host,rtt_ms\na,12\nb,90\na,11\nb,95\n")
    trace = {"file": "f.csv", "column": "rtt_ms"}
    assert 'where = { host = "a" }' in scenario({"network.uplink.latency": trace}).notes[0]
    assert "several hosts" not in scenario({"network.uplink.latency": trace | {"where": {"host": "a"}}}).notes[0]
