"""A file that holds a table, and the user's choice of the part of it to read."""

import gzip
import io
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from h2coord.scenario import limits, values
from h2coord.scenario.files import spreadsheets
from h2coord.scenario.files.delimiters import SAMPLE_LINES
from h2coord.scenario.files.text import MIB, decode, read_bytes
from h2coord.scenario.table import BadValue, Table

MAX_CONDITIONS = 10
_GZIP_MARK = b"\x1f\x8b"


class TableFile(NamedTuple):
    path: Path
    decimal: str | None
    sheet: str | None
    first_line: int
    last_line: int | None
    where: tuple[tuple[str, str], ...]
    """Columns, each with what a row must hold there in order to be read."""

    @classmethod
    def from_keys(cls, path: Path, options: Table) -> "TableFile":
        first_line = options.get("first_line", values.whole(1, limits.TABLE_BYTES), 1)
        return cls(
            path,
            options.get("decimal", values.choice(".", ",")),
            options.get("sheet", str),
            first_line,
            options.get("last_line", values.whole(first_line, limits.TABLE_BYTES)),
            options.get("where", _conditions) or (),
        )

    def lines(self, max_rows: int | None = limits.RECORDED_VALUES) -> list[str]:
        """Return the lines of the text or the sheet. Those before `first_line` are empty, so all keep their numbers."""
        is_spreadsheet = self.path.suffix.lower() in spreadsheets.SUFFIXES
        lines = spreadsheets.read_sheet(self.path, self.sheet) if is_spreadsheet else self._text(max_rows).split("\n")
        if self.first_line > max(len(lines), 1):
            raise BadValue(f"it ends before line {self.first_line:,}. Correct `first_line`.")
        return [""] * (self.first_line - 1) + lines[self.first_line - 1 : self.last_line]

    def _text(self, max_rows: int | None) -> str:
        """A file with too many rows is refused before it is decoded."""
        if self.sheet is not None:
            raise BadValue("only a spreadsheet has sheets. Remove `sheet`.")
        data = read_bytes(self.path, limits.TABLE_BYTES)
        if data.startswith(_GZIP_MARK):
            data = _unpacked(data)
        # Some programs write an empty line after each row.
        if max_rows and data.count(b"\n") > 2 * (max_rows + SAMPLE_LINES):
            raise BadValue(f"it has over the limit of {max_rows:,} rows. Keep only what you need.")
        return decode(data, self.path)


def _conditions(value: Any) -> tuple[tuple[str, str], ...]:
    is_short_table = isinstance(value, Mapping) and len(value) <= MAX_CONDITIONS
    if not is_short_table or not all(isinstance(cell, str | int | float) for cell in value.values()):
        raise BadValue(f'give up to {MAX_CONDITIONS} columns with one value each, as in {{ zone = "north" }}.')
    return tuple((str(column), str(cell)) for column, cell in value.items())


def _unpacked(data: bytes) -> bytes:
    try:
        text = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.TABLE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise BadValue(f"it cannot be unpacked ({error}). Download or pack it again.") from None
    if len(text) > limits.TABLE_BYTES:
        raise BadValue(f"it unpacks to over {limits.TABLE_BYTES // MIB} MiB. Keep only the part you need.")
    return text
