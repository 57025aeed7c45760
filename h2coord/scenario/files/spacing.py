"""Find the time between the rows of a table, and check that it is always the same.

Each row of a record lasts one interval, so the times must be evenly spaced and no row may be missing.
"""

import re

import numpy as np

from h2coord.common.arrays import Mask
from h2coord.scenario.files.delimiters import TableRow
from h2coord.scenario.table import BadValue
from h2coord.scenario.values import TIME_UNITS
from h2coord.theory.plant import Matrix

DAY_S = 86_400
# A step may differ from the usual step by this share, as a logger's clock jitters.
_JITTER = 0.1
# Under a heading that names no time, up to this many even steps may be chance.
_EVEN_STEPS_BY_CHANCE = 3
# "t", "Time (s)", "timestamp", "hour", "t_ms"
_TIME_HEADING = re.compile(
    r"(t|k|n|time\w*|date\w*|hours?|min(utes?)?|sec(onds?)?|index|step|sample|t_\w+)(\W.*)?", re.IGNORECASE
)
_WORD = re.compile(r"[a-zµμ]+")
# "9:30", "14:05:59.25" or "2:05 PM", but not the time zone "+01:00".
_TIME_OF_DAY = re.compile(r"(?<![\d:+])(\d{1,2}):([0-5]\d)(?!\d)(?::(\d\d(?:\.\d+)?))? ?([AP]M)?", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")  # "2024-03-01"


def counted_step(first_column: Matrix, heading: str, body: list[TableRow]) -> float | None:
    """Return the step of a first column of numbers, or None if that column does not hold times.

    The step is in seconds if the heading names a unit.
    """
    steps = np.diff(first_column)
    usual_step = float(np.median(steps)) if steps.size else 0.0
    is_even = _is_even(steps, usual_step)
    if not _TIME_HEADING.fullmatch(heading):
        is_convincing = len(steps) > _EVEN_STEPS_BY_CHANCE or not heading
        rises_evenly = usual_step > 0 and is_even.all()
        return usual_step if rises_evenly and is_convincing else None

    if usual_step > 0:
        # The hour of the day starts again, with a fall from the highest value to the lowest.
        is_even |= steps == -np.ptp(first_column)
    _require_even(is_even, usual_step, body)
    units = [TIME_UNITS[word] for word in _WORD.findall(heading.lower()) if word in TIME_UNITS]
    seconds_per_unit = float(units[-1] if units else 1)
    return usual_step * seconds_per_unit


def clock_step(body: list[TableRow]) -> float | None:
    """Return the step in seconds, if each row has a time of day or an ISO date among its first two cells."""
    texts = [" ".join(row.cells[:2]) for row in body]
    times = [_TIME_OF_DAY.search(text) for text in texts]
    dates = [_ISO_DATE.search(text) for text in texts]
    if len(body) < 2 or not (all(times) or all(dates)):
        return None

    steps = np.diff([_seconds_since_midnight(time) if time else 0 for time in times])
    try:
        days = np.array([date[0] if date else None for date in dates], "datetime64[D]")
    except ValueError:  # No such date, as with "2024-13-40".
        return None
    if all(dates):
        steps = steps + DAY_S * np.diff(days).astype(int)
    else:
        # With no dates, a step goes the shorter way round the clock, and a step of half a day goes forwards.
        steps = (steps + DAY_S / 2) % DAY_S - DAY_S / 2
        steps[steps == -DAY_S / 2] *= -1

    usual_step = float(np.median(steps))
    if not usual_step:
        # Times that are written more coarsely than they were sampled say nothing.
        return None
    _require_even(_is_even(steps, usual_step), usual_step, body)
    return usual_step


def check_no_gap(lines: list[str], body: list[TableRow]) -> None:
    """Refuse a blank line in a table of one column, where it may be an empty cell.

    Some programs put a blank line after every line, so rows that are evenly spaced in the file pass.
    """
    line_numbers = np.array([row.number for row in body])
    blank = [number for number in range(line_numbers[0], line_numbers[-1]) if not lines[number - 1].strip()]
    # The range of the distances between rows is 0 if they are evenly spaced.
    if blank and np.ptp(np.diff(line_numbers)) > 0:
        raise BadValue(f"line {blank[0]} is empty, which may be a missing sample. Fill it in, or remove it.")


def _seconds_since_midnight(time: re.Match[str]) -> float:
    hours, minutes, seconds, half_of_day = time.groups()
    hour = int(hours)
    if half_of_day:
        hour %= 12
        if half_of_day.upper() == "PM":
            hour += 12
    return 3600 * hour + 60 * int(minutes) + float(seconds or 0)


def _is_even(steps: Matrix, usual_step: float) -> Mask:
    return np.abs(steps - usual_step) <= _JITTER * abs(usual_step)


def _require_even(is_even: Mask, usual_step: float, body: list[TableRow]) -> None:
    if usual_step < 0:
        raise BadValue("its times run backwards. Sort it with the oldest row first.")
    if not is_even.all():
        # `argmin` finds the first uneven step, and step k leads to row k + 1.
        first_uneven = body[int(is_even.argmin()) + 1]
        raise BadValue(
            f"its times are not evenly spaced at line {first_uneven.number}. Resample it, as each row "
            "lasts one `interval`. If only the clock jumps, remove the column of times."
        )
