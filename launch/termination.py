"""SIGTERM, as a batch scheduler sends it, ends a script in a way that lets its runs save what they have measured.

Our handler is installed only while a run is going, and only the main thread can install or remove it.
"""

import atexit
import signal
import threading
from collections.abc import Callable

TERMINATED = "The run was interrupted by SIGTERM."
_stops: set[Callable[[], object]] = set()


def stop_on_sigterm(stop: Callable[[], object]) -> None:
    """Have `stop` called if SIGTERM comes before `release`. A handler of the user's own is left alone."""
    _stops.add(stop)
    if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _terminate)


def release(stop: Callable[[], object]) -> None:
    """Undo `stop_on_sigterm`. The last run to end puts the default handler back."""
    _stops.discard(stop)
    is_installed = signal.getsignal(signal.SIGTERM) is _terminate
    if is_installed and not _stops and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _terminate(number: int, frame: object) -> None:
    if not _stops:  # The last run ended in another thread, which could not put the default back.
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    signal.signal(number, signal.SIG_IGN)  # A second SIGTERM must not cut the saving short.
    # Stopping here could wait on a lock that the interrupted code holds. So unwind first, and stop the runs at exit.
    for stop in _stops:
        atexit.register(stop)
    raise SystemExit(128 + number)  # the status that a shell gives for a signal
