"""Scenarios as people type them, and what they are told when one is wrong."""

import importlib.util
import math
import os
import resource
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from support import BASE, cli, run, scenario

import h2coord
from h2coord import ScenarioError
from h2coord.scenario.table import LINK_KEYS, SECTIONS

TEXT = """# Véhicules
[plant]
A = [[0, 1], [-1, -1]]
Bu = [[0], [1]]
Q = [[9, 0], [0, 1]]
R = [[1]]
[agents]
count = 4
[exchange]
delay = 0.3
"""


@pytest.mark.parametrize(
    ("key", "typed", "plain"),
    [
        ("plant.A", "[0 1; -1 -1]", [[0, 1], [-1, -1]]),
        ("plant.A", "[0, 1 % speed\n −1, -1e0];", [[0, 1], [-1, -1]]),
        ("plant.A", "[[0, 1], [-1, -1]]", [[0, 1], [-1, -1]]),
        ("plant.Bu", [0, 1], [[0], [1]]),
        ("plant.Bw", "I", [[1, 0], [0, 1]]),
        ("plant.F_bar", [-1, -1], [[-1, -1]]),
        ("agents.x0", [1, 2], [[1, 2]] * 4),
        ("agents.weights", "[1; 2; 3; 4]", [1, 2, 3, 4]),
        ("agents.count", 4.0, 4),
        ("exchange.delay", "700ms", 0.7),
        ("run.duration", "1.5 MIN", 90),
        ("network.uplink.loss", "7 %", 0.07),
        ("network.uplink.shared", "Yes", True),
        ("exchange.hold", "ZOH", "zoh"),
        ("exchange.law", "Naive", "naive"),
        ("run.transport", "ZeroMQ", "zmq"),
        ("run.transport", "In-Process", "inprocess"),
    ],
)
def test_ways_to_type_a_value(key, typed, plain):
    assert scenario({key: typed}).to_toml() == scenario({key: plain}).to_toml()


def test_a_scalar_plant():
    design = scenario({"plant": {"A": -1, "Bu": 1, "Q": 3, "R": 1}}).design
    assert (design.gamma0_sq, design.gamma_opt_sq) == pytest.approx((1.5, 1))


def test_a_q_that_is_wrong_only_by_rounding():
    def cost(Q):
        return scenario({"plant": {**BASE["plant"], "Cz": None, "Dzu": None, "Q": Q, "R": 1}}).design.total_cost

    exact = np.outer([1, 1 / 3], [1, 1 / 3])
    assert cost([[1, 0.3333334], [0.3333333, 0.1111111]]) == pytest.approx(cost(exact), rel=1e-6)


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        TEXT.replace("Véhicules", "車両表").encode("shift-jis"),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n")),
        TEXT.replace(" = ", "\u00a0= ").encode() + b"\x1a",
        f"```toml\n{TEXT}```\n".encode(),
    ],
)
def test_ways_to_save_a_file(content):
    Path("plain.toml").write_text(TEXT, "utf-8")
    Path("other.toml").write_bytes(content)
    assert h2coord.load("other.toml").to_toml() == h2coord.load("plain.toml").to_toml()


def test_a_comment_in_a_code_page_garbles_no_name():
    Path("s.toml").write_bytes(b"# d\xe9lai\n" + TEXT.replace("[plant]", '[plant]\ninput_names = "poussée"').encode())
    assert h2coord.load("s.toml").plant_section.input_names == ["poussée"]


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("period = 500 ms", "in quotes"),
        ("period = 0,5", "decimal point"),
        ("hold = “zoh”", "straight quotes"),
        ("delay = 1", "once"),
        ('law = "C:\\Users\\me"', "single quotes"),
    ],
)
def test_a_syntax_error_shows_the_line_and_the_fix(line, fix):
    Path("s.toml").write_text(f"{TEXT}{line}\n", "utf-8")
    with pytest.raises(ScenarioError, match=f"line 11.*{fix}") as refusal:
        h2coord.load("s.toml")
    assert line in str(refusal.value)


@pytest.mark.parametrize(
    ("key", "value", "fix"),
    [
        ("exchange.Delay", 1, "Did you mean delay"),
        ("run.delay", 1, r"belongs under \[exchange\]"),
        ("network.loss", 0.1, r"belongs under \[network.downlink\]"),
        ("plant.B", [0, 1], "Did you mean Bu"),
        ("plant.A", [[0, 1]], "must be square"),
        ("plant.A", [[0, 1], [1]], "rows differ in length"),
        ("plant.A", [[0, 1], [math.nan, 1]], r"entry \[1\]\[0\] is nan"),
        ("plant.A", "[0 1; -1,5 -1]", "decimal point"),
        ("plant.Bu", [[0, 1]], "must have 2 rows.*Transpose it"),
        ("plant.Q", "I", "Keep one form"),
        ("agents.weights", [1, 2], "list of 4"),
        ("agents.x0", [[1, 2], [3, 4]], "4 rows of 2"),
        ("agents.count", 2.5, "whole number"),
        ("agents.count", True, "whole number"),
        ("agents.external", [4], "0 to 3"),
        ("exchange.delay", -0.1, "cannot be negative"),
        ("exchange.delay", math.nan, "not a finite number"),
        ("exchange.delay", "3 parsecs", '"300 ms"'),
        ("exchange.period", 0, "above zero"),
        ("exchange.hold", "zho", "Did you mean zoh"),
        ("exchange.law", "lqr", "module:Class"),
        ("network.downlink.loss", 30, 'For 30%, write 0.3 or "30%"'),
        ("run.warmup", 40, "includes the warm-up"),
        ("run.listen", "5555", "tcp://127.0.0.1:5555"),
        ("run.broker", "localhost", "mqtt://"),
    ],
)
def test_a_refusal_is_one_short_line_with_the_key_the_value_and_the_fix(key, value, fix):
    with pytest.raises(ScenarioError, match=f"^{key} = .+: .*{fix}") as refusal:
        scenario({key: value})
    assert "\n" not in str(refusal.value)
    assert len(str(refusal.value)) < 200


JUNK_NUMBERS = [0, -1, 1e-300, 1e-90, 1e90, 1e300, 10**400, math.inf, True]
JUNK_TEXT = ["", "x", "1e999", "a:b", "\0"]
JUNK_CONTAINERS = [[], [[]], [[1]], [0, 1e90], ["a"], [None], [{}], {}, {"a": 1}]
JUNK_OBJECTS = [np.zeros((2, 2, 2)), np.array(1.0), np.ones(2), object(), b"1"]
JUNK = JUNK_NUMBERS + JUNK_TEXT + JUNK_CONTAINERS + JUNK_OBJECTS

SECTION_KEYS = [f"{section}.{key}" for section, keys in SECTIONS.items() for key in keys.split()]
UPLINK_KEYS = [
    f"network.uplink.{key}" for key in f"{LINK_KEYS} overrides changes outages latency.file latency.samples".split()
]


@pytest.mark.parametrize("key", [*SECTION_KEYS, *SECTIONS, *UPLINK_KEYS])
def test_junk_is_refused_or_understood_but_never_a_traceback(key):
    for value in JUNK:
        with suppress(ScenarioError):
            if key.startswith("platoon"):
                loaded = h2coord.load("platoon", {key: value})
            else:
                loaded = scenario({"run": {}, key: value})
            assert np.isfinite(loaded.design.total_cost_at_tick), value
            assert "[run]" in loaded.to_toml()


def test_bad_input_starts_no_process(monkeypatch):
    monkeypatch.setattr(subprocess, "Popen", None)
    for mistake in ({"network.uplink.loss": 30}, {"run.keys": "nowhere"}, {"exchange.law": "no:Such"}):
        with pytest.raises(ScenarioError):
            run({"run.transport": "zmq"}, mistake)


@pytest.mark.parametrize(
    "arguments",
    [
        "run demo --set agents.count=1e9",
        "run demo --set run.duration=1e12",
        "run demo --set agents.count=1e6 --set exchange.delay=900",
        "run demo --set run.trace_points=1e7",
        "run demo --set run.workers=1e5",
        "run huge.toml",
        "run demo --set plant= --set plant.file=huge.npz",
        "run demo --set plant= --set plant.file=wide.npz",
        "sweep demo --vary exchange.delay=0:1:999 --vary agents.count=1:1:999",
    ],
)
@pytest.mark.slow
def test_past_a_limit_the_refusal_needs_little_memory(arguments):
    with Path("huge.toml").open("wb") as sparse:
        sparse.truncate(2**34)
    if "npz" in arguments:
        size = 6000 if "huge" in arguments else 1500
        np.savez_compressed(arguments.rpartition("=")[2], A=np.zeros((size, size)), B=np.zeros(size))

    def limit_memory():
        resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))

    done = cli(*arguments.split(), preexec_fn=limit_memory, env={**os.environ, "OPENBLAS_NUM_THREADS": "1"})
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "limit" in done.stderr


@pytest.mark.parametrize(("extra", "options"), [("broker", {}), ("cluster", {"cluster": "tcp://127.0.0.1:1"})])
def test_a_missing_extra_names_the_command(monkeypatch, extra, options):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ScenarioError, match=rf'pip install "\.\[{extra}\]"'):
        h2coord.run(scenario({"run.transport": "zmq" if options else "mqtt"}), **options)


@pytest.mark.parametrize(
    ("link", "fix"),
    [
        ({"outages": [{"start": 5, "duration": 1}]}, "The keys here are: agents, start, end"),
        ({"latency": "ping.txt"}, 'write { file = "ping.txt" }'),
        ({"jitter": "20 ms"}, "Give the latency a distribution"),
        ({"delay": "20 ms"}, "Did you mean latency"),
        ({"seed": 1}, r"belongs under \[run\]"),
    ],
)
def test_a_natural_guess_at_a_links_key_gets_the_right_one(link, fix):
    with pytest.raises(ScenarioError, match=fix):
        scenario({"network.downlink": link})


def test_a_lists_entry_can_be_set_as_errors_name_it():
    loaded = scenario({"network.downlink.outages": [{"start": 5}], "network.downlink.outages[0].end": 7})
    assert loaded.resolved["network"]["downlink"]["outages"] == [{"start": 5, "end": 7}]
