"""The media and the retries against their formulas. Bounds are four standard errors."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import BASE, assert_accounted_for, assert_within_four_errors, run, scenario

import h2coord
from h2coord.netsim.impairments import DROP_CAUSES
from h2coord.netsim.links import Links
from h2coord.netsim.streams import RandomStreams

TICK = 0.1
ACCESSES = ["tdma", "aloha", "csma"]
RETRIES = {"count": 2, "timeout": 0.03}


class Fates:
    """The uplink's fates, by round and agent, with times in seconds. The rounds are drawn `block` at a time."""

    def __init__(self, link, count, rounds, period=0.2, *, sends=None, block=None, keys=None):
        loaded = scenario({"network.uplink": link, "agents.count": count, "exchange.period": period}, keys or {})
        ticks = loaded.timing.period
        links = Links(loaded.network["uplink"], count, ticks, RandomStreams(1, 1, count))
        parts = []
        for first in range(0, rounds, block or rounds):
            numbers = list(range(first, min(first + (block or rounds), rounds)))
            in_use = None if sends is None else sends[numbers]
            parts.append(links.fate(numbers, [number * ticks for number in numbers], in_use))

        self.cause = np.array(["", *DROP_CAUSES])[np.vstack([part.cause for part in parts])]
        if sends is not None:
            self.cause[~sends] = "silent"
        self.arrives = self.cause == ""
        self.arrival = np.vstack([part.arrival for part in parts]) * TICK
        self.latency = self.arrival - np.arange(rounds)[:, None] * period
        self.counts = {
            name: np.vstack([part.counts.get(name, 0 * part.cause) for part in parts])
            for name in ("transmissions", "collisions", "busy_slots", "retries")
        }


def assert_mean(samples, expected):
    """The samples must be independent, such as one for each round."""
    assert abs(np.mean(samples) - expected) < 4 * np.std(samples, ddof=1) / np.sqrt(len(samples))


def test_tdma_gives_agent_i_a_latency_of_i_plus_one_slots():
    fates = Fates({"medium": {"access": "tdma", "slot": 0.013}}, count=12, rounds=50)
    assert fates.arrives.all()
    assert not fates.counts["collisions"].any()
    np.testing.assert_allclose(fates.latency, np.tile(0.013 * np.arange(1, 13), (50, 1)))


def test_a_bit_rate_gives_the_slot_of_one_report():
    # A report has two doubles for each of the two states.
    fates = Fates({"medium": {"access": "tdma", "rate": "9.6 kbit/s"}}, count=3, rounds=2)
    np.testing.assert_allclose(fates.latency[1], 256 / 9600 * np.arange(1, 4))


def test_in_a_long_tdma_frame_each_slot_carries_its_agents_newest_report():
    fates = Fates({"medium": {"access": "tdma", "slot": 0.07}}, count=7, rounds=100)
    expected = np.full((100, 7), np.nan)
    for number, start_ms in enumerate(range(0, 20_000, 70)):
        expected[start_ms // 200, number % 7] = (start_ms + 70) / 1000
    np.testing.assert_allclose(np.where(fates.arrives, fates.arrival, np.nan), expected)
    assert set(fates.cause.flat) == {"", "replaced"}


def test_under_a_trigger_a_tdma_report_waits_for_its_slot():
    sends = np.zeros((8, 10), bool)
    sends[[0, 1, 5], 9] = True
    fates = Fates({"medium": {"access": "tdma", "slot": 0.1}}, 10, 8, sends=sends, keys={"exchange.trigger": 1})
    assert fates.cause[[0, 1, 5], 9].tolist() == ["", "queue", ""]
    np.testing.assert_allclose(fates.arrival[[0, 5], 9], [1, 2])


def test_a_tdma_retry_takes_its_agents_slot_in_a_later_frame():
    link = {"medium": {"access": "tdma", "slot": 0.02}, "loss": 0.5, "retries": {"count": 5, "timeout": 0.05}}
    fates = Fates(link, count=4, rounds=600)
    # Two frames of 0.08 s fit in the period, so there is room for one retry.
    assert_mean((fates.cause == "loss").ravel(), 0.25)
    expected = 0.02 * np.arange(1, 5) + 0.08 * fates.counts["retries"]
    np.testing.assert_allclose(fates.latency[fates.arrives], expected[fates.arrives])


@pytest.mark.parametrize(("count", "slots"), [(2, 2), (8, 20), (50, 20)])
def test_the_share_that_arrives_under_aloha(count, slots):
    fates = Fates({"medium": {"access": "aloha", "slot": 0.01, "window": slots / 100}}, count, rounds=4000)
    assert_mean(fates.arrives.mean(axis=1), (1 - 1 / slots) ** (count - 1))
    assert_mean(fates.counts["busy_slots"].sum(axis=1), slots * (1 - (1 - 1 / slots) ** count))
    assert set(np.round(fates.latency[fates.arrives] / 0.01, 6)) == set(range(1, slots + 1))


def test_only_agents_that_send_contend_and_groups_of_links_share_the_channel():
    link = {
        "medium": {"access": "aloha", "slot": 0.02},
        "overrides": [{"agents": [0, 1], "loss": 1}, {"agents": [2], "latency": 0.5}],
        "outages": [{"agents": [3, 4], "start": 0}],
    }
    sends = np.tile(np.arange(10) < 8, (4000, 1))
    fates = Fates(link, count=10, rounds=4000, sends=sends)
    # Six agents transmit. The two whose links lose everything still collide with the others.
    assert_mean(fates.arrives[:, [2, 5, 6, 7]].mean(axis=1), 0.9**5)
    assert (fates.cause[:, 3:5] == "outage").all()
    assert fates.latency[fates.arrives[:, 2], 2].min() == pytest.approx(0.52)


@pytest.mark.parametrize("access", ACCESSES)
def test_a_channel_is_idle_while_every_link_is_down(access):
    fates = Fates({"medium": {"access": access, "slot": 0.01}, "outages": {"start": 1, "end": 2}}, count=3, rounds=15)
    assert fates.counts["transmissions"].sum(axis=1).tolist() == [3] * 5 + [0] * 5 + [3] * 5


def test_an_aloha_retry_contends_again():
    medium = {"access": "aloha", "slot": 0.01, "window": 0.02}
    fates = Fates({"medium": medium, "retries": {"count": 2, "timeout": 0.05}}, count=2, rounds=3000)
    # Two agents that have collided draw from the same two slots again.
    assert_mean(fates.arrives[:, 0], 1 - 0.5**3)
    assert_mean(fates.counts["transmissions"][:, 0], 1.75)
    assert fates.latency[fates.counts["retries"] == 1].min() == pytest.approx(0.06)


def bianchi(count, windows):
    """Return the chance that a station transmits in a step, and that its attempt collides."""

    def transmits(collides):
        reached = collides ** np.arange(len(windows))
        return reached.sum() / (reached @ (np.array(windows) + 1) / 2)

    collides = brentq(lambda chance: 1 - (1 - transmits(chance)) ** (count - 1) - chance, 0, 1)
    return transmits(collides), collides


@pytest.mark.slow
@pytest.mark.parametrize(("count", "retries"), [(5, 0), (20, 0), (10, 6), (30, 6)])
def test_saturated_csma_meets_bianchis_model(count, retries):
    # A slot lasts a period, so an agent always has a report to send.
    slot = 0.1
    link = {"medium": {"access": "csma", "slot": slot}, "retries": {"count": retries, "timeout": 0}}
    fates = Fates(link, count, rounds=21_000, period=0.1)
    transmits, collides = bianchi(count, [32 * 2 ** min(stage, 5) for stage in range(retries + 1)])
    idle = (1 - transmits) ** count
    throughput = count * transmits * (1 - collides) * slot / (idle * slot / 10 + (1 - idle) * slot)

    def by_batch(numbers):
        return numbers[1000:].reshape(20, -1).sum(axis=1)

    assert_mean(by_batch(fates.counts["collisions"]) / by_batch(fates.counts["transmissions"]), collides)
    assert_mean(by_batch(fates.arrives) / 1000, throughput)


def test_csma_senders_collide_only_on_equal_draws_and_otherwise_defer():
    fates = Fates({"medium": {"access": "csma", "slot": 0.01, "window": 0.008}}, count=5, rounds=1500)
    assert_mean(fates.arrives.mean(axis=1), (1 - 1 / 8) ** 4)


@pytest.mark.parametrize("trigger", [None, 1])
@pytest.mark.parametrize("access", ACCESSES)
def test_reports_that_arrive_never_overlap_and_blocks_of_rounds_do_not_matter(access, trigger):
    link = {
        "medium": {"access": access, "slot": 0.035, "window": 0.14},
        "loss": 0.2,
        "burst": {"enter": 0.1, "leave": 0.5, "loss_bad": 0.7},
        "overrides": [{"agents": [1, 2], "loss": 0.5}],
        "changes": [{"at": 9, "retries": RETRIES}, {"at": 15, "agents": [0], "retries": False}],
        "outages": [{"agents": [4], "start": 5, "end": 12}],
    }
    sends = np.random.default_rng(1).random((120, 8)) < 0.6
    whole, *others = (
        Fates(link, 8, 120, sends=sends, block=block, keys={"exchange.trigger": trigger}) for block in (None, 1, 7)
    )
    for other in others:
        assert (other.cause == whole.cause).all()
        assert (other.arrival == whole.arrival)[whole.arrives].all()
    assert whole.arrives.sum() > 80
    assert np.diff(np.sort(whole.arrival[whole.arrives])).min() > 0.035 - 1e-9
    assert whole.latency[whole.arrives].min() > 0.035 - 1e-9


@pytest.mark.parametrize("fault", [{"loss": 0.4}, {"burst": {"enter": 1, "leave": 1e-9, "loss_bad": 0.4}}])
def test_retries_drop_a_share_and_delay_the_rest_by_whole_time_outs(fault):
    fates = Fates(fault | {"latency": 0.02, "retries": {"count": 3, "timeout": 0.05}}, count=50, rounds=400)
    assert_mean(~fates.arrives.ravel(), 0.4**4)
    for late in range(4):
        is_so_late = fates.arrives & np.isclose(fates.latency, 0.02 + 0.05 * late)
        assert_mean(is_so_late.ravel(), 0.4**late * 0.6)


def test_retries_leave_the_first_attempts_alone_and_do_not_cure_an_outage():
    link = {"loss": 0.3, "latency": {"distribution": "exponential", "mean": 0.1}, "outages": {"start": 2, "end": 4}}
    plain = Fates(link, 5, 100)
    retried = Fates(link | {"retries": RETRIES}, 5, 100)
    assert (retried.arrival == plain.arrival)[plain.arrives].all()
    assert ((retried.cause == "outage") == (plain.cause == "outage")).all()
    assert retried.arrives.sum() > plain.arrives.sum()


def test_a_retry_reads_on_in_a_trace():
    fates = Fates({"latency": {"samples": [np.nan, 0.01]}, "shared": True, "retries": RETRIES}, 1, 4)
    np.testing.assert_allclose(fates.latency[:, 0], [0.04, 0.01, 0.04, 0.01])


# Whole runs


def busy_network(access):
    uplink = {"medium": {"access": access, "slot": 0.03, "window": 0.1}, "loss": 0.2, "retries": RETRIES}
    downlink = {"loss": 0.3, "retries": {"count": 1, "timeout": 0.2}}
    return {"network": {"uplink": uplink, "downlink": downlink}, "agents.count": 7}


@pytest.mark.slow
@pytest.mark.parametrize("acknowledge", [False, True])
@pytest.mark.parametrize("access", ACCESSES)
def test_a_run_on_a_medium_meets_its_prediction(access, acknowledge):
    result = run(busy_network(access), {"run.duration": 2000, "exchange.acknowledge": acknowledge})
    assert_within_four_errors(result)
    assert_accounted_for(result.messages)
    assert result.messages.rounds.incomplete > 1000


@pytest.mark.slow
@pytest.mark.parametrize("trigger", [None, 1])
@pytest.mark.parametrize("access", ACCESSES)
def test_the_result_is_the_same_for_any_workers_and_with_rounds_planned_one_by_one(access, trigger, tmp_path):
    keys = busy_network(access) | {"exchange.trigger": trigger}
    alone = run(keys)
    spread = run(keys, {"run.transport": "zmq", "run.workers": 3})
    logged = h2coord.run(scenario(keys, {"run.log_messages": True, "run.trace_agents": "0-6"}), out=tmp_path / "out")
    stored = h2coord.run(tmp_path / "out/scenario.toml")
    for other in (spread, logged, stored):
        assert other.cost.measured == pytest.approx(alone.cost.measured, rel=1e-9)
        for key in ("uplink", "downlink", "rounds", "retries", "channel"):
            assert other.messages[key] == alone.messages[key]
    log = (tmp_path / "out/messages.csv").read_text()
    for cause in ("collision", "replaced"):
        assert log.count(f"dropped,{cause}") == alone.messages.uplink.dropped[cause]


def test_the_summary_gives_the_collisions_and_the_load():
    # Four agents and one slot: every report collides, in a fifth of each period.
    result = run({"network.uplink.medium": {"access": "aloha", "slot": 0.04, "window": 0.04}})
    expected = {"transmissions": 800, "collisions": 800, "offered_load": 0.8, "load": 0.2}
    assert result.messages.channel == pytest.approx(expected)
    assert result.messages.uplink.dropped.collision == 800
    assert "channel" not in run().messages


@pytest.mark.slow
def test_reports_on_events_gain_on_a_crowded_channel():
    keys = {"network.uplink.medium": {"access": "aloha", "slot": 0.05}, "agents.count": 20, "run.duration": 300}
    always = run(keys, {"exchange.acknowledge": True})
    on_events = run(keys, {"exchange.trigger": 6})
    assert on_events.messages.channel.collisions < always.messages.channel.collisions / 2
    assert on_events.cost.interval[1] < always.cost.interval[0]


def test_agents_that_have_left_do_not_contend():
    departure = {"agents.departures": [{"agents": [1, 2, 3], "at": 20}]}
    result = run({"network.uplink.medium": {"access": "aloha", "slot": 0.2}}, departure)
    assert result.messages.uplink.dropped.collision == 400
    assert result.messages.uplink.sent == 500


def test_a_steered_run_keeps_its_medium():
    medium = {"access": "aloha", "slot": 0.02, "window": 0.06}
    scheduled = run({"network.uplink": {"medium": medium, "changes": {"at": 20.1, "loss": 0.3, "retries": RETRIES}}})
    with h2coord.start(scenario({"network.uplink.medium": medium}), paused=True) as running:
        running.run_until(20.1)
        running.impair("uplink", loss=0.3, retries=RETRIES)
        with pytest.raises(h2coord.ScenarioError, match="one medium for the whole run"):
            running.impair("uplink", medium=medium)
        with pytest.raises(h2coord.ScenarioError, match="no rate of their own"):
            running.impair(rate=5)
        steered = running.wait()
    assert steered.messages.channel == scheduled.messages.channel
    assert steered.messages.retries.uplink == scheduled.messages.retries.uplink > 0


ALOHA = {"access": "aloha", "slot": 0.01}


@pytest.mark.parametrize(
    ("network", "words"),
    [
        ({"downlink": {"medium": ALOHA}}, "nothing contends"),
        ({"uplink": {"overrides": {"agents": [0], "medium": ALOHA}}}, "one medium for the whole run"),
        ({"uplink": {"medium": ALOHA, "changes": {"at": 1, "medium": False}}}, "one medium for the whole run"),
        ({"uplink": {"medium": ALOHA, "rate": 5}}, "no rate of their own"),
        ({"uplink": {"medium": ALOHA | {"rate": 5}}}, "Keep one of the two"),
        ({"uplink": {"medium": {"access": "tdma"}}}, "the time that one report takes"),
        ({"uplink": {"medium": "aloha"}}, "must be a table"),
        ({"uplink": {"medium": ALOHA | {"slot": 0.3}}}, "must fit in the period"),
        ({"uplink": {"medium": ALOHA | {"window": 0.001}}}, "Give from 0.01 s"),
        ({"uplink": {"medium": ALOHA | {"slot": 1e-30}}}, "a millionth of run.tick"),
        ({"uplink": {"medium": {"access": "csma", "slot": 0.01, "backoff": 1}}}, "longer than the slot"),
        ({"uplink": {"retries": {"count": 16, "timeout": 1}}}, "the limit of 15"),
        ({"uplink": {"retries": {"count": 1}}}, "timeout: this key is missing"),
    ],
)
def test_refusals(network, words):
    with pytest.raises(h2coord.ScenarioError, match=words):
        h2coord.load(BASE | {"network": network})


@pytest.mark.parametrize(
    ("link", "words", "fix"),
    [
        ({"medium": ALOHA | {"window": 0.5}}, "cut to 0.2 s", {"exchange.period": 0.5}),
        ({"medium": ALOHA | {"window": 0.03}}, "29.6% of their first", {"network.uplink.medium.window": 0.1}),
        ({"medium": {"access": "tdma", "slot": 0.06}}, "takes 0.24 s", {"exchange.period": 0.3}),
        ({"medium": {"access": "csma", "slot": 0.01, "window": 0.002}}, "only 2 back", {"agents.count": 2}),
        ({"medium": ALOHA | {"window": 0.2}, "latency": 0.15}, "up to 0.35 s", {"exchange.deadline": 0.4}),
        ({"medium": ALOHA, "retries": RETRIES}, "first retry", {"network.uplink.medium.window": 0.08}),
    ],
)
def test_a_warning_goes_with_its_fix(link, words, fix):
    (warning,) = scenario({"network.uplink": link}).warnings
    assert words in warning
    assert not scenario({"network.uplink": link}, fix).warnings


@pytest.mark.parametrize(
    ("link", "key"),
    [
        ({"medium": {"access": "tdma", "slot": 0.1}}, "exchange.period"),
        ({"medium": {"access": "csma", "slot": 0.06}}, "exchange.period"),
        ({"medium": ALOHA | {"slot": 0.1}}, "exchange.period"),
        ({"medium": ALOHA | {"window": 0.03}}, "exchange.period and network.uplink.medium.window"),
        ({"medium": ALOHA, "retries": RETRIES}, "network.uplink.medium.window"),
        ({"medium": ALOHA | {"window": 0.2}, "latency": 0.15}, "exchange.deadline"),
    ],
)
def test_a_trade_off_is_referred_to_a_sweep(link, key):
    warning = scenario({"network.uplink": link}).warnings[0]
    assert warning.endswith(f"`h2coord sweep` over {key} shows what costs least.")
    assert "Lengthen" not in warning


@pytest.mark.parametrize(("slot", "count"), [(0.01, 200), (0.1, 4), (0.06, 4), (0.07, 5), (0.3, 2), (0.04, 7)])
def test_a_long_frame_warns_of_the_deadline_only_if_reports_miss_it(slot, count):
    result = run({"network.uplink.medium": {"access": "tdma", "slot": slot}, "agents.count": count})
    is_warned = any("may take up to" in warning for warning in result.warnings)
    assert is_warned == (result.messages.rounds.late_reports > 0)


def test_a_run_tells_of_reports_dropped_behind_older_ones():
    keys = {"network.uplink.medium": {"access": "tdma", "slot": 0.1}, "agents.count": 10, "exchange.trigger": 0.1}
    crowded = run(keys)
    uplink = crowded.messages.uplink
    warnings = " ".join(crowded.warnings)
    assert f"{uplink.dropped.queue:,} of the {uplink.sent:,} reports were dropped because an older" in warnings
    assert "Set exchange.deadline" not in warnings
    for mend in ({"exchange.trigger": None, "exchange.acknowledge": True}, {"agents.count": 2}):
        assert "an older report" not in " ".join(run(keys, mend).warnings)
