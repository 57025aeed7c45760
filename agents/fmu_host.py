"""The process in which a worker's instances of one FMU run. `fmu_process` is the worker's side.

An FMU is native code. It may crash, call exit(), hang, print, or change the working folder. Here none of that touches
the worker, which may be the user's own process, and the worker lives to say which agent's FMU failed.

The worker sends a `Request`, and gets back a list of numbers, or text that says why the call failed. The calls keep
to the standard's order: start values are set before initialisation, and only inputs are set after it.
"""

import ctypes
import os
import shutil
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from h2coord.common import system
from h2coord.common.pipes import Pipes, parent_pipes
from h2coord.user_code.fmu_archive import check_binary, unpack
from h2coord.user_code.loader import FmuError
from h2coord.wire.messages import FmuSetup, FmuVariable

WATCH_S = 0.1
# An error quotes this many of the FMU's last log messages, and this many letters of each.
QUOTED_MESSAGES = 3
QUOTED_LETTERS = 300


class Request(NamedTuple):
    method: str
    """A method of `FmuHost`."""
    arguments: tuple[Any, ...]
    limit_s: float
    """How long the call may take."""


class Instance(ABC):
    """One agent's FMU. The subclasses hold what differs between the versions of FMI."""

    def __init__(self, setup: FmuSetup, slave: Any) -> None:
        self.setup = setup
        self.slave = slave
        """FMPy's object."""

    @abstractmethod
    def initialise(self, time_s: float) -> None: ...

    @abstractmethod
    def step(self, time_s: float, step_s: float) -> None: ...

    @abstractmethod
    def read(self, variable: FmuVariable) -> list[float]: ...

    @abstractmethod
    def free(self) -> None:
        """FMPy's `freeInstance` would also unload the library, which some FMUs do not survive."""

    def write(self, variables: list[FmuVariable], values: list[Any]) -> None:
        """An array takes as many of the values as it has entries."""
        first = 0
        for variable in variables:
            setter = getattr(self.slave, f"set{variable.type}")
            try:
                setter([variable.reference], values[first : first + variable.size])
            except Exception as error:
                raise FmuError(f"It refused a value for {variable.name}: {error}") from None
            first += variable.size

    def state(self) -> list[float]:
        return [value for variable in self.setup.outputs for value in self.read(variable)]


class Fmi2Instance(Instance):
    def __init__(self, setup: FmuSetup, log: "FmuLog", **where: str) -> None:
        from fmpy import calloc, fmi2, free

        super().__init__(setup, fmi2.FMU2Slave(**where))
        callbacks = fmi2.fmi2CallbackFunctions()
        callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(log.add)
        callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
        callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
        # The proxy fills in a message's printf arguments. FMPy has none for some platforms.
        if hasattr(fmi2, "addLoggerProxy"):
            fmi2.addLoggerProxy(ctypes.byref(callbacks))
        self.slave.instantiate(callbacks=callbacks)

    def initialise(self, time_s: float) -> None:
        self.slave.setupExperiment(startTime=time_s)
        self.slave.enterInitializationMode()
        self.slave.exitInitializationMode()

    def step(self, time_s: float, step_s: float) -> None:
        self.slave.doStep(time_s, step_s)

    def read(self, variable: FmuVariable) -> list[float]:
        return list(self.slave.getReal([variable.reference]))

    def free(self) -> None:
        self.slave.fmi2FreeInstance(self.slave.component)


class Fmi3Instance(Instance):
    def __init__(self, setup: FmuSetup, log: "FmuLog", **where: str) -> None:
        from fmpy import fmi3

        super().__init__(setup, fmi3.FMU3Slave(**where))
        self.slave.instantiate(logMessage=log.add)

    def initialise(self, time_s: float) -> None:
        self.slave.enterInitializationMode(startTime=time_s)
        self.slave.exitInitializationMode()

    def step(self, time_s: float, step_s: float) -> None:
        _, wants_to_end, _, _ = self.slave.doStep(time_s, step_s)
        if wants_to_end:
            raise FmuError("It asked to end the simulation. Shorten run.duration, or export it with no stop time.")

    def read(self, variable: FmuVariable) -> list[float]:
        return list(getattr(self.slave, f"get{variable.type}")([variable.reference], variable.size))

    def free(self) -> None:
        self.slave.fmi3FreeInstance(self.slave.component)


class FmuLog:
    """Prints the FMU's log on standard error, and keeps the present call's last messages for an error."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.latest: deque[str] = deque(maxlen=QUOTED_MESSAGES)

    def add(self, *arguments: Any) -> None:
        """In both versions of FMI, the message is the callback's last argument."""
        message = (arguments[-1] or b"").decode(errors="replace").strip()
        self.latest.append(message[:QUOTED_LETTERS])
        print(f"{self._name}: {message}", file=sys.stderr)


class FmuHost:
    def __init__(self, name: str, folder: Path) -> None:
        self.folder = folder
        self.log = FmuLog(name)
        self._instances: dict[int, Instance] = {}
        """By the agent's number."""

    def unpack(self, archive: bytes, setup: FmuSetup) -> None:
        check_binary(archive, setup.version, setup.identifier)
        unpack(archive, self.folder)

    def start(
        self, agent: int, setup: FmuSetup, time_s: float, variables: list[FmuVariable], values: list[Any]
    ) -> list[float]:
        """Make an agent's instance, give these variables their start values, and return its state."""
        make = Fmi2Instance if setup.version == 2 else Fmi3Instance
        instance = make(
            setup,
            self.log,
            guid=setup.token,
            modelIdentifier=setup.identifier,
            unzipDirectory=str(self.folder),
            instanceName=f"agent{agent}",
        )
        self._instances[agent] = instance
        instance.write(variables, values)
        instance.initialise(time_s)
        return instance.state()

    def advance(self, agent: int, time_s: float, step_s: float, inputs: list[list[float]]) -> list[float]:
        """Take a step for each row of inputs, and return the state after the last."""
        instance = self._instances[agent]
        for number, values in enumerate(inputs):
            instance.write(instance.setup.inputs, values)
            instance.step(time_s + number * step_s, step_s)
        return instance.state()

    def finish(self) -> None:
        """Let each instance close its files and return its licence."""
        for instance in self._instances.values():
            with suppress(Exception):  # The run is over, and its result stands.
                instance.slave.terminate()
            instance.free()
        if sys.platform != "win32":  # `os._exit` would lose what the FMU has printed into C's buffers.
            ctypes.CDLL(None).fflush(None)


class FmuServer:
    """Answers the worker. The worker kills this process at the end, and if the worker dies, the process ends itself."""

    def __init__(self, pipes: Pipes, host: FmuHost) -> None:
        self._pipes = pipes
        self._host = host
        self._worker_pid = os.getppid()
        self._running: Request | None = None

    def serve(self) -> NoReturn:
        threading.Thread(target=self._watch, daemon=True).start()
        for fields in iter(self._pipes.receive, None):
            request = Request(*fields)
            self._running = request
            answer = self._answer(request)
            self._running = None
            self._pipes.send(answer)
        self._leave()

    def _answer(self, request: Request) -> list[float] | str:
        logged = self._host.log.latest
        logged.clear()
        try:
            return getattr(self._host, request.method)(*request.arguments) or []
        except Exception as error:  # FMPy raises plain exceptions.
            reason = f"{str(error).rstrip('.')}."
            return f"{reason} Its log says: {' '.join(logged)}" if logged else reason

    def _watch(self) -> None:
        """A call into the FMU cannot be cut short, so another thread reports a call that does not return."""
        last_seen = None
        polls = 0  # These are counted in place of time, so that a pause of the whole process is no hang.
        while os.getppid() == self._worker_pid:
            time.sleep(WATCH_S)
            request = self._running
            polls = polls + 1 if request is last_seen else 0
            last_seen = request
            if request and polls * WATCH_S >= request.limit_s:
                key = "run.timeout" if request.method == "advance" else "run.start_timeout"
                self._pipes.send(f"It has not returned for {request.limit_s:g} s. If it is only slow, raise {key}.")
                break
        self._leave()

    def _leave(self) -> NoReturn:
        shutil.rmtree(self._host.folder, ignore_errors=True)
        system.kill_group(os.getpid())  # Any program that the FMU has started goes too.
        os._exit(1)


def main() -> None:
    pipes = parent_pipes()
    name_and_folder = pipes.receive()
    if name_and_folder:
        FmuServer(pipes, FmuHost(*name_and_folder)).serve()


if __name__ == "__main__":
    main()
