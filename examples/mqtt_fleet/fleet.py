"""Three devices behind a lossy relay, and their aggregator. Usage: fleet.py PORT, of an MQTT broker on this machine.

To watch them talk: mosquitto_sub -h 127.0.0.1 -p PORT -t 'fleet/#' -v
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import h2coord

if len(sys.argv) != 2:
    sys.exit(__doc__)
port, here, count, ticks = int(sys.argv[1]), Path(__file__).parent, 3, 120
network = {"downlink": {"loss": "20%", "latency": "50 ms"}}
with tempfile.TemporaryDirectory() as folder, h2coord.relay(f"mqtt://127.0.0.1:{port}", network) as relay:
    law, start = h2coord.export("demo", Path(folder, "law.json"), {"agents.count": count}), time.time() + 2

    def launch(program, port, *more):
        command = [sys.executable, here / program, law, port, start, ticks, *more]
        return subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True)

    programs = [launch("aggregator.py", port), *(launch("device.py", relay.port, agent) for agent in range(count))]
    rounds, *logs = ([json.loads(line) for line in program.communicate()[0].splitlines()] for program in programs)

stamps, inputs = (np.array([[line[key] for line in log] for log in logs]) for key in ("stamp", "u"))
in_step = (stamps == stamps[0]).all(axis=0)
summary = {
    "rounds": rounds[0],
    "averages": relay.messages.downlink,
    "largest input": np.abs(inputs).max(),
    "ticks on which all use the same average": int(in_step.sum()),
    "largest total of the inputs": np.abs(inputs.sum(axis=0)).max(),
}
print(json.dumps(summary, indent=2))
