"""Strike many runs at seeded random moments, and check what each leaves behind. `make soak` runs this.

Usage: soak.py [RUNS [FIRST_SEED]]
"""

import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import numpy as np
import psutil
from proxy import Proxy
from support import H2COORD, Mosquitto, alive, free_port, until

import h2coord

TIMEOUT_S, HANG_S, AT_ONCE = 4, 60, 4
SETTINGS = {"agents.count": 4, "run.tick": 0.1, "run.duration": 150, "network.downlink.loss": 0.2, "run.workers": 1}
LAWS = {"optimal": {}, "price": {"exchange.law": "price", "agents.total": 1, "agents.limits.high": 0.6}}
SIGNALS = {"kill": signal.SIGKILL, "terminate": signal.SIGTERM, "stop": signal.SIGSTOP, "pause": signal.SIGSTOP}


@cache
def undisturbed(law):
    return h2coord.run("demo", SETTINGS | LAWS[law] | {"run.transport": "inprocess"})


def strike(seed):
    """One run, with a worker of the hub's own and one that is started by hand. Returns what happened."""
    rng = random.Random(seed)
    transport, clock = rng.choice(["zmq", "mqtt"]), rng.choice(["virtual", "virtual", "real"])
    fault = rng.choice([*SIGNALS, "kill", "drop", "drop", "go_deaf"])
    role = rng.choice(["launcher", "hub", "worker", "remote worker"] + ["broker"] * (transport == "mqtt"))
    law = list(LAWS)[seed % len(LAWS)]
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        settings = SETTINGS | LAWS[law]
        settings |= {
            "agents.external": "[3]",
            "run.transport": transport,
            "run.clock": clock,
            "run.speed": 80,
        }
        settings |= {
            "run.timeout": TIMEOUT_S,
            "run.start_timeout": 15,
            "agents.on_lost": rng.choice(["abort", "continue"]),
        }
        roles = {}
        if transport == "mqtt":
            broker = cleanup.enter_context(Mosquitto(folder))
            settings["run.broker"], roles["broker"] = broker.url, psutil.Process(broker.pid)
        else:
            settings["run.listen"] = f"tcp://127.0.0.1:{free_port()}"

        def start(name, *arguments):
            roles[name] = psutil.Popen(
                [*H2COORD, *arguments], cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
            )
            cleanup.enter_context(roles[name])
            cleanup.callback(send, roles[name], signal.SIGKILL)
            return roles[name]

        launcher = start(
            "launcher", "run", "demo", "--out=out", *(f"--set={key}={value}" for key, value in settings.items())
        )
        waiting = launcher.stderr.readline()
        assert waiting.startswith("Waiting"), waiting
        proxy = cleanup.enter_context(Proxy(waiting.split()[-1]))
        roles["hub"], roles["worker"] = launcher.children(recursive=True)
        for name in ("hub", "worker"):
            cleanup.callback(send, roles[name], signal.SIGKILL)
        remote = start("remote worker", "worker", proxy.address, "--agent=3", "--timeout=10")
        # On a busy machine the hub may give up before the worker has started.
        until(lambda: proxy.connections or launcher.poll() is not None, HANG_S)
        # From the handshake to a little past the end.
        time.sleep(rng.uniform(0, 2.2) * (rng.random() < 0.9))
        if fault in SIGNALS:
            send(roles[role], SIGNALS[fault])
            # A stopped launcher is waited for, and holds nothing up.
            if fault == "pause" or (fault, role) == ("stop", "launcher"):
                time.sleep(1 if fault == "pause" else 2 * TIMEOUT_S)
                send(roles[role], signal.SIGCONT)
        else:
            getattr(proxy, fault)()
        said = launcher.communicate(timeout=HANG_S)[1]
        send(remote, signal.SIGCONT)
        said += remote.communicate(timeout=HANG_S)[1]
        until(lambda: not alive([roles["hub"], roles["worker"]]), timeout=10)
        assert "Traceback" not in said, said
        status = check(folder, launcher.returncode, clock, law, said)
        return law, (fault if fault in SIGNALS else "connection"), status


def send(process, number):
    with suppress(psutil.NoSuchProcess):
        process.send_signal(number)


def check(folder, code, clock, law, said):
    if not (folder / "out/result.json").exists():
        assert code != 0, said
        return "nothing stored"
    result, whole = h2coord.load_result(folder / "out"), undisturbed(law)
    expected = {0: ["completed"], 1: ["failed"], 130: ["interrupted", "completed"]}
    assert code < 0 or result.status in expected[code], (code, result.status, said)
    assert result.partial == (result.status != "completed") == bool(result.reason)
    assert result.partial or result.time.reached == result.time.duration
    assert len(result.traces.t) == round(result.time.reached / result.time.tick)
    if clock == "virtual" and not result.events:
        np.testing.assert_allclose(result.traces.x, whole.traces.x[: len(result.traces.t)], atol=1e-9)
        if not result.partial:
            np.testing.assert_allclose(result.cost.measured, whole.cost.measured, rtol=1e-9)
    return "completed without a worker" if result.events and not result.partial else result.status


def attempt(seed):
    try:
        return strike(seed)
    except Exception as error:
        print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
        return "any", "any", "WRONG"


if __name__ == "__main__":
    runs, first = [*map(int, sys.argv[1:]), None, None][:2]
    for name in LAWS:
        undisturbed(name)
    with ThreadPoolExecutor(AT_ONCE) as pool:
        outcomes = Counter(pool.map(attempt, range(first or 0, (first or 0) + (runs or 300))))
    for (law, fault, status), count in sorted(outcomes.items()):
        print(f"{law:9}{fault:12}{status:28}{count}")
    sys.exit(("any", "any", "WRONG") in outcomes)
