import numpy as np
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
