"""What the user may choose about a report's figures."""

import re
from dataclasses import dataclass
from typing import Any

from h2coord.errors import ScenarioError
from h2coord.scenario import values
from h2coord.scenario.table import BadValue, parse_argument

# A width and perhaps a height, in inches.
Size = tuple[float, float | None]
# The factors are text because `values.quantity` multiplies in decimal. A pt is TeX's, 1/72.27 inch.
INCHES_PER_UNIT = {"in": "1", "cm": "0.3937007874", "mm": "0.03937007874", "pt": "0.01383700138"}
MIN_INCHES = 1.5
MAX_INCHES = 40


@dataclass(frozen=True)
class FigureOptions:
    """The user's choices. None leaves a choice to the report.

    `y` and `agents` are not checked here, since that needs the result.
    """

    y: str | None = None
    """The name of the quantity on a sweep's y axis."""
    size: Size | None = None
    window: tuple[float, float] | None = None
    """The start and end of a run's plots, in seconds."""
    agents: Any = None

    @classmethod
    def of(cls, y: Any = None, size: Any = None, window: Any = None, agents: Any = None) -> "FigureOptions":
        """Parse the arguments of `figures` or the flags of `h2coord report`."""
        return cls(
            None if y is None else parse_argument("y", y, values.text),
            None if size is None else parse_argument("size", size, _parse_size),
            None if window is None else parse_argument("window", window, _parse_window),
            agents,
        )

    def refuse(self, *names: str, belongs_to: str) -> None:
        """Raise an error if the user made any of these choices, which are for another kind of result."""
        for name in names:
            if getattr(self, name) is not None:
                raise ScenarioError(f"{name}: that is for the figures of {belongs_to}. Leave it out.")


def _parse_size(value: Any) -> Size:
    sides: list[Any]
    if isinstance(value, str):
        sides = _split_sides(value.lower())
    elif isinstance(value, list | tuple):
        sides = list(value)
    else:
        sides = [value]

    example = 'a width, or a width and a height, such as 3.5x2.5 (inches) or "9x6 cm"'
    inches = [values.quantity(side, INCHES_PER_UNIT, example) for side in sides]
    if len(inches) not in (1, 2):
        raise BadValue(f"this must be {example}.")
    if not all(MIN_INCHES <= length <= MAX_INCHES for length in inches):
        raise BadValue(f"each side must be from {MIN_INCHES} to {MAX_INCHES} inches. Give {example}.")
    height = inches[1] if len(inches) == 2 else None
    return inches[0], height


def _split_sides(text: str) -> list[str]:
    """Split a size into its sides. As in "9x6 cm", the last unit also serves a side that has none."""
    sides = re.split("[x×,]", text)
    last_unit = re.search(r"[a-z]*\s*$", text)
    if not last_unit:
        return sides
    return [side if re.search("[a-z]", side) else side + last_unit[0] for side in sides]


def _parse_window(value: Any) -> tuple[float, float]:
    parts = re.split("[:,]", value) if isinstance(value, str) else value
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        raise BadValue('give a start and an end, such as 100:110 (seconds) or "18 h:20 h".')
    start, end = map(values.seconds, parts)
    if end <= start:
        raise BadValue("the end must be after the start.")
    return start, end
