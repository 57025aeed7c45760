"""A varied value as one cell of the table. Stored sweeps are known by their labels, so a label must never change."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from h2coord.launch.code_digest import CodeDigest
from h2coord.results.formats import readable
from h2coord.scenario import values
from h2coord.scenario.table import BadValue

Label = float | bool | str
DIGEST_LENGTH = 8


def labels(axis: list[Any]) -> list[Label]:
    """Return a label for each value. Values that differ get different labels, with a digest at the end if need be."""
    bare_labels = [_without_address(plain_label(value)) for value in axis]
    uses = Counter(bare_labels)

    distinct_labels: list[Label] = []
    for value, label in zip(axis, bare_labels, strict=True):
        describes_object = isinstance(label, str) and not isinstance(value, str | None)
        is_abridged = "..." in str(label)  # As in NumPy's text for a large array.
        if describes_object and (uses[label] > 1 or is_abridged):
            label = f"{label} #{CodeDigest(value).digest[:DIGEST_LENGTH]}"
        distinct_labels.append(label)
    return distinct_labels


def _without_address(label: Label) -> Label:
    """Remove any address in memory, which differs from one process to the next."""
    if not isinstance(label, str):
        return label
    return re.sub(r" at 0x[0-9a-fA-F]+", "", readable(label))


def plain_label(value: Any) -> Label:
    """Return one value as a number or as text. Times and percentages become plain numbers."""
    if isinstance(value, np.generic):
        value = values.as_typed(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, bool | int | float):
        return value
    if isinstance(value, str):
        try:
            return values.quantity(value, values.TIME_UNITS | {"%": "0.01"}, example="")
        except BadValue:
            return value
    if value is None:
        return "default"
    if isinstance(value, np.ndarray | list | tuple | Mapping):
        return str(value.tolist() if isinstance(value, np.ndarray) else value)
    if isinstance(value, type):
        return value.__name__
    attributes = getattr(value, "__dict__", "") or ""  # An object with none is labelled by its class alone.
    return f"{type(value).__name__}{attributes}"
