"""The worker's side of the process in which an FMU runs. `fmu_host` is the other side, and says why there is one."""

import shutil
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

from h2coord.common.pipes import Child, describe_exit
from h2coord.user_code.loader import FmuError

# How long the instances may take to terminate at the end of a run.
FINISH_S = 2.0


class FmuProcess:
    def __init__(self, name: str) -> None:
        folder = Path(tempfile.mkdtemp(prefix="h2coord-fmu-"))
        # The child has its own process group. So it outlives a run that is killed for long enough to remove the folder.
        self._child = Child("h2coord.agents.fmu_host")
        self._end = weakref.finalize(self, _end, self._child, folder)
        """Runs once: when it is called, or else when this object or the interpreter goes."""
        self._child.send((name, folder))

    def call(self, method: str, *arguments: Any, limit_s: float) -> list[float]:
        """Call a method of `FmuHost`. After a failure the standard allows no further step, so the process is ended."""
        self._child.send((method, arguments, limit_s))
        answer = self._child.receive()
        if isinstance(answer, list):
            return answer
        exit_code = self._end()
        raise FmuError(answer or f"It crashed: its process {describe_exit(exit_code or 0)}.")

    def close(self) -> None:
        if self._end.alive:
            with suppress(FmuError):
                self.call("finish", limit_s=FINISH_S)
            self._end()


def _end(child: Child, folder: Path) -> int:
    exit_code = child.kill()
    child.close()
    shutil.rmtree(folder, ignore_errors=True)
    return exit_code
