"""Python values as C source, and the templates that they go into."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping
from importlib import resources

from h2coord.common.arrays import Floats

INDENT = "    "
LINE_WIDTH = 120
MAX_NAME_LENGTH = 80


def filled(package: str, file: str, **parts: str) -> str:
    """A template, with each `/* @insert name */` replaced. It takes one pass, so no part is searched for markers."""
    template = resources.files(package).joinpath(file).read_text(encoding="utf-8")
    return re.sub(r"/\* @insert (\w+) \*/", lambda marker: parts[marker[1]], template).rstrip()


def quoted_for_comment(name: str) -> str:
    """A user's name, without whatever could end a comment, begin one, join two lines or form a trigraph."""
    safe = "".join(letter if letter.isprintable() and letter not in "*\\?" else "_" for letter in name)
    return f'"{safe[:MAX_NAME_LENGTH]}"'


def number(value: float | int) -> str:
    """With all the digits that a double needs."""
    if isinstance(value, int):
        return str(value)
    if math.isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return repr(float(value))


def braced(values: Iterable[float | int]) -> str:
    return "{" + ", ".join(map(number, values)) + "}"


def reals(array: Floats) -> str:
    """An array that has no name, row by row."""
    return "(const real[])" + braced(array.ravel().tolist())


def struct(fields: Mapping[str, str]) -> str:
    return "{" + ", ".join(f".{name} = {value}" for name, value in fields.items()) + "}"


def wrapped(code: str, indent: str = "") -> str:
    """Broken after its commas, to fit the page."""
    unbreakable = re.sub(r"(?<!,) ", "\0", code)
    text = textwrap.fill(
        unbreakable,
        LINE_WIDTH,
        initial_indent=indent,
        subsequent_indent=indent + INDENT,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return text.replace("\0", " ")


def only_for(first: int, last: int, code: str) -> str:
    """Code that is left out if H2COORD_AGENT is none of these agents."""
    return f"#if HAS_AGENTS({first}, {last})\n{code}\n#endif"
