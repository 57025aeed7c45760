"""All that differs between Linux, macOS and Windows."""

import math
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

# Before Python 3.13, `monotonic` on Windows moves in steps of 15.6 ms. Both clocks are shared by all processes.
now = time.perf_counter if sys.platform == "win32" else time.monotonic
# System libraries on macOS start threads, which a fork does not survive.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
CAN_FORK = sys.platform != "win32"
HAS_UNIX_SOCKETS = sys.platform != "win32"

# Windows waits on at most 64 handles at once. Larger sets are waited on in turns, which together last at most so long.
_HANDLES_A_WAIT = 60
_WAIT_TURNS_S = 0.05
# From the Windows API, for job objects.
_EXTENDED_LIMIT_INFORMATION = 9
_KILL_ON_JOB_CLOSE = 0x2000
_CURRENT_PROCESS = -1
# A lock on Windows also bars readers, so it is put on a byte far past the end of the file.
_LOCKED_BYTE = 2**31 - 2
# macOS reports no hard limit on open files, but refuses more than this.
_MACOS_OPEN_FILES = 10240
# Where there is a hard limit, the soft limit is raised no further than this.
_ENOUGH_OPEN_FILES = 2**16


def cores(proc: Path = Path("/proc/self"), cgroups: Path = Path("/sys/fs/cgroup")) -> int:
    """Count the cores that this process may keep busy, given its affinity and a container's CPU quota."""
    if sys.platform == "linux":
        limits = [len(os.sched_getaffinity(0)), *_cpu_quotas(proc, cgroups)]
        return max(1, math.ceil(min(limits)))
    else:
        return os.cpu_count() or 1


def _cpu_quotas(proc: Path, cgroups: Path) -> Iterator[float]:
    """Yield the quota, in cores, of this process's control group and of each group above that."""
    with suppress(OSError):
        for line in (proc / "cgroup").read_text().splitlines():
            # A line is "id:controllers:group". Only version 1 of control groups names the controllers.
            _, _, controllers_and_group = line.partition(":")
            controllers, _, group = controllers_and_group.partition(":")
            if not controllers:
                yield from _quotas_upwards(cgroups, group, ["cpu.max"])
            elif "cpu" in controllers.split(","):
                yield from _quotas_upwards(cgroups / "cpu", group, ["cpu.cfs_quota_us", "cpu.cfs_period_us"])


def _quotas_upwards(root: Path, group: str, files: list[str]) -> Iterator[float]:
    """Yield the quota of a group and of each above it. Between them, the files hold a quota and then its period."""
    path = Path(group.lstrip("/"))
    for level in (path, *path.parents):
        with suppress(OSError, ValueError):  # No such file, or a quota of "max".
            text = " ".join((root / level / name).read_text() for name in files)
            quota, period = map(int, text.split())
            if quota > 0 and period > 0:  # Version 1 writes -1 for no quota.
                yield quota / period


def wait_for_any(sentinels: Sequence[int], timeout_s: float) -> set[Any]:
    """Wait for one of some processes to end, and return the sentinels of those that have."""
    from multiprocessing.connection import wait

    if sys.platform != "win32" or not sentinels:
        return set(wait(sentinels, timeout_s))
    else:
        groups = [sentinels[first : first + _HANDLES_A_WAIT] for first in range(0, len(sentinels), _HANDLES_A_WAIT)]
        turn_s = min(timeout_s, _WAIT_TURNS_S) / len(groups)
        ended: set[Any] = set()
        for group in groups:
            ended.update(wait(group, turn_s))
        return ended


def is_orphan(parent: int) -> bool:
    """Whether the process that started this one through `multiprocessing` has ended."""
    if sys.platform == "win32":  # There, a process keeps its dead parent's id.
        process = multiprocessing.parent_process()
        return not (process and process.is_alive())
    else:
        return os.getppid() != parent


def own_group() -> dict[str, Any]:
    """Return arguments for `Popen`, so that Ctrl-C does not reach the child, and `kill_group` reaches its children."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    else:
        return {"start_new_session": True}


def kill_group(leader: int) -> None:
    """Kill a process that was started with `own_group`, and its children. It must not have been waited for."""
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(leader, signal.SIGTERM)  # Its children go with it, if it has called `bind_children`.
        else:
            os.killpg(leader, signal.SIGKILL)


def bind_children() -> None:
    """On Windows, make this process's children die with it, by joining a job that only this process holds open."""
    if sys.platform == "win32":
        import ctypes

        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        # JOBOBJECT_EXTENDED_LIMIT_INFORMATION as 32-bit words, of which the fifth holds the flags.
        words = 36 if sys.maxsize > 2**32 else 28  # Its size in a 64-bit and in a 32-bit process.
        limits = (ctypes.c_uint32 * words)(0, 0, 0, 0, _KILL_ON_JOB_CLOSE)
        if kernel.SetInformationJobObject(job, _EXTENDED_LIMIT_INFORMATION, limits, ctypes.sizeof(limits)):
            kernel.AssignProcessToJobObject(job, ctypes.c_void_p(_CURRENT_PROCESS))


def prefer_throughput() -> None:
    """Stop the threads of this process and its later children from interrupting others as they wake.

    That saves context switches.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def unix_socket() -> socket.socket:
    if sys.platform == "win32":
        raise OSError("Windows has no Unix sockets")
    else:
        return socket.socket(socket.AF_UNIX)


def after_fork(in_child: Any) -> None:
    """Have this function called in the child of every later fork."""
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=in_child)


def open_file_limit() -> float:
    """Return the most open files that `raise_open_file_limit` can reach."""
    if sys.platform == "win32":
        return math.inf
    else:
        import resource

        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        return math.inf if hard == resource.RLIM_INFINITY else hard


def raise_open_file_limit() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _MACOS_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _ENOUGH_OPEN_FILES)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def make_room_for_files(newest_descriptor: int) -> None:
    """Raise the limit on open files, but only once half of it is in use. The process may be the user's own."""
    if sys.platform != "win32":
        import resource

        if 2 * newest_descriptor > resource.getrlimit(resource.RLIMIT_NOFILE)[0]:
            raise_open_file_limit()


def try_lock(file: IO[bytes]) -> bool:
    """Lock the file until it is closed. Returns False if another process holds the lock."""
    try:
        if sys.platform == "win32":
            import msvcrt

            position = file.tell()
            file.seek(_LOCKED_BYTE)
            try:
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            finally:
                file.seek(position)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:  # Some network file systems have no locks.
        pass
    return True
