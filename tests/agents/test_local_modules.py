"""The law that runs is the one in the file."""

import importlib
import os
import sys
import threading
from pathlib import Path

import pytest
import tomli_w
from support import BASE, run

import h2coord

ZMQ = {"run.transport": "zmq", "run.workers": 2}
LAWS = {
    "plain": "import helper\nclass Law:\n    def control(self, seen):\n        return helper.U\n",
    "locked": "import threading\nfrom helper import U\nLOCK = threading.Lock()\n"
    "class Law:\n    def control(self, seen):\n        with LOCK:\n            return U\n",
    "late": "class Law:\n    def control(self, seen):\n        import helper\n        return helper.U\n",
}


def study(folder, u, kind="plain", module="law"):
    """A law whose input is the constant u. Every version has the same size and time."""
    Path(folder).mkdir(exist_ok=True)
    for name, text in {f"{module}.py": LAWS[kind], "helper.py": f"U = {u}\n"}.items():
        Path(folder, name).write_text(text)
        os.utime(Path(folder, name), (1e9, 1e9))
    file = Path(folder, "scenario.toml")
    file.write_text(tomli_w.dumps(BASE | {"exchange": BASE["exchange"] | {"law": f"{module}:Law"}}))
    return file


@pytest.mark.parametrize("kind", LAWS)
@pytest.mark.parametrize(
    "how",
    [{}]
    + [
        pytest.param(ZMQ | more, marks=pytest.mark.slow)
        for more in ({}, {"run.start_method": "spawn"}, {"run.transport": "mqtt"})
    ],
)
def test_each_run_reads_its_own_files(kind, how):
    for folder, u in [("a", 1), ("b", 2), ("b", 3)]:
        assert h2coord.run(study(folder, u, kind), how).traces.u.max() == u
    assert not {"law", "helper"} & sys.modules.keys()


@pytest.mark.slow
@pytest.mark.parametrize("kind", LAWS)
def test_a_clusters_workers_forget_an_earlier_law(kind, cluster):
    for u in (1, 2):
        sweep = h2coord.sweep(study("a", u, kind), {"exchange.delay": [0, 1]}, cluster=cluster.scheduler_address)
        assert list(sweep["total_max"]) == pytest.approx([4 * u] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", LAWS)
def test_a_sweep_sees_an_edit_to_a_helper(kind):
    def sweep(u, **options):
        return h2coord.sweep(study("a", u, kind), {"exchange.delay": [0, 1]}, out="out", jobs=1, **options)

    assert list(sweep(1)["total_max"]) == pytest.approx([4, 4])
    with pytest.raises(h2coord.ScenarioError, match="your own law"):
        sweep(2)


@pytest.mark.parametrize(
    ("key", "method"),
    [("law", "control(self, seen): return {}"), ("aggregator", "combine(self, reports): return [{}, 0], [0, 0]")],
)
def test_a_sweep_sees_that_an_installed_plugin_was_upgraded(key, method, monkeypatch):
    Path("site-packages").mkdir()
    monkeypatch.syspath_prepend("site-packages")

    def sweep(number):
        Path("site-packages/upgraded.py").write_text(f"class Own:\n    def {method.format(number)}\n")
        importlib.invalidate_caches()
        try:
            h2coord.sweep(BASE, {"exchange.delay": [0]}, {f"exchange.{key}": "upgraded:Own"}, out="out", jobs=1)
        finally:
            del sys.modules["upgraded"]

    sweep(1)
    with pytest.raises(h2coord.ScenarioError, match="your own law"):
        sweep(20)


@pytest.mark.parametrize(("kind", "how"), [("plain", {}), ("locked", ZMQ)])
def test_a_local_module_wins_and_leaves_the_installed_one_alone(kind, how):
    assert h2coord.run(study("a", 7, kind, module="tomli_w"), how).traces.u.max() == 7
    assert sys.modules["tomli_w"] is tomli_w


def test_a_module_that_the_user_imported_keeps_its_settings_until_it_is_edited(monkeypatch):
    file = study("a", 1)
    monkeypatch.syspath_prepend(file.parent.absolute())
    try:
        importlib.import_module("law").helper.U = 5
        assert h2coord.run(file).traces.u.max() == 5
        assert h2coord.run(study("a", 2)).traces.u.max() == 2
    finally:
        del sys.modules["law"], sys.modules["helper"]


def test_a_package_with_relative_imports():
    Path("laws").mkdir()
    Path("laws/pid.py").write_text(LAWS["plain"].replace("import helper", "from . import helper"))
    for u, how in [(1, {}), (2, ZMQ)]:
        Path("laws/helper.py").write_text(f"U = {u}")
        assert run(how, {"exchange.law": "laws.pid:Law"}).traces.u.max() == u


def test_a_class_that_cannot_be_sent_is_not_told_to_pass_its_class():
    class Locked:
        lock = threading.Lock()

        def control(self, seen):
            return 0

    for law in (Locked, Locked()):
        with pytest.raises(h2coord.ScenarioError, match="Make that thing in __init__"):
            run(ZMQ, {"exchange.law": law})
