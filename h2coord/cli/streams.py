"""Standard streams that may be closed, full or unread. None of that may cost a command its work."""

import io
import logging
import os
import sys
from typing import Any


class _ForgivingFile(io.FileIO):
    """A file that keeps its first error instead of raising it, and discards whatever is written after that."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        if self.failure:
            return len(data)
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            return len(data)


def guard_streams() -> None:
    """Open any standard stream that is closed, and keep writes to the output streams from raising."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            # This takes the closed stream's descriptor, as the lowest free one. Otherwise the next file to be opened
            # would take it, and get whatever is printed.
            descriptor = os.open(os.devnull, os.O_RDWR)
            os.set_inheritable(descriptor, True)
            setattr(sys, name, os.fdopen(descriptor, mode, encoding="utf-8"))
    _guard_output("stdout")
    _guard_output("stderr")


def _guard_output(name: str) -> None:
    stream = getattr(sys, name)
    if not isinstance(stream, io.TextIOWrapper):
        return
    # A console that cannot show ū should still show the numbers.
    stream.reconfigure(errors="replace")
    # A stream that something else has put in place of sys.__stdout__ or sys.__stderr__ is not wrapped.
    is_original = stream is getattr(sys, f"__{name}__")
    if is_original and not stream.isatty():
        buffer = io.BufferedWriter(_ForgivingFile(stream.fileno(), "w", closefd=False))
        setattr(sys, name, io.TextIOWrapper(buffer, stream.encoding, "replace", line_buffering=True))


def output_failure() -> OSError | None:
    """Return the error that lost some of the standard output, or None if nothing was lost."""
    sys.stdout.flush()
    # A guarded stream has three layers: text, buffer and `_ForgivingFile`. Any other stream may lack them.
    buffer = getattr(sys.stdout, "buffer", None)
    raw = getattr(buffer, "raw", None)
    return raw.failure if isinstance(raw, _ForgivingFile) else None


class _ToStandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # sys.stderr is looked up each time, since the progress bar replaces it while the bar is drawn.
        print(self.format(record), file=sys.stderr, flush=True)


def show_logs() -> None:
    logging.basicConfig(
        format="%(asctime)s %(levelname)s %(message)s",
        datefmt="%H:%M:%S",
        level=logging.INFO,
        handlers=[_ToStandardError()],
    )
