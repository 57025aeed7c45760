"""Find the times of a table's rows. They give the order, the interval, and any gap or repeat."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from h2coord.common.arrays import Indices
from h2coord.scenario.files.columns import ColumnChoice
from h2coord.scenario.files.stamps import DATE, DAY_S, TIME_OF_DAY, Stamps, read_stamps, spelt_out
from h2coord.scenario.files.text_table import TIME_HEADING, TIME_PARTS, TextTable, check_size
from h2coord.scenario.table import BadValue
from h2coord.scenario.values import TIME_UNITS
from h2coord.theory.plant import Matrix

# A step may differ from the usual step by this share, as a logger's clock jitters.
_JITTER = 0.1
# Under a heading that names no time, up to this many even steps may be chance.
_EVEN_STEPS_BY_CHANCE = 3
_PERIOD = re.compile(r"(?i)((settlement|trading).?)?(period|interval)(.?(id|no|number))?|sp|slot")
PERIODS_IN_A_DAY = (24, 48, 96, 144, 288)
_SINCE_1970_S = (1e9, 4.1e9)  # From 2001 to 2099.
_WORD = re.compile(r"[a-zµμ]+")
_MINUTES_AND_SECONDS = re.compile(r"(?i)(?<![:\w])(mm?:ss?|min:s(ec)?)\b")
_AS_THEY_COME = "To take the rows as they come, add time = false and an `interval`."


@dataclass(frozen=True)
class RowTimes:
    times: Matrix
    """For each row. They rise evenly through a change of the clocks if the file gives its zones."""
    local: Matrix
    """The same as the file shows them."""
    places: list[int]
    """The columns that hold them."""
    is_in_seconds: bool = True
    is_dated: bool = False
    remark: str = ""
    is_step_sure: bool = True
    known_step: float | None = None
    """The length of a step, if something other than the times gives it."""

    def of_rows(self, rows: Indices) -> "RowTimes":
        return replace(self, times=self.times[rows], local=self.local[rows])

    @property
    def step(self) -> float:
        """The usual step, which is negative if the newest row is first. It is 0 if the times are too coarse to tell."""
        usual = _usual_step(self.times)
        return math.copysign(self.known_step, usual) if self.known_step else usual

    def slots(self, line_numbers: Indices) -> Indices:
        """Return each row's place in an even series. The rows must be in order, and a gap leaves places out."""
        step = self.step
        steps = np.diff(self.times)
        counts = np.rint(steps / step)
        is_even = np.abs(steps - counts * step) <= max(_JITTER * step, _rounding(steps, step))
        faults = np.flatnonzero(~is_even | (counts < 1))
        if not faults.size:
            check_size(int(counts.sum()))
            return np.append(0, counts.cumsum()).astype(np.intp)

        first = int(faults[0])  # Step k leads to row k + 1.
        fact = f"its times are not evenly spaced at line {line_numbers[first + 1]}"
        if self.is_in_seconds and np.isclose(steps[first], step - 3600):
            raise BadValue(f"{fact}, where an hour repeats, as when the clocks go back. {_AS_THEY_COME}")
        if steps[first] <= 0:
            fault = "a time repeats" if steps[first] == 0 else "they go back"
            fix = "Sort it and remove the repeats, or choose a stretch with `start` and `end`."
            raise BadValue(f"{fact}, where {fault}. {fix} {_AS_THEY_COME}")
        raise BadValue(f"{fact}, where the step is {steps[first]:g} and not {step:g}. Resample it. {_AS_THEY_COME}")


def _usual_step(times: Matrix) -> float:
    steps = np.diff(times)
    if not steps.size:
        return 0.0
    # The middle step of an even count is the shorter of two, since the longer may be a gap.
    middle = steps[np.argsort(np.abs(steps))[(len(steps) - 1) // 2]]
    alike = steps[np.abs(np.abs(steps) - abs(middle)) <= abs(middle) / 2]
    return float(np.abs(alike).mean() * np.sign(np.median(alike)))


def _rounding(steps: Matrix, step: float) -> float:
    """Return by how much the last written digit can change a step, if that is well below the step."""
    digit = 10.0 ** np.floor(np.log10(step / 2.5))
    is_rounded = np.allclose(steps / digit, np.rint(steps / digit), rtol=0, atol=1e-3)
    # Times that were rounded have only the two steps on either side of the true one, and each of them often.
    rarer_share = abs(step / digit - round(step / digit))
    return float(digit) if is_rounded and rarer_share * len(steps) > 1.5 else 0.0


def find_times(table: TextTable, named: ColumnChoice, series: list[int]) -> RowTimes | None:
    """`named` is the user's choice of the columns of times, and `series` is that of the columns of values."""
    free = [place for place in range(len(table.names)) if place not in series]
    places = [table.place_of(column, "time") for column in named]
    found = _from_parts(table, places or free) or _from_stamps(table, places or _stamped(table, free))
    counting = places[0] if places else 0
    if not found and len(table.names) > 1 and counting in free and counting in table.numeric_places:
        found = _from_count(table, counting, is_named=bool(places))
    if not (found or named) and _stamped(table, free):
        unknown = np.zeros(len(table.cells))
        return RowTimes(unknown, unknown, [], remark=" Not every row has a time that can be read.")
    if named and not found:
        raise BadValue(
            '`time` names no column of times that can be read. Write them as in "2031-05-09 06:00", or remove the key.'
        )
    return found


def _stamped(table: TextTable, free: list[int]) -> list[int]:
    """Return the first column of dates, with any times of day beside it, or else the first of times of day."""
    cells = list(map(spelt_out, table.cells[len(table.cells) // 2]))
    dates = [place for place in free if DATE.search(cells[place])]
    clocks = [place for place in free if TIME_OF_DAY.search(cells[place])]
    if not dates or dates[0] in clocks:
        return (dates or clocks)[:1]
    return dates[:1] + [place for place in clocks if abs(place - dates[0]) == 1 and place not in dates][-1:]


def _from_stamps(table: TextTable, places: list[int]) -> RowTimes | None:
    if not places:
        return None
    texts = list(map(" ".join, zip(*table.cells.T[places], strict=True)))
    if _MINUTES_AND_SECONDS.search(table.names[places[0]]):
        texts = [f"0:{text.zfill(5)}" for text in texts]
    readings = sorted(read_stamps(texts), key=_unevenness)
    if not readings:
        return None
    best = readings[0]
    remark = ""
    if len(readings) > 1 and _is_other_even_reading(readings[1], best):
        remark = " Its dates are even with either the day or the month first, so they give no interval."
        return RowTimes(best.local_s, best.local_s, places, is_in_seconds=False, remark=remark, is_step_sure=False)
    if len(readings) > 1:
        order = "day" if str(best.date_format).startswith("%d") else "month"
        remark = f" Its dates could have the day or the month first, and are read with the {order} first."
    return RowTimes(best.local_s - best.zone_s, best.local_s, places, True, best.date_format is not None, remark)


def _is_other_even_reading(other: Stamps, best: Stamps) -> bool:
    """As with 1/1, 2/1 and 3/1, which may be days or months."""
    step = _usual_step(other.local_s)
    is_even = (np.abs(np.diff(other.local_s) - step) <= _JITTER * abs(step)).all()
    return bool(is_even) and not np.isclose(step, _usual_step(best.local_s))


def _unevenness(stamps: Stamps) -> tuple[float, float]:
    """Of two readings, the better has the more even steps, or else the shorter span."""
    steps = np.diff(stamps.local_s)
    return float(np.count_nonzero(np.diff(steps))), float(np.ptp(stamps.local_s))


def _from_parts(table: TextTable, free: list[int]) -> RowTimes | None:
    """Read columns such as year, month, day and hour, or a column of dates beside one of hours."""
    # Going backwards, the first column of a name wins. "MM" is the month and "mm" the minute.
    parts = {
        part: place
        for place in reversed(free)
        for part, heading in TIME_PARTS.items()
        if heading.fullmatch(table.names[place])
    }
    stamped = _stamped(table, free)
    days = None
    if {"year", "month", "day"} <= parts.keys():
        year, month, day = (table.column(parts[part]).astype(int) for part in ("year", "month", "day"))
        readings = read_stamps(
            [f"{2000 + y if y < 100 else y}-{m}-{d}" for y, m, d in zip(year, month, day, strict=True)]
        )
        days = RowTimes(readings[0].local_s, readings[0].local_s, [], is_dated=True) if readings else None
    elif len(stamped) == 1 and not TIME_OF_DAY.search(table.cells[-1, stamped[0]]):
        days = _from_stamps(table, stamped)
        if days and "hour" not in parts:
            return _from_periods(table, days, free)
    elif not stamped and {parts.get("hour"), parts.get("minute")} <= set(table.numeric_places):
        # With no dates the hours start again each day, as in a column of times of day.
        places = [parts[part] for part in ("hour", "minute", "second") if parts.get(part) in table.numeric_places]
        clocks = read_stamps([":".join(cell.zfill(2) for cell in row) for row in table.cells[:, places]])
        return RowTimes(clocks[0].local_s, clocks[0].local_s, places) if clocks else None
    if days is None:
        return None

    times = days.times.copy()
    places = days.places or [parts["year"], parts["month"], parts["day"]]
    for part, seconds in (("hour", 3600), ("minute", 60), ("second", 1)):
        if parts.get(part) not in table.numeric_places:  # With no hour, a column "min" is no minute.
            break
        times += seconds * table.column(parts[part])
        places = [*places, parts[part]]
    return replace(days, times=times, local=times, places=places)


def _from_periods(table: TextTable, days: RowTimes, free: list[int]) -> RowTimes | None:
    """Read a column that numbers each day's periods, as energy markets do. A day that ends shows how many there are."""
    places = [place for place in free if place in table.numeric_places and _PERIOD.fullmatch(table.names[place])]
    if not places or not np.ptp(days.times):
        return None
    periods = table.column(places[0])
    periods = periods - min(periods.min(), 1)
    # The day on which the clocks go back has one more hour.
    counts = [count for count in PERIODS_IN_A_DAY if periods.max() + 1 in (count, count * 25 / 24)]
    if not counts:
        return None
    times = days.times + periods * DAY_S / counts[0]
    remark = f"{days.remark} Its days are taken to have {counts[0]} periods each."
    return replace(days, times=times, local=times, places=[*days.places, places[0]], remark=remark)


def _from_count(table: TextTable, place: int, *, is_named: bool) -> RowTimes | None:
    """Read a column of plain numbers, if it holds times."""
    heading = table.names[place]
    numbers = table.column(place)
    steps = np.diff(numbers)
    step = _usual_step(numbers)
    if not (is_named or TIME_HEADING.fullmatch(heading)):
        is_convincing = len(steps) > _EVEN_STEPS_BY_CHANCE or not heading
        if not (is_convincing and step > 0 and (np.abs(steps - step) <= _JITTER * step).all()):
            return None
    elif step > 0:
        # The hour of the day starts again, with a fall from the highest value to the lowest.
        steps[steps == -np.ptp(numbers)] = step
        numbers = numbers[0] + np.append(0, steps.cumsum())

    units = [TIME_UNITS[word] for word in _WORD.findall(heading.lower()) if word in TIME_UNITS]
    for per_second in () if units else (1, 1000):
        times = numbers / per_second
        if _SINCE_1970_S[0] < times.min() <= times.max() < _SINCE_1970_S[1]:
            remark = f" Its times are read as {'milli' if per_second > 1 else ''}seconds since 1970, in UTC."
            return RowTimes(times, times, [place], is_dated=True, remark=remark)
    times = numbers * float(units[-1] if units else 1)
    return RowTimes(times, times, [place], is_in_seconds=bool(units))
