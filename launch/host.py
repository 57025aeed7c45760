"""The process that forks one Dask worker's share of the agents. It takes them with it if that worker dies."""

import os
import signal
import threading

from h2coord.launch.crew import Crew, raise_open_file_limit
from h2coord.launch.pipes import Pipes, parent_pipes


def _die_with(parent: Pipes) -> None:
    parent.receive()
    # This process leads a group of its own, with nothing in it but its workers.
    os.killpg(os.getpid(), signal.SIGKILL)


def main() -> None:
    parent = parent_pipes()
    if not (order := parent.receive()):
        return
    jobs, address, start_method = order
    raise_open_file_limit()
    crew = Crew(quiet=False)
    crew.start(jobs, start_method)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    parent.send(dict(crew.see_out(address)))
    threading.Event().wait()


if __name__ == "__main__":
    main()
