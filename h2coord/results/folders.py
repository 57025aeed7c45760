"""Write output so that it is either complete or absent, and never costs the user an earlier file.

Everything is first written under a hidden name, as a draft, and is then renamed. A result's folder may be a mount point
or someone's working folder, so the folder itself stays and the files move in one by one, under a lock. A result opens
only while result.json is there, so that file leaves first and arrives last.
"""

import itertools
import os
import re
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from h2coord.common.system import now, try_lock
from h2coord.errors import ScenarioError
from h2coord.netsim.message_log import COLUMNS

PathLike = str | os.PathLike[str]
HEADER = "result.json"
RESULT_FILES = (HEADER, "summary.json", "scenario.toml", "traces.npz")
LOG = "h2coord.log"
MESSAGES = "messages.csv"
# The names of the figures that h2coord draws: a subject, the number of any kind or part, and a format.
FIGURE = re.compile(
    r"(age|average|constraint|cost|difference|formation|inputs|kinds|map|spread|states|total|trade_off"
    r"|age_mean|constraint_max|report_rate|total_max|total_rms)"
    r"(-\d)?\.(pdf|svg|png)"
)
LOCK = ".draft-lock"
# A draft has this name while its files move in. If it is left behind, the loose files beside it are h2coord's.
MOVING = ".draft-moving-"
LOCK_PATIENCE_S = 30
LOCK_POLL_S = 0.01
# Enough of a file to hold the message log's line of headings.
HEADINGS_BYTES = 200


class WriteError(ScenarioError, OSError):
    """The disk would not take a file."""


def check_writable(folder: Path, fix: str = "Name another folder with --out.") -> None:
    """Make the folder, if need be, and prove that files can be made in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = _draft_in(folder)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ScenarioError(f"Cannot write to {folder}: {error.strerror}. {fix}") from None


def visible_entries(folder: Path) -> set[str]:
    """Return the names in the folder, without h2coord's drafts and what a new volume comes with."""
    return {entry.name for entry in folder.iterdir() if not entry.name.startswith(".draft")} - {"lost+found"}


def check_destination(folder: Path, *, overwrite: bool) -> None:
    """Refuse, before the run, a folder in which its result could not be saved."""
    try:
        exists = folder.exists()
        entries = visible_entries(folder) if folder.is_dir() else None
        cut_short = entries is not None and _was_cut_short(folder)
    except OSError as error:
        raise ScenarioError(f"Cannot use {folder}: {error.strerror}. Name another folder with --out.") from None
    is_empty_folder = entries == set()  # `entries` is None for anything but a folder.
    if exists and not is_empty_folder and not cut_short:
        if not (folder / HEADER).is_file():
            raise ScenarioError(f"{folder} exists and is not a run's result. Name a new or empty folder with --out.")
        if not overwrite:
            check_writable(folder)
            raise ScenarioError(
                f"{folder} already holds a result. Name another folder, or replace it with --overwrite."
            )
    check_writable(folder if exists else folder.resolve().parent)


def has_foreign_messages(folder: Path) -> bool:
    """Whether the folder has a messages.csv that h2coord did not write. A user may keep one beside a result."""
    try:
        with (folder / MESSAGES).open("rb") as file:
            return file.readline(HEADINGS_BYTES).rstrip() != COLUMNS.encode()
    except OSError:
        return os.path.lexists(folder / MESSAGES)


def _was_cut_short(folder: Path) -> bool:
    """Whether a process died while it moved a result into this folder."""
    return not (folder / HEADER).exists() and any(folder.glob(f"{MOVING}*"))


def write_folder(folder: Path, fill: Callable[[Path], None], *, overwrite: bool) -> Path:
    """Let `fill` write a result into a draft, and move that into the folder.

    Returns where the result went, which is under a numbered name if something took its place meanwhile.
    """
    folder = folder.resolve()
    is_new = not folder.exists()
    is_usable = is_new or folder.is_dir()
    draft = _draft_in(folder if is_usable else folder.parent)
    try:
        draft.mkdir(parents=True)
        fill(draft)
        for file in draft.iterdir():
            _sync(file)

        if is_usable:
            with _locked(folder) as has_lock:
                if has_lock and _may_move_in(draft, folder, overwrite=overwrite):
                    _move_in(draft, folder)
                    return folder
        return _move_aside(draft, folder)
    except BaseException:
        shutil.rmtree(draft, ignore_errors=True)
        if is_new:
            with suppress(OSError):
                folder.rmdir()
        raise


def _may_move_in(draft: Path, folder: Path, *, overwrite: bool) -> bool:
    """Whether the draft would replace nothing that the user wants to keep."""
    taken_names = visible_entries(folder) & {*RESULT_FILES, "sweep.json"}
    if (draft / MESSAGES).exists() and has_foreign_messages(folder):
        return False
    may_replace_result = overwrite and HEADER in taken_names
    return not taken_names or _was_cut_short(folder) or may_replace_result


def _move_in(draft: Path, folder: Path) -> None:
    """Move any earlier result's files out of the folder, and the draft's files in. A failure undoes the moves."""
    replaces_result = (folder / HEADER).exists() or _was_cut_short(folder)
    moving = draft.rename(folder / f"{MOVING}{secrets.token_hex(6)}")

    # The header is the first name, so it leaves first and arrives last.
    names = [*RESULT_FILES, LOG]
    if not has_foreign_messages(folder):
        names.append(MESSAGES)
    moves_out = [(folder / name, moving / f"old-{name}") for name in names if os.path.lexists(folder / name)]
    moves_in = [(moving / name, folder / name) for name in reversed(names) if (moving / name).exists()]

    # A move is noted before it is made, so that an interrupt cannot lose it. If its source remains, it was not made.
    begun = []
    try:
        for source, target in moves_out + moves_in:
            if replaces_result and target == folder / HEADER:
                remove_views(folder)
            begun.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.rename(source)
        shutil.rmtree(moving, ignore_errors=True)
        raise

    for leftover in folder.glob(f"{MOVING}*"):
        shutil.rmtree(leftover, ignore_errors=True)


def remove_views(folder: Path) -> None:
    """Delete the report and the figures that h2coord drew of a replaced result. Other figures are the user's."""
    (folder / "report.html").unlink(missing_ok=True)
    figures = folder / "figures"
    drawn = [file for file in figures.glob("*") if FIGURE.fullmatch(file.name) and file.is_file()]
    for file in drawn:
        file.unlink()
    if drawn:
        with suppress(OSError):
            figures.rmdir()


def _move_aside(draft: Path, folder: Path) -> Path:
    """Give the draft the first free numbered name beside the folder, or else within the folder.

    A rename cannot leave a mounted volume, so neither can the result.
    """
    for parent in (folder.parent, folder):
        for number in itertools.count(2):
            target = parent / f"{folder.name}-{number}"
            try:
                if not os.path.lexists(target):
                    return draft.rename(target)
            except OSError:
                if os.path.lexists(target):  # Another run has just taken the name.
                    continue
                if parent == folder:
                    raise
                break  # The draft cannot move beside the folder, so try within the folder.
    raise AssertionError("unreachable")


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Hold the folder's lock. Yields False, without the lock, if another run holds it for too long."""
    path = folder / LOCK
    deadline_s = now() + LOCK_PATIENCE_S
    while now() < deadline_s:
        with path.open("ab") as lock:
            # The last holder may have removed the file that was opened here.
            if try_lock(lock) and _is_same_file(lock.fileno(), path):
                try:
                    yield True
                finally:
                    try:
                        path.unlink()
                    except OSError:  # Windows removes no file that is open, here or in a run that waits.
                        lock.close()
                        with suppress(OSError):
                            path.unlink()
                return
        time.sleep(LOCK_POLL_S)
    yield False


def _is_same_file(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def write_file(path: Path, data: bytes) -> Path:
    """Write or replace one file in a single step, and return its path."""
    draft = _draft_in(path.parent)
    try:
        draft.write_bytes(data)
        _sync(draft)
        return draft.replace(path)
    except OSError as error:
        failure = WriteError(f"Cannot write {path}: {error.strerror}.")
        failure.errno = error.errno
        raise failure from None
    finally:
        with suppress(OSError):
            draft.unlink()


def _draft_in(folder: Path) -> Path:
    return folder / f".draft-{secrets.token_hex(6)}"


def _sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
