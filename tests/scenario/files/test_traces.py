"""Latency traces, as loggers, spreadsheets and ping write them."""

from pathlib import Path

import numpy as np
import pytest
from support import scenario

import h2coord

nan = np.nan
LINUX = """PING host (192.0.2.1) 56(84) bytes of data.
64 bytes from 192.0.2.1: icmp_seq=2 ttl=57 time=12.5 ms
64 bytes from 192.0.2.1: icmp_seq=2 ttl=57 time=99.0 ms (DUP!)
From 192.0.2.9 icmp_seq=3 Destination Host Unreachable
64 bytes from 192.0.2.1: icmp_seq=5 ttl=57 time=8 ms
64 bytes from 192.0.2.1: icmp_seq=4 ttl=57 time=1200 ms

--- host ping statistics ---
6 packets transmitted, 3 received, +1 duplicates, 50% packet loss, time 5005ms
rtt min/avg/max/mdev = 8.0/406.8/1200.0/560.9 ms
"""
MACOS = """PING host (192.0.2.1): 56 data bytes
64 bytes from 192.0.2.1: icmp_seq=0 ttl=57 time=12.500 ms
Request timeout for icmp_seq 1
64 bytes from 192.0.2.1: icmp_seq=2 ttl=57 time=8.000 ms
"""
WINDOWS = """
Pinging host [192.0.2.1] with 32 bytes of data:
Request timed out.
Reply from 192.0.2.1: bytes=32 time=12ms TTL=57
Reply from 192.0.2.9: Destination host unreachable.
Reply from 192.0.2.1: bytes=32 time<1ms TTL=57

Ping statistics for 192.0.2.1:
    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),
Approximate round trip times in milli-seconds:
    Minimum = 0ms, Maximum = 12ms, Average = 6ms
"""
GERMAN = """Ping wird ausgeführt für 192.0.2.1 mit 32 Bytes Daten:
Antwort von 192.0.2.1: Bytes=32 Zeit=12ms TTL=57
Zeitüberschreitung der Anforderung.

Ping-Statistik für 192.0.2.1:
    Pakete: Gesendet = 2, Empfangen = 1, Verloren = 1
    (50% Verlust),
Ca. Zeitangaben in Millisek.:
    Minimum = 12ms, Maximum = 12ms, Mittelwert = 12ms
"""


def milliseconds(content, **options):
    Path("trace.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    found = scenario({"network.downlink.latency": {"file": "trace.txt", **options}})
    return found.resolved["network"]["downlink"]["latency"]["samples"] * 1000


@pytest.mark.parametrize(
    ("content", "round_trips"),
    [
        (LINUX, [nan, 12.5, nan, 1200, 8, nan]),
        (LINUX * 2, [nan, 12.5, nan, 1200, 8, nan] * 2),
        (MACOS, [12.5, nan, 8]),
        (WINDOWS.replace("\n", "\r\n").encode("utf-16"), [nan, 12, nan, 0.5]),
        (GERMAN.encode("cp850"), [12, nan]),
        ("icmp_seq=65535 ttl=1 time=4 ms\nicmp_seq=1 ttl=1 time=6 ms\n", [4, nan, 6]),
    ],
    ids=["linux", "two runs", "macos", "windows", "german", "wrapped"],
)
def test_ping(content, round_trips):
    np.testing.assert_allclose(milliseconds(content), np.array(round_trips) / 2)
    np.testing.assert_allclose(milliseconds(content, round_trip=False), round_trips)


def test_a_column_has_a_unit_and_may_be_a_round_trip():
    table = "sent delay(ms) cell\n1 20 5C4D \n2 timeout 5C4D \n3 30 5C4D \n"
    np.testing.assert_allclose(milliseconds(table, column=2), [20, nan, 30])
    np.testing.assert_allclose(milliseconds(table, column="delay", round_trip=True), [10, nan, 15])
    np.testing.assert_allclose(milliseconds("0.02\n-1\n", unit="s", lost=-1), [20, nan])


def test_a_result_needs_no_trace_file():
    Path("ping.txt").write_text(LINUX)
    first = h2coord.run(scenario({"network.downlink.latency.file": "ping.txt"}), out="out")
    Path("ping.txt").unlink()
    assert first.messages.downlink.dropped.trace > 0
    assert h2coord.run("out").cost == first.cost


TABLES = {
    "title and blank rows": "Run 3, by the lab\n\nt,rtt (ms)\n\n1,12.5\n2,\n,\n3,1200.5\n",
    "padded title": "Latency;\nt;rtt (ms)\n1;12,5\n2;\n3;1200,5\n",
    "excel's hint": "sep=;\r\nt;rtt_ms\r\n1;12,5\r\n2;NaN\r\n3;1.200,5\r\n",
    "tabs and old line ends": "t\trtt [ms]\r1\t12.5\r2\tlost\r3\t1200.5\r",
    "spaces and decimal commas": "t rtt (ms)\n0,1 12,5\n0,2 nan\n0,3 1200,5\n",
    "quoted": '"t","rtt (ms)"\n"a\nb","12.5"\n"c",""\n"d","1,200.5"\n',
    "dates with spaces": "t,rtt (ms)\n1 Mar 2024 10:00,12.5\n2 Mar 2024 10:00,\n3 Mar 2024 10:00,1200.5\n",
    "a row of units": "t,rtt\ns,ms\n1,12.5\n2,\n3,1200.5\n",
    "units in the cells": "t,rtt\n1,12.5 ms\n2,\n3,1200.5 ms\n",
    "a total": "t,rtt (ms)\n1,12.5\n2,\n3,1200.5\nTotal,1213\n",
    "the heading again": "t,rtt (ms)\n1,12.5\nt,rtt (ms)\n2,\n3,1200.5\n",
    "pasted": "```csv\n# by hand\nt,rtt (ms)\n1,\x1b[32m１２.５\x1b[0m\n2,\n3,1200.5\u00a0\n```\n",
    "utf-16": "t,rtt (ms)\n1,12.5\n2,\n3,1200.5\n".encode("utf-16"),
    "code page": "Mesuré\nt;rtt (ms)\n1;12,5\n2;\n3;1200,5\n".encode("cp1252"),
}


@pytest.mark.parametrize("column", [2, "RTT"])
@pytest.mark.parametrize("kind", TABLES)
def test_untidy_tables_read_as_clean_ones(kind, column):
    np.testing.assert_allclose(milliseconds(TABLES[kind], column=column), [12.5, nan, 1200.5])


@pytest.mark.parametrize("content", ["12.5\n9\n", "Run 3\n\ndelay\n-\n12,5\n9\n", "12,5\n9\n"])
def test_one_column_needs_no_name(content):
    np.testing.assert_allclose(milliseconds(content, unit="ms"), [12.5, 9])


def test_a_note_among_windows_pings_is_no_loss():
    np.testing.assert_allclose(milliseconds(f"C:\\> ping host\nat the office\n{WINDOWS}"), [nan, 6, nan, 0.25])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("1,25\n2,50\n", {"unit": "ms"}, "one number or two columns. Add decimal"),
        ("t;ms\n1;1,250\n2;980\n", {"column": 2}, "line 2 can be read in two ways"),
        ("t,ms\n1,about 12\n2,13\n", {"column": 2}, "'about 12' on line 2 is not a number"),
        ("ms\n#DIV/0!\n13\n14\n", {}, "on line 2 is not a number"),
        ("t,ms\n1,-1\n", {"column": 2}, "add lost = -1"),
        ("t,ms\n1,2\n3,4,5\n6,7\n", {"column": 2}, "line 3 has 3 column"),
        ("t,rtt\n1,2\n", {}, "Choose one.*t, rtt"),
        ("t,rtt\n1,2\n", {"column": "rrt"}, "Did you mean rtt"),
        ("t,rtt\n1,2\n", {"column": 0}, "counted from 1"),
        ("t,rtt\n1,2\n", {"column": 2}, "does not say its unit"),
        ("rtt (ms)\n2\n", {"unit": "s"}, "says that its times are in ms"),
        ("12 ms\n1 s\n", {}, "mixes the units"),
        ("rtt\n", {"unit": "s"}, "no rows of numbers"),
        ("", {}, "empty"),
    ],
)
def test_a_doubtful_trace_is_refused_with_the_fix(content, options, message):
    with pytest.raises(h2coord.ScenarioError, match=message):
        milliseconds(content, **options)


@pytest.mark.parametrize(("numbers", "skipped"), [([1, 2, 5, 7], 3), ([2, 1, 3, 3], 0)])
def test_gaps_in_a_tables_sequence_numbers_are_pointed_out(numbers, skipped):
    Path("log.csv").write_text("seq,delay_ms\n" + "".join(f"{number},{20 - number}\n" for number in numbers))
    (note,) = scenario({"network.downlink.latency": {"file": "log.csv", "column": "delay_ms"}}).notes
    assert note.endswith(f"skip {skipped}. If those were lost, give each a row with nan." if skipped else "one way.")
