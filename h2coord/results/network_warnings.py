"""What the network did to a run that its user may not expect, and what would mend it."""

from collections.abc import Iterator

import numpy as np

from h2coord.metrics.news import TICK
from h2coord.metrics.record import Record
from h2coord.results.expectation import Expectation
from h2coord.results.summary import Cost, shows_transient

# A |ū| up to this is taken for rounding.
IMBALANCE_TOLERANCE = 1e-9
# Waiting for reports is worth a warning once it adds this share to the mean age of the broadcasts.
COSTLY_WAIT = 0.01
# Reports that are dropped behind an older one are worth a warning once they are this share of those sent.
MANY_BLOCKED = 0.1
# A network that keeps less than this share of the benefit has as good as failed.
LITTLE_BENEFIT = 0.05
# There is a benefit to lose only if a perfect network costs less than this share of the cost with no exchange.
WORTHWHILE_COST = 0.99


def network_warnings(expected: Expectation, record: Record, cost: Cost) -> Iterator[str]:
    if not record.messages:  # The run never started.
        return
    yield from _constraint_warnings(expected, record)
    yield from _late_warnings(expected, record)
    yield from _blocked_warnings(record)
    cause_of_silence = _why_no_exchange(expected, record)
    if cause_of_silence:
        yield _silence_warning(expected, cause_of_silence)
    else:
        yield from _waiting_warnings(expected, record)
        yield from _unreached_warnings(record)
        yield from _expired_plan_warnings(expected, record)
        yield from _lost_benefit_warnings(expected, record, cost)


def _constraint_warnings(expected: Expectation, record: Record) -> Iterator[str]:
    """Warn of a broken constraint where acknowledgement would help. The user has asked for any other cause."""
    if not expected.law.keeps_constraint or expected.has_own_aggregator:
        return
    if expected.fleet.penalty is not None or expected.acknowledged:
        return
    network = expected.network
    stale_rounds = record.messages.rounds.incomplete
    quantises_reports = network.quantises_reports
    is_broken = record.u_bar_max > IMBALANCE_TOLERANCE
    if not (is_broken and (stale_rounds or quantises_reports)):
        return

    if stale_rounds:
        cause = f"Lost or late reports broke the constraint: {stale_rounds:,} average(s) had a stale report, and"
        fix = "mend that, at a higher cost"
    else:
        cause = "Rounded reports broke the constraint:"
        fix = "mend that"

    other_causes = []
    if network.has_uneven_downlink:
        other_causes.append("broadcasts that reach only some agents")
    if network.quantises_broadcasts:
        other_causes.append("rounded broadcasts")
    if record.reached_a_limit:
        other_causes.append("inputs at their limits")
    if other_causes:
        fix = f"mend that for the agents that hear the broadcasts, but not the part of {', or of '.join(other_causes)}"
    yield f"{cause} |ū| reached {record.u_bar_max:.2g}. exchange.acknowledge = true would {fix}."


def _are_most_reports_late(record: Record) -> bool:
    uplink = record.messages.uplink
    arrived = uplink.delivered - uplink.duplicated
    return arrived > 0 and 2 * record.messages.rounds.late_reports > arrived


def _late_warnings(expected: Expectation, record: Record) -> Iterator[str]:
    if not _are_most_reports_late(record):
        return
    fix = "Set exchange.deadline above the latency."
    if expected.network.has_slow_uplink:
        fix = "They queue, as network.uplink.rate is below one a period. Raise it, or lengthen exchange.period."
    elif record.messages.channel:
        fix = (
            "A longer deadline admits more of them, but can delay the broadcasts. "
            "`h2coord sweep` over exchange.deadline shows what costs least."
        )
    deadline_s = expected.timing.deadline * expected.timing.tick_s
    yield (
        f"{record.messages.rounds.late_reports:,} of the {record.messages.uplink.delivered:,} reports that arrived "
        f"missed their round's deadline of {deadline_s:g} s. {fix}"
    )


def _blocked_warnings(record: Record) -> Iterator[str]:
    """Warn if a trigger left old reports in the way of newer ones. On a medium, no other drop has the cause `queue`."""
    uplink = record.messages.uplink
    if not record.messages.channel or uplink.dropped.queue <= MANY_BLOCKED * uplink.sent:
        return
    yield (
        f"{uplink.dropped.queue:,} of the {uplink.sent:,} reports were dropped because an older report of the same "
        "agent still waited for the channel. With exchange.trigger the older report keeps its turn. Without a trigger "
        "the newest is sent, which may cost less. To compare, run with --set exchange.trigger= "
        "--set exchange.acknowledge=true."
    )


def _why_no_exchange(expected: Expectation, record: Record) -> str | None:
    """Return what kept all news from the agents for the whole of the measured window, if anything did."""
    timing = expected.timing
    uplink = record.messages.uplink
    downlink = record.messages.downlink
    # A shorter window may simply fall between two broadcasts.
    if not expected.law.uses_broadcasts or record.ticks - timing.warmup < timing.period:
        return None
    if record.messages.silent and not uplink.sent:
        return "exchange.trigger held back every report"
    if uplink.sent and not uplink.delivered:
        return f"None of the {uplink.sent:,} reports arrived"
    if record.ages.use_count:  # Some agent received a broadcast in the window.
        return None
    if timing.delay >= record.ticks:
        return "The run ended before exchange.delay had passed"
    if downlink.sent and not downlink.delivered:
        return "No broadcast reached any agent"
    return "No agent got a broadcast after the warm-up" if timing.warmup else "No agent got a broadcast"


def _silence_warning(expected: Expectation, cause: str) -> str:
    warning = f"{cause}, so the agents learnt nothing of one another in the measured time."
    if expected.set_point and not expected.law.has_plan:
        warning += (
            " The total's error does not show that, because the set-point never crosses the network: every agent is "
            "given agents.total in advance."
        )
    return warning


def _waiting_warnings(expected: Expectation, record: Record) -> Iterator[str]:
    """Warn if rounds that lacked a report stayed open until their deadline, and so delayed the reports that came."""
    timing = expected.timing
    rounds = record.messages.rounds
    held_by_trigger = record.messages.silent or 0
    never_came = sum(record.messages.uplink.dropped.values()) + held_by_trigger
    if not (expected.law.uses_broadcasts and never_came and rounds.incomplete) or _are_most_reports_late(record):
        return

    # A broadcast is held until the delay has passed, so a wait within the delay is free, unless the downlink is slow.
    some_broadcast_was_late = record.ages.use_max > timing.delay
    is_downlink_slow = expected.network.delays_broadcasts and some_broadcast_was_late
    free_wait = 0 if is_downlink_slow else timing.delay
    # A deadline must be above zero.
    better_deadline = max(record.longest_wait, free_wait, 1)
    closed = rounds.complete + rounds.incomplete + rounds.empty
    added_age = (timing.deadline - better_deadline) * rounds.incomplete / closed
    mean_age = timing.delay + timing.period / 2
    if added_age <= COSTLY_WAIT * mean_age:
        return

    yield (
        f"{rounds.incomplete:,} of {closed:,} rounds waited until their deadline of "
        f"{timing.deadline * timing.tick_s:g} s for reports that did not come, which delayed their broadcasts. "
        f"exchange.deadline = {better_deadline * timing.tick_s:.12g} would close those rounds sooner, "
        "with the same reports."
    )


def _lost_benefit_warnings(expected: Expectation, record: Record, cost: Cost) -> Iterator[str]:
    """Warn if messages arrived and still saved nothing: they were too late, too seldom, or rounded to zero."""
    ideal = expected.design.total_cost_at_tick  # In the long run, on a perfect network.
    is_comparable = expected.law.is_optimal and not (expected.has_true_plants or record.reached_a_limit)
    if ideal is None or not (is_comparable and expected.network.has_faults and cost.interval and cost.baseline):
        return
    # Both are costs of no exchange: `baseline` over the measured window, and `no_exchange` in the long run. If they
    # differ, the window cannot be compared with `ideal`.
    if shows_transient(cost.baseline, cost.no_exchange) or not ideal < WORTHWHILE_COST * cost.baseline:
        return

    if cost.predicted is None:
        low, high = cost.interval
        is_lost = ideal < low and cost.baseline < high
        verdict = "On this network the measured cost is not shown to be below"
    else:
        is_lost = cost.baseline - cost.predicted < LITTLE_BENEFIT * (cost.baseline - ideal)
        verdict = "The network leaves next to none of the benefit: the exact cost is hardly below"
    if is_lost:
        yield f"{verdict} the {cost.baseline:.4g} of no exchange. A perfect network would give {ideal:.4g}."


def _expired_plan_warnings(expected: Expectation, record: Record) -> Iterator[str]:
    """Warn that some agent was idle because its newest plan had run out."""
    timing = expected.timing
    plan = expected.planning.plan
    needed = record.ages.held_max - timing.delay + 1
    if not plan or needed <= plan:
        return
    yield (
        f"An agent's newest plan was up to {record.ages.held_max * timing.tick_s:g} s old, and a plan runs out "
        f"{(timing.delay + plan) * timing.tick_s:g} s after its stamp. The agent was then idle. "
        f"exchange.plan = {needed * timing.tick_s:.12g} would have covered the longest gap."
    )


def _unreached_warnings(record: Record) -> Iterator[str]:
    """Warn of agents that never got a broadcast. They have no age, so the worst link would not show in the ages."""
    some_agent_was_reached = record.ages.held_count > 0
    if not some_agent_was_reached or record.agent_ticks is None:
        return
    is_unreached = np.zeros(len(record.agent_ticks), bool)
    for agents, _, final_history in record.histories:
        if final_history:
            # The tick of each agent's first broadcast. An agent that got none has a tick beyond the history.
            first_uses = np.frombuffer(final_history.first_uses, TICK)
            is_unreached[agents.start : agents.stop] = first_uses >= final_history.stop
    was_present = record.agent_ticks > 0
    unreached = np.flatnonzero(is_unreached & was_present)
    if unreached.size:
        others = f" and {len(unreached) - 1:,} more" if len(unreached) > 1 else ""
        yield f"Agent {unreached[0]}{others} never got a broadcast, which the ages do not show."
