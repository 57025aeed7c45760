"""A Python child process and its parent, joined by private pipes.

Either side sees the other's death as the end of the pipe. Unlike `multiprocessing`, this does not run
the user's main script again, works inside a Dask worker, and leaves no helper process behind.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO, Any

from h2coord.common import system

ONE_BLAS_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
GREETING = b"\0h2coord\n"


class Pipes:
    def __init__(self, reader: IO[bytes], writer: IO[bytes]) -> None:
        self._reader, self._writer = reader, writer
        self._writing = threading.Lock()

    def send(self, message: object) -> None:
        """Dropped if the other side is gone, which `receive` then shows."""
        with self._writing, suppress(OSError, ValueError):
            pickle.dump(message, self._writer, protocol=5)
            self._writer.flush()

    def receive(self) -> Any:
        """None once the other side is gone."""
        try:
            return pickle.load(self._reader)
        except (EOFError, pickle.UnpicklingError, OSError, ValueError):
            return None

    def close(self) -> None:
        for pipe in (self._writer, self._reader):
            with suppress(OSError):
                pipe.close()


class Child(Pipes):
    """The parent's end. With `own_group`, Ctrl-C does not reach the child, and `kill` takes its children too."""

    def __init__(self, module: str, import_path: list[str] | None = None, *, own_group: bool = True) -> None:
        path = [entry or str(os.getcwd()) for entry in sys.path] + (import_path or [])  # noqa: PTH109
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **ONE_BLAS_THREAD, "PYTHONPATH": os.pathsep.join(path)},
            **system.own_group() if own_group else {},
        )
        assert self._process.stdin and self._process.stdout
        super().__init__(self._process.stdout, self._process.stdin)
        self.pid = self._process.pid
        self._own_group = own_group
        self._greeted = False
        self._ending = threading.Lock()

    def receive(self) -> Any:
        # Whatever Python printed as it started, as from sitecustomize, comes before the child's greeting.
        with suppress(OSError, ValueError):
            while not self._greeted and (line := self._reader.readline()):
                self._greeted = line.endswith(GREETING)
                if printed := line.removesuffix(GREETING).rstrip():
                    print(printed.decode(errors="replace"), file=sys.stderr)
        return super().receive()

    def kill(self) -> int:
        """End the child, wait for it, and return its exit code."""
        with self._ending:
            # Until the child has been waited for, its number cannot pass to another process.
            if self._process.returncode is None and self._own_group:
                system.kill_group(self.pid)
            self._process.kill()
            return self._process.wait()


def parent_pipes() -> Pipes:
    """The child's end. Whatever the child prints goes to standard error from here on."""
    system.bind_children()
    nothing = os.open(os.devnull, os.O_RDWR)  # It becomes standard error, if that was closed.
    reader, writer = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    with suppress(OSError):
        os.write(writer.fileno(), GREETING)
    # A forked worker that kept the pipes open would hide this process's death.
    system.after_fork(lambda: [os.dup2(0, pipe.fileno()) for pipe in (reader, writer)])
    return Pipes(reader, writer)


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    return (
        f"was killed by {signal.Signals(-code).name}"
        if -code in set(signal.Signals)
        else f"was killed by signal {-code}"
    )
