"""A varied value as one cell of the table."""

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


def labels(listed: list[Any]) -> list[Label]:
    """Values that differ get different labels: one that does not show the whole value ends in its digest."""
    plain = [plain_label(value) for value in listed]
    texts = [re.sub(r" at 0x[0-9a-fA-F]+", "", readable(cell)) if isinstance(cell, str) else cell for cell in plain]
    uses = Counter(texts)
    digests = [
        CodeDigest(value).digest[:8]
        if isinstance(text, str) and not isinstance(value, str | None) and (uses[text] > 1 or "..." in text)
        else None
        for value, text in zip(listed, texts, strict=True)
    ]
    return [f"{text} #{digest}" if digest else text for text, digest in zip(texts, digests, strict=True)]


def plain_label(value: Any) -> Label:
    """Times and percentages become plain numbers."""
    if isinstance(value, np.generic):
        value = values.as_typed(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, bool | int | float):
        return value
    if isinstance(value, str):
        try:
            return values.quantity(value, values.TIME_UNITS | {"%": "0.01"}, "")
        except BadValue:
            return value
    if value is None:
        return "default"
    if isinstance(value, np.ndarray | list | tuple | Mapping):
        return str(value.tolist() if isinstance(value, np.ndarray) else value)
    return (
        value.__name__ if isinstance(value, type) else f"{type(value).__name__}{getattr(value, '__dict__', '') or ''}"
    )
