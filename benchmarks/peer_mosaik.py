"""mosaik: a simulator in its own process for each agent, and the aggregator inside mosaik's, which is fastest."""

import sys
import time
from pathlib import Path

import mosaik_api_v3
import numpy as np
from work import average, finish, make_agent, read_spec


class Member(mosaik_api_v3.Simulator):
    def __init__(self):
        model = {"public": True, "params": ["spec", "number"], "attrs": ["heard", "said"]}
        super().__init__({"type": "time-based", "models": {"Model": model}})

    def create(self, num, model, spec, number):
        self.spec, self.agent = spec, make_agent(spec, number)
        return [{"eid": "it", "type": model}]

    def get_data(self, outputs):
        return {"it": {"said": self.said.tolist()}}


class Agent(Member):
    def step(self, now, inputs, max_advance):
        (heard,) = inputs["it"]["heard"].values()
        self.said = self.agent.step(np.array(heard)) if now else self.agent.first_report()
        return now + 1


class Aggregator(Member):
    def step(self, now, inputs, max_advance):
        reports = [inputs["it"]["heard"][f"Agent-{number}.it"] for number in range(self.spec["count"])]
        self.said = average(reports)
        if now == 1:
            self.began = time.perf_counter()
        if now == self.spec["rounds"]:
            finish(self.spec, time.perf_counter() - self.began, reports)
        return now + 1


def main():
    import mosaik

    spec = read_spec()
    starters = {
        "Agent": {"cmd": "%(python)s peer_mosaik.py %(addr)s", "cwd": str(Path(__file__).parent)},
        "Hub": {"python": "peer_mosaik:Aggregator"},
    }
    config = {"addr": ("127.0.0.1", None), "start_timeout": 60}
    world = mosaik.World(starters, config, skip_greetings=True, configure_logging=False)
    hub = world.start("Hub").Model(spec=spec, number=0)
    for number in range(spec["count"]):
        agent = world.start("Agent").Model(spec=spec, number=number)
        world.connect(agent, hub, ("said", "heard"))
        world.connect(hub, agent, ("said", "heard"), time_shifted=True, initial_data={"said": [0, 0]})
    world.run(until=spec["rounds"] + 1, print_progress=False)


if __name__ == "__main__":
    if sys.argv[1].startswith("{"):
        main()
    else:
        mosaik_api_v3.start_simulation(Agent(), configure_logging=False)
