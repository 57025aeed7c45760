"""True plants that are FMUs.

The standard does not let a co-simulation FMU's state be set once it runs. So the disturbance cannot be added to the
state, as it is for a Python class. It goes in through the FMU's inputs, which take new values a few times in a tick.
`launch.fmu_inputs` works those values out, as gains on [x; u; w].

What the inputs cannot bring about is kept beside the FMU as an *offset*, which moves by the design's A. The agent's
state is the FMU's outputs plus the offset. An x0 that the FMU cannot be given starts in the offset too.
"""

from pathlib import Path
from typing import Any

import numpy as np

from h2coord.agents.fmu_process import FmuProcess
from h2coord.common.arrays import Floats
from h2coord.user_code.fmu_archive import digest_of, is_fmu, read_archive, require_fmpy
from h2coord.user_code.loader import OVERFLOWING, FmuError, Plugins
from h2coord.wire.codec import unpack_stack
from h2coord.wire.messages import FmuSetup, FmuVariable, Schedule, Stack

# A call may take this share of the run's time-out. The worker then names the FMU before the hub gives the worker up.
TIMEOUT_SHARE = 0.7
# A state that was set may come back rounded to single precision.
START_TOLERANCE = 1e-6


class FmuProcesses:
    """A worker's instances of one FMU share a process, unless the FMU allows only one instance in a process."""

    def __init__(self, plugins: Plugins) -> None:
        self._plugins = plugins
        self._all: list[FmuProcess] = []
        self._shared: dict[str, FmuProcess] = {}
        """By the digest of the FMU's file."""

    def for_instance(self, name: str, fmu: FmuSetup) -> FmuProcess:
        if fmu.digest in self._shared:
            return self._shared[fmu.digest]
        archive = self._archive(name, fmu)
        require_fmpy()
        process = FmuProcess(fmu.file)
        self._all.append(process)
        process.call("unpack", archive, fmu, limit_s=TIMEOUT_SHARE * fmu.start_timeout_s)
        if not fmu.once_per_process:
            self._shared[fmu.digest] = process
        return process

    def _archive(self, name: str, fmu: FmuSetup) -> bytes:
        """The FMU came with the worker's job, or else the worker's user must have allowed a copy of the same file."""
        shipped = self._plugins.get(name)
        if isinstance(shipped, bytes):
            return shipped
        allowed = [Path(path) for path in self._plugins if is_fmu(path)]
        for path in allowed:
            archive = read_archive(path)
            if digest_of(archive) == fmu.digest:
                return archive
        differs = "No FMU that this worker allows is the same file as the hub's. " if allowed else ""
        raise FmuError(
            f"{differs}If you trust the FMU, copy it to this machine and start the worker with --allow {fmu.file}"
        )

    def close(self) -> None:
        for process in self._all:
            process.close()


class FmuPlant:
    """One agent's instance of an FMU."""

    def __init__(self, process: FmuProcess, fmu: FmuSetup, agent: int, place: int, schedule: Schedule) -> None:
        """`agent` is the number in the fleet, and `place` is the index among the agents that have this true plant."""
        self._process = process
        self._fmu = fmu
        self._agent = agent
        self._tick_s = schedule.tick_s
        self._limit_s = TIMEOUT_SHARE * schedule.timeout_s
        self._input_gains = _entry(fmu.input_gains, place)
        self._offset_A = _entry(fmu.offset_A, place) if fmu.offset_A else None
        self._offset_noise = _entry(fmu.offset_noise, place) if fmu.offset_noise else None
        self._offset: Floats | None = None

    def start(self, tick: int, x0: Floats, parameters: dict[str, Any]) -> None:
        fmu = self._fmu
        values = [value for variable in fmu.parameters for value in _entries(parameters[variable.name], variable)]
        if fmu.starts:
            values += x0.tolist()
        arguments = (self._agent, fmu, tick * self._tick_s, fmu.parameters + fmu.starts, values)
        state = np.array(self._process.call("start", *arguments, limit_s=TIMEOUT_SHARE * fmu.start_timeout_s))

        if np.allclose(state, x0, rtol=START_TOLERANCE, atol=START_TOLERANCE * np.abs(x0).max() + 1e-12):
            self._offset = None if self._offset_noise is None else np.zeros_like(x0)
        elif not fmu.starts and not state.any() and self._offset_A is not None:
            self._offset = x0.copy()
        else:
            raise FmuError(
                f"It starts from {state.tolist()}, and the agent's initial state is {x0.tolist()}. Name the variables "
                "that set its initial state in `starts`, or give agents.x0 the state that it starts from."
            )

    def advance(self, tick: int, x: Floats, u: Floats, w: Floats) -> Floats:
        """Return the state a tick later, with its disturbance."""
        inputs = self._input_gains @ np.concatenate([x, u, w])  # A row for each substep.
        arguments = (self._agent, tick * self._tick_s, self._tick_s / len(inputs), inputs.tolist())
        state = np.array(self._process.call("advance", *arguments, limit_s=self._limit_s))
        # NaN from a state of ordinary size is the FMU's fault. From an overflowing state, it is a divergence.
        if np.isnan(state).any() and np.abs(x).max() < OVERFLOWING:
            raise FmuError(f"Its outputs went from {x.tolist()} to {state.tolist()}.")
        if self._offset is None or self._offset_A is None:
            return state

        self._offset = self._offset_A @ self._offset
        if self._offset_noise is not None:
            self._offset += self._offset_noise @ w
        state += self._offset
        return state


def _entries(parameter: Any, variable: FmuVariable) -> list[Any]:
    """Return a parameter's values, row by row. Arithmetic gives floats even where the FMU takes integers."""
    entries: list[Any] = np.array(parameter, object).ravel().tolist()
    return [int(entry) for entry in entries] if "Int" in variable.type or variable.type == "Boolean" else entries


def _entry(stack: Stack, place: int) -> Floats:
    """A stack has an entry for each agent, or one for all."""
    entries = unpack_stack(stack)
    entry: Floats = entries[place if len(entries) > 1 else 0]
    return entry
