"""How long the hub and its workers wait for each other, and what they repeat. Time is simulated."""

import logging
from itertools import pairwise

import numpy as np
import pytest
from msgspec.structs import replace
from simulated import LATENCY_S, START_S, World
from support import run, scenario

import h2coord
from h2coord.agents.worker import Worker
from h2coord.wire.messages import VERSION, Alive, Bye, Grant, Hello, Ready, ReportBatch, Setup, Stop, Wait

SHORT = {"run.duration": 2, "run.warmup": 1, "run.workers": 1}
OPEN = SHORT | {"agents.external": [3], "run.transport": "zmq"}
# The hub looks at the time four times a second.
BEAT_S = 0.31


@pytest.fixture
def world():
    return World()


def join(end, features=()):
    end.say(Hello(VERSION, agent=3, features=features))
    worker = Worker({})
    end.say(worker.handle(end.hear(Setup)))
    return worker


def follow(end, worker):
    while not worker.stop:
        end.say(worker.handle(end.hear(Grant | Stop)))


def lose_once(world, kind, wanted=lambda message: True):
    lost = []

    def latency_s(peer, message):
        if isinstance(message, kind) and wanted(message) and not lost:
            lost.append(world.now_s)
            return None
        return LATENCY_S

    world.latency_s = latency_s
    return lost


def gaps(times):
    return [later - earlier for earlier, later in pairwise(times)]


@pytest.mark.parametrize("clock", ["virtual", "real"])
@pytest.mark.parametrize("timeout_s", [2, 7])
def test_a_stalled_agent_is_lost_after_the_timeout(world, timeout_s, clock):
    def stalled(end):
        join(end)
        end.hear(Stop)

    with pytest.raises(h2coord.RunFailedError, match=f"external agent 3 has made no progress for {timeout_s} s"):
        world.run(scenario(OPEN, {"run.timeout": timeout_s, "run.clock": clock}), stalled=stalled)
    # The real clock starts 0.2 s later, and allows that and a tick again.
    waited_s = world.times(Stop)[0] - START_S - 0.5 * (clock == "real")
    assert timeout_s <= waited_s < timeout_s + BEAT_S


@pytest.mark.parametrize(("away_s", "is_lost"), [(3.7, False), (4.7, True)])
def test_a_closed_connection_has_four_seconds_to_come_back(world, away_s, is_lost):
    def flaky(end):
        worker = join(end)
        end.say(worker.handle(end.hear(Grant)))
        end.connected = False
        end.sleep(away_s)
        end.connected = True
        follow(end, worker)

    result = world.run(scenario(OPEN, {"agents.on_lost": "continue"}), flaky=flaky)
    assert [event.text for event in result.events] == ["external agent 3 closed its connection."] * is_lost
    if is_lost:
        assert 4 <= world.times(Stop, "flaky")[0] - START_S < 4 + BEAT_S
    else:
        np.testing.assert_allclose(result.traces.x, run(SHORT).traces.x, atol=1e-10)


def test_an_agent_that_leaves_is_out_of_every_round_after_its_last_report(world):
    def leaver(end):
        worker = join(end)
        while worker.group.tick < 8:
            end.say(worker.handle(end.hear(Grant)))
        end.hear(Grant)
        end.say(Bye(worker.setup.run, "left"))

    found = world.run(scenario(OPEN, {"agents.on_lost": "continue"}), leaver=leaver)
    last_stamp = world.messages(ReportBatch, "leaver")[-1].message.tick // 2 * 2
    expected = run(SHORT, {"agents.departures": [{"agents": [3], "at": (last_stamp + 2) / 10}]})
    np.testing.assert_allclose(found.traces.u[:, :3], expected.traces.u[:, :3], atol=1e-10)
    assert found.messages.uplink.sent == expected.messages.uplink.sent


def test_a_set_up_is_repeated_at_doubling_intervals(world):
    def deaf(end):
        for _ in range(180):
            end.say(Hello(VERSION, agent=3))
            end.sleep(0.05)
        follow(end, join(end))

    world.run(scenario(OPEN), deaf=deaf)
    assert gaps(world.times(Setup, "deaf")) == pytest.approx([0.5, 1, 2, 4], abs=0.06)


@pytest.mark.parametrize("kind", [Hello, Setup, Ready, Grant, ReportBatch, Stop])
def test_any_one_lost_frame_changes_nothing(world, kind):
    expected = run(SHORT)
    world.hub.drops_silently = True
    lost = lose_once(world, kind)
    result = world.run(scenario(SHORT))
    assert lost
    assert world.now_s < START_S + 2
    np.testing.assert_array_equal(result.traces.x, expected.traces.x)
    assert not any(result.messages.rejected.values())


def test_a_worker_says_that_it_is_ready_once_a_second_until_it_is_heard(world):
    def latency_s(peer, message):
        return None if isinstance(message, Ready) and world.now_s < START_S + 3.9 else LATENCY_S

    world.latency_s = latency_s
    world.run(scenario(SHORT))
    intervals = gaps(world.times(Ready))
    assert len(intervals) >= 3
    assert all(1 <= interval < 1 + BEAT_S for interval in intervals)


def test_only_a_worker_that_is_overdue_is_probed_and_a_slow_grant_is_not_repeated(world):
    def latency_s(peer, message):
        return 0.05 if isinstance(message, ReportBatch) else LATENCY_S

    world.latency_s = latency_s
    world.hub.drops_silently = True
    world.run(scenario(SHORT, {"run.duration": 10}))
    assert len(world.messages(Wait)) > 4
    assert not [sent for sent in world.messages(Wait) if sent.message.probe_s and sent.time_s > START_S + 0.1]
    untils = [sent.message.until for sent in world.messages(Grant)]
    assert untils == sorted(set(untils))


def test_a_peer_that_answers_no_probe_is_sent_its_grant_again_at_growing_intervals(world):
    def slow(end):
        worker = join(end)
        end.sleep(9)
        follow(end, worker)

    world.hub.drops_silently = True
    result = world.run(scenario(OPEN, {"run.timeout": 16}), slow=slow)
    firsts = [sent.time_s for sent in world.messages(Grant, "slow") if sent.message.until == 0]
    # Never longer than an eighth of the timeout.
    assert gaps(firsts) == pytest.approx([0.25, 0.25, 0.5, 1, 2, 2, 2], rel=0.3)
    # Its answers to the repeats come when the hub has moved on, and are no fault.
    assert not any(result.messages.rejected.values())


def test_an_answer_to_a_grant_that_was_not_given_is_rejected(world):
    def hasty(end):
        worker = join(end)
        end.say(worker.handle(end.hear(Grant)))
        answer = worker.handle(end.hear(Grant))
        end.say(replace(answer, values=b""))
        end.say(replace(answer, values=b"", tick=answer.tick + 1))
        end.say(answer)
        follow(end, worker)

    result = world.run(scenario(OPEN), hasty=hasty)
    assert result.messages.rejected.malformed == 2
    np.testing.assert_allclose(result.traces.x, run(SHORT).traces.x, atol=1e-10)


def test_calls_count_as_progress_up_to_two_a_tick(world):
    def busy(end):
        worker = join(end, ("alive",))
        for calls in range(1, 100):
            end.sleep(1)
            end.say(Alive(worker.setup.run, calls=calls))

    with pytest.raises(h2coord.RunFailedError, match="no progress"):
        world.run(scenario(OPEN, {"run.timeout": 3}), busy=busy)
    # The ticks are 0 to 20.
    assert world.times(Stop)[0] - START_S == pytest.approx(2 * 21 + 3, abs=BEAT_S)


def test_a_flood_is_logged_only_as_its_count_doubles(world, caplog):
    def noisy(end):
        worker = join(end)
        for _ in range(70):
            end.say(Ready("another run"))
        follow(end, worker)

    with caplog.at_level(logging.WARNING, "h2coord"):
        assert world.run(scenario(OPEN), noisy=noisy).messages.rejected.wrong_run == 70
    logged = [int(text.split("Rejected message ")[1].split()[0]) for text in caplog.messages if "Rejected" in text]
    assert logged == [*range(1, 9), 16, 32, 64]


@pytest.mark.parametrize(
    ("hello", "why"),
    [
        ({"agent": 3}, "The slot of external agent 3 is taken."),
        ({"worker": 1}, "The slot of worker 1 (agents 1 to 2) is taken."),
        ({}, "Every slot is taken."),
    ],
)
def test_a_refusal_names_the_slot(world, hello, why):
    def holder(end):
        worker = join(end)
        end.sleep(1)
        follow(end, worker)

    def newcomer(end):
        end.sleep(0.5)
        end.say(Hello(VERSION, **hello))

    world.run(scenario(OPEN, {"run.workers": 2}), holder=holder, newcomer=newcomer)
    assert [sent.message for sent in world.messages(Stop, "newcomer")] == [Stop("refused", why)]


def test_a_run_begins_at_time_zero(world, caplog):
    with caplog.at_level(logging.INFO, "h2coord"):
        world.run(scenario(SHORT))
    assert "t = 0 s: Everyone is ready, and the run starts." in caplog.messages


@pytest.mark.parametrize("link", [{}, {"burst": {"enter": 0.2, "leave": 0.3}}])
def test_a_delay_lets_a_worker_run_that_far_on_one_grant(world, link):
    """Bursts must see the rounds in order, so the hub then waits for each round's tick before it routes it."""
    keys = {"exchange.delay": 2.3, "network.downlink": link, "network.uplink.latency": 0.5, "run.duration": 30}
    world.run(scenario(SHORT, keys))
    assert np.mean(gaps([sent.message.until for sent in world.messages(Grant)])[:-1]) >= 23 - 5
