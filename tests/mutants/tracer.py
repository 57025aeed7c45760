"""Log each line of the source that a test reaches, in any process.

coverage.py saves when a process exits, but a hub and its workers are killed. So this writes each line at once.
"""

import inspect
import os
import sys
import threading
from contextlib import suppress

VARIABLE = "MUTANTS_TRACE"
PACKAGES = tuple(f"/h2coord/{name}/" for name in ("agents", "coordinator", "laws", "theory", "metrics", "devices"))


def start():
    """Every process of a bench calls this as it starts. It does nothing unless the variable names a log."""
    log = os.environ.get(VARIABLE)
    if not log:
        return
    tracers = {}

    def tracer_of(path):
        seen = set()

        def on_line(frame, event, _):
            # Every test imports every module, so only the lines of functions tell tests apart.
            if frame.f_lineno not in seen and frame.f_code.co_flags & inspect.CO_OPTIMIZED:
                seen.add(frame.f_lineno)
                with suppress(OSError), open(log, "a") as file:  # noqa: PTH123
                    file.write(f"{os.getpid()} {frame.f_lineno} {path}\n")
            return on_line

        return on_line if any(package in path for package in PACKAGES) else None

    def on_call(frame, event, _):
        path = frame.f_code.co_filename
        if path not in tracers:
            tracers[path] = tracer_of(path)
        return tracers[path]

    threading.settrace(on_call)
    sys.settrace(on_call)
