import numpy as np
import pytest
from support import scenario

from h2coord.agents.mailboxes import Inbox
from h2coord.wire.codec import INDEX, pack
from h2coord.wire.messages import Grant


def test_a_broadcast_is_news_to_just_those_that_hold_an_older_one():
    rng = np.random.default_rng(0)
    fleet = scenario({"agents.count": 5})
    inbox = Inbox(fleet.control_law, fleet.law_design.kinds[0], 0)
    held = np.full(5, -1)
    for now in range(200):
        stamp = max(now - int(rng.integers(8)), 0)
        to_all = rng.random() < 0.3
        reached = np.arange(5) if to_all else np.union1d(np.flatnonzero(rng.random(5) < 0.5), [now % 5])
        to = None if to_all else [reached.astype(INDEX).tobytes()]
        # Each agent is told its own number, so that a column that goes astray shows.
        told = [pack(np.tile(reached, (4, 1)))]
        inbox.add(Grant(now, 0, [stamp], [now], pack(np.zeros(4)), to, used=told))
        broadcast = inbox.pop(now)

        expected = [agent for agent in reached if held[agent] < stamp]
        held[expected] = stamp
        assert (broadcast is None) == (not expected)
        if broadcast:
            assert list(range(5) if broadcast.agents is None else broadcast.agents) == expected
            assert list(range(5) if broadcast.reached is None else np.flatnonzero(broadcast.reached)) == expected
            assert broadcast.acknowledged.tolist() == [expected] * 4
        assert inbox.oldest_needed() == held.min() + 1


@pytest.mark.parametrize(
    ("stamps", "lateness", "extras", "is_kept"),
    [
        ([5, 6, 7], [0, 0, 0], {}, True),
        ([5, 6], [0, 0], {}, False),
        ([5, 6, 7, 7], [0, 0, 0, 0], {}, False),
        ([5, 6, 7], [0, 1, 0], {}, False),
        ([4, 5, 6], [1, 1, 1], {}, False),
        ([5, 6, 7], [0, 0, 0], {"to": [None, None, bytes(4)]}, False),
        ([5, 6, 7], [0, 0, 0], {"used": [None, bytes(160), None]}, False),
    ],
)
def test_a_grant_is_kept_whole_only_with_one_broadcast_on_time_for_each_tick(stamps, lateness, extras, is_kept):
    fleet = scenario({"agents.count": 5})
    delay = fleet.timing.delay
    inbox = Inbox(fleet.control_law, fleet.law_design.kinds[0], 0)
    due = [stamp + delay + late for stamp, late in zip(stamps, lateness, strict=True)]
    grant = Grant(8 + delay, 0, stamps, due, pack(np.repeat(stamps, 4)), **extras)
    assert inbox.add_if_on_time(grant, 5 + delay) == is_kept
    if is_kept:
        assert inbox.pop_on_time(range(5 + delay, 6 + delay)).tolist() == [[5] * 4]
        assert inbox.pop_on_time(range(6 + delay, 8 + delay)).tolist() == [[6] * 4, [7] * 4]
        assert inbox.delivered.stamps == stamps and inbox.oldest_needed() == 8
        assert not inbox.add_if_on_time(grant, 5 + delay)  # It is no news a second time.
    assert inbox.on_time is None


def test_no_grant_is_kept_whole_while_a_broadcast_waits():
    fleet = scenario({"agents.count": 5})
    delay = fleet.timing.delay
    inbox = Inbox(fleet.control_law, fleet.law_design.kinds[0], 0)
    inbox.add(Grant(delay + 1, 0, [0], [delay], pack(np.zeros(4))))
    following = Grant(delay + 2, 0, [1], [delay + 1], pack(np.zeros(4)))
    assert not inbox.add_if_on_time(following, delay + 1)
    inbox.pop(delay)
    assert inbox.add_if_on_time(following, delay + 1)
