"""The commands for a machine that hosts workers. They load no SciPy."""

import sys
from pathlib import Path

from h2coord.agents.loop import serve
from h2coord.agents.worker import Worker
from h2coord.cli.outcome import FAILED, Outcome, show_lines
from h2coord.common.pipes import describe_exit
from h2coord.common.system import START_METHOD, raise_open_file_limit
from h2coord.errors import HubLostError, ScenarioError
from h2coord.launch.job import WorkerJob
from h2coord.launch.processes import WorkerProcesses
from h2coord.wire.connect import connect_worker
from h2coord.wire.keys import make_keys, read_client_keys, warning_if_unencrypted
from h2coord.wire.messages import VERSION, Hello
from h2coord.wire.transport import TransportError


def worker(
    address: str, processes: int, agent: int | None, keys: Path | None, allow: list[str], timeout_s: float
) -> Outcome:
    if agent is not None and processes > 1:
        raise ScenarioError("--agent names one slot, so leave out --processes.")
    warning = warning_if_unencrypted(address)
    if warning:
        print(f"h2coord: Warning: {warning}", file=sys.stderr)
    if allow:  # The allowed modules may be in the current folder.
        sys.path.append(str(Path.cwd()))

    try:
        client_keys = read_client_keys(keys) if keys else None
        connection = connect_worker(address, client_keys)
    except TransportError as error:
        raise ScenarioError(str(error)) from None
    plugins = dict.fromkeys(allow)  # A plug-in that is None is imported by its name.
    hello = Hello(VERSION, agent=agent, rejoin=True)  # A worker started by hand may take over a slot that was lost.
    job = WorkerJob(hello, plugins, timeout_s, client_keys)

    complaint = None
    if processes == 1:
        try:
            # No parent process watches over this worker, so there is none whose death would abandon it.
            serve(connection, hello, Worker(job.plugins), timeout_s, abandoned=lambda: False)
        except HubLostError as error:
            complaint = str(error)
    else:
        # Each process makes its own connection. This one has shown that the address and the keys can be used.
        connection.close()
        complaint = _serve_in_processes(job, address, processes)

    if complaint:
        return Outcome({"status": "failed", "reason": complaint}, status=FAILED, complaint=complaint)
    return Outcome({"status": "completed", "reason": None})


def _serve_in_processes(job: WorkerJob, address: str, processes: int) -> str | None:
    """Run the job in this many processes until all have ended. Returns a complaint if any failed."""
    raise_open_file_limit()
    workers = WorkerProcesses(quiet=False)
    workers.start(dict.fromkeys(range(processes), job), START_METHOD)
    failure_codes = [code for _, code in workers.wait_for_exits(address) if code != 0]
    if not failure_codes:
        return None
    return f"{len(failure_codes)} of {processes} workers failed. The first {describe_exit(failure_codes[0])}."


def keys(folder: Path, clients: list[str]) -> Outcome:
    try:
        made = make_keys(folder, clients)
    except TransportError as error:
        raise ScenarioError(str(error)) from None
    except OSError as error:
        raise ScenarioError(f"Cannot write keys in {folder}: {error.strerror}. Name another folder.") from None

    lines = [
        f"Made keys in {folder} for: {', '.join(made)}." if made else f"{folder} already has those keys.",
        f"A worker's machine needs a folder with hub.key and {clients[0]}.key_secret. Keep hub.key_secret here.",
    ]
    # The hub admits a client by its public NAME.key. `make_keys` does not restore one whose secret is still there.
    barred = [
        f"{name} is barred, as {name}.key is gone. Put it back, or delete {name}.key_secret and repeat this."
        for name in clients
        if not (folder / f"{name}.key").exists()
    ]
    return Outcome({"made": made}, show_lines(*lines), complaint=" ".join(barred) or None)
