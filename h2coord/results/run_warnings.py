"""What to doubt about a run, as its warnings."""

import math
from collections.abc import Iterator

from h2coord.metrics.inference import is_beyond_chance
from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.network_warnings import network_warnings
from h2coord.results.summary import Cost
from h2coord.results.trend import Trend
from h2coord.scenario.timing import SETTLING

# Ten batches of five time constants each, or their means are not nearly independent.
SHORTEST_WINDOW = 50
DEPENDS_ON_SEED = "There is no noise, but the network's faults are random, so another seed may give another cost."


def run_warnings(expected: Expectation, record: Record, cost: Cost, trend: Trend | None) -> list[str]:
    return [
        *([trend.warning] if trend else _cost_warnings(expected, record, cost)),
        *network_warnings(expected, record, cost),
        *expected.warnings,
        *_hub_warnings(record),
    ]


def _cost_warnings(expected: Expectation, record: Record, cost: Cost) -> Iterator[str]:
    timing, slowest_s, measured, predicted = expected.timing, expected.slowest_s, cost.measured, cost.predicted
    if measured is None:
        return
    stderr, batches = cost.stderr, len(record.batch_costs)
    if (
        predicted is not None
        and stderr is not None
        and is_beyond_chance(measured, predicted, stderr, batches, expected.rounding(record))
    ):
        yield (
            f"The measured cost {measured:.6g} and its prediction {predicted:.6g} differ by far more than chance. "
            "Trust neither until a longer run, or one with the states in like units, makes them agree."
        )
    if expected.is_deterministic and expected.network.is_random and expected.law.uses_broadcasts:
        yield DEPENDS_ON_SEED
    if expected.disturbance and cost.interval:
        yield "The response to the record is taken for scatter, so the interval is too wide. Compare seeds instead."
    if not (expected.is_noisy or expected.disturbance) and cost.interval:
        yield (
            "There is no noise, so the interval applies only if your own code draws random numbers. If it draws none, "
            "the measured cost is exact for this run, and includes any transient."
        )
    if not expected.is_noisy or expected.disturbance:
        return

    if expected.total and predicted is None:
        yield "The response to agents.total is part of the measured cost, and inflates its standard error."
    if any(x0 is not None for x0 in expected.x0) and (cost.baseline or 0) > 1.02 * (cost.no_exchange or math.inf):
        inflated = "the standard errors and the interval" if predicted is None else "each agent's standard error"
        yield f"The measured cost includes the transient from agents.x0, which inflates {inflated}."

    def whole_ticks(time_s: float) -> str:
        return f"{timing.next_tick(float(f'{1.05 * time_s:.2g}')) * timing.tick_s:.12g}"

    warmup_s, settling_s = timing.warmup * timing.tick_s, SETTLING * slowest_s
    enough_s = max(warmup_s, settling_s + (timing.delay + timing.period) * timing.tick_s) + SHORTEST_WINDOW * slowest_s
    if (record.ticks - timing.warmup) * timing.tick_s < SHORTEST_WINDOW * slowest_s:
        advice = f" Set run.duration to {whole_ticks(enough_s)} s or more." * (timing.ticks * timing.tick_s < enough_s)
        yield (
            f"The run is short for the slowest mode (time constant {slowest_s:.3g} s), so the interval may be too "
            f"narrow.{advice}"
        )
    elif warmup_s < 2 * slowest_s:
        yield (
            "The warm-up is short, so the measured cost includes the start and is not the long run's. "
            f"Set run.warmup to {whole_ticks(settling_s)} s."
        )


def _hub_warnings(record: Record) -> Iterator[str]:
    if overruns := record.lateness.get("overruns"):
        yield f"{overruns:,} steps overran their tick. Lower run.speed or run.workers, or lengthen run.tick."
    if rejected := sum(record.messages.get("rejected", {}).values()):
        yield f"The hub rejected {rejected:,} message(s). See messages.rejected."
