"""The connection to a Dask scheduler: making it, checking that the cluster can run our tasks, and noticing its loss."""

import asyncio
import importlib
import logging
import sys
import warnings
from contextlib import suppress
from typing import Any

from h2coord.common import system
from h2coord.errors import ScenarioError
from h2coord.launch.preflight import require_extra

# How long the scheduler gets to accept the connection, and then to answer each request.
CONNECT_S = 10
ANSWER_S = 30
POLL_S = 0.25
CLOSE_S = 2
TLS_HELP = (
    "For TLS, name your certificate files in DASK_DISTRIBUTED__COMM__TLS__CA_FILE, "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY."
)


def dask() -> Any:
    """Return the module `distributed`. It is imported late, being an extra and slow to import."""
    return importlib.import_module("distributed")


class Cluster:
    """A Dask client whose failures are told in words that the user can act on."""

    def __init__(self, address: str) -> None:
        require_extra("distributed", "cluster", "--cluster")
        self.address = address
        self._demand_task: Any = None
        """The empty task of `_wait_for_a_worker`. Dask drops a task's result once nobody holds its future."""
        logging.getLogger("distributed.client").addFilter(_is_worth_logging)

        # The client is made in two steps. One that fails to connect must be closed too, or it hangs when collected.
        self.client = dask().Client.__new__(dask().Client)
        try:
            with warnings.catch_warnings():
                # `_check_software` refuses the differences that matter.
                warnings.filterwarnings("ignore", "Mismatched versions")
                self.client.__init__(address, set_as_default=False, timeout=CONNECT_S)
        except Exception as error:  # Each of Dask's protocols fails in its own way.
            self.close()
            cause = error.__cause__ or error
            if address.startswith(("tls://", "wss://")):
                why = "no certificates were given" if "ssl_context" in str(error) else _describe(cause)
                raise self._refusal(f"cannot connect ({why}). Check the address. {TLS_HELP}") from None
            raise self._refusal(f"no Dask scheduler answers there ({_describe(cause)}). Check the address.") from None

    def _refusal(self, why: str) -> ScenarioError:
        return ScenarioError(f"--cluster {self.address}: {why}")

    def threads(self) -> dict[str, int]:
        """Return the number of threads of each Dask worker. Raises if the scheduler is lost."""
        if not self.connected:
            raise ConnectionError("it closed the connection")
        return dict(self.client.nthreads(callback_timeout=ANSWER_S))

    @property
    def connected(self) -> bool:
        return bool(self.client.status == "running")

    def describe_loss(self, error: Exception | None = None) -> str:
        why = _describe(error) if error and self.connected else "it closed the connection"
        return f"The Dask scheduler at {self.address} was lost ({why}). Restart it, and run this again."

    def checked_threads(self, patience_s: float | None) -> dict[str, int]:
        """Check the cluster's software, and return `threads`. Raises ScenarioError if the cluster cannot be used.

        If there is no worker, this waits up to `patience_s` for the first. None does not wait.
        """
        try:
            if patience_s is not None and not self.threads():
                self._check_software()
                self._wait_for_a_worker(patience_s)
            self._check_software()
            return self.threads()
        except ScenarioError:
            raise
        except Exception as error:  # A scheduler that is lost fails in many ways.
            raise ScenarioError(self.describe_loss(error)) from None

    def _wait_for_a_worker(self, patience_s: float) -> None:
        # An adaptive cluster starts a worker only for a task, and keeps its last one while that holds a result.
        self._demand_task = self.client.submit(int, pure=False)
        deadline_s = system.now() + patience_s
        while not self.threads():
            if system.now() > deadline_s:
                raise self._refusal(describe_no_workers(patience_s))
            with suppress(Exception):  # Only the worker matters, and not what became of the task.
                self._demand_task.exception(timeout=POLL_S)

    def _check_software(self) -> None:
        """Refuse a cluster with another version of Python or of h2coord.

        This asks without pickles, as those are what another version cannot be trusted to read.
        """
        versions = self.client.sync(self.client.get_versions, packages=["h2coord"], callback_timeout=ANSWER_S)
        local_h2coord = versions["client"]["packages"]["h2coord"]
        local_python = "{}.{}".format(*sys.version_info)
        # Dask's entry "host" describes a worker's machine and its Python. A worker with no such entry is passed over.
        workers = {
            f"the Dask worker {name}": software for name, software in versions["workers"].items() if "host" in software
        }

        for who, software in workers.items():
            remote_python = ".".join(software["host"]["python"].split(".")[:2])
            if remote_python != local_python:
                raise self._refusal(
                    f"{who} runs Python {remote_python}, and this is Python {local_python}. "
                    "Classes travel as bytecode, so use one version on both."
                )

        # The scheduler unpickles each task too.
        processes = {"the Dask scheduler": versions["scheduler"], **workers}
        if not local_h2coord:  # Dask found no version here, so there is none to compare with.
            return
        for who, software in processes.items():
            remote_h2coord = software["packages"]["h2coord"]
            if remote_h2coord != local_h2coord:
                installed = f"h2coord {remote_h2coord}" if remote_h2coord else "no h2coord"
                raise self._refusal(
                    f"{who} has {installed}, and this is h2coord {local_h2coord}. "
                    "Install this version there, and start it again."
                )

    def close(self) -> None:
        with suppress(Exception):  # A scheduler that hangs does not say goodbye.
            self.client.close(timeout=CLOSE_S)


def describe_no_workers(waited_s: float) -> str:
    return (
        f"the cluster had no workers for {waited_s:g} s. "
        "Start some with `dask worker`, or raise run.start_timeout if they are on their way."
    )


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Drop the traceback of its own cancellation, which a client logs if it is closed while it tries to reconnect."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def _describe(error: BaseException) -> str:
    return str(error).rstrip(". ") or type(error).__name__
