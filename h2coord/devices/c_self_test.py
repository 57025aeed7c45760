"""The vectors of the C self-test: one short script for all agents, and what `Controller` makes of it for each.

The script has a few rounds, in which broadcasts are early, late, lost, repeated and out of order. Its numbers grow from
round to round, so that limits and triggers of most sizes are met from both sides. Only the ticks on which something
happens are stored, so a long period or delay does not make the file larger.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.devices.c_text import INDENT, braced, number, only_for, reals, struct, wrapped
from h2coord.devices.controller import Controller
from h2coord.devices.exported import DeviceKind, ExportedLaw
from h2coord.devices.messages import Message
from h2coord.errors import ScenarioError
from h2coord.laws.c_form import CForm

FIRST_TICK = 1  # Between two stamps, unless the period is one tick.
# The size of the numbers in each round.
AMPLITUDES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 3.0, 3.0)
EARLY_ROUND = 0
LATE_ROUND = 1
LOST_ROUND = 2
TOTAL_ROUND = 3
FIRST_MISSED_ROUND = 4
GONE_ROUND = 7


def readings_of(kind: DeviceKind) -> int:
    """How many numbers an agent of this kind observes."""
    return int(kind.F_bar.shape[-1] if kind.Cy is None else kind.Cy.shape[-2])


@dataclass(frozen=True)
class ScriptedBroadcast:
    stamp: int
    fields: dict[str, Floats]
    missed: dict[str, Floats | int] | None
    """Its arrays have a number for each state of the largest kind."""
    total: Floats | None
    is_gone: bool


@dataclass(frozen=True)
class ScriptStep:
    """`test_step` of `c/self_test.c`."""

    ticks: int
    reading: Floats | None
    total: Floats | None
    broadcasts: list[ScriptedBroadcast]


class SelfTest:
    def __init__(self, exported: ExportedLaw, form: CForm, *, has_total: bool) -> None:
        self._exported = exported
        self._form = form
        self._rng = np.random.default_rng(0)
        self._steps = self._script(has_total)

    def as_c(self, groups: list[tuple[int, int]]) -> Iterator[str]:
        """The script, and a recording for each of these ranges of agents that are alike."""
        yield f"#define TEST_FIRST_TICK {FIRST_TICK}\n"
        yield "static const test_step test_steps[] = {"
        yield from (wrapped(f"{_step_as_c(step)},", INDENT) for step in self._steps)
        yield "};\n"
        yield "static const test_recording recordings[] = {"
        yield from (only_for(first, last, wrapped(f"{self._recording(first)},", INDENT)) for first, last in groups)
        yield "};"

    def _script(self, has_total: bool) -> list[ScriptStep]:
        design = self._exported.design
        period = design.period
        delay = design.kinds[0].delay
        stamps = [period * (number + 2) for number in range(len(AMPLITUDES))]
        broadcasts = [self._broadcast(number, stamp) for number, stamp in enumerate(stamps)]
        arrivals = defaultdict(list)
        for index, broadcast in enumerate(broadcasts):
            transit = {EARLY_ROUND: -1, LATE_ROUND: delay + 1}.get(index, delay)
            if index != LOST_ROUND:
                arrivals[broadcast.stamp + transit].append(broadcast)
        arrivals[stamps[-1] + delay].append(broadcasts[LATE_ROUND])

        due_ticks = [stamp + delay for stamp in stamps]
        starts = sorted({FIRST_TICK, *stamps, *arrivals, *due_ticks, *(tick + 1 for tick in due_ticks)})
        readings = max(map(readings_of, self._exported.kinds))
        steps = []
        for index, (start, stop) in enumerate(pairwise([*starts, starts[-1] + 1])):
            amplitude = AMPLITUDES[int(np.searchsorted(stamps[:-1], start))]
            reading = None if index % 5 == 3 else self._numbers(readings, amplitude)
            total = self._numbers(design.inputs, amplitude) if has_total and index % 3 == 1 else None
            steps.append(ScriptStep(stop - start, reading, total, arrivals[start]))
        return steps

    def _broadcast(self, round_number: int, stamp: int) -> ScriptedBroadcast:
        design = self._exported.design
        law = self._exported.law
        amplitude = AMPLITUDES[round_number]
        places = law.broadcast_format.slices(design.all_states, design.inputs, design.kinds[0].plan)
        fields = {name: self._numbers(place.stop - place.start, amplitude) for name, place in places.items()}
        total = self._numbers(design.inputs, amplitude) if round_number == TOTAL_ROUND else None
        is_gone = round_number == GONE_ROUND

        examples = self._form.missed_examples(stamp + design.kinds[0].delay)
        example = dict(enumerate(examples, FIRST_MISSED_ROUND)).get(round_number)
        if example is None:
            return ScriptedBroadcast(stamp, fields, None, total, is_gone)
        places = law.told_format.slices(max(kind.states for kind in design.kinds), design.inputs)
        missed = {name: self._numbers(place.stop - place.start, amplitude) for name, place in places.items()}
        return ScriptedBroadcast(stamp, fields, {**missed, **example}, total, is_gone)

    def _numbers(self, size: int, amplitude: float) -> Floats:
        """With few digits, to keep the file short."""
        return np.round(amplitude * self._rng.uniform(-1, 1, size), 4)

    def _recording(self, agent: int) -> str:
        """`test_recording` of `c/self_test.c`."""
        results: list[float] = []
        largest_input = 0.0
        largest_reported = 0.0
        for reported, u in self._play(agent):
            results += [int(bool(reported)), *reported, *u]
            largest_input = max([largest_input, *map(abs, u)])
            largest_reported = max([largest_reported, *map(abs, reported)])
        if not np.isfinite(results).all():
            raise ScenarioError(
                f"The law of agent {agent} overflows in its self-test. Shorten the delay or the period."
            )
        return f"{{{number(largest_input)}, {number(largest_reported)}, (const real[]){braced(results)}}}"

    def _play(self, agent: int) -> Iterator[tuple[list[float], list[float]]]:
        """For the first tick of each step, the numbers of any report, and the inputs."""
        design = self._exported.design.kind_of(agent).of_agent(agent)
        kind = self._exported.kinds[design.kind]
        report_fields = self._exported.law.report_format.slices(design.states, design.inputs)
        controller = Controller(self._exported, agent, tick=FIRST_TICK)
        for step in self._steps:
            reading = None if step.reading is None else step.reading[: readings_of(kind)]
            for tick in range(step.ticks):
                report = controller.observe(reading)
                if tick == 0:
                    for broadcast in step.broadcasts:
                        controller.receive(_as_message(broadcast, agent, design.states))
                u = controller.act(step.total)
                if tick == 0:
                    reported = [value for name in report_fields for value in report[name]] if report else []
                    yield reported, u.tolist()


def _as_message(broadcast: ScriptedBroadcast, agent: int, states: int) -> Message:
    message: Message = {"stamp": broadcast.stamp, **broadcast.fields, "gone": [agent] if broadcast.is_gone else []}
    if broadcast.total is not None:
        message["total"] = broadcast.total
    if broadcast.missed is not None:
        entry = {name: [part] if isinstance(part, int) else part[:states] for name, part in broadcast.missed.items()}
        message["missed"] = {str(agent): entry}
    return message


def _step_as_c(step: ScriptStep) -> str:
    fields = {"ticks": str(step.ticks)}
    if step.reading is not None:
        fields["reading"] = reals(step.reading)
    if step.total is not None:
        fields["total"] = reals(step.total)
    if step.broadcasts:
        fields["broadcast_count"] = str(len(step.broadcasts))
        fields["broadcasts"] = "(const h2coord_broadcast[]){" + ", ".join(map(_broadcast_as_c, step.broadcasts)) + "}"
    return struct(fields)


def _broadcast_as_c(broadcast: ScriptedBroadcast) -> str:
    fields = {"stamp": str(broadcast.stamp)} | {name: braced(part.tolist()) for name, part in broadcast.fields.items()}
    if broadcast.total is not None:
        fields |= {"orders.has_total": "true", "orders.total": braced(broadcast.total.tolist())}
    if broadcast.is_gone:
        fields["orders.is_gone"] = "true"
    if broadcast.missed is not None:
        fields["is_missed"] = "true"
        for name, part in broadcast.missed.items():
            fields[f"missed.{name}"] = str(part) if isinstance(part, int) else braced(part.tolist())
    return struct(fields)
