"""What the device's and the aggregator's programs do when things go wrong, on a clock that the test turns."""

import gc
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from field_fleet import BATTERIES, POWERS, TICK, VEHICLES, Fleet, RecordedPlant, logged_inputs
from support import ROOT

import h2coord
from h2coord.devices.programs.aggregator import AggregatorProgram
from h2coord.devices.programs.base import LawFile
from h2coord.devices.programs.broker import Incoming
from h2coord.devices.programs.log import FieldLog

# In ticks: the time to forget, and three periods.
RECOVERY = 20 + 3 * 4


def following(total=9, scenario=BATTERIES, overrides=None):
    fleet = Fleet(scenario, overrides)
    fleet.run(10)
    fleet.publish("h2coord/total", total)
    assert fleet.run(30)[-15:] == pytest.approx(total, abs=1e-9)
    return fleet


@pytest.mark.parametrize("will", [False, True])
def test_the_others_make_up_for_a_dead_device_and_it_comes_back(will):
    fleet = following()
    fleet.kill(0, will)
    totals = fleet.run(50)
    assert abs(totals[0] - 9) > 0.5
    assert totals[10 if will else RECOVERY :] == pytest.approx(9, abs=1e-9)
    fleet.start_device(0)
    assert fleet.run(40) == pytest.approx(9, abs=1e-9) and fleet.inputs[0] > 0.5


def test_a_device_that_restarts_before_it_is_missed_is_in_step_again_at_once():
    fleet = following()
    fleet.start_device(2)
    assert fleet.run(40)[10:] == pytest.approx(9, abs=1e-9)


def test_under_the_papers_law_the_total_returns_after_a_death_as_the_loop_settles():
    fleet = following(4, "demo", VEHICLES)
    fleet.kill(0)
    totals = fleet.run(220)
    assert abs(totals[:20] - 4).max() > 0.3 and totals[-20:] == pytest.approx(4, abs=1e-6)


@pytest.mark.parametrize(("scenario", "overrides"), [(BATTERIES, None), ("demo", VEHICLES)], ids=["price", "paper"])
def test_a_device_that_is_not_heard_is_told_to_stay_idle(scenario, overrides):
    fleet = following(4, scenario, overrides)
    fleet.links[3].speaks = False
    assert fleet.run(220)[-20:] == pytest.approx(4, abs=1e-6) and fleet.inputs[3] == 0


@pytest.mark.parametrize("was_heard_live", [False, True])
@pytest.mark.parametrize("pause", [1, 40])
def test_a_restarted_aggregator_takes_back_the_newest_set_point(pause, was_heard_live):
    fleet = Fleet()
    fleet.publish("h2coord/total", 5, is_retained=True)
    if not was_heard_live:
        fleet.start_aggregator()
    assert fleet.run(30)[-1] == pytest.approx(5)
    fleet.publish("h2coord/total", "-7.5\n")
    fleet.run(30)
    fleet.kill("aggregator")
    fleet.run(pause)
    fleet.start_aggregator()
    assert fleet.run(40)[12:] == pytest.approx(-7.5, abs=1e-9)
    fleet.kill("aggregator")
    fleet.publish("h2coord/total", 3, is_retained=True)
    fleet.start_aggregator()
    assert fleet.run(40)[-1] == pytest.approx(3)


def test_each_set_point_is_answered(caplog):
    caplog.set_level("INFO", "h2coord.devices")
    fleet = following()
    for text, answer in [
        ("4", "The set-point is [4.0]."),
        ("4,5", '"4,5" is no set-point, so that stays [4.0]'),
        ("1e308", '"1e308" is no set-point'),
        ("50", "beyond the present devices' reach, [-17.0] to [17.0]"),
    ]:
        assert answer not in caplog.text
        fleet.publish("h2coord/total", text)
        fleet.run(12)
        assert answer in caplog.text


def test_a_plant_that_takes_no_input_and_gives_no_reading_is_not_counted_on(caplog):
    class Dead(RecordedPlant):
        def read(self):
            return None

        def apply(self, tick, u):
            raise OSError("no answer")

    fleet = following()
    fleet.kill(0)
    program = fleet.start_device(0, Dead(fleet, 0))
    assert fleet.run(50)[RECOVERY:] == pytest.approx(9) and program.failed_inputs == 50
    assert "did not take its input" in caplog.text and "has given no reading" in caplog.text


def test_a_memo_from_an_earlier_day_is_not_taken():
    fleet = following()
    memo = json.loads(fleet.retained["h2coord/memo"])
    fleet.retained["h2coord/memo"] = json.dumps(memo | {"sent": memo["sent"] - 86400}).encode()
    fleet.start_aggregator()
    assert fleet.run(40)[-1] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("scenario", "overrides"), [(BATTERIES, None), ("demo", VEHICLES)], ids=["price", "paper"])
def test_a_device_that_hears_nothing_applies_its_safe_input(scenario, overrides, caplog):
    fleet = following(4, scenario, overrides)
    fleet.start_device(4, safe_input=-9.0)
    fleet.run(30)
    assert fleet.inputs[4] > -2
    fleet.links[4].hears = False
    fleet.run(46)
    assert fleet.inputs[4] == (-9 if overrides else -POWERS[4]) and "applies its safe input" in caplog.text
    fleet.links[4].hears = True
    assert fleet.run(220)[-1] == pytest.approx(4, abs=1e-6)


def test_no_message_is_fatal_and_none_that_is_dropped_moves_the_total():
    fleet = following()
    stamp = fleet.loops[0].tick // 4 * 4 + 4
    sound = {"law": fleet.law.id, "sent": fleet.now, "agent": 1, "stamp": stamp, "x": [99], "prices": [9] * 16}
    changes = [{"law": "other"}, {"sent": "now"}, {"stamp": stamp - 400}, {"stamp": 10**25}, {"stamp": [1]}]
    changes += [{"x": [1e300], "prices": [1e300] * 16}, {"x": None, "prices": None}, {"agent": 7}, {"agent": "1"}]
    junk = [b"", b"\xff\xfe", b"[" * 10**5, b"null", b"NaN", b"1e999", b"1,5", b"9" * 5000, b'{"law": NaN}']
    junk += [json.dumps(sound | change).encode() for change in changes]
    for topic in ("report/1", "report/7", "broadcast", "broadcast/1", "total", "memo"):
        for payload in junk:
            fleet.publish(f"h2coord/{topic}", payload)
    # This one is sound, but the broker kept it. The next claims to be from another agent than its topic's.
    fleet.links["aggregator"].deliver("h2coord/report/1", json.dumps(sound).encode(), True)
    fleet.publish("h2coord/report/2", json.dumps(sound))
    assert fleet.run(30) == pytest.approx(9, abs=1e-9)
    dropped = fleet.links["aggregator"].program.dropped
    assert dropped.total() == 3 * len(junk) + 2 and dropped.keys() == {"bad", "foreign", "stale", "retained"}
    assert fleet.links[1].program.dropped.total() == 2 * len(junk)


def test_bad_readings_and_a_plant_that_raises_lose_no_tick(caplog):
    class Flaky(RecordedPlant):
        def read(self):
            answers = [super().read(), np.nan, "12", [1, 2], None, 1e300]
            if self._rng.random() < 0.2:
                raise OSError("no answer")
            return answers[self._rng.integers(len(answers))]

    fleet = following()
    program = fleet.start_device(0, Flaky(fleet, 0))
    assert fleet.run(60)[10:] == pytest.approx(9, abs=1e-9)
    assert program.bad_readings > 20 and program.ticks == 60 and caplog.text.count("A reading is bad") == 1


@pytest.mark.parametrize(("offset_s", "whose"), [(0.4, "clock of agent 2 is"), (-0.4, "clock of the aggregator is")])
def test_a_clock_that_is_four_ticks_off_is_named(offset_s, whose, caplog):
    fleet = following()
    assert "clock" not in caplog.text
    fleet.links[2].offset_s = offset_s
    fleet.run(20)
    assert f"{whose} at least 0.4 s ahead" in caplog.text


@pytest.mark.parametrize("jump_s", [3600, -3600, 1])
def test_a_fleet_goes_on_after_its_clocks_jump(jump_s):
    fleet = following()
    for link in fleet.links.values():
        link.offset_s = jump_s
    assert fleet.run(50)[-10:] == pytest.approx(9, abs=1e-6)


def test_a_log_stays_within_its_size_over_restarts_and_keeps_the_newest_ticks():
    fleet = following()
    Path("logs").mkdir()
    Path("logs/device-0.notes.jsonl").write_text("")
    for _ in range(3):
        log = FieldLog(Path("logs"), "device-0", {"agent": 0}, 20_000)
        fleet.start_device(0, log=log)
        for _ in range(10):
            fleet.run(15)
            assert sum(path.stat().st_size for path in Path("logs").iterdir()) <= 20_000
        log.close()
    ticks = sorted(logged_inputs("logs"))
    assert len(ticks) > 80 and ticks == list(range(ticks[0], fleet.loops[0].tick))
    assert Path("logs/device-0.notes.jsonl").exists()


@pytest.mark.parametrize("before_tick", [0.3, 0.8])
def test_the_report_counts_a_set_point_from_the_first_tick_after_it_arrives(before_tick):
    fleet = Fleet(count=1)
    logs = {
        name: FieldLog(Path("logs"), name, fleet.links[key].program.header, 10**6)
        for key, name in [(0, "device-0"), ("aggregator", "aggregator")]
    }
    fleet.start_aggregator(logs["aggregator"])
    fleet.start_device(0, log=logs["device-0"])
    Path("logs/law.json").write_text(Path("law.json").read_text())
    fleet.run(39)
    tick = fleet.loops[0].tick
    if before_tick < 0.5:
        fleet.half_tick()
    fleet.links["aggregator"].waiting.append(Incoming("h2coord/total", b"2", False, (tick - before_tick) * TICK))
    fleet.run(40)
    for log in logs.values():
        log.close()
    set_point = h2coord.load_result("logs").traces.set_point[:, 0]
    assert set_point.argmax() == tick - min(logged_inputs("logs"))


def test_a_log_that_cannot_be_written_stops_nothing(caplog):
    fleet = following()
    log = FieldLog(Path("logs"), "device-0", {"agent": 0}, 10_000)
    fleet.start_device(0, log=log)
    Path("logs").rename("elsewhere")
    assert fleet.run(40)[-1] == pytest.approx(9) and caplog.text.count("Cannot write the log") == 1


@pytest.mark.parametrize("version", [1, 2])
def test_a_law_of_an_earlier_release_runs(version):
    fleet = Fleet(count=0)
    fleet.law = LawFile.read(ROOT / f"tests/stored/law-{version}.json")
    fleet.inputs = np.zeros(fleet.law.exported.design.count)
    aggregator = fleet.start("aggregator", AggregatorProgram(fleet.law, fleet.topics, None))
    devices = [fleet.start_device(agent) for agent in range(len(fleet.inputs))]
    fleet.run(round(40 * fleet.law.tick_s / 0.1))
    assert aggregator.rounds["complete"] + aggregator.rounds["empty"] > 0 and not aggregator.dropped
    assert all(device.ticks > device.safe_ticks and not device.dropped for device in devices)


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "overrides"), [(BATTERIES, None), ("demo", VEHICLES)], ids=["price", "paper"])
def test_memory_is_flat_over_a_hundred_thousand_ticks(scenario, overrides, caplog):
    """One device is in the fleet and four are dead. Its links come and go."""
    caplog.set_level("ERROR", "h2coord")  # pytest would keep each warning.
    fleet = Fleet(scenario, (overrides or {}) | {"exchange.period": 1}, count=1)
    blocks = []
    for stretch in range(1000):
        fleet.links[0].hears = stretch % 7 != 3
        fleet.links[0].speaks = stretch % 5 != 2
        fleet.run(100)
        if stretch in (159, 999):  # By the first, all that is kept for 1024 rounds has filled.
            gc.collect()
            blocks.append(sys.getallocatedblocks())
    # One object for each round would be 8400.
    assert blocks[1] - blocks[0] < 800


def test_the_manual_shows_an_entry_under_missed_as_it_is_sent():
    aggregator = h2coord.Aggregator(BATTERIES, tick=4)
    (broadcast, *_) = [broadcast for _ in range(10) for broadcast in aggregator.step()]
    entry = broadcast["missed"]["3"]
    assert json.dumps([entry["tick"], entry["standing"]]) == "[[9.0], [1.0]]"
    assert '"tick": [10.0], "standing": [1.0]' in (ROOT / "docs/reference/device-messages.md").read_text()
