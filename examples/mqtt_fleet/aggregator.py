"""The fleet's aggregator. Usage: aggregator.py LAW PORT START TICKS, with START in seconds since 1970."""

import json
import sys
import time
from queue import SimpleQueue

from paho.mqtt.client import CallbackAPIVersion, Client

import h2coord

path, port, start, ticks = sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4])
aggregator, inbox = h2coord.Aggregator.load(path), SimpleQueue()
client = Client(CallbackAPIVersion.VERSION2, "aggregator")
client.on_connect = lambda *_: client.subscribe("fleet/report/+")
client.on_message = lambda client, data, message: message.retain or inbox.put(message.payload)
client.connect("127.0.0.1", port)
client.loop_start()

for tick in range(ticks):
    time.sleep(max(start + tick * aggregator.tick_s - time.time(), 0))
    while not inbox.empty():
        try:
            aggregator.receive(inbox.get())
        except h2coord.MessageError as error:
            print(error, file=sys.stderr)
    for average in aggregator.step():
        client.publish("fleet/average", json.dumps(average))
print(json.dumps(aggregator.rounds))
client.disconnect()
client.loop_stop()
