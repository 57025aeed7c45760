"""One direction of one connection, from the moment that a message enters the relay until it is due."""

import asyncio
import heapq
import itertools
import math
from collections.abc import Callable
from operator import not_

from h2coord.netsim.impairments import DROP_CAUSES, Latency, Ordered, Reorder
from h2coord.netsim.relaying.network import Lane, Link, RelayedLinks

# These bound the relay's memory. A message that would pass either is dropped, as an "overflow".
MAX_HELD_MESSAGES = 100_000
MAX_HELD_BYTES = 64 * 2**20
# What is not counted cannot be dropped. Past so much of it on one line, it no longer waits.
MAX_UNCOUNTED_BYTES = 2**20
# A held entry takes about this much memory beside its bytes.
ENTRY_BYTES = 128


# When it is due, a number that breaks ties, its bytes, and how many impaired messages those are. An acknowledgement
# counts as none. It is a plain tuple, since one is made for each held message.
_Waiting = tuple[float, int, bytes, int]


class DelayLine:
    """What is due goes into `due`, for the owner to send. After a timer has added to that, `on_due` is called."""

    def __init__(self, network: RelayedLinks, direction: str, on_due: Callable[[], None], *, is_tcp: bool) -> None:
        self._network = network
        self._tally = network.tally[direction]
        self._on_due = on_due
        self._is_tcp = is_tcp
        self.due: list[bytes] = []
        self.held: list[_Waiting] = []
        """A heap."""
        self._order = itertools.count()
        self._timer: asyncio.TimerHandle | None = None
        self._is_frozen = False
        self._uncounted_bytes = 0
        self._blocked_until_s = 0.0
        """When the last message of an ordered link is due. Nothing may overtake it."""

    def pass_on(self, data: bytes, due_s: float = 0.0) -> None:
        """Send what is neither impaired nor counted, at this time or else at once."""
        due_s = max(due_s, self._blocked_until_s)
        if not data:
            return
        if self._uncounted_bytes + len(data) > MAX_UNCOUNTED_BYTES or not self._must_wait(due_s):
            self.due.append(data)
            return
        self._uncounted_bytes += len(data) + ENTRY_BYTES
        heapq.heappush(self.held, (due_s, next(self._order), data, 0))
        self._set_timer()

    @property
    def _first_due_s(self) -> float:
        return self.held[0][0] if self.held else math.inf

    def _must_wait(self, due_s: float) -> bool:
        # A timer may be late, and what it has yet to release must still come first.
        return due_s > self._network.now() or self._first_due_s <= due_s

    def carry(
        self, link: Link, lane: Lane | None, messages: list[bytes], make_copy: Callable[[bytes], bytes] = bytes
    ) -> list[float]:
        """Send messages that meet the same settings. Returns when each is due, with infinity for one that is lost."""
        now_s = self._network.now()
        count = len(messages)
        if lane is None:
            self.pass_on(b"".join(messages))
            return [now_s] * count

        self._tally["sent"] += count
        is_unblocked = not self._must_wait(self._blocked_until_s)
        if lane.is_clear and is_unblocked:
            link.messages += count
            self._deliver_at_once(messages)
            return [now_s] * count

        self._remark_on_jitter(lane)
        fate = link.fate(lane, now_s, list(map(len, messages)))
        # Messages often come singly, and then lists are much quicker than arrays.
        causes: list[int] = fate.cause[:, 0].tolist()
        arrivals: list[float] = fate.arrival[:, 0].tolist()
        due_s = arrivals[0]
        can_travel_as_one = fate.copy_arrival is None and arrivals.count(due_s) == count
        if self._blocked_until_s > now_s:
            arrivals = fate.arrival[:, 0].clip(self._blocked_until_s).tolist()
        # Zero is a message that arrives, and a drop is 1 + its place in DROP_CAUSES.
        for index in itertools.compress(range(count), causes):
            self._tally[DROP_CAUSES[causes[index] - 1]] += 1
            arrivals[index] = math.inf

        is_ordered = bool(lane.settings.get(Ordered.key))
        if can_travel_as_one:
            survivors = list(itertools.compress(messages, map(not_, causes)))
            if not survivors or (is_unblocked and due_s <= now_s):
                self._deliver_at_once(survivors)
                return arrivals
            if self._hold(b"".join(survivors), len(survivors), due_s, is_ordered):
                self._release()
                return arrivals

        copy_arrivals = [math.nan] * count if fate.copy_arrival is None else fate.copy_arrival[:, 0].tolist()
        for index, message in enumerate(messages):
            if causes[index]:
                continue
            if not self._hold(message, 1, arrivals[index], is_ordered):
                self._note_overflow()
                arrivals[index] = math.inf
            elif not math.isnan(copy_arrivals[index]):
                self._tally["duplicated"] += self._hold(make_copy(message), 1, copy_arrivals[index], is_ordered)
        self._release()
        return arrivals

    def _deliver_at_once(self, messages: list[bytes]) -> None:
        self._tally["delivered"] += len(messages)
        self.due += messages

    def _hold(self, data: bytes, count: int, due_s: float, is_ordered: bool) -> bool:
        """Hold the bytes of so many messages. Returns False if there is no room."""
        network = self._network
        if network.held_messages + count > MAX_HELD_MESSAGES or network.held_bytes + len(data) > MAX_HELD_BYTES:
            return False
        if due_s < self._blocked_until_s:
            due_s = self._blocked_until_s
        elif is_ordered:
            self._blocked_until_s = due_s
        network.held_messages += count
        network.held_bytes += len(data)
        self._tally["in_flight"] += count
        heapq.heappush(self.held, (due_s, next(self._order), data, count))
        return True

    def _note_overflow(self) -> None:
        self._tally["overflow"] += 1
        fact = f"The relay holds its limit of {MAX_HELD_MESSAGES:,} messages or {MAX_HELD_BYTES / 2**20:g} MiB."
        self._network.notices.warn(f"{fact} It drops further ones as overflow. Send less, or lower the latency.")

    def _remark_on_jitter(self, lane: Lane) -> None:
        latency = lane.settings.get(Latency.key)
        has_chosen_order = Ordered.key in lane.settings or lane.settings.get(Reorder.key)
        if self._is_tcp and latency and latency.distribution != "constant" and not has_chosen_order:
            fact = "This link's latency varies, so messages can overtake each other, which they never do on TCP."
            self._network.notices.warn(f"{fact} Set ordered = true to keep their order.", repeat_after_s=math.inf)

    def _release(self) -> None:
        now_s = self._network.now()  # The loop's timers can fire early, so the clock is read again.
        released = []
        while self.held and self.held[0][0] <= now_s and not self._is_frozen:
            released.append(heapq.heappop(self.held))
        self.due += [data for _, _, data, _ in released]
        self._let_go(released, "delivered")

    def _let_go(self, entries: list[_Waiting], outcome: str) -> None:
        messages = sum(count for _, _, _, count in entries)
        self._network.held_messages -= messages
        self._network.held_bytes -= sum(len(data) for _, _, data, count in entries if count)
        self._uncounted_bytes -= sum(len(data) + ENTRY_BYTES for _, _, data, count in entries if not count)
        self._tally["in_flight"] -= messages
        self._tally[outcome] += messages
        self._set_timer()

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if self.held and not self._is_frozen:
            wait_s = self._first_due_s - self._network.now()
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._on_timer)

    def _on_timer(self) -> None:
        self._release()
        self._on_due()

    def freeze(self, is_frozen: bool) -> None:
        """While the line is frozen, nothing falls due."""
        self._is_frozen = is_frozen
        self._release()

    def drop_all(self) -> None:
        """The receiver has gone."""
        dropped = self.held
        self.held = []
        self._let_go(dropped, "disconnect")
