"""Tables and paths, as the terminal shows them."""

import os
import shlex
from pathlib import Path

from rich.table import Table

from h2coord.results.formats import readable

GridRows = list[tuple[str, ...]]


def grid(rows: GridRows) -> Table:
    """Return an indented table with no borders."""
    table = Table.grid(padding=(0, 2))
    for _ in rows[0]:
        table.add_column(overflow="fold")
    for label, *cells in rows:
        table.add_row(f"  {label}", *cells)
    return table


def short_path(path: Path) -> str:
    """Return a path as it could be typed in a shell here: relative if it is below this folder, and quoted."""
    if path.is_relative_to(Path.cwd()):
        path = path.relative_to(Path.cwd())
    text = str(path)
    if text.startswith("-"):  # It would be read as an option.
        text = f"./{text}"
    is_utf8 = readable(text) == text
    if is_utf8:
        return shlex.quote(text)

    # A name that is not UTF-8 needs the shell's $'...' quoting, which can spell any byte.
    escaped = "".join(map(_escape_byte, os.fsencode(text)))
    return f"$'{escaped}'"


def _escape_byte(byte: int) -> str:
    is_printable_ascii = 32 <= byte < 127
    if is_printable_ascii and byte not in b"'\\":
        return chr(byte)
    return f"\\x{byte:02x}"
