"""What differs by platform. Windows and macOS are stand-ins here, so only our side of each call is checked."""

import math
import multiprocessing
import multiprocessing.connection
import os
import resource
import runpy
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import psutil
import pytest
from support import alive, until

from h2coord.common import system

V1 = "4:memory:/other\n3:cpu,cpuacct:/pod/box\n2:cpuset:/other"
V2 = "0::/pod/box"


def v1(folder, quota):
    return {f"cpu/{folder}/cpu.cfs_quota_us": quota, f"cpu/{folder}/cpu.cfs_period_us": 100_000}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has control groups")
@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        (None, {}, 16),
        (V2, {}, 16),
        (V2, {"pod/box/cpu.max": "max 100000"}, 16),
        (V2, {"pod/box/cpu.max": "250000 100000"}, 3),
        (V2, {"pod/box/cpu.max": "1000 100000"}, 1),
        (V2, {"pod/box/cpu.max": "6400000 100000"}, 16),
        (V2, {"pod/box/cpu.max": "max 100000", "pod/cpu.max": "200000 50000"}, 4),
        (V2, {"pod/box/cpu.max": "200000 100000", "pod/cpu.max": "800000 100000"}, 2),
        (V2, {"pod/other/cpu.max": "100000 100000"}, 16),
        (V2, {"pod/box/cpu.max": "", "pod/cpu.max": "100000 0", "cpu.max": "500000 100000"}, 5),
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        (V1, v1("pod/box", -1), 16),
        (V1, v1("pod/box", 150_000) | v1("other", 100_000), 2),
        (V1, v1("pod/box", -1) | v1("pod", 300_000), 3),
        (V1, v1(".", 400_000), 4),  # A container sees its own group as the root, under the host's name for it.
        (f"{V1}\n0::/", v1("pod/box", 200_000), 2),
        (f"nonsense\n{V2}", {"cpu.max": "200000 100000"}, 2),
    ],
)
def test_cores_within_a_cpu_quota(tmp_path, monkeypatch, groups, files, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(16)))
    if groups:
        (tmp_path / "cgroup").write_text(f"{groups}\n")
    for name, text in files.items():
        (file := tmp_path / "groups" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{text}\n")
    assert system.cores(tmp_path, tmp_path / "groups") == expected


def test_a_group_is_killed_whole():
    wait = "import signal; signal.pause()"
    code = f"import subprocess, sys; subprocess.Popen([sys.executable, '-c', {wait!r}]); {wait}"
    with subprocess.Popen([sys.executable, "-c", code], **system.own_group()) as leader:
        try:
            children = until(psutil.Process(leader.pid).children)
        finally:
            system.kill_group(leader.pid)
    assert leader.returncode == -signal.SIGKILL
    until(lambda: not alive(children))


def test_a_lock_bars_another_process_until_its_file_is_closed(tmp_path):
    def free_for_another():
        code = "from h2coord.common.system import try_lock; print(try_lock(open('lock', 'ab')))"
        return subprocess.check_output([sys.executable, "-c", code], text=True) == "True\n"

    with (tmp_path / "lock").open("ab") as file:
        assert system.try_lock(file)
        assert not free_for_another()
    assert free_for_another()


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(system, "sys", SimpleNamespace(platform="win32"))


@pytest.mark.parametrize(
    ("platform", "expected"),
    [
        ("linux", (time.monotonic, "fork", True, True)),
        ("darwin", (time.monotonic, "spawn", True, True)),
        ("win32", (time.perf_counter, "spawn", False, False)),
    ],
)
def test_each_platforms_choices(monkeypatch, platform, expected):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        found = runpy.run_path(system.__file__)
    assert tuple(found[name] for name in ("now", "START_METHOD", "CAN_FORK", "HAS_UNIX_SOCKETS")) == expected


def test_windows_is_never_asked_to_wait_on_more_than_it_can(windows, monkeypatch):
    def wait(handles, timeout):
        assert len(handles) < 64
        return [handle for handle in handles if handle in (0, 63, 199)]

    monkeypatch.setattr(multiprocessing.connection, "wait", wait)
    assert system.wait_for_any(range(200), 1) == {0, 63, 199}
    assert system.wait_for_any([], 0) == set()


def test_windows_asks_the_parents_handle_and_not_its_id(windows, monkeypatch):
    for living in (True, False):
        parent = SimpleNamespace(is_alive=lambda living=living: living)
        monkeypatch.setattr(multiprocessing, "parent_process", lambda parent=parent: parent)
        assert system.is_orphan(os.getppid()) != living


def test_windows_needs_nothing_that_only_unix_has(windows, monkeypatch):
    for name in ("killpg", "register_at_fork", "sched_getaffinity"):
        monkeypatch.delattr(os, name, raising=False)
    monkeypatch.setitem(sys.modules, "resource", None)
    system.after_fork(print)
    system.raise_open_file_limit()
    assert system.open_file_limit() == math.inf
    assert system.cores() == os.cpu_count()
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as child:
        system.kill_group(child.pid)
        assert child.wait(60) == -signal.SIGTERM


@pytest.mark.parametrize("free", [True, False])
def test_windows_locks_a_byte_that_no_reader_wants(windows, monkeypatch, tmp_path, free):
    def locking(descriptor, mode, count):
        assert os.lseek(descriptor, 0, os.SEEK_CUR) > 2**30
        if not free:
            raise PermissionError

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    with (tmp_path / "lock").open("wb") as file:
        file.write(b"kept")
        assert system.try_lock(file) == free
        assert file.tell() == 4
    assert (tmp_path / "lock").read_bytes() == b"kept"


@pytest.mark.parametrize(("soft", "expected"), [(256, 10240), (20000, 20000)])
def test_macos_gets_as_many_open_files_as_it_allows(monkeypatch, soft, expected):
    asked = []
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (soft, resource.RLIM_INFINITY))
    monkeypatch.setattr(resource, "setrlimit", lambda kind, limits: asked.append(limits))
    system.raise_open_file_limit()
    assert asked == [(expected, resource.RLIM_INFINITY)]
