"""Find a folder's logs, and group them by law and by program. Nothing here writes."""

import os
import re
import stat
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from h2coord.devices.programs.log import FORMAT
from h2coord.errors import ScenarioError

MAX_BYTES = 16 * 2**30
MAX_PROGRAM_BYTES = 512 * 2**20
MAX_DEVICES = 20_000
MAX_ENTRIES = 500_000  # Files and folders that are looked at.
MAX_HEADER_BYTES = 4096
MOVE_OLDER_FILES = "Move the older files to another folder, and report on each folder."

# A program is a device's number, or this.
AGGREGATOR = -1

_LOG_NAME = re.compile(r"(?:aggregator|device-\d+)\.(\d{20})\.jsonl$")
_LAW_NAME = re.compile(r"law.*\.json$")


class _Format(msgspec.Struct):
    log: int


class _Header(msgspec.Struct):
    law: Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{12}\Z")]
    role: Literal["device", "aggregator"]
    started: Annotated[float, msgspec.Meta(ge=0, le=1e12)]
    agent: Annotated[int, msgspec.Meta(ge=0)] | None = None


@dataclass(frozen=True)
class LogFile:
    path: Path
    size: int
    """When the folder was listed. No more is read, so the logs of programs that still run all end at about one time."""
    law: str
    program: int
    started: float
    """When its program started, in seconds since 1970. The files of one start share it."""
    opened: int
    """The time in its name."""


@dataclass(frozen=True)
class LogFolder:
    law: str
    programs: dict[int, list[LogFile]]
    """Each program's files under that law, in the order of writing."""
    law_files: list[Path]
    warnings: list[str]


def printable(text: object, letters: int = 200) -> str:
    """Shorten text from a log, and remove what could steer a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text)[:letters])


def program_name(program: int) -> str:
    return "the aggregator" if program == AGGREGATOR else f"device {program}"


def has_logs(folder: Path) -> bool:
    return any(_LOG_NAME.search(path.name) for path in _paths_in(folder))


def find_logs(folder: Path) -> LogFolder:
    paths = list(_paths_in(folder))
    files = []
    unread = []
    for path in paths:
        name = _LOG_NAME.search(path.name)
        if not name:
            continue
        file = _identify(path, int(name[1]))
        if file:
            files.append(file)
        else:
            unread.append(printable(path.relative_to(folder)))
    if not files:
        raise ScenarioError(
            f"{folder}: every log is empty, cannot be read, or has a damaged first line. Copy the logs again."
        )

    warnings = []
    if unread:
        warnings.append(
            f"{len(unread):,} file(s) are left out, as they are empty, cannot be read, or have a damaged first line. "
            f"The first is {unread[0]}."
        )
    by_law = _group(files)
    law = max(by_law, key=lambda law: _rank(by_law[law]))
    others = sorted(by_law.keys() - {law})
    if others:
        warnings.append(
            f"This report is of the law {law}, which is the newest of those that the most programs ran. The logs of "
            f"{len(others)} other law(s) are left out: {', '.join(others[:5])}. A file's first line names its law. "
            "To report on another law, move its files to a folder of their own."
        )
    _check_size(folder, by_law[law])
    law_files = [path for path in paths if _LAW_NAME.match(path.name) and _size_of(path)]
    return LogFolder(law, by_law[law], law_files, warnings)


def _paths_in(folder: Path) -> Iterator[Path]:
    """Yield the files of the folder and its subfolders. A link to a folder is not followed."""
    if "\0" in str(folder):
        return
    entries = 0
    for parent, subfolders, names in os.walk(folder):
        entries += len(subfolders) + len(names)
        if entries > MAX_ENTRIES:
            raise ScenarioError(f"{folder} has over {MAX_ENTRIES:,} files. Give a folder with only a result or logs.")
        subfolders.sort()
        for name in sorted(names):
            yield Path(parent, name)


def _size_of(path: Path) -> int:
    """Return 0 for anything but a plain file, since reading a pipe could wait for ever."""
    try:
        status = path.stat()
    except OSError:
        return 0
    return status.st_size if stat.S_ISREG(status.st_mode) else 0


def _identify(path: Path, opened: int) -> LogFile | None:
    size = _size_of(path)
    if not size:
        return None
    try:
        with path.open("rb") as file:
            line = file.readline(MAX_HEADER_BYTES)
        version = msgspec.json.decode(line, type=_Format).log
        header = msgspec.json.decode(line, type=_Header) if version == FORMAT else None
    except (OSError, ValueError, RecursionError, msgspec.DecodeError):
        return None
    if header is None:
        raise ScenarioError(
            f"{printable(path, 400)} has format {printable(version, 20)}, and this release reads format {FORMAT}. "
            "Upgrade h2coord."
        )
    program = AGGREGATOR if header.role == "aggregator" else header.agent
    return None if program is None else LogFile(path, size, header.law, program, header.started, opened)


def _group(files: list[LogFile]) -> dict[str, dict[int, list[LogFile]]]:
    # A file may have been gathered twice. The later copy is the longer, and replaces the other here.
    distinct = {(file.law, file.program, file.opened): file for file in sorted(files, key=lambda file: file.size)}
    by_law: dict[str, dict[int, list[LogFile]]] = defaultdict(dict)
    for file in sorted(distinct.values(), key=lambda file: (file.program, file.started, file.opened)):
        by_law[file.law].setdefault(file.program, []).append(file)
    return by_law


def _rank(programs: dict[int, list[LogFile]]) -> tuple[int, float]:
    """The count comes first, so that one device with the wrong file does not displace the fleet."""
    return len(programs), max(files[-1].started for files in programs.values())


def _check_size(folder: Path, programs: dict[int, list[LogFile]]) -> None:
    sizes = {program: sum(file.size for file in files) for program, files in programs.items()}
    if sum(sizes.values()) > MAX_BYTES:
        raise ScenarioError(f"{folder}: the logs are over the limit of {MAX_BYTES // 2**30} GiB. {MOVE_OLDER_FILES}")
    for program, size in sizes.items():
        if size > MAX_PROGRAM_BYTES:
            raise ScenarioError(
                f"{folder}: the logs of {program_name(program)} are over the limit of {MAX_PROGRAM_BYTES // 2**20} MiB "
                f"for one program. {MOVE_OLDER_FILES}"
            )
    if len(programs.keys() - {AGGREGATOR}) > MAX_DEVICES:
        raise ScenarioError(f"{folder} has logs of over {MAX_DEVICES:,} devices, which is the limit. Report on fewer.")
