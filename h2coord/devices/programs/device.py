"""What `h2coord device` does on a tick."""

import json
from contextlib import suppress

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.devices.controller import Controller
from h2coord.devices.messages import Message, finite_vector
from h2coord.devices.programs.base import LARGEST, SILENT_PERIODS, LawFile, Program, Topics
from h2coord.devices.programs.broker import Incoming, Outgoing
from h2coord.devices.programs.plants import DevicePlant
from h2coord.errors import MessageError


class DeviceProgram(Program):
    def __init__(
        self, law: LawFile, topics: Topics, agent: int, plant: DevicePlant, safe_input: Floats, silence: int | None
    ) -> None:
        """The device applies `safe_input` while its newest broadcast is `silence` ticks old or more."""
        super().__init__(law, topics)
        self.agent = agent
        self.name = f"device-{agent}"
        self.header |= {"role": "device", "agent": agent}
        self.subscriptions = [topics.broadcast, topics.broadcast_to(agent)]
        self.goodbye = Outgoing(topics.report(agent), json.dumps({"agent": agent, "law": law.id, "leaves": True}))
        self._plant = plant
        self._safe_input = safe_input
        design = law.exported.design.kind_of(agent)
        self.silence = silence or law.delay + (design.plan or SILENT_PERIODS * design.period)
        self._reading_size = reading_size(law, agent)
        self.safe_ticks = 0
        self.bad_readings = 0
        self.failed_inputs = 0
        self.is_stuck = False
        """Whether the plant did not take the last input."""
        self._applied = safe_input
        """The last input that the plant took."""
        self._unread_ticks = 0

    def start_at(self, tick: int) -> None:
        self._controller = Controller(self.law.exported, self.agent, tick=tick)
        self._first_tick = tick
        self._stamps: set[int] = set()
        """Of the broadcasts that have arrived: the newest that is due, and any that are not yet due."""
        self._is_safe = True
        """Whether the last input was the safe one."""

    def step(self, tick: int, messages: list[Incoming], now: float) -> tuple[list[Outgoing], Message]:
        self._now = now
        controller = self._controller
        reading = self._reading()
        self._unread_ticks = self._unread_ticks + 1 if reading is None else 0
        if self._unread_ticks >= self.silence:
            fact = f"The plant has given no reading for {self._unread_ticks * self.law.tick_s:g} s."
            self.warn("unread", f"{fact} The law goes on by its model alone.")
        report = controller.observe(reading)
        outgoing = []
        if report and not self.is_stuck:  # The fleet must not count on a plant that takes no input.
            # After a time without the law, the aggregator's picture of this agent's recent inputs is wrong.
            report |= {"idle": True} if self._is_safe else {}
            outgoing.append(Outgoing(self.topics.report(self.agent), self.signed(report, now)))
        received = [entry for entry in map(self._receive, messages) if entry]

        low, high = controller.limits
        self._note_safety(is_safe=not self._has_recent_broadcast(tick))
        u = controller.hold(np.clip(self._safe_input, low, high)) if self._is_safe else controller.act()
        if not np.isfinite(u).all():
            raise FloatingPointError("the law's input is not finite")
        self._apply(tick, u)
        if self._plant.slowest_s > self.law.tick_s:
            self.warn("slow plant", f"The plant took {self._plant.slowest_s:.3g} s over a call, which is over a tick.")
        self._plant.slowest_s = 0.0

        entry = self._entry(tick) | {"limited": bool(((u <= low) | (u >= high)).any()), "read": reading is not None}
        return outgoing, entry | {"reported": bool(outgoing), "got": received}

    def skip(self, tick: int, now: float) -> tuple[list[Outgoing], Message]:
        self._controller.observe(None)
        self._controller.hold(self._applied)
        self._plant.skip(self._applied)
        return [], self._entry(tick) | {"skipped": True}

    def stop(self) -> None:
        """Apply the safe input, within the limits as they last were."""
        low, high = self._controller.limits
        self._apply(self._controller.tick, np.clip(self._safe_input, np.nan_to_num(low), np.nan_to_num(high)))

    def close(self) -> None:
        with suppress(Exception):
            self._plant.close()

    def _entry(self, tick: int) -> Message:
        controller = self._controller
        self.safe_ticks += self._is_safe
        entry = {"tick": tick, "x": controller.estimate.tolist(), "u": self._applied.tolist()}
        return entry | {"stamp": controller.stamp, "safe": self._is_safe}

    def _reading(self) -> Floats | None:
        """Return None for a reading that is missing or bad. The law then goes on by its model."""
        self.has_ended = self._plant.has_ended
        try:
            given = self._plant.read()
            if given is None:
                return None
            reading = finite_vector(given, self._reading_size)
            if reading is None or np.abs(reading).max() > LARGEST:
                raise ValueError(f"{given!r:.80} is not {self._reading_size} finite number(s)")
        except Exception as error:
            self.bad_readings += 1
            cause = f"{type(error).__name__}: {error}"
            self.warn("reading", f"A reading is bad ({self.bad_readings:,} so far), so the model stands in. {cause}")
            return None
        return reading

    def _apply(self, tick: int, u: Floats) -> None:
        try:
            self._plant.apply(tick, u)
        except Exception as error:
            self.failed_inputs += 1
            self.is_stuck = True
            fact = (
                f"The plant did not take its input ({self.failed_inputs:,} so far), so no reports go out until it does."
            )
            self.warn("apply", f"{fact} {type(error).__name__}: {error}")
        else:
            self._applied = u
            self.is_stuck = False

    def _receive(self, incoming: Incoming) -> list[float] | None:
        """Pass a broadcast to the controller. Returns its stamp and its latency, unless it is not for this device."""
        message = self.opened(incoming)
        if message is None:
            return None
        told = message.get("told")
        if isinstance(told, list) and self.agent in told:  # This agent has a copy of its own, with its entry.
            return None
        try:
            latency_s = self.latency_of(message, incoming, "the aggregator")
            stamp = message.get("stamp")
            if isinstance(stamp, int) and stamp <= self._controller.tick - self.silence:
                self.drop("stale", incoming, f"It is {(self._controller.tick - stamp) * self.law.tick_s:.3g} s old.")
                return [stamp, latency_s]
            self._controller.receive(message)
        except MessageError as error:
            self.drop("bad", incoming, str(error))
            return None
        if message["stamp"] >= self._first_tick:  # The controller has no report to go with an earlier one.
            self._stamps.add(message["stamp"])
        return [message["stamp"], latency_s]

    def _has_recent_broadcast(self, tick: int) -> bool:
        newest_due = max((stamp for stamp in self._stamps if stamp + self.law.delay <= tick), default=None)
        if newest_due is None:
            return False
        self._stamps = {stamp for stamp in self._stamps if stamp >= newest_due}
        return tick - newest_due < self.silence

    def _note_safety(self, *, is_safe: bool) -> None:
        has_waited = self._controller.tick - self._first_tick >= self.silence
        if is_safe and has_waited:
            fact = f"No usable broadcast is newer than {self.silence * self.law.tick_s:g} s."
            self.warn("silence", f"{fact} The device applies its safe input {self._safe_input.tolist()}.")
        self._is_safe = is_safe


def reading_size(law: LawFile, agent: int) -> int:
    kind = law.exported.design.kind_of(agent)
    Cy = law.exported.kinds[kind.kind].Cy
    return kind.states if Cy is None else int(Cy.shape[-2])
