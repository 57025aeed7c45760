"""The virtual clock: as fast as the workers go, and the same on every run.

Workers are granted every tick whose broadcasts are already certain, so a delay of d ticks lets them
run d ticks on one message.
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
MAX_VALUES = 2**23
FIRST_RESEND_S = 0.25

Answers = dict[WorkerSlot, ReportBatch]


def longest_grant(count: int, states: int) -> int:
    return max(1, min(MAX_TICKS, MAX_VALUES // (count * states)))


def run_virtual(hub: Hub) -> None:
    exchange, ticks, period = hub.exchange, hub.schedule.ticks, hub.schedule.period
    longest = longest_grant(hub.setup.count, len(hub.setup.dynamics.A))
    until = stamp = 0
    while True:
        slots = hub.active
        parcels = hub.release(until - 1)
        frames = grant_frames(parcels, slots, exchange, until, flush=until == hub.pause_at)
        rounds = (min(until, ticks - 1) - stamp) // period + 1
        answers = _gather(hub, dict(zip(slots, frames)), until, stamp, rounds)
        _submit(hub, answers, rounds)
        stamp += rounds * period
        hub.tick = until
        if until == ticks:
            exchange.advance(ticks - 1)
            return
        while hub.pause_at <= until:
            hub.paused = True
            hub.listen(POLL_S / 5)
        hub.paused = False
        exchange.advance(max(min(stamp, hub.pause_at) - 1, exchange.tick))
        until = min(exchange.horizon(), until + longest, hub.pause_at)


def _gather(hub: Hub, frames: dict[WorkerSlot, bytes], until: int, stamp: int, rounds: int) -> Answers:
    """Send each worker its grant, and wait for its answer."""
    sent_s = system.now()
    for slot, frame in frames.items():
        hub.send(slot, frame)
        slot.progress_s = sent_s
    check_s = sent_s + POLL_S
    resent_s: dict[WorkerSlot, float] = {}
    active, next_stamp = hub.active, stamp + rounds * hub.schedule.period
    answers: Answers = {}
    while frames:
        taken = hub.listen(POLL_S)
        if taken and isinstance(reports := taken[1], ReportBatch):
            slot = taken[0]
            fits = reports.stamp == stamp if reports.values else rounds == 0
            if reports.tick == until and fits:
                if frames.pop(slot, None):
                    answers[slot] = reports
                    slot.next_stamp = next_stamp
            elif reports.tick >= until:
                hub.reject(ProtocolError("malformed", f"{slot} answered a grant that it was not given"))
        if active is not hub.active or (frames and system.now() > check_s):
            check_s = system.now() + POLL_S
            for slot in frames:
                hub.lose_if_stalled(slot)
            active = hub.active
            frames = {slot: frame for slot, frame in frames.items() if not slot.lost}
            for slot, frame in frames.items():
                last_s = resent_s.get(slot, sent_s)
                if _is_lost(hub, slot, sent_s, last_s):
                    resent_s[slot] = system.now()
                    hub.observer.log(logging.INFO, f"{slot} has not answered, and is sent its grant again.")
                    hub.send(slot, frame)
    return answers


def _is_lost(hub: Hub, slot: WorkerSlot, first_s: float, last_s: float) -> bool:
    """Whether to repeat a grant that was first and last sent at these times. Repeats could swamp a slow link."""
    if "alive" in slot.features or not hub.end.drops_silently:
        return slot.in_sync_s > last_s
    # This peer answers no probe, so guess, and wait twice as long each time.
    return system.now() - last_s > min(max(last_s - first_s, FIRST_RESEND_S), hub.schedule.timeout_s / 8)


def _submit(hub: Hub, answers: Answers, rounds: int) -> None:
    if not (rounds and answers):
        return
    exchange, width = hub.exchange, hub.exchange.width
    # In the agents' order, not the order of arrival, so that a rerun rounds in the same way.
    if hub.setup.summed:
        sums = unpack(b"".join([answers[slot].values for slot in hub.slots]), len(answers), rounds, width)
        exchange.submit_sums(sums[0] if len(sums) == 1 else np.add.reduce(sums))
        return
    values = _side_by_side(
        hub, {slot: unpack(answers[slot].values, rounds, width, len(slot.agents)) for slot in answers}
    )
    silent = None
    if hub.setup.trigger:
        bits = {slot: reports.silent for slot, reports in answers.items() if reports.silent}
        parts = {slot: unpack_bits(bits[slot], rounds, len(slot.agents)) for slot in bits}
        silent = _side_by_side(hub, parts) if parts else np.zeros((rounds, hub.setup.count), bool)
    exchange.submit_rounds(values, silent)


def _side_by_side(hub: Hub, parts: dict[WorkerSlot, NDArray[Any]]) -> NDArray[Any]:
    """The last axis is the agents. Those with no part get zeros."""
    first = next(iter(parts.values()))
    if first.shape[-1] == hub.setup.count:
        return first
    whole = np.zeros((*first.shape[:-1], hub.setup.count), first.dtype)
    for slot, part in parts.items():
        whole[..., slot.agents.start : slot.agents.stop] = part
    return whole
