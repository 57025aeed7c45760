"""Parsers for single values, as people type them."""

import math
import re
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from h2coord.scenario.table import BadValue, suggestion

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,4})?"
TIME_UNITS = {
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], "1"),
    **dict.fromkeys(["ms", "msec", "millisecond", "milliseconds"], "1e-3"),
    **dict.fromkeys(["us", "µs", "μs"], "1e-6"),
    **dict.fromkeys(["min", "minute", "minutes"], "60"),
    **dict.fromkeys(["h", "hour", "hours"], "3600"),
    "ns": "1e-9",
}
LARGEST = 1e100


def quantity(value: Any, units: dict[str, str], example: str) -> float:
    """A finite number, or text with a number and one of these units."""
    result = None
    if isinstance(value, str):
        found = re.fullmatch(rf"\s*({NUMBER})\s*(\S*)\s*", value.replace("−", "-"))
        if found and (factor := (units | {"": "1"}).get(found[2].lower())):
            # In decimal, so that "300 ms" is the very same number as 0.3.
            result = float(Decimal(found[1]) * Decimal(factor))
    elif isinstance(value, Real) and not isinstance(value, bool):
        result = math.inf if isinstance(value, int) and abs(value) > LARGEST else float(value)
        if units and isinstance(value, np.floating):
            result = as_typed(value)
    if result is None:
        raise BadValue(f"this must be {example}.")
    if not abs(result) <= LARGEST:
        raise BadValue(f"this is not a finite number of a usable size. Give {example}.")
    return result


def as_typed(value: np.floating[Any]) -> float:
    """0.1 for a float32's 0.100000001, and 0.9 for the 0.90000004 that `arange` makes."""
    if value.itemsize >= 8 or not np.isfinite(value):
        return float(value)
    short = float(f"{float(value):.{np.finfo(value.dtype).precision}g}")
    if value.itemsize == 4 and abs(short - float(value)) <= 1.5 * abs(float(np.spacing(value))):
        return short
    return float(np.format_float_scientific(value, unique=True))


def number(value: Any) -> float:
    return quantity(value, {}, "a number, such as 0.5")


def non_negative(value: Any, parse: Callable[[Any], float] = number) -> float:
    if (result := parse(value)) < 0:
        raise BadValue("this cannot be negative. Give 0 or more.")
    return result


def positive(value: Any, parse: Callable[[Any], float] = number) -> float:
    if (result := parse(value)) < 1 / LARGEST:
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
    if not 0 <= result <= 1:
        meant = 1 < result <= 100 and "%" not in str(value)
        fix = f'For {result:g}%, write {result / 100:g} or "{result:g}%".' if meant else 'Write 0.05 or "5%", say.'
        raise BadValue(f"a probability lies between 0 and 1. {fix}")
    return result


def whole(low: int, high: int) -> Callable[[Any], int]:
    def parse(value: Any) -> int:
        exact = isinstance(value, int | np.integer) and not isinstance(value, bool)
        result = value if exact else quantity(value, {}, "a whole number")
        if result != int(result) or not low <= result <= high:
            raise BadValue(f"this must be a whole number from {low:,} up to the limit of {high:,}.")
        return int(result)

    return parse


def plain_name(name: str) -> str:
    """For a loose match: lower case, with nothing between words. A hyphen that joins no words is a sign, and stays."""
    joined = re.sub(r"(?<=[^\W_])(-|[\s_]+-[\s_]+)(?=[^\W_])", "", name.replace("−", "-"))
    return re.sub(r"[\s_]", "", joined).lower()


def choice(*options: str, **aliases: str) -> Callable[[Any], str]:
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
    if word not in ("true", "false", "yes", "no", "on", "off", "1", "0"):
        raise BadValue("this must be true or false.")
    return word in ("true", "yes", "on", "1")


def text(value: Any) -> str:
    if not (isinstance(value, str) or hasattr(value, "__fspath__")) or "\0" in str(value):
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
    """One agent, a list of them, or text such as "0-3, 7"."""

    def parse(value: Any) -> list[int]:
        if isinstance(value, str):
            value = value.split(",")
        elif isinstance(value, np.ndarray):
            value = value.ravel()
        chosen: set[int] = set()
        for item in value if isinstance(value, list | tuple | range | np.ndarray) else [value]:
            span = re.fullmatch(r"\s*(\d+)\s*-\s*(\d+)\s*", item) if isinstance(item, str) else None
            try:
                first = whole(0, count - 1)(span[1] if span else item)
                chosen.update(range(first, whole(first, count - 1)(span[2] if span else item) + 1))
            except BadValue:
                raise BadValue(
                    f'agents are numbered from 0 to {count - 1}. List some of those, as in [0] or "0-{count - 1}".'
                ) from None
        return sorted(chosen)

    return parse


def plugin_name(value: Any) -> str:
    """`module:Class`, as given or for a Python class or object."""
    if not isinstance(value, str):
        kind = value if isinstance(value, type) else type(value)
        return f"{kind.__module__}:{kind.__name__}"
    if not re.fullmatch(r"[\w.]+:[\w.]+", value.strip()):
        raise BadValue('this must name a class, as "module:Class".')
    return value.strip()
