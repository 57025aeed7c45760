"""The exported C gives what `Controller` gives, refuses bad input, and builds for a small chip."""

import json
import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import c_replay as c
import numpy as np
import pytest
from c_replay import ACT, DRIVER, HOLD, INIT, OBSERVE, SANITISED, Recorded, array, build, call, receive, record_fleet
from support import ROOT, cli, program, scenario

import h2coord
from h2coord.devices.exported import ExportedLaw
from h2coord.devices.programs.aggregator import AggregatorProgram
from h2coord.devices.programs.base import LawFile, Topics
from h2coord.devices.programs.broker import Incoming
from h2coord.laws import law_named

DRAWN = runpy.run_path(ROOT / "tests/features/drawn_scenarios.py")
DOUBLE_TOLERANCE = 1e-9
FLOAT_TOLERANCE = 1e-4
SHORT_SEEDS = [48, 122, 74, 65]
LONG_SEEDS = [122, 74, 73, 88, 16]
PRICE = {"exchange.law": "price"}
PENALTY = {"exchange.penalty": 2, "exchange.trigger": 0.5, "exchange.period": 0.3}
NAN = float("nan")


def self_test(*options):
    build("-DH2COORD_SELF_TEST", *options, "law.c")
    return subprocess.run(["./program"], capture_output=True, text=True)


def blocks_of_the_manual(language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (ROOT / "docs/how-to/c.md").read_text())


def build_driver(found, *options):
    h2coord.export(found, "law.c", overwrite=True)
    build(*options, "law.c", DRIVER)


@pytest.mark.parametrize("seeds", [SHORT_SEEDS, LONG_SEEDS])
def test_the_seeds_have_every_feature_of_an_exported_law(seeds):
    shared = {"set_point", "limits", "state_limits", "local_feedback", "sensor", "several_kinds", "acknowledge"}
    own = {"zoh", "trigger", "penalty", "price_law", "plant_parameters", "forget"}
    assert shared | own <= {name for seed in seeds for name in DRAWN["features"](seed)}


@pytest.mark.parametrize(
    ("seed", "ticks"),
    [
        *((seed, 200) for seed in SHORT_SEEDS),
        *(pytest.param(seed, 10_000, marks=pytest.mark.slow) for seed in LONG_SEEDS),
    ],
)
def test_a_drawn_scenario_gives_the_controllers_inputs_and_reports(seed, ticks):
    drawn = DRAWN["draw"](seed)
    build_driver(drawn, *SANITISED)
    agents, events = record_fleet(drawn, ticks, seed, start=seed % 7)
    assert all(agent.controller.stamp is not None for agent in agents)
    assert events["silence"] or "trigger" not in drawn["exchange"]
    assert events["missed [2.0]"] or "forget" not in drawn["exchange"]
    assert events["total"] or "price_law" in DRAWN["features"](seed)
    assert events["gone"] or "zoh" not in DRAWN["features"](seed)
    for agent in agents:
        assert agent.error() < DOUBLE_TOLERANCE

    build("-DH2COORD_FLOAT", f"-DH2COORD_AGENT={len(agents) - 1}", "law.c", DRIVER)
    assert agents[-1].error() < FLOAT_TOLERANCE
    if ticks > 200:
        assert self_test("-O2").returncode == 0
        assert self_test("-DH2COORD_FLOAT").returncode == 0


@pytest.mark.parametrize("law", [PENALTY, PRICE])
def test_a_start_at_the_end_of_64_bits(law):
    found = scenario(law)
    build_driver(found, "-fsanitize=undefined", "-fno-sanitize-recover=all")
    (agent, *_), _ = record_fleet(found, 100, seed=0, start=1)
    period = found.timing.period
    assert agent.error(shift=(2**63 - 1 - 101) // period * period) < DOUBLE_TOLERANCE
    # The last tick has none after it.
    last_two = [INIT, 0, 0, 0, OBSERVE, 0, ACT, 0, OBSERVE, 0]
    assert call(last_two, shift=2**63 - 2)[-1] == c.BAD_ORDER


@pytest.mark.parametrize("spare_rounds", [1, pytest.param(1024, marks=pytest.mark.slow)])
def test_the_oldest_and_the_earliest_broadcast_that_is_kept(spare_rounds):
    found = scenario({"plant.A": [[0, 1], [-1, -0.001]]})
    build_driver(found, *SANITISED, f"-DH2COORD_SPARE_ROUNDS={spare_rounds}")
    timing = found.timing
    oldest = timing.delay + timing.deadline + spare_rounds * timing.period
    average = {"stamp": 0, "x": [1, 2], "f": [0, 1]}

    def waited(ticks):
        agent = Recorded(ExportedLaw.of(found), 1)
        for _ in range(ticks):
            agent.observe([1, 0])
            agent.act()
        agent.observe([1, 0])
        return agent

    in_time = waited(oldest)
    # The earliest broadcast is next to the oldest in the ring. It comes before the agent's own report.
    early = (oldest // timing.period + 2) * timing.period
    in_time.receive(average | {"stamp": early, "missed": {"1": {"x": [3, 1], "f": [1, 1]}}})
    in_time.receive(average)
    assert in_time.act().any()
    for _ in range(10):
        in_time.observe([1, 0])
        in_time.act()
    assert in_time.controller.stamp == early
    assert in_time.error() < DOUBLE_TOLERANCE

    assert call([*waited(oldest + 1).calls, *receive(average, 1)])[-1] == c.IGNORED
    assert call([*waited(oldest).calls, *receive(average | {"stamp": early + timing.period}, 1)])[-1] == c.TOO_EARLY


def test_a_store_that_its_input_empties_keeps_its_limits():
    build_driver("batteries", "-DH2COORD_AGENT=3")
    agent = Recorded(ExportedLaw.of(h2coord.load("batteries")), 3)
    inputs = []
    for charge in (-50, -40, 0, 45, 50):
        agent.observe([charge])
        inputs.append(agent.act()[0])
    assert np.sign(inputs).tolist() == [-1, 0, 0, 0, 1]
    assert agent.error() < DOUBLE_TOLERANCE


def test_a_broadcast_from_before_the_start_gives_only_its_total():
    found = scenario()
    build_driver(found)
    agent = Recorded(ExportedLaw.of(found), 1, tick=3)
    agent.receive({"stamp": 2, "x": [1, 2], "f": [0, 1], "total": [4]})
    for _ in range(3):
        agent.observe([1, 0])
        u = agent.act()
    assert u == pytest.approx([1])
    assert agent.error() < DOUBLE_TOLERANCE


@pytest.mark.parametrize("law", [{"agents.total": 1}, PRICE])
def test_bad_input_is_refused_and_changes_nothing(law):
    found = scenario(law, {"exchange.delay": 0, "exchange.plan": 0.2})
    build_driver(found)
    is_priced = law is PRICE
    good = {"stamp": 0} | ({"prices": [1, 2]} if is_priced else {"x": [1, 2], "f": [0, 1]})
    missed = {"x": [1, 1]} | ({"tick": [0], "standing": [1]} if is_priced else {"f": [0, 0]})
    assert call([OBSERVE, 0, ACT, 0, *receive(good, 1)]).tolist() == [c.BAD_ORDER] * 3

    agent = Recorded(ExportedLaw.of(found), 1)

    def refused(status, *calls):
        agent.calls += calls
        agent.expect(c.EXACT, status)

    for number, tick in ((-1, 0), (4, 0), (0, -1)):
        refused(c.BAD_ARGUMENT, INIT, 0, number, tick)
    refused(c.NOT_FINITE, INIT, *array([0, NAN]), 0, 0)
    refused(c.BAD_ORDER, ACT, 0)
    refused(c.NOT_FINITE, OBSERVE, *array([0, np.inf]))
    agent.observe([1, 0])
    refused(c.BAD_ORDER, OBSERVE, 0)
    agent.receive(good)
    for stamp in (-2, 1):
        refused(c.BAD_MESSAGE, *receive(good | {"stamp": stamp}, 1))
    for key in good.keys() - {"stamp"}:
        refused(c.NOT_FINITE, *receive(good | {key: [0, NAN]}, 1))
    for key in missed.keys() & {"x", "f"}:
        refused(c.NOT_FINITE, *receive(good | {"missed": {"1": missed | {key: [0, -np.inf]}}}, 1))
    if is_priced:
        refused(c.BAD_MESSAGE, *receive(good | {"missed": {"1": missed | {"standing": [3]}}}, 1))
    refused(c.BAD_ARGUMENT if is_priced else c.NOT_FINITE, ACT, *array([NAN]))
    refused(c.NOT_FINITE, *receive(good | {"total": [NAN]}, 1))
    refused(c.NOT_FINITE, HOLD, *array([NAN]))
    refused(c.BAD_ARGUMENT, HOLD, 0)
    assert agent.act().any()
    refused(c.BAD_ORDER, HOLD, *array([0]))
    assert agent.error() < DOUBLE_TOLERANCE

    huge = [INIT, 0, 1, 0, OBSERVE, *array([1.7e308, 1.7e308]), *receive(good, 1), ACT, 0]
    assert call(huge)[-2:].tolist() == [c.OVERFLOW, 0]


def test_the_self_test_passes_whatever_the_names_and_finds_a_planted_bug():
    names = ["*/ #error /*", "m/s² ??/"]
    hostile = {"plant.state_names": names, "plant.input_names": ["/* @insert law */\\"]}
    h2coord.export(scenario(hostile, {"agents.weights": [1, 1, 2, 3]}), "law.c")
    assert "m/s²" in Path("law.h").read_text(encoding="utf-8")
    assert self_test().stdout == "The self-test passed: 0 of 3 recordings differ.\n"

    source = Path("law.c").read_text()
    Path("law.c").write_text(source.replace("law->f[i] - law->g[i] + law->d[i]", "law->f[i] - law->d[i]"))
    failed = self_test("-DH2COORD_FLOAT", "-DH2COORD_AGENT=1")
    assert (failed.returncode, failed.stdout) == (1, "The self-test failed: 1 of 1 recordings differ.\n")


def test_a_wrong_build_is_refused(capfd):
    h2coord.export(scenario({"exchange.delay": 0.5}), "other.c")
    h2coord.export(scenario(), "law.c")
    build("-c", "-DH2COORD_FLOAT", "-DH2COORD_AGENT=2", "law.c")
    Path("program").rename("law.o")
    for options, statuses in (([], [c.BAD_BUILD] * 2), (["-DH2COORD_FLOAT"], [c.BAD_ARGUMENT, c.OK])):
        build(*options, "law.o", DRIVER)
        assert call([INIT, 0, 1, 0, INIT, 0, 2, 0]).tolist() == statuses

    Path("other.h").replace("law.h")
    with pytest.raises(subprocess.CalledProcessError):
        build("-fsyntax-only", "-ffast-math", "-DH2COORD_AGENT=4", "law.c")
    errors = capfd.readouterr().err
    assert all(text in errors for text in ("from another export", "without -ffast-math", "must be from 0"))


def test_what_is_not_written(monkeypatch):
    def refused(message, out="law.c", **options):
        before = {path: path.is_dir() or path.read_bytes() for path in Path().iterdir()}
        with pytest.raises(h2coord.ScenarioError, match=message):
            h2coord.export(scenario(), out, **options)
        assert {path: path.is_dir() or path.read_bytes() for path in Path().iterdir()} == before

    for name in ("law.c", "law.h"):
        Path(name).write_text("mine")
        refused(f"{name} exists")
        Path(name).unlink()
    Path("law.h").mkdir()
    refused(r"law\.h is a folder", overwrite=True)
    Path("law.h").rmdir()
    refused("cannot be named in an #include", 'a"b.c')
    refused("a header of the C library", "math.c")
    monkeypatch.setattr("h2coord.devices.c_source.MAX_C_BYTES", 10_000)
    refused("over the limit of 0 MiB for C")
    monkeypatch.delattr(type(law_named("optimal")), "c_form")
    refused("The optimal law has no form in C")


@pytest.mark.slow
def test_the_command_and_the_example_in_the_docs():
    assert "Wrote law.c and law.h" in cli("export", "demo", "--out", "law.c").stdout
    assert json.loads(cli("export", "demo", "--out", "law.c", "--overwrite", "--json").stdout)["header"] == "law.h"
    law_id = json.loads(cli("export", "demo", "--out", "law.json", "--json").stdout)["law_id"]
    assert f'H2COORD_LAW_ID "{law_id}"' in Path("law.h").read_text()
    Path("firmware.c").write_text(blocks_of_the_manual("c")[1])
    build("-c", "-DH2COORD_SELF_TEST_FUNCTION", "firmware.c")


@pytest.mark.slow
@pytest.mark.parametrize("seed", SHORT_SEEDS)
def test_the_header_has_the_id_that_the_programs_use(seed):
    drawn = DRAWN["draw"](seed)
    h2coord.export(drawn, "law.c")
    law = LawFile.read(h2coord.export(drawn, "law.json"))
    assert f'#define H2COORD_LAW_ID "{law.id}"\n' in Path("law.h").read_text()


@pytest.mark.slow
def test_the_aggregator_takes_the_report_of_the_manuals_program():
    h2coord.export("batteries", "law.c")
    law = LawFile.read(h2coord.export("batteries", "law.json"))
    Path("main.c").write_text(blocks_of_the_manual("c")[0])
    build("main.c", "law.c")
    report, *lines = subprocess.check_output(["./program"], text=True).splitlines()
    is_idle = [line.endswith("u = 0") for line in lines if line.startswith("tick")]
    assert is_idle == [True] * law.delay + [False]

    message = json.loads(report)
    shown_report, goodbye = blocks_of_the_manual("text")[0].splitlines()
    assert json.loads(shown_report).keys() == message.keys()
    aggregator = AggregatorProgram(law, Topics("h2coord"), None)
    aggregator.start_at(message["stamp"])
    payloads = [report, json.dumps(json.loads(goodbye) | {"law": law.id})]
    incoming = [Incoming("h2coord/report/2", payload.encode(), False, message["sent"]) for payload in payloads]
    _, entry = aggregator.step(message["stamp"], incoming, message["sent"])
    assert entry["heard"] == [[2, message["stamp"], 0]] and not aggregator.dropped


@pytest.mark.slow
@pytest.mark.parametrize("law", [{}, PRICE])
def test_a_broadcast_that_is_never_used_is_said_to_be_ignored(law):
    found = scenario(law, {"exchange.period": 0.2, "exchange.delay": 0.2, "exchange.plan": 0.8})
    build_driver(found)
    values = {"prices": [1] * 8} if law else {"x": [1, 2], "f": [0, 1]}

    def statuses(*stamps, ticks=0):
        calls = [INIT, 0, 2, 100, *[OBSERVE, 0, ACT, 0] * ticks]
        for stamp in stamps:
            calls += receive(values | {"stamp": stamp}, 2)
        return call(calls)[-len(stamps) :].tolist()

    assert statuses(98, 100) == [c.IGNORED, c.OK]
    assert statuses(102, 100, ticks=4) == [c.OK, c.IGNORED]


@pytest.mark.slow
@pytest.mark.parametrize("example", ["demo", "batteries"])
def test_one_agent_fits_a_cortex_m_and_calls_no_library(example):
    h2coord.export(example, "law.c")
    target = "-Os -mthumb -mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16 -DH2COORD_FLOAT -DH2COORD_AGENT=3"
    compiler = [program("arm-none-eabi-gcc"), *c.STRICT, "-Wdouble-promotion", *target.split()]
    subprocess.run([*compiler, "-DH2COORD_SELF_TEST", "--specs=nosys.specs", "law.c", "-o", "law.elf"], check=True)
    subprocess.run([*compiler, "-DH2COORD_SELF_TEST_FUNCTION", "-c", "law.c"], check=True)

    needed = subprocess.check_output([program("arm-none-eabi-nm"), "-uj", "law.o"], text=True).split()
    assert set(needed) <= {"memcpy", "memmove", "memset", "__aeabi_ldivmod"}
    sizes = subprocess.check_output([program("arm-none-eabi-size"), "law.o"], text=True).splitlines()[1]
    flash, data, zeroed = map(int, sizes.split()[:3])
    assert data == zeroed == 0
    assert flash < 6_000


@pytest.mark.slow
def test_a_wheel_has_the_templates():
    shutil.copytree(
        ROOT, "copy", symlinks=True, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "node_modules")
    )
    subprocess.run([sys.executable, "-m", "pip", "--quiet", "wheel", "--no-deps", "./copy"], check=True)
    (wheel,) = Path().glob("*.whl")
    templates = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("h2coord/**/*.[ch]")}
    assert len(templates) >= 7
    with zipfile.ZipFile(wheel) as archive:
        assert templates <= set(archive.namelist())
