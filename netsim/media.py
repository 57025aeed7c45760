"""One channel that all the agents' reports share, with a class for each way to take turns on it. Times are in ticks.

The other impairments treat each link alone. A channel sees all the links together, whatever their settings. It is
told who sends in each round, and what each link would do to each attempt. It decides when each attempt is on the air,
and which attempts collide. An attempt that its link loses has still taken the channel.

The hub closes a round before it knows who sends in the next, so **no round may change the fates of an earlier round**.
A report that still waits when the next round starts is therefore treated in one of two ways:

- Without a trigger, the agent is sure to have a newer report by then, and the newer report replaces the older.
- With a trigger, the agent may have none. So under TDMA and CSMA the older report keeps its turn, and a newer report
  that finds the older still waiting is dropped. ALOHA's slots all lie inside the period, with a trigger or without.

A channel takes the rounds in order, and its draws are keyed by round, agent and attempt. So the fates are the same
however many rounds are drawn at once.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from heapq import heapify, heappop, heappush

import numpy as np

from h2coord.common.arrays import Floats, Indices, Mask
from h2coord.netsim.impairments import ARRIVES, DROP_CAUSES, Passage, Retries
from h2coord.netsim.streams import RandomStreams

# Two times that differ by less than this share of a slot, or of a step of the back-off, are the same time.
SLACK = 1e-6
# CSMA doubles its window after each failure up to so many times, as IEEE 802.11b does.
MAX_DOUBLINGS = 5

_COLLISION = DROP_CAUSES.index("collision") + 1
_REPLACED = DROP_CAUSES.index("replaced") + 1
_QUEUE = DROP_CAUSES.index("queue") + 1


def whole_steps(span: float, step: float) -> int:
    """Return how many whole steps fit in the span."""
    return math.floor(span / step + SLACK)


@dataclass(frozen=True)
class MediumModel:
    """The key `medium`, with its defaults filled in."""

    access: str
    slot: float
    """How long one report is on the air."""
    window: float
    """TDMA's frame, the span of ALOHA's slots, or that of CSMA's first back-offs."""
    backoff: float
    """The step of CSMA's back-off."""
    is_triggered: bool

    @property
    def choices(self) -> int:
        """How many slots an ALOHA sender draws from, or how many back-offs a CSMA sender does at first."""
        return whole_steps(self.window, self.backoff if self.access == "csma" else self.slot)


class _Contest:
    """Some rounds' reports on all the links, and what has become of them. Arrays are indexed by round and agent."""

    def __init__(self, passages: list[Passage], count: int) -> None:
        self.rounds = passages[0].rounds
        self.stamps: list[float] = passages[0].times[:, 0].tolist()
        shape = (len(self.rounds), count)
        attempts = max(len(passage.attempts) or 1 for passage in passages)  # Links that are down have none.

        self.contends = np.zeros(shape, bool)
        # These two have a first axis for the attempts. They say what the link alone does to each attempt.
        self.link_causes = np.zeros((attempts, *shape), np.int8)
        self.latencies = np.zeros((attempts, *shape))
        # These two have an entry for each agent.
        self.allowed_attempts = np.ones(count, int)
        self.timeouts = np.zeros(count)
        for passage in passages:
            self._add_links(passage)

        self.cause = np.full(shape, _REPLACED, np.int8)
        """That of the last attempt. A report that never gets on the air has been replaced."""
        self.start = np.zeros(shape)
        """When the last attempt went on the air."""
        self.attempts = np.zeros(shape, np.int8)
        self.collisions = np.zeros(shape, np.int8)
        self.busy_slots = np.zeros(shape)
        """The reports that collide in a slot each take an equal part of that slot."""

    def _add_links(self, passage: Passage) -> None:
        agents = passage.agents
        if not passage.attempts:  # These links are down.
            return
        self.contends[:, agents] = True if passage.in_use is None else passage.in_use
        self.allowed_attempts[agents] = len(passage.attempts)
        retries = passage.settings.get(Retries.key)
        self.timeouts[agents] = retries.timeout if retries else 0
        for number, attempt in enumerate(passage.attempts):
            self.link_causes[number][:, agents] = attempt.cause
            self.latencies[number][:, agents] = attempt.arrival

    def transmit(self, row: int, agents: list[int], start: float) -> list[int]:
        """Put these agents' reports on the air together. Returns the agents that will try again."""
        collides = len(agents) > 1
        retrying = []
        for agent in agents:
            attempt = self.attempts[row, agent]
            cause = _COLLISION if collides else self.link_causes[attempt, row, agent]
            self.cause[row, agent] = cause
            self.start[row, agent] = start
            self.attempts[row, agent] = attempt + 1
            self.collisions[row, agent] += collides
            self.busy_slots[row, agent] += 1 / len(agents)
            if cause != ARRIVES and attempt + 1 < self.allowed_attempts[agent]:
                retrying.append(agent)
        return retrying

    def write_fates(self, passages: list[Passage], slot: float) -> None:
        """Give each group of links its part of the outcome."""
        last_attempt = np.maximum(self.attempts - 1, 0)
        departure = self.start + slot
        arrival = departure + np.take_along_axis(self.latencies, last_attempt[None], axis=0)[0]
        for passage in passages:
            agents = passage.agents
            fate = passage.fate
            contends = self.contends[:, agents]
            np.copyto(fate.cause, self.cause[:, agents], where=contends)
            np.copyto(fate.arrival, arrival[:, agents], where=contends)
            passage.departure = departure[:, agents]
            fate.counts["contenders"] = contends
            fate.counts["transmissions"] = self.attempts[:, agents]
            fate.counts["collisions"] = self.collisions[:, agents]
            fate.counts["busy_slots"] = self.busy_slots[:, agents]
            if passage.settings.get(Retries.key):
                fate.counts["retries"] = last_attempt[:, agents]


class Channel(ABC):
    """The channel of `count` agents, which holds what it remembers from one round to the next."""

    def __init__(self, model: MediumModel, count: int, period: int, streams: RandomStreams) -> None:
        self.model = model
        self._count = count
        self._period = period
        self._streams = streams
        self._slack = SLACK * model.slot
        self._last_start = np.full(count, -math.inf)
        """When each agent's latest attempt goes on the air. Under a trigger, that may be in a round still to come."""

    def carry(self, passages: list[Passage]) -> None:
        """Decide the fates of the next rounds' reports. The passages have the same rounds, and cover every link."""
        contest = _Contest(passages, self._count)
        self._resolve(contest)
        contest.write_fates(passages, self.model.slot)

    @abstractmethod
    def _resolve(self, contest: _Contest) -> None:
        """Make every attempt of these rounds."""

    def _draws(self, contest: _Contest) -> list[Floats]:
        """Return a number in [0, 1) by attempt, round and agent. Links that are `shared` draw their own here too."""
        attempts = range(len(contest.link_causes))
        return [self._streams.uniform(f"medium {attempt}", contest.rounds)[:, :-1] for attempt in attempts]

    def _admit(self, contest: _Contest, row: int) -> Indices:
        """Return the agents that contend in this round. Drop the reports that find an older report still waiting."""
        is_blocked = self._last_start > contest.stamps[row] + self._slack
        contest.cause[row, is_blocked] = _QUEUE
        return np.flatnonzero(contest.contends[row] & ~is_blocked)

    def _replaced_at(self, stamp: float) -> float:
        """Return the time from which a report with this stamp can no longer go on the air."""
        return math.inf if self.model.is_triggered else stamp + self._period - self._slack


class Tdma(Channel):
    """Agent i owns slot i of a frame.

    If a frame fits in the period, each round starts with a frame and has as many whole frames as fit. Longer frames
    follow one another from time 0.
    """

    def _resolve(self, contest: _Contest) -> None:
        slot = self.model.slot
        for row, stamp in enumerate(contest.stamps):
            agents = self._admit(contest, row)
            ready = np.maximum(self._last_start[agents] + slot, stamp)
            # Each pass is one attempt of every agent that still has a report to get through.
            for attempt, link_causes in enumerate(contest.link_causes[:, row]):
                starts = self._next_own_slots(agents, ready)
                is_in_time = starts < self._replaced_at(stamp)
                agents = agents[is_in_time]
                starts = starts[is_in_time]
                self._last_start[agents] = starts
                contest.start[row, agents] = starts
                contest.cause[row, agents] = link_causes[agents]
                contest.attempts[row, agents] = attempt + 1

                will_retry = (link_causes[agents] != ARRIVES) & (attempt + 1 < contest.allowed_attempts[agents])
                if not will_retry.any():
                    break
                agents = agents[will_retry]
                ready = starts[will_retry] + np.maximum(contest.timeouts[agents], slot)
        contest.busy_slots[:] = contest.attempts

    def _next_own_slots(self, agents: Indices, ready: Floats) -> Floats:
        """Return when each agent's first slot starts, from the time at which the agent is ready."""
        frame = self.model.window
        cycle = max(frame, self._period)
        own_slot = np.floor(ready / cycle) * cycle + agents * self.model.slot
        frames_to_wait = np.ceil((ready - own_slot - self._slack) / frame)
        is_in_cycle = frames_to_wait < whole_steps(cycle, frame)
        return np.asarray(own_slot + np.where(is_in_cycle, frames_to_wait * frame, cycle))


class Aloha(Channel):
    """Each sender draws one slot of the window, which starts with the round. Two reports in a slot are both lost.

    A retry draws from a window of its own, which starts with the first slot after the time-out. A retry that draws a
    slot beyond the period is not sent.
    """

    def _resolve(self, contest: _Contest) -> None:
        offsets = [(numbers * self.model.choices).astype(np.int64) for numbers in self._draws(contest)]
        if len(offsets) == 1:
            self._resolve_single_attempts(contest, offsets[0])
            return
        for row in range(len(contest.rounds)):
            self._resolve_with_retries(contest, row, [by_round[row] for by_round in offsets])

    def _resolve_single_attempts(self, contest: _Contest, slots: Indices) -> None:
        """With no retries no slot depends on another, so all the rounds are taken at once."""
        contends: Mask = contest.contends
        # Number the slots through all the rounds, and count the senders in each.
        numbered = slots + self.model.choices * np.arange(len(slots))[:, None]
        _, slot_of_sender, senders = np.unique(numbered[contends], return_inverse=True, return_counts=True)
        sharing = senders[slot_of_sender]

        contest.cause[contends] = np.where(sharing > 1, _COLLISION, contest.link_causes[0][contends])
        contest.start[:] = np.array(contest.stamps)[:, None] + slots * self.model.slot
        contest.attempts[contends] = 1
        contest.collisions[contends] = sharing > 1
        contest.busy_slots[contends] = 1 / sharing

    def _resolve_with_retries(self, contest: _Contest, row: int, offsets: list[Indices]) -> None:
        """A retry may collide with any later attempt, so the slots are taken in order."""
        slot = self.model.slot
        slots_in_period = whole_steps(self._period, slot)
        agents = np.flatnonzero(contest.contends[row])
        turns = list(zip(offsets[0][agents].tolist(), agents.tolist(), strict=True))
        heapify(turns)
        while turns and turns[0][0] < slots_in_period:
            number, senders = _pop_earliest(turns)
            for agent in contest.transmit(row, senders, contest.stamps[row] + number * slot):
                slots_to_wait = max(math.ceil(contest.timeouts[agent] / slot - SLACK), 1)
                offset = int(offsets[contest.attempts[row, agent]][agent])
                heappush(turns, (number + slots_to_wait + offset, agent))


class Csma(Channel):
    """Each sender draws a back-off, and counts it down while the channel is idle. Those that end together collide.

    Time passes in steps, as in Bianchi's model of IEEE 802.11: a step is one idle `backoff`, or one transmission. A
    sender's turn is the number of the step in which it will transmit. A report that replaces another takes over its
    turn. With retries, a sender doubles its window after each failure, until a success or its last retry.

    Under a trigger each round is played to its end at once. The slots that it books are then closed to later rounds.
    """

    def __init__(self, model: MediumModel, count: int, period: int, streams: RandomStreams) -> None:
        super().__init__(model, count, period, streams)
        self._step = 0
        self._step_start = 0.0
        self._turns: list[tuple[int, int]] = []
        """A heap of the senders that are counting down: the turn, and the agent."""
        self._ready = np.zeros(count)
        """When each agent may draw its next back-off."""
        self._failures = [0] * count
        self._booked: deque[float] = deque()
        """Under a trigger, the starts of earlier rounds' transmissions that are not yet over, in order."""

    def _resolve(self, contest: _Contest) -> None:
        draws = self._draws(contest)
        for row, stamp in enumerate(contest.stamps):
            if not self.model.is_triggered:
                self._play_round(contest, row, draws)
                continue
            self._step_start = stamp
            booked = [start for start in self._booked if start + self.model.slot > stamp + self._slack]
            self._booked = deque(booked)
            starts = self._play_round(contest, row, draws)
            self._booked = deque(sorted(booked + starts))

    def _play_round(self, contest: _Contest, row: int, draws: list[Floats]) -> list[float]:
        """Go from one event to the next, until the round's reports are through or replaced. Returns the starts."""
        stamp = contest.stamps[row]
        end = self._replaced_at(stamp)
        slot = self.model.slot
        waiting = self._senders_without_turn(self._admit(contest, row).tolist(), stamp)
        starts = []
        while waiting or self._turns:
            next_ready = waiting[0][0] if waiting else math.inf
            next_booked = self._booked[0] if self._booked else math.inf
            next_start = math.inf
            if self._turns:
                next_start = self._step_start + (self._turns[0][0] - self._step) * self.model.backoff
            if min(next_ready, next_start) >= end:
                break

            if next_ready <= min(next_start, next_booked) + SLACK * self.model.backoff:
                _, agent = heappop(waiting)
                self._draw_turn(agent, next_ready, draws[contest.attempts[row, agent]][row, agent])
            elif next_booked < next_start + slot - self._slack:
                self._defer_to(self._booked.popleft())
            else:
                for agent in self._transmit(contest, row, next_start):
                    heappush(waiting, (float(self._ready[agent]), agent))
                starts.append(next_start)
        return starts

    def _senders_without_turn(self, senders: list[int], stamp: float) -> list[tuple[float, int]]:
        """Return a heap of the senders that have a back-off to draw, by when. A silent agent loses its turn."""
        sending = set(senders)
        self._turns = [(turn, agent) for turn, agent in self._turns if agent in sending]
        heapify(self._turns)
        drawing = list(sending.difference(agent for _, agent in self._turns))
        waiting = list(zip(np.maximum(self._ready[drawing], stamp).tolist(), drawing, strict=True))
        heapify(waiting)
        return waiting

    def _draw_turn(self, agent: int, time: float, number: float) -> None:
        if not self._turns:  # Nobody is counting, so the steps may start afresh.
            self._step_start = max(self._step_start, time)
        steps_passed = max(math.ceil((time - self._step_start) / self.model.backoff - SLACK), 0)
        choices = self.model.choices * 2 ** min(self._failures[agent], MAX_DOUBLINGS)
        heappush(self._turns, (self._step + steps_passed + int(number * choices), agent))

    def _defer_to(self, booked_start: float) -> None:
        """Count down until an earlier round's transmission starts, and go on when it is over."""
        if self._turns:
            idle_steps = max(whole_steps(booked_start - self._step_start, self.model.backoff), 0)
            self._step = min(self._step + idle_steps, self._turns[0][0])
        self._step_start = max(self._step_start, booked_start + self.model.slot)

    def _transmit(self, contest: _Contest, row: int, start: float) -> Iterable[int]:
        """Let the senders whose turn is next transmit. Returns those that will try again."""
        turn, senders = _pop_earliest(self._turns)
        self._step = turn + 1
        self._step_start = start + self.model.slot
        retrying = contest.transmit(row, senders, start)
        for agent in senders:
            # A sender that has no retries never learns of a failure, so it neither waits nor doubles its window.
            has_failed = contest.cause[row, agent] != ARRIVES
            failures = self._failures[agent] + 1 if has_failed else 0
            self._failures[agent] = failures if failures < contest.allowed_attempts[agent] else 0
            self._last_start[agent] = start
            self._ready[agent] = start + max(contest.timeouts[agent] if has_failed else 0, self.model.slot)
        return retrying


def _pop_earliest(turns: list[tuple[int, int]]) -> tuple[int, list[int]]:
    """Take the earliest turn from a heap of turns and agents, with all the agents that have that turn."""
    turn = turns[0][0]
    agents = []
    while turns and turns[0][0] == turn:
        _, agent = heappop(turns)
        agents.append(agent)
    return turn, agents


CHANNELS: dict[str, type[Channel]] = {"tdma": Tdma, "aloha": Aloha, "csma": Csma}
