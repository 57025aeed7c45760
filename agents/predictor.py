"""Match each broadcast with the agents' own reports of that stamp, and carry the difference forward to now."""

from bisect import bisect_right
from collections import deque
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from h2coord.agents.laws import LinearLaw
from h2coord.agents.news import News
from h2coord.wire.codec import DOUBLE, INDEX, Floats, unpack
from h2coord.wire.messages import Grant, Setup

# For a group this small, the number of calls matters and the number of values does not.
FEW_VALUES = 256

# The due tick, the stamp, a column of x̄ over f̄, and the recipients.
Broadcast = tuple[int, int, Floats, bytes | None]


class Stream(NamedTuple):
    """A broadcast for every agent on each tick from `start` to `stop`, all of one age, and the g that each gives."""

    start: int
    stop: int
    age: int
    averages: Floats
    g: Floats


class Predictor:
    def __init__(self, setup: Setup, law: LinearLaw, news: News) -> None:
        A = np.array(setup.dynamics.A)
        self._n, self._period, self._news = len(A), setup.schedule.period, news
        self._predicts, self._column = law.predicts, (2 * len(A), 1)
        self._flow = lru_cache(maxsize=64)(partial(np.linalg.matrix_power, A if law.predicts else np.eye(len(A))))
        self._to_basis = np.kron([[1, -1 if law.predicts else 0]], np.eye(len(A)))
        self._weights = unpack(setup.weights, 1, setup.size)
        self._scratch = np.empty((len(A), setup.size))
        self._small = self._scratch.size <= FEW_VALUES
        # A column times a row, either way. Broadcasting is slow to set up, and BLAS is slow on a long row.
        self._outer: Callable[[Floats, Floats, Floats], Floats] = np.ndarray.dot if self._small else np.multiply
        # Own reports in blocks of consecutive rounds, and the stamp that each block starts with.
        self._blocks: list[Floats] = []
        self._firsts: list[int] = []
        self.inbox: deque[Broadcast] = deque()

    def remember(self, stamp: int, x: Floats, f: Floats) -> None:
        """Keep the part of these rounds' reports that the law compares with the average."""
        self._firsts.append(stamp)
        self._blocks.append(x - f if self._predicts else x.copy())

    def receive(self, grant: Grant) -> None:
        """Queue broadcasts. None is used before its due tick."""
        if len(grant.stamps) == 1 and grant.to is None:
            self.inbox.append((grant.due[0], grant.stamps[0], np.ndarray(self._column, DOUBLE, grant.averages), None))
        elif grant.stamps:
            averages = unpack(grant.averages, len(grant.stamps), 2 * self._n, 1)
            self.inbox.extend(zip(grant.due, grant.stamps, averages, grant.to or repeat(None), strict=False))

    def as_stream(self, grant: Grant, tick: int) -> Stream | None:
        """The same as `receive` and a `take_up` on every tick, in a few calls, if the grant is that regular."""
        rounds = grant.until - tick
        if not (self._small and self._news.uniform) or self.inbox or grant.to:
            return None
        stamp = self._news.stamp + 1
        if grant.due != list(range(tick, grant.until)) or grant.stamps != list(range(stamp, stamp + rounds)):
            return None
        block = bisect_right(self._firsts, stamp) - 1
        own = np.concatenate(self._blocks[block : bisect_right(self._firsts, stamp + rounds - 1)])
        skipped = stamp - self._firsts[block]
        averages = unpack(grant.averages, rounds, 2 * self._n, 1)
        deviation = own[skipped : skipped + rounds] - self._to_basis @ averages * self._weights
        return Stream(tick, grant.until, tick - stamp, averages, self._flow(tick - stamp) @ deviation)

    def take_up(self, tick: int, g: Floats) -> None:
        """Use the first broadcast in the inbox, for the agents to whom it is news."""
        _, stamp, average, to = self.inbox.popleft()
        block, news = bisect_right(self._firsts, stamp) - 1, self._news
        if block < 0:
            return
        own = self._blocks[block][(stamp - self._firsts[block]) // self._period]
        if to is not None or not news.uniform:
            fresh = news.give(tick, stamp, average, None if to is None else np.frombuffer(to, INDEX).astype(np.intp))
            deviation = own.take(fresh, axis=1) - self._to_basis.dot(average) * self._weights.take(fresh)
            g[:, fresh] = self._flow(tick - stamp).dot(deviation)
        elif stamp > news.stamp:
            news.give_all(tick, stamp, average)
            share = self._outer(self._to_basis.dot(average), self._weights, self._scratch)
            self._flow(tick - stamp).dot(np.subtract(own, share, share), g)

    def forget(self, floor: int) -> None:
        """Drop own reports that no broadcast can refer to, given that none below `floor` is still to come."""
        if self._small and len(self._blocks) < 32:
            return
        floor = min([floor, *(broadcast[1] for broadcast in self.inbox)])
        floor = max(floor, self._news.oldest() + 1)
        spent = bisect_right(self._firsts, floor) - 1
        if spent >= 0:
            spent += self._firsts[spent] + (len(self._blocks[spent]) - 1) * self._period < floor
            del self._blocks[:spent], self._firsts[:spent]
