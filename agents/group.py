"""Agents stepped together as one array: plant and law. No socket and no clock.

No agent's column is ever computed from another's. They meet only in the broadcasts.
"""

from collections.abc import Callable

import numpy as np

from h2coord.agents.actuators import Actuators
from h2coord.agents.buffer import SignalBuffer
from h2coord.agents.laws import LAWS, law_class
from h2coord.agents.plugins import PluginRunner, Plugins
from h2coord.common.arrays import Floats, Mask
from h2coord.metrics.meter import Meter
from h2coord.wire.codec import pack
from h2coord.wire.messages import Measurement, Setup


class AgentGroup:
    def __init__(self, setup: Setup, plugins: Plugins, on_call: Callable[[], None], tick: int = 0) -> None:
        self._schedule, self._summed = setup.schedule, setup.summed
        self.tick = tick
        self.meter = Meter(setup, tick)
        self.law = law = law_class(setup.law)(setup, tick)
        self._rows = law.rows
        self._custom = (
            PluginRunner(setup, law, self.meter.held, plugins, on_call)
            if setup.variants or setup.law not in LAWS
            else None
        )
        self._holding, self._controlling = law.tick_matrix(controls=False), law.tick_matrix(controls=True)
        self._buffer = SignalBuffer(setup, law.rows, law.learnt, tick)
        has_own_law = self._custom and self._custom.laws
        self._actuators = Actuators(setup, law, self.meter) if has_own_law or Actuators.are_needed(setup) else None
        if self._actuators and self._actuators.private:
            self._actuators.private.observe(tick, self._buffer.array[0])
        self._unsent_stamp = law.next_stamp
        self._reports: list[bytes] = []
        self._silent: list[Mask] = []
        self._measurements: tuple[Measurement, ...] = ()
        self._report()

    def advance(self, until: int) -> None:
        """Step to the tick `until`, or until the loop diverges."""
        meter, buffer = self.meter, self._buffer
        while self.tick < until and not meter.diverged:
            stop = min(until, buffer.end, meter.edge)
            if self.law.triggers:  # What an agent sends depends on the broadcasts that it has had by then.
                stop = min(stop, self.law.next_stamp)
            if self._custom:  # The user's code may raise, and the ticks before that are still measured.
                self._step_in_stages(self.tick + 1)
            elif self._actuators:
                self._step_in_stages(stop)
            else:
                self._step_to(stop)
            self._report()
            if self.tick == meter.edge:
                self.flush()
            if self.tick == buffer.end:
                self._measure()
                buffer.rewind()

    def flush(self) -> None:
        """End the current measurement here."""
        self._measure()
        if self.meter.tick > self.meter.start:
            now = self._buffer.array[max(self.meter.tick - self._buffer.start, 0)]
            self._measurements += (self.meter.close(now[self._rows.x], now[self._rows.u]),)

    def take(self) -> tuple[int, bytes, bytes, tuple[Measurement, ...]]:
        """What there is to send: the first new stamp, the reports from it on, who is silent, and the measurements."""
        silent = np.packbits(self._silent).tobytes() if self._silent else b""
        taken = self._unsent_stamp, b"".join(self._reports), silent, self._measurements
        self._unsent_stamp, self._reports, self._silent, self._measurements = self.law.next_stamp, [], [], ()
        return taken

    def _step_to(self, stop: int) -> None:
        delay, control_step = self._schedule.delay, self._schedule.control_step
        views, start, multiply = self._buffer.views, self._buffer.start, self._buffer.multiply
        law, waiting, now = self.law, self.law.inbox.waiting, views[self.tick - start]
        for tick in range(self.tick, stop):
            holds = (tick - delay) % control_step
            while waiting and not holds and waiting[0][0] <= tick:
                law.take_up(tick, now.learnt)
            inputs, now = now.inputs, views[tick - start + 1]
            multiply(self._holding if holds else self._controlling, inputs, now.outputs)
        self.tick = stop

    def _step_in_stages(self, stop: int) -> None:
        """As `_step_to`, for an input or a plant that is not just the law's matrix."""
        buffer, actuators, custom, rows = self._buffer, self._actuators, self._custom, self._rows
        waiting = self.law.inbox.waiting
        for tick in range(self.tick, stop):
            now, following = buffer.views[tick - buffer.start : tick - buffer.start + 2]
            controls = (tick - self._schedule.delay) % self._schedule.control_step == 0
            while waiting and controls and waiting[0][0] <= tick:
                self.law.take_up(tick, now.learnt)
            if actuators:
                u = actuators.propose(tick, now.whole, controls)
                if custom and custom.laws:
                    self._log_uptakes()  # The user's laws are shown what each agent holds.
                    actuators.overrule(u := custom.control(tick, now.whole, u, actuators.share(tick), controls))
                # The matrix that holds u takes it from the rows in which the meter expects the last tick's.
                last, now.whole[rows.u] = now.whole[rows.u].copy(), actuators.clip(u, now.whole)
                buffer.multiply(self._holding, now.inputs, following.outputs)
                now.whole[rows.u] = last
            else:
                buffer.multiply(self._controlling if controls else self._holding, now.inputs, following.outputs)
            if custom:
                custom.move(tick, now.whole, following.whole)
            if actuators and actuators.private:
                actuators.private.observe(tick + 1, following.whole)
        self.tick = stop

    def _report(self) -> None:
        """Collect the reports that have fallen due."""
        stop = min(self.tick + 1, self._schedule.ticks)
        if self.law.next_stamp < stop:
            reports = self.law.report(self._buffer.array, self._buffer.start, stop)
            if self.law.triggers:
                senders = self.law.choose_senders(self._decide if self._custom and self._custom.decides else None)
                reports = np.where(senders, reports, 0)
                self._silent.append(~senders)
            if self._summed:
                # For a single round, `dot` is the quicker call.
                reports = reports[0].dot(self.law.weights) if len(reports) == 1 else reports @ self.law.weights
            self._reports.append(pack(reports))

    def _decide(self, worth: Floats) -> Mask:
        assert self._custom and self._actuators
        now, share = self._buffer.array[self.tick - self._buffer.start], self._actuators.share(self.tick)
        return self._custom.should_report(self.tick, now, self.law.input(now) + share, share, worth)

    def _log_uptakes(self) -> None:
        if self.law.uptakes:
            (ticks, stamps, averages, takers), self.law.uptakes = zip(*self.law.uptakes, strict=True), []
            self.meter.held.add(ticks, stamps, self.law.x_bar(np.array(averages)), takers)

    def _measure(self) -> None:
        self._log_uptakes()
        low, high = self.meter.tick - self._buffer.start, self.tick - self._buffer.start
        if high > low and not self.meter.diverged:
            before, after, rows = self._buffer.array[low:high], self._buffer.array[low + 1 : high + 1], self._rows
            self.meter.add(before[:, rows.x], after[:, rows.u], after[:, rows.z])
