"""What `h2coord aggregator` does on a tick."""

import json
import logging
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats, Mask
from h2coord.devices.aggregator import Aggregator
from h2coord.devices.exported import ExportedLaw
from h2coord.devices.messages import Message, finite_vector
from h2coord.devices.programs.base import LARGEST, SILENT_PERIODS, LawFile, Program, Topics, numbers_in
from h2coord.devices.programs.broker import Incoming, Outgoing
from h2coord.errors import MessageError
from h2coord.laws.aggregating import PlannedTicks

# The aggregator leaves its set-point with the broker this often. After a restart it takes back one up to this old.
MEMO_EVERY_S = 1.0
MEMO_LIFE_S = 300
# A retained set-point that was also heard live within this time is the same order, and no new one.
ECHO_S = 5.0
# Set-points are told of, and wrong ones warned of, at most this often.
SET_POINT_NEWS_S = 1.0

_LOG = logging.getLogger("h2coord.devices")


class _LoggedAggregator(Aggregator):
    """Keeps what the log needs of each round."""

    def __init__(self, law: ExportedLaw, tick: int, forget_s: float | None) -> None:
        super().__init__(law, tick=tick, forget=forget_s)
        self.closed: list[Message] = []
        self._plan: Message = {}
        self._half.on_plan = self._note_plan

    def _note_plan(self, plan: PlannedTicks) -> None:
        self._plan = {"start": plan.start}
        for name in ("prices", "lowest", "highest"):
            self._plan[name] = np.nan_to_num(getattr(plan, name), posinf=1e100, neginf=-1e100).tolist()

    def _note_round(self, stamp: int, kind: str, present: Mask, *, is_sent: bool) -> None:
        super()._note_round(stamp, kind, present, is_sent=is_sent)
        gone = np.flatnonzero(~present).tolist()
        self.closed.append({"stamp": stamp, "kind": kind, "sent": is_sent, "gone": gone, **self._plan})
        self._plan = {}


class AggregatorProgram(Program):
    name = "aggregator"
    lead = 0.5

    def __init__(self, law: LawFile, topics: Topics, forget_s: float | None) -> None:
        super().__init__(law, topics)
        design = law.exported.design
        self.header["role"] = "aggregator"
        self.subscriptions = [topics.report("+"), topics.total, topics.memo]
        self.forget_s = forget_s
        # With a trigger, silence is no sign of death.
        if forget_s is None and (design.forget or not design.has_trigger):
            self.forget_s = (design.forget or SILENT_PERIODS * design.period) * law.tick_s

        # A schedule of set-points counts from a start, which a fleet in the field does not have.
        steps = design.set_point
        is_constant = steps is not None and len(steps.ticks) == 1 and steps.ticks[0] == 0
        self.total = steps.values[0] if steps and is_constant else np.zeros(design.inputs)
        self.rounds = {"complete": 0, "incomplete": 0, "empty": 0}
        self._was_told_total = False
        self._retained_total: str | None = None
        """The last set-point that the broker had kept. It comes again with each connection, and is then no news."""
        self._heard_live: deque[Incoming] = deque(maxlen=1000)
        self._untold_news = ""
        self._told_at = 0.0
        self._memo_at = 0.0
        self._gone: list[int] | None = None

    def start_at(self, tick: int) -> None:
        self._aggregator = _LoggedAggregator(self.law.exported, tick, self.forget_s)

    def step(self, tick: int, messages: list[Incoming], now: float) -> tuple[list[Outgoing], Message]:
        self._now = now
        heard = []
        late_news = {}
        # The memo says whether a retained set-point is news, so it is read first.
        for incoming in sorted(messages, key=lambda incoming: incoming.topic != self.topics.memo):
            if incoming.topic == self.topics.memo:
                self._read_memo(incoming)
            elif incoming.topic == self.topics.total:
                self._read_total(incoming)
                # The last step ran ahead of its tick. What came in between was already the set-point on that tick.
                if incoming.arrived <= (tick - 1) * self.law.tick_s and not incoming.is_retained:
                    late_news = {"total_before": self.total.tolist()}
            else:
                heard += self._read_report(incoming)

        if self._untold_news and abs(now - self._told_at) >= SET_POINT_NEWS_S:
            _LOG.info(self._untold_news)
            self._untold_news = ""
            self._told_at = now

        outgoing = []
        for broadcast in self._aggregator.step(self.total):
            outgoing += self._publications(broadcast, now)
        if self._was_told_total and abs(now - self._memo_at) >= MEMO_EVERY_S:
            self._memo_at = now
            memo = {"total": self.total.tolist(), "retained": self._retained_total}
            outgoing.append(Outgoing(self.topics.memo, self.signed(memo, now), is_retained=True))

        closed = self._aggregator.closed
        self._aggregator.closed = []
        for round_ in closed:
            self.rounds[round_["kind"]] += 1
            self._tell_of_members(round_["gone"])
            self._check_reach(round_)
        return outgoing, {"tick": tick, "total": self.total.tolist(), "heard": heard, "closed": closed} | late_news

    def skip(self, tick: int, now: float) -> tuple[list[Outgoing], Message]:
        return self.step(tick, [], now)

    def _publications(self, broadcast: Message, now: float) -> list[Outgoing]:
        """An agent with an entry of its own gets its own copy, so that the common broadcast stays small."""
        entries = broadcast.pop("missed", {})
        outgoing = []
        for agent, entry in entries.items():
            own_copy = broadcast | {"missed": {agent: entry}}
            outgoing.append(Outgoing(self.topics.broadcast_to(int(agent)), self.signed(own_copy, now)))
        if entries:
            broadcast["told"] = list(map(int, entries))
        return [Outgoing(self.topics.broadcast, self.signed(broadcast, now)), *outgoing]

    def _read_report(self, incoming: Incoming) -> list[list[Any]]:
        """Pass a report to the aggregator. Returns its agent, its stamp and its latency, if it is sound."""
        message = self.opened(incoming)
        if message is None:
            return []
        agent = message.get("agent")
        # The broker can let a device write only its own topic, so that is what shows who sent the message.
        if not isinstance(agent, int) or incoming.topic != self.topics.report(agent):
            self.drop("foreign", incoming, "It is not from the agent whose topic this is.")
            return []
        try:
            if not 0 <= agent < self.law.exported.design.count:
                raise MessageError(f"This law has no agent {agent}.")
            if message.get("leaves"):
                self._aggregator.drop(agent)
                return []
            latency_s = self.latency_of(message, incoming, f"agent {agent}")
            stamp = message.get("stamp")
            if isinstance(stamp, int) and stamp < self._aggregator.tick - self._stale_ticks:
                self.drop("stale", incoming, f"It is {(self._aggregator.tick - stamp) * self.law.tick_s:.3g} s old.")
            else:
                self._aggregator.receive(message)
        except MessageError as error:
            self.drop("bad", incoming, str(error))
            return []
        return [[agent, stamp, latency_s]]

    @property
    def _stale_ticks(self) -> int:
        design = self.law.exported.design
        return design.deadline + SILENT_PERIODS * design.period

    def _read_total(self, incoming: Incoming) -> None:
        """A set-point is a standing order, so a retained one counts."""
        design = self.law.exported.design
        total = numbers_in(incoming.payload, design.inputs)
        if total is None:
            self.dropped["bad"] += 1
            text = incoming.payload[:40].decode(errors="replace")
            fix = f"Give {design.inputs} plain number(s) below {LARGEST:g} in size, such as 120.5."
            fact = f'"{text}" is no set-point, so that stays {self.total.tolist()}.'
            self.warn("set-point", f"{fact} {fix}", SET_POINT_NEWS_S)
            return
        if total.any() and np.isnan(design.weight_norm):
            self.drop("bad", incoming, "This file of an earlier release takes no set-point. Export the law again.")
            return
        if not incoming.is_retained:
            # A live message does not say whether the broker has kept it, and the memo must know what the broker has.
            self._heard_live.append(incoming)
            self.to_read_again.add(self.topics.total)
            self._take_total(total, "")
            return
        known = [live.payload.decode() for live in self._heard_live if abs(incoming.arrived - live.arrived) < ECHO_S]
        known.append(str(self._retained_total))
        self._retained_total = incoming.payload.decode()
        self._memo_at = 0.0
        if self._retained_total not in known:
            self._take_total(total, ", as the broker had kept it")

    def _read_memo(self, incoming: Incoming) -> None:
        """Take back the set-point that this aggregator had before a restart."""
        if self._was_told_total or not incoming.is_retained:
            return
        with suppress(ValueError, KeyError, TypeError, RecursionError):
            memo = json.loads(incoming.payload)
            total = finite_vector(memo["total"], self.law.exported.design.inputs)
            if total is not None and memo["law"] == self.law.id and abs(incoming.arrived - memo["sent"]) < MEMO_LIFE_S:
                self._retained_total = str(memo["retained"])
                self._take_total(total, ", as it was before this program's restart")
                return
        self.dropped["retained"] += 1

    def _take_total(self, total: Floats, origin: str) -> None:
        if not self._was_told_total or (total != self.total).any():
            self._untold_news = f"The set-point is {total.tolist()}{origin}."
        self.total = total
        self._was_told_total = True
        self._memo_at = 0.0

    def _check_reach(self, round_: Message) -> None:
        if not round_.get("lowest"):  # Only a plan says what the fleet can reach.
            return
        lowest = np.array(round_["lowest"][0])
        highest = np.array(round_["highest"][0])
        if (np.clip(self.total, lowest, highest) != self.total).any():
            reach = f"{lowest.round(6).tolist()} to {highest.round(6).tolist()}"
            self.warn("reach", f"The set-point {self.total.tolist()} is beyond the present devices' reach, {reach}.")

    def _tell_of_members(self, gone: list[int]) -> None:
        if gone == self._gone:
            return
        self._gone = gone
        count = self.law.exported.design.count
        named = ", ".join(map(str, gone[:10])) + (", …" if len(gone) > 10 else "")
        _LOG.info("%s of %s devices take part.%s", count - len(gone), count, f" Gone: {named}." if gone else "")
