"""A run's warnings: the reasons not to take its measured cost or its interval at face value."""

import math
import re
from collections.abc import Iterator

from h2coord.laws import LAW_FOR_ANY_FLEET
from h2coord.metrics.inference import is_beyond_chance
from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.network_warnings import network_warnings
from h2coord.results.summary import Cost
from h2coord.results.trend import Trend
from h2coord.scenario.timing import SETTLING, Timing

# In time constants: ten batches of five each, or their means are not nearly independent.
SHORTEST_WINDOW = 50
# In time constants. In a shorter window the standard error says too little of chance to contradict a prediction.
SHORTEST_TEST = 5
# In time constants. After a shorter warm-up the start still shows in the cost.
SHORTEST_WARMUP = 2
# The transient from x0 matters once it raises the cost with no exchange by this factor.
NOTABLE_TRANSIENT = 1.02
# A suggested time is lengthened by this factor, so that rounding it to two digits cannot make it too short.
ROUNDING_MARGIN = 1.05
# A total is worth mending once its error is this many times the part that no law could avoid.
AVOIDABLE = 1.01
DEPENDS_ON_SEED = "There is no noise, but the network's faults are random, so another seed may give another cost."
SHORT_RUN = "The run is short for the slowest mode"
# The whole of that warning, as this release and earlier ones word it.
_SHORT_RUN_WARNING = re.compile(
    SHORT_RUN + r" (\(.*?\)), so the interval may be too narrow\.( Set run\.duration to \S+ s or more\.)?"
    r"( Several seeds .*? --seeds 10\.)?"
)


def run_warnings(expected: Expectation, record: Record, cost: Cost, trend: Trend | None) -> list[str]:
    warnings = [trend.warning] if trend else list(_cost_warnings(expected, record, cost))
    warnings += _missed_total_warnings(expected, record, cost)
    warnings += network_warnings(expected, record, cost)
    warnings += expected.warnings
    warnings += _hub_warnings(record)
    return warnings


def _cost_warnings(expected: Expectation, record: Record, cost: Cost) -> Iterator[str]:
    """Yield the warnings about a cost that shows no trend."""
    if cost.measured is None:
        return
    if _contradicts_prediction(expected, record, cost):
        yield (
            f"The measured cost {cost.measured:.6g} and its prediction {cost.predicted:.6g} differ by far more than "
            "chance. Trust neither until a longer run, or one with the states in like units, makes them agree."
        )
    if expected.is_deterministic and expected.network.is_random and expected.law.uses_broadcasts:
        yield DEPENDS_ON_SEED

    if expected.disturbance:
        if cost.interval:
            yield "The response to the record is taken for scatter, so the interval is too wide. Compare seeds instead."
    elif expected.is_noisy and not expected.drifts:
        yield from _inflated_error_warnings(expected, cost)
        yield from _short_run_warnings(expected, record)
    elif cost.interval:
        yield (
            "There is no noise, so the interval applies only if your own code draws random numbers. If it draws none, "
            "the measured cost is exact for this run, and includes any transient."
        )


def _contradicts_prediction(expected: Expectation, record: Record, cost: Cost) -> bool:
    if cost.measured is None or cost.predicted is None or cost.stderr is None:
        return False
    window_s = (record.ticks - expected.timing.warmup) * expected.timing.tick_s
    if cost.stderr and window_s < SHORTEST_TEST * expected.slowest_s:
        return False
    batches = len(record.batch_costs)
    return is_beyond_chance(cost.measured, cost.predicted, cost.stderr, batches, expected.rounding(record))


def _inflated_error_warnings(expected: Expectation, cost: Cost) -> Iterator[str]:
    """Warn where the response to a set-point or to x0 is taken for scatter."""
    if expected.set_point and cost.predicted is None:
        yield "The response to agents.total is part of the measured cost, and inflates its standard error."
    has_x0 = any(x0 is not None for x0 in expected.x0)
    # Both costs are with no exchange: over this window, and in the long run. If either is not known, this is False.
    has_notable_transient = (cost.baseline or 0) > NOTABLE_TRANSIENT * (cost.no_exchange or math.inf)
    if has_x0 and has_notable_transient:
        inflated = "the standard errors and the interval" if cost.predicted is None else "each agent's standard error"
        yield f"The measured cost includes the transient from agents.x0, which inflates {inflated}."


def _short_run_warnings(expected: Expectation, record: Record) -> Iterator[str]:
    """Warn if the measured window, or else the warm-up, is short for the slowest mode."""
    timing = expected.timing
    slowest_s = expected.slowest_s
    warmup_s = timing.warmup * timing.tick_s
    # The time that the start from rest takes to die away.
    settling_s = SETTLING * slowest_s
    window_s = (record.ticks - timing.warmup) * timing.tick_s
    shortest_window_s = SHORTEST_WINDOW * slowest_s

    if window_s < shortest_window_s:
        warning = f"{SHORT_RUN} (time constant {slowest_s:.3g} s), so the interval may be too narrow."
        needed_warmup_s = max(warmup_s, settling_s + (timing.delay + timing.period) * timing.tick_s)
        needed_duration_s = needed_warmup_s + shortest_window_s
        if timing.ticks * timing.tick_s < needed_duration_s:
            warning += f" Set run.duration to {_suggested_time(timing, needed_duration_s)} s or more."
        yield f"{warning} Several seeds also give a sound interval, as in a sweep or a comparison with --seeds 10."
    elif warmup_s < SHORTEST_WARMUP * slowest_s:
        yield (
            "The warm-up is short, so the measured cost includes the start and is not the long run's. "
            f"Set run.warmup to {_suggested_time(timing, settling_s)} s."
        )


def over_several_seeds(warnings: str) -> str:
    """Reword a run's warnings for a mean over seeds, whose interval allows for a short run."""
    remark = (
        r"The runs are short for the slowest mode \1, so the interval allows for the scatter between the seeds. "
        "More seeds or a longer run.duration would narrow it."
    )
    return _SHORT_RUN_WARNING.sub(remark, warnings)


def _suggested_time(timing: Timing, least_s: float) -> str:
    """Return a round time of at least `least_s` that is a whole number of ticks."""
    rounded_s = float(f"{ROUNDING_MARGIN * least_s:.2g}")
    return f"{timing.next_tick(rounded_s) * timing.tick_s:.12g}"


def _missed_total_warnings(expected: Expectation, record: Record, cost: Cost) -> Iterator[str]:
    """Warn that fixed shares missed a total which the fleet could have met."""
    if not (expected.law.is_optimal and record.reached_a_limit and expected.fleet.penalty is None):
        return
    # F_bar x is in the total too, so the test is on ū, which leaves that out.
    is_missed = cost.measured is not None and not expected.is_rounding(record.u_bar_rms, cost.measured)
    if not (is_missed and record.total_rms > AVOIDABLE * record.unavoidable_rms):
        return
    conflicts = []
    if expected.is_triggered:
        conflicts.append("exchange.trigger")
    if expected.fleet.exchange.zoh:
        conflicts.append("the zero-order hold")
    if expected.has_own_aggregator:
        conflicts.append("your own aggregator")
    condition = f", though it cannot run with {' or '.join(conflicts)}" if conflicts else ""
    yield (
        "Agents at their limits fell short of their shares of the total, and under this law no other agent makes up "
        f'for them. exchange.law = "{LAW_FOR_ANY_FLEET}" would mend that as far as the others have room{condition}.'
    )


def _hub_warnings(record: Record) -> Iterator[str]:
    overruns = record.lateness.get("overruns")
    if overruns:
        yield f"{overruns:,} steps overran their tick. Lower run.speed or run.workers, or lengthen run.tick."
    rejected = sum(record.messages.get("rejected", {}).values())
    if rejected:
        yield f"The hub rejected {rejected:,} message(s). See messages.rejected."
