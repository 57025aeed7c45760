"""Series as grid operators, meters and weather stations hand them out."""

import subprocess
import sys
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
import xlwt
from support import scenario

import h2coord
from h2coord.scenario import limits

DOWNLOADS = Path(__file__).parent / "downloads"


def total(file, **keys):
    """Returns the values, the interval and the note. `file` is a download's name, a path, or a table's text."""
    if "\n" in str(file):
        Path("f.csv").write_text(file)
        file = Path("f.csv").resolve()
    found = scenario({"agents.total": {"file": str(DOWNLOADS / file), **keys}})
    series = found.agents.total
    return series.values.ravel().tolist(), series.times_s[1], found.notes[0]


@pytest.mark.parametrize(
    ("file", "keys", "values", "interval", "words"),
    [
        ("sentinel.csv", {"missing": -999, "fill": "linear"}, [2, 3, 4, 4, 4, 3, 2, 3], 3600, "Filled 1 missing"),
        ("sentinel.csv", {"missing": []}, [2, 3, 4, -999, 4, 3, 2, 3], 3600, "from -999"),
        ("sentinel.csv", {"start": "2031-02-03 04:00", "end": "2031-02-03 07:00"}, [4, 3, 2], 3600, "04:00:00 to"),
        ("order.txt", {"column": "gust"}, [3.5, 4.5, 5.5, 6.5, 7.5, 8.5], 3600, "newest row is first"),
        ("gap.csv", {"column": "kW", "fill": "previous"}, [1, 2, *[3] * 22, 4, 5, 6], 900, "at most 21 in a row"),
        ("gap.csv", {"time": False, "interval": 900}, [1, 2, 3, 4, 5, 6], 900, "6 samples"),
        ("nan.csv", {"fill": "linear"}, [10, 12, 14, 16, 18], 3600, "straight lines"),
        ("nan.csv", {"start": "03:00", "scale": -1000, "offset": 1}, [-15999, -17999], 3600, "times -1000, plus 1"),
        ("offset.csv", {}, [1, 2, 3, 4, 5], 3600, "stamped 2031-03-30 00:00:00 to 2031-03-30 05:00:00"),
        ("rounded.csv", {"interval": 0.03333}, [50, 50.01, 50.02] * 4, 0.03333, "12 samples"),
        ("datehead.csv", {"column": 3}, [0.5, 0.4, 0.3], 2, "column 2031-05-02"),
        ("datehead.csv", {"column": "2031-05-02"}, [0.5, 0.4, 0.3], 2, "column 2031-05-02"),
        ("zonehead.csv", {"column": 5}, [11, 12, 13, 14], 3600, "column 1"),
        ("zonehead.csv", {"column": "1"}, [11, 12, 13, 14], 3600, "column 1"),
        ("meta.csv", {"column": "Air", "interval": "1 h"}, [3, 4, 5, 6], 3600, "column Air"),
        ("units.csv", {"column": "breeze"}, [3, 4, 5, 6], 600, "column breeze"),
        ("footer.csv", {"column": "air"}, [3, 4, 5, 6], 3600, "column air"),
        ("time,kW\n00:00,1\n01:00,9999\n02:00,3\n", {}, [1, 9999, 3], 3600, "line 3 has 9999, which looks like a code"),
        (
            "time,kW\n00:00,M\n01:00,2\n02:00,M\n",
            {"column": 2, "missing": "M", "fill": "previous"},
            [2, 2, 2],
            3600,
            "Filled 2",
        ),
        ("date,hour,kW\n9.5.2031,23,1\n9.5.2031,24,2\n10.5.2031,1,3\n", {}, [1, 2, 3], 3600, "the day first"),
        (
            "day,kW\n05/09/2031,1\n05/10/2031,2\n05/11/2031,3\n",
            {"interval": 5},
            [1, 2, 3],
            5,
            "give no interval",
        ),
        ("time (mm:ss),kW\n00:50,1\n01:00,2\n01:10,3\n", {}, [1, 2, 3], 10, ""),
        ("time(UTC),T\n20310101:0010,1\n20310101:0110,2\n", {}, [1, 2], 3600, "2031-01-01 00:10:00"),
        (
            "#YY MM DD hh mm WSPD\n#yr mo dy hr mn m/s\n2031 01 01 00 10 5\n2031 01 01 00 00 6\n",
            {"column": "WSPD"},
            [6, 5],
            600,
            "",
        ),
        (
            "\tHour\t\tSMALL HYDRO\tWIND\tSUN\n\t1\t\t269\t\t1560\t\t0\n\t2\t\t227\t\t1531\t\t0\n",
            {"column": "SUN"},
            [0, 0],
            3600,
            "",
        ),
        ("kW,at (min)\n1,0\n2,5\n4,15\n", {"time": "at", "fill": "linear"}, [1, 2, 3, 4], 300, "Filled 1"),
        (
            "t,kW\n2031-11-02T01:00-04:00,1\n2031-11-02T01:00-05:00,2\n2031-11-02T02:00-05:00,3\n",
            {},
            [1, 2, 3],
            3600,
            "",
        ),
        ("year,month,day,min,max\n2031,1,1,-4,1\n2031,1,2,900,2\n", {"column": "max"}, [1, 2], 86400, ""),
        ("date,kW,peak\n2031-01-01,1,07:10\n2031-01-02,2,18:40\n2031-01-03,3,06:00\n", {}, [1, 2, 3], 86400, ""),
        ("time,kW\n00:00,1\n00:10,2\nlater,3\n", {"interval": 5}, [1, 2, 3], 5, "Not every row has a time"),
        ("timestamp,kW\n1935000000,1\n1935000060,2\n", {}, [1, 2], 60, "stamped 2031-04-26 20:00:00"),
        ("epoch,kW\n1935000000000,1\n1935000000500,2\n", {}, [1, 2], 0.5, "milliseconds since 1970"),
        ("Hour,Minute,kW\n23,30,1\n23,45,2\n0,0,3\n", {}, [1, 2, 3], 900, ""),
        (
            "Date,Settlement Period,MW\n2031-05-09,47,1\n2031-05-09,48,2\n2031-05-10,2,4\n",
            {"fill": "linear"},
            [1, 2, 3, 4],
            1800,
            "2031-05-09 23:00:00 to 2031-05-10 00:30:00",
        ),
        ("7008\n-20\n-21\n-26\n", {"interval": 1}, [7008, -20, -21, -26], 1, "If it is a heading"),
        ('"at,""kW"""\n"00:00,""1.5"""\n"01:00,""2"""\n', {"column": "kW"}, [1.5, 2], 3600, ""),
        (
            "Note,,Shop\nDate,Time,power in W\n,00:00,58\n2031-01-01,00:15,57\n,00:30,56\n",
            {"column": "Shop", "time": 2},
            [58, 57, 56],
            900,
            "",
        ),
        ("period,kW\n00:00-00:15,1\n00:15-00:30,2\n00:30-00:45,3\n", {}, [1, 2, 3], 900, ""),
    ],
)
def test_a_download_is_read(file, keys, values, interval, words):
    found_values, found_interval, note = total(file, **keys)
    assert found_values == pytest.approx(values) and found_interval == interval
    assert words in note and "check the interval" not in note


@pytest.mark.parametrize(
    ("file", "keys", "why"),
    [
        ("sentinel.csv", {}, "line 5 has -999.*missing = -999"),
        ("sentinel.csv", {"missing": -999}, "line 5.*fill"),
        ("sentinel.csv", {"start": "2032-01-01"}, "run from 2031-02-03 00:00:00"),
        ("sentinel.csv", {"start": "3/2/2031"}, "give `start` and `end` as in"),
        ("gap.csv", {"column": "kW"}, "line 5, before which 21 row.*fill"),
        ("nan.csv", {}, "line 4.*fill"),
        ("rounded.csv", {}, "how long each sample lasts"),
        ("time,kW\n01:30,1\n02:00,1\n02:30,1\n02:00,1\n02:30,1\n", {}, "line 5, where an hour repeats.*time = false"),
        ("time,kW\n01:00,1\n01:30,1\n03:00,1\n03:30,1\n", {}, "clocks go forward"),
        ("time,kW\n01:00,1\n01:10,1\n01:10,1\n01:20,1\n", {"fill": "linear"}, "a time repeats"),
        ("t (s),kW\n0,1\n3,1\n6,1\n10,1\n13,1\n", {"fill": "linear"}, "line 5, where the step is 4"),
        ("time,kW\n00:00,1\n01:00,M\n", {"fill": "linear"}, 'missing = "M"'),
        ("t (s),kW\n0,1\n1,1\n2,1\n1e15,1\n", {"fill": "linear"}, "the limit is"),
        ("t (s),kW\n0,1\n1,1\n2,1\n1e90,1\n", {"fill": "linear"}, "the limit is"),
        ("time,kW\n00:00,1\n01:00,(2.5)\n", {"fill": "linear"}, "Write it as a plain number"),
        ("day,kW\n01/01/2031,1\n02/01/2031,2\n03/01/2031,3\n", {}, "how long each sample lasts"),
        ("at,zone,kW\n00:00,A,1\n00:00,B,2\n01:00,A,3\n01:00,B,4\n", {"interval": 1}, "one for each name in column 2"),
        (
            "Hour\tGEO\tHYDRO\tWIND\t\t\n1\t9\t\t17\t\t15\n2\t9\t\t16\t\t18\n3\t9\t\t17\t\t\n",
            {"column": "WIND"},
            "line 4 has 3 column",
        ),
        ("a,b\n1,2\n3,4\nc,d\n5,6\n7,9\n", {"column": "b", "time": False, "interval": 1}, "line 4.*another table"),
        ("kW\n1\n2\n", {"end": 5, "interval": 1}, "need a column of times"),
    ],
)
def test_what_would_shift_time_or_spoil_a_value_is_refused(file, keys, why):
    with pytest.raises(h2coord.ScenarioError, match=why):
        total(file, **keys)


def test_empty_rows_are_missing_samples():
    keys = {"file": str(DOWNLOADS / "blankrow.csv"), "interval": "1 h"}
    with pytest.raises(h2coord.ScenarioError, match=r"line 5 is empty.*fill"):
        scenario({"agents.count": 2, "agents.disturbance": keys})
    assert total("blankrow.csv", column="a", interval=1, fill="linear")[0] == [1, 2, 3, 5]


def test_a_year_in_the_heading_is_no_weight():
    found = scenario({"agents.count": None, "agents.weights": {"file": str(DOWNLOADS / "numhead.csv")}})
    assert found.kinds[0].weights.tolist() == [3, 5, 4]


STAMPS = [datetime(2031, 5, 12, 22) + timedelta(minutes=30 * step) for step in range(8)]
VALUES = [1.5, -2.25, 3, 1200.5, 0, 7.125, 8, 9]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d-%b-%Y %H:%M", "%Y/%m/%d|%H:%M", "%Y|%m|%d|%H|%M"],
)
def test_the_same_table_in_other_dialects(separator, spelling):
    headings = {0: "STAMP", 1: "Date|Time", 4: "Year|Month|Day|Hour|Minute"}[spelling.count("|")]
    rows = [f"{stamp.strftime(spelling)}|{value}" for stamp, value in zip(STAMPS, VALUES, strict=True)]
    if separator == ";":
        rows = [row.rpartition("|")[0] + "|" + row.rpartition("|")[2].replace(".", ",") for row in rows]
    text = "\n".join(["Site 7 export", "", f"{headings}|KW", *rows[:3], "", *rows[3:], ""]).replace("|", separator)
    values, interval, note = total(text, column="kW")
    assert (values, interval) == (VALUES, 1800) and "2031-05-12 22:00:00 to 2031-05-13 01:30:00" in note


@pytest.mark.parametrize("suffix", [".xlsx", ".ods", ".xls"])
def test_a_spreadsheet(suffix):
    path = Path(f"plan{suffix}").resolve()
    if suffix == ".xls":
        book = xlwt.Workbook()
        book.add_sheet("Notes").write(0, 0, "Made for a test")
        sheet = book.add_sheet("May")
        for row, cells in enumerate([("start", "MW"), *zip(STAMPS, VALUES, strict=True)], start=2):
            sheet.write(row, 1, cells[0], xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm"))
            sheet.write(row, 2, cells[1])
        book.save(path)
    else:
        with pandas.ExcelWriter(path) as writer:
            pandas.DataFrame({"Made for a test": []}).to_excel(writer, sheet_name="Notes", index=False)
            frame = pandas.DataFrame({"start": STAMPS, "MW": VALUES})
            frame.to_excel(writer, sheet_name="May", index=False, startrow=2, startcol=1)
    with pytest.raises(h2coord.ScenarioError, match="Its sheets are: Notes, May"):
        total(path)
    for sheet in ("may", 2):
        assert total(path, sheet=sheet)[:2] == (VALUES, 1800)
    found = scenario(
        {"agents.count": None, "agents.parameters": {"file": str(path), "sheet": "May"}, "agents.x0": ["MW", 0]}
    )
    assert np.array_equal(found.agents.x0[:, 0], VALUES)


def test_a_spreadsheet_that_is_damaged_or_too_large_is_refused(monkeypatch):
    path = Path("plan.xlsx").resolve()
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(h2coord.ScenarioError, match="spans over"):
        total(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2**21))
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 2**20)
    with pytest.raises(h2coord.ScenarioError, match="unpacks to over 1 MiB"):
        total(path)
    path.write_text("1\n2\n")
    with pytest.raises(h2coord.ScenarioError, match="cannot be read as a spreadsheet"):
        total(path)


@pytest.mark.parametrize("suffix", [".xlsx", ".ods"])
@pytest.mark.parametrize("spelling", [None, "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p"])
@pytest.mark.parametrize("mark", [None, ".", ","])
def test_the_same_sheet_with_a_title_an_empty_row_and_cells_as_text(suffix, spelling, mark):
    rows = [["Site 7 export", None], [None, None], ["START", "kw"]]
    for stamp, value in zip(STAMPS, VALUES, strict=True):
        rows.append([stamp.strftime(spelling) if spelling else stamp, str(value).replace(".", mark) if mark else value])
    rows.insert(6, [None, None])
    path = Path(f"plan{suffix}").resolve()
    pandas.DataFrame(rows, dtype=object).to_excel(path, header=False, index=False)
    assert total(path, column="kW")[:2] == (VALUES, 1800)


def test_a_delay_trace_from_a_sheet():
    path = Path("delays.xlsx").resolve()
    pandas.DataFrame({"seq": [1, 2, 3], "delay (ms)": [10, "lost", 30.5]}).to_excel(path, sheet_name="Lab", index=False)
    found = scenario({"network.uplink.latency": {"file": str(path), "sheet": "Lab", "column": "delay"}})
    assert "3 samples, 1 lost (33.3%), median 20.25 ms" in found.notes[0]


def test_an_ods_file_whose_repeats_span_too_many_cells_is_refused():
    path = Path("plan.ods").resolve()
    cell = '<table:table-cell table:number-columns-repeated="9000" office:value-type="float" office:value="1"/>'
    with zipfile.ZipFile(path, "w") as archive:
        row = f'<table:table-row table:number-rows-repeated="9000">{cell}</table:table-row>'
        archive.writestr("content.xml", f"<table:table>{row}</table:table>")
    with pytest.raises(h2coord.ScenarioError, match="spans over"):
        total(path)


def test_too_many_rows_are_refused_before_they_are_read():
    path = Path("year.csv").resolve()
    path.write_bytes(b"\0\n" * 3 * limits.RECORDED_VALUES)  # If it were decoded, it would be refused as no text.
    with pytest.raises(h2coord.ScenarioError, match="over the limit of 5,000,000 rows"):
        total(path)


@pytest.mark.slow
def test_a_month_of_one_second_samples_is_read():
    seconds = np.arange(31 * 86400)
    stamps = np.datetime_as_string(np.datetime64("2031-05-01") + seconds.astype("timedelta64[s]"))
    path = Path("month.csv").resolve()
    path.write_text("time,Hz\n" + "".join(f"{stamp}+02:00,49.{at % 977:03}\n" for at, stamp in enumerate(stamps)))
    values, interval, _ = total(path)
    assert interval == 1 and np.allclose(values, 49 + seconds % 977 / 1000, rtol=1e-15)


def test_pandas_is_imported_only_for_dates():
    code = "import sys, h2coord; h2coord.design('demo'); h2coord.load('batteries'); print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
