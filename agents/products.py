"""Multiply a tick's matrix into a group's signals, which have a column for each agent.

For a large group this is most of a tick's work. The matrix of a mixed fleet or of a set-point is mostly zeros, as many
of the law's rows depend on only a few others. So the matrix is cut into bands of rows, each without its outer zeros.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Floats, multiply_into

# A product over this many agents stays in the cache, and is too small for BLAS to spread over threads.
TILE = 4096

# Takes the inputs, and writes the matrix times those into the outputs.
Product = Callable[[Floats, Floats], object]


class _Band(NamedTuple):
    """In these rows of a matrix, all entries outside these columns are zero."""

    rows: slice
    columns: slice


def product_with(matrix: Floats, agents: int) -> Product:
    if agents <= TILE:
        return matrix.dot
    blocks = [(band, matrix[band].copy()) for band in _bands_of(matrix)]
    return partial(_multiply_in_tiles, blocks)


def _multiply_in_tiles(blocks: list[tuple[_Band, Floats]], inputs: Floats, outputs: Floats) -> None:
    for first in range(0, inputs.shape[1], TILE):
        tile = slice(first, first + TILE)
        for (rows, columns), block in blocks:
            if block.size:
                multiply_into(block, inputs[columns, tile], outputs[rows, tile])
            else:
                outputs[rows, tile] = 0


def _bands_of(matrix: Floats) -> list[_Band]:
    """A row joins the band above it if their columns overlap, and otherwise starts a band."""
    bands: list[_Band] = []
    for row, entries in enumerate(matrix):
        used = np.flatnonzero(entries).tolist()
        own = slice(used[0], used[-1] + 1) if used else slice(0, 0)
        if bands and own.start < bands[-1].columns.stop and bands[-1].columns.start < own.stop:
            rows, columns = bands.pop()
            joined = slice(min(columns.start, own.start), max(columns.stop, own.stop))
            bands.append(_Band(slice(rows.start, row + 1), joined))
        else:
            bands.append(_Band(slice(row, row + 1), own))
    return bands
