import numpy as np
import pytest
from support import scenario

from h2coord.common.rounds import ArrivalTimes
from h2coord.coordinator.rounds import RoundKeeper
from h2coord.laws.aggregating import WeightedSum

NEVER = np.inf


class WithMemory(WeightedSum):
    has_memory = True


def closed(*rounds, at_once=True, half=WeightedSum):
    """Two agents of one state that halves each tick, with a period of 2 and a deadline of 3.

    Each round has the value and the arrival time of each agent's report.
    """
    pair = scenario(
        {"plant": {"A": -1, "Bu": 1, "Q": 1, "R": 1}, "agents": {"weights": [0.6, 0.8]}, "exchange.deadline": 0.3}
    )
    keeper = RoundKeeper(half(pair.law_design, 0.25 * np.eye(2)))
    values, times = np.moveaxis(np.array(rounds, float), 2, 0)
    found = []
    for some in np.array_split(np.arange(len(rounds)), 1 if at_once else len(rounds)):
        stamps = range(2 * some[0], 2 * some[-1] + 2, 2)
        finite = np.minimum(times[some], 999)
        batch = keeper.plan(stamps, ArrivalTimes(times[some] < np.inf, finite, np.ceil(finite)), None)
        keeper.aggregator.close(batch, values[some, None].repeat(2, axis=1))
        found += batch.rounds
    return [(each.time, each.kind, round(each.broadcast[0], 12) if each.is_sent else None) for each in found]


at_once = pytest.mark.parametrize("at_once", [False, True])


def test_a_round_closes_with_its_last_report():
    assert closed([(10, 0.2), (10, 1.5)]) == [(1.5, "complete", 14)]


@at_once
def test_a_missing_report_is_extrapolated_from_an_earlier_one_never_a_later(at_once):
    rounds = closed([(0, 0), (80, 0)], [(0, 2), (5, NEVER)], [(0, 4), (1000, 4)], at_once=at_once)
    assert rounds == [(0, "complete", 64), (5, "incomplete", 0.8 * 80 / 4), (4, "complete", 800)]


@at_once
def test_no_round_overtakes_another_if_the_aggregator_has_memory(at_once):
    rounds = closed([(0, 0), (0, 0)], [(0, 2), (0, NEVER)], [(0, 4), (0, 4)], at_once=at_once, half=WithMemory)
    assert [time for time, _, _ in rounds] == [0, 5, 5]


@at_once
def test_an_empty_round_is_not_broadcast_and_a_late_report_serves_the_next(at_once):
    rounds = closed([(1, NEVER), (80, 4)], [(0, 4), (1, NEVER)], at_once=at_once)
    assert rounds == [(3, "empty", None), (5, "incomplete", 16)]


def late_reports(first, second, at_once):
    """What agent 1 adds to the round stamped 6, when only its first two reports come, and too late."""
    lost = (1, NEVER)
    return closed([lost, first], [lost, second], [lost, lost], [(0, 8), lost], at_once=at_once)[-1][2] / 0.8


@at_once
def test_a_late_report_is_carried_forward_from_its_own_stamp_once_it_has_come(at_once):
    assert late_reports((640, 8), (9999, 9.5), at_once) == pytest.approx(640 / 2**6)


@at_once
@pytest.mark.parametrize("time", [6, 8])
def test_an_older_late_report_does_not_replace_a_newer_one(time, at_once):
    assert late_reports((9999, 9), (160, time), at_once) == pytest.approx(160 / 2**4)
