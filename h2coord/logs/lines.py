"""A log's lines as records. A line that is not as a program writes it is counted, and is left out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Generic, Literal, TypeVar

import msgspec

from h2coord.logs.files import MAX_HEADER_BYTES, LogFile

# A file is read in pieces of this size, so that few lines are Python objects at once.
PIECE_BYTES = 2**20
MAX_LINE_BYTES = 2**23

# A larger number would overflow in the sums of squares. A plan has 1e100 for no limit.
Number = Annotated[float, msgspec.Meta(ge=-1e100, le=1e100)]
Tick = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
# An agent, a stamp or a latency, as a peer's message gave it.
Received = Annotated[float, msgspec.Meta(ge=-1e31, le=1e31)]


class LogLine(msgspec.Struct, gc=False):
    """The keys that either program may write."""

    tick: Tick
    event: str | None = None
    stopped: bool = False
    dropped: dict[str, Tick] | None = None


class DeviceLine(LogLine, gc=False):
    x: list[Number] | None = None
    u: list[Number] | None = None
    stamp: Tick | None = None
    safe: bool = False
    limited: bool = False
    read: bool = True
    reported: bool = False
    skipped: bool = False
    got: tuple[tuple[Received, Received], ...] = ()


class LoggedRound(msgspec.Struct, gc=False):
    stamp: Tick
    kind: Literal["complete", "incomplete", "empty"]
    sent: bool
    gone: list[Tick]
    start: Tick = 0
    prices: tuple[list[Number], ...] = ()
    lowest: tuple[list[Number], ...] = ()
    highest: tuple[list[Number], ...] = ()


class AggregatorLine(LogLine, gc=False):
    total: list[Number] | None = None
    total_before: list[Number] | None = None
    heard: tuple[tuple[Received, Received, Received], ...] = ()
    closed: tuple[LoggedRound, ...] = ()


AnyLine = TypeVar("AnyLine", bound=LogLine)


@dataclass
class Damage:
    """What could not be read of one program's files."""

    lines: int = 0
    cut_files: int = 0
    unread_files: int = 0


class LineReader(Generic[AnyLine]):
    def __init__(self, line_type: type[AnyLine], damage: Damage) -> None:
        self._decoder: Any = msgspec.json.Decoder(line_type)
        self._damage = damage

    def pieces(self, file: LogFile) -> Iterator[list[AnyLine]]:
        """Yield the lines after the header, some thousands at a time."""
        try:
            with file.path.open("rb") as stream:
                left = file.size - len(stream.readline(MAX_HEADER_BYTES))
                unfinished = b""
                while left > 0 and (data := stream.read(min(left, PIECE_BYTES))):
                    left -= len(data)
                    *texts, unfinished = (unfinished + data).split(b"\n")
                    if len(unfinished) > MAX_LINE_BYTES:
                        unfinished = b"?"  # The rest of the line then counts as damaged.
                    yield self._decoded(texts)
                self._damage.cut_files += bool(unfinished)
        except OSError:  # A program that still runs may have deleted the file to make room.
            self._damage.unread_files += 1

    def _decoded(self, texts: list[bytes]) -> list[AnyLine]:
        lines = []
        decode = self._decoder.decode
        for text in texts:
            try:
                lines.append(decode(text))
            except (msgspec.DecodeError, ValueError, RecursionError):
                self._damage.lines += 1
        return lines
