"""One device, with a simulated plant. Usage: device.py LAW PORT START TICKS AGENT, with START in seconds since 1970."""

import json
import sys
import time
from pathlib import Path
from queue import SimpleQueue

import numpy as np
from paho.mqtt.client import CallbackAPIVersion, Client

import h2coord

path, port, start, ticks, agent = sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4]), int(sys.argv[5])
controller, law, inbox = h2coord.Controller.load(path, agent), json.loads(Path(path).read_text()), SimpleQueue()
client = Client(CallbackAPIVersion.VERSION2, f"device-{agent}")
client.on_connect = lambda *_: client.subscribe("fleet/average")
client.on_message = lambda client, data, message: message.retain or inbox.put(message.payload)
client.connect("127.0.0.1", port)
client.loop_start()

x, rng = np.zeros(len(law["A"])), np.random.default_rng(agent)
for tick in range(ticks):
    time.sleep(max(start + tick * controller.tick_s - time.time(), 0))
    if report := controller.observe(x):
        client.publish(f"fleet/report/{agent}", json.dumps(report))
    while not inbox.empty():
        try:
            controller.receive(inbox.get())
        except h2coord.MessageError as error:
            print(error, file=sys.stderr)
    u = controller.act()
    print(json.dumps({"tick": tick, "stamp": controller.stamp, "u": u.tolist()}))
    x = law["A"] @ x + law["Bu"] @ u + 0.1 * rng.normal(size=len(x))  # A real device applies u, and measures x.
client.disconnect()
client.loop_stop()
