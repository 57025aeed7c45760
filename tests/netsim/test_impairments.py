"""Each impairment's statistics against its parameters. Bounds are four standard errors, or p > 1e-4."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_accounted_for, scenario

from h2coord.coordinator.exchange import Exchange
from h2coord.launch.plan import LaunchOptions, plan
from h2coord.netsim.impairments import DROP_CAUSES, IMPAIRMENTS, Impairment, Unit

TICK = 0.1


def exchange_for(*overrides):
    job = plan(scenario({"run.duration": 10**4}, *overrides), LaunchOptions(steerable=True))
    return Exchange(job.setup, job.network)


def fates(link, rounds=400, count=50):
    """For a message each tick: why it was dropped, and its latency and its copy's in seconds, by round and agent."""
    links = exchange_for({"network.downlink": link, "agents.count": count, "exchange.period": TICK}).shim.downlink
    # In blocks of several sizes, which must not matter.
    blocks = [list(range(rounds))[some] for some in (slice(1), slice(1, 5), slice(5, None))]
    drawn, sent = [links.fate(ticks, ticks) for ticks in blocks if ticks], np.arange(rounds)[:, None]
    copies = [np.nan * fate.arrival if fate.copy_arrival is None else fate.copy_arrival for fate in drawn]
    causes = np.array(["", *DROP_CAUSES])[np.vstack([fate.cause for fate in drawn])]
    return causes, (np.vstack([fate.arrival for fate in drawn]) - sent) * TICK, (np.vstack(copies) - sent) * TICK


def assert_share(hits, chance):
    assert abs(hits.mean() - chance) < 4 * np.sqrt(chance * (1 - chance) / hits.size)


@pytest.mark.parametrize(
    ("latency", "law"),
    [
        ({"distribution": "uniform", "low": 0.1, "high": 0.4}, stats.uniform(0.1, 0.3)),
        ({"distribution": "normal", "mean": 0.5, "std": 0.05}, stats.norm(0.5, 0.05)),
        ({"distribution": "exponential", "mean": 0.2, "offset": 0.05}, stats.expon(0.05, 0.2)),
        ({"distribution": "log-normal", "median": 0.2, "sigma": 0.6}, stats.lognorm(0.6, scale=0.2)),
        ({"distribution": "Pareto", "scale": 0.1, "shape": 2.5}, stats.pareto(2.5, scale=0.1)),
    ],
)
def test_latency_follows_its_distribution_independently(latency, law):
    _, drawn, _ = fates({"latency": latency})
    assert stats.kstest(drawn.ravel(), law.cdf).pvalue > 1e-4
    slow = drawn > law.median()
    assert_share(slow[1:] == slow[:-1], 0.5)
    assert_share(slow[:, 1:] == slow[:, :-1], 0.5)


def test_latency_is_constant_or_at_least_never_negative():
    np.testing.assert_allclose(fates({"latency": "20 ms"})[1], 0.02)
    drawn = fates({"latency": {"distribution": "normal", "mean": 0.1, "std": 0.1}})[1]
    assert drawn.min() == 0
    assert_share(drawn == 0, stats.norm.cdf(-1))


def test_a_trace_is_replayed_in_order_from_each_links_own_start():
    samples = [0.01, 0.02, np.nan, 0.04, 0.05]
    causes, drawn, _ = fates({"latency": {"samples": samples}}, rounds=10)
    starts = [int(np.argmax(column == "trace")) for column in causes.T]
    assert len(set(starts)) == 5
    for column, start in zip(drawn.T, starts, strict=True):
        np.testing.assert_allclose(column, np.tile(np.roll(samples, start - 2), 2))
    timed = fates({"latency": {"samples": samples, "interval": 0.2}, "shared": True}, rounds=10)[1]
    np.testing.assert_allclose(timed[:, 7], np.repeat(samples, 2))


def test_loss_is_independent_unless_shared():
    lost = fates({"loss": "30%"})[0] == "loss"
    assert_share(lost, 0.3)
    assert_share(lost[:, ::2] & lost[:, 1::2], 0.09)
    assert_share(lost[::2] & lost[1::2], 0.09)
    together = fates({"loss": 0.3, "shared": True}, rounds=4000)[0] == "loss"
    assert (together == together[:, :1]).all()
    assert_share(together[:, 0], 0.3)


def test_bursts_begin_and_end_at_their_rates():
    bad = fates({"burst": {"enter": 0.05, "leave": 0.25}})[0] == "burst"
    assert_share(bad[1:][~bad[:-1]], 0.05)
    assert_share(~bad[1:][bad[:-1]], 0.25)
    partly = {"enter": 0.05, "leave": 0.25, "loss_bad": 0.6, "loss_good": 0.1}
    lost = fates({"burst": partly})[0] == "burst"
    assert_share(lost[bad], 0.6)
    assert_share(lost[~bad], 0.1)
    assert_share(fates({"burst": {"enter": 0.05, "leave": 0.25}}, rounds=1, count=20000)[0] == "burst", 1 / 6)


def test_a_copy_has_a_latency_of_its_own():
    _, drawn, copies = fates({"duplicate": 0.2, "latency": {"distribution": "uniform", "low": 0, "high": 1}})
    copied = ~np.isnan(copies)
    assert_share(copied, 0.2)
    assert_share(copies[copied] < drawn[copied], 0.5)


def test_a_reordered_message_is_overtaken():
    drawn = fates({"reorder": 0.1})[1]
    assert_share(drawn > 0, 0.1)
    assert drawn[drawn > 0].min() > TICK
    assert fates({"reorder": 1, "reorder_delay": 0.7})[1] == pytest.approx(0.7)


@pytest.mark.parametrize("rate", [4, "1.024 kbit/s"])
def test_a_rate_limit_passes_its_rate_and_bounds_its_queue(rate):
    causes, drawn, _ = fates({"rate": rate, "queue": 3}, count=2)
    passed = causes[:, 0] == ""
    assert set(causes[:, 0]) == {"", "queue"}
    np.testing.assert_allclose(np.diff((np.arange(400) * TICK + drawn[:, 0])[passed]), 0.25)
    assert drawn[passed, 0].max() == pytest.approx((3 + 1) * 0.25)


def test_overrides_changes_and_outages_apply_to_whom_and_when_they_say():
    link = {
        "latency": 0.01,
        "overrides": [{"agents": "1-2", "latency": 0.02}],
        "changes": [{"at": 0.6, "agents": 2, "latency": False}, {"at": 0.3, "latency": 0.03}],
        "outages": [{"agents": 3, "start": 0.1, "end": 0.3}],
    }
    causes, drawn, _ = fates(link, rounds=7, count=4)
    assert np.argwhere(causes == "outage").tolist() == [[1, 3], [2, 3]]
    np.testing.assert_allclose(drawn[[0, 3, 6]], [[0.01, 0.02, 0.02, 0.01], [0.03] * 4, [0.03, 0.03, 0, 0.03]])


def test_one_setting_leaves_the_draws_of_the_others_alone():
    plain = fates({"loss": 0.3})[0] == "loss"
    busy = {"loss": 0.3, "duplicate": 0.5, "overrides": [{"agents": 0, "loss": 0}], "outages": {"start": 1, "end": 2}}
    np.testing.assert_array_equal((fates(busy)[0] == "loss")[20:, 1:], plain[20:, 1:])


def test_values_are_quantised_only_on_the_chosen_links():
    link = {"overrides": [{"agents": [1], "quantize": [0.5, 2]}]}
    exchange = exchange_for({"network.uplink": link, "network.downlink": link})
    exchange.submit_rounds(np.full((1, 4, 4), 1.3))
    exchange.advance(3)
    received = {tuple(parcel.agents): parcel.values.tolist() for parcel in exchange.shim.release(3)}
    assert received == {(1,): [2.5, 2, 2.5, 2], (0, 2, 3): pytest.approx([2.7, 2.95, 2.7, 2.95])}


chances = st.sampled_from([0, 0.3])
any_link = st.fixed_dictionaries(
    {"loss": chances, "duplicate": chances, "reorder": chances, "shared": st.booleans()},
    optional={
        "latency": st.floats(0, 1) | st.just({"distribution": "pareto", "scale": 0.03, "shape": 0.8}),
        "rate": st.floats(1, 20),
        "burst": st.just({"enter": 0.2, "leave": 0.4}),
        "outages": st.just({"agents": 1, "start": 1, "end": 2}),
    },
)


@given(any_link, any_link, st.integers(1, 4), st.integers(0, 6), st.integers(1, 9), st.integers(0, 99))
def test_nothing_is_usable_early_or_goes_uncounted(uplink, downlink, period, delay, deadline, seed):
    times = {"period": period * TICK, "delay": delay * TICK, "deadline": deadline * TICK}
    exchange = exchange_for({"network": {"uplink": uplink, "downlink": downlink}, "exchange": times, "run.seed": seed})
    on_the_way = downlink["latency"] if isinstance(downlink.get("latency"), float) else 0
    promised = floor = 0
    for tick in range(60):
        if tick % period == 0:
            # Each report dwarfs the last, so it would show in an average from before its stamp.
            exchange.submit_rounds(np.full((1, 4, 4), 1e4**tick))
        held_before = [*exchange.shim._going_down]
        exchange.advance(tick)
        assert all(parcel.due >= promised for parcel in exchange.shim._going_down if parcel not in held_before)
        for parcel in exchange.shim.release(tick):
            assert tick == parcel.due >= parcel.stamp + max(delay, on_the_way / TICK - 1e-6)
            assert parcel.stamp % period == 0
            assert parcel.stamp >= floor
            assert np.abs(parcel.values).max() < 10 * 1e4**parcel.stamp
        promised, floor = exchange.horizon(), exchange.oldest_pending_stamp()
        assert_accounted_for(exchange.counts())


@pytest.mark.parametrize("kind", IMPAIRMENTS, ids=lambda kind: kind.key)
def test_an_impairment_that_alters_values_must_say_that_it_voids_the_prediction(kind):
    samples = {Unit.PROBABILITY: 0.5, Unit.BURST: {"enter": 0.5, "leave": 0.5}, Unit.COUNT: 1, Unit.FLAG: True}
    samples |= {Unit.RETRIES: {"count": 1, "timeout": 0.1}, Unit.MEDIUM: {"access": "aloha", "slot": 0.01}}
    link = {kind.key: samples.get(kind.unit, 0.3)} if kind.unit else {"outages": {"start": 0}}
    fate = exchange_for({"network.uplink": link}).shim.uplink.fate([0], [0])
    assert bool(fate.altered) == bool(kind.voids_prediction) == bool(fate.unpredictable)


def test_an_ordered_link_makes_each_message_wait_for_those_before_it_and_no_longer():
    link = {"latency": {"distribution": "exponential", "mean": 0.5}, "loss": 0.3, "duplicate": 0.3}
    rounds = list(range(300))
    free = exchange_for({"network.downlink": link}).shim.downlink.fate(rounds, rounds)
    links = exchange_for({"network.downlink": link | {"ordered": True}}).shim.downlink
    last = np.zeros(free.cause.shape[1])
    overtaken = 0
    for first in range(0, 300, 50):
        fate = links.fate(rounds[first : first + 50], rounds[first : first + 50])
        assert (fate.cause == free.cause[first : first + 50]).all()
        for row, agent in np.argwhere(fate.cause == 0):
            overtaken += free.arrival[first + row, agent] < last[agent]
            last[agent] = max(last[agent], free.arrival[first + row, agent])
            assert fate.arrival[row, agent] == last[agent]
            if not np.isnan(free.copy_arrival[first + row, agent]):
                last[agent] = max(last[agent], free.copy_arrival[first + row, agent])
                assert fate.copy_arrival[row, agent] == last[agent]
    assert overtaken > 50


def test_an_impairment_that_comes_too_late_to_be_listed_is_refused():
    with pytest.raises(TypeError, match="above IMPAIRMENTS"):
        type("Late", (Impairment,), {})
