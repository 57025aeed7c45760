"""A run's logs: what the hub notes, what the user's own code logs in a worker, and the file of messages."""

import logging
from collections import deque
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from h2coord.coordinator.hub import RunEnded
from h2coord.wire.messages import Log

RUN_LOGGER = "h2coord.run"
MAX_LINES = 5000  # in a result's log
MAX_TEXT = 10_000  # characters in one forwarded record
MAX_UNSENT = 1000  # records that wait in a worker, beyond which the oldest are dropped

# A run's result says all that matters, so nothing is printed unless the user asks.
logging.getLogger(RUN_LOGGER).addHandler(logging.NullHandler())


def emit(entry: Log) -> None:
    """Hand a record from another process to the handlers of this process."""
    logger = logging.getLogger(entry.name)
    if logger.isEnabledFor(entry.level):
        record = logger.makeRecord(entry.name, entry.level, entry.file, entry.line, entry.text, (), None)
        logger.handle(record)


def current_levels() -> dict[str, int]:
    """Return the levels that the user has set here, by logger, so that a worker can log as much."""
    # "" names the root logger, and a level of 0 is unset. `loggerDict` also holds placeholders that are no loggers.
    loggers = {"": logging.root, **logging.root.manager.loggerDict}
    return {
        name: logger.level for name, logger in loggers.items() if isinstance(logger, logging.Logger) and logger.level
    }


class Forwarder(logging.Handler):
    """Queues a worker's records for its own thread to send, since the user's code may log from another."""

    def __init__(self, run: str, levels: dict[str, int]) -> None:
        super().__init__()
        self._run = run
        self._unsent: deque[Log] = deque(maxlen=MAX_UNSENT)
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        logging.root.addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        try:
            text = self.format(record)[:MAX_TEXT]
        except Exception:  # The user's format may not fit its arguments.
            self.handleError(record)
            return
        name = _encodable(record.name)
        file = _encodable(record.pathname)
        if not name.startswith("h2coord."):
            self._unsent.append(Log(self._run, name, record.levelno, _encodable(text), file, record.lineno))

    def take(self) -> Iterator[Log]:
        while self._unsent:
            yield self._unsent.popleft()


def _encodable(text: str) -> str:
    """Replace the lone surrogates, which UTF-8 cannot carry."""
    return text.encode(errors="replace").decode()


class RunLog(list[str]):
    """The lines that the result keeps."""

    def add(self, level: int, text: str) -> None:
        if len(self) < MAX_LINES:
            time = datetime.now().astimezone().isoformat(timespec="milliseconds")
            self.append(f"{time} {logging.getLevelName(level)} {text}")
        elif len(self) == MAX_LINES:
            self.append(f"Only the first {MAX_LINES} lines are kept.")


class RowFile:
    """Appends whole rows, so that a hub that is killed leaves no half row."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: list[str] = []

    def add(self, row: str) -> None:
        self._rows.append(row)

    def flush(self) -> None:
        rows = self._rows
        self._rows = []
        try:
            with self._path.open("ab") as file:
                file.write("".join(rows).encode())
        except OSError as error:
            fix = "Free some space there, or set TMPDIR to another folder."
            raise RunEnded("failed", f"Cannot log messages in {self._path.parent}: {error.strerror}. {fix}") from None
