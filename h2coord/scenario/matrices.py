"""Parsers for matrices as people give them: nested lists, arrays, a scalar, a flat list, or MATLAB's "[0 1; -1 -1]".

`why` is a phrase for the refusal, which says why the shape must be what it is.
"""

import re
from typing import Any

import numpy as np

from h2coord.scenario import limits
from h2coord.scenario.table import BadValue
from h2coord.scenario.values import LARGEST, NUMBER_PATTERN
from h2coord.theory.plant import Matrix

_HOW_TO_WRITE = 'write rows of numbers, as [[0, 1], [-1, -1]] or "[0 1; -1 -1]".'
# In a table of up to this many rows, the last may be the sum of the others by chance.
_ROWS_FOR_CHANCE_SUM = 3


def array(value: Any, *, any_size: bool = False) -> Matrix:
    """Parse finite real numbers in at most two dimensions. `any_size` lifts the limit on a sparse matrix's size."""
    if isinstance(value, str):
        value = _from_text(value)
    elif hasattr(value, "toarray"):
        if not any_size:
            _check_size(value.shape)
        value = value.toarray()
    try:
        entries = np.asarray(value)
    except ValueError:
        raise BadValue("its rows differ in length. Give each row the same number of entries.") from None

    if entries.dtype.kind == "U" and all(re.fullmatch(NUMBER_PATTERN, cell.strip()) for cell in entries.flat):
        entries = entries.astype(float)
    if entries.dtype.kind == "c" and entries.imag.any():
        raise BadValue("it has complex entries. Give a real realisation.")
    if entries.dtype.kind not in "iufc" or entries.ndim > 2 or not entries.size:
        raise BadValue(f"this is no matrix; {_HOW_TO_WRITE}")

    entries = np.array(entries.real, float, order="C")
    is_usable = np.abs(entries) <= LARGEST  # False for NaN too.
    if not is_usable.all():
        first_unusable = np.argwhere(~np.atleast_1d(is_usable))[0]
        place = "".join(f"[{index}]" for index in first_unusable)
        raise BadValue(f"the entry {place} is {entries[~is_usable][0]}. Every entry must be a finite number.")
    return entries


def _check_size(shape: tuple[int, ...]) -> None:
    # A plant may have more outputs than states or inputs, so their limit serves for either side of any matrix.
    if max(shape, default=0) > limits.OUTPUTS:
        raise BadValue(f"it is {' × '.join(map(str, shape))}, and the limit is {limits.OUTPUTS} rows or columns.")


def _from_text(text: str) -> list[list[float]] | list[float]:
    """Parse MATLAB's notation, or nested lists as text. A single row gives a flat list."""
    text = text.replace("−", "-")
    text = re.sub(r"%.*", "", text)  # Comments
    text = re.sub(r"\.\.\..*\n", " ", text)  # Continued lines
    text = text.strip().rstrip(";")
    # A row ends at a semicolon, at a line break, or at the "], [" between nested lists.
    lines = re.split(r"[;\n]|\]\s*,?\s*\[", text)
    for line in lines:
        has_comma_between_digits = re.search(r"\d,\d", line)
        has_space_between_numbers = re.search(r"\d\s+[-+.\d]", line)
        if has_comma_between_digits and has_space_between_numbers:  # As in "1,5 2,5".
            raise BadValue("it mixes commas and spaces, so a comma may be a decimal mark. Use a decimal point.")

    rows = []
    for line in lines:
        cells = re.findall(r"[^\s,\[\]]+", line)
        for cell in cells:
            if not re.fullmatch(NUMBER_PATTERN, cell):
                raise BadValue(f"{cell[:20]!r} is not a finite number; {_HOW_TO_WRITE}")
        if cells:
            rows.append([float(cell) for cell in cells])
    return rows[0] if len(rows) == 1 else rows


def matrix(value: Any, rows: int | None, columns: int | None, why: str) -> Matrix:
    """Parse a matrix of this shape, where None is any size. A flat list is a column, unless only a row fits."""

    def fits(height: int, width: int) -> bool:
        return rows in (None, height) and columns in (None, width)

    identity_size = rows or columns
    if isinstance(value, str) and value.strip() == "I" and identity_size:
        value = np.eye(identity_size)
    entries = array(value)
    if entries.ndim < 2:
        is_row = fits(1, entries.size) and not fits(entries.size, 1)
        entries = entries.reshape((1, -1) if is_row else (-1, 1))
    _check_size(entries.shape)

    height, width = entries.shape
    if not fits(height, width):
        hint = " Transpose it?" if fits(width, height) else ""
        raise BadValue(f"it is {height} × {width} but must {_describe_shape(rows, columns)}: {why}.{hint}")
    return entries


def _describe_shape(rows: int | None, columns: int | None) -> str:
    if rows and columns:
        return f"be {rows} × {columns}"
    return f"have {rows} rows" if rows else f"have {columns} columns"


def vector(value: Any, size: int, why: str) -> Matrix:
    """Parse a flat list, a row or a column of this size into a flat array."""
    entries = array(value)
    if entries.size != size or (entries.ndim == 2 and 1 not in entries.shape):
        raise BadValue(f"it has {entries.size} entries but must be a list of {size}: {why}.")
    return entries.reshape(size)


def ends_in_sum(matrix: Matrix) -> bool:
    """Whether the last row is the sum of the others. In a short table, or with zeros, that may be chance."""
    may_be_chance = len(matrix) <= _ROWS_FOR_CHANCE_SUM or not matrix[-1].all()
    return not may_be_chance and np.allclose(matrix[-1], matrix[:-1].sum(axis=0), rtol=1e-6, atol=0)
