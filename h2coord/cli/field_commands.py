"""`h2coord device` and `h2coord aggregator`. They load no SciPy, so that they start quickly on a small machine."""

import logging
import math
import re
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from h2coord.cli.outcome import Outcome, show_lines
from h2coord.cli.streams import show_logs
from h2coord.devices.messages import whole_argument
from h2coord.devices.programs.aggregator import AggregatorProgram
from h2coord.devices.programs.base import LawFile, Program, Topics, numbers_in
from h2coord.devices.programs.device import DeviceProgram, reading_size
from h2coord.devices.programs.plants import ClassPlant, DevicePlant, SimulatedPlant, StdioPlant
from h2coord.devices.programs.running import run_program
from h2coord.errors import ScenarioError

LEAST_LOG_MEGABYTES = 0.01
LEAST_HANG_S = 2
_SECONDS_BY_UNIT = {"": 1, "s": 1, "ms": 1e-3, "min": 60, "h": 3600}

_LOG = logging.getLogger("h2coord.devices")


@dataclass(frozen=True)
class FieldFlags:
    """The flags that both programs have."""

    broker: str
    topic: str
    log: Path | None
    log_megabytes: float
    duration: str | None

    def run(self, program: Program, greeting: list[str]) -> None:
        duration_s = _seconds("--duration", self.duration)
        if not LEAST_LOG_MEGABYTES <= self.log_megabytes < math.inf:
            raise ScenarioError(f"--log-size {self.log_megabytes:g}: give megabytes, from {LEAST_LOG_MEGABYTES} up.")
        if self.log and "scenario" not in program.law.keys:
            greeting.append("This file of an earlier release lacks what a report needs. Export the law again for that.")
        show_logs()
        _LOG.info(" ".join(greeting))
        if program.law.exported.design.kinds[0].delay == 0:
            fact = "This law has no delay, but a broadcast takes at least a tick, so the total will not be exact."
            _LOG.warning("%s Export it with an exchange.delay of %g s or more.", fact, program.law.tick_s)
        run_program(program, self.broker, self.log, round(self.log_megabytes * 10**6), duration_s)


def device(
    path: Path,
    agent: int,
    flags: FieldFlags,
    *,
    plant: str | None,
    stdio: bool,
    simulate: bool,
    safe_input: str | None,
    silence: str | None,
) -> Outcome:
    if [plant is not None, stdio, simulate].count(True) != 1:
        raise ScenarioError("Say what the device drives, with one of --plant module:Class, --stdio and --simulate.")
    law = LawFile.read(path)
    design = law.exported.design
    topics = Topics(flags.topic)
    agent = whole_argument("--agent", agent, design.count)
    safe = np.zeros(design.inputs) if safe_input is None else numbers_in(safe_input, design.inputs)
    if safe is None:
        raise ScenarioError(f"--safe-input {safe_input}: give {design.inputs} finite number(s), one for each input.")
    silence_s = _seconds("--silence", silence)
    least_silence = law.delay + design.period
    if silence_s is not None and round(silence_s / law.tick_s) < least_silence:
        fix = f"Give {least_silence * law.tick_s:g} s or more."
        raise ScenarioError(f"--silence {silence}: a broadcast gets that old even on a perfect network. {fix}")

    driven: DevicePlant
    if plant is not None:
        driven = ClassPlant(plant, agent)
    else:
        driven = StdioPlant(reading_size(law, agent), law.tick_s) if stdio else SimulatedPlant(law, agent)
    program = DeviceProgram(law, topics, agent, driven, safe, round(silence_s / law.tick_s) if silence_s else None)
    silence_s = program.silence * law.tick_s
    greeting = [
        f"Agent {agent} of the law {law.id}, at a tick of {law.tick_s:g} s.",
        f"With no broadcast newer than {silence_s:g} s it applies {safe.tolist()}, cut to its limits.",
    ]
    if isinstance(driven, ClassPlant):
        limit_s = max(silence_s, LEAST_HANG_S)
        threading.Thread(target=driven.exit_if_hung, args=(limit_s, program.stop), daemon=True).start()
    flags.run(program, greeting)

    counts = {"ticks": program.ticks, "safe_ticks": program.safe_ticks, "bad_readings": program.bad_readings}
    summary = f"Stopped after {program.ticks:,} ticks, {program.safe_ticks:,} of them on the safe input."
    summary += _on_dropped(program)
    data = {"agent": agent, **counts, "failed_inputs": program.failed_inputs, "dropped": program.dropped}
    if program.bad_readings or program.failed_inputs:
        summary += (
            f" The plant gave {program.bad_readings:,} bad readings, and refused {program.failed_inputs:,} inputs."
        )
    if program.is_stuck:
        return Outcome(data, complaint=f"{summary} It did not take the safe input at the end.", status=1)
    # With --stdio, standard output is the plant's.
    return Outcome(data, complaint=summary) if stdio else Outcome(data, show_lines(summary))


def aggregator(path: Path, flags: FieldFlags, forget: str | None) -> Outcome:
    law = LawFile.read(path)
    design = law.exported.design
    program = AggregatorProgram(law, Topics(flags.topic), _seconds("--forget", forget))
    greeting = [
        f"The aggregator of {design.count:,} devices for the law {law.id}, at a tick of {law.tick_s:g} s.",
        f"Unless the broker has kept a set-point, it is {program.total.tolist()} until a number is published to "
        f"{program.topics.total}.",
    ]
    if not law.exported.can_drop_agents:
        greeting.append("Under the law for several kinds or a penalty, nobody makes up for a device that is gone.")
    elif program.forget_s:
        greeting.append(f"A device that is silent for {program.forget_s:g} s is gone.")
    flags.run(program, greeting)

    rounds = ", ".join(f"{count:,} {kind}" for kind, count in program.rounds.items())
    summary = f"Stopped after {program.ticks:,} ticks. Rounds: {rounds}.{_on_dropped(program)}"
    return Outcome({"ticks": program.ticks, "rounds": program.rounds, "dropped": program.dropped}, show_lines(summary))


def _on_dropped(program: Program) -> str:
    counts = ", ".join(f"{count:,} {reason}" for reason, count in program.dropped.items())
    return f" Messages dropped: {counts}." if counts else ""


def _seconds(flag: str, text: str | None) -> float | None:
    """Read a time. A scenario's own parser would load SciPy."""
    if text is None:
        return None
    match = re.fullmatch(r"\s*(\d{1,12}\.?\d*|\.\d+)\s*(|s|ms|min|h)\s*", text)
    if not match or not float(match[1]):
        raise ScenarioError(f"{flag} {text[:40]}: give a time above zero, such as 30 (seconds), 500ms, 10min or 2h.")
    return float(match[1]) * _SECONDS_BY_UNIT[match[2]]
