"""The broadcasts that a group has been sent, and to which of its agents each is news."""

from collections import deque
from itertools import repeat

import numpy as np

from h2coord.common.arrays import Floats, Indices, Ticks
from h2coord.wire.codec import DOUBLE, ProtocolError
from h2coord.wire.messages import Grant

# The tick on which it is due, its stamp and its values, and then `to` and `used` as in a grant.
Broadcast = tuple[int, int, Floats, bytes | None, bytes | None]
_NONE = repeat(None)


class Inbox:
    def __init__(self, size: int, width: int, first_stamp: int) -> None:
        self._width = width
        self.waiting: deque[Broadcast] = deque()
        """In the hub's order. On the real clock, one that was sent late waits for those before it."""
        self.floor = 0
        """No broadcast with a stamp below this is still to come."""
        # A broadcast from before the group began has no report to go with it, and so is never news.
        self._newest = self._reached_all = first_stamp - 1
        self._reached_some = np.full(size, self._newest, np.int32)

    def add(self, grant: Grant) -> None:
        count = len(grant.stamps)
        if len(grant.averages) != 8 * self._width * count or len(grant.due) != count:
            raise ProtocolError("malformed", "a grant's sizes do not fit")
        averages = np.ndarray((count, self._width), DOUBLE, grant.averages)
        self.waiting.extend(zip(grant.due, grant.stamps, averages, grant.to or _NONE, grant.used or _NONE))

    def deliver(self, stamp: int, agents: Indices | None) -> Indices | None:
        """These agents get a broadcast. Returns those that held an older one, and now hold this. None is all."""
        if stamp > self._newest:
            self._newest = stamp
            if agents is None:
                self._reached_all = stamp
                return None
        elif agents is None:
            agents = np.flatnonzero(self.held < stamp)
        else:
            agents = agents[self._reached_some[agents] < stamp] if stamp > self._reached_all else agents[:0]
        self._reached_some[agents] = stamp
        return agents

    @property
    def held(self) -> Ticks:
        """The stamp of each agent's broadcast."""
        return np.maximum(self._reached_some, self._reached_all)

    def oldest_needed(self) -> int:
        """No broadcast with a stamp below this will be news to any agent."""
        oldest_held = max(int(self._reached_some.min()), self._reached_all)
        return max(min([self.floor, *(stamp for _, stamp, *_ in self.waiting)]), oldest_held + 1)
