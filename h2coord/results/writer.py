"""A run's record, turned into a result and saved."""

import atexit
import os
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.common import system
from h2coord.errors import ScenarioError
from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.folders import MESSAGES, check_destination, has_foreign_messages
from h2coord.results.formats import make_header, readable
from h2coord.results.stored import StoredRun
from h2coord.results.summarise import summarise
from h2coord.results.summary import Traces
from h2coord.scenario.platoon import Platoon
from h2coord.scenario.scenario import Scenario
from h2coord.theory.plant import AssumptionError
from h2coord.theory.riccati import open_loop_rms


@dataclass(frozen=True)
class ResultWriter:
    """Makes and saves the result. The hub holds a copy, to do so if the launcher dies."""

    expected: Expectation
    header: dict[str, Any]
    scenario_toml: str
    traced: list[int]
    """The numbers of the traced agents."""
    platoon: Platoon | None
    out: Path | None
    overwrite: bool
    began_at: float
    """When the launch began, in seconds on the monotonic clock."""
    message_log: Path | None
    """The temporary file to which the hub writes."""

    @classmethod
    def of(cls, scenario: Scenario, out: Path | None, *, overwrite: bool) -> "ResultWriter":
        """Make the writer before the run, and refuse a folder that could not be used after the run."""
        if out:
            check_destination(out, overwrite=overwrite)
            if scenario.options.log_messages and has_foreign_messages(out):
                raise ScenarioError(f"{out / MESSAGES} is not h2coord's. Move it, or name another folder with --out.")
        return cls(
            expected=with_code_warnings(Expectation.of(scenario), scenario),
            header=_header(scenario),
            scenario_toml=readable(scenario.to_toml()),
            traced=scenario.options.trace_agents,
            platoon=scenario.platoon,
            out=out.absolute() if out else None,
            overwrite=overwrite,
            began_at=system.now(),
            message_log=_temporary_file() if scenario.options.log_messages else None,
        )

    def result(self, record: Record) -> StoredRun:
        traces = {**record.traces, **record.close_up, **record.drops, "agents": np.array(self.traced, int)}
        if self.platoon and record.traces:
            traces |= self.platoon.physical(traces["t"], traces["x"], traces["u"], self.traced)
        summary, _ = summarise(self.expected, record, self.began_at)
        return StoredRun(
            self.header, summary, Traces.of(traces), self.scenario_toml, log=record.log, message_log=self.message_log
        )

    def save(self, result: StoredRun) -> None:
        # A run that never started has nothing worth a folder, or worth replacing an earlier result with.
        if self.out and result.timing.startup_s is not None:
            result.store(self.out, overwrite=self.overwrite)
            if self.message_log:
                self.message_log.unlink(missing_ok=True)

    def rescue(self, record: Record) -> None:
        """Save what was measured and say so, in the hub, when no launcher is left to do it."""
        result = self.result(record)
        self.save(result)
        saved = f" What was measured is in {result.path}." if result.path else ""
        print(f"h2coord: {record.reason or 'The launcher died.'}{saved}", file=sys.stderr)


def _header(scenario: Scenario) -> dict[str, Any]:
    names = [{"states": kind.section.state_names, "inputs": kind.section.input_names} for kind in scenario.kinds]
    header = make_header("run", scenario.name)
    header |= readable(names[0])  # The first kind's names are at the top, with or without [[kinds]].
    if scenario.fleet.names:
        header["kinds"] = readable(names)
    header["open_loop_rms"] = _open_loop_rms(scenario)
    return header


def _temporary_file() -> Path:
    descriptor, name = tempfile.mkstemp(prefix="h2coord-messages-", suffix=".csv")
    os.close(descriptor)
    atexit.register(Path(name).unlink, missing_ok=True)
    return Path(name)


def with_code_warnings(expected: Expectation, scenario: Scenario) -> Expectation:
    """Add the warnings about the user's code. Call this once the run is planned, which is when that code is read."""
    code_warnings = [warning for plugin in scenario.plugins for warning in plugin.warnings]
    return replace(expected, warnings=[*expected.warnings, *code_warnings])


def _open_loop_rms(scenario: Scenario) -> list[float] | None:
    """Return the RMS that each state would have with no control, over the traced agents taken together."""
    intensity = scenario.fleet.intensity
    traced = scenario.options.trace_agents
    if len(scenario.kinds) > 1 or not traced or not scenario.plant.suits_paper:
        return None
    try:
        # `open_loop_rms` is for unit noise, and `intensity` is σ².
        return [float(np.sqrt(intensity[traced].mean()) * size) for size in open_loop_rms(scenario.plant)]
    except AssumptionError:  # The RMS serves only one figure of the report.
        return None
