"""The commands `device` and `aggregator` as real processes, over a real broker."""

import json
import os
import re
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from field_fleet import BATTERIES, POWERS, logged_inputs
from support import H2COORD, ROOT, Mosquitto, cli, program, secured_mosquitto, until

import h2coord

TICK = 0.2
SLOW_TICKS = {"run.tick": TICK, "exchange": {"period": 0.4, "delay": 0.4, "forget": 2}}


@pytest.fixture
def launch():
    """Starts a program, whose standard error goes to the file NAME.err."""
    started = []

    def start(name, *arguments, **options):
        with Path(f"{name}.err").open("w") as errors:
            command = [*H2COORD, *map(str, arguments)]
            started.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True, **options))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def said(name, words):
    return Path(f"{name}.err").read_text().count(words)


def publish(broker, topic, payload, *options):
    command = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(broker.port), "-t", topic, "-m", str(payload)]
    subprocess.run([*command, *options], check=True, timeout=30)


def totals_between(first, last):
    """Waits until the logs are past these ticks."""
    until(lambda: max(logged_inputs("logs"), default=0) > last + 2, timeout=90)
    inputs = logged_inputs("logs")
    return np.array([sum(inputs[tick].values()) for tick in range(first, last + 1)])


@pytest.mark.slow
def test_a_fleet_outlives_each_of_its_parts(launch, mosquitto):
    h2coord.export(BATTERIES, "law.json", SLOW_TICKS)
    common = ["law.json", "--broker", mosquitto.url, "--log", "logs"]
    publish(mosquitto, "h2coord/broadcast", "left over", "--retain")

    def start(name):
        role = ["aggregator"] if name == "aggregator" else ["device", "--agent", name, "--simulate"]
        return launch(name, *role, *common)

    def returns_to(total):
        """Within the time to forget and three periods from now, and then for a period."""
        now = int(time.time() / TICK)
        allowed = round((2 + 3 * 0.4) / TICK)
        assert totals_between(now + allowed, now + allowed + 2) == pytest.approx(total, abs=1e-6)

    def connected(names, times=1):
        until(lambda: all(said(name, "Connected") >= times for name in names), timeout=60)

    processes = {name: start(name) for name in (0, 1, "aggregator", 2, 3, 4)}
    connected(processes)
    publish(mosquitto, "h2coord/total", 15)
    returns_to(15)
    publish(mosquitto, "h2coord/total", 11)
    returns_to(11)

    processes.pop(0).kill()
    returns_to(11)
    for name in (1, "aggregator"):
        processes[name].kill()
        processes[name].wait()
        processes[name] = start(name)
        connected([name])
        returns_to(11)

    mosquitto.kill()
    until(lambda: said(2, "applies its safe input"))
    mosquitto.start()
    connected(processes, times=2)
    returns_to(11)

    for process in processes.values():
        process.send_signal(signal.SIGTERM)
    assert [process.wait(timeout=20) for process in processes.values()] == [0] * 5
    assert "1 retained" in processes[2].stdout.read()
    inputs = logged_inputs("logs")
    assert all(abs(u) <= POWERS[agent] for by_agent in inputs.values() for agent, u in by_agent.items())
    assert any(u == POWERS[agent] for by_agent in inputs.values() for agent, u in by_agent.items())
    check_report(inputs)


def check_report(inputs):
    summary = json.loads(cli("report", "logs", "--json").stdout)
    set_points = {}
    for path in Path("logs").glob("aggregator.*.jsonl"):
        entries = list(map(json.loads, path.read_text().split("\n")[1:-1]))
        set_points |= {entry["tick"]: entry["total"][0] for entry in entries if "total" in entry}
        set_points |= {entry["tick"] - 1: entry["total_before"][0] for entry in entries if "total_before" in entry}
    first = min(*inputs, *set_points)
    ((start_s, end_s),) = summary["logs"]["stretches"]
    errors = []
    for tick in range(first + round(start_s / TICK), first + round(end_s / TICK)):
        newest = max(earlier for earlier in set_points if earlier <= tick)
        errors.append(sum(inputs[tick].values()) - set_points[newest])
    assert len(errors) > 0.7 * len(inputs) and Path("logs/report.html").exists()
    assert summary["total"]["rms"] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-9)
    assert summary["total"]["max"] == pytest.approx(np.abs(errors).max(), rel=1e-9)
    assert {"died", "restarted", "reconnected"} <= {event["kind"] for event in summary["events"]}


@pytest.mark.slow
def test_through_a_lossy_relay_the_error_has_the_size_that_a_run_predicts(launch, mosquitto):
    loss = {"uplink": {"loss": 0.3}, "downlink": {"loss": 0.3}}
    keys = {"agents": {"count": 5, "total": 3, "limits": {"low": -2, "high": 2}}, "run.tick": 0.1}
    keys["exchange"] = {"law": "price", "period": 0.1, "delay": 0.3, "forget": 3}
    h2coord.export("demo", "law.json", keys)
    ticks = 300
    with h2coord.relay(mosquitto.url, loss) as relay:
        launch("aggregator", "aggregator", "law.json", "--broker", mosquitto.url)
        for agent in range(5):
            launch(
                agent, "device", "law.json", "--agent", agent, "--simulate", "--broker", relay.address, "--log", "logs"
            )
        until(lambda: said("aggregator", "5 of 5"), timeout=60)
        first = int(time.time() / 0.1) + 10
        measured = np.sqrt(np.mean((totals_between(first, first + ticks - 1) - 3) ** 2))

    run = {"tick": 0.1, "duration": 0.1 * (10 + 10 * ticks), "transport": "inprocess"}
    errors = h2coord.run("demo", keys | {"network": loss, "run": run}).traces.total_peak[10:]
    predicted = np.sqrt(np.mean(errors**2))
    print(f"measured {measured:.3g}, predicted {predicted:.3g}")
    assert predicted / 2 < measured < 2 * predicted


@pytest.mark.slow
def test_with_tls_logins_and_the_documented_acl_a_device_can_write_only_its_own_topic(launch, tmp_path):
    manual = (ROOT / "docs/how-to/field.md").read_text()
    Path("acl").write_text(re.search(r"```text\n(user aggregator.*?)```", manual, re.DOTALL)[1])
    broker = secured_mosquitto(tmp_path, f"acl_file {tmp_path}/acl")
    for user in ("aggregator", "operator", "0", "1"):
        subprocess.run([program("mosquitto_passwd"), "-b", "users", user, "open-sesame"], check=True)
    h2coord.export(BATTERIES, "law.json", SLOW_TICKS)
    common = ["law.json", "--broker", f"mqtts://127.0.0.1:{broker.port}"]

    def login(user, password="open-sesame"):
        variables = {"USERNAME": user, "PASSWORD": password, "CA_FILE": "cert.pem"}
        return os.environ | {f"H2COORD_MQTT_{name}": value for name, value in variables.items()}

    def publish_as(user, total):
        publish(broker, "h2coord/total", total, "--cafile", "cert.pem", "-u", user, "-P", "open-sesame")

    with broker:
        launch("aggregator", "aggregator", *common, env=login("aggregator"))
        launch("honest", "device", *common, "--agent", 0, "--simulate", "--log", "logs", env=login("0"))
        launch("impostor", "device", *common, "--agent", 2, "--simulate", env=login("1"))
        launch("stranger", "device", *common, "--agent", 3, "--simulate", env=login("1", "guess"))
        until(lambda: said("aggregator", "1 of 5") and said("impostor", "Connected"), timeout=60)
        until(lambda: said("stranger", "Check H2COORD_MQTT_USERNAME"))
        publish_as("operator", 2)
        publish_as("1", -2)
        now = int(time.time() / TICK)
        assert totals_between(now + 10, now + 12) == pytest.approx(2)
    assert not said("aggregator", "2 of 5")


@pytest.mark.slow
def test_a_device_drives_a_class_or_a_program_and_leaves_it_safe(launch, mosquitto):
    Path("pump.py").write_text(
        "class Pump:\n"
        "    def __init__(self, agent): self.file = open(f'pump-{agent}.txt', 'w', buffering=1)\n"
        "    def read(self): return 5.0\n"
        "    def apply(self, u): print(u[0], file=self.file)\n"
    )
    h2coord.export(BATTERIES, "law.json", SLOW_TICKS | {"agents.total": 20})
    common = ["law.json", "--broker", mosquitto.url, "--topic", "site/7"]
    launch("aggregator", "aggregator", *common)
    pump = launch("pump", "device", *common, "--agent", 1, "--plant", "pump:Pump", "--safe-input", "-1")
    piped = launch("piped", "device", *common, "--agent", 2, "--stdio", stdin=subprocess.PIPE)
    for line in piped.stdout:
        print("[5.0]", file=piped.stdin, flush=True)
        if json.loads(line)["u"] == [POWERS[2]]:
            break
    piped.stdin.close()
    assert json.loads(piped.stdout.readlines()[-1])["u"] == [0] and piped.wait(timeout=20) == 0

    until(lambda: Path("pump-1.txt").exists() and "5.0" in Path("pump-1.txt").read_text())
    pump.send_signal(signal.SIGTERM)
    assert pump.wait(timeout=20) == 0 and Path("pump-1.txt").read_text().endswith("-1.0\n")


@pytest.mark.slow
def test_a_plant_that_is_slow_hangs_or_refuses_is_named(tmp_path):
    Path("pump.py").write_text(
        "import time\n"
        "class Hanging:\n"
        "    waits = [1000, 0.3]\n"
        "    def read(self): time.sleep(self.waits.pop())\n"
        "    def apply(self, u): print(u[0], flush=True)\n"
        "class Refusing:\n"
        "    def read(self): return 1\n"
        "    def apply(self): pass\n"
    )
    h2coord.export(BATTERIES, "law.json")
    device = ["device", "law.json", "--agent", 0, "--broker", Mosquitto(tmp_path).url, "--safe-input", 1]
    hung = cli(*device, "--plant", "pump:Hanging")
    assert hung.returncode == 1 and hung.stderr.endswith("and exits.\n1.0\n")
    assert "over a tick" in hung.stderr and "read() has not returned" in hung.stderr
    refused = cli(*device, "--plant", "pump:Refusing", "--duration", 0.3)
    assert refused.returncode == 1 and "did not take the safe input" in refused.stderr


@pytest.mark.slow
def test_a_second_copy_of_a_program_stands_back(launch, mosquitto):
    h2coord.export(BATTERIES, "law.json", SLOW_TICKS)
    common = ["law.json", "--broker", mosquitto.url]
    launch("device", "device", *common, "--agent", 0, "--simulate", "--log", "logs")
    launch("first", "aggregator", *common)
    until(lambda: said("first", "1 of 5"), timeout=60)
    for total, options in ((1, ["--retain"]), (2, [])):
        publish(mosquitto, "h2coord/total", total, *options)
        now = int(time.time() / TICK)
        assert totals_between(now + 10, now + 12) == pytest.approx(total)
    launch("second", "aggregator", *common)
    until(lambda: said("second", "This copy waits"), timeout=60)
    now = int(time.time() / TICK)
    assert totals_between(now + 15, now + 25) == pytest.approx(2) and not said("first", "This copy waits")


@pytest.mark.slow
def test_a_program_waits_for_its_broker_and_refuses_bad_flags(tmp_path):
    h2coord.export(BATTERIES, "law.json")
    url = Mosquitto(tmp_path).url  # It is never started.
    device = ["device", "law.json", "--agent", 0, "--broker", url]
    alone = cli(*device, "--simulate", "--duration", "500ms", "--json")
    counts = json.loads(alone.stdout)
    assert alone.returncode == 0 and counts["ticks"] == counts["safe_ticks"] > 0 and "Cannot reach" in alone.stderr
    assert "no delay" not in alone.stderr
    h2coord.export(BATTERIES, "prompt.json", {"exchange.delay": 0})
    assert "This law has no delay" in cli("aggregator", "prompt.json", "--broker", url, "--duration", "0.1").stderr
    for flags, why in [
        ([], "one of --plant"),
        (["--simulate", "--agent", 5], "from 0 to 4"),
        (["--simulate", "--broker", "127.0.0.1"], "give a URL"),
        (["--simulate", "--topic", "a/#"], "no + or #"),
        (["--simulate", "--silence", "0.2"], "0.9 s or more"),
        (["--plant", "nowhere:Pump"], "No module named"),
        (["--plant", "pump.py:Pump"], "no .py"),
    ]:
        refused = cli(*device, *flags)
        assert refused.returncode == 2 and why in refused.stderr
