"""A group's messages: the broadcasts that wait for their tick, and the reports that wait to be sent."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import repeat
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask
from h2coord.laws.base import Broadcast, Law
from h2coord.laws.design import LocalDesign
from h2coord.user_code.loader import PluginError
from h2coord.wire.codec import DOUBLE, INDEX, ProtocolError
from h2coord.wire.messages import Grant

# The tick on which it is due, its stamp and its values, and then `to` and `used` as in a grant. `to` is the packed
# recipients, or None for all. `used` is what the aggregator took for their reports, or None if it took what they sent.
WaitingBroadcast = tuple[int, int, Floats, bytes | None, bytes | None]
# Stands in for a grant's `to` or `used` where the grant leaves the whole list out.
_ALL_NONE = repeat(None)
# Takes a tuple of the fields. It is made once a round, and `Broadcast(...)` would take half as long again.
_new_broadcast: Callable[[tuple[Any, ...]], Broadcast] = partial(tuple.__new__, Broadcast)
_FEW_AGENTS = 12


def _unpack_recipients(size: int, to: bytes) -> tuple[Indices, Mask]:
    """Returns the recipients' columns, and the same as a mask."""
    recipients = np.frombuffer(to, INDEX).astype(np.intp)
    recipients.flags.writeable = False  # The array may be cached, and a user's law sees it.
    reached = np.zeros(size, bool)
    reached[recipients] = True
    return recipients, reached


@dataclass(slots=True)
class Delivered:
    """Broadcasts that were news to some agents. The lists have the fields of `Broadcast` with the same names."""

    ticks: list[int] = field(default_factory=list)
    stamps: list[int] = field(default_factory=list)
    values: list[Floats] = field(default_factory=list)
    """An entry may hold the values of several broadcasts, end to end."""
    reached: list[Mask | None] = field(default_factory=list)


class Inbox:
    """Hands each broadcast to those of its recipients that hold no newer one."""

    def __init__(self, law: Law, design: LocalDesign, first_stamp: int) -> None:
        self._delay = design.delay
        self._width = law.broadcast_format.width(design.all_states, design.inputs, design.plan)
        self._told_width = law.told_format.width(design.all_states, design.inputs)
        self._own_rows = law.told_format.places_of(design.kind_states, design.all_states, design.inputs)
        """Where this kind's numbers are in an acknowledgement for all kinds."""
        unpack_recipients = partial(_unpack_recipients, design.size)
        # A few agents form few sets, which come again and again.
        self._unpack_recipients = cache(unpack_recipients) if design.size <= _FEW_AGENTS else unpack_recipients
        self.waiting: deque[WaitingBroadcast] = deque()
        """In the hub's order. On the real clock, one that was sent late waits for those before it."""
        self.on_time: Floats | None = None
        """In place of `waiting`, a row of values for each of the next ticks. See `add_if_on_time`."""
        self.delivered = Delivered()
        """Those that the meter has yet to see."""
        self.oldest_to_come = 0
        """The hub will send no more broadcasts with a stamp below this."""

        # An agent holds the newer of two stamps: the newest that reached all agents, and its entry for those that
        # reached only some. So a broadcast to all costs nothing for each agent. A broadcast from before the group
        # began has no report to go with it, and is never news.
        self._reached_all = first_stamp - 1
        self._reached_some = np.full(design.size, first_stamp - 1, np.int32)
        self._newest = first_stamp - 1
        """The highest stamp that has reached any agent."""

    def add(self, grant: Grant) -> None:
        values = self._values_in(grant)
        self.waiting.extend(zip(grant.due, grant.stamps, values, grant.to or _ALL_NONE, grant.used or _ALL_NONE))

    def add_if_on_time(self, grant: Grant, tick: int) -> bool:
        """Keep a grant in `on_time` if each of its ticks, from this one on, has one broadcast, on time and for all."""
        stamps = list(range(tick - self._delay, grant.until - self._delay))
        is_on_time = grant.stamps == stamps and grant.due == list(range(tick, grant.until))
        if not is_on_time or stamps[0] <= self._newest or grant.to or grant.used or self.waiting:
            return False
        self.on_time = self._values_in(grant)
        return True

    def _values_in(self, grant: Grant) -> Floats:
        count = len(grant.stamps)
        if len(grant.averages) != 8 * self._width * count or len(grant.due) != count:  # 8 bytes a double.
            raise ProtocolError("malformed", "a grant's sizes do not fit")
        return np.ndarray((count, self._width), DOUBLE, grant.averages)

    def pop(self, tick: int) -> Broadcast | None:
        """Take the first broadcast that is waiting. Returns None if it is news to no agent."""
        _, stamp, values, to, used = self.waiting.popleft()
        recipients, reached = self._unpack_recipients(to) if to else (None, None)
        agents = recipients
        if stamp > self._newest:  # On a network that keeps the order, every broadcast is like this.
            self._newest = stamp
        elif stamp <= self._reached_all:
            return None
        else:
            agents = self._holding_older(stamp, recipients)
            if not len(agents):
                return None
            if recipients is None or len(agents) < len(recipients):
                agents, reached = self._unpack_recipients(agents.astype(INDEX).tobytes())

        if agents is None:
            self._reached_all = stamp
        else:
            self._reached_some[agents] = stamp
        acknowledged = self._acknowledged(used, recipients, agents) if used else None
        delivered = self.delivered
        delivered.ticks.append(tick)
        delivered.stamps.append(stamp)
        delivered.values.append(values)
        delivered.reached.append(reached)
        return _new_broadcast((tick, stamp, values, agents, acknowledged, reached))

    def pop_on_time(self, ticks: range) -> Floats:
        """Take the first rows of `on_time`, which are for these ticks."""
        assert self.on_time is not None
        count = len(ticks)
        values = self.on_time[:count]
        self.on_time = self.on_time[count:] if count < len(self.on_time) else None
        stamps = range(ticks.start - self._delay, ticks.stop - self._delay)
        self._newest = self._reached_all = stamps[-1]

        delivered = self.delivered
        delivered.ticks += ticks
        delivered.stamps += stamps
        delivered.values.append(values.ravel())
        delivered.reached += [None] * count
        return values

    def _holding_older(self, stamp: int, recipients: Indices | None) -> Indices:
        if recipients is None:
            return np.flatnonzero(self._reached_some < stamp)
        return np.asarray(recipients[self._reached_some[recipients] < stamp])

    def _acknowledged(self, used: bytes, recipients: Indices | None, agents: Indices | None) -> Floats:
        """`used` has a column for each recipient, and rows for all kinds. Keep these agents' own part."""
        columns = np.frombuffer(used, DOUBLE).reshape(self._told_width, -1)
        if len(self._own_rows) < len(columns):
            columns = columns[self._own_rows]
        if agents is None or agents is recipients:
            return columns
        # `recipients` is sorted, so a search finds each agent's column.
        return columns[:, agents if recipients is None else recipients.searchsorted(agents)]

    def oldest_needed(self) -> int:
        """No broadcast with a stamp below this will be news to any agent."""
        oldest_held = max(int(self._reached_some.min()), self._reached_all)
        oldest_coming = min([self.oldest_to_come, *(stamp for _, stamp, *_ in self.waiting)])
        return max(oldest_coming, oldest_held + 1)


class Outbox:
    """Checks the reports against the law's format, and packs them as the hub wants them."""

    def __init__(self, law: Law, design: LocalDesign, first_stamp: int, *, summed: bool) -> None:
        """If `summed`, the hub wants one weighted sum for each round, and no single reports."""
        self._law_name = law.name
        self._period = design.period
        self._weights = design.weights_in_kind if summed else None
        self._width = law.report_format.width(design.all_states, design.inputs)
        self._own_rows = law.report_format.places_of(design.kind_states, design.all_states, design.inputs)
        """Where this kind's numbers are in a report for all kinds."""
        self._shape = (len(self._own_rows), design.size)
        self._is_one_of_several_kinds = len(self._own_rows) < self._width
        self.next_stamp = first_stamp
        """Of the first round that has no report yet."""
        self._first_unsent = first_stamp
        self._reports = bytearray()
        self._silent: list[Mask] = []
        """With a trigger, for each unsent round, the agents that held their report back."""

    def add(self, reports: Floats, senders: Mask | None = None) -> None:
        """Take the next rounds' reports, indexed by round, row and agent. `senders` is for a single round."""
        if reports.shape[1:] != self._shape:  # The hub would reject them, and then wait for this worker.
            raise PluginError(
                f"The law {self._law_name} made a report of the shape {reports.shape[1:]}. Its report_format asks for "
                f"{self._shape[0]} row(s), with a column for each of {self._shape[1]} agent(s)."
            )
        rounds = len(reports)
        self.next_stamp += self._period * rounds
        if senders is not None:
            reports = np.where(senders, reports, 0)
            self._silent.append(~senders)
        if self._weights is not None:
            # For a single round, `dot` is the quicker call.
            reports = reports[0].dot(self._weights) if rounds == 1 else reports @ self._weights
        if self._is_one_of_several_kinds:
            # The other kinds' rows are zero, so that one sum over the fleet gives every kind's average.
            own = reports.reshape(rounds, len(self._own_rows), -1)
            reports = np.zeros((rounds, self._width, own.shape[2]))
            reports[:, self._own_rows] = own
        self._reports += np.ascontiguousarray(reports, DOUBLE).data

    def take(self) -> tuple[int, bytearray, bytes]:
        """Empty it. Returns the first new stamp, the reports from that stamp on, and a bit for each silence."""
        first_stamp = self._first_unsent
        reports = self._reports
        silent = np.packbits(self._silent).tobytes() if self._silent else b""
        self._first_unsent = self.next_stamp
        self._reports = bytearray()
        self._silent = []
        return first_stamp, reports, silent
