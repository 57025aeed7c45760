"""A sheet of a .xlsx, .xls or .ods file, as the lines of a text table with tabs between its cells."""

import io
import re
import zipfile
import zlib
from pathlib import Path

from h2coord.scenario import limits
from h2coord.scenario.files.text import MIB, read_bytes
from h2coord.scenario.table import BadValue

SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
# calamine makes room for every cell up to the last row and column that hold one.
MAX_CELLS = 2 * limits.RECORDED_VALUES
_CELL_ADDRESS = re.compile(rb"""\sr=["']([A-Z]{1,3})(\d{1,7})["']""")  # r="AB12"
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)(?![\w-])[^<>]*")
_ODS_REPEATS = re.compile(rb"""-repeated=["'](\d{1,12})""")


def read_sheet(path: Path, sheet: int | str | None) -> list[str]:
    """`sheet` is a name, or a number from 1. It may be left out if only one sheet holds anything."""
    from python_calamine import CalamineError, CalamineWorkbook

    data = read_bytes(path)
    try:
        _check_unpacked_size(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if sheet is None:
            chosen = [name for name in names if book.get_sheet_by_name(name).height]
        else:
            chosen = [name for name in names if name.casefold() == str(sheet).casefold()]
            chosen = chosen or [name for number, name in enumerate(names, start=1) if str(number) == str(sheet)]
        if len(chosen) != 1:
            raise BadValue(f"choose a sheet with `sheet`. Its sheets are: {', '.join(names[:12])}.")
        cells = book.get_sheet_by_name(chosen[0])
        _check_span(cells.total_height, cells.total_width)
        rows = cells.to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError, EOFError) as error:
        raise BadValue(f"it cannot be read as a spreadsheet ({error}). Save it again, or as CSV.") from None

    # Empty columns at the left would count as columns of the table.
    first = min((place for row in rows[:200] for place, cell in enumerate(row) if cell != ""), default=0)
    return ["\t".join(map(_as_text, row[first:])) for row in rows]


def _as_text(cell: object) -> str:
    text = repr(cell).removesuffix(".0") if isinstance(cell, float) else " ".join(str(cell).split())
    return text.replace('"', "'")


def _check_unpacked_size(data: bytes) -> None:
    if not zipfile.is_zipfile(io.BytesIO(data)):  # An .xls file is not packed.
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.UNPACKED_BYTES:
            raise BadValue(f"it unpacks to over {limits.UNPACKED_BYTES // MIB} MiB. Keep only the part you need.")
        for member in archive.infolist():
            xml = archive.read(member)
            rows = max((int(address[2]) for address in _CELL_ADDRESS.finditer(xml)), default=0)
            letters = {address[1] for address in _CELL_ADDRESS.finditer(xml)}
            _check_span(rows, max(map(_column_number, letters), default=0))
            _check_ods_spans(xml)


def _check_ods_spans(xml: bytes) -> None:
    """An .ods file gives no addresses. A tag says how often its row or cell repeats, and empty ones end a sheet."""
    row = column = width = 0
    for tag in _ODS_TAG.finditer(xml):
        repeats = _ODS_REPEATS.search(tag[0])
        count = int(repeats[1]) if repeats else 1
        if not tag[1]:  # A new sheet.
            row = width = 0
        elif tag[1] == b"-row":
            row += count
            column = 0
        else:
            column += count
            if b"value-type" in tag[0]:
                width = max(width, column)
                _check_span(row, width)


def _check_span(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise BadValue(f"a sheet spans over {MAX_CELLS:,} cells. Delete the cells that lie far from the data.")


def _column_number(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters)))
