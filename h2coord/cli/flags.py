"""Parses the values of --set and --vary."""

import re
import sys
import tomllib
from decimal import Decimal
from typing import Any

from h2coord.errors import ScenarioError
from h2coord.scenario import limits
from h2coord.scenario.values import NUMBER_PATTERN, TIME_UNITS


def parse_value(text: str) -> Any:
    """Read a value as TOML, or else as plain text. An empty value is None, which removes the key."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip() or None


def parse_assignment(text: str, flag: str) -> tuple[str, str]:
    """Split KEY=VALUE, and leave the value as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise ScenarioError(f"{flag} {text[:70]}: write KEY=VALUE, as in {flag} exchange.delay=0.5")
    return key.strip(), value


def parse_overrides(sets: list[str] | None) -> dict[str, Any]:
    assignments = [parse_assignment(text, "--set") for text in sets or []]
    return {key: parse_value(value) for key, value in assignments}


def parse_values(text: str) -> list[Any]:
    """Read values separated by commas, or one TOML list. START:STEP:STOP is a range with its end, as in MATLAB."""
    if not text.strip():
        return []
    items = _split_at_commas(text)
    if len(items) == 1:
        value = parse_value(text)
        if isinstance(value, list):
            return value

    values = []
    for item in items:
        values += _parse_item(item.strip())
    return values


def _split_at_commas(text: str) -> list[str]:
    """Split at each comma that is outside brackets and quotes."""
    items = [""]
    depth = 0
    open_quote = ""
    for letter in text:
        if open_quote:
            if letter == open_quote:
                open_quote = ""
        elif letter in "\"'":
            open_quote = letter
        elif letter in "[{":
            depth += 1
        elif letter in "]}":
            depth -= 1

        if letter == "," and not depth and not open_quote:
            items.append("")
        else:
            items[-1] += letter
    return items


def _parse_item(item: str) -> list[Any]:
    """Return the values of a range, or else the one value that the item is."""
    unit = _range_unit(item)
    unitless = item.replace(unit, "").replace(" ", "") if unit else item
    is_range = re.fullmatch(f"{NUMBER_PATTERN}(:{NUMBER_PATTERN})+", unitless)
    if not is_range:
        return [parse_value(item)]

    # In Decimal the steps of 0:0.1:1 are exact, so the range reaches its end.
    parts = [Decimal(part) for part in unitless.split(":")]
    if len(parts) != 3:
        raise _bad_range(item)
    start, step, stop = parts
    if step == 0:
        raise _bad_range(item)
    steps = (stop - start) / step
    if not 0 <= steps < limits.SWEEP_RUNS:
        raise _bad_range(item)
    if 0 < steps < 1:
        print(f"h2coord: {item} is START:STEP:STOP, and so gives only {start}{unit}.", file=sys.stderr)

    has_only_integers = re.fullmatch(r"[-\d:]+", unitless)
    number_type = int if has_only_integers else float
    numbers = [number_type(start + index * step) for index in range(int(steps) + 1)]
    return [f"{number}{unit}" for number in numbers] if unit else numbers


def _range_unit(item: str) -> str:
    """Return the one unit that a range's parts have, as in 0%:10%:30%, or else an empty string."""
    # A unit follows a number, perhaps after a space, and ends its part. Both µ (micro) and μ (mu) may be typed.
    units = set(re.findall(r"(?<=[\d.]) ?([a-zµμ%]+)(?=:|$)", item))
    if len(units) == 1 and units <= {*TIME_UNITS, "%"}:
        return str(units.pop())
    return ""


def _bad_range(item: str) -> ScenarioError:
    return ScenarioError(
        f"--vary {item}: write START:STEP:STOP, as in 0:0.1:1, with at most {limits.SWEEP_RUNS:,} values."
    )
