"""One run, from the hub's side: open the transport, connect the workers, run the clock, and clean up.

This runs in the hub's process, or on a thread of the launcher's if the transport is in-process. A run that fails
still gives a record, with all that was measured until then.
"""

import logging
import shutil
import threading
import traceback
from contextlib import ExitStack, suppress
from dataclasses import replace

import numpy as np

from h2coord.agents.loop import serve, serve_inline
from h2coord.agents.worker import Worker
from h2coord.common import system
from h2coord.common.pipes import Child
from h2coord.coordinator.hub import GOODBYE_S, RunEnded
from h2coord.coordinator.realtime import RealClock
from h2coord.coordinator.virtual import run_virtual
from h2coord.errors import HubLostError
from h2coord.launch.job import Job, WorkerJob
from h2coord.launch.processes import WorkerProcesses
from h2coord.launch.supervisor import Launcher, Supervisor
from h2coord.metrics.record import Record
from h2coord.user_code.loader import PluginError
from h2coord.wire.inprocess import InProcessHub, InProcessWorker
from h2coord.wire.messages import Stop
from h2coord.wire.transport import HubEnd, TransportError
from h2coord.wire.zeromq import ZmqHub

# How long the workers get to end by themselves after a run that did not complete.
HASTY_GOODBYE_S = 0.2
# The workers' last message, by the run's status. Any other status is a failure.
_STOP_FOR_STATUS = {"completed": Stop("done"), "diverged": Stop("stopped"), "interrupted": Stop("stopped")}


def run_hub(job: Job, launcher: Launcher, processes: WorkerProcesses) -> Record:
    """Run the job, and return the final record. The workers have been started already, and are ended here."""
    # Workers in this process overflow when their loop diverges, and that is a result.
    with ExitStack() as cleanup, np.errstate(over="ignore", invalid="ignore"):
        cleanup.callback(processes.dismiss, grace_s=0)
        try:
            end = _open(job, launcher, cleanup)
        except (TransportError, OSError) as error:
            return Record("failed", str(error))
        # The supervisor builds the `Hub` and the recorder, and is their link to the launcher.
        supervisor = Supervisor(job, end, processes, launcher)
        # The workers were started before the transport was open, and wait on a pipe for its address.
        processes.connect(_seen_from_here(end.address))

        status, reason = _run_clock(supervisor)
        run_s = supervisor.elapsed_s

        try:
            # This completes the file of the messages' fates, if they are logged, and raises if it cannot be written.
            supervisor.finish_messages()
        except RunEnded as ending:
            status = ending.status
            reason = ending.reason
        level = logging.INFO if status == "completed" else logging.WARNING
        supervisor.log(level, f"The run ended: {status}. {reason}".strip())
        supervisor.hub.finish(_STOP_FOR_STATUS.get(status, Stop("failed", f"The run failed: {reason}")))
        record = replace(supervisor.take_record(status, reason, first_point=0), run_s=run_s)
        processes.dismiss(GOODBYE_S if status == "completed" else HASTY_GOODBYE_S)
        return record


def _run_clock(supervisor: Supervisor) -> tuple[str, str]:
    """Wait for the workers, and run to the end. Returns the run's status and the reason for it."""
    hub = supervisor.hub
    try:
        hub.assemble()
        if hub.schedule.clock == "real":
            clock = RealClock(hub)
            supervisor.started_at = clock.origin_s
            clock.run()
        else:
            supervisor.started_at = system.now()
            run_virtual(hub)
    except RunEnded as ending:
        return ending.status, ending.reason
    except PluginError as error:
        return "failed", str(error)
    except Exception:  # Our own mistake must not cost the user what was measured.
        return "failed", f"The hub failed:\n{traceback.format_exc()}"
    return "completed", ""


def _open(job: Job, launcher: Launcher, cleanup: ExitStack) -> HubEnd:
    """Open the hub's end of the job's transport. `cleanup` closes it."""
    end: HubEnd
    if job.transport == "inprocess":
        return _open_in_process(job, launcher, cleanup)
    if job.transport == "mqtt":
        from h2coord.wire.mqtt import MqttHub

        broker = job.address or _start_broker(cleanup)
        end = MqttHub(broker, job.setup.run, job.policy.max_frame, job.setup.schedule.timeout_s)
    else:
        assert job.address
        # The private folder for a Unix socket, if the address is one.
        if job.socket_folder:
            job.socket_folder.mkdir(mode=0o700)
            cleanup.callback(shutil.rmtree, job.socket_folder, ignore_errors=True)
        # The hub counts a frame that is too large. Past twice that, ZeroMQ hangs up without reading it.
        end = ZmqHub(job.address, 2 * job.policy.max_frame, job.keys)
    cleanup.callback(end.close)
    return end


def _open_in_process(job: Job, launcher: Launcher, cleanup: ExitStack) -> InProcessHub:
    """On the virtual clock the hub's own thread steps the workers. On the real clock each worker has a thread."""
    end = InProcessHub()
    for worker in job.workers:
        if job.setup.schedule.clock == "virtual":
            serve_inline(end, worker.hello, worker.plugins, launcher.note_progress)
        else:
            thread = threading.Thread(target=_serve_in_thread, args=(InProcessWorker(end), worker), daemon=True)
            thread.start()
            cleanup.callback(thread.join, GOODBYE_S)
    cleanup.callback(end.close)
    return end


def _serve_in_thread(end: InProcessWorker, worker: WorkerJob) -> None:
    with suppress(HubLostError):  # The hub reports the failure.
        # The last argument says whether the worker's parent has died, which a thread need not ask.
        serve(end, worker.hello, Worker(worker.plugins), worker.patience_s, lambda: False)


def _start_broker(cleanup: ExitStack) -> str:
    """Start the embedded MQTT broker, and return its address."""
    # The broker stays in this process's group, so that killing the hub's group ends the broker too.
    broker = Child("h2coord.launch.broker", own_group=False)
    cleanup.callback(broker.close)
    cleanup.callback(broker.kill)
    port = broker.receive()
    if port is None:  # The broker's process has ended.
        raise TransportError("The embedded MQTT broker did not start. Its message is above. Or give run.broker.")
    return f"mqtt://127.0.0.1:{port}"


def _seen_from_here(address: str) -> str:
    """Turn an address on every interface into the loopback address that a local worker can connect to."""
    return address.replace("tcp://0.0.0.0:", "tcp://127.0.0.1:").replace("tcp://[::]:", "tcp://[::1]:")
