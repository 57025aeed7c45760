"""An FMU's file, which is a zip archive: reading it within limits, and unpacking it. Nothing here runs its code."""

import hashlib
import io
import re
import shutil
import zipfile
from importlib.util import find_spec
from pathlib import Path

from h2coord.user_code.loader import FmuError

MIB = 2**20
MAX_FILE_BYTES = 256 * MIB
MAX_UNPACKED_BYTES = 1024 * MIB
MAX_DESCRIPTION_BYTES = 64 * MIB
MAX_FILES = 50_000
DESCRIPTION = "modelDescription.xml"

_EXPORT_AGAIN = "Copy or export it again."
# The upper half of a zip entry's `external_attr` is its Unix mode. This is the owner's right to execute the file.
_EXECUTABLE = 0o100 << 16


def is_fmu(name: str) -> bool:
    return name.lower().endswith(".fmu")


def require_fmpy() -> None:
    if find_spec("fmpy") is None:
        raise FmuError('An FMU needs FMPy. Run pip install ".[fmi]" in a clone of h2coord, or pip install fmpy.')


def digest_of(archive: bytes) -> str:
    return hashlib.sha256(archive).hexdigest()


def read_archive(path: Path) -> bytes:
    """Return the file's bytes, once it is known that they can be unpacked safely."""
    try:
        if not path.is_file():  # Opening a named pipe would wait for ever.
            raise FmuError(f"There is no file {path}. Check the path.")
        with path.open("rb") as file:
            archive = file.read(min(path.stat().st_size, MAX_FILE_BYTES) + 1)
    except OSError as error:
        raise FmuError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(archive) > MAX_FILE_BYTES:
        raise FmuError(f"The file is over the limit of {MAX_FILE_BYTES // MIB} MiB. Export it for one platform only.")

    try:
        with zipfile.ZipFile(io.BytesIO(archive)) as opened:
            _check_entries(opened.infolist())
            damaged = opened.testzip()
    except FmuError:
        raise
    except Exception as error:  # Each method of compression has its own errors.
        raise FmuError(f"The file is not a zip archive that can be read ({error}). {_EXPORT_AGAIN}") from None
    if damaged:
        raise FmuError(f"The archive's {damaged[:80]!r} is damaged. {_EXPORT_AGAIN}")
    return archive


def _check_entries(entries: list[zipfile.ZipInfo]) -> None:
    # The stated sizes can be trusted, since `zipfile` gives no more bytes than an entry states.
    if len(entries) > MAX_FILES or sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
        raise FmuError(
            f"Unpacked, it is over the limit of {MAX_UNPACKED_BYTES // MIB} MiB or {MAX_FILES:,} files. "
            "Export it with fewer resources."
        )
    descriptions = [entry for entry in entries if entry.filename == DESCRIPTION]
    if not descriptions:
        raise FmuError(f"The archive has no {DESCRIPTION} at its top level, so it is not an FMU. {_EXPORT_AGAIN}")
    if descriptions[-1].file_size > MAX_DESCRIPTION_BYTES:
        raise FmuError(
            f"Its {DESCRIPTION} is over the limit of {MAX_DESCRIPTION_BYTES // MIB} MiB. Export fewer variables."
        )
    for entry in entries:
        _path_of(entry)


def _path_of(entry: zipfile.ZipInfo) -> str:
    """Return the entry's path, with forward slashes. Some exporters on Windows write backslashes."""
    path = entry.filename.replace("\\", "/")
    if re.search(r"^/|(^|/)[A-Za-z]:", path) or ".." in path.split("/"):
        raise FmuError(f"The archive's {entry.filename[:80]!r} would be unpacked outside its folder. {_EXPORT_AGAIN}")
    return path


def check_binary(archive: bytes, fmi_version: int, identifier: str) -> None:
    """Raise FmuError unless the archive has the model's library for this machine."""
    import fmpy

    platform = fmpy.platform if fmi_version == 2 else fmpy.platform_tuple
    library = f"binaries/{platform}/{identifier}{fmpy.sharedLibraryExtension}"
    with zipfile.ZipFile(io.BytesIO(archive)) as opened:
        paths = [_path_of(entry) for entry in opened.infolist()]
    if library not in paths:
        platforms = {path.split("/")[1] for path in paths if re.fullmatch(r"binaries/.+/.+", path)}
        others = ", ".join(sorted(platforms - {platform}))[:200] or "no other platform"
        raise FmuError(f"The archive lacks {library[:200]}, and has binaries for {others}. Export it for {platform}.")


def unpack(archive: bytes, folder: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(archive)) as opened:
        for entry in opened.infolist():
            path = _path_of(entry)
            target = folder / path
            if path.endswith("/"):
                target.mkdir(parents=True, exist_ok=True)
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            with opened.open(entry) as packed, target.open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
            if entry.external_attr & _EXECUTABLE:  # Some FMUs start a program from their resources.
                target.chmod(0o700)
