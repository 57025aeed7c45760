"""Scenarios and helpers that several test files use."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import h2coord
from h2coord.theory.plant import Plant

ROOT = Path(__file__).parent.parent
REFERENCE = Path(__file__).with_name("reference")
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
BEYOND = json.loads((REFERENCE / "beyond.json").read_text())
H2COORD = [sys.executable, "-P", "-m", "h2coord"]

VEHICLE = {
    "A": [[0, 1], [-1, -1]],
    "Bw": [[0], [1]],
    "Bu": [[0], [1]],
    "Cz": [[3, 0], [0, 1], [-1, -1]],
    "Dzu": [[0], [0], [1]],
}
BASE = {
    "plant": VEHICLE,
    "agents": {"count": 4},
    "exchange": {"period": 0.2, "delay": 0.3},
    "run": {"duration": 40, "warmup": 10, "tick": 0.1, "seed": 1, "transport": "inprocess"},
}
ENDLESS = {"run.duration": 10**6, "run.transport": "zmq"}


def scenario(*overrides):
    """Four vehicles in one process, with these overrides laid over in turn."""
    return h2coord.load(BASE, {key: value for some in overrides for key, value in some.items()})


def run(*overrides):
    return h2coord.run(scenario(*overrides))


def random_plant(seed, n=3, m=2):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.2, 1)) * np.eye(n)
    shapes = [(n, rng.integers(1, n + 2)), (n, m), (n + m, n), (n + m, m)]
    return Plant(A, *(rng.normal(size=shape) for shape in shapes))


def matrices(plant):
    return {name: getattr(plant, name) for name in ("A", "Bw", "Bu", "Cz", "Dzu")}


def assert_within_four_errors(result, total=None, agents=None):
    total = result.cost.predicted if total is None else total
    agents = result.agents.predicted if agents is None else agents
    assert abs(result.cost.measured - total) < 4 * result.cost.stderr
    np.testing.assert_array_less(np.abs(result.agents.measured - agents), 4 * result.agents.stderr)


def cli(*arguments, **options):
    return subprocess.run([*H2COORD, *map(str, arguments)], capture_output=True, text=True, timeout=150, **options)


def until(condition, timeout=30):
    """For things that raise no event of their own, such as another program's process or file."""
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, f"still not so after {timeout} s"
        time.sleep(0.01)
    return found


def alive(processes):
    def running(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if running(process)]


# What earlier tests' libraries left running, such as the resource tracker that Dask starts.
INHERITED = []


def descendants():
    return [child for child in psutil.Process().children(recursive=True) if child not in INHERITED]


def missing(what):
    """CI installs everything, so there a test may not skip."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or missing(name)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def assert_accounted_for(messages):
    for counts in (messages["uplink"], messages["downlink"]):
        fates = counts["delivered"] + sum(counts["dropped"].values()) + counts["in_flight"]
        assert counts["sent"] + counts["duplicated"] == fates


class Mosquitto:
    """A broker of the test's own, on loopback."""

    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / f"mosquitto-{self.port}.conf"
        lines = [f"listener {self.port} 127.0.0.1", "set_tcp_nodelay true", f"user {getpass.getuser()}", settings]
        self._config.write_text("\n".join(lines) + "\n")

    def start(self):
        command = [program("mosquitto"), "-c", self._config]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        self.pid = self._process.pid
        until(lambda: any(link.status == "LISTEN" for link in psutil.Process(self._process.pid).net_connections()))

    def kill(self):
        self._process.kill()
        self._process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


def secured_mosquitto(folder, more_settings=""):
    """With TLS and a login. Its certificate is cert.pem in the working folder, which must be `folder`."""
    certificate = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem"
    certificate += " -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([program("openssl"), *certificate.split()], check=True, capture_output=True)
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", "users", "tester", "open-sesame"], check=True)
    settings = f"password_file {folder}/users\ncertfile {folder}/cert.pem\nkeyfile {folder}/key.pem"
    return Mosquitto(folder, f"{settings}\n{more_settings}")
