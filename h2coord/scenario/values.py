"""Parsers for single values, as people type them.

A parser takes the raw value, and returns it in its plain form or raises `BadValue` with the fix. `whole`, `choice`,
`names` and `agent_numbers` take what is allowed, and return such a parser.
"""

import math
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from h2coord.scenario.table import BadValue, suggestion

# A decimal number, with an optional sign and an optional exponent of up to four digits.
NUMBER_PATTERN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,4})?"
# Each unit's factor is text, so that it can be applied in decimal.
TIME_UNITS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], "1"),
    **dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], "1e-3"),
    **dict.fromkeys(["us", "µs", "μs"], "1e-6"),
    **dict.fromkeys(["min", "minute", "minutes"], "60"),
    **dict.fromkeys(["h", "hour", "hours"], "3600"),
    "ns": "1e-9",
}
# No number may be larger, and no positive number smaller than its inverse, so that a product of a few stays finite.
LARGEST = 1e100

_TRUE_WORDS = ("true", "yes", "on", "1")
_FALSE_WORDS = ("false", "no", "off", "0")


def quantity(value: Any, units: dict[str, str], example: str) -> float:
    """Parse a finite number, or text with a number and one of these units. A refusal asks for `example`."""
    result = None
    if isinstance(value, str):
        result = _from_text(value, units)
    elif units and isinstance(value, np.floating):  # Only a quantity that can have a unit is restored to its digits.
        result = as_typed(value)
    elif isinstance(value, int) and abs(value) > LARGEST:
        result = math.inf  # `float` might overflow.
    elif isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)

    if result is None:
        raise BadValue(f"this must be {example}.")
    if math.isnan(result) or abs(result) > LARGEST:
        raise BadValue(f"this is not a finite number of a usable size. Give {example}.")
    return result


def _from_text(typed: str, units: dict[str, str]) -> float | None:
    match = re.fullmatch(rf"\s*({NUMBER_PATTERN})\s*(\S*)\s*", typed.replace("−", "-"))  # A number, and any unit.
    if not match:
        return None
    digits, unit = match.groups()
    factor = units.get(unit.lower()) if unit else "1"
    if factor is None:
        return None
    # In decimal, so that "300 ms" is the very same number as 0.3.
    return float(Decimal(digits) * Decimal(factor))


def as_typed(value: np.floating[Any]) -> float:
    """Returns the number that a short float stands for.

    That is 0.1 for a float32's 0.100000001, and 0.9 for the 0.90000004 that `arange` makes.
    """
    if value.itemsize >= 8 or not np.isfinite(value):  # A double or longer is no short float.
        return float(value)
    exact = float(value)
    digits = np.finfo(value.dtype).precision
    rounded = float(f"{exact:.{digits}g}")
    # Take the rounded number if it is within about one step of a float32. Otherwise take the shortest decimal that
    # reads back as this very value.
    if value.dtype == np.float32 and abs(rounded - exact) <= 1.5 * abs(float(np.spacing(value))):
        return rounded
    return float(np.format_float_scientific(value, unique=True))


def number(value: Any) -> float:
    return quantity(value, {}, "a number, such as 0.5")


def non_negative(value: Any, parse: Callable[[Any], float] = number) -> float:
    result = parse(value)
    if result < 0:
        raise BadValue("this cannot be negative. Give 0 or more.")
    return result


def positive(value: Any, parse: Callable[[Any], float] = number) -> float:
    result = parse(value)
    if result < 1 / LARGEST:
        raise BadValue("this must be above zero.")
    return result


def _time(value: Any) -> float:
    return quantity(value, TIME_UNITS, 'a time, such as 0.3 (seconds) or "300 ms"')


def seconds(value: Any) -> float:
    return non_negative(value, _time)


def positive_seconds(value: Any) -> float:
    return positive(value, _time)


def probability(value: Any) -> float:
    result = quantity(value, {"%": "0.01"}, 'a probability, such as 0.05 or "5%"')
    if 0 <= result <= 1:
        return result
    if 1 < result <= 100 and "%" not in str(value):
        fix = f'For {result:g}%, write {result / 100:g} or "{result:g}%".'
    else:
        fix = 'Write 0.05 or "5%", say.'
    raise BadValue(f"a probability lies between 0 and 1. {fix}")


def whole(low: int, high: int) -> Callable[[Any], int]:
    """Returns a parser for a whole number from `low` to `high`, both included."""

    def parse(value: Any) -> int:
        is_integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
        result = value if is_integer else quantity(value, {}, "a whole number")
        if result != int(result) or not low <= result <= high:
            raise BadValue(f"this must be a whole number from {low:,} up to the limit of {high:,}.")
        return int(result)

    return parse


def plain_name(name: str) -> str:
    """Returns the name in lower case with nothing between its words, for a loose match.

    A hyphen that joins no words is a sign, and stays.
    """
    # [^\W_] is a letter or a digit. Between two of those, drop a hyphen that is bare or set off on both sides:
    # "a-b" and "a - b" give "ab", but "a -b" keeps its sign.
    joined = re.sub(r"(?<=[^\W_])(-|[\s_]+-[\s_]+)(?=[^\W_])", "", name.replace("−", "-"))
    return re.sub(r"[\s_]", "", joined).lower()


def choice(*options: str, **aliases: str) -> Callable[[Any], str]:
    """Returns a parser for one of these words, loosely spelt. Each alias is another spelling of an option."""
    spellings = {option.replace("_", ""): option for option in options} | aliases

    def parse(value: Any) -> str:
        word = plain_name(str(value))
        if word in spellings:
            return spellings[word]
        listed = ", ".join(f'"{option}"' for option in options)
        raise BadValue(f"this must be one of {listed}. {suggestion(word, options)}".strip())

    return parse


def flag(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in _TRUE_WORDS + _FALSE_WORDS:
        raise BadValue("this must be true or false.")
    return word in _TRUE_WORDS


def text(value: Any) -> str:
    is_text = isinstance(value, str) or hasattr(value, "__fspath__")  # A path counts too.
    if not is_text or "\0" in str(value):
        raise BadValue("this must be text, in quotes.")
    return str(value).strip()


def names(count: int) -> Callable[[Any], list[str]]:
    def parse(value: Any) -> list[str]:
        listed = list(value) if isinstance(value, list | tuple) else [value]
        if len(listed) != count:
            raise BadValue(f"this must list {count} name(s).")
        return [text(name) for name in listed]

    return parse


def agent_numbers(count: int) -> Callable[[Any], list[int]]:
    """Returns a parser for one agent, a list of them, or text such as "0-3, 7". It gives a sorted list."""

    def parse(value: Any) -> list[int]:
        agents: set[int] = set()
        for item in _as_items(value):
            try:
                agents.update(_agent_span(item, count))
            except BadValue:
                raise BadValue(
                    f'agents are numbered from 0 to {count - 1}. List some of those, as in [0] or "0-{count - 1}".'
                ) from None
        return sorted(agents)

    return parse


def _as_items(value: Any) -> Iterable[Any]:
    if isinstance(value, str):
        return value.split(",")
    if isinstance(value, np.ndarray):
        return value.ravel()
    return value if isinstance(value, list | tuple | range) else [value]


def _agent_span(item: Any, count: int) -> range:
    """Parse one agent's number, or text such as "0-3"."""
    span = re.fullmatch(r"\s*(\d+)\s*-\s*(\d+)\s*", item) if isinstance(item, str) else None
    first = whole(0, count - 1)(span[1] if span else item)
    last = whole(first, count - 1)(span[2]) if span else first
    return range(first, last + 1)


def plugin_name(value: Any) -> str:
    """Returns "module:Class", from that text or from a Python class or object."""
    if not isinstance(value, str):
        plugin_class = value if isinstance(value, type) else type(value)
        return f"{plugin_class.__module__}:{plugin_class.__name__}"
    if not re.fullmatch(r"[\w.]+:[\w.]+", value.strip()):
        raise BadValue('this must name a class, as "module:Class".')
    return value.strip()
