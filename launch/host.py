"""The process that forks one Dask worker's share of a run's workers, and kills them if that Dask worker dies.

Its parent is the Dask task `cluster.host_workers`, which sends the jobs and gets back the exit codes.
"""

import os
import threading

from h2coord.common.pipes import Pipes, parent_pipes
from h2coord.common.system import kill_group, raise_open_file_limit
from h2coord.launch.processes import WorkerProcesses


def _die_with(parent: Pipes) -> None:
    parent.receive()  # The parent sends nothing after its order, so this returns when its pipe closes.
    # This process leads a group of its own, with nothing in it but its workers.
    kill_group(os.getpid())


def main() -> None:
    parent = parent_pipes()
    order = parent.receive()
    if not order:  # The parent is already gone.
        return
    jobs, address, start_method = order

    raise_open_file_limit()
    processes = WorkerProcesses(quiet=False)
    processes.start(jobs, start_method)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()

    exit_codes = dict(processes.wait_for_exits(address))
    parent.send(exit_codes)
    threading.Event().wait()  # The parent kills this process.


if __name__ == "__main__":
    main()
