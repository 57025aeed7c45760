"""The virtual clock: as fast as the workers go, and the same on every run.

The hub and the workers take turns. In one turn the hub

1. sends each worker a grant, with the broadcasts that fall due before the tick `until`;
2. waits while the workers step to `until`, and answer with their reports for the rounds up to that tick;
3. submits the reports to the exchange, and asks it for the next `until`.

A worker must never step past a tick on which a broadcast could still turn up. So `until` is at most the exchange's
horizon: the first tick whose broadcasts are not yet certain. No broadcast is used before its stamp plus the delay, so a
delay of d ticks lets the workers run d ticks on one message. The first grant has `until` = 0, and only fetches the
first round's reports.

No result depends on the wall clock, or on the order in which the answers come. Nothing is submitted until every worker
has answered or is lost, and the answers are then put in the agents' order, so that a rerun rounds in the same way.

A grant or its answer may be lost when a connection breaks. The hub then repeats the grant, and a worker that has
already done those ticks repeats its answer. The hub ignores the copy of an answer that it has.

With no delay, a turn is taken for every round, so this loop sets the speed of a small fleet.
"""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from h2coord.common import system
from h2coord.coordinator.grants import grant_frames
from h2coord.coordinator.hub import POLL_S, Hub
from h2coord.coordinator.membership import WorkerSlot
from h2coord.wire.codec import ProtocolError, unpack, unpack_bits
from h2coord.wire.messages import ReportBatch

# A grant is kept short enough that its answer comes well within the timeout, and a stop is prompt.
MAX_TICKS = 1024
MAX_VALUES = 2**23  # Bounds ticks × agents × states.
# For a peer that answers no probe: the first wait before a grant is repeated, and the longest, as part of the timeout.
FIRST_RESEND_S = 0.25
MAX_RESEND_SHARE = 1 / 8
# While the run is paused no frame wakes the hub, so it polls more often for the command to go on.
PAUSED_POLL_S = POLL_S / 5

Answers = dict[WorkerSlot, ReportBatch]


def longest_grant(count: int, states: int) -> int:
    """Return the most ticks that one grant may cover, for so many agents with so many states each."""
    return max(1, min(MAX_TICKS, MAX_VALUES // (count * states)))


def run_virtual(hub: Hub) -> None:
    """Run all the ticks. Raises RunEnded if the run ends early."""
    exchange = hub.exchange
    ticks = hub.schedule.ticks
    period = hub.schedule.period
    states = len(hub.setup.dynamics.A)
    longest = longest_grant(hub.setup.count, states)
    until = 0
    next_stamp = 0  # The first round that is not yet submitted.
    while True:
        slots = hub.active
        parcels = hub.release(until - 1)
        # `flush` asks for all measurements so far, so that a paused run's figures are up to date.
        frames = grant_frames(parcels, slots, exchange, until, flush=until == hub.pause_at)
        # The stamps from `next_stamp` up to and including `until`, which may be none. The run's end has no round.
        rounds = (min(until, ticks - 1) - next_stamp) // period + 1
        answers = _send_and_await(hub, dict(zip(slots, frames)), until, next_stamp, rounds)
        _submit(hub, answers, rounds)
        next_stamp += rounds * period
        hub.tick = until
        if until == ticks:
            exchange.advance(ticks - 1)
            return

        while hub.pause_at <= until:
            hub.paused = True
            hub.listen(PAUSED_POLL_S)
        hub.paused = False

        # The exchange has all that it needs up to the next round. It must not pass a pause, where links may change.
        exchange.advance(max(min(next_stamp, hub.pause_at) - 1, exchange.tick))
        until = min(exchange.horizon(), until + longest, hub.pause_at)


def _send_and_await(hub: Hub, unanswered: dict[WorkerSlot, bytes], until: int, stamp: int, rounds: int) -> Answers:
    """Send each worker its grant, and return the answers of those that are not lost meanwhile.

    An answer must have reached the tick `until`, and have the reports of so many rounds from `stamp` on.
    """
    sent_s = system.now()
    for slot, frame in unanswered.items():
        hub.send(slot, frame)
        slot.progress_s = sent_s

    next_stamp = stamp + rounds * hub.schedule.period
    next_check_s = sent_s + POLL_S
    resent_s: dict[WorkerSlot, float] = {}
    active = hub.active
    answers: Answers = {}
    while unanswered:
        received = hub.listen(POLL_S)
        if received:
            slot, message = received
            # An answer for an earlier tick is the copy of one that was already taken.
            if isinstance(message, ReportBatch) and message.tick >= until:
                has_the_rounds = message.stamp == stamp if message.values else rounds == 0
                if message.tick > until or not has_the_rounds:
                    hub.faults.reject(ProtocolError("malformed", f"{slot} answered a grant that it was not given"))
                elif slot in unanswered:
                    del unanswered[slot]
                    answers[slot] = message
                    slot.next_stamp = next_stamp

        # The hub replaces its list `active` whenever it loses a worker.
        if active is not hub.active or (unanswered and system.now() > next_check_s):
            next_check_s = system.now() + POLL_S
            for slot in unanswered:
                hub.lose_if_stalled(slot)
            active = hub.active
            unanswered = {slot: frame for slot, frame in unanswered.items() if not slot.lost}
            _repeat_lost_grants(hub, unanswered, sent_s, resent_s)
    return answers


def _repeat_lost_grants(
    hub: Hub, unanswered: dict[WorkerSlot, bytes], sent_s: float, resent_s: dict[WorkerSlot, float]
) -> None:
    """Send again only the grants that seem lost, as repeats could swamp a slow link. Updates `resent_s`."""
    for slot, frame in unanswered.items():
        if _grant_seems_lost(hub, slot, sent_s, resent_s.get(slot, sent_s)):
            resent_s[slot] = system.now()
            hub.observer.log(logging.INFO, f"{slot} has not answered, and is sent its grant again.")
            hub.send(slot, frame)


def _grant_seems_lost(hub: Hub, slot: WorkerSlot, first_sent_s: float, last_sent_s: float) -> bool:
    if "alive" in slot.features or not hub.end.drops_silently:
        # The answer to a probe, or a reconnection, shows that all that was sent before `in_sync_s` is answered or lost.
        return slot.in_sync_s > last_sent_s
    # This peer answers no probe, so guess, and wait twice as long each time.
    wait_s = max(last_sent_s - first_sent_s, FIRST_RESEND_S)
    return system.now() - last_sent_s > min(wait_s, hub.schedule.timeout_s * MAX_RESEND_SHARE)


def _submit(hub: Hub, answers: Answers, rounds: int) -> None:
    """Hand the workers' reports to the exchange, in the agents' order."""
    if not (rounds and answers):
        return
    exchange = hub.exchange
    width = exchange.width
    if hub.setup.summed:
        # Each worker has sent the weighted sum of its own agents' reports, so only the slots are left to add up.
        packed_sums = b"".join([answers[slot].values for slot in hub.slots])
        sums = unpack(packed_sums, len(answers), rounds, width)
        exchange.submit_sums(sums[0] if len(sums) == 1 else np.add.reduce(sums))
        return

    slot_values = {slot: unpack(answer.values, rounds, width, len(slot.agents)) for slot, answer in answers.items()}
    values = _side_by_side(hub, slot_values)
    silent = None
    if hub.setup.trigger:
        slot_silences = {
            slot: unpack_bits(answer.silent, rounds, len(slot.agents))
            for slot, answer in answers.items()
            if answer.silent
        }
        silent = _side_by_side(hub, slot_silences) if slot_silences else np.zeros((rounds, hub.setup.count), bool)
    exchange.submit_rounds(values, silent)


def _side_by_side(hub: Hub, parts: dict[WorkerSlot, NDArray[Any]]) -> NDArray[Any]:
    """Join the slots' arrays along their last axis, which is the agents. A slot with no array gets zeros."""
    first = next(iter(parts.values()))
    if first.shape[-1] == hub.setup.count:  # One slot has all the agents.
        return first
    joined = np.zeros((*first.shape[:-1], hub.setup.count), first.dtype)
    for slot, part in parts.items():
        joined[..., slot.agents.start : slot.agents.stop] = part
    return joined
