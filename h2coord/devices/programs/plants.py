"""What a device reads and drives: a Python class, a program on standard input and output, or a simulated plant."""

import inspect
import json
import logging
import os
import queue
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from h2coord.common.arrays import Floats
from h2coord.common.stacks import of_agents
from h2coord.devices.programs.base import LawFile, numbers_in
from h2coord.errors import ScenarioError
from h2coord.user_code.loader import current_traceback, import_plugin

MAX_LINE_BYTES = 2**16
# How long the last input may take to reach standard output.
FLUSH_S = 1.0
WATCH_S = 0.1

_LOG = logging.getLogger("h2coord.devices")


class DevicePlant(ABC):
    has_ended = False
    slowest_s = 0.0
    """The longest that a call of the user's code has taken, since the device last reset this."""

    @abstractmethod
    def read(self) -> Any:
        """Return this tick's state or reading, or None if there is none."""

    @abstractmethod
    def apply(self, tick: int, u: Floats) -> None: ...

    def skip(self, u: Floats) -> None:  # noqa: B027
        """Note a tick that passed while this input was still applied."""

    def close(self) -> None:  # noqa: B027
        pass


class ClassPlant(DevicePlant):
    """The user's object, with `read()`, `apply(u)`, and perhaps `close()`."""

    def __init__(self, name: str, agent: int) -> None:
        if ":" not in name or ".py:" in name or "/" in name:
            raise ScenarioError(f"--plant {name[:80]}: name a class as module:Class, with no folder and no .py.")
        self._call: tuple[str, float] | None = None
        """The method that is running, and when it began."""
        sys.path.insert(0, os.getcwd())  # noqa: PTH109  The user's module is looked for where the command is given.
        try:
            plant_class: Any = import_plugin(name)
        except (ModuleNotFoundError, AttributeError) as error:
            raise ScenarioError(f"--plant {name[:80]} could not be imported: {error}.") from None
        except Exception:
            raise ScenarioError(f"--plant {name[:80]} could not be imported:\n{current_traceback()}") from None
        try:
            takes_agent = "agent" in inspect.signature(plant_class).parameters
            self._plant = plant_class(agent=agent) if takes_agent else plant_class()
        except Exception:
            raise ScenarioError(f"--plant {name[:80]} could not be made:\n{current_traceback()}") from None
        if not all(callable(getattr(self._plant, method, None)) for method in ("read", "apply")):
            raise ScenarioError(f"--plant {name[:80]}: give the class the methods read() and apply(u).")

    def read(self) -> Any:
        return self._timed("read")

    def apply(self, tick: int, u: Floats) -> None:
        self._timed("apply", u.copy())

    def close(self) -> None:
        if hasattr(self._plant, "close"):
            self._timed("close")

    def _timed(self, method: str, *arguments: Floats) -> Any:
        began = time.monotonic()
        self._call = (method, began)
        try:
            return getattr(self._plant, method)(*arguments)
        finally:
            self._call = None
            self.slowest_s = max(self.slowest_s, time.monotonic() - began)

    def exit_if_hung(self, limit_s: float, make_safe: Callable[[], None]) -> None:
        """Watch for ever, from another thread. A call cannot be cut short, so one that hangs ends the process."""
        last_seen = None
        polls = 0  # These are counted in place of time, so that a pause of the whole process is no hang.
        while polls * WATCH_S < limit_s or not last_seen:
            time.sleep(WATCH_S)
            call = self._call
            polls = polls + 1 if call is last_seen else 0
            last_seen = call
        fact = f"The plant's {last_seen[0]}() has not returned for {limit_s:g} s."
        _LOG.error("%s The device tries its safe input, and exits.", fact)
        attempt = threading.Thread(target=make_safe, daemon=True)
        attempt.start()
        attempt.join(FLUSH_S)
        os._exit(1)


class StdioPlant(DevicePlant):
    """Takes the newest line of standard input for the reading, and prints each input as a line of JSON.

    Each stream has a thread, so that a peer that stalls does not stall the device.
    """

    def __init__(self, size: int, tick_s: float) -> None:
        self._size = size
        self._tick_s = tick_s
        self._newest: bytes | None = None
        self._unwritten: queue.Queue[bytes | None] = queue.Queue(maxsize=2)
        self._writer = threading.Thread(target=self._write_lines, daemon=True)
        self._writer.start()
        threading.Thread(target=self._read_lines, daemon=True).start()

    def _read_lines(self) -> None:
        # The descriptors are used directly, since Python cannot exit while a thread is inside a buffered stream.
        unfinished = b""
        with suppress(OSError):
            while chunk := os.read(0, MAX_LINE_BYTES):
                *lines, unfinished = (unfinished[-MAX_LINE_BYTES:] + chunk).split(b"\n")
                filled = [line for line in lines if line.strip()]
                if filled:
                    self._newest = filled[-1]
        self.has_ended = True

    def _write_lines(self) -> None:
        with suppress(OSError):
            for line in iter(self._unwritten.get, None):
                os.write(1, line)
        self.has_ended = True

    def read(self) -> Floats | None:
        line, self._newest = self._newest, None
        if line is None or line.strip() == b"null":
            return None
        reading = numbers_in(line, self._size)
        if reading is None:
            raise ValueError(f"the line {line[:60]!r} does not hold {self._size} finite number(s)")
        return reading

    def apply(self, tick: int, u: Floats) -> None:
        entry = {"tick": tick, "time": round(tick * self._tick_s, 6), "u": u.tolist()}
        self._send(json.dumps(entry).encode() + b"\n")

    def _send(self, line: bytes | None) -> None:
        if self._unwritten.full():  # Nobody is reading, and an old input is of no use.
            with suppress(queue.Empty):
                self._unwritten.get_nowait()
        self._unwritten.put_nowait(line)

    def close(self) -> None:
        self._send(None)
        self._writer.join(FLUSH_S)


class SimulatedPlant(DevicePlant):
    """The design's plant, with the scenario's noise and start. A file of an earlier release has neither."""

    def __init__(self, law: LawFile, agent: int) -> None:
        kind = law.exported.design.kind_of(agent)
        place = agent - kind.first
        self._design = design = kind.of_agent(agent)
        Cy = law.exported.kinds[kind.kind].Cy
        self._Cy = np.eye(design.states) if Cy is None else of_agents(Cy, place)
        self._rng = np.random.default_rng(agent)

        self._x = np.zeros(design.states)
        self._noise = np.zeros((design.states, design.states))
        self._reading_noise = np.zeros((len(self._Cy), len(self._Cy)))
        if "simulation" not in law.keys:
            return
        try:
            arrays = {name: np.array(values, float) for name, values in law.keys["simulation"][kind.kind].items()}
            scale = arrays["scale"][place]
            self._noise += scale * of_agents(arrays["noise"], place)
            if "reading_noise" in arrays:
                self._reading_noise += scale * of_agents(arrays["reading_noise"], place)
            if "x0" in arrays:
                self._x += arrays["x0"][place]
        except (KeyError, IndexError, ValueError, TypeError, AttributeError):
            raise ScenarioError('The law\'s "simulation" is damaged. Write it again with `h2coord export`.') from None

    def read(self) -> Floats:
        return self._Cy @ self._x + self._reading_noise @ self._rng.standard_normal(len(self._Cy))

    def apply(self, tick: int, u: Floats) -> None:
        self.skip(u)

    def skip(self, u: Floats) -> None:
        disturbance = self._noise @ self._rng.standard_normal(len(self._x))
        self._x = self._design.A @ self._x + self._design.Bu @ u + disturbance
