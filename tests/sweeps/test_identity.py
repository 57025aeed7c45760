"""When two sweeps, or two varied values, are the same."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import parts
import psutil
import pytest
from support import BASE

import h2coord
from h2coord.scenario.loading import find_source
from h2coord.scenario.writing import identity
from h2coord.sweeps.grid import Study, make_grid

LAW = """
import dataclasses, enum, functools, logging, threading
import numpy as np
TABLE, LOCK, LOG = np.zeros(5000), threading.Lock(), logging.getLogger(__name__)
TABLE[2500] = 11
class Mode(enum.Enum):
    ON = 12
@functools.cache
def helper(scale=13):
    return scale * TABLE.sum() * 14
@dataclasses.dataclass
class Law:
    gain: float = 15
    names: set = dataclasses.field(default_factory=lambda: {"a", "b", "c"})
    @property
    def bias(self):
        return 16
    def control(self, seen):
        with LOCK:
            return (LOG, Mode.ON, seen.agent in {"x", "y", "z"}) and helper() * self.gain + self.bias + 17
"""


def grid(vary, overrides=None):
    return make_grid(Study(find_source(BASE).overridden(overrides or {}), vary))


def test_any_change_in_the_code_changes_the_fingerprint_and_a_comment_does_not():
    def fingerprint(text):
        Path("law.py").write_text(text)
        return grid({"exchange.delay": [0]}, {"exchange.law": "law:Law"}).fingerprint

    assert len({fingerprint(LAW.replace(str(number), "99")) for number in range(10, 18)}) == 8
    assert fingerprint(LAW) == fingerprint("# A remark.\n" + LAW)


@pytest.mark.slow
def test_the_fingerprint_is_the_same_in_another_process():
    Path("law.py").write_text(LAW)
    script = f"""{LAW}
from h2coord.api.functions import Study, find_source, make_grid
held = Law(Law(lambda: object()), {{object.__name__, "b"}})
held.thing = object()
print(make_grid(Study(find_source({BASE}), {{"exchange.law": ["law:Law", Law, held]}})).fingerprint)
"""
    runs = [os.environ | {"PYTHONHASHSEED": seed} for seed in "12"]
    assert len({subprocess.check_output([sys.executable, "-c", script], env=env) for env in runs}) == 1


def test_values_that_differ_deep_in_an_array_are_told_apart():
    tables = [np.zeros(5000), np.eye(1, 5000, 2500)[0]]
    laws = [parts.Saturated(table) for table in tables]
    assert len(set(grid({"exchange.law": laws}).labels["exchange.law"])) == 2
    assert len({grid({"exchange.delay": [0]}, {"exchange.law": law}).fingerprint for law in laws}) == 2
    weights = grid({"agents": [{"weights": 1 + table} for table in tables]})
    assert len(set(weights.labels["agents"])) == 2


def test_a_sweep_with_no_code_of_the_users_keeps_its_fingerprint():
    assert grid({"exchange.delay": [0, "500 ms"], "agents.weights": [np.ones(4)]}).fingerprint.startswith(
        "0e88bf41b658"
    )


def test_jobs_bounds_the_processes():
    before, counts = set(psutil.Process().children()), []

    def count(*_):
        counts.append(len(set(psutil.Process().children()) - before))

    h2coord.sweep(BASE, {"exchange.delay": [0, 1, 2]}, jobs=1, progress=count)
    assert max(counts) == 1
    with pytest.raises(h2coord.ScenarioError, match="jobs = 0"):
        h2coord.sweep(BASE, {"exchange.delay": [0]}, jobs=0)


def test_only_the_runs_own_count_of_workers_is_left_out_of_a_scenarios_identity():
    def identity_with(keys):
        return identity(h2coord.load(BASE, {"exchange.law": parts.Optimal} | keys).resolved)

    assert identity_with({"run.workers": 2}) == identity_with({"run.workers": 3})
    assert identity_with({"exchange.parameters.workers": 2}) != identity_with({"exchange.parameters.workers": 3})
