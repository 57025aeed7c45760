"""Columns of numbers from a table, or from a variable of a .npz, .mat or .json file."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from h2coord.errors import ScenarioError
from h2coord.scenario import limits, values
from h2coord.scenario.files.columns import (
    ambiguous,
    as_number,
    column_name,
    decimal_mark,
    on_negation,
    places_of,
    read_rows,
)
from h2coord.scenario.files.delimiters import NUMERIC, SAMPLE_LINES, Row
from h2coord.scenario.files.models import read_variables
from h2coord.scenario.files.spacing import check_no_gap, clock_step, counted_step
from h2coord.scenario.files.text import read_text
from h2coord.scenario.files.variables import listing, look_up, shape_of
from h2coord.scenario.matrices import array
from h2coord.scenario.table import BadValue, Table, suggestion
from h2coord.theory.plant import Matrix

FILE_KEYS = "file column variable decimal"
_UNIT = re.compile(r"[(\[][^\d]*[)\]]|[kMm]?(W|Wh|VA|N|Pa|V|Hz)|[°º]?C|degC|K|m/s|p\.?u\.?|s|min|h|[-%]?|units?|UTC")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
Chosen = tuple[int | str, ...]


@dataclass(frozen=True)
class Numbers:
    values: Matrix
    """A column for each series."""
    origin: str
    """Which file and columns, in words."""
    time_step: float | None = None
    """By how much a column of times rises from row to row, if there is one. In seconds, if the file has a unit."""
    remarks: str = ""
    """On lines that were left out, or perhaps should have been. It starts with a space."""


def read_numbers(options: Table, folder: Path, key: str = "column", *, in_time: bool = False) -> Numbers:
    """The columns that `key` names, or else all. `in_time` says that the rows are samples, maybe with their times."""
    path = folder / Path(options.require("file", values.text)).expanduser()
    chosen = options.get(key, _columns) or ()
    how = options.get("variable", values.text), options.get("decimal", values.choice(".", ","))
    try:
        status = path.stat()
        return _read(path, (status.st_mtime_ns, status.st_size), chosen, *how, in_time)
    except OSError as error:
        raise ScenarioError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except BadValue as problem:
        raise options.error("file", str(problem)) from None


def _columns(value: Any) -> Chosen:
    return tuple(map(column_name, value if isinstance(value, list | tuple) else [value]))


@lru_cache(maxsize=4)  # A sweep reads its scenario again for each point.
def _read(
    path: Path, version: object, chosen: Chosen, variable: str | None, decimal: str | None, in_time: bool
) -> Numbers:
    if path.suffix.lower() in (".mat", ".npz", ".json"):
        found = _from_variable(path, chosen, variable)
    elif path.suffix.lower() in (".xlsx", ".xls", ".npy"):
        raise BadValue("give a CSV, .npz or .mat file. Save it as one of those.")
    else:
        found = _from_table(path, chosen, decimal, in_time)
    found.values.flags.writeable = False
    return found


def _from_variable(path: Path, chosen: Chosen, name: str | None) -> Numbers:
    variables = read_variables(path)
    if name is None and len(chosen) == 1 and isinstance(chosen[0], str):
        name, chosen = chosen[0], ()
    if name is None:
        if len(series := [key for key, value in variables.items() if np.prod(shape_of(value)) > 1]) != 1:
            raise BadValue(f"choose what to read with `variable`. {listing(variables)}")
        name = series[0]
    _check_size(int(np.prod(shape_of(value := look_up(variables, name)))))
    if len(shape_of(value)) > 2:
        raise BadValue(f"{name} has more than two axes. Give it a row for each sample, and a column for each series.")
    found = array(value, any_size=True)
    found = found.reshape(-1, 1) if found.ndim < 2 or len(found) == 1 else found
    if any(isinstance(column, str) or column > found.shape[1] for column in chosen):
        raise BadValue(f"{name} has {found.shape[1]} column(s) and no headings. Give `column` as a number, from 1.")
    places = [int(column) - 1 for column in chosen]
    return Numbers(found[:, places] if places else found, f"{name} in {path.name}")


def _check_size(size: int) -> None:
    if size > limits.RECORDED_VALUES:
        raise BadValue(
            f"that is {size:,} values, and the limit is {limits.RECORDED_VALUES:,}. Keep only what you need."
        )


def _from_table(path: Path, chosen: Chosen, decimal: str | None, in_time: bool) -> Numbers:
    lines = read_text(path).split("\n")
    # A cell such as 80% is a share, as it is to a spreadsheet.
    lines = [re.sub(r"(?<=\d) ?%(?=[\s,;\"|]|$)", "e-2", line) if "%" in line else line for line in lines]
    headings, _, body = read_rows(lines, chosen[0] if chosen else 1, decimal, None)
    names = headings[0] if headings else [""] * len(body[0][1])
    if not headings and _numbers_its_columns(body[0][1]) and len(body) > 1:
        names, body = body[0][1], body[1:]
    if headings and len(body) > 1 and any(body[0][1][1:]) and all(map(_UNIT.fullmatch, body[0][1])):
        body = body[1:]
    top = [row for _, row in body[:SAMPLE_LINES]]
    numeric = [at for at in range(len(names)) if 2 * sum(_is_number(row, at) for row in top) >= len(top)]
    places = [_place(column, names) for column in chosen] or numeric
    _check_size(len(places) * len(body))
    used = {*places, *numeric[:1]}
    cells = [(number, row[at]) for number, row in body for at in used if at < len(row)]
    mark = decimal or _decimal_mark(cells, has_semicolons=";" in lines[body[0][0] - 1])
    step = None
    if in_time and numeric[:1] == [0] and len(names) > 1 and 0 not in [_place(column, names) for column in chosen]:
        step = counted_step(_column(body, 0, mark), names[0], body)
        places = [at for at in places if at or step is None]
    if in_time and step is None:
        step = clock_step(body)
    if in_time and len(names) == 1:
        check_no_gap(lines, body)
    if not places:
        raise BadValue("it has no column of numbers besides its times. Check the file.")
    first, last = (names[at][:30] or str(at + 1) for at in (places[0], places[-1]))
    which = f"column {first}" if len(places) == 1 else f"{len(places)} columns from {first} to {last}"
    found = np.column_stack([_column(body, at, mark) for at in places])
    return Numbers(found, f"{path.name}, {which}", step, _left_out(lines, body) + _like_a_sum(found, body))


def _decimal_mark(cells: list[tuple[int, str]], *, has_semicolons: bool) -> str:
    """Where cells are separated by semicolons, a point may well group thousands."""
    mark, pointed = decimal_mark(cells), [(number, cell) for number, cell in cells if "." in cell]
    if has_semicolons and mark == "." and pointed and all(_GROUPED.fullmatch(cell) for _, cell in pointed):
        raise ambiguous(*pointed[0])
    return mark


def _left_out(lines: list[str], body: list[Row]) -> str:
    """A unit named "#1" or "Max" is taken for a comment or a summary, which its owner should hear of."""
    read, width = {number for number, _ in body}, len(body[0][1])
    skipped = [
        (number, line.strip())
        for number, line in enumerate(lines, 1)
        if number not in read
        and (number > body[0][0] or line.lstrip().startswith("#"))
        and re.search(r"[,;\t|]\W*\d" if width > 1 else r"^\W*\d", line)
    ]
    if not skipped:
        return ""
    more = f", and {len(skipped) - 1} more" * (len(skipped) > 1)
    return f" Left out as a comment or a summary: line {skipped[0][0]} ({skipped[0][1][:30]!r}){more}."


def _like_a_sum(found: Matrix, body: list[Row]) -> str:
    is_sum = len(found) > 3 and found[-1].all() and np.allclose(found[-1], found[:-1].sum(axis=0), rtol=1e-6, atol=0)
    return f" Line {body[-1][0]} is the sum of those above. Remove it if it is a total." * bool(is_sum)


def _is_number(row: list[str], at: int) -> bool:
    return at < len(row) and bool(NUMERIC.fullmatch(row[at].replace(" ", "").replace("'", "")))


def _numbers_its_columns(row: list[str]) -> bool:
    """Such as "time, 1, 2, 3", or what pandas writes for columns with no names."""
    numbered = row if _is_number(row, 0) else row[1:]
    counts = any(numbered == [str(first + at) for at in range(len(numbered))] for first in (0, 1))
    return counts and (len(numbered) > 2 or (len(numbered) < len(row) and not row[0][:1].isdigit() and len(row) > 1))


def _place(column: int | str, names: list[str]) -> int:
    if isinstance(column, int):
        if column > len(names):
            raise BadValue(f"it has only {len(names)} column(s). Columns are counted from 1.")
        return column - 1
    places = places_of(column, names)
    if len(places) > 1:
        raise BadValue(f"it has several columns {column!r}. Give `column` as a number, counting from 1.")
    if not places:
        listed = f"Its headings are: {', '.join(names[:12])}."
        fix = on_negation(column, names) or suggestion(column, names) or listed
        raise BadValue(f"it has no column {column!r}. {fix}")
    return places[0]


def _column(body: list[Row], at: int, mark: str) -> Matrix:
    found = np.empty(len(body))
    for index, (number, row) in enumerate(body):
        cell = row[at] if at < len(row) else ""
        if (value := as_number(cell, mark)) is None or not abs(value) <= values.LARGEST:
            what = f"{cell[:30]!r} is not a finite number" if cell else "the cell is empty"
            raise BadValue(f"on line {number}, in column {at + 1}, {what}. Fill it in, or choose another column.")
        found[index] = value
    return found
