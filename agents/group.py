"""Agents stepped together as one array: plant, predictor and feedback. No socket and no clock.

No agent's column is ever computed from another's. They meet only in the broadcasts.
"""

from collections import deque
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from h2coord.agents.custom import CustomParts, Parts
from h2coord.agents.laws import LAWS, Rows, tick_matrix
from h2coord.agents.meter import Meter
from h2coord.agents.noise import Noise
from h2coord.wire.codec import INDEX, Floats, Indices, unpack
from h2coord.wire.messages import Grant, Measurement, Setup

# Noise is drawn and costs are measured a tape at a time, so that a small group pays for few calls a tick.
TAPE_TICKS = 128
TAPE_VALUES = 2**17


class _Slab(NamedTuple):
    """One tick's array, and views of it that are made once."""

    whole: Floats
    inputs: Floats
    outputs: Floats
    report: Floats
    x: Floats
    f: Floats
    g: Floats


class _Broadcast(NamedTuple):
    due: int
    stamp: int
    average: Floats
    basis: Floats
    to: Indices | None


class AgentGroup:
    def __init__(self, setup: Setup, parts: Parts, tick: int = 0) -> None:
        self._setup = setup
        self._rows = rows = Rows(*np.shape(setup.dynamics.Bu))
        self._law = LAWS.get(setup.law, LAWS["optimal"])
        self._custom = CustomParts(setup, rows, parts) if setup.variants or setup.law not in LAWS else None
        self._holding = tick_matrix(rows, setup.dynamics, self._law, None)
        self._controlling = tick_matrix(rows, setup.dynamics, self._law, np.array(setup.gain))
        step = np.array(setup.dynamics.A) if self._law.predicts else np.eye(rows.n)
        self._predictor = lru_cache(maxsize=64)(partial(np.linalg.matrix_power, step))

        length = max(1, min(TAPE_TICKS, TAPE_VALUES // (rows.total * setup.size)))
        self._tape = np.zeros((length + 1, rows.total, setup.size))
        signals = (rows.inputs, rows.outputs, rows.report, rows.x, rows.f, rows.g)
        self._slabs = [_Slab(slab, *(slab[signal] for signal in signals)) for slab in self._tape]
        self._noise = Noise(setup.seed, setup.count, setup.first, setup.size, (length, rows.n))
        self._noise.fill(self._tape[:-1, rows.w])
        self._scratch = np.empty((rows.n, setup.size))
        if setup.x0:
            self._slabs[0].x[:] = unpack(setup.x0, setup.size, rows.n).T

        self.tick = self._tape_start = tick
        self._meter = Meter(setup, tick)
        self._inbox: deque[_Broadcast] = deque()
        self._history: dict[int, Floats] = {}
        self._reports: list[Floats] = []
        self._measurements: list[Measurement] = []
        self._unsent_stamp = self._oldest_stamp = tick + -tick % setup.schedule.period
        if self._unsent_stamp == tick:
            self._report(tick, self._slabs[0])

    @property
    def diverged(self) -> bool:
        return self._meter.diverged

    def receive(self, grant: Grant) -> None:
        """Queue broadcasts. None is used before its due tick."""
        n = self._rows.n
        values = unpack(grant.averages, len(grant.stamps), 2 * n)
        averages = values[:, :n]
        bases = averages - values[:, n:] if self._law.predicts else averages
        to = [None] * len(values) if grant.to is None else [_recipients(some) for some in grant.to]
        self._inbox.extend(map(_Broadcast, grant.due, grant.stamps, averages, bases[:, :, None], to))

    def forget(self, floor: int) -> None:
        """Drop own reports that no broadcast can refer to, given that none below `floor` is still to come."""
        if self._inbox:
            floor = min(floor, *(broadcast.stamp for broadcast in self._inbox))
        floor = min(max(floor, self._meter.news.oldest() + 1), self.tick + 1)
        while self._oldest_stamp < floor:
            self._history.pop(self._oldest_stamp, None)
            self._oldest_stamp += self._setup.schedule.period

    def advance(self, until: int) -> None:
        """Step to the tick `until`, or until the loop diverges."""
        meter = self._meter
        while self.tick < until and not meter.diverged:
            tape_end = self._tape_start + len(self._slabs) - 1
            self._step_to(min(until, tape_end, meter.edge))
            if self.tick == meter.edge:
                self.flush()
            if self.tick == tape_end:
                self._measure()
                self._rewind()

    def flush(self) -> None:
        """End the current measurement here."""
        self._measure()
        if self._meter.tick > self._meter.start:
            slab = self._tape[max(self._meter.tick - self._tape_start, 0)]
            self._measurements.append(self._meter.close(slab[self._rows.x], slab[self._rows.u]))

    def take_reports(self) -> tuple[int, Floats]:
        """The first stamp not yet taken, and the reports from it on."""
        stamp, reports = self._unsent_stamp, self._reports
        self._unsent_stamp += len(reports) * self._setup.schedule.period
        self._reports = []
        return stamp, reports[0] if len(reports) == 1 else np.array(reports)

    def take_measurements(self) -> tuple[Measurement, ...]:
        taken = tuple(self._measurements)
        self._measurements.clear()
        return taken

    def _step_to(self, stop: int) -> None:
        schedule, meter, inbox, custom = self._setup.schedule, self._meter, self._inbox, self._custom
        period, delay, control_step = schedule.period, schedule.delay, schedule.control_step
        slabs, start = self._slabs, self._tape_start
        for tick in range(self.tick, stop):
            now, following = slabs[tick - start], slabs[tick - start + 1]
            controls = (tick - delay) % control_step == 0
            while controls and inbox and inbox[0].due <= tick:
                self._take_up(tick, inbox.popleft(), now.g)
            if tick == meter.next_trace:
                meter.note_news()
            if custom and controls and custom.control(tick, now.whole, meter.news):
                controls = False
            (self._controlling if controls else self._holding).dot(now.inputs, following.outputs)
            if custom:
                custom.move(tick, now.whole, following.whole)
            if (tick + 1) % period == 0 and tick + 1 < schedule.ticks:
                self._report(tick + 1, following)
        self.tick = stop

    def _take_up(self, tick: int, broadcast: _Broadcast, g: Floats) -> None:
        _, stamp, average, basis, to = broadcast
        own = self._history.get(stamp)
        if own is None:
            return
        news, weights = self._meter.news, self._meter.weights
        if to is None and news.uniform:
            if stamp > news.stamp:
                news.give_all(tick, stamp, average)
                deviation = self._scratch
                np.subtract(own, np.multiply(basis, weights, deviation), deviation)
                self._predictor(tick - stamp).dot(deviation, g)
        else:
            fresh = news.give(tick, stamp, average, to)
            g[:, fresh] = self._predictor(tick - stamp) @ (own[:, fresh] - basis * weights[fresh])

    def _report(self, stamp: int, slab: _Slab) -> None:
        self._history[stamp] = slab.x - slab.f if self._law.predicts else slab.x.copy()
        self._reports.append(slab.report.dot(self._meter.weights) if self._setup.summed else slab.report.copy())

    def _measure(self) -> None:
        low, high = self._meter.tick - self._tape_start, self.tick - self._tape_start
        if high > low and not self._meter.diverged:
            before, after, rows = self._tape[low:high], self._tape[low + 1 : high + 1], self._rows
            self._meter.add(before[:, rows.x], after[:, rows.u], after[:, rows.z])

    def _rewind(self) -> None:
        self._tape[0, self._rows.carried] = self._tape[-1, self._rows.carried]
        self._noise.fill(self._tape[:-1, self._rows.w])
        self._tape_start = self.tick


def _recipients(packed: bytes | None) -> Indices | None:
    return None if packed is None else np.frombuffer(packed, INDEX).astype(np.intp)
