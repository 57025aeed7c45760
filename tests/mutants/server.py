"""Run pytest in a fork of this process, which has loaded the libraries but not h2coord.

Each line of stdin is a request, and each line of stdout is the list of the outcomes of that request's tests.
"""

import ctypes
import importlib
import json
import os
import resource
import select
import signal
import sys
import time
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path

import mutants_tracer
import psutil
import pytest

LIBRARIES = "numpy.testing scipy.linalg scipy.stats scipy.integrate scipy.signal control pandas hypothesis.extra.numpy"
LIBRARIES += " matplotlib.figure msgspec zmq aiomqtt rich.console typer pytest_asyncio"
MEMORY_BYTES = 4 * 2**30
COLLECTION_S = 60
PR_SET_CHILD_SUBREAPER = 36


class Reporter:
    """A pytest plug-in. With `limits`, it runs those tests in that order. Without, it traces all the tests."""

    def __init__(self, pipe, limits):
        self.pipe = pipe
        self.limits = limits

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        if self.limits:
            found = {item.nodeid: item for item in items}
            items[:] = [found[test] for test in self.limits if test in found]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        self.outcome = {"test": item.nodeid, "result": "passed"}
        self.pipe.send(self.outcome | {"result": "hung"})
        log = Path("trace.log").absolute()
        if not self.limits:
            log.write_text("")
            os.environ[mutants_tracer.VARIABLE] = str(log)
            mutants_tracer.start()
        began_s = time.monotonic()
        used_s = sum(os.times()[:4])
        yield
        sys.settrace(None)
        self.outcome["wall_s"] = time.monotonic() - began_s
        self.outcome["cpu_s"] = sum(os.times()[:4]) - used_s
        if not self.limits:
            self.outcome["trace"] = log.read_text().splitlines()
        self.pipe.send(self.outcome)
        if self.limits and self.outcome["result"] == "failed":
            os._exit(0)
        return True

    def pytest_runtest_logreport(self, report):
        if not report.passed and self.outcome["result"] != "failed":
            self.outcome["result"] = report.outcome


def run_pytest(pipe, files, limits):
    os.setsid()
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(os.open("pytest.log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 1)
    os.dup2(1, 2)
    options = ["-m", "not slow", "--tb=no", "-p", "no:cacheprovider", "-p", "no:xdist", "--basetemp=../temporary"]
    code = pytest.main([*options, *files], plugins=[Reporter(pipe, limits)])
    if code in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED, pytest.ExitCode.NO_TESTS_COLLECTED):
        pipe.send(None)


def serve(files, limits):
    ours, theirs = Pipe(duplex=False)
    if os.fork() == 0:
        try:
            run_pytest(theirs, files, limits)
        finally:
            os._exit(0)
    theirs.close()
    # A mutant that stops the imports is blamed on the first test.
    first = next(iter(limits), files[0])
    outcomes = {first: {"test": first, "result": "hung"}}
    last = first
    limit_s = COLLECTION_S
    try:
        while True:
            ready = select.select([ours, sys.stdin], [], [], limit_s)[0]
            if not ready:
                break
            if sys.stdin in ready:
                sys.exit()  # The driver has gone.
            outcome = ours.recv()
            if outcome is None:
                return [outcome for outcome in outcomes.values() if outcome["result"] != "hung"]
            last = outcome["test"]
            outcomes[last] = outcome
            limit_s = limits.get(last, 300)
            if limits and outcome["result"] == "failed":
                break
    except EOFError:
        outcomes[last]["result"] = "failed"
    finally:
        ours.close()
        end_descendants()
    return list(outcomes.values())


def end_descendants():
    while psutil.Process().children():
        for child in psutil.Process().children():
            with suppress(psutil.NoSuchProcess):
                child.kill()
                os.waitpid(child.pid, 0)


if __name__ == "__main__":
    # A hub has a session of its own. This makes it our child once its launcher is dead, so that we can end it.
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for library in LIBRARIES.split():
        importlib.import_module(library)
    assert "h2coord" not in sys.modules
    for line in sys.stdin:
        print(json.dumps(serve(**json.loads(line))), flush=True)
