"""The one place where a user's text file becomes a string."""

import codecs
import re
from functools import partial
from pathlib import Path

from h2coord.errors import ScenarioError
from h2coord.scenario import limits

MIB = 2**20
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# With no byte order mark, the encoding is guessed from this many bytes at the start.
_SAMPLE_BYTES = 400
# NUL, and the Ctrl-Z with which DOS ends a file.
_END_PADDING = "\0\x1a"
_LINE_END = re.compile(r"\r(?:\r*\n)?")  # "\r\n", "\r\r\n", "\r"
# Spaces of no width, spaces that do not break, and the typeset minus sign.
_PLAIN_CHARACTERS = str.maketrans({"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-"})
# What pasting from a terminal or a chat brings along: a colour code such as "\x1b[1;32m", or a fence such as "```csv".
_PASTED_MARKUP = re.compile(r"\x1b\[[\d;]*m|^```\w*$", re.MULTILINE)


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    """Return the file's contents, or refuse a file of more bytes than the limit, which is FILE_BYTES by default."""
    limit = limit or limits.FILE_BYTES
    data = bytearray()
    try:
        with path.open("rb") as file:
            # In pieces, so that a small file does not reserve the whole limit. A pipe has no size to ask for.
            for piece in iter(partial(file.read, MIB), b""):
                data += piece
                if max(len(data), path.stat().st_size) > limit:
                    raise ScenarioError(f"{path} is over the limit of {limit // MIB} MiB. Keep only the part you need.")
    except OSError as error:
        raise ScenarioError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    return bytes(data)


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def decode(data: bytes, path: Path) -> str:
    """Return a file's text, whatever its encoding, with plain line ends, spaces and minus signs."""
    try:
        text = data.decode(_guess_encoding(data))
    except UnicodeDecodeError:
        text = "".join(map(_decode_line, data.splitlines(keepends=True)))

    text = text.rstrip(_END_PADDING)
    if "\0" in text:
        raise ScenarioError(f"{path} is not a text file. Save it as plain text.")

    text = _LINE_END.sub("\n", text).translate(_PLAIN_CHARACTERS)
    return _PASTED_MARKUP.sub("", text) if "\x1b" in text or "```" in text else text


def _decode_line(line: bytes) -> str:
    """Decode a line as UTF-8, or else as Windows-1252."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so a wrong guess at the code page can only garble a comment or a label.
        return line.decode("cp1252", errors="replace")


def _guess_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding

    # In UTF-16, the high byte of an ASCII character is zero.
    sample = data[:_SAMPLE_BYTES]
    for high_bytes, encoding in ((sample[1::2], "utf-16-le"), (sample[::2], "utf-16-be")):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8"
