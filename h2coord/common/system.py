"""All that differs between Linux, macOS and Windows."""

import math
import multiprocessing
import os
import signal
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


def cores(proc: Path = Path("/proc/self"), cgroups: Path = Path("/sys/fs/cgroup")) -> int:
    """How many this process may keep busy, given its affinity and a container's CPU quota."""
    if sys.platform == "linux":
        return max(1, math.ceil(min([len(os.sched_getaffinity(0)), *_cpu_quotas(proc, cgroups)])))
    else:
        return os.cpu_count() or 1


def _cpu_quotas(proc: Path, cgroups: Path) -> Iterator[float]:
    """Of this process's control group and all above it, in cores. Version 2 has one file, and version 1 has two."""
    with suppress(OSError):
        for line in (proc / "cgroup").read_text().splitlines():
            controllers, _, group = line.partition(":")[2].partition(":")
            if controllers and "cpu" not in controllers.split(","):
                continue
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            for level in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                folder = cgroups / ("cpu" if controllers else "") / level
                with suppress(OSError, ValueError):  # No such file, or "max".
                    quota, period = map(int, " ".join((folder / name).read_text() for name in files).split())
                    if quota > 0 and period > 0:
                        yield quota / period


def wait_for_any(sentinels: Sequence[int], timeout_s: float) -> set[Any]:
    """Those of these processes' sentinels that show an end, waiting for the first."""
    from multiprocessing.connection import wait

    if sys.platform != "win32" or not sentinels:
        return set(wait(sentinels, timeout_s))
    else:
        # Windows waits on at most 64 handles at once.
        groups = [sentinels[first : first + 60] for first in range(0, len(sentinels), 60)]
        return {ended for group in groups for ended in wait(group, min(timeout_s, 0.05) / len(groups))}


def is_orphan(parent: int) -> bool:
    """Whether the process that started this one through `multiprocessing` has ended."""
    if sys.platform == "win32":  # There, a process keeps its dead parent's id.
        process = multiprocessing.parent_process()
        return not (process and process.is_alive())
    else:
        return os.getppid() != parent


def own_group() -> dict[str, Any]:
    """Arguments for `Popen`, so that Ctrl-C does not reach the child, and `kill_group` reaches its children."""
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
        # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, whose fifth word holds the flags, and KILL_ON_JOB_CLOSE.
        limits = (ctypes.c_uint32 * (36 if sys.maxsize > 2**32 else 28))(0, 0, 0, 0, 0x2000)
        if kernel.SetInformationJobObject(job, 9, limits, ctypes.sizeof(limits)):
            kernel.AssignProcessToJobObject(job, ctypes.c_void_p(-1))


def prefer_throughput() -> None:
    """Threads of this process and its later children no longer interrupt others as they wake, which saves switches."""
    if sys.platform == "linux":
        with suppress(OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def after_fork(in_child: Any) -> None:
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=in_child)


def open_file_limit() -> float:
    """The most that `raise_open_file_limit` can reach."""
    if sys.platform == "win32":
        return math.inf
    else:
        import resource

        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        return math.inf if hard == resource.RLIM_INFINITY else hard


def raise_open_file_limit() -> None:
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        # macOS reports no hard limit, but refuses more than 10240.
        wanted = 10240 if hard == resource.RLIM_INFINITY else min(hard, 2**16)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def try_lock(file: IO[bytes]) -> bool:
    """False if another process holds the lock. It lasts until the file is closed."""
    try:
        if sys.platform == "win32":
            import msvcrt

            # A lock there also bars readers, so it is on a byte far past the end.
            position = file.tell()
            file.seek(2**31 - 2)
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
