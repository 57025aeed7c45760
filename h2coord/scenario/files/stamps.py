"""Dates and times of day, as seconds since 1970. pandas is imported only if there is a date."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.theory.plant import Matrix

DAY_S = 86_400
# "9:30", "14:05:59.25" or "2:05 PM", and then any zone: "Z", " UTC", "+01:00" or " -0500".
TIME_OF_DAY = re.compile(
    r"(?<![\d:+])(\d{1,2}):([0-5]\d)(?!\d)(?::(\d\d(?:[.,]\d+)?))? ?([AP]M)?"
    r"(?:(?: ?(?:UTC|GMT))?(?: ?\+| -(?=\d{4})|(?<=:\d\d:\d\d)-|(?<=\d{3})-|(?<=T\d\d:\d\d)-)(\d\d):?(\d\d)?$)?",
    re.IGNORECASE,
)
# "2031-05-09", "9.5.2031", "5/9/31", "9 May 2031" or "May 9, 2031"
DATE = re.compile(
    r"(?<![\d.])(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d)|\d\d?[- ][a-z]{3,9}[- ](\d{4}|\d\d)"
    r"|[a-z]{3,9} \d\d?,? \d{4})(?![\d.])",
    re.IGNORECASE,
)
# "20310509:0600" or "20310509T060000Z"
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[:T_ ](\d\d)(\d\d)(\d\d)?Z?$")
# Each is tried on all of a column's dates, once their separators are dashes.
_DATE_FORMATS = "%Y-%m-%d %d-%m-%Y %m-%d-%Y %d-%m-%y %m-%d-%y %d-%b-%Y %d-%B-%Y %d-%b-%y %b-%d-%Y %B-%d-%Y"


class Stamps(NamedTuple):
    """One way to read a column."""

    local_s: Matrix
    """As the file's own clock showed them."""
    zone_s: Matrix
    """How far that clock was ahead of UTC, or 0 where the file does not say."""
    date_format: str | None


def spelt_out(text: str) -> str:
    """Give a compact stamp its separators."""
    return _COMPACT.sub(lambda stamp: "{}-{}-{} {}:{}:{}".format(*stamp.groups("00")), text)


def read_stamps(texts: list[str]) -> list[Stamps]:
    """Return each way to read the texts. There are two if the day and the month could be swapped."""
    if _COMPACT.match(texts[0]):
        texts = list(map(spelt_out, texts))
    # A long series has few distinct dates and times of day, so each half of a stamp is parsed only once.
    # The cut is before the hour. The clock's half keeps one more letter, as a "T" tells a zone from a range of hours.
    cuts = [len(text[: max(text.find(":"), 0)].rstrip("0123456789")) for text in texts]
    clocks, clock_of_row = _factorize(text[max(cut - 1, 0) :] for text, cut in zip(texts, cuts, strict=True))
    times = [TIME_OF_DAY.search(clock) for clock in clocks]
    of_day_s = np.array([_seconds_since_midnight(time) if time else 0.0 for time in times])[clock_of_row]
    zone_s = np.array([_zone(time) if time else 0.0 for time in times])[clock_of_row]
    is_date_first = bool(DATE.search(texts[0][: cuts[0]]))
    halves, date_of_row = _factorize(
        text[:cut] if cut and is_date_first else text for text, cut in zip(texts, cuts, strict=True)
    )
    dates = [DATE.search(half) for half in halves]

    readings: list[Stamps] = []
    if all(dates):
        import pandas

        dashed = [re.sub(r"[-/., ]+", "-", date[0]) for date in dates if date]
        for date_format in _DATE_FORMATS.split():
            days = pandas.to_datetime(dashed, format=date_format, errors="coerce").to_numpy("datetime64[s]")
            local_s = days.astype(float)[date_of_row] + of_day_s
            is_new = not any(np.array_equal(local_s, reading.local_s) for reading in readings)
            if is_new and not np.isnat(days).any():
                readings.append(Stamps(local_s, zone_s, date_format))
    if not readings and all(times):
        # With no dates, a step goes the shorter way round the clock, and a step of half a day goes forwards.
        steps = DAY_S / 2 - (DAY_S / 2 - np.diff(of_day_s)) % DAY_S
        readings.append(Stamps(of_day_s[0] + np.append(0, steps.cumsum()), zone_s, None))
    return readings


def _factorize(texts: Iterable[str]) -> tuple[list[str], Indices]:
    """Return the distinct texts, and each text's place among them."""
    places: dict[str, int] = {}
    place_of_row = np.array([places.setdefault(text, len(places)) for text in texts])
    return list(places), place_of_row


def _seconds_since_midnight(time: re.Match[str]) -> float:
    hours, minutes, seconds, half_of_day = time.group(1, 2, 3, 4)
    hour = int(hours)
    if half_of_day:
        hour = hour % 12 + (12 if half_of_day.upper() == "PM" else 0)
    return 3600 * hour + 60 * int(minutes) + float((seconds or "0").replace(",", "."))


def _zone(time: re.Match[str]) -> float:
    if not time[5]:
        return 0.0
    sign = -1 if time.string[time.start(5) - 1] == "-" else 1
    return sign * (3600 * int(time[5]) + 60 * int(time[6] or 0))


def as_text(seconds: float) -> str:
    return str(np.datetime64(round(seconds), "s")).replace("T", " ")
