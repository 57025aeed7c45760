"""Reports on the logs of a fleet. The real programs write the logs, on a fake clock and over a fake broker.

`Field` keeps its own record of each input, set-point and message, and the results are held to sums over that record.
"""

import json
import math
import os
import shutil
import tracemalloc
from collections import defaultdict, deque
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import h2coord
from h2coord.cli import commands
from h2coord.cli.outcome import plain_console
from h2coord.devices.law_file import MAX_FILE_BYTES
from h2coord.devices.programs import log as log_module
from h2coord.devices.programs.aggregator import AggregatorProgram
from h2coord.devices.programs.base import LawFile, Topics
from h2coord.devices.programs.broker import Incoming
from h2coord.devices.programs.device import DeviceProgram
from h2coord.devices.programs.log import FieldLog
from h2coord.devices.programs.plants import SimulatedPlant
from h2coord.devices.programs.running import TickLoop
from h2coord.logs import files, links
from h2coord.report import log_wording, run_report
from h2coord.report.choices import FigureOptions

TICK = 0.5
START = 3_400_000_000  # The tick of 2023-11-14 22:13:20 UTC.
SETTLE = 4  # The period and the deadline, in ticks.
HUB = "aggregator"
TOPICS = Topics("fleet")
WEIGHTS = [1.0, 2.0, 0.5]
KW = [3.0, 2.0, 4.0]
KWH = [5.0, 10.0, 8.0]
BATTERIES = {
    "plant": {"A": 0, "Bu": "-1 / kWh", "Q": 0.01, "R": "1 / kW"},
    "agents": {
        "parameters": {"kWh": KWH, "kW": KW},
        "weights": WEIGHTS,
        "x0": [[20.0], [-10.0], [5.0]],
        "noise": 0.3,
        "limits": {"low": "-kW", "high": "kW"},
    },
    "exchange": {"period": 1, "delay": 1, "law": "price", "forget": 3},
    "run": {"tick": TICK},
}
LAG = {"A": -1, "Bw": 1, "Bu": 1, "Q": 1, "R": 1}
PAPER = {"plant": LAG, "agents": {"count": 3}, "exchange": {"period": 1, "delay": 1}, "run": {"tick": TICK}}


class Link:
    """Stands in for a program's connection."""

    def __init__(self, field, name, subscriptions):
        self.field = field
        self.name = name
        self.subscriptions = subscriptions
        self.waiting = []
        self.events = deque()
        self.offset = 0.0

    def subscribe_again(self, topic):
        """This broker retains nothing."""

    def take(self):
        due = [message for message in self.waiting if message.arrived <= self.field.now]
        self.waiting = [message for message in self.waiting if message.arrived > self.field.now]
        return [message._replace(arrived=message.arrived + self.offset) for message in due]

    def publish(self, messages):
        for message in messages:
            self.field.carry(self.name, message)


class WatchedPlant(SimulatedPlant):
    def apply(self, tick, u):
        self.record[tick - START] = (self._x.copy(), u.copy())
        super().apply(tick, u)


class Field:
    """A fleet whose times are ticks from `START`. A message is lost if `loses(link, agent, stamp)`."""

    def __init__(self, folder, law_path, loses=lambda link, agent, stamp: False, log_bytes=10**7):
        self.folder = folder
        self.law = LawFile.read(law_path)
        self.loses = loses
        self.latency = None
        """Of every message, in place of the usual ones."""
        self.log_bytes = log_bytes
        self.tick = 0
        self.now = (START - 0.9) * TICK
        self.running = {}
        self.signals = defaultdict(dict)
        self.set_points = {}
        self.prices = {}
        self.messages = {"uplink": [], "downlink": []}
        """The stamp and the latency of each message whose receiver was running. A loss has NaN."""
        self._files = 0

    def _clock(self):
        """The log names its files by the time, which must never repeat."""
        self._files += 1
        return SimpleNamespace(time=lambda: self.now, time_ns=lambda: round(self.now * 1e3) * 10**6 + self._files)

    def start(self, *names):
        for name in names:
            if name == HUB:
                program = AggregatorProgram(self.law, TOPICS, None)
            else:
                plant = WatchedPlant(self.law, name)
                plant.record = self.signals[name]
                program = DeviceProgram(self.law, TOPICS, name, plant, np.zeros(1), None)
            with pytest.MonkeyPatch.context() as patch:
                patch.setattr(log_module, "time", self._clock())
                log = FieldLog(self.folder / f"machine-{name}", program.name, program.header, self.log_bytes)
            log.keep_copy(f"law-{self.law.id}.json", json.dumps(self.law.keys).encode())
            link = Link(self, name, program.subscriptions)
            loop = TickLoop(program, link, log, self.now)
            self.running[name] = SimpleNamespace(program=program, link=link, log=log, loop=loop)
        return self

    def start_all(self):
        return self.start(HUB, *range(self.law.exported.design.count))

    def kill(self, *names):
        for name in names or list(self.running):
            self.running.pop(name).log.close()
        return self

    def stop(self, *names):
        for name in names or list(self.running):
            running = self.running[name]
            running.log.write({"tick": running.loop.tick, "stopped": True, "dropped": running.program.dropped})
            self.kill(name)
        return self

    def ask(self, total):
        self.running[HUB].link.waiting.append(Incoming(TOPICS.total, str(total).encode(), False, self.now))
        return self

    def until(self, stop):
        if not self.running:
            self.tick = stop
        with pytest.MonkeyPatch.context() as patch:
            for tick in range(self.tick, stop):
                patch.setattr(log_module, "time", self._clock())
                # The aggregator's step for a tick comes half a tick before the devices'.
                for name in sorted(self.running, key=lambda name: name != HUB):
                    self.now = (START + tick + (-0.49 if name == HUB else 0.01)) * TICK
                    running = self.running[name]
                    running.loop.catch_up(lambda link=running.link: self.now + link.offset)
                if HUB in self.running:
                    self.set_points[tick] = self.running[HUB].program.total[0]
        self.tick = stop
        self.now = (START + stop - 0.9) * TICK
        return self

    def carry(self, sender, outgoing):
        message = json.loads(outgoing.payload)
        if outgoing.topic == TOPICS.memo:
            return
        for step, price in enumerate(message.get("prices", ())):
            first_usable = round(self.now / TICK + 0.5)
            planned = message["stamp"] + 2 + step
            if planned >= first_usable:
                self.prices[planned - START] = price
        for name, running in self.running.items():
            is_report = name == HUB and sender != HUB
            if not is_report and (outgoing.topic not in running.link.subscriptions or name in message.get("told", ())):
                continue
            link, agent = ("uplink", sender) if is_report else ("downlink", name)
            stamp = message["stamp"] - START
            latency = self.latency or (0.02 if is_report else 0.1) + 0.001 * ((stamp + agent) % 7)
            if self.loses(link, agent, stamp):
                latency = math.nan
            else:
                running.link.waiting.append(
                    Incoming(outgoing.topic, outgoing.payload.encode(), False, self.now + latency)
                )
            self.messages[link].append((stamp, latency))

    def set_point(self, tick):
        return self.set_points[max((known for known in self.set_points if known <= tick), default=min(self.set_points))]

    def errors(self, ticks, weights=WEIGHTS, F_bar=0.0):
        errors = []
        for tick in ticks:
            present = {agent: record[tick] for agent, record in self.signals.items() if tick in record}
            total = sum(weights[agent] * (u[0] + F_bar * x[0]) for agent, (x, u) in present.items())
            errors.append(total - self.set_point(tick))
        return np.array(errors)

    def check(self, *stretches, **keywords):
        """Load the logs, and check that just these stretches are measured, and that the total's error is right."""
        result = h2coord.load_result(self.folder)
        assert result.logs.stretches == [[start * TICK, stop * TICK] for start, stop in stretches]
        errors = self.errors([tick for stretch in stretches for tick in range(*stretch)], **keywords)
        assert result.total.rms == pytest.approx(rms(errors))
        assert result.total.max == pytest.approx(np.abs(errors).max())
        return result

    def file(self, name):
        return max((self.folder / f"machine-{name}").glob("*.jsonl"))

    def change_law(self, change):
        for path in self.folder.rglob("law-*.json"):
            keys = json.loads(path.read_text())
            change(keys)
            path.write_text(json.dumps(keys))


def rms(values):
    return math.sqrt(np.mean(np.square(values)))


def said(sentences, words):
    return any(words in sentence for sentence in sentences)


def kinds_of_events(result):
    return [(event.kind, event.agents) for event in result.events]


def lossy(link, agent, stamp):
    return (stamp // 2 + agent) % (5 if link == "uplink" else 8) == 3


@pytest.fixture(scope="module")
def law(tmp_path_factory):
    return h2coord.export(BATTERIES, tmp_path_factory.mktemp("law") / "law.json")


@pytest.fixture
def field(tmp_path, law):
    return Field(tmp_path / "logs", law)


@pytest.fixture
def plain(field):
    """Forty ticks with no fault."""
    return field.start_all().until(20).ask(5).until(40).stop()


@pytest.fixture(scope="module")
def eventful(tmp_path_factory, law):
    """A ragged start and end, lossy links, a set-point out of reach, and deaths of a device and of the aggregator."""
    field = Field(tmp_path_factory.mktemp("logs"), law, lossy)
    field.start(0).until(3).start(HUB).ask(4).until(6).start(1, 2).until(30).ask(8).until(50).kill(1).until(80)
    field.start(1).until(100).kill(HUB).until(120).start(HUB).ask(-3).until(130)
    field.running[2].link.events.extend(["Lost the connection to mqtt://<b>x</b>\x1b[2J.", "Connected to mqtt://x."])
    field.running[2].link.waiting.append(Incoming(TOPICS.broadcast, b"junk", False, field.now))
    field.until(160).stop(0).until(163).stop(HUB).until(170).stop()
    return field, field.check((6 + SETTLE, 160))


def test_time_starts_at_the_first_tick_and_the_ragged_ends_are_left_out(eventful):
    _, result = eventful
    assert result.logs.started == "2023-11-14T22:13:20.000+00:00"
    assert said(result.notes, "from 5 s to 80 s")
    assert result.time.reached == 85
    assert np.isnan(result.traces.total[:10]).all() and np.isfinite(result.traces.total[10:160]).all()
    assert np.isnan(result.traces.u[50:80, 1]).all()
    assert result.traces.set_point[[0, 110, 125], 0].tolist() == [4, 8, -3]
    assert not result.warnings


def test_the_limits_and_the_cost_are_the_sums_over_the_present_devices(eventful):
    field, result = eventful
    ticks = range(10, 160)
    beyond = []
    costs = np.full((len(ticks), 3), np.nan)
    at_limit = np.full((len(ticks), 3), np.nan)
    for row, tick in enumerate(ticks):
        present = [agent for agent in range(3) if tick in field.signals[agent]]
        beyond.append(max(abs(field.set_point(tick)) - sum(WEIGHTS[agent] * KW[agent] for agent in present), 0))
        for agent in present:
            (x,), (u,) = field.signals[agent][tick]
            moved = -u / KWH[agent] * TICK  # The charge moves in a straight line over the tick.
            costs[row, agent] = 0.01 * (x**2 + x * moved + moved**2 / 3) + u**2 / KW[agent]
            at_limit[row, agent] = abs(u) >= KW[agent]
    assert result.total.unavoidable_rms == pytest.approx(rms(beyond)) and rms(beyond) > 1
    assert result.cost.measured == pytest.approx(np.nansum(costs, axis=1).mean())
    assert result.agents.measured == pytest.approx(np.nanmean(costs, axis=0))
    assert result.limits.share == pytest.approx(np.nanmean(at_limit))
    assert result.cost.predicted is result.cost.baseline is None
    assert result.cost.why_not_predicted and result.cost.why_no_baseline


def test_the_price_is_that_of_the_newest_broadcast(eventful):
    field, result = eventful
    # The log has no prices for the time after the aggregator's death.
    ticks = [tick for tick in range(10, 160) if np.isfinite(result.traces.price[tick, 0])]
    assert set(ticks) >= {*range(10, 100), *range(124, 160)} and 110 not in ticks
    prices = [field.prices[tick] for tick in ticks]
    assert result.traces.price[ticks, 0].tolist() == prices
    assert result.price.mean == pytest.approx([np.mean(prices)])
    assert 0 < result.price.out_of_reach < 1


@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_a_message_is_lost_only_if_its_receiver_was_running(eventful, link):
    field, result = eventful
    latencies = np.array([latency for stamp, latency in field.messages[link] if 10 <= stamp < 160])
    counts = result.messages[link]
    assert counts.sent == len(latencies)
    assert counts.delivered == np.isfinite(latencies).sum()
    assert counts.dropped.loss + counts.in_flight == np.isnan(latencies).sum()
    assert counts.in_flight <= 3
    assert result.logs[link].no_receiver == (30 if link == "uplink" else 15)
    assert result.logs[link].latency_mean == pytest.approx(np.nanmean(latencies), abs=2e-6)
    assert result.traces.drops.sum(axis=0)[["uplink", "downlink"].index(link)] == counts.dropped.loss


def test_events_and_dropped_messages(eventful):
    _, result = eventful
    assert kinds_of_events(result) == [
        *[("died", [1]), ("gone", [1]), ("restarted", [1]), ("back", [1])],
        *[("died", None), ("restarted", None), ("disconnected", [2]), ("reconnected", [2])],
    ]
    assert result.events[0].time == 25 and "the log of device 1 broke off" in log_wording.headline(result)
    assert said(result.notes, "need not add up")
    assert "\x1b" not in result.events[-2].text
    assert result.logs.discarded["devices"]["bad"] == 1


def test_ages_and_the_safe_input(field):
    result = field.start_all().until(60).kill(HUB).until(100).kill().check((SETTLE, 100))
    # The last broadcast has the stamp 58, and serves for the delay and the plan, which are 10 ticks.
    ages = [2 + tick % 2 for tick in range(SETTLE, 60)] + [tick - 58 for tick in range(60, 100)]
    assert result.age.mean == pytest.approx(np.mean(ages) * TICK)
    assert result.age.max == max(ages) * TICK
    assert result.delay.achieved_min == result.delay.achieved_max == 1
    assert result.logs.safe_share == pytest.approx((100 - 68) / (100 - SETTLE))


@pytest.mark.slow
def test_the_command_writes_a_page_and_traces_and_leaves_the_logs(eventful, tmp_path, capsys):
    field, result = eventful
    folder = Path(shutil.copytree(field.folder, tmp_path / "logs"))
    before = {path: path.read_bytes() for path in folder.rglob("*.json*")}
    outcome = commands.report(folder, None, window="20:40", agents="1")
    outcome.show(plain_console())
    printed = capsys.readouterr().out
    assert printed.startswith(log_wording.headline(result))
    assert f"network.uplink.latency = {{ file = {json.dumps(str(folder / 'uplink-latency.csv'))} }}" in printed
    assert outcome.data["total"]["rms"] == result.total.rms
    assert "1 of the 3 agents" in (folder / "report.html").read_text("utf-8")
    assert before == {path: path.read_bytes() for path in folder.rglob("*.json*")}

    again = h2coord.load_result(folder)
    assert again.to_json() == result.to_json()
    for table in ("traces", "fleet", "agents"):
        commands.table(folder, tmp_path / f"{table}.csv", table, overwrite=False)
    assert h2coord.load_result(again.save(tmp_path / "saved")).to_json() == result.to_json()


def test_the_page_has_the_figures_and_keeps_text_as_text(eventful):
    _, result = eventful
    page = run_report.compose(result, FigureOptions())
    assert list(page.charts) == ["total", "error", "price", "cost", "envelope", "states", "inputs", "constraint", "age"]
    html = replace(page, charts={}).document()
    assert "&lt;b&gt;x" in html and "<b>" not in html
    assert "uplink-latency.csv" in html


def test_a_run_on_the_traces_has_the_measured_loss_and_latency(eventful, tmp_path):
    _, measured = eventful
    network = {link: {"latency": {"file": str(path)}} for link, path in measured.save_latencies(tmp_path).items()}
    run = {"tick": TICK, "duration": 400, "transport": "inprocess", "log_messages": True}
    replayed = h2coord.run(PAPER | {"network": network, "run": run})
    rows = np.genfromtxt(replayed.message_log, delimiter=",", names=True, dtype=None, encoding="utf-8")
    for link in network:
        counts = replayed.messages[link]
        assert counts.dropped.trace / counts.sent == pytest.approx(measured.logs[link].loss, abs=0.01)
        arrived = rows[(rows["direction"] == link) & np.isfinite(rows["arrived"])]
        assert np.mean(arrived["arrived"] - arrived["sent"]) == pytest.approx(
            measured.logs[link].latency_mean, rel=0.01
        )


def test_a_long_trace_is_a_fair_sample(eventful, monkeypatch):
    field, whole = eventful
    monkeypatch.setattr(links, "TRACE_SAMPLES", 100)
    monkeypatch.setattr(links, "BLOCK", 10)
    result = h2coord.load_result(field.folder)
    assert result.logs.uplink.loss == whole.logs.uplink.loss
    assert 50 < len(result.traces.uplink_latency) < 130
    assert np.isnan(result.traces.uplink_latency).mean() == pytest.approx(whole.logs.uplink.loss, abs=0.03)
    assert said(result.notes, "a sample")


def test_a_negative_latency_is_told_and_the_trace_stays_valid(field, tmp_path):
    field.start_all().running[1].link.offset = 0.1
    result = field.until(40).stop().check((SETTLE, 40))
    assert result.logs.uplink.latency_min < -0.07
    assert said(result.warnings, "uplink latencies are negative")
    trace = {"file": str(result.save_latencies(tmp_path)["uplink"])}
    assert said(h2coord.load(PAPER, {"network.uplink.latency": trace}).notes, "54 samples, 0 lost")


def test_most_of_the_fleet_dying_does_not_end_the_stretch(field):
    field.start_all().ask(5).until(20).kill(0).until(30).kill(1).until(60).kill().check((SETTLE, 60))


def test_a_late_device_does_not_delay_the_start(field):
    result = field.start(HUB, 0, 1).ask(5).until(40).start(2).until(60).stop().check((SETTLE, 60))
    assert kinds_of_events(result) == [("started", [2])]


def test_what_rotation_deleted_is_not_measured(field):
    field.log_bytes = 24_000
    field.start_all().ask(5).until(120).stop()
    oldest = min((field.folder / "machine-aggregator").glob("*.jsonl"))
    first = json.loads(oldest.read_text().splitlines()[1])["tick"] - START
    assert first > 10  # The devices' lines are shorter, so they still have all of theirs.
    assert said(field.check((first + SETTLE, 120)).notes, "oldest files of the aggregator are gone")


def test_a_device_whose_old_lines_are_gone_is_not_taken_for_a_late_one(plain):
    header, *lines = plain.file(2).read_text().splitlines(keepends=True)
    plain.file(2).write_text("".join([header, *lines[25:]]))
    assert not plain.check((25, 40)).events


@pytest.mark.parametrize("name", [1, HUB])
def test_a_log_that_was_copied_early_is_no_death(plain, name):
    plain.file(name).write_text("".join(plain.file(name).read_text().splitlines(keepends=True)[:25]))
    result = plain.check((SETTLE, 24))
    assert said(result.warnings, "lack ticks") and not result.events


def test_a_report_while_the_programs_write(field):
    field.start_all().ask(5).until(20).check((SETTLE, 20))
    field.until(30).check((SETTLE, 30))
    field.kill()


def test_two_sessions_days_apart(field):
    later = 10**7
    field.start_all().ask(5).until(30).stop(0).until(32).stop().until(later)
    field.start(HUB, 0).ask(-5).until(later + 4).start(1, 2).until(later + 40).stop()
    tracemalloc.start()
    result = field.check((SETTLE, 30), (later + 4 + SETTLE, later + 40))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < MAX_FILE_BYTES + later  # Reading the law's file reserves room for the largest.
    assert said(result.notes, "2 sessions")


def test_ticks_that_repeat_after_a_clock_stepped_back(field):
    field.start_all().ask(5).until(20)
    field.running[1].link.offset = -5 * TICK
    result = field.until(60).kill().check((SETTLE, 60))
    assert said(result.warnings, "device 1 repeat 5 tick(s)")
    assert ("reset", [1]) in kinds_of_events(result)


@pytest.mark.parametrize(
    "junk", [b"\0\xff", b"[]", b'{"tick":%d,"x":[1,2],"u":[0]}', b'{"tick":%d,"x":[NaN],"u":[1e400]}', b"[" * 10**5]
)
def test_a_damaged_line_costs_only_its_tick(plain, junk):
    lines = plain.file(0).read_bytes().split(b"\n")
    lines[1 + 25] = junk.replace(b"%d", b"%d" % (START + 25))
    plain.file(0).write_bytes(b"\n".join(lines))
    result = plain.check((SETTLE, 25), (26, 40))
    assert said(result.warnings, "1 damaged line(s)") and not result.events


def test_cut_empty_and_twice_gathered_files(plain):
    shutil.copytree(plain.folder / "machine-1", plain.folder / "again")
    plain.file(0).write_bytes(plain.file(0).read_bytes()[:-9])
    (plain.folder / f"device-2.{1:020}.jsonl").touch()
    if hasattr(os, "mkfifo"):
        os.mkfifo(plain.folder / f"device-2.{2:020}.jsonl")
    result = plain.check((SETTLE, 40))
    assert said(result.notes, "1 file(s) end in part of a line")
    assert len(result.warnings) == 1 and "empty" in result.warnings[0]


def test_logs_of_another_law_are_left_out(plain, tmp_path):
    other = Field(plain.folder, h2coord.export(PAPER, tmp_path / "other.json"))
    other.until(10).start(1).until(50).stop()
    assert said(plain.check((SETTLE, 40)).warnings, other.law.id)


def test_no_log_of_the_aggregator(plain):
    shutil.rmtree(plain.folder / "machine-aggregator")
    result = h2coord.load_result(plain.folder)
    assert result.total.rms is result.messages.uplink is result.logs.downlink.loss is result.price is None
    assert result.logs.downlink.latency_mean == pytest.approx(0.103, abs=0.001)
    assert "no log of the aggregator" in log_wording.headline(result)
    assert dict(log_wording.facts(result))["uplink"].startswith("no counts")
    assert result.save_latencies(plain.folder) == {}


def test_a_missing_device_is_named_in_the_headline(plain):
    shutil.rmtree(plain.folder / "machine-1")
    del plain.signals[1]
    result = plain.check((SETTLE, 40))
    assert result.logs.unlogged == [1]
    assert log_wording.headline(result).startswith("Without the 1 running device")
    with pytest.raises(h2coord.ScenarioError, match="no log of device 1"):
        result.figures(agents=[1])


@pytest.mark.parametrize(
    "change",
    [
        lambda text: None,
        lambda text: 7,
        lambda text: "[",
        lambda text: text.replace("0.01", "0.02"),
        lambda text: text.replace('law = "price"', 'law = "trap:Law"'),
        lambda text: text.replace('law = "price"', 'law = "price"\naggregator = "trap:Law"'),
        lambda text: text.replace("noise = 0.3", 'noise = { file = "noise.csv" }'),
        lambda text: text + '[network.uplink]\nlatency = { file = "noise.csv", unit = "s" }',
    ],
)
def test_a_scenario_that_cannot_be_used_takes_only_the_cost(plain, change, tmp_path, monkeypatch):
    (tmp_path / "trap.py").write_text("raise SystemExit")
    (tmp_path / "noise.csv").write_text("0.3\n0.3\n0.3\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)

    def rewrite(keys):
        scenario = change(keys.pop("scenario"))
        keys |= {"scenario": scenario} if scenario else {}

    plain.change_law(rewrite)
    result = plain.check((SETTLE, 40))
    assert result.cost.measured is None and said(result.warnings, result.cost.why_not_measured)
    assert result.scenario["agents"]["weights"] == WEIGHTS


@pytest.mark.parametrize(
    ("pattern", "fix"),
    [("law-*.json", "Copy the file"), ("device-*", "Start each device"), ("*.jsonl", "Copy the logs again")],
)
def test_what_cannot_be_reported_on_is_refused_with_a_fix(plain, pattern, fix):
    for path in plain.folder.rglob(pattern):
        path.write_text("")
    with pytest.raises(h2coord.ScenarioError, match=fix):
        h2coord.load_result(plain.folder)


def test_a_later_format_and_the_size_limit(plain, monkeypatch):
    monkeypatch.setattr(files, "MAX_PROGRAM_BYTES", 1000)
    with pytest.raises(h2coord.ScenarioError, match="over the limit"):
        h2coord.load_result(plain.folder)
    plain.file(0).write_text('{"log":2}\n')
    with pytest.raises(h2coord.ScenarioError, match="Upgrade"):
        h2coord.load_result(plain.folder)


def test_the_total_has_the_local_feedback(tmp_path):
    field = Field(tmp_path / "logs", h2coord.export(PAPER, tmp_path / "law.json", {"plant.F_bar": -0.5}))
    result = field.start_all().ask(2).until(40).stop().check((SETTLE, 40), weights=[1, 1, 1], F_bar=-0.5)
    assert result.constraint.max < 1e-9 < result.total.rms


TWO_STATES = {"A": [[-1, 1], [0, -2]], "Bw": [[0], [1]], "Bu": [[0], [1]], "Q": [[1, 0], [0, 1]], "R": 1}
KINDS = [{"name": "$<i>", "count": 2, "plant": LAG}, {"name": "b", "count": 1, "plant": TWO_STATES}]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "overrides"),
    [
        (BATTERIES, {}),
        (PAPER, {"plant.Cy": 1, "plant.V": 0.1}),
        (PAPER, {"exchange.penalty": 2}),
        (PAPER, {"exchange.trigger": 1, "exchange.hold": "zoh"}),
        (PAPER, {"plant": None, "agents": None, "kinds": KINDS}),
        ("platoon", {"run.tick": TICK, "exchange.period": 1, "exchange.delay": 1}),
    ],
)
def test_every_kind_of_law_gets_a_page_whatever_is_missing(tmp_path, scenario, overrides):
    field = Field(tmp_path / "logs", h2coord.export(scenario, tmp_path / "law.json", overrides), lossy)
    field.start_all().ask(2).until(30).kill(1).until(60).stop().until(500).start_all().until(540).stop()
    outcome = commands.report(field.folder, "png")
    assert outcome.data["cost"]["measured"] > 0 and len(outcome.data["figures"]) > 5
    assert said(outcome.data["notes"], "estimate") == ("plant.Cy" in overrides)
    commands.report(field.folder, None, window="0:1")

    shutil.rmtree(field.folder / "machine-aggregator")
    shutil.rmtree(field.folder / "machine-2")
    commands.report(field.folder, None)
    field.change_law(lambda keys: keys.pop("scenario"))
    commands.report(field.folder, None)
    assert "<i>" not in (field.folder / "report.html").read_text("utf-8")
    commands.table(field.folder, tmp_path / "traces.csv", None, overwrite=False)


@pytest.mark.slow
def test_no_damage_gives_a_traceback(eventful, tmp_path):
    field, _ = eventful
    folder = Path(shutil.copytree(field.folder, tmp_path / "logs"))
    originals = {path: path.read_bytes() for path in sorted(folder.rglob("*.jsonl"))}
    pieces = [b"9", b"0", b"-", b"e99", b"99999", b"\n", b"null", b"", b"[", b"."]
    rng = np.random.default_rng(1)
    for trial in range(300):
        for path, original in originals.items():
            data = bytearray(original[: rng.integers(len(original))] if rng.random() < 0.2 else original)
            for place in rng.integers(len(original), size=rng.integers(30)):
                data[place : place + rng.integers(3)] = pieces[rng.integers(len(pieces))]
            path.write_bytes(data)
        try:
            result = h2coord.load_result(folder)
        except h2coord.ScenarioError:
            continue
        assert json.loads(result.to_json()) and log_wording.headline(result) and list(log_wording.facts(result))
        if trial % 30 == 0:
            result.report()


def test_the_headline_names_the_aggregators_end_first_with_the_time_on_the_safe_input(eventful):
    field, result = eventful
    idle_ticks = sum(not any(record[tick][1].any() for record in field.signals.values()) for tick in range(100, 160))
    assert idle_ticks > 10
    sentences = (
        "At 50 s, the log of the aggregator broke off, so it is taken to have died. "
        f"The whole fleet was then on its safe input for {idle_ticks * TICK:g} s. At 25 s, the log of device 1 "
    )
    assert sentences in log_wording.headline(result)


def test_each_end_of_the_aggregator_has_its_own_time_on_the_safe_input(field):
    field.start_all().ask(5).until(20).stop(HUB).until(22).start(HUB).until(60).kill(HUB).until(100).kill()
    result = field.check((SETTLE, 100))
    brief, _, lasting = result.events
    assert "safe input" not in brief.text
    assert lasting.text.endswith("safe input for at least 16 s.")  # From the tick 68, when the last plan ran out.
    assert "1 more time(s) that the aggregator ended" in log_wording.headline(result)


@pytest.mark.parametrize(("hangs_at", "share"), [(22, "50%"), (38, None)])
def test_the_headline_names_a_device_that_lacks_many_readings(field, hangs_at, share):
    field.start_all().ask(5).until(hangs_at).running[2].program._plant.read = lambda: None
    result = field.until(40).stop().check((SETTLE, 40))
    headline = log_wording.headline(result)
    assert said(result.warnings, f"On {40 - hangs_at} tick(s) a device had no good reading")
    if share:
        assert f"Device 2 had no reading for {share} of its measured time, first at 11 s." in headline
    else:
        assert "no reading" not in headline


@pytest.mark.parametrize(
    ("latency", "deadline", "delay", "is_on_time"),
    [(0.005, 0.5, 0.5, True), (0.005, 1, 0.5, False), (0.3, 1, 1.5, True), (0.3, 1, 1, False), (0.3, 0.5, 1.5, False)],
)
def test_the_manuals_rule_for_the_delay_and_the_deadline(tmp_path, latency, deadline, delay, is_on_time):
    law = h2coord.export(BATTERIES, tmp_path / "law.json", {"exchange.deadline": deadline, "exchange.delay": delay})
    field = Field(tmp_path / "logs", law, lambda link, agent, stamp: (link, agent, stamp) == ("uplink", 1, 20))
    field.latency = latency
    field.start_all().ask(5).until(40).stop()
    result = h2coord.load_result(field.folder)
    assert (result.delay.achieved_max == delay and not result.messages.rounds.late_reports) == is_on_time
    if latency < TICK / 2:  # The price law allows for a round that waits.
        assert result.total.max < 1e-9
