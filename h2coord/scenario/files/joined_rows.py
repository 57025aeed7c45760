"""A series with many samples to a row, as a meter's file has with a row for each day."""

import re
from collections import Counter
from dataclasses import replace

from h2coord.scenario.files.columns import SUMMARY
from h2coord.scenario.files.stamps import DAY_S, TIME_OF_DAY
from h2coord.scenario.files.times import PERIODS_IN_A_DAY, RowTimes

_NUMBER_OR_TIME = re.compile(r"\d[\d.,:]*( ?[AP]M)?", re.IGNORECASE)  # "7", "0.5", "7:30 PM"


def sample_columns(names: list[str], places: list[int]) -> list[int]:
    """Leave out a total or a meter's number. The samples' headings differ only in their digits, as in HH1 and HH2."""
    patterns = {place: _NUMBER_OR_TIME.sub("0", names[place]) for place in places}
    commonest, count = Counter(patterns.values()).most_common(1)[0]
    if "0" in commonest and count > len(places) / 2:
        return [place for place in places if patterns[place] == commonest]
    return [place for place in places if not SUMMARY.fullmatch(names[place])]


def with_daily_step(times: RowTimes, headings: list[str]) -> RowTimes:
    """Take a row for one day if its columns say so. The dates alone cannot, if days are missing or only one is read."""
    fills_a_day = len(headings) in PERIODS_IN_A_DAY or all(map(TIME_OF_DAY.match, headings))
    is_daily = times.is_dated and fills_a_day and not (times.local % DAY_S).any()
    return replace(times, known_step=DAY_S) if is_daily else times
