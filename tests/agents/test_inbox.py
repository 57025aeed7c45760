import numpy as np

from h2coord.agents.inbox import Inbox


def test_a_broadcast_is_news_to_just_those_that_hold_an_older_one():
    rng = np.random.default_rng(0)
    inbox = Inbox(5, 1, 0)
    held = np.full(5, -1)
    for now in range(200):
        stamp = max(now - int(rng.integers(8)), 0)
        reached = None if rng.random() < 0.3 else np.flatnonzero(rng.random(5) < 0.6)
        expected = [agent for agent in (range(5) if reached is None else reached) if held[agent] < stamp]
        held[expected] = stamp
        news = inbox.deliver(stamp, reached)
        assert list(range(5) if news is None else news) == expected
        np.testing.assert_array_equal(inbox.held, held)
