"""The real clock, in simulated time."""

import numpy as np
import pytest
from msgspec.structs import replace
from simulated import LATENCY_S, START_S, World
from support import assert_accounted_for, run, scenario

from h2coord.wire.messages import Bye, Grant, Ready, ReportBatch, Start, Stop

SHORT = {"run.duration": 3, "run.warmup": 1, "run.workers": 2, "agents.x0": [[1, 0], [0, 2], [-3, 1], [0, 0]]}
REAL = {"run.clock": "real"}
ROUGH = {"loss": 0.2, "reorder": 0.3}
TICK_S = 0.1


@pytest.fixture
def world():
    return World()


def origin_s(world):
    return world.messages(Start)[0].message.origin_s


def assert_same(found, expected):
    for name in ("x", "u", "age", "u_bar", "cost"):
        np.testing.assert_allclose(found.traces[name], expected.traces[name], atol=1e-10, err_msg=name)
    assert found.messages.rounds == expected.messages.rounds
    assert not any(found.messages.rejected.values())


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"exchange.delay": 0},
        {"exchange.hold": "zoh", "run.speed": 4},
        {"exchange.trigger": 2},
        {"network.uplink.loss": 0.3, "exchange.deadline": 0.1},
        {"network.uplink.latency": 0.25, "network.downlink.latency": 0.15},
        {"network.uplink": ROUGH, "network.downlink": ROUGH, "exchange.acknowledge": True},
        {"network.uplink": ROUGH, "network.downlink.burst": {"enter": 0.3, "leave": 0.3}, "exchange.deadline": 0.7},
        {"agents.departures": [{"agents": [3], "at": 1, "back": 2}]},
    ],
)
def test_a_quick_transport_gives_the_virtual_clocks_result(world, keys):
    expected = run(SHORT, keys)
    found = world.run(scenario(SHORT, keys, REAL))
    assert_same(found, expected)
    assert found.messages.uplink == expected.messages.uplink
    assert found.messages.downlink == expected.messages.downlink
    assert found.timing.overruns == 0


@pytest.mark.parametrize("speed", [0.5, 1, 4])
def test_reports_and_broadcasts_leave_on_their_ticks(world, speed):
    result = world.run(scenario(SHORT, REAL, {"run.speed": speed}))

    def ticks(sent):
        return (sent.time_s - origin_s(world)) * speed / TICK_S

    reports = [sent for sent in world.messages(ReportBatch, "worker1") if sent.message.values]
    assert [ticks(sent) for sent in reports] == pytest.approx(range(0, 30, 2), abs=0.01)
    grants = world.messages(Grant, "worker1")
    assert [ticks(sent) for sent in grants] == pytest.approx(range(3, 30, 2), abs=0.01)
    assert [sent.message.stamps for sent in grants] == [[stamp] for stamp in range(0, 27, 2)]
    assert ticks(world.messages(Stop)[0]) == pytest.approx(30, abs=0.05)
    assert result.timing.step_lateness.count == 2 * 30
    assert result.timing.release_lateness.count == 14


def test_a_worker_that_waits_to_be_stopped_counts_no_further_step(world):
    world.latency_s = lambda peer, message: 1 if isinstance(message, Stop) else LATENCY_S
    assert world.run(scenario(SHORT, REAL)).timing.step_lateness.count == 2 * 30


@pytest.mark.parametrize(("latency", "age"), [(0.45, 3), (0.75, 4), (1.45, 4), (1.75, 5)])
def test_an_agent_steps_between_half_a_tick_and_seven_tenths_after_the_tick(world, latency, age):
    world.latency_s = lambda peer, message: latency * TICK_S if isinstance(message, Grant) else LATENCY_S
    result = world.run(scenario(SHORT, REAL, {"run.workers": 4}))
    np.testing.assert_allclose(np.nanmin(result.traces.age, axis=0), age * TICK_S)


@pytest.mark.parametrize("latency", [0.05, 0.25, 0.35, 0.45, 0.75])
def test_a_slow_worker_is_like_a_slow_uplink(world, latency):
    """The deadline is 0.3 s. A report that misses it is late, and stands in for a later one."""
    keys = SHORT | {"exchange.delay": 0.5, "exchange.deadline": 0.3}
    expected = run(keys, {"network.uplink.overrides": [{"agents": [2, 3], "latency": latency}]})
    world.latency_s = lambda peer, message: (
        latency if peer == "worker1" and isinstance(message, ReportBatch) else LATENCY_S
    )
    found = world.run(scenario(keys, REAL))
    np.testing.assert_allclose(found.traces.u, expected.traces.u, atol=1e-10)
    assert bool(found.messages.rounds.late_reports) == (latency > 0.3)
    assert_accounted_for(found.messages)


def test_measurements_that_the_transport_loses_are_sent_again(world):
    expected = run(SHORT)
    lost = set()

    def lose_each_once(peer, message):
        if isinstance(message, ReportBatch) and message.measurements and not message.values and peer not in lost:
            lost.add(peer)
            return None
        return LATENCY_S

    world.latency_s = lose_each_once
    assert_same(world.run(scenario(SHORT, REAL)), expected)
    assert len(lost) == 2


def test_a_step_that_comes_after_the_next_tick_is_an_overrun_and_skips_nothing(world):
    class Slow:
        def control(self, seen):
            if seen.agent == 0 and round(seen.time / TICK_S) == 10:
                world.sleep(2.7 * TICK_S)
            return seen.optimal

    # The step of tick 10 lasts from 10.5 to 13.2, so those of 11 and 12 begin after the next tick has.
    result = world.run(scenario(SHORT, REAL, {"exchange.law": Slow}))
    assert result.timing.overruns == 2
    assert result.timing.step_lateness.count == 2 * 30
    assert result.timing.step_lateness.max_s == pytest.approx(1.7 * TICK_S, rel=0.03)
    assert_same(result, run(SHORT))


@pytest.mark.parametrize(("ahead", "rejected"), [(3, 0), (4, 1)])
def test_a_report_from_the_future_is_rejected(world, ahead, rejected):
    def early(end):
        send = end.send

        def send_and_foretell(frame):
            send(frame)
            last = world.sent[-1].message
            if isinstance(last, ReportBatch) and last.values and last.tick == 10:
                end.send = send
                end.say(replace(last, tick=10 + ahead, stamp=10 + ahead // 2 * 2, measurements=()))

        end.send = send_and_foretell
        end.work(agent=3)

    result = world.run(scenario(SHORT, REAL, {"agents.external": [3], "run.transport": "zmq"}), early=early)
    assert result.messages.rejected.malformed == rejected


@pytest.mark.parametrize("back_s", [1.52, 1.62, 2.12])
def test_an_agent_that_comes_back_starts_on_a_tick_that_is_still_to_come(world, back_s):
    def first(end):
        receive = end.receive

        def receive_or_leave(timeout_s):
            if world.now_s > START_S + 0.8:
                end.say(Bye(world.messages(Ready)[0].message.run, "left"))
                end.sleep(100)
            return receive(timeout_s)

        end.receive = receive_or_leave
        end.work(agent=3)

    def second(end):
        end.sleep(back_s)
        end.work(agent=3, rejoin=True)

    keys = {"agents.external": [3], "run.transport": "zmq", "agents.on_lost": "continue", "run.duration": 4}
    result = world.run(scenario(SHORT, REAL, keys), first=first, second=second)
    assert [event.kind for event in result.events] == ["lost", "returned"]
    start = world.messages(Start, "second")[0]
    tick = start.message.tick
    assert 0.2 <= origin_s(world) + tick * TICK_S - start.time_s < 0.2 + TICK_S
    assert result.timing.overruns == 0
    np.testing.assert_array_equal(result.traces.x[tick, 3], SHORT["agents.x0"][3])
    # Its first broadcast is that of its first report.
    stamp = tick + tick % 2
    assert np.isnan(result.traces.age[tick : stamp + 3, 3]).all()
    assert result.traces.age[stamp + 3, 3] == pytest.approx(0.3)
