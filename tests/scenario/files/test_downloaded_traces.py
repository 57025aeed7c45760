"""Traces as they are published: from fping, from packet captures, and from logs that several programs wrote."""

from pathlib import Path

import numpy as np
import pytest
from support import scenario

from h2coord import ScenarioError

nan = np.nan


def replies(host, times, first=1):
    lines = [f"64 bytes from {host}: icmp_seq={n} ttl=60 time={time} ms\n" for n, time in enumerate(times, first)]
    return "".join(lines)


def heading(host):
    return f"PING {host} ({host}) 56(84) bytes of data.\n"


def totals(host, sent):
    return f"\n--- {host} ping statistics ---\n{sent} packets transmitted, {sent} received, 0% packet loss, time 7ms\n"


ONE = "192.0.2.1"
TWO = "192.0.2.2"
HALF_A_LINE = f"64 bytes from {ONE}: icmp_seq=3 ttl=60 time=11."
TORN = heading(ONE) + replies(ONE, [11, 12]) + HALF_A_LINE + replies(TWO, [92, 93, 94], 2) + totals(TWO, 4)
TWO_RUNS = heading(ONE) + replies(ONE, [1, 2]) + totals(ONE, 2) + heading(TWO) + replies(TWO, [3]) + totals(TWO, 1)
WINDOWS = "Pinging {0} with 32 bytes of data:\nRequest timed out.\nReply from {0}: bytes=32 time={1}ms TTL=57\n\n"
IPV6 = replies("2001:db8::7", [21, 23])
FPING = """hub : [0], 64 bytes, 12.5 ms (12.5 avg, 0% loss)
hub : [1], timed out (12.5 avg, 50% loss)
hub : [2], 64 bytes, 110 ms (61.3 avg, 33% loss)
"""
FPING_OF_TWO = """[1900000000.10000] ::1       : [0], 64 bytes, 0.031 ms (0.031 avg, 0% loss)
[1900000000.60000] 192.0.2.1 : [0], timed out (NaN avg, 100% loss)
[1900000001.10000] ::1       : [1], 64 bytes, 0.041 ms (0.036 avg, 0% loss)
[1900000001.20000] 192.0.2.1 : [1], 64 bytes, 7.50 ms (7.50 avg, 50% loss)

::1       : xmt/rcv/%loss = 2/2/0%, min/avg/max = 0.031/0.036/0.041
192.0.2.1 : xmt/rcv/%loss = 2/1/50%, min/avg/max = 7.50/7.50/7.50
"""
SHORT_HEADING = "sent(ms) delay(ms) cell rsrp\n1000 14 7A1B 3.5 4.5\n1050 18 7A1B 3.5 4.5\n1100 12 7A1B 3.5 4.5\n"
TSHARK = "frame.time_relative\ttcp.analysis.ack_rtt\n0.0\t\n0.1\t0.021\n0.2\t\n0.3\t0.023\n"


def read(text, **keys):
    """Return the file's own times in milliseconds, and the notes."""
    Path("trace.txt").write_text(text)
    loaded = scenario({"network.downlink.latency": {"file": "trace.txt", "round_trip": False, **keys}})
    return loaded.resolved["network"]["downlink"]["latency"]["samples"] * 1000, " ".join(loaded.notes)


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("PING h(h (2001:db8::7)) from 2001:db8::9 : 56 data bytes\n" + IPV6 + totals("h", 2), {}, [21, 23]),
        ("PING h(h (2001:db8::7)) from 2001:db8::9 eth0: 56 data bytes\n" + IPV6, {}, [21, 23]),
        (f"PING h ({ONE}) from {TWO}: 56 data bytes\n" + replies(ONE, [5]), {}, [nan, 5]),  # BSD counts from 0.
        ("PING6(56=40+8+8 bytes) 2001:db8::9 --> 2001:db8::7\n" + IPV6, {"host": "2001:db8::7"}, [21, 23]),
        (TORN, {"host": ONE}, [11, 12]),
        (TORN, {"host": TWO}, [93, 94]),
        (heading(ONE) + replies(ONE, [1, 2]) + HALF_A_LINE + replies(ONE, [4, 5], 4) + totals(ONE, 5), {}, [1, 2, 5]),
        (heading(ONE) + replies(ONE, [1, 2]) + HALF_A_LINE + heading(ONE) + replies(ONE, [4, 5]), {}, [1, 2, 4, 5]),
        (TWO_RUNS, {}, [1, 2, 3]),
        (TWO_RUNS, {"host": TWO}, [3]),
        (WINDOWS.format(ONE, 5) + WINDOWS.format(TWO, 6), {"host": TWO}, [nan, 6]),
        (FPING, {}, [12.5, nan, 110]),
        (FPING * 2, {}, [12.5, nan, 110] * 2),
        (FPING + "\nhub : 12.5 - 110\n", {}, [12.5, nan, 110]),
        (FPING_OF_TWO, {"host": "::1"}, [0.031, 0.041]),
        (FPING_OF_TWO, {"host": ONE}, [nan, 7.5]),
        # Before version 5, fping prints nothing for a lost ping.
        ("hub : [1], 84 bytes, 2.5 ms (2.5 avg, 50% loss)\nhub : xmt/rcv/%loss = 3/1/66%\n", {}, [nan, 2.5, nan]),
        ("hub : - 12.5 110 -\n" * 2, {}, [nan, 12.5, 110, nan] * 2),
        ("hub   : 1.5 2.5\nspoke :" + " 3.25 -" * 200, {"host": "spoke"}, [3.25, nan] * 200),
        ("count : 2\n5\n7\n", {"unit": "ms"}, [5, 7]),
        ("a : 5\nb : 7\n", {"column": 3, "unit": "ms"}, [5, 7]),
        (SHORT_HEADING, {"column": "delay"}, [14, 18, 12]),
        (TSHARK, {"column": 2, "unit": "s"}, [nan, 21, nan, 23]),
        (TSHARK + "0.4\tnan\n", {"column": 2, "unit": "s", "skip_empty": True}, [21, 23, nan]),
    ],
)
def test_what_is_read(text, keys, expected):
    np.testing.assert_allclose(read(text, **keys)[0], expected)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (TORN, {}, f'2 hosts.*host = "{ONE}".*{ONE}, {TWO}'),
        (replies(ONE, [5]) + replies(TWO, [6]), {}, f'another host.*host = "{TWO}"'),
        (FPING_OF_TWO, {}, f"2 hosts.*::1, {ONE}"),
        (FPING, {"host": "spoke"}, 'no pings to spoke.*host = "hub"'),
        (FPING + "hub : xmt/rcv/%loss = 3/1/66%\n", {}, "received 1.*2 replies"),
        ("hub : xmt/rcv/%loss = 3/3/0%, min/avg/max = 1/2/3\n", {}, "fping with -C"),
        ("hub : - - -\n", {}, "no reply"),
        ("5\n7\n", {"host": "hub", "unit": "ms"}, "read as a table"),
        (SHORT_HEADING, {"column": "rsrp"}, "4 headings for 5 columns"),
        (",a,b\n1,,2\n2,,3\n", {"column": "a", "unit": "s", "skip_empty": True}, "no latency at all"),
    ],
)
def test_what_is_refused(text, keys, message):
    with pytest.raises(ScenarioError, match=message):
        read(text, **keys)


def test_the_note_names_the_host_and_the_torn_line():
    _, note = read(TORN, host=TWO)
    assert f"for {TWO}: 2 samples, 0 lost" in note
    assert "Line 4 is torn" in note


@pytest.mark.parametrize("keys", [{}, {"skip_empty": True}, {"skip_empty": False}])
def test_empty_cells_are_pointed_out_until_the_user_decides(keys):
    _, note = read(TSHARK, column=2, unit="s", **keys)
    assert ("add skip_empty = true" in note) == (not keys)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,2031-05-01,2031-05-02\n00:00,9,12\n00:01,9,14\n", {"column": "2031-05-02", "unit": "ms"}),
        ("time,1,2\n00:00,9,12\n00:01,9,14\n", {"column": "2", "unit": "ms"}),
        ("at,size,delay\nUTC,bytes,ms\n00:00,64,12\n00:01,64,14\n", {"column": "delay"}),
    ],
)
def test_a_trace_may_have_any_heading_that_a_series_may(text, keys):
    assert read(text, **keys)[0] == pytest.approx([12, 14])


def test_a_trace_that_begins_with_small_numbers_keeps_its_first_row():
    assert read("0,1,2\n1,1,5\n2,1,4\n", column=3, unit="ms")[0] == pytest.approx([2, 5, 4])
