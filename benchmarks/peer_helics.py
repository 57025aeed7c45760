"""HELICS: a value federate in its own process for each agent, and one for the aggregator."""

import multiprocessing
import time

import helics
import numpy as np
from work import average, finish, make_agent, read_spec

# With the zmq core, HELICS would look a broker's name up as a host, so give addresses and no name.
LISTEN = {"ipc": "", "zmq": "--local_interface=tcp://127.0.0.1"}
CONNECT = {"ipc": "", "zmq": "--broker_address=tcp://127.0.0.1"}


def federate(spec, name):
    info = helics.helicsCreateFederateInfo()
    helics.helicsFederateInfoSetCoreTypeFromString(info, spec["core"])
    helics.helicsFederateInfoSetCoreInitString(info, f"--federates=1 {LISTEN[spec['core']]} {CONNECT[spec['core']]}")
    helics.helicsFederateInfoSetTimeProperty(info, helics.HELICS_PROPERTY_TIME_PERIOD, 1)
    helics.helicsFederateInfoSetFlagOption(info, helics.HELICS_FLAG_UNINTERRUPTIBLE, True)
    member = helics.helicsCreateValueFederate(name, info)
    return member, helics.helicsFederateRegisterGlobalTypePublication(member, name, "raw", "")


def agent(spec, number):
    member, out = federate(spec, f"agent{number}")
    source = helics.helicsFederateRegisterSubscription(member, "hub", "")
    me = make_agent(spec, number)
    helics.helicsFederateEnterExecutingMode(member)
    helics.helicsPublicationPublishBytes(out, me.first_report().tobytes())
    for round_ in range(spec["rounds"]):
        helics.helicsFederateRequestTime(member, 2 * round_ + 2)
        helics.helicsPublicationPublishBytes(out, me.step(np.frombuffer(helics.helicsInputGetBytes(source))).tobytes())
    helics.helicsFederateDisconnect(member)


def main():
    spec = read_spec()
    spawn = multiprocessing.get_context("spawn")
    broker = helics.helicsCreateBroker(spec["core"], "", f"-f {spec['count'] + 1} {LISTEN[spec['core']]}")
    agents = [spawn.Process(target=agent, args=(spec, number), daemon=True) for number in range(spec["count"])]
    for process in agents:
        process.start()
    member, out = federate(spec, "hub")
    sources = [helics.helicsFederateRegisterSubscription(member, f"agent{n}", "") for n in range(spec["count"])]
    helics.helicsFederateEnterExecutingMode(member)
    for round_ in range(spec["rounds"] + 1):
        helics.helicsFederateRequestTime(member, 2 * round_ + 1)
        reports = [np.frombuffer(helics.helicsInputGetBytes(source)) for source in sources]
        if round_ == 1:
            began = time.perf_counter()
        if round_ < spec["rounds"]:
            helics.helicsPublicationPublishBytes(out, average(reports).tobytes())
    finish(spec, time.perf_counter() - began, reports)
    helics.helicsFederateDisconnect(member)
    for process in agents:
        process.join(10)
    helics.helicsBrokerWaitForDisconnect(broker, 10_000)
    helics.helicsCloseLibrary()


if __name__ == "__main__":
    main()
