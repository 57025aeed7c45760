"""The running statistics and the log of uptakes, against the same figures worked out plainly."""

import numpy as np
import pytest
import scipy.stats
from msgspec.structs import replace

from h2coord.metrics import inference, receptions
from h2coord.metrics.lateness import Lateness
from h2coord.metrics.news import AgeStats
from h2coord.metrics.statistics import BatchMeans
from h2coord.wire.codec import ProtocolError

START = 10
STOP = 40


def random_log(seed, agents):
    """A log, and the stamp that each agent holds before the first tick and on each."""
    rng = np.random.default_rng(seed)
    held = rng.choice([-1, 0, 2], agents).astype(np.int32)
    ticks = np.sort(rng.choice(np.arange(START, STOP), 15, replace=False)).astype(np.int32)
    stamps = np.maximum(ticks - rng.integers(0, 16, len(ticks)), 0).astype(np.int32) // 2 * 2
    takers = rng.random((len(ticks), agents)) < 0.4
    holding = np.tile(held, (STOP - START + 1, 1))
    for tick, stamp, reached in zip(ticks, stamps, takers, strict=True):
        holding[tick - START + 1 :, reached] = np.maximum(holding[tick - START + 1 :, reached], stamp)
    return receptions.ReceptionLog(START, STOP, held, ticks, stamps, np.packbits(takers, axis=1)), holding


@pytest.mark.parametrize("chunk", [64, receptions.CHUNK])
@pytest.mark.parametrize(("seed", "agents"), [(0, 2), (1, 9), (2, 40), (3, 100)])
def test_a_log_of_uptakes_tick_by_tick(seed, agents, chunk, monkeypatch):
    monkeypatch.setattr(receptions, "CHUNK", chunk)
    log, holding = random_log(seed, agents)
    before = holding[:-1]
    after = holding[1:]
    ticks = np.arange(START, STOP)[:, None]
    present = np.arange(agents) != 1
    ages = (ticks - after)[(after >= 0) & present]
    uses = (ticks - after)[(after > before) & present]
    expected = AgeStats(len(ages), ages.sum(), ages.max(), len(uses), uses.sum(), uses.min(), uses.max())
    assert log.ages(present.astype(float)) == expected

    firsts = np.where((before < 0) & (after >= 0), ticks, 999).min(axis=0)
    np.testing.assert_array_equal(np.concatenate([some.first_uses(999) for some in log.by_agents()]), firsts)
    np.testing.assert_array_equal(log.held_at_stop(), after[-1])
    np.testing.assert_array_equal(log.since(25).held, before[25 - START])
    np.testing.assert_array_equal(np.vstack([step[1] for step in log.steps()]), before[log.ticks - START])
    np.testing.assert_array_equal(np.vstack([step[2] for step in log.steps()]), after[log.ticks - START])


@pytest.mark.parametrize("share", [0.03, 0.5, 0.9])
def test_a_log_in_order_gives_the_same_by_cases_as_by_agents(share, monkeypatch):
    monkeypatch.setattr(receptions, "CASE_AGENTS", 128)
    rng = np.random.default_rng(1)
    ticks = np.sort(rng.choice(np.arange(START + 1, STOP), 12, replace=False)).astype(np.int32)
    ticks[0] = START
    held = rng.choice([-1, 0, 2], 300).astype(np.int32)
    reached = np.packbits(rng.random((12, 300)) < share, axis=1)
    log = receptions.ReceptionLog(START, STOP, held, ticks, ticks - 3, reached)
    present = (rng.random(300) < 0.8).astype(float)

    def accounts(parts):
        ages = sum((part.ages(START, STOP, present[part.agents]) for part in parts), AgeStats())
        worth = [part.sum_by_agent((part.after**2 - part.before**2) * part.ticks) for part in parts]
        by_agent = [worth, [part.first_uses(999) for part in parts], [part.held_at_stop for part in parts]]
        return ages, [np.concatenate(pieces).tolist() for pieces in by_agent]

    assert [part.cases is not None for part in log.by_cases()] == [True] * 3
    assert accounts(list(log.by_cases())) == accounts(list(log.by_agents()))


@pytest.mark.parametrize("agents", [1, 8, 9, 100])
def test_an_entry_takes_the_room_that_the_hub_allows_for_it(agents):
    log = random_log(0, agents)[0]
    sent = log.to_wire(log.held)
    assert len(sent.ticks + sent.stamps + sent.takers) == len(log.ticks) * receptions.entry_bytes(agents)


def test_a_history_may_be_empty_but_may_not_run_backwards():
    held = np.array([3], np.int32)
    empty = receptions.ReceptionLog.empty(5, held).to_wire(held)
    assert receptions.from_wire(empty, 1)[0].stop == 5
    for unsound in (replace(empty, stop=4), replace(empty, start=2)):
        with pytest.raises(ProtocolError, match="ticks do not fit"):
            receptions.from_wire(unsound, 1)


@pytest.mark.parametrize("batches", [2, 7])
def test_the_standard_error_of_equal_batches_is_that_of_their_means(batches):
    values = np.random.default_rng(0).exponential(size=(batches, 2, 5))
    running = BatchMeans(1)
    for batch, pieces in enumerate(values, start=1):
        for piece in pieces:
            running.add(slice(1), batch, piece.sum(keepdims=True), np.array([5.0]))
    means = values.mean(axis=(1, 2))
    assert running.mean()[0] == pytest.approx(values.mean())
    assert running.stderr()[0] == pytest.approx(scipy.stats.sem(means))
    assert inference.standard_error(means, np.full(batches, 10)) == pytest.approx(scipy.stats.sem(means))


@pytest.mark.parametrize("side", [-1, 1])
def test_a_cost_is_beyond_chance_at_one_in_ten_thousand(side):
    margin = side * scipy.stats.t.isf(0.5e-4, 9) * 0.01
    assert not inference.is_beyond_chance(200, 200 * np.exp(0.99 * margin), 2, 10, 0)
    assert inference.is_beyond_chance(200, 200 * np.exp(1.01 * margin), 2, 10, 0)


@pytest.mark.parametrize(("mean", "expected", "stderr"), [(0, 1, 0.1), (1, 0, 0.1), (1, 1.1, 0)])
def test_against_zero_or_with_no_scatter_any_difference_above_rounding_counts(mean, expected, stderr):
    assert inference.is_beyond_chance(mean, expected, stderr, 10, 1e-9)
    assert not inference.is_beyond_chance(mean, expected, stderr, 10, 1)


def test_a_high_last_batch_is_a_rise_only_if_it_dwarfs_all_the_others():
    assert inference.is_rising(np.array([1.0] * 11 + [50]))
    assert not inference.is_rising(np.array([1.0] * 4 + [40] + [1] * 6 + [50]))


def test_lateness_is_summarised_to_two_percent():
    late_s = np.random.default_rng(0).lognormal(-7, 2, 1000)
    lateness = Lateness()
    for each in [-0.1, *late_s]:
        lateness.add(each)
    median_s, p99_s, max_s = np.quantile([0, *late_s], [0.5, 0.99, 1], method="inverted_cdf")
    expected = {"count": 1001, "early": 1, "median_s": median_s, "p99_s": p99_s, "max_s": max_s}
    assert lateness.summary() == pytest.approx(expected, rel=0.02)
    # As after a night with the lid closed.
    lateness.add(40_000)
    assert lateness.summary()["max_s"] > 600
