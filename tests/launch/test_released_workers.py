"""A worker of an earlier release joins today's hub, and gives the same result."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import H2COORD, ROOT, VEHICLE, missing, scenario

import h2coord

LOSSY = {"network.uplink.loss": 0.2, "network.downlink.loss": 0.2}
MIXED = {
    "kinds": [{"count": 2, "plant": VEHICLE}, {"count": 2, "plant": {"A": -1, "Bw": 1, "Bu": 1, "Q": 1, "R": 1}}],
    "plant": None,
    "agents": {"total": 1, "limits": {"high": 1}},
    "exchange.penalty": 2,
    "exchange.trigger": 0.5,
}


def source_of(commit, folder):
    archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
    if archive.returncode:
        missing(f"the commit {commit}, in a whole clone")
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    for name in ("agents", "coordinator", "launch", "netsim"):  # The first release has no such links.
        if not (folder / "h2coord" / name).exists():
            (folder / "h2coord" / name).symlink_to(folder / name)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("commit", "keys"), [("3bda4dc", LOSSY), ("7ce742f", LOSSY | MIXED), ("7ce742f", {"exchange.law": "naive"})]
)
def test_a_released_worker_joins(commit, keys, tmp_path):
    Path("s.toml").write_text(scenario(keys, {"run.transport": "zmq"}).to_toml())
    released = {**os.environ, "PYTHONPATH": str(source_of(commit, tmp_path / "released"))}
    where = [sys.executable, "-c", "import h2coord.agents as a; print(a.__file__)"]
    assert "released" in subprocess.check_output(where, env=released, text=True)

    command = [*H2COORD, "hub", "s.toml", "--json", "--workers=2", "--out=out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as hub:
        try:
            address = hub.stderr.readline().split()[-1]
            subprocess.run([*H2COORD, "worker", address, "--processes=2"], env=released, check=True, timeout=100)
            summary = json.loads(hub.communicate(timeout=60)[0])
        finally:
            hub.kill()
    np.testing.assert_allclose(summary["agents"]["measured"], h2coord.run(scenario(keys)).agents.measured, rtol=1e-9)
