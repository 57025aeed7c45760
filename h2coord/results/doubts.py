"""What to doubt about a run, as its warnings."""

import math
from collections.abc import Iterator

import numpy as np

from h2coord.metrics.inference import is_beyond_chance
from h2coord.metrics.record import Record
from h2coord.metrics.uptakes import TICK
from h2coord.results.expectation import Expectation
from h2coord.results.summary import Cost
from h2coord.scenario.timing import SETTLING

# Ten batches of five time constants each, or their means are not nearly independent.
SHORTEST_WINDOW = 50
# A |ū| up to this is taken for rounding.
BROKEN = 1e-9
DEPENDS_ON_SEED = "There is no noise, but the network's faults are random, so another seed may give another cost."


def run_warnings(expected: Expectation, record: Record, cost: Cost) -> list[str]:
    return [
        *_cost_warnings(expected, record, cost),
        *_constraint_warnings(expected, record),
        *_late_warnings(expected, record),
        *_unreached_warnings(record),
        *expected.warnings,
        *_hub_warnings(record),
    ]


def _cost_warnings(expected: Expectation, record: Record, cost: Cost) -> Iterator[str]:
    timing, slowest_s, measured, predicted = expected.timing, expected.slowest_s, cost.measured, cost.predicted
    if measured is None:
        return
    if cost.growth:
        yield (
            f"The cost grows: it ends {cost.growth:.3g} times as high as it began. The loop may be unstable, and "
            "the measured cost depends on run.duration."
        )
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
    if expected.is_deterministic and expected.network.is_random and expected.law in ("optimal", "naive"):
        yield DEPENDS_ON_SEED
    if expected.disturbance and cost.interval:
        yield "The response to the record is taken for scatter, so the interval is too wide. Compare seeds instead."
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


def _constraint_warnings(expected: Expectation, record: Record) -> Iterator[str]:
    """Only where acknowledgement would help. The user has asked for whatever else breaks the constraint."""
    network, stale = expected.network, record.messages and record.messages.rounds.incomplete
    would_keep_it = expected.law in ("optimal", "naive") and not expected.has_own_aggregator
    would_keep_it &= expected.fleet.penalty is None and not expected.acknowledged
    if not (would_keep_it and (stale or network.rounds_reports) and record.u_bar_max > BROKEN):
        return
    others = {
        "broadcasts that reach only some agents": network.has_uneven_downlink,
        "rounded broadcasts": network.rounds_broadcasts,
        "inputs at their limits": record.reached_a_limit,
    }
    cause = "Rounded reports broke the constraint:"
    if stale:
        cause = f"Lost or late reports broke the constraint: {stale:,} average(s) had a stale report, and"
    fix = f"mend that{', at a higher cost' * bool(stale)}"
    if also := [what for what, applies in others.items() if applies]:
        fix = f"mend their part of that, but not the part of {', or of '.join(also)}"
    yield f"{cause} |ū| reached {record.u_bar_max:.2g}. exchange.acknowledge = true would {fix}."


def _late_warnings(expected: Expectation, record: Record) -> Iterator[str]:
    messages, timing = record.messages, expected.timing
    if messages and 2 * messages.rounds.late_reports > messages.uplink.delivered - messages.uplink.duplicated > 0:
        fix = "Set exchange.deadline above the latency."
        if expected.network.has_slow_uplink:
            fix = "They queue, as network.uplink.rate is below one a period. Raise it, or lengthen exchange.period."
        yield (
            f"{messages.rounds.late_reports:,} of the {messages.uplink.delivered:,} reports that arrived missed their "
            f"round's deadline of {timing.deadline * timing.tick_s:g} s. {fix}"
        )


def _unreached_warnings(record: Record) -> Iterator[str]:
    """An agent with no broadcast has no age, so the worst link would not show in the ages."""
    if not record.ages.held or record.agent_ticks is None:
        return
    never = np.zeros(len(record.agent_ticks), bool)
    for agents, _, history in record.histories:
        never[agents.start : agents.stop] = history and np.frombuffer(history.first_uses, TICK) >= history.stop
    if (unreached := np.flatnonzero(never & (record.agent_ticks > 0))).size:
        others = f" and {len(unreached) - 1:,} more" * (len(unreached) > 1)
        yield f"Agent {unreached[0]}{others} never got a broadcast, which the ages do not show."


def _hub_warnings(record: Record) -> Iterator[str]:
    if overruns := record.lateness.get("overruns"):
        yield f"{overruns:,} steps overran their tick. Lower run.speed or run.workers, or lengthen run.tick."
    if rejected := sum(record.messages.get("rejected", {}).values()):
        yield f"The hub rejected {rejected:,} message(s). See messages.rejected."
