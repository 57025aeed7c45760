"""Turn the times of [exchange] and [run] into whole ticks.

The tick must divide the period, the delay, the deadline and the interval of a recorded disturbance, so none of those
is ever rounded. If the user gives run.tick, it must divide the duration and the warm-up too, and a time that it does
not divide is refused. If not, a tick is chosen that suits the plants, and the duration and the warm-up are rounded up.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from h2coord.errors import ScenarioError
from h2coord.scenario import limits, values
from h2coord.scenario.table import Table

# The default warm-up allows this many time constants τ for the start from rest to die away. The start's share of the
# cost falls as e^(-2t/τ).
SETTLING = 5
# A number of ticks is multiplied by this before it is rounded up, so that 3.0000000000000004 gives 3.
ROUND_DOWN = 1 - 1e-12
# The relative error within which two times count as equal.
_ROUNDING = 1e-9

# By default, a run lasts this many times the longest of the time constant, the period and the delay.
_DEFAULT_RUN_SPANS = 100
_MOST_DEFAULT_TICKS = 10**6

# Bounds on the default tick. The scale is the slowest time constant, but no more than the duration or, with no
# duration, than `_LONGEST_SCALE_S`.
_FEWEST_TICKS_PER_SCALE = 10
_MOST_TICKS_PER_SCALE = 2000
_LONGEST_SCALE_S = 1000

# A refusal advises no tick that is more than this many times finer than the user's.
_MOST_REFINEMENT = 1000


@dataclass(frozen=True)
class Timing:
    """Whole ticks, except where a name ends in _s."""

    tick_s: float
    ticks: int
    """The run's length, with the warm-up."""
    warmup: int
    period: int
    delay: int
    deadline: int
    period_s: float | None
    """None where the scenario gives no period. `period` is then 1."""
    delay_s: float
    time_constant_s: float
    """That of the slowest mode, among the plants and their closed loops."""
    given_s: dict[str, float | None]
    """The "duration" and the "warmup" as the user gave them, before any rounding."""

    def next_tick(self, time_s: float) -> int:
        """Returns the first tick at or after this time."""
        return ticks_to_reach(time_s, self.tick_s)


class _StatedTime(NamedTuple):
    """A time, with the key to name if it is refused. `seconds` is None if the key is absent."""

    table: Table
    key: str
    seconds: float | None


def ticks_to_reach(time_s: float, tick_s: float) -> int:
    return math.ceil(time_s / tick_s * ROUND_DOWN)


def read_timing(
    exchange: Table,
    run: Table,
    *,
    fine_tick_s: float,
    time_constant_s: float,
    noisy: bool,
    record_interval_s: float | None,
    record_duration_s: float | None,
) -> Timing:
    """Read the times, and fill in those that are left out.

    `fine_tick_s` is the longest tick that costs little more than continuous control, and `time_constant_s` is that of
    the slowest mode. The last two arguments describe the recorded disturbance, if there is one.
    """
    period_s = exchange.get("period", values.positive_seconds)
    delay_s = exchange.get("delay", values.seconds, 0.0)
    deadline_s = exchange.get("deadline", values.positive_seconds)
    duration_s = run.get("duration", values.positive_seconds)
    warmup_s = run.get("warmup", values.seconds)
    tick_s = run.get("tick", values.positive_seconds)

    # This table serves only to name the key in a refusal.
    record = Table("agents.disturbance", {"interval": record_interval_s}, "interval")
    duration = _StatedTime(run, "duration", duration_s)
    # The times that the tick must divide.
    multiples = [
        _StatedTime(exchange, "period", period_s),
        _StatedTime(exchange, "delay", delay_s),
        _StatedTime(exchange, "deadline", deadline_s),
        _StatedTime(record, "interval", record_interval_s),
    ]
    if tick_s is None:
        longest_s = _longest_default_tick(fine_tick_s, time_constant_s, duration_s)
        tick_s = dividing_tick(_nonzero_seconds(multiples), longest_s)
    else:
        multiples += [duration, _StatedTime(run, "warmup", warmup_s)]
    _check_tick_counts([*multiples, duration], tick_s)
    _check_multiples(multiples, tick_s)

    period = 1 if period_s is None else round(period_s / tick_s)
    delay = round(delay_s / tick_s)
    if deadline_s is not None:
        deadline = round(deadline_s / tick_s)
    elif "trigger" in exchange:
        # The aggregator cannot tell silence from loss, so with a trigger nearly every round lasts until its deadline.
        deadline = delay
    else:
        deadline = max(delay, period)

    if duration_s is not None:
        ticks = ticks_to_reach(duration_s, tick_s)
    elif record_duration_s is not None:
        ticks = min(ticks_to_reach(record_duration_s, tick_s), limits.TICKS)
    else:
        ticks = _default_ticks(max(time_constant_s, period * tick_s, delay_s), tick_s)

    if warmup_s is None:
        settled = ticks_to_reach(SETTLING * time_constant_s, tick_s) + delay + period
        # With no noise the cost is that of the response from the start, so none of it is left out.
        warmup = min(settled, ticks // 2) if noisy else 0
    else:
        warmup = ticks_to_reach(warmup_s, tick_s)
        if warmup >= ticks:
            raise run.error(
                "warmup",
                f"run.duration is {ticks * tick_s:g} s and includes the warm-up. Shorten this or lengthen that.",
            )

    run.resolved |= {"tick": tick_s, "duration": _to_seconds(ticks, tick_s), "warmup": _to_seconds(warmup, tick_s)}
    given_s = {"duration": duration_s, "warmup": warmup_s}
    return Timing(tick_s, ticks, warmup, period, delay, deadline, period_s, delay_s, time_constant_s, given_s)


def _longest_default_tick(fine_tick_s: float, time_constant_s: float, duration_s: float | None) -> float:
    scale_s = min(time_constant_s, duration_s or _LONGEST_SCALE_S)
    # A nearly free input asks for an endlessly fine tick, so the plant's own time scale sets a lower bound.
    bounded_s = max(fine_tick_s, scale_s / _MOST_TICKS_PER_SCALE)
    return min(bounded_s, scale_s / _FEWEST_TICKS_PER_SCALE)


def _default_ticks(span_s: float, tick_s: float) -> int:
    duration_s = float(f"{_DEFAULT_RUN_SPANS * span_s:.1g}")  # One significant digit makes it a round number.
    return min(ticks_to_reach(duration_s, tick_s), _MOST_DEFAULT_TICKS)


def _nonzero_seconds(times: list[_StatedTime]) -> list[float]:
    return [time.seconds for time in times if time.seconds]


def _check_tick_counts(times: list[_StatedTime], tick_s: float) -> None:
    for table, key, time_s in times:
        if time_s and time_s / tick_s > limits.TICKS:
            raise table.error(
                key,
                f"that is {time_s / tick_s:.3g} ticks of {tick_s:g} s, and the limit is {limits.TICKS:.0e}. "
                "Shorten it, or lengthen run.tick, which must divide the period and the delay.",
            )


def _check_multiples(times: list[_StatedTime], tick_s: float) -> None:
    """Refuse a time that the tick does not divide, and advise either a finer tick or a nearby time."""
    times_s = _nonzero_seconds(times)
    for table, key, time_s in times:
        if not time_s or _divides(tick_s, time_s):
            continue
        finer_s = dividing_tick(times_s, tick_s)
        if is_practical(finer_s, tick_s, max(times_s)):
            fix = f"run.tick = {finer_s:.12g} would work."
        else:
            fix = f"{table.name(key)} = {nearest_multiple(time_s, tick_s):.12g} is one."
        raise table.error(key, f"this is no multiple of run.tick = {tick_s:.12g}. {fix}")


def is_practical(finer_s: float, tick_s: float, longest_s: float) -> bool:
    """Whether to advise a finer tick. Times that are slightly off share only a tick that no run could finish with."""
    return finer_s >= tick_s / _MOST_REFINEMENT and longest_s / finer_s <= limits.TICKS


def nearest_multiple(time_s: float, tick_s: float) -> float:
    return max(round(time_s / tick_s), 1) * tick_s


def check_buffers(timing: Timing, count: int, states: int) -> None:
    """Refuse a delay or a deadline within which too many rounds would have to be kept."""
    key = "deadline" if timing.deadline > timing.delay else "delay"
    wait = max(timing.delay, timing.deadline)
    rounds = min(wait, timing.ticks) // timing.period + 1
    if rounds > limits.BUFFERED_ROUNDS or rounds * count * states > limits.BUFFERED_VALUES:
        raise ScenarioError(
            f"exchange.{key} = {wait * timing.tick_s:g}: that buffers {rounds:,} rounds of {count * states:,} values. "
            f"The limits are {limits.BUFFERED_ROUNDS:,} rounds and {limits.BUFFERED_VALUES:,} values in all. "
            "Shorten it, or set a longer exchange.period."
        )


def dividing_tick(times_s: list[float], longest_s: float) -> float:
    """Returns a tick of at most `longest_s` that divides all the times, and is a round number if it can be."""
    fractions = [_as_fraction(time_s) for time_s in times_s]
    numerators = [fraction.numerator for fraction in fractions]
    denominators = [fraction.denominator for fraction in fractions]
    divisor_s = math.gcd(*numerators) / math.lcm(*denominators)  # The greatest common one, or 0 with no times.
    upper_s = longest_s * (1 + _ROUNDING)
    if 0 < divisor_s <= upper_s:
        return divisor_s

    # Try round numbers from the longest down, but none that is much shorter than it need be.
    decade = math.floor(math.log10(longest_s) + _ROUNDING)
    for exponent in (decade, decade - 1):
        for mantissa in (5, 2.5, 2, 1):
            tick_s = float(f"{mantissa}e{exponent}")
            if longest_s / 5 < tick_s <= upper_s and (not divisor_s or _divides(tick_s, divisor_s)):
                return tick_s

    # No round number suits, so halve the divisor until it is short enough. With no times, the loop has returned.
    halvings = math.ceil(math.log2(divisor_s / longest_s))
    return math.ldexp(divisor_s, -halvings)  # divisor_s / 2**halvings


def _as_fraction(time_s: float) -> Fraction:
    """Returns the fraction that was meant: 3/10 for 0.1 + 0.2, and 1/3 for 1/3."""
    for largest_denominator in (10**3, 10**6):
        candidate = Fraction(time_s).limit_denominator(largest_denominator)
        if math.isclose(candidate, time_s, rel_tol=1e-14):
            return candidate
    return Fraction(f"{time_s:.12g}")


def _divides(tick_s: float, time_s: float) -> bool:
    ticks = time_s / tick_s
    tolerance = min(_ROUNDING * ticks, 0.01)  # Over a very long time, a relative tolerance would reach a whole tick.
    return abs(ticks - round(ticks)) <= tolerance


def _to_seconds(ticks: int, tick_s: float) -> float:
    """Returns the time without the product's rounding error: 0.3 for 3 ticks of 0.1 s."""
    return float(f"{ticks * tick_s:.15g}")
