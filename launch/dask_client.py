"""The line to a Dask scheduler: reaching it, checking that its cluster can run our tasks, and noticing its loss."""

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

CONNECT_S = 10
ANSWER_S = 30
TLS_HELP = (
    "For TLS, name your certificate files in DASK_DISTRIBUTED__COMM__TLS__CA_FILE, "
    "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY."
)


def dask() -> Any:
    """Dask is an extra, and slow to import."""
    return importlib.import_module("distributed")


class Cluster:
    def __init__(self, address: str) -> None:
        require_extra("distributed", "cluster", "--cluster")
        self.address = address
        self._summons: Any = None
        logging.getLogger("distributed.client").addFilter(_is_news)
        # Made in two steps, since a client that fails to connect must be closed too, or it hangs when collected.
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
        """Of each Dask worker. Raises if the scheduler is lost."""
        if not self.connected:
            raise ConnectionError("it closed the connection")
        return dict(self.client.nthreads(callback_timeout=ANSWER_S))

    @property
    def connected(self) -> bool:
        return bool(self.client.status == "running")

    def loss(self, error: Exception | None = None) -> str:
        why = _describe(error) if error and self.connected else "it closed the connection"
        return f"The Dask scheduler at {self.address} was lost ({why}). Restart it, and run this again."

    def muster(self, patience_s: float | None) -> dict[str, int]:
        """As `threads`, once they are checked. Given patience, it waits that long for a first worker."""
        try:
            if patience_s is not None and not self.threads():
                self._check_software()
                self._summon(patience_s)
            self._check_software()
            return self.threads()
        except ScenarioError:
            raise
        except Exception as error:  # A scheduler that is lost fails in many ways.
            raise ScenarioError(self.loss(error)) from None

    def _summon(self, patience_s: float) -> None:
        # An adaptive cluster starts a worker only for a task, and keeps its last one while that holds a result.
        self._summons = self.client.submit(int, pure=False)
        deadline_s = system.now() + patience_s
        while not self.threads():
            if system.now() > deadline_s:
                raise self._refusal(no_workers(patience_s))
            with suppress(Exception):  # Only the worker matters, and not what became of the task.
                self._summons.exception(timeout=0.25)

    def _check_software(self) -> None:
        """Asks without pickles, as those are what another Python or h2coord cannot be trusted to read."""
        ask = self.client.sync
        found = ask(self.client.get_versions, packages=["h2coord"], callback_timeout=ANSWER_S)
        ours, python = found["client"]["packages"]["h2coord"], "{}.{}".format(*sys.version_info)
        workers = {f"the Dask worker {name}": has for name, has in found["workers"].items() if "host" in has}
        for who, has in workers.items():
            if (theirs := ".".join(has["host"]["python"].split(".")[:2])) != python:
                raise self._refusal(
                    f"{who} runs Python {theirs}, and this is Python {python}. "
                    "Classes travel as bytecode, so use one version on both."
                )
        # The scheduler unpickles each task too.
        for who, has in {"the Dask scheduler": found["scheduler"], **workers}.items():
            if ours and (theirs := has["packages"]["h2coord"]) != ours:
                raise self._refusal(
                    f"{who} has {f'h2coord {theirs}' if theirs else 'no h2coord'}, and this is h2coord {ours}. "
                    "Install this version there, and start it again."
                )

    def close(self) -> None:
        with suppress(Exception):  # A scheduler that hangs does not say goodbye.
            self.client.close(timeout=2)


def no_workers(waited_s: float) -> str:
    return (
        f"the cluster had no workers for {waited_s:g} s. "
        "Start some with `dask worker`, or raise run.start_timeout if they are on their way."
    )


def _is_news(record: logging.LogRecord) -> bool:
    """A client that is closed while it tries to reconnect logs its own cancellation, with a traceback."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def _describe(error: BaseException) -> str:
    return str(error).rstrip(". ") or type(error).__name__
