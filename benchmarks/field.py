"""One `h2coord aggregator` for many devices. This process plays all the devices, over one connection."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from paho.mqtt.client import CallbackAPIVersion, Client
from relayed import mosquitto, process

import h2coord
from h2coord.devices.programs.base import LawFile

DEVICES = 1000
ROUNDS = 30
WARM_UP_ROUNDS = 4


def field():
    print(f"\nOne aggregator for {DEVICES:,} batteries, at one round a second, with its log")
    parameters = {"kWh": [5 + agent % 11 for agent in range(DEVICES)], "kW": 4, "charge": 50}
    keys = {"agents.parameters": parameters, "agents.total": 3000, "exchange": {"delay": 1}, "run.tick": 1}
    with tempfile.TemporaryDirectory() as folder, mosquitto() as port:
        law = h2coord.export("batteries", Path(folder, "law.json"), keys)
        for silent_share in (0, 0.2):
            command = [sys.executable, "-P", "-m", "h2coord", "aggregator", law, "--log", folder]
            with process(*command, "--broker", f"mqtt://127.0.0.1:{port}", stderr=subprocess.DEVNULL) as aggregator:
                share, mebibytes, heard = play_devices(psutil.Process(aggregator.pid), law, port, silent_share)
            figures = f"{share:.1%} of a core, {mebibytes:.0f} MiB, {heard} broadcasts in {ROUNDS} rounds"
            print(f"  {silent_share:4.0%} of the reports missing: {figures}", flush=True)


def play_devices(aggregator, law, port, silent_share):
    law_id = LawFile.read(law).id
    broadcasts = []
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda client, data, message: broadcasts.append(message)
    client.connect("127.0.0.1", port)
    client.subscribe("h2coord/broadcast")
    client.loop_start()
    for number in range(WARM_UP_ROUNDS + ROUNDS + 1):
        time.sleep(1 - time.time() % 1)
        if number == WARM_UP_ROUNDS:
            busy_before = sum(aggregator.cpu_times()[:2])
            broadcasts.clear()
        elif number == WARM_UP_ROUNDS + ROUNDS:
            break
        stamp = round(time.time())
        for agent in range(DEVICES):
            if (agent + number) % 5 >= 5 * silent_share:
                report = {"agent": agent, "stamp": stamp, "x": [agent % 60 - 30.5], "law": law_id, "sent": time.time()}
                client.publish(f"h2coord/report/{agent}", json.dumps(report))
    share = (sum(aggregator.cpu_times()[:2]) - busy_before) / ROUNDS
    client.disconnect()
    client.loop_stop()
    return share, aggregator.memory_info().rss / 2**20, len(broadcasts)
