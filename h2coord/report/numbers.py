"""Numbers and times as a reader wants them."""

import math

MINUTE_S = 60
HOUR_S = 3600
# Shorter times read well enough in seconds.
MINUTES_FROM_S = 5 * MINUTE_S
HOURS_FROM_S = 2 * HOUR_S
# From here on a number has too many digits to read, and gets an exponent.
EXPONENT_FROM = 1e12
# A figure this small, relative to another, is only rounding error.
ROUNDING = 1e-9


def format_number(value: float | None, digits: int = 4) -> str:
    """Format a number to this many significant digits. A large one is written out whole, with commas."""
    if value is None:
        return "none"
    # From 10 ** digits on, "g" would give an exponent. From 10,000 on, a number gets commas whatever `digits` is.
    if 10 ** min(digits, 4) <= abs(value) < EXPONENT_FROM:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def format_time(seconds: float, digits: int = 6) -> str:
    """Format a time with its unit. A long time is in hours, or in minutes if it is a whole number of minutes."""
    if seconds >= HOURS_FROM_S or math.isclose(seconds, HOUR_S):
        return f"{format_number(seconds / HOUR_S, min(digits, 4))} h"
    minutes = seconds / MINUTE_S
    if seconds >= MINUTES_FROM_S and math.isclose(minutes, round(minutes)):
        return f"{minutes:.0f} min"
    return f"{seconds:.0f} s" if seconds >= 10**digits else f"{seconds:.{digits}g} s"


def time_unit(span_s: float) -> tuple[float, str]:
    """Choose the unit of a time axis. Returns the seconds in that unit, and its symbol."""
    return (HOUR_S, "h") if span_s >= HOURS_FROM_S else (1, "s")


def joined(words: list[str], conjunction: str = "and") -> str:
    """Join words as in "a, b and c"."""
    leading = ", ".join(words[:-1])
    return f" {conjunction} ".join(filter(None, [leading, words[-1]]))
