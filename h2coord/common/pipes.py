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
# The child writes this before its first message, to set its messages apart from whatever it printed earlier.
GREETING = b"\0h2coord\n"


class Pipes:
    """One end of a two-way channel of pickled messages. Any thread may send."""

    def __init__(self, reader: IO[bytes], writer: IO[bytes]) -> None:
        self._reader = reader
        self._writer = writer
        self._writing = threading.Lock()

    def send(self, message: object) -> None:
        """Send a message. It is dropped if the other side is gone, which `receive` then shows."""
        with self._writing, suppress(OSError, ValueError):
            pickle.dump(message, self._writer, protocol=5)
            self._writer.flush()

    def receive(self) -> Any:
        """Wait for the next message. Returns None once the other side is gone."""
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
        # An empty entry of `sys.path` means the current folder.
        path = [entry or os.getcwd() for entry in sys.path]  # noqa: PTH109
        path += import_path or []
        group_options = system.own_group() if own_group else {}
        self._process = subprocess.Popen(
            # -P keeps Python from putting the current folder first on the child's path.
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **ONE_BLAS_THREAD, "PYTHONPATH": os.pathsep.join(path)},
            **group_options,
        )
        assert self._process.stdin and self._process.stdout
        super().__init__(self._process.stdout, self._process.stdin)
        self.pid = self._process.pid
        self._own_group = own_group
        self._greeted = False
        self._ending = threading.Lock()

    def receive(self) -> Any:
        if not self._greeted:
            self._await_greeting()
        return super().receive()

    def _await_greeting(self) -> None:
        """Pass on to standard error whatever Python printed as it started, as from sitecustomize."""
        with suppress(OSError, ValueError):
            while not self._greeted:
                line = self._reader.readline()
                if not line:
                    return
                self._greeted = line.endswith(GREETING)
                printed = line.removesuffix(GREETING).rstrip()
                if printed:
                    print(printed.decode(errors="replace"), file=sys.stderr)

    def kill(self) -> int:
        """End the child, wait for it, and return its exit code."""
        with self._ending:
            # Until the child has been waited for, its number cannot pass to another process.
            if self._process.returncode is None and self._own_group:
                system.kill_group(self.pid)
            self._process.kill()
            return self._process.wait()


def parent_pipes() -> Pipes:
    """Return the child's end. Whatever the child prints goes to standard error from here on."""
    system.bind_children()
    null = os.open(os.devnull, os.O_RDWR)  # This becomes standard error, if that was closed.

    # Move the pipes off standard input and output, where the user's code could read or write them.
    reader = os.fdopen(os.dup(0), "rb")
    writer = os.fdopen(os.dup(1), "wb")
    os.dup2(null, 0)  # Standard input now reads nothing.
    os.dup2(2, 1)  # Standard output now goes to standard error.
    sys.stdout = sys.stderr
    with suppress(OSError):
        os.write(writer.fileno(), GREETING)

    def replace_pipes_by_null() -> None:
        # Descriptor 0 is the null device by now.
        os.dup2(0, reader.fileno())
        os.dup2(0, writer.fileno())

    # A forked worker that kept the pipes open would hide this process's death.
    system.after_fork(replace_pipes_by_null)
    return Pipes(reader, writer)


def describe_exit(code: int) -> str:
    """Say how a process ended, in words that follow its name. A negative code is minus the signal that killed it."""
    if code >= 0:
        return f"exited with status {code}"
    if -code in set(signal.Signals):
        return f"was killed by {signal.Signals(-code).name}"
    return f"was killed by signal {-code}"
