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
