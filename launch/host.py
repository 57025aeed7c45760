"""The process that forks one Dask worker's share of the agents. It takes them with it if that worker dies."""

import os
import threading

from h2coord.common.system import kill_group, raise_open_file_limit
from h2coord.launch.pipes import Pipes, parent_pipes
from h2coord.launch.processes import WorkerProcesses


def _die_with(parent: Pipes) -> None:
    parent.receive()
    # This process leads a group of its own, with nothing in it but its workers.
    kill_group(os.getpid())


def main() -> None:
    parent = parent_pipes()
    if not (order := parent.receive()):
        return
    jobs, address, start_method = order
    raise_open_file_limit()
    processes = WorkerProcesses(quiet=False)
    processes.start(jobs, start_method)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    parent.send(dict(processes.wait_for_exits(address)))
    threading.Event().wait()


if __name__ == "__main__":
    main()
